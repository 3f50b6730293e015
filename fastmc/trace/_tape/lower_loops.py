"""From a loop node to its instruction and its body. `csrc/tape/loops.h` runs them.

Each carry has a slot, which the body reads, and which holds the next carry when the body ends. What
the body captures is read where it lies.
"""

from collections.abc import Callable, Sequence

from fastmc.trace._graph.node import Node
from fastmc.trace._loops.loop import COUNTED, FIXED, WHILE
from fastmc.trace._tape.assembler import Assembler
from fastmc.trace._tape.lower import Lowering, owner
from fastmc.trace._tape.lower_lanes import LaneLowering
from fastmc.trace._tape.schedule import BlockedSteps, Step
from fastmc.trace._tape.tape import VECTOR

_USUAL_PASSES = 8  # of a `while`, for its cost
_SCALAR_NANOSECONDS = 1.0  # for each instruction, beyond the cost of its arithmetic

Plan = Sequence[Step | BlockedSteps]
Planner = Callable[
    [Sequence[Node], Sequence[Node], int, Sequence[Node]], tuple[Lowering, Plan, list[Node]]
]


def lower_loop(plan: Planner, outer: Lowering, node: Node) -> None:
    loop, assembler, lanes = node.params, outer.assembler, outer.extent(node)
    inputs, first_captured = loop.body.inputs, loop.carries + loop.streams
    given = list(zip(inputs, node.args, strict=False))
    shared = [x for x, arg in given[loop.carries :] if outer.extent(arg) == arg.size]
    inner, steps, nexts = plan(inputs, loop.body.outputs, lanes, shared)
    inner.assembler, carries = assembler, inputs[: loop.carries]
    slots = [assembler.allocate(inner.extent(x), True) for x in inputs[:first_captured]]
    inner.addresses.update(zip(inputs, slots, strict=False))
    inner.addresses.update((x, outer.address(arg)) for x, arg in given[first_captured:])
    for slot, first in zip(slots, node.args[: loop.carries], strict=False):
        if isinstance(outer, LaneLowering) and lanes > 1:
            outer.emit_rows("copy", first.size, slot, [first])
        else:
            _copy(assembler, slot, outer.address(first), first.size)

    count = assembler.allocate(lanes, True)
    histories: dict[int, int] = {}
    for result in outer.results[node]:
        carry, part, _ = result.params
        width = inner.extent(carries[carry])
        if part in ("final", "count"):
            outer.addresses[result] = slots[carry] if part == "final" else count
            continue
        if carry not in histories:
            histories[carry] = assembler.allocate((loop.steps + 1) * width, True)
        outer.addresses[result] = histories[carry] + width * ((part == "after") != loop.reverse)

    assembler.begin_body()
    for x, stream in given[loop.carries : first_captured]:
        array = [outer.address(stream)]
        assembler.emit("read_row", inner.extent(x), inner.address(x), array, dims=[loop.steps])
    for carry, rows in histories.items():
        width = inner.extent(carries[carry])
        assembler.emit("write_row", width, rows, [slots[carry]], dims=[loop.steps + 1])
    _compute_in_slots(inner, steps, carries, nexts)
    _, ports = inner.lower(steps, list(inputs), nexts)
    moves = []
    for slot, following, (source, size) in zip(slots, nexts, ports, strict=False):
        if source != slot:
            if owner(following) in carries:  # whose slot may be overwritten first
                _copy(assembler, held := assembler.allocate(size, True), source, size)
                source = held
            moves.append((slot, source, size))
    for move in moves:
        _copy(assembler, *move)
    body = assembler.end_body([], [])

    work = inner.cost + _SCALAR_NANOSECONDS * len(steps)
    outer.cost += work * (loop.steps if loop.kind == FIXED else _USUAL_PASSES)
    watched = outer.address(node.args[-1]) if loop.kind == COUNTED else slots[0]
    flags = inner.extent(carries[0]) if loop.kind == WHILE else 1
    dims = [lanes, flags, loop.kind, loop.reverse, int(work) + 1]
    assembler.emit("loop", loop.steps, count, [watched], dims=dims, index=assembler.link([body]))


def scalar_work(node: Node) -> int:
    """How many operations on tiny arrays a scan makes; zero for any other node."""
    if node.op != "loop" or node.params.kind != FIXED:
        return 0
    sizes = [x.size for x in node.params.body.nodes if not x.primitive.emits_nothing]
    return int(node.params.steps * len(sizes)) if max(sizes, default=0) <= 2 * VECTOR else 0


def _copy(assembler: Assembler, target: int, source: int, size: int) -> None:
    assembler.emit("copy_scalar" if size == 1 else "move", size, target, [source])


def _compute_in_slots(
    inner: Lowering, plan: Plan, carries: Sequence[Node], nexts: Sequence[Node]
) -> None:
    """Has each next carry computed straight into its slot, if nothing reads the old one later."""
    steps = [step for step in plan if isinstance(step, Step)]
    if len(steps) < len(plan):
        return
    times = {step.node: time for time, step in enumerate(steps) if step.primitive.emits_elementwise}
    free_from = {  # an elementwise step may overwrite its own operand, but not a part of it
        owner(arg): time + any(x.op == "slice" and x.args[0] is owner(arg) for x in step.args)
        for time, step in enumerate(steps)
        for arg in step.args
    }
    free_from |= dict.fromkeys(map(owner, nexts), len(steps))
    for carry, following in zip(carries, nexts, strict=True):
        fits = inner.extent(following) == inner.extent(carry) and following not in inner.addresses
        if fits and times.get(following, -1) >= free_from.get(carry, 0):
            inner.addresses[following] = inner.address(carry)
