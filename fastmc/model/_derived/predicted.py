"""A draw from the distributions that a function returns, at every draw of the parameters."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Key, Shape
from fastmc.dist._base import Distribution
from fastmc.dist._scipy import as_distribution
from fastmc.dist._variates import StreamNoise
from fastmc.model._contract import Contract
from fastmc.model._derived.mapped import Joined
from fastmc.model._map_rows import lane_tape, map_job
from fastmc.model._parameters.layout import Layout
from fastmc.model._row_jobs import MapJob
from fastmc.trace._trace import CannotTrace, Scope

_TRIAL_KEY = (1, 2, 3, 4)


class _Predicted(Joined):
    """A tape that draws cannot be compared with the function. So, as a `RowFunction`, this is the
    distributions' log density at one fixed draw, which can, and which is NaN if they are invalid.
    """

    def __init__(
        self,
        name: str,
        function: Any,
        layout: Layout,
        points: Floats,
        threads: int | None,
        wanted: Mapping[Any, Shape],
    ) -> None:
        self.wanted, self.trial = wanted, dict[Any, Any]()
        super().__init__(name, function, layout, points, threads)
        self.drawing: MapJob | None = None
        if self.job is not None:
            contract = Contract(name)
            self.drawing = contract.attempt(lambda: self._drawing_job(contract, threads))

    def _drawing_job(self, contract: Contract, threads: int | None) -> MapJob:
        def body(scope: Scope, flat: Any) -> list[Any]:
            return [self.join(self.draw(self.laws(scope, flat), scope))]

        traced = contract.trace(body, [(self.layout.size,)], [*self.pilot])
        if traced.outputs[0].size != sum(map(math.prod, self.shapes.values())):
            raise CannotTrace("its trace has another shape")
        return map_job(lane_tape(traced), self.count, threads)

    def laws(self, scope: Scope | None, flat: Any) -> dict[Any, Distribution]:
        parts = self.parts(scope, flat)
        return {key: as_distribution(self.label(key), part) for key, part in parts.items()}

    def draw(self, laws: dict[Any, Distribution], noise: Any) -> dict[Any, Any]:
        draws = {}
        for key, law in laws.items():
            shape, event = law._batch_shape(), law._event_shape()
            if (wanted := self.wanted.get(key)) is not None:
                tail = wanted[max(len(wanted) - len(shape + event), 0) :]
                pairs = zip(shape + event, tail, strict=False)
                if len(tail) < len(shape + event) or any(a not in (1, b) for a, b in pairs):
                    raise ValueError(
                        f"{self.label(key)} has shape {shape + event}, but observed has {wanted}"
                    )
                shape = wanted[: len(wanted) - len(event)]
            draws[key] = law._draw(noise, shape)
        return draws

    def draw_in_python(self, row: Floats, noise: StreamNoise) -> dict[Any, Any]:
        with np.errstate(all="ignore"):
            laws = self.laws(None, row.copy())
            for key, law in laws.items():
                try:
                    if law._masks:
                        raise ValueError("a parameter is masked, so there is nothing to draw from")
                    law._validate()
                except ValueError as error:
                    where = self.layout.describe(row)
                    raise ValueError(f"{self.label(key)} is invalid at {where}: {error}") from None
            self.types = self.types or {
                key: np.int64 if law._is_discrete else np.float64 for key, law in laws.items()
            }
            return self.draw(laws, noise)

    def apply(self, scope: Scope | None, points: Any) -> Any:
        if not self.trial:
            self.trial = self.draw_in_python(points, StreamNoise(_TRIAL_KEY))
            self.join(self.trial)
        laws = self.laws(scope, points)
        if laws.keys() != self.trial.keys():
            raise ValueError(f"{self.name} must always return the same keys")
        terms = [law.logpdf(self.trial[key]) for key, law in laws.items()]
        return sum(np.sum(np.where(term == -np.inf, -1.0, term)) for term in terms)

    def draws(self, key: Key, rows: Floats) -> Floats:
        """A row of results for each flat point. Python answers exits, and finds faults."""
        results = np.empty((len(rows), sum(map(math.prod, self.shapes.values()))))
        is_left = np.ones(len(rows), bool)
        if self.drawing is not None and self.job is not None:
            is_doubtful = np.isnan(self.values(rows)[:, 0])
            if self.job is not None:
                results = self.drawing.values(key, len(rows), rows)
                is_left = is_doubtful | np.isnan(results[:, :1]).any(1)
        noise = StreamNoise(tuple(Stream(key, 2**63).bits(4).tolist()))
        for place in np.flatnonzero(is_left).tolist():
            results[place] = self.join(self.draw_in_python(rows[place], noise))
        return results


def predict_draws(
    name: str,
    function: Any,
    layout: Layout,
    points: Floats,
    key: Key,
    threads: int | None,
    shapes: Mapping[Any, Shape] | None = None,
) -> Any:
    """As `map_draws`. A distribution is broadcast to its entry in `shapes`, if it has one."""
    predicted, keys = _Predicted(name, function, layout, points, threads, shapes or {}), Stream(key)
    return predicted.gather(
        points, lambda rows: predicted.draws(tuple(keys.bits(4).tolist()), rows)
    )
