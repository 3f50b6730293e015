"""Distributions as a source of flat points, and what the samplers of this package share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Key, Shape
from fastmc.diagnostics._weighted import WeightedResult
from fastmc.dist._base import Distribution, Noise
from fastmc.dist._scipy import as_distribution
from fastmc.dist._variates import StreamNoise
from fastmc.model._parameters.circular import Circles, wrap
from fastmc.model._parameters.layout import Layout

PILOT_KEY = (1, 2, 3, 4)  # of the draws that a function is tried on
_FAR_TURNS = 2**20  # after which only a periodic density is still the same


class PointDistribution:
    """A distribution, or a dict of them. A point has the shape of one draw."""

    def __init__(self, name: str, given: Any) -> None:
        is_dict = isinstance(given, Mapping)
        self.parts: dict[str, Distribution] = {}
        for key, value in given.items() if is_dict else [("x", given)]:
            if not isinstance(key, str):
                raise TypeError(f"the keys of {name} must be strings, got {key!r}")
            self.parts[key] = as_distribution(f"{name}[{key!r}]" if is_dict else name, value)
            self.parts[key]._validate()
        shapes = {
            key: part._batch_shape() + part._event_shape() for key, part in self.parts.items()
        }
        if not shapes or any(0 in shape for shape in shapes.values()):
            raise ValueError(f"{name} has no elements: {given!r}")
        kinds = "".join("i" if part._is_discrete else "f" for part in self.parts.values())
        self.layout = Layout.of(shapes, is_dict, kinds)
        self.size = self.layout.size
        self._ranges: tuple[Any, Floats, Floats] | None = None  # which numbers to wrap, and ends

    def wrap_into(self, circles: Circles, pilot: Floats) -> None:
        """Where its density has the target's period, it gives its draws in the target's range."""
        is_wrapped, low, high = np.zeros(self.size, bool), np.zeros(self.size), np.ones(self.size)
        low[circles.columns], high[circles.columns] = circles.low, circles.high
        for column in circles.columns:
            far, near = pilot.copy(), self.log_density(pilot)
            far[:, column] += _FAR_TURNS * (high - low)[column]
            is_wrapped[column] = np.allclose(self.log_density(far), near, rtol=0, atol=1e-3)
        self._ranges = (is_wrapped, low, high) if is_wrapped.any() else None

    def draw(self, noise: Noise, lead: Shape = ()) -> Any:
        """Points of shape `(*lead, size)`. It traces."""
        with np.errstate(all="ignore"):
            parts = [part._draw(noise, lead + part._batch_shape()) for part in self.parts.values()]
        columns = [np.reshape(part, (*lead, -1)) for part in parts]
        flat = np.concatenate(columns, -1) if len(columns) > 1 else columns[0]
        flat = flat if flat.dtype == np.float64 else flat.astype(np.float64)
        if self._ranges is None:
            return flat
        is_wrapped, low, high = self._ranges
        return np.where(is_wrapped, wrap(flat, low, high), flat)

    def rows(self, key: Key, count: int) -> Floats:
        return np.ascontiguousarray(self.draw(StreamNoise(key), (count,)))

    def log_density(self, flat: Any) -> Any:
        """Of points along the last axis. It traces."""
        values = self.layout.as_floats().split(flat)
        terms = (part.logpdf(values[key]) for key, part in self.parts.items())
        return sum(np.sum(np.reshape(term, (*flat.shape[:-1], -1)), -1) for term in terms)


class Draws(WeightedResult):
    """`draws` has one point in each row, flattened over a dict, whose keys index the result."""

    log_evidence: float
    log_evidence_stderr: float

    def __init__(self, rows: Floats, layout: Layout) -> None:
        self._rows, self._layout = rows, layout
        self.draws: Any = shaped(rows, layout)

    def _flat_draws(self) -> Floats:
        return self._rows

    def _evidence(self) -> tuple[float, float]:
        return self.log_evidence, self.log_evidence_stderr


def shaped(rows: Floats, layout: Layout) -> Any:
    return rows if layout.is_dict else layout.unflatten(rows)


def next_key(keys: Stream) -> Key:
    return tuple(keys.bits(4).tolist())
