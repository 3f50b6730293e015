from libc.stdint cimport int64_t


# A permutation of the blocks that keeps threads far apart in a new array. Two threads that first
# touch one huge page would each have the system clear it.
cdef inline int64_t scattered(int64_t block, int64_t count) noexcept nogil:
    return block * 37 % count if count % 37 else block
