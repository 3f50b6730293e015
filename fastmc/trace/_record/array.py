"""The array that the user's function sees while it is traced."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from fastmc._runtime.types import Integers, Shape
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.dispatch import FUNCTIONS, Conversions, call
from fastmc.trace._record.exceptions import present_location, raise_if_handled
from fastmc.trace._record.formatting import as_text, number_for_text
from fastmc.trace._record.integers import choose, likely_range, settled, unmerged
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._record.operators import Operators
from fastmc.trace._record.recorder import Recorder

DTYPES: dict[str, np.dtype[Any]] = {
    dtype.kind: dtype for dtype in map(np.dtype, (float, np.int64, bool, complex))
}


def require_logical_order(order: Any) -> None:
    if order in ("K", "A"):
        raise Untraceable(f"order={order!r}, which depends on the layout in memory,")


def _read_only(value: Any) -> Any:
    """For the plain copy of a traced array, which a write to the copy would never reach."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: "Traced", *args: Any, **kwargs: Any) -> Any:
        return self.__array_function__(function, (), (self, *args), kwargs)

    return method


def _needs_number(construct: str) -> Callable[..., Any]:
    def method(self: "Traced", *args: Any, **kwargs: Any) -> NoReturn:
        raise Untraceable(f"{construct} needs the value of a parameter")

    return method


