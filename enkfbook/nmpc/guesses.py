"""Where the guarded sweeps start, if there is no sound plan to start from."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._checks import Array
from . import guarded
from .guarded import CONVERGED, finish, improve, shortened, start
from .horizon import FAILURES, SETTLED, Forecast, Horizon, Sweep, apply
from .models import Inputs
from .paper import Law, forward

TRIAL = 15  # the sweeps that a guess gets before the guesses are compared
NUDGE = 0.01  # the size of a nudge, where an input of size one costs a half
TIMID = 30  # how many times dearer the input is in the last guess


def idle(horizon: Horizon, u: Array | None = None) -> Law:
    """The law that holds ``u``, where it is finite, or the steady input."""
    steady = horizon.inputs.steady
    u = steady if u is None else np.where(np.isinf(u), steady, u)
    return Law.playing(u[None], len(horizon.times), horizon.models.n)


def within_limits(
    horizon: Horizon, law: Law, iterations: int, deviations: Array
) -> tuple[Horizon, Sweep]:
    """Finish the plan from ``law``, and if it fails, try a safe start too.

    From far beyond a limit there may be no way back that is downhill, as
    when a reactor has ignited. The safe start holds the steady input, or
    else a bound, whichever passes the limits least.
    """

    def fault(done: Horizon, sweep: Sweep) -> float:  # above one is a failure
        return max(done.excess(sweep.forecast), sweep.promise / CONVERGED)

    first = finish(horizon, law, iterations, deviations)
    if not horizon.models.limited or fault(*first) <= 1:
        return first
    tries = []
    for u in (None, horizon.inputs.low, horizon.inputs.high):
        with suppress(*FAILURES):
            forecast = forward(horizon, law := idle(horizon, u))
            tries.append((first[0].excess(forecast), law))
    with suppress(*FAILURES):
        _, law = min(tries, key=lambda each: each[0])
        afresh = replace(horizon, penalty=None)
        second = finish(afresh, law, iterations, deviations)
        if fault(*second) <= max(1, fault(*first) / 2):
            return second
    return first


def best(horizon: Horizon, iterations: int) -> Sweep:
    """The cheapest plan that our guesses lead to, for a known state."""
    steady, trial = idle(horizon), min(iterations, TRIAL)
    found: list[Sweep] = []

    def attempt(law: Law, sweeps: int) -> None:
        found.append(improve(horizon, start(horizon, law), sweeps))

    def cheapest() -> Sweep:
        first = found[0].forecast
        return max(found, key=lambda s: horizon.saving(first, s.forecast))

    with suppress(*FAILURES):
        attempt(regulator(horizon), trial)
    with suppress(*FAILURES if found else ()):
        attempt(steady, trial)
    nudge = NUDGE * horizon.reach
    with suppress(*FAILURES):
        # A plan that does nothing may be balanced on a saddle.
        if np.all(np.abs(cheapest().u - steady.base) < nudge):
            phase = np.linspace(0, np.pi, len(steady.base))[:, None]
            wave = np.cos(phase + np.arange(len(nudge)))
            attempt(Law(steady.gain, steady.base + nudge * wave), trial)
    if cheapest().promise < SETTLED or iterations == trial:
        return cheapest()
    # A problem this hard may have several minima. Timid inputs have to
    # work with the plant, not against it, and so may find another.
    found[:] = [improve(horizon, cheapest(), iterations - trial)]
    E, moves, inverse, *rest = horizon.inputs
    dear = Inputs(TIMID * E, TIMID * moves, inverse / TIMID, *rest)
    timid = replace(horizon, inputs=dear)
    with suppress(*FAILURES):
        sweep = improve(timid, start(timid, steady), trial)
        attempt(shortened(timid, sweep, 0), iterations - trial)
    return cheapest()


@np.errstate(all="ignore")
def regulator(horizon: Horizon) -> Law:
    """LQR at the goal: the backward pass along a path that rests there."""
    models, steady, T = horizon.models, idle(horizon), horizon.times[-1]
    u = steady.base if models.plain else horizon.inputs.clip(steady.base)

    def resting(x: Array) -> tuple[Forecast, guarded.Linearized]:
        G = models.G(x) if models.plain else u
        zero, held = np.zeros((len(x), 1, models.n, models.n)), u[:, None]
        drift = horizon.rate(x, u)[:, None]
        still = Forecast(x[:, None], drift, zero, zero, held, held, G.copy())
        return still, guarded.linearize(horizon, steady, still)

    # The goal is a Newton step from the start, on the state's cost alone.
    path = np.tile(horizon.members, (len(horizon.times), 1))
    near, n = resting(path)[1], models.n
    gradient = (T * near.gradient[:-1] + near.gradient[-1])[:, :n]
    hessian = (T * near.W[:-1] + near.W[-1])[:, :n, :n]
    units = np.sqrt(hessian.diagonal(0, 1, 2))
    units[units == 0] = 1
    inverse = np.linalg.pinv(hessian / units[:, None] / units[..., None], 1e-8)
    goal = path - apply(inverse, gradient / units) / units
    sweep = guarded.backward(horizon, *resting(goal))
    if not models.plain:
        return shortened(horizon, sweep, 1)
    return Law.of(sweep.slope, sweep.offset, sweep.near.G, horizon.inputs)
