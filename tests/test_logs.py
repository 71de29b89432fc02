"""Logs that lie, in every function that takes one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from enkfbook import deepc
from enkfbook import random_systems as rs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GOAL = dict(past=4, horizon=8, Q=1, R=1e-3)
K = np.arange(400)


def log(u=None, numerator=(0, 0.1), seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=400) if u is None else u
    return u, lfilter(numerator, [1, -0.9], u) + rng.normal(0, 0.01, len(u))


def closed_loop(dither, steps=2000, delayed=False):
    """``x' = 1.1 x + u``; with ``delayed``, y is measured after u acts."""
    rng, x, y, rows = np.random.default_rng(0), 0, 0, []
    for v, w, r in rng.normal(0, [0.05, 0.05, dither], (steps, 3)):
        y = y if delayed else x + v
        u = -0.5 * y + r
        x = 1.1 * x + u + w
        y = x + v if delayed else y
        rows.append([u, y])
    return np.transpose(rows)


def paper(u, y):
    return deepc.DeePC(u, y, **GOAL, lambda_y=1e4, lambda_g=1)


def arx(u, y, **options):
    return deepc.ARX(u, y, **GOAL, **options)


def surrogate(u, y):
    return deepc.surrogate(u, y, past=4)


def identify(u, y):
    model = rs.ParametricModel(lambda xi: xi, B=0.1, C=1, parameters=1)
    return rs.identify(
        model, u, y, Q=1e-3, R=1, ensemble=np.zeros((9, 2)), rng=0
    )


def estimate_noise(u, y):
    return deepc.estimate_noise(paper(*log(seed=1)), u, y)


def average(u, y):
    return deepc.average(u, [y, y])


PAIRS = [paper, arx, surrogate, identify, estimate_noise, average]
INPUTS = [
    lambda u, y: deepc.check_excitation(u, 5),
    lambda u, y: deepc.hankel(u, 5),
]


def warnings_of(call, *arguments):
    with pytest.warns(UserWarning) as said:
        call(*arguments)
    assert {each.filename for each in said} == {__file__}
    return "\n".join(str(each.message) for each in said)


@pytest.mark.parametrize("call", PAIRS)
def test_a_wild_output_is_named(call):
    u, y = log()
    y[[200, 201, 300]] = -999
    assert "channel 0 of y holds -999 at row 200" in warnings_of(call, u, y)


@pytest.mark.parametrize("call", PAIRS + INPUTS)
def test_a_wild_input_is_named(call):
    u, y = log()
    u[77] = 250
    assert "holds 250 at row 77" in warnings_of(call, u, y)


def test_a_dropout_to_zero_is_found_in_its_record():
    u, y = log(np.random.default_rng(0).normal(size=20).repeat(20))
    second = y + 4
    second[150] = 0
    said = warnings_of(deepc.average, u, [y + 4, second])
    assert "holds 0 at row 150 of record 1" in said


@pytest.mark.parametrize("call", PAIRS + INPUTS)
def test_dates_that_are_not_successive_are_named(call):
    when = pd.date_range("2024", periods=400, freq="s")
    table = pd.DataFrame(np.transpose(log()), when, ["u", "y"])
    assert "newest first" in warnings_of(call, table.u[::-1], table.y[::-1])
    holed = table.drop(when[100:130])
    assert "before row 100" in warnings_of(call, holed.u, holed.y)


@pytest.mark.parametrize("call", [paper, arx, identify, average, INPUTS[0]])
def test_a_clock_is_named(call):
    u, y = log()
    said = warnings_of(call, (K + 0.1 * u) / 400, y)
    assert "channel 0 of u rises at every step" in said


@pytest.mark.parametrize("call", [paper, arx, surrogate, INPUTS[0]])
@pytest.mark.parametrize("decimals", [2, 4])
def test_a_rounded_sinusoid_is_named(call, decimals):
    u, y = log((5 * np.sin(0.3 * K)).round(decimals))
    assert "channel 0 of u is barely exciting" in warnings_of(call, u, y)


@pytest.mark.parametrize("call", [paper, arx])
def test_dead_time_beyond_the_past_or_the_horizon_is_named(call):
    assert "after 11 step" in warnings_of(
        call, *log(numerator=[0] * 11 + [0.1])
    )
    assert "past=4" in warnings_of(call, *log(numerator=[0] * 5 + [0.1]))
    call(*log(numerator=[0] * 4 + [0.1]))


@pytest.mark.parametrize("steps", [400, 2000])
def test_feedback_misleads_deepc_and_not_arx(steps):
    u, y = closed_loop(0.1, steps)
    assert "use ARX" in warnings_of(paper, u, y)
    assert "under feedback" in warnings_of(surrogate, u, y)
    pulse = arx(u, y).predict([0] * 4, [0] * 4, np.eye(8)[0])[:4, 0]
    assert_allclose(pulse, [0, 1, 1.1, 1.21], atol=0.15)
    paper(*closed_loop(1, steps))


@pytest.mark.parametrize("dither", [0.1, 0.5])
def test_arx_finds_feedthrough_under_negative_feedback(dither):
    problem = arx(*closed_loop(dither, 5000, delayed=True))
    pulse = problem.predict([0] * 4, [0] * 4, np.eye(8)[0])[:3, 0]
    assert_allclose(pulse, [1, 1.1, 1.21], atol=0.1)


