from libc.stdint cimport int64_t, uint64_t

from fastmc._runtime.csrc cimport fm_stream, fm_vector_kernels


# The argument for FM_PICK: 0 is baseline, 1 AVX2, 2 AVX-512.
cdef int simd_level
cdef const fm_vector_kernels* vectors

# The data of a C-contiguous array of that dtype, which the caller keeps alive.
cdef void* data_of(object array, object dtype) except? NULL
cdef double* doubles_of(object array) except? NULL
cdef int64_t* integers_of(object array) except? NULL


cdef inline Py_ssize_t padded_size(Py_ssize_t size) noexcept nogil:
    return (size + 7) // 8 * 8


cdef class Arena:
    cdef readonly list blocks
    cdef list remembered
    cdef char* next
    cdef Py_ssize_t room

    cdef void* take(self, Py_ssize_t size) except NULL
    cdef double* doubles(self, Py_ssize_t count) except NULL
    # Memory that holds no pointers and belongs in a snapshot.
    cdef void* remember(self, void* start, Py_ssize_t size) except NULL
    cdef void* keep(self, Py_ssize_t size) except NULL
    cdef double* keep_doubles(self, Py_ssize_t count) except NULL


cdef class Stream:
    cdef readonly Arena arena
    cdef fm_stream* raw
    cdef uint64_t key[4]
