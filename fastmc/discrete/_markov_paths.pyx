"""Simulates finite Markov chains."""

cimport cython
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport Stream, doubles_of, integers_of
from fastmc._runtime.csrc cimport fm_uniform
from fastmc._runtime.scheduler cimport DONE, PAUSED, Clock, Task, out_of_time


@cython.final
cdef class Walker(Task):
    """Fills `paths`, whose first column holds the starts, from a matrix in compressed rows."""

    cdef Stream stream
    cdef object arrays
    cdef const int64_t* starts
    cdef const int64_t* columns
    cdef const double* below
    cdef int64_t* paths
    cdef int64_t length, size

    def __init__(self, starts, columns, below, paths, key, index):
        self.stream, self.arrays = Stream(key, index), (starts, columns, below, paths)
        self.starts, self.columns = integers_of(starts), integers_of(columns)
        self.below, self.paths = doubles_of(below), integers_of(paths)
        self.length, self.size = paths.shape[1], paths.size

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef int64_t step, stop, state, at, count, half
        cdef double level
        while self.progress < self.size:
            self.progress += self.progress % self.length == 0
            stop = min(self.progress + 8192, ((self.progress - 1) // self.length + 1) * self.length)
            state = self.paths[self.progress - 1]
            for step in range(self.progress, stop):
                at, count = self.starts[state], self.starts[state + 1] - self.starts[state]
                level = fm_uniform(self.stream.raw)
                while count > 1:
                    half = count >> 1
                    at += half * (self.below[at + half] <= level)
                    count -= half
                state = self.paths[step] = self.columns[at]
            self.progress = stop
            if out_of_time(clock):
                return PAUSED
        return DONE
