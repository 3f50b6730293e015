"""Routes a library call on traced arrays to the rule that implements it."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from fastmc._runtime.types import Symbolic
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.operands import NUMBER_KINDS, VariableLength, Wrapper, is_complex
from fastmc.trace._record.recorder import Recorder


class Rules(dict[Any, Any]):
    """A table whose rarer rules load at the first miss, so that most first calls skip them."""

    load_rare: ClassVar[Callable[[], None]]  # set by _trace.py

    def __contains__(self, key: object) -> bool:
        if not super().__contains__(key):
            Rules.load_rare()
        return super().__contains__(key)

    def __missing__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        return self[key]


# Filled by the modules that implement them: ufuncs by name, other functions by identity.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Any, Callable[..., Any]] = Rules()
# Both kinds, for calls with a complex argument. These all take the recorder first.
COMPLEX: dict[Any, Callable[..., Any]] = Rules()
WRAPPERS: dict[str, type[Wrapper]] = Rules()  # by library
_FIRST_ARGUMENTS = ("a", "p", "y", "x", "start", "condlist")  # in order, where a function has two


class Conversions:
    """To and from traced arrays. conversions.py sets these, for the modules that it imports."""

    traced: ClassVar[Callable[[Recorder, Any], Any]]
    plain: ClassVar[Callable[[Any, str], Any]]
    complex: ClassVar[Callable[[Recorder, Any], Any]]  # set by complex_array.py


def implements(
    *functions: Any, table: dict[Any, Callable[..., Any]] = FUNCTIONS
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers an implementation. It receives the first argument as a traced array."""

    def register(implementation: Callable[..., Any]) -> Callable[..., Any]:
        def entry(recorder: Recorder, *args: Any, **kwargs: Any) -> Any:
            if not args:  # the first argument was given by name
                named = [name for name in _FIRST_ARGUMENTS if name in kwargs]
                args = (kwargs.pop(named[0] if named else next(iter(kwargs))),)
            first = Conversions.traced(recorder, args[0])
            return _laid_out(implementation(first, *args[1:], **kwargs), first)

        table.update(dict.fromkeys(functions, entry))
        return implementation

    return register


def _laid_out(result: Any, first: Any) -> Any:
    """A new array in C order, as NumPy's is, so that its `ravel` is a view.

    A rule that works along the first axis leaves a transposed one.
    """
    if not (isinstance(result, Symbolic) and isinstance(first, Symbolic)):
        return result
    ids = getattr(result, "_ids", None)
    if ids is None or ids.flags.c_contiguous or np.may_share_memory(ids, getattr(first, "_ids", 0)):
        return result
    return result.rearranged(ids.copy())  # type: ignore[attr-defined]


def wrapper_for(values: Any) -> type[Wrapper] | None:
    """The class for the first of these that has labels or a mask."""
    for value in values:
        if isinstance(value, Symbolic):
            if isinstance(value, Wrapper):
                return type(value)
        elif (kind := type(value)) not in NUMBER_KINDS and kind is not np.ndarray:
            kind = type(vars(value).get("_original")) if hasattr(kind, "_is_stand_in") else kind
            if hasattr(kind, "recordmask"):
                return WRAPPERS["numpy.ma"]
            if hasattr(kind, "iloc") and hasattr(kind, "__pandas_priority__"):
                return WRAPPERS["pandas"]
    return None


def apply_ufunc(recorder: Recorder, ufunc: Any, method: str, inputs: Any, kwargs: Any) -> Any:
    if wrapper := wrapper_for(inputs):
        return wrapper.ufunc(recorder, ufunc, method, inputs, kwargs)
    for operand in inputs:
        if isinstance(operand, VariableLength):
            return operand.__array_ufunc__(ufunc, method, *inputs, **kwargs)  # type: ignore[attr-defined]
    if method == "__call__" and not kwargs and is_complex(inputs):
        if ufunc.__name__ not in COMPLEX:
            FUNCTIONS["scipy.ufunc"](ufunc)
        if ufunc.__name__ in COMPLEX:
            return COMPLEX[ufunc.__name__](recorder, *inputs)
        return ufunc(*Conversions.plain(inputs, f"{ufunc.__name__} of complex numbers"))
    if method == "__call__" and not kwargs and ufunc.__name__ in UFUNCS:
        operands = [
            x if type(x) in NUMBER_KINDS else Conversions.traced(recorder, x) for x in inputs
        ]
        if not any(isinstance(x, Symbolic) for x in operands):  # only empty arrays
            return ufunc(*operands)
        return UFUNCS[ufunc.__name__](*operands)
    return FUNCTIONS["ufunc"](recorder, ufunc, method, inputs, kwargs)


def _on_known_values(function: Any, args: Any, kwargs: Any, name: str) -> Any:
    """A function without a rule. It gets copies, so a write to one of them would be lost."""
    copies, named = Conversions.plain((args, kwargs), name)
    result = function(*copies, **named)
    for given, copy in zip([*args, *kwargs.values()], [*copies, *named.values()], strict=True):
        is_copy = isinstance(given, Symbolic) and given is not copy
        if is_copy and not np.array_equal(copy, Conversions.plain(given, name), equal_nan=True):
            raise Untraceable(f"{name}, which writes to its argument,")
    return result


def call(recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Any:
    """A library function on arguments of which some are traced."""
    name = f"{getattr(function, '__module__', None) or 'numpy'}.{function.__name__}"
    if name.startswith("numpy.ma."):
        return WRAPPERS["numpy.ma"].function(recorder, function, args, kwargs)
    if wrapper := wrapper_for([*args, *kwargs.values()]):
        return wrapper.function(recorder, function, args, kwargs)
    listed = args[0] if args and type(args[0]) in (list, tuple) else ()
    for operand in (*args, *kwargs.values(), *listed):
        if isinstance(operand, VariableLength):
            return operand.__array_function__(function, (), args, kwargs)  # type: ignore[attr-defined]
    rules = FUNCTIONS
    if is_complex([*args, *kwargs.values()]):
        rules, name = COMPLEX, f"{name} of complex numbers"
    if function not in rules:
        return _on_known_values(function, args, kwargs, name)
    try:
        return rules[function](recorder, *args, **kwargs)
    except TypeError as error:
        raise Untraceable(f"{name} with these arguments") from error
