"""The density that calls Python."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy

from fastmc._runtime.core cimport doubles_of
from fastmc._runtime.tasks cimport DONE, FAILED
from fastmc.model._density cimport Density


@cython.final
cdef class CallbackDensity(Density):
    """Every call gets new arrays, so the function may keep or change them."""

    cdef object function, log_prob, buffer, copy_point
    cdef double* point
    cdef bint vectorized

    def __init__(self, function, bint with_gradient):
        layout = function.layout
        super().__init__(layout.size, with_gradient, 5000)
        self.function, self.log_prob = function, function.log_prob
        self.vectorized = function.vectorized
        self.buffer = np.zeros(layout.size)
        self.point = doubles_of(self.buffer)
        if not layout.is_dict and layout.shape and layout.entries[0].kind == "f":
            self.copy_point = self.buffer.reshape(layout.shape).copy

    cdef int compute(self, const double* x, double* gradient, double* value) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            if not isfinite(x[i]):  # a diverging trajectory; the function need not cope with it
                value[0] = -INFINITY
                return DONE
        with gil:
            try:
                self.call(x, gradient, value)
            except BaseException as error:
                self.error = error
                return FAILED
        return DONE

    cdef int call(self, const double* x, double* gradient, double* value) except -1:
        memcpy(self.point, x, self.size * sizeof(double))
        if self.copy_point is None or self.vectorized:
            value[0] = self.function.value(self.buffer)
        else:
            result = self.log_prob(self.copy_point())
            value[0] = result if isinstance(result, float) else self.function.number(result)
        if gradient != NULL and isfinite(value[0]):
            slope = self.function.gradient(self.buffer)
            memcpy(gradient, doubles_of(slope), self.size * sizeof(double))
        return DONE

    cdef int compute_rows(self, const double* rows, Py_ssize_t stride, Py_ssize_t count,
                          double* values) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* packed
        if not self.vectorized:
            return Density.compute_rows(self, rows, stride, count, values)
        with gil:
            try:
                points = np.empty((count, self.size))
                packed = doubles_of(points)
                for i in range(count):
                    memcpy(packed + i * self.size, rows + i * stride, self.size * sizeof(double))
                results = self.function.values(points)
                memcpy(values, doubles_of(results), count * sizeof(double))
            except BaseException as error:
                self.error = error
                return FAILED
        return DONE
