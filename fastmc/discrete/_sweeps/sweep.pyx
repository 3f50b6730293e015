"""What all sweeps share: their schedule, their threads, and what they record."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t

from fastmc._runtime.core cimport Stream, data_of, doubles_of, integers_of
from fastmc._runtime.csrc cimport fm_seed, fm_stream
from fastmc._runtime.scheduler cimport DONE, PAUSED, Clock, Task, out_of_time, parallel_for


cdef struct Pieces:
    void* chain
    int64_t first
    Clock* clock


cdef void update_piece(void* shared, int64_t index, int worker) noexcept nogil:
    cdef Pieces* pieces = <Pieces*>shared
    (<Chain>pieces.chain).update(pieces.first + index, worker, pieces.clock)


cdef class Chain(Task):
    """One chain, or one for each bit of the state's bytes if `energy` has eight entries.

    A sweep is cut into pieces, and the pieces of one phase may run at the same time. Each has its
    own stream, so threads change nothing. `update` leaves in `changes` how much its piece added
    to the log weight.
    """

    def __init__(self, state, energy, division, key):
        cdef Stream source = Stream(key)
        cdef int64_t piece
        self.arena, self.state, self.division = source.arena, state, division
        self.bytes, self.byte_count = <uint8_t*>data_of(state, state.dtype), state.nbytes
        self.energy = np.array(energy, np.float64, ndmin=1)
        self.energies, self.lanes = doubles_of(self.energy), len(self.energy)
        self.piece_starts = integers_of(division.starts)
        self.phase_ends = integers_of(division.phase_ends)
        self.pieces = len(division.phase_ends)
        # Steps between looks at the clock, which come about every 20 µs.
        self.steps_per_look = max(1, int(20_000 * self.pieces / (division.work + 20)))
        self.changes = self.arena.doubles(self.pieces * MOST_LANES)
        self.streams = <fm_stream*>self.arena.take(self.pieces * sizeof(fm_stream))
        for piece in range(self.pieces):
            self.streams[piece].fill = source.raw.fill
            fm_seed(self.streams + piece, source.key, piece)

    def plan(self, betas, int64_t sweeps, trace=None, tally=None, tally_every=1, threads=1):
        """Sets the next sweeps, with one beta for all or one for each.

        `trace`, of shape (sweeps, lanes), receives the energies.
        """
        self.schedule = betas, trace, tally
        self.betas, self.beta_step = doubles_of(betas), len(betas) > 1
        self.trace = NULL if trace is None else doubles_of(trace)
        self.planned_tally = NULL if tally is None else data_of(tally, tally.dtype)
        self.sweeps, self.tally_every, self.threads = sweeps, tally_every, threads
        self.progress = self.next_piece = self.records_left = 0

    def record(self, places, int64_t count):
        """Keeps these bytes of the state after `count` of the planned sweeps, evenly spaced."""
        out = np.zeros((count, len(places)), np.uint8)
        self.recording, self.recorded = (places, out), <uint8_t*>data_of(out, out.dtype)
        self.recorded_places, self.record_width = integers_of(places), len(places)
        self.records_left, self.record_every = count, max(1, self.sweeps // count)
        return out

    def keep_best(self):
        self.best_state, self.best_energy = self.state.copy(), self.energy.copy()
        self.best_bytes = <uint8_t*>data_of(self.best_state, self.state.dtype)
        self.best_energies = doubles_of(self.best_energy)

    cdef void update(self, int64_t piece, int worker, Clock* clock) noexcept nogil:
        pass

    cdef bint step(self, Clock* clock) noexcept nogil:
        """Updates the next few pieces. True if that ends a sweep."""
        cdef int64_t first = self.next_piece
        cdef Pieces pieces = Pieces(<void*>self, first, clock)
        cdef int64_t last = min(self.phase_ends[first], first + 16 * self.threads)
        if first == 0:
            self.beta, self.tally = self.betas[self.progress * self.beta_step], self.planned_tally
            if self.tally_every > 1 and self.progress % self.tally_every:
                self.tally = NULL
        if self.threads > 1 and last - first > 1:
            parallel_for(update_piece, &pieces, last - first, self.threads)
        else:
            last = first + 1
            self.update(first, 0, clock)
        self.next_piece = last
        if last < self.pieces:
            return False
        self.finish_sweep()
        return True

    cdef void finish_sweep(self) noexcept nogil:
        cdef int64_t lane, piece, index, count = self.byte_count
        cdef uint8_t improved = 0
        cdef uint8_t* best = self.best_bytes
        cdef const uint8_t* present = self.bytes
        for lane in range(self.lanes):
            for piece in range(self.pieces):
                self.energies[lane] -= self.changes[piece * MOST_LANES + lane]
            if self.trace:
                self.trace[self.progress * self.lanes + lane] = self.energies[lane]
            if best and self.energies[lane] < self.best_energies[lane]:
                self.best_energies[lane] = self.energies[lane]
                improved |= bits_of(self.lanes, lane)
        if improved:
            for index in range(count):
                best[index] ^= (best[index] ^ present[index]) & improved
        self.next_piece = 0
        self.progress += 1
        if self.records_left and self.progress % self.record_every == 0:
            for index in range(self.record_width):
                self.recorded[index] = present[self.recorded_places[index]]
            self.recorded += self.record_width
            self.records_left -= 1

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef int64_t steps = 0
        while self.progress < self.sweeps:
            self.step(clock)
            steps += 1
            if clock.stopping or (steps % self.steps_per_look == 0 and out_of_time(clock)):
                return PAUSED
        return DONE
