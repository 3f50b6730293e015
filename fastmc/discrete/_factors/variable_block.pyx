"""Bucket elimination of some variables, given all others."""

cimport cython
from libc.math cimport log
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from fastmc._runtime.core cimport Arena, integers_of
from fastmc._runtime.csrc cimport fm_stream, fm_uniform
from fastmc._runtime.scheduler cimport Clock, must_abandon
from fastmc.discrete._factors.native_graph cimport (
    MOST_AXES,
    Four,
    NativeGraph,
    entry_of,
    exponentiate,
    multiply,
    pick,
    store,
)


cdef enum:
    POLL_MASK = 4095


cdef inline void next_row(
    const Bucket* bucket, const int64_t* sizes, int64_t* digits, double** cursors
) noexcept nogil:
    cdef int64_t source, axis = bucket.width - 1
    while axis >= 0 and digits[axis] + 1 == sizes[bucket.separator[axis]]:
        digits[axis] = 0
        axis -= 1
    if axis >= 0:
        digits[axis] += 1
        for source in range(bucket.inputs):
            cursors[source] += bucket.steps[axis * bucket.inputs + source]


cdef inline void combine(
    double* law, const Bucket* bucket, double** cursors, int64_t first, int64_t last, bint logs
) noexcept nogil:
    """Multiplies some inputs into a law, or adds them if they are logarithms."""
    cdef int64_t source, k, stride, size = bucket.size
    cdef const double* entries
    for source in range(first, last):
        entries, stride = cursors[source], bucket.strides[source]
        if logs:
            for k in range(size):
                law[k] += entries[k * stride]
        else:
            for k in range(size):
                law[k] *= entries[k * stride]


