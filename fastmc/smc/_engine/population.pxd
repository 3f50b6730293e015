from libc.stdint cimport int64_t, uint64_t

from fastmc._runtime.core cimport Arena
from fastmc.smc._engine.block_sums cimport BlockSums, FilterState
from fastmc.smc._resampling.schemes cimport ResamplingPlan


# The step under way.
cdef struct OpenStep:
    int64_t number, row, completed, is_over
    bint resamples, has_collapsed


# Columns of numbers that belong to the particles, stored twice: a step reads the current side and
# writes the spare one. Both sides follow in memory. A pickled filter holds these bytes, so the
# fields keep their types.
cdef struct Group:
    double current_side, side_size
    double padding[6]  # to a cache line


cdef inline double* side_of(Group* group, bint spare) noexcept nogil:
    return <double*>(group + 1) + ((group.current_side != 0) != spare) * <int64_t>group.side_size


cdef class Population:
    cdef readonly Arena arena
    cdef readonly int64_t count
    cdef Py_ssize_t width, slot_width, summarised, row_width, parameter_width
    cdef int64_t stride
    cdef BlockSums sums
    cdef uint64_t key[4]
    cdef FilterState* state
    cdef OpenStep* step
    cdef ResamplingPlan* plan
    cdef double* parameters
    cdef double* undefined_parent
    # Group 0 is the state and the log weights, and the others are slots.
    cdef Group** groups
    cdef Py_ssize_t group_count, group_room

    cdef object arrays
    cdef int64_t length
    cdef const double* rows
    cdef const int64_t* kinds
    cdef const int64_t* slots
    cdef double* summaries
    cdef double* past_states
    cdef double* past_weights
    cdef int64_t* past_parents
