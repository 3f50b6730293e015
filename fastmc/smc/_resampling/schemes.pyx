# simd: samplers/particles.c
"""The four resampling schemes.

The offspring are first shared among blocks of parents. Any stretch of them can then be found on its
own, in cache and without branches.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, floor, log
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from fastmc._runtime.core cimport Stream, doubles_of, integers_of, simd_level
from fastmc._runtime.csrc cimport fm_binomial, fm_random_kernels, fm_seed, fm_stream


cdef extern from "samplers/particles.h":
    """
    #define pick_particles(level) FM_PICK(fm_particles, level)
    """
    const fm_particle_kernels* pick_particles(int level)


METHODS = ("systematic", "stratified", "multinomial", "residual")
BLOCK_SIZE = BLOCK
kernels = pick_particles(simd_level)
cdef const fm_random_kernels* fills = Stream((0, 0, 0, 0)).raw.fill


cdef inline Py_ssize_t parents_in(const ResamplingPlan* plan, int64_t block) noexcept nogil:
    return min(<int64_t>BLOCK, plan.count - block * BLOCK)


cdef const double* weights_of(const ResamplingPlan* plan, ResamplingScratch* scratch,
                              int64_t block) noexcept nogil:
    cdef const double* given = plan.weights + block * BLOCK
    cdef Py_ssize_t i, n = parents_in(plan, block)
    if plan.are_logs:
        kernels.exponentiate(scratch.weights, given, plan.per_block[block].peak, n)
    elif plan.magnifier == 1:
        return given
    else:
        for i in range(n):
            scratch.weights[i] = given[i] * plan.magnifier
    return scratch.weights


cdef fm_stream* stream_of(const ResamplingPlan* plan, ResamplingScratch* scratch,
                          int64_t index) noexcept nogil:
    scratch.stream.fill = fills
    fm_seed(&scratch.stream, plan.key, index)
    return &scratch.stream


cdef inline int64_t share_of(fm_stream* stream, int64_t left, double mass,
                             double rest) noexcept nogil:
    """One count of a multinomial draw, where `rest` is this mass and all later ones."""
    if left == 0 or mass == 0:
        return 0
    return left if mass >= rest else <int64_t>fm_binomial(stream, left, mass / rest)


cdef double normalise(ResamplingPlan* plan) noexcept nogil:
    cdef double top = -INFINITY
    cdef long double total = 0
    cdef ParentBlock* parent_block
    cdef int64_t block
    for block in range(plan.blocks):
        top = max(top, plan.per_block[block].peak)
    for block in range(plan.blocks):
        parent_block = plan.per_block + block
        parent_block.unit = 1 if parent_block.peak == top else exp(parent_block.peak - top)
        total += parent_block.unit * parent_block.total
    for block in range(plan.blocks):
        plan.per_block[block].unit /= <double>total
    return top + log(<double>total)


cdef void allot(ResamplingPlan* plan, ResamplingScratch* scratch) noexcept nogil:
    cdef int64_t block
    for block in range(plan.blocks):
        weigh_block(plan, scratch, block)
    share_out(plan, scratch)


cdef void weigh_block(ResamplingPlan* plan, ResamplingScratch* scratch,
                      int64_t block) noexcept nogil:
    """Sets `mass`, and for now puts the number of certain offspring in `first`."""
    cdef ParentBlock* parent_block = plan.per_block + block
    cdef Py_ssize_t n = parents_in(plan, block)
    parent_block.mass, parent_block.first = parent_block.unit * parent_block.total * plan.size, 0
    if plan.method == RESIDUAL:
        kernels.split(scratch.wholes, scratch.fractions, weights_of(plan, scratch, block), n,
                      parent_block.unit * plan.size, &parent_block.first, &parent_block.mass)


cdef void share_out(ResamplingPlan* plan, ResamplingScratch* scratch) noexcept nogil:
    cdef ParentBlock* per_block = plan.per_block
    cdef int64_t block, certain, placed = 0, left = plan.size, last = plan.blocks - 1
    cdef long double edge = 0
    cdef double whole, point
    cdef fm_stream* stream
    if plan.method >= MULTINOMIAL:
        stream = stream_of(plan, scratch, plan.blocks)
        for block in range(last, -1, -1):
            edge += per_block[block].mass
            per_block[block].edge = <double>edge
            left -= per_block[block].first
        for block in range(plan.blocks):
            per_block[block].drawn = share_of(stream, left, per_block[block].mass,
                                              per_block[block].edge)
            certain, per_block[block].first = per_block[block].first, placed
            left -= per_block[block].drawn
            placed += certain + per_block[block].drawn
    else:
        plan.u = (plan.key[1] >> 11) * 2.0**-53 if plan.method == SYSTEMATIC else -1
        while last and per_block[last].mass == 0:
            last -= 1
        for block in range(plan.blocks):
            per_block[block].edge, per_block[block].first = <double>edge, placed
            edge += per_block[block].mass
            whole = floor(<double>edge)
            point = plan.u if plan.u >= 0 else fm_stratum_uniform(plan.key[0], <int64_t>whole)
            placed = min(<int64_t>whole + (point < <double>edge - whole), plan.size)
            if block >= last:  # whatever the running sum was rounded to
                placed = plan.size
            per_block[block].drawn = placed - per_block[block].first
    per_block[plan.blocks].first = plan.size


cdef void draw_multinomial(ResamplingScratch* scratch, fm_stream* stream, const double* weights,
                           Py_ssize_t n, double total, int64_t drawn) noexcept nogil:
    cdef double* points = scratch.points
    cdef double rest = 0
    cdef int64_t placed = 0
    cdef Py_ssize_t i
    if drawn > FM_MOST_POINTS:
        for i in range(n - 1, -1, -1):
            rest += weights[i]
            points[i] = rest
        for i in range(n):
            scratch.starts[i] = placed
            placed += share_of(stream, drawn - placed, weights[i], points[i])
        return
    stream.fill.uniform(stream, points, drawn)
    kernels.count_points(scratch.starts, weights, n, total, points, drawn)


cdef void draw_offspring(const ResamplingPlan* plan, ResamplingScratch* scratch,
                         int64_t block) noexcept nogil:
    """Fills `starts`, counted from the block's first offspring."""
    cdef const ParentBlock* parent_block = plan.per_block + block
    cdef const double* weights = weights_of(plan, scratch, block)
    cdef int64_t* starts = scratch.starts
    cdef int64_t certain
    cdef Py_ssize_t i, n = parents_in(plan, block)
    cdef double scale = parent_block.unit * plan.size, total = parent_block.total
    if plan.method == RESIDUAL:
        kernels.split(scratch.wholes, scratch.fractions, weights, n, scale, &certain, &total)
        weights = scratch.fractions
    if not parent_block.drawn:
        memset(starts, 0, n * sizeof(int64_t))
    elif plan.method >= MULTINOMIAL:
        draw_multinomial(scratch, stream_of(plan, scratch, block), weights, n, total,
                         parent_block.drawn)
    else:
        kernels.count_strata(starts, weights, n, scale, parent_block.edge, plan.u, plan.key[0],
                             parent_block.first, parent_block.drawn)
    # What rounding leaves over at either end goes to the nearest parent that has any weight.
    for i in range(n - 1, -1, -1):
        if weights[i] > 0:
            break
        starts[i] = parent_block.drawn
    for i in range(n):
        starts[i] = 0
        if weights[i] > 0:
            break
    if plan.method == RESIDUAL:
        kernels.add_wholes(starts, scratch.wholes, n)
    scratch.held = block


