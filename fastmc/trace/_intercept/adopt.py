"""Copies of the user's functions and objects, in which libraries are replaced by stand-ins.

Nothing of the user's, and no module, is changed. Whatever a traced function writes lands in a copy.
"""

import abc
import builtins
import copy
import enum
import functools
from collections import Counter, OrderedDict, defaultdict, deque
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from fastmc._runtime.types import Symbolic
from fastmc.trace._intercept import lmfit
from fastmc.trace._intercept.decorators import wraps_users_code
from fastmc.trace._intercept.opaque import Opaque
from fastmc.trace._intercept.output import output_stand_in, printer
from fastmc.trace._intercept.side_effects import ATOMS, SideEffects
from fastmc.trace._intercept.stand_ins import library_stand_in
from fastmc.trace._record.data_array import data_class
from fastmc.trace._record.dispatch import FUNCTIONS
from fastmc.trace._record.exceptions import ErrorWatch, is_library
from fastmc.trace._record.handlers import handled_ranges
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.math_and_builtins import BUILTINS
from fastmc.trace._rules.type_tests import TypeOf, is_written_in_python

_UNCHANGED = (np.generic, np.dtype, range, slice, frozenset, enum.Enum, BaseException, Symbolic)
_MAPPINGS = (dict, OrderedDict, defaultdict, Counter)
_NOT_COPIED = frozenset(["__init_subclass__", "__del__", "__slots__", "_abc_impl"])


class _Globals(dict[str, Any]):
    """A module's globals, each adopted when it is first used."""

    def __init__(self, adopter: "Adopter", real: dict[str, Any]) -> None:
        super().__init__(__name__=real.get("__name__"), __builtins__=adopter.builtins)
        self.adopter, self.real, self.first = adopter, real, dict(self)

    def __missing__(self, name: str) -> Any:
        value = self[name] = self.first[name] = self.adopter.adopt(self.real[name], name)
        return value

    def assigned(self) -> dict[str, Any]:
        return {name: x for name, x in self.items() if x is not self.first.get(name, self)}


class _Module:
    def __init__(self, module: ModuleType, members: _Globals) -> None:
        vars(self).update(_module=module, _members=members)

    def __getattr__(self, name: str) -> Any:
        if name in self._members or name in self._members.real:
            return self._members[name]
        return self._members.adopter.adopt(getattr(self._module, name), name)  # loaded lazily

    def __setattr__(self, name: str, value: Any) -> None:
        self._members[name] = value


def _with_handlers(code: CodeType) -> list[CodeType]:
    """Among a function and those that it defines."""
    inner = [
        x for item in code.co_consts if isinstance(item, CodeType) for x in _with_handlers(item)
    ]
    return [code, *inner] if handled_ranges(code) else inner


