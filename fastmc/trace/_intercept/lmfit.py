"""lmfit, whose own code is traced like the user's, but for the few parts that are replaced here.

Nothing here imports lmfit.
"""

import ast
import functools
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.conversions import as_traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.operands import VariableLength, contains_traced

# asteval is a sandbox. Python evaluates only formulas, which reach nothing but its table of names.
_FORMULA = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.Call, ast.keyword, ast.IfExp),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.BoolOp, ast.boolop),
    *(ast.Compare, ast.cmpop, ast.Subscript, ast.Slice, ast.List, ast.Tuple),
)


@functools.lru_cache(maxsize=1024)
def _compiled(text: str) -> CodeType:
    tree = ast.parse(text, mode="eval")
    for node in ast.walk(tree):
        is_part = isinstance(node, ast.Attribute) and node.attr in ("real", "imag")
        if not (is_part or isinstance(node, _FORMULA)):
            raise Untraceable(f"the expr {text!r} is more than a formula")
    return compile(tree, "<expr>", "eval")


class Interpreter(Opaque):
    """asteval's, for a parameter's `expr`. Python evaluates that, among our copies of the names."""

    def __init__(self, adopter: Adopting, original: Any, is_new: bool = False) -> None:
        super().__init__(adopter, original)
        vars(self).update(symtable=adopter.namespace(original.symtable, is_new), error=[])

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self)[name] = value

    def parse(self, text: str) -> ast.Module:
        return ast.parse(text)

    def __call__(self, expression: Any, **options: Any) -> Any:
        text = expression if isinstance(expression, str) else ast.unparse(unwrap(expression))
        return eval(_compiled(text), {"__builtins__": {}, "__name__": __name__}, self.symtable)

    eval = run = __call__

    def _invoke(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """The real interpreter knows nothing of the values that the trace has set."""
        if name != "user_defined_symbols":
            raise Untraceable(f"asteval's {name}()")
        return self._original.user_defined_symbols()


def _clipped(parameter: Any, value: Any) -> Any:
    """Within the parameter's bounds, with no branch."""
    if parameter.max != np.inf:
        value = np.where(value > parameter.max, parameter.max, value)
    if parameter.min != -np.inf:
        value = np.where(value < parameter.min, parameter.min, value)
    return value


def _setting(original: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    def set_value(parameter: Any, value: Any) -> None:
        if not contains_traced(value):
            return original(parameter, value)
        parameter._val = _clipped(parameter, as_traced(value))
        if getattr(parameter, "_expr_eval", None) is not None:
            parameter._expr_eval.symtable[parameter.name] = parameter._val

    return set_value


def _bounding(original: Callable[[Any], None]) -> Callable[[Any], None]:
    """For a parameter that the function makes, as by `params.copy()`."""

    def init_bounds(parameter: Any) -> None:
        if not contains_traced(value := parameter._val):
            return original(parameter)
        parameter._val = None
        original(parameter)
        parameter._val = _clipped(parameter, as_traced(value))

    return init_bounds


def _coercing(original: Callable[..., Any]) -> Callable[..., Any]:
    """Residuals as real numbers, under a `nan_policy`."""

    def coerce(values: Any, nan_policy: str = "raise", *args: Any, **kwargs: Any) -> Any:
        if isinstance(values, VariableLength) and nan_policy == "omit":
            return values  # from an earlier call
        if args or kwargs or not contains_traced(values):
            return original(values, nan_policy, *args, **kwargs)
        values = as_traced(values).ravel()
        values = values.view(float) if values.kind == "c" else values.astype(float)
        if nan_policy == "omit" and values.size > 1:
            return values[np.isfinite(values)]
        if nan_policy != "propagate":
            exit_if(~np.isfinite(np.sum(values)), "a residual is not finite")
        return values

    return coerce


def replacement(function: Any, duplicate: Any) -> Any:
    """What to use for the `duplicate` of a function, which is mostly just that."""
    name = function.__module__, function.__qualname__
    if name == ("lmfit.parameter", "Parameter.value") and function.__code__.co_argcount == 2:
        return _setting(duplicate)
    if name == ("lmfit.parameter", "Parameter._init_bounds"):
        return _bounding(duplicate)
    return _coercing(duplicate) if name == ("lmfit.minimizer", "coerce_float64") else duplicate


def asteval_stand_in(adopter: Adopting, value: Any) -> Any:
    """None for anything but asteval's interpreter or its class."""
    kind = value if isinstance(value, type) else type(value)
    if (kind.__module__, kind.__name__) != ("asteval.asteval", "Interpreter"):
        return None
    if value is kind:
        return lambda *args, **kwargs: Interpreter(adopter, kind(*args, **kwargs), True)
    return Interpreter(adopter, value)
