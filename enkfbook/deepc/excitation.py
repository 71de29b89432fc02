"""Is an input varied enough for the Fundamental Lemma?"""

from bisect import bisect

import numpy as np

from .._checks import Array, ArrayLike, check, logs, warn, windows
from .._checks.windows import size_of, starts
from .records import EXCITED, as_records

#: A drop this steep between two of an input's directions leaves only rounding.
_CLIFF = 50


def check_excitation(u: ArrayLike, order: int) -> None:
    """Raise ValueError unless ``u`` is persistently exciting of ``order``.

    That is, its Hankel matrix of that depth has full row rank. DeePC
    needs ``past + horizon`` plus the plant's number of states. An input
    that owes its rank to rounding brings a warning.

    >>> check_excitation(np.sin(np.arange(99)), 5)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: u is persistently exciting of order 2; it needs order 5. ...
    """
    order, records = check.count("order", order), as_records("u", u)
    logs.check_clocks("u", records)
    logs.check_signal("u", records)
    require_excitation(windows.joined(records), order)


def require_excitation(u: Array, order: int, why: str = "") -> None:
    """Refuse a table that lacks ``order``, and warn if it barely has it."""
    count, m = len(starts(u, order)), u.shape[1]
    purpose = f"excitation of order {order}{why}"
    windows.require(count, order, m * order, purpose)
    if (found := order_of(u, order)) < order:
        alone = [order_of(u[:, [j]], order) for j in range(m)]
        cause = "One channel follows from the others"
        if min(alone) < order:
            cause = f"Alone, channel {np.argmin(alone)} has order {min(alone)}"
        states = why and ", plus the plant's number of states"
        raise ValueError(
            f"u is persistently exciting of order {found}; it needs order "
            f"{order}{why}{states}. {cause}. A constant has order 1, a clock "
            "2, and each sinusoid adds 2: use a richer input, such as a "
            "random one for each channel. Under feedback, add it as dither"
        )
    _warn_if_faint(u / size_of(u), order)


def order_of(u: Array, most: int) -> int:
    """The order of excitation, or ``most`` if it is at least that."""
    m, u = u.shape[1], u / size_of(u)

    def lacks(order: int) -> bool:
        if m * order > len(starts(u, order)):
            return True
        check.affordable(f"order {order}", 4, m * order, m * order)
        small = windows.compress(windows.batches(u, order), m * order)
        return np.linalg.matrix_rank(small, rtol=EXCITED) < m * order

    # It has every order below the first that it lacks.
    return bisect(range(1, most), False, key=lacks) if lacks(most) else most


def _warn_if_faint(u: Array, order: int) -> None:
    """Warn if a few directions hold the input, and rounding fills the rest."""
    m = u.shape[1]
    rows = windows.sample(u, order).reshape(-1, m * order)
    if len(rows) < 2 * m * order:  # so few have weak directions by chance
        return
    rows -= rows.mean(axis=0)
    rows /= np.linalg.norm(rows, axis=0) + EXCITED
    power, axes = np.linalg.eigh(rows.T @ rows)
    if np.any(power[1:] > _CLIFF**2 * (abs(power[:-1]) + 1e-14)):
        warn(
            f"channel {abs(axes[:, 0]).argmax() % m} of u is barely exciting "
            f"of order {order}: in some directions it is hardly more than "
            "rounding, as with a rounded sinusoid or a copy of another "
            "channel. Predictions may be far off: use a richer input"
        )
