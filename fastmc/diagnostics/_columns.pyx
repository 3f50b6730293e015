"""Rank R-hat and effective sample sizes of split chains (Vehtari et al. 2021), column by column."""

import functools

import numpy as np

from fastmc._runtime.tasks import run_blocks

cimport cython
from libc.math cimport M_PI, M_SQRT1_2, NAN, erfc, exp, fabs, isfinite, log10, sqrt
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from fastmc._runtime.core cimport Arena, doubles_of, vectors
from fastmc._runtime.tasks cimport DONE, BlockJob, Clock


cdef enum:
    RHAT, ESS_BULK, ESS_TAIL, ESS_MEAN, STATISTICS

cdef enum:
    DIRECT_LAGS = 128  # beyond these, a Fourier transform is faster

NAMES = ("rhat", "ess_bulk", "ess_tail", "ess_mean")


cdef struct Item:
    double value
    int64_t index


cdef struct Scratch:
    double* x
    double* z
    double* means
    double* covariance
    uint64_t* keys
    uint64_t* spare
    Item* order


cdef double normal_quantile(double p, double z) noexcept nogil:
    """By Halley's method from a nearby z."""
    cdef double step = 1
    while fabs(step) > 1e-6:
        step = (0.5 * erfc(-z * M_SQRT1_2) - p) * sqrt(2 * M_PI) * exp(0.5 * z * z)
        z -= step / (1 + 0.5 * z * step)
    return z


