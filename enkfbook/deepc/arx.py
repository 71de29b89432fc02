"""ARX: fit the next output (9.1), and plan with the cost (9.16).

As in ``problem.py``, the unknown ``b`` picks one of the trajectories that
the predictor allows, and ``Y_f`` takes ``b`` to its future outputs.
"""

from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Covariance, check, warn
from .._checks.causes import CHANCE, Evidence, surprise
from .._checks.windows import require
from .excitation import order_of
from .goal import Goal
from .planner import Planner
from .records import Experiment
from .span import Misfit, Span
from .trajectories import Trajectories, checked_trajectories
from .validation import judge

#: The most by which an unstable fit's error is let grow over the horizon
_GROWTH = 5


class ARX(Planner):
    """Predictive control from one log, with no regulariser to tune.

    It fits the next output to the last ``past`` inputs and outputs by
    least squares, iterates that fit over the horizon, and minimises
    (9.16)::

        |y - reference|²_Q + |u|²_R + E |the error in y|²_Q

    The last term is the cost of the fit's own uncertainty, to first
    order. It keeps a plan to what the log has shown, and fades as the log
    grows. The idea is that of Chiuso, Fabris, Breschi and Formentin.

    The calls and the other arguments are those of :class:`DeePC`. The
    input has to be exciting of order ``past + 1`` only, and the log may
    have been taken under feedback, with dither.

    Parameters
    ----------
    past : int, optional
        By default Akaike's criterion (9.10) chooses it from the log, long
        enough to cover a dead time and to do a Kalman filter's work on a
        noisy sensor. The attribute has the choice.
    feedthrough : bool, optional
        Whether ``y[k]`` responds to ``u[k]``. It has to be False if
        ``u[k]`` was computed from ``y[k]``. By default the log decides,
        on the assumption that any feedback in it was negative, and with a
        warning if it leaves a doubt. The attribute has the choice.

    Examples
    --------
    >>> from enkfbook import deepc, simulation
    >>> plant = simulation.linear_plant(0.9, 1, 1, R=0.01)
    >>> drive = simulation.Playback(np.random.default_rng(0).normal(size=200))
    >>> log = simulation.run(plant, drive, 0, 200, rng=1)
    >>> problem = ARX(log.u, log.y, horizon=10, Q=1, R=1)
    >>> controller = deepc.Controller(problem, 5, offset_free=True)
    >>> loaded = lambda k, x, u, rng: plant(k, x, u - 2, rng)
    >>> round(simulation.run(loaded, controller, 0, 99, rng=2).x[-1].item())
    5
    """

    span: "Predictions"

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        *,
        past: int | None = None,
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        u_bounds: Any = None,
        y_bounds: Any = None,
        operating_point: Any = None,
        rate_bounds: Any = None,
        rate_weight: ArrayLike = 0,
        measured: Any = (),
        feedthrough: bool | None = None,
    ) -> None:
        horizon = check.count("horizon", horizon)
        log = Experiment(u, y, operating_point)
        bounds = u_bounds, y_bounds, rate_bounds
        goal = Goal(log, (Q, R, rate_weight), bounds, measured)
        evidence = Evidence([log.table], log.m, goal.measured, horizon)
        if past is None:  # the best that the input's excitation allows
            inputs = (log.table - log.point)[:, : log.m]
            best, _ = evidence.best_past(log.affine)
            past = max(1, order_of(inputs, best + 1) - 1)
        past = check.count("past", past)
        data = checked_trajectories(log, past, 1, "past + 1")
        sizes = horizon, len(data.scale), past + horizon, log.m + log.p
        check.affordable(f"horizon={horizon}", 4, *sizes)
        if feedthrough is None:
            feedthrough = _same_step_helps(data) and evidence.feedthrough()
        self.feedthrough = check.flag("feedthrough", feedthrough)
        H = Predictions(log, Fit(data, self.feedthrough), horizon)
        super().__init__(H, goal)

        U_p, U_f, Y_p, Y_f = H.split(H.basis)
        u_p, u_rest, z, r = H.split(self._wanted)
        costs = [  # (9.16)
            H.y_cost(goal.Q, Y_f, r),
            H.u_cost(goal.R, U_f, u_rest),
            H.uncertainty(goal.Q),
        ]
        subject_to = [Misfit(U_p, u_p), Misfit(Y_p, z)]
        self._qp = self._within_bounds(costs, subject_to)
        evidence.check_dither()
        evidence.check_lengths(past, horizon, log.affine)
        self._judge(log, data)

    def _predictor(self, H: "Predictions", steps: int) -> Array:
        return H.predictor(steps)

    def _judge(self, log: Experiment, data: Trajectories) -> None:
        fit = self.span.fit
        if fit.noise.any() and fit.spare < len(fit.doubt) / 2:
            warn(
                f"the log has only {data.columns} windows for "
                f"{len(fit.doubt)} coefficients, so the fit follows the noise "
                "and may be unstable. Record for longer, or shorten past"
            )

        def refit(part: Trajectories) -> Array:
            H = Predictions(log, Fit(part, self.feedthrough), self.horizon)
            return H.predictor(self.horizon)

        self.motion = judge(self, log, data, refit)


