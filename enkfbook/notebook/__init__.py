"""What the notebooks share: one look, prose, sliders, checks and claims."""

import joblib

from .. import _environment
from .._environment import progress_bar
from .checking import check
from .claims import Claims
from .display import figure, say, table
from .drawing import draw_pendulum
from .sliders import explore
from .style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, use_style

#: Processes for a notebook's trials, from ``ENKFBOOK_WORKERS`` or up to four.
WORKERS: int

__all__ = [
    "BLUE",
    "GREEN",
    "GREY",
    "INK",
    "ORANGE",
    "PURPLE",
    "RED",
    "WORKERS",
    "Claims",
    "check",
    "draw_pendulum",
    "explore",
    "figure",
    "progress_bar",
    "say",
    "table",
    "use_style",
]


def __getattr__(name: str) -> int:
    """Read the variable on use, so that a bad one does not stop an import."""
    if name == "WORKERS":
        return _environment.workers() or min(4, joblib.cpu_count())
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
