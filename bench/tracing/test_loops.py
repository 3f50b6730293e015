"""What it costs to prepare a long loop, by its length."""

import statistics
import time

import pytest
from long_loops import MODELS, START

import fastmc as fm
from fastmc.trace._graph.gradient import gradient
from fastmc.trace._optimise.optimise import optimise
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import Machine
from fastmc.trace._trace import trace

STEPS = 100_000


def gradient_machine(log_prob):
    """Without the calls of the function that check the trace, which cost what Python costs."""
    traced = trace(lambda scope, x: [scope.adopt(log_prob)(x)], [START.shape], [START])
    (value,) = optimise(traced.outputs)
    return Machine(compile_tape(traced.inputs, [value, *gradient(value, traced.inputs)]))


def seconds(function, *args, rounds=5):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function(*args)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


@pytest.mark.parametrize("model", MODELS)
def test_preparing_a_long_loop(report, model):
    name, short, long = model.__name__, model(STEPS // 100), model(STEPS)
    machine = gradient_machine(long)
    assert machine(START)[0][0] == pytest.approx(long(START), rel=1e-9)
    ready, python = seconds(gradient_machine, long), seconds(long, START, rounds=1)
    detail = f"{ready:.3f} s; {seconds(gradient_machine, short):.3f} s for 1000 steps"
    report(f"{name}: 100,000 steps traced and compiled, in 0.1 s", 0.1 / ready, 1, detail)
    checked = seconds(lambda: fm.Target(long, START, mode="traced").grad(START), rounds=1)
    detail = f"{checked:.3f} s, where one call in Python takes {python:.3f} s"
    report(f"{name}: and checked against the function, in 0.1 s", 0.1 / checked, 1, detail)
    tenth = gradient_machine(model(STEPS // 10)).tape.memory
    detail = f"{8 * machine.tape.memory / STEPS:.0f} bytes a step"
    report(
        f"{name}: memory against ten times that of a tenth",
        10 * tenth / machine.tape.memory,
        None,
        detail,
    )
    report(
        f"{name}: value and gradient against Python's value", python / seconds(machine, START), None
    )
