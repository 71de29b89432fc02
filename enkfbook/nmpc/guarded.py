"""The guarded method, in the order of Chapter 10: sweeps that only descend.

The costate is affine, as in Reich's method. But its slope comes from a
Riccati step, which keeps it a bowl, and a line search takes only as much
of each move as lowers the forecast's cost. For one member this is
iterative LQR. Limits on the states add a penalty, whose prices are revised
between rounds of sweeps.

numba compiles :func:`riccati` and :func:`bounded_minimum` as they stand, so
they keep to the part of numpy that it knows.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..regression import mean_of
from .binding import foreseeing
from .horizon import FAILURES, SETTLED, Forecast, Horizon, Sweep, apply, finite
from .limits import Penalty
from .paper import COLLAPSED, Law, forward, shrunk

CONVERGED = 0.01  # a plan has, if it promises less than this share of the cost
ENOUGH = 0.1  # the share of its promise that a move must deliver
# How often a line search may halve the move. The ensemble's sweeps start so
# near the answer that a move which must be cut further is not sound.
HALVINGS, ENSEMBLE_HALVINGS = 9, 3
ROUNDS = 8  # the most times that one plan may revise the limits' prices
# At its softest, passing a limit by its tolerance throughout the horizon
# costs about this share of the whole cost.
SOFT = 1e-4


class Linearized(NamedTuple):
    """The problem near the centre of a forecast. The first axis is time."""

    x: Array  # the centre
    u: Array  # the input there
    Phi: Array  # (10.10)
    G: Array
    miss: Array  # where the centre would land with no noise, less where it did
    fan: Array  # (times, futures, n): each future's mean less the centre
    A: Array  # (times, futures, n, n): the rate's slope in each future
    gradient: Array  # of the running cost, and then of the terminal cost
    W: Array  # their Hessians
    q: Array  # the gradient of the input's own cost
    E: Array  # (m, m): its Hessian
    mixed: Array  # (m, n): how the state changes that gradient
    step: Array  # of the finite differences
    stake: float


def linearize(horizon: Horizon, law: Law, forecast: Forecast) -> Linearized:
    """The model and the cost near the forecast of ``law``."""
    inputs, dt, n = horizon.inputs, horizon.dt, horizon.models.n
    x, before, E = forecast.centre, mean_of(forecast.before), inputs.weight
    u = inputs.clip(law.wish(np.hstack([x, before])))
    step = horizon.differences(forecast)
    both = horizon.model_slopes(forecast.mean, forecast.input, step)
    A = np.ascontiguousarray(both[..., :n])
    G = forecast.G if horizon.models.plain else both[..., n:].mean(axis=1)
    if forecast.cov.any():  # the members' statistical linearisation, (8.25)
        J, cov, cross = (a.mean(1) for a in (A, forecast.cov, forecast.cross))
        ridge = COLLAPSED * cov.diagonal(0, 1, 2) @ step**-2
        A = A + (shrunk(J, cov, cross, step**-2, ridge) - J)[:, None]
    miss = x[:-1] + dt * mean_of(forecast.drift[:-1]) - x[1:]
    Phi, fan = np.eye(n) + dt * A.mean(axis=1), forecast.mean - x[:, None]
    gradient, W = horizon.costs(forecast, step)
    stake = horizon.stake(forecast, gradient, W)
    cost = mean_of(gradient), _bowl(W, np.outer(step, step))
    own = (u - inputs.steady) @ E, E, np.zeros((len(E), n))
    near = Linearized(x, u, Phi, G, miss, fan, A, *cost, *own, step, stake)
    if inputs.rate_weight.any():
        return charge_moves(near, before, inputs.rate_weight / dt, dt)
    return near


def _bowl(W: Array, units: Array) -> Array:
    """Where a cost is concave, take it as flat."""
    values, axes = np.linalg.eigh((W + W.mT) / 2 * units)
    return axes * np.maximum(values, 0)[:, None] @ axes.mT / units


def charge_moves(
    near: Linearized, before: Array, weight: Array, dt: float
) -> Linearized:
    """Let the input of the step before join the state, and charge the move."""
    (m, n), push = near.mixed.shape, (near.u - before) @ weight
    wide = np.eye(n, n + m)  # it appends m zeros
    Phi, A, W = (wide.T @ each @ wide for each in (near.Phi, near.A, near.W))
    G, gradient = wide.T @ near.G, near.gradient @ wide
    G[:, n:] = np.eye(m) / dt
    gradient[:-2, n:], W[:-2, n:, n:] = -push[:-1], weight  # none at the end
    x = np.hstack([near.x, before])
    miss = np.hstack([near.miss, near.u[:-1] - before[1:]])
    model = Phi, G, miss, near.fan @ wide, A
    own = near.q + push, near.E + weight, np.hstack([near.mixed, -weight])
    return Linearized(x, near.u, *model, gradient, W, *own, *near[-2:])


def riccati(
    near: Linearized, low: Array, high: Array, dt: float
) -> tuple[list[tuple[Array, Array, Array, Array, Array]], float]:
    """The move, gain, H_uu, slope and costate, from the last step back.

    ``p`` and ``P`` are the gradient and Hessian of the cost still to come.
    ``low`` and ``high`` bound each move. It also gives the predicted saving.
    """
    times, futures, n = near.fan.shape
    p, P, saving = near.gradient[-1], near.W[-1], 0.0
    found = []
    for k in range(times - 2, -1, -1):
        Phi, G, P = near.Phi[k], near.G[k], P + dt * near.W[k + 1]
        p = p + dt * near.gradient[k + 1] + P @ near.miss[k]  # as (8.21) does
        PG, P_Phi = P @ G, P @ Phi
        q = near.q[k] + p @ G  # (10.13)
        H_uu = near.E + dt * (G.T @ PG)
        H_ux = near.mixed + G.T @ P_Phi
        d, inverse = bounded_minimum(H_uu, q, low[k], high[k])
        F = -(inverse @ H_ux)  # (10.14); a saturated input has none
        saving -= dt * (q @ d + d @ H_uu @ d / 2)  # (10.17)
        slope = P_Phi + dt * (PG @ F)  # of the costate under that law
        found.append((d, F, H_uu, slope, p + dt * (PG @ d)))
        p = p @ Phi + dt * (d @ H_ux)  # (10.15)
        P = Phi.T @ P_Phi + dt * (H_ux.T @ F)
        P = (P + P.T) / 2
        # Each future carries its own costate back, as in (8.19). With the
        # slope given, the regression is just their average.
        if futures > 1:
            own = (near.fan[k] @ slope.T).reshape(-1)
            p += dt / futures * (own @ near.A[k].reshape(-1, n))
    return found, saving


def bounded_minimum(
    H: Array, q: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """(10.19): minimise ``q'd + d'Hd / 2`` in bounds, by Murty's pivoting.

    It returns ``d``, and the inverse of ``H`` among the entries that no
    bound holds, with zeros for the rest.
    """
    m = len(q)
    d, held = np.zeros(m), np.zeros(m)
    for _ in range(100 * m):
        inverse = np.zeros((m, m))
        for i in range(m):  # border it with each free entry in turn
            if not held[i]:
                v = inverse @ H[i]
                v[i] = -1
                inverse += v.reshape(m, 1) * v / (v @ H @ v)
        d -= inverse @ (q + H @ d)
        # Hold the first entry that is outside, or free one that wants in.
        for i in range(m):
            wish = d[i] - held[i] * (q[i] + H[i] @ d) / H[i, i]
            allowed = min(max(wish, low[i]), high[i])
            if allowed != d[i]:
                d[i], held[i] = allowed, 1 - held[i]
                break
        else:
            break
    return d, inverse


@np.errstate(all="ignore")
def backward(horizon: Horizon, forecast: Forecast, near: Linearized) -> Sweep:
    """The backward pass along a forecast."""
    inputs, dt, u = horizon.inputs, horizon.dt, near.u
    room = np.array([inputs.low - u, inputs.high - u])  # for each move
    last = 0 * u[-1], 0 * near.mixed, near.E, near.W[-1], near.gradient[-1]

    def solve(whole: Linearized, room: Array) -> Sweep:
        found, saving = horizon.kernel(riccati)(whole, *room, dt)
        forwards = zip(*found[::-1], last, strict=True)
        d, F, H_uu, slope, eta = map(np.array, forwards)
        offset = finite(eta - apply(slope, near.x), dt, backward=True)
        found = d, slope, offset, saving, near.stake, F, H_uu
        return Sweep(forecast, u, *found, near)

    if horizon.models.plain:
        return solve(near, room)
    return foreseeing(solve, horizon, near, room)


@np.errstate(all="ignore")
def start(horizon: Horizon, law: Law) -> Sweep:
    """Both passes under ``law``."""
    forecast = forward(horizon, law)
    return backward(horizon, forecast, linearize(horizon, law, forecast))


def shortened(horizon: Horizon, sweep: Sweep, alpha: float) -> Law:
    """(10.16): the whole of the new gain, with only part of the move."""
    x, gain, inputs = sweep.near.x, sweep.gain, horizon.inputs
    base = sweep.u + alpha * sweep.move - apply(gain, x)
    if not horizon.models.plain:
        return Law(gain, base)
    # An input that stays on its bound follows the costate, so that it can
    # leave the bound in a future that needs it to. That law overshoots if
    # the step is long or the limits are stiff, so others do without it.
    full = Law.of(sweep.slope, sweep.offset, sweep.near.G, inputs)
    stays = (inputs.clip(full.wish(x)) == sweep.u) & (sweep.move == 0)
    base[stays] = full.base[stays]
    return Law(np.where(stays[..., None], full.gain, gain), base)


@np.errstate(all="ignore")
def search(horizon: Horizon, sweep: Sweep) -> Sweep | None:
    """The first of ever shorter moves that passes (10.18), if one does."""
    old, penalty, alpha = sweep.forecast, horizon.penalty, 1.0
    halvings = HALVINGS if len(horizon.members) == 1 else ENSEMBLE_HALVINGS
    while alpha >= 0.5**halvings:
        share, saved = alpha * (2 - alpha), 0.0  # of the predicted saving
        if share * sweep.promise < SETTLED:
            break
        law = shortened(horizon, sweep, alpha)
        with suppress(*FAILURES):
            new = forward(horizon, law)
            saved = horizon.saving(old, new)
            saved += penalty.saving(horizon, old, new) if penalty else 0
            if saved > ENOUGH * share * sweep.saving:
                return backward(horizon, new, linearize(horizon, law, new))
        # The cost along the move is near a parabola. A plain problem only
        # halves, and any other goes towards that parabola's lowest point.
        best = alpha / (2 - saved / (alpha * sweep.saving))
        alpha = alpha / 2 if horizon.models.plain else max(alpha / 10, best)
    return None


def improve(horizon: Horizon, sweep: Sweep, iterations: int) -> Sweep:
    """Sweep on while that pays, at most ``iterations`` times."""
    for _ in range(iterations):
        better = search(horizon, sweep)
        if better is None:
            break
        sweep = better
    return sweep


@np.errstate(all="ignore")
def finish(
    horizon: Horizon, law: Law, iterations: int, deviations: Array
) -> tuple[Horizon, Sweep]:
    """Sweep, and revise the prices, until each limit holds to its tolerance.

    The margin from each limit is its spread over the ``deviations``.
    """
    models, before = horizon.models, np.inf
    if not models.limited:
        return horizon, improve(horizon, start(horizon, law), iterations)
    forecast = forward(horizon, law)
    near = linearize(horizon, law, forecast)
    penalty = horizon.penalty or Penalty.first(horizon, near.step)
    # A plan on target has nothing at stake, so count a small departure too.
    departure = near.W[1].diagonal()[: models.n] @ (300 * near.step) ** 2
    least = SOFT * max(near.stake / horizon.times[-1], departure)
    penalty = penalty._replace(stiffness=max(penalty.stiffness, least))
    for _ in range(ROUNDS):
        if deviations.any():
            margin = penalty.spread(models, forecast.centre, deviations)
            penalty = penalty._replace(margin=margin)
        horizon = replace(horizon, penalty=penalty)
        sweep = improve(horizon, backward(horizon, forecast, near), iterations)
        forecast, near = sweep.forecast, sweep.near
        # A price moves if its limit is passed, or is paid for but slack.
        prices = np.maximum(0, penalty.force(models, forecast.centre))
        error = np.abs(prices - penalty.prices).max() / penalty.stiffness
        stalled = len(horizon.members) > 1 and sweep.promise > CONVERGED
        if error <= 1 or stalled:
            break
        stiffness = penalty.stiffness * (5 if error > before / 4 else 1)
        penalty = penalty._replace(prices=prices, stiffness=stiffness)
        before = error
    return horizon, sweep


def anchored(horizon: Horizon, sweep: Sweep) -> Array:
    """The offset with which the costate gives the forecast's own inputs.

    It serves if the last move is untried, or has failed. The gradient
    (10.13) must then vanish, unless it pushes against a bound.
    """
    G, u, inputs = sweep.near.G, sweep.u, horizon.inputs
    costate = apply(sweep.slope, sweep.near.x) + sweep.offset
    push = -sweep.near.q - apply(G.mT, costate)
    push[u == np.where(push > 0, inputs.high, inputs.low)] = 0
    push[-1] = 0  # no input follows the last time
    return sweep.offset + apply(np.linalg.pinv(G.mT), push)
