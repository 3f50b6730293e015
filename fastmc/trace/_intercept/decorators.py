"""The user's functions inside the wrappers of libraries: caches, compilers and vectorisers."""

import functools
from collections.abc import Callable
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np

from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exceptions import is_library
from fastmc.trace._record.operands import contains_traced, find_recorder
from fastmc.trace._record.scalar_types import integer_condition
from fastmc.trace._rules.type_tests import example_of


def wraps_users_code(value: Any) -> bool:
    for _ in range(100):  # a chain of wrappers may be a circle
        if not hasattr(value, "__wrapped__"):
            break
        value = value.__wrapped__
    return isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__"))


class _Identity:
    """A key for an object whose own hash may need the value of a parameter."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _key(value: Any) -> Any:
    if isinstance(value, Traced):
        return tuple(part.node for part in getattr(value, "parts", [value]))
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    return _Identity(value) if hasattr(value, "__dict__") else value


class _Cached(Opaque):
    """A function under `lru_cache`. Calls on data alone go to the real cache."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        adopter, given = self._adopter, (*args, *kwargs.values())
        if all(map(self._is_data, given)):
            real = {name: adopter.original_of(x) for name, x in kwargs.items()}
            return self._invoke("__call__", *map(adopter.original_of, args), **real)
        # Results are kept for the outermost call, so that a recursion does not grow exponentially.
        is_outermost = "_results" not in vars(self)
        results, key = vars(self).setdefault("_results", {}), (_key(given), *kwargs)
        try:
            if key not in results:
                results[key] = adopter.adopt(self._original.__wrapped__)(*args, **kwargs)
            return results[key]
        finally:
            if is_outermost:
                del vars(self)["_results"]

    def _is_data(self, value: Any) -> bool:
        """Functions and objects made within the trace may hide traced values."""
        if type(value) is tuple:
            return all(map(self._is_data, value))
        if isinstance(value, Traced):
            return False
        return not hasattr(value, "__dict__") or self._adopter.original_of(value) is not value


def _cache(function: Any = None, *args: Any, **options: Any) -> Any:
    """For a cache that is made anew in each call of the traced function."""
    if not callable(function):
        return _cache
    results: dict[Any, Any] = {}

    def cached(*args: Any, **kwargs: Any) -> Any:
        if (key := (_key((*args, *kwargs.values())), *kwargs)) not in results:
            results[key] = function(*args, **kwargs)
        return results[key]

    return functools.wraps(function)(cached)


def vectorize(pyfunc: Any = None, otypes: Any = None, *args: Any, **options: Any) -> Any:
    """`np.vectorize`. The function may also hold traced values of its own."""
    if pyfunc is None:
        return lambda function: vectorize(function, otypes, *args, **options)
    real = np.vectorize(pyfunc, otypes, *args, **options)

    def vectorized(*args: Any, **kwargs: Any) -> Any:
        given: dict[Any, Any] = dict(enumerate(args))
        given |= kwargs
        keys = [key for key in given if key not in real.excluded]
        arrays, shape = _broadcast([given[key] for key in keys], real.signature)

        def call(index: tuple[int, ...], as_python: bool) -> Any:
            items = (_item(x, index, as_python) for x in arrays)
            given.update(zip(keys, items, strict=True))
            named = {name: given[name] for name in kwargs}
            return pyfunc(*(given[i] for i in range(len(args))), **named)

        if real.signature or real.excluded or kwargs or contains_traced(args):
            results = [call(index, not real.signature) for index in np.ndindex(shape)]
        else:  # the same, at NumPy's speed for long arrays of data
            results = list(map(pyfunc, *(x.ravel().tolist() for x in arrays)))
        if not results:
            return real(*unwrap(args), **unwrap(kwargs))
        is_plural = isinstance(results[0], tuple)
        columns = list(zip(*results, strict=True)) if is_plural else [results]
        # NumPy learns the types from a call of its own, on its own kind of numbers.
        first = results[0] if real.otypes or real.signature else call((0,) * len(shape), False)
        kinds = [*map(np.dtype, real.otypes)] if real.otypes else first if is_plural else [first]
        outputs = [_gathered(x, shape, kind) for x, kind in zip(columns, kinds, strict=True)]
        return tuple(outputs) if is_plural else outputs[0]

    return vectorized


