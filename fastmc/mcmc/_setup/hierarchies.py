"""Finding normal hierarchies in a density, from its gradient alone.

Where members x have the law N(centre, sd**2), a change of sd changes the gradient by each of them
in proportion to x - centre. Nothing else changes, but for the gradient by the centre itself. Other
models do not fit that straight line to many digits, however they are written.
"""

import math

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Integers
from fastmc.mcmc._core.kernel import search_radii
from fastmc.mcmc._setup.ascent import ascend
from fastmc.mcmc._setup.climb import probing, scales_at
from fastmc.mcmc._setup.discontinuities import find_jumps, suspects_of
from fastmc.mcmc._setup.probes import DOMAIN_ERRORS
from fastmc.mcmc._setup.starts import Starts
from fastmc.model._densities.density import Density
from fastmc.model._densities.factory import TracedSpace
from fastmc.model._parameters.non_centred import Hierarchy, NonCentred
from fastmc.model._parameters.stepped import elements_under
from fastmc.model._parameters.transform import Transform
from fastmc.model._prepared import PreparedTarget
from fastmc.trace._graph.node import live_nodes

_MOST_SCALES = 32  # coordinates that are tried as the logarithm of a scale
_FEWEST_MEMBERS = 3  # for a line that could fail to fit
_MOST_SUSPECTS = 8  # members that are searched for a jump
_MISFIT, _ROUNDING = 1e-6, 1e-12  # as shares of a change of the gradient, and of the gradient
_RATES = np.array([1, 0.5, -0.5, -1])  # of log(sd): by a deviation, a variance, and their inverses
_RATE_TOLERANCE = 0.2  # a scale with an upper bound grows a little more slowly
_RESOLUTION = 1e-9  # the least deviation that is followed down, as a share of the members' size
_CLIMB_TOLERANCE, _CLIMB_STEPS = 1e-4, 100
_FIT_ROUNDS = 4
_LOWER_SCALES = np.arange(8.0)  # by how much a round may lower a log(sd)
_CURVATURE_PROBES, _CURVATURE_STEP = 4, 0.01


