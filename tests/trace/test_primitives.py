"""The records of the primitives agree with the tape's opcodes, and graphs and tapes print."""

import importlib

import numpy as np

from fastmc.trace._graph.primitive import PRIMITIVES
from fastmc.trace._record.dispatch import Rules
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import OPCODES
from fastmc.trace._trace import trace


def test_every_primitive_that_is_emitted_has_an_opcode():
    Rules.load_rare()
    importlib.import_module("fastmc.trace._scipy.ufuncs")
    emitted = {p.opcode for p in PRIMITIVES.values() if not (p.emits_nothing or p.expand)}
    assert emitted - set(OPCODES) == {"concat"}  # which is made of copies


def test_a_graph_and_its_tape_print():
    traced = trace(lambda scope, x: [np.sum(np.exp(x[1:])) * 2], [(4,)])
    assert str(traced).splitlines() == [
        "%1 = input[4](ordinal=1)",
        "%2 = slice[3](%1, start=1)",
        "%3 = exp[3](%2)",
        "%4 = sum[1](%3)",
        "%6 = mul[1](%4, 2.0)",
        "return %6",
    ]
    assert str(traced).startswith(str(traced.inputs[0].graph))
    assert str(compile_tape(traced.inputs, traced.outputs)).splitlines()[1:] == [
        "input m0[4]",
        "m8 = exp[3](m1, flags=0b1)",
        "m16 = sum[3](m8)",
        "m17 = mul_scalar[1](m16, c0)",
        "output m17[1]",
    ]


def test_cache_blocking_prints_indented():
    traced = trace(lambda scope, x: [np.sum(np.exp(x))], [(2048,)])
    assert "in 4 blocks:\n    m" in str(compile_tape(traced.inputs, traced.outputs))