def _contents(cell: CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _container_base(kind: type) -> Any:
    """The container that a class of the user's derives from, if we can copy that."""
    if issubclass(kind, defaultdict):
        return None
    return next((base for base in (OrderedDict, dict, list) if issubclass(kind, base)), None)


class Adopter:
    """A lazy deep copy of all that a function can reach, with stand-ins for libraries.

    NumPy's hooks miss `math.exp(x)`, `float(x)` and `scipy.stats`, and patching those would affect
    other threads. So the same bytecode runs in a copied environment. The user's functions get new
    globals, closures and defaults; classes, instances and containers are copied with their members
    adopted in turn; arrays become read-only views; and anything of a library becomes its stand-in.

    Globals are adopted when first read, so the cost follows what the function uses. Each object is
    copied once, which keeps aliases and cycles. `state` watches every mutable copy, to tell
    whether one call leaves something behind for the next.
    """

    def __init__(self, recorder: Recorder, watch: ErrorWatch) -> None:
        self.data = data_class(recorder)
        self.state = SideEffects()
        self.builtins: dict[str, Any] = BUILTINS | {
            "__import__": self._import,
            "print": printer(self),
        }
        self.builtins["type"] = TypeOf(self._class_of_value)
        self.dropped: str | None = None
        self._originals: dict[int, Any] = {}
        self._watch = watch
        self._copies: dict[int, tuple[Any, Any]] = {}  # holding the original keeps its id unique

    def close(self) -> None:
        self.data.overlays.clear()
        self._copies.clear()
        self._originals.clear()
        self.state = SideEffects()

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self.adopt(builtins.__import__(*args, **kwargs))

    def _class_of_value(self, kind: type) -> Any:
        return self.adopt(kind) if is_library(kind.__module__) else kind

    def _remember(self, original: Any, duplicate: Any) -> Any:
        """Comes before the parts are adopted, since they may refer to the whole."""
        self._copies[id(original)] = original, duplicate
        self._copies[id(duplicate)] = duplicate, duplicate
        self._originals[id(duplicate)] = original
        return duplicate

    def original_of(self, duplicate: Any) -> Any:
        """Anything that is not one of our copies is its own original."""
        return self._originals.get(id(duplicate), duplicate)

    def adopt(self, value: Any, name: str = "an object") -> Any:
        kind = type(value)
        if kind in ATOMS or isinstance(value, _UNCHANGED):
            return value
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if kind in (np.ndarray, np.memmap) and (array := self.data.wrap(value, True)) is not value:
            self.state.watch(name, lambda: array)
            return self._remember(value, array)
        if kind is tuple:
            return self._remember(value, tuple([self.adopt(item, name) for item in value]))
        if kind in (list, deque, set, *_MAPPINGS):
            return self._container(value, name)
        if isinstance(value, ModuleType):
            return self._remember(value, _Module(value, self.namespace(vars(value))))
        if (found := lmfit.asteval_stand_in(self, value)) is not None:
            return self._remember(value, found)
        if kind is functools.partial:
            parts = self.adopt((value.func, *value.args), name)
            return functools.partial(*parts, **self.adopt(value.keywords, name))
        if kind is MethodType and not is_library(getattr(value.__func__, "__module__", None)):
            return MethodType(self.adopt(value.__func__), self.adopt(value.__self__, name))
        if kind in (MethodType, BuiltinMethodType):
            if not isinstance(value.__self__, ModuleType | type | None):
                return getattr(self.adopt(value.__self__, name), value.__name__)
        elif kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            return self._remember(value, lmfit.replacement(value, self.function(value)))
        elif isinstance(value, type):
            if not is_library(value.__module__):
                return self._class(value)
        elif kind is SimpleNamespace or not is_library(kind.__module__):
            found = output_stand_in(self, value, "", "")  # a notebook's console, or a logger
            if hasattr(kind, "_argcheck"):  # a family that derives from one of scipy.stats
                found = FUNCTIONS["scipy.stand_in"](self, value)
            return self._instance(value, name) if found is None else self._remember(value, found)
        return self._remember(value, library_stand_in(self, value))

    def _container(self, value: Any, name: str) -> Any:
        duplicate = self._remember(value, copy.copy(value))
        if isinstance(value, dict):
            for key, item in value.items():
                duplicate[key] = self.adopt(item, name)
        elif not isinstance(value, set) and not set(map(type, value)) <= ATOMS:
            duplicate.clear()
            duplicate.extend([self.adopt(item, name) for item in value])
        pair = None if isinstance(value, set) else (value, duplicate)
        self.state.watch(name, lambda: duplicate, pair, True)
        return duplicate

    def namespace(self, real: dict[str, Any], is_new: bool = False) -> _Globals:
        """Our copy of a table of names. One that `is_new` does not outlive the call."""
        if is_new:
            return _Globals(self, real)
        if id(real) not in self._copies:
            members = _Globals(self, real)
            self._copies[id(real)] = real, members
            self.state.watch(
                f"a global of {real.get('__name__')}", members.assigned, (real, members), True
            )
        return self._copies[id(real)][1]  # type: ignore[no-any-return]

    def function(self, function: FunctionType) -> Any:
        code, cells = function.__code__, function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._copies]
        for cell in fresh:
            self._remember(cell, CellType())
        closure = tuple(self._copies[id(cell)][1] for cell in cells)
        duplicate = FunctionType(code, self.namespace(function.__globals__), None, None, closure)
        self._remember(function, duplicate)
        if (rewrite := self.data.recorder.rewrite) is not None:
            rewrite(duplicate)
        for name, cell, own in zip(code.co_freevars, cells, closure, strict=True):
            if any(cell is other for other in fresh):
                for value in _contents(cell):
                    own.cell_contents = self.adopt(value, name)
                self.state.watch(name, functools.partial(_contents, own), (cell, own))
        duplicate.__defaults__ = self.adopt(function.__defaults__, "a default argument")
        duplicate.__kwdefaults__ = self.adopt(function.__kwdefaults__, "a default argument")
        for attribute in functools.WRAPPER_ASSIGNMENTS:
            setattr(duplicate, attribute, getattr(function, attribute))
        self._copy_attributes(vars(function), duplicate, function.__name__)
        for handling in _with_handlers(code):
            self._watch.start(handling)
        return duplicate

    def _copy_attributes(self, attributes: dict[str, Any], duplicate: Any, name: str) -> None:
        vars(duplicate).update({key: self.adopt(x, key) for key, x in attributes.items()})
        pair = self.original_of(duplicate), duplicate
        self.state.watch(f"an attribute of {name}", lambda: vars(duplicate), pair)

    def _class(self, kind: Any) -> Any:
        if type(kind) not in (type, abc.ABCMeta) or issubclass(kind, BaseException):
            return kind
        bases = [
            base if is_library(base.__module__) else self.adopt(base) for base in kind.__bases__
        ]
        if id(kind) in self._copies:  # a method of a base refers to this class
            return self._copies[id(kind)][1]
        namespace = {
            key: vars(kind)[key] for key in ("__module__", "__orig_bases__") if key in vars(kind)
        }
        try:
            duplicate = self._remember(kind, type(kind)(kind.__name__, tuple(bases), namespace))
        except TypeError:  # a compiled class
            return kind
        for name, member in vars(kind).items():
            if (
                isinstance(member, MemberDescriptorType | GetSetDescriptorType)
                or name in _NOT_COPIED
            ):
                continue
            setattr(duplicate, name, self._member(member, name))
        # NumPy and Python insist on plain results from these, so the tracer calls them itself.
        convert = getattr(duplicate, "__array__", None) or getattr(duplicate, "__float__", None)
        if isinstance(convert, FunctionType) and not hasattr(kind, "__array_ufunc__"):
            duplicate._as_numbers = convert
        self.state.watch(
            f"an attribute of {kind.__name__}", lambda: vars(duplicate), (kind, duplicate)
        )
        return duplicate

    def _member(self, member: Any, name: str) -> Any:
        """What a class holds under a name."""
        kind = type(member)
        if isinstance(member, staticmethod | classmethod):
            return kind(self.adopt(member.__func__))
        if kind is property:
            return property(*self.adopt((member.fget, member.fset, member.fdel)))
        if kind is functools.cached_property:
            member = functools.cached_property(self.adopt(member.func))
            member.attrname = name
            return member
        if kind is functools.partialmethod:
            args, keywords = self.adopt((member.args, member.keywords), name)
            return functools.partialmethod(self._member(member.func, name), *args, **keywords)
        if kind is FunctionType:
            is_ours = not is_library(member.__globals__.get("__name__")) or wraps_users_code(member)
        elif hasattr(kind, "__get__"):  # a decorator that binds as a method does
            is_ours = not is_library(kind.__module__) or wraps_users_code(member)
        else:
            is_ours = not name.startswith("__")
        return self.adopt(member, name) if is_ours else member

    def _instance(self, value: Any, name: str) -> Any:
        real = type(value)
        kind = real if real is SimpleNamespace else self.adopt(real)
        if id(value) in self._copies:  # a method refers to this object
            return self._copies[id(value)][1]
        try:
            if real is SimpleNamespace:
                duplicate = SimpleNamespace()
            elif kind is real or not is_written_in_python(real):
                raise TypeError
            elif isinstance(value, tuple):
                duplicate = tuple.__new__(kind, self.adopt(tuple(value), name))
            else:
                duplicate = (_container_base(real) or object).__new__(kind)
        except TypeError:
            return self._remember(value, Opaque(self, value))
        attributes = dict(getattr(value, "__dict__", {}))
        if getattr(value, "__dict__", None) is value:  # a dict whose entries are its attributes
            object.__setattr__(duplicate, "__dict__", duplicate)
        for base in real.__mro__:
            for slot, member in vars(base).items():
                if (
                    isinstance(member, MemberDescriptorType)
                    and slot[:2] != "__"
                    and hasattr(value, slot)
                ):
                    attributes[slot] = getattr(value, slot)
        self._copy_attributes(attributes, self._remember(value, duplicate), real.__name__)
        if (container := _container_base(real)) is not None:  # past the methods of the subclass
            if container is list:
                items = [self.adopt(x, name) for x in list.__iter__(value)]
                list.extend(duplicate, items)  # type: ignore[arg-type]
            else:
                for key, item in container.items(value):
                    container.__setitem__(duplicate, key, self.adopt(item, name))
            self.state.watch(name, lambda: duplicate, (value, duplicate), True)
        return duplicate
