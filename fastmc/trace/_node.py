"""Nodes of a graph: flat float64 arrays of static size. Truth values are 0 and 1."""

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from fastmc.trace._graph import Graph


class Untraceable(BaseException):
    """The function cannot be traced. Not an Exception, so that `except Exception` lets it pass."""


class Frozen:
    """An array that is compared by content, so that it can be part of a dictionary key."""

    __slots__ = ("_hash", "array")

    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array
        self._hash = hash(array[:: array.size // 64 + 1].tobytes())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frozen) or self._hash != other._hash:
            return False
        if self.array.size < 64:
            return self.array.tobytes() == other.array.tobytes()
        return np.array_equal(self.array.view(np.int64), other.array.view(np.int64))


def _operator(op: str, reflected: bool = False) -> Callable[["Node", "Node | float"], "Node"]:
    def method(self: "Node", other: "Node | float") -> "Node":
        return self.graph.apply(op, other, self) if reflected else self.graph.apply(op, self, other)

    return method


class Node:
    """One operation. `index` orders nodes so that operands come first.

    `number` is the value of a scalar constant and None otherwise. The meaning of `attr` depends on
    `op`, and is given by the method of `Graph` that makes the node.
    """

    __slots__ = ("args", "attr", "graph", "index", "number", "op", "size")

    def __init__(
        self, graph: "Graph", index: int, op: str, args: tuple["Node", ...], size: int, attr: Any
    ) -> None:
        self.graph = graph
        self.index = index
        self.op = op
        self.args = args
        self.size = size
        self.attr = attr
        self.number: float | None = None

    def __repr__(self) -> str:
        detail = [arg.index for arg in self.args] if self.number is None else self.number
        return f"%{self.index} = {self.op}[{self.size}] {detail}"

    def to(self, op: str, *others: "Node | float") -> "Node":
        return self.graph.apply(op, self, *others)

    def __neg__(self) -> "Node":
        return self * -1.0

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """The cycle collector would scan a growing graph again and again, and find nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def live_nodes(roots: Iterable[Node]) -> list[Node]:
    """Everything that the roots depend on, operands first."""
    seen = set(roots)
    waiting = list(seen)
    while waiting:
        for arg in waiting.pop().args:
            if arg not in seen:
                seen.add(arg)
                waiting.append(arg)
    return sorted(seen, key=attrgetter("index"))


def count_uses(nodes: list[Node], roots: Iterable[Node]) -> dict[Node, int]:
    uses = dict.fromkeys(nodes, 0)
    for node in nodes:
        for arg in node.args:
            uses[arg] += 1
    for root in roots:
        uses[root] += 1
    return uses
