"""The mass matrix, and its estimation from the draws and gradients of one window.

The inverse mass is A A', with A = diag(scale) (I + U' diag(gain) U). The scales minimise the
Fisher divergence to a standard normal along each coordinate: scale**2 = sd(x) / sd(gradient). The
orthonormal rows of U are directions that need a further stretch, by 1 + gain. No rows make a
diagonal metric, and many are multiplied out into a dense one. Any other factor of A A' gives the
same dynamics, so a large dense one is replaced by Cholesky's, which has half the entries.

"auto" keeps the directions that save more leapfrog steps than they cost. Costs come from a model
and never from a clock, so that runs are reproducible.
"""

import numpy as np

cimport cython
from libc.math cimport fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from fastmc._runtime.core cimport Arena, doubles_of, padded_size, vectors
from fastmc._runtime.csrc cimport FM_DENSE, FM_DIAGONAL, FM_LOW_RANK, FM_TRIANGULAR, fm_metric
from fastmc.mcmc._adaptation.metric_axes cimport fit_directions, work_size
from fastmc.mcmc._core.small_linalg cimport cholesky, transpose


cdef enum:
    # Limits on the time and memory of a fit, which grow as the cube and the square of its order.
    MOST_SAMPLES = 300
    MOST_DIRECTIONS = 160
    MOST_DOUBLES = 1 << 17  # in one array of samples: a megabyte

    FEWEST_DRAWS = 3  # for scales
    FEWEST_TRAINED = 10  # to find directions
    FEWEST_SAMPLES = 15  # with the third that tests them
    DENSE_SAMPLES = 3  # for each coordinate, so that the two thirds that train have full rank
    SMALLEST_TRIANGLE = 56  # smaller matrices stay in the first cache, and are faster whole

# Numbers beyond these, or their inverses, are taken for overflow and ignored.
cdef double LARGEST_GRADIENT = 1e100
cdef double LARGEST_SCALE = 1e150
cdef double LARGEST_LOG_RATIO = 100
cdef double WIDEST_STRETCHES = 1e6  # largest over smallest; Cholesky's method sees the square
cdef double TINY = 1e-300  # keeps a sum of squares from zero

# A gradient that hardly varies, as in an exponential tail, says nothing about scale. So a scale
# is at most this many standard deviations of the draws.
cdef double MOST_DEVIATIONS = 30
cdef double WALL_SHARE = 0.1  # of trajectories; walls that end fewer of them hardly shape the draws
cdef double SMALL_MISFIT = 0.02  # if draws and gradients correlate beyond -0.98, scales are enough
cdef double NOISE_ERRORS = 3  # the standard errors by which a direction's stretch must stand out
cdef double DIAGONAL_PREFERENCE = 1.1  # directions must promise 10%, since their gain is estimated

# Spread times frequency is 1 along a normal direction. Where it is more, as in a curved valley, the
# Fisher scale is well below the spread, and a chain needs many trajectories to cross it. So the
# metric's variance goes half of the way to that of the draws, but grows by at most this factor.
cdef double MOST_WIDENING = 4

# Among many coordinates, the bulk decides when a trajectory turns, and one whose spread is far
# above its Fisher scale only diffuses. Among fewer, directions are cheap enough to mend that.
cdef Py_ssize_t MANY_COORDINATES = 80
cdef double OUTLIER = 1.5  # times the mean spread
cdef double MOST_STIFFENING = 10  # the step shrinks by its fourth root
cdef double DRAWS_FOR_SPREAD = 30
cdef double SPREAD_STEP = 0.8  # between two limits that are tried

# What a fit may cost, as a multiple of the sampling so far. The last one serves the whole run.
cdef double BUDGET = 0.3
cdef double LAST_BUDGET = 2

# The cost model, in rough nanoseconds. Only the ratios matter.
cdef double STEP_NS = 40, STEP_ELEMENT_NS = 0.5  # a leapfrog step without its gradient
cdef double LOW_RANK_NS = 20, DIRECTION_NS = 8, DIRECTION_ELEMENT_NS = 0.3
cdef double DENSE_NS = 10, DENSE_ELEMENT_NS = 0.15, TRIANGLE_ELEMENT_NS = 0.08
cdef double EIGEN_CUBE_NS = 2.5, EIGEN_SQUARE_NS = 100, SCATTER_ELEMENT_NS = 0.3

