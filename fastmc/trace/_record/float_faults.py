"""Results that are not finite, where Python could act on them and the tape would carry on.

Whether `1 / x` raises depends on the type of `x`, on `np.errstate` and on the warning filters. None
of that is modelled. Under a handler that could catch the error, such a result is an exit.
"""

import math
import warnings
from collections.abc import Iterator
from types import CodeType

import numpy as np

from fastmc.trace._graph.node import Node, live_nodes
from fastmc.trace._record.exceptions import is_handled, present_location
from fastmc.trace._record.handlers import catches
from fastmc.trace._record.recorder import Recorder

_CARRIERS = frozenset(["mul", "add", "sub", "fill"])  # the simplifier may put these around a source
# A power of a constant is recorded as exp.
_OF_PYTHON_NUMBERS = frozenset("div power exp remainder floor rint sin cos tan".split())  # noqa: SIM905
_OF_NUMPY = _OF_PYTHON_NUMBERS | frozenset(
    """expm1 log log1p sum_log sqrt sinh cosh arcsin arccos arccosh arctanh""".split()  # noqa: SIM905
)
_DEPTH = 3
_TINY = float(np.finfo(np.float64).tiny)
_PYTHON_ERRORS = (ZeroDivisionError, OverflowError, ValueError)
_NUMPY_ERRORS = (FloatingPointError, RuntimeWarning)


def _warnings_raise() -> bool:
    for action, message, category, module, _ in warnings.filters:
        if issubclass(RuntimeWarning, category):
            if action == "error":
                return True
            if message is None and module is None:
                return False
    return False


def _sources(node: Node, depth: int = _DEPTH) -> Iterator[Node]:
    if node.op in _OF_NUMPY:
        yield node
    elif node.op in _CARRIERS and depth:
        for arg in node.args:
            yield from _sources(arg, depth - 1)


class FloatFaults:
    """Make this before the trace changes `np.errstate`."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._outside = recorder, np.geterr()
        self._path: object = None
        self._seen: set[Node] = set()
        self._first_handled: str | None = None

    def start(self, code: CodeType) -> None:
        """Looks at every result from now on, if code that is about to run may catch a fault."""
        if catches(code, (*_PYTHON_ERRORS, *_NUMPY_ERRORS)):
            self._recorder.on_result = self._look

    def _raises(self, *kinds: str) -> bool:
        """The trace ignores all faults, which hides whether the function does so too."""
        settings = (np.geterr(), self._outside)
        modes = {mode for each in settings for kind, mode in each.items() if kind in kinds}
        return "raise" in modes or "call" in modes or ("warn" in modes and _warnings_raise())

    def _look(self, result: Node) -> None:
        recorder = self._recorder
        if self._path is not recorder.exits:  # each path and each side of a branch has its own
            self._path, self._seen = recorder.exits, set()
        for node in _sources(result):
            if node is result or node not in self._seen:
                self._seen.add(node)
                self._check(node)
        if self._first_handled is None and is_handled(*_PYTHON_ERRORS, *_NUMPY_ERRORS):
            self._first_handled = (
                f"its result is NaN, and it handles exceptions{present_location()}"
            )
            recorder.code_of(self._first_handled)  # a low code, so that the NaN's cause outranks it

    def _check(self, node: Node) -> None:
        is_number = node.size == 1 and node.op in _OF_PYTHON_NUMBERS
        is_strict = self._raises(*self._outside) and is_handled(*_NUMPY_ERRORS)
        if not (is_strict or (is_number and is_handled(*_PYTHON_ERRORS))):
            return
        faulty = node.to("isfinite").to("negate")
        if is_strict and node.op in ("exp", "power", "div") and self._raises("under"):
            is_tiny = node.to("abs").to("less", _TINY).to("both", node.args[0].to("not_equal", 0.0))
            faulty = faulty.to("either", is_tiny)
        reason = f"a result is not finite where it handles exceptions{present_location()}"
        self._recorder.exit_if(faulty, reason)

    def settle(self, outputs: list[Node]) -> list[Node]:
        """The outputs of a path, once they reflect the NaN that were met on it."""
        recorder = self._recorder
        if self._first_handled is not None:  # many libraries refuse NaN with a ValueError
            reason = self._first_handled
            for output in outputs:
                if output.graph.known_values(output) is None:
                    recorder.exit_if(output.to("not_equal", output), reason)
        return _spread_undefined(recorder, outputs)


def _spread_undefined(recorder: Recorder, outputs: list[Node]) -> list[Node]:
    """Arithmetic carries a NaN to the outputs by itself, but a comparison would drop it."""
    if not recorder.undefined:
        return outputs
    live = live_nodes([*outputs, *recorder.decisions])
    compared = set(live_nodes([node for node in live if node.op in ("less", "less_equal")]))
    marks = [(x, where) for x, where in dict.fromkeys(recorder.undefined) if x in compared]
    if not marks:
        return outputs
    graph = recorder.graph
    flags = graph.concat([x.to("not_equal", x).to("both", where or 1.0) for x, where in marks])
    count = graph.along_axis("reduce_sum", flags, 1, flags.size, 1)
    return [graph.fill(count.to("where", math.nan, x), x.size) for x in outputs]
