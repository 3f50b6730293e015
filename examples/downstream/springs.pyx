# cython: language_level=3
"""Independent springs, whose positions are normal with precision `stiffness`."""

from array import array

from cpython cimport array as c_array
from fastmc_api cimport (
    FASTMC_SYSTEMATIC,
    fastmc_import,
    fastmc_leapfrog,
    fastmc_resample,
    fastmc_wrap_density,
)
from libc.stdint cimport int64_t, uint64_t

fastmc_import()


cdef int density(size_t n, const double* x, double* grad, double* logp, void* data) noexcept nogil:
    cdef double stiffness = (<double*>data)[0]
    cdef size_t i
    if stiffness <= 0:
        return -1
    logp[0] = 0
    for i in range(n):
        grad[i] = -stiffness * x[i]
        logp[0] += 0.5 * grad[i] * x[i]
    return 0


def log_prob(double stiffness):
    """A compiled density for `fastmc.sample` and the other samplers."""
    cdef c_array.array data = array("d", [stiffness])
    return fastmc_wrap_density(density, data.data.as_voidptr, data)


def swing(double stiffness, position, momentum, inverse_mass, double step_size, size_t steps):
    """The position, momentum and log density after that many steps, or None if they diverge."""
    cdef c_array.array x = array("d", position), p = array("d", momentum)
    cdef c_array.array metric = array("d", inverse_mass)
    cdef size_t n = len(x)
    cdef double logp = 0
    cdef int diverged
    if not len(x) == len(p) == len(metric):
        raise ValueError("position, momentum and inverse_mass must have one length")
    with nogil:
        diverged = fastmc_leapfrog(density, &stiffness, n, x.data.as_doubles, p.data.as_doubles,
                                   metric.data.as_doubles, step_size, steps, &logp)
    return None if diverged else (list(x), list(p), logp)


def survivors(weights, size_t size, uint64_t seed):
    """`size` indices, by systematic resampling."""
    cdef c_array.array given = array("d", weights), indices = array("q", [0]) * size
    cdef size_t count = len(given)
    with nogil:
        fastmc_resample(<int64_t*>indices.data.as_voidptr, size, given.data.as_doubles, count,
                        FASTMC_SYSTEMATIC, False, seed)
    return list(indices)
