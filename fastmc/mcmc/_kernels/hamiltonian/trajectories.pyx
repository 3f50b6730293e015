"""The trajectories of HMC and of multinomial NUTS."""

cimport cython
from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.stdint cimport int64_t, uint64_t

from fastmc._runtime.core cimport vectors
from fastmc._runtime.csrc cimport fm_metric, fm_normals, fm_phase, fm_span, fm_uniform
from fastmc._runtime.scheduler cimport DONE, FAILED
from fastmc.mcmc._adaptation.repeats cimport Move, Repeats
from fastmc.mcmc._adaptation.warmup cimport Progress, Warmup
from fastmc.mcmc._core.stepper cimport State, Stepper, ensure_gradient, is_adapting
from fastmc.mcmc._kernels.hamiltonian.leapfrog cimport leapfrog, new_phases
from fastmc.mcmc._kernels.hamiltonian.refinement cimport STEP_ERROR_LIMIT, Refiner
from fastmc.mcmc._kernels.hamiltonian.reflection cimport Reflector, leaves_support
from fastmc.mcmc._kernels.hamiltonian.step_choice cimport StepChoice
from fastmc.model._densities.density cimport evaluate


cdef extern from * nogil:
    int lowest_set_bit "__builtin_ctzll"(uint64_t)


cdef enum:
    DEEPEST = 18  # so that one bit for each point in use fits in 64
    DIVERGENT_ERROR = 1000  # the energy error of a divergence, as in Hoffman and Gelman (2014)
    LARGEST_LOG_WEIGHT = 600  # so that the weights of a whole tree have a finite sum
    MOST_HMC_STEPS = 1024  # as many as NUTS takes at its default depth

    # Until the metric has been fitted a few times, long trajectories are wasted. So the limit on
    # the depth starts low in warm-up, and rises by one after every so many steps.
    FIRST_DEPTH = 5
    STEPS_PER_DEPTH = 20

    # A chain that needs so many trajectories to a step has a curvature that varies. On any other,
    # a choice of the step size only costs time.
    TRAJECTORIES_FOR_CHOICE = 3

MAX_DEPTH = DEEPEST
STATS = {"acceptance_rate": float, "step_size": float, "n_steps": int, "diverging": bool,
         "energy": float}
NUTS_STATS = STATS | {"tree_depth": int, "reached_max_treedepth": bool}

cdef double LARGEST_RETURN = 10  # nats downhill, to the point before the hot steps of warm-up
cdef double WALL_DROP = 1e8  # a fall of the log density that stands for -inf
# The kinetic energy stays below this, plus the dimension, unless the trajectory has blown up.
cdef double CALM_ENERGY = 100

# HMC's integration time. A standard normal turns back after about pi, and a draw is independent
# of its start after pi / 2, so a little over half of the time to the U-turn is enough.
cdef double FIRST_TIME = 2
cdef double SHARE_OF_U_TURN = 0.6
cdef double TIME_RATE = 0.05  # it averages some 20 trajectories, and so follows the metric


# What a trajectory reports.
cdef struct Outcome:
    const fm_phase* point
    double acceptance, worst_error
    int64_t steps
    bint diverged, met_wall


