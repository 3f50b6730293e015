"""Any ufunc of scipy.special: its value from SciPy's compiled loop, and its derivatives."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from fastmc._numerics.ufunc_loops import DTYPES, Loop, bind, find_ufunc, real_parts
from fastmc._runtime.types import Shape
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._primitives.ufunc_loops import Special, special
from fastmc.trace._record.array import Traced
from fastmc.trace._record.complex_array import from_parts, parts_of
from fastmc.trace._record.conversions import broadcast_node, traced
from fastmc.trace._record.dispatch import COMPLEX, UFUNCS
from fastmc.trace._record.operands import find_recorder
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._scipy.special_derivatives import ANALYTIC, DERIVATIVES, POSITIVE

_ACCEPTS = {"q": "bi", "d": "bif", "D": "bifc"}  # the kinds of array for each type of a loop
_STEP = 6e-6  # the cube root of the rounding error, which suits central differences
_LEAST_SCALE = 0.01  # of an argument that may be zero
# Their loops for floats only truncate the integer arguments, and take the GIL to warn of that.
_TRUNCATING = frozenset(
    "bdtr bdtrc bdtri expn kn nbdtr nbdtrc nbdtri pdtri smirnov smirnovi yn".split()  # noqa: SIM905
)


def register_ufunc(ufunc: np.ufunc) -> None:
    """Rules that are there already stay, since they are faster."""
    if find_ufunc(name := ufunc.__name__) is ufunc:
        UFUNCS.setdefault(name, functools.partial(apply, name))
        COMPLEX.setdefault(name, lambda recorder, *operands: apply(name, *operands))


@functools.cache
def _choose_loop(name: str, kinds: str) -> Loop:
    """The first in double precision that takes these kinds of array, as NumPy chooses."""
    letters = {dtype: letter for letter, dtype in DTYPES.items()} | {np.dtype("l"): "q"}
    accepts = _ACCEPTS | {"q": "bif"} if name in _TRUNCATING else _ACCEPTS
    for types in find_ufunc(name).types:
        sides = ("".join(letters.get(np.dtype(c), "?") for c in side) for side in types.split("->"))
        loop = Loop(name, *sides)
        pairs = zip(kinds, loop.inputs, strict=True)
        if "?" not in loop.outputs and all(kind in accepts.get(type_, "") for kind, type_ in pairs):
            try:
                bind(loop)
            except ValueError:
                break
            return loop
    raise Untraceable(f"scipy.special.{name} with these types of argument")


def apply(name: str, *operands: Any) -> Any:
    """SciPy's ufunc of that name, on operands of which some are traced."""
    recorder = find_recorder(operands)
    assert recorder is not None
    recorder.operations += 1
    arrays = [traced(recorder, operand) for operand in operands]
    loop = _choose_loop(name, "".join(array.dtype.kind for array in arrays))
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if 0 in shape:
        return find_ufunc(name)(*(np.zeros(array.shape, array.dtype) for array in arrays))
    nodes = [
        broadcast_node(part, shape)
        for array, letter in zip(arrays, loop.inputs, strict=True)
        for part in (parts_of(recorder, array) if letter == "D" else (array,))
    ]
    return _results(recorder, loop, nodes, shape)


def _results(recorder: Recorder, loop: Loop, nodes: Sequence[Node], shape: Shape) -> Any:
    parts = (special(Special(loop, k, _partial), nodes) for k in range(real_parts(loop.outputs)))
    results = _join(loop.outputs, (Traced(recorder, part, shape) for part in parts))
    return results[0] if len(results) == 1 else results


def _join(types: str, parts: Iterator[Traced]) -> tuple[Any, ...]:
    """One array for each type, which takes two of the parts if it is complex."""
    convert = {"d": lambda x: x, "q": lambda x: x.like(x.node, kind="i")}
    return tuple(convert.get(t, lambda x: from_parts(x, next(parts)))(next(parts)) for t in types)


def _place(types: str, position: int) -> tuple[int, bool]:
    """The operand to which one of the real arrays belongs, and whether as its imaginary part."""
    return [(k, bool(i)) for k, letter in enumerate(types) for i in range(real_parts(letter))][
        position
    ]


def _partial(node: Node, position: int) -> Node | None:
    loop = node.params.loop
    operand, by_imaginary = _place(loop.inputs, position)
    if loop.inputs[operand] == "q":
        return None
    is_complex = "D" in loop.outputs
    formulas = () if is_complex and loop.name not in ANALYTIC else DERIVATIVES.get(loop.name, ())
    if operand >= len(formulas) or (formula := formulas[operand]) is None:
        is_positive = not is_complex and operand in POSITIVE.get(loop.name, ())
        return _by_differences(node, position, is_positive)
    recorder, (output, of_imaginary) = Recorder(node.graph), _place(loop.outputs, node.params.part)
    with np.errstate(all="ignore"):
        operands = _join(loop.inputs, (Traced(recorder, x, (x.size,)) for x in node.args))
        slopes = formula(_results(recorder, loop, node.args, (node.size,)), *operands)
        slope = traced(recorder, slopes[output] if len(loop.outputs) > 1 else slopes)
    if is_complex:  # by the equations of Cauchy and Riemann
        real, imag = parts_of(recorder, slope)
        slope = real if by_imaginary == of_imaginary else imag if of_imaginary else -imag
    return cast(Node, slope.node)


def _by_differences(node: Node, position: int, is_positive: bool) -> Node:
    """Central differences, or one-sided ones where the other side is outside the domain."""
    before, x, after = node.args[:position], node.args[position], node.args[position + 1 :]
    step = x.to("abs").to("maximum", 1e-300 if is_positive else _LEAST_SCALE) * _STEP
    low, high = x - step, x + step
    below, above = (special(node.params, (*before, end, *after)) for end in (low, high))
    has_below, has_above = below.to("isfinite"), above.to("isfinite")
    rise = has_above.to("where", above, node) - has_below.to("where", below, node)
    return rise / (has_above.to("where", high, x) - has_below.to("where", low, x))
