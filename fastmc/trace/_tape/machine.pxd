from libc.stdint cimport int32_t, int64_t

from fastmc._runtime.core cimport Arena
from fastmc._runtime.csrc cimport fm_stream


cdef extern from "tape/tape.h" nogil:
    ctypedef struct fm_instruction:
        int32_t op, flags
        Py_ssize_t n
        double* out
        const double* a
        const double* b
        const double* c
        const int64_t* dims
        const int64_t* index

    ctypedef struct fm_host:
        int (*poll)() noexcept nogil
        int64_t* countdown
        void (*parallel_for)(void (*)(void*, int64_t, int) noexcept nogil, void*, int64_t,
                             int) noexcept nogil
        int threads
        double* scratch
        Py_ssize_t scratch_size

    ctypedef struct fm_program:
        fm_instruction* code
        const double* memory
        const double* constants
        Py_ssize_t memory_size, constant_count
        void* native
        size_t native_size

    ctypedef struct fm_tape_kernels:
        void (*prepare)(fm_program* program, bint may_translate) noexcept nogil
        void (*release)(fm_program* program) noexcept nogil
        int (*run)(fm_instruction* code, fm_stream* stream, const fm_host* host) noexcept nogil


cdef class Machine:
    cdef readonly object tape
    cdef Arena arena
    cdef fm_program program
    cdef const fm_tape_kernels* kernels
    cdef const fm_host* host
    # Where to write each input and read each output. Over lanes, element i of lane l is at
    # i * lanes + l. A run leaves the inputs as they were. Outputs must not be written.
    cdef double** inputs
    cdef double** outputs
    cdef const double* exits  # the code of each lane's exit, or NULL if the tape has none


# `stream` may be NULL for a tape that draws no random numbers.
# True if a guard has ended the run, since the first output is -inf in all lanes. It is not written.
cdef inline bint run_machine(Machine machine, fm_stream* stream) noexcept nogil:
    return machine.kernels.run(machine.program.code, stream, machine.host)
