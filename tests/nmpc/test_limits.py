"""Limits on the states, against scipy, cvxpy and closed forms."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from enkfbook import nmpc, regression, simulation
from enkfbook.papers.plants import TASKS

pytestmark = pytest.mark.filterwarnings("error")  # so no false alarms

GRID = {"horizon": 3, "dt": 0.25}
GOAL = nmpc.QuadraticCost(4, [2, 0])
# A point that moves in a plane at the velocity it is given.
POINT = nmpc.Problem(
    np.zeros_like, np.eye(2), np.copy, 1e-3, GOAL, GOAL, u_bounds=(-1.5, 1.5)
)
# x' = u, drawn towards 2 but bounded by 1.
WALL = nmpc.Problem(
    np.zeros_like,
    1,
    np.copy,
    1e-3,
    *[nmpc.QuadraticCost(4, 2)] * 2,
    stepping="rk4",
    x_bounds=(None, 1),
)


def post(x):
    return (0.4 - np.hypot(x[..., 0] - 1, x[..., 1] + 0.1)) / 1e-3


@pytest.mark.parametrize("units", [1, 1e-6])
def test_a_plan_round_a_post_is_as_cheap_as_scipys(units):
    def path(u):
        return np.cumsum(u.reshape(-1, 2), axis=0) / 4

    def cost(u):
        return (GOAL(path(u)).sum() + np.sum(u**2) / 2) / 4 + GOAL(path(u)[-1])

    def room(u):
        return np.r_[-1e-3 * post(path(u)), 1.8 - path(u)[:, 0]]

    best = optimize.minimize(
        cost,
        np.tile([0.6, 0.2], 12),
        bounds=[(-1.5, 1.5)] * 24,
        constraints={"type": "ineq", "fun": room},
    )
    goal = nmpc.QuadraticCost(4 / units**2, [2 * units, 0])
    problem = replace(
        POINT,
        G=units * np.eye(2),
        running_cost=goal,
        terminal_cost=goal,
        limits=lambda x: post(x / units),
        x_bounds=(None, [1.8 * units, None]),
    )
    plan = nmpc.plan(problem, [0, 0], **GRID)
    u = np.diff(plan.means[:, 0] / units, axis=0) * 4
    assert plan.converged and plan.excess <= 1 and room(u).min() > -1e-3
    assert_allclose(cost(u), best.fun, rtol=2e-3)


@pytest.mark.parametrize("start", [0, 1e-9, 1])
def test_a_bound_at_zero_holds_from_any_start(start):
    cost = nmpc.QuadraticCost(4, -1)
    problem = replace(
        WALL, running_cost=cost, terminal_cost=cost, x_bounds=(0, None)
    )
    x = nmpc.plan(problem, start, **GRID).means
    assert abs(x.min()) < 1e-3


def test_a_limit_that_never_binds_changes_nothing():
    free, far = (
        nmpc.plan(replace(POINT, x_bounds=box), [0, 1], **GRID)
        for box in (None, (-50, 50))
    )
    assert far.excess == 0
    assert_allclose(far.means, free.means, atol=0.01)


def test_a_plan_that_breaks_a_limit_warns_and_the_loop_recovers():
    problem = replace(WALL, u_bounds=(-1, 1))
    with pytest.warns(UserWarning, match="breaks x_bounds or limits"):
        plan = nmpc.plan(problem, 1.6, **GRID)
    assert_allclose(plan.excess, 0.35 / (2e-4 * 1.6), rtol=1e-3)
    loop = nmpc.Controller(problem, [1.6, 1.6], **GRID, interval=0.25)
    with pytest.warns(UserWarning, match="breaks x_bounds") as said:
        log = simulation.run(nmpc.twin(problem, 0.25), loop, 1.6, 8, rng=0)
    assert len(said) == 2
    assert_allclose(log.x[:, 0], [1.6, 1.35, 1.1, *[1] * 6], atol=1e-3)


@pytest.mark.parametrize("margin", [0, 2])
def test_a_margin_is_that_many_standard_deviations(margin):
    x = regression.sample(0, 0.1**2, 9, exact=True, rng=0)
    plan = nmpc.plan(WALL, x, **GRID, realizations=6, margin=margin, rng=0)
    assert not plan.nominal
    assert_allclose(plan.means.mean(axis=1).max(), 1 - 0.1 * margin, atol=1e-3)


def test_a_margin_cuts_the_breaches_of_a_noisy_loop():
    breaches = []
    for margin in (0, 2):
        x = regression.sample(0.5, 0.01, 20, rng=0)
        settings = {"horizon": 0.5, "dt": 0.25, "interval": 0.25, "Q": 0.01}
        loop = nmpc.Controller(
            WALL, x, **settings, nominal=True, margin=margin, rng=0
        )
        plant = nmpc.twin(WALL, 0.25, Q=0.01)
        breaches.append(
            np.mean(simulation.run(plant, loop, 0.5, 50, rng=1).x > 1)
        )
    assert breaches[0] > 0.3 and breaches[1] < 0.08


def test_a_plant_on_its_target_leaves_it_for_a_limit():
    """It coasts along the line y = 0, on which a post stands."""

    def coasting(x, u):
        return np.stack([1 + 0 * x[..., 0], u[..., 0]], axis=-1)

    line = nmpc.QuadraticCost([0, 4])
    problem = nmpc.Problem(
        coasting, None, np.copy, 1e-3, line, line, stepping="rk4", limits=post
    )
    plan = nmpc.plan(problem, [0, 0], **GRID)
    assert_allclose(plan.means[4, 0], [1, 0.3], atol=2e-3)  # just above it


def test_one_cost_serves_problems_of_different_sizes():
    cost = nmpc.QuadraticCost(1)
    for n in (4, 1, 3):
        problem = nmpc.Problem(
            np.zeros_like, np.eye(n), np.copy, 1, cost, cost
        )
        plan = nmpc.plan(problem, [np.ones(n)], horizon=1, dt=0.01)
        assert_allclose(plan.control(0, np.ones(n)), -1, atol=0.02)


def tightly_bounded(seed, steps=20):
    """A chain of lags and integrators, and its least cost by cvxpy."""
    rng = np.random.default_rng(seed)
    n, m, E = rng.integers(3, 6), rng.integers(1, 3), 10 ** rng.uniform(-3, 0)
    A = np.eye(n) + 0.2 * np.eye(n, k=1)
    A[1:, 1:] += rng.normal(0, 0.05, (n - 1, n - 1))
    B, goal = rng.normal(0, 0.2, (n, m)), 5 * np.eye(n)[0]
    box = np.r_[5.1, 10 ** rng.uniform(-1, 0, n - 1)]
    x, u = cp.Variable((steps + 1, n)), cp.Variable((steps, m))
    least = cp.Problem(
        cp.Minimize(
            cp.sum_squares(x[1:] - goal[None]) + E * cp.sum_squares(u)
        ),
        [
            x[0] == 0,
            x[1:] == x[:-1] @ A.T + u @ B.T,
            cp.abs(x) <= box[None],
            cp.abs(u) <= 1,
        ],
    ).solve(canon_backend="SCIPY")
    costs = nmpc.QuadraticCost(2, goal), nmpc.QuadraticCost(0)
    problem = nmpc.Problem(
        lambda x: x @ A.T,
        B,
        np.copy,
        1,
        *costs,
        input_weight=2 * E,
        u_bounds=(-1, 1),
        x_bounds=(-box, box),
        stepping="discrete",
    )
    return problem, least


@pytest.mark.parametrize("seed", range(8))
def test_many_tight_bounds_give_the_quadratic_programmes_cost(seed):
    problem, least = tightly_bounded(seed)
    plan = nmpc.plan(problem, [0 * problem.G[:, 0]], horizon=20, dt=1)
    x = plan.means[:, 0]
    u = np.array([plan.control(k, x[k]) for k in range(20)])
    effort = problem.input_weight / 2 * np.sum(u**2)
    assert plan.converged
    assert_allclose(problem.running_cost(x[1:]).sum() + effort, least, 2e-3)


@pytest.mark.parametrize("rate_weight", [1e-4, 1e-3])
@pytest.mark.parametrize("steady", [300, 330])
def test_a_reactor_that_would_gain_by_igniting_is_kept_cool(
    rate_weight, steady
):
    """With no limit its best plan ignites, and so does a jacket at 330 K."""
    problem = replace(
        TASKS["reactor"].problem,
        running_cost=nmpc.QuadraticCost([100, 0]),
        terminal_cost=nmpc.QuadraticCost(0),
        input_weight=0,
        rate_weight=rate_weight,
        steady_input=steady,
        x_bounds=(None, [None, 350]),
        stepping="rk4",
    )
    plan = nmpc.plan(problem, [0.5, 348], horizon=0.4, dt=0.02)
    assert plan.converged
    assert_allclose(plan.means[10:, 0, 1], 350, atol=0.2)  # it rides the limit
