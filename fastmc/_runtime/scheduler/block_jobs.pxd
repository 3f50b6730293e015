from libc.stdint cimport int64_t

from fastmc._runtime.scheduler.clock cimport Clock
from fastmc._runtime.scheduler.work cimport NativeWork


cdef class BlockJob(NativeWork):
    cdef int run_block(self, int64_t block, int worker, Clock* clock) noexcept nogil
