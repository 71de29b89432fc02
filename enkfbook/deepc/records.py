"""Read a log; cut it into windows; average repeated experiments."""

from hashlib import sha256
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, check, logs, warn
from .._checks.logs import Labels, by_label
from .._checks.windows import batches, joined, require, size_of, starts

#: An input's weakest direction has to reach this part of its strongest.
EXCITED = 1e-6


class Experiment:
    """One table, whose channels are the ``m`` inputs and the ``p`` outputs.

    ``point`` is the operating point, as the user gives it. A later log of
    the same plant has to have the channels of the span that it is ``like``.
    """

    def __init__(self, u: Any, y: Any, point: Any, like: Any = None) -> None:
        inputs = as_records("u", u, like.u_labels if like else ())
        outputs = as_records("y", y, like.y_labels if like else ())
        logs.check_same_dates(u, y)
        if len(inputs) == 1:  # the same input in every experiment
            inputs *= len(outputs)
        u_steps, y_steps = [*map(len, inputs)], [*map(len, outputs)]
        if u_steps != y_steps:
            raise ValueError(
                f"u has records of {u_steps} steps and y of {y_steps}; they "
                "need the same"
            )
        logs.check_values(inputs, outputs)
        self.m, self.p = inputs[0].shape[1], outputs[0].shape[1]
        self.u_labels = _labels_of(u, self.m)
        self.y_labels = _labels_of(y, self.p)
        #: Enough to know these records again, without keeping them
        self.fingerprints = {sha256(r.tobytes()).digest() for r in outputs}
        self.table = table = np.hstack([joined(inputs), joined(outputs)])
        table[np.isnan(table).any(axis=1)] = np.nan
        self.point = self._point(point)
        #: Whether the plant may have an offset from that point
        self.affine = isinstance(point, str)
        self.size = size_of(table - self.point)
        # Rounding is not a direction in which the plant can move.
        with np.errstate(over="ignore"):
            single = np.array_equal(table, table.astype("f4"), equal_nan=True)
        rounding = (3e-7 if single else 1e-11) * size_of(table) / self.size
        self.tolerance = min(EXCITED, rounding.max())

    def _point(self, value: Any) -> Array:
        if isinstance(value, str):
            check.choice("operating_point", value, "mean")
            return np.ma.masked_invalid(self.table).mean(axis=0).filled(0)
        name, value = "operating_point", (0, 0) if value is None else value
        u, y = check.pair(name, value, '"mean" or a pair (u, y)')
        u = by_label(name, u, self.u_labels)
        y = by_label(name, y, self.y_labels)
        u = check.per_channel(f"{name}'s u", u, self.m)
        return np.append(u, check.per_channel(f"{name}'s y", y, self.p))


def _labels_of(log: Any, channels: int) -> Labels:
    """The labels of a log's columns, or of its first record's."""
    return tuple(getattr(logs.tables_in(log)[0], "columns", [None] * channels))


def _aligned(name: str, log: Any, labels: Labels = ()) -> Any:
    """Each record in the order of ``labels``, or else in the first one's."""
    logs.check_dates(name, log)
    if not isinstance(log, list | tuple) or not log:
        return by_label(name, log, labels)
    labels = labels if {*labels} - {None} else _labels_of(log, 0)
    return [by_label(name, record, labels) for record in log]


def as_records(name: str, value: Any, labels: Labels = ()) -> list[Array]:
    """One log or several, as a list of ``(steps, channels)`` arrays."""
    value, width = _aligned(name, value, labels), len(labels) or None
    if _is_several(value):
        longest = check.log(name, max(value, key=len), width, missing=True)
        records = [
            check.log(f"{name}[{i}]", record, longest.shape[1], missing=True)
            for i, record in enumerate(value)
        ]
    else:
        records = [check.log(name, value, width, missing=True)]
    empty = np.isnan(np.vstack(records)).all(axis=0)
    if empty.any():
        raise ValueError(
            f"channel {empty.argmax()} of {name} is empty: every value is "
            "missing, so there is no window without a gap. Leave it out"
        )
    return records


