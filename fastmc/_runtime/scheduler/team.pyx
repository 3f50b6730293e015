"""The threads of one slice, which is one OpenMP region: the only kind in the package.

Threads without a task of their own wait in it to help with `parallel_for`, which so costs no
region and works within any task.
"""

from cpython.ref cimport Py_DECREF
from cython.parallel cimport parallel
from libc.stdint cimport int64_t

from fastmc._runtime.bridge cimport (
    call_python,
    error_is_pending,
    set_pending_error,
    take_pending_error,
)
from fastmc._runtime.csrc cimport (
    fm_fetch_add,
    fm_leave_core,
    fm_nap,
    fm_now,
    fm_peek,
    fm_present_core,
    fm_thread_number,
    sched_yield,
)
from fastmc._runtime.scheduler.clock cimport Seat, keep_watch, out_of_time, swap_seat
from fastmc._runtime.scheduler.crowding cimport (
    Crowding,
    fm_float_mode,
    fm_relax,
    fm_set_float_mode,
    fm_thread_seconds,
    note_slice,
    usable_threads,
)
from fastmc._runtime.scheduler.shares cimport claim_block, divide_blocks
from fastmc._runtime.scheduler.work cimport FAILED, Task


cdef extern from * nogil:
    """
    #ifdef _OPENMP
    #define fm_team_size() omp_get_num_threads()
    #else
    #define fm_team_size() 1
    #endif
    static _Thread_local void *fm_present_loop;
    """
    int fm_team_size()
    void* present_loop "fm_present_loop"  # through which this thread reaches its helpers, or NULL


cdef double SECONDS_BEFORE_SLEEP = 0.002
cdef int64_t SPINS = 2000  # about 0.1 ms

cdef Crowding crowding  # only touched with the GIL
cdef bint shares_cores = True


cdef enum:
    INSIDE = (1 << 16) - 1
    OPEN = 1 << 16
    DISMISSED = 1 << 17
    NEXT_LOOP = 1 << 18


cdef struct Wait:
    int64_t turns
    double began, slept


cdef inline void keep_waiting(Wait* wait) noexcept nogil:
    """Spins at first, then offers its core to others, and at last sleeps."""
    wait.turns += 1
    if wait.turns < SPINS:
        fm_relax()
        return
    cdef double now = fm_now()
    if wait.turns == SPINS:
        wait.began = now
    keep_watch(now)
    if now < wait.began + SECONDS_BEFORE_SLEEP:
        sched_yield()
    else:
        fm_nap()
        wait.slept += fm_now() - now


cdef inline void* swap_loop(void* loop) noexcept nogil:
    global present_loop
    cdef void* earlier = present_loop
    present_loop = loop
    return earlier


cdef inline void run_claims(Loop* loop, int worker) noexcept nogil:
    cdef int64_t index = claim_block(loop.shares, loop.workers, worker)
    while index >= 0:
        loop.body(loop.shared, index, worker)
        index = claim_block(loop.shares, loop.workers, worker)


cdef void parallel_for(LoopBody body, void* shared, int64_t count, int threads) noexcept nogil:
    """The leader waits only for helpers that have come, so one without a core delays nobody."""
    cdef Loop* loop = <Loop*>present_loop
    cdef Wait wait = Wait(0, 0, 0)
    cdef int64_t index
    if threads < 2 or count < 2 or loop == NULL:
        for index in range(count):
            body(shared, index, 0)
        return
    loop.body, loop.shared, loop.workers = body, shared, min(<int64_t>threads, count, loop.seats)
    divide_blocks(loop.shares, loop.workers, count)
    swap_loop(NULL)
    fm_fetch_add(&loop.gate, OPEN + NEXT_LOOP)
    run_claims(loop, 0)
    fm_fetch_add(&loop.gate, -OPEN)
    while fm_peek(&loop.gate) & INSIDE:
        keep_waiting(&wait)
    swap_loop(loop)
    if loop.failures:
        set_pending_error(loop.error)
        loop.failures, loop.error = 0, NULL


