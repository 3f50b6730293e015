"""Puts a batch of candidates in the place of the lowest live points.

The candidates are uniform above the level at which the batch began. They come in turn, and each
counts only if it is also above the level of that moment, where it is then uniform too. So a batch
gives just the run that single replacements would. Points that tie all die before any is replaced,
which measures a plateau by its share of the points (Fowlie, Handley and Su, 2021).
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, log, log1p
from libc.stdint cimport int64_t


cdef inline void add(int64_t* tree, Py_ssize_t size, Py_ssize_t place, int change) noexcept nogil:
    """A Fenwick tree counts the live points by their place in the order of the values."""
    place += 1
    while place <= size:
        tree[place] += change
        place += place & -place


cdef inline int64_t count_before(const int64_t* tree, Py_ssize_t place) noexcept nogil:
    cdef int64_t total = 0
    while place:
        total += tree[place]
        place &= place - 1
    return total


def replace(const double[::1] values, double[::1] births, double[::1] ranks, int64_t[::1] strands,
            Py_ssize_t given, Py_ssize_t wanted, list free, double level, double log_volume,
            double log_evidence, double top, double dlogz, double highest,
            int64_t most_deaths):
    """The first so many `given` points are live, and the others candidates. `wanted` stay live.

    A candidate that enters gets its level of birth, one of the `free` strands, and its insertion
    rank: a share, with ties broken by the uniform number that `ranks` held. Gives the indices of
    the dead and of the live, both by value; the three numbers as they are now; and whether the
    last three arguments, or a plateau, have ended the run. `top` is a value that the likelihood
    is known to reach.
    """
    cdef Py_ssize_t total = len(values), place, low, high, k
    by_value = np.argsort(values)
    sorted_values = np.asarray(values)[by_value]
    is_live_array, dead_array = (by_value < given).view(np.uint8), np.empty(total, np.int64)
    cdef const int64_t[::1] order = by_value
    cdef const double[::1] ladder = sorted_values
    cdef unsigned char[::1] is_live = is_live_array
    cdef int64_t[::1] dead = dead_array, places = np.empty(total, np.int64)
    cdef int64_t[::1] tie_ends = np.empty(total, np.int64), tie_starts = np.empty(total, np.int64)
    cdef int64_t[::1] tree = np.zeros(total + 1, np.int64)
    cdef int64_t[::1] spare = np.concatenate([np.array(free, np.int64), np.empty(total, np.int64)])
    cdef Py_ssize_t live = given, candidate = given, lowest = 0, deaths = 0, spares = len(free)
    cdef double best = -INFINITY, weight, margin = log(expm1(dlogz))
    cdef Py_ssize_t counted = 0  # the number of live points that `log_width` is for
    cdef double log_width = 0
    cdef bint has_ended = False
    with nogil:
        for place in range(total):
            places[order[place]], k = place, total - 1 - place
            low = place > 0 and ladder[place - 1] == ladder[place]
            high = place > 0 and ladder[k + 1] == ladder[k]
            tie_starts[place] = tie_starts[place - 1] if low else place
            tie_ends[k] = tie_ends[k + 1] if high else k + 1
            if is_live[place]:
                add(&tree[0], total, place, 1)
                best = ladder[place]
        while live >= wanted or candidate < total:
            if live < wanted:
                k, place, candidate = candidate, places[candidate], candidate + 1
                if values[k] > level:
                    low = count_before(&tree[0], tie_starts[place])
                    high = count_before(&tree[0], tie_ends[place])
                    ranks[k] = (low + ranks[k] * (high - low + 1)) / (live + 1)
                    spares, live, best = spares - 1, live + 1, max(best, values[k])
                    births[k], strands[k], is_live[place] = level, spare[spares], True
                    add(&tree[0], total, place, 1)
                continue
            while not is_live[lowest]:
                lowest += 1
            has_ended = (ladder[lowest] == best or ladder[lowest] > highest or deaths >= most_deaths
                         or max(best, top) + log_volume - log_evidence < margin)
            if has_ended:
                break
            level = ladder[lowest]
            for place in range(lowest, tie_ends[lowest]):
                if is_live[place]:
                    if live != counted:
                        counted, log_width = live, log(-expm1(-1.0 / live))
                    weight = level + log_volume + log_width
                    log_evidence = (max(weight, log_evidence)
                                    + log1p(exp(-fabs(weight - log_evidence))))
                    log_volume -= 1.0 / live
                    dead[deaths], spare[spares] = order[place], strands[order[place]]
                    is_live[place], deaths, spares, live = False, deaths + 1, spares + 1, live - 1
                    add(&tree[0], total, place, -1)
    free[:] = np.asarray(spare[:spares]).tolist()
    survivors = by_value[is_live_array.view(bool)]
    return dead_array[:deaths], survivors, level, log_volume, log_evidence, has_ended
