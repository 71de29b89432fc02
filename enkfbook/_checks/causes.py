"""Cause and effect in a log: does one signal help to predict another?

Each test compares regressions on the log's windows. The thresholds are set
so that a sound log almost never brings a warning.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import Array, warn
from .windows import joined, sample, size_of, starts

#: A :func:`surprise` below the first is chance; above the second, certain.
CHANCE, CERTAIN = 2, 4
_LAGS = 192, 128, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2, 1
_LEADS = 2  # later steps in which a controller's reaction is sought
_SLIGHT = 0.12  # of the one-step variance: little hangs on such a link
_WIDEST = 400  # values in one window


def surprise(ratio: Array, spare: int, added: int) -> Array:
    """How far beyond chance ``added`` regressors cut the squared residuals.

    They cut them by ``ratio``, and leave ``spare`` degrees of freedom.
    Useless regressors give about 0, with a standard deviation of 0.7.
    """
    return np.sqrt(spare * np.log(np.maximum(ratio, 1))) - np.sqrt(added)


@dataclass(frozen=True)
class Reaction:
    """What the log says of how one input reacts to the outputs."""

    channel: int
    certain: bool  #: whether it surely does
    #: About the share of the outputs' noise that the input gives away
    strength: float
    dithered: bool  #: whether the outputs leave any of it unexplained
    same_step: bool  #: whether u[k] was probably computed from y[k]
    doubtful: bool  #: whether that is a guess, and one that matters

    def __str__(self) -> str:
        return (
            f"channel {self.channel} of u reacts to y, so the log was taken "
            "under feedback (or its rows are out of order). The fit may take "
            "that reaction for the plant's response. Record again with more "
            "dither, which is a random signal added to the input"
        )


class Evidence:
    """The tests, for records of ``m`` inputs and then the outputs.

    They look back as far as the log can bear, up to 64 steps or a little
    over the ``horizon``. The inputs to ``skip`` are not ours to move.
    """

    def __init__(
        self,
        records: list[Array],
        m: int,
        skip: Sequence[int] = (),
        horizon: int = 0,
    ) -> None:
        table = joined(records)
        #: One for each input that was not plainly fixed in advance
        self._reactions: list[Reaction] = []
        self._m, self._moved = m, [j for j in range(m) if j not in skip]
        self._held = np.mean(np.diff(table, axis=0) == 0, axis=0) > 0.5
        for lags in _LAGS:
            depth, channels = lags + 1 + _LEADS, table.shape[1]
            width = depth * channels
            fits = width <= _WIDEST and lags <= max(64, 1.5 * horizon)
            if fits and len(starts(table, depth)) > 3 * width:
                break
        else:  # the log is too short to tell
            self._moved = []
            return
        windows = sample(table, depth)
        mean = windows.mean(axis=0)
        windows -= mean
        size = size_of(windows[:, lags]) + 1e-10 * size_of(mean)
        windows /= size
        rows = windows.reshape(-1, width)
        self._count, self._mean = len(rows), (mean / size).ravel()
        # A floor of noise, so that exact data need no special case
        self._scatter = rows.T @ rows / len(rows) + 1e-10 * np.eye(width)
        index = np.arange(width).reshape(depth, channels)
        self._past, self._later = index[:lags][::-1], index[lags + 1 :]
        self._u, self._y = np.split(index[lags], [m])
        self._reactions = list(filter(None, map(self._reaction, self._moved)))

    def best_past(self, offset: bool = True) -> tuple[int, Array]:
        """The past that Akaike's (9.10) picks, and each past's errors.

        Row ``k - 1`` of those holds each output's one-step variance with a
        past of ``k``. ``offset`` is whether the fit has a constant.
        """
        if not self._moved:
            return 1, np.ones((1, 1))
        order, p = np.r_[self._u, self._past.ravel(), self._y], len(self._y)
        # An offset far beyond the spread tells no more, and costs digits.
        mean = self._mean * (not offset) / max(1, abs(self._mean).max() / 30)
        moments = (self._scatter + np.outer(mean, mean))[np.ix_(order, order)]
        # Entry j of an output's row is what regressor j adds to the fit.
        gains = np.linalg.cholesky(moments)[-p:] ** 2
        used = self._m + (self._m + p) * np.arange(1, len(self._past) + 1)
        left = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1].T[used].clip(1e-8)
        score = np.log(left).mean(axis=1) + 2 * used / (self._count - used)
        return int(score.argmin()) + 1, left

    def check_lengths(self, past: int, horizon: int, offset: bool) -> None:
        """Warn if the past or the horizon is clearly too short."""
        for channel in self._moved:
            if delay := self._dead_time(channel, min(horizon, past + 1)):
                warn(
                    f"channel {channel} of u first shows in y after {delay} "
                    f"step(s), but past={past} and horizon={horizon}. Make "
                    "past at least that long, and the horizon well longer"
                )
                return
        best, left = self.best_past(offset)
        if past < best and (gain := max(left[past - 1] / left[best - 1])) > 16:
            warn(
                f"past={past} is too short for this plant: its one-step error "
                f"is {gain**0.5:.0f} times that of past={best}"
            )

    def feedback(self) -> Reaction | None:
        """The input that reacts most to the outputs, if any surely does."""
        found = [each for each in self._reactions if each.certain]
        return max(found, key=lambda each: each.strength, default=None)

    def check_dither(self) -> None:
        """Warn of feedback that left nothing of the input to chance."""
        if (found := self.feedback()) and not found.dithered:
            warn(str(found))

    def feedthrough(self) -> bool:
        """Whether a link between u[k] and y[k] is the plant's doing."""
        if self.feedback() and self._link(self._u) <= CERTAIN:
            return False
        guess = not any(each.same_step for each in self._reactions)
        for each in self._reactions:
            if each.doubtful:
                warn(
                    "the log cannot show whether y[k] responds to channel "
                    f"{each.channel} of u[k], or that was computed from y[k] "
                    f"under feedback. Taking feedthrough={guess}: pass True "
                    "for the first, or False for the second"
                )
        return guess

    def _dead_time(self, channel: int, least: int) -> int:
        """The steps before an input acts, if ``least`` or more; or else 0."""
        lags = np.append(self._u[channel], self._past[:, channel])
        early, late = lags[:least], lags[least:]
        if len(late) and self._effect(early) < CHANCE < self._effect(late):
            # One lag has to stand out alone, as a smooth input's cannot.
            for k in range(least, len(lags)):
                if self._effect(lags[[k]]) > CERTAIN + 1:
                    return k
        return 0

    def _reaction(self, channel: int) -> Reaction | None:
        past, recent = self._past.ravel(), self._past[:4].ravel()
        u, y, later = self._u[[channel]], self._y, self._later[:, channel]
        own = self._left(u, self._past[:, : self._m].ravel()).item()
        if own < 1e-4 * self._scatter[u, u]:
            return None
        # No plant responds to an input that is yet to come.
        reacts = self._surprise(y, np.append(past, self._u), later)
        # u[k] and y[k] may move together because either drives the other.
        link = self._link(u)
        static = (
            link > CERTAIN
            and self._surprise(u, y, recent) < CHANCE
            and self._surprise(u, y[:0], recent) > CERTAIN
        )
        same_step, doubtful = static, False
        if link > CHANCE - 1 and not static:
            same_step, doubtful = self._timing(channel, reacts)
        excess = reacts - CERTAIN
        if same_step and link > CERTAIN:
            excess = self._link(np.append(u, later))
        return Reaction(
            channel,
            certain=static or reacts > CERTAIN,
            strength=excess**2 / self._count,
            dithered=self._left(u, y if static else past).item() > 1e-4 * own,
            same_step=same_step,
            doubtful=doubtful,
        )

    def _timing(self, channel: int, reacts: float) -> tuple[bool, bool]:
        """Was u[k] computed from y[k], and is the answer a guess?

        Such a log can always be read as one of feedthrough too. So we ask
        whether the controller that it implies is a plausible one.
        """
        lags, u = self._past[: self.best_past()[0]], self._u[[channel]]
        past, both = lags.ravel(), np.append(lags, u)
        unexplained = self._left(self._y, both) / self._left(self._y, past)
        y, share = self._y[[unexplained.argmin()]], 1 - unexplained.min()
        noise, news = self._left(np.append(y, u), past)
        gain = self._slopes(u, np.append(past, y))[-1].item()
        # A controller opposes the input's lasting effect, which is the sum
        # of its slopes. We measure that sum in its standard errors.
        ours = np.isin(past, lags[:, channel])
        total = np.linalg.solve(self._scatter[np.ix_(past, past)], ours)
        error = np.sqrt(total @ ours * noise / self._count)
        opposes = -np.sign(gain) * total @ self._scatter[past, y] / error
        # It does not hold its input still, or leave no trace of y in it.
        traceless = gain**2 * (1 - noise) > 4 * (1 - news) + 100 / self._count
        unlike = self._held[channel] or traceless or share > 0.997
        if opposes < -2 or (unlike and (reacts < CHANCE or opposes < 0)):
            return False, False
        if share < _SLIGHT:
            return opposes > 0, False
        return opposes > 0 and reacts > 1, True

    def _link(self, inputs: Array) -> float:
        """How surely these move with what the past leaves open in y[k]."""
        return self._surprise(self._y, self._past.ravel(), inputs)

    def _effect(self, causes: Array) -> float:
        others = np.setdiff1d(np.append(self._past, self._u), causes)
        return self._surprise(self._y, others, causes)

    def _surprise(self, of: Array, known: Array, added: Array) -> float:
        both = np.append(known, added)
        ratio = self._left(of, known) / self._left(of, both)
        return surprise(ratio, self._count - len(both), len(added)).max()

    def _left(self, of: Array, known: Array) -> Array:
        """The variance of ``of`` that a fit to ``known`` leaves."""
        fitted = self._slopes(of, known) * self._scatter[np.ix_(known, of)]
        return self._scatter[of, of] - fitted.sum(axis=0)

    def _slopes(self, of: Array, known: Array) -> Array:
        rows = self._scatter[known]
        return np.linalg.solve(rows[:, known], rows[:, of])
