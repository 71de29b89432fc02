"""Limits on the states, as a penalty: the augmented Lagrangian (10.22).

With a limit ``c(x) <= 0`` in units of its tolerance, a price λ and a
stiffness ρ, the push is ``μ = max(0, λ + ρ c)`` and the penalty per unit
time is ``μ² / 2ρ``. The limits apply to the centre of a forecast, at every
time but the first, which no input can change.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..regression import spread_of
from .horizon import Forecast, Horizon
from .models import Models

TOLERANCE = 2e-4  # of a bound on a state, as a share of its scale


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
