"""Divides the unit cube into cells, one for each separate mode of the live points.

A set of points is cut by a plane wherever its projection, on a coordinate or on its main axis, has
a gap too wide for chance. Moves are valid for any cells; good ones only make them faster.
"""

cimport cython
from libc.math cimport INFINITY, fabs, log, log1p, sqrt
from libc.string cimport memcpy, memset

from fastmc._runtime.core cimport Arena, padded_size, vectors
from fastmc.mcmc._core.small_linalg cimport cholesky

cdef enum:
    BINS = 64
    MOST_CELLS = 256
    POWER_STEPS = 12

cdef double SURPRISE = 12       # minus the log of the chance of a gap at which we cut
cdef double SIGNIFICANT = 4.5   # standard errors, from which correlations are kept
cdef double LEAST_SPREAD = 1e-150


cdef struct Gap:
    double surprise, middle


cdef Gap widest_gap(const double* x, Py_ssize_t stride, Py_ssize_t count) noexcept nogil:
    """By the chance of a gap so wide, if the points went on as densely as on its sparser side."""
    cdef double least[BINS]
    cdef double most[BINS]
    cdef Py_ssize_t counts[BINS]
    cdef double low = INFINITY, high = -INFINITY, value, scale, edge, width, surprise
    cdef Py_ssize_t i, k, before
    cdef Gap best = Gap(0, 0)
    for i in range(count):
        low, high = min(low, x[i * stride]), max(high, x[i * stride])
    if not high - low > LEAST_SPREAD:
        return best
    scale = (BINS - 0.5) / (high - low)
    for k in range(BINS):
        least[k], most[k], counts[k] = INFINITY, -INFINITY, 0
    for i in range(count):
        value = x[i * stride]
        k = <Py_ssize_t>((value - low) * scale)
        least[k], most[k], counts[k] = min(least[k], value), max(most[k], value), counts[k] + 1
    before, edge = counts[0], most[0]
    for k in range(1, BINS):
        if not counts[k]:
            continue
        if not counts[k - 1] and edge > low and least[k] < high:
            width = least[k] - edge
            surprise = min((before - 1) * log1p(width / (edge - low)),
                           (count - before - 1) * log1p(width / (high - least[k])))
            if surprise > best.surprise:
                best = Gap(surprise, edge + width / 2)
        before, edge = before + counts[k], most[k]
    return best


