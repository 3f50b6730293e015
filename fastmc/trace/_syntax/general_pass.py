"""Runs the body of a loop once for all its passes, on inputs that stand for any pass.

What a pass changes is not known beforehand. So it runs on guesses: this variable never changes,
that one counts up. The journal then shows what it did change, and is undone. If a guess was wrong,
the pass runs again. One that confirms all guesses becomes the body of the loop.
"""

import operator
from collections.abc import Callable
from types import CellType
from typing import Any

import numpy as np

from fastmc._runtime.types import Integers
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.data_array import Data, memory_of
from fastmc.trace._syntax.journal import UNBOUND, Global, MustFork, contents, restore
from fastmc.trace._syntax.loop import Loop
from fastmc.trace._syntax.places import CELL, Carried, Place
from fastmc.trace._syntax.stores import Window
from fastmc.trace._syntax.streams import Streams, Unrollable, refuse
from fastmc.trace._syntax.subscripts import EARLIER, Again, GrownList, Subscripts
from fastmc.trace._syntax.trees import (
    Irregular,
    Parts,
    as_leaf,
    containers,
    flatten,
    kind_of,
    rebuild,
    take_apart,
)

HIDDEN = ("<broke>", "<returned>", "<value>")
_MOST_TRIES = 12
_MOST_QUESTIONS = 2000  # about branches in one pass; an index that forks would ask without end
_MOST_PEELED = 16
_SAVED = ("entered", "general_pass", "draws", "before_write", "operations")


class Shorten(BaseException):
    """The general pass cannot stand for so many passes at the start, or at the end."""

    def __init__(self, owner: "GeneralPass", head: int, tail: int) -> None:
        self.owner, self.head, self.tail = owner, head, tail


