"""The choice of a past, and the verdict on a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from benchmarks import population
from enkfbook import deepc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GOAL = dict(horizon=12, Q=1, R=0.1)
EXACT = dict(lambda_y=np.inf, lambda_g=0)


def log(b=(0, 0.1), a=(1, -0.9), noise=0.01, steps=600, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=steps)
    return u, lfilter(b, a, u) + rng.normal(0, noise, steps)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_on_exact_data_the_past_is_the_order(order):
    u, y = log(a=np.poly([0.9, 0.5, -0.3][:order]), noise=0)
    assert deepc.ARX(u, y, **GOAL).past == order
    assert deepc.ARX(u, y + 9, **GOAL, operating_point="mean").past == order
    assert deepc.ARX(u, y + 9, **GOAL).past == order + 1  # a hidden state


@pytest.mark.parametrize("delay", [9, 80])
def test_the_past_covers_the_slowest_input(delay):
    (a, p), (b, q) = (
        log(steps=2000),
        log([0] * delay + [1], steps=2000, seed=1),
    )
    horizon = delay + 10
    problem = deepc.ARX(np.c_[a, b], p + q, horizon=horizon, Q=1, R=1)
    rest = np.zeros((problem.past, 2)), np.zeros(problem.past)
    step = problem.predict(*rest, np.tile([0, 1], (horizon, 1)))[:, 0]
    true = lfilter([0] * delay + [1], [1, -0.9], np.ones(horizon))
    assert problem.past >= delay
    assert_allclose(step, true, atol=0.1)


def test_the_past_is_no_longer_than_the_excitation_allows():
    u = sum(np.sin(w * np.arange(900) + w) for w in (0.1, 0.5, 1.1))
    y = lfilter([0, 0.1], [1, -0.9], u) + log(b=[0], noise=0.1, steps=900)[1]
    assert deepc.ARX(u, y, **GOAL).past == 5


def test_a_past_that_is_clearly_too_short_is_named():
    u, y = log(a=np.poly([0.9, 0.8, 0.7]), noise=1e-3)
    with pytest.warns(UserWarning, match="past=1 is too short"):
        deepc.ARX(u, y, past=1, **GOAL)
    deepc.ARX(*log(noise=0.1), past=1, **GOAL)


def test_validate_is_the_loop_over_predict(system):
    s, other = system(0, noise=0.2), system(0, steps=60, noise=0.2)
    u, y = other.u, other.y.copy()
    y[30, 1] = np.nan
    goal = dict(past=3, horizon=5, Q=1, R=1, operating_point="mean")
    for problem in (
        deepc.ARX(s.u, s.y, **goal),
        deepc.DeePC(s.u, s.y, **goal, lambda_y=100, lambda_g=1),
    ):
        errors, changes = [], []
        for k in [*range(3, 26), *range(34, 56)]:
            ahead = problem.predict(u[k - 3 : k], y[k - 3 : k], u[k : k + 5])
            errors.append(ahead - y[k : k + 5])
            changes.append(y[k - 1] - y[k : k + 5])
        rms = np.sqrt(np.mean(np.square([errors, changes]), axis=(1, 2)))
        for records in [(u, y), ([u[:30], u[31:]], [y[:30], y[31:]])]:
            found = deepc.validate(problem, *records)
            assert_allclose([found.error, found.baseline], rms)
    with pytest.raises(ValueError, match="0 windows of 8 steps"):
        deepc.validate(problem, u[:7], y[:7])
    with pytest.raises(ValueError, match=r"y has shape.*steps, 3\)"):
        deepc.validate(problem, u, u)


def test_a_fit_that_is_worse_than_holding_is_named():
    u, y = log(a=(1, -0.995))
    with pytest.warns(UserWarning, match="channel 0 of y worse than holding"):
        deepc.DeePC(u, y, past=2, **GOAL, lambda_y=1e-3, lambda_g=1e3)


def test_a_short_log_is_judged_on_rows_that_the_fit_has_not_seen():
    """On its own rows this fit beats holding, by learning the noise."""
    u, y = np.random.default_rng(0).normal(size=(2, 100))
    with pytest.warns(UserWarning, match="worse than holding"):
        problem = deepc.DeePC(u, y.cumsum(), past=16, **GOAL, **EXACT)
    found = deepc.validate(problem, u, y.cumsum())
    assert found.error < found.baseline


@pytest.mark.parametrize(("pole", "horizon"), [(1.1, 60), (2, 20), (2, 60)])
def test_a_long_horizon_holds_an_unstable_plant(pole, horizon):
    x, rows = 0, []
    for v, w, d in np.random.default_rng(3).normal(size=(1500, 3)):
        rows.append([(0.6 - pole) * (x + 0.05 * v) + d, x + 0.05 * v])
        x = pole * x + rows[-1][0] + 0.05 * w
    goal = dict(past=4, horizon=horizon, Q=1, R=0.01, feedthrough=False)
    loop, x = deepc.Controller(deepc.ARX(*np.transpose(rows), **goal), 1), 0
    for _ in range(40):
        u = loop.act()
        loop.observe(u, x)
        x = pole * x + u[0]
    assert abs(x - 1) < 0.1


@pytest.mark.parametrize(
    ("seed", "m"), [*((seed, 1) for seed in range(6)), (1, 2), (4, 2)]
)
def test_ordinary_plants_hold_with_nothing_to_tune(seed, m):
    assert population.trial(seed, m) == (True, [])
