"""Statistics of each column of draws, with the columns on threads.

A request names a measure, and the series of a column that it is taken of.
"""

import functools

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.scheduler import run_blocks

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, ilogb, ldexp, sqrt
from libc.stdint cimport int64_t, uint64_t

from fastmc._runtime.bridge cimport error_is_pending
from fastmc._runtime.core cimport Arena, doubles_of, integers_of
from fastmc._runtime.scheduler cimport DONE, FAILED, BlockJob, Clock, must_abandon
from fastmc.diagnostics._native.coda_statistics cimport (
    bridge_energy,
    fit_two_states,
    spectrum_at_zero,
)
from fastmc.diagnostics._native.mixing cimport Chains, Series, joint_ess, mean_of, prepare, rhat
from fastmc.diagnostics._native.ranks cimport (
    Item,
    fold,
    interrupted,
    normal_quantile,
    quantile,
    score,
    sort,
)


cdef enum:
    MEAN, SD, SD_OF_SD, QUANTILE  # of all draws; the others are of a series
    RHAT, ESS, WITHIN, BETWEEN, SPECTRUM, BRIDGE, THINNING, SWITCH_ON, SWITCH_OFF

cdef enum:
    RAW, SQUARED, RANK, FOLDED, INSIDE, NEAR_MEDIAN

MEASURES = (
    "mean sd sd_of_sd quantile rhat ess within between spectrum bridge thinning switch_on "
    "switch_off"
).split()
SERIES = "raw squared rank folded inside near_median".split()


cdef struct Request:
    int measure, series
    double low, high


cdef struct Scratch:
    double* x  # the pieces, then the middle draws of odd chains; a draw is origin + unit * x
    double origin, unit, mean
    double two_states[3]
    Series series
    uint64_t* keys
    Item* order
    Item* kept  # `order` without the middle draws
    Clock* clock


