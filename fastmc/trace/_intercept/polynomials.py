"""`np.poly1d`, and the series and evaluators of `numpy.polynomial`."""

import functools
from types import FunctionType
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._rules.linear_maps import linear_along
from fastmc.trace._rules.type_tests import ClassStandIn


def _evaluate(adopter: Adopting, form: Any, coefficients: Any, x: Any) -> Any:
    """`form` has the class and the domain."""
    x = traced(adopter.data.recorder, x)
    if isinstance(form, np.poly1d):
        return np.polyval(coefficients, x)
    offset, scale = form.mapparms()
    return adopter.adopt(form._val)(offset + scale * x, coefficients)


class _OfData(Opaque):
    def __call__(self, x: Any) -> Any:
        if not contains_traced(x):
            return self._invoke("__call__", x)
        return _evaluate(self._adopter, self._original, self.coef, x)


class _OfParameters:
    """A polynomial with traced coefficients. `build` makes a real one from plain coefficients."""

    def __init__(self, adopter: Adopting, build: Any, coefficients: Any) -> None:
        self._adopter, self._build, self.coef = adopter, build, coefficients

    def _example(self) -> Any:
        return self._build(np.ones(len(self.coef)))

    def __call__(self, x: Any) -> Any:
        return _evaluate(self._adopter, self._example(), self.coef, x)

    def deriv(self, m: int = 1) -> "_OfParameters":
        # Leading zeros would be trimmed, so each unit vector comes on top of ones.
        ones = self._example().deriv(m).coef
        columns = [self._build(1 + unit).deriv(m).coef - ones for unit in np.eye(len(self.coef))]
        return _OfParameters(self._adopter, self._build, self.coef @ np.array(columns))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._example(), name):
            raise AttributeError(name)
        raise Untraceable(f".{name} of a polynomial whose coefficients depend on the parameters")


def _make(adopter: Adopting, kind: type, coefficients: Any, *args: Any, **kwargs: Any) -> Any:
    args, kwargs = unwrap(plain((args, kwargs), f"{kind.__name__}, in all but its coefficients,"))

    def build(values: Any) -> Any:
        return kind(values, *args, **kwargs)

    if not contains_traced(coefficients) or (kind is np.poly1d and (args or kwargs)):
        return _OfData(adopter, build(unwrap(plain(coefficients, "a polynomial's roots"))))
    return _OfParameters(adopter, build, traced(adopter.data.recorder, coefficients).flatten())


def _fit(adopter: Adopting, function: Any, x: Any, y: Any, *args: Any, **kwargs: Any) -> Any:
    """`legfit` and its kin, which are linear in the values."""
    if not contains_traced(y) or args[1:] or kwargs.get("full"):
        return adopter.data.apply(function, (x, y, *args), kwargs)
    x, args, kwargs = unwrap(plain((x, args, kwargs), f"{function.__name__}, in all but y,"))
    y = traced(adopter.data.recorder, y)
    return linear_along(lambda columns: function(x, columns, *args, **kwargs), y, 0, "a fit")


def polynomial_stand_in(adopter: Adopting, value: Any) -> Any:
    """None for what needs none of its own."""
    kind = value if isinstance(value, type) else type(value)
    if kind is np.poly1d or hasattr(kind, "mapparms"):
        if value is kind:
            return ClassStandIn.of(kind, functools.partial(_make, adopter, kind))
        return _OfData(adopter, value)
    name = value.__name__ if kind is FunctionType else ""
    if name.endswith("fit"):
        return functools.partial(_fit, adopter, value)
    return adopter.function(value) if "val" in name else None
