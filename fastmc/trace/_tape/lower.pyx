# cython: boundscheck=True, wraparound=True, cdivision=False, cpow=False, nonecheck=True
"""From steps to instructions, for one evaluation per run."""

import numpy as np

from fastmc.trace._tape.assembler import Assembler
from fastmc.trace._tape.machine import OPCODES, PANEL
from fastmc.trace._tape.tape import VECTOR, Port, padded

cimport cython

from fastmc.trace._graph.node cimport Node, by_index
from fastmc.trace._graph.primitive cimport Primitive
from fastmc.trace._tape.schedule cimport BlockedSteps, Step, reads_by_block


cdef double _NANOSECONDS_PER_ADDITION = 0.12
cdef dict _SCALAR_FORMS = {op.removesuffix("_scalar"): op for op in OPCODES if "_scalar" in op}


cpdef Node owner(Node node):
    """A slice has no memory of its own."""
    return node.args[0] if node.op == "slice" else node


cdef Py_ssize_t shift(Py_ssize_t address, Py_ssize_t by) noexcept:
    return address + by if address >= 0 else address - by


cdef list _steps_of(item):
    return (<BlockedSteps>item).steps if isinstance(item, BlockedSteps) else [item]


cdef Py_ssize_t _length(Step step) except -1:
    return step.args[-1].size if step.primitive.reduces else step.node.size


cdef dict _block_slots(list steps, set local):
    """Numbers the blocks that these nodes need, so that one is free again after its last reader."""
    cdef Step step
    cdef dict slots = {}, last_reader = {arg: step for step in steps for arg in step.args}
    cdef list free = []
    count = 0
    for step in steps:
        if step.node in local:
            slots[step.node] = free.pop() if free else count
            count = max(count, slots[step.node] + 1)
        ended = [x for x in dict.fromkeys(step.args) if x in local and last_reader[x] is step]
        free += [slots[x] for x in ended]
    return slots


