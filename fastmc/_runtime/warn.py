"""The package's warnings."""

import sys
import warnings
from types import FrameType


class ConvergenceWarning(UserWarning):
    """A result should not be trusted. The message says why, and what to try."""


class SlowPathWarning(UserWarning):
    """A function could not be traced, and runs correctly but slowly as a Python callback."""


def warn(message: str, category: type[Warning]) -> None:
    """Warns at the nearest line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "fastmc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
