"""Learn the distribution of a system's parameters with an EnKF."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Function, Seed, check, logs
from .._checks.causes import Evidence
from .._checks.models import Model
from ..filters import EnsembleKalmanFilter
from .system import RandomSystem


class ParametricModel:
    """``x' = A(ξ) x + B(ξ) u`` and ``y = C(ξ) x + D(ξ) u``, as in (6.5).

    Each of ``A``, ``B``, ``C`` and ``D`` is a fixed matrix, or a function
    from ξ ``(..., parameters)`` to matrices ``(..., rows, columns)``.
    Wrap a function of a single ξ in :func:`enkfbook.vectorize`. The
    functions are first called at ξ = ``typical``, to learn the sizes.

    Those are kept as ``states``, ``inputs``, ``outputs`` and ``parameters``.
    """

    def __init__(
        self,
        A: Function | ArrayLike,
        B: Function | ArrayLike,
        C: Function | ArrayLike,
        D: Function | ArrayLike | None = None,
        *,
        parameters: int,
        typical: ArrayLike = 1.0,
    ) -> None:
        self.parameters = check.count("parameters", parameters)
        check.affordable(f"parameters={parameters}", 8, self.parameters)
        xi = check.per_channel("typical", typical, self.parameters)[None]
        self._A = Model("A", A, None, None)
        self.states = n = self._A(xi).shape[1]
        if self._A.shape != (n, n):
            raise check.wrong_shape("A", self._A.shape, "a square matrix")
        self._B, self._C = Model("B", B, n, None), Model("C", C, None, n)
        self.inputs, self.outputs = self._B(xi).shape[2], self._C(xi).shape[1]
        shape = self.outputs, self.inputs
        self._D = None if D is None else Model("D", D, *shape)

    def system(self, samples: ArrayLike) -> RandomSystem:
        """The random system for equally likely ξ ``(samples, parameters)``."""
        xi = check.ensemble("samples", samples, self.parameters, least=1)
        A, B = (M.finite("the samples", xi) for M in (self._A, self._B))
        return RandomSystem.from_samples(A, B)

    def _advance(self, psi: Array, u: Array) -> Array:
        """The step (6.24) of the states and the parameters together."""
        moved = self._combine(self._A, self._B, psi, u)
        return np.hstack([moved, psi[:, self.states :]])

    def _measure(self, psi: Array, u: Array) -> Array:
        """The output of (6.24)."""
        return self._combine(self._C, self._D, psi, u)

    def _combine(self, A: Model, B: Any, psi: Array, u: Array) -> Array:
        """``A(ξ) x + B(ξ) u`` for each member. ``B`` may be None."""
        x, xi = psi[:, : self.states], psi[:, self.states :]
        Ax = np.einsum("kij,kj->ki", A(xi), x)
        return Ax if B is None else Ax + np.einsum("kij,j->ki", B(xi), u)


def augmented_filter(
    model: ParametricModel, Q: Any, R: Any, ensemble: ArrayLike, rng: Seed
) -> EnsembleKalmanFilter:
    """The EnKF on a model's states and parameters."""
    check.instance("model", model, ParametricModel, "a ParametricModel")
    psi = check.ensemble("ensemble", ensemble, model.states + model.parameters)
    f, h = model._advance, model._measure
    return EnsembleKalmanFilter(f, h, Q, R, psi, rng=rng)


@dataclass(frozen=True)
class Identification:
    """What :func:`identify` learnt from a log."""

    states: Array  #: ``(steps, n)`` filtered estimates of the state
    parameters: Array  #: ``(steps, parameters)`` filtered estimates of ξ
    samples: Array  #: those of ``parameters`` that model the distribution
    system: RandomSystem  #: the system made from ``samples``


def identify(
    model: ParametricModel,
    u: ArrayLike,
    y: ArrayLike,
    *,
    Q: ArrayLike,
    R: ArrayLike,
    ensemble: ArrayLike,
    discard: int = 20,
    rng: Seed = None,
) -> Identification:
    """Model the distribution of ξ from a logged input and output, by (6.24).

    Parameters
    ----------
    u, y : (steps, m), (steps, p)
        ``y[k]`` measures the state to which ``u[k]`` is applied, and may
        hold NaN. The input has to excite the plant: where the log says
        nothing of a parameter, its estimate stays near the prior. A log
        with signs of a fault, such as a wild value, brings a warning.
    Q, R : scalar, diagonal or matrix
        The filter's noise. ``Q`` covers the states, then the parameters.
    ensemble : (members, n + parameters)
        The members at the time of ``y[0]``.
    discard : int
        How many early estimates to leave out.

    Examples
    --------
    >>> from enkfbook import simulation
    >>> model = ParametricModel(lambda xi: xi, B=1, C=1, parameters=1)
    >>> u = np.random.default_rng(0).choice([-1, 1], 200)
    >>> plant = simulation.linear_plant(0.7, 1, 1)
    >>> log = simulation.run(plant, simulation.Playback(u), 0, 200)
    >>> found = identify(model, log.u, log.y, Q=1e-3, R=1e-3,
    ...                  ensemble=np.zeros((100, 2)), rng=0)
    >>> found.samples.mean().round(2).item()
    0.7
    """
    enkf = augmented_filter(model, Q, R, ensemble, rng)
    logs.check_dates("u", u)
    logs.check_dates("y", y)
    logs.check_same_dates(u, y, refuse=False)
    u = check.log("u", u, model.inputs)
    y = check.log("y", y, model.outputs, missing=True)
    discard = check.count("discard", discard, 0)
    check.same_steps(u, y)
    # With no measurement an estimate only repeats the last: not a sample.
    used = ~np.isnan(y).all(axis=1) & (np.arange(len(y)) >= discard)
    if used.sum() < 2:
        raise ValueError(
            f"y has {used.sum()} measured step(s) after discard={discard}; "
            "it needs at least 2"
        )
    if not u.any() and not np.nan_to_num(y).any():
        raise ValueError(
            "u is zero throughout, and so is y; the log needs an input "
            "that excites the plant"
        )
    logs.check_values([u], [y])
    Evidence([np.hstack([u, y])], model.inputs).check_dither()
    estimates = np.empty((len(u), enkf.ensemble.shape[1]))
    for k in range(len(u)):
        enkf.update(y[k], u[k])
        estimates[k] = enkf.mean
        enkf.predict(u[k])
    states, xi = np.split(estimates, [model.states], axis=1)
    return Identification(states, xi, xi[used], model.system(xi[used]))
