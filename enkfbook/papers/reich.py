"""The inverted pendulum of Reich's section 5."""

from typing import Any

import numpy as np

from .._checks import Array, Seed
from ..nmpc import Problem, QuadraticCost
from ..regression import sample

__all__ = [
    "FIXED",
    "MEAN",
    "RECEDING",
    "UPRIGHT",
    "VARIANCE",
    "WEIGHT",
    "ensemble",
    "problem",
]

WEIGHT = 50.0  #: of both states, in the running and the terminal cost
MEAN = np.array([np.pi / 2, 0.0])  #: of the initial angle and velocity
VARIANCE = 0.1  #: of the initial angle, and of the velocity
UPRIGHT = np.array([[0.0, 1.0], [1.0, -5.0]])  #: the Jacobian at the top

#: The settings of the paper's Figure 1, and of its Figures 2 and 3.
FIXED: dict[str, Any] = {"horizon": 2.0, "dt": 1e-3, "realizations": 50}
RECEDING: dict[str, Any] = FIXED | {"horizon": 0.5, "interval": 0.05}


def _pendulum(x: Array) -> Array:
    angle, velocity = x[..., 0], x[..., 1]
    rate = np.empty_like(x, dtype=float)  # quicker than np.stack
    rate[..., 0], rate[..., 1] = velocity, np.sin(angle) - 5 * velocity
    return rate


def _linearized(x: Array) -> Array:
    return x @ UPRIGHT.T


def _angle(x: Array) -> Array:
    return x[..., :1]


def problem(R: float = 1.0, *, linearized: bool = False) -> Problem:
    """The pendulum (8.2), or its linearisation, with the cost (8.3)."""
    f, cost = _linearized if linearized else _pendulum, QuadraticCost(WEIGHT)
    return Problem(f, [0, 1], _angle, R, cost, cost)


def ensemble(members: int = 50, *, rng: Seed = None) -> Array:
    """Members with exactly the initial mean and variance."""
    return sample(MEAN, VARIANCE, members, exact=True, rng=rng)
