"""The base of the native kernels."""

from fastmc._runtime.core cimport Stream, padded_size
from fastmc._runtime.tasks cimport FAILED
from fastmc.model._density cimport Density


cdef class Stepper:
    """One kernel's part of one chain.

    Whatever must outlive a step goes in `arena.keep`, so that a snapshot of the stream's arena is
    the whole state of the chain. Scratch memory goes in `arena.take`.
    """

    def __init__(self, Density density not None, Stream stream not None):
        self.density, self.stream = density, stream
        self.random, self.arena = stream.raw, stream.arena
        self.size, self.padded = density.size, padded_size(density.size)
        self.stats = self.arena.doubles(len(self.stat_types()))

    cdef int step(self, State* state) noexcept nogil:
        return FAILED

    def stat_types(self):
        """The name and the type (float, int or bool) of each statistic."""
        return {}

    def tuning(self):
        """The adapted settings, as arguments for the kernel."""
        return {}
