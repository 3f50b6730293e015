"""Ellipsoids around the live points, from which candidates are drawn in few dimensions.

Each holds its points even when any one of them is left out of its fit. It is then enlarged, the
more so the fewer they are, and the more they thin out towards its edge, as in a corner or the neck
of a funnel. A set is split in two as long as that makes the whole much smaller.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, M_PI, exp, fabs, lgamma, log, log1p, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove, memset

from fastmc._nested.cells cimport Cell, Cells
from fastmc._runtime.core cimport Arena, Stream, doubles_of, padded_size, vectors
from fastmc._runtime.csrc cimport fm_normals, fm_stream, fm_uniform
from fastmc.mcmc._core.small_linalg cimport cholesky

cdef enum:
    SPARE_POINTS = 3     # that a fit needs, beyond one for each dimension
    FEWEST_TO_SPLIT = 3  # times the points that a fit needs
    OUTERMOST = 5        # points, whose distances tell how far the region goes on
    LLOYD_STEPS = 3
    MOST_DEPTH = 24
    SIZE = 10            # the most dimensions
    STRIDE = 16          # that, padded
    TRIANGLE = 55        # the entries of a triangular matrix of that order

MOST_SIZE = SIZE

cdef double ENLARGE = 1.2, ENLARGE_FEW = 6  # a volume grows by ENLARGE + that * size / points
cdef double MOST_MISFIT = 2
cdef double WORTH_A_SPLIT = log(0.7)


cdef struct Ellipsoid:
    double log_volume
    double misfit  # the volume that its points reach, over that of a filled one with their spread
    double centre[SIZE]
    double factor[TRIANGLE]  # maps the unit ball to it; a lower triangle, by rows


cdef inline double log_add(double a, double b) noexcept nogil:
    return max(a, b) + log1p(exp(-fabs(a - b)))


cdef inline void keep_largest(double* largest, const double* x, Py_ssize_t count) noexcept nogil:
    """So many as `OUTERMOST`, in falling order."""
    cdef Py_ssize_t i, k
    memset(largest, 0, OUTERMOST * sizeof(double))
    for k in range(count):
        if x[k] > largest[OUTERMOST - 1]:
            i = OUTERMOST - 1
            while i and x[k] > largest[i - 1]:
                largest[i], i = largest[i - 1], i - 1
            largest[i] = x[k]


cdef inline bint holds(const Ellipsoid* part, const double* point, Py_ssize_t size) noexcept nogil:
    cdef double white[SIZE]
    cdef const double* row = &part.factor[0]
    cdef double rest, squares = 0
    cdef Py_ssize_t i, j
    for i in range(size):
        rest = point[i] - part.centre[i]
        for j in range(i):
            rest -= row[j] * white[j]
        white[i] = rest / row[i]
        squares, row = squares + white[i] * white[i], row + i + 1
    return squares <= 1


@cython.final
cdef class Union:
    """Around points that fill a region of about exp(`log_volume`). It may be empty.

    At the end each volume is multiplied by its misfit, up to `MOST_MISFIT`, or by `margin` if that
    is more. In the union's own `log_volume` overlaps count twice.
    """

    cdef readonly Py_ssize_t size, count
    cdef readonly double log_volume
    cdef Arena arena
    cdef object storage
    cdef Ellipsoid* parts
    cdef double least      # the log volume for each point
    cdef double log_ball   # that of the unit ball
    cdef double* rows      # the points, `padded` apart
    cdef double* offsets   # from the centre of the last fit: one coordinate after the other
    cdef double* white     # as many again, and `lengths` one more
    cdef double* lengths
    cdef Py_ssize_t padded

    def __init__(self, Cells cells not None, double log_volume, double margin):
        if cells.size > SIZE:
            raise ValueError("there are too many dimensions")
        cdef Py_ssize_t k, total = 0, size = cells.size
        for k in range(cells.count):
            total += cells.cells[k].count
        self.size, self.padded, self.arena = size, cells.padded, Arena()
        self.least = log_volume - log(total)
        self.log_ball = size / 2.0 * log(M_PI) - lgamma(size / 2.0 + 1)
        self.rows = self.arena.doubles(total * self.padded)
        self.offsets = self.arena.doubles(size * padded_size(total))
        self.white = self.arena.doubles(size * padded_size(total))
        self.lengths = self.arena.doubles(padded_size(total))
        memcpy(self.rows, cells.points, total * self.padded * sizeof(double))
        # No cell or split adds more than a part for each point; those being tried come on top.
        self.storage = np.empty((total + MOST_DEPTH + 2) * sizeof(Ellipsoid) // sizeof(double))
        self.parts = <Ellipsoid*>doubles_of(self.storage)
        self.cover_cells(cells)
        self.log_volume = self.total_from(0) if self.count else INFINITY
        cdef Ellipsoid whole
        cdef double growth
        if cells.count > 1 and self.fit(&whole, 0, total) and whole.log_volume < self.log_volume:
            self.parts[0], self.count = whole, 1
        for k in range(self.count):
            growth = max(margin, min(self.parts[k].misfit, MOST_MISFIT))
            self.resize(self.parts + k, self.parts[k].log_volume + log(growth))
        if self.count:
            self.log_volume = self.total_from(0)

    cdef int cover_cells(self, Cells cells) except -1:
        cdef Py_ssize_t i, k, largest = 0
        cdef const Cell* cell
        unfit = []
        for k in range(cells.count):
            cell = cells.cells + k
            if not self.cover(cell.first, cell.count, cell.spread, 0):
                unfit.append(k)
        if not self.count:
            return 0
        for k in range(self.count):
            if self.parts[k].log_volume > self.parts[largest].log_volume:
                largest = k
        for k in unfit:  # each of their points borrows a shape
            for i in range(cells.cells[k].first, cells.cells[k].first + cells.cells[k].count):
                self.parts[self.count] = self.parts[largest]
                memcpy(self.parts[self.count].centre, self.rows + i * self.padded,
                       self.size * sizeof(double))
                self.count += 1
        return 0

    cdef bint cover(self, Py_ssize_t first, Py_ssize_t count, const double* spread,
                    int depth) noexcept nogil:
        """Adds parts around those rows, if they have a fit. Distances are in units of `spread`."""
        cdef Py_ssize_t place = self.count, size = self.size
        if not self.fit(self.parts + place, first, count):
            return False
        self.count += 1
        cdef double goal = self.parts[place].log_volume + WORTH_A_SPLIT
        if (count < FEWEST_TO_SPLIT * (size + SPARE_POINTS) or depth == MOST_DEPTH
                or self.least + log(ENLARGE * count + 2 * ENLARGE_FEW * size) > goal):
            return True
        cdef Py_ssize_t half = self.split(first, count, spread)
        if (self.cover(first, half, spread, depth + 1)
                and self.cover(first + half, count - half, spread, depth + 1)
                and self.total_from(place + 1) < goal):
            self.count -= 1
            memmove(self.parts + place, self.parts + place + 1,
                    (self.count - place) * sizeof(Ellipsoid))
        else:
            self.count = place + 1
        return True

    cdef bint fit(self, Ellipsoid* part, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """False if the points are too few or flat."""
        cdef Py_ssize_t i, j, k, size = self.size, span = padded_size(count)
        if count < size + SPARE_POINTS:
            return False
        cdef double matrix[SIZE * STRIDE]
        cdef double* column
        cdef double total, farthest
        memset(matrix, 0, size * STRIDE * sizeof(double))
        for i in range(size):
            column, total = self.offsets + i * span, 0
            for k in range(count):
                column[k] = self.rows[(first + k) * self.padded + i]
                total += column[k]
            part.centre[i] = total = total / count
            for k in range(count):
                column[k] -= total
            memset(column + count, 0, (span - count) * sizeof(double))
            for j in range(i + 1):
                matrix[i * STRIDE + j] = vectors.dot(column, self.offsets + j * span, span) / count
        if not cholesky(matrix, size, STRIDE):
            return False
        memset(self.lengths, 0, count * sizeof(double))
        part.log_volume = self.log_ball
        for i in range(size):
            column, total = self.white + i * span, matrix[i * STRIDE + i]
            memset(column, 0, span * sizeof(double))
            vectors.add_scaled(column, 1 / total, self.offsets + i * span, span)
            for j in range(i):
                vectors.add_scaled(column, -matrix[i * STRIDE + j] / total, self.white + j * span,
                                   span)
            for k in range(count):
                self.lengths[k] += column[k] * column[k]
            memcpy(part.factor + i * (i + 1) // 2, matrix + i * STRIDE, (i + 1) * sizeof(double))
            part.log_volume += log(total)
        cdef double longest[OUTERMOST]
        keep_largest(longest, self.lengths, count)
        farthest, part.misfit = longest[0], (longest[OUTERMOST - 1] / (size + 2)) ** (size / 2.0)
        if not 0 < farthest < count - 1 - 1e-6:
            return False
        farthest *= count / (count - 1 - farthest)  # when left out, by Sherman and Morrison
        if count >= OUTERMOST * (size + SPARE_POINTS):
            farthest *= longest[0] / longest[OUTERMOST - 1]
        total = max(part.log_volume + size / 2.0 * log(farthest), self.least + log(count))
        self.resize(part, total + log(ENLARGE + ENLARGE_FEW * size / count))
        return True

    cdef void resize(self, Ellipsoid* part, double log_volume) noexcept nogil:
        cdef double scale = exp((log_volume - part.log_volume) / self.size)
        cdef Py_ssize_t k
        for k in range(self.size * (self.size + 1) // 2):
            part.factor[k] *= scale
        part.log_volume = log_volume

    cdef Py_ssize_t split(self, Py_ssize_t first, Py_ssize_t count,
                          const double* spread) noexcept nogil:
        """Sorts the rows of the last fit into two clusters by k-means, and counts the first."""
        cdef Py_ssize_t i, k, farthest = 0, ahead = 0, size = self.size, span = padded_size(count)
        cdef double* heights = self.white
        cdef double* sides = self.lengths
        cdef double normal[SIZE]
        cdef double offset = 0, these, those
        memset(heights, 0, span * sizeof(double))
        for i in range(size):
            these = 1 / spread[i] ** 2
            for k in range(count):
                heights[k] += these * self.offsets[i * span + k] ** 2
        for k in range(count):
            if heights[k] > heights[farthest]:
                farthest = k
        for i in range(size):
            normal[i] = self.offsets[i * span + farthest]
        for _ in range(LLOYD_STEPS + 1):
            memset(heights, 0, span * sizeof(double))
            for i in range(size):
                these = normal[i] / spread[i] ** 2
                vectors.add_scaled(heights, these, self.offsets + i * span, span)
            ahead = 0
            for k in range(count):
                sides[k] = heights[k] > offset
                ahead += heights[k] > offset
            if not 0 < ahead < count:
                return 0
            offset = 0
            for i in range(size):  # the offsets sum to zero, so one sum gives both means
                these = vectors.dot(sides, self.offsets + i * span, count)
                these, those = these / ahead, -these / (count - ahead)
                normal[i] = these - those
                offset += normal[i] * (these + those) / (2 * spread[i] ** 2)
        cdef double* rows = self.rows + first * self.padded
        cdef double* row = rows
        for k in range(count):
            if sides[k]:
                for i in range(size):
                    row[i], rows[k * self.padded + i] = rows[k * self.padded + i], row[i]
                row += self.padded
        return ahead

    cdef double total_from(self, Py_ssize_t first) noexcept nogil:
        cdef double total = self.parts[first].log_volume
        cdef Py_ssize_t k
        for k in range(first + 1, self.count):
            total = log_add(total, self.parts[k].log_volume)
        return total

    def draw(self, Stream stream not None, Py_ssize_t tries):
        """Independent uniform points of the union within the cube: at most so many."""
        if not self.count:
            raise ValueError("the union is empty")
        points = np.empty((tries, self.size))
        cdef double* out = doubles_of(points)
        cdef Py_ssize_t k, chosen, kept = 0, size = self.size
        cdef double[::1] shares = np.empty(self.count)
        cdef double place = 0
        for k in range(self.count):
            shares[k] = place = place + exp(self.parts[k].log_volume - self.log_volume)
        starts, neighbours = self.earlier_neighbours()
        cdef const int64_t[::1] start = starts, neighbour = neighbours
        with nogil:
            for _ in range(tries):
                place, chosen = fm_uniform(stream.raw), 0
                for k in range(self.count - 1):
                    chosen += shares[k] < place
                if not draw_within(self.parts + chosen, stream.raw, out + kept * size, size):
                    continue
                for k in range(start[chosen], start[chosen + 1]):  # an overlap is the first part's
                    if holds(self.parts + neighbour[k], out + kept * size, size):
                        break
                else:
                    kept += 1
        return points[:kept]

    cdef tuple earlier_neighbours(self):
        """For each part, the earlier ones whose boxes meet its own, as a sparse matrix's rows."""
        cdef Py_ssize_t i, j, k, size = self.size
        cdef double[:, ::1] reach = np.zeros((self.count, size))
        cdef const Ellipsoid* parts = self.parts
        starts, found = [0], []
        for k in range(self.count):
            for i in range(size):
                for j in range(i + 1):
                    reach[k, i] += parts[k].factor[i * (i + 1) // 2 + j] ** 2
                reach[k, i] = sqrt(reach[k, i])
            for j in range(k):
                for i in range(size):
                    if fabs(parts[k].centre[i] - parts[j].centre[i]) > reach[k, i] + reach[j, i]:
                        break
                else:
                    found.append(j)
            starts.append(len(found))
        return np.array(starts, np.int64), np.array(found, np.int64)


cdef inline bint draw_within(const Ellipsoid* part, fm_stream* random, double* out,
                             Py_ssize_t size) noexcept nogil:
    """False if the point lies outside the cube."""
    cdef double normals[STRIDE]
    cdef const double* row = &part.factor[0]
    cdef double along, squares = 0
    cdef Py_ssize_t i, j
    cdef bint is_inside = True
    fm_normals(random, normals, size + 2)  # on a sphere with two more, the rest fill the ball
    for i in range(size + 2):
        squares += normals[i] * normals[i]
    cdef double scale = 1 / sqrt(squares)
    for i in range(size):
        along = 0
        for j in range(i + 1):
            along += row[j] * normals[j]
        out[i], row = part.centre[i] + scale * along, row + i + 1
        is_inside &= (0 < out[i]) & (out[i] < 1)
    return is_inside