class GeneralPass:
    def __init__(self, loop: Loop, steps: int, strides: dict[str, float], is_open: bool) -> None:
        """The passes of an `is_open` loop end where its first branch changes its way."""
        self.loop, self.recorder, self.is_open = loop, loop.recorder, is_open
        self.streams = Streams(self.recorder, steps)
        self.subscripts = Subscripts(self.streams, loop.journal, self.recorder.general_pass)
        self.subscripts.splits_small = loop.regions.merges_at(("small windows", *loop.site[1:]))
        self.get, self.set = self.subscripts.get, self.subscripts.set
        self.places: dict[Any, Place] = {
            name: Place(cell, name=name)
            for name, cell in loop.variables.items()
            if name not in HIDDEN
        }
        for name, stride in strides.items():
            self.places[name].stride = stride
        self.in_place: dict[int, tuple[Any, Integers]] = {}  # memory, and what is written directly
        self._suspects: dict[int, Any] = {}  # memory that a pass wrote to, and may have made too
        self.going = self.streams.new_input(1)

    def outcome(self, condition: Node) -> bool | None:
        """Of a branch that goes the same way in all passes."""
        self._questions += 1
        if self._questions > _MOST_QUESTIONS:
            refuse()
        if (values := self.streams.values(condition)) is None:
            outer = self.subscripts.outer
            return None if outer is None else outer.outcome(condition)
        ways, steps = values[:, 0] != 0, len(values)
        if self.is_open and (ways != ways[0]).any():
            raise Shorten(self, 0, steps - int(np.argmax(ways != ways[0])))
        others = np.flatnonzero(ways != ways[steps // 2])
        if not others.size:
            return bool(ways[0])
        if (possible := np.unique(ways[self.streams.reached()])).size == 1:
            return bool(possible[0])
        early, late = others[others < steps // 2], others[others > steps // 2]
        head, tail = early.max(initial=-1) + 1, steps - late.min(initial=steps)
        if head == early.size and tail == late.size and head + tail <= _MOST_PEELED:
            raise Shorten(self, int(head), int(tail))
        return None

    def settle(self, item: Callable[["GeneralPass"], Any]) -> None:
        """Runs passes until one confirms the guesses. The state is then as it was before."""
        was_quiet = False
        for _ in range(_MOST_TRIES):
            self._has_learnt = self._has_suspects = False
            try:
                self._run(item)
            except Again as signal:
                if signal.args[0] is not self.streams:
                    raise
                self._has_learnt = True
            if not self._has_learnt and (was_quiet or not self._has_suspects):
                return
            was_quiet = not self._has_learnt
        refuse()

    def _run(self, item: Callable[["GeneralPass"], Any]) -> None:
        loop, recorder, regions = self.loop, self.recorder, self.loop.regions
        saved = {name: getattr(recorder, name) for name in _SAVED}
        active, counters = recorder.active(), recorder.counters()
        saved |= {name: getattr(recorder, name).copy() for name in ("exits", "decisions")}
        saved |= {name: getattr(recorder, name).copy() for name in ("undefined", "untraced")}
        recorder.entered = active.to("both", self.going)
        recorder.general_pass, recorder.exits, recorder.undefined = self, [], []
        recorder.before_write = self.subscripts.watching(saved["before_write"])
        self._questions, undo = 0, list[Callable[[], Any]]()
        dropped = regions.dropped
        regions.dropped = dropped | {name: {loop.site} for name in loop.variables}
        try:
            self._prepare(undo)
            start = regions.start(loop.site, loop.variables)
            try:
                self.stopped = loop.step(item(self))
                is_whole = len(recorder.decisions) == len(saved["decisions"])
                has_effects = (recorder.draws, recorder.counters()) != (saved["draws"], counters)
                if not is_whole or has_effects or recorder.untraced != saved["untraced"]:
                    refuse()
                self._read_results()
            except (Exception, Untraceable, MustFork, Unrollable) as error:
                if not all(store.is_settled for store in self.subscripts.stores.values()):
                    raise Again(self.streams) from None  # its windows changed under it
                raise Unrollable from error
            finally:
                path = regions.end(start, None)
            self.exits, self.undefined = path.exits, recorder.undefined
            self._read_changes(path.changes.values())
        finally:
            for action in reversed(undo):
                action()
            vars(recorder).update(saved)
            regions.dropped = dropped
            recorder.writes += 1

    def _stand_in(self, value: Any, kinds: list[str] | None = None) -> tuple[Any, Carried]:
        recorder = self.recorder
        tree, firsts = flatten(recorder, value)
        kinds = kinds or [kind_of(recorder, leaf) for leaf in firsts]
        nodes = [self.streams.new_input(np.size(leaf)) for leaf in firsts]
        inputs = [as_leaf(recorder, *x) for x in zip(nodes, tree.shapes, kinds, strict=True)]
        self.subscripts.made += containers(result := rebuild(tree, iter(inputs)))
        return result, Carried(tree, firsts, inputs, nodes, [])

    def _prepare(self, undo: list[Callable[[], Any]]) -> None:
        """Puts inputs in the place of all that changes."""
        recorder, subscripts = self.recorder, self.subscripts
        subscripts.begin()
        self.carried: dict[Any, Carried] = {}
        self.aliased: set[Node] = set()  # inputs that must not be read, as they are views
        self._given: dict[Any, Any] = {}
        for key, place in self.places.items():
            undo.append(lambda place=place: place.set(place.first))  # type: ignore[misc]
            if place.is_temporary:
                place.set(UNBOUND)
            elif place.stride is not None:
                kind = kind_of(recorder, place.first)
                place.set(self.streams.of(place.counts(self.streams.steps)[:-1], kind))
            elif place.tree is not None:
                value, self.carried[key] = self._stand_in(place.first, place.kinds)
                place.set(value)
            self._given[key] = place.get()
        for key, grown in subscripts.grown.items():
            grown.before = grown.items.copy()
            if len(grown.before) < max(grown.depth, 1):
                raise Shorten(self, 1, 0)
            try:
                last, self.carried[key] = self._stand_in(
                    grown.before[len(grown.before) - grown.depth :]
                )
            except Irregular:
                refuse()
            undo.append(lambda grown=grown: restore(grown.items, grown.before))  # type: ignore[misc]
            grown.items[:] = self._given[key] = [EARLIER, *last]
        self.overwritten: dict[int, tuple[Node, Node]] = {}  # an input, and its first value
        for key, (root, positions) in self.in_place.items():
            ids, node = root.flat[positions], self.streams.new_input(positions.size)
            undo.append(lambda x=(root, positions, ids): np.put(*x))  # type: ignore[misc]
            self.overwritten[key] = node, recorder.assemble(ids)
            root.flat[positions] = recorder.ids_of(node)
        for store in subscripts.stores.values():
            undo.append(store.end)
            store.begin()
        hidden = Traced(recorder, self.streams.hidden, ())
        for items, _, before in subscripts.lists.values():  # only subscripts may read these
            undo.append(lambda x=(items, before): restore(*x))  # type: ignore[misc]
            items[:] = [hidden] * len(items)
        recorder.writes += 1

    def _read_results(self) -> None:
        """At the end of a pass, before it is undone."""
        recorder, subscripts = self.recorder, self.subscripts
        self._ends: list[Any] = []  # every leaf that leaves the pass
        self.temporaries: dict[Any, Parts] = {}
        for key, place in self.places.items():
            self._read_place(key, place)
        self.signals = {
            name: take_apart(recorder, contents(self.loop.variables[name])) for name in HIDDEN
        }
        self.appended: dict[int, Parts] = {}
        for key, grown in subscripts.grown.items():
            given, items = self._given[key], grown.items
            if len(items) < len(given) or not all(map(operator.is_, given, items)):
                refuse()
            self._learn(len(items) - len(given) != grown.growth)
            grown.growth = len(items) - len(given)
            self.appended[key] = take_apart(recorder, items[len(given) :]) or refuse()
            self._require_unshared(flatten(recorder, items[len(given) :])[1])
            tree, nexts, kinds = take_apart(recorder, items[len(items) - grown.depth :]) or refuse()
            carried = self.carried[key]
            if tree != carried.tree or [x.lower() for x in kinds] != [
                x.kind for x in carried.inputs
            ]:
                raise Shorten(self, 1, 0)
            carried.nexts.extend(nexts)
        for row, container in list(subscripts.rows.values()):
            if row.node.op != "input" or row.node not in self.streams.arrays:  # written to
                subscripts.store_in(container)
        self.stored: dict[int, list[tuple[Window, Node]]] = {}
        for key, store in subscripts.stores.items():
            self.stored[key] = store.note_writes()
            self._learn(not store.is_settled)
        self.in_place_nexts = {
            key: recorder.assemble(root.flat[positions])
            for key, (root, positions) in self.in_place.items()
        }
        self._require_unshared(subscripts.listed)
        for key, carried in self.carried.items():
            self._check_inputs(carried, key in self.places)

    def _learn(self, is_news: bool) -> None:
        self._has_learnt = self._has_learnt or is_news

    def _read_place(self, key: Any, place: Place) -> None:
        value = place.get()
        if (found := take_apart(self.recorder, value)) is not None:
            self._ends += flatten(self.recorder, value)[1]
        if place.is_temporary:
            self.temporaries |= {key: found} if found else {}
            return
        self._learn(place.revise(self.streams, self._given[key], value, self.stopped))
        if found and place.tree and key in self.carried:
            self.carried[key].nexts.extend(found.nodes)

    def shares_memory(self, leaf: Any) -> bool:
        """With an array that the loop writes to, so that its value would not stay as it is."""
        array = leaf.written if isinstance(leaf, Data) else leaf
        if not isinstance(array, Traced) or not array.shape or array._ids is None:
            return False
        root, stores = memory_of(array.ids), self.subscripts.stores
        windows = (window.ids for store in stores.values() for window in store.windows)
        return id(root) in self.in_place or id(root) in stores or any(root is x for x in windows)

    def _require_unshared(self, leaves: list[Any]) -> None:
        if any(map(self.shares_memory, leaves)):
            refuse()

    def _check_inputs(self, carried: Carried, is_place: bool) -> None:
        """A carry is a value. That is wrong if the pass writes to one that has another name."""
        if not carried.nexts:
            return
        ends = [x for x in self._ends if isinstance(x, Traced | Data) and x.shape]
        for first, leaf, node, following in zip(*carried[1:], strict=True):
            same = [x for x in ends if traced(self.recorder, x).node is following]
            if leaf.node is not node:
                is_own = len(same) == 1 and getattr(same[0], "_ids", 0) is None
                if not (is_place and is_own and self.streams.depends(following)):
                    refuse()
            if any(map(self.shares_memory, same)) or self.shares_memory(first):
                self.aliased.add(node)

    def _read_changes(self, changes: Any) -> None:
        """After the pass is undone, from each object that it changed and its later contents."""
        subscripts, suspects = self.subscripts, {}
        cells = {id(place.owner) for place in self.places.values() if place.key is CELL}
        cells |= set(map(id, self.loop.variables.values()))
        own: list[Any] = [x.ids for store in subscripts.stores.values() for x in store.windows]
        own += [row.ids for row, _ in subscripts.rows.values()]
        own += [x._ids for carried in self.carried.values() for x in carried.inputs]
        ours = {id(memory_of(x)) for x in own if x is not None}
        for target, after in changes:
            key, before = id(target), contents(target)
            if key in cells or key in ours or key in subscripts.grown:
                continue
            if isinstance(target, np.ndarray):
                positions = np.flatnonzero(after != before)
                if positions.size and key not in self._suspects and key not in self.in_place:
                    suspects[key], self._has_suspects = target, True
                elif positions.size:
                    known = self.in_place.get(key, (None, positions[:0]))[1]
                    self.in_place[key] = target, np.union1d(known, positions)
                    self._learn(self.in_place[key][1].size > known.size)
            elif isinstance(target, CellType | Global):
                self.places[key], self._has_learnt = Place(target), True
            else:
                self._read_container(target, before, after)
        self._suspects |= suspects
        written = {*self.in_place, *subscripts.stores}
        views = {key[0] for key in subscripts.rows} & {*self.in_place}
        lists = {id(memory_of(array.ids)) for _, array, _ in subscripts.lists.values()}
        is_mixed = views or {*self.in_place} & {*subscripts.stores}
        if (is_mixed and not self._has_learnt) or (written - lists) & subscripts.tabled:
            refuse()

    def _read_container(self, target: Any, before: Any, after: Any) -> None:
        subscripts = self.subscripts
        if isinstance(before, dict):
            if list(before) != list(after):
                raise Shorten(self, 1, 0)
            keys = [key for key, item in before.items() if item is not after[key]]
        elif len(after) == len(before) and all(map(operator.is_, before, after)):
            return
        else:
            keys = [k for k, (a, b) in enumerate(zip(before, after, strict=False)) if a is not b]
        is_grown = len(after) > len(before)
        if not keys and not is_grown and len(after) == len(before):
            return
        is_copy = id(target) in subscripts.tabled or any(target is x for x in subscripts.made)
        if type(target) not in (list, dict) or len(after) < len(before) or (is_grown and keys):
            refuse()
        if is_grown and not any(target is x for x in subscripts.made):
            subscripts.grown[id(target)], self._has_learnt = GrownList(target), True
        elif is_copy:
            refuse()
        for key in keys:
            if (id(target), key) not in self.places:
                self.places[id(target), key], self._has_learnt = Place(target, key), True