def _item(array: Any, index: tuple[int, ...], as_python: bool) -> Any:
    item = array[index] if index or not isinstance(array, Traced) else array
    is_number = isinstance(item, np.generic) or (type(item) is Traced and not item.shape)
    return item.item() if is_number and as_python else item


def _broadcast(values: list[Any], signature: str | None) -> tuple[list[Any], tuple[int, ...]]:
    """The arrays with the same leading axes, over which the function is called, and their shape."""
    arrays = [
        traced(recorder, x) if (recorder := find_recorder(x)) else np.asarray(unwrap(x))
        for x in values
    ]
    terms = signature.replace(" ", "").partition("->")[0][1:-1].split("),(") if signature else None
    cores = [len(term.split(",")) if term else 0 for term in terms or [""] * len(arrays)]
    splits = [(x, x.ndim - core) for x, core in zip(arrays, cores, strict=True)]
    shape = np.broadcast_shapes(*(x.shape[:k] for x, k in splits))
    return [np.broadcast_to(x, shape + x.shape[k:]) for x, k in splits], shape


def _gathered(results: Any, shape: tuple[int, ...], kind: Any) -> Any:
    """`kind` is a dtype, or a first result, which then decides the type of all."""
    recorder = find_recorder(results)
    array = traced(recorder, results) if recorder else np.array(unwrap(list(results)))
    if isinstance(kind, Traced) and kind.kind == "f":
        array = np.where(kind.like(integer_condition(kind), ()), array.astype(int), array)
    dtype = kind if isinstance(kind, np.dtype) else np.asarray(example_of(kind)).dtype
    if dtype != array.dtype and not (recorder and dtype.kind == "O"):
        array = array.astype(dtype)
    return array.reshape(shape + array.shape[1:])


def _unless_data(adopter: Adopting, real: Any, traced_form: Callable[[], Any]) -> Any:
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        function: Any = traced_form() if contains_traced((args, kwargs)) else Opaque(adopter, real)
        return function(*args, **kwargs)

    return stand_in


def _with_adopted_closure(adopter: Adopting, wrapper: FunctionType) -> Any:
    """The wrapper that `np.errstate` or the like has made, around our copy of its function."""
    cells = [
        CellType(adopter.adopt(x)) if (x := cell.cell_contents) is wrapper.__wrapped__ else cell  # type: ignore[attr-defined]
        for cell in wrapper.__closure__ or ()
    ]
    duplicate = FunctionType(wrapper.__code__, wrapper.__globals__, None, None, tuple(cells))
    duplicate.__defaults__, duplicate.__kwdefaults__ = wrapper.__defaults__, wrapper.__kwdefaults__
    return functools.wraps(adopter.adopt(wrapper.__wrapped__))(duplicate)  # type: ignore[attr-defined]


def decorator_stand_in(adopter: Adopting, value: Any) -> Any:
    """None for anything but a library's wrapper of a function, or the maker of one."""
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if value is np.vectorize:
        return vectorize
    if value is np.frompyfunc:
        return lambda function, nin, nout, **_: vectorize(function, [object] * nout)
    if value is functools.cache or value is functools.lru_cache:
        return _cache
    if isinstance(value, functools._lru_cache_wrapper):
        return _Cached(adopter, value)
    if kind is np.vectorize:
        options = {"excluded": value.excluded, "signature": value.signature}
        return vectorize(adopter.adopt(value.pyfunc), value.otypes, **options)
    if package == "numba" and kind.__name__ == "DUFunc":
        kernel = value._dispatcher.py_func
        return _unless_data(adopter, value, lambda: vectorize(adopter.adopt(kernel), [float]))
    if package == "numba" and hasattr(value, "py_func"):
        return adopter.adopt(value.py_func)
    if kind is not FunctionType or not wraps_users_code(value):
        return None
    if hasattr(value, "dispatch") and hasattr(value, "registry"):  # from singledispatch
        return lambda x, *args, **kwargs: adopter.adopt(
            value.dispatch(type(adopter.original_of(example_of(x))))
        )(x, *args, **kwargs)
    if value.__globals__["__name__"].partition(".")[0] in ("contextlib", "numpy", "warnings"):
        return _with_adopted_closure(adopter, value)
    return None
