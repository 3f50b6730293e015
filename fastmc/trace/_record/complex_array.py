"""Complex arrays, as pairs of real ones, so that the graph stays real."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import broadcast_node, traced
from fastmc.trace._record.dispatch import Conversions
from fastmc.trace._record.operands import find_recorder
from fastmc.trace._record.recorder import Recorder


def _on_parts(name: str) -> Callable[..., Any]:
    def method(self: "Complex", *args: Any, **kwargs: Any) -> Any:
        return paired(*(getattr(part, name)(*args, **kwargs) for part in self.parts))

    return method


class Complex(Traced):
    """A traced array of kind "c". It has no node of its own, but two `parts` of its shape."""

    __slots__ = ("parts",)
    is_real = False

    def __init__(self, real: Traced, imag: Traced) -> None:
        """Shares memory with the parts, as a view does. `from_parts` copies them."""
        self.recorder, self.shape, self.kind = real.recorder, real.shape, "c"
        self.parts, self.is_python = (real, imag), False

    def _refuse(self, *args: Any) -> NoReturn:
        raise Untraceable("this use of complex numbers that depend on the parameters")

    node = ids = property(_refuse)
    __float__ = __int__ = __index__ = _refuse

    def _set_real(self, value: Any) -> None:
        self.parts[0][...] = value

    def _set_imag(self, value: Any) -> None:
        self.parts[1][...] = value

    real = property(lambda self: self.parts[0], _set_real)
    imag = property(lambda self: self.parts[1], _set_imag)
    values = property(lambda self: self)

    def known(self) -> Any:
        real, imag = (part.known() for part in self.parts)
        if real is None or imag is None:
            return None
        value = np.empty(self.shape, complex)
        value.real, value.imag = real, imag
        return value[()]

    def __iter__(self) -> Iterator[Any]:
        return map(paired, *self.parts)

    def __setitem__(self, index: Any, value: Any) -> None:
        # Copies, since writing the first part may change what the second is a view of.
        given = [part.copy() for part in parts_of(self.recorder, value)]
        for part, new in zip(self.parts, given, strict=True):
            part[index] = new

    def __bool__(self) -> bool:
        return bool(self != 0)

    def conjugate(self) -> Any:
        return np.conjugate(self)

    def astype(self, dtype: Any, *, copy: bool = True, **options: Any) -> Any:
        if np.dtype(dtype) in (np.complex128, object):
            return self.copy() if copy else self
        return self != 0 if np.dtype(dtype).kind == "b" else self.real.astype(dtype)

    def view(self, dtype: Any = complex) -> Any:
        if np.dtype(dtype) == np.complex128:
            return self[...]
        if np.dtype(dtype) != np.float64 or not self.shape:
            self._refuse()
        real, imag = self.parts
        # The parts become views of the result, so that writing to it changes this array too.
        both = np.stack([real.ids, imag.ids], -1)
        self.parts = real.rearranged(both[..., 0]), real.rearranged(both[..., 1])
        return real.rearranged(both.reshape(*self.shape[:-1], -1))

    __getitem__, item = _on_parts("__getitem__"), _on_parts("item")
    reshape, transpose, flatten = map(_on_parts, ("reshape", "transpose", "flatten"))
    copy = __copy__ = to_numpy = _on_parts("copy")
    conj = conjugate


def paired(real: Any, imag: Any) -> Any:
    """The results of one rearrangement of both parts, as one."""
    if isinstance(real, Traced):
        return Complex(real, imag)
    if isinstance(real, np.ndarray):  # an empty one
        return real.astype(complex)
    if isinstance(real, list | tuple):
        return type(real)(map(paired, real, imag))
    return type(real)(Complex(real.whole, imag.whole), real.axes)  # those that a mask selects


def from_parts(real: Any, imag: Any) -> Any:
    """A new complex array from real ones that broadcast, of which at least one is traced."""
    recorder = real.recorder if type(real) is Traced else find_recorder((real, imag))
    assert recorder is not None
    a, b = traced(recorder, real), traced(recorder, imag)
    shape = a.shape if a.shape == b.shape else np.broadcast_shapes(a.shape, b.shape)
    if 0 in shape:
        return np.empty(shape, complex)
    size = int(np.prod(shape)) if shape else 1
    nodes = (recorder.graph.fill(broadcast_node(part, shape), size) for part in (a, b))
    return Complex(*(Traced(recorder, node, shape) for node in nodes))


def parts_of(recorder: Recorder, value: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of anything array-like, be it real or complex."""
    value = traced(recorder, value)
    if type(value) is Complex:
        return value.parts
    if isinstance(value, np.ndarray):  # an empty one
        return value.real, value.imag
    zero = recorder.graph.fill(recorder.graph.number(0.0), value.size)
    return value if value.kind == "f" else value.astype(float), value.like(zero)


def _as_complex(recorder: Recorder, value: Any) -> Any:
    """For `traced`: a complex NumPy array, a list of traced arrays, or a real traced array."""
    if isinstance(value, np.ndarray):
        return paired(traced(recorder, value.real), traced(recorder, value.imag))
    if isinstance(value, list):
        columns = zip(*(parts_of(recorder, item) for item in value), strict=True)
        return Complex(*(traced(recorder, column) for column in columns))
    return from_parts(*parts_of(recorder, value))


Conversions.complex = _as_complex
