"""Parallel tempering over the chains of any sweep."""

import numpy as np

cimport cython
from libc.math cimport exp
from libc.stdint cimport int64_t, uint8_t

from fastmc._runtime.core cimport Stream, doubles_of
from fastmc._runtime.csrc cimport fm_uniform
from fastmc._runtime.scheduler cimport DONE, PAUSED, Clock, Task, out_of_time
from fastmc.discrete._sweeps.sweep cimport Chain, bits_of


@cython.final
cdef class Ladder(Task):
    """Sweeps planned chains from the coldest to the hottest, and swaps even and odd pairs in turn.

    `rejections` sums each pair's chance of refusing a swap. `arrivals` counts the states that
    have come down from the hottest rung to the coldest.
    """

    cdef Stream stream
    cdef readonly object rungs, rejections
    cdef readonly int64_t arrivals
    cdef void** chains
    cdef double* refused
    cdef uint8_t* from_the_top
    cdef int64_t count, next_rung, rounds

    def __init__(self, rungs, key):
        self.stream, self.rungs, self.count = Stream(key), rungs, len(rungs)
        self.chains = <void**>self.stream.arena.take(self.count * sizeof(void*))
        for index, chain in enumerate(rungs):
            self.chains[<Py_ssize_t>index] = <void*><Chain?>chain
        self.rejections = np.zeros(self.count - 1)
        self.refused = doubles_of(self.rejections)
        self.from_the_top = <uint8_t*>self.stream.arena.take(self.count)

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef int64_t rung, lane, steps = 0
        while (<Chain>self.chains[self.count - 1]).progress < (<Chain>self.chains[0]).sweeps:
            self.next_rung += (<Chain>self.chains[self.next_rung]).step(clock)
            if self.next_rung == self.count:
                for rung in range(self.count - 1):
                    self.offer_swap(<Chain>self.chains[rung], <Chain>self.chains[rung + 1], rung)
                for lane in range((<Chain>self.chains[0]).lanes):
                    self.arrivals += self.from_the_top[0] >> lane & 1
                self.from_the_top[0], self.from_the_top[self.count - 1] = 0, 255
                self.next_rung, self.progress = 0, (<Chain>self.chains[0]).progress
                self.rounds += 1
            steps += 1
            if clock.stopping or (
                steps % (<Chain>self.chains[0]).steps_per_look == 0 and out_of_time(clock)
            ):
                return PAUSED
        return DONE

    cdef void offer_swap(self, Chain cold, Chain hot, int64_t rung) noexcept nogil:
        cdef int64_t lane
        cdef uint8_t swapped = 0
        cdef double gain, chance
        if (rung + self.rounds) & 1:
            return
        for lane in range(cold.lanes):
            gain = (cold.beta - hot.beta) * (cold.energies[lane] - hot.energies[lane])
            chance = exp(gain) if gain < 0 else 1
            self.refused[rung] += 1 - chance
            if fm_uniform(self.stream.raw) < chance:
                swapped |= bits_of(cold.lanes, lane)
                cold.energies[lane], hot.energies[lane] = hot.energies[lane], cold.energies[lane]
        if swapped:
            swap_bits(cold.bytes, hot.bytes, cold.byte_count, swapped)
            swap_bits(self.from_the_top + rung, self.from_the_top + rung + 1, 1, swapped)


cdef void swap_bits(uint8_t* one, uint8_t* other, int64_t count, uint8_t mask) noexcept nogil:
    cdef int64_t index
    cdef uint8_t difference
    for index in range(count):
        difference = (one[index] ^ other[index]) & mask
        one[index] ^= difference
        other[index] ^= difference