def test_a_stuck_sensor_is_named():
    u, y = log()
    said = warnings_of(arx, u, np.c_[y, 0 * y + 20])
    assert "channel 1 of y never changes" in said


def test_feedback_without_dither_is_named():
    u, y = closed_loop(0)
    for call in (paper, arx, surrogate):
        with pytest.raises(ValueError, match="feedback, it needs dither"):
            call(u, y)
    assert "more dither" in warnings_of(identify, u, y)


def test_estimating_noise_from_the_fitted_log_brings_a_warning():
    assert "was fitted to" in warnings_of(estimate_noise, *log(seed=1))
    estimate_noise(*log(seed=2))


def test_the_average_of_one_log_is_that_log():
    u, y = (each[:, None] for each in log())
    with pytest.warns(UserWarning, match="looks like one log"):
        assert_allclose(deepc.average(u, y), [u, y])


@pytest.mark.parametrize("call", [paper, arx, surrogate])
def test_a_refusal_names_the_channel_or_the_cell(call):
    u, y = log()
    for inputs, outputs, message in [
        (u, np.c_[y, np.nan * y], "channel 1 of y is empty"),
        (np.c_[u, 0 * u + 3], y, "channel 1 has order 1"),
        (np.c_[u, 2 * u], y, "follows from the others"),
        (u, 0 * y, "it is constant"),
        (u, [*map(str, y[1:]), "Bad"], "y holds 'Bad'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(inputs, outputs)


SOUND = {
    "held levels": lambda rng: rng.choice([0.0, 100], 80).repeat(5),
    "pulses": lambda rng: 1.0 * (K % 160 == 100),
    "a real kick": lambda rng: 100 * (K == 200) + rng.normal(size=400),
    "a chirp": lambda rng: np.sin(K**2 / 400),
    "heavy tails": lambda rng: rng.standard_t(3, 400),
}


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize("numerator", [(0, 0.1), (1, -0.85)])
def test_a_sound_log_is_silent(name, numerator):
    u, y = log(SOUND[name](np.random.default_rng(3)), numerator)
    y[:2] += 100 * y.std() * np.array([1, 0.1])  # it starts far away
    y[[50, 330]] = np.nan
    when = pd.date_range("2024", periods=400, freq="MS")
    for call in (paper, arx, surrogate):
        call(pd.Series(u, when), pd.Series(y, when))


def test_a_coarse_sensor_that_seldom_moves_is_silent():
    u, y = log()
    arx(u, np.c_[y, (y + 0.1 * u).round()])


@pytest.mark.parametrize("call", [paper, arx, surrogate, identify])
def test_a_row_of_totals_is_named(call):
    u, y = (np.append(v + 30, np.sum(v + 30)) for v in log())
    assert "at row 400" in warnings_of(call, u, y)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"]
)
def test_dates_left_as_text_are_still_dates(form):
    when = pd.date_range("2024-01-30", periods=400, freq="20min")
    table = pd.DataFrame(np.transpose(log()), when.strftime(form), ["u", "y"])
    arx(table.u, table.y)
    for faulty, message in [
        (table[::-1], "newest first"),
        (table.drop(table.index[100:130]), "before row 100"),
        (table.rename({table.index[-1]: "Total"}), "'Total' at row 399"),
    ]:
        assert message in warnings_of(arx, faulty.u, faulty.y)
    arx(*(v.set_axis([f"row {k}" for k in K]) for v in (table.u, table.y)))


@pytest.mark.parametrize("call", [paper, arx, estimate_noise, average])
def test_signals_with_different_dates_are_refused(call):
    when = pd.date_range("2024", periods=400, freq="min")
    u, y = (pd.Series(v, when) for v in log())
    with pytest.raises(ValueError, match="row 0 of u is dated"):
        call(u[:-3], y[3:].rename(str))
    call(u, y.shift(5, freq="s"))  # read a moment after u was applied


def test_identify_warns_of_signals_with_different_dates():
    when = pd.date_range("2024", periods=400, freq="min")
    u, y = (pd.Series(v, when) for v in log())
    assert "row 0 of u is dated" in warnings_of(identify, u[:-3], y[3:])


@pytest.mark.parametrize("call", [paper, arx, surrogate])
def test_a_slow_sensor_is_not_blamed_on_the_input(call):
    u, y = log()
    with pytest.raises(ValueError, match="too many gaps. It has 0 windows"):
        call(u, np.where(K % 2, y, np.nan))


@pytest.mark.parametrize("steps", [200, 2000])
@pytest.mark.parametrize(
    ("k_p", "k_i", "dither"), [(2, 0.2, 0.1), (0.5, 0, 0.1), (1, 0.1, 0.02)]
)
def test_a_controller_is_never_taken_for_feedthrough_in_silence(
    k_p, k_i, dither, steps, recwarn
):
    x, total, rows = 0, 0, []
    for v, d in np.random.default_rng(9).normal(0, [0.1, dither], (steps, 2)):
        total += x + v
        rows.append([d - k_p * (x + v) - k_i * total, x + v])
        x = 0.9 * x + 0.1 * rows[-1][0]
    taken = arx(*np.transpose(rows)).feedthrough
    assert not taken or any("cannot show" in str(w.message) for w in recwarn)