@cython.final
cdef class VariableBlock:
    """The exact joint law of some variables given all others, by bucket elimination.

    `program` has, bucket by bucket: the variable, width, inputs and steady of a Bucket, then its
    four arrays. A block is never written to; each user brings `scratch_size` doubles of its own.
    """

    def __init__(self, NativeGraph graph not None, program, int64_t count):
        self.graph, self.program, self.count, self.arena = graph, program, count, Arena()
        self.buckets = <Bucket*>self.arena.take(count * sizeof(Bucket))
        cdef const int64_t* code = integers_of(program)
        cdef Bucket* bucket
        cdef int64_t index, axis, most_inputs = 0
        for index in range(count):
            bucket = self.buckets + index
            bucket.variable, bucket.width, bucket.inputs = code[0], code[1], code[2]
            bucket.steady, bucket.separator = code[3], code + 4
            bucket.sources = bucket.separator + bucket.width
            bucket.strides = bucket.sources + bucket.inputs
            bucket.steps = bucket.strides + bucket.inputs
            code = bucket.steps + bucket.width * bucket.inputs
            bucket.size, bucket.rows = graph.sizes[bucket.variable], 1
            for axis in range(bucket.width):
                bucket.rows *= graph.sizes[bucket.separator[axis]]
            bucket.conditional = self.cursors
            bucket.message = bucket.conditional + bucket.rows * bucket.size + 3  # for `store`
            self.cursors = bucket.message + bucket.rows
            most_inputs = max(most_inputs, bucket.inputs)
        self.base = self.cursors + most_inputs
        self.scratch_size = self.base + graph.most_states

    cdef double eliminate(self, int32_t* state, const double* weights, double beta,
                          double* scratch, Clock* clock) noexcept nogil:
        """Finds each variable's law given the later ones, and returns the log of the total weight.

        `weights` are the tables to the power beta, or NULL if their products could leave the range
        of a double. This sets the block's variables to 0.
        """
        cdef double** cursors = <double**>(scratch + self.cursors)
        cdef double* tables = <double*>(weights if weights else self.graph.log_tables)
        cdef int64_t digits[MOST_AXES]
        cdef const Bucket* bucket
        cdef double* law
        cdef int64_t index, source, row, k
        cdef double* base = scratch + self.base
        cdef Four few, steady = Four(1, 1, 1, 1)
        cdef double value, total, top, product = 1, log_total = 0
        for index in range(self.count):
            state[self.buckets[index].variable] = 0
        for index in range(self.count):
            bucket = self.buckets + index
            for k in range(bucket.width):
                digits[k] = 0
            for source in range(bucket.inputs):
                if bucket.sources[source] >= 0:
                    cursors[source] = tables + entry_of(self.graph, bucket.sources[source], state)
                else:
                    cursors[source] = scratch + self.buckets[~bucket.sources[source]].message
            if weights and bucket.size <= 4:
                steady = Four(1, 1, 1, 1)
                for source in range(bucket.steady):
                    multiply(&steady, cursors[source], bucket.strides[source], bucket.size)
            else:
                for k in range(bucket.size):
                    base[k] = weights != NULL
                combine(base, bucket, cursors, 0, bucket.steady, weights == NULL)
            for row in range(bucket.rows):
                law = scratch + bucket.conditional + row * bucket.size
                if weights and bucket.size <= 4:
                    few = steady
                    for source in range(bucket.steady, bucket.inputs):
                        multiply(&few, cursors[source], bucket.strides[source], bucket.size)
                    total = scratch[bucket.message + row] = store(&few, law, bucket.size)
                elif weights:
                    total = 0
                    memcpy(law, base, bucket.size * sizeof(double))
                    combine(law, bucket, cursors, bucket.steady, bucket.inputs, False)
                    for k in range(bucket.size):
                        total += law[k]
                    scratch[bucket.message + row] = total
                else:
                    for k in range(bucket.size):
                        value = base[k]
                        for source in range(bucket.steady, bucket.inputs):
                            value += cursors[source][k * bucket.strides[source]]
                        law[k] = value
                    total = exponentiate(law, bucket.size, beta, &top)
                    scratch[bucket.message + row] = top + log(total) / beta
                value = 1 / total if total > 0 else 0
                for k in range(bucket.size):
                    law[k] *= value
                next_row(bucket, self.graph.sizes, digits, cursors)
                if row & POLL_MASK == POLL_MASK and must_abandon(clock):
                    return 0
            if not bucket.width and weights:
                product *= scratch[bucket.message]
            elif not bucket.width:
                log_total += beta * scratch[bucket.message]
            if index & 63 == 63 and must_abandon(clock):
                return 0
        return log_total + log(product)

    cdef void draw(self, int32_t* state, const double* scratch, fm_stream* stream) noexcept nogil:
        """After `eliminate`, draws the block's variables."""
        cdef const Bucket* bucket
        cdef int64_t index, axis, row
        for index in range(self.count - 1, -1, -1):
            bucket, row = self.buckets + index, 0
            for axis in range(bucket.width):
                row = row * self.graph.sizes[bucket.separator[axis]] + state[bucket.separator[axis]]
            state[bucket.variable] = pick(
                scratch + bucket.conditional + row * bucket.size, bucket.size, fm_uniform(stream)
            )

    cdef void add_marginals(self, double* tally, double* scratch, Clock* clock) noexcept nogil:
        """After `eliminate`, adds each variable's law. Messages become the separators' laws."""
        cdef double** cursors = <double**>(scratch + self.cursors)
        cdef int64_t digits[MOST_AXES]
        cdef const Bucket* bucket
        cdef const Bucket* child
        cdef const double* law
        cdef double* sums
        cdef int64_t index, source, row, k
        cdef double mass
        for index in range(self.count - 1, -1, -1):
            bucket = self.buckets + index
            sums = tally + self.graph.state_starts[bucket.variable]
            for k in range(bucket.width):
                digits[k] = 0
            for source in range(bucket.inputs):
                cursors[source] = <double*>self.graph.log_tables
                if bucket.sources[source] < 0:
                    child = self.buckets + ~bucket.sources[source]
                    cursors[source] = scratch + child.message
                    memset(cursors[source], 0, child.rows * sizeof(double))
            for row in range(bucket.rows):
                mass = scratch[bucket.message + row] if bucket.width else 1
                law = scratch + bucket.conditional + row * bucket.size
                for k in range(bucket.size):
                    sums[k] += mass * law[k]
                for source in range(bucket.inputs):
                    if bucket.sources[source] < 0:
                        for k in range(bucket.size):
                            cursors[source][k * bucket.strides[source]] += mass * law[k]
                next_row(bucket, self.graph.sizes, digits, cursors)
                if row & POLL_MASK == POLL_MASK and must_abandon(clock):
                    return
            if index & 63 == 63 and must_abandon(clock):
                return

    cdef double log_weight(self, const int32_t* state) noexcept nogil:
        """The sum over the factors that touch the block."""
        cdef int64_t index, source, factor
        cdef double total = 0
        for index in range(self.count):
            for source in range(self.buckets[index].inputs):
                factor = self.buckets[index].sources[source]
                if factor >= 0:
                    total += self.graph.log_tables[entry_of(self.graph, factor, state)]
        return total
