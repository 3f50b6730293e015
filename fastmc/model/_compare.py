"""Comparing a tape with the function that it came from."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats

_NATS = 1e-4  # between log densities; no run is long enough to show it
_ROUNDING = 1e-9  # of a log density whose terms are not known
_TOLERANCE = 1e-6  # of other values
_SHARE_OF_LARGEST = 1e-9  # a small value may be what is left of terms as large as its neighbours
_LOG_UNDERFLOW = -700
_PROBE_RADII = (0.1, 1.0, 2.0)


class Results(NamedTuple):
    """What a function gives for one input. Beside a zero density, `values` do not matter."""

    log_densities: Sequence[float] | Floats = ()
    values: Any = ()

    @property
    def has_nan(self) -> bool:
        return any(map(math.isnan, self.log_densities)) or bool(np.isnan(self.values).any())


class Case(NamedTuple):
    """One input: the tape's results, a call of the function itself, and the input in words.

    `slack` is the absolute error of the results, where the caller knows it. `allowance` gives a
    further one that is dear to work out. Log densities that are both below `floor` cannot matter.
    """

    taped: Results
    real: Callable[[], Results]
    where: Callable[[], str]
    slack: float | None = None
    floor: float = -math.inf
    allowance: Callable[[], float] | None = None


def probes(centre: Floats) -> list[Floats]:
    """The centre and a few points around it, the same in every run."""
    offsets = 2 * Stream((1, 2, 3, 4)).uniform((len(_PROBE_RADII), centre.size)) - 1
    return [centre, *(centre + np.reshape(_PROBE_RADII, (-1, 1)) * offsets)]


def agree(taped: float, real: float, slack: float | None = None) -> bool:
    """Whether two log densities are the same to a sampler, which rejects NaN and +inf."""
    if not (math.isfinite(taped) and math.isfinite(real)):
        return math.isfinite(taped) == math.isfinite(real)
    return abs(taped - real) <= _NATS + (_ROUNDING * abs(real) if slack is None else slack)


def values_agree(taped: Any, real: Any, slack: float = 0.0, rtol: float = 0.0) -> bool:
    taped, real = np.ravel(taped), np.ravel(real)
    if taped.size != real.size:
        return False
    sizes = np.abs(real * 1.0)
    with np.errstate(all="ignore"):
        if (np.abs(taped - real * 1.0) < _TOLERANCE * sizes + slack).all():  # usual, and quick
            return True
    slack += _SHARE_OF_LARGEST * np.max(sizes, initial=0, where=np.isfinite(sizes))
    return np.allclose(taped, real, _TOLERANCE + rtol, slack, equal_nan=True)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For calls of the function that only serve a comparison."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def disagreement(
    case: Case, visited: bool = False, raises: bool = False, solvers: tuple[float, float] = (0, 0)
) -> str | None:
    """How the function differs from its tape, if it does. Call this `quietly`.

    A tape gives NaN in place of an exception. With `raises`, that exception is let through at a
    `visited` point. `solvers` is the relative and the absolute error of those that it calls.
    """
    taped, (rtol, atol) = case.taped, solvers
    try:
        real = case.real()
    except Exception as error:
        if visited and raises and taped.has_nan:
            raise
        if taped.has_nan or not all(case.floor < x < math.inf for x in taped.log_densities):
            return None
        shown = [*taped.log_densities, *np.ravel(taped.values).tolist()][0]
        return f"it raises {error!r} where its trace gives {shown}, at {case.where()}"
    for ours, theirs in zip(taped.log_densities, real.log_densities, strict=True):
        if not (agree(ours, theirs, case.slack) or _is_excused(case, ours, theirs, visited, rtol)):
            return f"it gives {theirs} where its trace gives {ours}, at {case.where()}"
        if not case.floor < theirs < math.inf:
            return None
    slack = (case.slack or 0.0) + atol
    if np.size(taped.values) and not values_agree(taped.values, real.values, slack, rtol):
        return f"it gives {real.values} where its trace gives {taped.values}, at {case.where()}"
    return None


def _is_excused(case: Case, taped: float, real: float, visited: bool, rtol: float) -> bool:
    if not (case.floor < taped < math.inf or case.floor < real < math.inf):
        return True
    if not math.isfinite(taped - real):
        # The tape takes log(exp(x)) as x, and so stays finite where NumPy underflows. Whether
        # that matters is known only once a sampler has found the mass.
        return not visited and -math.inf < taped < _LOG_UNDERFLOW
    try:
        allowance = rtol * (1 + abs(real)) if case.allowance is None else case.allowance()
    except Exception:  # the function fails right beside the point
        return False
    return agree(taped, real, (case.slack or 0.0) + allowance)
