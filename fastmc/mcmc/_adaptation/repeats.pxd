cimport cython
from libc.stdint cimport int64_t

from fastmc.mcmc._core.stepper cimport State, Stepper

ctypedef int (*Move)(Stepper, State*) noexcept nogil


cdef struct Tally:
    int64_t count  # trajectories in each step
    int64_t seen
    double nanoseconds


@cython.final
cdef class Repeats:
    cdef Tally* tally
    cdef Py_ssize_t size
    cdef int64_t thin
    cdef double* last
    cdef double* means
    cdef double* squares
    cdef double* jumps

    cdef int take(self, Move move, Stepper owner, State* state) noexcept nogil
    cdef dict tuning(self)
    cdef void adapt(self, const State* state, bint is_usable, double nanoseconds) noexcept nogil
    cdef void restart(self) noexcept nogil
    cdef void observe(self, const double* position, double nanoseconds) noexcept nogil
    cdef void review(self, int64_t steps_left) noexcept nogil
