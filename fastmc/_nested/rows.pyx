"""The likelihood at given points of the cube."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport Arena, doubles_of
from fastmc._runtime.scheduler cimport BlockJob, Clock
from fastmc.model._densities.density cimport Density, evaluate_rows


@cython.final
cdef class RowsJob(BlockJob):
    """The values of given points, in blocks of `block`, with a density for each thread."""

    cdef list owners
    cdef Arena arena
    cdef void** densities
    cdef Py_ssize_t size, block, count, first_copied
    cdef tuple arrays
    cdef const double* points
    cdef const double* copied
    cdef double* values

    def __init__(self, densities, Py_ssize_t block):
        self.owners, self.arena, self.block = list(densities), Arena(), block
        self.add_needs(*densities)
        self.size = densities[0].size
        self.densities = <void**>self.arena.take(len(densities) * sizeof(void*))
        for k, density in enumerate(densities):
            self.densities[k] = <void*><Density?>density

    def prepare(self, points):
        """Gives the array that the blocks fill."""
        if points.shape[1:] != (self.size,):
            raise ValueError("the points do not fit the density")
        # A row's last vector may be read whole, so the last blocks get a copy with room for that.
        self.count, self.first_copied = len(points), max(len(points) - 8, 0)
        self.first_copied -= self.first_copied % self.block
        points, values = np.ascontiguousarray(points), np.empty(self.count)
        copied = np.concatenate([points[self.first_copied:].ravel(), np.zeros(8)])
        self.arrays = points, copied, values
        self.points, self.copied = doubles_of(points), doubles_of(copied)
        self.values = doubles_of(values)
        return values

    cdef int run_block(self, int64_t block, int worker, Clock* clock) noexcept nogil:
        cdef Py_ssize_t first = block * self.block
        cdef void* density = self.densities[worker]
        cdef const double* rows = self.points + first * self.size
        if first >= self.first_copied:
            rows = self.copied + (first - self.first_copied) * self.size
        (<Density>density).counters.clock = clock
        cdef int status = evaluate_rows(<Density>density, rows, self.size,
                                        min(self.block, self.count - first), self.values + first)
        (<Density>density).counters.clock = NULL
        return status
