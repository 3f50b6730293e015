"""A function with one result or a dict of them, at every draw."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats, Shape
from fastmc.model._map_rows import STARTS, RowFunction, evenly_spaced
from fastmc.model._parameters.layout import Layout
from fastmc.trace._trace import Scope

_SLAB = 1 << 19  # numbers that are held at a time beside the result
_TYPES = {"b": np.bool, "i": np.int64, "u": np.int64}


class Joined(RowFunction):
    """A function with one result or a dict of them, as a function with one flat result."""

    tries_pilot = False

    def __init__(
        self, name: str, function: Any, layout: Layout, points: Floats, threads: int | None
    ) -> None:
        self.count = math.prod(points.shape[:-1])
        if not self.count:
            raise ValueError("there are no draws yet")
        self.shapes: dict[Any, Shape] = {}  # by key, which is None for a single result
        self.types: dict[Any, Any] = {}
        places = evenly_spaced(self.count, STARTS)
        pilot = np.asarray(points[np.unravel_index(places, points.shape[:-1])], np.float64)
        super().__init__(name, function, layout, pilot, self.count, threads)

    def parts(self, scope: Scope | None, flat: Any) -> dict[Any, Any]:
        result = super().apply(scope, flat)
        if not isinstance(result, Mapping):
            return {None: result}
        if not result or None in result:
            raise ValueError(f"{self.name} returned a dict without names: {result!r}")
        return dict(result)

    def label(self, key: Any) -> str:
        return f"the result of {self.name}" + ("" if key is None else f" for {key!r}")

    def join(self, arrays: dict[Any, Any]) -> Any:
        shapes = {key: np.shape(array) for key, array in arrays.items()}
        if not self.shapes:
            self.shapes = shapes
        elif shapes != self.shapes:
            was, now = (x.get(None, x) for x in (self.shapes, shapes))
            raise ValueError(f"{self.name} must always return one shape, got {was} and {now}")
        flat = [np.ravel(arrays[key]) for key in self.shapes]
        return np.concatenate(flat) if flat[1:] else flat[0]

    def _works_elementwise(self) -> bool:
        return False

    def gather(self, points: Floats, values: Callable[[Floats], Floats]) -> Any:
        """The results for all points, from a function that gives rows of them for a slab."""
        lead, width = points.shape[:-1], sum(map(math.prod, self.shapes.values()))
        checks.fits_in_memory(f"the values of {self.name}", 8 * self.count * width, "return fewer")
        step = max(_SLAB // max(width, self.layout.size), 1)
        is_whole = points.flags.c_contiguous  # a checkpoint's chains are interleaved
        stretches = points.reshape(1, self.count, -1) if is_whole or not lead[1:] else points
        results: dict[Any, Any] = {}
        done = 0
        for stretch in stretches:
            for first in range(0, len(stretch), step):
                slab, column = values(np.ascontiguousarray(stretch[first : first + step])), 0
                for key, shape in self.shapes.items():
                    size = math.prod(shape)
                    self._store(results, key, done, slab[:, column : column + size])
                    column += size
                done += len(slab)
        shaped = {key: results[key].reshape(lead + shape) for key, shape in self.shapes.items()}
        return shaped.get(None, shaped)

    def _store(self, results: dict[Any, Any], key: Any, first: int, values: Floats) -> None:
        kind = self.types[key]
        if len(values) == self.count and kind is np.float64:
            results[key] = np.ascontiguousarray(values)
            return
        if not first:
            results[key] = np.empty((self.count, values.shape[1]), kind)
        place = slice(first, first + len(values))
        with np.errstate(invalid="ignore"):
            results[key][place] = values
        # The first result was whole, as that of max(0, x) may be, but a later one is not.
        if kind is not np.float64 and not np.array_equal(results[key][place], values):
            results[key], self.types[key] = results[key].astype(np.float64), np.float64
            results[key][place] = values


class _Mapped(Joined):
    def apply(self, scope: Scope | None, points: Any) -> Any:
        parts = self.parts(scope, points)
        if scope is not None:
            return self.join({key: scope.array(part) for key, part in parts.items()})
        arrays = {key: checks.floats(self.label(key), part) for key, part in parts.items()}
        if not self.types:
            kinds = {key: np.asarray(part).dtype.kind for key, part in parts.items()}
            self.types = {key: _TYPES.get(kind, np.float64) for key, kind in kinds.items()}
        return self.join(arrays)


def map_draws(name: str, function: Any, layout: Layout, points: Floats, threads: int | None) -> Any:
    """`points` are flat, along their last axis, and may be memory-mapped."""
    mapped = _Mapped(name, function, layout, points, threads)
    return mapped.gather(points, mapped.values)
