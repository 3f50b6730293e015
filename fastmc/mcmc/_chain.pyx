"""The loop that every kernel runs in."""

cimport cython
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from fastmc._runtime.core cimport Arena, data_of, doubles_of, vectors
from fastmc._runtime.tasks cimport DONE, FAILED, PAUSED, Clock, Task
from fastmc.mcmc._stepper cimport State, Stepper
from fastmc.model._density cimport Density, Ledger
from fastmc.trace._machine cimport Machine, run_machine


cdef struct Column:
    void* data
    char kind


@cython.final
cdef class Chain(Task):
    """Warms up, then writes every `thin`-th point, constrained, into the arrays it is given."""

    cdef readonly Stepper stepper
    cdef readonly Density density
    cdef Machine forward
    cdef Arena arena
    cdef State* state
    cdef object arrays
    cdef double* draws
    cdef double* log_probs
    cdef Column* columns
    cdef Py_ssize_t width, column_count
    cdef int64_t thin, wanted
    cdef readonly int64_t stored

    def __init__(self, Stepper stepper not None, forward, start, int64_t warmup, int64_t thin):
        """`forward` is the tape that constrains a point, or None for the identity."""
        self.stepper, self.density, self.arena = stepper, stepper.density, stepper.arena
        self.thin = thin
        self.width = self.density.size
        if forward is not None:
            self.forward, self.width = Machine(forward), forward.outputs[0].size
        cdef State* state = <State*>self.arena.take(sizeof(State))
        self.state = state
        self.arena.remember(&state.log_density, sizeof(State) - 2 * sizeof(double*))
        self.arena.remember(&self.density.ledger.undefined, sizeof(int64_t))
        self.arena.remember(&self.density.ledger.met_undefined, sizeof(bint))
        self.arena.remember(self.density.undefined_point, self.density.size * sizeof(double))
        state.position = self.arena.keep_doubles(stepper.padded)
        state.gradient = self.arena.keep_doubles(stepper.padded)
        state.warmup = warmup
        if start is not None:
            state.log_density = self.density(start)[0]
            memcpy(state.position, doubles_of(start), self.density.size * sizeof(double))
        self.column_count = len(stepper.stat_types())
        self.columns = <Column*>self.arena.take(self.column_count * sizeof(Column))

    def write_into(self, draws, log_probs, stats):
        """Sets where the next draws go, and so how many there will be."""
        self.wanted, self.stored, self.progress = len(log_probs), 0, 0
        if draws.size != self.wanted * self.width or len(stats) != self.column_count:
            raise ValueError("the arrays do not fit the chain")
        self.arrays = draws, log_probs, stats
        self.draws, self.log_probs = doubles_of(draws), doubles_of(log_probs)
        for i, column in enumerate(stats):
            if len(column) != self.wanted:
                raise ValueError("the arrays do not fit the chain")
            dtype = {"f": "float64", "i": "int64", "b": "bool"}[column.dtype.kind]
            self.columns[i] = Column(data_of(column, dtype), ord(column.dtype.kind))

    cdef inline void store(self, int64_t row) noexcept nogil:
        cdef const double* point = self.state.position
        cdef const double* stats = self.stepper.stats
        cdef double log_prob = self.state.log_density
        cdef Py_ssize_t i
        if self.forward is not None:
            vectors.copy(self.forward.inputs[0], point, self.density.size)
            run_machine(self.forward, NULL)
            point = self.forward.outputs[0]
            log_prob -= self.forward.outputs[1][0]
        memcpy(self.draws + row * self.width, point, self.width * sizeof(double))
        self.log_probs[row] = log_prob
        for i in range(self.column_count):
            if self.columns[i].kind == c"f":
                (<double*>self.columns[i].data)[row] = stats[i]
            elif self.columns[i].kind == c"i":
                (<int64_t*>self.columns[i].data)[row] = <int64_t>stats[i]
            else:
                (<uint8_t*>self.columns[i].data)[row] = stats[i] != 0

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef State* state = self.state
        cdef Ledger* ledger = self.density.ledger
        cdef int64_t first = state.iteration, stored = self.stored
        cdef int64_t until_store = self.thin - max(first - state.warmup, 0) % self.thin
        cdef int status = DONE
        ledger.clock, ledger.slice_is_over = clock, False
        while stored < self.wanted:
            if ledger.slice_is_over:
                status = PAUSED
                break
            # Counts as an evaluation, so that a kernel that makes none can be stopped too.
            ledger.countdown -= 1
            if (ledger.countdown < 0 and self.density.look_at_clock()) or self.stepper.step(state):
                status = PAUSED if self.density.error is None else FAILED
                break
            state.iteration += 1
            if state.iteration > state.warmup:
                until_store -= 1
                if not until_store:
                    self.store(stored)
                    stored, until_store = stored + 1, self.thin
            elif state.iteration == state.warmup:
                ledger.undefined = 0  # wild early steps overflow in the best of models
        ledger.clock = NULL
        self.stored = stored
        self.progress += state.iteration - first
        return status

    def raise_error(self):
        self.density.raise_error()

    @property
    def divergences(self):
        return self.state.divergences
