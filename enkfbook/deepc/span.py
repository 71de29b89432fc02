"""A linear space of trajectories, and least squares within it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._checks import Array, Covariance
from .records import Experiment


class Misfit(NamedTuple):
    """``rows @ b - target @ parameters``, which should be small."""

    rows: Array
    target: Array | float = 0


class Span:
    """The trajectories ``centre + scale * (basis @ b)`` of a predictor.

    Their rows are the past and future inputs, the past and future
    outputs, and a last one that is 1 if the plant may have an offset.
    """

    #: Orthonormal columns
    basis: Array
    #: The factor by which a prediction's error grows in a step, if it does
    growth = 1.0

    def __init__(self, log: Experiment, past: int, horizon: int) -> None:
        self.past, self.horizon = past, horizon
        self.m, self.p = m, p = log.m, log.p
        self.point, self.size = log.point, log.size
        self.tolerance, self.fingerprints = log.tolerance, log.fingerprints
        self.u_labels, self.y_labels = log.u_labels, log.y_labels
        (u, y), depth = np.split(np.eye(m + p), [m]), past + horizon
        #: Maps ``(u, y)`` to the trajectory that has them at every step
        self.at_rest = np.vstack([u] * depth + [y] * depth + [np.zeros(m + p)])
        self.centre = self.at_rest @ log.point
        self.scale = np.append(self.at_rest[:-1] @ log.size, 1)
        cuts = np.cumsum([past * m, horizon * m, past * p, horizon * p])
        self.u_past, self.u_future, self.y_past, self.y_future, last = (
            np.split(np.arange(len(self.scale)), cuts)
        )
        self.one = last[: int(log.affine)]

    def split(self, rows: Array) -> list[Array]:
        """The rows of the past and future inputs, then those of outputs."""
        parts = self.u_past, self.u_future, self.y_past, self.y_future
        return [rows[part] for part in parts]

    def causes(self, steps: int) -> Array:
        """The rows of the past, and of the next ``steps`` inputs."""
        return np.r_[self.u_past, self.y_past, self.u_future[: steps * self.m]]

    def wanted(self, given: Array) -> Array:
        """The map from parameters to the ``basis @ b`` that is wanted.

        The parameters are the values of the rows ``given``, and a final
        one. The other rows are wanted at the centre.
        """
        wanted = np.zeros((len(self.scale), len(given) + 1))
        wanted[given, :-1] = np.eye(len(given))
        wanted[given, -1], wanted[-1, -1] = -self.centre[given], 1
        return wanted / self.scale[:, None]

    def u_cost(self, weight: Covariance, rows: Array, target: Array) -> Misfit:
        """``|rows - target|²`` for inputs, with ``weight`` at each step."""
        return _weighted(weight.root * self.size[: self.m], rows, target)

    def y_cost(self, weight: Covariance, rows: Array, target: Array) -> Misfit:
        """The same for outputs."""
        return _weighted(weight.root * self.size[self.m :], rows, target)

    def unscaled(self, w: Array) -> Array:
        """Turn a map from parameters to ``basis @ b`` into the log's units."""
        result = self.scale[:, None] * w
        result[:, -1] += self.centre
        return result

    def errors(self, predictor: Array, windows: Array) -> Array:
        """Each window's outputs after ``past``, less their predictions."""
        u, y, past = windows[..., : self.m], windows[..., self.m :], self.past
        causes = u[:, :past], y[:, :past], u[:, past:], np.ones(len(windows))
        known = np.hstack([part.reshape(len(windows), -1) for part in causes])
        return y[:, past:] - (known @ predictor.T).reshape(y[:, past:].shape)

    def minimise(
        self, costs: list[Misfit], subject_to: list[Misfit]
    ) -> tuple[Array, Array]:
        """Minimise the sum of the squares of ``costs``, as (7.26) does.

        The constraints are met first, in order, as nearly as the span
        allows. Returns ``K`` and ``W``: at ``b = K @ parameters + W @ xi``
        the cost is its least value plus ``|xi|²``.
        """
        K, (*_, free) = in_order(subject_to, self.tolerance)
        if not free.size:
            return K, free
        rows = np.vstack([cost.rows for cost in costs])
        missing = np.vstack([cost.target - cost.rows @ K for cost in costs])
        lengths = np.linalg.norm(rows, axis=1)
        # Heavy rows first: QR is then accurate however the weights differ.
        order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
        rows, missing = rows[order] @ free, missing[order]
        # Give a direction that costs nothing a tiny cost.
        *_, null = _split(rows / lengths[order, None], self.tolerance)
        rows = np.vstack([rows, 1e-3 * lengths[order[-1]] * null])
        Q, R, pivots = linalg.qr(rows, mode="economic", pivoting=True)
        W = linalg.solve_triangular(R, free[:, pivots].T, trans="T").T
        return K + W @ (Q[: len(missing)].T @ missing), W


def _weighted(root: Array, rows: Array, target: Array) -> Misfit:
    root = np.kron(np.eye(len(rows) // len(root)), root)
    return Misfit(root @ rows, root @ target)


def in_order(
    misfits: list[Misfit], tolerance: float
) -> tuple[Array, list[Array]]:
    """Make each misfit least, with the freedom that the earlier ones leave.

    Returns the map from the parameters to ``b``. With it come, for each
    misfit, the moves of ``b`` that change it by one, and lastly the
    moves that change none.
    """
    free = np.eye(misfits[0].rows.shape[1])
    K, moves = np.zeros((len(free), np.shape(misfits[0].target)[1])), []
    for rows, target in misfits:
        left, values, right, null = _split(rows @ free, tolerance)
        moves.append(free @ right.T / values)
        K += moves[-1] @ (left.T @ (target - rows @ K))
        free = free @ null.T
    return K, [*moves, free]


def _split(rows: Array, tolerance: float) -> tuple[Array, ...]:
    """The SVD of rows of length one or less, and their null space."""
    wide = rows.shape[0] < rows.shape[1]
    left, values, right = np.linalg.svd(rows, full_matrices=wide)
    r = np.count_nonzero(values > max(1e-9, tolerance))
    return left[:, :r], values[:r], right[:r], right[r:]