cdef double help_with(Loop* loop, int worker) noexcept nogil:
    """Joins a leader's loops until it is through. Gives the seconds spent asleep."""
    cdef Wait wait = Wait(0, 0, 0)
    cdef int64_t gate, joined = 0
    while True:
        gate = fm_peek(&loop.gate)
        if gate & DISMISSED:
            return wait.slept
        if not gate & OPEN or gate // NEXT_LOOP == joined:
            keep_waiting(&wait)
            continue
        gate = fm_fetch_add(&loop.gate, 1)
        if gate & OPEN:
            joined, wait.turns = gate // NEXT_LOOP, 0
            if worker < loop.workers:
                run_claims(loop, worker)
            if error_is_pending():
                if fm_fetch_add(&loop.failures, 1):
                    call_python(drop_error, <void*>None, NULL)
                else:
                    loop.error = take_pending_error()
        fm_fetch_add(&loop.gate, -1)


cdef int drop_error(object owner, void* arguments) except -1:
    Py_DECREF(<object>take_pending_error())
    return 0


cdef void work_through(Slice* shared, Loop* loop) noexcept nogil:
    cdef int64_t index
    cdef void* earlier = swap_loop(loop)
    while not shared.clock.stopping:
        index = fm_fetch_add(&shared.claimed, 1)
        if index >= shared.count:
            break
        shared.statuses[index] = (<Task>shared.tasks[index]).advance(shared.clock)
        if shared.statuses[index] == FAILED or error_is_pending():
            shared.clock.stopping = True
        if out_of_time(shared.clock):
            break
    swap_loop(earlier)


cdef void run_alone(Slice* shared) noexcept nogil:
    cdef Seat earlier = swap_seat(Seat(shared.clock, fm_thread_number()))
    work_through(shared, NULL)
    swap_seat(earlier)


cdef void work_in_team(Slice* shared) noexcept nogil:
    """The first threads lead: they advance tasks. The others are dealt out to them as helpers."""
    # OpenMP may grant fewer threads than were asked for, and does inside another region.
    cdef int thread = fm_thread_number(), team = fm_team_size()
    cdef int leaders = min(shared.leaders, team)
    cdef Loop* loop = shared.loops + thread % leaders
    cdef Wait wait = Wait(0, 0, 0)
    cdef double used = fm_thread_seconds()
    cdef Seat earlier = swap_seat(Seat(shared.clock, thread))
    # In virtual machines, Linux often wakes a thread on the caller's core and leaves it there
    # for milliseconds, while another core is idle.
    if thread:
        fm_leave_core(shared.home_core)
        fm_set_float_mode(shared.float_mode)
    elif not shared.is_crowded:
        sched_yield()
    if thread >= leaders:
        wait.slept = help_with(loop, thread // leaders)
    else:
        loop.seats = (team - 1 - thread) // leaders + 1
        fm_fetch_add(&shared.working, 1)
        work_through(shared, loop if loop.seats > 1 else NULL)
        fm_fetch_add(&shared.working, -1)
        fm_fetch_add(&loop.gate, DISMISSED)
        if thread and error_is_pending():
            loop.error = take_pending_error()
    shared.lost[thread] = fm_now() - shared.began - wait.slept - (fm_thread_seconds() - used)
    if not thread:  # one that wakes up after the watch has ended must find no task
        fm_fetch_add(&shared.claimed, shared.count)
    while not thread and fm_peek(&shared.working):
        keep_waiting(&wait)
    swap_seat(earlier)


cdef int run_team(Slice* shared, int team) except -1:
    cdef int k
    for k in range(team):
        shared.loops[k].gate, shared.lost[k] = 0, 0
    shared.home_core, shared.float_mode = fm_present_core(), fm_float_mode()
    with nogil, parallel(num_threads=team):
        work_in_team(shared)
    for k in range(1, shared.leaders):
        set_pending_error(shared.loops[k].error)
        shared.loops[k].error = NULL
    cdef double now = fm_now()
    note_slice(&crowding, shared.lost, team, now - shared.began, now)
    return 0


def present_width():
    """The threads that a `parallel_for` from here could use."""
    return 1 if present_loop == NULL else (<Loop*>present_loop).seats


def share_cores(bint shares):
    """Whether to go on with fewer threads on a busy machine. Tests of threads turn that off."""
    global shares_cores
    shares_cores = shares


cpdef int threads_with_cores(int wanted):
    return usable_threads(&crowding, wanted, fm_now()) if shares_cores and wanted > 1 else wanted
