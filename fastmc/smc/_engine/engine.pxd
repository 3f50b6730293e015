from fastmc._runtime.scheduler cimport Clock, Share
from fastmc.smc._engine.population cimport Population


cdef class FilterEngine(Population):
    cdef readonly list workers
    cdef double threshold
    cdef Share* shares
    cdef Py_ssize_t team
    cdef void* first_worker

    cdef void open_step(self, void* worker) noexcept nogil
    cdef void close_step(self) noexcept nogil
    cdef void note_undefined(self) noexcept nogil
    # From the start through all the rows on this thread, with the present `parameters` and `key`.
    # Returns DONE, or FAILED after an error or Ctrl-C. `clock` may be NULL.
    cdef int run_alone(self, Clock* clock, double* log_likelihood) noexcept nogil
