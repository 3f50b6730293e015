"""Where chains start."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Key
from fastmc.mcmc._core.kernel import Kernel, search_radii
from fastmc.mcmc._core.on import name_coordinates
from fastmc.mcmc._setup.climb import approach, scales_at
from fastmc.model._densities.density import Density
from fastmc.model._densities.factory import Space
from fastmc.model._parameters.transform import Transform
from fastmc.model._prepared import PreparedTarget

_RETRIES = 100
_CANDIDATES = (1.0, 0.5, -1.0, 0.01, 10.0, -10.0, 1e3, -1e3)
_MOST_PROBES = 100
_EXTREME = 1e6  # beyond this or its inverse, half of the retries take a value's size as their unit
_START_STREAMS = 2**32  # chain k draws its start from this stream plus k
_SEARCHES = ("overdispersed", "anneal", "optimize")
_DROP, _DROP_FROM_MODE = 10, 2  # how far a start may lie below its centre, in nats a coordinate


class Starts(NamedTuple):
    space: Space
    points: Floats  # a row of free coordinates for each chain
    scales: Floats  # the density's width along each of those coordinates
    around_init: Floats  # the points before any search, whose path may depend on the processor


class Starter:
    """Finds free coordinates where the density, and its gradient if it has one, are finite."""

    def __init__(self, transform: Transform, density: Density) -> None:
        self.transform, self.density = transform, density

    def value(self, free: Floats) -> float:
        """-inf for a point at which no chain can start."""
        with np.errstate(all="ignore"):
            value, gradient = self.density(free, self.density.has_gradient)
        usable = math.isfinite(value) and (gradient is None or np.isfinite(gradient).all())
        return value if usable else -math.inf

    def _near(self, centre: Floats, radius: Floats | float, stream: Stream) -> Floats:
        offset: Floats = radius * (2 * stream.uniform(centre.size) - 1)
        offset[self.transform.is_integer] = 0
        return centre + offset

    def centre(self, stream: Stream) -> tuple[Floats, float]:
        """`init`, or else a usable point nearby, and its value."""
        free = init = self.transform.unconstrain(self.transform.init)
        for attempt in range(_RETRIES):
            if (value := self.value(free)) > -math.inf:
                return free, value
            size = np.abs(init)
            is_extreme = (size > _EXTREME) | ((size > 0) & (size < 1 / _EXTREME))
            unit = np.where(is_extreme & (attempt % 2 == 1), size, 1)
            free = self._near(init, (2.0, 1.0, 0.1)[attempt % 3] * unit, stream)
        self.refuse(f"init, nor at {_RETRIES} points around it", init)

    def scatter(
        self,
        centre: Floats,
        value: float,
        stream: Stream,
        drop: float = _DROP,
        radii: Floats | float = 1.0,
    ) -> Floats:
        """A point as far from the centre as the density allows, but within the radii."""
        for attempt in range(_RETRIES):
            free = self._near(centre, 0.5**attempt * radii, stream)
            if self.value(free) > value - drop * (2 + centre.size):
                return free
        return centre

    def exact(self, name: str, point: Floats) -> Floats:
        self.transform.check(name, point)
        free: Floats = self.transform.unconstrain(point)
        if self.value(free) == -math.inf:
            self.refuse(name, free)
        return free

    def refuse(self, where: str, free: Floats) -> NoReturn:
        layout = self.transform.layout
        with np.errstate(all="ignore"):
            value, gradient = self.density(free, self.density.has_gradient)
        if math.isfinite(value):
            names = name_coordinates(self.transform, np.flatnonzero(~np.isfinite(gradient)))
            fault = f"the gradient by {names} is not finite"
        else:
            culprits = [i for i in range(min(free.size, _MOST_PROBES)) if self._is_cured(free, i)]
            fault = f"log_prob is {value}"
            if culprits:
                fault += f"; another value of {name_coordinates(self.transform, culprits)} would do"
            elif math.isnan(value):
                fault += (
                    ". A value that is NaN everywhere most often comes from NaN in the data: look "
                    "for missing values with np.isnan, and leave them out"
                )
            else:
                fault += (
                    ". Look for data that are infinite, missing or impossible under the model, "
                    "and for products that underflow before their logarithm is taken"
                )
        point = layout.describe(self.transform.apply(free)[0])
        raise ValueError(f"no chain can start at {where}. At {point}, {fault}")

    def _is_cured(self, free: Floats, index: int) -> bool:
        moved = free.copy()
        for moved[index] in () if self.transform.is_integer[index] else _CANDIDATES:  # noqa: B020
            try:
                if self.value(moved) > -math.inf:
                    return True
            except Exception:  # a guess of ours must not hide the real fault
                continue
        return False


def given_starts(transform: Transform, starts: Any) -> list[Floats]:
    """Flat points from a sequence of points, or from a dict of arrays with a row per chain."""
    try:
        if isinstance(starts, Mapping):
            rows = zip(*starts.values(), strict=True)
            starts = [dict(zip(starts, row, strict=True)) for row in rows]
        points = list(starts.to_numpy() if hasattr(starts, "to_numpy") else starts)
    except (TypeError, ValueError):
        raise TypeError(f"starts must hold one point for each chain, got {starts!r}") from None
    return [transform.layout.flatten(f"starts[{i}]", point) for i, point in enumerate(points)]


def find_starts(
    target: PreparedTarget,
    kernel: Kernel,
    starts: Any,
    chains: int,
    key: Key,
    threads: int | None = None,
    may_approach: bool = False,
) -> Starts:
    """With `may_approach`, a kernel that adapts starts uphill of a point far from the mass."""
    space, given = target.space, None
    if isinstance(starts, str):
        checks.choice("starts", starts, _SEARCHES)
    elif starts is not None:
        given = given_starts(space.transform, starts)
        if len(given) != chains:
            raise ValueError(f"starts has {len(given)} points, but chains is {chains}")
    search = Stream(key, _START_STREAMS - 1)
    if kernel._bounds_by_guards() and space.mode == "traced":
        first = Starter(space.transform, space.probe())
        free = first.exact("starts[0]", given[0]) if given else first.centre(search)[0]
        point, log_jacobian = space.transform.apply(free)
        space = target.space_within_guards(point, first.value(free) - log_jacobian)
    gradient = kernel._needs_gradient
    finder = Starter(space.transform, space.density(value=not gradient, gradient=gradient))
    block = np.flatnonzero(~space.transform.is_integer)
    may_approach &= not kernel._has_lengths()
    if given:
        points = np.array([finder.exact(f"starts[{i}]", x) for i, x in enumerate(given)])
        scales = scales_at(finder.density, points[0], block)
        if not may_approach or kernel._has_walkers():  # walkers would lose their spread
            return Starts(space, points, scales, points)
        moved = [approach(finder.density, x, scales, block, gradient) for x in points]
        return Starts(space, np.array([x for x, _ in moved]), moved[0][1], points)

    def scatter(centres: Iterable[Floats], scales: Floats, drop: float) -> Floats:
        radii = search_radii(scales)
        pairs = zip(centres, streams, strict=False)
        return np.array([finder.scatter(x, finder.value(x), s, drop, radii) for x, s in pairs])

    centre = finder.centre(search)[0]
    scales = scales_at(finder.density, centre, block)
    streams = [Stream(key, _START_STREAMS + index) for index in range(chains)]
    points = around_init = scatter(itertools.repeat(centre), scales, _DROP)
    if may_approach:
        nearer, scales = approach(finder.density, centre, scales, block, gradient)
        if nearer is not centre:
            points = scatter(itertools.repeat(nearer), scales, _DROP)
    if starts is not None:
        from fastmc.mcmc._setup.mode_search import search_starts

        found = search_starts(starts, space, points, scales, key, threads)
        is_usable = [[finder.value(free) > -math.inf] for free in found]
        points = np.where(is_usable, found, points)
        scales = scales_at(finder.density, points[0], block)
        if starts != "overdispersed":  # chains that share a mode must still differ
            points = scatter(points, scales, _DROP_FROM_MODE)
    return Starts(space, points, scales, around_init)
