"""All that reads what a user passes: arguments, covariances, models, logs."""

from . import arguments as check
from .common import Array, ArrayLike, Function, Seed, warn
from .covariances import Covariance

__all__ = [
    "Array",
    "ArrayLike",
    "Covariance",
    "Function",
    "Seed",
    "check",
    "warn",
]
