"""Where a loop keeps its state, and what is known of how each such place changes."""

from typing import Any, NamedTuple

import numpy as np

from fastmc.trace._graph.node import Node
from fastmc.trace._record.array import Traced
from fastmc.trace._syntax.journal import UNBOUND, Journal, contents, restore
from fastmc.trace._syntax.loop import unless
from fastmc.trace._syntax.streams import Streams, refuse
from fastmc.trace._syntax.trees import Parts, Tree, carry_kind, kind_of, take_apart

CELL = object()  # the key of a variable


class Place:
    """A variable, or an item of a list, a dict or an object. At first it is taken as constant."""

    def __init__(self, owner: Any, key: Any = CELL, name: str | None = None) -> None:
        self.owner, self.key, self.name = owner, key, name
        self.first = self.get()
        self.stride: float | None = None  # of a counter
        self.tree: Tree | None = None  # of a carry
        self.kinds: list[str] = []
        self.is_temporary = self.first is UNBOUND  # a pass must assign it before reading it

    def get(self) -> Any:
        return contents(self.owner) if self.key is CELL else self.owner[self.key]

    def set(self, value: Any) -> None:
        if self.key is CELL:
            restore(self.owner, value)
        else:
            self.owner[self.key] = value

    def log(self, journal: Journal) -> None:
        if self.key is CELL:
            journal.before_change(self.owner)
        else:
            journal.before_store(self.owner, self.key)

    def counts(self, steps: int) -> Any:
        return np.cumsum(np.concatenate([[self.first], np.full(steps, self.stride)]))

    def last_count(self, steps: int) -> Any:
        return type(self.first)(self.counts(steps)[-1])

    def revise(self, streams: Streams, given: Any, value: Any, stopped: Any) -> bool:
        """Corrects the guess by what a pass was given and what it left. Tells if it had to."""
        before, found = (self.stride, self.tree, self.kinds), take_apart(streams.recorder, value)
        if (
            self.stride is not None
            and found
            and self._counts_on(streams, given.node, found, stopped)
        ):
            return self.stride != before[0]
        if self.tree is None and self.stride is None and value is given:
            return False
        if self.tree is None:
            self.stride = None
            self.tree, _, self.kinds = take_apart(streams.recorder, self.first) or (None, [], [])
        kinds: Any = list(map(carry_kind, self.kinds, found.kinds if found else ()))
        if found is None or found.tree != self.tree or None in kinds:
            if self.name is None:
                refuse()
            self.is_temporary, self.tree = True, None
            return True
        self.kinds = kinds
        return (self.stride, self.tree, self.kinds) != before

    def _counts_on(self, streams: Streams, given: Node, found: Parts, stopped: Any) -> bool:
        kind = kind_of(streams.recorder, self.first).lower()
        if found.tree != Tree(Traced, ()) or found.kinds[0].lower() != kind:
            return False
        (self.count,) = found.nodes
        node = unless(stopped.node, self.count) if isinstance(stopped, Traced) else self.count
        if np.array_equal(streams.values(node), self.counts(streams.steps)[1:, None]):
            return True
        stride = node.args[1].number if node.op == "add" and node.args[0] is given else None
        if stride in (None, self.stride):  # a difference of floats may have missed it by a digit
            return False
        self.stride = stride
        return True


class Carried(NamedTuple):
    """A place, or the last items of a list, in one general pass."""

    tree: Tree
    firsts: list[Any]
    inputs: list[Traced]
    nodes: list[Node]  # of the inputs, which the pass may write to
    nexts: list[Node]