cdef class Lowering:
    cdef public object assembler, lower_body, lower_loop
    cdef public Py_ssize_t lanes
    cdef readonly dict addresses, results
    cdef dict panels
    cdef set reusable
    cdef list free_scalars
    cdef public double cost

    def __init__(self):
        self.lanes = 1
        self.assembler = Assembler()
        self.addresses = {}
        self.results = {}  # those of each loop that are used
        self.panels = {}
        self.reusable = set()
        self.free_scalars = []

    cpdef Py_ssize_t extent(self, Node node) except? -1:
        return node.size

    cdef Py_ssize_t footprint(self, Node node) except? -1:
        overruns = node.primitive.overruns is not None and node.primitive.overruns(node)
        return self.extent(node) + (VECTOR if overruns else 0)

    def build(self, plan, list inputs, list outputs):
        ports = self.lower(plan, inputs, outputs)
        return self.assembler.finish(*ports, self.lanes, self.cost)

    def lower(self, plan, list inputs, list outputs):
        """Emits the steps, and gives the ports of the inputs and of the outputs."""
        cdef Node node
        cdef Step step
        cdef list last_use = by_index(outputs, None)
        for node in inputs:
            if node not in self.addresses:
                self.addresses[node] = self.assembler.allocate(self.extent(node))
        for time, item in enumerate(plan):
            for step in _steps_of(item):
                for node in step.args:
                    last_use[owner(node).index] = time
                if step.node.op == "concat":
                    self.place_parts(step.node)
                elif step.node.op == "result":
                    self.results.setdefault(step.args[0], []).append(step.node)
        for node in outputs:
            last_use[owner(node).index] = len(plan)

        for time, item in enumerate(plan):
            if isinstance(item, BlockedSteps):
                ending = {
                    step.node for step in _steps_of(item) if last_use[step.node.index] == time
                }
                self.emit_blocked(item, ending)
            elif not (<Step>item).primitive.emits_nothing:
                self.emit(item, self.output_of((<Step>item).node))
            for step in _steps_of(item):
                for node in step.args:
                    node = owner(node)
                    if last_use[node.index] == time and node in self.reusable:
                        self.reusable.remove(node)
                        self.release(node)
        return (
            [Port(self.address(node), self.extent(node)) for node in inputs],
            [self.port(node) for node in outputs],
        )

    def port(self, Node output):
        return Port(self.address(output), self.extent(output))

    cdef place_parts(self, Node whole):
        """Has parts computed straight into a concatenation, where their padding does no harm."""
        cdef Node part
        width = self.extent(whole) // whole.size
        for part, start in zip(whole.args, whole.params.offsets, strict=True):
            extent = self.extent(part)
            if (
                part.primitive.writes_in_place
                and part not in self.addresses
                and extent == part.size * width
                and (extent == 1 or extent % VECTOR == 0)
            ):
                if whole not in self.addresses:
                    self.addresses[whole] = self.assembler.allocate(self.extent(whole))
                self.addresses[part] = self.addresses[whole] + start * width

    cdef Py_ssize_t output_of(self, Node node) except? -1:
        if node not in self.addresses:
            # Other operations may write a whole vector, and so need room after their scalar.
            is_scalar = self.extent(node) == 1 and node.primitive.is_elementwise
            if is_scalar and self.free_scalars:
                self.addresses[node] = self.free_scalars.pop()
            else:
                self.addresses[node] = self.assembler.allocate(self.footprint(node))
            if is_scalar or self.extent(node) > 1:
                self.reusable.add(node)
        return self.addresses[node]

    cdef release(self, Node node):
        if self.extent(node) == 1:
            self.free_scalars.append(self.addresses[node])
        else:
            self.assembler.release(self.addresses[node], self.footprint(node))

    cpdef Py_ssize_t address(self, Node node) except? -1:
        address = self.addresses.get(node)
        if address is None:
            constants = self.assembler.constants
            if node.op == "slice":
                width = self.extent(node) // node.size
                address = shift(self.address(node.args[0]), node.params.start * width)
            elif node.number is not None:
                address = ~constants.add_numbers([node.number])
            else:
                address = ~constants.add_array(node.params.value.array)
            self.addresses[node] = address
        return address

    def emit_blocked(self, BlockedSteps group, set local):
        """Nodes that are `local` to the group only ever hold one block."""
        cdef Step step
        assembler = self.assembler
        passes = -(-group.length // group.block)
        local -= self.addresses.keys()
        sums = [x.node for x in group.steps if x.primitive.reduces and group.parts > 1]
        for step in group.steps:
            if step.node not in local and step.node not in sums:
                self.output_of(step.node)
        slots = _block_slots(group.steps, local)
        count = max(slots.values(), default=-1) + 1
        if group.parts > 1:
            blocks = self.begin_parts(group.parts, sums, count * group.block)
        else:
            blocks = assembler.allocate(count * group.block) if count else 0
            assembler.begin_blocked()
        for step in group.steps:
            if step.node in local:
                self.addresses[step.node] = blocks + slots[step.node] * group.block
            moves = [0, 0, 0, 0, 0, passes * group.block - group.length]
            blocking = step.primitive.blocking
            if not blocking.reduces and step.node not in local:
                moves[0] = group.block
            for position, arg in enumerate(step.args):
                if reads_by_block(step, position) and arg not in local:
                    moves[1 + position] = group.block
            if blocking.has_panels:
                moves[1] = group.block * step.args[0].size // group.length
            moves[4] = group.block if blocking.has_positions else 0
            self.emit(step, self.addresses[step.node], moves, group.block)
        assembler.end_blocked(passes)
        if group.parts == 1:
            assembler.release(blocks, count * group.block)

    def begin_parts(self, Py_ssize_t parts, list sums, Py_ssize_t blocks):
        """Lays out the memory that `csrc/tape/blocks.h` shows. Gives the address of the blocks."""
        offsets, size = {}, 0
        for node in sorted(sums, key=lambda node: node.size == 1):
            offsets[node] = size
            size += padded(node.size) if node.size > 1 else 1
        size, blocks = padded(size) + VECTOR, blocks + VECTOR
        start = self.assembler.allocate(size * (parts + 1) + blocks, True)
        self.addresses.update({node: start + offset for node, offset in offsets.items()})
        sizes = self.assembler.integers.add_numbers([size, blocks])
        self.assembler.begin_blocked(parts, start, sizes)
        return start + size

    cpdef emit_elementwise(self, str op, Py_ssize_t n, Py_ssize_t out, list operands,
                           Py_ssize_t flags, moves=()):
        op = _SCALAR_FORMS.get(op, op) if n == 1 else op
        self.assembler.emit(op, n, out, operands, flags=flags, moves=moves)

    cpdef charge(self, Primitive primitive, double elements):
        self.cost += primitive.cost * max(elements, VECTOR) * _NANOSECONDS_PER_ADDITION
        if primitive.is_random:
            self.assembler.is_random = True

    cpdef emit(self, Step step, Py_ssize_t out, moves=(), Py_ssize_t block=0):
        cdef Primitive primitive = step.primitive
        cdef tuple args = step.args
        cdef Py_ssize_t length = _length(step)
        if primitive.emits_elementwise:
            self.charge(primitive, length)
            flags = 0
            if length > 1:
                for position, arg in enumerate(args):
                    flags |= (arg.size > 1) << position
            operands = [self.address(arg) for arg in args]
            self.emit_elementwise(primitive.opcode, block or length, out, operands, flags, moves)
        else:
            has_panels = primitive.blocking is not None and primitive.blocking.has_panels
            self.charge(primitive, args[0].size if has_panels else length)
            primitive.lower(Site(self, step, out, 1, moves, block))

    def copy_parts(self, Py_ssize_t out, tuple parts, offsets):
        runs = []  # parts that already lie in a row move together
        for part, start in zip(parts, offsets, strict=True):
            if runs and shift(runs[-1][1], runs[-1][2]) == self.address(part):
                runs[-1][2] += part.size
            else:
                runs.append([out + start, self.address(part), part.size])
        for target, source, size in runs:
            if target != source:
                self.assembler.emit("copy_scalar" if size == 1 else "move", size, target, [source])

    def panel_address(self, Node matrix, Py_ssize_t rows):
        if matrix not in self.panels:
            values = matrix.params.value.array.reshape(rows, -1)
            whole = rows - rows % PANEL
            last = np.zeros((PANEL, values.shape[1]))
            last[: rows - whole] = values[whole:]
            pool = self.assembler.constants
            panels = values[:whole].reshape(-1, PANEL, values.shape[1]).transpose(0, 2, 1)
            self.panels[matrix] = ~pool.add_array(panels)
            pool.add_array(last.T)
        return self.panels[matrix]


@cython.final
cdef class Site:
    """What a primitive's lowering rules are given. `_primitives/site.py` documents it."""

    cdef readonly Node node
    cdef readonly tuple args
    cdef readonly Py_ssize_t n, lanes
    cdef Lowering lowering
    cdef Step step
    cdef Py_ssize_t out
    cdef object moves, operands

    def __init__(self, Lowering lowering, Step step, Py_ssize_t out, Py_ssize_t lanes, moves=(),
                 Py_ssize_t block=0, operands=None):
        self.lowering, self.step, self.node, self.args = lowering, step, step.node, step.args
        self.out, self.lanes, self.moves, self.operands = out, lanes, moves, operands
        self.n = block or _length(step)

    def emit(self, opcode=None, *, n=None, operands=None, dims=(), positions=None, bodies=()):
        assembler = self.lowering.assembler
        if operands is None:
            operands = [self.address(position) for position in range(len(self.args))]
        index = 0 if positions is None else assembler.integers.add_array(positions)
        index = assembler.link(bodies) if bodies else index
        opcode, n = opcode or self.step.primitive.opcode, self.n if n is None else n
        assembler.emit(opcode, n, self.out, operands, dims=dims, index=index, moves=self.moves)

    def body(self, body, *, double runs, Py_ssize_t lanes=1, shared=()):
        return self.lowering.lower_body(self.lowering, body, runs, lanes, shared)

    def loop(self):
        self.lowering.lower_loop(self.lowering, self.node)

    cpdef address(self, Py_ssize_t position):
        if self.operands is None:  # found late, since a rule may store a constant in its own way
            return self.lowering.address(self.args[position])
        return self.operands[position]

    def varies(self, Py_ssize_t position):
        cdef Node arg = self.args[position]
        return self.lanes > 1 and self.lowering.extent(arg) > arg.size

    def constant(self, values):
        return ~self.lowering.assembler.constants.add_array(values)

    def panels(self, Py_ssize_t position, rows):
        return self.lowering.panel_address(self.args[position], rows)

    def scratch(self, size):
        return self.lowering.assembler.allocate(size, True)

    def charge(self, double additions):
        self.lowering.cost += max(additions, VECTOR) * _NANOSECONDS_PER_ADDITION

    def load_blas(self):
        needed = self.step.primitive.needs_blas(self.node)
        self.lowering.assembler.uses_blas |= needed
        return needed

    def copy_operands(self, offsets):
        if self.lanes == 1:
            self.lowering.copy_parts(self.out, self.args, offsets)
        else:
            self.lowering.copy_rows(self.out, self.args, offsets)

    def lane_by_lane(self):
        self.lowering.emit_lane_by_lane(self.step, self.out)