@cython.final
cdef class Cells:
    """Of some points in rows. It has `count` cells, each with a centre and whitened axes."""

    def __init__(self, const double[:, ::1] points):
        cdef Py_ssize_t i, total = points.shape[0]
        self.size, self.padded, self.arena = points.shape[1], padded_size(points.shape[1]), Arena()
        if not total or not self.size:
            raise ValueError("there are no points")
        self.points = self.arena.doubles(total * self.padded)
        self.products = self.arena.doubles((self.size + 2) * self.padded)
        self.projections = self.arena.doubles(total)
        self.forks = <Fork*>self.arena.take(2 * MOST_CELLS * sizeof(Fork))
        self.cells = <Cell*>self.arena.take((MOST_CELLS + 1) * sizeof(Cell))
        for i in range(total):
            memcpy(self.points + i * self.padded, &points[i, 0], self.size * sizeof(double))
        self.fork_count = 1
        self.forks[0].below, self.forks[0].above = 0, total
        i = 0
        while i < self.fork_count:  # until its turn, a fork holds the range of its rows
            self.divide(i, self.forks[i].above - self.forks[i].below)
            i += 1

    cdef Py_ssize_t divide(self, Py_ssize_t index, Py_ssize_t count) except -1:
        cdef Fork* fork = self.forks + index
        cdef Py_ssize_t i, chosen = -1, first = fork.below, padded = self.padded
        cdef const double* rows = self.points + first * padded
        cdef Cell* cell = self.cells + self.count
        cdef double* normal = self.arena.doubles(3 * padded)
        cdef Gap gap, best
        cell.first, cell.count = first, count
        cell.centre, cell.spread = normal + padded, normal + 2 * padded
        self.correlate(cell)
        self.main_axis(cell, normal, self.products + self.size * padded)
        for i in range(count):
            self.projections[i] = vectors.dot(normal, rows + i * padded, padded)
        best = widest_gap(self.projections, 1, count)
        for i in range(self.size):
            gap = widest_gap(rows + i, padded, count)
            if gap.surprise >= best.surprise:
                best, chosen = gap, i
        if best.surprise > SURPRISE and self.fork_count + 2 < 2 * MOST_CELLS:
            if chosen >= 0:
                memset(normal, 0, padded * sizeof(double))
                normal[chosen] = 1
            fork.normal, fork.offset = normal, best.middle
            i = first + self.partition(cell, fork)
            if first < i < first + count:  # rounding may leave a side empty
                fork.below, fork.above = self.fork_count, self.fork_count + 1
                self.forks[fork.below] = Fork(NULL, 0, first, i, 0)
                self.forks[fork.above] = Fork(NULL, 0, i, first + count, 0)
                self.fork_count += 2
                return 0
        cell.axes = self.arena.doubles(self.size * padded)
        self.factorise(cell)
        fork.normal, fork.cell = NULL, self.count
        self.count += 1
        return 0

    cdef void correlate(self, Cell* cell) noexcept nogil:
        """Sets the centre and the spread, and leaves the correlations in `products`."""
        cdef Py_ssize_t i, j, k, size = self.size, padded = self.padded
        cdef const double* rows = self.points + cell.first * padded
        cdef double* products = self.products
        cdef double* offset = products + size * padded
        memset(products, 0, (size + 1) * padded * sizeof(double))
        for k in range(cell.count):
            vectors.add_scaled(cell.centre, 1.0 / cell.count, rows + k * padded, padded)
        for k in range(cell.count):
            for i in range(size):
                offset[i] = rows[k * padded + i] - cell.centre[i]
            for i in range(size):
                vectors.add_scaled(products + i * padded, offset[i], offset, padded_size(i + 1))
        for i in range(size):
            cell.spread[i] = sqrt(products[i * padded + i] / cell.count)
            if cell.spread[i] < LEAST_SPREAD:  # one point says nothing, and slices only shrink
                cell.spread[i] = 1 if cell.count == 1 else LEAST_SPREAD
        for i in range(size):
            for j in range(i):
                products[i * padded + j] /= cell.count * cell.spread[i] * cell.spread[j]
                products[j * padded + i] = products[i * padded + j]
            products[i * padded + i] = 1

    cdef void main_axis(self, const Cell* cell, double* axis, double* scratch) noexcept nogil:
        """The first principal component of the standardised points, by the power method."""
        cdef Py_ssize_t i, start = 0, padded = self.padded
        cdef double length, longest = 0
        for i in range(self.size):
            length = vectors.dot(self.products + i * padded, self.products + i * padded, padded)
            if length > longest:
                longest, start = length, i
        axis[start] = 1
        for _ in range(POWER_STEPS):
            for i in range(self.size):
                scratch[i] = vectors.dot(self.products + i * padded, axis, padded)
            length = sqrt(vectors.dot(scratch, scratch, padded))
            for i in range(self.size):
                axis[i] = scratch[i] / length
        for i in range(self.size):
            axis[i] /= cell.spread[i]

    cdef void factorise(self, Cell* cell) noexcept nogil:
        """Correlations that may be noise are dropped, since they would spoil jumps."""
        cdef Py_ssize_t i, j, size = self.size, padded = self.padded
        cdef double* matrix = self.products
        cdef double largest = 0, squares = 0, pairs = size * (size - 1) / 2.0
        for i in range(size):
            for j in range(i):
                largest = max(largest, fabs(matrix[i * padded + j]))
                squares += matrix[i * padded + j] ** 2
            matrix[i * padded + i] += 1e-14
        cdef bint is_dense = cell.count > size + 2 and (
            largest > 0.9 or largest * sqrt(<double>cell.count) > SIGNIFICANT
            or squares * cell.count > pairs + SIGNIFICANT * sqrt(2 * pairs) + SIGNIFICANT
        ) and cholesky(matrix, size, padded)
        cell.log_volume = 0
        for i in range(size):
            cell.axes[i * padded + i] = cell.spread[i]
            if is_dense:
                for j in range(i + 1):
                    cell.axes[j * padded + i] = cell.spread[i] * matrix[i * padded + j]
            cell.log_volume += log(cell.axes[i * padded + i])

    cdef Py_ssize_t partition(self, const Cell* cell, const Fork* fork) noexcept nogil:
        """Moves the rows below the plane to the front, and counts them."""
        cdef Py_ssize_t i, k, below = 0, padded = self.padded
        cdef double* rows = self.points + cell.first * padded
        for k in range(cell.count):
            if vectors.dot(fork.normal, rows + k * padded, padded) < fork.offset:
                for i in range(self.size):
                    rows[k * padded + i], rows[below * padded + i] = (
                        rows[below * padded + i], rows[k * padded + i]
                    )
                below += 1
        return below

    cdef Py_ssize_t cell_of(self, const double* point) noexcept nogil:
        """The point is padded with zeros."""
        cdef const Fork* fork = self.forks
        while fork.normal != NULL:
            if vectors.dot(fork.normal, point, self.padded) < fork.offset:
                fork = self.forks + fork.below
            else:
                fork = self.forks + fork.above
        return fork.cell
