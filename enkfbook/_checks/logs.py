"""Read a log's labels and dates, and warn if it is not what it seems."""

import warnings
from typing import Any, TypeAlias

import numpy as np

from . import Array, warn

#: One for each channel: its column's label, or None if it has none
Labels: TypeAlias = tuple[Any, ...]

_SHORT = 20  # fewer values than this do not show what is usual
_AFTERMATH = 30  # steps within which a real pulse shows in the outputs


def by_label(name: str, value: Any, labels: Labels) -> Any:
    """A pandas table or row in the order of ``labels``, if it has them.

    Anything else is returned as it is, to be read by position.
    """
    if not hasattr(value, "axes") or len(value.axes[-1]) != len(labels):
        return value
    given = tuple(value.axes[-1])
    if len({*given} & {*labels}) == len(labels):
        square = value.ndim == 2 and {*value.index} == {*labels}
        named = square and isinstance(given[0], str)  # as in a weight matrix
        return (value.loc[[*labels]] if named else value)[[*labels]]
    moved = [a for a, b in zip(given, labels, strict=True) if a != b]
    if {*moved} & {*labels} and given != tuple(range(len(given))):
        raise ValueError(
            f"{name} has the labels {[*given]}; it needs {[*labels]}"
        )
    return value


def tables_in(log: Any) -> Any:
    """The records of a log that is a list of them, or else the log itself."""
    return log if isinstance(log, list | tuple) else [log]


def check_dates(name: str, log: Any) -> None:
    """Warn if a pandas index says that the rows are not successive steps."""
    for table in tables_in(log):
        times = _times(table)
        if len(times) and (fault := _fault_of(times, table.index)):
            warn(f"the index of {name} {fault}")
            return


def check_same_dates(u: Any, y: Any, *, refuse: bool = True) -> None:
    """Refuse, or else warn of, pandas tables that are a step apart."""
    for a, b in zip(tables_in(u), tables_in(y), strict=False):
        first, second = _times(a), _times(b)
        # Whole numbers are mere row labels.
        if len(first) == len(second) > 0 and a.index.dtype.kind != "i":
            apart = abs(first - second) >= abs(np.median(np.diff(first)))
            for row in np.flatnonzero(apart & (first != second))[:1]:
                fault = (
                    f"row {row} of u is dated {a.index[row]} and that of y "
                    f"{b.index[row]}; they need the same dates. Use u.align("
                    "y, axis=0), or to_numpy() to pair the rows as they stand"
                )
                if refuse:
                    raise ValueError(fault)
                warn(fault)


def _times(table: Any) -> Array:
    """The times in a pandas index, with NaN for a cell that is not one."""
    index: Any = getattr(table, "index", None)
    if not hasattr(index, "dtype") or len(index) < 3:
        return np.empty(0)
    if index.dtype.kind in "iuf" or hasattr(index, "freq"):
        index = index.as_unit("ns") if hasattr(index, "unit") else index
        ticks = np.asarray(getattr(index, "asi8", index), dtype=float)
        return np.where(index.isna(), np.nan, ticks)
    import pandas as pd  # the caller has it, and read_csv left text

    readings, text = [], pd.Index(index.to_flat_index().map(str))
    for day_first in (False, True):
        with warnings.catch_warnings(action="ignore"):
            form = pd.tseries.api.guess_datetime_format(text[1], day_first)
        if form:
            form = "ISO8601" if form.startswith("%Y-") else form
            dates = pd.to_datetime(text, "coerce", format=form, utc=True)
            readings.append(_times(dates.to_series()))
    # Is 01/02 in January or February? Take what leaves the rows closest.
    spans = [(np.isnan(t).sum(), np.nanstd(t)) for t in readings]
    return readings[spans.index(min(spans))] if spans else np.empty(0)


def _fault_of(times: Array, index: Any) -> str:
    steps = np.diff(times)
    if np.isnan(steps).any():
        row = np.isnan(times).argmax()
        return f"has {index[row]!r} at row {row}, not a time. Drop that row"
    if steps.min() <= 0:
        if index.dtype.kind in "iu":  # row labels, as sorting leaves them
            return ""
        row = np.argmax(steps <= 0) + 1
        fault = "newest first" if steps.max() <= 0 else "out of order"
        return (
            f"does not advance at row {row}: the rows are {fault}. Put them "
            "oldest first with sort_index(), and separate runs in a list"
        )
    holes = np.flatnonzero(steps > 1.75 * np.median(steps))
    if not len(holes) or getattr(index, "freq", None) == "B":
        return ""
    return (
        f"has {len(holes)} hole(s), the first before row {holes[0] + 1}, but "
        "rows are read as equal steps. Put the missing rows back as NaN, "
        "with asfreq() or reindex()"
    )


