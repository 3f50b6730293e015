"""Stand-ins for the objects of pandas that hold data.

A DataFrame may gain columns that depend on the parameters. It then holds the positions of their
values, so that pandas itself still selects, sorts and groups the rows.
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.operands import Wrapper, contains_traced
from fastmc.trace._wrappers.labelled import Labelled

_CALL_BACK = frozenset(["apply", "map", "agg", "aggregate", "transform"])


_MOVE_ROWS = frozenset("copy head tail reset_index set_index sort_index sort_values".split())  # noqa: SIM905


def apart(adopter: Adopting, value: Any) -> tuple[Any, Any]:
    """Positions that pandas can have in place of a traced value, and the vector they point into."""
    if isinstance(value, Wrapper) and not isinstance(value, Labelled):
        raise Untraceable("a masked array or a selection as a column of pandas")
    array = traced(adopter.data.recorder, value)
    if isinstance(value, Labelled):
        return value.positions(), array.flatten()
    return np.arange(array.size).reshape(array.shape)[()], array.flatten()


def together(positions: Any, vector: Any) -> Any:
    return Labelled(vector, [np.arange(vector.size)]).at_positions(positions)


class PandasObject(Opaque):
    def _invoke(self, name: str, *args: Any, **kwargs: Any) -> Any:
        if name == "map" and len(args) == 1 and contains_traced(args):
            if isinstance(table := args[0], dict):
                args = (lambda key: table.get(key, np.nan),)
            elif isinstance(table, Labelled):
                return table.at_positions(self._original.map(table.positions(), **kwargs))
        result = super()._invoke(name, *args, **kwargs)
        return self._with_traced_cells(result) if name in _CALL_BACK else result

    def _with_traced_cells(self, result: Any) -> Any:
        """A function of the user's may have left traced numbers in a column of objects."""
        if isinstance(result, PandasObject) and contains_traced(cells := np.asarray(result)):
            return Labelled(traced(self._adopter.data.recorder, cells), result._original.axes)
        return result

    def _adopted(self, result: Any) -> Any:
        if type(result) is sys.modules["pandas"].DataFrame and result is not self._original:
            return Frame(self._adopter, result)  # a new one, which carries nothing between calls
        return super()._adopted(result)


class Frame(PandasObject):
    """The user's DataFrame is never changed: each assignment makes a new `_table`."""

    def __init__(self, adopter: Adopting, table: Any, values: Any = None) -> None:
        vars(self).update(_adopter=adopter, _assigned={})
        self._hold(table, values or {})

    def _hold(self, table: Any, values: dict[Any, Any]) -> None:
        """`values` has a traced vector for each column of positions."""
        values = {name: x for name, x in values.items() if name in table.columns}
        vars(self).update(_table=table, _values=values, _original=table)
        if values:
            del vars(self)["_original"]

    def _example(self) -> Any:
        return self._table

    def _part(self, part: Any) -> Any:
        """For some rows of the table."""
        if getattr(part, "ndim", 0) == 2:
            return Frame(self._adopter, part, self._values)
        raise Untraceable("a row of a DataFrame with columns that depend on the parameters")

    def _column(self, name: Any) -> Any:
        if name not in self._values:
            return self._adopter.adopt(self._table[name])
        return together(self._table[name], self._values[name])

    def _labelled(self) -> Labelled:
        columns = [traced(self._adopter.data.recorder, self[name]) for name in self._table]
        array: Any = np.stack(columns, 1)
        return Labelled(array, self._table.axes)

    def _invoke(self, name: str, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("inplace") or name in ("insert", "pop", "update"):
            return self._change(name, *args, **kwargs)
        if not self._values:
            return super()._invoke(name, *args, **kwargs)
        if name not in _MOVE_ROWS:
            return getattr(self._labelled(), name)(*args, **kwargs)
        args, kwargs = self._as_data((args, kwargs))
        return self._part(getattr(self._table, name)(*args, **kwargs))

    def _change(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """A method that works in place. Where branches merge, nothing could undo it."""
        if self._values or self._adopter.data.recorder.rewrite is not None:
            raise Untraceable(f"DataFrame.{name} in place")
        args, kwargs = unwrap(plain((args, kwargs), f"DataFrame.{name}"))
        self._hold(self._table.copy(), {})
        result = getattr(self._table, name)(*args, **kwargs)
        self._assigned[None] = self._table.to_numpy().tolist()
        return self._adopted(result)

    def _as_data(self, given: Any) -> Any:
        """Arguments that pandas may have, since they name no traced column."""

        def check(value: Any) -> None:
            if isinstance(value, list | tuple | dict):
                for item in value.values() if isinstance(value, dict) else value:
                    check(item)
            elif callable(value) or (np.isscalar(value) and value in self._values):
                raise Untraceable("ordering rows by a column that depends on the parameters")

        check(given := unwrap(plain(given, "a choice among the rows of a DataFrame")))
        return given

    def __getitem__(self, key: Any) -> Any:
        if contains_traced(key):
            return _Rows(self, key)
        if not self._values:
            return self._invoke("__getitem__", key)
        if np.isscalar(key):
            return self._column(key)
        part = self._part(self._table[key if type(key) is list else self._as_data(key)])
        return part._labelled() if type(key) is list and part._is_numeric() else part

    def _is_numeric(self) -> bool:
        return bool(self._values) and all(x.kind in "fiub" for x in self._table.dtypes)

    def __setitem__(self, name: Any, value: Any) -> None:
        if not np.isscalar(name):
            raise Untraceable("assignment to several columns or rows of a DataFrame")
        table, values = self._table.copy(deep=False), dict(self._values)
        if not contains_traced(value):
            table[name] = unwrap(value)
            values.pop(name, None)
            self._assigned[name] = table[name].tolist()
        else:
            table[name], values[name] = apart(self._adopter, value)
            self._assigned[name] = values[name]
        self._hold(table, values)

    def assign(self, **columns: Any) -> "Frame":
        result = Frame(self._adopter, self._table, self._values)
        for name, value in columns.items():
            result[name] = value(result) if _is_function(value) else value
        return result

    def merge(self, right: Any, *args: Any, **options: Any) -> Any:
        others = right._values if isinstance(right, Frame) else {}
        if not (self._values or others):
            return self._invoke("merge", right, *args, **options)
        table, values = right._table, self._values | others
        if not values.keys().isdisjoint(self._table.columns.intersection(table.columns)):
            raise Untraceable("a merge of columns that depend on the parameters and share a name")
        args, options = right._as_data(self._as_data((args, options)))
        return Frame(self._adopter, self._table.merge(table, *args, **options), values)

    def itertuples(self, *args: Any, **options: Any) -> Any:
        rows = self._table.itertuples(*args, **options)
        if not self._values:
            return self._adopted(rows)
        columns = {name: iter(self._column(name)) for name in self._values}
        return (row._replace(**{name: next(x) for name, x in columns.items()}) for row in rows)

    def groupby(self, by: Any = None, **options: Any) -> Any:
        if not self._values:
            return self._invoke("groupby", by, **options)
        return _GroupedFrame(self, *self._as_data((by, options)))

    loc = property(lambda self: _Locator(self, "loc"))
    iloc = property(lambda self: _Locator(self, "iloc"))

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Any:
        return iter(self._table)

    def __contains__(self, name: Any) -> bool:
        return name in self._table

    def __getattr__(self, name: str) -> Any:
        if not self._values:
            return super().__getattr__(name)
        if name == "_original":
            raise Untraceable("this use of a DataFrame with columns that depend on the parameters")
        if name in ("index", "columns", "shape", "ndim", "size", "empty"):
            return self._adopter.adopt(getattr(self._table, name))
        if name in _MOVE_ROWS:
            return functools.partial(self._invoke, name)
        if name in self._table.columns and not hasattr(type(self._table), name):
            return self._column(name)
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._labelled(), name)


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Opaque)


