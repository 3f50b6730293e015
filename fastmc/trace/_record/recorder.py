"""What the arrays of one trace share: the graph, and the branch decisions of the current path."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._runtime.types import Integers
from fastmc.trace._graph.graph import Graph
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._graph.simplify import total
from fastmc.trace._record.exceptions import present_location

MOST_PATHS = 1024
_FEW_FORKS = 8  # on a path; guards seldom make more, and are spared the search for their line
_FEW_EXITS = 5  # more are worth an array
_OFFSET_BITS = 32
_OFFSET_MASK = 2**_OFFSET_BITS - 1


class Recorder:
    """Every element of every node has an id: the node's index, then the offset in it.

    A traced array is an ordinary NumPy array of such ids. Indexing, views, stacking and assignment
    are NumPy's own operations on the ids, and so behave exactly as in NumPy. Id 0 is the number 0.
    """

    def __init__(self, graph: Graph | None = None) -> None:
        self.graph = graph or Graph()
        self.graph.number(0.0)
        self.writes = 0
        self.operations = 0
        self.forked_at = ""  # the latest line that added to many forks
        self.has_formatted = False  # see formatting.py
        self.counters: Callable[[], list[Node]] = list  # the present values of the user's counters
        self.reasons: dict[str, int] = {}  # the code of each reason to exit, from 1
        self.untraced: set[str] = set()  # the reasons that are paths which the tracer cannot follow
        self.solver_exits: set[Node] = set()  # the codes that say that a solver gave up
        self.on_result: Callable[[Node], None] | None = None  # sees each new traced array
        self._ends: dict[tuple[Node, str], int] = {}
        self.entered: Node | None = None  # where the code that `decisions` are about runs at all
        # Set where the user's functions are rewritten, so that their branches merge.
        self.rewrite: Callable[[Any], None] | None = None
        self.before_write: Callable[[Any, Any], None] | None = None  # given an array and an index
        self.integers: dict[Node, Node] = {}  # where a selected number is an integer in Python
        self.follows_errors = False  # into their handlers, even in loops; see `raise_if_handled`
        self.data: Any = None  # the class of this trace's arrays of data
        # For `integers.py`: the input with its usual values, and what has been found from them.
        self.starts: tuple[Node, Any] | None = None
        self.ranges: dict[Node, dict[Node, tuple[int, int, int] | None]] = {}  # by guard
        self.choices: set[Node] = set()  # conditions of the form `integer != constant`
        self.loops = 0  # how many have been rolled up
        self.general_pass: Any = None  # of the innermost loop that is being rolled up
        self.begin_path(())

    def begin_path(self, forced: tuple[bool, ...]) -> None:
        self.forced = forced
        self.decisions: dict[Node, bool] = {}
        self.exits: list[Node] = []  # scalars on this path: zero, or the code of an exit
        self.draws = 0
        self.index_depth = -1  # how many decisions there were when the last index was chosen
        self.undefined: list[tuple[Node, Node | None]] = []  # see `may_be_undefined`

    def decide(self, condition: Node) -> bool:
        """Which way this path goes at a branch on a truth value."""
        if condition.number is not None:
            return bool(condition.number)
        if condition.op == "negate":
            return not self.decide(condition.args[0])
        if condition not in self.decisions:
            if self.general_pass and (way := self.general_pass.outcome(condition)) is not None:
                return bool(way)
            depth = len(self.decisions)
            if depth >= MOST_PATHS:
                raise Untraceable(f"branches on the parameters make more than {MOST_PATHS} paths")
            self.decisions[condition] = self.forced[depth] if depth < len(self.forced) else False
            if depth >= _FEW_FORKS:
                self.forked_at = present_location()
        return self.decisions[condition]

    def choose_index(self, index: Node, place: str) -> int:
        """Forks over 0, 1, 2, ..., up to the first that is known to be past the end."""
        position = 0
        while self.decide(index.to("not_equal", float(position))):
            if position == self._ends.get((index, place)):
                raise Untraceable("an index is negative or past the end")
            position += 1
        self.index_depth, self._last_index = len(self.decisions), (index, place, position)
        return position

    def note_caught(self, error: BaseException) -> None:
        """A path goes on after an `IndexError` that it catches, but larger indices must end."""
        if isinstance(error, IndexError) and self.index_depth == len(self.decisions):
            index, place, position = self._last_index
            self._ends.setdefault((index, place), position)

    def code_of(self, reason: str) -> Node:
        return self.graph.number(float(self.reasons.setdefault(reason, len(self.reasons) + 1)))

    def exit_if(self, condition: Node, reason: str) -> None:
        """On this path, the function answers wherever any element of `condition` is not zero."""
        holds = condition.to("not_equal", 0.0)
        if holds.size > 1:
            holds = total(holds, 0).to("not_equal", 0.0)
        if holds.number:
            raise Untraceable(reason)
        if holds.number is None:
            self.exits.append(holds * self.code_of(reason))

    def take_exits(self) -> Node:
        """Removes this path's exits, and gives them as one code. It merges like any result."""
        graph = self.graph
        codes = [code for code in dict.fromkeys(self.exits) if code.number != 0]
        self.exits = []
        if len(codes) > _FEW_EXITS:
            return graph.along_axis("reduce_max", graph.concat(codes), 1, len(codes), 1)
        return functools.reduce(lambda a, b: a.to("maximum", b), codes or [graph.number(0.0)])

    def active(self) -> Node:
        """1 where Python would come here with no exit on the way, and 0 elsewhere.

        Both sides of every branch run, so work of unbounded length takes this as an operand.
        """
        self.exits = [self.take_exits()]
        result = self.exits[0].to("equal", 0.0).to("both", self.entered or 1.0)
        for condition, taken in self.decisions.items():
            holds = condition.to("not_equal", 0.0)
            result = result.to("both", holds if taken else holds.to("negate"))
        return result

    def ids_of(self, node: Node) -> Integers:
        if node.op == "fill":
            return np.full(node.size, self.first_id(node.args[0]))
        first = self.first_id(node)
        return np.arange(first, first + node.size)

    def first_id(self, node: Node) -> int:
        if node.op == "slice":
            return node.args[0].index << _OFFSET_BITS | int(node.params.start)
        return node.index << _OFFSET_BITS

    def element(self, element_id: int) -> Node:
        source = self.graph.nodes[element_id >> _OFFSET_BITS]
        return self.graph.slice(source, element_id & _OFFSET_MASK, 1)

    def assemble(self, ids: Integers) -> Node:
        """The node that holds these elements, in order."""
        graph = self.graph
        if ids.size == 1:
            return self.element(ids.item())
        sources, offsets = ids >> _OFFSET_BITS, ids & _OFFSET_MASK
        breaks = np.flatnonzero(sources[1:] != sources[:-1]) + 1
        if not breaks.size:
            return graph.gather(graph.nodes[sources[0]], offsets)
        if breaks.size > 4 and breaks.size > 2 * np.unique(sources).size:
            order = np.argsort(sources, kind="stable")
            return graph.gather(self.assemble(ids[order]), np.argsort(order))
        edges = [0, *breaks.tolist(), ids.size]
        return graph.concat(
            [
                graph.gather(graph.nodes[sources[start]], offsets[start:end])
                for start, end in zip(edges, edges[1:], strict=False)  # noqa: RUF007
            ]
        )
