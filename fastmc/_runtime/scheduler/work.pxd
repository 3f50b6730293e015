from libc.stdint cimport int64_t

from fastmc._runtime.scheduler.clock cimport Clock


# What native work reports. DONE is zero, so that `if status:` finds every other outcome.
# FAILED comes with a pending error (see bridge.pyx), unless the clock said to abandon the work.
cdef enum:
    DONE = 0
    PAUSED = 1
    FAILED = -1


cdef class NativeWork:
    cdef readonly bint needs_gil, uses_blas


cdef class Task(NativeWork):
    cdef readonly int64_t progress

    cdef int advance(self, Clock* clock) noexcept nogil
