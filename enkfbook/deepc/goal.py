"""What a plan is asked for, whichever predictor makes it."""

from typing import Any

import numpy as np

from .._checks import Array, Covariance, check
from .._checks.logs import Labels, by_label
from .records import Experiment


class Goal:
    """The weights and the ``(2, channels)`` bounds of one step.

    An input that is ``measured`` has no weight and no bound.
    """

    def __init__(
        self, log: Experiment, weights: Any, bounds: Any, measured: Any
    ) -> None:
        Q, R, rate_weight = weights
        u_bounds, y_bounds, rate_bounds = bounds
        u, y = log.u_labels, log.y_labels
        self.measured = [
            u.index(j)
            if isinstance(j, str) and j in u
            else check.count("measured", j, 0)
            for j in np.ravel(measured).tolist()
        ]
        free = ~np.isin(np.arange(log.m), self.measured)
        if free.sum() != log.m - len(self.measured) or not free.any():
            raise ValueError(
                f"measured is {measured!r}; it needs different channels of "
                f"u, from 0 to {log.m - 1}, and has to leave one to move"
            )
        self._measured_labels = tuple(u[j] for j in self.measured)
        self.Q = weight("Q", Q, y)
        self.R, self.rate_weight = (
            Covariance(n, weight(n, value, u).matrix * np.outer(free, free))
            for n, value in [("R", R), ("rate_weight", rate_weight)]
        )
        self.y_box, none = _box("y_bounds", y_bounds, y), _box("", None, u)
        self.u_box = np.where(free, _box("u_bounds", u_bounds, u), none)
        rates = _box("rate_bounds", rate_bounds, u)
        self.rate_box = np.where(free, rates, none)
        self.limits_rate = bool(np.isfinite(self.rate_box).any())
        if self.Q.zero and self.R.zero:
            raise ValueError("Q and R are both zero; the cost needs one")
        if self.rate_box[0].max() > 0 or self.rate_box[1].min() < 0:
            need = "low <= 0 <= high, so that the input can rest"
            raise check.wrong_value("rate_bounds", rate_bounds, need)

    def forecast_labels(self) -> Labels:
        """Those of the measured inputs, if there is anything to forecast."""
        if not self.measured:
            raise ValueError(
                "forecast was given, but no input is measured; it needs a "
                "problem built with measured=[channel, ...]"
            )
        return self._measured_labels


def weight(name: str, value: Any, labels: Labels) -> Covariance:
    """A scalar, diagonal or matrix over the channels ``labels``."""
    return Covariance(name, by_label(name, value, labels), len(labels))


def _box(name: str, value: Any, labels: Labels) -> Array:
    if isinstance(value, list | tuple):
        value = tuple(by_label(name, side, labels) for side in value)
    return check.bounds(name, value, len(labels))
