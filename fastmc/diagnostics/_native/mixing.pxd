from fastmc._runtime.scheduler cimport Clock


cdef struct Chains:
    double* z
    double* means
    Py_ssize_t count, length
    double within, between  # the mean variance, and the variance of the means


# One series of one column. The `pieces` are its chains or their halves, `parts` to a chain. If
# `group` chains in a row are the walkers of an ensemble, `ensembles` has the pieces of their means.
cdef struct Series:
    Chains pieces, ensembles
    Py_ssize_t parts, group
    double* covariance  # room for the length of a piece
    Py_ssize_t known_lags
    Clock* clock


cdef double mean_of(const double* x, Py_ssize_t n) noexcept nogil
# Once `pieces.z` is filled: centres it, and takes the variances that the other two need.
cdef void prepare(Series* series) noexcept nogil
cdef double rhat(const Series* series) noexcept nogil
cdef double joint_ess(Series* series) noexcept nogil
