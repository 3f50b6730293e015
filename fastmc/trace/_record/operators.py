"""Python's operators on traced arrays, and the ufuncs that they stand for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Node
from fastmc.trace._record.dispatch import UFUNCS, apply_ufunc, wrapper_for
from fastmc.trace._record.operands import (
    NUMBER_KINDS,
    TracedValue,
    VariableLength,
    Wrapper,
    is_complex,
)

_SCALAR_SHORTCUTS = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "power": "power",
}


def is_python_number(value: Any) -> bool:
    return value.is_python if isinstance(value, Operators) else type(value) in (float, int, bool)


def _operator(ufunc: str, reflected: bool = False) -> Callable[..., Any]:
    op = _SCALAR_SHORTCUTS.get(ufunc)

    def method(self: Any, *others: Any) -> Any:
        if op and not self.shape and self.kind == "f":  # the bulk of the work in Python loops
            other, recorder = others[0], self.recorder
            if type(other) is type(self) and not other.shape and other.recorder is recorder:
                other = other.node
            elif type(other) in NUMBER_KINDS:
                other = float(other)
            if type(other) is Node or type(other) is float:
                recorder.operations += 1
                left, right = (other, self.node) if reflected else (self.node, other)
                result = type(self)(recorder, recorder.graph.apply(op, left, right), ())
                result.is_python = self.is_python and is_python_number(others[0])
                return result
        if (
            ufunc == "multiply"
            and type(others[0]) in (list, tuple)
            and self.kind != "f"
            and not self.shape
        ):
            return others[0] * self.__index__()
        if others and (others[0] is None or type(others[0]) is str) and "equal" in ufunc:
            return _compare_with_object(self, ufunc)
        if others and isinstance(others[0], VariableLength):
            return NotImplemented
        if others and getattr(type(others[0]), "__array_ufunc__", True) is None:  # as in NumPy
            return NotImplemented
        if ufunc == "matmul" and hasattr(getattr(others[0], "_original", None), "tocoo"):
            return NotImplemented  # the stand-in of a sparse matrix has the rule
        operands = (*others, self) if reflected else (self, *others)
        if wrapper := wrapper_for(others):
            return wrapper.operate(self.recorder, getattr(np, ufunc), operands)
        if self.kind == "c" or (others and is_complex(others[0])):
            return apply_ufunc(self.recorder, getattr(np, ufunc), "__call__", operands, {})
        if self.is_python and all(map(is_python_number, others)):
            if self.kind == "b" and not ufunc.startswith("bitwise"):
                operands = tuple(x.astype(int) if x is self else x for x in operands)
            return UFUNCS[ufunc](*operands).item()
        result = UFUNCS[ufunc](*operands)
        if self.is_python and type(result) is type(self) and result.kind == "i":
            _exit_on_overflow(result, getattr(others[0], "dtype", result.dtype))
        return result

    return method


def _compare_with_object(array: Any, ufunc: str) -> Any:
    """No number equals None or a string, and they have no order."""
    if ufunc not in ("equal", "not_equal"):
        return NotImplemented
    result = np.full(array.shape, ufunc == "not_equal")
    return result.item() if array.is_python else array.recorder.data.wrap(result[()])


def _exit_on_overflow(result: Any, dtype: Any) -> None:
    """A Python int takes the type of the array that it meets, however narrow."""
    if dtype.kind in "iu" and dtype != np.int64:
        limits = np.iinfo(dtype)
        outside = (result < float(limits.min)) | (result > float(limits.max))
        result.recorder.exit_if(outside.node, f"integers of type {dtype} overflow")


def _binary(ufunc: str) -> tuple[Callable[..., Any], ...]:
    forward = _operator(ufunc)

    def in_place(self: Any, other: Any) -> Any:
        result = forward(self, other)
        if not self.shape:  # NumPy's scalars are immutable
            return result
        self[...] = result
        return result if isinstance(result, Wrapper) else self  # `array += series` is a Series

    return forward, _operator(ufunc, True), in_place


_REFLECTED = {getattr(np, name): _operator(name, reflected=True) for name in _SCALAR_SHORTCUTS}


class Operators(TracedValue):
    """The base of `Traced`."""

    __slots__ = ()
    __array_priority__ = 1000
    __pandas_priority__ = 5000
    is_python: bool

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if (
            ufunc in _REFLECTED
            and method == "__call__"
            and not kwargs
            and type(inputs[0]) is np.float64
        ):
            return _REFLECTED[ufunc](self, inputs[0])
        return apply_ufunc(self.recorder, ufunc, method, inputs, kwargs)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> Any:
        return other // self, other % self

    __add__, __radd__, __iadd__ = _binary("add")
    __sub__, __rsub__, __isub__ = _binary("subtract")
    __mul__, __rmul__, __imul__ = _binary("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _binary("divide")
    __floordiv__, __rfloordiv__, __ifloordiv__ = _binary("floor_divide")
    __mod__, __rmod__, __imod__ = _binary("remainder")
    __pow__, __rpow__, __ipow__ = _binary("power")
    __matmul__, __rmatmul__, __imatmul__ = _binary("matmul")
    __and__, __rand__, __iand__ = _binary("bitwise_and")
    __or__, __ror__, __ior__ = _binary("bitwise_or")
    __xor__, __rxor__, __ixor__ = _binary("bitwise_xor")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("invert")