cdef class Hamiltonian(Stepper):
    """A step draws a momentum, follows a trajectory and moves to the point that this picks."""

    cdef Warmup warmup
    cdef const Progress* tuned    # the warm-up's
    cdef const fm_metric* metric  # likewise
    cdef fm_phase* phases         # the first holds the start of the trajectory
    cdef double temperature       # of this step
    cdef Reflector reflector      # or None

    def __init__(self, density, stream, metric, step_size, target_accept, Py_ssize_t phases):
        super().__init__(density, stream)
        self.warmup = Warmup(density, self.arena, metric, step_size, target_accept)
        self.tuned, self.metric = self.warmup.progress, self.warmup.metric.raw
        self.phases = new_phases(self.arena, phases, self.padded)

    def stat_types(self):
        return STATS

    def start_from(self, scales):
        self.warmup.start_from(scales)

    def tuning(self):
        return self.warmup.tuning()

    def reflect_at(self, walls):
        self.reflector = Reflector(self.density, walls, self.warmup.metric, self.arena)

    cdef int trajectory(self, const State* state, Outcome* outcome) noexcept nogil:
        return FAILED

    @cython.final
    cdef void draw_momentum(self, const State* state) noexcept nogil:
        cdef fm_phase* start = self.phases
        vectors.copy(start.position, state.position, self.size)
        start.log_density = state.log_density
        fm_normals(self.random, start.momentum, self.size)
        if self.temperature != 1:
            vectors.add_scaled(start.momentum, sqrt(self.temperature) - 1, start.momentum,
                               self.padded)
        vectors.kick(self.metric, 0, start, state.gradient)  # sets force and energy
        if start.energy != start.energy:  # from a NaN gradient; the first step then diverges
            start.energy = -state.log_density

    @cython.final
    cdef int take_trial_steps(self, const State* state) noexcept nogil:
        """Single leapfrog steps with one momentum, for as long as warm-up searches."""
        cdef fm_phase* start = self.phases
        if self.warmup.search.is_active:
            self.draw_momentum(state)
        while self.warmup.search.is_active:
            if leapfrog(self.density, self.metric, self.tuned.step.value, start, start + 1):
                return FAILED
            self.warmup.observe_trial((start[1].energy - start.energy) / self.temperature)
        return DONE

    @cython.final
    cdef int go_back(self, State* state) noexcept nogil:
        """It stays if other kernels have since made the point an unlikely one."""
        cdef fm_phase* there = self.phases
        if evaluate(self.density, self.warmup.cold_point, there.gradient, &there.log_density):
            return FAILED
        if there.log_density > state.log_density - LARGEST_RETURN:
            vectors.copy(state.position, self.warmup.cold_point, self.size)
            vectors.copy(state.gradient, there.gradient, self.size)
            state.log_density = there.log_density
        return DONE

    @cython.final
    cdef bint is_wall(self, const fm_phase* start, const fm_phase* end,
                      int64_t undefined) noexcept nogil:
        """Whether a step with a huge error has calmly left the support, and has not blown up.

        A trajectory may end there, and nothing is missed. `undefined` is the earlier count of NaN.
        """
        cdef double calm = CALM_ENERGY + self.size
        return (self.density.counters.undefined == undefined
                and end.log_density < start.log_density - WALL_DROP
                and start.energy + start.log_density < calm
                and (end.log_density == -INFINITY or end.energy + end.log_density < calm))

    cdef int step(self, State* state) noexcept nogil:
        cdef Outcome outcome
        if ensure_gradient(self.density, state):
            return FAILED
        self.temperature = 1
        if not self.tuned.is_finished:
            self.warmup.prepare(state)
            self.temperature = self.warmup.temperature(state)
            if self.warmup.should_return(state) and self.go_back(state):
                return FAILED
            if self.take_trial_steps(state):
                return FAILED
        self.draw_momentum(state)
        if self.trajectory(state, &outcome):
            return FAILED
        vectors.copy(state.position, outcome.point.position, self.size)
        vectors.copy(state.gradient, outcome.point.gradient, self.size)
        state.log_density = outcome.point.log_density
        cdef bint diverged = outcome.diverged
        self.stats[0], self.stats[1] = outcome.acceptance, self.tuned.step.value
        self.stats[2], self.stats[3], self.stats[4] = outcome.steps, diverged, outcome.point.energy
        if is_adapting(state):
            if outcome.met_wall:
                outcome.worst_error = INFINITY
                self.warmup.observe_wall()
            self.warmup.observe(state, outcome.acceptance, outcome.worst_error, outcome.steps)
            return self.take_trial_steps(state)
        state.divergences += diverged
        return DONE


# A finished subtree. Its points are indices into the pool.
cdef struct Tree:
    int first, last, pick  # its two ends, and its draw
    const double* total    # the sum of its momenta
    double weight          # the sum of exp(-energy error)
    uint64_t in_use        # a bit for each point that it or a tree below it on the stack holds


cdef inline uint64_t bits_of(const Tree* tree) noexcept nogil:
    return <uint64_t>1 << tree.first | <uint64_t>1 << tree.last | <uint64_t>1 << tree.pick


