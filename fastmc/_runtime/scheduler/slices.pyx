"""Runs tasks to their end, slice by slice, and chooses the threads and the length of each slice."""

from fastmc._runtime import blas

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t

from fastmc._runtime.bridge cimport call_python, raise_pending_error
from fastmc._runtime.core cimport Arena
from fastmc._runtime.csrc cimport fm_now
from fastmc._runtime.scheduler.clock cimport SLICE_SECONDS, Clock
from fastmc._runtime.scheduler.shares cimport Share
from fastmc._runtime.scheduler.team cimport Loop, Slice, run_alone, run_team, threads_with_cores
from fastmc._runtime.scheduler.work cimport DONE, PAUSED, NativeWork, Task


cdef double SHORTEST_SLICE_SECONDS = 0.001


def run_tasks(tasks, int threads, report=None, *, int width=1, bint in_step=False):
    """Finishes all tasks, calling `report` with their summed progress after every slice.

    Up to `threads` tasks run at a time, each with up to `width` threads for its `parallel_for`.
    Tasks are `in_step` if they wait for each other, though any one can do the work of all.
    """
    cdef NativeWork whole = NativeWork()
    whole.add_needs(*tasks)
    if not whole.uses_blas:
        return run_slices(tasks, threads, width, in_step, report, whole.needs_gil)
    with blas.single_threaded():
        run_slices(tasks, threads, width, in_step, report, whole.needs_gil)


cdef run_slices(tasks, int threads, int width, bint in_step, report, bint needs_gil):
    cdef Arena arena = Arena()
    cdef Slice shared
    cdef list waiting = list(tasks)
    cdef Py_ssize_t index
    cdef int team, usable
    cdef double length, began = fm_now()
    threads, width = 1 if needs_gil else max(threads, 1), max(width, 1)
    shared.clock = <Clock*>arena.take(sizeof(Clock))
    shared.tasks = <void**>arena.take(len(waiting) * sizeof(void*))
    shared.statuses = <int*>arena.take(len(waiting) * sizeof(int))
    shared.lost = arena.doubles(threads * width)
    shared.loops = <Loop*>arena.take(threads * width * sizeof(Loop))
    for index in range(threads if width > 1 else 0):
        shared.loops[index].shares = <Share*>arena.take(width * sizeof(Share))
    while waiting:
        for index in range(len(waiting)):
            shared.tasks[index] = <void*><Task?>waiting[index]
            shared.statuses[index] = PAUSED
        shared.count, shared.claimed, shared.working = len(waiting), 0, 0
        shared.leaders = <int>min(<int64_t>threads, shared.count)
        usable = threads_with_cores(shared.leaders * width)
        shared.is_crowded, shared.began = usable < shared.leaders * width, fm_now()
        # Tasks that never wait gain from more threads even on a busy machine, in a long run.
        if shared.is_crowded and (in_step or shared.began - began < SLICE_SECONDS):
            shared.leaders = min(shared.leaders, usable)
        team, length = max(shared.leaders, min(usable, shared.leaders * width)), SLICE_SECONDS
        if 1 < threads < shared.count < 8 * threads and not shared.is_crowded:
            # With few tasks each, the threads of a short run end together only if turns are short.
            length = min(max((shared.began - began) / 8, SHORTEST_SLICE_SECONDS), SLICE_SECONDS)
        shared.clock.deadline = shared.began + length
        shared.clock.next_poll = shared.clock.deadline + SLICE_SECONDS
        shared.clock.holds_gil = needs_gil and team == 1
        if shared.clock.holds_gil:
            run_alone(&shared)
        elif team == 1:
            with nogil:
                run_alone(&shared)
        else:
            run_team(&shared, team)
        if shared.clock.stopping:
            raise_pending_error()
        PyErr_CheckSignals()
        waiting = [task for index, task in enumerate(waiting) if shared.statuses[index] != DONE]
        # Those furthest behind go first, so that all threads stay busy to the end.
        waiting.sort(key=progress_of)
        if report is not None:
            report(sum(map(progress_of, tasks)))


def progress_of(Task task):
    return task.progress


@cython.final
cdef class Call(Task):
    cdef object function, result

    cdef int advance(self, Clock* clock) noexcept nogil:
        return call_python(make_call, <void*>self, NULL)


cdef int make_call(object owner, void* arguments) except -1:
    (<Call>owner).result = (<Call>owner).function()
    return 0


def call_with_helpers(function, int width):
    """Calls a Python function on this thread, with up to `width` threads for its `parallel_for`."""
    if width < 2:
        return function()
    cdef Call call = Call()
    call.function = function
    run_tasks([call], 1, width=width)
    return call.result
