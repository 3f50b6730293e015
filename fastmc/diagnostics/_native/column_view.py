"""Users' draws as columns, and the one door to the native statistics."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Integers
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.diagnostics._native.columns import column_statistics


class Request(NamedTuple):
    """`low` and `high` are the probabilities of the quantiles that a measure or series needs."""

    measure: str
    series: str = "raw"
    low: float = 0.0
    high: float = 0.0


def group_size(dependent: bool | int, chains: int) -> int:
    """How many chains in a row are the walkers of one ensemble."""
    if isinstance(dependent, bool | np.bool_):
        return chains if dependent else 1
    if chains % (group := checks.count("dependent", dependent)):
        raise ValueError(f"dependent is {group}, which does not divide the {chains} chains")
    return group


class Draws:
    """An array (chain, draw, ...), or one chain, with its trailing axes flattened to columns."""

    def __init__(
        self,
        draws: ArrayLike,
        dependent: bool | int = False,
        threads: int | None = None,
        name: str = "draws",
    ) -> None:
        if _is_frame(draws):
            draws = named_columns(draws)[0]
        # Strided and memory-mapped arrays are read where they lie.
        if type(draws) in (np.ndarray, np.memmap) and _is_readable(np.asarray(draws)):
            array = np.asarray(draws)
        else:
            if isinstance(draws, np.ndarray):
                checks.fits_in_memory(f"{name} as float64", 8 * draws.size, "pass a part")
            array = checks.floats(name, draws)
        if not array.ndim or not all(array.shape[:2]):
            raise ValueError(
                f"{name} must have the axes (chain, draw, ...), got shape {array.shape}"
            )
        self.is_one_chain = array.ndim == 1
        array = np.atleast_2d(array)
        (self.chains, self.length), self.shape = array.shape[:2], array.shape[2:]
        self.size = math.prod(self.shape)
        checks.fits_in_memory(f"the statistics of {name}", 256 * self.size, "pass a part")
        self.columns: Floats = array.reshape(self.chains, self.length, self.size)
        self.group = group_size(dependent, self.chains)
        self.threads = choose_threads(threads, self.size, nanoseconds=15 * array.size)
        self.stuck: Integers = np.full(self.size, -1)

    def measure(self, *requests: Request, split: bool = True) -> Floats:
        """(request, column). It also sets `stuck` to each column's first constant chain, or -1."""
        results, self.stuck = column_statistics(
            self.columns, requests, split, self.group, self.threads
        )
        return results

    def shaped(self, values: Any) -> Any:
        """Gives the last axis, of columns, the shape of a draw."""
        return values.reshape(values.shape[:-1] + self.shape)[()]

    def label(self, column: int) -> str:
        return checks.element_name("x", np.unravel_index(column, self.shape))

    def labels(self) -> list[str]:
        return list(map(self.label, range(self.size)))

    def void_stuck(
        self, results: Sequence[Floats], label: Callable[[int], str] | None = None
    ) -> None:
        """Sets the results of columns with a constant chain to NaN, and says which they are."""
        if (columns := np.flatnonzero(self.stuck >= 0)).size:
            for values in results:
                values[columns] = np.nan
            more = f" (and so is a chain of {columns.size - 1} more)" * (columns.size > 1)
            warn(
                f"chain {self.stuck[columns[0]]} of {(label or self.label)(int(columns[0]))} is "
                f"constant{more}, so its diagnostics are NaN. Check that the sampler moves it",
                ConvergenceWarning,
            )


def named_columns(draws: Any) -> tuple[Any, list[str] | None]:
    """A dict or a DataFrame as an array (chain, draw, column) and its labels; else as it is."""
    if _is_frame(draws):
        return _frame_columns(draws)
    if not isinstance(draws, Mapping):
        return draws, None
    parts = {name: Draws(values, name=f"draws[{name!r}]") for name, values in draws.items()}
    if len(lengths := {(part.chains, part.length) for part in parts.values()}) != 1:
        raise ValueError(f"the entries of draws must share the axes (chain, draw), got {lengths}")
    labels = [
        checks.element_name(str(name), position)
        for name, part in parts.items()
        for position in np.ndindex(part.shape)
    ]
    return np.concatenate([part.columns for part in parts.values()], 2), labels


def _is_frame(draws: Any) -> bool:
    return hasattr(draws, "columns") and hasattr(draws, "iloc")


def _frame_columns(frame: Any) -> tuple[Floats, list[str]]:
    chains = np.zeros(len(frame))
    if "chain" in frame.index.names:
        chains = frame.index.get_level_values("chain")
    elif "chain" in frame.columns:
        chains, frame = frame["chain"], frame.drop(columns=["chain", "draw"], errors="ignore")
    counts = np.unique(np.asarray(chains), return_counts=True)[1]
    if not frame.size or np.ptp(counts):
        raise ValueError(
            f"draws must have columns, and chains of one length, got the lengths {counts.tolist()}"
        )
    rows = checks.floats("draws", frame)[np.argsort(np.asarray(chains), kind="stable")]
    return rows.reshape(len(counts), counts[0], -1), list(map(str, frame.columns))


def _is_readable(array: np.ndarray) -> bool:
    return bool(array.dtype == np.float64 and array.flags.aligned)
