"""The arrays of data that a function sees while it is traced.

They are real NumPy arrays, so work on data alone is NumPy's own. Once a traced value is written
into one, an overlay of element ids takes the place of its memory, for all views of that memory.
The user's own arrays are seen through read-only views, so that every write goes to an overlay.
"""

import datetime
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from fastmc._runtime.types import Integers, Symbolic
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Flat, Traced
from fastmc.trace._record.complex_array import Complex
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import FUNCTIONS, apply_ufunc, call
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._record.recorder import Recorder

_CELLS = (int, float, complex, str, np.generic, datetime.date, datetime.timedelta, type(None))
# These may fail on data alone, since the functions that they call may hold parameters.
_TAKE_FUNCTIONS = (np.piecewise, np.apply_along_axis)
_MUTATORS = (np.fill_diagonal, np.copyto, np.putmask, np.put)
# Every method that reads the elements, which NumPy would take from beneath the overlay.
_METHODS = """all any argmax argmin argpartition argsort astype byteswap choose clip compress conj
    conjugate copy cumprod cumsum diagonal dot dump dumps flatten getfield item max mean min nonzero
    partition prod put ravel repeat reshape round searchsorted squeeze std sum swapaxes take tobytes
    tofile tolist trace transpose var __bool__ __complex__ __contains__ __copy__ __deepcopy__
    __float__ __int__ __iter__""".split()  # noqa: SIM905


def memory_of(array: Any) -> Any:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _address(array: Any) -> int:
    return int(array.__array_interface__["data"][0])


def _holds_data(array: Any, borrowed: bool) -> bool:
    """Numbers, or a table of the user's with numbers, text and dates as objects."""
    if array.dtype == object and borrowed:
        return all(issubclass(kind, _CELLS) for kind in set(map(type, array.flat)))
    return array.dtype.kind in "fiubc"


def _part(name: str) -> Any:
    """NumPy's own setter would write past the overlay."""
    get = getattr(np.ndarray, name).__get__
    return property(get, lambda self, value: get(self).__setitem__(..., value))


