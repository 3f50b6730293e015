# simd: samplers/ancestral.c
"""Forward simulation of a Bayesian network, with or without weights."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t
from libc.string cimport memset

from fastmc._runtime.core cimport Stream, data_of, doubles_of, integers_of, simd_level
from fastmc._runtime.csrc cimport fm_stream
from fastmc._runtime.scheduler cimport DONE, PAUSED, Clock, Task, must_abandon, out_of_time
from fastmc.discrete._factors.native_graph cimport NativeGraph
from fastmc.discrete._factors.variable_block cimport VariableBlock


cdef extern from "samplers/ancestral.h" nogil:
    enum: FM_BATCH

    ctypedef struct fm_address:
        int64_t offset, count, span
        const int64_t* variables
        const int64_t* strides

    ctypedef struct fm_ancestral_kernels:
        void (*draw)(const fm_address* parents, const double* below, int64_t size,
                     fm_stream*, const int32_t* states, int32_t* drawn) noexcept nogil
        void (*score)(const fm_address*, const double* log_tables, const int32_t* states,
                      double* log_weights) noexcept nogil
        void (*exponentiate)(double* values, double shift) noexcept nogil
        void (*narrow)(int8_t* out, const int32_t* states, int64_t count) noexcept nogil
        void (*tally)(const int32_t* states, int64_t size, const double* weights,
                      double* sums) noexcept nogil

    const fm_ancestral_kernels* fm_pick_ancestral(int level)


BATCH = FM_BATCH
cdef const fm_ancestral_kernels* kernels = fm_pick_ancestral(simd_level)


cdef inline fm_address address_of(NativeGraph graph, int64_t factor) noexcept nogil:
    cdef fm_address address
    cdef int64_t axis
    address.offset = graph.offsets[factor]
    address.count = graph.starts[factor + 1] - graph.starts[factor]
    address.variables = graph.scope + graph.starts[factor]
    address.strides = graph.strides + graph.starts[factor]
    address.span = 1
    for axis in range(address.count):
        address.span += address.strides[axis] * (graph.sizes[address.variables[axis]] - 1)
    return address


cdef class Ancestral(Task):
    """Draws the last variable of each of the factors `drawn`, in order, a batch at a time."""

    cdef NativeGraph graph
    cdef Stream stream
    cdef object arrays
    cdef const double* below
    cdef const int64_t* drawn
    cdef int32_t* states
    cdef int64_t drawn_count, samples

    def __init__(self, NativeGraph graph not None, below, drawn, int64_t samples, key, index):
        self.graph, self.stream, self.arrays = graph, Stream(key, index), (below, drawn)
        self.below, self.drawn, self.drawn_count = doubles_of(below), integers_of(drawn), len(drawn)
        self.states = <int32_t*>self.stream.arena.take(graph.variables * FM_BATCH * sizeof(int32_t))
        self.samples = samples

    cdef inline int64_t variable_of(self, int64_t step) noexcept nogil:
        return self.graph.scope[self.graph.starts[self.drawn[step] + 1] - 1]

    cdef void score(self, const int64_t* factors, int64_t count, double* sums) noexcept nogil:
        cdef fm_address address
        cdef int64_t index
        memset(sums, 0, FM_BATCH * sizeof(double))
        for index in range(count):
            address = address_of(self.graph, factors[index])
            kernels.score(&address, self.graph.log_tables, self.states, sums)

    cdef void use(self, int64_t count, Clock* clock) noexcept nogil:
        pass

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef fm_address parents
        cdef int64_t step, variable, count
        while self.progress < self.samples:
            for step in range(self.drawn_count):
                parents, variable = address_of(self.graph, self.drawn[step]), self.variable_of(step)
                parents.count -= 1
                kernels.draw(&parents, self.below, self.graph.sizes[variable], self.stream.raw,
                             self.states, self.states + variable * FM_BATCH)
            count = min(<int64_t>FM_BATCH, self.samples - self.progress)
            self.use(count, clock)
            self.progress += count
            if out_of_time(clock):
                return PAUSED
        return DONE


@cython.final
cdef class Recorder(Ancestral):
    """Writes the samples to `out`, which has a row for each variable, from column `first` on."""

    cdef object array, kept
    cdef char* out
    cdef const int64_t* scored
    cdef double* log_weights
    cdef double* batch_weights
    cdef int64_t first, columns, item_size, scored_count

    def weigh_by(self, scored, log_weights):
        """Also writes the sum of the factors `scored` for each sample, from the same place on."""
        self.kept, self.log_weights = (scored, log_weights), doubles_of(log_weights)
        self.scored, self.scored_count = integers_of(scored), len(scored)
        self.batch_weights = self.stream.arena.doubles(FM_BATCH)

    def write_to(self, out, int64_t first):
        self.array, self.out, self.first = out, <char*>data_of(out, out.dtype), first
        self.columns, self.item_size = out.shape[1], out.itemsize

    cdef void use(self, int64_t count, Clock* clock) noexcept nogil:
        cdef int64_t variable, i
        cdef const int32_t* row
        cdef char* out
        if self.log_weights:
            self.score(self.scored, self.scored_count, self.batch_weights)
            for i in range(count):
                self.log_weights[self.first + self.progress + i] = self.batch_weights[i]
        for variable in range(self.graph.variables):
            row = self.states + variable * FM_BATCH
            out = self.out + (variable * self.columns + self.first + self.progress) * self.item_size
            if self.item_size == 1:
                kernels.narrow(<int8_t*>out, row, count)
            elif self.item_size == 2:
                for i in range(count):
                    (<int16_t*>out)[i] = <int16_t>row[i]
            else:
                for i in range(count):
                    (<int32_t*>out)[i] = row[i]


@cython.final
cdef class Weigher(Ancestral):
    """Weighs samples by the factors `scored`, and by the total weight of the `rest`, if given.

    With w the weight over exp(`top`) and m a state's probability in the sample, `sums` has a row
    of the sums of w m, w² m and w² m² for each state. Its last row is for m = 1.
    """

    cdef VariableBlock rest
    cdef object kept
    cdef readonly object sums
    cdef readonly double top
    cdef const int64_t* scored
    cdef const double* rest_weights
    cdef double* weights
    cdef double* rows
    cdef double* laws
    cdef double* scratch
    cdef int32_t* state
    cdef int64_t scored_count, state_count

    def weigh_by(self, scored, VariableBlock rest, rest_weights):
        self.kept, self.rest, self.top = (scored, rest_weights), rest, -INFINITY
        self.scored, self.scored_count = integers_of(scored), len(scored)
        self.state_count = self.graph.state_starts[self.graph.variables]
        self.sums = np.zeros((self.state_count + 1, 3))
        self.rows, self.weights = doubles_of(self.sums), self.stream.arena.doubles(FM_BATCH)
        if rest is not None:
            self.rest_weights = NULL if rest_weights is None else doubles_of(rest_weights)
            self.laws = self.stream.arena.doubles(self.state_count)
            self.scratch = self.stream.arena.doubles(rest.scratch_size)
            self.state = <int32_t*>self.stream.arena.take(self.graph.variables * sizeof(int32_t))

    cdef void raise_top(self, double log_weight) noexcept nogil:
        cdef int64_t row
        cdef double shrink
        if log_weight > self.top:
            shrink, self.top = exp(self.top - log_weight), log_weight
            for row in range(self.state_count + 1):
                self.rows[3 * row] *= shrink
                self.rows[3 * row + 1] *= shrink * shrink
                self.rows[3 * row + 2] *= shrink * shrink

    cdef void use(self, int64_t count, Clock* clock) noexcept nogil:
        cdef int64_t index, i
        self.score(self.scored, self.scored_count, self.weights)
        if self.rest is not None:
            for i in range(count):
                if self.weights[i] > -INFINITY and not (i & 3 == 0 and must_abandon(clock)):
                    self.add_with_rest(i, clock)
                if clock.stopping:
                    return
            return
        for i in range(count):
            self.raise_top(self.weights[i])
        if self.top == -INFINITY:
            return
        for i in range(count, FM_BATCH):
            self.weights[i] = -INFINITY
        kernels.exponentiate(self.weights, self.top)
        for index in range(self.graph.variables):
            kernels.tally(self.states + index * FM_BATCH, self.graph.sizes[index], self.weights,
                          self.rows + 3 * self.graph.state_starts[index])
        for i in range(count):
            add(self.rows + 3 * self.state_count, self.weights[i], 1)

    cdef void add_with_rest(self, int64_t sample, Clock* clock) noexcept nogil:
        cdef int64_t step, variable, row
        cdef double weight
        memset(self.laws, 0, self.state_count * sizeof(double))
        for step in range(self.drawn_count):
            variable = self.variable_of(step)
            self.state[variable] = self.states[variable * FM_BATCH + sample]
            self.laws[self.graph.state_starts[variable] + self.state[variable]] = 1
        weight = self.weights[sample] + self.rest.eliminate(
            self.state, self.rest_weights, 1, self.scratch, clock
        )
        if weight == -INFINITY or clock.stopping:
            return
        self.rest.add_marginals(self.laws, self.scratch, clock)
        self.raise_top(weight)
        weight = exp(weight - self.top)
        for row in range(self.state_count):
            add(self.rows + 3 * row, weight, self.laws[row])
        add(self.rows + 3 * self.state_count, weight, 1)


cdef inline void add(double* sums, double weight, double share) noexcept nogil:
    sums[0] += weight * share
    sums[1] += weight * weight * share
    sums[2] += weight * weight * share * share


def cumulate_rows(starts, probabilities):
    """For each entry, the share of its row that lies before it; above 1 if only zeros follow."""
    out = np.empty(len(probabilities))
    cdef const int64_t* first = integers_of(starts)
    cdef const double* chance = doubles_of(probabilities)
    cdef double* below = doubles_of(out)
    cdef int64_t row, at
    cdef double total
    for row in range(len(starts) - 1):
        total = 0
        for at in range(first[row], first[row + 1]):
            below[at] = total
            total += chance[at]
        for at in range(first[row], first[row + 1]):
            below[at] = below[at] / total if below[at] < total else 2
    return out
