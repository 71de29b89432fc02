"""All that reads what a user passes: arguments, covariances, models, logs."""

# ruff: noqa: F401 (the rest of the package imports these names from here)
from . import arguments as check
from .common import Array, ArrayLike, Function, Seed, warn
from .covariances import Covariance