class Data(np.ndarray[Any, Any], Symbolic):
    """Each trace has its own subclass, from `data_class`."""

    recorder: ClassVar[Recorder]
    overlays: ClassVar[dict[int, tuple[Any, Integers]]]
    _written: Traced | None = None

    @classmethod
    def wrap(cls, value: Any, borrowed: bool = False) -> Any:
        """Numerical arrays in a result as data."""
        if type(value) in (np.ndarray, np.memmap) and value.ndim and _holds_data(value, borrowed):
            value = value.view(cls)
            if borrowed:
                value.flags.writeable = False
        elif type(value) in (tuple, list) and value and type(value[0]) is np.ndarray:
            value = type(value)(cls.wrap(item, borrowed) for item in value)
        return value

    @property
    def written(self) -> Traced | None:
        if self._written is not None and self._written.shape != self.shape:
            self._written = None  # the user has assigned to `shape`
        may_be_new = self._written is None and self.overlays and self.size
        if may_be_new and (overlay := self.overlays.get(id(memory_of(self)))):
            memory, ids = overlay
            if np.asarray(memory).real.dtype != np.asarray(self).real.dtype:
                raise Untraceable("a view of an array with another dtype")
            scale = max(8 // self.itemsize, 1)
            offset = (_address(self) - _address(memory)) * scale
            strides = [stride * scale for stride in self.strides]
            view = np.ndarray(self.shape, np.int64, ids, offset, strides)
            kind = self.dtype.kind.replace("u", "i").replace("c", "f")
            self._written = Traced.from_ids(self.recorder, view, kind)
            if self.dtype.kind == "c":  # the ids lie in pairs, as the numbers do
                view = np.ndarray(self.shape, np.int64, ids, offset + 8, strides)
                self._written = Complex(self._written, Traced.from_ids(self.recorder, view))
        return self._written

    def overlay(self) -> Any:
        """The traced array through which to write."""
        self._before_write(None)
        if self.written is None and self.size:
            memory = memory_of(self)
            is_narrow = self.dtype.kind not in "iub" and self.dtype not in (float, complex)
            if is_narrow or not (memory.flags.c_contiguous or memory.flags.f_contiguous):
                raise Untraceable(f"assignment into a strided or {self.dtype} array")
            flat = np.asarray(memory).ravel("K")
            values = self.recorder.graph.constant(flat.view(flat.real.dtype))
            self.overlays[id(memory)] = memory, self.recorder.ids_of(values)
            if self.flags.writeable and self.dtype.kind in "fc":
                np.asarray(self)[...] = np.nan  # for any compiled code that reads the memory
        return self.written if self.size else np.asarray(self)

    def _before_write(self, index: Any) -> None:
        if self.recorder.before_write is not None:
            self.recorder.before_write(self, index)

    def _must_overlay(self, *operands: Any) -> bool:
        return not self.flags.writeable or contains_traced((self, *operands))

    def __getitem__(self, index: Any) -> Any:
        if (written := self.written) is not None:
            return written[index]
        if type(index) is not int and contains_traced(index):
            return FUNCTIONS["getitem"](self, index)
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if self._written is not None or self._must_overlay(index, value):
            self.overlay()[index] = value
        else:
            self._before_write(... if index is None else index)
            super().__setitem__(index, value)

    flat = property(Flat)
    real, imag = _part("real"), _part("imag")

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, *args: Any, **kwargs: Any) -> None:
        self[...] = np.sort(self, *args, **kwargs)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **kwargs: Any) -> Any:
        targets = inputs[:1] if method == "at" else kwargs.get("out", ())
        if contains_traced((inputs, kwargs)) or any(
            isinstance(target, Data) and target._must_overlay() for target in targets
        ):
            for target in targets:
                if isinstance(target, Data):
                    target.overlay()
            return apply_ufunc(self.recorder, ufunc, method, inputs, kwargs)
        for target in targets:
            if isinstance(target, Data):
                target._before_write(...)
        result = getattr(ufunc, method)(*unwrap(inputs), **unwrap(kwargs))
        return targets[0] if "out" in kwargs and len(targets) == 1 else self.wrap(result)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self.apply(function, args, kwargs)

    @classmethod
    def apply(cls, function: Any, args: Any, kwargs: Any) -> Any:
        """A library function on any mixture of plain, data and traced arguments."""
        if function in _MUTATORS and isinstance(args[0], Data) and args[0]._must_overlay(args):
            args[0].overlay()
        if contains_traced((args, kwargs)):
            return call(cls.recorder, function, args, kwargs)
        is_mutator = function in (*_MUTATORS, np.place, np.put_along_axis)
        if isinstance(target := args[0] if is_mutator else kwargs.get("out"), Data):
            target._before_write(...)
        # A result may be a view of an argument, and only data carry their own protection.
        borrowed = any(type(x) is np.ndarray or hasattr(x, "_original") for x in args)
        try:
            return cls.wrap(function(*unwrap(args), **unwrap(kwargs)), borrowed)
        except (Untraceable, ValueError):  # NumPy reports a failed `float()` as the latter
            if function not in _TAKE_FUNCTIONS:
                raise
        return call(cls.recorder, function, args, kwargs)


def _delegated(name: str) -> Callable[..., Any]:
    def method(self: Data, *args: Any, **kwargs: Any) -> Any:
        if self.size and contains_traced((self, args, kwargs)):
            array = self.overlay() if name == "put" else traced(self.recorder, self)
            return getattr(array, name)(*args, **kwargs)
        return getattr(np.ndarray, name)(self, *args, **kwargs)

    return method


for _name in _METHODS:
    setattr(Data, _name, _delegated(_name))


def data_class(recorder: Recorder) -> type[Data]:
    recorder.data = type("ndarray", (Data,), {"recorder": recorder, "overlays": {}})
    return recorder.data  # type: ignore[no-any-return]


def unwrap(value: Any) -> Any:
    """Arguments as a library expects them: without data arrays or stand-ins."""
    if isinstance(value, Data):
        return value.view(np.ndarray)
    if type(value) in (tuple, list):
        return type(value)([x if type(x) in (float, int) else unwrap(x) for x in value])
    if type(value) is dict:
        return {name: unwrap(item) for name, item in value.items()}
    return value._original if hasattr(type(value), "_is_stand_in") else value
