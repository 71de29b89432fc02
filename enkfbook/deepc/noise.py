"""Estimate the filter's noise levels from the predictor's residuals."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._checks import Array, ArrayLike, warn
from .._checks.windows import batches, require, size_of, starts
from .planner import Planner, checked
from .records import Experiment

_LEAST = 1e-8  # variance, as a part of the residuals'


class Noise(NamedTuple):
    """The variances for each output, as :class:`Controller` takes them."""

    process: Array  #: ``(p,)``
    measurement: Array  #: ``(p,)``


def estimate_noise(problem: Planner, u: ArrayLike, y: ArrayLike) -> Noise:
    """The most likely noise levels for the filter, given records ``u, y``.

    Process noise shows in one residual of the problem's one-step
    predictor. Measurement noise shows again, with known weights, in each
    of the next ``past``. Maximum likelihood tells the two apart, as (7.42)
    does in the smallest case.

    Build ``problem`` from the :func:`average` of repeated experiments,
    and pass the single records here. A predictor that was fitted to one
    noisy log has already absorbed much of its measurement noise, which
    then comes out too low, so passing that same log brings a warning.

    Examples
    --------
    >>> from enkfbook import deepc, simulation
    >>> plant = simulation.linear_plant(0.9, 1, 1, Q=0.01, R=0.25)
    >>> u = np.random.default_rng(0).normal(size=200)
    >>> ys = [simulation.run(plant, simulation.Playback(u), 0, 200, rng=i).y
    ...       for i in range(30)]
    >>> problem = deepc.DeePC(*deepc.average(u, ys), past=1, horizon=3, Q=1,
    ...                       R=1, lambda_y=1e4, lambda_g=1)
    >>> np.ravel(estimate_noise(problem, u, ys)).round(2).tolist()
    [0.01, 0.25]
    """
    span = checked(problem).span
    past, m, p = span.past, span.m, span.p
    predictor = problem.one_step[-p:]
    log = Experiment(u, y, None, like=span)
    times = starts(log.table, past + 1)
    require(len(times), past + 1, 10 * past, "an estimate of the noise")
    if log.fingerprints <= span.fingerprints:
        warn(
            "y is the log that the predictor was fitted to. The fit has "
            "absorbed much of the measurement noise, which will come out too "
            "low. Build the problem from the average of repeated "
            "experiments, and pass the single records here"
        )
    parts = [span.errors(predictor, w) for w in batches(log.table, past + 1)]
    residuals = np.vstack(parts)[:, 0]
    size = size_of(residuals)
    slopes = predictor[:, past * m :][:, : past * p].reshape(p, past, p)
    weights = np.r_[[np.eye(p)], -slopes.transpose(1, 0, 2)[::-1]]
    weights = weights * size / size[:, None]
    variances = _most_likely(residuals / size, times, weights)
    return Noise(*(variances.reshape(2, p) * size**2))


def _most_likely(residuals: Array, times: Array, weights: Array) -> Array:
    """Fit ``e[k] = w[k] + sum(weights[j] @ v[k - j])``.

    The residuals' covariance is a band matrix, so each trial value costs
    time in proportion to their number.
    """
    (lags, p, _), e = weights.shape, residuals.ravel()
    # For the band's entry (d, i): cov(e[i + d], e[i]) = table[lag, row, col]
    first = np.arange(len(e))
    second = np.minimum(first + np.arange(lags * p)[:, None], len(e) - 1)
    lag = np.minimum(times[second // p] - times[first // p], lags)
    entry = (lag * p + second % p) * p + first % p

    def deviance(roots: Array) -> float:
        q, r = (roots**2 + _LEAST).reshape(2, p)
        table = np.zeros((lags + 1, p, p))
        for j in range(lags):
            table[j] = np.sum(weights[j:] * r @ weights[: lags - j].mT, axis=0)
        table[0] += np.diag(q)
        root = linalg.cholesky_banded(table.ravel()[entry], lower=True)
        misfit = e @ linalg.cho_solve_banded((root, True), e)
        return (2 * np.log(root[0]).sum() + misfit) / len(e)

    return optimize.minimize(deviance, np.full(2 * p, 0.5)).x ** 2 + _LEAST
