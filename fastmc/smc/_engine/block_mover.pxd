cimport cython
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport Stream
from fastmc._runtime.scheduler cimport Clock
from fastmc.smc._resampling.schemes cimport ResamplingScratch
from fastmc.smc._engine.population cimport Population
from fastmc.smc._engine.step_program cimport StepProgram


cdef enum:
    KINDS = 8  # of step, each with a program of its own


@cython.final
cdef class BlockMover:
    cdef Stream stream
    cdef dict owned
    cdef void* programs[KINDS]
    cdef int64_t step_seen
    cdef ResamplingScratch* scratch
    cdef int64_t* parents
    cdef double* gains
    cdef double* features

    cdef int move(self, Population particles, StepProgram program, int64_t block,
                  Py_ssize_t count, Clock* clock) noexcept nogil
    cdef void copy_unseen_slots(self, Population particles, int64_t seen, int64_t first,
                                Py_ssize_t count) noexcept nogil
    cdef void weigh(self, Population particles, int64_t block, Py_ssize_t count) noexcept nogil
    cdef void record_history(self, Population particles, int64_t first,
                             Py_ssize_t count) noexcept nogil
    cdef inline int64_t parent_of(self, Population particles, int64_t first,
                                  int64_t i) noexcept nogil
    cdef int run_block(self, Population particles, int64_t block, Clock* clock) noexcept nogil
