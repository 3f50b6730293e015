"""A loop of the user's, as passes that can be run one at a time."""

import itertools
import operator
from collections.abc import Callable, Iterable, Sized
from types import CellType
from typing import Any

from fastmc.trace._graph import graph
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._source.build import BREAK, DONE
from fastmc.trace._syntax.journal import UNBOUND, MustFork, Site, contents, restore
from fastmc.trace._syntax.merge import ANYTHING
from fastmc.trace._syntax.regions import Fork, Regions, Start, Variables

_MOST_UNCERTAIN_PASSES = 100  # of a loop with no length, unrolled; more are an exit
_SAMPLE_PASSES, _GROWTH_MARGIN = 2000, 1.2
_COUNTER_DEPTH = 4
_ACTS_FOR_USER = True


def unless(condition: Node, node: Node, depth: int = _COUNTER_DEPTH) -> Node:
    """A number that was merged at the end of a pass, given that the condition is false."""
    if node is condition:
        return node.graph.number(0.0)
    if not depth or node.op not in ("where", "add", "sub", "negate"):
        return node
    args = tuple(unless(condition, arg, depth - 1) for arg in node.args)
    return node if args == node.args else node.graph.remake(node, args)


class Loop:
    """A `break` or `return` sets hidden variables, so that each pass ends in one merged state.

    Where it depends on the parameters whether a pass was the last, the loop goes on as if it were
    not. At the end, the state after each such pass is merged in.
    """

    def __init__(
        self,
        regions: Regions,
        site: Site,
        block: Callable[[Any], Any],
        variables: Variables,
        shares_iterator: bool = False,  # then it matters where the loop leaves that
    ) -> None:
        self.recorder, self.journal, self.site = regions.recorder, regions.journal, site
        self.regions, self._block, self.shares_iterator = regions, block, shares_iterator
        self._broke, self._returned = CellType(False), CellType(False)
        self._value = CellType(ANYTHING)
        hidden = {"<broke>": self._broke, "<returned>": self._returned, "<value>": self._value}
        self.variables = variables | hidden
        self._stops: list[tuple[Node, Start, Node | None]] = []

    def get(self) -> dict[str, Any]:
        return {name: contents(cell) for name, cell in self.variables.items()}

    def set(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            restore(self.variables[name], value)

    def _pass(self, item: Any) -> tuple[bool]:
        signal = self._block(item)
        if isinstance(signal, tuple):
            self._returned.cell_contents, self._value.cell_contents = True, signal[0]
            return (True,)
        if signal == BREAK:
            self._broke.cell_contents = True
        return (signal in (BREAK, DONE),)

    def step(self, item: Any = None) -> Any:
        """Runs one pass, and tells whether it was the last: True, False or a traced truth value."""
        return self.regions.run(self.site, self.variables, self._pass, item)[0]

    def leave_if(self, stopped: Any) -> bool:
        """Comes after `step`. If this gives False, more passes follow where it has not stopped."""
        if not isinstance(stopped, Traced) or stopped.node.number is not None:
            return bool(stopped)
        recorder, site = self.recorder, ("break", *self.site[1:])
        if self.shares_iterator or not self.regions.merges_at(site):
            if stopped:
                return True
        else:
            start = self.regions.start(site, self.variables)
            self._stops.append((stopped.node, start, recorder.entered))
            recorder.entered = stopped.node.to("negate").to("both", recorder.entered or 1.0)
        for name, value in self.get().items():  # where the loop goes on, its counters are known
            is_number = type(value) is Traced and value.is_python and value.kind in "if"
            if is_number and (number := unless(stopped.node, value.node).number) is not None:
                self.set({name: int(number) if value.kind == "i" else number})
        self.set({"<broke>": False, "<returned>": False, "<value>": ANYTHING})
        return False

    def unroll(self, items: Iterable[Any] | None = None) -> None:
        """Runs a pass for each item, or else for as long as a `while` loop goes on."""
        uncertain, nodes = 0, self.recorder.graph.nodes
        iterator, first = itertools.repeat(None) if items is None else iter(items), len(nodes)
        for count, item in enumerate(iterator, 1):
            if count == _SAMPLE_PASSES:  # a loop that will not fit fails now, and not in seconds
                growth = (len(nodes) - first) / count * operator.length_hint(iterator)
                if growth > _GROWTH_MARGIN * graph.MOST_NODES:
                    raise Untraceable(f"a loop needs more than {graph.MOST_NODES:,} operations")
            stopped = self.step(item)
            if self.leave_if(stopped):
                return
            uncertain += isinstance(stopped, Traced)
            is_endless = items is None or isinstance(items, itertools.count | itertools.cycle)
            if uncertain >= _MOST_UNCERTAIN_PASSES and is_endless and not isinstance(items, Sized):
                raise Untraceable(f"a loop takes more than {_MOST_UNCERTAIN_PASSES} passes")

    def run(self, passes: Callable[..., None], *args: Any, has_else: bool = False) -> Any:
        """Calls `passes(self, *args)`, and gives the signal of the loop as a statement."""
        regions, recorder, entered = self.regions, self.recorder, self.recorder.entered
        try:
            signal = regions.attempt(passes, self, *args)
            while self._stops:
                condition, start, recorder.entered = self._stops.pop()
                went_on = regions.end(start, signal)
                if signal is not None and not went_on.is_exit:  # an error that is to be caught
                    raise MustFork(start.site)
                signal = regions.merge(start, Fork(condition, regions.end(start, None), went_on))
        finally:
            recorder.entered = entered
        regions.pass_on(signal)
        state = self.get()
        if state["<returned>"]:
            if state["<value>"] is UNBOUND:
                raise MustFork(self.site, ("break", *self.site[1:]))
            return (state["<value>"],)
        return BREAK if has_else and state["<broke>"] else None
