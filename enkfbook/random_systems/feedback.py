"""Output feedback through the EnKF, with a fixed or a relearnt gain."""

from collections import deque
from contextlib import suppress

import numpy as np

from .._checks import Array, ArrayLike, Seed, check
from ..errors import NumericalError
from ..regression import mean_of
from .design import design_gain
from .modelling import ParametricModel, augmented_filter
from .system import decay_rate

_ENOUGH = 20  # samples, which give a standard deviation to about a sixth


class Controller:
    """The gain applied to the EnKF's forecast of the state, (6.26).

    ``gain`` has shape ``(m, n)``; the other arguments are those of
    :func:`identify`. The ``y`` given to :meth:`observe` measures the
    state to which ``u`` was applied.

    Attributes
    ----------
    gain : (m, n)
        The gain in use.

    Examples
    --------
    >>> from enkfbook import simulation
    >>> model = ParametricModel(lambda xi: xi, B=1, C=1, parameters=1)
    >>> controller = Controller(model, gain=-1.2, Q=1e-4, R=1e-4,
    ...                         ensemble=np.ones((50, 2)), rng=0)
    >>> plant = simulation.linear_plant(1.2, 1, 1)
    >>> abs(simulation.run(plant, controller, 1, 30).x[-1].item()) < 0.05
    True
    """

    def __init__(
        self,
        model: ParametricModel,
        gain: ArrayLike,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        ensemble: ArrayLike,
        rng: Seed = None,
    ) -> None:
        self._filter = augmented_filter(model, Q, R, ensemble, rng)
        self._model = model
        self.gain = check.matrix("gain", gain, model.inputs, model.states)
        self._filtered = self._filter.ensemble

    @property
    def state(self) -> Array:
        """The ``(n,)`` forecast on which the next input is based."""
        return self._filter.mean[: self._model.states]

    @property
    def parameters(self) -> Array:
        """The latest filtered estimate of ξ."""
        return mean_of(self._filtered)[self._model.states :]

    def act(self) -> Array:
        """The ``(m,)`` input (6.26)."""
        return self.gain @ self.state

    def observe(self, u: ArrayLike, y: ArrayLike) -> None:
        """Take the input applied and the measurement, which may be NaN."""
        u = check.vector("u", u, self._model.inputs)
        before = self._filter.ensemble
        try:
            self._filter.update(y, u)
            filtered = self._filter.ensemble
            self._filter.predict(u)
        except NumericalError:
            self._filter.ensemble = before
            raise
        self._filtered = filtered


