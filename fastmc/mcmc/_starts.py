"""Where chains start."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats
from fastmc.model._density import Density
from fastmc.model._transform import Transform

_RETRIES = 100
_CANDIDATES = (1.0, 0.5, -1.0, 0.01, 10.0, -10.0, 1e3, -1e3)
_MOST_PROBES = 100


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

    def _near(self, centre: Floats, radius: float, stream: Stream) -> Floats:
        offset = radius * (2 * stream.uniform(centre.size) - 1)
        return centre + np.where(self.transform.is_integer, 0, offset)

    def centre(self, stream: Stream) -> tuple[Floats, float]:
        """`init`, or else a usable point nearby, and its value."""
        free = init = self.transform.unconstrain(self.transform.init)
        for attempt in range(_RETRIES):
            if (value := self.value(free)) > -math.inf:
                return free, value
            free = self._near(init, (2.0, 1.0, 0.1)[attempt % 3], stream)
        self.refuse(f"init, nor at {_RETRIES} points around it", init)

    def scatter(self, centre: Floats, value: float, stream: Stream) -> Floats:
        """A point as far from the centre as the density allows, but at most one unit per axis."""
        for attempt in range(_RETRIES):
            free = self._near(centre, 0.5**attempt, stream)
            if self.value(free) > value - 20 - 10 * centre.size:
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
            names = self._names(np.flatnonzero(~np.isfinite(gradient)))
            fault = f"the gradient by {names} is not finite"
        else:
            culprits = [i for i in range(min(free.size, _MOST_PROBES)) if self._is_cured(free, i)]
            fault = f"log_prob is {value}"
            fault += f"; another value of {self._names(culprits)} would do" if culprits else ""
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

    def _names(self, coordinates: Any) -> str:
        layout = self.transform.layout
        if self.transform.size == layout.size:
            names = np.array(layout.labels())[coordinates].tolist()
        else:
            names = [layout.entries[owner].name for owner in self.transform.owners[coordinates]]
        return ", ".join(list(dict.fromkeys(names))[:5])


def given_starts(transform: Transform, starts: Any, chains: int) -> list[Floats]:
    """Flat points from a sequence of points, or from a dict of arrays with a row per chain."""
    try:
        if isinstance(starts, Mapping):
            rows = zip(*starts.values(), strict=True)
            starts = [dict(zip(starts, row, strict=True)) for row in rows]
        points = list(starts.to_numpy() if hasattr(starts, "to_numpy") else starts)
    except (TypeError, ValueError):
        raise TypeError(f"starts must hold one point for each chain, got {starts!r}") from None
    if len(points) != chains:
        raise ValueError(f"starts has {len(points)} points, but chains is {chains}")
    return [transform.layout.flatten(f"starts[{i}]", point) for i, point in enumerate(points)]