cdef inline Py_ssize_t count_up_to(const int64_t* values, Py_ssize_t step, Py_ssize_t n,
                                   int64_t limit) noexcept nogil:
    """How many of n >= 1 sorted values, `step` apart, are at most `limit`."""
    cdef Py_ssize_t half, low = 0
    while n > 1:
        half = n // 2
        low += half * (values[(low + half) * step] <= limit)
        n -= half
    return low + (values[low * step] <= limit)


cdef void find_parents(const ResamplingPlan* plan, ResamplingScratch* scratch, int64_t first,
                       Py_ssize_t count, int64_t* out) noexcept nogil:
    cdef const ParentBlock* per_block = plan.per_block
    cdef int64_t offset, stop, place = first, end = first + count
    cdef int64_t block = count_up_to(&per_block.first, sizeof(ParentBlock) // 8, plan.blocks,
                                     first) - 1
    cdef Py_ssize_t low, high, n
    while place < end:
        while per_block[block + 1].first <= place:
            block += 1
        if scratch.held != block:
            draw_offspring(plan, scratch, block)
        offset, n = per_block[block].first, parents_in(plan, block)
        stop = min(end, per_block[block + 1].first, place + FM_MOST_EXPANDED)
        low = count_up_to(scratch.starts, 1, n, place - offset)
        high = count_up_to(scratch.starts, 1, n, stop - 1 - offset)
        kernels.expand(out + place - first, stop - place, scratch.starts + low, high - low,
                       place - offset, block * BLOCK + low - 1)
        place = stop


