"""A folder with the state of a run between two rounds, and its result so far."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastmc._nested.points import Points
from fastmc._nested.result import NestedResult
from fastmc._nested.sampler import Sampler
from fastmc._nested.state import Peak, State
from fastmc._nested.target import CubeTarget
from fastmc._runtime.types import Floats, Key
from fastmc.mcmc._storage.checkpoint import STATE, locked_folder
from fastmc.mcmc._storage.header import describe_layout
from fastmc.mcmc._storage.npz import as_path, read_archive, reading, write_archive
from fastmc.mcmc._storage.same_run import refusal
from fastmc.model._compare import agree

_LEAST_SECONDS = 5.0  # between two writes
_SHARE_OF_TIME = 0.02  # for writing
_SPOT_CHECKS = 8
_NUMBERS = ("level", "log_volume", "log_evidence", "steps")
_COUNTS = ("free", "round", "calls", "sliced_rounds", "tries", "earlier_calls")


@contextlib.contextmanager
def open_checkpoint(path: Any) -> Iterator["Checkpoint"]:
    with locked_folder(folder := as_path("checkpoint", path)):
        yield Checkpoint(folder)


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder, self._due = folder, time.monotonic() + _LEAST_SECONDS
        self._header: dict[str, Any] = {}
        self._arrays: dict[str, Any] = {}
        if (folder / STATE).exists():
            self._header, self._arrays = read_archive(folder / STATE)
            if self._header.get("kind") != "nested":
                raise refusal(folder, "it is not one of nested sampling")

    @property
    def key(self) -> Key | None:
        with reading(self.folder):
            return tuple(self._header["key"]) if self._header else None

    def repeat_fallback(self, target: CubeTarget) -> None:
        """A trace that proved wrong in an earlier try is not used again."""
        if self._header.get("mode") == "python" and target.contract.is_traced:
            target.contract.fall_back("it did so when the checkpoint was begun")

    def resume(self, sampler: Sampler) -> State | None:
        """The stored state, if there is one. It raises for that of another run."""
        header, arrays = self._header, self._arrays
        if not header:
            return None
        with reading(self.folder):
            points = Points._make(arrays[f"state/{name}"] for name in Points._fields)
            stored, deaths = header["state"], header["deaths"]
            scalars = {name: stored[name] for name in _COUNTS}
            scalars |= {name: float(stored[name]) for name in _NUMBERS}
            peaks, lost = _read_peaks(arrays, "peaks"), None
            if "state/lacks" in arrays:
                lacks = arrays["state/lacks"].tolist()
                lost = tuple(zip(_read_peaks(arrays, "lost"), lacks, strict=True))
            state = State(
                live=points.take(np.arange(deaths, len(points.values))),
                dead=(points.take(np.arange(deaths)),),
                support=tuple(arrays["support"].tolist()),
                correlations=arrays["state/correlations"],
                rank_products=tuple(stored["rank_products"]),
                peaks=peaks,
                lost=lost,
                **scalars,
            )
            faults = [
                f"{name} is {value}, but was {header['settings'][name]}"
                for name, value in _settings(sampler).items()
                if value != header["settings"][name]
            ]
        faults += ["rng differs"] * (sampler.key != self.key)
        if faults := faults or _other_values(sampler.target, points, arrays["draws"]):
            raise refusal(self.folder, "; ".join(faults))
        # Its tape proved wrong just now, or cannot be made: what it gave is void.
        return None if header["mode"] != sampler.target.mode else state

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, sampler: Sampler, state: State, result: NestedResult, began: float) -> None:
        """`began` is when the work on this write did, by `time.monotonic`."""
        header, arrays = result._stored()
        stored = {name: repr(float(getattr(state, name))) for name in _NUMBERS}
        stored |= {name: getattr(state, name) for name in (*_COUNTS, "rank_products")}
        header |= {"state": stored, "deaths": state.deaths, "key": list(sampler.key)}
        header["settings"] = _settings(sampler)
        arrays |= {f"state/{name}": x for name, x in state.points()._asdict().items()}
        arrays["state/correlations"] = state.correlations
        arrays |= _peak_arrays("peaks", state.peaks)
        if state.lost is not None:
            arrays |= _peak_arrays("lost", [peak for peak, _ in state.lost])
            arrays["state/lacks"] = np.array([lack for _, lack in state.lost])
        write_archive(self.folder / STATE, header, arrays)
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, (now - began) / _SHARE_OF_TIME)


def _peak_arrays(name: str, peaks: Sequence[Peak]) -> dict[str, Floats]:
    return {
        f"state/{name}/{x}": np.array([getattr(peak, x) for peak in peaks]) for x in Peak._fields
    }


def _read_peaks(arrays: dict[str, Any], name: str) -> tuple[Peak, ...]:
    centres, axes, values = (arrays[f"state/{name}/{field}"] for field in Peak._fields)
    return tuple(map(Peak, centres, axes, values.tolist()))


def _settings(sampler: Sampler) -> dict[str, Any]:
    parameters = describe_layout(sampler.target.model.layout)["parameters"]
    shapes = [[each["name"], list(each["shape"])] for each in parameters]
    return {**sampler.settings._asdict(), "the list of parameters": shapes}


def _other_values(target: CubeTarget, points: Points, draws: Floats) -> list[str]:
    model, density = target.model, target.space.density()
    for index in np.linspace(0, len(draws) - 1, _SPOT_CHECKS).astype(int):
        cube, was = points.cube[index], float(points.values[index])
        with target.contract.comparing():
            if not np.allclose(model.flat_point(cube), draws[index], 1e-9, 1e-300):
                return ["the prior gives other values"]
            value = density(cube)[0]
        if math.isnan(value) or not agree(was, value):
            return [f"log_likelihood is {value} at a draw where it was {was}"]
    return []
