"""A problem on the time grid of one plan: its cost and its derivatives.

Both methods see a step of the model as a rate, ``(x⁺ - x) / dt``. One
Euler step with that rate is exact, however the step was really taken.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, Function
from ..errors import DivergenceError
from ..regression import mean_of
from .models import Inputs, Models

WHERE = "the forecast"
# Sweeps stop when the next one promises less than this share of the cost.
SETTLED = 1e-4
# What a trial may raise: a model can refuse states outside its domain.
FAILURES = (DivergenceError, ValueError)
# Gauss-Legendre quadrature on [-1, 1], which is exact up to degree nine.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(5)


class Forecast(NamedTuple):
    """A forward pass's records. The first axes are time and future."""

    mean: Array  # of the members
    drift: Array  # the mean of their rates, as in (8.10)
    cov: Array  # of the members
    cross: Array  # of the members with their rates
    input: Array  # the law's answer to the mean
    before: Array  # the input of the step before
    G: Array  # (times, n, m): its mean over all members, for a plain problem

    @property
    def centre(self) -> Array:
        """The ``(times, n)`` average of the means over the futures."""
        return mean_of(self.mean)


class Sweep(NamedTuple):
    """A forward pass, and what the backward pass along it found."""

    forecast: Forecast
    u: Array  # the input along the centre of the forecast
    move: Array  # how the backward pass would change it
    slope: Array  # of the costate
    offset: Array
    saving: float  # what the move promises to save
    stake: float  # the size of the cost
    gain: Any = None  # of the guarded method, (10.14)
    H_uu: Any = None  # its curvature in the input
    near: Any = None  # and its linearisation

    @property
    def promise(self) -> float:
        """The saving, as a fraction of the cost."""
        return self.saving / self.stake


