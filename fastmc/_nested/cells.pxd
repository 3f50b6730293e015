cimport cython

from fastmc._runtime.core cimport Arena


# A plane, or a leaf if `normal` is NULL.
cdef struct Fork:
    double* normal
    double offset
    Py_ssize_t below, above, cell


cdef struct Cell:
    Py_ssize_t first, count  # of its rows in `points`
    double* centre
    double* spread           # the standard deviation of each coordinate
    double* axes             # rows: the columns of the Cholesky factor of its covariance
    double log_volume


@cython.final
cdef class Cells:
    cdef Arena arena
    cdef readonly Py_ssize_t size, count
    cdef Py_ssize_t padded, fork_count
    cdef double* points
    cdef double* products
    cdef double* projections
    cdef Fork* forks
    cdef Cell* cells

    cdef Py_ssize_t divide(self, Py_ssize_t index, Py_ssize_t count) except -1
    cdef void correlate(self, Cell* cell) noexcept nogil
    cdef void main_axis(self, const Cell* cell, double* axis, double* scratch) noexcept nogil
    cdef void factorise(self, Cell* cell) noexcept nogil
    cdef Py_ssize_t partition(self, const Cell* cell, const Fork* fork) noexcept nogil
    cdef Py_ssize_t cell_of(self, const double* point) noexcept nogil
