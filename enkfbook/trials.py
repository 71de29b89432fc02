"""Seeded Monte Carlo trials: the same results on any number of workers."""

import traceback
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np

from ._checks import Array, ArrayLike, Function, check
from ._environment import keep_to_one_thread, one_thread, progress_bar

__all__ = ["TrialError", "mean_and_error", "run", "stream", "sweep"]

Result = TypeVar("Result")
Case = TypeVar("Case")
Place = tuple[int, int]  # the index of a case, and of a stream


class TrialError(RuntimeError):
    """Some trials raised. The others ran, and their results are here.

    Attributes
    ----------
    results : list
        What the call would have returned, with None for a failed trial.
    failures : dict
        The traceback of each failed trial, by its index (for
        :func:`sweep`, by the pair of its case's index and its own).
    """

    results: list[Any]
    failures: dict[Any, str]


def stream(seed: int, index: int) -> np.random.Generator:
    """The generator that trial ``index`` gets, to rerun that trial alone."""
    seed, index = check.count("seed", seed, 0), check.count("index", index, 0)
    sequence = np.random.SeedSequence(seed, spawn_key=(index,))
    return np.random.default_rng(sequence)


def run(
    trial: Callable[[np.random.Generator], Result],
    count: int,
    *,
    seed: int,
    workers: int = 1,
    progress: bool | None = None,
) -> list[Result]:
    """Call ``trial(rng)`` on ``count`` independent streams.

    Every trial runs on one BLAS thread, so workers do not compete for
    cores and the results do not depend on their number.

    Parameters
    ----------
    workers : int
        How many processes to use, or -1 for all. Inside
        ``joblib.parallel_config(backend="dask")``, -1 is the cluster.
    progress : bool, optional
        Whether to draw a bar. By default there is one in a terminal or
        a live notebook, once a run has taken a second.

    Raises
    ------
    TrialError
        After all trials have run, if any of them raised. Whatever stops
        the run early, such as Ctrl-C or the death of a worker, carries
        the same ``results`` and ``failures``.

    Examples
    --------
    >>> draws = run(lambda rng: rng.normal(), 3, seed=1)
    >>> draws[2] == stream(1, 2).normal()
    True
    """
    check.function("trial", trial)
    return _execute([trial], count, seed, workers, progress, swept=False)


def sweep(
    trial: Callable[[Case, np.random.Generator], Result],
    cases: Iterable[Case],
    count: int,
    *,
    seed: int,
    workers: int = 1,
    progress: bool | None = None,
) -> list[list[Result]]:
    """:func:`run` ``trial(case, rng)`` for each case, on the same streams.

    ``results[i][j]`` belongs to case ``i`` and stream ``j``, so the
    differences between two cases are paired.

    >>> low, high = sweep(lambda c, rng: c + rng.normal(), [0, 5], 3, seed=1)
    >>> np.subtract(high, low).round(9).tolist()
    [5.0, 5.0, 5.0]
    """
    check.function("trial", trial)
    jobs: list[Function] = [partial(trial, case) for case in cases]
    return _execute(jobs, count, seed, workers, progress, swept=True)


def mean_and_error(results: ArrayLike) -> tuple[Array, Array]:
    """The mean over the first axis, and its standard error.

    >>> [float(value) for value in mean_and_error([1, 3])]
    [2.0, 1.0]
    """
    values = check.array("results", results)
    if values.ndim == 0 or len(values) < 2:
        need = "at least two trials along its first axis"
        raise check.wrong_shape("results", values.shape, need)
    variance = values.var(axis=0, ddof=1)
    return values.mean(axis=0), np.sqrt(variance / len(values))


def _execute(
    jobs: list[Function],
    count: int,
    seed: int,
    workers: int,
    progress: bool | None,
    swept: bool,
) -> list[Any]:
    """Run each job on every stream. Unless ``swept``, there is just one."""
    count, seed = check.count("count", count, 0), check.count("seed", seed, 0)
    workers = -1 if workers == -1 else check.count("workers", workers)
    check.affordable(f"count={count}", len(jobs), count, 16)
    calls = (
        joblib.delayed(_attempt)(job, seed, (case, index))
        for case, job in enumerate(jobs)
        for index in range(count)
    )
    # Results are taken as they finish, so a slow trial holds none back.
    # Large arrays are shared copy-on-write; the default is read-only.
    parallel = joblib.Parallel(
        workers, return_as="generator_unordered", mmap_mode="c"
    )
    table: list[list[Any]] = [[None] * count for _ in jobs]
    results = table if swept else table[0]
    failures: dict[Any, str] = {}
    try:
        with one_thread(), closing(parallel(calls)) as pending:
            outcomes = progress_bar(pending, len(jobs) * count, progress)
            for (case, index), result, failure in outcomes:
                table[case][index] = result
                if failure:
                    failures[(case, index) if swept else index] = failure
    except BaseException as interruption:
        interruption.add_note(
            "The trials that had finished are in this exception's .results "
            "(at a prompt or in a notebook, sys.last_value.results)."
        )
        error: Any = interruption
    else:
        if not failures:
            return results
        first = min(failures)
        case = f"cases[{first[0]}], " if swept else ""
        index = first[1] if swept else first
        error = TrialError(
            f"trial {first} raised ({len(failures)} failed in all). Rerun it "
            f"alone with trial({case}trials.stream({seed}, {index})). The "
            f"finished results are in this error's .results.\n\n"
            f"{failures[first]}"
        )
    error.results, error.failures = results, dict(sorted(failures.items()))
    raise error


def _attempt(job: Function, seed: int, place: Place) -> tuple[Place, Any, str]:
    """The trial's place, and its result or else its traceback."""
    # Only the caller's process is restored, and only after the last trial:
    # a worker's other threads may be inside one.
    keep_to_one_thread()
    try:
        return place, job(stream(seed, place[1])), ""
    except Exception:
        return place, None, traceback.format_exc()
