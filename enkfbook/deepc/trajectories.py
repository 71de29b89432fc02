"""The data matrix of a log, in a size that does not grow with the log."""

import numpy as np

from .._checks import Array, check, warn
from .._checks.windows import batches, compress, require, starts
from .excitation import require_excitation
from .records import Experiment
from .span import Span


class Trajectories(Span):
    """The columns of (7.10), for the log's ``rows``, compressed by (7.40).

    The data matrix is ``basis * strength`` times a matrix with orthonormal
    rows. So the shortest ``g`` that gives ``basis @ b`` has the length of
    ``b / strength``. If the plant may have an offset, the last row holds
    the sum of ``g``.
    """

    def __init__(
        self, log: Experiment, past: int, horizon: int, rows: int | None = None
    ) -> None:
        super().__init__(log, past, horizon)
        table, m = (log.table[:rows] - log.point) / log.size, log.m

        def columns(w: Array) -> Array:
            parts = w[..., :m], w[..., m:], np.full((len(w), 1), log.affine)
            return np.hstack([part.reshape(len(w), -1) for part in parts])

        self.columns = len(starts(table, past + horizon))
        windows = map(columns, batches(table, past + horizon))
        small = compress(windows, len(self.scale))
        left, strength, _ = np.linalg.svd(small, full_matrices=False)
        kept = strength > self.tolerance * strength[0]
        self.basis, self.strength = left[:, kept], strength[kept]
        causes = np.r_[self.causes(horizon), self.one]
        self.rank = np.linalg.matrix_rank(small[causes], rtol=self.tolerance)
        #: Whether the past and the inputs fix the future, as without noise
        self.exact = self.rank >= len(self.strength)


def checked_trajectories(
    log: Experiment, past: int, horizon: int, name: str
) -> Trajectories:
    """Refuse a log that is too poor. ``name`` is for ``past + horizon``."""
    depth = past + horizon
    u, y = np.hsplit(log.table - log.point, [log.m])
    require_excitation(u, depth, f" ({name})")
    check.affordable(name, 30, *2 * [depth * (log.m + log.p)])
    data = Trajectories(log, past, horizon)
    driven = depth * log.m + log.affine
    if data.rank == data.columns:  # it may have more directions to show
        require(data.columns, depth, driven + past * log.p, name)
    if data.rank <= driven:
        raise ValueError(
            "y shows no dynamics: it is constant, or a function of the inputs "
            "in the same window. If u was computed from y, by feedback, it "
            "needs dither: a random signal added to it. Otherwise u needs "
            f"excitation of order {depth} plus the plant's number of states"
        )
    stuck = np.nanmin(y, axis=0) == np.nanmax(y, axis=0)
    if stuck.any():
        warn(
            f"channel {stuck.argmax()} of y never changes, so no input "
            "will seem to move it. Check its sensor, or leave it out"
        )
    return data
