# The Cython view of the shared headers in csrc/.
from libc.stdint cimport int64_t, uint64_t


cdef extern from "base/isa.h" nogil:
    int fm_best_level()


cdef extern from "base/platform.h" nogil:
    const bint FM_HAS_OPENMP
    int fm_thread_number()
    int fm_thread_limit()
    double fm_now()
    int fm_present_core()
    void fm_leave_core(int core)
    void fm_nap()
    int64_t fm_fetch_add(int64_t* counter, int64_t amount)
    int64_t fm_peek(int64_t* counter)
    int sched_yield()


cdef extern from "random/stream.h" nogil:
    enum: FM_BUFFER

    ctypedef struct fm_random_kernels:
        void (*prepare)() noexcept nogil
        void (*bits)(fm_stream*, uint64_t* out, Py_ssize_t n) noexcept nogil
        void (*uniform)(fm_stream*, double* out, Py_ssize_t n) noexcept nogil
        void (*normal)(fm_stream*, double* out, Py_ssize_t n) noexcept nogil
        void (*exponential)(fm_stream*, double* out, Py_ssize_t n) noexcept nogil

    ctypedef struct fm_stream:
        const fm_random_kernels* fill

    void fm_seed(fm_stream* stream, const uint64_t* key, uint64_t index)
    double fm_uniform(fm_stream* stream)
    double fm_normal(fm_stream* stream)
    double fm_exponential(fm_stream* stream)
    const double* fm_borrow_normals(fm_stream* stream, Py_ssize_t n)
    void fm_normals(fm_stream* stream, double* out, Py_ssize_t n)


cdef extern from "random/variates.h" nogil:
    double fm_gamma(fm_stream* stream, double shape)
    double fm_poisson(fm_stream* stream, double mean)
    double fm_binomial(fm_stream* stream, double n, double p)


cdef extern from "base/vectors.h" nogil:
    enum:
        FM_DIAGONAL
        FM_LOW_RANK
        FM_DENSE
        FM_TRIANGULAR

    ctypedef struct fm_metric:
        int kind
        Py_ssize_t size, padded, rank
        double* scale
        double* gain
        double* rows
        double* columns
        double* scratch

    ctypedef struct fm_phase:
        double* position
        double* momentum
        double* gradient
        double* force
        double log_density, energy

    ctypedef struct fm_span:
        const double* first
        const double* last
        const double* total

    ctypedef struct fm_vector_kernels:
        void (*drift)(const fm_metric*, double step, const fm_phase* start, fm_phase* end,
                      double* point) noexcept nogil
        void (*kick)(const fm_metric*, double step, fm_phase* at,
                     const double* slope) noexcept nogil
        int (*join)(const fm_span* older, const fm_span* newer, double* total,
                    Py_ssize_t padded) noexcept nogil
        void (*combine)(double* out, const double* base, double factor, const double* rows,
                        const double* weights, Py_ssize_t count, Py_ssize_t padded) noexcept nogil
        double (*dot)(const double* a, const double* b, Py_ssize_t n) noexcept nogil
        void (*add_scaled)(double* out, double factor, const double* row,
                           Py_ssize_t padded) noexcept nogil
        void (*copy)(double* out, const double* source, Py_ssize_t n) noexcept nogil
        void (*perturb)(double* out, const double* base, double factor, const double* scale,
                        const double* noise, Py_ssize_t n) noexcept nogil
        void (*rotate)(double* a, double* b, double cosine, double sine,
                       Py_ssize_t padded) noexcept nogil
        void (*transpose)(double* out, Py_ssize_t out_stride, const double* matrix,
                          Py_ssize_t stride, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil
        void (*add_moments)(double* sums, const double* x, const double* x_origin, const double* g,
                            const double* g_origin, Py_ssize_t padded) noexcept nogil
