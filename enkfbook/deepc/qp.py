"""The bounds of (7.20), as a QP: the shortest move into a box."""

from dataclasses import dataclass, replace

import daqp
import numpy as np
from scipy import optimize

from .._checks import Array
from ..errors import ConvergenceError

_SLACK = 1e-7  # what a bound forgives as rounding, in the data's scale

# daqp's exit flags. The second kind of infeasibility is that of equalities.
_OPTIMAL, _INFEASIBLE, _ITERATION_LIMIT = 1, (-1, -6), -4


@dataclass(eq=False)
class BoxQP:
    """Minimise ``|xi|²`` with ``low <= K @ theta + W @ xi <= high``.

    The last column of ``K`` is the constant. ``scale`` is each row's usual
    size. ``reach`` spans the same moves as ``W``, in that scale and with no
    weights; a row that is zero there is checked but not solved for.
    """

    K: Array
    W: Array
    low: Array
    high: Array
    scale: Array
    reach: Array

    def __post_init__(self) -> None:
        K, W, low, high = self.K, self.W, self.low, self.high
        movable = self.reach.any(axis=1)
        bounded = np.isfinite(low) | np.isfinite(high)
        self.rows = np.flatnonzero(bounded & movable)
        self._fixed = np.flatnonzero(bounded & ~movable)
        # Keep the directions of xi that move a bounded row, and scale each
        # such row to length one, so that the solver never sees the units.
        lengths = np.linalg.norm(W[self.rows], axis=1)
        axes, triangle = np.linalg.qr(W[self.rows].T / lengths)
        unit = np.max(lengths / self.scale[self.rows], initial=0) or 1
        self._W, self._lengths = W @ axes / unit, lengths / unit
        self._S = np.ascontiguousarray(triangle.T)
        # Given no Hessian, daqp drops the multipliers of equalities.
        self._H = np.eye(self._S.shape[1])
        self._K = np.vstack([K, -K[self.rows] / self._lengths[:, None]])
        box = np.array([high[self.rows], low[self.rows]])  # daqp needs C order
        self._box = np.clip(box / self._lengths, -1e30, 1e30)

    def solve(self, theta: Array) -> tuple[Array, Array | None] | None:
        """The optimum and the multipliers of ``rows``, if it is feasible.

        The multipliers are None if no bound is active.
        """
        values = self._K.dot(theta)
        w, shift = values[: len(self.K)], values[len(self.K) :]
        if len(self._fixed) and self.excess(w)[self._fixed].max() > _SLACK:
            return None
        if not len(shift):
            return w, None
        above, below = self._box[0] + shift, self._box[1] + shift
        if not (np.count_nonzero(above < 0) or np.count_nonzero(below > 0)):
            return w, None
        # daqp refuses read-only arrays, as those of a shared problem can be.
        H, S = self._H.copy(), self._S.copy()
        xi, _, flag, info = daqp.solve(
            H, np.zeros(len(H)), S, above, below, primal_tol=1e-10
        )
        if flag in _INFEASIBLE:
            return None
        if flag != _OPTIMAL:
            why = "its iteration limit" if flag == _ITERATION_LIMIT else flag
            raise failure(f"daqp's exit: {why}")
        return w + self._W.dot(xi), info["lam"]

    def excess(self, w: Array) -> Array:
        """How far each row is outside its bounds, in the data's scale."""
        return np.maximum(self.low - w, w - self.high) / self.scale

    def law(self, multipliers: Array | None) -> Array:
        """The matrix that maps ``theta`` to the optimum, in this region."""
        if multipliers is None:
            return self.K
        active = np.flatnonzero(multipliers)
        shift = self._K[len(self.K) + active]
        shift[:, -1] += self._box[(multipliers[active] < 0) * 1, active]
        return self.K + self._W @ np.linalg.lstsq(self._S[active], shift)[0]

    def relaxed(self, theta: Array, soft: Array) -> Array:
        """The optimum after the least widening of ``soft`` rows' bounds."""
        w, rows = self.K @ theta, self.rows
        reach, give = self.reach[rows], np.diag(soft[rows] * 1.0)
        box = (np.array([self.high, self.low]) - w)[:, rows] / self.scale[rows]
        room = np.r_[box[0], -box[1]]
        sides = np.block([[reach, -give], [-reach, -give]])
        if len(rows):
            n = reach.shape[1]
            least = optimize.linprog(
                np.r_[np.zeros(n), np.ones(len(rows))],
                sides[np.isfinite(room)],
                room[np.isfinite(room)],
                bounds=n * [(None, None)] + len(rows) * [(0, None)],
            )
            if least.success:
                w[rows] += reach @ least.x[:n] * self.scale[rows]
        margin = 100 * _SLACK * (self.scale + np.abs(w))
        low = np.where(soft, np.minimum(self.low, w - margin), self.low)
        high = np.where(soft, np.maximum(self.high, w + margin), self.high)
        found = replace(self, low=low, high=high).solve(theta)
        if found is None:
            raise failure("it found feasible bounds infeasible")
        return found[0]


def failure(why: str) -> ConvergenceError:
    """The error for a QP that should have had an answer."""
    return ConvergenceError(
        f"the QP solver stopped without an answer ({why}). Likely cause: "
        "weights or signals that differ by very many orders of magnitude"
    )
