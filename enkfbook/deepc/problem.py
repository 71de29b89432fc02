"""DeePC: the problem (7.20), and its predictor (7.28).

The chapter's unknown is ``g``, with an entry for each window of the log.
Here it is a short vector ``b``, so that a step does not grow with the log:
see (7.40). So ``Y_f`` below is the matrix that takes ``b`` to the chapter's
``Y_f g``, and likewise ``U_p``, ``U_f``, ``Y_p`` and ``g`` itself.

The problem is solved once, for every past and reference. So ``u_p``, ``z``
and ``r`` are matrices too, which pick those values from the arguments of
``solve``. A ``Misfit(U_p, u_p)`` stands for the chapter's ``U_p g - u_p``.
"""

from functools import partial
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Covariance, check, warn
from .._checks.causes import Evidence
from .goal import Goal, weight
from .planner import Planner
from .qp import BoxQP
from .records import Experiment
from .span import Misfit
from .trajectories import Trajectories, checked_trajectories
from .validation import judge

#: On exact data, a ``lambda_y`` this many times ``Q`` means that the past
#: is trusted: a bound may not be met by rewriting it.
TRUSTED = 1e4
#: Feedback that explains more of the noise than this biases the predictor.
_BIASED = 0.01


class DeePC(Planner):
    """Predictive control from a log alone: the problem (7.20).

    It chooses a combination ``g`` of the log's windows that has the given
    past inputs, keeps within the bounds, and minimises ::

        |y - reference|²_Q + |u|²_R
            + lambda_y |its past outputs - y_past|² + lambda_g |g|²

    It warns if it predicts worse than holding the last value does, or if
    ``past`` or ``horizon`` is clearly too short for the plant.

    Parameters
    ----------
    u, y : (steps, m), (steps, p), or lists of such records
        Windows that hold a NaN are left out. If the columns have pandas
        labels, any later argument with the same labels is matched by them.
    past, horizon : int
        The lengths of a window's two parts. ``past`` has to be long
        enough to reveal the plant's state.
    Q, R : scalar, diagonal or matrix
        The weights of one step's outputs and inputs.
    lambda_y : scalar, diagonal or matrix
        Give one for each channel if their units differ. ``np.inf`` fits
        the past as exactly as the data allow.
    lambda_g : float
        Zero suits only data without noise.
    u_bounds, y_bounds : (low, high), optional
        Each side is a scalar, a value for each channel, or None.
    operating_point : "mean" or (u, y), optional
        For a plant that is not linear about zero. A pair is a known
        equilibrium. "mean" takes the log's means, and makes ``g`` sum to
        one, so that they need not be an equilibrium. ``R`` weighs the
        input's distance from this point.
    rate_bounds : (low, high), optional
        On the input's change in one step, the first being from the last
        row of ``u_past``. They have to allow a change of zero.
    rate_weight : scalar, diagonal or matrix
        Adds the weighted squares of those changes to the cost.
    measured : indices or labels
        The channels of ``u`` that we measure but cannot move, such as the
        weather. A plan holds their forecast. They keep their places in
        the weights and bounds, where their entries are ignored.

    Examples
    --------
    >>> from enkfbook import simulation
    >>> drive = simulation.Playback([1, 0, 0, 1, 1, 0, 1, 0, -1, 0, 2, 1])
    >>> log = simulation.run(simulation.linear_plant(0.5, 1, 1), drive, 0, 12)
    >>> problem = DeePC(log.u, log.y, past=1, horizon=3, Q=1, R=1e-9,
    ...                 lambda_y=np.inf, lambda_g=0)
    >>> problem.solve([0], [2], reference=1).u[:2, 0].round(6).tolist()
    [0.5, 0.5]
    >>> problem.predict([0], [2], [1, 0, 0])[:, 0].round(6).tolist()
    [1.0, 1.5, 0.75]
    """

    span: Trajectories

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        *,
        past: int,
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        lambda_y: ArrayLike,
        lambda_g: float,
        u_bounds: Any = None,
        y_bounds: Any = None,
        operating_point: Any = None,
        rate_bounds: Any = None,
        rate_weight: ArrayLike = 0,
        measured: Any = (),
    ) -> None:
        past = check.count("past", past)
        horizon = check.count("horizon", horizon)
        self._lambda_g = check.positive("lambda_g", lambda_g, or_zero=True)
        log = Experiment(u, y, operating_point)
        data = checked_trajectories(log, past, horizon, "past + horizon")
        bounds = u_bounds, y_bounds, rate_bounds
        goal = Goal(log, (Q, R, rate_weight), bounds, measured)
        super().__init__(data, goal)
        self._lambda_y = None  # None stands for infinity
        if np.any(check.array("lambda_y", lambda_y, infinite=True) != np.inf):
            self._lambda_y = weight("lambda_y", lambda_y, log.y_labels)
        self._qp = self._pose(self._lambda_y)
        self._take_precautions(log)

    def _pose(self, lambda_y: Covariance | None) -> BoxQP:
        """The problem (7.20), term by term."""
        H, goal = self.span, self.goal
        U_p, U_f, Y_p, Y_f = H.split(H.basis)  # (7.11)
        u_p, u_rest, z, r = H.split(self._wanted)
        g = np.diag(1 / H.strength)
        costs = [
            H.y_cost(goal.Q, Y_f, r),
            H.u_cost(goal.R, U_f, u_rest),
            Misfit(np.sqrt(self._lambda_g) * g),
        ]
        subject_to = [Misfit(U_p, u_p)]
        if lambda_y is None:  # as in (7.17)
            subject_to.append(Misfit(Y_p, z))
        else:
            costs.append(H.y_cost(lambda_y, Y_p, z))
        return self._within_bounds(costs, subject_to)

    def _predictor(self, H: Trajectories, steps: int) -> Array:
        """The problem (7.28), or (7.39) if only one input is given."""
        n, wanted = steps * H.m, H.wanted(H.causes(steps))
        U_p, U_f, Y_p, _ = H.split(H.basis)
        u_p, u_f, z, _ = H.split(wanted)
        g = np.diag(1 / H.strength)
        costs = [Misfit(np.sqrt(self._lambda_g or 1) * g)]
        subject_to = [Misfit(U_f[:n], u_f[:n]), Misfit(U_p, u_p)]
        subject_to.append(Misfit(H.basis[H.one], wanted[H.one]))
        if self._lambda_y and self._lambda_g:
            costs.append(H.y_cost(self._lambda_y, Y_p, z))
        else:
            subject_to.append(Misfit(Y_p, z))
        K, _ = H.minimise(costs, subject_to)
        return H.unscaled(H.basis @ K)[np.r_[H.y_past, H.y_future]]

    def _take_precautions(self, log: Experiment) -> None:
        """Keep the plan from cheating, and judge the log and the fit."""
        data, goal = self.span, self.goal
        if self._lambda_y and data.exact and np.isfinite(goal.y_box).any():
            size = log.size[log.m :] ** 2
            trust = np.min(self._lambda_y.diagonal * size)
            if trust >= TRUSTED * np.max(goal.Q.diagonal * size):
                self._strict = self._pose(None)
        if not (self._lambda_g or data.exact):
            self._caution = (
                "lambda_g is 0, but the log is noisy or past is too short, "
                "so the plan can promise any output; use lambda_g > 0"
            )
        evidence = Evidence([log.table], log.m, goal.measured, self.horizon)
        feedback = evidence.feedback()
        if feedback and feedback.strength > _BIASED:
            warn(f"{feedback}, or use ARX and compare the two with validate()")
        evidence.check_lengths(self.past, self.horizon, log.affine)
        refit = partial(self._predictor, steps=self.horizon)
        self.motion = judge(self, log, data, refit)
