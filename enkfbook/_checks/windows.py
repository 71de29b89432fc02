"""The windows of a log, in memory that does not grow with its length.

A *table* is ``(steps, channels)``. Several records make one table, with a
row of NaN between them, so that no window spans two.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from . import Array

_BATCH = 2048  # windows held in memory at once


def joined(records: list[Array]) -> Array:
    """The records as one table."""
    gap = np.full(records[0].shape[1], np.nan)
    return np.vstack([part for each in records for part in (gap, each)][1:])


def starts(table: Array, depth: int) -> Array:
    """The first row of each window of ``depth`` steps that has no gap."""
    gaps = np.append(0, np.isnan(table).any(axis=1).cumsum())
    return np.flatnonzero(gaps[depth:] == gaps[:-depth])


def require(count: int, depth: int, needed: int, purpose: str) -> None:
    """Refuse a log whose ``count`` of windows is less than is ``needed``."""
    if count < needed:
        raise ValueError(
            f"the log is too short for {purpose}, or has too many gaps. It "
            f"has {count} windows of {depth} steps without a gap, and needs "
            f"{needed}, or one record of {needed + depth - 1} steps. If a "
            "sensor reads less often, take a longer step"
        )


def batches(table: Array, depth: int) -> Iterator[Array]:
    """Those windows, as arrays ``(count, depth, channels)``."""
    first = starts(table, depth)
    for k in range(0, len(first), _BATCH):
        yield table.take(first[k : k + _BATCH, None] + np.arange(depth), 0)


def sample(table: Array, depth: int, most: int = 4000) -> Array:
    """No more than ``most`` of them, from all over the table."""
    first = starts(table, depth)
    if len(first) > most:  # at random, since a stride could match a period
        first = np.random.default_rng(0).choice(first, most, replace=False)
    return table.take(first[:, None] + np.arange(depth), 0)


def compress(parts: Iterable[Array], width: int) -> Array:
    """A small ``H`` with the same ``H @ H.T`` as the Hankel matrix.

    ``parts`` hold that matrix's columns, a batch at a time.
    """
    triangle = np.zeros((1, width))
    for batch in parts:
        stacked = np.vstack([triangle, batch.reshape(len(batch), width)])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle.T


def size_of(table: Array) -> Array:
    """Each channel's root mean square, or one if it is zero."""
    length = np.hypot.reduce(np.nan_to_num(table), axis=0, initial=0)
    return np.where(length, length / len(table) ** 0.5, 1)
