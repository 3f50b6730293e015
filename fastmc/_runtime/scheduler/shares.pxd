# Work stealing: each worker runs its own share of the blocks, then what is left of the others'.
# So threads work far apart. Two that first touch one huge page would each have it cleared.

from libc.stdint cimport int64_t

from fastmc._runtime.csrc cimport fm_fetch_add, fm_peek


cdef extern from * nogil:
    """
    #define fm_publish(place, value) __atomic_store_n(place, value, __ATOMIC_RELEASE)
    """
    # Whoever reads the value with `fm_peek` also sees all that was written before it.
    void publish "fm_publish"(int64_t* place, int64_t value)


cdef struct Share:
    int64_t next, end
    char spacing[112]  # to the next pair of cache lines


cdef inline void divide_blocks(Share* shares, int64_t workers, int64_t count) noexcept nogil:
    """Makes the blocks claimable. Only the same division may be repeated while workers run."""
    cdef int64_t worker, end
    for worker in range(workers):
        end = (worker + 1) * count // workers
        if shares[worker].end != end:
            shares[worker].end = end
        publish(&shares[worker].next, worker * count // workers)


cdef inline int64_t claim_block(Share* shares, int64_t workers, int64_t worker) noexcept nogil:
    """A block that nobody else has, or -1."""
    cdef int64_t turn, block
    cdef Share* share
    for turn in range(workers):
        share = shares + (worker + turn) % workers
        if fm_peek(&share.next) < share.end:
            block = fm_fetch_add(&share.next, 1)
            if block < share.end:
                return block
    return -1
