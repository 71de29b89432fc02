"""Offset-free control: learn the load, and aim at a state that can last."""

import numpy as np

from .._checks import Array, warn
from .planner import Planner
from .qp import BoxQP
from .solution import Steady
from .span import Misfit, in_order

_NEAR = 0.01  # a miss that needs no warning, as a part of the output's size


class OffsetFree:
    """The one-step predictor, with a slowly changing load added to it.

    The load is the running mean (9.18) of the predictor's residuals. Once
    the loop rests, the predictor is therefore exact there, whatever was
    wrong with it, and so is its steady state. It is kept as a part of the
    predictor's constant, which is the last column of ``one_step``.
    """

    def __init__(self, problem: Planner, y_past: Array) -> None:
        self._span, self._goal = span, goal = problem.span, problem.goal
        rows, columns = problem.one_step.shape
        #: As the problem's, but it only shifts the outputs that it knows
        self.one_step = np.eye(rows, columns, k=len(span.u_past) + span.p)
        self.one_step[-span.p :] = problem.one_step[-span.p :]
        self._qp = _steady_qp(problem)
        self._y = y_past  # as measured: a filter would feed the load back
        self._noise = np.zeros(span.p)  # the residuals' usual size
        #: How much the measured inputs have lately exceeded their forecast
        self.bias = np.zeros(len(goal.measured))
        self._steps = self._readings = 0
        # When the reference went out of reach, and by how much at worst
        self._missed_since, self._worst = 0, 0.0
        self._warned_of: Array | None = None

    def observe(
        self, u_past: Array, u: Array, y: Array, forecast: Array | None
    ) -> None:
        """Learn from one step, and from the forecast that was made for it."""
        rate, seen = 1 / self._span.horizon, ~np.isnan(y)
        theta = np.concatenate((u_past, self._y, u, 1.0), axis=None)
        expected = self.one_step[-len(y) :] @ theta
        y = np.where(seen, y, expected)
        if self._readings >= len(self._y):  # the first window is a guess
            self.one_step[-len(y) :, -1] += rate * (y - expected)
            self._noise += rate * (abs(y - expected) - self._noise)
        if forecast is not None:
            error = u[self._goal.measured] - forecast
            self.bias += rate * (error - self.bias)
        self._y = np.vstack([self._y[1:], y])
        self._readings += bool(seen.any())
        self._steps += 1

    def aim(self, reference: Array, measured: Array) -> tuple[Steady, Steady]:
        """The target, and the steady state to plan about, as in (9.21).

        The target is the steady state within the bounds that is nearest
        ``reference``. In an overload it may be far worse than where the
        plant is now, and there is no sense in hurrying there. The nearer the
        plant still is, the more we plan about (9.20), which ignores bounds.
        """
        m, root = self._span.m, self._goal.Q.root
        constant = self.one_step[-len(reference) :, -1]
        theta = np.concatenate((reference, measured, constant, [1]))
        found = self._qp.solve(theta)
        if found is None:  # the plant drifts whatever we do
            about = self._qp.K @ theta
            target = np.append(about[:m].clip(*self._goal.u_box), self._y[-1])
        elif found[1] is None:  # no bound is in the way
            about = target = found[0]
        else:
            free, target = self._qp.K @ theta, found[0]
            now, then = (
                np.sum((root @ (y - free[m:])) ** 2)
                for y in (self._y[-1], target[m:])
            )
            about = free + (target - free) * (now / then if now < then else 1)
        self._warn_if_missed(reference, target[m:])
        return Steady(target[:m], target[m:]), Steady(about[:m], about[m:])

    def _warn_if_missed(self, reference: Array, y: Array) -> None:
        """Warn once of a miss that lasts, and is larger than the noise."""
        near = _NEAR * self._span.size[-len(y) :] + self._noise
        misses = abs(y - reference) / near * (self._goal.Q.diagonal > 0)
        j = misses.argmax()
        # A miss that has halved may be due to a load that is not yet learnt.
        if misses[j] < max(1, self._worst / 2):
            self._missed_since, self._worst = self._steps, 0
            if np.any(reference != self._warned_of):
                self._warned_of = None
            return
        self._worst = max(self._worst, misses[j])
        lasted = self._steps - self._missed_since
        if lasted >= 3 * self._span.horizon and self._warned_of is None:
            self._warned_of = reference
            warn(
                f"the reference cannot be held: output {j} can rest at "
                f"{y[j]:.4g}, not {reference[j]:.4g}. Aiming at the nearest "
                "steady state, which is the controller's .target. To get "
                "nearer, widen the bounds or ask less of the outputs"
            )


def _steady_qp(problem: Planner) -> BoxQP:
    """The QP for the ``(u, y)`` at which the plant is to rest.

    Its parameters are the reference, the measured inputs, the predictor's
    constant, and one. Of the steady states (9.19), it comes as near to the
    reference as it can, by ``Q``. With inputs to spare, it then takes those
    nearest the operating point, by ``R``.
    """
    span, goal = problem.span, problem.goal
    m, p, point, size = span.m, span.p, span.point, span.size
    u, y = np.split(np.eye(m + p), [m])  # these pick from (u, y)
    residual = y - problem.one_step[-p:, :-1] @ span.at_rest[span.causes(1)]
    cuts = np.cumsum([p, len(goal.measured), p])
    reference, measured, constant, one = np.split(np.eye(cuts[-1] + 1), cuts)

    def misfit(rows: Array, target: Array) -> Misfit:
        """In the log's scale, about the operating point."""
        length = np.linalg.norm(rows * size) or 1
        target = target - (rows @ point)[:, None] * one
        return Misfit(rows * size / length, target / length)

    fixed, resting = size[goal.measured, None], point[:m, None] * one
    K, (_, _, toward, *spare) = in_order(
        [
            misfit(residual / size[m:, None], constant / size[m:, None]),
            misfit(u[goal.measured] / fixed, measured / fixed),
            misfit(goal.Q.root @ y, goal.Q.root @ reference),
            misfit(goal.R.root @ u, goal.R.root @ resting),
        ],
        span.tolerance,
    )
    # At a bound, moving a spare input costs next to nothing.
    cheap = [1e3 * W / (np.linalg.norm(W) or 1) for W in spare]
    W = np.hstack([toward / (np.linalg.norm(toward) or 1), *cheap])
    reach = np.linalg.qr(W)[0]
    reach[np.linalg.norm(reach, axis=1) < 1e-8] = 0
    K = size[:, None] * K + point[:, None] * one
    low, high = np.hstack([goal.u_box, goal.y_box])
    return BoxQP(K, size[:, None] * W, low, high, size, reach)
