"""Classes and the tests of types, which must answer as they would outside a trace."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._runtime.types import Symbolic
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import as_traced
from fastmc.trace._record.dispatch import FUNCTIONS
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.operands import (
    TracedValue,
    VariableLength,
    Wrapper,
    contains_traced,
    find_recorder,
)

_IS_HEAP_TYPE = 1 << 9


def is_written_in_python(kind: type) -> bool:
    return bool(kind.__flags__ & _IS_HEAP_TYPE)


def example_of(value: Any) -> Any:
    """Something of the type that the value has outside a trace."""
    if isinstance(value, Wrapper):
        return value.example()
    if isinstance(value, Traced | VariableLength):
        example = np.zeros((1,) * value.ndim, value.dtype)[()]  # type: ignore[union-attr]
        return example.item() if getattr(value, "is_python", False) else example
    if hasattr(type(value), "_example"):
        return value._example()
    return value._original if hasattr(type(value), "_is_stand_in") else value


class ClassStandIn(type):
    """A library's class whose calls go to `_make`. In all else it passes for the original."""

    _is_stand_in = True
    _original: Any
    _make: Callable[..., Any]

    @classmethod
    def of(cls, original: type, make: Callable[..., Any]) -> Any:
        return cls(original.__name__, (), {"_original": original, "_make": staticmethod(make)})

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return cls._make(*args, **kwargs)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(example_of(value), cls._original)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(example_of(kind), cls._original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls._original

    def __hash__(cls) -> int:
        return hash(cls._original)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls._original, name)


class _NumberType(ClassStandIn):
    """It still works as a dtype."""

    def __getattr__(cls, name: str) -> Any:
        is_dtype = name in ("dtype", "__numpy_dtype__")
        return np.dtype(cls._original) if is_dtype else getattr(cls._original, name)


def _convert(kind: Any, *args: Any, **kwargs: Any) -> Any:
    has_two_parts = issubclass(kind, complex) and (len(args) == 2 or kwargs)
    if has_two_parts and (recorder := find_recorder((args, kwargs))):
        return FUNCTIONS[complex](recorder, *args, **kwargs)
    if len(args) != 1 or not contains_traced(args):
        return kind(*args, **kwargs)
    value = as_traced(args[0]).astype(kind)
    return value if issubclass(kind, np.generic) else value.item()


NUMBER_TYPES: dict[type, Any] = {
    kind: _NumberType.of(kind, functools.partial(_convert, kind))
    for kind in (float, int, complex, np.float64, np.int64, np.complex128)
}


class TypeOf:
    """`type`, whose result must be what the name of that class stands for in the trace.

    It is no `ClassStandIn`, since each trace has its own, and a class is slow to make.
    """

    _is_stand_in, _original = True, type

    def __init__(self, stand_in: Callable[[type], Any]) -> None:
        self._stand_in = stand_in

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) != 1:
            return type(*args, **kwargs)
        is_data = isinstance(args[0], np.ndarray) and isinstance(args[0], Symbolic)
        return self._stand_in(np.ndarray if is_data else type(example_of(args[0])))

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(example_of(value), type)

    def __getattr__(self, name: str) -> Any:
        return getattr(type, name)


def _isinstance(value: Any, kinds: Any) -> bool:
    return isinstance(example_of(value), kinds)


def _issubclass(kind: Any, kinds: Any) -> bool:
    return issubclass(example_of(kind), kinds)


def _hasattr(value: Any, name: str) -> bool:
    is_ours = isinstance(value, TracedValue) or "_original" in getattr(value, "__dict__", ())
    return hasattr(example_of(value) if is_ours else value, name)


def _require_array(value: Any) -> None:
    """Code often tells a number from an array by the error that the number raises."""
    if isinstance(value, Traced) and not value.shape:
        raise_if_handled(lambda: True, TypeError("a number is not a sequence"))


def _len(value: Any) -> Any:
    _require_array(value)
    return value.shape[0] if isinstance(value, VariableLength | Wrapper) else len(value)  # type: ignore[union-attr]


def _iter(value: Any, *sentinel: Any) -> Any:
    _require_array(value)
    return iter(value, *sentinel)


TYPE_TESTS = {
    **{kind.__name__: NUMBER_TYPES[kind] for kind in (float, int, complex)},
    **{test.__name__[1:]: test for test in (_isinstance, _issubclass, _hasattr, _len, _iter)},
}
