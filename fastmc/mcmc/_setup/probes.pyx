"""Looking at a density at points of our own choice, to see how wide it is along each axis."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from fastmc._runtime.bridge cimport raise_pending_error
from fastmc._runtime.core cimport Arena, doubles_of, integers_of, padded_size
from fastmc.model._densities.density cimport Density


cdef enum:
    MOST_GROUPS = 256  # more coordinates than this are measured in groups of neighbours
    MOST_TRIALS = 40

cdef double ORDINARY_SIZE = 1e3  # between this and its inverse, a value suggests no scale
cdef double LARGEST_SCALE = 1e140  # and its inverse is the smallest, so that squares stay finite
cdef double SHORTEST_SHARE = 1e-15  # of a coordinate; a shorter step is lost in rounding
cdef double ROUNDING = 1e-11  # of a log density, with room for long sums
cdef double BEND_TOLERANCE = 5  # the factor by which a second difference may miss its goal
cdef double COSTLY_NANOSECONDS = 10_000  # from here on, the trials are worth saving
cdef double FIRST_LEAP = 8  # a step that shows nothing changes by this factor, then by its square

# What a function raises outside its domain. These points are our guesses, and no chain's.
DOMAIN_ERRORS = (ArithmeticError, LookupError, RuntimeError, ValueError)


@cython.final
cdef class Probe:
    """A `Density`, or a function that gives value and gradient, with -inf wherever it fails."""

    def __init__(self, source, Py_ssize_t size, bint has_gradient):
        self.size, self.has_gradient, self.arena = size, has_gradient, Arena()
        if isinstance(source, Density):
            self.density, self.uses_blas = source, source.uses_blas
            if size != self.density.size or has_gradient > self.density.has_gradient:
                raise ValueError("the size or the request does not fit this density")
        else:
            self.function = source

    cdef double* vector(self, values) except NULL:
        """A padded copy, or zeros for None, that lives as long as the probe."""
        cdef double* vector = self.arena.doubles(padded_size(self.size))
        if values is not None:
            values = np.ascontiguousarray(values, float).reshape(self.size)
            memcpy(vector, doubles_of(values), self.size * sizeof(double))
        return vector

    cdef object array(self, const double* values):
        array = np.empty(self.size)
        memcpy(doubles_of(array), values, self.size * sizeof(double))
        return array

    cdef double value(self, const double* x, double* gradient) except? -1:
        """`gradient` may be NULL."""
        cdef double value = -INFINITY
        PyErr_CheckSignals()
        try:
            if self.density is None:
                value, slope = self.function(self.array(x))
                if gradient != NULL and isfinite(value):
                    slope = np.ascontiguousarray(slope, float).reshape(self.size)
                    memcpy(gradient, doubles_of(slope), self.size * sizeof(double))
            elif self.density.compute(x, gradient, &value):
                raise_pending_error()
        except DOMAIN_ERRORS:
            return -INFINITY
        return value if isfinite(value) else -INFINITY


cdef struct Axis:
    const double* centre
    double* point        # equals the centre between uses
    const double* unit   # of each coordinate
    const int64_t* members
    Py_ssize_t count
    double value         # at the centre


cdef double bend(Probe probe, const Axis* axis, double step) except? -1:
    """The size of the second difference; beside a wall, twice that of the first."""
    cdef double changes[2]
    cdef Py_ssize_t side, k, i
    for side in range(2):
        for k in range(axis.count):
            i = axis.members[k]
            axis.point[i] = axis.centre[i] + (1 if (side + k) % 2 else -1) * step * axis.unit[i]
        changes[side] = probe.value(axis.point, NULL) - axis.value
    for k in range(axis.count):
        axis.point[axis.members[k]] = axis.centre[axis.members[k]]
    if min(changes[0], changes[1]) == -INFINITY:
        return 2 * fabs(max(changes[0], changes[1])) / axis.count
    return fabs(changes[0] + changes[1]) / axis.count


cdef double width_along(Probe probe, const Axis* axis, double hint) except? -1:
    """In units of the axis; 1 where the density is flat, noisy, or jumps at the centre itself.

    The second difference of a normal density is (step / sd)**2. Steps follow that rule, and once
    one was too short and one too long, every other step bisects those. A `hint` other than zero
    is a width to try before that search.
    """
    cdef Py_ssize_t first = axis.members[0]
    cdef double unit = axis.unit[first], goal = max(1, ROUNDING * fabs(axis.value))
    cdef double least = max(SHORTEST_SHARE * fabs(axis.centre[first]), 1 / LARGEST_SCALE) / unit
    cdef double most = LARGEST_SCALE / unit
    cdef double step = 1, low = 0, high = INFINITY, leap = FIRST_LEAP, found, guess
    cdef int trial
    if least < hint < most:
        guess = hint * sqrt(goal)
        found = bend(probe, axis, guess)
        if goal / BEND_TOLERANCE < found < goal * BEND_TOLERANCE:
            return max(guess / sqrt(found), 1 / LARGEST_SCALE / unit)
    for trial in range(MOST_TRIALS):
        found = bend(probe, axis, step)
        if goal / BEND_TOLERANCE < found < goal * BEND_TOLERANCE:
            return max(step / sqrt(found), 1 / LARGEST_SCALE / unit)
        if found < goal:
            low = step
        else:
            high = step
        if high < 2 * low:
            return low / sqrt(goal)
        guess = min(max(step * sqrt(goal / found), step / leap), step * leap)
        if low and high < INFINITY and (trial % 2 or not low < guess < high):
            guess = sqrt(low) * sqrt(high)
        guess, leap = min(max(guess, least), most), min(leap * leap, LARGEST_SCALE)
        if guess == step:
            break
        step = guess
    return 1 / sqrt(goal)


cdef measure_groups(Probe probe, Axis* axis, double* unit, block):
    """Multiplies each unit in the block by the width along its group."""
    cdef const int64_t* members = integers_of(block)
    cdef Py_ssize_t k, first = 0, total = len(block)
    cdef Py_ssize_t group = (total + MOST_GROUPS - 1) // MOST_GROUPS
    cdef double width, hint = 0
    cdef bint is_costly = probe.density is not None and probe.density.cost > COSTLY_NANOSECONDS
    while first < total and axis.value > -INFINITY:
        axis.members, axis.count = members + first, min(group, total - first)
        width = width_along(probe, axis, hint / unit[axis.members[0]])
        for k in range(axis.count):
            unit[axis.members[k]] *= width
        if is_costly:  # neighbours are mostly alike, and a search takes three trials or more
            hint = unit[axis.members[0]]
        first += group


def axis_scales(Probe probe not None, point, block):
    """The density's width along each axis through the point, and 1 outside the block.

    For a normal density these are the conditional standard deviations, wherever the point lies.
    """
    scales, block = np.ones(probe.size), np.ascontiguousarray(block, np.int64)
    cdef double* unit = doubles_of(scales)
    cdef const int64_t* members = integers_of(block)
    cdef Py_ssize_t k
    cdef double size
    cdef Axis axis
    axis.centre, axis.point, axis.unit = probe.vector(point), probe.vector(point), unit
    axis.value = probe.value(axis.centre, NULL)
    for k in range(len(block)):
        size = fabs(axis.centre[members[k]])
        if size > ORDINARY_SIZE or 1 / LARGEST_SCALE < size < 1 / ORDINARY_SIZE:
            unit[members[k]] = min(size / FIRST_LEAP, LARGEST_SCALE)
    if len(block) > MOST_GROUPS:
        # A group keeps the ratios of its units, and a tiny value may be mere chance or rounding.
        # So those with units of their own form other groups, in order of size.
        is_ordinary = scales[block] == 1
        others, block = block[~is_ordinary], block[is_ordinary]
        measure_groups(probe, &axis, unit, others[np.argsort(scales[others], kind="stable")])
    measure_groups(probe, &axis, unit, block)
    return scales
