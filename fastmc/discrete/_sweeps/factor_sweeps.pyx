"""The Gibbs sweep over any factor graph."""

cimport cython
from libc.math cimport log
from libc.stdint cimport int32_t, int64_t

from fastmc._runtime.core cimport doubles_of, integers_of
from fastmc._runtime.csrc cimport fm_stream, fm_uniform
from fastmc._runtime.scheduler cimport Clock
from fastmc.discrete._factors.native_graph cimport (
    Four,
    NativeGraph,
    entry_of,
    exponentiate,
    multiply,
    pick,
    store,
)
from fastmc.discrete._factors.variable_block cimport VariableBlock
from fastmc.discrete._sweeps.conditional_tables cimport Lookup, Unit, redraw
from fastmc.discrete._sweeps.sweep cimport MOST_LANES, Chain


@cython.final
cdef class FactorChain(Chain):
    """Gibbs updates of `units`: variables, or ~index for one of the `blocks`.

    `weights_at(beta)` gives the tables to that power, or None where logarithms are needed.
    `lookup_at(beta, sweeps)` gives a `Lookup` and its tables, or None where they would not pay.
    """

    cdef NativeGraph graph
    cdef object units, blocks, weights_at, weight_array, lookup_at, lookup
    cdef Unit** looked_up
    cdef const double* laws
    cdef const int64_t* unit
    cdef void** block
    cdef const double* weights
    cdef double* block_scratch
    cdef double* site_scratch
    cdef int64_t unit_count, scratch_step, workers
    cdef bint random_scan

    def __init__(self, state, energy, division, key, NativeGraph graph not None, units, blocks,
                 weights_at, lookup_at, bint random_scan):
        Chain.__init__(self, state, energy, division, key)
        self.graph, self.units, self.blocks, self.weights_at = graph, units, blocks, weights_at
        self.lookup_at = lookup_at
        self.unit, self.unit_count, self.random_scan = integers_of(units), len(units), random_scan
        self.block = <void**>self.arena.take(len(blocks) * sizeof(void*))
        for index, block in enumerate(blocks):
            self.block[<Py_ssize_t>index] = <void*><VariableBlock?>block
        self.block_scratch = self.arena.doubles(max([0] + [block.scratch_size for block in blocks]))
        self.scratch_step = 2 * graph.most_states + 16

    def plan(self, betas, sweeps, trace=None, tally=None, tally_every=1, threads=1):
        Chain.plan(self, betas, sweeps, trace, tally, tally_every, threads)
        self.weight_array = self.weights_at(float(betas[0])) if len(betas) == 1 else None
        self.weights = NULL if self.weight_array is None else doubles_of(self.weight_array)
        self.lookup = self.lookup_at(float(betas[0]), sweeps) if len(betas) == 1 else None
        self.looked_up = NULL if self.lookup is None else (<Lookup?>self.lookup[0]).units
        self.laws = NULL if self.lookup is None else doubles_of(self.lookup[1])
        if threads > self.workers:
            self.workers = threads
            self.site_scratch = self.arena.doubles(self.workers * self.scratch_step)

    cdef void update(self, int64_t piece, int worker, Clock* clock) noexcept nogil:
        cdef fm_stream* stream = self.streams + piece
        cdef double* scratch = self.site_scratch + worker * self.scratch_step
        cdef int64_t _turn, unit, at = self.piece_starts[piece] - 1
        cdef double change = 0
        for _turn in range(self.piece_starts[piece], self.piece_starts[piece + 1]):
            at = <int64_t>(fm_uniform(stream) * self.unit_count) if self.random_scan else at + 1
            unit = self.unit[at]
            if self.looked_up and self.looked_up[at]:
                change += redraw(self.graph, self.looked_up[at], self.laws, <int32_t*>self.bytes,
                                 fm_uniform(stream), <double*>self.tally)
            elif unit >= 0:
                change += self.update_site(unit, scratch, stream)
            elif not clock.stopping:
                change += self.update_block(<VariableBlock>self.block[~unit], stream, clock)
        self.changes[piece * MOST_LANES] = change

    cdef inline double update_site(
        self, int64_t variable, double* law, fm_stream* stream
    ) noexcept nogil:
        cdef int32_t* state = <int32_t*>self.bytes
        cdef int64_t at, k, stride, size = self.graph.sizes[variable]
        cdef int32_t after, before = state[variable]
        cdef const double* entries
        cdef double* scores = law + size
        cdef double* sums
        cdef double top, total = 0
        cdef const double* tables = self.weights if self.weights else self.graph.log_tables
        cdef bint in_registers = self.weights != NULL and size <= 4
        cdef Four few = Four(1, 1, 1, 1)
        if not in_registers:
            for k in range(size):
                law[k] = self.weights != NULL
        for at in range(self.graph.touch_starts[variable], self.graph.touch_starts[variable + 1]):
            stride = self.graph.touch_strides[at]
            entries = tables + entry_of(self.graph, self.graph.touched[at], state) - before * stride
            if in_registers:
                multiply(&few, entries, stride, size)
            elif self.weights:
                for k in range(size):
                    law[k] *= entries[k * stride]
            else:
                for k in range(size):
                    law[k] += entries[k * stride]
        if in_registers:
            total = store(&few, law, size)
        elif self.weights:
            for k in range(size):
                total += law[k]
        else:
            for k in range(size):
                scores[k] = law[k]
            total = exponentiate(law, size, self.beta, &top)
        after = pick(law, size, fm_uniform(stream) * total)
        if self.tally:
            sums, total = <double*>self.tally + self.graph.state_starts[variable], 1 / total
            for k in range(size):
                sums[k] += law[k] * total
        if after == before:
            return 0
        state[variable] = after
        if self.weights:
            return log(law[after] / law[before]) / self.beta
        return scores[after] - scores[before]

    cdef double update_block(self, VariableBlock block, fm_stream* stream,
                             Clock* clock) noexcept nogil:
        cdef int32_t* state = <int32_t*>self.bytes
        cdef double before = block.log_weight(state)
        block.eliminate(state, self.weights, self.beta, self.block_scratch, clock)
        if clock.stopping:
            return 0
        block.draw(state, self.block_scratch, stream)
        if self.tally:
            block.add_marginals(<double*>self.tally, self.block_scratch, clock)
        return block.log_weight(state) - before
