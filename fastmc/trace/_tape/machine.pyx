# simd: tape/tape.c solvers/solvers.c
"""A tape bound to its own working memory."""

import os

import numpy as np

from fastmc._numerics import ufunc_loops
from fastmc._runtime import blas
from fastmc._runtime.scheduler import present_width

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from fastmc._runtime.bridge cimport error_is_pending, raise_pending_error
from fastmc._runtime.core cimport Arena, Stream, doubles_of, integers_of, simd_level
from fastmc._runtime.scheduler cimport is_interrupted, parallel_for


cdef extern from "tape/tape.h":
    """
    #define pick_tape(level) FM_PICK(fm_tape, level)
    """
    const fm_tape_kernels* pick_tape(int level)
    enum: FM_PANEL
    enum: FM_HAS_ROWS


cdef extern from "tape/opcodes.h":
    const char* FM_OP_NAMES
    enum: UFUNC_LOOP "FM_OP_ufunc_loop"
    enum: BLOCKED "FM_OP_blocked"


cdef enum:
    SCRATCH_GAP = 512  # doubles, a page: a core fetches ahead within one, into a neighbour's blocks


cdef extern from "tape/check.h":
    ctypedef struct fm_row:
        pass

    ctypedef struct fm_tape_view:
        const fm_row* rows
        const int64_t* integers
        int64_t length, memory, constant_count, integer_count
        int uses_blas, is_random

    bint fm_holds(const fm_tape_view* tape, int64_t address, double size, bint written)
    const char* fm_check_tape(const fm_tape_view* tape, int64_t* at)
    void fm_signature(int64_t op, int* dims, int* operands)


OPCODES = {name: code for code, name in enumerate(FM_OP_NAMES.decode().split())}
PANEL, HAS_ROWS = FM_PANEL, FM_HAS_ROWS
_ROUTINES = "dgemm dtrsm dpotrf dgetrf dsyevd zheevd dsyevr zheevr dgeev dgesdd".split()  # fm_host
MAY_TRANSLATE = os.environ.get("FASTMC_MACHINE_CODE") != "0"


def signature(int64_t opcode):
    """How many dims an operation reads, and the positions of the operands that it uses."""
    cdef int dims, operands
    fm_signature(opcode, &dims, &operands)
    return dims, [position for position in range(3) if operands >> position & 1]


cdef inline double* locate(int64_t address, double* memory, double* constants) noexcept:
    return memory + address if address >= 0 else constants + ~address


cdef void validate(tape) except *:
    cdef fm_tape_view view
    cdef int64_t at
    if tape.code.shape[1:] != (9,) or not 0 <= tape.memory < 2**44:
        raise ValueError("this tape is invalid: its code or its memory has an impossible shape")
    view.rows, view.length = <const fm_row*>integers_of(tape.code), len(tape.code)
    view.integers, view.integer_count = integers_of(tape.integers), tape.integers.size
    view.memory, view.constant_count = tape.memory, tape.constants.size
    view.uses_blas, view.is_random = bool(tape.uses_blas), bool(tape.is_random)
    cdef const char* fault = fm_check_tape(&view, &at)
    if fault:
        raise ValueError(f"this tape is invalid at instruction {at}: {fault.decode()}")
    exits = () if tape.exit is None else (tape.exit._replace(size=tape.lanes),)
    for ports, written in ((tape.inputs, True), (tape.outputs + exits, False)):
        for port in ports:
            if port.size < 0 or not fm_holds(&view, port.address, port.size, written):
                raise ValueError(f"this tape is invalid: {port} lies outside its memory")


