"""Warn when the loop is going wrong, and no load can be blamed."""

from collections import deque

import numpy as np

from .._checks import Array, warn
from .._checks.windows import sample
from .planner import Planner

#: In units of an output's usual motion in the log: a loss of ground that
#: needs explaining, a leap that no load makes, and a loss past all excuse
_LOST, _LEAP, _FAR = 0.5, 8, 30


class Watch:
    """Each step only checks that no output is losing ground.

    If one is, the model's recent errors say why. A load's errors have a
    shape of their own, but a wrong model's follow the input.
    """

    def __init__(self, problem: Planner, u: Array, offset_free: bool) -> None:
        self._problem, self._u_past, self._warned = problem, u, False
        # A lasting miss is looked at again, but seldom where it is normal.
        self._memory = 0.99 if offset_free else 0.998
        length = 3 * problem.past + 2 * problem.horizon
        self._rows: deque[tuple[Array, Array]] = deque(maxlen=length)
        # A cart's log drifts much further than the inputs move it in a
        # horizon. A loss of ground is then measured by what they can do.
        span, motion = problem.span, problem.motion
        slopes = abs(problem.all_steps[:, -1 - len(span.u_future) : -1])
        reach = (slopes @ span.scale[span.u_future]).reshape(-1, span.p)
        usual = reach.mean(axis=0).clip(motion / 10, motion)
        #: For each output: its reference, its least miss since that moved,
        #: the loss that needs explaining, and what was explained of late
        self._marks = [[0, np.inf, _LOST * v, 0] for v in usual.tolist()]

    def observe(self, u: Array, y: Array, reference: Array) -> None:
        """Take one step, in plain floats since they are quicker."""
        self._rows.append((u, y))
        for j, (before, least, floor, known) in enumerate(self._marks):
            wanted = reference.item(j)
            miss = abs(y.item(j) - wanted)
            least = min(miss, least + abs(wanted - before))
            lost = miss - 1.25 * least
            if lost > floor + known and not self._warned:
                known = 1.3 * lost - floor
                self._look(j, wanted, least)
            self._marks[j] = [wanted, least, floor, self._memory * known]

    def _look(self, j: int, wanted: float, least: float) -> None:
        problem, span = self._problem, self._problem.span
        past, m, motion = span.past, span.m, problem.motion[j]
        table = np.hstack([np.array(v) for v in zip(*self._rows, strict=True)])
        if len(table) != self._rows.maxlen:  # as if at rest before the start
            rest = np.append(self._u_past, table[0, m:])
            table = np.vstack([[rest] * (past + 2), table])
        predictor = problem.one_step[-span.p :]
        e = span.errors(predictor, sample(table, past + 1))[:, 0, j]
        b = np.append(predictor[j, : past * m], predictor[j, -1 - m : -1])
        if _follows(e, table[:, :m] - span.point[:m], b.reshape(-1, m)):
            advice = "Check the sign, the size and the delay of each input"
        elif abs(e[-1] - e[-2]) > _LEAP * motion + 2 * least:
            advice = "If that reading is faulty, pass NaN in its place"
        elif abs(table[-1, m + j] - wanted) > _FAR * (motion + least):
            advice = "The plant may be beyond what the inputs can hold"
        else:
            return
        self._warned = True
        warn(
            "the loop is going wrong, and the plant is not doing what the "
            f"model planned: output {j} reads {table[-1, m + j]:.4g} for a "
            f"reference of {wanted:.4g}. {advice}"
        )


def _follows(e: Array, u: Array, b: Array) -> bool:
    """Whether the errors ``e`` are the inputs' effect, of another size or age.

    ``b`` holds the model's slopes in (9.1), the oldest input's first.
    """
    n = len(e)
    if n < 7:  # so few errors would follow anything
        return False
    allowed = 0.1 * np.ptp(e)
    # Unless an input is stuck at a bound, they must beat a sudden load too.
    if np.all(np.ptp(u[-4:], axis=0) > 1e-3 * np.ptp(u, axis=0)):
        step = np.pad(b[::-1], [(n - 1, n), (0, 0)])[: 2 * n - 1].cumsum(0)
        loads = sample(step, n).mT
        allowed = min(allowed, 0.7 * _misfit(e, np.vstack([*loads])))
    # Each input's term in the predictions, their sum, and both of them later
    held = np.pad(u, [(n // 2, 0), (0, 0)], "edge")
    terms = np.sum(sample(held, len(b)) * b, axis=1)
    terms = np.c_[terms, terms.sum(axis=1)]
    for delayed in np.moveaxis(sample(terms, n), 2, 0):
        term = delayed[-1]
        # An input that works backwards leaves errors of twice its term. So
        # may a load, by chance, but not while that term moves.
        close = abs(e + 2 * term) < allowed
        run = term[np.logical_and.accumulate(close[::-1])[::-1]]
        if len(run) > 4 and np.ptp(run) > abs(e).max() / 4:
            return True
        # Or is the true term, e + term, a multiple of a delayed one?
        large = term.var() / 2 < e.var() < 6 * term.var()
        if large and _misfit(e + term, delayed) < allowed:
            return True
    return False


def _misfit(signal: Array, shapes: Array) -> float:
    """Its largest distance from the best of ``shapes``, scaled and shifted."""
    signal, shapes = signal - signal.mean(), shapes - shapes.mean(1)[:, None]
    gains = shapes @ signal / np.sum(shapes**2, axis=1).clip(1e-300)
    return abs(signal - gains[:, None] * shapes).max(axis=1).min()
