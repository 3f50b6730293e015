"""The stand-in for an object whose code cannot be traced."""

import functools
import operator
from collections.abc import Iterator
from types import FunctionType
from typing import Any, Protocol

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.side_effects import SideEffects
from fastmc.trace._record.conversions import plain
from fastmc.trace._record.data_array import Data, unwrap
from fastmc.trace._record.dispatch import FUNCTIONS, wrapper_for
from fastmc.trace._record.operands import contains_traced

DRAWS_RANDOM = "it draws random numbers"
_IMPURE = frozenset(["logging", "_io", "queue", "tqdm", "_thread", "socket", "sqlite3"])
_WRITING = ("write", "to_csv", "to_pickle", "to_excel", "to_hdf", "tofile", "touch", "mkdir")
_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor".split()  # noqa: SIM905
_BINARY = (*_OPERATORS, "lt", "le", "gt", "ge", "eq", "ne")


class Adopting(Protocol):
    """What stand-ins need of the `Adopter` that made them."""

    data: type[Data]
    state: SideEffects
    builtins: dict[str, Any]
    dropped: str | None  # the first printing, logging or warning that the trace leaves out

    def original_of(self, duplicate: Any) -> Any: ...

    def namespace(self, real: dict[str, Any], is_new: bool = ...) -> dict[str, Any]: ...

    def adopt(self, value: Any, name: str = ...) -> Any: ...

    def function(self, function: FunctionType) -> Any: ...


class Opaque:
    """An object whose code cannot be traced. It works as ever, so long as it gets plain values."""

    _is_stand_in = True
    __array_priority__ = 500

    def __init__(self, adopter: Adopting, original: Any) -> None:
        vars(self).update(_adopter=adopter, _original=original)

    def _invoke(self, name: str, *args: Any, **kwargs: Any) -> Any:
        original, adopter = self._original, self._adopter
        label = f"{type(original).__name__}.{name}".removesuffix(".__call__")
        package = type(original).__module__.partition(".")[0]
        if name == "rvs":
            raise Untraceable(DRAWS_RANDOM)
        if name == "__next__" or package in _IMPURE or name.startswith(_WRITING):
            raise Untraceable(f"{label} has side effects")
        if contains_traced((args, kwargs)):
            if wrapper := wrapper_for([original]):
                return getattr(wrapper.of(adopter.data.recorder, original), name)(*args, **kwargs)
            if package == "pandas" and (name == "dot" or name.strip("_r") in _BINARY):
                values = adopter.data.wrap(np.asarray(original), True)
                return getattr(values, name)(*args, **kwargs)
            if package == "scipy":
                result = FUNCTIONS["scipy.method"](original, name, args, kwargs)
                if result is not None:
                    return result
            args, kwargs = plain((args, kwargs), label)
        return self._adopted(getattr(original, name)(*unwrap(args), **unwrap(kwargs)))

    def _adopted(self, result: Any) -> Any:
        if (
            type(result) is np.ndarray
            and (data := self._adopter.data.wrap(result, True)) is not result
        ):
            return data
        if isinstance(result, Iterator):  # a new one, as from `iterrows`
            return map(self._adopted, result)
        if type(result).__name__ == "Pandas":  # a row of `itertuples`
            return result
        return result if result is NotImplemented else self._adopter.adopt(result)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._original, name)
        if name.startswith("__"):
            return member
        is_method = (
            callable(member) and hasattr(member, "__name__") and not isinstance(member, type)
        )
        return functools.partial(self._invoke, name) if is_method else self._adopted(member)

    def _refuse_change(self, *args: Any) -> None:
        raise Untraceable(f"it changes a {type(self._original).__name__}")

    __setattr__ = __setitem__ = __delitem__ = _refuse_change

    def __iter__(self) -> Any:
        if iter(self._original) is self._original:
            raise Untraceable(f"it advances a {type(self._original).__name__}")
        return map(self._adopted, self._original)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self._original, dtype)

    def __hash__(self) -> int:
        return hash(self._original)


for _name in (
    *_BINARY,
    *(f"r{name}" for name in _OPERATORS),
    *"call getitem contains neg pos abs invert next enter exit".split(),  # noqa: SIM905
):
    setattr(Opaque, f"__{_name}__", functools.partialmethod(Opaque._invoke, f"__{_name}__"))
for _name, _convert in {"len": len, "bool": bool, "float": float, "index": operator.index}.items():
    setattr(Opaque, f"__{_name}__", lambda self, convert=_convert: convert(self._original))