@functools.lru_cache(maxsize=2)
def normal_scores(Py_ssize_t count):
    scores = np.zeros(count)
    cdef double* out = doubles_of(scores)
    cdef double z = 0
    cdef Py_ssize_t i
    for i in range(count // 2 - 1, -1, -1):
        z = normal_quantile((i + 0.625) / (count + 0.25), z)
        out[i], out[count - 1 - i] = z, -z
    return scores


cdef int compare(const void* a, const void* b) noexcept nogil:
    return ((<Item*>a).value > (<Item*>b).value) - ((<Item*>a).value < (<Item*>b).value)


cdef void sort(Scratch* scratch, Py_ssize_t count) noexcept nogil:
    """A radix sort on single-precision keys; values that share a key are then compared."""
    cdef uint32_t counts[3][2048]
    cdef uint32_t bits, total, held
    cdef float rounded
    cdef uint64_t* keys = scratch.keys
    cdef uint64_t* spare = scratch.spare
    cdef const double* x = scratch.x
    cdef Item* order = scratch.order
    cdef Py_ssize_t i, digit, start = 0
    cdef bint in_order = True
    memset(counts, 0, sizeof(counts))
    for i in range(count):
        rounded = <float>(x[i] - x[0]) + <float>0
        memcpy(&bits, &rounded, 4)
        bits ^= (0u - (bits >> 31)) | 0x80000000u
        keys[i] = <uint64_t>bits << 32 | <uint64_t>i
        for digit in range(3):
            counts[digit][bits >> 11 * digit & 2047] += 1
    for digit in range(3):
        total = 0
        for i in range(2048):
            held, counts[digit][i] = counts[digit][i], total
            total += held
        for i in range(count):
            bits = keys[i] >> 32 + 11 * digit & 2047
            spare[counts[digit][bits]] = keys[i]
            counts[digit][bits] += 1
        keys, spare = spare, keys
    for i in range(count):
        order[i] = Item(x[<uint32_t>keys[i]], <uint32_t>keys[i])
        in_order = in_order and (i == start or order[i - 1].value <= order[i].value)
        if i + 1 == count or (keys[i] ^ keys[i + 1]) >> 32:
            if not in_order:
                qsort(order + start, i + 1 - start, sizeof(Item), compare)
            start, in_order = i + 1, True


cdef void score(double* z, const Item* order, const double* scores,
                Py_ssize_t count) noexcept nogil:
    """Normal scores of the ranks. Ties share their mean rank."""
    cdef Py_ssize_t i, start = 0, end
    cdef double value
    while start < count:
        end = start + 1
        while end < count and order[end].value == order[start].value:
            end += 1
        value = scores[(start + end - 1) // 2]
        if (end - start) % 2 == 0:
            value = normal_quantile(((start + end - 1) / 2.0 + 0.625) / (count + 0.25), value)
        for i in range(start, end):
            z[order[i].index] = value
        start = end


cdef void fold(Item* folded, const Item* order, Py_ssize_t count) noexcept nogil:
    """The distances from the median in order, by merging both halves."""
    cdef Py_ssize_t i, above = count // 2, below = above - 1
    cdef double median = (order[below].value + order[above].value) / 2
    for i in range(count):
        if above == count or (
            below >= 0 and median - order[below].value <= order[above].value - median
        ):
            folded[i] = Item(median - order[below].value, order[below].index)
            below -= 1
        else:
            folded[i] = Item(order[above].value - median, order[above].index)
            above += 1


@cython.final
cdef class Columns(BlockJob):
    cdef Arena arena
    cdef Scratch* scratches
    cdef const char* data
    cdef const double* scores
    cdef double* results
    cdef Py_ssize_t halves, length, draws, count
    cdef Py_ssize_t strides[3]
    cdef bint wanted[STATISTICS]

    cdef void spreads(self, Scratch* scratch, double* within, double* between) noexcept nogil:
        """Centres each chain of z, and gives the mean variance and the variance of the means."""
        cdef Py_ssize_t chain, i, length = self.length
        cdef double mean, grand = 0
        cdef double* z
        within[0] = between[0] = 0
        for chain in range(self.halves):
            z, mean = scratch.z + chain * length, 0
            for i in range(length):
                mean += z[i] - z[0]
            mean = scratch.means[chain] = z[0] + mean / length
            for i in range(length):
                z[i] -= mean
            within[0] += vectors.dot(z, z, length) / ((length - 1) * self.halves)
            grand += mean / self.halves
        for chain in range(self.halves):
            between[0] += (scratch.means[chain] - grand) ** 2 / (self.halves - 1)

    cdef double rhat(self, double within, double between) noexcept nogil:
        return sqrt(1 - 1.0 / self.length + between / within)

    cdef double covariance(self, Scratch* scratch, Py_ssize_t lag) noexcept nogil:
        """The mean autocovariance of the centred chains. Lags must be asked for in order."""
        cdef Py_ssize_t chain, length = self.length
        cdef double total = 0
        cdef const double* z = scratch.z
        if lag == DIRECT_LAGS:
            self.transform(scratch)
        if lag >= DIRECT_LAGS:
            return scratch.covariance[lag]
        for chain in range(self.halves):
            total += vectors.dot(z + chain * length, z + chain * length + lag, length - lag)
        return total / self.count

    cdef void transform(self, Scratch* scratch) noexcept with gil:
        chains = np.empty((self.halves, self.length))
        memcpy(doubles_of(chains), scratch.z, chains.nbytes)
        size = 1 << (2 * chains.shape[1]).bit_length()
        power = (np.abs(np.fft.rfft(chains, size)) ** 2).sum(0)
        lags = np.fft.irfft(power) / self.count
        memcpy(scratch.covariance, doubles_of(lags), self.length * sizeof(double))

    cdef double ess(self, Scratch* scratch, double within, double between) noexcept nogil:
        """Geyer's initial monotone sequence."""
        cdef double variance = within * (1 - 1.0 / self.length) + between
        cdef double even = 1, pair, ceiling = 2, total = 0
        cdef Py_ssize_t lag = 0
        if not within > 0:
            return NAN
        pair = 2 - (within - self.covariance(scratch, 1)) / variance
        while lag < self.length - 5 and pair > 0:
            ceiling = min(ceiling, pair)
            total += ceiling
            lag += 2
            even = 1 - (within - self.covariance(scratch, lag)) / variance
            pair = even + 1 - (within - self.covariance(scratch, lag + 1)) / variance
        total = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0)
        return self.count / max(total, 1 / log10(self.count))

    cdef int run_block(self, int64_t block, int worker, Clock* clock) noexcept nogil:
        cdef Scratch* scratch = self.scratches + worker
        cdef double* out = self.results + block * STATISTICS
        cdef Py_ssize_t half, i, count = self.count, length = self.length
        cdef const char* start
        cdef double within, between, level, check = 0
        for half in range(self.halves):
            start = self.data + half // 2 * self.strides[0] + block * self.strides[2]
            start += half % 2 * (self.draws - length) * self.strides[1]
            for i in range(length):
                scratch.x[half * length + i] = (<const double*>(start + i * self.strides[1]))[0]
        if not isfinite(vectors.dot(scratch.x, scratch.x, count)):
            for i in range(count):
                check += 0 * scratch.x[i]
            if check != 0:
                return DONE
        if self.wanted[ESS_MEAN]:
            memcpy(scratch.z, scratch.x, count * sizeof(double))
            self.spreads(scratch, &within, &between)
            out[ESS_MEAN] = self.ess(scratch, within, between)
        if not (self.wanted[RHAT] or self.wanted[ESS_BULK] or self.wanted[ESS_TAIL]):
            return DONE
        sort(scratch, count)
        score(scratch.z, scratch.order, self.scores, count)
        self.spreads(scratch, &within, &between)
        out[RHAT] = self.rhat(within, between) if within > 0 else NAN
        if self.wanted[ESS_BULK]:
            out[ESS_BULK] = self.ess(scratch, within, between)
        for half in range(2 * self.wanted[ESS_TAIL]):
            level = scratch.order[<Py_ssize_t>((0.95 if half else 0.05) * (count - 1))].value
            for i in range(count):
                scratch.z[i] = scratch.x[i] <= level
            self.spreads(scratch, &within, &between)
            level = self.ess(scratch, within, between)
            if not half or level < out[ESS_TAIL]:
                out[ESS_TAIL] = level
        if self.wanted[RHAT]:
            fold(<Item*>scratch.keys, scratch.order, count)
            score(scratch.z, <Item*>scratch.keys, self.scores, count)
            self.spreads(scratch, &within, &between)
            if within > 0 and self.rhat(within, between) > out[RHAT]:
                out[RHAT] = self.rhat(within, between)
        return DONE


def column_statistics(draws, names, int threads):
    """Each of those NAMES for each column of an aligned float64 array (chain, draw, column)."""
    cdef Columns job = Columns()
    cdef Scratch* scratch
    cdef int worker
    results = np.full((draws.shape[2], STATISTICS), np.nan)
    job.halves, job.draws, job.length = 2 * draws.shape[0], draws.shape[1], draws.shape[1] // 2
    job.count = job.halves * job.length
    if job.count >= 1 << 32:
        raise ValueError(f"diagnostics take fewer than 2**32 draws, got {job.count}")
    if job.length >= 2 and job.halves:
        scores = normal_scores(job.count if set(names) != {"ess_mean"} else 0)
        job.scores, job.results = doubles_of(scores), doubles_of(results)
        job.data = <const char*><size_t>draws.__array_interface__["data"][0]
        job.strides, job.wanted = draws.strides, [name in names for name in NAMES]
        job.arena = Arena()
        job.scratches = <Scratch*>job.arena.take(threads * sizeof(Scratch))
        for worker in range(threads):
            scratch = job.scratches + worker
            scratch.x, scratch.z = job.arena.doubles(job.count), job.arena.doubles(job.count)
            scratch.means = job.arena.doubles(job.halves)
            scratch.covariance = job.arena.doubles(job.length)
            scratch.keys = <uint64_t*>job.arena.doubles(2 * job.count)
            scratch.spare = scratch.keys + job.count
            scratch.order = <Item*>job.arena.doubles(2 * job.count)
        run_blocks(job, draws.shape[2], threads)
    return [results[:, NAMES.index(name)] for name in names]