@cython.final
cdef class NutsStepper(Hamiltonian):
    """The trajectory doubles, forwards or backwards at random, until it makes a U-turn. The draw
    is one of its points, with a chance in proportion to exp(-energy) (Betancourt 2017).

    There is no recursion. `stack[0]` is the trajectory so far, and above it lie the finished
    subtrees of the new half, like the digits of a binary counter: each leaf is pushed, and merges
    once for each trailing one in its number. A U-turn or a divergence inside the new half discards
    that half, since the same trajectory could not have been built from a start in there.

    No point is copied. A tree holds three indices into a pool, and the next leapfrog step writes
    to the first place that no tree holds.
    """

    cdef int max_depth
    cdef double* totals
    cdef Refiner refiner
    cdef Repeats repeats
    cdef StepChoice choice

    def __init__(self, density, stream, metric, step_size, target_accept, int max_depth,
                 int max_halvings, int64_t trajectories, int64_t thin):
        # Three points for each level of the stack, the new leaf, and the place for the next one.
        super().__init__(density, stream, metric, step_size, target_accept, 3 * max_depth + 5)
        self.max_depth = max_depth
        self.repeats = Repeats(trajectories, thin, self.size, self.arena)
        self.refiner = Refiner(density, self.warmup.metric, self.arena, max_halvings)
        self.choice = StepChoice(self.size, self.arena)
        self.totals = self.arena.doubles((max_depth + 1) * self.padded)

    def stat_types(self):
        return NUTS_STATS

    def tuning(self):
        return Hamiltonian.tuning(self) | self.repeats.tuning()

    def reflect_at(self, walls):
        Hamiltonian.reflect_at(self, walls)
        self.refiner.reflects = True

    cdef int step(self, State* state) noexcept nogil:
        cdef bint is_single = self.repeats.tally.count == 1
        if is_adapting(state):  # warm-up repeats only to measure a count of its own
            is_single |= self.tuned.window_end > 0 or not self.repeats.thin
        if is_single:
            if Hamiltonian.step(self, state):
                return FAILED
        elif self.repeats.take(<Move>Hamiltonian.step, self, state):
            return FAILED
        if is_adapting(state):
            self.repeats.adapt(state, not (self.tuned.window_end or self.stats[6]),
                               self.stats[2] * self.warmup.metric.step_cost(self.metric.rank))
        return DONE

    cdef inline bint merge(self, Tree* stack, Py_ssize_t level) noexcept nogil:
        """Extends the tree at that level by the one above it. True if the two make a U-turn."""
        cdef Tree* older = stack + level
        cdef Tree* newer = older + 1
        cdef fm_phase* pool = self.phases
        cdef fm_span a = fm_span(pool[older.first].momentum, pool[older.last].momentum, older.total)
        cdef fm_span b = fm_span(pool[newer.first].momentum, pool[newer.last].momentum, newer.total)
        cdef double* total = self.totals + level * self.padded
        # At the top, favouring the newer half moves the draw further from its start.
        cdef double against = older.weight + newer.weight if level else older.weight
        cdef bint is_newer = fm_uniform(self.random) * against < newer.weight
        older.pick = older[is_newer].pick  # a branch would be mispredicted
        older.weight += newer.weight
        older.last, older.total = newer.last, total
        older.in_use = bits_of(older) | ((older - 1).in_use if level else 0)
        return vectors.join(&a, &b, total, self.size)

    cdef int trajectory(self, const State* state, Outcome* outcome) noexcept nogil:
        cdef Tree stack[DEEPEST + 2]
        cdef fm_phase* pool = self.phases
        cdef const fm_metric* metric = self.metric
        cdef double energy = pool.energy, step = self.tuned.step.value
        cdef double error, weight, accepted = 0, worst = 0, beta = 1 / self.temperature
        cdef int depth = 0, top, slot = 1, merges, reverses, max_depth = self.max_depth
        cdef int ends[2]
        cdef int64_t leaf, steps = 0
        cdef int64_t undefined = self.density.counters.undefined
        cdef bint stopped = False, diverged = False, met_wall = False, is_rough, is_reversible
        cdef bint refines = self.refiner.max_halvings > 0, is_chosen = False
        cdef const fm_phase* before
        self.refiner.steps = 0
        if is_adapting(state) and self.tuned.window_end:
            refines &= beta == 1  # the limit on errors is for the density itself
            max_depth = min(max_depth, FIRST_DEPTH + state.iteration // STEPS_PER_DEPTH)
            self.choice.restart()
        elif is_adapting(state):
            self.choice.observe(pool)
        elif refines and self.repeats.tally.count >= TRAJECTORIES_FOR_CHOICE:
            is_chosen = self.choice.draw(pool, self.random)
            if is_chosen:
                step /= 1 << self.choice.halvings
        stack[0] = Tree(0, 0, 0, pool.momentum, 1, 1)
        while depth < max_depth and not stopped:
            # The trajectory always grows at `last`, so a change of direction swaps its ends.
            reverses = <int>(2 * fm_uniform(self.random))  # 0 or 1, used without a branch
            ends[:] = [stack[0].first, stack[0].last]
            stack[0].first, stack[0].last = ends[reverses], ends[1 - reverses]
            step *= 1 - 2 * reverses
            top = 0
            for leaf in range(<int64_t>1 << depth):
                before = pool + stack[top].last
                if leapfrog(self.density, metric, step, before, pool + slot):
                    return FAILED
                steps += 1
                is_rough = refines and STEP_ERROR_LIMIT < fabs(pool[slot].energy - before.energy)
                if leaves_support(before, pool + slot) and self.reflector is not None:
                    if self.reflector.reflect(step, before, pool + slot):
                        return FAILED
                    is_rough, met_wall = False, True
                error = pool[slot].energy - energy
                worst = max(worst, error)
                if is_rough and error < INFINITY:
                    if self.refiner.refine(step, before, pool + slot, &is_reversible):
                        return FAILED
                    error, stopped = pool[slot].energy - energy, not is_reversible
                if error > DIVERGENT_ERROR:
                    stopped, diverged = True, not self.is_wall(before, pool + slot, undefined)
                    met_wall |= not diverged
                if stopped:
                    break
                weight = exp(min(-beta * error, LARGEST_LOG_WEIGHT))
                if not is_rough:  # warm-up is after a step size that seldom needs refining
                    accepted += min(weight, 1)
                if is_chosen:
                    weight *= self.choice.weight(pool + slot)
                top += 1
                stack[top] = Tree(slot, slot, slot, pool[slot].momentum, weight,
                                  stack[top - 1].in_use | <uint64_t>1 << slot)
                # Chosen before the merges, so that the next step need not wait for their picks.
                slot = lowest_set_bit(~stack[top].in_use)
                merges = lowest_set_bit(~<uint64_t>leaf)
                while merges and not stopped:
                    top, merges = top - 1, merges - 1
                    stopped = self.merge(stack, top)
                if stopped:
                    break
            if not stopped:
                stopped = self.merge(stack, 0)
                depth += 1
        outcome[0] = Outcome(pool + stack[0].pick, accepted / steps, worst,
                             steps + self.refiner.steps, diverged, met_wall)
        self.stats[5], self.stats[6] = depth, not stopped
        return DONE


@cython.final
cdef class HmcStepper(Hamiltonian):
    """Without `steps`, warm-up follows trajectories to their U-turn to learn their length.

    Steps beyond the proposal serve only that. Each step writes to a phase that holds neither the
    point before it nor the proposal.
    """

    cdef int64_t steps
    cdef double jitter
    cdef double* time  # the mean integration time
    cdef double* total

    def __init__(self, density, stream, metric, step_size, target_accept, steps, double jitter):
        super().__init__(density, stream, metric, step_size, target_accept, 4)
        self.steps, self.jitter = steps or 0, jitter
        self.time = self.arena.keep_doubles(1)
        self.time[0] = FIRST_TIME
        self.total = self.arena.doubles(self.padded)

    def tuning(self):
        return Hamiltonian.tuning(self) | {"steps": max(1, round(self.mean_steps()))}

    cdef double mean_steps(self) noexcept nogil:
        return self.steps or min(self.time[0] / self.tuned.step.value, MOST_HMC_STEPS)

    cdef int trajectory(self, const State* state, Outcome* outcome) noexcept nogil:
        cdef fm_phase* start = self.phases
        cdef fm_phase* at = start
        cdef fm_phase* end = start
        cdef double step = self.tuned.step.value, error, worst = 0, acceptance = 0
        cdef double stretch = 1 + self.jitter * (2 * fm_uniform(self.random) - 1)
        cdef int64_t taken = 0
        cdef double length = self.mean_steps() * stretch
        cdef int64_t steps = max(1, <int64_t>(length + fm_uniform(self.random)))
        cdef int64_t undefined = self.density.counters.undefined
        cdef bint measuring = is_adapting(state) and not self.steps
        cdef bint is_wall, met_wall = False, diverged = False
        cdef const fm_phase* before
        vectors.copy(self.total, start.momentum, self.size)
        while taken < steps or measuring:
            before, at = at, start + 1
            while at == before or at == end:
                at += 1
            if leapfrog(self.density, self.metric, step, before, at):
                return FAILED
            if leaves_support(before, at) and self.reflector is not None:
                if self.reflector.reflect(step, before, at):
                    return FAILED
                met_wall = True
            taken += 1
            error = at.energy - start.energy
            worst = max(worst, error) if taken <= steps else worst
            if taken == steps:
                end, acceptance = at, exp(-max(error, 0) / self.temperature)
            if error > DIVERGENT_ERROR:
                is_wall = self.is_wall(before, at, undefined)
                diverged, met_wall = taken <= steps and not is_wall, met_wall or is_wall
                break
            if measuring:
                vectors.add_scaled(self.total, 1, at.momentum, self.padded)
                if taken >= MOST_HMC_STEPS or vectors.dot(self.total, at.momentum, self.size) < 0:
                    measuring = False
                    self.time[0] += TIME_RATE * (SHARE_OF_U_TURN * taken * step - self.time[0])
        at = end if fm_uniform(self.random) < acceptance else start
        outcome[0] = Outcome(at, acceptance, worst, taken, diverged, met_wall)
        return DONE
