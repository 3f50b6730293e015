"""Jobs of many independent blocks, which threads claim one at a time."""

from fastmc._runtime.scheduler.slices import run_tasks

cimport cython
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport Arena
from fastmc._runtime.scheduler.clock cimport Clock, out_of_time
from fastmc._runtime.scheduler.shares cimport Share, claim_block, divide_blocks
from fastmc._runtime.scheduler.work cimport DONE, FAILED, PAUSED, NativeWork, Task


cdef class BlockJob(NativeWork):
    """Work in many short, independent blocks.

    `run_block` returns DONE or FAILED. `worker`, below the thread count, picks scratch memory. The
    result of a block must not depend on it.
    """

    cdef int run_block(self, int64_t block, int worker, Clock* clock) noexcept nogil:
        return DONE


@cython.final
cdef class BlockWorker(Task):
    """One thread's part in a `BlockJob`."""

    cdef BlockJob job
    cdef Share* shares
    cdef int worker, workers

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef int64_t block, finished = 0
        cdef int status = DONE
        while status == DONE:
            block = claim_block(self.shares, self.workers, self.worker)
            if block < 0:
                break
            if self.job.run_block(block, self.worker, clock):
                status = FAILED
            else:
                finished += 1
                status = PAUSED if out_of_time(clock) else DONE
        self.progress += finished
        return status


def run_blocks(BlockJob job not None, count, threads, report=None):
    """Runs blocks 0 to count - 1, calling `report` with the number finished after every slice."""
    cdef Arena arena = Arena()
    cdef BlockWorker worker
    workers = [BlockWorker() for _ in range(min(threads, count))]
    cdef Share* shares = <Share*>arena.take(len(workers) * sizeof(Share))
    divide_blocks(shares, len(workers), count)
    for index, worker in enumerate(workers):
        worker.job, worker.shares, worker.worker, worker.workers = job, shares, index, len(workers)
        worker.needs_gil, worker.uses_blas = job.needs_gil, job.uses_blas
    run_tasks(workers, threads, report)