class _Rows:
    """Those of a DataFrame that a traced mask selects. Only their columns can be read."""

    def __init__(self, frame: Frame, mask: Any) -> None:
        self._frame, self._mask = frame.copy(), mask

    def __getitem__(self, name: Any) -> Any:
        if not np.isscalar(name):
            raise Untraceable("this use of rows that the parameters select")
        return self._frame[name][self._mask]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        table = self._frame._table
        return self[name if name in table.columns and not hasattr(type(table), name) else None]


class _Locator:
    """`loc` or `iloc`. With the name of one column, it is that of the column."""

    def __init__(self, frame: Frame, name: str) -> None:
        self._frame, self._name = frame, name

    def _has_one_column(self, key: Any) -> bool:
        return self._name == "loc" and type(key) is tuple and len(key) == 2 and np.isscalar(key[1])

    def _column(self, name: Any) -> Any:
        return Labelled.of(self._frame._adopter.data.recorder, self._frame[name])

    def __getitem__(self, key: Any) -> Any:
        frame = self._frame
        if not frame._values and not contains_traced(key):
            return frame._adopted(getattr(frame._table, self._name)[unwrap(key)])
        if self._has_one_column(key):
            return self._column(key[1]).loc[key[0]]
        if contains_traced(key):
            return _Rows(frame, key)
        return frame._part(getattr(frame._table, self._name)[frame._as_data(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self._has_one_column(key) or key[1] not in self._frame._table.columns:
            raise Untraceable("this assignment to a DataFrame")
        if (column := self._column(key[1]).copy()).dtype.kind != "f":
            raise Untraceable("assignment to some rows of a column that does not hold floats")
        column.loc[key[0]] = value
        self._frame[key[1]] = column


class _GroupedFrame:
    def __init__(self, frame: Frame, by: Any, options: dict[str, Any]) -> None:
        if not options.get("as_index", True):
            raise Untraceable("groupby() with as_index=False")
        self._frame, self._groups = frame.copy(), frame._table.groupby(by, **options)
        self._by, self._options = by, options

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return ((key, self._frame._part(rows)) for key, rows in self._groups)

    def __getitem__(self, name: Any) -> Any:
        table = self._frame._table

        def key(by: Any) -> Any:
            if type(by) is list:
                return [key(item) for item in by]
            return table[by] if np.isscalar(by) and by in table.columns else by

        return self._frame[name].groupby(key(self._by), **self._options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._frame._table.columns or hasattr(type(self._groups), name):
            raise Untraceable(f".{name} of groups with several columns")
        return self[name]