SHAPES = {"diagonal": DIAGONAL, "low_rank": LOW_RANK, "dense": DENSE, "auto": AUTO}


cdef void widen_outliers(double* scale, const double* spread, Py_ssize_t size) noexcept nogil:
    """Widens the scales with the largest spreads, which brings those down to a common limit.

    A spread is a variance in units of the Fisher scale, and so equals the squared frequency.
    """
    cdef Py_ssize_t i
    cdef double limit = 0, mean = 0, before = 0, after
    for i in range(size):
        limit, mean = max(limit, spread[i]), mean + spread[i] / size
        before += spread[i] * spread[i]
    while OUTLIER * mean < SPREAD_STEP * limit:
        after = 0
        for i in range(size):
            after += (spread[i] * max(spread[i] / (SPREAD_STEP * limit), 1)) ** 2
        if not after < MOST_STIFFENING * before:
            break
        limit *= SPREAD_STEP
    for i in range(size):
        if spread[i] > limit:
            scale[i] *= sqrt(spread[i] / limit)


cdef bint make_triangular(fm_metric* raw, double* work) noexcept nogil:
    """Changes the form of a low-rank metric that has room for it, unless that would lose digits."""
    cdef Py_ssize_t i, k, size = raw.size, padded = raw.padded
    cdef double least = 1, most = 1
    cdef double* square = raw.columns
    for k in range(raw.rank):
        least, most = min(least, 1 + raw.gain[k]), max(most, 1 + raw.gain[k])
    if most > WIDEST_STRETCHES * least:
        return False
    multiply_out(raw, work)
    for i in range(size):
        vectors.combine(square + i * padded, NULL, 0, work, work + i * padded, size, padded)
    if not cholesky(square, size, padded):
        return False
    scale_rows(raw, square)
    raw.kind = FM_TRIANGULAR
    return True


cdef void multiply_out(fm_metric* raw, double* out) noexcept nogil:
    """I + U' diag(gain) U, which is symmetric."""
    cdef Py_ssize_t i, k, padded = raw.padded
    for i in range(raw.size):
        for k in range(raw.rank):
            raw.scratch[k] = raw.gain[k] * raw.rows[k * padded + i]
        vectors.combine(out + i * padded, NULL, 0, raw.rows, raw.scratch, raw.rank, padded)
        out[i * padded + i] += 1


cdef void scale_rows(fm_metric* raw, const double* matrix) noexcept nogil:
    """Sets the rows to diag(scale) times the matrix."""
    cdef Py_ssize_t i, padded = raw.padded
    memset(raw.rows, 0, raw.size * padded * sizeof(double))
    for i in range(raw.size):
        vectors.add_scaled(raw.rows + i * padded, raw.scale[i], matrix + i * padded, padded)


