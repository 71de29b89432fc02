"""Find which limits and bounds a backward pass has to count.

A move that runs into a limit which it did not count, or whose gain presses
an input against its bound, promises a saving that no trial can deliver. So
we follow each move on the linear model, and tell the next pass what it met.
That is quick, but can go round in circles. One quadratic programme over the
whole horizon then settles it.
"""

from contextlib import suppress
from typing import Any

import daqp
import numpy as np
from scipy.linalg import block_diag

from .._checks import Array, Function
from .horizon import FAILURES, SETTLED, Horizon, Sweep, apply, slopes

# A backward pass may be repeated this often. It leaves an input where it is
# if the gain would take it this many times as far as its bound.
REPEATS, PRESSED = 12, 32
_FREE = np.reshape([-np.inf, np.inf], (2, 1, 1))  # room with no bounds


def foreseeing(
    solve: Function, horizon: Horizon, near: Any, room: Array
) -> Sweep:
    """A backward pass with the penalty, repeated until it knows what binds.

    ``solve(near, room)`` is a pass whose moves lie between ``room[0]`` and
    ``room[1]``. A limit's penalty is half the square of ``c + J dx``, where
    that is positive. Its own curvature is left out, as the model's is.
    """
    models, penalty, dt = horizon.models, horizon.penalty, horizon.dt
    n, path, root = models.n, near.x[:, : models.n], 1
    c, J = path[1:, :0], np.zeros((len(path) - 1, 0, n))
    if penalty:
        root = penalty.stiffness**0.5
        c = penalty.force(models, path) / root
        J = slopes(models.limits, path[1:], near.step)
        J *= root / penalty.tolerance[:, None]

    def counting(binds: Array, room: Array) -> Sweep:
        gradient, W = near.gradient.copy(), near.W.copy()
        gradient[1:-1, :n] += apply(J.mT, c * binds)
        W[1:-1, :n, :n] += J.mT @ (J * binds[..., None])
        sweep = solve(near._replace(gradient=gradient, W=W), room)
        saving = sweep.saving - dt * np.sum(c**2 * binds - c**2 * (c > 0)) / 2
        stake = near.stake + dt * root * c[c > 0].sum()
        return sweep._replace(saving=saving, stake=stake)

    binds, met, narrowed = c > 0, c > 0, room.copy()
    first = sweep = counting(binds, room)
    if first.promise < SETTLED:
        return first
    for _ in range(REPEATS):
        dx, du = (a[..., 0] for a in _followed(sweep, sweep.move, dt))
        before, binds = binds, c + apply(J, dx[1:, :n]) > 0
        if np.array_equal(before, binds):
            pressed = (du < PRESSED * room[0]) | (du > PRESSED * room[1])
            if not narrowed[:, pressed].any():
                return sweep if sweep.saving > 0 else first
            narrowed[:, pressed] = 0
        sweep, met = counting(binds, narrowed), met | binds
    with suppress(*FAILURES):
        free = solve(near, np.full(room.shape, _FREE))
        sweep = counting(*_what_binds(free, c, J, met, room, dt))
    return sweep if sweep.saving > 0 else first


def _what_binds(
    free: Sweep, c: Array, J: Array, met: Array, room: Array, dt: float
) -> tuple[Array, Array]:
    """Which of the limits ``met`` bind, and room that fixes the held inputs.

    ``free`` is the pass with no limits or bounds. To add ``v`` to its move
    costs ``v' H_uu v / 2``, and to pass a limit by ``s`` costs ``s² / 2``.
    In the right units, the best plan is thus the shortest ``(v, s)`` that
    fits. If the solver fails, the line search will refuse its answer.
    """
    roots = np.linalg.inv(np.linalg.cholesky(free.H_uu)).mT
    moves = block_diag(*roots).reshape(*free.move.shape, -1)
    dx, du = _followed(free, np.dstack([free.move, moves]), dt)
    # A row for each input, then each limit: its value, then its slopes in v
    rows = np.vstack([*du, (J @ dx[1:, : J.shape[2]])[met]])
    A = np.hstack([rows[:, 1:], -np.eye(len(rows))[:, free.move.size :]])
    box = np.hstack([room.reshape(2, -1), [-np.inf - c[met], -c[met]]])
    size = np.linalg.norm(A, axis=1)  # so that the solver sees no units
    low, high = ((box - rows[:, 0]) / size).clip(-1e30, 1e30)
    H, A = np.eye(len(A)), A / size[:, None]
    *_, found = daqp.solve(H, np.zeros(len(H)), A, high, low, primal_tol=1e-9)
    # A multiplier is zero unless its row binds, and positive at the top.
    held, pushes = np.split(found["lam"], [free.move.size])
    held, binds = held.reshape(free.move.shape), met.copy()
    binds[met] = pushes != 0
    return binds, np.where(held, np.where(held > 0, room[1], room[0]), _FREE)


def _followed(sweep: Sweep, moves: Array, dt: float) -> tuple[Array, Array]:
    """The changes of state and input that (10.10) and (10.14) foretell.

    ``moves`` is ``(times, m)``, or has a last axis of cases, as they do.
    """
    B, moves = dt * sweep.near.G, np.atleast_3d(moves)
    closed, push = sweep.near.Phi + B @ sweep.gain, B @ moves
    dx = np.zeros(push.shape)
    for k in range(len(dx) - 1):
        dx[k + 1] = closed[k] @ dx[k] + push[k]
    return dx, moves + sweep.gain @ dx
