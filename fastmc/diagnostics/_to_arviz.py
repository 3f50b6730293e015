"""Hands draws, and functions of them, to ArviZ."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime.core import draw_key
from fastmc._runtime.extras import import_extra
from fastmc._runtime.types import Floats, Seed
from fastmc.model._parameters.layout import Layout

Arrays = dict[str, Any]
Function = Callable[..., Any] | None
Dims = Mapping[str, str | Sequence[str]] | None
_SAMPLE_AXES = ["chain", "draw"]


class Additions(NamedTuple):
    """The arguments of `Run.to_arviz`."""

    derived: Function = None
    log_likelihood: Function = None
    predictive: Function = None
    observed: Any = None
    dims: Dims = None
    coords: Mapping[str, Any] | None = None


def to_arviz(
    layout: Layout,
    points: Floats,
    stats: Arrays,
    attributes: dict[str, Any],
    additions: Additions,
    rng: Seed,
) -> Any:
    """`points` are flat, with the axes (chain, draw) in front."""
    arviz, xarray = import_extra("arviz", "to_arviz"), import_extra("xarray", "to_arviz")
    observed = {} if additions.observed is None else _named(additions.observed, "y")
    groups = _groups(layout, points, additions, observed, rng)
    axes = _Axes(groups, additions, observed)

    # Built directly, since ArviZ's converters guess that more walkers than draws is a mistake.
    def dataset(group: str, arrays: Arrays) -> Any:
        variables = {name: (axes.of(group, name, x), x) for name, x in arrays.items()}
        found = xarray.Dataset(variables, attrs={"inference_library": "fastmc", **attributes})
        return found.assign_coords({axis: axes.labels(axis, n) for axis, n in found.sizes.items()})

    datasets = {name: dataset(name, x) for name, x in (groups | {"sample_stats": stats}).items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _named(values: Any, default: str) -> Arrays:
    return dict(values) if hasattr(values, "keys") and not _is_series(values) else {default: values}


def _is_series(values: Any) -> bool:
    return hasattr(values, "iloc") and not hasattr(values, "columns")


def _groups(
    layout: Layout, points: Floats, additions: Additions, observed: Arrays, rng: Seed
) -> dict[str, Arrays]:
    from fastmc.model._derived.mapped import map_draws  # not at the top: every run loads this file
    from fastmc.model._derived.predicted import predict_draws

    groups = {"posterior": layout.split(points)}
    data = {name: _unmasked(values) for name, values in observed.items()}
    if additions.derived is not None:
        derived = _named(map_draws("derived", additions.derived, layout, points, None), "derived")
        if clash := derived.keys() & groups["posterior"].keys():
            raise ValueError(f"derived returns {clash.pop()!r}, which is the name of a parameter")
        groups["posterior"] |= derived

    def of_data(name: str, values: Any) -> Arrays:
        if len(data) > 1 and not isinstance(values, dict):
            raise ValueError(f"{name} must return a dict, since observed has {list(data)}")
        return _named(values, next(iter(data), "y"))

    if (function := additions.log_likelihood) is not None:
        values = map_draws("log_likelihood", function, layout, points, None)
        groups["log_likelihood"] = of_data("log_likelihood", values)
        if not isinstance(values, dict) and values.ndim == 2:
            raise ValueError(
                "log_likelihood must return a term for each observation, not their sum"
            )
    if (function := additions.predictive) is not None:
        shapes: dict[Any, Any] = {name: values.shape for name, values in data.items()}
        shapes[None] = next(iter(shapes.values())) if len(data) == 1 else None
        values = predict_draws("predictive", function, layout, points, draw_key(rng), None, shapes)
        groups["posterior_predictive"] = of_data("predictive", values)
    return groups | ({"observed_data": data} if data else {})


def _unmasked(values: Any) -> Any:
    """ArviZ marks what is missing by NaN."""
    if isinstance(values, np.ndarray) and hasattr(values, "filled"):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.array(values)


class _Axes:
    """The names of the variables' axes, and the labels along them."""

    def __init__(self, groups: dict[str, Arrays], additions: Additions, observed: Arrays) -> None:
        self.variables = {name for arrays in groups.values() for name in arrays}
        if clash := self.variables & set(_SAMPLE_AXES):
            raise ValueError(f"ArviZ keeps the name {clash.pop()!r} for an axis; choose another")
        given = (additions.dims or {}).items()
        self.dims = {name: [x] if isinstance(x, str) else list(x) for name, x in given}
        if unknown := self.dims.keys() - self.variables:
            raise ValueError(
                f"dims has {unknown.pop()!r}, which is none of {sorted(self.variables)}"
            )
        self.named = {axis for axes in self.dims.values() for axis in axes}
        if clash := self.named & (self.variables | set(_SAMPLE_AXES)):
            raise ValueError(f"dims names an axis {clash.pop()!r}, but that name is in use")
        self.lengths: dict[str, int] = {}
        self.coords = dict(additions.coords or {})
        found = {
            axis
            for group, arrays in groups.items()
            for name, array in arrays.items()
            for axis in self.of(group, name, array)
        }
        if unknown := self.coords.keys() - found:
            raise ValueError(f"coords has {unknown.pop()!r}, which is not an axis; name it in dims")
        for name, values in observed.items():
            if _is_series(values) and values.index.is_unique:
                (axis,) = self.of("observed_data", name, values)
                self.coords.setdefault(axis, values.index.to_flat_index().to_numpy())

    def of(self, group: str, name: str, array: Any) -> list[str]:
        lead = [] if group == "observed_data" else _SAMPLE_AXES
        shape = array.shape[len(lead) :]
        given = [] if group == "sample_stats" else self.dims.get(name, [])
        if group == "log_likelihood":  # a multivariate observation has one term
            given = given[: len(shape)]
        if len(given) > len(shape):
            raise ValueError(f"dims gives {name} the axes {given}, but its shape is {shape}")
        if len(set(given)) < len(given):
            raise ValueError(f"dims gives {name} the axes {given}, which must differ")
        for axis, length in zip(given, shape, strict=False):
            if self.lengths.setdefault(axis, length) != length:
                raise ValueError(
                    f"the axis {axis!r} has length {length} in {name}, but {self.lengths[axis]} "
                    "elsewhere"
                )
        return (
            lead + given + [self._unused(f"{name}_dim_{i}") for i in range(len(given), len(shape))]
        )

    def _unused(self, axis: str) -> str:
        while axis in self.variables or axis in self.named:
            axis += "_"
        return axis

    def labels(self, axis: str, length: int) -> Any:
        labels = np.asarray(self.coords[axis]) if axis in self.coords else np.arange(length)
        if labels.shape != (length,):
            raise ValueError(
                f"coords[{axis!r}] must have {length} labels, got shape {labels.shape}"
            )
        return labels
