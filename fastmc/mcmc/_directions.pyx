"""The principal axes of the metric that best fits draws and gradients together.

With scatter matrices X of the draws and G of the gradients, the Fisher divergence to a standard
normal is least for the inverse mass matrix S with S G S = X. For a normal target, that is its
covariance exactly, from as few draws as it has dimensions.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from fastmc._runtime.core cimport padded_size, vectors
from fastmc.mcmc._symmetric cimport cholesky, eigen, transpose


cdef double RIDGE = 1e-9


cdef Py_ssize_t work_size(Py_ssize_t most, Py_ssize_t padded) noexcept nogil:
    return most * padded + (4 * most + 4) * padded_size(most)


cdef Py_ssize_t span(double* basis, const double* positions, const double* gradients,
                     Py_ssize_t count, Py_ssize_t padded, Py_ssize_t most) noexcept nogil:
    """An orthonormal basis of the samples, by modified Gram-Schmidt."""
    cdef Py_ssize_t i, j, rank = 0
    cdef double before, after
    cdef double* row
    for i in range(min(2 * count, most)):
        row = basis + rank * padded
        memcpy(row, (gradients if i % 2 else positions) + i // 2 * padded, padded * sizeof(double))
        before = vectors.dot(row, row, padded)
        for j in range(rank):
            vectors.add_scaled(
                row, -vectors.dot(row, basis + j * padded, padded), basis + j * padded, padded
            )
        after = vectors.dot(row, row, padded)
        if after > 1e-10 * before:
            after = 1 / sqrt(after)
            for j in range(padded):
                row[j] *= after
            rank += 1
    return rank


cdef void scatter(double* out, const double* samples, Py_ssize_t count, Py_ssize_t padded,
                  const double* basis, Py_ssize_t rank, double* projected) noexcept nogil:
    cdef Py_ssize_t n, i, stride = padded_size(rank)
    cdef const double* sample
    memset(out, 0, rank * stride * sizeof(double))
    memset(projected, 0, stride * sizeof(double))
    for n in range(count):
        sample = samples + n * padded
        if basis != NULL:
            for i in range(rank):
                projected[i] = vectors.dot(basis + i * padded, sample, padded)
            sample = projected
        for i in range(rank):
            vectors.add_scaled(out + i * stride, sample[i], sample, stride)
    for i in range(rank):
        out[i * stride + i] += RIDGE * (out[i * stride + i] + count)


cdef void multiply(double* out, const double* left, Py_ssize_t left_stride, const double* right,
                   Py_ssize_t size, Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        vectors.combine(out + i * stride, NULL, 0, right, left + i * left_stride, size, stride)


cdef Py_ssize_t fit_directions(double* directions, const double* positions,
                               const double* gradients, Py_ssize_t count, Py_ssize_t size,
                               Py_ssize_t most, double* work) noexcept nogil:
    cdef Py_ssize_t i, j, padded = padded_size(size), rank = size
    cdef double* basis = NULL
    cdef double weight
    if size > min(2 * count, most):
        basis = work
        rank = span(basis, positions, gradients, count, padded, most)
    cdef Py_ssize_t stride = padded_size(rank), area = rank * stride
    cdef double* factor = work + most * padded
    cdef double* a = factor + area
    cdef double* b = a + area
    cdef double* c = b + area
    cdef double* values = c + area
    cdef double* scratch = values + stride

    # With G = L L' and L' X L = V' D V, the answer is W' W for W = D^(1/4) V L^-1.
    scatter(factor, gradients, count, padded, basis, rank, scratch)
    scatter(a, positions, count, padded, basis, rank, scratch)
    if not rank or not cholesky(factor, rank, stride):
        return 0
    multiply(b, a, stride, factor, rank, stride)
    transpose(c, stride, factor, stride, rank, rank)
    multiply(a, c, stride, b, rank, stride)
    if not eigen(a, values, b, scratch, rank, stride):
        return 0
    for i in range(rank):
        weight = sqrt(sqrt(max(values[i], 1e-300)))
        for j in range(rank):
            b[i * stride + j] *= weight
    transpose(a, stride, b, stride, rank, rank)
    for i in range(rank - 1, -1, -1):
        for j in range(i + 1, rank):
            vectors.add_scaled(a + i * stride, -factor[j * stride + i], a + j * stride, stride)
        for j in range(rank):
            a[i * stride + j] /= factor[i * stride + i]
    transpose(b, stride, a, stride, rank, rank)
    multiply(c, a, stride, b, rank, stride)
    if not eigen(c, values, directions if basis == NULL else a, scratch, rank, stride):
        return 0
    if basis != NULL:
        multiply(directions, a, stride, basis, rank, padded)
    return rank
