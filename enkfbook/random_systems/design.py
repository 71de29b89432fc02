"""The state-feedback gain with the best rate, or with the least cost.

Chapter 6 finds the fastest gain by power iteration. From a matrix ``P`` it
forms the blocks ``H_uu``, ``H_ux`` and ``H_xx`` (6.19), the best gain
``F = -H_uu^-1 H_ux`` (6.20) and its image ``M_min(P)`` (6.21), and then it
averages ``P`` with that image (6.23).

``P`` is often close to singular, and the subtraction in (6.21) would then
lose every digit. So ``_fastest`` keeps a triangular root, ``P = S' S``.
Stack the products ``S [B_j A_j]`` and reduce them to a triangle ``T``::

    T' T = [H_uu  H_ux]      T = [T_uu  T_ux]
           [H_ux' H_xx],         [0     T_xx].

Multiplying out gives ``F = -T_uu^-1 T_ux`` and ``M_min(P) = T_xx' T_xx``,
with no subtraction.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._checks import Array, ArrayLike, Covariance, check
from ..errors import NumericalError
from . import optimal, safeguards
from .optimal import MARGINAL
from .system import RandomSystem, checked, decay_rate

_ROUNDS = 1000
_PATIENCE = 20  # rounds without progress before stopping
_STEPS = 8  # power steps in a round, between two looks at the bounds


class NotStabilizableError(NumericalError):
    """No gain was found whose rate is below one."""


@dataclass(frozen=True)
class Design:
    """A gain and its certificate. The best rate lies between the two here."""

    gain: Array  #: ``(m, n)``, for ``u = gain @ x``
    rate: float  #: the exact rate of that gain, from :func:`decay_rate`
    lower_bound: float  #: no gain has a lower rate
    #: ``(n, n)``: the expected cost from ``x`` is ``x @ cost @ x``. It is
    #: None for a design without weights.
    cost: Array | None = None


def design_gain(
    system: RandomSystem,
    *,
    weights: tuple[ArrayLike, ArrayLike] | None = None,
    method: str = "riccati",
    tol: float = 1e-5,
) -> Design:
    """Find the gain of fastest decay or, given weights, of least cost.

    The fastest gain takes no account of the size of the input, and can
    ask for far more than an actuator has. On a finely sampled plant with
    few inputs it can be so large that rounding hides its rate. The result
    is then a gentle gain that stabilises, with a rate far above the bound.

    Parameters
    ----------
    weights : (W, E), optional
        Minimise the expected sum of ``x' W x + u' E u`` over the gains
        that stabilise the second moment. Each is a scalar, a diagonal or
        a matrix; ``W`` may be singular, and ``E`` may not. With no
        randomness this is the linear-quadratic regulator.
    method : "riccati" or "lmi"
        Power iteration on the Riccati map (6.23), or bisection on the
        LMI (6.38), which is far slower. The lower bound always comes from
        the Riccati map. A design with weights has no LMI form here.
    tol : float
        The accuracy sought in the rate. Rounding can prevent it, chiefly
        for a system with next to no randomness, whose best gain is
        deadbeat; ``rate - lower_bound`` says what was proved. With
        weights, it also bounds the change that the last Newton step made
        to ``cost``, relative to its largest entry.

    Raises
    ------
    NotStabilizableError
        If the best gain found has a rate of one or more.
    ConvergenceError
        If the least cost cannot be certified. No stabilising gain attains
        it when ``W`` ignores a mode on the edge of stability.

    Examples
    --------
    >>> system = RandomSystem.from_moments(A=2, B=1, cov=[0.25, 0])
    >>> design = design_gain(system)
    >>> design.gain.round(6).tolist(), round(design.rate, 6)
    ([[-2.0]], 0.5)
    >>> system = RandomSystem.from_samples(A=1, B=1)
    >>> design = design_gain(system, weights=(1, 2))
    >>> design.gain.round(6).tolist(), design.cost.round(6).tolist()
    ([[-0.5]], [[2.0]])
    """
    _, n, m = checked(system).B.shape
    tol = check.positive("tol", tol)
    check.choice("method", method, "riccati", "lmi")
    if weights is not None:
        W, E = check.pair("weights", weights, "(W, E)")
        W = Covariance("the weight W", W, n).matrix
        E = Covariance("the weight E", E, m, definite=True).matrix
        if method == "lmi":
            raise ValueError('method is "lmi"; weights need "riccati"')
    lift, project, floor = safeguards.reachable_part(system)
    gain, bound = np.zeros((m, n)), floor
    if lift.size:
        A, B = project @ system.A @ lift, project @ system.B
        inputs = safeguards.independent_inputs(B)
        found, proved = _fastest(A, B @ inputs, floor, tol)
        if method == "lmi":
            from . import lmi  # cvxpy is slow to import

            found = lmi.solve(A, B @ inputs, floor, tol)
        gain, bound = inputs @ found @ project, max(floor, proved)
    rate, cost = decay_rate(system, gain), None
    if bound < MARGINAL <= rate:  # the fastest gain is too large to check
        with suppress(NumericalError):  # then the refusal below says more
            even = project.T @ project, np.eye(m)
            gentle = optimal.stabilizing(system.A, system.B, *even)
            if (gentle_rate := decay_rate(system, gentle)) < rate:
                gain, rate = gentle, gentle_rate
    if weights is not None and min(bound, rate) < MARGINAL:
        # To stabilise every mode, first put a little weight on each.
        slight = np.diag(W.diagonal()) + 1e-12 * E.max() * project.T @ project
        gentle = optimal.stabilizing(system.A, system.B, W + slight, E)
        start = gentle if decay_rate(system, gentle) < MARGINAL else gain
        if decay_rate(system, start) < MARGINAL:
            gain, cost = optimal.solve(system.A, system.B, W, E, start, tol)
            rate = decay_rate(system, gain)
    bound = min(bound, rate)
    if rate >= MARGINAL:
        verb = "is" if bound >= MARGINAL else "appears to be"
        cause = "the matrices vary too much for any fixed gain"
        if floor >= MARGINAL:
            cause = "an unstable mode that no input reaches"
        raise NotStabilizableError(
            f"the system {verb} not stabilisable in the second moment: its "
            f"best rate is between {bound:.6g} and {rate:.6g}. Likely cause: "
            f"{cause}"
        )
    return Design(gain, rate, bound, cost)


def _fastest(
    A: Array, B: Array, floor: float, tol: float
) -> tuple[Array, float]:
    """The best gain found and a lower bound; ``floor`` is good enough.

    The states are reachable and the inputs independent.
    """
    _, n, m = B.shape
    pairs = np.concatenate([B, A], axis=2)
    upper = np.triu(np.ones((m + n, m + n)))
    S, lower, idle = np.eye(n), 0.0, 0
    candidates: list[tuple[float, Array]] = [(np.inf, np.zeros((m, n)))]
    T = _triangle(pairs.reshape(-1, m + n), upper)  # (6.19), for P = I
    for _ in range(_ROUNDS):
        inverse, singular = lapack.dtrtri(S)
        if singular or not np.abs(inverse).max() < 1e100:
            break
        F, failed = lapack.dtrtrs(T[:m, :m], -T[:m, m:])  # (6.20)
        # M_min(P) <= high² P, so the rate of F is at most high.
        high = float(np.linalg.norm(T[m:, m:] @ inverse, 2))
        idle += 1
        if high < candidates[-1][0] - tol / 100 and not failed:
            candidates.append((high, F))
            idle = 0
        # The lower bound costs more, and cannot close a gap still moving.
        if idle or candidates[-2][0] - high < tol:
            lower = max(lower, safeguards.lower_bound(A, B, S))
        if candidates[-1][0] <= max(lower, floor) + tol or idle > _PATIENCE:
            break
        for _ in range(_STEPS):
            both = np.concatenate([_unit_trace(T[m:, m:]), _unit_trace(S)])
            S = _triangle(both, upper[m:, m:])  # the average (6.23)
            T = _triangle((S @ pairs).reshape(-1, m + n), upper)  # (6.19)
    return safeguards.certified(A, B, candidates, tol), lower


def _unit_trace(root: Array) -> Array:
    """``root``, scaled so that ``root.T @ root`` has a trace of one."""
    return root / (np.sqrt(np.vdot(root, root)) or 1)


def _triangle(M: Array, upper: Array) -> Array:
    """The square ``T`` of ``M = Q T``; ``upper`` is its pattern of ones."""
    if len(M) < len(upper):
        M = np.vstack([M, np.zeros((len(upper) - len(M), len(upper)))])
    return lapack.dgeqrf(M)[0][: len(upper)] * upper
