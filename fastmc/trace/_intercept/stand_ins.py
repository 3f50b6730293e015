"""Stand-ins for the functions and objects of libraries."""

import functools
import math
import warnings
from collections.abc import Callable
from types import GeneratorType
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept import pure
from fastmc.trace._intercept.decorators import decorator_stand_in
from fastmc.trace._intercept.opaque import DRAWS_RANDOM, Adopting, Opaque
from fastmc.trace._intercept.output import output_stand_in
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.dispatch import FUNCTIONS, apply_ufunc
from fastmc.trace._record.operands import VariableLength, contains_traced
from fastmc.trace._rules.math_and_builtins import BUILTINS, refusal
from fastmc.trace._rules.type_tests import NUMBER_TYPES, ClassStandIn

# Standard modules whose code is as safe with traced values as the user's own.
_TRANSPARENT = frozenset(
    """abc builtins collections contextlib copy dataclasses functools _functools itertools numbers
    operator _operator types typing fastmc bisect _bisect heapq _heapq inspect""".split()  # noqa: SIM905
)
_HARMLESS = frozenset(["catch_warnings", "simplefilter", "filterwarnings", "prange"])
_TAKES_ITERATORS = (math.fsum, math.prod, np.fromiter)


def _module_of(value: Any) -> str:
    module = value.__module__ if isinstance(value, type) else getattr(value, "__module__", None)
    return module if isinstance(module, str) else type(value).__module__


def library_stand_in(adopter: Adopting, value: Any) -> Any:
    module, name = _module_of(value), getattr(value, "__name__", type(value).__name__)
    package = module.partition(".")[0]
    is_function = callable(value) and hasattr(value, "__name__")
    if (found := output_stand_in(adopter, value, module, name)) is not None:
        return found
    if (found := decorator_stand_in(adopter, value)) is not None:
        return found
    if isinstance(value, np.ufunc):
        return _Ufunc(adopter, value)
    if package == "scipy" and (found := FUNCTIONS["scipy.stand_in"](adopter, value)) is not None:
        return found
    if package == "pandas":
        from fastmc.trace._intercept.pandas import pandas_stand_in

        if (found := pandas_stand_in(adopter, value)) is not None:
            return found
    if package in ("random", "_random", "secrets") or module.startswith("numpy.random"):
        makes_generator = is_function and name in ("default_rng", "RandomState")
        return _seeded_only(value) if makes_generator else _Refusing(DRAWS_RANDOM)
    if module.startswith("numpy.polynomial") or name == "poly1d":
        from fastmc.trace._intercept.polynomials import polynomial_stand_in

        if (found := polynomial_stand_in(adopter, value)) is not None:
            return found
    if isinstance(value, type):
        return _class(adopter, value)
    if value is np.r_ or value is np.c_:
        return _Joiner(adopter, value)
    if module == "builtins" and is_function:
        return BUILTINS.get(name, value)
    if package == "fastmc" or value is Ellipsis or name in _HARMLESS:
        return value
    if not is_function:
        return Opaque(adopter, value)
    if package in _TRANSPARENT:
        return pure.with_traced_search(value, name)
    if pure.may_be_pure(package):
        return _function(adopter, pure.if_repeatable(value, f"{module}.{name}"))
    if not pure.is_pure(package, name):
        return _Refusing(f"{module}.{name} may have side effects")
    if package == "statistics":
        pure.register_statistic(value)
    return _function(adopter, {np.empty: np.zeros, np.empty_like: np.zeros_like}.get(value, value))


def _class(adopter: Adopting, kind: type) -> Any:
    if kind is type:
        return adopter.builtins["type"]
    if kind is np.ndenumerate:
        return lambda x: zip(np.ndindex(np.shape(x)), adopter.adopt(np.ravel)(x), strict=True)
    if kind is np.nditer or (kind.__module__, kind.__name__) == ("numpy.ma", "MaskedArray"):
        return ClassStandIn.of(kind, _function(adopter, kind))  # they read an array's memory
    return NUMBER_TYPES.get(kind) or pure.without_clock(kind)


def _function(adopter: Adopting, function: Any) -> Callable[..., Any]:
    takes_iterators = function in _TAKES_ITERATORS or _module_of(function) == "statistics"

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if takes_iterators and args and isinstance(args[0], GeneratorType | map):
            args = (list(args[0]), *args[1:])
        if args and type(args[0]) is list and not args[0] and adopter.data.recorder.decisions:
            # A path that no point may ever take must not warn of the mean of nothing.
            with warnings.catch_warnings(action="ignore"):
                return adopter.data.apply(function, args, kwargs)
        result = adopter.data.apply(function, args, kwargs)
        return adopter.adopt(result) if _module_of(type(result)).startswith("pandas") else result

    vars(stand_in)["stands_for"] = function
    return stand_in


def _seeded_only(constructor: Any) -> Callable[..., Any]:
    def construct(seed: Any = None) -> Any:
        return refusal(DRAWS_RANDOM)() if seed is None else constructor(plain(seed, "a seed"))

    return construct


class _Refusing:
    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise Untraceable(self._reason)

    def __getattr__(self, name: str) -> Any:
        return self


class _Ufunc:
    """NumPy's hook misses traced values inside lists."""

    _is_stand_in = True

    def __init__(self, adopter: Adopting, ufunc: np.ufunc) -> None:
        self._adopter, self._original = adopter, ufunc

    def _apply(self, method: str, *inputs: Any, **kwargs: Any) -> Any:
        ufunc, data = self._original, self._adopter.data
        if method == "__call__" and len(inputs) > ufunc.nin:
            inputs, kwargs["out"] = inputs[: ufunc.nin], inputs[ufunc.nin :]
        elif method in ("reduce", "accumulate") and len(inputs) == 2:
            inputs, kwargs["axis"] = inputs[:1], inputs[-1]
        if "out" not in kwargs and method != "at" and contains_traced((inputs, kwargs)):
            return apply_ufunc(data.recorder, ufunc, method, inputs, kwargs)
        inputs = tuple(x._original if isinstance(x, Opaque) else x for x in inputs)
        result = data.wrap(getattr(ufunc, method)(*inputs, **kwargs))
        is_pandas = type(result).__module__.startswith("pandas")
        return self._adopter.adopt(result) if is_pandas else result

    def __call__(self, *inputs: Any, **kwargs: Any) -> Any:
        return self._apply("__call__", *inputs, **kwargs)

    def __deepcopy__(self, memo: Any) -> "_Ufunc":
        return self

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._original, name)
        return functools.partial(self._apply, name) if callable(member) else member


class _Joiner:
    """np.r_ and np.c_."""

    def __init__(self, adopter: Adopting, original: Any) -> None:
        self._data, self._original = adopter.data, original

    def __getitem__(self, items: Any) -> Any:
        if not contains_traced(items):
            return self._data.wrap(self._original[unwrap(items)])
        recorder, axis = self._data.recorder, self._original.axis

        def as_array(item: Any) -> Any:
            if type(item) is slice:
                item = np.r_[plain(item, "a range in numpy.r_")]
            return item if isinstance(item, VariableLength) else traced(recorder, item)

        items = [as_array(item) for item in (items if isinstance(items, tuple) else (items,))]
        if axis:  # np.c_ takes vectors as columns
            return np.concatenate([x if x.ndim > 1 else x.reshape(-1, 1) for x in items], axis)
        return np.concatenate([np.atleast_1d(x) for x in items])
