from libc.stdint cimport int64_t

from fastmc._runtime.csrc cimport fm_now


cdef double SLICE_SECONDS


# One time slice, shared by all its threads.
cdef struct Clock:
    double deadline
    double next_poll
    int64_t stopping
    bint holds_gil


cdef inline bint out_of_time(Clock* clock) noexcept nogil:
    return clock.stopping or fm_now() >= clock.deadline


# For work that cannot pause: true once it should give up, after Ctrl-C or a failure elsewhere.
cdef bint must_abandon(Clock* clock) noexcept nogil
# The same, for work that is not handed the clock, or that Python has called directly.
cdef int is_interrupted() noexcept nogil


# A thread's place in a slice. The caller of the slice is thread 0.
cdef struct Seat:
    Clock* clock  # NULL outside slices
    int thread


# Gives this thread a seat, and returns the one that it had.
cdef Seat swap_seat(Seat seat) noexcept nogil
# For a thread that waits. Only the caller can see Ctrl-C, so it passes that on to the others.
cdef void keep_watch(double now) noexcept nogil