def normal_scores(Py_ssize_t count):
    scores = np.zeros(count)
    cdef double* out = doubles_of(scores)
    cdef double z = 0
    cdef Py_ssize_t i
    for i in range(count // 2 - 1, -1, -1):
        z = normal_quantile((i + 0.625) / (count + 0.25), z)
        out[i], out[count - 1 - i] = z, -z
        if not i & 0xFFFF:
            PyErr_CheckSignals()
    return scores


remembered_scores = functools.lru_cache(maxsize=4)(normal_scores)


@cython.final
cdef class Columns(BlockJob):
    cdef Arena arena
    cdef Scratch** scratches
    cdef Request* requests
    cdef const char* data
    cdef const double* scores
    cdef double* results
    cdef int64_t* stuck
    cdef Py_ssize_t chains, draws, total, parts, length, count, group, request_count
    cdef Py_ssize_t strides[3]
    cdef bint sorts

    cdef bint gather(self, Scratch* scratch, int64_t column) noexcept nogil:
        """Whether the column is finite. Far or extreme draws are shifted and scaled exactly."""
        cdef Py_ssize_t chain, i, middle = self.length if self.total > self.count else self.draws
        cdef const char* start
        cdef double* x
        cdef double value, low, high, least = 0, most = 0
        for chain in range(self.chains):
            start = self.data + chain * self.strides[0] + column * self.strides[2]
            x = scratch.x + chain * self.parts * self.length
            low = high = (<const double*>start)[0]
            for i in range(self.draws):
                value = (<const double*>(start + i * self.strides[1]))[0]
                if value - value != 0 or interrupted(i, scratch.clock):
                    return False
                low, high = min(low, value), max(high, value)
                if i == middle:
                    scratch.x[self.count + chain] = value
                else:
                    x[i - (i > middle)] = value
            if low == high and self.stuck[column] < 0 and self.draws >= 4:
                self.stuck[column] = chain
            least, most = (min(least, low), max(most, high)) if chain else (low, high)
        value = max(fabs(least), fabs(most))
        scratch.origin = scratch.x[0] if 1024 * (most - least) < value else 0
        scratch.unit = ldexp(1, ilogb(value)) if value > 1e50 or 0 < value < 1e-50 else 1
        if scratch.origin or scratch.unit != 1:
            for i in range(self.total):
                scratch.x[i] = (scratch.x[i] - scratch.origin) / scratch.unit
        scratch.mean = mean_of(scratch.x, self.total)
        return True

    cdef bint rank(self, Scratch* scratch) noexcept nogil:
        cdef Py_ssize_t i, kept = 0
        if sort(scratch.order, scratch.x, scratch.keys, self.total, scratch.clock):
            return True
        if self.total > self.count:
            for i in range(self.total):
                scratch.kept[kept] = scratch.order[i]
                kept += scratch.order[i].index < self.count
                if interrupted(i, scratch.clock):
                    return True
        return False

    cdef bint make_series(self, Scratch* scratch, const Request* request) noexcept nogil:
        cdef Py_ssize_t i, count = self.count
        cdef const double* x = scratch.x
        cdef double* z = scratch.series.pieces.z
        cdef Item* folded = <Item*>scratch.keys
        cdef Clock* clock = scratch.clock
        cdef double low, high
        if request.series == RAW:
            for i in range(count):
                z[i] = x[i]
                if interrupted(i, clock):
                    return True
        elif request.series == SQUARED:
            for i in range(count):
                z[i] = (x[i] - scratch.mean) * (x[i] - scratch.mean)
                if interrupted(i, clock):
                    return True
        elif request.series == RANK:
            return score(z, scratch.kept, self.scores, count, clock)
        elif request.series == FOLDED:
            return fold(folded, scratch.kept, count, clock) or score(
                z, folded, self.scores, count, clock
            )
        elif request.series == INSIDE:
            low = quantile(scratch.order, self.total, request.low)
            high = quantile(scratch.order, self.total, request.high)
            for i in range(count):
                z[i] = (low <= x[i]) & (x[i] <= high)
                if interrupted(i, clock):
                    return True
        else:
            if fold(folded, scratch.order, self.total, clock):
                return True
            high = quantile(folded, self.total, 0.5)
            for i in range(self.total):
                z[folded[i].index] = folded[i].value <= high
        return count > 0xFFFF and must_abandon(clock)

    cdef double describe(self, Scratch* scratch, const Request* request) noexcept nogil:
        cdef double square, second = 0, fourth = 0
        cdef Py_ssize_t i, n = self.total
        if request.measure == MEAN:
            return scratch.origin + scratch.unit * scratch.mean
        if request.measure == QUANTILE:
            return scratch.origin + scratch.unit * quantile(scratch.order, n, request.high)
        for i in range(n):
            square = (scratch.x[i] - scratch.mean) * (scratch.x[i] - scratch.mean)
            second += square
            fourth += square * square
        if request.measure == SD:
            return scratch.unit * sqrt(second / (n - 1))
        return scratch.unit * sqrt(max(fourth / second - second / n, 0) / 4)

    cdef double measure(self, Scratch* scratch, int measure) noexcept nogil:
        cdef const Chains* pieces = &scratch.series.pieces
        if measure == RHAT:
            return rhat(&scratch.series)
        if measure == ESS:
            return joint_ess(&scratch.series)
        if measure == WITHIN or measure == BETWEEN:
            return (pieces.within if measure == WITHIN else pieces.between) * scratch.unit ** 2
        # These two are given as square roots, which cannot overflow.
        if measure == SPECTRUM:
            return sqrt(spectrum_at_zero(pieces.z, self.length, scratch.clock)) * scratch.unit
        if measure == BRIDGE:
            return sqrt(bridge_energy(pieces.z, self.length)) * scratch.unit
        if measure == THINNING:
            fit_two_states(pieces.z, self.length, scratch.two_states, scratch.clock)
        return scratch.two_states[measure - THINNING]

    cdef int run_block(self, int64_t block, int worker, Clock* clock) noexcept nogil:
        cdef Scratch* scratch = self.scratches[worker]
        cdef double* out = self.results + block * self.request_count
        cdef const Request* request
        cdef const Request* made = NULL
        cdef Py_ssize_t i
        scratch.clock = scratch.series.clock = clock
        if not self.gather(scratch, block) or (self.sorts and self.rank(scratch)):
            return FAILED if clock.stopping else DONE
        for i in range(self.request_count):
            request = self.requests + i
            if request.measure < RHAT:
                out[i] = self.describe(scratch, request)
            elif self.draws >= 4:
                if not (made and made.series == request.series and made.low == request.low
                        and made.high == request.high):
                    if self.make_series(scratch, request):
                        return FAILED
                    prepare(&scratch.series)
                    made = request
                out[i] = self.measure(scratch, request.measure)
            if error_is_pending() or (self.count > 0xFFFF and must_abandon(clock)):
                return FAILED
        return DONE

    cdef Scratch* new_scratch(self) except NULL:
        cdef Arena arena = self.arena
        cdef Scratch* scratch = <Scratch*>arena.take(sizeof(Scratch))
        cdef Py_ssize_t pieces = self.chains * self.parts, joint = pieces // self.group
        scratch.x, scratch.series.covariance = arena.doubles(self.total), arena.doubles(self.length)
        scratch.series.parts, scratch.series.group = self.parts, self.group
        scratch.series.pieces = Chains(
            arena.doubles(self.total), arena.doubles(pieces), pieces, self.length, 0, 0
        )
        if self.group > 1:
            scratch.series.ensembles = Chains(
                arena.doubles(joint * self.length), arena.doubles(joint), joint, self.length, 0, 0
            )
        if self.sorts:
            scratch.keys = <uint64_t*>arena.doubles(2 * self.total)
            scratch.kept = scratch.order = <Item*>arena.doubles(2 * self.total)
            if self.total > self.count:
                scratch.kept = <Item*>arena.doubles(2 * self.total)
        return scratch


def column_statistics(draws, requests, bint split, Py_ssize_t group, int threads):
    """For an aligned float64 array (chain, draw, column) whose ensembles have `group` walkers.

    Gives the results as (request, column), and for each column its first constant chain or -1.
    """
    cdef Columns job = Columns()
    results = np.full((draws.shape[2], len(requests)), np.nan)
    stuck = np.full(draws.shape[2], -1, np.int64)
    job.results, job.stuck = doubles_of(results), integers_of(stuck)
    job.chains, job.draws, job.group = draws.shape[0], draws.shape[1], group
    job.parts = 2 if split and job.draws >= 4 else 1
    job.length, job.total = job.draws // job.parts, job.chains * job.draws
    job.count = job.chains * job.parts * job.length
    job.data, job.strides = <const char*><size_t>draws.__array_interface__["data"][0], draws.strides
    job.arena, job.request_count = Arena(), len(requests)
    job.requests = <Request*>job.arena.take(len(requests) * sizeof(Request))
    ranks = False
    for i, (measure, series, low, high) in enumerate(requests):
        job.requests[i] = Request(MEASURES.index(measure), SERIES.index(series), low, high)
        job.sorts |= measure == "quantile" or SERIES.index(series) >= RANK
        ranks |= series in ("rank", "folded")
    room = float(job.total) * threads * (80 if job.sorts else 32)
    checks.fits_in_memory("the diagnostics of one parameter", room, "thin the draws")
    checks.count("the number of draws of one parameter", job.total, 1, 2**32 - 1)
    if ranks:
        scores = (remembered_scores if job.count <= 1 << 17 else normal_scores)(job.count)
        job.scores = doubles_of(scores)
    job.scratches = <Scratch**>job.arena.take(threads * sizeof(Scratch*))
    for i in range(threads):
        job.scratches[i] = job.new_scratch()
    run_blocks(job, draws.shape[2], threads)
    return results.T, stuck