class LearningController(Controller):
    """A :class:`Controller` that redesigns its gain as it runs.

    A loop at rest tells the filter nothing about ξ, so an estimate
    counts as a sample only if its measurement was informative. After
    ``window`` measurements, and then after each ``every``, it applies
    :func:`design_gain` to the samples from the latest ``window``. It
    keeps the gain it has if none of them is new, if there are fewer than
    20 (or than half of a shorter window), or if the design fails.

    A noisy loop teaches a little at every step, and never much at once.
    So with no ``threshold`` given, it also adds up what the measurements
    have taught since the last design. Once that equals an informative
    one, it designs from all the window's estimates, on two conditions.
    With the filter's present doubt counted as randomness, the gain in use
    must be stable, and one from the window's older half twice as fast.

    Parameters
    ----------
    threshold : float, optional
        A measurement is informative if it removes at least this share
        (11.5) of the filter's variance of some combination of the
        parameters, at this step or one of the last ``n``. With no dither
        the default is 0.75, which halves the standard deviation. With
        dither it is zero, which takes every estimate and is safe only if
        the dither is strong: if in doubt, pass 0.75.
    dither : scalar or (m,)
        The size of a random ± signal added to the input. With enough of
        it the controller learns while its gain is still stable.

    Attributes
    ----------
    redesigns : int
        How many redesigns have succeeded.
    failures : int
        How many have not.
    """

    def __init__(
        self,
        model: ParametricModel,
        gain: ArrayLike,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        ensemble: ArrayLike,
        window: int = 150,
        every: int = 25,
        threshold: float | None = None,
        dither: ArrayLike = 0.0,
        rng: Seed = None,
    ) -> None:
        self._rng = rng = check.generator(rng)
        super().__init__(model, gain, Q=Q, R=R, ensemble=ensemble, rng=rng)
        self._window = check.count("window", window, 2)
        self._every = check.count("every", every)
        self._enough = min(_ENOUGH, max(2, self._window // 2))
        self._dither = check.per_channel("dither", dither, model.inputs)
        if self._dither.min() < 0:
            raise check.wrong_value("dither", dither, "zero or more")
        self._gathers = threshold is None
        if threshold is None:  # a dither is there to make every step count
            threshold = 0.0 if self._dither.any() else 0.75
        self._threshold = check.positive("threshold", threshold, or_zero=True)
        if self._threshold >= 1:
            raise check.wrong_value("threshold", threshold, "under 1")
        # Each estimate in the window, and whether it counts as a sample.
        self._recent: deque[tuple[Array, bool]] = deque(maxlen=self._window)
        # Since the last design: each parameter's shares, and chance's part.
        self._taught, self._chance = np.zeros(model.parameters), 0.0
        self._new_sample = self._gathered = False
        # A parameter can take up to n steps to show in the output.
        members = len(self._filtered)
        self._past = np.zeros((model.states + 1, members, model.parameters))
        self._measured = self.redesigns = self.failures = 0
        self._draw_signs()

    def act(self) -> Array:
        """The ``(m,)`` input (6.26), plus the dither."""
        return super().act() + self._dither * self._signs

    def observe(self, u: ArrayLike, y: ArrayLike) -> None:
        """Update the filter, and the gain when a redesign is due."""
        forecast = self._filter.ensemble
        super().observe(u, y)
        self._draw_signs()
        if np.isnan(check.array("y", y, missing=True)).all():
            return
        informative = self._share(forecast) >= self._threshold
        self._recent.append((self.parameters, informative))
        self._new_sample |= informative
        # Ask at each step: chance's scatter grows, and would bury the lesson.
        self._gathered |= self._taught_enough()
        self._measured += 1
        since_full = self._measured - self._window
        if since_full >= 0 and since_full % self._every == 0:
            self._redesign()

    def _share(self, forecast: Array) -> float:
        """The largest share of a recent ξ's variance that ``y`` explains."""
        xi = _standardised(forecast[:, self._model.states :])
        past = np.concatenate([[xi], self._past[:-1]])
        # The corrections span the members' innovations: regress on them.
        corrections = _standardised(self._filtered - forecast)
        axes, sizes, _ = np.linalg.svd(corrections, full_matrices=False)
        axes = axes * (sizes > 1e-8)
        explained = axes.T @ past
        self._past = past - axes @ explained
        self._taught += np.sum(explained[0] ** 2, axis=0)
        self._chance += np.count_nonzero(sizes > 1e-8) / (len(xi) - 1)
        inverse = np.linalg.pinv(past.mT @ past, hermitian=True, rtol=1e-12)
        shares = np.linalg.eigvals(inverse @ explained.mT @ explained)
        return max(0.0, float(shares.real.max()))

    def _redesign(self) -> None:
        samples = [xi for xi, informative in self._recent if informative]
        if self._new_sample and len(samples) >= self._enough:
            self._new_sample = False
            try:
                self._adopt(design_gain(self._model.system(samples)).gain)
            except NumericalError:
                self.failures += 1
        elif self._gathers and self._gathered:
            with suppress(NumericalError):  # nothing was promised
                self._try_every_estimate()

    def _taught_enough(self) -> bool:
        """Whether the small shares amount to one informative measurement.

        Together they leave ``exp(-their sum)`` of the variance. Chance
        adds a chi-squared, which is taken off with three of its sd.
        """
        sd = np.sqrt(2 * self._chance / (len(self._filtered) - 1))
        beyond_chance = self._taught.max() - self._chance - 3 * sd
        return beyond_chance >= -np.log1p(-self._threshold)

    def _try_every_estimate(self) -> None:
        """Design from them all, unless a burst will bring better samples."""
        doubted = self._model.system(self._filtered[:, self._model.states :])
        rate = decay_rate(doubted, self.gain)
        if rate >= 1:
            return
        estimates = [xi for xi, _ in self._recent]
        older = self._model.system(estimates[: len(estimates) // 2])
        if decay_rate(doubted, design_gain(older).gain) < rate**2:
            self._adopt(design_gain(self._model.system(estimates)).gain)

    def _adopt(self, gain: Array) -> None:
        self.gain, self._gathered = gain, False
        self.redesigns += 1
        self._taught[:] = self._chance = 0.0

    def _draw_signs(self) -> None:
        self._signs = 2 * self._rng.integers(2, size=len(self.gain)) - 1


def _standardised(members: Array) -> Array:
    """Deviations from the mean, free of units: columns of length 1 or 0."""
    shifted = members - members[0]  # a constant column becomes exactly zero
    deviations = shifted - mean_of(shifted)
    length = np.linalg.norm(deviations, axis=0)
    return deviations / np.where(length > 0, length, 1)
