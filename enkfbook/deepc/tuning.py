"""Choose the regularisers and the filter's noise by trial."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import trials
from .._checks import Array, ArrayLike, Covariance, Function, check, warn
from .._checks.causes import Evidence
from ..errors import ConvergenceError, NumericalError
from ..simulation import Plant
from .arx import Fit, Predictions
from .records import Experiment
from .trajectories import checked_trajectories


@dataclass(frozen=True)
class Tuning:
    """The outcome of :func:`tune`."""

    best: dict[str, Any]  #: the setting with the least mean cost
    #: One axis for each name of the grid, then one for the trials.
    #: A trial that failed has infinite cost.
    costs: Array
    #: The names whose best value is the first or last of three or more
    on_edge: tuple[str, ...]


def tune(
    cost: Callable[..., float],
    count: int,
    *,
    seed: int,
    workers: int = 1,
    **grid: Iterable[Any],
) -> Tuning:
    """Try ``cost(rng, **setting)`` for every combination of the grid.

    Every setting meets the same ``count`` random streams, so they are
    compared in pairs. A setting that raises a ``NumericalError`` on any
    stream loses. Judge the winner on another seed: its cost here is
    flattered by having been chosen.

    >>> def cost(rng, lambda_g, lambda_y):
    ...     return (lambda_g - 10) ** 2 + 1 / lambda_y + rng.normal()
    >>> found = tune(cost, 5, seed=0, lambda_g=[1, 10, 100],
    ...              lambda_y=[1, 10, 100])
    >>> found.best, found.on_edge
    ({'lambda_g': 10, 'lambda_y': 100}, ('lambda_y',))
    """
    check.function("cost", cost)
    values = {n: list(v) if np.iterable(v) else [v] for n, v in grid.items()}
    shape = tuple(map(len, values.values()))
    if not shape or 0 in shape:
        raise ValueError(
            "the grid is empty; it needs lists such as lambda_g=[1, 10, 100]"
        )
    check.affordable("the grid", 50, check.count("count", count), *shape)
    settings = [
        dict(zip(values, chosen, strict=True))
        for chosen in itertools.product(*values.values())
    ]
    trial = partial(_try, cost)
    results = trials.sweep(trial, settings, count, seed=seed, workers=workers)
    costs: Array = np.array(results)
    winner = int(costs.mean(axis=1).argmin())
    if np.isinf(costs[winner]).any():
        raise ConvergenceError(
            "every setting of the grid failed in some trial. Likely cause: "
            "an unstable loop, or output bounds that are infeasible"
        )
    place = zip(values, np.unravel_index(winner, shape), shape, strict=True)
    edge = tuple(name for name, i, n in place if n > 2 and i in (0, n - 1))
    return Tuning(settings[winner], costs.reshape(*shape, -1), edge)


def _try(cost: Function, setting: dict[str, Any], rng: Any) -> float:
    try:
        value = float(cost(rng, **setting))
    except NumericalError:
        return np.inf
    return value if np.isfinite(value) else np.inf


def surrogate(
    u: ArrayLike, y: ArrayLike, *, past: int, operating_point: Any = None
) -> Plant:
    """A stand-in for the plant, to tune on when there is only its log.

    It is the least-squares predictor (9.1) of the next output, plus
    Gaussian noise like its residuals, for :func:`enkfbook.simulation.run`.
    Its state is the last ``past`` inputs and then the last ``past`` outputs,
    flattened. The arguments are those of :class:`DeePC`.

    >>> from enkfbook import simulation
    >>> u = np.random.default_rng(0).normal(size=30)
    >>> plant = simulation.linear_plant(0.5, 1, 1)
    >>> log = simulation.run(plant, simulation.Playback(u), 0, 30)
    >>> stand_in = surrogate(log.u, log.y, past=1)
    >>> run = simulation.run(stand_in, simulation.Playback([0, 0]), [1, 2], 2)
    >>> run.y.ravel().round(6).tolist()
    [2.0, 1.0]
    """
    log = Experiment(u, y, operating_point)
    data = checked_trajectories(log, check.count("past", past), 1, "past + 1")
    feedback = Evidence([log.table], log.m).feedback()
    if feedback and (feedback.same_step or not feedback.dithered):
        warn(str(feedback))
    return _StandIn(log, Fit(data, feedthrough=True))


class _StandIn:
    """The plant that :func:`surrogate` returns."""

    def __init__(self, log: Experiment, fit: Fit) -> None:
        self._sizes = fit.past, log.m, log.p
        size = log.size[log.m :]
        self._predictor = Predictions(log, fit, 1).predictor(1)[-log.p :]
        self._noise = Covariance("noise", fit.noise * np.outer(size, size))

    def __call__(
        self, k: int, x: Array, u: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        past, m, p = self._sizes
        check.fits_plant(x, u, past * (m + p), m)
        known = np.concatenate((x, u, 1.0), axis=None)
        y = self._predictor @ known + self._noise.sample(rng)
        return np.concatenate([x[m : past * m], u, x[past * m + p :], y]), y
