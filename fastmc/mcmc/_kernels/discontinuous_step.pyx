"""Steps for a density that jumps along some coordinates, which a gradient cannot guide."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, exp, log1p
from libc.stdint cimport int64_t
from libc.string cimport memset

from fastmc._runtime.core cimport Arena, integers_of, padded_size, vectors
from fastmc._runtime.scheduler cimport DONE, FAILED
from fastmc.mcmc._adaptation.repeats cimport Move, Repeats
from fastmc.mcmc._adaptation.windows cimport end_of_window
from fastmc.mcmc._core.stepper cimport State, Stepper, is_adapting, new_states, take_step
from fastmc.model._densities.density cimport Density, evaluate
from fastmc.model._densities.views cimport View

from fastmc.mcmc._kernels.hamiltonian.trajectories import NUTS_STATS
from fastmc.mcmc._kernels.slice_step import SliceStepper


cdef enum:
    SHORTEST_WINDOW = 25
    MOST_WIDTHS = 32  # of a slice

cdef double LAST_WINDOW_END = 0.85  # as a share of warm-up
cdef double FIRST_REPEAT = 0.7  # likewise; NUTS has its metric by then
cdef double LEAST_CORRELATION = 0.4  # a weaker one hardly slows the moves along the axes
cdef double NOISE_ERRORS = 4  # the standard errors by which a correlation must stand out
cdef double INTERVAL = 4  # the length of one, at which its middle has the scale of its logit


@cython.final
cdef class ShearedDensity(View):
    """The density at origin + sum of x[k] * directions[k]. It has no gradient.

    The coordinates at `logits` move as shares of their intervals. A relation that is straight in
    the user's parameters would be bent in their logits.
    """

    cdef const double* origin
    cdef double* directions
    cdef double* point
    cdef object logits
    cdef const int64_t* logit_places
    cdef Py_ssize_t logit_count

    def __init__(self, Density inner not None, Py_ssize_t count, logits, Arena arena not None):
        super().__init__(inner, count)
        self.has_gradient = False
        self.logits, self.logit_places, self.logit_count = logits, integers_of(logits), len(logits)
        self.directions = arena.keep_doubles(count * padded_size(inner.size))
        self.point = self.arena.doubles(padded_size(inner.size))

    cdef void straighten(self, double* point) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.logit_count):
            point[self.logit_places[k]] = INTERVAL / (1 + exp(-point[self.logit_places[k]]))

    cdef double place(self, const double* x) noexcept nogil:
        """Sets `point`. Gives the log Jacobian less that at the origin, or -inf outside."""
        cdef Py_ssize_t i, k, padded = padded_size(self.inner.size)
        cdef double below, above, log_jacobian = 0
        vectors.combine(self.point, NULL, 0, self.directions, x, self.size, padded)
        for k in range(self.logit_count):
            i = self.logit_places[k]
            if self.point[i]:  # by these shares, the lengths to the two ends grow
                below = self.point[i] / INTERVAL * (1 + exp(-self.origin[i]))
                above = -self.point[i] / INTERVAL * (1 + exp(self.origin[i]))
                if not (below > -1 and above > -1):
                    return -INFINITY
                below, above = log1p(below), log1p(above)
                self.point[i], log_jacobian = below - above, log_jacobian - below - above
        vectors.add_scaled(self.point, 1, self.origin, padded)
        return log_jacobian

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        cdef double log_jacobian = self.place(x)
        value[0] = -INFINITY
        if log_jacobian > -INFINITY:
            if evaluate(self.inner, self.point, NULL, value):
                return FAILED
            value[0] += log_jacobian
        return DONE


cdef struct Window:
    int64_t end, seen
    bint is_correlated  # in the last one


@cython.final
cdef class ShearStepper(Stepper):
    """Slice moves of each coordinate of a block, which all others follow by their regression on it.

    For a normal density, one such move draws the coordinate afresh from its marginal law, however
    strong the correlations. Warm-up fits the regressions. Without correlations it does nothing.
    """

    cdef Stepper part
    cdef ShearedDensity view
    cdef State* local
    cdef object block
    cdef const int64_t* places
    cdef Window* window
    cdef double* means
    cdef double* squares
    cdef double* products  # a row for each coordinate of the block
    cdef double* offset

    def __init__(self, density, stream, block, logits, scales):
        super().__init__(density, stream)
        self.block, self.places = block, integers_of(block)
        self.view = ShearedDensity(density, len(block), logits, self.arena)
        self.part = SliceStepper(self.view, stream, None, MOST_WIDTHS, False)
        self.part.start_from(scales)
        self.local = new_states(self.arena, 1, self.part.padded)
        self.window = <Window*>self.arena.keep(sizeof(Window))
        self.means = self.arena.keep_doubles(self.padded)
        self.squares = self.arena.keep_doubles(self.padded)
        self.products = self.arena.keep_doubles(len(block) * self.padded)
        self.offset = self.arena.doubles(self.padded)

    cdef int step(self, State* state) noexcept nogil:
        cdef State* local = self.local
        if self.window.is_correlated:
            self.view.origin = state.position
            memset(local.position, 0, self.part.size * sizeof(double))
            local.log_density = state.log_density
            local.iteration, local.warmup = state.iteration, state.warmup
            if self.part.step(local):
                return FAILED
            state.log_density = local.log_density - self.view.place(local.position)
            state.has_gradient = False
            vectors.copy(state.position, self.view.point, self.size)
        if is_adapting(state):
            self.observe(state)
        return DONE

    cdef void observe(self, const State* state) noexcept nogil:
        cdef Window* window = self.window
        cdef Py_ssize_t i, k
        vectors.copy(self.offset, state.position, self.size)
        self.view.straighten(self.offset)
        if state.iteration >= window.end:
            if window.seen >= SHORTEST_WINDOW:
                self.refit()
            window.seen = 0
            window.end = end_of_window(state.iteration, SHORTEST_WINDOW,
                                       <int64_t>(LAST_WINDOW_END * state.warmup))
            window.end = window.end if window.end else state.warmup
            memset(self.squares, 0, self.padded * sizeof(double))
            memset(self.products, 0, self.part.size * self.padded * sizeof(double))
            vectors.copy(self.means, self.offset, self.size)
        window.seen += 1
        cdef double weight = 1 - 1.0 / window.seen
        for i in range(self.size):
            self.offset[i] -= self.means[i]
            self.means[i] += self.offset[i] / window.seen
            self.squares[i] += weight * self.offset[i] * self.offset[i]
        for k in range(self.part.size):
            vectors.add_scaled(self.products + k * self.padded,
                               weight * self.offset[self.places[k]], self.offset, self.padded)

    cdef void refit(self) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double slope, product
        cdef double least = max(LEAST_CORRELATION**2, NOISE_ERRORS**2 / self.window.seen)
        cdef double* direction
        self.window.is_correlated = False
        for k in range(self.part.size):
            direction = self.view.directions + k * self.padded
            for i in range(self.size):
                product = self.products[k * self.padded + i]
                slope, direction[i] = product / self.squares[self.places[k]], i == self.places[k]
                if i != self.places[k] and slope * (product / self.squares[i]) > least:
                    direction[i], self.window.is_correlated = slope, True


@cython.final
cdef class DiscontinuousStepper(Stepper):
    """NUTS on the `block` of smooth coordinates, if there are any, and then the `slices`.

    To the outside it is NUTS: it has those statistics, and a tuning that NUTS would accept. If
    it mixes slowly, a step makes several such sweeps. `thin` is as for `Repeats`.
    """

    cdef Stepper smooth, axes, shear
    cdef Repeats repeats
    cdef object block, jumps

    def __init__(self, Stepper smooth, slices, block, jumps, int64_t thin):
        self.smooth, self.block, self.jumps = smooth, block, jumps
        self.axes, self.shear = slices[0], slices[1] if slices[1:] else None
        super().__init__(self.axes.density, self.axes.stream)
        self.repeats = Repeats(1, thin, self.size, self.arena)
        if smooth is not None:
            self.stats = smooth.stats
        else:
            self.stats[0], self.stats[1], self.stats[4] = 1, NAN, NAN

    def stat_types(self):
        return NUTS_STATS

    def tuning(self):
        tuning = {"step_size": 1.0, "metric": np.empty(0)}
        if self.smooth is not None:
            tuning = self.smooth.tuning()
        metric = np.ones(self.size)
        metric[self.jumps] = (self.axes.tuning()["width"] / 3) ** 2  # a slice is some 3 sd wide
        if tuning["metric"].ndim == 1:
            metric[self.block] = tuning["metric"]
        else:
            metric = np.diag(metric)
            metric[np.ix_(self.block, self.block)] = tuning["metric"]
        return tuning | {"metric": metric} | self.repeats.tuning()

    cdef int step(self, State* state) noexcept nogil:
        if self.repeats.take(<Move>DiscontinuousStepper.sweep, self, state):
            return FAILED
        cdef double calls = self.stats[2] + 2 * self.axes.stats[1] * self.repeats.tally.count
        if is_adapting(state) and state.iteration >= FIRST_REPEAT * state.warmup:
            self.repeats.adapt(state, not self.stats[6], calls * self.density.cost)
        return DONE

    cdef int sweep(self, State* state) noexcept nogil:
        if self.smooth is not None and take_step(self.smooth, state):
            return FAILED
        if take_step(self.axes, state):
            return FAILED
        return DONE if self.shear is None else take_step(self.shear, state)
