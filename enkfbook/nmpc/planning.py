"""One plan, by either method: its settings, its start and its result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array, ArrayLike, Function, Seed, check, warn
from ..regression import mean_of
from . import guarded, guesses, paper
from .horizon import FAILURES, SETTLED, Horizon, Sweep, apply
from .limits import Penalty
from .models import Models
from .paper import Law
from .plans import Plan, law_of
from .problem import Problem, QuadraticCost, models_of

#: Each method's sweeps for a first plan, and for one that follows another.
SWEEPS = {"guarded": (100, 30), "paper": (3, 1)}
# The lone sweep of one of the paper's replans must also catch up with the
# horizon. So only a wild one, which promises this many times the cost, counts
# against its convergence.
WILD = 3.0
Start = tuple[Law | None, Penalty | None]


class Planner:
    """The checked settings of a plan, to be used on many ensembles."""

    def __init__(
        self,
        models: Models,
        members: int,
        horizon: float,
        dt: float,
        realizations: int,
        symmetric: bool,
        backend: str,
        method: str,
        margin: float,
        before: ArrayLike | None,
    ) -> None:
        self.method = check.choice("method", method, *SWEEPS)
        self.margin = check.positive("margin", margin, or_zero=True)
        bounded = np.isfinite([models.inputs.low, models.inputs.high]).any()
        simple = models.plain and models.constant and not (bounded or margin)
        if method == "paper" and not simple:
            raise ValueError(
                'method is "paper", which needs single Euler steps, a '
                "constant G and no u_bounds, x_bounds, limits, margin or "
                'rate_weight; use method="guarded"'
            )
        horizon = check.positive("horizon", horizon)
        dt = check.positive("dt", dt)
        if dt > horizon:
            raise check.wrong_value("dt", dt, f"at most horizon={horizon}")
        count = check.count("realizations", realizations)
        self.nominal = members == 1
        self.futures = 1 if self.nominal else count  # nothing to learn
        n, m, p = models.n, models.m, models.R.size
        check.affordable(
            f"horizon / dt = {horizon / dt:.3g} steps with "
            f"realizations={count} of {members} members",
            self.futures,
            horizon / dt * (10 * (n + m) ** 2 + 2 * p) + 8 * members * (n + p),
        )
        steps = math.ceil(horizon / dt - 1e-9)
        end = horizon if models.plain else steps * dt
        self.times = np.linspace(0, end, steps + 1)
        self.models, self.symmetric = models, symmetric
        self.kernel = _kernel(backend)
        before = models.inputs.steady if before is None else before
        self.before = check.per_channel("previous_input", before, m)
        self.penalty: Penalty | None = None  # of the last plan, if it held

    def sweeps(self, name: str, value: int | None, warm: bool = False) -> int:
        """A checked number of sweeps; None is the method's own."""
        if value is None:
            return SWEEPS[self.method][warm]
        return check.count(name, value)

    def guessed(self, guess: Any) -> Start:
        """The law that a user's guess stands for."""
        if guess is None:
            return None, None
        n, m, times = self.models.n, self.models.m, self.times
        if isinstance(guess, Plan):
            G = guess.G[0] if guess.G.ndim > 2 else guess.G
            check.matrix("guess.G", G, n, m)
            k = np.rint(times / guess.times[1]).astype(int)
            k = np.minimum(k, len(guess.times) - 2)
            return law_of(guess, self.models, k), None
        if callable(guess):
            guess = [check.per_channel("guess", guess(t), m) for t in times]
        u = check.array("guess", guess)
        if u.size in (1, m):
            u = check.per_channel("guess", u, m)[None]
        return Law.playing(check.log("guess", u, m), len(times), n), None

    def moved_on(self, plan: Plan, steps: int) -> Start:
        """The last plan, some steps later. Its last stretch serves twice."""
        k, penalty = np.arange(len(self.times)), self.penalty
        # A guarded plan's last slope is the terminal cost's, and not a law.
        last = k[-1] if self.method == "paper" else k[-2]
        k = np.where(k + steps <= last, k + steps, k)
        if penalty:  # it softens again, unless the next plan needs it stiff
            prices, softer = penalty.prices[k[1:] - 1], penalty.stiffness / 2
            penalty = penalty._replace(prices=prices, stiffness=softer)
        return law_of(plan, self.models, k), penalty

    def __call__(
        self, x: Array, rng: Any, now: float, iterations: int, start: Start
    ) -> Plan:
        """Sweep on fixed futures, from the law of ``start`` if it has one."""
        models, times, (law, penalty) = self.models, self.times, start
        dt = float(times[1])
        noise = models.R.sample(rng, len(times), self.futures)
        moved = _motion(models.problem.running_cost, now + times)
        last = _motion(models.problem.terminal_cost, now + times[-1:])
        task = models, models.inputs, times, dt, moved, last
        members = mean_of(x)[None] if self.nominal else x
        futures = members, self.before, dt**0.5 * models.R.decorrelate(noise)
        horizon = Horizon(*task, *futures, self.kernel, penalty)
        if self.method == "paper":
            law = law or guesses.idle(horizon)
            sweep = paper.sweeps(horizon, law, iterations, self.symmetric)
            limit = WILD if now > 0 and iterations == 1 else guarded.CONVERGED
            converged = bool(sweep.promise < limit)
            return replace(self._plan(horizon, sweep), converged=converged)
        away = self.margin * (x - mean_of(x))
        plan = self._guarded(horizon, law, iterations, away)
        if plan.excess > 1:
            warn(
                f"the plan made at t = {now:g} breaks x_bounds or limits, by "
                f"{plan.excess:.3g} times the tolerance. Likely causes: the "
                "state is already too near or past a limit, the inputs are "
                "too weak, or the horizon is too short to see a limit coming"
            )
        return plan

    def _guarded(
        self, futures: Horizon, law: Law | None, iterations: int, away: Array
    ) -> Plan:
        """The plan for the mean alone, and from it that for the futures."""
        mean, noise = mean_of(futures.members)[None], futures.innovations
        alone = replace(futures, members=mean, innovations=0 * noise[:, :1])
        if law is None:
            sweep = guesses.best(alone, iterations)  # which ignores limits
            if self.models.limited:
                law = guarded.shortened(alone, sweep, 0)
        if law is not None:
            alone, sweep = guesses.within_limits(alone, law, iterations, away)
        nominal = self._plan(alone, sweep)
        # The prices of a hopeless plan are no guide to the next.
        hopeless = alone.excess(sweep.forecast, margin=True) > 1
        self.penalty = None if hopeless else alone.penalty
        if self.nominal:
            return nominal
        # With noise that averages zero, no plan can profit from its luck.
        noise = noise - mean_of(noise)[:, None]
        noise *= np.sqrt(self.futures / max(self.futures - 1, 1))
        futures = replace(futures, innovations=noise, penalty=alone.penalty)
        law = law_of(nominal, self.models)
        try:
            plan = self._plan(*guarded.finish(futures, law, iterations, away))
        except FAILURES:
            return replace(nominal, converged=False)
        if plan.converged and plan.excess <= max(1, nominal.excess):
            return plan
        # The futures have parted so far that no one affine law suits them.
        return replace(nominal, means=paper.forward(futures, law).mean.copy())

    def _plan(self, horizon: Horizon, sweep: Sweep) -> Plan:
        models, forecast, n = self.models, sweep.forecast, self.models.n
        slope, offset, law = sweep.slope, sweep.offset, None
        settled = sweep.promise <= SETTLED
        if not models.plain:
            law = guarded.shortened(horizon, sweep, float(settled))
            held = apply(slope[:, :n, n:], sweep.near.x[:, n:])
            slope, offset = slope[:, :n, :n], offset[:, :n] + held
        elif self.method == "guarded" and not settled:
            offset = guarded.anchored(horizon, sweep)
        if self.symmetric:
            slope, offset = paper.symmetrized(slope, offset, forecast.centre)
        G = forecast.G if models.plain else sweep.near.G[:, :n]
        u = np.array([sweep.u, sweep.u + sweep.move]) - models.inputs.steady
        return Plan(
            self.times.copy(),
            slope,
            offset,
            (G[0] if models.plain and models.constant else G).copy(),
            forecast.mean.copy(),
            float(np.abs(sweep.move).max() / (np.abs(u).max() or 1)),
            converged=bool(sweep.promise < guarded.CONVERGED),
            nominal=not forecast.cov.any(),
            excess=horizon.excess(forecast),
            _inputs=models.inputs,
            _law=law,
            _before=mean_of(forecast.before),
        )


