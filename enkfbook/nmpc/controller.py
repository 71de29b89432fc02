"""The receding horizon, and a plant to try it on."""

from functools import partial
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Covariance, Seed, check, warn
from ..errors import DivergenceError
from ..filters import EnsembleKalmanBucyFilter, EnsembleKalmanFilter
from ..simulation import Plant
from .horizon import FAILURES
from .planning import Planner
from .plans import Plan, closest
from .problem import Problem, models_of

# A filter has lost the plant once its worst miss of a reading has doubled
# this many times, starting from a few of the sensor's standard deviations.
DOUBLINGS = 6


class Controller:
    """Filter, replan at intervals, and apply the plan's law in between.

    Call :meth:`act` and :meth:`observe` once every ``dt``. Arguments that
    are not listed here are those of :func:`plan`; ``guess`` and
    ``previous_input`` serve the first plan.

    With single Euler steps the filter is (8.8), which needs them short, and
    it warns if its estimate runs away. With any other steps it corrects
    the members by the square-root analysis, and then moves them.

    It warns whenever it applies a plan that has not converged. If a guarded
    replan fails, it warns and goes on with the plan that it has. When that
    runs out, or there is none, :meth:`act` raises the failure.

    Parameters
    ----------
    interval : float
        The time between plans: a whole number of ``dt``, and at most the
        horizon.
    iterations, warm_iterations : int, optional
        The sweeps for the first plan, and for each later one, which
        starts from the plan before it: at most 100 and 30 for the guarded
        method, and 3 and 1 for the paper's.
    feedback : bool
        If false, apply the plan's open-loop inputs between plans.
    nominal : bool
        If true, plan for the ensemble's mean alone. With
        ``feedback=False`` this is classical NMPC. A ``margin`` still uses
        the members.
    Q : scalar, diagonal or matrix
        Process noise per unit time for the filter. The plans ignore it.

    Attributes
    ----------
    plan : Plan or None
        The latest plan.

    Examples
    --------
    >>> from enkfbook import simulation
    >>> from enkfbook.nmpc import QuadraticCost
    >>> cost = QuadraticCost(25)
    >>> problem = Problem(np.sin, 1, lambda x: x, 1e-3, cost, cost)
    >>> controller = Controller(problem, [0.8, 1.0, 1.4], horizon=0.5,
    ...                         dt=0.01, interval=0.1, rng=0)
    >>> log = simulation.run(twin(problem, 0.01), controller, 1, 200, rng=1)
    >>> abs(log.x[-1].item()) < 0.2
    True
    """

    def __init__(
        self,
        problem: Problem,
        ensemble: ArrayLike,
        *,
        horizon: float,
        dt: float,
        interval: float,
        realizations: int = 50,
        iterations: int | None = None,
        warm_iterations: int | None = None,
        symmetric: bool = False,
        feedback: bool = True,
        nominal: bool = False,
        Q: ArrayLike = 0.0,
        backend: str = "auto",
        rng: Seed = None,
        method: str = "guarded",
        guess: Any = None,
        margin: float = 0.0,
        previous_input: ArrayLike | None = None,
    ) -> None:
        models = models_of(problem)
        x = models.ensemble(ensemble, least=2)
        rest = realizations, symmetric, backend, method, margin, previous_input
        planner = Planner(models, 1 if nominal else len(x), horizon, dt, *rest)
        self._dt, interval = float(dt), check.positive("interval", interval)
        self._every = round(interval / dt)
        whole = abs(interval / dt - self._every) <= 1e-6 * self._every
        if not whole or interval > horizon * (1 + 1e-9):
            need = f"a whole number of dt={dt}, up to horizon={horizon}"
            raise check.wrong_value("interval", interval, need)
        self._cold = planner.sweeps("iterations", iterations)
        self._warm = planner.sweeps("warm_iterations", warm_iterations, True)
        self._guess, self._feedback = planner.guessed(guess), feedback
        self._planner = planner
        self._rng, filter_rng = check.generator(rng).spawn(2)
        kind: Any = EnsembleKalmanBucyFilter
        f, Q, R = partial(models.rate), check.array("Q", Q), problem.R
        if not models.euler:
            kind = partial(EnsembleKalmanFilter, method="sqrt")
            f, Q, R = partial(models.step, dt=self._dt), Q * dt, R / dt
        self._filter = kind(f, problem.h, Q, R, x, rng=filter_rng)
        self._worst, self._doublings, self._way = 2.0, 0, 0
        self._step = self._planned_at = self._due = 0
        self._law: Plan | None = None
        self.plan: Plan | None = None

    @property
    def mean(self) -> Array:
        """The filter's ``(n,)`` estimate."""
        return self._filter.mean

    @property
    def ensemble(self) -> Array:
        """The filter's members, ``(members, n)``. Assign to replace them."""
        return self._filter.ensemble

    @ensemble.setter
    def ensemble(self, value: ArrayLike) -> None:
        self._filter.ensemble = value

    def act(self) -> Array:
        """The ``(m,)`` input for the next ``dt``, replanning if it is time."""
        if self._step >= self._due:
            self._replan()
        assert self._law is not None
        elapsed = (self._step - self._planned_at) * self._dt
        return self._law.control(elapsed, self.mean, self._planner.before)

    def observe(self, u: ArrayLike, y: ArrayLike) -> None:
        """Take the input applied and the sensor's mean reading over ``dt``.

        That reading is ``dy / dt``: it is ``h(x)`` plus noise of
        covariance ``R / dt``. It belongs to the state at the start of the
        step. NaN marks an entry that is missing.
        """
        models = self._planner.models
        u = check.vector("u", u, models.m)
        y = check.vector("y", y, models.R.size, missing=True)
        if models.euler:
            self._filter.step(y * self._dt, self._dt, u)
        else:
            self._filter.update(y)
            self._filter.predict(u)
        self._step, self._planner.before = self._step + 1, u
        if models.euler:
            self._watch(self._filter.innovation / models.R.sd / self._dt**0.5)

    def _watch(self, misses: Array) -> None:
        """Warn once if the filter's misses keep growing."""
        miss = np.fmax.reduce(np.abs(misses))
        if miss > 2 * self._worst:
            self._worst, self._doublings = miss, self._doublings + 1
            if self._doublings == DOUBLINGS:
                warn(
                    f"the estimate is running away: at step {self._step} it "
                    f"misses a reading by {miss:.3g} standard deviations. "
                    "Likely causes: too small a Q, or a dt that is too long "
                    'for Euler steps; use stepping="rk4", or "discrete"'
                )

    def _replan(self) -> None:
        try:
            plan = self._next_plan()
        except FAILURES as error:
            failure = f"planning failed at step {self._step}: {error}"
            ahead = self.plan.times[-1] / self._dt if self.plan else 0
            left = self._planned_at + int(ahead + 1e-9) - self._step
            if left < 1 or self._planner.method == "paper":
                if isinstance(error, DivergenceError):
                    raise DivergenceError(failure) from None
                raise
            made = self._planned_at
            warn(f"{failure}. Going on with the plan of step {made}")
            self._due = self._step + min(self._every, left)
            return
        if not plan.converged:
            warn(
                "applying a plan that has not converged, at step "
                f"{self._step}. Likely causes: too few iterations, a poor "
                "guess, too long a dt or horizon, an ensemble whose forecast "
                'overflows, or method="paper"'
            )
        self.plan = plan
        self._law = plan if self._feedback else plan.open_loop()
        self._planned_at, self._due = self._step, self._step + self._every

    def _next_plan(self) -> Plan:
        planner, now = self._planner, self._step * self._dt
        attempt = partial(planner, self.ensemble.copy(), self._rng, now)
        if self.plan is None:
            return attempt(self._cold, self._guess)
        # A manoeuvre comes nearer at each step, so its plan is moved on. But
        # a plant that is held against a limit makes the same plan each time.
        # We start in whichever way would have been better the last time.
        steps = self._step - self._planned_at
        starts = [planner.moved_on(self.plan, k) for k in (steps, 0)]
        try:
            plan = attempt(self._warm, starts[self._way])
        except FAILURES:
            if planner.method == "paper":
                raise
            return attempt(self._cold, (None, None))  # start afresh
        if planner.models.limited:
            self._way = closest(plan, [law for law, _ in starts if law])
        return plan


def twin(
    problem: Problem, dt: float, *, Q: ArrayLike = 0.0, substeps: int = 1
) -> Plant:
    """The plant (8.1) itself, for :func:`enkfbook.simulation.run`.

    It steps as the problem says, but ``substeps`` times as finely as a
    controller's model does, and reports ``dy / dt`` at the start of each
    step. ``Q`` is the covariance of its process noise per unit time.
    """
    models, dt = models_of(problem), check.positive("dt", dt)
    pieces, noise = models.pieces(substeps), Covariance("Q", Q, models.states)

    def plant(
        k: int, x: Array, u: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        nonlocal noise
        n, m = (len(x), models.m) if problem.G is None else models.G(x).shape
        check.fits_plant(x, u, n, m)
        output = models.h.finite(f"step {k}", x)
        models.R, noise = models.R.sized(len(output)), noise.sized(n)
        moved = models.step(x, u, dt, pieces) + dt**0.5 * noise.sample(rng)
        return moved, output + models.R.sample(rng) / dt**0.5

    return plant
