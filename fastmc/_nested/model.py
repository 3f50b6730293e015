"""A likelihood and a prior, as one function of the unit cube."""

import dataclasses
import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats, Shape
from fastmc.dist._base import Distribution
from fastmc.dist._multivariate import Dirichlet, MultivariateNormal
from fastmc.dist._positive import Gamma
from fastmc.dist._real import Normal
from fastmc.dist._scipy import as_distribution
from fastmc.dist._scipy_forms import Foreign
from fastmc.model._parameters.layout import Layout

# Gives a user's function in the form to call: the tracer's copy, or itself.
Adopt = Callable[[Any], Any]

_EDGE = 2.0**-53  # from the faces of the cube, where a transform need not be defined


def itself(function: Any) -> Any:
    return function


@dataclasses.dataclass(frozen=True)
class Quantiles:
    """Maps the cube to independent distributions, one for each entry of `layout`."""

    laws: list[Distribution]
    layout: Layout

    def __call__(self, cube: Any, adopt: Adopt = itself) -> Any:
        uniforms, values = self.layout.as_floats().split(cube), {}
        for law, entry in zip(self.laws, self.layout.entries, strict=True):
            value = _quantile(law, uniforms[entry.name], adopt)
            values[entry.name] = value.astype(np.int64) if entry.kind == "i" else value
        return values if self.layout.is_dict else values["x"]


def _quantile(law: Distribution, uniform: Any, adopt: Adopt = itself) -> Any:
    if isinstance(law, Foreign) and adopt is not itself:  # the tracer follows SciPy's own formula
        return adopt(law.frozen).ppf(uniform)
    if isinstance(law, MultivariateNormal):
        return law._centre + Normal(0, 1).ppf(uniform) @ law._ellipsoid.lower().T
    if isinstance(law, Dirichlet):
        parts = Gamma(law.alpha, 1.0).ppf(uniform)
        return parts / np.sum(parts, -1, keepdims=True)
    return law.ppf(uniform)


class Model:
    """`prior` maps a point of the cube, which has `size` coordinates, to one like `layout`."""

    def __init__(
        self, log_likelihood: Callable[..., Any], prior: Callable[..., Any], layout: Layout
    ) -> None:
        self.log_likelihood, self.prior, self.layout = log_likelihood, prior, layout
        self.size = layout.size

    def __call__(self, cube: Any, adopt: Adopt = itself) -> Any:
        """The log likelihood."""
        point, function = self.point(cube, adopt), adopt(self.log_likelihood)
        return function(**point) if self.layout.is_dict else function(point)

    def point(self, cube: Any, adopt: Adopt = itself) -> Any:
        if isinstance(self.prior, Quantiles):
            return self.prior(cube, adopt)
        return stacked(adopt(self.prior)(cube.copy()))

    def flat_point(self, cube: Any, adopt: Adopt = itself) -> Any:
        point = self.point(cube, adopt)
        if not self.layout.is_dict:
            return np.ravel(point)
        return np.concatenate([np.ravel(point[entry.name]) for entry in self.layout.entries])


def stacked(value: Any) -> Any:
    """A tuple or a list as an array, also if it holds traced values."""
    return np.stack(list(map(stacked, value))) if isinstance(value, tuple | list) else value