@cython.final
cdef class Metric:
    """`setting` is a key of SHAPES, a vector of scales, or a factor A of the inverse mass A A'."""

    def __init__(self, setting, Py_ssize_t size, double gradient_cost, Arena arena not None):
        cdef Py_ssize_t i, padded = padded_size(size), rows = 0
        cdef fm_metric* raw = <fm_metric*>arena.take(sizeof(fm_metric))
        self.raw, self.size, self.padded, self.gradient_cost = raw, size, padded, gradient_cost
        self.shape = SHAPES[setting] if isinstance(setting, str) else FIXED
        if self.shape == DENSE:
            self.capacity, self.most_directions = max(MOST_SAMPLES, DENSE_SAMPLES * size), size
        elif self.shape >= LOW_RANK and size > 1:
            self.capacity = max(min(MOST_SAMPLES, MOST_DOUBLES // padded), 2 * FEWEST_SAMPLES)
            self.most_directions = min(size, MOST_DIRECTIONS, self.capacity)
            if self.shape == AUTO and padded * FEWEST_SAMPLES > MOST_DOUBLES:
                self.capacity = self.most_directions = 0
        rows = size if self.shape == FIXED and setting.ndim == 2 else self.most_directions

        raw.kind, raw.size, raw.padded = FM_DIAGONAL, size, padded
        arena.remember(raw, <char*>&raw.scale - <char*>raw)
        raw.scale, raw.gain = arena.keep_doubles(padded), arena.keep_doubles(rows)
        raw.rows = arena.keep_doubles(rows * padded)
        raw.columns = arena.keep_doubles(rows * padded if rows == size else 0)
        raw.scratch = arena.doubles(3 * padded)
        for i in range(size):
            raw.scale[i] = 1
        if self.shape != FIXED:
            self.window = <Window*>arena.keep(sizeof(Window))
            self.origin, self.sums = arena.keep_doubles(2 * padded), arena.keep_doubles(5 * padded)
            self.positions = arena.keep_doubles(self.capacity * padded)
            self.gradients = arena.keep_doubles(self.capacity * padded)
            self.new_scale = arena.doubles(padded)
            self.directions = arena.doubles(self.most_directions * padded)
            self.work = arena.doubles(work_size(self.most_directions, padded))
        elif setting.ndim == 1:
            memcpy(raw.scale, doubles_of(setting), size * sizeof(double))
        else:
            is_triangle = size >= SMALLEST_TRIANGLE and not np.triu(setting, 1).any()
            raw.kind = FM_TRIANGULAR if is_triangle else FM_DENSE
            transpose(raw.columns, padded, doubles_of(setting), size, size, size)
            transpose(raw.rows, padded, raw.columns, padded, size, size)

    def inverse_mass(self):
        """A vector for a diagonal metric, and otherwise a matrix."""
        cdef fm_metric* raw = self.raw
        scale = np.array([raw.scale[i] for i in range(self.size)])
        if raw.kind == FM_DIAGONAL:
            return scale**2
        rows = np.empty((raw.rank if raw.kind == FM_LOW_RANK else self.size, self.padded))
        memcpy(doubles_of(rows), raw.rows, rows.nbytes)
        factor = rows[:, :self.size]
        if raw.kind == FM_LOW_RANK:
            gains = np.array([raw.gain[i] for i in range(raw.rank)])
            factor = scale[:, None] * (np.eye(self.size) + factor.T * gains @ factor)
        return factor @ factor.T

    cdef void guess(self, const double* gradient) noexcept nogil:
        """Scales from one gradient, as if the start were one unit from the mode."""
        cdef Py_ssize_t i
        if self.shape == FIXED:
            return
        for i in range(self.size):
            if 1 / LARGEST_GRADIENT < fabs(gradient[i]) < LARGEST_GRADIENT:
                self.raw.scale[i] = 1 / sqrt(fabs(gradient[i]))

    cdef void begin_window(self, int64_t length) noexcept nogil:
        """This, `observe` and `update` are only for a metric that is not fixed."""
        self.window.seen = self.window.stored = self.window.walls = 0
        self.window.spacing = length // (self.capacity + 1) + 1
        memset(self.sums, 0, 5 * self.padded * sizeof(double))

    cdef void observe(self, const double* position, const double* gradient,
                      int64_t steps) noexcept nogil:
        cdef Window* window = self.window
        cdef Py_ssize_t padded = self.padded, size = padded * sizeof(double)
        if not window.seen:
            memcpy(self.origin, position, size)
            memcpy(self.origin + padded, gradient, size)
        vectors.add_moments(
            self.sums, position, self.origin, gradient, self.origin + padded, padded
        )
        if window.stored < self.capacity and window.seen % window.spacing == 0:
            memcpy(self.positions + window.stored * padded, position, size)
            memcpy(self.gradients + window.stored * padded, gradient, size)
            window.stored += 1
        window.seen += 1
        window.sampling_time += steps * self.step_cost(self.raw.rank)

    cdef double step_cost(self, Py_ssize_t rank) noexcept nogil:
        """Rough nanoseconds for one leapfrog step with that many directions."""
        cdef double cost = self.gradient_cost + STEP_NS + STEP_ELEMENT_NS * self.padded
        cdef double direction = DIRECTION_NS + DIRECTION_ELEMENT_NS * self.padded
        cdef double low_rank = LOW_RANK_NS + rank * direction
        cdef bint is_triangle = self.size >= SMALLEST_TRIANGLE
        cdef double element = TRIANGLE_ELEMENT_NS if is_triangle else DENSE_ELEMENT_NS
        cdef double dense = DENSE_NS + element * self.size * self.padded
        if not rank:
            return cost
        return cost + (low_rank if self.most_directions < self.size else min(low_rank, dense))

    cdef double fit_cost(self, Py_ssize_t trained) noexcept nogil:
        cdef double order = min(self.most_directions, 2 * trained)
        cdef double scatter = SCATTER_ELEMENT_NS * self.window.stored * self.padded
        return order * (order * (EIGEN_CUBE_NS * order + EIGEN_SQUARE_NS) + scatter)

    cdef bint has_walls(self) noexcept nogil:
        """A wall pushes back unseen by the gradient. It balances the gradient's mean, which then
        counts as part of its spread; and no scale exceeds the spread of the draws."""
        return self.window.walls > WALL_SHARE * self.window.seen

    cdef double fit_diagonal(self) noexcept nogil:
        """Sets `new_scale`, moves `origin` to the means, and returns the worst misfit.

        Along an axis that needs no more than a scale, draws and gradients are proportional. The
        misfit is one plus their correlation, and so zero there.
        """
        cdef Py_ssize_t i, padded = self.padded
        cdef double count = self.window.seen, x, g, xx, gg, xg, scale, misfit = 0
        cdef double* sums = self.sums
        cdef double* spread = sums  # in the place of those that are used up
        cdef bint has_walls = self.has_walls()
        for i in range(self.size):
            x, g = sums[i] / count, sums[padded + i] / count
            xx, gg = sums[2 * padded + i] / count - x * x, sums[3 * padded + i] / count - g * g
            xg = sums[4 * padded + i] / count - x * g
            if has_walls:
                gg = max(gg + (self.origin[padded + i] + g) ** 2, 1 / xx)
                g, misfit = -self.origin[padded + i], 1
            elif xx > 0 and gg > 0:
                misfit = max(misfit, 1 + xg / sqrt(xx * gg))
            scale = sqrt(xx)
            if gg > 0:  # xx / gg itself could overflow
                scale = min(sqrt(scale / sqrt(gg)), MOST_DEVIATIONS * scale)
            spread[i] = max(xx / scale / scale, 1)
            if not 1 / LARGEST_SCALE < scale < LARGEST_SCALE:
                scale, spread[i] = self.raw.scale[i], 1
            self.new_scale[i] = scale
            self.origin[i] += x
            self.origin[padded + i] += g
        if self.size > MANY_COORDINATES and count >= DRAWS_FOR_SPREAD:
            widen_outliers(self.new_scale, spread, self.size)
        return misfit

    cdef void standardise_samples(self) noexcept nogil:
        """Centres the stored draws and gradients, and puts them in units of `new_scale`."""
        cdef Py_ssize_t i, n, padded = self.padded
        cdef double x, g
        cdef double* inverse = self.sums  # which `fit_diagonal` has used up
        for i in range(self.size):
            inverse[i] = 1 / self.new_scale[i]
        for n in range(self.window.stored):
            for i in range(self.size):
                x = self.positions[n * padded + i] - self.origin[i]
                g = self.gradients[n * padded + i] - self.origin[padded + i]
                self.positions[n * padded + i] = x * inverse[i]
                self.gradients[n * padded + i] = g * self.new_scale[i]

    cdef void update(self, bint is_last) noexcept nogil:
        """Refits at the end of a window. Two thirds of it find axes, and the rest tests them."""
        if self.window.seen < FEWEST_DRAWS:
            return
        cdef Py_ssize_t stored = self.window.stored, trained = 2 * stored // 3, count = 0
        cdef double budget = self.window.sampling_time * (LAST_BUDGET if is_last else BUDGET)
        cdef double misfit = self.fit_diagonal()
        cdef bint is_last_chance = is_last and self.raw.kind == FM_DIAGONAL
        if self.shape == AUTO and (self.size > self.most_directions or is_last_chance):
            # A fit to fewer draws is better than none, or than keeping directions from as few.
            while trained > FEWEST_TRAINED and self.fit_cost(trained) > budget:
                trained -= trained // 5
        cdef double cost = self.fit_cost(trained)
        if stored >= FEWEST_SAMPLES and (misfit > SMALL_MISFIT or self.shape != AUTO):
            if self.shape != AUTO or cost < budget:
                self.window.sampling_time = max(self.window.sampling_time - cost, 0)
                self.standardise_samples()
                count = fit_directions(self.directions, self.positions, self.gradients, trained,
                                       self.size, self.most_directions, self.work)
            elif self.raw.kind != FM_DIAGONAL:
                return  # new scales would spoil the old directions
        memcpy(self.raw.scale, self.new_scale, self.padded * sizeof(double))
        self.install(self.choose_directions(count, trained))

    cdef Py_ssize_t choose_directions(self, Py_ssize_t count, Py_ssize_t trained) noexcept nogil:
        """Puts the directions in order of merit, sets their gains, and says how many pay.

        The steps for one effective draw grow as the widest spread times the 4-norm of the
        frequencies (Langmore et al. 2019, "A condition number for Hamiltonian Monte Carlo").
        The held-out draws give each direction's spread, and their gradients its frequency. The
        merit of a direction is how far these two are from balance. The second loop balances one
        direction after another, and keeps the rank at which an effective draw is cheapest.
        """
        cdef Py_ssize_t k, n, best, rank = 0, padded = self.padded
        cdef double held_out = self.window.stored - trained
        cdef double x, g, xx, gg, xg, change, widest, stiffness, cost, lowest = 0
        cdef double* spread = self.work
        cdef double* frequency = spread + count  # squared, like the spread
        cdef double* ratio = frequency + count
        cdef double* merit = ratio + count
        for k in range(count):
            xx = gg = xg = TINY
            for n in range(trained, self.window.stored):
                x = vectors.dot(self.directions + k * padded, self.positions + n * padded, padded)
                g = vectors.dot(self.directions + k * padded, self.gradients + n * padded, padded)
                xx, gg, xg = xx + x * x, gg + g * g, xg + x * g
            if self.has_walls():
                gg = max(gg, held_out * held_out / xx)
            spread[k], frequency[k], ratio[k] = xx / held_out, gg / held_out, sqrt(xx / gg)
            ratio[k] *= min(max(spread[k] * frequency[k], 1) ** 0.25, MOST_WIDENING)
            change = fabs(log(ratio[k]))
            merit[k] = change if change < LARGEST_LOG_RATIO else 0
            if change < NOISE_ERRORS * sqrt(max(1 - xg * xg / (xx * gg), 0) / held_out):
                merit[k] = 0  # within the noise
        for n in range(count + 1):
            widest = stiffness = 0
            if count < self.size:  # the directions outside the span are taken as well scaled
                widest, stiffness = 1, self.size - count
            best = 0
            for k in range(count):
                widest = max(widest, spread[k])
                stiffness += frequency[k] * frequency[k]
                if merit[k] > merit[best]:
                    best = k
            cost = sqrt(widest * sqrt(stiffness)) * self.step_cost(n)
            if n:
                cost *= DIAGONAL_PREFERENCE
            if not n or cost < lowest or self.shape != AUTO:
                rank, lowest = n, cost
            if n == count or not merit[best] > 0:
                break
            memcpy(self.raw.rows + n * padded, self.directions + best * padded,
                   padded * sizeof(double))
            self.raw.gain[n] = sqrt(ratio[best]) - 1
            spread[best] /= ratio[best]
            frequency[best] *= ratio[best]
            merit[best] = 0
        return rank

    cdef void install(self, Py_ssize_t rank) noexcept nogil:
        """Stores the factor as a full matrix where applying that is cheaper."""
        cdef fm_metric* raw = self.raw
        raw.kind, raw.rank = FM_LOW_RANK if rank else FM_DIAGONAL, rank
        if not rank or self.most_directions < self.size or self.shape == LOW_RANK:
            return
        if self.shape == AUTO and self.step_cost(rank) < self.step_cost(self.size):
            return
        if self.size >= SMALLEST_TRIANGLE and make_triangular(raw, self.directions):
            return
        multiply_out(raw, self.directions)
        scale_rows(raw, self.directions)
        transpose(raw.columns, raw.padded, raw.rows, raw.padded, self.size, self.size)
        raw.kind = FM_DENSE
