"""The law (5.7), and the loop that it closes."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Covariance, Function, check
from .._checks.models import Model
from ..errors import DivergenceError


class Loop:
    """A checked plant under (5.7). Its results may hold NaN or overflow."""

    def __init__(self, f: Function, g: Any, E: ArrayLike, x: Array) -> None:
        n = x.shape[-1]
        self.f, self.g = Model("f", f, n), Model("g", g, n, None)
        self.f(x)  # the first call checks that it takes many states
        self.E = Covariance("E", E, self.g(x).shape[-1], definite=True).matrix

    def step(self, P: Array, x: Array) -> tuple[Array, Array]:
        """The next states and the inputs; ``P`` is one matrix or many."""
        f, g = self.f(x), self.g(x)
        with np.errstate(all="ignore"):
            pull = g.mT @ P
            curvature, push = 2 * self.E + pull @ g, pull @ f[..., None]
            if len(self.E) == 1:
                u = -push / curvature
            else:
                try:
                    u = -np.linalg.solve(curvature, push)
                except np.linalg.LinAlgError:  # g is so large that E is lost
                    u = -np.linalg.pinv(np.nan_to_num(curvature)) @ push
            return f + (g @ u)[..., 0], u[..., 0]

    def run(self, P: Array, x: Array, steps: int) -> tuple[Array, Array]:
        """``steps + 1`` states and ``steps`` inputs, along a new axis."""
        check.affordable(f"steps={steps}", 3, steps, x.size)
        states = np.empty((steps + 1, *x.shape))
        inputs = np.empty((steps, *x.shape[:-1], len(self.E)))
        states[0] = x
        for k in range(steps):
            states[k + 1], inputs[k] = self.step(P, states[k])
        return states, inputs

    def settle(
        self, P: Array, x: Array, tol: float, limit: int, scale: Array | float
    ) -> Array:
        """See :func:`settling_time`."""
        since = np.where(rms(x, scale) < tol, 0, np.inf)
        done = np.zeros(since.shape, dtype=bool)
        for k in range(1, 2 * limit + 1):
            x, _ = self.step(P, x)
            size = rms(x, scale)
            latest = np.where(size < tol, np.minimum(since, k), np.inf)
            since = np.where(done, since, latest)
            done |= (size < 1e-9 * tol) | ~np.isfinite(size)
            if np.all(done | (np.minimum(since, k) > limit)):
                break
        return np.where(since <= limit, since, np.inf)


def rms(x: Array, scale: Array | float) -> Array:
    """The size (5.17) of each state."""
    with np.errstate(all="ignore"):
        return np.sqrt(np.mean((x / scale) ** 2, axis=-1))


def matrices(P: ArrayLike, *, definite: bool = False) -> Array:
    """Check ``(..., n, n)`` matrices, whatever the units of the states."""
    P = check.array("P", P)
    if P.ndim < 3:
        return Covariance("P", check.square("P", P), definite=definite).matrix
    if P.shape[-1] != P.shape[-2] or not P.size:
        raise check.wrong_shape("P", P.shape, "(..., n, n)")
    size = np.sqrt(np.abs(P.diagonal(0, -2, -1))) + 1e-150
    unit = P / size[..., None] / size[..., None, :]
    skew, least = abs(unit - unit.mT).max(), np.linalg.eigvalsh(unit).min()
    if skew > 1e-6 or least < -1e-6:
        raise ValueError(
            "P holds a matrix that is not symmetric positive semidefinite; "
            "each needs to be"
        )
    return P


def states(name: str, x: ArrayLike, P: Array) -> Array:
    """Check ``(..., n)`` states, and give each matrix of ``P`` its own."""
    x, n = check.array(name, x), P.shape[-1]
    given = x.shape
    if x.ndim == 0 or (x.shape == (n, 1) and n > 1):
        x = x.ravel()
    with suppress(ValueError):  # their leading axes may not match
        if x.size and x.shape[-1] == n:
            return np.broadcast_to(x, np.broadcast(x, P[..., 0]).shape)
    need = f"(..., {n}), to go with P of shape {P.shape}"
    raise check.wrong_shape(name, given, need)


def control(
    P: ArrayLike, f: Function, g: Any, E: ArrayLike, x: ArrayLike
) -> Array:
    """The input (5.7), ``-(E + g' P g / 2)^-1 g' P f / 2``, at each ``x``.

    ``x`` is ``(..., n)``, and ``P`` is ``(n, n)`` or ``(..., n, n)``. The
    result is ``(..., m)``.

    >>> control(P=2, f=lambda x: 2 * x, g=1, E=1, x=3).round(9).tolist()
    [-3.0]
    """
    P = matrices(P)
    x = states("x", x, P)
    return _finite(*Loop(f, g, E, x).run(P, x, 1))[1][0]


def rollout(
    P: ArrayLike, f: Function, g: Any, E: ArrayLike, x0: ArrayLike, steps: int
) -> tuple[Array, Array]:
    """Hold ``P`` fixed, and return the states and the inputs from ``x0``.

    Their shapes are ``(steps + 1, ..., n)`` and ``(steps, ..., m)``.

    >>> x, u = rollout(6, lambda x: 2 * x, 1, 1, x0=8, steps=2)
    >>> x.ravel().round(9).tolist()
    [8.0, 4.0, 2.0]
    """
    P = matrices(P)
    x = states("x0", x0, P)
    return _finite(*Loop(f, g, E, x).run(P, x, check.count("steps", steps)))


def _finite(x: Array, u: Array) -> tuple[Array, Array]:
    sound = np.isfinite(x).reshape(len(x), -1).all(axis=1)
    if not sound.all():
        raise DivergenceError(
            f"the state overflowed or became NaN at step {sound.argmin()}. "
            "Likely causes: P does not stabilise the plant from this state, "
            "or the state is outside the domain of f or g"
        )
    return x, u


def settling_time(
    P: ArrayLike,
    f: Function,
    g: Any,
    E: ArrayLike,
    x0: ArrayLike,
    *,
    tol: float = 1e-3,
    max_steps: int = 1000,
) -> Array:
    """How many steps a fixed ``P`` takes to bring each ``x0`` to rest.

    A state is at rest once its root mean square (5.17) is below ``tol``
    for good: it is followed until it is a billion times smaller still, or
    for twice ``max_steps``. The result is infinite for a state that is
    not at rest within ``max_steps``.

    >>> settling_time(6, lambda x: 2 * x, 1, 1, [[1], [8]], tol=0.1).tolist()
    [4.0, 7.0]
    """
    P, tol = matrices(P), check.positive("tol", tol)
    x, limit = states("x0", x0, P), check.count("max_steps", max_steps)
    return Loop(f, g, E, x).settle(P, x, tol, limit, 1.0)
