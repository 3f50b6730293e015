"""Subscripts in the general pass of a loop: into data, into arrays that it writes, into lists."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.data_array import Data, memory_of
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._syntax.stores import Store
from fastmc.trace._syntax.streams import Streams, refuse
from fastmc.trace._syntax.trees import (
    NUMBERS,
    Irregular,
    Tree,
    as_columns,
    as_leaf,
    containers,
    flatten,
    rebuild,
)

EARLIER: Any = type("Earlier", (), {})()  # heads a list that the loop appends to, in a general pass
_SMALL_TABLE = 256  # elements; an index that is not known costs a pass over the table


SMALL_STORE = 32  # elements
_SHORT_LIST = 32  # or a path for each item of a list


class Again(BaseException):
    """The general pass with these streams has learnt something, and starts again."""


class GrownList:
    """A list that the loop appends to. A general pass sees its last `depth` items, as carries."""

    def __init__(self, items: list[Any]) -> None:
        self.items, self.before = items, items.copy()
        self.depth = 0
        self.growth = 1  # in each pass


class Subscripts:
    def __init__(self, streams: Streams, journal: Any, outer: Any) -> None:
        self.streams, self.recorder, self.journal = streams, streams.recorder, journal
        self.outer = outer  # the general pass of the loop around this one, or None
        self.stores: dict[int, Store] = {}  # by the id of the memory
        self.lists: dict[int, tuple[list[Any], Traced, list[Any]]] = {}  # with their own arrays
        self.grown: dict[int, GrownList] = {}
        self.tabled: set[int] = set()  # objects that were copied into tables, and must not change
        self._tables: dict[int, tuple[Any, Tree, list[tuple[Traced, str]]]] = {}
        self.splits_small = True  # otherwise a small array that is written to is one carry
        self._held: list[Any] = []  # so that their ids stay theirs
        self.begin()

    def begin(self) -> None:
        self.rows: dict[Any, tuple[Traced, Any]] = {}  # what was read, and from which array
        self.listed: list[Any] = []  # arrays that were stored in lists
        self._copies: list[tuple[Any, Traced]] = []  # rows that should be views, with their memory
        self.made: list[Any] = []  # lists that stand for others, and so must not change

    def watching(self, before_write: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
        """A copy stands for a view only until either it or its array is written to."""

        def watch(array: Any, index: Any) -> None:
            if self._copies and type(array) is Traced:
                written = memory_of(array.ids)
                for root, row in self._copies:
                    if written is memory_of(row.ids):
                        refuse()
                    if written is root:
                        row.ids[...] = self.recorder.first_id(self.streams.hidden)
            before_write(array, index)

        return watch

    def get(self, container: Any, index: Any) -> Any:
        if id(container) in self.grown:
            return self._from_grown(self.grown[id(container)], index)
        parts = index if type(index) is tuple else (index,)
        if not any(map(self.streams.is_known, parts)):
            self._check_unknown(container, parts, is_write=False)
            return self._outer_get(container, index)
        if isinstance(container, list | tuple):
            return self._from_list(container, index)
        if not _is_array(container):
            return container[index]
        if any(self._is_foreign(part) for part in parts):
            own_first = not self._is_outers(parts)
            first, second = self._split(parts, own_first)
            return self.get(self.get(container, first), second)
        return self._read(container, parts)

    def set(self, container: Any, index: Any, value: Any) -> None:
        parts = index if type(index) is tuple else (index,)
        if id(container) in self.grown:
            refuse()
        if not any(map(self.streams.is_known, parts)):
            self._check_unknown(container, parts, is_write=True)
            if self.outer is None:
                container[index] = value
            else:
                self.outer.set(container, index, value)
        elif any(self._is_foreign(part) for part in parts):
            if not self._is_outers(parts):
                refuse()
            first, second = self._split(parts, own_first=False)
            self.set(self.get(container, first), second, value)
        else:
            if is_list := type(container) is list:
                container = self._array_for(container, index, value)
            if not _is_array(container):
                refuse()
            if container.size <= SMALL_STORE and not (self.splits_small or is_list):
                self._select_into(container, parts, value)
                return
            array = self.store_in(container)
            ids = self._window(array, parts)
            Traced.from_ids(self.recorder, ids.reshape(ids.shape or 1), array.kind)[...] = value

    def _select_into(self, array: Any, parts: tuple[Any, ...], value: Any) -> None:
        positions = self.streams.positions(array.shape, parts)
        values = np.broadcast_to(traced(self.recorder, value), positions.shape[1:]).ravel()
        places = np.arange(array.size).reshape(array.shape)
        for column, element in zip(positions.reshape(len(positions), -1).T, values, strict=True):
            array[...] = np.where(self.streams.of(column) == places, element, array)

    def store_in(self, container: Any) -> Traced:
        array: Traced = container.overlay() if isinstance(container, Data) else container
        self.journal.check_alone(array)
        if id(root := memory_of(array.ids)) not in self.stores:
            self.stores[id(root)] = Store(self.streams, root)
            self.stores[id(root)].is_settled = False
        return array

    def _outer_get(self, container: Any, index: Any) -> Any:
        return container[index] if self.outer is None else self.outer.get(container, index)

    def _is_foreign(self, part: Any) -> bool:
        return contains_traced(part) and not self.streams.is_known(part)

    def _is_outers(self, parts: tuple[Any, ...]) -> bool:
        foreign = [part for part in parts if self._is_foreign(part)]
        return self.outer is not None and any(map(self.outer.streams.is_known, foreign))

    def _split(self, parts: tuple[Any, ...], own_first: bool) -> tuple[Any, Any]:
        """One subscript as two in a row, of which one has the parts that move with this loop."""
        first, second = [], []
        for part in parts:
            if part is None or part is Ellipsis or np.ndim(part):
                refuse()
            is_later = contains_traced(part) and self.streams.is_known(part) != own_first
            first.append(slice(None) if is_later else part)
            if is_later or type(part) is slice:
                second.append(part if is_later else slice(None))
        return tuple(first), tuple(second)

    def _check_unknown(self, container: Any, parts: tuple[Any, ...], is_write: bool) -> None:
        """In a scan these would cost the whole array in every pass; unrolled, they may not."""
        moving = [x for x in parts if type(x) is Traced and x.kind == "i"]
        if not any(self.streams.depends(x.node) for x in moving):
            return
        if isinstance(container, list | tuple) and len(container) > _SHORT_LIST:
            refuse()
        is_large = _is_array(container) and container.size > _SMALL_TABLE
        if is_large and (is_write or contains_traced(container)):
            refuse()

    def _window(self, array: Traced, parts: tuple[Any, ...]) -> Any:
        positions = self.streams.positions(array.shape, parts)
        return self.stores[id(memory_of(array.ids))].view(array.ids, positions)

    def _read(self, container: Any, parts: tuple[Any, ...]) -> Any:
        recorder = self.recorder
        array = container if type(container) is Traced else container.written
        is_fancy = type(parts[0]) is Traced and bool(parts[0].shape)
        if array is not None and id(memory_of(array.ids)) in self.stores:
            ids = self._window(array, parts)
            return array.rearranged(ids.copy() if is_fancy else ids if ids.shape else ids[()])
        positions = self.streams.positions(container.shape, parts)
        if array is None:
            rows = traced(recorder, np.asarray(container).reshape(-1)[positions])
        else:
            rows = array.rearranged(array.ids.reshape(-1)[positions])
        if self.streams.depends(rows.node):  # a table that changes from pass to pass
            table = traced(recorder, container)
            picked = recorder.graph.bind("take", (table.node, self._input(positions)))
            row = table.like(picked, positions.shape[1:], table.kind)
            if row.shape and not is_fancy:
                self._copies.append((memory_of(table.ids), row))
            return row
        row = as_leaf(recorder, self.streams.input(rows.node), positions.shape[1:], rows.kind)
        if is_fancy or not row.shape:
            return row
        key = (id(memory_of(container if array is None else array.ids)), row.node, row.shape)
        return self.rows.setdefault(key, (row, container))[0]  # a view, which may be written to

    def _input(self, values: Any) -> Any:
        return self.streams.input(self.recorder.graph.constant(values))

    def _from_list(self, items: Any, index: Any) -> Any:
        if type(index) is not Traced or index.shape or not items:
            refuse()
        if id(items) in self.lists:
            item = self._read(self.lists[id(items)][1], (index,))
            if item.shape:  # unlike a row, it outlives a store at its position
                item = item.copy()
                self._copies.append((None, item))
            return item
        if type(items) is list and self._is_past_end(items, index):
            self.grown[id(items)] = GrownList(items)
            raise Again(self.streams)
        copy = self._tables[id(items)][0] if id(items) in self._tables else []
        is_short = (
            len(items) <= _SMALL_TABLE
        )  # such a list may be the pass's own, and change unseen
        if len(copy) != len(items) or (is_short and not all(map(operator.is_, copy, items))):
            try:
                self._tables[id(items)] = list(items), *as_columns(self.recorder, items)
                self._held.append(items)
            except Irregular:
                refuse()
            self.tabled.add(id(items))
            if self._tables[id(items)][1] != Tree(Traced, ()):
                self._note_parts(items)
        _, tree, columns = self._tables[id(items)]
        leaves = []
        for column, kind in columns:
            row = self._read(column, (index,))
            self.tabled.add(id(memory_of(column.ids)))
            leaves.append(row if row.shape else as_leaf(self.recorder, row.node, (), kind))
        self.made += containers(item := rebuild(tree, iter(leaves)))
        return item

    def _is_past_end(self, items: list[Any], index: Traced) -> bool:
        beyond = self.streams.whole_numbers(index) >= len(items)
        return bool((beyond & self.streams.reached()).any())

    def _note_parts(self, items: Any) -> None:
        if type(items[0]) is tuple and all(type(x) in NUMBERS for x in items[0]):
            return
        for item in items:
            self.tabled.update(map(id, containers(item)))
            for leaf in flatten(self.recorder, item)[1]:
                if isinstance(leaf, Data):
                    self.tabled.add(id(memory_of(leaf)))
                    leaf = leaf.written
                if isinstance(leaf, Traced) and leaf.shape:
                    self.tabled.add(id(memory_of(leaf.ids)))

    def _array_for(self, items: list[Any], index: Any, value: Any) -> Traced:
        """The array that stands for a list of numbers or arrays while the loop stores into it."""
        recorder = self.recorder
        is_numeric = type(value) in NUMBERS or _is_array(value)
        if type(index) is not Traced or not is_numeric or traced(recorder, value).kind != "f":
            refuse()
        shape = np.shape(value)
        self.listed.append(value)
        if id(items) not in self.lists:
            ids = np.full((len(items), *shape), recorder.first_id(self.streams.hidden))
            if not shape and set(map(type, items)) <= {*NUMBERS}:
                ids = traced(recorder, items).ids.copy()
            else:
                for position, item in enumerate(items):
                    if (type(item) in NUMBERS or _is_array(item)) and np.shape(item) == shape:
                        ids[position] = traced(recorder, item).ids
            self.lists[id(items)] = items, Traced.from_ids(recorder, ids), items.copy()
            self.tabled.add(id(items))
        if self.lists[id(items)][1].shape[1:] != shape:
            refuse()
        return self.lists[id(items)][1]

    def _from_grown(self, grown: GrownList, index: Any) -> Any:
        """`items` holds `EARLIER`, the last items from earlier passes, and those of this one."""
        items, before, streams = grown.items, grown.before, self.streams
        added = len(items) - 1 - grown.depth
        if type(index) is slice:
            back = index.start
            ends = (back, -1 if index.stop is None else index.stop)
            if index.step is not None or not all(type(x) is int and x < 0 for x in ends):
                refuse()
        elif streams.is_known(index) and not index.shape:
            positions = streams.whole_numbers(index)
            if positions.min() >= 0 and positions.max() < len(before):
                return self._from_list(before, index)
            lengths = len(before) + grown.growth * np.arange(streams.steps) + added
            distances = np.unique((positions - lengths * (positions >= 0))[streams.reached()])
            if distances.size != 1 or distances[0] >= 0:
                refuse()
            index = back = int(distances[0])
        elif not isinstance(index, int | np.integer) or index >= len(before):
            refuse()
        elif (back := index) >= 0:
            return before[index]
        if -back - added > grown.depth:
            grown.depth = -back - added
            raise Again(self.streams)
        return items[index]


def _is_array(value: Any) -> bool:
    return type(value) is Traced or (isinstance(value, Data) and value.dtype.kind in "fiub")
