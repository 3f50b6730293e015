"""How many trajectories make one step.

A trajectory turns back once most coordinates have. One that moves along a curved valley, such as
the scale of a hierarchy, has then gone only a little way, and its draws are too alike for the
usual number to be enough. Several trajectories to a step cost few effective draws per second.

The autocorrelation time of a coordinate is about 4 variance / mean squared jump - 1. A stretch that
is not much longer than that time makes it look shorter than it is. So the count rises as soon as a
stretch asks for it, and the next stretch, which then reaches further, measures again.
"""

cimport cython
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport Arena
from fastmc._runtime.scheduler cimport DONE, FAILED
from fastmc.mcmc._core.stepper cimport State, Stepper


cdef int64_t STRETCH = 100  # the fewest steps for an estimate
# Autocorrelation times, in draws. With the usual 4000 draws, a time of 4 already takes one R-hat in
# a hundred above 1.01, and most estimates fall short.
cdef double SLOW_TIME = 3, GOAL_TIME = 1.5
cdef double MOST_REPEATS = 32
cdef double MOST_NANOSECONDS = 4e6  # for one step, by the cost model; a large model gets no repeats


@cython.final
cdef class Repeats:
    """`thin` is the number of steps between draws, or 0 to keep the `count`."""

    def __init__(self, int64_t count, int64_t thin, Py_ssize_t size, Arena arena not None):
        self.tally, self.thin = <Tally*>arena.keep(sizeof(Tally)), thin
        self.tally.count, self.size = count, size if thin else 0
        self.last, self.means = arena.keep_doubles(self.size), arena.keep_doubles(self.size)
        self.squares, self.jumps = arena.keep_doubles(self.size), arena.keep_doubles(self.size)

    cdef int take(self, Move move, Stepper owner, State* state) noexcept nogil:
        """Of the statistics of NUTS, it leaves the total steps, and any divergence."""
        cdef double acceptance = 0, steps = 0
        cdef double* stats = owner.stats
        cdef int64_t _repeat, divergences = state.divergences
        for _repeat in range(self.tally.count):
            if move(owner, state):
                return FAILED
            acceptance, steps = acceptance + stats[0], steps + stats[2]
        stats[0], stats[2] = acceptance / self.tally.count, steps
        stats[3] = state.divergences > divergences
        state.divergences = divergences + (state.divergences > divergences)
        return DONE

    cdef dict tuning(self):
        return {"trajectories": self.tally.count} if self.tally.count > 1 else {}

    cdef void adapt(self, const State* state, bint is_usable, double nanoseconds) noexcept nogil:
        """Learns from a step of warm-up that cost so much. An unusable one ends the stretch.

        Where trajectories do not turn, as on an improper density, more of them only waste time.
        """
        if is_usable:
            self.observe(state.position, nanoseconds)
            self.review(state.warmup - state.iteration - 1)
        else:
            self.restart()

    cdef void restart(self) noexcept nogil:
        self.tally.seen, self.tally.nanoseconds = 0, 0

    cdef void observe(self, const double* position, double nanoseconds) noexcept nogil:
        cdef Py_ssize_t i
        cdef double offset
        if not self.tally.seen:
            for i in range(self.size):
                self.last[i] = self.means[i] = position[i]
                self.squares[i] = self.jumps[i] = 0
        self.tally.seen += 1
        self.tally.nanoseconds += nanoseconds
        cdef double share = 1.0 / self.tally.seen
        for i in range(self.size):
            offset = position[i] - self.means[i]
            self.means[i] += share * offset
            self.squares[i] += offset * (position[i] - self.means[i])
            self.jumps[i] += (position[i] - self.last[i]) ** 2
            self.last[i] = position[i]

    cdef void review(self, int64_t steps_left) noexcept nogil:
        """Raises the count if need be, with a whole number of stretches left of warm-up."""
        cdef Tally* tally = self.tally
        cdef Py_ssize_t i
        cdef double time = 0, factor
        if not self.thin or tally.seen < STRETCH or steps_left % STRETCH:
            return
        for i in range(self.size):
            if self.jumps[i] > 0:
                time = max(time, (4 * self.squares[i] / self.jumps[i] - 1) / self.thin)
        if time > SLOW_TIME:
            factor = min(time / GOAL_TIME, MOST_NANOSECONDS * tally.seen / tally.nanoseconds)
            tally.count = <int64_t>max(min(tally.count * factor, MOST_REPEATS), tally.count)
            self.restart()