class Traced(Operators):
    """`kind` is that of its NumPy dtype: "f", "i" or "b". The graph holds all three as floats.

    `is_python` marks a float, int or bool of Python's own, where True + True is 2 and not True.
    """

    __slots__ = ("_ids", "_node", "_writes", "is_python", "kind", "recorder", "shape")
    is_real = True

    def __init__(self, recorder: Recorder, node: Node, shape: Shape, kind: str = "f") -> None:
        self.recorder = recorder
        self.shape = shape
        self.kind = kind
        self.is_python = False
        self._node = node
        self._ids: Integers | None = None
        self._writes = -1
        if recorder.on_result is not None:
            recorder.on_result(node)

    @staticmethod
    def from_ids(recorder: Recorder, ids: Any, kind: str = "f") -> Any:
        if type(ids) is not np.ndarray:
            return Traced(recorder, recorder.element(int(ids)), (), kind)
        if not ids.size:
            return np.empty(ids.shape, DTYPES[kind])
        array = Traced(recorder, recorder.graph.nodes[0], ids.shape, kind)
        array._ids = ids
        return array

    @property
    def node(self) -> Node:
        if self._ids is not None and self._writes != self.recorder.writes:
            self._node = self.recorder.assemble(self._ids.ravel())
            self._writes = self.recorder.writes
        return self._node

    @property
    def ids(self) -> Integers:
        if self._ids is None:
            ids = self.recorder.ids_of(self._node).reshape(self.shape)
            if not self.shape:
                return ids
            self._ids, self._writes = ids, self.recorder.writes
        elif self._ids.shape != self.shape:  # the user has assigned to `shape`
            self._ids = self._ids.reshape(self.shape)
        return self._ids

    def like(self, node: Node, shape: Shape | None = None, kind: str = "f") -> "Traced":
        return Traced(self.recorder, node, self.shape if shape is None else shape, kind)

    def rearranged(self, ids: Any) -> Any:
        return Traced.from_ids(self.recorder, ids, self.kind)

    def known(self) -> Any:
        """The plain value, or None if it depends on the parameters."""
        values = self.recorder.graph.known_values(self.node)
        return None if values is None else values.reshape(self.shape).astype(self.dtype)[()]

    def _value(self, construct: str) -> Any:
        """The plain value, for which the trace forks if it has only a few."""
        if (value := self.known()) is not None:
            return value
        if self.kind != "c":
            node = unmerged(self.recorder, settled(self.recorder, self.node))
            if (value := self.like(node, kind=self.kind).known()) is not None:
                return value.item() if self.is_python else value
        if self.kind in "ib" and not self.shape and self.recorder.starts is not None:
            value = (
                np.bool_(self.recorder.decide(self.node))
                if self.kind == "b"
                else np.int64(self.__index__())
            )
            return value.item() if self.is_python else value
        raise Untraceable(f"{construct} needs the value of a parameter")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return DTYPES[self.kind]

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        if not self.shape:
            raise TypeError("iteration over a 0-d array")
        return map(self.rearranged, self.ids)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is not int and contains_traced(index):
            return FUNCTIONS["getitem"](self, index)
        if not self.shape and type(index) is int:  # a common test for a number
            kind = TypeError if self.is_python else IndexError
            raise_if_handled(lambda: True, kind("invalid index to scalar variable."))
        return Traced.from_ids(self.recorder, self.ids[index], self.kind)

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self.shape:
            raise Untraceable("assignment into a 0-d array")
        if type(index) is not int and contains_traced(index):
            FUNCTIONS["setitem"](self, index, value)
            return
        value = Conversions.traced(self.recorder, value).real
        if type(value) is Traced:
            value = value if self.kind == "f" else value.astype(self.dtype)
            if self.recorder.before_write is not None:
                self.recorder.before_write(self, index)
            self.ids[index] = value.ids if value.shape else self.recorder.first_id(value.node)
            self.recorder.writes += 1

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous")
        node = settled(self.recorder, self.node) if self.recorder.choices else self.node
        return self.recorder.decide(node.to("not_equal", 0.0))

    def __float__(self) -> float:
        if (placeholder := number_for_text(self)) is not None:
            return float(placeholder)
        return float(self._value("float(), or compiled code that takes a number,"))

    def __int__(self) -> int:
        if (placeholder := number_for_text(self)) is not None:
            return placeholder
        return int(self._value("int()")) if self.kind == "f" else self.__index__()

    def __index__(self) -> int:
        """Forks over the likely values, or else over 0, 1, 2, ... until an IndexError."""
        if self.kind == "f" or self.size != 1:
            raise Untraceable("an index or a size depends on the parameters")
        if (value := self.known()) is not None:
            return int(value.item())
        if (node := unmerged(self.recorder, self.node)).number is not None:
            return int(node.number)
        if likely_range(self.recorder, self.node) is not None:
            return choose(self.recorder, self.node)
        return self.recorder.choose_index(self.node, present_location())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        value = self._value("conversion to a plain array, as by compiled code,")
        return np.array(value, dtype, copy=copy)

    def __hash__(self) -> int:
        return hash(self._value("hashing, as by a cache or a dict,"))

    __format__ = __str__ = as_text
    __complex__ = _needs_number("complex()")
    __reduce__ = _needs_number("pickling")

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(np.ndarray, name):
            return getattr(_read_only(self._value(f"the array attribute .{name}")), name)
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call(self.recorder, function, args, kwargs)

    sum, prod, mean = _method(np.sum), _method(np.prod), _method(np.mean)
    var, std, trace = _method(np.var), _method(np.std), _method(np.trace)
    max, min, any, all = _method(np.max), _method(np.min), _method(np.any), _method(np.all)
    argmax, argmin = _method(np.argmax), _method(np.argmin)
    cumsum, cumprod, dot = _method(np.cumsum), _method(np.cumprod), _method(np.dot)
    clip, round, nonzero = _method(np.clip), _method(np.round), _method(np.nonzero)
    argsort, searchsorted, put = _method(np.argsort), _method(np.searchsorted), _method(np.put)
    ravel, squeeze, swapaxes = _method(np.ravel), _method(np.squeeze), _method(np.swapaxes)
    repeat, take, diagonal = _method(np.repeat), _method(np.take), _method(np.diagonal)

    def copy(self, order: Any = None) -> "Traced":
        return self.like(self.node, kind=self.kind)

    __copy__ = copy

    def conjugate(self) -> Any:
        return self

    conj = conjugate

    def view(self, dtype: Any = None) -> Any:
        if dtype is None or np.dtype(dtype) == self.dtype:
            return self[...]
        return _read_only(self._value("a view with another dtype")).view(dtype)

    def __round__(self, ndigits: int | None = None) -> Any:
        if ndigits is None:
            return np.rint(self).astype(int).item()
        if not self.is_python:
            return np.round(self, ndigits)
        if self.kind == "f":  # Python rounds the exact value, and NumPy its rounded multiple
            is_tie = self * 10.0**ndigits % 1 == 0.5
            self.recorder.exit_if(is_tie.node, "round() meets a tie")
        return np.round(self, ndigits).item()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def reshape(self, *shape: Any, **options: Any) -> Any:
        require_logical_order(options.get("order"))
        return self.rearranged(self.ids.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> Any:
        return self.rearranged(self.ids.transpose(*axes))

    def flatten(self, order: Any = "C") -> Any:
        require_logical_order(order if self.ndim > 1 else "C")
        return self.rearranged(self.ids.flatten(order))

    def item(self, *position: Any) -> Any:
        number = (
            self.rearranged(self.ids.item(*position)) if self.shape or position else self.copy()
        )
        number.is_python = True
        return number

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self.item()

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = np.sort(self, axis)

    def astype(self, dtype: Any, *, copy: bool = True, **options: Any) -> "Traced":
        if not copy and np.dtype(dtype) == self.dtype:
            return self
        dtype, node = np.dtype(dtype), self.node
        if dtype.kind == "b":
            return self.like(node.to("not_equal", 0.0), kind="b")
        if dtype.kind == "i" and dtype.itemsize >= 4:
            whole = node.to("abs").to("floor") * node.to("sign") if self.kind == "f" else node
            return self.like(whole, kind="i")
        if dtype.kind == "O":  # the elements stay the numbers that they are
            return self.copy()
        if dtype == np.complex128:
            return Conversions.complex(self.recorder, self)  # type: ignore[no-any-return]
        if dtype != np.float64:
            raise Untraceable(f"conversion to {dtype}")
        return self.like(node)

    @property
    def flat(self) -> "Flat":
        return Flat(self)

    @property
    def T(self) -> Any:
        return self.transpose()

    @property
    def mT(self) -> Any:
        return self.swapaxes(-1, -2)

    @property
    def real(self) -> "Traced":
        return self

    @property
    def imag(self) -> Any:
        return np.zeros_like(self)


class Flat:
    """`array.flat`, for a traced array or one of data."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __iter__(self) -> Iterator[Any]:
        yield from self.array.ravel()

    def __getitem__(self, index: Any) -> Any:
        return self.array.flatten()[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        shape = self.array.shape
        self.array[np.unravel_index(np.arange(math.prod(shape))[index], shape)] = value
