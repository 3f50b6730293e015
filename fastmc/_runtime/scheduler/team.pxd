from libc.stdint cimport int64_t

from fastmc._runtime.scheduler.clock cimport Clock
from fastmc._runtime.scheduler.shares cimport Share


ctypedef void (*LoopBody)(void* shared, int64_t index, int worker) noexcept nogil

# Runs `body` for each index below `count`, on up to `threads` threads: this one, and the helpers
# that the `width` of `run_tasks` gave it. `worker`, below `threads`, picks scratch memory. An error
# on any thread is pending on the caller's afterwards.
cdef void parallel_for(LoopBody body, void* shared, int64_t count, int threads) noexcept nogil


# A loop that a leader shares with its helpers. All of `gate` changes by atomic additions: its low
# bits count the helpers inside, OPEN lets them in, and the high bits number the loops.
cdef struct Loop:
    int64_t gate
    LoopBody body
    void* shared
    Share* shares
    int64_t workers, seats
    int64_t failures
    void* error  # of the first helper to fail
    char spacing[64]  # to the next pair of cache lines


cdef struct Slice:
    Clock* clock
    void** tasks
    int* statuses
    int64_t count, claimed, working
    int leaders, home_core, float_mode
    Loop* loops    # one for each leader
    double* lost   # by each thread, for want of a core
    double began
    bint is_crowded


# Each advances the tasks of a slice until its time is up: on this thread, or on a team of so many.
cdef void run_alone(Slice* shared) noexcept nogil
cdef int run_team(Slice* shared, int team) except -1
# How many of so many threads can expect a core each.
cpdef int threads_with_cores(int wanted)
