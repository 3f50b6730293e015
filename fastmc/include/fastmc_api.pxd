# The Cython view of fastmc.h, which documents each function.
from libc.stdint cimport int64_t, uint64_t


cdef extern from "fastmc.h":
    ctypedef int (*fastmc_density)(size_t n, const double* x, double* grad, double* logp,
                                   void* data) noexcept nogil

    enum:
        FASTMC_API_VERSION
        FASTMC_SYSTEMATIC
        FASTMC_STRATIFIED
        FASTMC_MULTINOMIAL
        FASTMC_RESIDUAL

    int fastmc_import() except -1
    object fastmc_wrap_density(fastmc_density density, void* data, object owner)
    int fastmc_resample(int64_t* indices, size_t size, const double* weights, size_t count,
                        int method, bint are_logs, uint64_t seed) except -1 nogil
    int fastmc_leapfrog(fastmc_density density, void* data, size_t n, double* position,
                        double* momentum, const double* inverse_mass, double step_size,
                        size_t steps, double* logp) except -1 nogil
