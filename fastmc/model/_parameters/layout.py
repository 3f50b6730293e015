"""How a point shaped like `init` lies in one flat array."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime import checks
from fastmc._runtime.types import Floats, Shape
from fastmc.model._parameters.circular import Circles
from fastmc.model._parameters.constraints import Constraint
from fastmc.model._parameters.matrices import fixed_entries


class Entry(NamedTuple):
    name: str
    shape: Shape
    span: slice
    kind: str = "f"


class Layout:
    """The entries of a dict, in order, or the one array, which is called "x".

    `supports` has the descriptions of those constraints that bear on summaries, by name.
    """

    supports: Mapping[str, Mapping[str, Any]] = {}

    def __init__(self, entries: list[Entry], is_dict: bool) -> None:
        self.entries = entries
        self.is_dict = is_dict
        self.size: int = entries[-1].span.stop
        self.shape: Shape = (self.size,) if is_dict else entries[0].shape

    @staticmethod
    def of(shapes: Mapping[str, Shape], is_dict: bool, kinds: str = "") -> "Layout":
        entries, start = [], 0
        for (name, shape), kind in zip(shapes.items(), kinds or "f" * len(shapes), strict=True):
            entries.append(Entry(name, shape, slice(start, start + math.prod(shape)), kind))
            start += math.prod(shape)
        return Layout(entries, is_dict)

    def as_floats(self) -> "Layout":
        return Layout([entry._replace(kind="f") for entry in self.entries], self.is_dict)

    def entry(self, name: str) -> Entry:
        names = [entry.name for entry in self.entries]
        if name not in names:
            import difflib

            near = difflib.get_close_matches(str(name), names, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"the names are {names}"
            raise KeyError(f"there is no parameter {name!r}; {hint}")
        return self.entries[names.index(name)]

    def labels(self) -> list[str]:
        """A name for each element."""
        return [
            checks.element_name(entry.name, position)
            for entry in self.entries
            for position in np.ndindex(entry.shape)
        ]

    def split(self, flat: Any) -> dict[str, Any]:
        """Views of the entries along the last axis. Integer entries are converted."""
        values = {}
        for name, shape, span, kind in self.entries:
            if flat.ndim == 1 and not shape:
                value = flat[span.start]
            else:
                value = flat[..., span].reshape(flat.shape[:-1] + shape)
            values[name] = value.astype(np.int64) if kind == "i" else value
        return values

    def unflatten(self, flat: Any) -> Any:
        values = self.split(flat)
        return values if self.is_dict else values[self.entries[0].name]

    def call(self, function: Callable[..., Any], flat: Any) -> Any:
        """Calls a function that takes a point as `log_prob` does."""
        point = self.unflatten(flat)
        return function(**point) if self.is_dict else function(point)

    def arguments_of(self, function: Callable[..., Any]) -> list[str] | None:
        """The entries of a dict that the function names, or None if it takes the whole point."""
        try:
            parameters = inspect.signature(function).parameters if self.is_dict else None
        except (TypeError, ValueError):  # some built-in functions have no signature
            return None
        if parameters is None or any(x.kind is x.VAR_KEYWORD for x in parameters.values()):
            return None
        names = [entry.name for entry in self.entries]
        for name, each in parameters.items():
            if name in names or each.default is not each.empty or each.kind is each.VAR_POSITIONAL:
                continue
            if hasattr(function, "__wrapped__"):  # the wrapper may supply it
                return None
            raise TypeError(f"the function asks for {name!r}, but the parameters are {names}")
        return [name for name in names if name in parameters]

    def flatten(self, name: str, point: Any) -> Floats:
        if not self.is_dict:
            return _flat(name, point, self.shape).copy()
        if not isinstance(point, Mapping):
            return _flat(name, point, (self.size,)).copy()
        if point.keys() != {entry.name for entry in self.entries}:
            names = [entry.name for entry in self.entries]
            raise ValueError(f"{name} must have the keys {names}, got {list(point)}")
        return np.concatenate(
            [_flat(f"{name}[{key!r}]", point[key], shape) for key, shape, *_ in self.entries]
        )

    @property
    def integers(self) -> NDArray[np.bool]:
        """Which elements of a flat point are whole numbers."""
        sizes = [entry.span.stop - entry.span.start for entry in self.entries]
        return np.repeat([entry.kind == "i" for entry in self.entries], sizes)

    @property
    def circles(self) -> Circles:
        """The periodic elements of a flat point."""
        ends = np.full((2, self.size), np.nan)
        for name, support in self.supports.items():
            if support["constraint"] == "Periodic":
                ends[:, self.entry(name).span] = support["low"], support["high"]
        columns = np.flatnonzero(ends[0] < ends[1])
        return Circles(columns, *ends[:, columns])

    @property
    def varying(self) -> NDArray[np.bool]:
        """Which elements of a flat point are not fixed by their constraint."""
        varying = np.ones(self.size, bool)
        for name, support in self.supports.items():
            if support["constraint"] in ("Correlation", "Covariance"):
                _, shape, span, _ = self.entry(name)
                is_correlation = support["constraint"] == "Correlation"
                fixed = fixed_entries(shape[-1], is_correlation, support["cholesky"])
                varying[span] = ~np.broadcast_to(fixed, shape).ravel()
        return varying

    def describe(self, flat: Floats) -> str:
        return ", ".join(
            f"{name}={np.array2string(np.asarray(value), threshold=12, separator=', ')}"
            for name, value in self.split(flat).items()
        )


def _flat(name: str, value: Any, shape: Shape) -> Floats:
    array = checks.floats(name, value.value if isinstance(value, Constraint) else value)
    if array.shape != shape and not (array.size == 1 == math.prod(shape)):
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array.ravel()


def parse_init(init: Any) -> tuple[Layout, list[Constraint]]:
    if init is None:
        raise TypeError("init is needed: one point, as a number, an array or a dict of them")
    is_dict = isinstance(init, Mapping)
    constraints = {}
    for name, value in init.items() if is_dict else [("x", init)]:
        if not isinstance(name, str):
            raise TypeError(f"the keys of init must be strings, got {name!r}")
        label = f"init[{name!r}]" if is_dict else "init"
        if not isinstance(value, Constraint):
            value = Constraint(checks.finite(label, value))
        if not value.value.size:
            raise ValueError(f"{label} has no elements")
        constraints[name] = value
    if not constraints:
        raise ValueError("init has no parameters")
    shapes = {name: constraint.value.shape for name, constraint in constraints.items()}
    kinds = "".join(constraint._kind for constraint in constraints.values())
    layout = Layout.of(shapes, is_dict, kinds)
    if supports := {name: x for name, each in constraints.items() if (x := each._description())}:
        layout.supports = supports
    return layout, list(constraints.values())


def as_init(layout: Layout, constraints: list[Constraint]) -> Any:
    """The inverse of `parse_init`."""
    named = {entry.name: each for entry, each in zip(layout.entries, constraints, strict=True)}
    return named if layout.is_dict else constraints[0]
