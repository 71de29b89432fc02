"""What solving a problem returns, or raises."""

from dataclasses import dataclass

from .._checks import Array
from ..errors import NumericalError


@dataclass(frozen=True)
class Solution:
    """The trajectory that was chosen."""

    u: Array  #: ``(horizon, m)`` inputs to apply
    y: Array  #: ``(horizon, p)`` outputs that it expects of them
    y_past: Array  #: ``(past, p)`` its fit to the past outputs


@dataclass(frozen=True)
class LocalLaw:
    """The solution in one critical region: ``slope @ parameters + offset``.

    The parameters are ``u_past``, ``y_past`` and the ``(horizon, p)``
    reference, flattened and joined, then the forecast if an input is
    measured. The rows are the solution's ``u``, ``y_past`` and ``y``,
    likewise, then the changes of ``u`` if there are ``rate_bounds``.
    """

    slope: Array
    offset: Array
    #: 1 where a row's upper bound is active, -1 where its lower is, or 0
    active: Array


@dataclass(frozen=True)
class Steady:
    """An input, and the output at which it holds the plant."""

    u: Array  #: ``(m,)``
    y: Array  #: ``(p,)``


class InfeasibleError(NumericalError):
    """No admissible input keeps the outputs within their bounds.

    Attributes
    ----------
    solution : Solution
        The best plan within the input bounds, after the output bounds
        have been widened as little as possible. If the last input is too
        far outside its bounds to return at the allowed rate, the first
        change is widened too.
    """

    solution: Solution
