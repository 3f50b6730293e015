cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport Arena


cdef struct Subsample:
    int64_t countdown, stride  # points until the next one that is kept, and between two of them
    Py_ssize_t count
    double* rows               # each a point and then its value


@cython.final
cdef class Visits:
    cdef Arena arena
    cdef object storage
    cdef Py_ssize_t size, capacity
    cdef double margin
    cdef double* floor     # the highest value kept, less the margin
    cdef Subsample* kinds  # above the floor, below it, and of zero density

    cdef void keep(self, Subsample* kind, const double* x, double value) noexcept nogil
    cdef void note_rows(self, const double* rows, Py_ssize_t stride, Py_ssize_t count,
                        const double* values) noexcept nogil


cdef inline void count_visit(Visits visits, Subsample* kind, const double* x,
                             double value) noexcept nogil:
    kind.countdown -= 1
    if kind.countdown <= 0:
        visits.keep(kind, x, value)


cdef inline void note_visit(Visits visits, const double* x, double value) noexcept nogil:
    # Branches, since a store whose address waits for the value would hold up the loads after it.
    if value > visits.floor[0]:
        count_visit(visits, visits.kinds, x, value)
    elif value == -INFINITY:
        count_visit(visits, visits.kinds + 2, x, value)
    else:
        count_visit(visits, visits.kinds + 1, x, value)
