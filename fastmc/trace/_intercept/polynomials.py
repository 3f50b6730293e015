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


def polynomial_stand_in(adopter: Adopting, value: Any, module: str) -> Any:
    """None for anything else."""
    kind = value if isinstance(value, type) else type(value)
    is_inside = module.startswith("numpy.polynomial")
    if kind is np.poly1d or (is_inside and hasattr(kind, "mapparms")):
        if value is kind:
            return ClassStandIn.of(kind, functools.partial(_make, adopter, kind))
        return _OfData(adopter, value)
    is_evaluator = is_inside and kind is FunctionType and "val" in value.__name__
    return adopter.function(value) if is_evaluator else None