def _motion(cost: Any, times: Array) -> Array:
    """How far a target is from where ``cost.gradient(x)`` now has it."""
    if isinstance(cost, QuadraticCost):
        return cost.motion(times) - cost.motion(0)
    return np.zeros((1, 1))


def _kernel(backend: str) -> Function:
    """What turns a function of the passes into the one to call."""
    if check.choice("backend", backend, "auto", "numpy", "numba") != "numpy":
        try:
            from . import kernels
        except ImportError as error:
            if backend == "numba":
                raise ValueError(
                    'backend is "numba", which needs the fast extra: '
                    'pip install "enkfbook[fast]"'
                ) from error
        else:
            return kernels.twin
    return _itself


def _itself(function: Function) -> Function:
    return function


def plan(
    problem: Problem,
    ensemble: ArrayLike,
    *,
    horizon: float,
    dt: float,
    realizations: int = 50,
    iterations: int | None = None,
    symmetric: bool = False,
    backend: str = "auto",
    rng: Seed = None,
    method: str = "guarded",
    guess: Any = None,
    margin: float = 0.0,
    previous_input: ArrayLike | None = None,
) -> Plan:
    """Find the feedback law over one horizon.

    Parameters
    ----------
    ensemble : (members, n)
        What is known of the state now. A single member gives the nominal
        (certainty-equivalent) problem.
    horizon, dt : float
        ``dt`` is shortened, if need be, to divide the horizon. For a
        problem that the paper's method would refuse for its model, moves or
        limits, ``dt`` is kept and the horizon is lengthened instead.
    realizations : int
        How many paths of future measurements to simulate.
    iterations : int, optional
        The guarded method stops by itself, or after this many sweeps from
        a guess (100). The paper's makes exactly this many (3). Look at the
        plan's ``converged``.
    symmetric : bool
        Whether to use the symmetric part of the slope in the law.
    backend : "auto", "numpy" or "numba"
        "auto" is numba if it is installed. The results agree to 1e-9.
    method : "guarded" or "paper"
        "guarded" takes the slope from a Riccati step, and only as much of
        each sweep as lowers the forecast's cost. "paper" regresses the
        slope and takes every sweep whole. It can diverge, and takes only
        Euler steps and a constant ``G``, with no bounds, limits or charge
        on moves.
    guess : optional
        Where the sweeps start, which decides the local minimum that they
        find: one input; ``(rows, m)`` inputs, each held for an equal share
        of the horizon; a function of time; or a :class:`Plan`. Without it
        the guarded method tries LQR at the target and the steady input,
        and the paper's starts from the steady input.
    margin : float
        How many of the members' standard deviations to keep from each
        limit and each bound on a state. Their present spread is taken to
        hold throughout the horizon, as in (10.25).
    previous_input : scalar or (m,), optional
        The input until now, from which ``rate_weight`` charges the first
        move. By default it is the steady input.

    Warns
    -----
    UserWarning
        If the plan breaks a limit, or a bound on a state.

    Examples
    --------
    >>> from enkfbook.nmpc import QuadraticCost
    >>> cost = QuadraticCost(1)
    >>> problem = Problem(lambda x: 0 * x, 1, lambda x: x, 1, cost, cost)
    >>> law = plan(problem, [1, 2, 3], horizon=1, dt=0.01, rng=0)
    >>> law.converged, law.control(0, mean=2).round(1).tolist()
    (True, [-2.0])
    """
    models = models_of(problem)
    x = models.ensemble(ensemble)
    choices = realizations, symmetric, backend, method, margin, previous_input
    planner = Planner(models, len(x), horizon, dt, *choices)
    count = planner.sweeps("iterations", iterations)
    return planner(x, check.generator(rng), 0, count, planner.guessed(guess))
