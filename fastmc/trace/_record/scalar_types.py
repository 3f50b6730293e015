"""The type of a number that is selected from two, as by max(v, 0) or by an `if`."""

from typing import Any

from fastmc.trace._graph.node import Node
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.operators import is_python_number


def integer_condition(number: Traced) -> Node:
    """Where Python holds an integer. For all other purposes, a mixed selection is a float."""
    recorder = number.recorder
    is_integer = recorder.graph.number(float(number.kind != "f"))
    return is_integer if is_integer.number else recorder.integers.get(number.node, is_integer)


def note_selection(result: Traced, condition: Node, yes: Any, no: Any) -> Traced:
    result.is_python = is_python_number(yes) and is_python_number(no)
    if result.kind == "f":
        sides = [integer_condition(traced(result.recorder, side)) for side in (yes, no)]
        if any(side.number != 0 for side in sides):
            result.recorder.integers[result.node] = condition.to("where", *sides)
    return result
