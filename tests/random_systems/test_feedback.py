import numpy as np
import pytest
from numpy.testing import assert_allclose

import enkfbook
from enkfbook import filters, regression, simulation
from enkfbook import random_systems as rs
from enkfbook.papers import hosoe_peaucelle as paper

ONE_POLE = rs.ParametricModel(lambda xi: xi, 1, 1, parameters=1)
NOISE = {"Q": [1e-4, 1e-2], "R": 1e-4, "ensemble": np.ones((60, 2)), "rng": 0}


def test_identifies_a_parameter_in_each_of_the_four_matrices():
    def matrices(xi):
        return (
            [[xi[0], 0.2, 0], [0, 0.5, 0.3], [0.1, 0, -0.4]],
            [[1, 0], [0, xi[1]], [0.5, 1]],
            [[1, 0, 0], [0, 1, 0], [0, 0, 1], [xi[2], 0, 0]],
            [[0, 0], [0, 0], [0, xi[3]], [0, 0]],
        )

    true = [0.6, -0.8, 1.5, 0.4]
    A, B, C, D = map(np.array, matrices(true))
    model = rs.ParametricModel(
        *(
            enkfbook.vectorize(lambda xi, i=i: matrices(xi)[i])
            for i in range(4)
        ),
        parameters=4,
    )
    log = simulation.run(
        lambda k, x, u, rng: (A @ x + B @ u, C @ x + D @ u),
        simulation.Playback(np.random.default_rng(0).normal(size=(80, 2))),
        np.zeros(3),
        80,
    )
    log.y[50], log.y[60, 0] = np.nan, np.nan
    start = regression.sample(np.zeros(7), 0.3, 40, rng=0)
    found = rs.identify(
        model, log.u, log.y, Q=1e-3, R=1e-3, ensemble=start, rng=0
    )
    assert found.samples.shape == (59, 4)
    assert_allclose(found.samples.mean(0), true, atol=0.02)
    rate = rs.decay_rate(found.system, np.zeros((2, 3)))
    assert_allclose(rate, abs(np.linalg.eigvals(A)).max(), atol=0.02)


def test_with_nothing_to_learn_the_controller_is_a_kalman_predictor():
    A, B, C = np.array([[1, 0.5], [0, 1.1]]), [[0], [1]], [[1, 0]]
    model = rs.ParametricModel(A, lambda xi: B, C, parameters=1)
    start = regression.sample(np.zeros(3), 1, 20_000, rng=0)
    controller = rs.Controller(
        model, [-1, -2], Q=0.1, R=0.5, ensemble=start, rng=1
    )
    kf = filters.KalmanFilter(A, C, 0.1, 0.5, [0, 0], 1, B=B)
    for u, y in [(1, 2), (-3, np.nan), (0.5, -1)]:
        controller.observe(u, y)
        kf.update(y)
        kf.predict(u)
        assert_allclose(controller.act(), kf.mean @ [-1, -2], atol=0.15)


def test_learning_follows_a_moved_pole():
    controller = rs.LearningController(
        ONE_POLE, -0.5, window=20, every=10, dither=1, **NOISE
    )
    assert controller.act() == controller.act()
    simulation.run(simulation.linear_plant(1.3, 1, 1), controller, 1, 60)
    assert (controller.redesigns, controller.failures) == (5, 0)
    assert_allclose(controller.gain, -1.3, atol=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"every": 1}, {"dither": 0.1, "threshold": 0.75}]
)
def test_a_loop_at_rest_keeps_its_gain(options):
    gain = paper.PRINTED["gain"]
    controller = rs.LearningController(
        paper.MODEL, gain, **paper.FILTER, **options, rng=0
    )
    simulation.run(paper.plant, controller, paper.X0, 300, rng=1)
    assert (controller.redesigns, controller.failures) == (0, 0)
    assert_allclose(controller.gain[0], gain)


def scalar_learner(gain, members, seed, **options):
    """Its prior is 0.5 ± 0.5, and its parameter is all but constant."""
    start = regression.sample([0, 0.5], [1, 0.25], members, rng=seed)
    noise = {"Q": [1e-2, 1e-4], "R": 1e-2, "ensemble": start, "rng": seed}
    return rs.LearningController(ONE_POLE, gain, **noise, **options)


@pytest.mark.parametrize("pole, members", [(0.95, 100), (-0.8, 30)])
def test_a_noisy_stable_loop_learns_from_many_small_shares(pole, members):
    plant = simulation.linear_plant(pole, 1, 1, Q=1e-2, R=1e-2)
    default = scalar_learner(0, members, 0)
    strict = scalar_learner(0, members, 0, threshold=0.75)
    for controller in (default, strict):
        simulation.run(plant, controller, 1, 300, rng=0)
    assert_allclose(default.gain, -pole, atol=0.1)  # deadbeat
    assert strict.redesigns == 0


@pytest.mark.parametrize("members", [30, 100])
def test_chance_at_rest_does_not_pass_for_teaching(members):
    controller = scalar_learner(-1.2, members, 1)
    simulation.run(simulation.linear_plant(1.2, 1, 1), controller, 0, 300)
    assert controller.gain == -1.2


MOVED = np.array([0.56, -0.5, 0.6])


def changing_plant(k, x, u, rng):
    """The paper's plant, whose parameters' mean moves at step 300."""
    return paper.plant(k, x, u, rng, paper.TRUE_MEAN if k < 300 else MOVED)


