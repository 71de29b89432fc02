import numpy as np
import pytest
from numpy.testing import assert_allclose

from enkfbook import ConvergenceError, DivergenceError, deepc, simulation


def test_tune_pairs_its_trials_and_drops_settings_that_fail():
    def cost(rng, a, b):
        if a == 3:
            raise DivergenceError
        return 100 * rng.normal() - 1e-3 * a + (np.nan if b else 0)

    found = deepc.tune(cost, 4, seed=0, a=[1, 2, 3], b=[0, 1])
    assert (found.best, found.on_edge) == ({"a": 2, "b": 0}, ())
    assert_allclose(found.costs[0, 0] - found.costs[1, 0], 1e-3)
    assert np.isinf(found.costs[2]).all()
    with pytest.raises(ConvergenceError, match="every setting"):
        deepc.tune(cost, 2, seed=0, a=3, b=0)
    with pytest.raises(ValueError, match="grid is empty"):
        deepc.tune(cost, 2, seed=0)


def test_the_noise_estimate_finds_each_channels_levels():
    """With C = I and one past step, the filter's model is the plant's."""
    unit = np.array([1, 1e-6])
    q, r = np.array([0.05, 0.4]), np.array([0.5, 0.1])
    A, B = [[0.9, 0.2], [-0.1, 0.7]], [[1], [2]]
    plant = simulation.linear_plant(A, B, np.diag(unit), Q=q, R=r * unit**2)
    u = 3 * np.random.default_rng(0).normal(size=300)
    ys = np.array(
        [
            simulation.run(plant, simulation.Playback(u), [0, 0], 300, rng=i).y
            for i in range(30)
        ]
    )
    ys[::3, 50::70, 0] = np.nan
    problem = deepc.DeePC(
        *deepc.average(u, ys),
        **dict(past=1, horizon=2, Q=1, R=1, lambda_y=np.inf, lambda_g=1),
    )
    found = deepc.estimate_noise(problem, u, ys)
    assert_allclose(found.process / unit**2, q, rtol=0.2)
    assert_allclose(found.measurement / unit**2, r, rtol=0.2)
    with pytest.raises(ValueError, match="4 windows.*needs 10"):
        deepc.estimate_noise(problem, u[:5], ys[0, :5])
    with pytest.raises(ValueError, match=r"y has shape.*steps, 2\)"):
        deepc.estimate_noise(problem, u, u)


def test_the_surrogate_has_the_plants_response_and_noise():
    A, B = [[0.9, 0.2], [-0.1, 0.7]], [[1], [2]]
    plant = simulation.linear_plant(A, B, np.eye(2), Q=[0.01, 0.04])
    u = np.random.default_rng(0).normal(size=3000)
    log = simulation.run(plant, simulation.Playback(u), [0, 0], 3000, rng=1)
    y = log.y + [50, -20]
    stand_in = deepc.surrogate(u + 7, y, past=1, operating_point="mean")
    rng, x = np.random.default_rng(2), np.array([8.0, 51, -20])
    draws = [stand_in(0, x, np.array([7.0]), rng)[1] for _ in range(3000)]
    assert_allclose(np.mean(draws, axis=0), [51.9, -18.1], atol=0.03)
    assert_allclose(np.var(draws, axis=0), [0.01, 0.04], rtol=0.15)


def test_noise_levels_are_found_when_the_echo_lasts_several_steps():
    # y[k] = 1.5 y[k-1] - 0.6 y[k-2] + u[k-1] + w[k]; the lags are not alike.
    A, B, C = [[1.5, -0.6], [1, 0]], [[1], [0]], [[1, 0]]
    u = np.random.default_rng(0).normal(size=6000)

    def log(**noise):
        plant = simulation.linear_plant(A, B, C, **noise)
        return simulation.run(
            plant, simulation.Playback(u), [0, 0], 6000, rng=1
        )

    exact = dict(past=2, horizon=2, Q=1, R=1, lambda_y=np.inf, lambda_g=0)
    problem = deepc.DeePC(u, log().y, **exact)
    found = deepc.estimate_noise(problem, u, log(Q=[0.04, 0], R=0.09).y)
    assert_allclose(np.ravel(found), [0.04, 0.09], rtol=0.1)
