"""The density that calls Python."""

import sys
from functools import partial

import numpy as np

from fastmc.model._densities.workers import DELEGATE

cimport cython
from cpython.object cimport PyObject
from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy

from fastmc._runtime.bridge cimport call_python, raise_pending_error
from fastmc._runtime.core cimport doubles_of
from fastmc._runtime.scheduler cimport DONE
from fastmc.model._densities.density cimport Density, Evaluation


cdef extern from "Python.h":
    PyObject** PySequence_Fast_ITEMS(object sequence)
    object PyObject_Vectorcall(object function, PyObject** values, size_t count, PyObject* names)


cdef object FLOAT = np.dtype(np.float64), ARRAY = np.ndarray, present_delegate = DELEGATE.get


cdef bint _is_ready(array, shape) except -1:
    return (
        type(array) is ARRAY and array.dtype is FLOAT and array.shape == shape
        and array.flags.c_contiguous
        and array.flags.aligned
    )


def _reader(buffer, entry):
    """The index of a real scalar; or a function that gives a new copy of the entry."""
    if entry.shape:
        view = buffer[entry.span].reshape(entry.shape)
        return partial(view.astype, np.int64) if entry.kind == "i" else view.copy
    index = entry.span.start
    return (lambda: buffer[index].astype(np.int64)) if entry.kind == "i" else int(index)


@cython.final
cdef class CallbackDensity(Density):
    """Every call gets new arrays, so the function may keep or change them."""

    cdef object function, log_prob, buffer, shape
    cdef list readers
    cdef tuple names
    cdef double* point
    cdef bint vectorized, is_dict

    def __init__(self, function, bint with_gradient):
        layout = function.layout
        super().__init__(layout.size, with_gradient, 5000)
        self.needs_gil = True
        self.function, self.log_prob = function, function.log_prob
        self.vectorized = function.vectorized
        self.buffer = np.zeros(layout.size)
        self.point = doubles_of(self.buffer)
        self.is_dict, self.shape = layout.is_dict, layout.shape
        self.readers = [_reader(self.buffer, entry) for entry in layout.entries]
        self.names = tuple([sys.intern(str.__str__(entry.name)) for entry in layout.entries])

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            if not isfinite(x[i]):  # a diverging trajectory; the function need not cope with it
                value[0] = -INFINITY
                return DONE
        cdef Evaluation evaluation = Evaluation(x, 0, 1, gradient, value)
        return call_python(call_at_point, <void*>self, &evaluation)

    cdef object at_point(self, function):
        """As `Layout.call` on a copy of the buffer, in a fraction of the time."""
        values = [self.buffer[read] if type(read) is int else read() for read in self.readers]
        return PyObject_Vectorcall(function, PySequence_Fast_ITEMS(values), not self.is_dict,
                                   <PyObject*>self.names if self.is_dict else NULL)

    cdef object delegate(self):
        """Whoever evaluates this function elsewhere at present, or None."""
        delegate = present_delegate()
        return delegate if delegate is not None and delegate.function is self.function else None

    cdef int call(self, const double* x, double* gradient, double* value) except -1:
        cdef bytes reply
        if (delegate := self.delegate()) is not None and delegate.pool is not None:
            reply = delegate((<const char*>x)[:self.size * sizeof(double)], 1, gradient != NULL)
            memcpy(value, <const char*>reply, sizeof(double))
            if gradient != NULL and isfinite(value[0]):
                memcpy(gradient, <const char*>reply + sizeof(double), self.size * sizeof(double))
            return DONE
        memcpy(self.point, x, self.size * sizeof(double))
        if self.vectorized:
            value[0] = self.function.value(self.buffer)
        else:
            result = self.at_point(self.log_prob)
            value[0] = result if isinstance(result, float) else self.function.number(result)
        if gradient == NULL or not isfinite(value[0]):
            return DONE
        if self.vectorized:
            slope = self.function.gradient(self.buffer)
        else:
            slope = self.at_point(self.function.grad)
            if not _is_ready(slope, self.shape):
                slope = self.function.slope(slope)
        memcpy(gradient, doubles_of(slope), self.size * sizeof(double))
        return DONE

    cdef int compute_rows(self, const double* rows, Py_ssize_t stride, Py_ssize_t count,
                          double* values) noexcept nogil:
        cdef Evaluation evaluation = Evaluation(rows, stride, count, NULL, values)
        return call_python(call_on_rows, <void*>self, &evaluation)


cdef int call_at_point(object owner, void* arguments) except -1:
    cdef Evaluation* asked = <Evaluation*>arguments
    return (<CallbackDensity>owner).call(asked.rows, asked.gradient, asked.values)


cdef int call_on_rows(object owner, void* arguments) except -1:
    cdef Evaluation* asked = <Evaluation*>arguments
    cdef CallbackDensity density = <CallbackDensity>owner
    cdef Py_ssize_t i, size = density.size
    delegate = density.delegate()
    if not asked.count or (delegate is None and not density.vectorized):
        if Density.compute_rows(density, asked.rows, asked.stride, asked.count, asked.values):
            raise_pending_error()
        return DONE
    points = np.empty((asked.count, size))
    cdef double* packed = doubles_of(points)
    for i in range(asked.count):
        memcpy(packed + i * size, asked.rows + i * asked.stride, size * sizeof(double))
    if delegate is None:
        results = density.function.values(points)
    else:
        results = np.frombuffer(delegate(points.tobytes(), asked.count, False)).copy()
    memcpy(asked.values, doubles_of(results), asked.count * sizeof(double))
    return DONE
