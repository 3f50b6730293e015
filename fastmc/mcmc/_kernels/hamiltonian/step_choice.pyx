"""A shorter step for a whole trajectory, if it starts where the density is unusually steep.

Deep in a neck, most refined steps cannot be reversed. Trajectories end early there, and a chain
that comes in stays for long. So the number of halvings is an auxiliary variable, drawn given the
start by a law that follows the force. Each point of the trajectory is then weighted by its own
chance of that number, which keeps the target.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from fastmc._runtime.core cimport Arena, vectors
from fastmc._runtime.csrc cimport fm_phase, fm_stream, fm_uniform


cdef int MOST_HALVINGS = 6
# The squared force, in units of the usual one, at which a first halving is as likely as not.
cdef double FIRST_STEEPNESS = 6


cdef inline double chance_of_more(double steepness, int halvings) noexcept nogil:
    """Squared forces grow as the curvature does, so four times as much asks for half the step."""
    if not 0 <= halvings < MOST_HALVINGS:
        return halvings < 0
    cdef double odds_against = FIRST_STEEPNESS * (1 << 2 * halvings) / steepness
    return 1 / (1 + odds_against * odds_against)


cdef inline double chance_of(double steepness, int halvings) noexcept nogil:
    return chance_of_more(steepness, halvings - 1) - chance_of_more(steepness, halvings)


@cython.final
cdef class StepChoice:
    """Warm-up shows it the usual force, under the final metric."""

    def __init__(self, Py_ssize_t size, Arena arena not None):
        self.size, self.forces = size, <Forces*>arena.keep(sizeof(Forces))

    cdef void restart(self) noexcept nogil:
        self.forces[0] = Forces(0, 0)

    cdef void observe(self, const fm_phase* point) noexcept nogil:
        self.forces.total += sqrt(vectors.dot(point.force, point.force, self.size))
        self.forces.count += 1

    cdef bint draw(self, const fm_phase* start, fm_stream* random) noexcept nogil:
        """Sets `halvings`. It is false if no usual force is known, as on a flat density."""
        self.usual = (self.forces.total / max(self.forces.count, 1)) ** 2
        if not 0 < self.usual < INFINITY:
            return False
        cdef double steepness = self.steepness(start), uniform = fm_uniform(random)
        self.halvings = 0
        while uniform < chance_of_more(steepness, self.halvings):
            self.halvings += 1
        self.first_chance = chance_of(steepness, self.halvings)
        return True

    cdef double weight(self, const fm_phase* point) noexcept nogil:
        """Relative to that of the start."""
        return chance_of(self.steepness(point), self.halvings) / self.first_chance

    cdef double steepness(self, const fm_phase* point) noexcept nogil:
        return vectors.dot(point.force, point.force, self.size) / self.usual
