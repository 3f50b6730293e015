from libc.stdint cimport int64_t, uint8_t

from fastmc._runtime.core cimport Arena
from fastmc._runtime.csrc cimport fm_stream
from fastmc._runtime.scheduler cimport Clock, Task


cdef enum:
    MOST_LANES = 8


cdef class Chain(Task):
    cdef Arena arena
    cdef readonly object state, energy, best_state, best_energy
    cdef object division, schedule
    cdef uint8_t* bytes
    cdef uint8_t* best_bytes
    cdef double* energies
    cdef double* best_energies
    cdef int64_t byte_count, lanes, pieces, steps_per_look
    cdef const int64_t* piece_starts
    cdef const int64_t* phase_ends
    cdef fm_stream* streams
    cdef double* changes

    cdef const double* betas
    cdef double* trace
    cdef void* planned_tally
    cdef int64_t sweeps, beta_step, tally_every, next_piece
    cdef int threads

    cdef object recording
    cdef uint8_t* recorded
    cdef const int64_t* recorded_places
    cdef int64_t record_width, records_left, record_every

    # What `update` uses in the present sweep. The tally may be NULL.
    cdef double beta
    cdef void* tally

    cdef void update(self, int64_t piece, int worker, Clock* clock) noexcept nogil
    cdef bint step(self, Clock* clock) noexcept nogil
    cdef void finish_sweep(self) noexcept nogil


# The bits of a state's bytes that belong to a lane.
cdef inline uint8_t bits_of(int64_t lanes, int64_t lane) noexcept nogil:
    return 255 if lanes == 1 else 1 << lane
