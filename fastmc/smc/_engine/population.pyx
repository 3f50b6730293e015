"""The memory of a particle filter, and the arrays that Python puts in and takes out."""

import numpy as np

from fastmc._numerics.weights import Weights

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from fastmc._runtime.core cimport Arena, doubles_of, integers_of, padded_size
from fastmc._runtime.scheduler cimport Share
from fastmc.smc._resampling.schemes cimport BLOCK, ParentBlock, ResamplingPlan, normalise
from fastmc.smc._engine.block_sums cimport (
    MOST_BATCHES,
    BlockRecord,
    BlockSums,
    Cell,
    FilterState,
    Moments,
)
from fastmc.smc._engine.health cimport ColumnHealth, Health


cdef class Population:
    """`count` particles of `width` numbers each, and of `slot_width` more for each slot. A step
    sees at most one slot, and the others cost nothing unless it resamples.

    Moments are taken of the first `summarised` numbers and of the `features` that a step gives.
    """

    def __init__(self, outline, int64_t count, int method, key):
        self.count, self.key = count, key
        self.width, self.slot_width = outline.layout.size, outline.slot_width
        self.row_width, self.parameter_width = outline.row_width, outline.parameter_width
        self.summarised, self.stride = outline.summarised, padded_size(count)
        cdef BlockSums* sums = &self.sums
        sums.moments, sums.count, sums.cell_size = self.summarised + outline.features, count, BLOCK
        # Few particles need small cells, to make batches enough for the standard errors.
        while sums.moments and sums.cell_size > 8 and count < sums.cell_size * (MOST_BATCHES // 2):
            sums.cell_size //= 2
        sums.cells = (count + sums.cell_size - 1) // sums.cell_size
        sums.cells_in_block = BLOCK // sums.cell_size
        sums.cell_bytes = sizeof(Cell) + sums.moments * sizeof(Moments)
        sums.record_bytes = sizeof(BlockRecord) + sums.cells_in_block * sums.cell_bytes
        sums.record_bytes = (sums.record_bytes + 63) // 64 * 64  # threads share no cache line
        cdef Arena arena = Arena()
        self.arena, self.state = arena, <FilterState*>arena.keep(sizeof(FilterState))
        sums.judged = self.summarised
        sums.columns = <ColumnHealth*>arena.keep(max(sums.judged, 1) * sizeof(ColumnHealth))
        # All threads write it, so it gets cache lines of its own, as a `Share` has.
        self.step = <OpenStep*>arena.take(max(sizeof(OpenStep), sizeof(Share)))
        self.plan = <ResamplingPlan*>arena.take(sizeof(ResamplingPlan))
        self.plan.method, self.plan.are_logs = method, True
        self.plan.count = self.plan.size = count
        self.plan.blocks = (count + BLOCK - 1) // BLOCK
        self.plan.per_block = <ParentBlock*>arena.keep((self.plan.blocks + 1) * sizeof(ParentBlock))
        self.sums.records = <char*>arena.take(self.plan.blocks * sums.record_bytes)
        self.parameters = arena.doubles(self.parameter_width)
        self.undefined_parent = arena.keep_doubles(self.width)
        self.add_group()

    def add_group(self):
        cdef Group** groups = self.groups
        cdef int64_t size = self.stride * (self.slot_width if self.group_count else self.width + 1)
        if self.group_count == self.group_room:
            self.group_room = 2 * self.group_room + 8
            self.groups = <Group**>self.arena.take(self.group_room * sizeof(Group*))
            if groups:
                memcpy(self.groups, groups, self.group_count * sizeof(Group*))
        self.groups[self.group_count] = <Group*>self.arena.keep_doubles(
            sizeof(Group) // sizeof(double) + 2 * size
        )
        self.groups[self.group_count].side_size = size
        self.group_count += 1

    def load(self, rows, kinds, slots=None, summaries=None, history=None):
        """The steps to come, and where their results go. A row begins with a `StepSummary`."""
        self.arrays, self.length = (rows, kinds, slots, summaries, history), len(kinds)
        self.rows, self.kinds = doubles_of(rows), integers_of(kinds)
        self.slots = NULL if slots is None else integers_of(slots)
        self.summaries = NULL if summaries is None else doubles_of(summaries)
        self.past_states = NULL if history is None else doubles_of(history[0])
        self.past_weights = NULL if history is None else doubles_of(history[1])
        self.past_parents = NULL if history is None else integers_of(history[2])

    @property
    def steps(self):
        return self.state.steps

    @property
    def log_likelihood(self):
        return self.state.log_likelihood

    @property
    def slot_count(self):
        return self.group_count - 1

    def take_undefined(self):
        """At how many steps since the last call a particle was NaN; the first, and a parent."""
        steps, self.state.undefined_steps = self.state.undefined_steps, 0
        parent = np.empty(self.width)
        memcpy(doubles_of(parent), self.undefined_parent, self.width * 8)
        return steps, self.state.first_undefined, parent

    def take_doubts(self):
        """Since the last call: the first step that lost the state, and the first at which a number
        merged, with its column. Each is None if there was none."""
        cdef Health* health = &self.state.health
        lost = health.first_lost if health.lost else None
        merged = (health.first_merged, health.merged_column) if health.merged else None
        health.lost = health.merged = 0
        return lost, merged

    def columns(self, size_t group, int64_t first=0, int64_t count=-1):
        """A copy of some particles, one to a column. Group 0 ends in the normalised log weights."""
        count = self.count if count < 0 else count
        if group >= <size_t>self.group_count or not 0 <= first <= self.count - count:
            raise IndexError("there are no such particles")
        values = np.empty((self.slot_width if group else self.width + 1, count))
        cdef double* out = doubles_of(values)
        cdef Py_ssize_t i
        for i in range(len(values)):
            memcpy(out + i * count, side_of(self.groups[group], False) + i * self.stride + first,
                   count * 8)
        if not group:
            values[self.width] -= self.state.log_total
        return values

    def error_batches(self):
        """The mass and the drift of each batch of neighbours, for the likelihood's error."""
        return np.array([self.state.masses, self.state.drifts])

    def set_particles(self, groups, int64_t steps, double log_likelihood, error_batches):
        """Takes up a filter from plain arrays: those of `columns`, for each group."""
        cdef Py_ssize_t group, i
        shapes = [(self.width + 1, self.count)] + [(self.slot_width, self.count)] * self.slot_count
        if [values.shape for values in groups] != shapes:
            raise ValueError("the particles do not fit the filter")
        for group, values in enumerate(groups):
            for i, column in enumerate(np.ascontiguousarray(values, np.float64)):
                memcpy(side_of(self.groups[group], False) + i * self.stride, doubles_of(column),
                       self.count * 8)
        logs = groups[0][self.width]
        for i in range(self.plan.blocks):
            block = logs[i * BLOCK : (i + 1) * BLOCK]
            self.plan.per_block[i].peak = peak = block.max()
            self.plan.per_block[i].total = np.exp(block - peak).sum() if peak > -INFINITY else 0
        self.state.log_total = normalise(self.plan)
        self.state.ess = Weights.of(logs).ess
        self.state.steps, self.state.log_likelihood = steps, log_likelihood
        for i in range(MOST_BATCHES):
            self.state.masses[i], self.state.drifts[i] = error_batches[:, i]
