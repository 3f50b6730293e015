"""R-hat and the effective sample size of one series, after Vehtari et al. (2021)."""

import numpy as np

from fastmc.diagnostics._native.autocovariance import fill_lagged_products

from cpython.buffer cimport PyBUF_READ
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.math cimport NAN, log10, sqrt
from libc.string cimport memcpy, memset

from fastmc._runtime.bridge cimport call_python
from fastmc._runtime.core cimport doubles_of, vectors
from fastmc._runtime.scheduler cimport DONE, must_abandon


# Autocovariances are dot products up to these lags and in short chains, and else come from an FFT.
cdef enum:
    DIRECT_LENGTH = 1024
    DIRECT_LAGS = 128
    DIRECT_LAGS_IF_LONG = 16
    LONG = 1 << 18  # draws in all


cdef double mean_of(const double* x, Py_ssize_t n) noexcept nogil:
    """Exact for equal values."""
    cdef double even = 0, odd = 0
    cdef Py_ssize_t i
    for i in range(n % 2, n, 2):
        even += x[i] - x[0]
        odd += x[i + 1] - x[0]
    return x[0] + (even + odd) / n


cdef void centre(Chains* chains) noexcept nogil:
    cdef Py_ssize_t chain, i, length = chains.length
    cdef double mean
    cdef double* z
    chains.within = chains.between = 0
    for chain in range(chains.count):
        z = chains.z + chain * length
        mean = chains.means[chain] = mean_of(z, length)
        for i in range(length):
            z[i] -= mean
        chains.within += vectors.dot(z, z, length) / ((length - 1) * chains.count)
    mean = mean_of(chains.means, chains.count)
    for chain in range(chains.count):
        chains.between += (chains.means[chain] - mean) ** 2 / max(chains.count - 1, 1)


cdef inline double pooled_variance(const Chains* chains) noexcept nogil:
    return chains.within * (1 - 1.0 / chains.length) + chains.between


cdef void average_walkers(Series* series) noexcept nogil:
    cdef Py_ssize_t piece, i, length = series.pieces.length
    cdef double* out
    memset(series.ensembles.z, 0, series.ensembles.count * length * sizeof(double))
    for piece in range(series.pieces.count):
        i = piece // series.parts // series.group * series.parts + piece % series.parts
        out = series.ensembles.z + i * length
        for i in range(length):
            out[i] += series.pieces.z[piece * length + i] / series.group
    centre(&series.ensembles)


cdef void prepare(Series* series) noexcept nogil:
    if series.group > 1:
        average_walkers(series)
    centre(&series.pieces)


cdef double rhat(const Series* series) noexcept nogil:
    """An ensemble counts as one chain, which holds the draws of all its walkers."""
    cdef const Chains* pieces = &series.pieces
    cdef const Chains* judged = &series.ensembles if series.group > 1 else pieces
    cdef double within = pieces.within
    if judged.count < 2 or not within > 0:
        return NAN
    if series.group > 1:
        within += pieces.between * (1 - 1.0 / pieces.count)
        within -= judged.between * (1 - 1.0 / judged.count)
    return sqrt(1 - 1.0 / (series.pieces.length * series.group) + judged.between / within)


cdef object view(const double* data, Py_ssize_t count):
    return np.frombuffer(PyMemoryView_FromMemory(<char*>data, 8 * count, PyBUF_READ))


cdef struct Transform:
    Series* series
    const Chains* chains
    Py_ssize_t lags


cdef int transform_in_python(object unused, void* arguments) except -1:
    """Fills in the lagged products by NumPy's FFT, unless the work is abandoned first."""
    cdef Transform* request = <Transform*>arguments
    products = np.zeros(request.lags)
    rows = view(request.chains.z, request.chains.count * request.chains.length)
    rows = rows.reshape(1, -1, request.chains.length)
    for _ in fill_lagged_products(rows, products.reshape(1, -1)):
        if request.series.clock.stopping:
            return DONE
    memcpy(request.series.covariance, doubles_of(products), request.lags * sizeof(double))
    request.series.known_lags = request.lags
    return DONE


cdef bint transform(Series* series, const Chains* chains, Py_ssize_t lags) noexcept nogil:
    cdef Transform request = Transform(series, chains, lags)
    return call_python(transform_in_python, <void*>None, &request) or series.clock.stopping


cdef double covariance(Series* series, const Chains* chains, Py_ssize_t lag) noexcept nogil:
    """The mean autocovariance, or NaN after an interruption."""
    cdef Py_ssize_t chain, length = series.pieces.length, count = chains.count * length
    cdef double total = 0
    if length > DIRECT_LENGTH and lag >= (DIRECT_LAGS if count < LONG else DIRECT_LAGS_IF_LONG):
        if lag >= series.known_lags and transform(series, chains, min(max(32 * lag, 4096), length)):
            return NAN
        return series.covariance[lag] / count
    if count > 0xFFFF and must_abandon(series.clock):
        return NAN
    for chain in range(chains.count):
        total += vectors.dot(chains.z + chain * length, chains.z + chain * length + lag,
                             length - lag)
    return total / count


cdef double ess(Series* series, const Chains* chains) noexcept nogil:
    """Geyer's initial monotone sequence."""
    cdef double variance = pooled_variance(chains), within = chains.within
    cdef double even = 1, pair, ceiling = 2, total = 0
    cdef Py_ssize_t lag = 0, count = chains.count * series.pieces.length
    if not within > 0:
        return NAN
    series.known_lags = 0
    pair = 2 - (within - covariance(series, chains, 1)) / variance
    while lag < series.pieces.length - 4 and pair > 0:
        ceiling = min(ceiling, pair)
        total += ceiling
        lag += 2
        even = 1 - (within - covariance(series, chains, lag)) / variance
        pair = even + 1 - (within - covariance(series, chains, lag + 1)) / variance
    total = 2 * total - 1 + (even if even > 0 or pair >= 0 else 0)
    return count / max(total, 1 / log10(count))


cdef double joint_ess(Series* series) noexcept nogil:
    """The walkers' average shows their dependence, and the walkers themselves who is astray."""
    cdef double apart = ess(series, &series.pieces), joint
    if series.group == 1:
        return apart
    joint = ess(series, &series.ensembles)
    joint *= pooled_variance(&series.pieces) / pooled_variance(&series.ensembles)
    return joint if joint < apart else apart
