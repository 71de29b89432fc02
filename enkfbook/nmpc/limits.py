"""Limits on the states, as a penalty: the augmented Lagrangian (10.22).

With a limit ``c(x) <= 0`` in units of its tolerance, a price λ and a
stiffness ρ, the push is ``μ = max(0, λ + ρ c)`` and the penalty per unit
time is ``μ² / 2ρ``. The limits apply to the centre of a forecast, at every
time but the first, which no input can change.
"""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, Function
from ..regression import spread_of
from .horizon import SETTLED, Forecast, Horizon, Sweep, apply, slopes
from .models import Models

TOLERANCE = 2e-4  # of a bound on a state, as a share of its scale
# A backward pass may be made this often. It leaves an input where it is if
# the gain would take it this many times as far as its bound.
REPEATS, PRESSED = 12, 32


class Penalty(NamedTuple):
    """What a plan pays for passing its ``q`` limits."""

    tolerance: Array  # (q,)
    prices: Array  # (steps, q)
    stiffness: float
    margin: Array | float = 0.0  # how far to keep from each limit

    @classmethod
    def first(cls, horizon: Horizon, step: Array) -> "Penalty":
        """One that costs nothing yet, with the bounds' tolerances."""
        models, start = horizon.models, horizon.members[0]
        (side, state), (low, high) = models.sides, models.box
        bound = np.abs(models.box[side, state])
        scale = np.maximum(bound, np.abs(start[state]))
        own = TOLERANCE * np.minimum(scale, (high - low)[state])
        # A bound at zero has no scale, but the finite differences have one.
        own = np.where(own * bound, own, np.maximum(own, step[state]))
        tolerance = np.r_[own, np.ones(len(models.limits(start)) - len(own))]
        prices = np.zeros((len(horizon.times) - 1, len(tolerance)))
        return cls(tolerance, prices, 0.0)

    def excess(self, models: Models, path: Array) -> Array:
        """By how many tolerances each limit is passed, ``(steps, q)``."""
        return models.limits(path[1:]) / self.tolerance

    def worst(self, models: Models, plan: Forecast, margin: Any = 0) -> float:
        """The most of those along a forecast, or zero."""
        excess = self.excess(models, plan.centre) + margin
        return float(np.max(excess, initial=0))

    def force(self, models: Models, path: Array) -> Array:
        """``λ + ρ c``, whose positive part is the push μ."""
        c = self.excess(models, path) + self.margin
        return self.prices + self.stiffness * c

    def saving(self, horizon: Horizon, old: Forecast, new: Forecast) -> float:
        """By its values, since quadrature would not see its kink."""
        a, b = (self.force(horizon.models, each.centre) for each in (old, new))
        squares = np.maximum(0, a) ** 2 - np.maximum(0, b) ** 2
        return horizon.dt * squares.sum() / (2 * self.stiffness)

    def spread(self, models: Models, path: Array, deviations: Array) -> Array:
        """Each limit's sd, if these deviations are carried along the path."""
        c = models.limits(path[1:, None] + deviations)
        return np.linalg.norm(spread_of(c), axis=1) / self.tolerance


def foreseeing(
    solve: Function, horizon: Horizon, near: Any, room: Array
) -> Sweep:
    """A backward pass with the penalty, repeated until it knows what binds.

    A move that runs into a limit which it did not count, or whose gain
    presses an input against its bound, promises a saving that no trial can
    deliver. So we follow each move on the linear model, and tell the next
    pass. ``solve`` keeps the moves within ``room``, which we may narrow.
    """
    models, penalty, dt = horizon.models, horizon.penalty, horizon.dt
    n, path = models.n, near.x[:, : models.n]
    force, J, rho = path[1:, :0], np.zeros((len(path) - 1, 0, n)), 1
    if penalty:  # the limits' own curvature is left out, as the model's is
        force, rho = penalty.force(models, path), penalty.stiffness
        J = slopes(models.limits, path[1:], near.step)
        J /= penalty.tolerance[:, None]
    binds, push, tries = force > 0, np.maximum(force, 0), []
    for _ in range(REPEATS):
        gradient, W = near.gradient.copy(), near.W.copy()
        gradient[1:-1, :n] += apply(J.mT, force * binds)
        W[1:-1, :n, :n] += rho * J.mT @ (J * binds[..., None])
        sweep = solve(near._replace(gradient=gradient, W=W))
        unpaid = dt * np.sum(force**2 * binds - push**2) / (2 * rho)
        saving, stake = sweep.saving - unpaid, near.stake + dt * push.sum()
        tries.append(sweep._replace(saving=saving, stake=stake))
        if tries[0].promise < SETTLED:
            break
        dx, du = _followed(sweep, dt)
        before, binds = binds, force + rho * apply(J, dx[1:, :n]) > 0
        if np.array_equal(before, binds):
            pressed = (du < PRESSED * room[0]) | (du > PRESSED * room[1])
            if not room[:, pressed].any():
                return tries[-1 if saving > 0 else 0]
            room[:, pressed] = 0
    return tries[0]


def _followed(sweep: Sweep, dt: float) -> tuple[Array, Array]:
    """The changes of state and input that (10.10) and (10.14) foretell."""
    B, dx = dt * sweep.near.G, np.zeros(sweep.near.x.shape)
    closed, push = sweep.near.Phi + B @ sweep.gain, apply(B, sweep.move)
    for k in range(len(dx) - 1):
        dx[k + 1] = closed[k] @ dx[k] + push[k]
    return dx, sweep.move + apply(sweep.gain, dx)
