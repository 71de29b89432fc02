"""What the filters keep and report alike."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Covariance, check
from .angles import Angles, checked_angles
from .measurement import Innovation, sensor_noise


class Filter:
    """The two noises, and the last measurement."""

    # Assigning to any other name, such as Q, is an error, not a no-op.
    __slots__ = (
        *("_Q", "_R", "_step", "_last"),
        *("_angles", "_output_angles", "_gate", "_smoother"),
    )

    def __init__(
        self, Q: ArrayLike, R: ArrayLike, n: int, p: int | None = None
    ) -> None:
        self._Q, self._R = Covariance("Q", Q, n), Covariance("R", R, p)
        self._step = 0
        self._last: Innovation | None = None
        self._angles = Angles(np.empty(0, dtype=int))
        self._smoother: Any = None

    @property
    def innovation(self) -> Array | None:
        """The last measurement less its forecast; NaN where missing."""
        return None if self._last is None else self._last.d

    @property
    def innovation_cov(self) -> Array | None:
        """The ``(p, p)`` covariance (2.7) expected of the last innovation."""
        return None if self._last is None else self._last.S

    def _process_noise(self, Q: ArrayLike | None) -> Covariance:
        return self._Q if Q is None else Covariance("Q", Q, self._Q.size)

    def _sensor_noise(self, R: ArrayLike | None, y: Array) -> Covariance:
        if R is not None:
            return sensor_noise(R, y)
        self._R = self._R.sized(len(y))
        return self._R


class DiscreteFilter(Filter):
    """What the filters in discrete time add: angles, a gate, a smoother."""

    __slots__ = ()

    def _declare(
        self, states: ArrayLike, outputs: ArrayLike, gate: float | None
    ) -> None:
        self._angles = checked_angles("state_angles", states, self._Q.size)
        self._output_angles = checked_angles("output_angles", outputs)
        self._gate = None if gate is None else check.positive("gate", gate)

    def _declared(self, outputs: ArrayLike | None, p: int) -> Angles:
        """The outputs that are said to be angles, in one measurement."""
        if outputs is None and not self._output_angles.any:
            return self._output_angles
        given = self._output_angles.index if outputs is None else outputs
        return checked_angles("output_angles", given, p)

    @property
    def rejected(self) -> Array | None:
        """Which entries of the last measurement the gate left out."""
        return None if self._last is None else self._last.rejected

    @contextmanager
    def recording(self) -> Iterator[Any]:
        """Report the steps in a block to a new smoother.

        :meta private:
        """
        self._smoother = self._new_smoother()
        try:
            yield self._smoother
        finally:
            self._smoother = None

    def _new_smoother(self) -> Any:
        raise NotImplementedError
