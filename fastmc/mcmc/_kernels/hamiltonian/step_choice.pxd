cimport cython

from fastmc._runtime.csrc cimport fm_phase, fm_stream


cdef struct Forces:
    double total, count  # of their lengths


@cython.final
cdef class StepChoice:
    cdef Forces* forces
    cdef Py_ssize_t size
    cdef int halvings  # of this trajectory's step
    cdef double usual, first_chance

    cdef void restart(self) noexcept nogil
    cdef void observe(self, const fm_phase* point) noexcept nogil
    cdef bint draw(self, const fm_phase* start, fm_stream* random) noexcept nogil
    cdef double weight(self, const fm_phase* point) noexcept nogil
    cdef double steepness(self, const fm_phase* point) noexcept nogil
