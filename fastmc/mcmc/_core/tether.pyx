"""Kernels for the real line, on angles.

The density of an angle repeats along its free coordinate, so a trajectory or a slice need never
end, and what warm-up measures would grow without bound. So each step is confined, in a way that
treats all points of the circle alike and therefore keeps the law on it:

- A single chain draws an anchor around its angle, and steps under the normal density of that draw.
  This is a Gibbs sampler on the pair. It needs a kernel that acts alike in every turn.
- Walkers, fitted proposals and those that users write get a cut through the circle, which does not
  depend on where they are, and which they may not cross in this step.

Whole turns change nothing. So angles are kept within half a turn of their circular mean in warm-up,
where a kernel sees their true spread.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, atan2, cos, fabs, floor, sin
from libc.stdint cimport int64_t

from fastmc._runtime.core cimport integers_of
from fastmc._runtime.csrc cimport fm_normal, fm_uniform
from fastmc._runtime.scheduler cimport DONE, FAILED
from fastmc.mcmc._core.stepper cimport State, Stepper, is_adapting
from fastmc.model._densities.density cimport evaluate, evaluate_rows
from fastmc.model._densities.views cimport View


cdef double REACH = 2  # radians; on a flat circle, successive angles then correlate by exp(-4)
cdef double RANDOM_CUTS = 0.1  # the share of steps whose cut is not opposite the mean
cdef double MEMORY = 4  # the circular mean rests on about the last quarter of the steps so far


cdef inline double near(double angle, double centre) noexcept nogil:
    return angle - 2 * M_PI * floor((angle - centre) / (2 * M_PI) + 0.5)


@cython.final
cdef class TetheredDensity(View):
    """With a normal factor around each anchor, or if it `has_cuts`, zero half a turn from it."""

    cdef object angles
    cdef const int64_t* places
    cdef Py_ssize_t count
    cdef double* anchors
    cdef bint has_cuts

    def __init__(self, inner, angles, bint has_cuts):
        super().__init__(inner, inner.size)
        self.angles, self.places, self.count = angles, integers_of(angles), len(angles)
        self.anchors, self.has_cuts = self.arena.doubles(self.count), has_cuts

    cdef void add(self, double sign, const double* x, double* gradient,
                  double* value) noexcept nogil:
        cdef Py_ssize_t i
        cdef double offset
        for i in range(self.count):
            offset = x[self.places[i]] - self.anchors[i]
            if self.has_cuts:
                if fabs(offset) > M_PI:
                    value[0] = -INFINITY
                continue
            value[0] -= sign * offset * offset / (2 * REACH * REACH)
            if gradient != NULL:
                gradient[self.places[i]] -= sign * offset / (REACH * REACH)

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        if evaluate(self.inner, x, gradient, value):
            return FAILED
        self.add(1, x, gradient, value)
        return DONE

    cdef int compute_rows(self, const double* rows, Py_ssize_t stride, Py_ssize_t count,
                          double* values) noexcept nogil:
        cdef Py_ssize_t i
        if evaluate_rows(self.inner, rows, stride, count, values):
            return FAILED
        for i in range(count):
            self.add(1, rows + i * stride, NULL, values + i)
        return DONE


@cython.final
cdef class TetheredStepper(Stepper):
    """Runs a stepper whose density is a `TetheredDensity`."""

    cdef Stepper part
    cdef TetheredDensity view
    cdef double* centres
    cdef double* cosines
    cdef double* sines

    def __init__(self, Stepper part not None, TetheredDensity view not None):
        self.part, self.view = part, view
        super().__init__(view.inner, part.stream, part.walkers)
        self.stats, self.reads_value = part.stats, part.reads_value
        self.centres = self.arena.keep_doubles(view.count)
        self.cosines = self.arena.keep_doubles(view.count)
        self.sines = self.arena.keep_doubles(view.count)

    def stat_types(self):
        return self.part.stat_types()

    def tuning(self):
        return self.part.tuning()

    def problems(self):
        return self.part.problems()

    cdef void follow(self, const State* state) noexcept nogil:
        cdef double angle, rate = MEMORY / (MEMORY + state.iteration)
        cdef Py_ssize_t i, walker
        for i in range(self.view.count):
            self.cosines[i] *= 1 - rate
            self.sines[i] *= 1 - rate
            for walker in range(self.walkers):
                angle = state[walker].position[self.view.places[i]]
                self.cosines[i] += rate * cos(angle)
                self.sines[i] += rate * sin(angle)
            self.centres[i] = near(atan2(self.sines[i], self.cosines[i]), self.centres[i])

    cdef int step(self, State* state) noexcept nogil:
        cdef Py_ssize_t i, walker
        cdef double* angle
        cdef double centre
        cdef bint has_cuts = self.view.has_cuts
        cdef bint is_random = has_cuts and fm_uniform(self.random) < RANDOM_CUTS
        if is_adapting(state) or not state.iteration:
            self.follow(state)
        for i in range(self.view.count):
            centre = self.centres[i]
            if is_random:
                centre += 2 * M_PI * (fm_uniform(self.random) - 0.5)
            for walker in range(self.walkers):
                angle = state[walker].position + self.view.places[i]
                angle[0] = near(angle[0], centre)
            if not has_cuts:
                centre = state.position[self.view.places[i]] + REACH * fm_normal(self.random)
            self.view.anchors[i] = centre
        if has_cuts:
            return self.part.step(state)
        self.view.add(1, state.position, state.gradient if state.has_gradient else NULL,
                      &state.log_density)
        if self.part.step(state):
            return FAILED
        self.view.add(-1, state.position, state.gradient if state.has_gradient else NULL,
                      &state.log_density)
        return DONE
