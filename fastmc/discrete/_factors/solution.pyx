"""What one elimination of all variables gives: marginals, a joint law, and independent draws."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t

from fastmc._runtime.core cimport Arena, Stream, data_of, doubles_of, integers_of
from fastmc._runtime.scheduler cimport DONE, PAUSED, Clock, Task, out_of_time
from fastmc.discrete._factors.variable_block cimport Bucket, VariableBlock


@cython.final
cdef class Solution(Task):
    """The log total weight of a block that holds every variable, and if wanted its marginals."""

    cdef VariableBlock block
    cdef Arena arena
    cdef double beta
    cdef double* scratch
    cdef double* tally
    cdef int32_t* state
    cdef readonly object marginals
    cdef readonly double log_total

    def __init__(self, VariableBlock block not None, double beta, bint with_marginals):
        self.block, self.beta, self.arena = block, beta, Arena()
        self.scratch = self.arena.doubles(block.scratch_size)
        self.state = <int32_t*>self.arena.take(block.graph.variables * sizeof(int32_t))
        self.marginals = np.zeros(block.graph.state_starts[block.graph.variables] * with_marginals)
        self.tally = doubles_of(self.marginals) if with_marginals else NULL

    cdef int advance(self, Clock* clock) noexcept nogil:
        self.log_total = self.block.eliminate(self.state, NULL, self.beta, self.scratch, clock)
        if self.tally and not clock.stopping:
            self.block.add_marginals(self.tally, self.scratch, clock)
        return DONE

    def joint(self, variables):
        """The flat joint law of the variables that were eliminated last, in the order given."""
        cdef const int64_t* variable = integers_of(variables)
        cdef const int64_t* sizes = self.block.graph.sizes
        cdef const Bucket* bucket
        cdef int64_t cell, at, axis, row, count = len(variables), cells = 1
        for at in range(count):
            cells, self.state[variable[at]] = cells * sizes[variable[at]], 0
        law = np.ones(cells)
        cdef double* out = doubles_of(law)
        for cell in range(cells):
            for at in range(self.block.count - count, self.block.count):
                bucket, row = self.block.buckets + at, 0
                for axis in range(bucket.width):
                    row = row * sizes[bucket.separator[axis]] + self.state[bucket.separator[axis]]
                row = row * bucket.size + self.state[bucket.variable]
                out[cell] *= self.scratch[bucket.conditional + row]
            for at in range(count - 1, -1, -1):
                self.state[variable[at]] += 1
                if self.state[variable[at]] < sizes[variable[at]]:
                    break
                self.state[variable[at]] = 0
            if cell & 4095 == 0:
                PyErr_CheckSignals()
        return law


@cython.final
cdef class ExactDraws(Task):
    """Fills `out`, (draw, variable), from a Solution that has been run."""

    cdef Solution solution
    cdef Stream stream
    cdef object array
    cdef char* out
    cdef int32_t* state
    cdef int64_t draws, variables, item_size

    def __init__(self, Solution solution not None, out, key, index):
        self.solution, self.stream, self.array = solution, Stream(key, index), out
        self.out, self.item_size = <char*>data_of(out, out.dtype), out.itemsize
        self.draws, self.variables = out.shape
        self.state = <int32_t*>self.stream.arena.take(self.variables * sizeof(int32_t))

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef int64_t at, first
        while self.progress < self.draws:
            self.solution.block.draw(self.state, self.solution.scratch, self.stream.raw)
            first = self.progress * self.variables
            for at in range(self.variables):
                if self.item_size == 1:
                    (<int8_t*>self.out)[first + at] = <int8_t>self.state[at]
                elif self.item_size == 2:
                    (<int16_t*>self.out)[first + at] = <int16_t>self.state[at]
                else:
                    (<int32_t*>self.out)[first + at] = self.state[at]
            self.progress += 1
            if self.progress & 15 == 0 and out_of_time(clock):
                return PAUSED
        return DONE