cdef inline int watch_for_interrupt(int64_t block) except -1 nogil:
    if block % 2048 == 2047:
        with gil:
            PyErr_CheckSignals()
    return 0


cdef int refuse(const ResamplingPlan* plan, int64_t block) except -1 with gil:
    """Raises for the first bad weight of a block, if it has one."""
    cdef int64_t i
    cdef double weight
    for i in range(block * BLOCK, block * BLOCK + parents_in(plan, block)):
        weight = plan.weights[i]
        if not weight < INFINITY or (weight < 0 and not plan.are_logs):
            quality = "finite or -inf" if plan.are_logs else "finite and non-negative"
            raise ValueError(f"weights must be {quality}, but weights[{i}] is {weight}")
    return 0


cdef double survey(ResamplingPlan* plan, ResamplingScratch* scratch) except? -1 nogil:
    """Checks the weights and fills in the peaks and totals. Returns the greatest total."""
    cdef ParentBlock* parent_block
    cdef int64_t block
    cdef Py_ssize_t n
    cdef double most = 0
    for block in range(plan.blocks):
        parent_block, n = plan.per_block + block, parents_in(plan, block)
        parent_block.peak = kernels.peak(plan.weights + block * BLOCK, n) if plan.are_logs else 0
        parent_block.total = kernels.total(weights_of(plan, scratch, block), n)
        if not (parent_block.peak < INFINITY and parent_block.total < INFINITY):
            refuse(plan, block)
        most = max(most, parent_block.total)
        watch_for_interrupt(block)
    return most


cdef int resample_into(int64_t* out, int64_t size, const double* weights, int64_t count, int method,
                       bint are_logs, const uint64_t* key) except -1 nogil:
    cdef ResamplingPlan plan
    cdef int64_t block, first, length, stretches = 0
    cdef double most
    if count < 1:
        raise ValueError("weights must not be empty")
    if not (0 <= size < 2LL**40 and SYSTEMATIC <= method <= RESIDUAL):
        with gil:
            raise ValueError(f"cannot draw {size} indices by method number {method}")
    plan.method, plan.are_logs, plan.weights, plan.magnifier = method, are_logs, weights, 1
    plan.count, plan.size, plan.blocks = count, size, (count + BLOCK - 1) // BLOCK
    memcpy(plan.key, key, sizeof(plan.key))
    cdef char* memory = <char*>malloc(
        64 + sizeof(ResamplingScratch) + (plan.blocks + 1) * sizeof(ParentBlock)
    )
    if memory == NULL:
        raise MemoryError("there is no memory left for resampling")
    cdef ResamplingScratch* scratch = <ResamplingScratch*>(memory + (-<size_t>memory & 63))
    plan.per_block = <ParentBlock*>(scratch + 1)
    try:
        most = survey(&plan, scratch)
        if most == 0:
            with gil:
                nothing = "-inf" if are_logs else "zero"
                raise ValueError(f"weights must not all be {nothing}, but all {count} of them are")
        if not 1e-150 < most < 1e150:
            plan.magnifier = 2.0**600 if most < 1 else 2.0**-600
            survey(&plan, scratch)
        normalise(&plan)
        for block in range(plan.blocks):
            weigh_block(&plan, scratch, block)
            watch_for_interrupt(block)
        share_out(&plan, scratch)
        scratch.held = -1
        for block in range(plan.blocks):
            first = plan.per_block[block].first
            while first < plan.per_block[block + 1].first:
                length = min(2 * BLOCK, plan.per_block[block + 1].first - first)
                find_parents(&plan, scratch, first, length, out + first)
                first, stretches = first + length, stretches + 1
                watch_for_interrupt(stretches)
    finally:
        free(memory)
    return 0


def draw_indices(weights, int64_t size, int method, bint are_logs, key):
    cdef uint64_t[4] words = key
    indices = np.empty(size, np.int64)
    cdef int64_t* out = integers_of(indices)
    cdef const double* given = doubles_of(weights)
    cdef int64_t count = weights.size
    with nogil:
        resample_into(out, size, given, count, method, are_logs, words)
    return indices