def model_of(log_likelihood: Any, prior: Any, ndim: int | None) -> Model:
    if not callable(log_likelihood):
        raise TypeError(f"log_likelihood must be a function, got {log_likelihood!r}")
    ndim = None if ndim is None else checks.count("ndim", ndim)
    is_family = isinstance(prior, type) or (hasattr(prior, "rvs") and hasattr(prior, "freeze"))
    if callable(prior) and not is_family:
        if ndim is None:
            raise TypeError("ndim is needed, since prior is a function of the unit cube")
        return Model(log_likelihood, prior, layout_of_transform(prior, ndim))
    is_dict = isinstance(prior, Mapping)
    if is_dict and not (prior and all(isinstance(name, str) for name in prior)):
        raise ValueError(f"the keys of prior must be one or more strings, got {list(prior)}")
    laws = {
        name: _law(f"prior[{name!r}]" if is_dict else "prior", value)
        for name, value in (prior.items() if is_dict else [("x", prior)])
    }
    shapes: dict[str, Shape] = {k: x._batch_shape() + x._event_shape() for k, x in laws.items()}
    if ndim is not None and not is_dict and not shapes["x"]:
        shapes["x"] = (ndim,)
    if empty := [name for name, shape in shapes.items() if not math.prod(shape)]:
        raise ValueError(f"the prior of {empty[0]} has no elements")
    kinds = "".join("i" if law._is_discrete else "f" for law in laws.values())
    layout = Layout.of(shapes, is_dict, kinds)
    if ndim not in (None, layout.size):
        raise ValueError(f"ndim is {ndim}, but prior has {layout.size} numbers")
    return Model(log_likelihood, Quantiles(list(laws.values()), layout), layout)


def _law(name: str, value: Any) -> Distribution:
    law = as_distribution(name, value)
    try:
        law._validate()
    except ValueError as error:
        raise ValueError(f"{name} must be a proper distribution: {error}") from None
    try:
        _quantile(law, np.full(law._batch_shape() + law._event_shape(), 0.5))
    except (TypeError, NotImplementedError):
        raise TypeError(
            f"{name} is {law!r}, which has no quantiles; give prior as a function of the unit cube"
        ) from None
    return law


def layout_of_transform(prior: Callable[..., Any], ndim: int) -> Layout:
    cube = trial_points(ndim, 1)[0]
    try:
        with np.errstate(all="ignore"):
            point = prior(cube)
    except (IndexError, ValueError) as error:
        error.add_note(f"The prior transform was given {ndim} numbers. Is ndim right?")
        raise
    is_dict = isinstance(point, Mapping)
    shapes = {
        name: checks.floats("the result of the prior transform", value).shape
        for name, value in (point.items() if is_dict else [("x", point)])
    }
    if sum(map(math.prod, shapes.values())) != ndim:
        raise ValueError(
            f"the prior transform must return ndim = {ndim} numbers, got {reprlib.repr(point)}"
        )
    return Layout.of(shapes, is_dict)


def trial_points(size: int, count: int) -> Floats:
    """Points of the cube that are the same in every run, and have no special place."""
    return np.random.default_rng(size).uniform(0.001, 0.999, (count, size))


def periodic_indices(periodic: Any, layout: Layout) -> list[int]:
    """From indices, names such as "phase", and labels such as "phase[1]"."""
    if periodic is None:
        return []
    found: set[int] = set()
    for item in [periodic] if isinstance(periodic, str) or not np.iterable(periodic) else periodic:
        if not isinstance(item, str):
            found.add(checks.count("periodic", item, -layout.size, layout.size - 1) % layout.size)
        elif item in layout.labels():
            found.add(layout.labels().index(item))
        else:
            try:
                found.update(range(layout.size)[layout.entry(item).span])
            except KeyError as error:
                raise ValueError(f"periodic holds {item!r}, but {error.args[0]}") from None
    return sorted(found)


def note_circles(model: Model, periodic: list[int]) -> None:
    """Tells the layout the ends of the periodic parameters, so that summaries go round them."""
    if not periodic:
        return
    ends = np.full((2, model.size), np.nan)
    for end, place in zip(ends, (_EDGE, 1 - _EDGE), strict=True):
        cube = np.full(model.size, 0.5)
        cube[periodic] = place
        with np.errstate(all="ignore"):
            end[periodic] = model.flat_point(cube)[periodic]
    ends[:, ~np.isfinite(ends).all(0)] = np.nan
    low, high = np.sort(ends, 0)
    model.layout.supports = {
        name: {"constraint": "Periodic", "low": low[span].tolist(), "high": high[span].tolist()}
        for name, _, span, _ in model.layout.entries
        if (low[span] < high[span]).any()
    }
