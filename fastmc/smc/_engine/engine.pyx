"""The loop that every particle filter runs in.

A step is one pass over blocks of particles: find the parents, move, weigh, sum. Each block has its
own random stream for each step, and the sums are merged in order, so no result depends on who ran
a block. A step writes only spare buffers until it closes, and so can be given up at any moment.
"""

cimport cython
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t
from libc.string cimport memset

from fastmc._runtime.csrc cimport fm_fetch_add, fm_peek, fm_seed, fm_stream, sched_yield
from fastmc._runtime.scheduler cimport (
    DONE,
    FAILED,
    PAUSED,
    Clock,
    Share,
    Task,
    claim_block,
    divide_blocks,
    must_abandon,
    out_of_time,
    publish,
)
from fastmc.smc._resampling.schemes cimport ParentBlock, ResamplingPlan, allot, normalise
from fastmc.smc._engine.block_mover cimport BlockMover
from fastmc.smc._engine.block_sums cimport (
    Cell,
    FilterState,
    StepSummary,
    cell_of,
    record_of,
    summarise,
    summary_size,
)
from fastmc.smc._engine.population cimport OpenStep, Population, side_of


cdef enum:
    SPINS_BEFORE_YIELDING = 100


cdef inline bint wants_resampling(FilterEngine engine) noexcept nogil:
    return engine.threshold >= 1 or engine.state.ess < engine.threshold * engine.count


@cython.final
cdef class FilterWorker(Task):
    """Runs its own share of each step's blocks, and then any that are left of the others'."""

    cdef FilterEngine engine  # set only during a run, so that reference counting frees the memory
    cdef BlockMover mover
    cdef Py_ssize_t index

    def __init__(self, Py_ssize_t index, Py_ssize_t features):
        self.index, self.mover = index, BlockMover(features)

    cdef inline int64_t claim(self) noexcept nogil:
        """A block of the open step, which cannot close without it, or -1."""
        return claim_block(self.engine.shares, self.engine.team, self.index)

    cdef int advance(self, Clock* clock) noexcept nogil:
        cdef OpenStep* step = self.engine.step
        cdef int64_t block, finished, idle = 0
        while not fm_peek(&step.is_over):
            finished, block = 0, self.claim()
            while block >= 0:
                if self.mover.run_block(self.engine, block, clock):
                    return FAILED
                finished += 1
                block = -1 if out_of_time(clock) else self.claim()
            idle = 0 if finished else idle + 1
            if idle > SPINS_BEFORE_YIELDING:
                sched_yield()
            if finished and (
                fm_fetch_add(&step.completed, finished) + finished == self.engine.plan.blocks
            ):
                self.engine.close_step()
                self.progress += 1
                self.engine.open_step(<void*>self)
            if out_of_time(clock):
                return PAUSED
        return DONE