@dataclass(frozen=True)
class Horizon:
    """All that stays the same from one sweep of a plan to the next."""

    models: Models
    inputs: Inputs
    times: Array  # from zero
    dt: float
    moved: Array  # how far the running cost's target has moved, at each time
    last_moved: Array  # and the terminal cost's, at the last
    members: Array  # (members, n), at the start
    before: Array  # the input until then
    innovations: Array  # (times, futures, p), decorrelated
    kernel: Function  # compiles a function, if it can
    penalty: Any = None  # on the limits

    def rate(self, x: Array, u: Array) -> Array:
        """The mean rate over one step, for rows of states and inputs."""
        if self.models.euler:
            return self.models.rate(x, u)
        return (self.models.step(x, u, self.dt) - x) / self.dt

    def rates(self, rows: Array, forecast: Forecast, k: int) -> Array:
        """Those of all members at step ``k``, less ``G u`` if G is constant.

        That push is added more quickly where the members move.
        """
        models, u = self.models, forecast.input[k]
        if models.plain and models.constant:
            return models.f.on_rows(rows)
        u = u.repeat(len(self.members), axis=0)
        if not models.plain:  # no step follows the last time
            return self.rate(rows, u) if k + 1 < len(self.times) else 0 * rows
        G = models.G.on_rows(rows)
        forecast.G[k] = G.sum(axis=0) / len(G)
        return models.f.on_rows(rows) + apply(G, u)

    def outputs(self, rows: Array) -> Array:
        """Their decorrelated outputs. A lone member has nothing to learn."""
        if len(self.members) == 1:
            return self.innovations[0]  # any of the right shape will do
        return self.models.R.decorrelate(self.models.h.on_rows(rows))

    def running(self, x: Array) -> Array:
        """The running cost's gradient, at ``(..., times, futures, n)``."""
        return self.models.running.finite(WHERE, x - self.moved[:, None])

    def terminal(self, x: Array) -> Array:
        """The terminal cost's gradient, at states of the last time."""
        return self.models.terminal.finite(WHERE, x - self.last_moved)

    def effort(self, forecast: Forecast) -> float:
        """What the inputs cost, on average over the futures."""
        inputs, u = self.inputs, forecast.input[:-1]
        extra, change = u - inputs.steady, u - forecast.before[:-1]
        total = self.dt * np.vdot(extra @ inputs.weight, extra)
        total += np.vdot(change @ inputs.rate_weight, change)
        return float(total / (2 * u.shape[1]))

    def saving(self, old: Forecast, new: Forecast) -> float:
        """How much less ``new`` costs, on average over the futures.

        A cost need have only a gradient, so we integrate that along the
        straight line from each new mean to the old one.
        """
        way = old.mean - new.mean
        x = new.mean + np.multiply.outer((NODES + 1) / 2, way)
        running = self.running(x).reshape(len(x), -1) @ way.ravel()
        last = self.terminal(x[:, -1]).reshape(len(x), -1) @ way[-1].ravel()
        states = WEIGHTS / 2 @ (self.dt * running + last) / way.shape[1]
        return float(states + self.effort(old) - self.effort(new))

    def excess(self, forecast: Forecast, margin: bool = False) -> float:
        """The most by which its centre passes a limit, in tolerances."""
        if not self.penalty:
            return 0.0
        excess = self.penalty.excess(self.models, forecast.centre)
        return float(np.max(excess + margin * self.penalty.margin, initial=0))

    def stake(self, forecast: Forecast, gradient: Array, W: Array) -> float:
        """The size of the forecast's cost, by which savings are judged.

        It counts the inputs, the way still to go and the members' spread,
        so a constant in the cost does not matter.
        """
        end, count = mean_of(forecast.mean[-1]), gradient.shape[1]
        way = (forecast.mean - end) / count
        # Rounding counts as spread, or it would look like a saving at rest.
        spread = forecast.cov[:, 0] + 1e-12 * np.diag(end**2)
        running = abs(np.vdot(gradient[:-1], way))
        running += abs(np.vdot(W[:-1], spread))
        last = abs(np.vdot(gradient[-1], way[-1]))
        last += abs(np.vdot(W[-1], spread[-1]))
        return self.effort(forecast) + (self.dt * running + last) / 2 or 1.0

    def costs(self, forecast: Forecast, step: Array) -> tuple[Array, Array]:
        """The costs' gradients in each future, and Hessians at the centre.

        Each has the running cost's at every time, and then the terminal's.
        """
        mean, centre = forecast.mean, forecast.centre[:, None]
        gradient = np.vstack([self.running(mean), self.terminal(mean[-1:])])
        W = slopes(self.running, centre, step)[:, 0]
        W = np.vstack([W, slopes(self.terminal, centre[-1], step)])
        return np.ascontiguousarray(gradient), W

    def model_slopes(self, x: Array, u: Array, step: Array) -> Array:
        """The rate's Jacobian in the state, and unless plain in the input."""
        models, inputs, n = self.models, self.inputs, len(step)
        if models.plain and models.constant:
            return finite(slopes(models.f, x, step), self.dt)
        if not models.plain:  # no difference may pass a bound
            nudge = 1e-4 * self.reach
            u = np.clip(u, inputs.low + 2 * nudge, inputs.high - 2 * nudge)
            step = np.concatenate([step, nudge])

        def rate(both: Array) -> Array:
            rows = both.reshape(-1, both.shape[-1])
            values = self.rate(rows[:, :n], rows[:, n:])
            return values.reshape(*both.shape[:-1], n)

        return finite(slopes(rate, np.concatenate([x, u], -1), step), self.dt)

    @cached_property
    def reach(self) -> Array:
        """The size of each input: one of unit cost, if that is not absurd."""
        E, moves, _, steady, low, high = self.inputs
        variance = np.linalg.inv(E + moves / self.dt).diagonal()
        bounded = (low < high) & np.isfinite(high - low)
        most = np.where(bounded, high - low, 100 * (1 + np.abs(steady)))
        reach = np.sqrt(variance / self.times[-1])
        return reach if self.models.plain else np.minimum(reach, most)

    def differences(self, forecast: Forecast) -> Array:
        """A finite-difference step for each state, in that state's own units.

        It is a small part of how far the state varies, or is pushed by an
        input of unit cost, or by the other states.
        """
        x, u, T = forecast.mean[:1, 0], forecast.input[:1, 0], self.times[-1]
        size = np.sqrt(forecast.cov[:, 0].diagonal(0, 1, 2).max(axis=0))
        size += 1e-3 * np.abs(forecast.mean[:, 0]).max(axis=0)
        n, G, plain = len(size), forecast.G[0], self.models.plain
        if plain:
            size += np.sqrt(T * np.diag(G @ self.inputs.inverse @ G.T))
        for k in range(n - plain):
            if plain or k == 0:  # other steps are too dear to take again
                A = self.model_slopes(x, u, 1e-4 * np.where(size, size, 1))[0]
            if not plain and k == 0:
                size += T * np.abs(A[:, n:]) @ self.reach
            push = np.abs(A[:, :n]) * (size > 0)
            fastest = max(1 / T, np.abs(np.linalg.eigvals(push)).max())
            size, before = np.maximum(size, push @ size / fastest), size
            if np.all(size <= 2 * before):
                break
        return 1e-4 * np.where(size, size, 1)


def slopes(function: Function, x: Array, step: Array) -> Array:
    """Central differences at ``(..., n)``, one for each step, in one call."""
    last = (*range(1, x.ndim + 2), 0)  # moves the first axis to the end
    # Stored component by component, so that a model's x[..., i] is fast.
    ends = np.empty((x.shape[-1], 2, len(step), *x.shape[:-1])).transpose(last)
    ends[:] = x
    for j, size in enumerate(step):
        ends[0, j, ..., j] += size
        ends[1, j, ..., j] -= size
    ahead, behind = function(ends)
    change = (ahead - behind).transpose(*last[: x.ndim], 0)
    return np.ascontiguousarray(change / (2 * step))


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def finite(values: Array, dt: float, backward: bool = False) -> Array:
    """A pass's values at each time, or an error at the first that failed."""
    if np.isfinite(values).all():
        return values
    k = np.nonzero(~np.isfinite(values))[0][-1 if backward else 0]
    where = f"at step {k} of the horizon (t = {k * dt:g}). Likely causes:"
    raise DivergenceError(
        f"the backward pass overflowed {where} dt is too long, the cost is "
        "not convex, or the horizon is too long for a linear law"
        if backward
        else f"the forecast overflowed or became NaN {where} dt is too long "
        "for the model or the weights, a state left the domain of f or h, "
        "or the plant runs away within the horizon"
    )