cdef class Machine:
    """Runs a `Tape`. Constants are shared with other machines; one thread at a time may use it."""

    def __cinit__(self, tape, bint may_translate=MAY_TRANSLATE):
        validate(tape)
        self.tape = tape
        self.arena = Arena()
        self.kernels = pick_tape(simd_level)
        cdef double* memory = self.arena.doubles(tape.memory)
        cdef double* constants = doubles_of(tape.constants)
        cdef const int64_t* integers = integers_of(tape.integers)
        cdef const int64_t* row = integers_of(tape.code)
        cdef Py_ssize_t i, scratch = 0, length = len(tape.code)
        cdef fm_instruction* code = <fm_instruction*>self.arena.take(
            length * sizeof(fm_instruction)
        )
        for i in range(length):
            code[i].op = <int32_t>row[0]
            code[i].flags = <int32_t>row[1]
            code[i].n = row[2]
            code[i].out = locate(row[3], memory, constants)
            code[i].a = locate(row[4], memory, constants)
            code[i].b = locate(row[5], memory, constants)
            code[i].c = locate(row[6], memory, constants)
            code[i].dims = integers + row[7]
            code[i].index = integers + row[8]
            if row[0] == UFUNC_LOOP:
                code[i].index = <int64_t*><size_t>ufunc_loops.address_for(tape.integers[row[7] :])
            elif row[0] == BLOCKED and row[1]:  # a thread's blocks, and its copy of the code
                scratch = max(scratch, code[i].index[1] + (code[i].dims[0] + 1)
                              * <Py_ssize_t>(sizeof(fm_instruction) // sizeof(double)))
            row += 9
        self.program = fm_program(
            code, memory, constants, tape.memory, tape.constants.size, NULL, 0
        )
        self.kernels.prepare(&self.program, may_translate)

        ports = tape.inputs + tape.outputs
        self.inputs = <double**>self.arena.take(len(ports) * sizeof(double*))
        self.outputs = self.inputs + <Py_ssize_t>len(tape.inputs)
        for i, port in enumerate(ports):
            self.inputs[i] = locate(port.address, memory, constants)

        if tape.exit is not None:
            self.exits = locate(tape.exit.address, memory, constants)

        cdef void** routines = <void**>self.arena.take(sizeof(fm_host))
        (<fm_host*>routines).poll = is_interrupted
        (<fm_host*>routines).countdown = <int64_t*>self.arena.take(sizeof(int64_t))
        (<fm_host*>routines).parallel_for = parallel_for
        (<fm_host*>routines).scratch_size = scratch and (scratch // SCRATCH_GAP + 2) * SCRATCH_GAP
        self.host = <const fm_host*>routines
        if scratch:
            self.spread(present_width())
        for i, name in enumerate(_ROUTINES if tape.uses_blas else ()):
            capsule = blas.routine(name)
            routines[i] = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))

    def __dealloc__(self):
        if self.kernels:
            self.kernels.release(&self.program)

    def spread(self, int threads):
        """Gets ready to share a run's parts among up to so many threads; see `parallel_for`."""
        cdef fm_host* host = <fm_host*>self.host
        if host.scratch_size and threads > host.threads:
            host.scratch = self.arena.doubles(threads * host.scratch_size)
            host.threads = threads

    @property
    def has_machine_code(self):
        return self.program.native != NULL

    def __call__(self, *inputs, Stream stream=None):
        """Runs once on flat inputs, and returns copies of the outputs."""
        cdef Py_ssize_t i
        if stream is None and self.tape.is_random:
            raise ValueError("this tape needs a stream")
        for i, (port, given) in enumerate(zip(self.tape.inputs, inputs, strict=True)):
            values = np.require(given, np.float64, "CA")
            if values.size != port.size:
                raise ValueError(f"input {i} must have {port.size} elements, not {values.size}")
            memcpy(self.inputs[i], doubles_of(values), values.nbytes)
        if self.tape.uses_blas:
            with blas.single_threaded():
                is_excluded = run_machine(self, NULL if stream is None else stream.raw)
        else:
            is_excluded = run_machine(self, NULL if stream is None else stream.raw)
        if error_is_pending():
            raise_pending_error()
        outputs = [np.empty(port.size) for port in self.tape.outputs]
        for i, values in enumerate(outputs):
            memcpy(doubles_of(values), self.outputs[i], values.nbytes)
        if is_excluded:
            outputs[0][:] = -np.inf
        return outputs
