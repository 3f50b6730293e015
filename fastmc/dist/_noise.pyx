"""Standard draws into new arrays."""

import numpy as np

from fastmc._runtime.core cimport Stream, doubles_of
from fastmc._runtime.csrc cimport fm_binomial, fm_gamma, fm_poisson


cdef class StreamNoise(Stream):
    def gamma(self, concentration, shape):
        draws = np.full(shape, concentration, np.float64)
        cdef double* out = doubles_of(draws)
        cdef Py_ssize_t i
        for i in range(<Py_ssize_t>draws.size):
            out[i] = fm_gamma(self.raw, out[i])
        return draws

    def poisson(self, mean, shape):
        draws = np.full(shape, mean, np.float64)
        cdef double* out = doubles_of(draws)
        cdef Py_ssize_t i
        for i in range(<Py_ssize_t>draws.size):
            out[i] = fm_poisson(self.raw, out[i])
        return draws

    def binomial(self, trials, probability, shape):
        draws, chances = np.full(shape, trials, np.float64), np.full(shape, probability, np.float64)
        cdef double* out = doubles_of(draws)
        cdef const double* chance = doubles_of(chances)
        cdef Py_ssize_t i
        for i in range(<Py_ssize_t>draws.size):
            out[i] = fm_binomial(self.raw, out[i], chance[i])
        return draws
