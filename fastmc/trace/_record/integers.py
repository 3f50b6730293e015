"""Integers that depend on the parameters, where Python needs one for a length or an index.

Their range is found by trial: the integer and the guards before it are evaluated at points ever
farther from the starts. Values outside that range are exits, so a poor guess costs only time.
"""

import numpy as np

from fastmc._runtime.types import Floats
from fastmc.trace._graph.node import Node, Untraceable, live_nodes
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import Machine

MOST_VALUES = 128  # that get a path each
_WIDEST_RANGE = 4096  # a wider one is taken to be unbounded
_MARGIN, _LEAST_MARGIN = 3, 32  # then the range reaches this far, as a multiple of the usual value
_ROUNDS, _TRIALS = 12, 48
_MOST_ATOMS = 4
_MOST_SEARCHES = 16  # for one integer; further paths share the range that it has with no guards
_DEPTH = 8
_KEEP_INTEGERS = frozenset(["add", "sub", "mul", "maximum", "minimum", "where", "abs"])
_MAKE_INTEGERS = frozenset(["floor", "ceil", "rint", "sign"])


def _trials(generator: np.random.Generator, centres: Floats) -> Floats:
    """Points that differ from one of the centres in a few coordinates, on all scales."""
    points = centres[generator.integers(len(centres), size=_TRIALS)]
    moves = generator.random(points.shape) < 1.5 / points.shape[1]
    scales = (np.abs(points) + 0.01) * 10 ** generator.uniform(-2.5, 2, points.shape)
    return np.asarray(points + moves * scales * generator.choice([-1, 1], points.shape))


def _search(machine: Machine, starts: Floats) -> tuple[int, int, int] | None:
    generator, points = np.random.default_rng(0), starts[:_TRIALS]
    centres, values, usual = points[:0], np.empty(0), None
    for _ in range(_ROUNDS):
        found, is_reached = np.array([machine(point) for point in points])[..., 0].T
        kept = (is_reached == 1) & (np.abs(found) < 2**31)
        centres, values = np.vstack([centres, points[kept]]), np.append(values, found[kept])
        if values.size:
            usual = np.median(values) if usual is None else usual
            latest = values.size - 1 - np.array([values[::-1].argmin(), values[::-1].argmax()])
            centres, values = centres[latest], values[latest]
        points = _trials(generator, centres if values.size else starts)
    if usual is None:
        return None
    low, high = values
    if high - low > _WIDEST_RANGE:
        reach = max(_MARGIN * abs(usual), _LEAST_MARGIN)
        low, high = max(low, usual - reach), min(high, usual + reach)
    return int(low), int(high), int(usual)


def _machine(point: Node, outputs: list[Node]) -> Machine | None:
    """None unless the point alone settles the outputs."""
    if not all(x is point for x in live_nodes(outputs) if x.op == "input"):
        return None
    tape = compile_tape([point], outputs)
    return None if tape.is_random else Machine(tape)


def usual_value(recorder: Recorder, node: Node) -> Floats:
    """At the first of the starts."""
    if (known := recorder.graph.known_values(node)) is not None:
        return known
    if recorder.starts is not None:
        point, starts = recorder.starts
        if len(starts) and (machine := _machine(point, [node])) is not None:
            return np.array(machine(np.ravel(starts[0]))[0])
    raise Untraceable("a length depends on the parameters")


def likely_range(recorder: Recorder, node: Node) -> tuple[int, int, int] | None:
    """The least, greatest and usual value of an integer on this path, if they can be found."""
    if recorder.starts is None:
        return None
    graph, (point, starts) = recorder.graph, recorder.starts
    guards = graph.number(1.0)
    for condition, taken in recorder.decisions.items():
        if condition not in recorder.choices:
            holds = condition.to("not_equal", 0.0)
            guards = guards.to("both", holds if taken else holds.to("negate"))
    ranges = recorder.ranges.setdefault(node, {})
    if guards not in ranges and len(ranges) >= _MOST_SEARCHES:
        guards = graph.number(1.0)
    for guard in dict.fromkeys([guards, graph.number(1.0)]):
        if guard not in ranges:
            ranges[guard] = None
            if (machine := _machine(point, [node, guard])) is not None:
                rows = np.array([np.ravel(start) for start in starts])
                ranges[guard] = _search(machine, rows)
        if (found := ranges[guard]) is not None:
            return found
    return None


def _is_whole(node: Node, depth: int = _DEPTH) -> bool:
    if node.number is not None:
        return node.number.is_integer()
    if node.size != 1 or node.op in _MAKE_INTEGERS or node.primitive.is_boolean:
        return node.size == 1
    return (
        node.op in _KEEP_INTEGERS and depth > 0 and all(_is_whole(x, depth - 1) for x in node.args)
    )


def _atoms(node: Node, depth: int = _DEPTH) -> list[Node]:
    """The integers that settle this one. Both `k` and `n - k` then need only the paths of `k`."""
    if node.number is not None:
        return []
    is_made = node.op in _KEEP_INTEGERS or node.op in _MAKE_INTEGERS or node.primitive.is_boolean
    if not (depth and is_made and all(map(_is_whole, node.args))):
        return [node]
    return list(dict.fromkeys(atom for arg in node.args for atom in _atoms(arg, depth - 1)))


def settled(recorder: Recorder, node: Node) -> Node:
    """The node, with the integers that this path has chosen in place."""
    chosen = {x.args[0]: x.args[1] for x in recorder.choices if recorder.decisions.get(x) is False}
    return recorder.graph.rewrite([node], chosen.get)[0] if chosen else node


def _fork(recorder: Recorder, node: Node, most: int) -> None:
    if (found := likely_range(recorder, node)) is None:
        raise Untraceable("an index or a size depends on the parameters")
    low, high, usual = found
    low = max(low, min(usual - most // 2, high - most + 1))
    for value in range(low, min(high, low + most - 1) + 1):
        condition = recorder.graph.intern(
            "not_equal", (node, recorder.graph.number(float(value))), 1
        )
        recorder.choices.add(condition)
        if not recorder.decide(condition):
            return
    raise Untraceable("an index or a size is outside the range that was traced")


def choose(recorder: Recorder, node: Node, most: int = MOST_VALUES) -> int:
    """Forks the trace, with a path for each likely value of an integer."""
    atoms = _atoms(node)
    for atom in atoms if len(atoms) <= _MOST_ATOMS else [node]:
        if (value := settled(recorder, node).number) is not None:
            return int(value)
        if (atom := settled(recorder, atom)).number is None:
            _fork(recorder, atom, most)
    if (result := settled(recorder, node)).number is None:
        _fork(recorder, result, most)
    return int(settled(recorder, result).number)  # type: ignore[arg-type]


def unmerged(recorder: Recorder, node: Node, depth: int = _DEPTH) -> Node:
    """Forks again where a merged branch selects between constants, and gives the one chosen."""

    def is_selection(x: Node, depth: int) -> bool:
        operands = x.args[1:] if x.op == "where" and x.args[0].size == 1 else x.args
        is_plain = x.op == "const" or (depth > 0 and x.primitive.is_elementwise)
        return (is_plain or x.op == "fill") and all(is_selection(y, depth - 1) for y in operands)

    def resolve(x: Node) -> Node:
        if x.op == "where" and x.args[0].size == 1:
            return recorder.graph.fill(
                resolve(x.args[1 if recorder.decide(x.args[0]) else 2]), x.size
            )
        return recorder.graph.remake(x, [resolve(y) for y in x.args]) if x.args else x

    return resolve(node) if recorder.rewrite is not None and is_selection(node, depth) else node
