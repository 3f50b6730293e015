cimport cython
from libc.stdint cimport int32_t, int64_t

from fastmc._runtime.core cimport Arena
from fastmc._runtime.csrc cimport fm_stream
from fastmc._runtime.scheduler cimport Clock
from fastmc.discrete._factors.native_graph cimport NativeGraph


cdef struct Bucket:
    int64_t variable, size, rows, width, inputs
    int64_t steady  # the first inputs, which are the same in every row
    int64_t conditional, message  # places in the scratch memory
    const int64_t* separator
    const int64_t* sources  # a factor, or ~bucket for that bucket's message
    const int64_t* strides  # of the variable, in each input
    const int64_t* steps  # for each axis of the separator, how a step along it moves each input


@cython.final
cdef class VariableBlock:
    cdef NativeGraph graph
    cdef Arena arena
    cdef object program
    cdef Bucket* buckets
    cdef int64_t count, cursors, base
    cdef readonly int64_t scratch_size

    cdef double eliminate(self, int32_t* state, const double* weights, double beta,
                          double* scratch, Clock* clock) noexcept nogil
    cdef void draw(self, int32_t* state, const double* scratch, fm_stream* stream) noexcept nogil
    cdef void add_marginals(self, double* tally, double* scratch, Clock* clock) noexcept nogil
    cdef double log_weight(self, const int32_t* state) noexcept nogil
