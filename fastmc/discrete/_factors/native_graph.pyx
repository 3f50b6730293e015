"""The native view of a factor graph, and its colouring."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp
from libc.stdint cimport int64_t
from libc.string cimport memset

from fastmc._runtime.core cimport doubles_of, integers_of


@cython.final
cdef class NativeGraph:
    """The arrays of a FactorGraph, and the factors around each variable."""

    def __init__(self, sizes, starts, scope, strides, offsets, log_tables):
        self.given = sizes, starts, scope, strides, offsets, log_tables
        self.variables, self.factors = len(sizes), len(offsets)
        self.most_states = sizes.max(initial=1)
        self.sizes, self.starts = integers_of(sizes), integers_of(starts)
        self.scope, self.strides = integers_of(scope), integers_of(strides)
        self.offsets, self.log_tables = integers_of(offsets), doubles_of(log_tables)
        order = np.argsort(scope, kind="stable")
        self.derived = (
            np.append(0, np.cumsum(sizes)),
            np.append(0, np.cumsum(np.bincount(scope, minlength=len(sizes)))),
            np.repeat(np.arange(len(offsets)), np.diff(starts))[order],
            strides[order],
        )
        self.state_starts = integers_of(self.derived[0])
        self.touch_starts = integers_of(self.derived[1])
        self.touched = integers_of(self.derived[2])
        self.touch_strides = integers_of(self.derived[3])

    def __reduce__(self):
        return NativeGraph, self.given

    def colours(self):
        return colour(self.derived[1], self.derived[2], self.given[1], self.given[2])

    def extremes(self):
        """Each factor's least and greatest finite log entry, and whether it has a zero."""
        out = np.zeros((3, self.factors))
        cdef double* found = doubles_of(out)
        cdef int64_t digits[MOST_AXES]
        cdef int64_t factor, entry
        cdef double low, high, value
        memset(digits, 0, sizeof(digits))
        for factor in range(self.factors):
            low, high, entry = INFINITY, -INFINITY, self.offsets[factor]
            while entry >= 0:
                value = self.log_tables[entry]
                if value == -INFINITY:
                    found[2 * self.factors + factor] = 1
                else:
                    low, high = min(low, value), max(high, value)
                entry = next_entry(self, factor, entry, digits)
            if low <= high:
                found[factor], found[self.factors + factor] = low, high
        return out[0], out[1], out[2] > 0


def colour(group_starts, groups, member_starts, members):
    """Greedy colours, such that a variable differs from all other members of its groups."""
    cdef int64_t variable, at, other, chosen, count = len(group_starts) - 1
    colours, marks = np.full(count, count), np.full(count + 1, -1)
    cdef int64_t* out = integers_of(colours)
    cdef int64_t* taken_for = integers_of(marks)
    cdef const int64_t* first_group = integers_of(group_starts)
    cdef const int64_t* group = integers_of(groups)
    cdef const int64_t* first_member = integers_of(member_starts)
    cdef const int64_t* member = integers_of(members)
    for variable in range(count):
        for at in range(first_group[variable], first_group[variable + 1]):
            for other in range(first_member[group[at]], first_member[group[at] + 1]):
                taken_for[out[member[other]]] = variable
        chosen = 0
        while taken_for[chosen] == variable:
            chosen += 1
        out[variable] = chosen
    return colours


cdef double exponentiate(double* values, int64_t size, double beta, double* top) noexcept nogil:
    """Turns logarithms into weights relative to the greatest, `top`, and returns their sum."""
    cdef int64_t index
    cdef double total = 0, high = -INFINITY
    for index in range(size):
        high = max(high, values[index])
    for index in range(size):
        if values[index] == -INFINITY:
            values[index] = 0
        else:
            values[index] = 1 if values[index] == high else exp(beta * (values[index] - high))
        total += values[index]
    top[0] = high
    return total
