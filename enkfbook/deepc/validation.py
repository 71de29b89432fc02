"""Does a fit predict better than holding the last value does?"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._checks import Array, ArrayLike, Function, warn
from .._checks.windows import batches, require, sample, starts
from .planner import Planner, checked
from .records import Experiment
from .trajectories import Trajectories

_WORSE = 1.2  # by this factor, a fit is surely worse than holding
_FEW = 4  # windows for each coefficient: fewer, and a fit flatters itself


@dataclass(frozen=True)
class Validation:
    """Root mean squares over all windows, and all steps of the horizon."""

    error: Array  #: ``(p,)`` of the predictions
    baseline: Array  #: ``(p,)`` of holding the last measured value


def validate(problem: Planner, u: ArrayLike, y: ArrayLike) -> Validation:
    """Test an ARX or a DeePC on a log ``u, y`` that it was not fitted to.

    From every window without a gap it predicts over the horizon, given the
    inputs that followed. Returns ``.error``, each output's RMS error over
    all those steps, and ``.baseline``, that of holding the last value. A
    useful model's error is well below the baseline, unless the plant is so
    unstable that nothing could predict it for a whole horizon.

    >>> from enkfbook import deepc, simulation
    >>> plant = simulation.linear_plant(0.9, 1, 1, R=0.01)
    >>> drive = simulation.Playback(np.random.default_rng(0).normal(size=600))
    >>> log = simulation.run(plant, drive, 0, 600, rng=1)
    >>> problem = deepc.ARX(log.u[:400], log.y[:400], horizon=10, Q=1, R=1)
    >>> found = validate(problem, log.u[400:], log.y[400:])
    >>> found.error.round(1).item(), found.baseline.round().item()
    (0.1, 2.0)
    """
    span, depth = checked(problem).span, problem.past + problem.horizon
    table, squares = Experiment(u, y, None, like=span).table, []
    require(len(starts(table, depth)), depth, 1, "past + horizon")
    for w in batches(table, depth):
        both = span.errors(problem.all_steps, w), _changes(problem, w)
        squares.append(np.mean(np.square(both), axis=2))
    return Validation(*np.sqrt(np.hstack(squares).mean(axis=1)))


def judge(
    problem: Planner, log: Experiment, data: Trajectories, refit: Function
) -> Array:
    """Warn if the fit to ``data`` is poor, and return the log's baseline.

    ``refit(part)`` is the problem's predictor, from only a part of that data.
    """
    span, past, horizon = problem.span, problem.past, problem.horizon
    windows = sample(log.table, past + horizon, 1000)
    if not len(windows):
        return log.size[log.m :]
    # Even the true model of an unstable plant cannot see far ahead.
    steps = sum(np.log(span.growth) * np.arange(horizon) < 0.3)
    misses = span.errors(problem.all_steps, windows)[:, :steps]
    if data.columns < _FEW * data.rank and not data.exact:
        rows = len(log.table) - max(len(log.table) // 5, horizon + 4)
        unseen = sample(log.table[max(0, rows - past) :], past + horizon, 1000)
        with suppress(ValueError, IndexError):  # the rest is too short to fit
            predictor = refit(Trajectories(log, past, data.horizon, rows))
            misses = span.errors(predictor[past * log.p :], unseen)
    changes = _changes(problem, windows)
    error, holding = _rms(misses), _rms(changes[:, : misses.shape[1]])
    for j in np.flatnonzero((error > _WORSE * holding) & (holding > 0))[:1]:
        warn(
            f"the fit predicts channel {j} of y worse than holding its last "
            f"value does: the RMS errors are {error[j]:.3g} and "
            f"{holding[j]:.3g}. Record for longer, look for faulty rows, or "
            "try other settings with validate()"
        )
    return _rms(changes)


def _changes(problem: Planner, windows: Array) -> Array:
    """The errors of holding the last value, over the horizon."""
    y = windows[:, problem.past - 1 :, problem.span.m :]
    return y[:, 1:] - y[:, :1]


def _rms(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=(0, 1)))
