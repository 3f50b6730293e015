"""One step of one block of particles: find the parents, move, weigh, sum."""

from fastmc.dist._variates import StreamNoise

cimport cython
from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from fastmc._runtime.core cimport Arena
from fastmc._runtime.csrc cimport fm_seed
from fastmc._runtime.scheduler cimport DONE, FAILED, Clock, must_abandon
from fastmc.smc._resampling.schemes cimport BLOCK, ResamplingScratch, find_parents, kernels
from fastmc.smc._engine.block_sums cimport BlockRecord, Cell, cell_in, moments_of, record_of
from fastmc.smc._engine.population cimport Group, Population, side_of
from fastmc.smc._engine.step_program cimport StepProgram, run_program


@cython.final
cdef class BlockMover:
    """One thread's programs and scratch memory."""

    def __init__(self, Py_ssize_t features):
        self.stream, self.owned = StreamNoise((0, 0, 0, 0)), {}
        cdef Arena arena = self.stream.arena
        self.scratch = <ResamplingScratch*>arena.take(sizeof(ResamplingScratch))
        self.parents = <int64_t*>arena.doubles(BLOCK)
        self.gains, self.features = arena.doubles(BLOCK), arena.doubles(features * BLOCK)

    def install(self, size_t kind, program, width, given, features):
        """Binds the program for a kind of step, and returns that `StepProgram`."""
        if kind >= KINDS:
            raise ValueError(f"there is no kind of step {kind}")
        bound = self.owned[kind] = StepProgram(program, self.stream, width, given, features)
        self.programs[kind] = <void*>bound
        return bound

    cdef int move(self, Population particles, StepProgram program, int64_t block,
                  Py_ssize_t count, Clock* clock) noexcept nogil:
        cdef int64_t row = particles.step.row, stride = particles.stride, first = block * BLOCK
        cdef int64_t slot = particles.slots[row] if particles.slots else -1
        cdef Py_ssize_t i, n, column, part, lanes = program.lanes, start = 0
        cdef Py_ssize_t[2] widths = [particles.width, particles.slot_width if slot >= 0 else 0]
        cdef Group* groups[2]
        cdef double* port
        cdef const double* result
        cdef double* side
        cdef bint resamples = particles.step.resamples
        groups[0], groups[1] = particles.groups[0], particles.groups[slot + 1]
        memcpy(program.given, particles.parameters, particles.parameter_width * 8)
        memcpy(program.given + particles.parameter_width,
               particles.rows + row * particles.row_width, particles.row_width * 8)
        while start < count:
            n, port = min(lanes, count - start), program.state
            for part in range(2):
                side = side_of(groups[part], False)
                for column in range(widths[part]):
                    if resamples:
                        kernels.gather(port, side + column * stride, self.parents + start, n)
                    else:
                        memcpy(port, side + column * stride + first + start, n * 8)
                    for i in range(n, lanes):  # what a spare lane holds can steer the stream
                        port[i] = port[0]
                    port += lanes
            if run_program(program):
                return FAILED
            result = program.new_state
            for part in range(2):
                side = side_of(groups[part], True) + first + start
                for column in range(widths[part]):
                    memcpy(side + column * stride, result, n * 8)
                    result += lanes
            memcpy(self.gains + start, program.gain, n * 8)
            for column in range(particles.sums.moments - particles.summarised):
                memcpy(self.features + column * BLOCK + start, program.features + column * lanes,
                       n * 8)
            start += lanes
            if program.is_slow and clock and must_abandon(clock):
                return FAILED
        if resamples:
            self.copy_unseen_slots(particles, slot, first, count)
        return DONE

    cdef void copy_unseen_slots(self, Population particles, int64_t seen, int64_t first,
                                Py_ssize_t count) noexcept nogil:
        cdef int64_t slot, column, stride = particles.stride
        cdef Group* group
        for slot in range(particles.group_count - 1):
            if slot != seen:
                group = particles.groups[slot + 1]
                for column in range(particles.slot_width):
                    kernels.gather(side_of(group, True) + column * stride + first,
                                   side_of(group, False) + column * stride, self.parents, count)

    cdef void weigh(self, Population particles, int64_t block, Py_ssize_t count) noexcept nogil:
        cdef int64_t stride = particles.stride, first = block * BLOCK
        cdef BlockRecord* record = record_of(&particles.sums, block)
        cdef Cell* cell
        cdef Group* group = particles.groups[0]
        cdef const double* old = side_of(group, False) + particles.width * stride + first
        cdef double* state = side_of(group, True) + first
        cdef double* logs = state + particles.width * stride
        cdef double* weights = self.scratch.weights
        cdef const double* values
        cdef double shift = -particles.state.log_total
        cdef Py_ssize_t i, n, column, index = 0, start = 0
        cdef int undefined
        if particles.step.resamples or not particles.state.steps:
            old, shift = NULL, -log(particles.count)
        record.peak = kernels.reweigh(logs, old, shift, self.gains, count, &undefined)
        record.undefined_parent = -1
        if undefined:
            for i in range(count):
                if not self.gains[i] < INFINITY and (old == NULL or old[i] > -INFINITY):
                    record.undefined_parent = self.parent_of(particles, first, i)
        kernels.exponentiate(weights, logs, record.peak, count)
        while start < count:
            n = min(particles.sums.cell_size, count - start)
            cell = cell_in(&particles.sums, block, index)
            kernels.powers(<double*>cell, weights + start, n)
            for column in range(particles.sums.moments):
                if column < particles.summarised:
                    values = state + column * stride
                else:
                    values = self.features + (column - particles.summarised) * BLOCK
                kernels.moments(<double*>(moments_of(cell) + column), weights + start, cell.total,
                                values + start, n)
            index, start = index + 1, start + n

    cdef void record_history(self, Population particles, int64_t first,
                             Py_ssize_t count) noexcept nogil:
        cdef const double* state = side_of(particles.groups[0], True) + first
        cdef int64_t i, row = particles.step.row, place = row * particles.count + first
        for i in range(particles.width):
            memcpy(particles.past_states + (row * particles.width + i) * particles.count + first,
                   state + i * particles.stride, count * 8)
        memcpy(particles.past_weights + place, state + particles.width * particles.stride,
               count * 8)
        for i in range(count):
            particles.past_parents[place + i] = self.parent_of(particles, first, i)

    cdef inline int64_t parent_of(self, Population particles, int64_t first,
                                  int64_t i) noexcept nogil:
        return self.parents[i] if particles.step.resamples else first + i

    cdef int run_block(self, Population particles, int64_t block, Clock* clock) noexcept nogil:
        cdef Py_ssize_t count = min(<int64_t>BLOCK, particles.count - block * BLOCK)
        if self.step_seen != particles.step.number:
            self.step_seen, self.scratch.held = particles.step.number, -1
        if particles.step.resamples:
            find_parents(particles.plan, self.scratch, block * BLOCK, count, self.parents)
        fm_seed(self.stream.raw, particles.key,
                particles.state.steps * (particles.plan.blocks + 1) + block)
        cdef void* program = self.programs[particles.kinds[particles.step.row]]
        if self.move(particles, <StepProgram>program, block, count, clock):
            return FAILED
        self.weigh(particles, block, count)
        if particles.past_states:
            self.record_history(particles, block * BLOCK, count)
        return DONE
