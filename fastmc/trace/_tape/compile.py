"""The passes from a graph to a tape."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

from fastmc.trace._graph.body import Body
from fastmc.trace._graph.node import Node, collector_paused, live_nodes
from fastmc.trace._graph.primitive import PRIMITIVES
from fastmc.trace._graph.supersede import drop_superseded
from fastmc.trace._graph.vectorise import vectorise
from fastmc.trace._primitives.signs import with_free_signs
from fastmc.trace._tape.lower import Lowering
from fastmc.trace._tape.lower_lanes import LaneLowering, varying_nodes
from fastmc.trace._tape.lower_loops import lower_loop, scalar_work
from fastmc.trace._tape.schedule import BlockedSteps, Step, block_for_cache, make_steps
from fastmc.trace._tape.tape import VECTOR, Tape

_LONG_RECURRENCE = 100  # scalar steps
_RECURRENCE_MEMORY = 2**20  # numbers in one array, over all lanes
_SHORT_TAPE = 100  # nodes
_WIDEST_WITH_ODE = 20_000  # elements


@collector_paused()
def compile_tape(
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    lanes: int = 1,
    shared: Sequence[Node] = (),
    excluded: Node | None = None,
) -> Tape:
    """A tape that evaluates `lanes` sets of inputs per run: one, or a multiple of eight.

    The inputs that are also in `shared` have one value for all lanes. Work that depends on them
    alone is done once per run. Every random draw differs between lanes. `excluded` is computed
    first, and ends the run if it holds in all lanes; the first output must be -inf there.
    """
    assert lanes == 1 or lanes % VECTOR == 0
    marks = [node for node in live_nodes(outputs) if node.op == "unless_exit"]
    roots, count = list(outputs), len(outputs)
    if marks:
        codes = dict.fromkeys(mark.args[0] for mark in marks)
        roots.append(functools.reduce(lambda a, b: a.to("maximum", b), codes))
    if excluded is not None:
        roots.append(excluded.graph.bind("guard", (excluded,)))
    lowering, steps, roots = _plan(inputs, roots, lanes, shared, may_split=True)
    tape = lowering.build(steps, list(inputs), roots if excluded is None else roots[:-1])
    if not marks:
        return tape
    reasons = marks[0].params.reasons
    return dataclasses.replace(
        tape, outputs=tape.outputs[:count], exit=tape.outputs[count], reasons=reasons
    )


def _plan(
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    lanes: int,
    shared: Sequence[Node],
    may_split: bool = False,
) -> tuple[Lowering, Sequence[Step | BlockedSteps], list[Node]]:
    outputs = _expand(vectorise(with_free_signs(drop_superseded(list(outputs)))), lanes)
    nodes = live_nodes(outputs)
    first = live_nodes(outputs[-1:]) if outputs[-1].op == "guard" else []
    if lanes == 1:
        steps = make_steps(_ahead(first, _first_output_last(nodes, outputs)), outputs, ())
        split = [step.node for step in steps].index(first[-1]) + 1 if first else 0
        plan = block_for_cache(steps[:split]) + block_for_cache(steps[split:], may_split)
        lowering = Lowering()
    else:
        varying = varying_nodes(nodes, [node for node in inputs if node not in shared])
        plan = [*make_steps(_ahead(first, nodes), outputs, varying)]
        lowering = LaneLowering(lanes, varying)
    lowering.lower_body = _lower_body
    lowering.lower_loop = functools.partial(lower_loop, _plan)
    return lowering, plan, outputs


def _lower_body(outer: Lowering, body: Body, runs: float, lanes: int, shared: Sequence[int]) -> int:
    count = len(body.inputs)
    inputs = [body.inputs[k] for k in shared if k < count]
    inner, steps, outputs = _plan(body.inputs, body.outputs, lanes, inputs)
    inner.assembler = outer.assembler
    inner.assembler.begin_body()
    if isinstance(inner, LaneLowering):
        inner.shared_outputs = {k - count for k in shared}
    ports = inner.lower(steps, list(body.inputs), outputs)
    outer.cost += runs * inner.cost
    return inner.assembler.end_body(*ports)


def choose_lanes(outputs: Sequence[Node], most: int = 256) -> int:
    """Lanes that keep the working arrays in cache; one if those arrays fill the vectors anyway."""
    nodes = live_nodes(outputs)
    widest = max((node.size for node in nodes if node.op != "const"), default=1)
    if widest <= _WIDEST_WITH_ODE and any(x.op == "solver" and x.params.times for x in nodes):
        return min(most, 2 * VECTOR) // VECTOR * VECTOR or 1  # its steps outweigh the arrays
    if sum(map(scalar_work, nodes)) >= max(widest, _LONG_RECURRENCE):
        # Only lanes can fill the vectors in a recurrence, which repays arrays that leave the cache.
        return min(most, 4 * VECTOR, _RECURRENCE_MEMORY // widest) // VECTOR * VECTOR or 1
    lanes = most
    while lanes >= VECTOR and lanes * widest > 2048:
        lanes //= 2
    return (
        lanes // VECTOR * VECTOR if lanes >= 2 * VECTOR or (widest <= 32 and lanes >= VECTOR) else 1
    )


def _first_output_last(nodes: list[Node], outputs: list[Node]) -> list[Node]:
    """The next leapfrog step waits for the gradient alone, so the CPU can overlap it with whatever
    only the value needs. In a long tape, that work is better left near its operands."""
    if len(nodes) > _SHORT_TAPE or len(outputs) == 1:
        return nodes
    return _ahead(live_nodes(outputs[1:]), nodes)


def _ahead(first: list[Node], nodes: list[Node]) -> list[Node]:
    return list(dict.fromkeys([*first, *nodes])) if first else nodes


@functools.cache
def _expansions(over_lanes: bool, registered: int) -> dict[str, Callable[[Node], Node | None]]:
    """`registered` renews the cache when more primitives have loaded."""
    return {
        name: rule
        for name, primitive in PRIMITIVES.items()
        if (rule := primitive.expand_for_lanes if over_lanes else primitive.expand)
    }


def _expand(outputs: list[Node], lanes: int) -> list[Node]:
    rules = _expansions(lanes > 1, len(PRIMITIVES))
    return outputs[0].graph.rewrite(outputs, lambda node: rules[node.op](node), rules)