def without_funnels(target: PreparedTarget, starts: Starts) -> Starts:
    """The same starts, in the coordinates of `NonCentred` if the density has hierarchies."""
    space = starts.space
    if not isinstance(space, TracedSpace) or space.size <= _FEWEST_MEMBERS:
        return starts
    growths = [x for x in live_nodes([space.value]) if x.op in ("exp", "power")]
    small = [x for x in growths if x.size <= _MOST_SCALES]
    candidates = np.flatnonzero(elements_under(small, space.free))
    if candidates.size > _MOST_SCALES:
        candidates = np.r_[candidates[: _MOST_SCALES // 2], candidates[-_MOST_SCALES // 2 :]]
    if not candidates.size:
        return starts
    density, noise = space.density(value=False, gradient=True), Stream((0, 0, 0, 0))
    point = starts.points[0] + 0.1 * search_radii(starts.scales) * noise.uniform(space.size)
    with np.errstate(all="ignore"):
        try:
            found = _hierarchies(density, point, candidates)
            found = [x for x in found if not _has_angles(x, space.transform)]
            if not (found := [x for x in found if not _has_jumps(x, starts)]):
                return starts
            found = _fitted(density, point, starts.scales, found, noise)
        except DOMAIN_ERRORS:
            return starts
        transform = NonCentred(space.transform, found)
        points, around_init = (
            np.array([transform.from_plain(x) for x in rows])
            for rows in (starts.points, starts.around_init)
        )
    if not np.isfinite(points).all():
        return starts
    reshaped = target.space_of(transform)
    density = reshaped.density(value=False, gradient=True)
    return Starts(
        reshaped, points, scales_at(density, points[0], np.arange(space.size)), around_init
    )


def _has_angles(hierarchy: Hierarchy, transform: Transform) -> bool:
    """New coordinates would not keep their period."""
    above = [x for x in (hierarchy.scale, hierarchy.centre) if isinstance(x, int)]
    return bool(transform.is_angle[[*above, *hierarchy.members]].any())


def _has_jumps(hierarchy: Hierarchy, starts: Starts) -> bool:
    """The gradient would not show the data, and the centre and the scale would then jump too."""
    space, start, scales = starts.space, starts.points[0], starts.scales
    suspects = np.intersect1d(hierarchy.members, suspects_of(space))[:_MOST_SUSPECTS]
    return bool(suspects.size and find_jumps(space, suspects, [start], scales).size)


def _gradient(density: Density, point: Floats) -> Floats:
    value, slope = density(point, True)
    return np.asarray(slope) if math.isfinite(value) else np.full(point.size, np.nan)


def _hierarchies(density: Density, point: Floats, candidates: Integers) -> list[Hierarchy]:
    """Of those that share coordinates, the largest is kept."""
    slope = _gradient(density, point)
    found = [x for scale in candidates.tolist() if (x := _hierarchy(density, point, slope, scale))]
    kept, members, parents = [], set[int](), set[int]()
    for each in sorted(found, key=lambda x: -x.members.size):
        own = set(each.members.tolist())
        above = {x for x in (each.scale, each.centre) if isinstance(x, int)}
        if not (own & (members | parents) or above & members):
            kept.append(each)
            members, parents = members | own, parents | above
    return kept


def _hierarchy(density: Density, point: Floats, slope: Floats, scale: int) -> Hierarchy | None:
    """The hierarchy whose scale is that coordinate, as yet without data."""

    def slope_at(value: float) -> Floats:
        moved = point.copy()
        moved[scale] = value
        return _gradient(density, moved)

    change = slope_at(point[scale] - 1) - slope
    change[scale] = 0
    noise = _ROUNDING * np.abs(slope)
    touched = np.flatnonzero(np.abs(change) > noise)
    if touched.size < _FEWEST_MEMBERS:
        return None
    # The centre is off the line. It can be only one of three neighbours, wherever it is.
    for pair in (touched[[0, 1]], touched[[-2, -1]], touched[[0, -1]]):
        (x0, x1), (y0, y1) = point[pair].tolist(), change[pair].tolist()
        if x0 == x1 or y0 == y1:
            continue
        factor = (y1 - y0) / (x1 - x0)
        level = x0 - y0 / factor
        misfits = np.abs(change[touched] - factor * (point[touched] - level))
        fits = misfits < _MISFIT * max(abs(y0), abs(y1)) + noise[touched]
        if np.count_nonzero(fits) >= max(touched.size - 1, _FEWEST_MEMBERS):
            break
    else:
        return None
    members, outliers = touched[fits], touched[~fits]
    distances = point[members] - level
    if outliers.size and abs(point[outliers[0]] - level) > _MISFIT * np.abs(distances).max():
        return None

    # The factor between two values of the scale is the fall of 1 / sd**2. Three values give the
    # rate of its exponential, and are taken low, where an upper bound on the scale is not felt.
    low = round(point[scale]) - 3
    slopes = [slope_at(low + k)[members] @ distances / (distances @ distances) for k in range(3)]
    first, second = np.diff(slopes)
    measured = -0.5 * np.log(second / first)
    rate = float(_RATES[np.abs(_RATES - measured).argmin()])
    precision = first / (1 - math.exp(-2 * rate))  # at the lowest of the three
    if not (abs(measured / rate - 1) < _RATE_TOLERANCE and 0 < precision < math.inf):
        return None
    offset = round(-0.5 * math.log(precision) - rate * low, 3)
    size = np.abs(distances).max()
    constant = 0.0 if abs(level) < _MISFIT * size else float(f"{level:.9g}")
    centre = int(outliers[0]) if outliers.size else constant
    nothing = np.zeros(members.size)
    return Hierarchy(members, scale, offset, rate, centre, nothing, nothing)


def _fitted(
    density: Density, point: Floats, scales: Floats, found: list[Hierarchy], noise: Stream
) -> list[Hierarchy]:
    """Fits the data at the mode for the present deviations, and lowers those if they are too wide.

    Under too wide a prior, members take up what other parameters should explain, such as a trend.
    A fit there would bend the new coordinates.
    """
    moving = scales.copy()
    moving[[each.scale for each in found]] = 0
    for _ in range(_FIT_ROUNDS):
        with probing(density, point.size, True) as probe:
            point = ascend(probe, point, moving, _CLIMB_TOLERANCE, _CLIMB_STEPS)[0].copy()
        fitted, before = _with_data(density, point, scales, found, noise), point.copy()
        for each in fitted:
            point[each.scale] -= _excess_width(each, before) / each.rate
        if np.array_equal(point, before) or not math.isfinite(density(point)[0]):
            break
    return fitted


def _excess_width(hierarchy: Hierarchy, point: Floats) -> float:
    """How far log(sd) lies above the likeliest value at which the data still show beside it."""
    has_data = hierarchy.precisions > 0
    if not has_data.any():
        return 0.0
    centre = point[hierarchy.centre] if isinstance(hierarchy.centre, int) else hierarchy.centre
    squares = (hierarchy.observed[has_data] - centre) ** 2
    errors = 1 / hierarchy.precisions[has_data]
    variances = np.exp(2 * (hierarchy.log_deviation(point) - _LOWER_SCALES))
    totals = variances[: max(np.count_nonzero(variances > errors.mean() / 4), 1), None] + errors
    return float(_LOWER_SCALES[np.argmin(np.sum(np.log(totals) + squares / totals, 1))])


def _with_data(
    density: Density, point: Floats, scales: Floats, found: list[Hierarchy], noise: Stream
) -> list[Hierarchy]:
    """What the data say of each member, seen from that point.

    The numbers are rounded, so that another processor makes the same tape, and can resume a run.
    """
    slope, fitted = _gradient(density, point), []
    for each in found:
        members, (centres, priors) = each.members, each.conditional(point)
        curvatures = np.zeros(members.size)
        for _ in range(_CURVATURE_PROBES):  # Hutchinson's estimate of the Hessian's diagonal
            moved = point.copy()
            signs = np.sign(noise.uniform(members.size) - 0.5)
            moved[members] += (step := _CURVATURE_STEP * signs * scales[members])
            curvatures += (slope - _gradient(density, moved))[members] / step / _CURVATURE_PROBES
        has_data = curvatures > 1.01 * priors
        precisions = np.exp2(np.round(2 * np.log2(curvatures - priors)) / 2)
        pull = slope[members] + priors * (point[members] - centres)
        unit = 0.25 / np.sqrt(precisions)
        observed = np.round((point[members] + pull / precisions) / unit) * unit
        observed, precisions = (np.where(has_data, x, 0) for x in (observed, precisions))
        size = max(np.abs(point[members]).max(), priors[0] ** -0.5)
        least = float(_RESOLUTION * np.exp2(np.round(np.log2(size)))) ** 2
        fitted.append(each._replace(observed=observed, precisions=precisions, least_variance=least))
    return fitted
