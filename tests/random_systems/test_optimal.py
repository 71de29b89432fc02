import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal

from enkfbook import ConvergenceError
from enkfbook.random_systems import (
    Design,
    NotStabilizableError,
    RandomSystem,
    design_gain,
)


def lossy(A, B, loss):
    """The system whose input is lost with this probability."""
    A, B = np.atleast_2d(A, B)
    roots = np.sqrt([1 - loss, loss])[:, None, None]
    return RandomSystem(roots * A, roots * [B, 0 * B])


def cart_pole(dt):
    A = np.eye(4, k=2)
    A[2:, 1] = 0.981, 13.48875
    B = np.array([[0], [0], [1], [1.25]])
    return signal.cont2discrete((A, B, np.eye(4), 0 * B), dt)[:2]


def problem(seed, n, m):
    """Five equally likely plants, a singular W and a full E."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) + 0.1 * rng.normal(size=(5, n, n))
    B = rng.normal(size=(n, m)) + 0.1 * rng.normal(size=(5, n, m))
    C, D = rng.normal(size=(n - 1, n)), rng.normal(size=(m, m))
    return 0.8 * A / np.sqrt(n), B, C.T @ C, D.T @ D + np.eye(m)


def summed_cost(A, B, W, E, F):
    """The first 2**30 expected stage costs, by repeated squaring."""
    step = np.mean([np.kron(M, M).T for M in A + B @ F], axis=0)
    total = (W + F.T @ E @ F).ravel()
    for _ in range(30):
        total = total + step @ total
        step = step @ step
    return total.reshape(W.shape)


@pytest.mark.parametrize("loss", [0, 0.1, 0.249, 0.25 - 1e-7])
def test_scalar_closed_form_up_to_the_critical_loss(loss):
    a, b, W, E = 2, 0.5, 3, 7
    quadratic = [b**2 * (1 - loss) * (1 - loss * a**2), 0, -W * E]
    quadratic[1] = E * (1 - a**2) - W * b**2 * (1 - loss)
    P = np.roots(quadratic).max()
    F = -(1 - loss) * a * b * P / (E + (1 - loss) * b**2 * P)
    design = design_gain(lossy(a, b, loss), weights=(W, E))
    assert_allclose(design.cost, [[P]], rtol=1e-7)
    assert_allclose(design.gain, [[F]], rtol=1e-7)
    rate = np.sqrt(loss * a**2 + (1 - loss) * (a + b * F) ** 2)
    assert_allclose(design.rate, rate)
    assert_allclose(design.lower_bound, a * np.sqrt(loss), atol=1e-5)


@pytest.mark.parametrize(
    ("A", "B", "W"),
    [
        (*cart_pole(0.001), np.eye(4)),  # the fastest gain is near 1e11
        (*cart_pole(0.05), np.diag([1, 0, 0, 0])),
        (np.eye(8) + np.eye(8, k=1) / 20, np.eye(8)[:, 7:] / 20, np.eye(8)),
        (np.diag([2, 1.5, 0.5]), np.ones((3, 1)), np.zeros((3, 3))),
        (np.diag([2, 0.5]), np.array([[1, 2, 0], [0, 0, 0]]), np.ones((2, 2))),
        (np.diag([0.9, 0.5]), np.zeros((2, 1)), np.eye(2)),
        (np.diag([0.9, 0.5]), np.ones((2, 1)), np.zeros((2, 2))),
    ],
)
def test_no_randomness_gives_scipys_lqr(A, B, W):
    E = np.diag(np.arange(1.0, B.shape[1] + 1))
    P = linalg.solve_discrete_are(A, B, W, E)
    F = -np.linalg.solve(E + B.T @ P @ B, B.T @ P @ A)
    design = design_gain(RandomSystem.from_samples(A, B), weights=(W, E))
    assert_allclose(design.cost, P, rtol=1e-7, atol=1e-10)
    assert_allclose(design.gain, F, rtol=1e-7, atol=1e-10)
    assert_allclose(design.rate, abs(np.linalg.eigvals(A + B @ F)).max())


def test_cost_is_the_mean_of_simulated_costs():
    A, B, W, E = problem(0, 3, 2)
    design = design_gain(RandomSystem.from_samples(A, B), weights=(W, E))
    rng, start = np.random.default_rng(0), np.array([1, -2, 0.5])
    x, costs = np.tile(start, (5000, 1)), np.zeros(5000)
    for draws in rng.integers(5, size=(60, 5000)):
        u = x @ design.gain.T
        costs += np.sum(x @ W * x, axis=1) + np.sum(u @ E * u, axis=1)
        x = (A[draws] @ x[..., None] + B[draws] @ u[..., None])[..., 0]
    error = costs.std() / np.sqrt(len(costs))
    assert abs(costs.mean() - start @ design.cost @ start) < 4 * error
    assert error < 0.01 * costs.mean()


@given(st.integers(0, 999), st.integers(2, 5), st.integers(2, 3))
def test_no_nearby_gain_is_cheaper_from_any_state(seed, n, m):
    A, B, W, E = problem(seed, n, m)
    design = design_gain(RandomSystem.from_samples(A, B), weights=(W, E))
    cost = summed_cost(A, B, W, E, design.gain)
    assert_allclose(design.cost, cost, atol=1e-9 * cost.max())
    for step in np.random.default_rng(seed).normal(size=(3, m, n)):
        extra = summed_cost(A, B, W, E, design.gain + 1e-4 * step) - cost
        assert np.linalg.eigvalsh(extra).min() > -1e-11 * cost.max()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("price", [1e-12, 1e12])
def test_any_units(seed, price):
    A, B, W, E = problem(seed, 4, 2)
    A *= 1.5
    plain = design_gain(RandomSystem.from_samples(A, B), weights=(W, E))
    x, u = np.array([1e6, 1, 1e-6, 1]), np.array([1e-6, 1e3])
    system = RandomSystem.from_samples(A * x / x[:, None], B * u / x[:, None])
    weights = price * W * np.outer(x, x), price * E * np.outer(u, u)
    design = design_gain(system, weights=weights)
    assert_allclose(design.gain * u[:, None] / x, plain.gain, rtol=1e-8)
    assert_allclose(design.cost / np.outer(x, x) / price, plain.cost)


def test_cart_pole_on_each_side_of_its_critical_loss():
    A, B = cart_pole(0.1)
    critical = 1 / abs(np.linalg.eigvals(A)).max() ** 2
    design = design_gain(lossy(A, B, 0.999 * critical), weights=(1, 1))
    assert 0.999 < design.rate < 1
    with pytest.raises(NotStabilizableError, match="vary too much"):
        design_gain(lossy(A, B, 1.001 * critical), weights=(1, 1))


@pytest.mark.parametrize(
    ("system", "W", "error", "cause"),
    [
        (lossy(2, 1, 0.25), 1, NotStabilizableError, "vary too much"),
        (lossy(1.001, 0, 0), 0, NotStabilizableError, "no input reaches"),
        (lossy(1, 1, 0), 0, ConvergenceError, "no weight"),
        (lossy(*cart_pole(0.1), 0.1), [0, 1, 0, 1], ConvergenceError, "no we"),
    ],
)
def test_refusals_name_the_cause(system, W, error, cause):
    with pytest.raises(error, match=cause):
        design_gain(system, weights=(W, 1))


@pytest.mark.parametrize("dt", [1, 0.1])
def test_a_gain_that_ignores_the_weights_is_never_returned(dt):
    # The position costs nothing, so no stabilising gain is the cheapest.
    # With so small an E, even the search for a first gain can fail.
    system = RandomSystem.from_samples([[1, dt], [0, 1]], [0, dt])
    with pytest.raises(ConvergenceError, match="no weight"):
        design_gain(system, weights=([0, 1], 1e-15))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": 1}, r"weights is 1; it needs \(W, E\)"),
        ({"weights": (np.eye(3), 1)}, "W has shape"),
        ({"weights": ([[1, 2], [2, 1]], 1)}, "W has a negative eigenvalue"),
        ({"weights": (1, 0)}, "E is singular"),
        ({"weights": (1, np.nan)}, "E holds nan"),
        ({"weights": (1, 1), "method": "lmi"}, "weights need"),
    ],
)
def test_bad_weights_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        design_gain(lossy(np.eye(2) / 2, [[0], [1]], 0.1), **arguments)


def test_a_design_without_weights_has_no_cost():
    assert design_gain(lossy(2, 1, 0.1)).cost is None
    assert Design(np.zeros((1, 1)), 0.5, 0.5).cost is None


def sampled(n, seed, dt):
    """A dense plant with one input, whose fastest gain grows as dt**-n."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, 1))
    return signal.cont2discrete((A, B, np.eye(n), 0 * B), dt)[:2]


@pytest.mark.parametrize("n, dt", [(4, 0.001), (6, 0.01), (8, 0.1)])
@pytest.mark.parametrize("loss", [0, 0.1])
def test_a_finely_sampled_plant_gets_a_stable_gain(n, dt, loss):
    A, B = sampled(n, 0, dt)
    design = design_gain(lossy(A, B, loss))
    assert design.lower_bound <= design.rate < 1
    assert abs(linalg.eigvals(A + (1 - loss) * B @ design.gain)).max() < 1


@pytest.mark.parametrize("seed", range(6))
def test_an_ill_conditioned_lqr_equals_scipys(seed):
    A, B = sampled(8, seed, 0.5)
    P = linalg.solve_discrete_are(A, B, np.eye(8), 1)
    design = design_gain(RandomSystem.from_samples(A, B), weights=(1, 1))
    assert_allclose(design.cost, P, atol=1e-5 * abs(P).max())
