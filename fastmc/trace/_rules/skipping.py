"""Reductions that leave some elements out: NaN for pandas and np.nansum, masked ones for np.ma."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Node
from fastmc.trace._graph.simplify import is_non_negative
from fastmc.trace._record.dispatch import implements
from fastmc.trace._record.exits import exit_if

_LIMITED_DOMAIN = frozenset(["sqrt", "log", "log1p", "power", "arcsin", "arccos", "arctanh"])
_NEUTRAL = {"sum": 0, "prod": 1, "max": -np.inf, "min": np.inf, "any": False, "all": True}
REDUCTIONS = (*_NEUTRAL, "mean", "var", "std")


def reduce_kept(name: str, x: Any, kept: Any, axis: Any, ddof: float, keepdims: bool) -> Any:
    """One of `REDUCTIONS`. The caller decides what becomes of results with nothing kept."""
    if name in _NEUTRAL:
        return getattr(np, name)(np.where(kept, x, _NEUTRAL[name]), axis, keepdims=keepdims)
    count = np.sum(kept, axis, keepdims=keepdims)
    if name == "mean":
        return reduce_kept("sum", x, kept, axis, 0, keepdims) / count
    squares = (x - reduce_kept("mean", x, kept, axis, 0, True)) ** 2
    freedom = np.where(count > ddof, count - ddof, np.nan)
    variance = reduce_kept("sum", squares, kept, axis, 0, keepdims) / freedom
    return variance if name == "var" else np.sqrt(variance)


def reduce_numbers(name: str, x: Any, axis: Any, ddof: float = 0, keepdims: bool = False) -> Any:
    """One of `REDUCTIONS` over the elements that are not NaN."""
    kept = x == x
    result = reduce_kept(name, x, kept, axis, ddof, keepdims)
    if name in ("max", "min"):
        return np.where(np.any(kept, axis, keepdims=keepdims), result, np.nan)
    return result


def _nan_rule(name: str) -> Callable[..., Any]:
    def rule(
        x: Any, axis: Any = None, dtype: Any = None, *, ddof: float = 0, keepdims: bool = False
    ) -> Any:
        x = x if dtype is None else np.where(x == x, x.astype(dtype), np.nan)
        return reduce_numbers(name, x, axis, ddof, keepdims)

    return rule


def _filled(x: Any, axis: Any, filler: float) -> Any:
    exit_if(np.all(x != x, axis), "all values are NaN")
    return np.where(x == x, x, filler)


for _name in ("sum", "prod", "max", "min", "mean", "var", "std"):
    implements(getattr(np, f"nan{_name}"))(_nan_rule(_name))
implements(np.nanargmax)(lambda x, axis=None: np.argmax(_filled(x, axis, -np.inf), axis))
implements(np.nanargmin)(lambda x, axis=None: np.argmin(_filled(x, axis, np.inf), axis))
implements(np.nancumsum)(lambda x, axis=None: np.cumsum(np.where(x == x, x, 0), axis))


def may_hold_nan(array: Node) -> bool:
    """Whether NaN is to be expected in some elements: from the data, or from outside a domain."""
    seen, waiting = set(), [array]
    while waiting:
        node = waiting.pop()
        if node.op == "const" and np.isnan(node.graph.values(node)).any():
            return True
        if node.size == 1:
            waiting += [arg for arg in node.args if arg.op == "const"]
        elif node not in seen:
            seen.add(node)
            if node.op in _LIMITED_DOMAIN and not is_non_negative(node.args[0]):
                return True
            waiting += node.args
    return False
