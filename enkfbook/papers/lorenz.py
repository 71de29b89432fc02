"""Two standard twin experiments, with DAPPER's scores.

Lorenz-63 is set up as in Sakov, Oliver and Bertino (2012), and Lorenz-96
as in Sakov and Oke (2008). DAPPER lists three of the scores; that of the
square-root filter on Lorenz-96 comes from a run of its version 1.7.1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array, Seed, check
from ..filters import EnsembleKalmanFilter
from ..regression import sample

__all__ = ["LISTED", "LORENZ63", "LORENZ96", "Twin"]


@dataclass(frozen=True)
class Twin:
    """A chaotic model whose whole state is measured with noise."""

    rate: Callable[[Array], Array]  #: the model's time derivative
    dt: float  #: the Runge-Kutta step
    steps: int  #: how many of those lie between two measurements
    R: float  #: the variance of the measurement noise
    start: tuple[float, ...]  #: the mean of the initial state
    variance: float  #: its variance
    settled: float  #: the time after which analyses are scored

    def advance(self, x: Array) -> Array:
        """Carry states ``(..., n)`` to the next measurement."""
        for _ in range(self.steps):
            a = self.rate(x)
            b = self.rate(x + self.dt / 2 * a)
            c = self.rate(x + self.dt / 2 * b)
            d = self.rate(x + self.dt * c)
            x = x + self.dt / 6 * (a + 2 * (b + c) + d)
        return x

    def run(
        self,
        members: int,
        *,
        method: str = "perturbed",
        inflation: float = 1.0,
        localization: Any = None,
        analyses: int = 1001,
        rng: Seed = None,
    ) -> tuple[Array, Array]:
        """Each analysis's RMS error, and the spread that the filter claims."""
        analyses = check.count("analyses", analyses)
        check.affordable(f"analyses={analyses}", 2, analyses)
        nature, generator = check.generator(rng).spawn(2)
        (truth,) = sample(self.start, self.variance, 1, rng=nature)
        enkf = EnsembleKalmanFilter(
            self.advance,
            lambda x: x,
            0,
            self.R,
            sample(self.start, self.variance, members, rng=generator),
            method=method,
            inflation=inflation,
            localization=localization,
            rng=generator,
        )
        squares = np.empty((2, analyses))
        for k in range(analyses):
            truth = self.advance(truth)
            enkf.predict()
            enkf.update(nature.normal(truth, np.sqrt(self.R)))
            error = enkf.mean - truth
            squares[:, k] = np.mean([error**2, enkf.variance], axis=1)
        return np.sqrt(squares[0]), np.sqrt(squares[1])

    def score(self, errors: Array) -> float:
        """The time mean of the errors, once the filter has settled."""
        skipped = round(self.settled / (self.dt * self.steps))
        if len(errors) <= skipped:
            need = f"more than the {skipped} analyses that are not scored"
            raise check.wrong_shape("errors", np.shape(errors), need)
        return float(np.mean(errors[skipped:]))


def _lorenz63(state: Array) -> Array:
    x, y, z = state.T
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T


def _lorenz96(x: Array) -> Array:
    ring = np.concatenate([x[..., -2:], x, x[..., :1]], axis=-1)
    return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - x + 8


LORENZ63 = Twin(_lorenz63, 0.01, 25, 2.0, (1.509, -1.531, 25.46), 2.0, 16)
LORENZ96 = Twin(_lorenz96, 0.05, 1, 1.0, (1.0,) + (0.0,) * 39, 0.001, 20)

#: Name, experiment, the arguments of :meth:`Twin.run`, and DAPPER's score.
LISTED = [
    (name, twin, {"members": n, "method": method, "inflation": factor}, score)
    for name, twin, n, method, factor, score in [
        ("Lorenz-63", LORENZ63, 100, "perturbed", 1.01, 0.56),
        ("Lorenz-63", LORENZ63, 3, "sqrt", 1.30, 0.80),
        ("Lorenz-96", LORENZ96, 40, "perturbed", 1.06, 0.22),
        ("Lorenz-96", LORENZ96, 40, "sqrt", 1.02, 0.178),
    ]
]
