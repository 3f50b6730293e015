"""Makes a loop in the graph from a general pass, and leaves the state as the loop would."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastmc.trace._graph.body import extract
from fastmc.trace._graph.node import Node
from fastmc.trace._loops.scan import repeat_while, scan
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exceptions import present_location
from fastmc.trace._syntax.general_pass import GeneralPass
from fastmc.trace._syntax.journal import UNBOUND
from fastmc.trace._syntax.places import Carried, Place
from fastmc.trace._syntax.stores import Carry, Store, lazy_rows
from fastmc.trace._syntax.streams import refuse
from fastmc.trace._syntax.trees import Tree, as_leaf, kind_of, rebuild
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import Machine

_KEEP_SIZE = frozenset(["add", "sub", "mul", "where", "abs", "maximum", "minimum"])


class Rolled:
    """Where a pass may stop the loop, `going` tells the passes before that from those after it."""

    def __init__(self, general: GeneralPass) -> None:
        self.general, self.recorder, self.streams = general, general.recorder, general.streams
        self.graph, self.going = self.recorder.graph, general.going
        self.stops = isinstance(general.stopped, Traced)
        self.carries: list[Carry] = []
        self.stacked: list[Node] = []
        self.replaced: dict[Node, Node] = {} if self.stops else {self.going: self.graph.number(1.0)}
        self.results: dict[Node | int, Node] = {}  # by a carry's input, or a place in `stacked`
        self._counts: dict[Node, Node] = {}
        self._effects: list[Callable[[], Any]] = []
        self._optional: set[Node] = set()  # carries that are dropped unless the passes read them
        if self.stops:
            goes_on = self.going.to("both", general.stopped.node.to("negate"))
            self.carries.append(Carry(self.going, self.recorder.active(), goes_on))
            self._stop_count = self._count(general.stopped.node)
            self._add_signals()
        for key, place in general.places.items():
            self._add_place(key, place)
        for key in general.subscripts.grown:
            self._add_list(key)
        for key, store in general.subscripts.stores.items():
            self._add_store(key, store)
        for key, (node, first) in general.overwritten.items():
            self._carry(node, first, general.in_place_nexts[key])
            self._effects.append(
                functools.partial(self._set_in_place, *general.in_place[key], node)
            )
        self._add_exits()
        self._close()

    def _carry(self, node: Node | None, first: Node, following: Node, is_held: bool = True) -> Node:
        node = node or self.streams.new_input(first.size)
        if self.stops and is_held:
            following = self.graph.fill(self.going.to("where", following, node), node.size)
        self.carries.append(Carry(node, first, following))
        return node

    def _latest(self, node: Node) -> Node:
        """A carry for its value in the last pass that runs."""
        return self._carry(None, self.graph.fill(self.graph.number(0.0), node.size), node)

    def _count(self, event: Node) -> Node:
        """A carry for how many of the passes that run have it."""
        if event not in self._counts:
            count, zero = self.streams.new_input(1), self.graph.number(0.0)
            following = count + self.going.to("both", event)
            self._counts[event] = self._carry(count, zero, following, False)
        return self._counts[event]

    def stopped(self) -> Any:
        return self.stops and self._value(Tree(Traced, ()), [self._stop_count], ["B"])

    def _stack(self, node: Node) -> int:
        self.stacked.append(node)
        return len(self.stacked) - 1

    def _add_signals(self) -> None:
        values: dict[str, tuple[Tree, list[Node], list[str]]] = {}
        zero = self.graph.number(0.0)
        for name, found in self.general.signals.items():
            if name == "<value>" and values["<returned>"][1][0] is zero:
                continue
            tree, nodes, kinds = found or refuse()
            if name != "<value>" and nodes[0] is not zero:
                nodes = [self._count(nodes[0])]
            else:
                nodes = [self._latest(x) if self.streams.depends(x) else x for x in nodes]
            values[name] = tree, nodes, kinds
        self._effects.append(
            lambda: self.general.loop.set({name: self._value(*x) for name, x in values.items()})
        )

    def _add_place(self, key: Any, place: Place) -> None:
        general, recorder = self.general, self.recorder
        if key in general.carried:
            carried = general.carried[key]
            self._add_carried(carried)
            if place.name is not None and not self.stops:
                self._optional.update(carried.nodes)
            found = carried.tree, carried.nodes, place.kinds
            self._require_small_integers(carried, place.kinds)
        elif place.stride is not None and self.stops:
            found = Tree(Traced, ()), [self._latest(place.count)], [kind_of(recorder, place.first)]
        elif place.stride is not None:
            self._effects.append(lambda: self._assign(place, place.last_count(self.streams.steps)))
            return
        elif not place.is_temporary:
            return
        elif key in general.temporaries and (self.stops or place.name is None):
            tree, nodes, kinds = general.temporaries[key]
            found = tree, [self._latest(node) for node in nodes], kinds
        else:
            self._effects.append(lambda: self._assign(place, UNBOUND))
            return
        self._effects.append(lambda: self._assign(place, self._value(*found)))

    def _add_carried(self, carried: Carried) -> None:
        for node, first, following in zip(
            carried.nodes, carried.firsts, carried.nexts, strict=True
        ):
            self._carry(node, traced(self.recorder, first).node, following)

    def _require_small_integers(self, carried: Carried, kinds: list[str]) -> None:
        """Python's integers have no bound. Products would soon outgrow those of a float."""
        for node, following, kind in zip(carried.nodes, carried.nexts, kinds, strict=True):
            grows = {node} if kind in "iI" else set()
            for x in self.streams.newer(following):
                if x.op in _KEEP_SIZE and not grows.isdisjoint(x.args[x.op == "where" :]):
                    grows.add(x)
                    if x.op == "mul" and x.args[1].number != -1:
                        refuse()

    def _add_list(self, key: int) -> None:
        grown, (tree, nodes, kinds) = self.general.subscripts.grown[key], self.general.appended[key]
        if self.stops:
            refuse()
        self._add_carried(self.general.carried[key])
        self._optional.update(self.general.carried[key].nodes)
        places = [self._stack(node) for node in nodes]

        def extend() -> None:
            steps = self.streams.steps
            columns = [
                self._rows(self.results[place], (steps, *shape), kind)
                for place, shape, kind in zip(places, tree.shapes, kinds, strict=True)
            ]
            self.general.loop.journal.before_append(grown.items)
            if [child.type for child in tree.children] == [Traced]:
                grown.items.extend(columns[0])
                return
            for row in range(steps):
                grown.items.extend(rebuild(tree, (column[row] for column in columns)))

        self._effects.append(extend)

    def _rows(self, node: Node, shape: tuple[int, ...], kind: str) -> list[Any]:
        array = as_leaf(self.recorder, node, shape, kind)
        if len(shape) == 1 and (values := array.known()) is not None:
            return values.tolist() if kind.isupper() else list(values)
        return lazy_rows(array, kind.isupper())

    def _add_store(self, key: int, store: Store) -> None:
        graph, writes = self.graph, self.general.stored[key]
        store.require_apart()
        if self.stops:
            held = ((x, value, graph.gather(x.input, x.written)) for x, value in writes)
            writes = [(x, graph.fill(self.going.to("where", a, b), a.size)) for x, a, b in held]
        values = graph.concat([value for _, value in writes] or [graph.number(0.0)])
        for window in store.windows:
            count = len(self.carries)
            if (source := store.sources(window, values, self.carries)) is not None:
                self.replaced[window.input] = source
                self._optional.update(carry.input for carry in self.carries[count:])
            elif (
                len(writes) == 1 and values.op in ("add", "sub") and values.args[0] is window.input
            ):
                term = values.args[1] if values.op == "add" else -values.args[1]
                store.sums, writes = window, [(window, graph.fill(term, values.size))]
            elif len(writes) == 1 and values.op == "where" and window.input in values.args[1:]:
                condition, yes, no = values.args
                if condition.size == 1 and (ways := self.streams.values(condition)) is not None:
                    store.passes = (ways[:, 0] != 0) == (no is window.input)
                    writes = [(window, graph.fill(yes if no is window.input else no, values.size))]
        places = [self._stack(value) for _, value in writes]
        if places:
            self._effects.append(lambda: self._set_stored(store, [self.results[k] for k in places]))

    def _add_exits(self) -> None:
        general, recorder, code = self.general, self.recorder, self.general.exits
        outputs = [*(carry.following for carry in self.carries), *self.stacked, code]
        tests = [x for x in self.streams.newer(*outputs) if x.op in ("less", "less_equal")]
        compared = set(self.streams.newer(*tests))
        # A comparison would lose the NaN that stands for an error; see `may_be_undefined`.
        for node, where in dict.fromkeys(general.undefined):
            if not self.streams.depends(node):
                recorder.undefined.append((node, None if where is None else recorder.active()))
            elif node in compared:
                flags = node.to("not_equal", node).to("both", where or 1.0)
                fails = self.graph.along_axis("reduce_max", flags, 1, flags.size, 1)
                reason = f"a pass of its loop raises an error{present_location()}"
                code = code.to("maximum", fails * recorder.code_of(reason))
            else:
                self._effects.append(self._mark_undefined)
        if code.number != 0:
            code = self.going.to("where", code, 0.0)
            worst = self.streams.new_input(1)
            self._carry(worst, self.graph.number(0.0), worst.to("maximum", code), False)
            self._effects.append(lambda: self._set_exits(self.results[worst]))

    def _mark_undefined(self) -> None:
        self.recorder.undefined += [(node, None) for node in self.results.values()]

    def _close(self) -> None:
        """Fills in the windows, and drops what no pass reads."""
        new = self.replaced
        for node in self.streams.newer(*(x.following for x in self.carries), *self.stacked):
            if node not in new and any(arg in new for arg in node.args):
                new[node] = self.graph.remake(node, [new.get(arg, arg) for arg in node.args])
        carries = [x._replace(following=new.get(x.following, x.following)) for x in self.carries]
        self.stacked = [new.get(node, node) for node in self.stacked]
        variables = {node for carried in self.general.carried.values() for node in carried.nodes}
        self.used = set(self.streams.newer(*(x.following for x in carries if x.input in variables)))
        while True:
            self._optional -= self.used
            self.carries = [x for x in carries if x.input not in self._optional]
            self.used = set(self.streams.newer(*self.stacked, *(x.following for x in self.carries)))
            if self._optional.isdisjoint(self.used):
                break
        self.arrays = {x: rows for x, rows in self.streams.arrays.items() if x in self.used}
        inputs = {*self.arrays, *(x.input for x in self.carries)}
        outside = self.streams.newer(*self.arrays.values(), *(x.first for x in self.carries))
        strays = (self.used & self.streams.own) - (inputs - self.general.aliased)
        if strays or not self.streams.own.isdisjoint(outside):
            refuse()

    def can_stop_early(self) -> bool:
        """Whether it can be a `while`, which needs no arrays: its streams only count."""
        return self.stops and not self.stacked and all(map(self._stride, self.arrays))

    def _stride(self, node: Node) -> float:
        values = self.streams.values(node)
        if values is None or node.size > 1 or (values != np.rint(values)).any():
            return 0
        strides = np.unique(np.diff(values[:, 0]))
        return float(strides[0]) if strides.size == 1 else 0

    def as_while(self, is_bounded: bool) -> None:
        graph, carries = self.graph, self.carries
        for node, rows in self.arrays.items():
            carries.append(Carry(node, graph.slice(rows, 0, 1), node + self._stride(node)))
        if is_bounded:
            count = self.streams.new_input(1)
            is_inside = (count + 1).to("less", float(self.streams.steps))
            carries[0] = carries[0]._replace(following=carries[0].following.to("both", is_inside))
            carries.append(Carry(count, graph.number(0.0), count + 1))
        inputs = [x.input for x in carries]
        body, captured = extract(inputs, [x.following for x in carries])
        results = repeat_while(body, [x.first for x in carries], captured)
        if not is_bounded:  # it has stopped, or else the function answers
            results[inputs.index(self._stop_count)] = graph.number(1.0)
        self._finish(inputs, results)
        if (unfinished := self.results[self.going]).number != 0:
            self.recorder.exit_if(unfinished, f"a loop takes too many passes{present_location()}")

    def as_scan(self) -> None:
        streams = self.arrays or dict([next(iter(self.streams.arrays.items()))])
        inputs, results = [x.input for x in self.carries], []
        if outputs := [*(x.following for x in self.carries), *self.stacked]:
            body, captured = extract([*inputs, *streams], outputs)
            firsts = [x.first for x in self.carries]
            results = scan(body, self.streams.steps, firsts, [*streams.values()], captured)
        self._finish([*inputs, *range(len(self.stacked))], results)

    def _finish(self, keys: Sequence[Node | int], results: list[Node]) -> None:
        self.results = dict(zip(keys, map(_folded, results), strict=True))
        for effect in dict.fromkeys(self._effects):
            effect()
        self.recorder.writes += 1

    def _value(self, tree: Tree, nodes: list[Node], kinds: list[str]) -> Any:
        leaves = []
        for node, shape, kind in zip(nodes, tree.shapes, kinds, strict=True):
            if node in self._optional:
                return UNBOUND
            node = self.results.get(node, node)
            leaf = as_leaf(
                self.recorder, node.to("not_equal", 0.0) if kind in "bB" else node, shape, kind
            )
            if not shape and (value := leaf.known()) is not None:
                leaf = value.item() if kind.isupper() else value
            leaves.append(leaf)
        return rebuild(tree, iter(leaves))

    def _assign(self, place: Place, value: Any) -> None:
        if place.name is None:
            place.log(self.general.loop.journal)
        if place.name is None and value is UNBOUND:
            refuse()
        place.set(value)

    def _set_in_place(self, root: Any, positions: Any, node: Node) -> None:
        self.general.loop.journal.before_merge(root, positions)
        root.flat[positions] = self.recorder.ids_of(self.results[node])

    def _set_stored(self, store: Store, rows: list[Node]) -> None:
        journal, (positions, ids) = self.general.loop.journal, store.final(rows)
        journal.before_merge(store.root, positions)
        store.flat[positions] = ids
        for items, array, _ in self.general.subscripts.lists.values():
            if array.ids is store.root:
                journal.before_change(items)
                places = np.unique(positions // (array.size // len(items)))
                rows = lazy_rows(array.rearranged(store.root[places]))
                for position, row in zip(places.tolist(), rows, strict=True):
                    items[position] = row

    def _set_exits(self, code: Node) -> None:
        if code.number:  # on data alone, and so perhaps only in the general pass
            refuse()
        self.recorder.exits.append(code)


def _folded(node: Node) -> Node:
    """What a loop has computed from data alone, as a constant."""
    waiting, seen = [node], {node}
    while waiting:
        if (other := waiting.pop()).op == "input" or other.primitive.is_random:
            return node
        waiting += set(other.args) - seen
        seen.update(other.args)
    if node.graph.known_values(node) is not None:
        return node
    return node.graph.constant(Machine(compile_tape([], [node]))()[0])
