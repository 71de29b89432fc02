"""A problem in a receding horizon, with or without the EKF."""

import copy
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Covariance, check, warn
from .._checks.logs import Labels, by_label
from ..filters import KalmanFilter
from .goal import weight
from .offset import OffsetFree
from .planner import Planner, checked, repeated, window
from .solution import InfeasibleError, Solution, Steady
from .watch import Watch


class Controller:
    """Solve, apply the first inputs, and slide the window of the past.

    The ``y`` given to :meth:`observe` pairs with ``u`` as in the log. A
    missing output is replaced with its prediction.

    It warns, once, if the loop is going wrong and the plant is not doing
    what the model predicts: a valve that works backwards, a new delay, or
    a reading such as -999. A new load or reference is no cause for that.

    Parameters
    ----------
    problem : DeePC or ARX
        What is solved at each step.
    reference : scalar, (p,) or (steps, p)
        A constant, or a schedule, which is previewed over the horizon and
        whose last row is held.
    noise : (process, measurement), optional
        Switches on the EKF, (7.37) and (7.38). Each is a covariance of
        the ``p`` outputs: scalar, diagonal or matrix. See
        :func:`estimate_noise`.
    u_past, y_past : (past, m), (past, p), or one row to repeat
        The steps before the first. By default the plant is taken to rest
        at the operating point.
    inputs_per_solve : int
        How many steps of each plan to apply.
    relax : bool
        If the output bounds are infeasible, warn and apply the plan that
        breaks them least, where :meth:`act` would otherwise raise.
    offset_free : bool
        Leave no steady error under a constant load, a wrong gain or an
        input weight. The load is learnt over about one horizon, and plans
        are made about the steady state that holds the reference. If none
        does, the controller takes the nearest by ``Q``, and warns once
        that has lasted for three horizons. In an overload the input goes
        to the bound that helps.

    Attributes
    ----------
    solution : Solution or None
        The latest plan.
    relaxed : int
        How many plans have broken the output bounds.
    target : object or None
        With ``offset_free``, the steady state of the latest plan: its
        ``u`` is ``(m,)`` and its ``y`` is ``(p,)``.

    Examples
    --------
    >>> from enkfbook import simulation
    >>> from enkfbook.deepc import DeePC
    >>> plant = simulation.linear_plant(0.9, 1, 1, R=0.01)
    >>> drive = simulation.Playback(np.random.default_rng(0).normal(size=200))
    >>> log = simulation.run(plant, drive, 0, 200, rng=1)
    >>> problem = DeePC(log.u, log.y, past=2, horizon=5, Q=1, R=0.01,
    ...                 lambda_y=1e4, lambda_g=10, u_bounds=(-1, 1))
    >>> controller = Controller(problem, reference=5, noise=(1e-3, 0.01))
    >>> round(simulation.run(plant, controller, 0, 40, rng=2).x[-1].item())
    5
    """

    def __init__(
        self,
        problem: Planner,
        reference: ArrayLike,
        *,
        noise: Any = None,
        u_past: ArrayLike | None = None,
        y_past: ArrayLike | None = None,
        inputs_per_solve: int = 1,
        relax: bool = False,
        offset_free: bool = False,
    ) -> None:
        self._problem = checked(problem)
        past, self._horizon = problem.past, problem.horizon
        self._every = check.count("inputs_per_solve", inputs_per_solve)
        if self._every > self._horizon:
            need = f"at most horizon={self._horizon}"
            raise check.wrong_value("inputs_per_solve", inputs_per_solve, need)
        self._span = span = problem.span
        u_past = span.point[: span.m] if u_past is None else u_past
        y_past = span.point[span.m :] if y_past is None else y_past
        self._u = _start("u_past", u_past, past, span.u_labels)
        self._y = _start("y_past", y_past, past, span.y_labels)
        self._filter = None
        if noise is not None:
            self._filter = _filter(noise, self._y, span.y_labels)
        self._relax, self.relaxed = relax, 0
        self.solution: Solution | None = None
        self.target: Steady | None = None
        self._offset = None
        if check.flag("offset_free", offset_free):
            self._offset = OffsetFree(problem, self._y)
        self._watch = Watch(problem, self._u[-1], offset_free)
        self._inputs = self._u  # those of the latest plan
        #: That plan's next window of outputs and its multipliers, if fresh
        self._optimum: tuple[Array, Array | None] | None = None
        self._forecast: Array | None = None
        self.set_reference(reference)

    @property
    def y_past(self) -> Array:
        """The last ``(past, p)`` outputs, filtered if there is a filter."""
        return self._y.copy()

    def set_reference(self, reference: ArrayLike) -> None:
        """Follow a new reference, whose first row belongs to this step."""
        labels = self._span.y_labels
        self._reference = self._schedule("reference", reference, labels)
        self._age, self._optimum = self._every, None

    def set_forecast(self, rows: ArrayLike | None) -> None:
        """Expect these values of the measured inputs, from this step on.

        ``rows`` is a constant or a schedule, as a reference is. With None,
        as at the start, they are expected to keep their last values.
        :meth:`act` returns the forecast in their channels, and
        :meth:`observe` needs what was really measured.
        """
        if rows is not None:
            labels = self._problem.goal.forecast_labels()
            rows = self._schedule("forecast", rows, labels)
        self._forecast = rows
        self._age, self._optimum = self._every, None

    def act(self) -> Array:
        """The ``(m,)`` input to apply now."""
        if self._age >= self._every:
            self.solution, self._age = self._solve(), 0
            self._inputs = self.solution.u.copy()
        return self._inputs[self._age].copy()

    def observe(self, u: ArrayLike, y: ArrayLike) -> None:
        """Take the input applied and the measurement, which may hold NaN."""
        span = self._span
        u = check.vector("u", by_label("u", u, span.u_labels), span.m)
        y = by_label("y", y, span.y_labels)
        y = check.vector("y", y, span.p, missing=True)
        complete = check.all_finite(y)
        if self._filter is not None:
            kf = copy.copy(self._filter)  # a failure leaves ours as it was
            expected, jacobian = self._next_window(u, complete)
            kf.predict(A=jacobian)
            kf.mean = expected
            kf.update(y)
            self._filter, self._y = kf, kf.mean.reshape(self._y.shape)
        else:
            newest = y
            if not complete:
                expected, _ = self._next_window(u, complete)
                newest = np.where(np.isnan(y), expected[-len(y) :], y)
            self._y = np.concatenate([self._y[1:], newest[None]])
        if self._offset is not None:
            foreseen = None if self._forecast is None else self._forecast[0]
            self._offset.observe(self._u, u, y, foreseen)
        self._u = np.concatenate([self._u[1:], u[None]])
        reference = self._reference[0]
        if len(self._reference) > self._horizon:
            self._reference = self._reference[1:]
        if self._forecast is not None and len(self._forecast) > self._horizon:
            self._forecast = self._forecast[1:]
        self._age, self._optimum = self._age + 1, None
        self._watch.observe(u, y if complete else self._y[-1], reference)

    def _schedule(self, name: str, value: Any, labels: Labels) -> Array:
        rows = repeated(name, value, 1, labels)
        return np.pad(rows, [(0, self._horizon - 1), (0, 0)], "edge")

    def _solve(self) -> Solution:
        reference, forecast = self._reference[: self._horizon], self._forecast
        if forecast is not None:
            forecast = forecast[: self._horizon]
        about = None
        if self._offset is not None:
            measured = self._u[-1, self._problem.goal.measured]
            if forecast is not None:
                forecast = forecast + self._offset.bias
                measured = forecast[0]
            self.target, about = self._offset.aim(reference[0], measured)
            # Until the reference moves, ask only for what can be held.
            same = (reference == reference[0]).all(axis=1, keepdims=True)
            reference = np.where(same, about.y, reference)
        try:
            plan, multipliers = self._problem.optimum(
                self._u, self._y, reference, forecast, about
            )
        except InfeasibleError as error:
            if not self._relax:
                raise
            if not self.relaxed:
                warn(f"{error}. Applying it")
            self.relaxed += 1
            return error.solution
        if self._filter is not None and self._offset is None:  # (7.33)
            shifted = np.concatenate((plan.y_past[1:], plan.y[0]), axis=None)
            self._optimum = shifted, multipliers
        return plan

    def _next_window(self, u: Array, seen: bool) -> tuple[Array, Array]:
        """The next window of outputs, and its Jacobian in the present one."""
        # The paper's predictor is the plan itself. It holds only for the
        # planned input, and it leans towards the reference, so it must not
        # stand in for a measurement.
        if seen and self._optimum and np.array_equal(u, self.act()):
            shifted, multipliers = self._optimum
            return shifted, self._problem.window_slope(multipliers)
        theta = np.concatenate((self._u, self._y, u, 1.0), axis=None)
        one_step = (self._offset or self._problem).one_step
        return one_step @ theta, one_step[:, self._u.size : -len(u) - 1]


def _start(name: str, value: Any, past: int, labels: Labels) -> Array:
    return window(name, value, past, labels, hold=True).copy()


def _filter(noise: Any, y_past: Array, labels: Labels) -> KalmanFilter:
    """The filter on (7.34): both noises act on the newest output."""
    (past, p), n = y_past.shape, y_past.size
    first, second = check.pair("noise", noise, "a pair (process, measurement)")
    Q = weight("the process noise", first, labels).matrix
    R = weight("the measurement noise", second, labels).matrix
    Covariance("the sum of the two noises", Q + R, definite=True)
    C = np.eye(n)[-p:]
    cov = np.kron(np.eye(past), R)
    return KalmanFilter(np.eye(n), C, C.T @ Q @ C, R, y_past.ravel(), cov)
