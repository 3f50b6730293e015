"""Comparing a tape with the function that it came from."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats

_TOLERANCE = 1e-6
_LOG_UNDERFLOW = -700
_PROBE_RADII = (0.1, 1.0, 2.0)


def probes(centre: Floats) -> list[Floats]:
    """The centre and a few points around it, the same in every run."""
    offsets = 2 * Stream((1, 2, 3, 4)).uniform((len(_PROBE_RADII), centre.size)) - 1
    return [centre, *(centre + np.reshape(_PROBE_RADII, (-1, 1)) * offsets)]


def agree(taped: float, real: float) -> bool:
    if not (math.isfinite(taped) and math.isfinite(real)):
        # The tape takes log(exp(x)) as x, and so stays finite where NumPy underflows.
        return not math.isfinite(real) and not _LOG_UNDERFLOW < taped < math.inf
    return abs(taped - real) <= _TOLERANCE * (1 + abs(real))


def disagreement(function: Callable[[Floats], float], point: Floats, taped: float) -> str | None:
    """How the real function differs from the tape's value at a point, if it does."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            real = function(point)
    except Exception as error:
        return (
            f"it raises {error!r} where its trace gives {taped}" if math.isfinite(taped) else None
        )
    return None if agree(taped, real) else f"it returns {real} where its trace gives {taped}"