def check_values(inputs: list[Array], outputs: list[Array]) -> None:
    """Warn of a clock among the channels, and of values that are wild."""
    check_clocks("u", inputs)
    check_clocks("y", outputs, jitter=0.05)
    y = np.vstack(outputs).T
    pulsed = check_signal("u", inputs, effects=y)
    for channel, values in enumerate(y):
        wild = _far_out(values) | _spikes(values)
        if wild.any():
            _report("y", outputs, channel, wild, pulsed or _is_flat(values))


def check_signal(name: str, records: list[Array], effects: Any = ()) -> bool:
    """Warn of wild values, and say whether some are real pulses instead.

    They are real if the signal is otherwise flat, or if one of the signals
    in ``effects`` felt them.
    """
    pulsed = False
    for channel, values in enumerate(np.vstack(records).T):
        wild = _far_out(values)
        if wild.any():
            felt = any(_felt(values, wild, y) for y in effects)
            real = _is_flat(values) or (felt and any(wild[:-1]))  # not totals
            _report(name, records, channel, wild, real)
            pulsed |= real
    return pulsed


def check_clocks(name: str, logs: list[Array], jitter: float = np.inf) -> None:
    """Warn of a channel that moves one way, evenly to within ``jitter``."""
    for channel, values in enumerate(max(logs, key=len).T):
        steps = np.diff(values)
        steps = steps[~np.isnan(steps)]
        if len(steps) < _SHORT or steps.min() <= 0 <= steps.max():
            continue
        if np.quantile(abs(steps / np.median(steps) - 1), 0.9) < jitter:
            way = "rises" if steps[0] > 0 else "falls"
            warn(
                f"channel {channel} of {name} {way} at every step, like a "
                "clock or a row number. If it is one, leave it out, and see "
                "that the rows are oldest first"
            )


def _far_out(values: Array) -> Array:
    """Marks a few values that a wide, empty gap parts from the others."""
    marks = np.zeros(len(values), bool)
    for signed in (values, -values):  # those above, then those below
        ranked = np.sort(signed[~np.isnan(signed)])
        if len(ranked) >= _SHORT:
            tail = len(ranked) // 5
            top = ranked[-1 - tail :]
            # Each gap is compared with the range of the values inside it.
            beyond = top[1:][np.diff(top) > 5 * (top[:-1] - ranked[tail])]
            marks |= signed >= max(beyond, default=np.inf)
    return marks


def _is_flat(values: Array) -> bool:
    """Whether most values are equal: pulses, or a coarse sensor."""
    low, high = np.nanquantile(values, [0.2, 0.8])
    return bool(low == high)


def _spikes(values: Array) -> Array:
    """Marks a single reading that leaps from a calm signal, and returns."""
    steps = np.diff(values)
    moves = abs(steps[abs(steps) > 0])
    if len(moves) < _SHORT:
        return np.zeros(len(values), bool)
    leap = np.minimum(abs(steps[1:-2]), abs(steps[2:-1]))
    others = steps[:-3], steps[1:-2] + steps[2:-1], steps[3:]
    calm = np.max(np.abs(others), axis=0).clip(min=np.quantile(moves, 0.9))
    return np.pad(leap > np.maximum(10 * calm, np.nanstd(values)), 2)


def _felt(u: Array, pulse: Array, y: Array) -> bool:
    """Whether an output goes unusually far or fast after the marked rows."""
    after = np.convolve(pulse, np.ones(_AFTERMATH))[: len(pulse)] > 0
    y = np.where(y == u, np.nan, y)  # the same glitch
    for values in (y, np.diff(y, prepend=np.nan)):
        if not np.isnan(values[after]).all():
            away = abs(values - np.nanmedian(values))
            if np.nanmax(away[after]) > 4 * np.nanquantile(away, 0.75):
                return True
    return False


def _report(
    name: str, records: list[Array], channel: int, wild: Array, excused: bool
) -> None:
    """Warn of the first wild value, unless the plant could have made it."""
    values = np.concatenate([record[:, channel] for record in records])
    rows = np.concatenate([np.arange(len(record)) for record in records])
    first = wild.argmax()
    # A record may start far away, but nothing excuses a logger's code.
    entered = np.any(wild[1:] & ~wild[:-1] & (rows[1:] > 0))
    digits = f"{abs(values[first]):g}".replace(".", "")
    code = digits.startswith("999") or digits in ("32767", "32768", "65535")
    if code or (entered and not excused):
        record = np.count_nonzero(rows[: first + 1] == 0) - 1
        where = f" of record {record}" if len(records) > 1 else ""
        warn(
            f"channel {channel} of {name} holds {values[first]:g} at row "
            f"{rows[first]}{where}, far from its other values ({wild.sum()} "
            "such in all). If that is a glitch, a total or a logger's code "
            "for a missing value, replace it with NaN"
        )
