"""Why a run should not be trusted."""

import math

import numpy as np

from fastmc._nested.sampler import Sampler
from fastmc._nested.state import State
from fastmc._runtime.types import Floats
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.model._prepared import undefined_points

_FALSE_ALARMS = 1e-4
_RANK_CORRELATION = 0.25  # a tuned run stays well below this
_RESOLUTION = 1e-14  # of the cube, near its upper faces


def warn_of_problems(sampler: Sampler, runs: list[State]) -> None:
    """The first of the runs is the one that began at the prior."""
    problems = [_ranks(runs), _undefined(sampler), _unresolved(sampler, runs[0])]
    problems.append(_lost_modes(sampler, runs[0]))
    for problem in filter(None, problems):
        warn(problem, ConvergenceWarning)


def rank_p_value(ranks: Floats) -> float:
    """Kolmogorov's test that insertion ranks are uniform (Fowlie, Handley and Su, 2020)."""
    ranks = np.sort(ranks[~np.isnan(ranks)])
    if not (count := len(ranks)):
        return 1.0
    distance = np.abs(ranks - (np.arange(count) + 0.5) / count).max()
    return min(2 * math.exp(-2 * count * distance**2), 1.0)


def _ranks(runs: list[State]) -> str | None:
    # A chain that hardly moves has a uniform rank too, since its start has. So compare the two.
    total, chains = map(sum, zip(*(state.rank_products for state in runs), strict=True))
    ranks = np.concatenate([part.ranks for state in runs for part in (*state.dead, state.live)])
    if total > _RANK_CORRELATION * chains + 4 * math.sqrt(chains):
        fault = f"follow those of their starting points (correlation {total / chains:.2f})"
    elif (chance := rank_p_value(ranks)) < _FALSE_ALARMS:
        fault = f"are not uniform (p = {chance:.1g})"
    else:
        return None
    if not chains:
        advice = "Use more live points."
    else:
        advice = f"Try steps={4 * round(runs[0].steps)}, and see whether the evidence changes."
    return (
        f"The insertion ranks of new points {fault}, so the evidence may be further off than its "
        f"error says. {advice} A likelihood that is noisy does this too."
    )


def _undefined(sampler: Sampler) -> str | None:
    if not (count := sum(density.undefined[0] for density in sampler.densities)):
        return None
    where = _describe(sampler, undefined_points(sampler.densities, None)[0])
    return (
        f"log_likelihood was NaN or +inf at {count} points, such as {where}. They count as a "
        "likelihood of zero. If that is meant, return -np.inf there."
    )


def _describe(sampler: Sampler, cube: Floats) -> str:
    model = sampler.target.model
    with np.errstate(all="ignore"), sampler.target.contract.comparing():
        return model.layout.describe(np.asarray(model.flat_point(cube), float))


def _lost_modes(sampler: Sampler, state: State) -> str | None:
    if not state.lost:
        return None
    peak, total = max(state.lost, key=lambda each: each[1])[0], sum(x for _, x in state.lost)
    others = f", and {len(state.lost) - 1} more" * (len(state.lost) > 1)
    centre = peak.centre % 1
    return (
        f"The live points have lost all or much of a mode at {_describe(sampler, centre)}{others}. "
        f"About {total / (1 + total):.0%} of the posterior is missing, so neither the evidence nor "
        "the weights can be trusted. Use more live points, or a run for each mode with a prior "
        "around it."
    )


def _unresolved(sampler: Sampler, state: State) -> str | None:
    """Points that tie because they are one, to rounding, are no plateau."""
    cube, values = state.live.cube, state.live.values
    spans = np.ptp(cube, axis=0) / np.maximum(cube.max(0), 1e-280)
    if len(values) < 2 or state.remainder < 0.01 or spans.min() > _RESOLUTION:
        return None
    label = sampler.target.model.layout.labels()[spans.argmin()]
    return (
        f"The live points have run together in {label}, to within rounding, while the evidence "
        "still grew. The likelihood may be unbounded, or lie too far out in a tail of the prior."
    )
