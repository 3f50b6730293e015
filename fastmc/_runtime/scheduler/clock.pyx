"""How native work learns that it should stop: at the end of its slice, or on Ctrl-C."""

from cpython.exc cimport PyErr_CheckSignals

from fastmc._runtime.bridge cimport call_python, error_is_pending
from fastmc._runtime.csrc cimport fm_now


cdef extern from * nogil:
    """
    static _Thread_local void *fm_present_clock;
    static _Thread_local int fm_present_thread;
    """
    # This thread's seat. OpenMP cannot be asked: on Windows, each module has its own copy of it.
    void* present_clock "fm_present_clock"
    int present_thread "fm_present_thread"


cdef extern from "Python.h":
    unsigned long PyThread_get_thread_ident()
    int PyThreadState_SetAsyncExc(unsigned long thread, object kind)


SLICE_SECONDS = 0.04


cdef Seat swap_seat(Seat seat) noexcept nogil:
    global present_clock, present_thread
    cdef Seat earlier = Seat(<Clock*>present_clock, present_thread)
    present_clock, present_thread = seat.clock, seat.thread
    return earlier


cdef int check_signals(object owner, void* arguments) except -1:
    return PyErr_CheckSignals()


cdef bint must_abandon(Clock* clock) noexcept nogil:
    if present_thread == 0 and not clock.stopping and fm_now() >= clock.next_poll:
        if call_python(check_signals, <void*>None, NULL):
            clock.stopping = True
        clock.next_poll = fm_now() + SLICE_SECONDS
    return clock.stopping


cdef int is_interrupted() noexcept nogil:
    if error_is_pending():
        return True
    if present_clock != NULL:
        return must_abandon(<Clock*>present_clock)
    return call_python(check_signals, <void*>None, NULL) != 0


cdef dict clock_of_caller = {}  # by thread, while it is in `call_interruptibly`


def call_interruptibly(function, *arguments):
    """Python raises KeyboardInterrupt in the main thread alone. This call gets it on any other."""
    thread = PyThread_get_thread_ident()
    clock_of_caller[thread] = <size_t>present_clock
    try:
        return function(*arguments)
    finally:
        clock_of_caller.pop(thread, None)


cdef int interrupt_calls(object owner, void* clock) except -1:
    if not error_is_pending():  # the error of this thread is the one that is raised
        return PyErr_CheckSignals()
    for thread, address in list(clock_of_caller.items()):
        if address == <size_t>clock:
            PyThreadState_SetAsyncExc(thread, KeyboardInterrupt)
    return 0


cdef void keep_watch(double now) noexcept nogil:
    cdef Clock* clock = <Clock*>present_clock
    if present_thread == 0 and must_abandon(clock) and now >= clock.next_poll:
        clock.next_poll = now + SLICE_SECONDS
        call_python(interrupt_calls, <void*>None, clock)
