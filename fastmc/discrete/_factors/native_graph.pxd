cimport cython
from libc.stdint cimport int32_t, int64_t


cdef enum:
    MOST_AXES = 64


@cython.final
cdef class NativeGraph:
    cdef tuple given, derived
    cdef int64_t variables, factors, most_states
    cdef const int64_t* sizes
    cdef const int64_t* state_starts
    cdef const int64_t* starts
    cdef const int64_t* scope
    cdef const int64_t* strides
    cdef const int64_t* offsets
    cdef const double* log_tables
    # For each variable, the factors that hold it and its stride in them.
    cdef const int64_t* touch_starts
    cdef const int64_t* touched
    cdef const int64_t* touch_strides


cdef inline int64_t entry_of(NativeGraph graph, int64_t factor,
                             const int32_t* state) noexcept nogil:
    cdef int64_t at, entry = graph.offsets[factor]
    for at in range(graph.starts[factor], graph.starts[factor + 1]):
        entry += graph.strides[at] * state[graph.scope[at]]
    return entry


# Counts through a table. After the last entry it returns -1, with all digits zero again.
cdef inline int64_t next_entry(
    NativeGraph graph, int64_t factor, int64_t entry, int64_t* digits
) noexcept nogil:
    cdef int64_t at, first = graph.starts[factor]
    for at in range(graph.starts[factor + 1] - 1, first - 1, -1):
        if digits[at - first] + 1 < graph.sizes[graph.scope[at]]:
            digits[at - first] += 1
            return entry + graph.strides[at]
        entry -= digits[at - first] * graph.strides[at]
        digits[at - first] = 0
    return -1


# The place of a value among distinct rising ones, or -1.
cdef inline int64_t find(const int64_t* rising, int64_t count, int64_t value) noexcept:
    if value < count and rising[value] == value:
        return value
    cdef int64_t half, at = 0
    while count > 1:
        half = count >> 1
        at += half * (rising[at + half] <= value)
        count -= half
    return at if rising[at] == value else -1


# The index into which `level`, in (0, the sum of the weights], falls. Its weight is never zero.
cdef inline int32_t pick(const double* weights, int64_t size, double level) noexcept nogil:
    cdef int32_t chosen = 0
    cdef int64_t index
    cdef double running = 0
    for index in range(size - 1):
        running += weights[index]
        chosen += running < level
    while weights[chosen] == 0 and chosen:
        chosen -= 1
    return chosen


# The weights of up to four states, which stay in registers while the factors are multiplied.
cdef struct Four:
    double first, second, third, fourth


cdef inline void multiply(
    Four* law, const double* row, int64_t stride, int64_t size
) noexcept nogil:
    law.first *= row[0]
    law.second *= row[stride * (size > 1)]
    law.third *= row[2 * stride * (size > 2)]
    law.fourth *= row[(size - 1) * stride]


# Writes four numbers whatever the size, and returns the sum of those that count.
cdef inline double store(const Four* law, double* out, int64_t size) noexcept nogil:
    out[0], out[1], out[2], out[3] = law.first, law.second, law.third, law.fourth
    return law.first + law.second * (size > 1) + law.third * (size > 2) + law.fourth * (size > 3)


cdef double exponentiate(double* values, int64_t size, double beta, double* top) noexcept nogil
