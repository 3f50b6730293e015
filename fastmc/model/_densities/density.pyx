"""Densities that run without Python: tapes, C functions, and changes of variables."""

import numpy as np

from fastmc._runtime import blas
from fastmc._runtime.scheduler import call_interruptibly

cimport cython
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uintptr_t
from libc.string cimport memcpy

from fastmc._runtime.bridge cimport call_python, raise_pending_error
from fastmc._runtime.core cimport Arena, doubles_of, padded_size, vectors
from fastmc._runtime.csrc cimport fm_now
from fastmc._runtime.scheduler cimport (
    DONE,
    FAILED,
    NativeWork,
    is_interrupted,
    must_abandon,
    out_of_time,
)
from fastmc.model._densities.counting cimport Counting
from fastmc.model._densities.visits cimport note_visit
from fastmc.trace._tape.machine cimport Machine, run_machine


cdef class Density(NativeWork):
    """A log density over `size` coordinates. One thread at a time may use it."""

    def __init__(self, Py_ssize_t size, bint has_gradient, double cost):
        self.size, self.has_gradient, self.cost = size, has_gradient, cost
        self.arena = Arena()
        self.counters = <Counters*>self.arena.take(sizeof(Counters))
        self.undefined_point = self.arena.doubles(size)

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        return FAILED

    cdef int compute_rows(self, const double* rows, Py_ssize_t stride, Py_ssize_t count,
                          double* values) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            if self.compute(rows + i * stride, NULL, values + i):
                return FAILED
            if self.cost >= 1000 and self.look_at_clock():
                return FAILED
        return DONE

    cdef int look_at_clock(self) noexcept nogil:
        """Reading the clock costs as much as a small density, so it is done about every 0.1 ms."""
        cdef Counters* counters = self.counters
        cdef double now = fm_now()
        counters.interval = min(2 * counters.interval + 1,
                                1023) if now - counters.last_look < 1e-4 else 0
        counters.countdown, counters.last_look = counters.interval, now
        if counters.clock == NULL or not out_of_time(counters.clock):
            return DONE
        counters.slice_is_over = True
        return FAILED if must_abandon(counters.clock) else DONE

    cdef void reject_undefined(self, const double* x, double* value) noexcept nogil:
        value[0] = -INFINITY
        self.counters.undefined += 1
        self.counters.met_undefined = True
        memcpy(self.undefined_point, x, self.size * sizeof(double))

    @property
    def undefined(self):
        """How often the value was NaN or +inf, and the last point where it was, or None."""
        if not self.counters.met_undefined:
            return 0, None
        point = np.empty(self.size)
        memcpy(doubles_of(point), self.undefined_point, self.size * sizeof(double))
        return self.counters.undefined, point

    def raise_error(self):
        """Raises what made an evaluation on this thread fail."""
        raise_pending_error()

    def __call__(self, x, bint with_gradient=False):
        """The value as it is, even NaN, and the gradient or None."""
        cdef double value
        if len(x) != self.size or with_gradient > self.has_gradient:
            raise ValueError("the point or the request does not fit this density")
        buffers = np.zeros((2, padded_size(self.size)))
        buffers[0, :self.size] = x
        cdef double* point = doubles_of(buffers)
        cdef double* gradient = point + padded_size(self.size) if with_gradient else NULL
        if self.uses_blas:
            with blas.single_threaded():
                if self.compute(point, gradient, &value):
                    raise_pending_error()
        elif self.compute(point, gradient, &value):
            raise_pending_error()
        return value, buffers[1, :self.size] if with_gradient else None