def test_the_start_of_a_burst_is_left_to_the_informative_samples():
    controller = rs.LearningController(
        paper.MODEL, paper.PRINTED["gain"], **paper.FILTER, rng=501
    )
    # By step 375 the estimates suggest a better gain, but a poor one.
    simulation.run(changing_plant, controller, paper.X0, 375, rng=601)
    assert controller.redesigns == 0


def test_recovers_with_no_dither_and_forgets_the_old_plant():
    controller = rs.LearningController(
        paper.MODEL, paper.PRINTED["gain"], **paper.FILTER, rng=100
    )
    # So large a start gives many samples of the plant before the change.
    simulation.run(changing_plant, controller, 1000 * paper.X0, 900, rng=0)
    after = paper.system(MOVED, paper.TRUE_SD**2)
    best = rs.design_gain(after).rate
    assert rs.decay_rate(after, controller.gain) < best + 0.05


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("threshold, designs", [(0.58, 1), (0.62, 0)])
def test_the_share_is_the_kalman_filters_in_any_units(
    unit, threshold, designs
):
    # y measures the sum of two parameters, whose variance 1.5 falls to
    # 0.6. That is a share of 0.6, though each alone loses only 0.3. The
    # third parameter is known, and Q puts back the variance removed.
    def D(xi):
        return xi[..., 0] / unit + xi[..., 1]

    model = rs.ParametricModel(0.5, 1, 0, D, parameters=3)
    sd = np.array([0, unit, 1, 0]) * 0.75**0.5
    start = [0, 0, 0, 0.6] + sd * regression.sample(
        np.zeros(4), 1, 20_000, rng=0
    )
    Q = 0.3 * np.outer(sd, sd)
    options = {"window": 4, "threshold": threshold, "rng": 1}
    controller = rs.LearningController(
        model, 0, Q=Q, R=1, ensemble=start, **options
    )
    for _ in range(4):
        controller.observe(1, 0)
    assert controller.redesigns == designs


def test_learns_parameters_that_share_one_output_two_steps_later():
    def A(xi):
        return np.stack([np.broadcast_to([0, 1], xi.shape), xi], axis=-2)

    true = np.array([-1.3, 0.5])
    model = rs.ParametricModel(A, [0, 1], [1, 0], parameters=2)
    options = {"Q": 3e-3, "R": 0.01, "window": 50, "dither": 5, "rng": 0}
    options["threshold"] = 0.75
    controller = rs.LearningController(
        model, [1, -0.5], ensemble=np.zeros((300, 4)), **options
    )
    plant = simulation.linear_plant(A(true), [0, 1], [1, 0])
    simulation.run(plant, controller, [1, 1], 100)
    assert controller.redesigns == 3
    assert_allclose(controller.gain[0], -true, atol=0.05)  # deadbeat


@pytest.mark.parametrize("options", [{"threshold": 0}, {"dither": 0.01}])
def test_a_threshold_of_zero_or_a_dither_takes_every_estimate(options):
    controller = rs.LearningController(
        ONE_POLE, -0.5, window=20, every=10, **options, **NOISE
    )
    plant = simulation.linear_plant(0.5, 1, 1)
    log = simulation.run(
        plant, controller, 0, 40, watch=lambda: controller.parameters
    )
    assert controller.redesigns == 3
    assert_allclose(controller.gain, -log.watched[-20:].mean())


def test_failed_redesign_keeps_the_gain():
    deaf = rs.ParametricModel(lambda xi: xi, 0, 1, parameters=1)
    controller = rs.LearningController(deaf, -0.5, window=9, every=1, **NOISE)
    simulation.run(simulation.linear_plant(1.3, 0, 1), controller, 1, 10)
    assert (controller.redesigns, controller.failures) == (0, 2)
    assert controller.gain == -0.5


def test_divergence_keeps_the_last_good_state():
    model = rs.ParametricModel(1, 1e300, 1, parameters=1)
    start = regression.sample([0, 0], 1, 9, rng=0)
    controller = rs.Controller(model, 1, Q=1, R=1, ensemble=start)
    with pytest.raises(enkfbook.NumericalError, match="step 1"):
        controller.observe(1e300, 5)
    assert_allclose(controller.state, start[:, 0].mean())


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="A failed.*vectorize"):
        rs.ParametricModel(
            lambda xi: np.array([[xi[0], 1], [0, 1]]),
            [0, 1],
            [1, 0],
            parameters=1,
        )
    for threshold in (-0.1, 1, np.nan):
        with pytest.raises(ValueError, match="threshold"):
            rs.LearningController(ONE_POLE, 0, threshold=threshold, **NOISE)
    with pytest.raises(ValueError, match="u has shape .*transpose"):
        rs.identify(ONE_POLE, np.ones((1, 30)), np.ones(30), **NOISE)
    with pytest.raises(ValueError, match="u has 29 steps and y has 30"):
        rs.identify(ONE_POLE, np.ones(29), np.ones(30), **NOISE)
    with pytest.raises(ValueError, match="discard=20"):
        rs.identify(ONE_POLE, np.ones(9), np.ones(9), **NOISE)
    with pytest.raises(ValueError, match="u is zero"):
        rs.identify(ONE_POLE, np.zeros(40), np.zeros(40), **NOISE)