def _is_several(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return np.ndim(value) == 3 and len(value) > 0
    try:
        shapes = {np.shape(item) for item in value}
    except ValueError:
        return False
    if not shapes or () in shapes:
        return False
    if max(map(len, shapes)) > 1:
        return True
    # Flat items are the rows of one log, unless they are long or unequal.
    long = hasattr(value[0], "shape") and len(value[0]) > len(value)
    return long or (len(shapes) > 1 and max(shapes)[0] > len(value))


def hankel(signal: ArrayLike, depth: int) -> Array:
    """The Hankel matrix (7.10): each column is a window, oldest step first.

    ``signal`` is ``(steps, channels)``, or a list of such records. The
    result has ``depth * channels`` rows, and no window that holds a NaN.

    >>> hankel([1, 2, 3, 4], 2).tolist()
    [[1.0, 2.0, 3.0], [2.0, 3.0, 4.0]]
    """
    records, depth = as_records("signal", signal), check.count("depth", depth)
    table = joined(records)
    count = len(starts(table, depth))
    check.affordable(f"depth={depth}", 2, count, depth, table.shape[1])
    require(count, depth, 1, f"depth={depth}")
    logs.check_signal("signal", records)
    return np.vstack([*batches(table, depth)]).reshape(count, -1).T


def average(u: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    """Average repeated experiments, (7.21), and return one log ``u, y``.

    ``y`` holds records of equal length along its first axis. ``u`` holds
    their inputs likewise, or is the one input that they share. Inputs
    that cancel as the noise does bring a warning. A value that is
    missing from some records is averaged over the others if they share
    their input, and otherwise becomes a gap.

    >>> u, y = average([1, 0, 0], [[0, 1.25, 0.5], [0, 0.75, 0.5]])
    >>> y.ravel().tolist()
    [0.0, 1.0, 0.5]
    """
    outputs = check.array("y", _aligned("y", y), missing=True)
    inputs = check.array("u", _aligned("u", u), missing=True)
    if outputs.ndim not in (2, 3) or outputs.size == 0:
        need = "(records, steps, channels)"
        raise check.wrong_shape("y", outputs.shape, need)
    count, steps = outputs.shape[:2]
    if inputs.ndim > 3 or inputs.shape[:2] != (count, steps):
        if inputs.ndim > 2 or inputs.shape[:1] != (steps,):
            need = f"({count}, {steps}, channels), or ({steps}, channels)"
            raise check.wrong_shape("u", inputs.shape, need)
        inputs = inputs[None]
    shared = np.all((inputs == inputs[0]) | np.isnan(inputs[0]))
    if not shared and outputs.ndim == 2 and steps < min(10, count / 2):
        warn(
            f"y has shape {outputs.shape}, which looks like one log, so it "
            "is returned as it is. Averaging needs a list of records"
        )
        return inputs, outputs
    logs.check_same_dates(u, y)
    inputs, outputs = np.atleast_3d(inputs, outputs)
    logs.check_values(list(inputs) * (count // len(inputs)), list(outputs))
    if shared:
        return inputs[0], np.ma.masked_invalid(outputs).mean(0).filled(np.nan)
    mean = inputs.mean(axis=0)
    known = inputs[:, ~np.isnan(mean).any(axis=1)]
    if known.size:
        power, left = known.var(axis=1).mean(0), known.mean(0).var(axis=0)
        kept = np.min(left[power > 0] / power[power > 0], initial=1)
        if kept < 0.75:
            warn(
                f"the records have different inputs, and their average "
                f"keeps {kept:.0%} of the inputs' power. The ratio of signal "
                f"to noise changes by a factor of {kept * count:.1f}, not "
                f"{count}: repeat one input in every experiment"
            )
    return mean, outputs.mean(axis=0)
