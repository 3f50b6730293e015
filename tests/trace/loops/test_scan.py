"""Loops built from bodies agree with Python in value, in gradient and in lanes."""

import dataclasses
import pickle

import numpy as np
import pytest
from tracing import slope_by_differences

from fastmc.trace._graph.gradient import gradient
from fastmc.trace._graph.node import live_nodes
from fastmc.trace._loops.scan import scan
from fastmc.trace._record.bodies import record_body
from fastmc.trace._record.conversions import traced
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import OPCODES, Machine
from fastmc.trace._trace import trace

Y = np.random.default_rng(0).normal(size=50)
A = np.random.default_rng(1).normal(size=(20, 20)) / 6

# The first state, the step, and how many loops remain.
RECURRENCES = {
    "sum": (0.5, lambda x, s, y: s + np.exp(x[0] * y), 0),
    "linear": (0.5, lambda x, s, y: x[0] * s + (y - s) * x[1] * np.cos(y), 0),
    "lag": (0.5, lambda x, s, y: x[0] * y, 0),
    "nonlinear": (0.5, lambda x, s, y: np.tanh(x[0] * s + y), 1),
    "selections": (0.5, lambda x, s, y: np.where(s < y, abs(s) * x[0], np.maximum(x[1], -s)), 1),
    "swap": ([0.5, 1], lambda x, s, y: np.stack([s[1], s[0] * x[0] + y / (1 + s[1] ** 2)]), 1),
    "matrix": (np.ones(3), lambda x, s, y: np.sqrt((A[:3, :3] * x) @ s * 0.1 + 2 + np.sin(y)), 1),
    "wide": (np.ones(20), lambda x, s, y: np.tanh(A @ s * x[0] + y), 1),
    "solve": (np.ones(2), lambda x, s, y: np.linalg.solve(np.diag(2 + s * s) + x[0], s + y), 1),
}


def as_scan(first, step):
    def function(scope, x):
        start = traced(x.recorder, first) * x[2]
        body, captured, *_ = record_body(
            x.recorder, lambda s, y: [step(x, s, y), np.sum(s * s) * y], [start.shape, ()]
        )
        final, terms = scan(body, len(Y), [start.node], [(Y * x[1]).node], captured)
        return [np.sum(start.like(final)) + np.sum(x.like(terms, Y.shape))]

    return trace(function, [(3,)])


@pytest.mark.parametrize("name", RECURRENCES)
def test_a_scan_agrees_with_python(name):
    first, step, loops = RECURRENCES[name]

    def function(x):
        state, total = np.multiply(first, x[2]), 0.0
        for y in Y * x[1]:
            state, total = step(x, state, y), total + np.sum(state * state) * y
        return total + np.sum(state)

    inputs, (value,), *_ = as_scan(first, step)
    assert sum(node.op == "loop" for node in live_nodes([value])) == loops
    xs = np.random.default_rng(2).uniform(0.2, 0.7, (8, 3))
    values, slope = [function(x) for x in xs], slope_by_differences(function, xs[0], 1e-6)
    outputs = [value, *gradient(value, inputs)]
    tape = pickle.loads(pickle.dumps(compile_tape(inputs, outputs)))
    in_lanes = Machine(compile_tape(inputs, outputs, 8))(xs.T)
    np.testing.assert_allclose(in_lanes[0], values, rtol=1e-10)
    np.testing.assert_allclose(in_lanes[1][::8], slope, rtol=1e-5)
    for may_translate in (False, True):
        found = Machine(tape, may_translate)(xs[0])
        np.testing.assert_allclose(found[0], values[0], rtol=1e-10)
        np.testing.assert_allclose(found[1], slope, rtol=1e-5)


def test_a_loop_prints_and_is_checked():
    found = as_scan(*RECURRENCES["nonlinear"][:2])
    tape = compile_tape(found.inputs, found.outputs)
    assert "tanh" in str(found)
    assert "read_row" in str(tape).partition("body at row")[2]
    for op, field, value, fault in [
        ("loop", 2, 51, "more steps than its arrays"),
        ("body", 1, 0, "nest too deeply"),
        ("body", 0, OPCODES["sum"], "bodies are missing"),
        ("write_row", 2, 10**6, "outside its memory"),
    ]:
        code = tape.code.copy()
        code[code[:, 0] == OPCODES[op], field] = value
        with pytest.raises(ValueError, match=fault):
            Machine(dataclasses.replace(tape, code=code))
