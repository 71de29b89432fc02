"""The running controller speaks when its loop goes wrong, and only then."""

import warnings
from collections import deque
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from enkfbook import deepc

KINDS = pytest.mark.parametrize("kind", ["ARX", "DeePC"])


@cache
def lag(kind, bound=2):
    """For ``y' = 0.9 y + 0.1 u``. The log's output stays within 1.6."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=100).repeat(4) + rng.normal(0, 0.3, 400)
    y = lfilter([0, 0.1], [1, -0.9], u) + rng.normal(0, 0.01, 400)
    goal = dict(horizon=15, Q=1, R=0.01, u_bounds=(-bound, bound))
    if kind == "ARX":
        return deepc.ARX(u, y, **goal)
    return deepc.DeePC(u, y, past=4, lambda_y=1e4, lambda_g=1, **goal)


def alarms(
    problem,
    drive=lambda k, u: u,
    read=lambda k, y: y,
    reference=1,
    x=0.0,
    delay=0,
    noise=0.01,
    offset_free=True,
):
    """The step and the state at each warning of the watch."""
    loop = deepc.Controller(problem, reference, offset_free=offset_free)
    rng, pipe, found = np.random.default_rng(1), deque([0.0] * delay), []
    for k in range(100):
        with warnings.catch_warnings(record=True, action="always") as said:
            u = loop.act()
            loop.observe(u, read(k, x + noise * rng.normal()))
        found += [(k, x) for w in said if "going wrong" in str(w.message)]
        pipe.append(drive(k, u[0]))
        x = 0.9 * x + 0.1 * pipe.popleft()
    return found


FAULTS = {
    "backwards": dict(drive=lambda k, u: -u),
    "backwards later": dict(drive=lambda k, u: -u if k >= 50 else u),
    "a new delay": dict(delay=8),
}


@KINDS
@pytest.mark.parametrize("bound", [3, np.inf])
@pytest.mark.parametrize("offset_free", [True, False])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_once_and_early(kind, bound, offset_free, fault):
    problem = lag(kind, bound)
    ((_, x),) = alarms(problem, **FAULTS[fault], offset_free=offset_free)
    assert abs(x) < 3


@KINDS
def test_a_loggers_code_is_named_at_once(kind):
    found = alarms(lag(kind), read=lambda k, y: -999 if k in (40, 70) else y)
    assert [k for k, _ in found] == [40]


@pytest.mark.parametrize("fault", ["backwards", "a new delay", "a load"])
def test_a_log_that_drifts_far_does_not_blind_the_watch(fault):
    """A cart, whose log moves by about 100 in a horizon."""
    u, v = np.random.default_rng(1).normal(size=(2, 2000))
    b, a = [0, 0.125, 0.125], [1, -2, 1]
    y = lfilter(b, a, u) + 0.01 * v
    problem = deepc.ARX(u, y, horizon=15, Q=1, R=0.1, u_bounds=(-1, 1))
    loop, asked, pushes = deepc.Controller(problem, 1), [0.0] * 3, []
    with warnings.catch_warnings(record=True, action="always") as said:
        for k in range(80):
            asked.append(loop.act()[0])
            push = {
                "backwards": asked[-1] * (-1 if k >= 30 else 1),
                "a new delay": asked[-4],
                "a load": asked[-1] - 0.6 * (k >= 30),
            }
            pushes.append(push[fault])
            x = lfilter(b, a, pushes)[-1]
            loop.observe(asked[-1], x + 0.01 * v[k])
            if abs(x) > 15:
                break
    assert len(said) == (fault != "a load")


SOUND = {
    "noise": dict(noise=0.2),
    "new references": dict(reference=np.repeat([1, -1.5, 0, 5], 25)),
    "a sinusoid": dict(reference=np.sin(0.2 * np.arange(100))),
    "loads": dict(drive=lambda k, u: u - (k > 30) + 3 * (k > 60)),
    "an overload": dict(drive=lambda k, u: u - 3 * (30 < k < 80)),
    "a step in y": dict(read=lambda k, y: y + 2 * (k > 40)),
    "lost readings": dict(read=lambda k, y: y if k % 30 < 12 else np.nan),
    "nonlinearity": dict(drive=lambda k, u: 1.2 * u + 0.2 * u**2),
    "a far start": dict(x=-30.0),
}


@KINDS
@pytest.mark.parametrize("offset_free", [True, False])
@pytest.mark.parametrize("trouble", SOUND)
def test_a_sound_loop_brings_no_alarm(kind, offset_free, trouble):
    assert not alarms(lag(kind), **SOUND[trouble], offset_free=offset_free)


@pytest.mark.parametrize("R", [0.01, 1])
@pytest.mark.parametrize("load", [1, 2, 4, 8])
def test_a_load_from_the_first_step_is_not_taken_for_a_wrong_sign(R, load):
    u, v = np.random.default_rng(0).normal(size=(2, 200))
    y = lfilter([0, 0.1], [1, -0.9], u) + 0.01 * v
    problem = deepc.ARX(u, y, horizon=10, Q=100, R=R)
    assert not alarms(problem, lambda k, u: u - load, reference=0.5)


def test_a_plant_with_no_steady_gain_does_not_run_away_in_silence():
    rng, b, a = np.random.default_rng(2), [0, 1, -1], np.poly([0.7, 0.4])
    u = rng.normal(size=500)
    y = lfilter(b, a, u) + rng.normal(0, 0.02, 500)
    problem = deepc.ARX(u, y, horizon=10, Q=1, R=0.01)
    loop, u = deepc.Controller(problem, 2, offset_free=True), []
    with pytest.warns(UserWarning, match="going wrong|cannot be held"):
        for _ in range(150):
            u.append(loop.act()[0])
            loop.observe(u[-1], lfilter(b, a, u)[-1])
