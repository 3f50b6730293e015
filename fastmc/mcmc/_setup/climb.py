"""Scales and climbing, for parameters of any size.

Each round of a climb measures the density's width along every axis, and goes uphill in those
units. So neither the sizes of the parameters matter, nor how much they change on the way.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastmc._runtime import blas
from fastmc._runtime.types import Floats, Integers
from fastmc.mcmc._setup.ascent import ascend
from fastmc.mcmc._setup.probes import DOMAIN_ERRORS, Probe, axis_scales
from fastmc.model._densities.density import Density

Objective = Callable[[Floats], tuple[float, Any]]

# A start is far away while one step still gains so many nats for each coordinate. Warm-up does the
# rest: it cannot fall into the neck of a funnel, where a climb would gain a few nats at every step.
_FAR = 100
_APPROACH_ROUNDS, _APPROACH_STEPS = 100, 30
_SLOW_STEP, _SLOW_ROUND = 1, 5  # the nats that keep a slow approach going
_MOST_FOR_SLOW_APPROACH = 50  # coordinates; each costs two evaluations a step
_CLIMB_ROUNDS, _CLIMB_STEPS = 100, 300
_CLIMB_TOLERANCE = 1e-14  # nats; the point is then within 1e-7 standard deviations of the mode
_SETTLED = 0.1  # after a round that gains less, the scales were those at the mode
_RESOLUTION = 1e-15
_MOST_FOR_SIMPLEX = 10
_WALL = 1e100  # a simplex copes with a large value, but not with an infinite one


@contextlib.contextmanager
def probing(source: Density | Objective, size: int, has_gradient: bool) -> Iterator[Probe]:
    probe = Probe(source, size, has_gradient)
    with np.errstate(all="ignore"), blas.single_threaded(probe.uses_blas):
        yield probe


def scales_at(density: Density, point: Floats, block: Integers) -> Floats:
    """The density's width along each axis of the block, and 1 along the others."""
    with probing(density, point.size, False) as probe:
        return _resolved(axis_scales(probe, point, block), point)


def _resolved(scales: Floats, point: Floats) -> Floats:
    """Far below the mode, a width can be less than the spacing of the numbers there."""
    return np.asarray(np.maximum(scales, _RESOLUTION * np.abs(point)))


def _only(block: Integers, scales: Floats) -> Floats:
    kept = np.zeros_like(scales)
    kept[block] = scales[block]
    return kept


def approach(
    density: Density, start: Floats, scales: Floats, block: Integers, has_gradient: bool
) -> tuple[Floats, Floats]:
    """A point within reach of the mass, and the scales there. A start that is so already stays."""
    far = _FAR * (2 + block.size)
    with probing(density, start.size, has_gradient) as probe:
        if np.any(scales == _RESOLUTION * np.abs(start)):
            scales = axis_scales(probe, start, block)
        for _ in range(_APPROACH_ROUNDS):
            point, rise = ascend(probe, start, _only(block, scales), far, _APPROACH_STEPS)
            if rise < far:
                break
            start, scales = point, axis_scales(probe, point, block)
        if not has_gradient and block.size <= _MOST_FOR_SLOW_APPROACH:
            start, scales = _approach_slowly(probe, start, scales, block, far)
    return start, _resolved(scales, start)


def _approach_slowly(
    probe: Probe, start: Floats, scales: Floats, block: Integers, far: float
) -> tuple[Floats, Floats]:
    """Climbs a long and gentle slope, on which a kernel without a gradient would take too long.

    Progress is counted in mass, which is height times widths, so a funnel's neck does not draw it.
    """
    point, widths, total = start, scales, 0.0
    for _ in range(_APPROACH_ROUNDS):
        higher, rise = ascend(probe, point, _only(block, widths), _SLOW_STEP, _APPROACH_STEPS)
        if rise < _SLOW_ROUND:
            break
        narrower = axis_scales(probe, higher, block)
        if (gain := rise + np.log(narrower / widths).sum()) < _SLOW_ROUND:
            break
        point, widths, total = higher, narrower, total + gain
    return (point, widths) if total > far else (start, scales)


def climb(objective: Objective, start: Floats, block: Integers, has_gradient: bool) -> Floats:
    """The local maximum uphill of the start, from which it differs only in the block."""
    point = start
    with probing(objective, start.size, has_gradient) as probe:
        for _ in range(_CLIMB_ROUNDS):
            scales = _only(block, axis_scales(probe, point, block))
            point, rise = ascend(probe, point, scales, _CLIMB_TOLERANCE, _CLIMB_STEPS)
            if rise < _SETTLED:
                break
        if not has_gradient and block.size <= _MOST_FOR_SIMPLEX:
            return _by_simplex(objective, point, scales, block)
    return point


def _by_simplex(objective: Objective, start: Floats, scales: Floats, block: Integers) -> Floats:
    """Nelder and Mead's search, which unlike finite differences copes with walls and steps."""
    from scipy.optimize import minimize

    def moved(offset: Floats) -> Floats:
        point = start.copy()
        point[block] += offset * scales[block]
        return point

    def loss(offset: Floats) -> float:
        try:
            value = objective(moved(offset))[0]
        except DOMAIN_ERRORS:
            return _WALL
        return -value if math.isfinite(value) else _WALL

    simplex = np.eye(block.size + 1, block.size, -1)  # its first corner is the start
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 500 * block.size}
    found = minimize(
        loss, simplex[0], method="Nelder-Mead", options=options | {"initial_simplex": simplex}
    )
    return moved(found.x)
