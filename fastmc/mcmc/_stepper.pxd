# The outline of every native kernel.
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport Arena, Stream
from fastmc._runtime.csrc cimport fm_stream
from fastmc.model._density cimport Density, evaluate


# Where a chain stands, in free coordinates. Both vectors are padded with zeros.
cdef struct State:
    double* position
    double* gradient
    double log_density
    bint has_gradient    # a kernel that moves the position without the gradient clears this
    int64_t iteration    # counted from zero, warm-up included
    int64_t warmup       # kernels adapt only while iteration < warmup
    int64_t divergences  # after warm-up


cdef class Stepper:
    cdef readonly Density density
    cdef readonly Stream stream
    cdef fm_stream* random
    cdef Arena arena
    cdef Py_ssize_t size, padded
    cdef double* stats  # of the last step, in the order of `stat_types`

    # One transition. Returns DONE, or FAILED if an evaluation did.
    cdef int step(self, State* state) noexcept nogil


cdef inline bint is_adapting(const State* state) noexcept nogil:
    return state.iteration < state.warmup


cdef inline int ensure_gradient(Density density, State* state) noexcept nogil:
    if state.has_gradient:
        return 0
    state.has_gradient = True
    return evaluate(density, state.position, state.gradient, &state.log_density)
