"""What labelled and masked arrays have in common."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.dispatch import apply_ufunc, call
from fastmc.trace._record.operands import Wrapper
from fastmc.trace._rules.skipping import REDUCTIONS

ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "matmul": np.matmul,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
COMPARISONS = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
_MOVES = ("transpose", "squeeze", "take")
# NumPy's functions that call a method of a pandas object. All others drop the labels.
FORWARDED_BY_PANDAS = {"amax": "max", "amin": "min", "around": "round"} | {
    name: name
    for name in (*REDUCTIONS, "cumsum", "cumprod", "argmax", "argmin", "clip", "round", *_MOVES)
}
_UNARY = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}


class WrappedArray(Wrapper):
    """Python's operators and NumPy's hooks, all routed to the class methods of `Wrapper`."""

    __array_priority__ = 2000
    __pandas_priority__ = 6000
    description = ""
    array: Any

    shape = property(lambda self: self.array.shape)
    ndim = property(lambda self: self.array.ndim)
    size = property(lambda self: self.array.size)
    dtype = property(lambda self: self.array.dtype)

    def __repr__(self) -> str:
        return f"<traced {self.description} of shape {self.shape}>"

    def __len__(self) -> int:
        return len(self.array)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return apply_ufunc(self.recorder, ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call(self.recorder, function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(type(self.example()), name):
            raise AttributeError(name)
        raise Untraceable(f"the attribute .{name} of a {self.description}")

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Untraceable(f"this use of a {self.description}")

    __array__ = __bool__ = __float__ = __str__ = __contains__ = _refuse

    def update(self, result: Any) -> None:
        """Takes the result of an in-place operator."""
        raise NotImplementedError


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(self: WrappedArray, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        return self.operate(self.recorder, ufunc, operands)

    return method


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    def method(self: WrappedArray, other: Any) -> Any:
        self.update(self.operate(self.recorder, ufunc, (self, other)))
        return self

    return method


for _name, _ufunc in (ARITHMETIC | COMPARISONS | _UNARY).items():
    setattr(WrappedArray, f"__{_name}__", _operator(_ufunc))
    if _name in ARITHMETIC:
        setattr(WrappedArray, f"__r{_name}__", _operator(_ufunc, True))
        setattr(WrappedArray, f"__i{_name}__", _in_place(_ufunc))
