"""Finds the stand-in for anything of pandas. It loads once a function is seen to use pandas."""

import functools
import sys
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.frames import Frame, PandasObject, apart, together
from fastmc.trace._intercept.opaque import Adopting
from fastmc.trace._record.conversions import plain
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._rules.type_tests import ClassStandIn
from fastmc.trace._wrappers.labelled import Labelled, is_pandas


def _series(adopter: Adopting, kind: type, data: Any = None, *args: Any, **kwargs: Any) -> Any:
    args, kwargs = unwrap(plain((args, kwargs), "the labels of a Series"))
    if not contains_traced(data):
        return adopter.adopt(kind(unwrap(data), *args, **kwargs))
    if args[1:] or "dtype" in kwargs:
        raise Untraceable("a Series with a dtype")
    positions, vector = apart(adopter, [*data.values()] if isinstance(data, dict) else data)
    if isinstance(data, dict):
        positions = dict(zip(data, positions, strict=True))
    return together(kind(positions, *args, **kwargs), vector)


def _frame(adopter: Adopting, kind: type, data: Any = None, *args: Any, **kwargs: Any) -> Frame:
    args, kwargs = unwrap(plain((args, kwargs), "the labels of a DataFrame"))
    if not contains_traced(data):
        return Frame(adopter, kind(unwrap(data), *args, **kwargs))
    if args[2:] or "dtype" in kwargs or is_pandas(data):
        raise Untraceable("a DataFrame from these arguments")
    if not isinstance(data, dict):
        positions, vector = apart(adopter, data)
        table = kind(positions, *args, **kwargs)
        return Frame(adopter, table, dict.fromkeys(table.columns, vector))
    parts = {name: apart(adopter, x) for name, x in data.items() if contains_traced(x)}
    table = kind(unwrap(data | {name: part[0] for name, part in parts.items()}), *args, **kwargs)
    return Frame(adopter, table, {name: part[1] for name, part in parts.items()})


def _concat(adopter: Adopting, concat: Any, objs: Any, **options: Any) -> Any:
    """Of Series. Their positions follow one another in one vector."""
    parts = objs if isinstance(objs, dict) else list(objs)
    if type(parts) is not list or not contains_traced(parts):
        return adopter.adopt(concat(unwrap(parts), **unwrap(options)))
    parts = [Labelled.of(adopter.data.recorder, part) for part in parts]
    starts = np.cumsum([0, *(part.size for part in parts[:-1])])
    if options.get("axis", 0) not in (0, "index"):
        raise Untraceable("pandas.concat of columns that depend on the parameters")
    positions = [part.positions() + start for part, start in zip(parts, starts, strict=True)]
    vector = np.concatenate([part.array.ravel() for part in parts])
    return together(concat(positions, **unwrap(options)), vector)


def pandas_stand_in(adopter: Adopting, value: Any) -> Any:
    """None for most of its functions, and for the classes that hold no numbers of ours."""
    pandas = sys.modules["pandas"]
    if value is pandas.Series or value is pandas.DataFrame:
        make = _series if value is pandas.Series else _frame
        return ClassStandIn.of(value, functools.partial(make, adopter, value))
    if value is pandas.concat:
        return functools.partial(_concat, adopter, value)
    if type(value) is pandas.DataFrame:
        frame = Frame(adopter, value)
        adopter.state.watch("a DataFrame", lambda: frame._assigned)
        return frame
    is_function = callable(value) and hasattr(value, "__name__")
    return None if is_function else PandasObject(adopter, value)
