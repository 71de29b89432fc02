"""What DeePC and ARX share: from a window of the past to a plan."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, check, warn
from .._checks.logs import Labels, by_label
from ..errors import NumericalError
from .goal import Goal
from .qp import BoxQP, failure
from .solution import InfeasibleError, LocalLaw, Solution, Steady
from .span import Misfit, Span


class Planner(ABC):
    """A goal, pursued among the trajectories of a span.

    A kind of problem gives its QP and its predictor. A controller needs
    only ``span``, ``goal``, ``motion``, ``one_step``, ``all_steps``,
    ``optimum`` and ``window_slope``.
    """

    motion: Array  # how far each output usually moved within a horizon
    _qp: BoxQP
    #: A stricter problem, which has to be feasible too if a bound is active
    _strict: BoxQP | None = None
    #: A warning that goes with every plan
    _caution = ""

    def __init__(self, span: Span, goal: Goal) -> None:
        self.span, self.goal = span, goal
        self.past, self.horizon = span.past, span.horizon
        self._rows = np.r_[span.u_future, span.y_past, span.y_future]
        inputs = len(span.u_future)
        self._cuts = inputs, inputs + len(span.y_past), len(self._rows)
        if goal.limits_rate:  # these rows will hold the inputs' changes
            self._rows = np.r_[self._rows, span.u_future]
        self._forecast = span.u_future.reshape(-1, span.m)[:, goal.measured]
        #: The rows to which the parameters of :meth:`solve` belong
        self._given = np.r_[
            span.u_past, span.y_past, span.y_future, self._forecast.ravel()
        ]
        self._wanted = span.wanted(self._given)
        #: The QP's last parameters when there is no steady state, and a one
        self._no_steady = np.append(np.zeros(span.m + span.p), 1)

    def solve(
        self,
        u_past: ArrayLike,
        y_past: ArrayLike,
        reference: ArrayLike,
        *,
        forecast: ArrayLike | None = None,
    ) -> Solution:
        """Plan from the latest ``(past, m)`` inputs and ``(past, p)`` outputs.

        ``reference`` is a scalar, ``(p,)`` or ``(horizon, p)``. So is
        ``forecast``, with a column for each measured input; by default
        these keep their last values. Raises :class:`InfeasibleError` if
        the bounds cannot be met.
        """
        return self.optimum(u_past, y_past, reference, forecast)[0]

    def local_law(
        self,
        u_past: ArrayLike,
        y_past: ArrayLike,
        reference: ArrayLike,
        *,
        forecast: ArrayLike | None = None,
    ) -> LocalLaw:
        """The affine law that :meth:`solve` follows around these arguments."""
        _, multipliers = self.optimum(u_past, y_past, reference, forecast)
        law, active = self._qp.law(multipliers), np.zeros(len(self._rows), int)
        if multipliers is not None:
            active[self._qp.rows] = np.sign(multipliers)
        slope, offset = law[:, : len(self._given)], law[:, -1]
        return LocalLaw(slope.copy(), offset.copy(), active)

    def predict(
        self, u_past: ArrayLike, y_past: ArrayLike, u_future: ArrayLike
    ) -> Array:
        """The ``(horizon, p)`` outputs under the inputs ``(horizon, m)``.

        The goal plays no part. Of DeePC's regularisers only the ratio
        counts, and ``lambda_g = 0`` gives the least-squares predictor.
        """
        span = self.span
        u = window("u_past", u_past, self.past, span.u_labels)
        y = window("y_past", y_past, self.past, span.y_labels)
        ahead = window("u_future", u_future, self.horizon, span.u_labels)
        known = np.concatenate((u, y, ahead, 1.0), axis=None)
        return (self.all_steps @ known).reshape(self.horizon, -1)

    @cached_property
    def one_step(self) -> Array:
        """Maps ``(u_past, y_past, u, 1)`` to the next window of outputs.

        :meta private:
        """
        H = self.span
        return self._predictor(H, 1)[H.p :][: len(H.y_past)]

    @cached_property
    def all_steps(self) -> Array:
        """Maps ``(u_past, y_past, u_future, 1)`` to the future outputs.

        :meta private:
        """
        H = self.span
        return self._predictor(H, H.horizon)[len(H.y_past) :]

    def optimum(
        self,
        u_past: Any,
        y_past: Any,
        reference: Any,
        forecast: Any,
        steady: Steady | None = None,
    ) -> tuple[Solution, Array | None]:
        """The plan and its multipliers, in deviations from any ``steady``.

        :meta private:
        """
        span, steps, measured = self.span, self.horizon, self.goal.measured
        u = window("u_past", u_past, self.past, span.u_labels)
        y = window("y_past", y_past, self.past, span.y_labels)
        r = window("reference", reference, steps, span.y_labels, hold=True)
        given = [u, y, r]
        if measured or forecast is not None:
            forecast = u[-1, measured] if forecast is None else forecast
            labels = self.goal.forecast_labels()
            given += [window("forecast", forecast, steps, labels, hold=True)]
        # Deviations from a steady state obey the predictor with no constant.
        about = [*steady.u, *steady.y, 0] if steady else self._no_steady
        theta = np.concatenate([*given, about], axis=None)
        if self._caution:
            warn(self._caution)
        found = self._qp.solve(theta)
        strict = self._strict if found and found[1] is not None else None
        if found is None or (strict and strict.solve(theta) is None):
            raise self._infeasible(theta, u[-1])
        return self._solution(found[0]), found[1]

    def window_slope(self, multipliers: Array | None) -> Array:
        """The Jacobian of a plan's next window of outputs in ``y_past``.

        :meta private:
        """
        (a, b, _), p = self._cuts, self.span.p
        law = self._qp.law(multipliers)
        return law[a + p : b + p, len(self.span.u_past) :][:, : b - a]

    @abstractmethod
    def _predictor(self, H: Any, steps: int) -> Array:
        """Maps the past and ``steps`` more inputs to the outputs in ``H``."""

    def _within_bounds(
        self, costs: list[Misfit], subject_to: list[Misfit]
    ) -> BoxQP:
        """A problem's QP, with its forecast, its rates and its bounds."""
        span, goal, wanted = self.span, self.goal, self._wanted
        fixed = np.r_[span.one, self._forecast.ravel()]
        now, before = span.u_future, span.u_future - span.m
        changes = span.basis[now] - span.basis[before]
        K, W = span.minimise(
            [*costs, span.u_cost(goal.rate_weight, changes, 0 * wanted[now])],
            [Misfit(span.basis[fixed], wanted[fixed]), *subject_to],
        )
        free = check.bounds("", None, len(span.y_past))
        boxes = goal.u_box, goal.y_box, goal.rate_box
        u, y, rate = (np.tile(box, self.horizon) for box in boxes)
        low, high = np.hstack([u, free, y, rate])[:, : len(self._rows)]
        reach = self._pick(span.basis) @ np.linalg.qr(W)[0]
        reach[np.linalg.norm(reach, axis=1) < 1e3 * span.tolerance] = 0
        K = self._pick(span.unscaled(span.basis @ K))
        # The plan about a steady state (9.21) is linear in that state too.
        about = (
            self._pick(span.at_rest) - K[:, :-1] @ span.at_rest[self._given]
        )
        K, scale = np.c_[K[:, :-1], about, K[:, -1]], span.scale[self._rows]
        W = scale[:, None] * self._pick(span.basis) @ W
        return BoxQP(K, W, low, high, scale, reach)

    def _pick(self, trajectory: Array) -> Array:
        """The QP's rows: ``u``, ``y_past``, ``y`` and any changes of ``u``."""
        rows, end = trajectory[self._rows], self._cuts[2]
        rows[end:] -= trajectory[self._rows[end:] - self.span.m]
        return rows

    def _solution(self, w: Array) -> Solution:
        a, b, end = self._cuts
        u = np.minimum(np.maximum(w[:a], self._qp.low[:a]), self._qp.high[:a])
        steps = self.horizon, -1
        y, y_past = w[b:end].reshape(steps), w[a:b].reshape(self.past, -1)
        return Solution(u.reshape(steps), y, y_past)

    def _infeasible(self, theta: Array, last: Array) -> NumericalError:
        qp, (_, start, end) = self._strict or self._qp, self._cuts
        low, high = qp.low.copy(), qp.high.copy()
        if self.goal.limits_rate:  # the input's own bounds come first
            back = (1 + 1e-6) * (last.clip(*self.goal.u_box) - last)
            first = slice(end, end + len(last))
            low[first] = np.minimum(low[first], back)
            high[first] = np.maximum(high[first], back)
        outputs = np.isin(self._rows, self.span.y_future)
        w = replace(qp, low=low, high=high).relaxed(theta, outputs)
        row = start + int(np.argmax(qp.excess(w)[start:]))
        if qp.excess(w)[row] <= 0:
            return failure("it found feasible bounds infeasible")
        if row < end:
            step, channel = divmod(row - start, self.span.p)
            name, what = "y_bounds", f"output {channel} reaches"
        else:
            step, channel = divmod(row - end, self.span.m)
            name, what = "rate_bounds", f"input {channel} changes by"
        side, bound = "upper", qp.high[row]
        if w[row] < bound:
            side, bound = "lower", qp.low[row]
        error = InfeasibleError(
            f"{name} is infeasible: at step {step} of the horizon, {what} "
            f"{w[row]:.6g} at best, against its {side} bound {bound:g}. "
            "Widen the bounds, or apply this error's .solution"
        )
        error.solution = self._solution(w)
        return error


def repeated(name: str, value: Any, steps: int, labels: Labels) -> Array:
    """A constant repeated for ``steps``; a schedule as it is."""
    rows, n = check.array(name, by_label(name, value, labels)), len(labels)
    if rows.size == 1 or rows.shape in [(n,), (1, n), (n, 1)]:
        return np.full((steps, n), rows.ravel())
    return check.log(name, rows, n)


def window(
    name: str, value: Any, steps: int, labels: Labels, hold: bool = False
) -> Array:
    """Just so many ``steps``. With ``hold``, a constant will do too."""
    shape = steps, len(labels)
    plain = type(value) is np.ndarray and value.dtype == float
    if plain and value.shape == shape and np.vdot(value, value) < np.inf:
        return value  # the usual case, which has to be quick
    value = repeated(name, value, steps, labels) if hold else value
    return check.matrix(name, by_label(name, value, labels), *shape)


def checked(problem: Any) -> Planner:
    """``problem``, if it is one."""
    return check.instance("problem", problem, Planner, "a DeePC or an ARX")