@cython.final
cdef class FilterEngine(Population):
    """Takes its particles through the loaded steps, on up to `workers` threads.

    A step begins by resampling if the share of effective particles is below `threshold`.
    """

    def __init__(self, outline, int64_t count, int method, double threshold, key, int workers):
        super().__init__(outline, count, method, key)
        self.threshold, self.shares = threshold, <Share*>self.arena.take(workers * sizeof(Share))
        self.workers = [FilterWorker(index, outline.features) for index in range(workers)]
        self.first_worker = <void*>self.workers[0]

    def install(self, size_t kind, program, bint has_slot):
        cdef FilterWorker worker
        width = self.width + has_slot * self.slot_width
        given = self.parameter_width + self.row_width
        features = self.sums.moments - self.summarised
        for worker in self.workers:
            worker.add_needs(worker.mover.install(kind, program, width, given, features))

    def begin(self, int team):
        """Opens the first loaded step, and returns the tasks that run them all."""
        cdef FilterWorker worker
        self.team = min(team, len(self.workers))
        for worker in self.workers[:self.team]:
            worker.engine, worker.progress = self, 0
        self.step.row, self.step.is_over, self.step.has_collapsed = 0, False, False
        self.open_step(self.first_worker)
        return self.workers[:self.team]

    def end(self):
        """Returns whether a step was refused because no particle kept any weight."""
        cdef FilterWorker worker
        for worker in self.workers:
            worker.engine = None
        self.arrays, self.length = None, 0
        return self.step.has_collapsed

    cdef void open_step(self, void* worker) noexcept nogil:
        cdef OpenStep* step = self.step
        cdef ResamplingPlan* plan = self.plan
        cdef fm_stream* stream = (<FilterWorker>worker).mover.stream.raw
        if step.row == self.length or step.has_collapsed:
            publish(&step.is_over, True)
            return
        step.number, step.completed = step.number + 1, 0
        step.resamples = self.state.steps > 0 and wants_resampling(self)
        if step.resamples:
            fm_seed(stream, self.key, self.state.steps * (plan.blocks + 1) + plan.blocks)
            stream.fill.bits(stream, plan.key, 4)
            plan.weights = side_of(self.groups[0], False) + self.width * self.stride
            allot(plan, (<FilterWorker>worker).mover.scratch)
        divide_blocks(self.shares, self.team, plan.blocks)

    cdef void note_undefined(self) noexcept nogil:
        """Counts the step if a particle was undefined, and keeps a parent from the first such."""
        cdef int64_t block, column, parent = -1
        cdef const double* particles = side_of(self.groups[0], False)
        for block in range(self.plan.blocks):
            parent = max(parent, record_of(&self.sums, block).undefined_parent)
        if parent >= 0 and not self.state.undefined_steps:
            self.state.first_undefined = self.state.steps
            for column in range(self.width):
                self.undefined_parent[column] = particles[column * self.stride + parent]
        self.state.undefined_steps += parent >= 0

    cdef void close_step(self) noexcept nogil:
        cdef FilterState* state = self.state
        cdef ParentBlock* per_block = self.plan.per_block
        cdef int64_t block, index, group, row = self.step.row
        cdef const Cell* cell
        cdef double top = -INFINITY, squares = 0
        self.note_undefined()
        for block in range(self.plan.blocks):
            top = max(top, record_of(&self.sums, block).peak)
        if top == -INFINITY:
            self.step.has_collapsed = True
            return
        for block in range(self.plan.blocks):
            per_block[block].peak = record_of(&self.sums, block).peak
            per_block[block].total = 0
        for index in range(self.sums.cells):
            cell = cell_of(&self.sums, index, &block)
            per_block[block].total += cell.total
        state.log_total = normalise(self.plan)
        for index in range(self.sums.cells):
            cell = cell_of(&self.sums, index, &block)
            squares += cell.squares * per_block[block].unit * per_block[block].unit
        state.ess = min(max(1 / squares, 1.0), <double>self.count)
        state.log_likelihood += state.log_total
        if self.summaries:
            summarise(<StepSummary*>(self.summaries + row * summary_size(&self.sums)), &self.sums,
                      state, per_block, self.step.resamples, wants_resampling(self))
        for group in range(self.group_count):
            if not group or self.step.resamples or (self.slots and self.slots[row] + 1 == group):
                self.groups[group].current_side = 1 - self.groups[group].current_side
        state.steps, self.step.row = state.steps + 1, row + 1

    cdef int run_alone(self, Clock* clock, double* log_likelihood) noexcept nogil:
        cdef int64_t block
        memset(self.state, 0, sizeof(FilterState))
        self.team, self.step.row, self.step.is_over, self.step.has_collapsed = 0, 0, False, False
        self.open_step(self.first_worker)
        while not self.step.is_over:
            for block in range(self.plan.blocks):
                if (<FilterWorker>self.first_worker).mover.run_block(self, block, clock):
                    return FAILED
                if clock and must_abandon(clock):
                    return FAILED
            self.close_step()
            self.open_step(self.first_worker)
        log_likelihood[0] = self.state.log_likelihood
        if self.step.has_collapsed:
            log_likelihood[0] = NAN if self.state.undefined_steps else -INFINITY
        return DONE