class Fit:
    """``y = theta @ window + noise``, by (9.3), in the log's scale.

    A window has the rows of a trajectory whose horizon is one, and
    ``theta`` is zero for those that are not in the regressor (9.2). The
    fit's error at a window has covariance ``|doubt @ window|² noise``.
    """

    def __init__(self, data: Trajectories, feedthrough: bool) -> None:
        regressor = np.r_[data.causes(1 if feedthrough else 0), data.one]
        windows = data.basis * data.strength  # stands for all of them
        Phi, Y = windows[regressor].T, windows[data.y_future].T
        # With Phi = U S V', the inverse of Phi' Phi is V S^-2 V'.
        U, S, Vt = np.linalg.svd(Phi, full_matrices=False)
        rounding = data.tolerance * S.max(initial=0)
        r = int(np.count_nonzero(rounding < S))
        require(data.columns, data.past + 1, r + 1, f"{r} coefficients")
        self.past, self.spare = data.past, data.columns - r
        self.doubt = np.zeros((r, len(windows)))
        self.doubt[:, regressor] = Vt[:r] / S[:r, None]  # the root of (9.5)
        self.theta = Y.T @ U[:, :r] @ self.doubt  # (9.3)
        residuals = Y.T - self.theta @ windows
        residuals[np.linalg.norm(residuals, axis=1) < rounding] = 0
        self.noise = residuals @ residuals.T / self.spare  # (9.6)
        shift = np.eye(len(data.y_past), k=data.p)
        shift[-data.p :] = self.theta[:, data.y_past]
        #: The factor by which an error grows in a step, or 1 if it fades
        self.growth = max(1, abs(np.linalg.eigvals(shift)).max())


class Predictions(Span):
    """The trajectories that follow a :class:`Fit` without noise."""

    def __init__(self, log: Experiment, fit: Fit, horizon: int) -> None:
        super().__init__(log, fit.past, horizon)
        self.fit, self.growth, self.tolerance = fit, fit.growth, 1e-11
        u = np.r_[self.u_past, self.u_future[: self.m]]
        y = np.r_[self.y_past, self.y_future[: self.p]]
        #: For each step of the horizon, the rows of the window that ends there
        self._windows = np.array(
            [np.r_[u + k * self.m, y + k * self.p, -1] for k in range(horizon)]
        )
        # They are those with no residual at any step. Iterating the fit
        # would span them too, but loses its digits if the plant is unstable.
        n = len(self.scale)
        rows = np.eye(n, n if log.affine else n - 1)
        predicted = np.vstack(fit.theta @ rows[self._windows])
        residuals = rows[self.y_future] - predicted
        axes = np.linalg.qr(residuals.T, mode="complete")[0]
        self.basis = rows @ axes[:, len(residuals) :]

    def _iterate(self, start: Array) -> Array:
        """Predict the future outputs of each column, in the log's scale.

        What ``start`` has in their rows is added, as noise would be.
        """
        w, outputs = start.copy(), self.y_future.reshape(-1, self.p)
        for window, output in zip(self._windows, outputs, strict=True):
            w[output] += self.fit.theta @ w[window]
        return w

    def predictor(self, steps: int) -> Array:
        """The map from the past and ``steps`` more inputs to all outputs."""
        w = self.unscaled(self._iterate(self.wanted(self.causes(steps))))
        return w[np.r_[self.y_past, self.y_future]]

    def uncertainty(self, Q: Covariance) -> Misfit:
        """The misfit whose square is the last term of (9.16).

        The fit's error acts as noise would, (9.12), but is correlated
        between steps: at i and j, by the product of their windows' doubts.
        On an unstable plant it would grow until it ruled the plan, though
        in truth the next plans correct it. So its growth, in (9.14), is
        capped.
        """
        steps, noise = self.horizon, Covariance("noise", self.fit.noise)
        kicks = np.zeros((len(self.scale), len(self.y_future)))
        kicks[self.y_future] = np.kron(np.eye(steps), noise.root.T)
        effects = self._iterate(kicks)[self.y_future]
        step = np.arange(steps).repeat(self.p)
        fading = min(1, _GROWTH ** (1 / steps) / self.growth)
        effects *= fading ** abs(step[:, None] - step)
        weighted = self.y_cost(Q, effects, effects).rows
        by_step = weighted.reshape(-1, steps, self.p).mT.reshape(-1, steps)
        # (root.T @ root)[i, j] is the joint cost of one kick at both steps.
        root = np.linalg.qr(by_step, mode="r")
        doubts = self.fit.doubt @ self.basis[self._windows]
        rows = np.tensordot(root, doubts, 1)
        return Misfit(rows.reshape(-1, rows.shape[-1]))


def _same_step_helps(data: Trajectories) -> bool:
    """Whether ``u[k]`` helps to fit ``y[k]``, by more than chance would."""
    full, strict = Fit(data, True), Fit(data, False)
    left, before = (
        fit.noise.diagonal() * fit.spare + data.tolerance**2
        for fit in (full, strict)
    )
    return surprise(before / left, full.spare, data.m).max() > CHANCE
