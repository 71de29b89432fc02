"""The plant, its sensor and the cost."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Covariance, Function, check
from .models import Models


class QuadraticCost:
    """``(x - target)' weight (x - target) / 2``, as in (10.9).

    ``weight`` is a scalar, a diagonal or a matrix. ``target`` is a scalar
    or a vector, or a function that gives one for a single time ``t``.
    Plans see a moving target coming. Its clock starts with the
    :func:`plan` or the :class:`Controller`.

    Call the cost on states ``(..., n)`` for its value. The time ``t`` is
    one number, or one for each entry of the first axis.

    >>> cost = QuadraticCost([2, 4], target=[1, 0])
    >>> cost([2, 1]).item(), cost.gradient([2, 1]).tolist()
    (3.0, [2.0, 4.0])
    >>> ramp = QuadraticCost(2, target=lambda t: 3 * t)
    >>> ramp([[0], [0]], t=[0, 1]).tolist()
    [0.0, 9.0]
    """

    def __init__(
        self, weight: ArrayLike, target: ArrayLike | Function = 0
    ) -> None:
        self._weight = Covariance("weight", weight)
        self._moving = target if callable(target) else None
        first = target(0.0) if callable(target) else target
        self._target = check.vector("target", first)
        self._any_size = np.ndim(first) == 0

    def __call__(self, x: ArrayLike, t: ArrayLike = 0) -> Array:
        error = self._error(x, t)
        return np.sum(error * self._weighted(error), axis=-1) / 2

    def gradient(self, x: ArrayLike, t: ArrayLike = 0) -> Array:
        """The gradient at states ``(..., n)``."""
        return self._weighted(self._error(x, t))

    def motion(self, t: ArrayLike) -> Array:
        """How far the target has moved since time zero: a row for each time.

        For a fixed target it is a single row of zeros.
        """
        if self._moving is None:
            return np.zeros((1, 1))
        times, n = check.vector("t", t).tolist(), len(self._target)
        targets = [check.vector("target", self._moving(t), n) for t in times]
        return np.array(targets) - self._target

    def _weighted(self, error: Array) -> Array:
        if self._weight.scalar:
            return error * self._weight.diagonal[0]
        return error @ self._weight.sized(error.shape[-1]).matrix

    def _error(self, x: ArrayLike, t: ArrayLike) -> Array:
        x = np.atleast_1d(check.array("x", x, missing=True, infinite=True))
        if not self._any_size:
            check.vector("target", self._target, x.shape[-1])
        if np.ndim(t):
            check.vector("t", t, len(x) if x.ndim > 1 else 1)
        target = self._target + self.motion(t)  # a row for each time
        shape = [-1, *[1] * (x.ndim - 2), target.shape[1]]
        return x - target.reshape(shape[-x.ndim :])


@dataclass(frozen=True)
class Problem:
    """Steer ``x' = f(x) + G u`` from ``dy = h(x) dt + R^½ dW``: (8.1).

    The cost (10.9) is the integral of ``running_cost(x)`` and of
    ``(u - steady_input)' input_weight (u - steady_input) / 2``, plus
    ``terminal_cost(x)``. A cost is any object whose ``gradient`` maps
    ``(..., n)`` to ``(..., n)``.

    With ``G=None`` the model is ``x' = f(x, u)``, and ``u`` has the same
    leading axes as ``x``. The number of inputs is then the length of
    ``steady_input``, of a weight, or of a side of ``u_bounds``.

    Examples
    --------
    A tank is filled through a valve, and must not pass the level 2:

    >>> from enkfbook import nmpc
    >>> cost = QuadraticCost(1, target=3)
    >>> tank = Problem(
    ...     lambda x, u: u**2 - np.sqrt(x), None, lambda x: x, 1, cost, cost,
    ...     stepping="rk4", input_weight=0, rate_weight=1, steady_input=1,
    ...     u_bounds=(0, 2), x_bounds=(None, 2))
    >>> nmpc.plan(tank, 1, horizon=5, dt=0.5).means.max().round(2).item()
    2.0
    """

    f: Function  #: ``(..., n)`` to ``(..., n)``
    #: ``(n, m)``, where a vector is a single input; a function from
    #: ``(..., n)`` to ``(..., n, m)``; or None
    G: Any
    h: Function  #: ``(..., n)`` to ``(..., p)``
    #: Scalar, diagonal or matrix; positive definite. For one reading in
    #: each step, it is that reading's covariance times ``dt``.
    R: Any
    running_cost: Any
    terminal_cost: Any
    _: KW_ONLY
    #: Scalar, diagonal or matrix. With ``rate_weight`` added it must be
    #: positive definite.
    input_weight: Any = 1
    #: The input that costs nothing. Give the one that holds the plant at
    #: its target, or the loop will settle short of it.
    steady_input: Any = 0
    #: ``(low, high)``, each a scalar or ``(m,)``; None is no bound
    u_bounds: Any = None
    #: How the model crosses a step, with the input held. It is "euler", "rk4"
    #: or "discrete", for which ``f + G u`` is the next state itself. Euler
    #: steps must be short, so prefer "rk4", (10.8), for an ODE.
    stepping: str = "euler"
    substeps: int = 1  #: how many Euler or RK4 steps cross one ``dt``
    #: Scalar, diagonal or matrix. Each step costs ``(u[k] - u[k-1])'
    #: rate_weight (u[k] - u[k-1]) / 2``, with no factor ``dt``: (10.21).
    rate_weight: Any = 0
    #: ``(low, high)`` for the planned states, each a scalar or ``(n,)``. A
    #: bound's tolerance is 0.02% of the larger of itself and the starting
    #: state, or of ``high - low`` if that is less; at zero it is at least
    #: 0.01% of how far the inputs can move that state. For another
    #: tolerance, use ``limits``.
    x_bounds: Any = None
    #: From ``(..., n)`` to ``(..., q)`` values that are to stay below zero,
    #: each divided by its tolerance: a plan may let them reach one.
    limits: Function | None = None

    def __post_init__(self) -> None:
        if self.G is not None and not callable(self.G):
            G = check.array("G", self.G)
            G = check.matrix("G", G, columns=1 if G.ndim < 2 else None)
            object.__setattr__(self, "G", G)
        object.__setattr__(self, "R", check.array("R", self.R))
        Models(self)  # which checks the rest


def models_of(problem: Problem) -> Models:
    """The checked functions of what a user gave as a problem."""
    check.instance("problem", problem, Problem, "an nmpc.Problem")
    return Models(problem)