@cython.final
cdef class TapeDensity(Density):
    """Any of the tapes may be None. The next one that can do its work then stands in.

    Where a tape exits, `answerer(x, with_gradient, code)` gives the value and the gradient.
    """

    cdef Machine plain, with_gradient, over_lanes
    cdef Py_ssize_t lanes
    cdef object answerer
    cdef Counting counting

    @property
    def parts(self):
        """The most threads that one evaluation can use."""
        return (self.with_gradient or self.plain).tape.parts

    def spread(self, threads):
        """Gets ready to use so many."""
        for machine in (self.plain, self.with_gradient):
            if machine is not None:
                machine.spread(threads)

    def count_with(self, Counting counting, tape):
        """Adds up the steps of the function's counters at every point, which that tape gives."""
        self.counting = counting
        self.add_needs(tape)

    def __init__(self, value_tape, gradient_tape, lane_tape, answerer=None):
        self.answerer = answerer
        tape = gradient_tape or value_tape
        super().__init__(tape.inputs[0].size, gradient_tape is not None, tape.cost)
        self.add_needs(value_tape, gradient_tape, lane_tape)
        if gradient_tape is not None:
            self.with_gradient = Machine(gradient_tape)
            self.gradient_inlet = self.with_gradient.inputs[0]
            if answerer is None:  # which could not write there
                self.gradient_outlet = self.with_gradient.outputs[1]
        self.plain = self.with_gradient if value_tape is None else Machine(value_tape)
        if self.size > 1:  # a scalar shares its vector with others
            self.inlet = self.plain.inputs[0]
        if lane_tape is not None:
            self.over_lanes, self.lanes = Machine(lane_tape), lane_tape.lanes

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        if gradient == NULL:
            if x != self.inlet:
                vectors.copy(self.plain.inputs[0], x, self.size)
            value[0] = -INFINITY if run_machine(self.plain, NULL) else self.plain.outputs[0][0]
        else:
            if x != self.gradient_inlet:
                vectors.copy(self.gradient_inlet, x, self.size)
            is_excluded = run_machine(self.with_gradient, NULL)
            value[0] = -INFINITY if is_excluded else self.with_gradient.outputs[0][0]
            if gradient != self.gradient_outlet:
                vectors.copy(gradient, self.with_gradient.outputs[1], self.size)
        if self.counting is not None:
            self.counting.add_rows(x, 0, 1)
        if self.visits is not None:
            note_visit(self.visits, x, value[0])
        if value[0] == value[0]:
            return DONE
        return self.answer(self.plain.exits if gradient == NULL else self.with_gradient.exits, 0,
                           Evaluation(x, 0, 1, gradient, value))

    cdef int answer(self, const double* exits, Py_ssize_t lane, Evaluation asked) noexcept nogil:
        """For a value that is NaN, as it is at every exit."""
        if exits == NULL or exits[lane] == 0 or self.answerer is None:
            return DONE
        if is_interrupted():  # perhaps that is why an instruction gave up
            return FAILED
        self.counters.countdown = 0
        cdef Question question = Question(asked, exits[lane])
        return call_python(answer_in_python, <void*>self, &question)

    cdef int compute_rows(self, const double* rows, Py_ssize_t stride, Py_ssize_t count,
                          double* values) noexcept nogil:
        cdef Py_ssize_t i, filled, lanes = self.lanes
        if not lanes:
            return Density.compute_rows(self, rows, stride, count, values)
        while count > 0:
            filled = min(count, lanes)
            vectors.transpose(self.over_lanes.inputs[0], lanes, rows, stride, filled, self.size)
            if filled < lanes and self.answerer is not None:
                repeat_first_lane(self.over_lanes.inputs[0], self.size, lanes, filled)
            if run_machine(self.over_lanes, NULL):
                for i in range(filled):
                    values[i] = -INFINITY
            else:
                memcpy(values, self.over_lanes.outputs[0], filled * sizeof(double))
            if self.counting is not None:
                self.counting.add_rows(rows, stride, filled)
            if self.visits is not None:
                self.visits.note_rows(rows, stride, filled, values)
            for i in range(filled if self.answerer is not None else 0):
                if values[i] != values[i] and self.answer(
                    self.over_lanes.exits, i, Evaluation(rows + i * stride, 0, 1, NULL, values + i)
                ):
                    return FAILED
            rows, values, count = rows + filled * stride, values + filled, count - filled
        return DONE


cdef void repeat_first_lane(double* inputs, Py_ssize_t size, Py_ssize_t lanes,
                            Py_ssize_t filled) noexcept nogil:
    """Spare lanes would hold old points or zeros, at which a solver may work long for nothing."""
    cdef Py_ssize_t i, lane
    for i in range(size):
        for lane in range(filled, lanes):
            inputs[i * lanes + lane] = inputs[i * lanes]


cdef struct Question:
    Evaluation asked
    double code


cdef int answer_in_python(object owner, void* arguments) except -1:
    cdef TapeDensity density = <TapeDensity>owner
    cdef Evaluation asked = (<Question*>arguments).asked
    cdef size_t length = density.size * sizeof(double)
    point = np.empty(density.size)
    memcpy(doubles_of(point), asked.rows, length)
    code = (<Question*>arguments).code
    value, slope = call_interruptibly(density.answerer, point, asked.gradient != NULL, code)
    asked.values[0] = value
    if slope is not None:
        memcpy(asked.gradient, doubles_of(slope), length)
    return DONE


