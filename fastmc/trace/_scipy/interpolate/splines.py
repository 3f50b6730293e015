"""What the user's code holds in place of a spline through traced values."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._rules.linear_maps import linear_map
from fastmc.trace._scipy.interpolate.pieces import Pieces, call_method, pieces_of

_LINEAR_METHODS = frozenset("__call__ integrate integral derivatives get_coeffs".split())  # noqa: SIM905
_FIXED_ATTRIBUTES = frozenset("x t k axis extrapolate get_knots".split())  # noqa: SIM905


class LinearSpline:
    """The object build(values), for traced values on which it depends linearly."""

    def __init__(self, build: Callable[[Any], Any], values: Traced) -> None:
        self._build, self._values, self._form = build, values.copy(), build(np.zeros(values.shape))
        self._name = type(self._form).__name__

    def _mapped(self, function: Callable[[Any], Any]) -> Any:
        return linear_map(lambda values: function(self._build(values)), self._values, self._name)

    def _invoke(self, name: str, *args: Any, **kwargs: Any) -> Any:
        recorder = self._values.recorder
        if not contains_traced((args, kwargs)):
            args, kwargs = unwrap(args), unwrap(kwargs)
            return self._mapped(lambda f: getattr(f, name)(*args, **kwargs))
        form = pieces_of(recorder, self._form)
        if form is None or getattr(self._form, "_kind", "") in ("previous", "next"):
            raise Untraceable(f"this {self._name} through traced values at traced points")
        c = self._mapped(lambda f: pieces_of(recorder, f).c)  # type: ignore[union-attr]
        return call_method(self._form, dataclasses.replace(form, c=c), name, args, kwargs)

    __call__ = functools.partialmethod(_invoke, "__call__")

    def _derived(self, name: str, *args: Any, **kwargs: Any) -> "LinearSpline":
        return LinearSpline(lambda v: getattr(self._build(v), name)(*args, **kwargs), self._values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        member = getattr(self._form, name)
        if name in _LINEAR_METHODS:
            return functools.partial(self._invoke, name)
        if name in ("derivative", "antiderivative"):
            return functools.partial(self._derived, name)
        if name in ("c", "y"):
            return self._mapped(lambda f: getattr(f, name))
        if name in _FIXED_ATTRIBUTES:
            return member
        raise Untraceable(f"{self._name}.{name} needs the value of a parameter")


class CubicBSpline:
    """An interpolating cubic B-spline, which is the not-a-knot one. `form` is of its class."""

    def __init__(self, form: Any, pieces: Pieces) -> None:
        ends = pieces_of(pieces.recorder, form).ends  # type: ignore[union-attr]
        self._form, self._pieces = form, dataclasses.replace(pieces, ends=ends)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return call_method(self._form, self._pieces, "__call__", args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._form, name):
            raise AttributeError(name)
        if name in ("derivative", "antiderivative"):
            return lambda n=1: CubicBSpline(
                getattr(self._form, name)(n), getattr(self._pieces, name)(n)
            )
        if name in ("integral", "integrate"):
            return lambda *args, **kw: call_method(self._form, self._pieces, name, args, kw)
        raise Untraceable(f"{type(self._form).__name__}.{name} needs the value of a parameter")


@dataclasses.dataclass(frozen=True)
class Tck:
    """What `splrep` returns for a `CubicBSpline`. Only `splev` can use it."""

    spline: CubicBSpline

    def __getitem__(self, index: Any) -> Any:
        raise Untraceable("the parts of a spline with so many knots, or with traced ones")