ctypedef int (*WithGradient)(size_t, const double*, double*, double*, void*) noexcept nogil
ctypedef int64_t (*WithWideStatus)(size_t, const double*, double*, double*, void*) noexcept nogil
ctypedef double (*WithData)(int, double*, void*) noexcept nogil
ctypedef double (*WithoutData)(int, double*) noexcept nogil


cdef int report_abort(object density, void* code) except -1:
    raise RuntimeError(f"the compiled log_prob aborted with code {(<int64_t*>code)[0]}")


@cython.final
cdef class PointerDensity(Density):
    """Calls the C function that a `Pointer` describes."""

    cdef object pointer
    cdef void* function
    cdef void* data
    cdef bint takes_data, has_wide_status
    cdef double* point
    cdef double* slope

    def __init__(self, pointer, Py_ssize_t size):
        super().__init__(size, pointer.has_gradient, 1000 + 10 * size)
        self.pointer, self.takes_data = pointer, pointer.takes_data
        self.has_wide_status = pointer.has_wide_status
        self.function, self.data = <void*><uintptr_t>pointer.address, <void*><uintptr_t>pointer.data
        self.point, self.slope = self.arena.doubles(size), self.arena.doubles(size)

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        cdef int64_t code
        vectors.copy(self.point, x, self.size)  # the function may write to its argument
        if not self.has_gradient:
            if self.takes_data:
                value[0] = (<WithData>self.function)(<int>self.size, self.point, self.data)
            else:
                value[0] = (<WithoutData>self.function)(<int>self.size, self.point)
            return DONE
        value[0] = NAN
        if gradient == NULL:
            gradient = self.slope
        if self.has_wide_status:
            code = (<WithWideStatus>self.function)(self.size, self.point, gradient, value,
                                                   self.data)
        else:
            code = (<WithGradient>self.function)(self.size, self.point, gradient, value, self.data)
        if code > 0:
            value[0] = -INFINITY
        elif code < 0:
            return call_python(report_abort, <void*>self, &code)
        return DONE


@cython.final
cdef class TransformedDensity(Density):
    """A density of the constrained point, as one of the free coordinates.

    `inner` is not asked where the Jacobian is zero.
    """

    cdef Density inner
    cdef Machine forward, backward
    cdef double* points
    cdef double* log_jacobians
    cdef Py_ssize_t capacity

    def __init__(self, Density inner not None, forward, backward, Py_ssize_t rows):
        super().__init__(forward.inputs[0].size, backward is not None, inner.cost + forward.cost)
        self.inner, self.forward = inner, Machine(forward)
        self.add_needs(inner, forward, backward)
        inner.counters = self.counters
        if backward is not None:
            self.backward = Machine(backward)
        self.capacity = max(rows, 1)
        self.points = self.arena.doubles(self.capacity * inner.size)
        self.log_jacobians = self.arena.doubles(self.capacity)

    cdef double constrain(self, const double* x) noexcept nogil:
        vectors.copy(self.forward.inputs[0], x, self.size)
        run_machine(self.forward, NULL)
        return self.forward.outputs[1][0]

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        cdef double log_jacobian = self.constrain(x)
        cdef double* slope = NULL if gradient == NULL else self.backward.inputs[1]
        if log_jacobian == -INFINITY:
            value[0] = -INFINITY
            return DONE
        if self.inner.compute(self.forward.outputs[0], slope, value):
            return FAILED
        value[0] += log_jacobian
        if gradient != NULL:
            # Single numbers lie side by side on a tape, so padding would overwrite the slope.
            memcpy(self.backward.inputs[0], x, self.size * sizeof(double))
            run_machine(self.backward, NULL)
            vectors.copy(gradient, self.backward.outputs[0], self.size)
        return DONE

    cdef int compute_rows(self, const double* rows, Py_ssize_t stride, Py_ssize_t count,
                          double* values) noexcept nogil:
        cdef Py_ssize_t i, filled, asked, width = self.inner.size
        while count > 0:
            filled, asked = min(count, self.capacity), 0
            for i in range(filled):
                self.log_jacobians[i] = self.constrain(rows + i * stride)
                memcpy(self.points + asked * width, self.forward.outputs[0], width * sizeof(double))
                asked += self.log_jacobians[i] != -INFINITY
            if self.inner.compute_rows(self.points, width, asked, values):
                return FAILED
            for i in range(filled - 1, -1, -1):
                if self.log_jacobians[i] == -INFINITY:
                    values[i] = -INFINITY
                else:
                    asked -= 1
                    values[i] = values[asked] + self.log_jacobians[i]
            rows, values, count = rows + filled * stride, values + filled, count - filled
        return DONE
