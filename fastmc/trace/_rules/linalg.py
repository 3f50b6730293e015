"""Matrix products and factorisations."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg._linalg import SlogdetResult

from fastmc.dist import _special
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._primitives.linalg import Square, System
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import common_kind, traced
from fastmc.trace._record.dispatch import FUNCTIONS, UFUNCS, implements
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.exits import may_be_undefined
from fastmc.trace._record.operands import find_recorder
from fastmc.trace._record.recorder import Recorder


def _stored(x: Traced) -> tuple[Node, bool]:
    """The node of a matrix, or that of its transpose if this avoids a copy."""
    if x.ndim == 2 and x.node.op == "gather" and x.T.node.op != "gather":
        return x.T.node, True
    return x.node, False


def _matmul(a: Any, b: Any) -> Any:
    recorder = find_recorder((a, b))
    assert recorder is not None
    a, b = traced(recorder, a), traced(recorder, b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not match")
    if b.ndim > 2:
        left = a[None, :] if a.ndim == 1 else a
        product = np.sum(left[..., None] * b[..., None, :, :], -2)
        return product[..., 0, :] if a.ndim == 1 else product
    if a.node.op == "const" and np.isnan(recorder.graph.values(a.node).max()):
        missing = np.isnan(known := a.known()).any(-1)
        # Such rows may be left out later, and must not reach the gradient then.
        gaps = np.where(missing, np.nan, 0.0).reshape(missing.shape + (1,) * (b.ndim - 1))
        return _matmul(traced(recorder, np.where(np.isnan(known), 0.0, known)), b) + gaps
    inner = a.shape[-1]
    (left, a_flipped), (right, b_flipped) = _stored(a), _stored(b)
    node = recorder.graph.matmul(
        left, right, a.size // inner, inner, b.size // inner, a_flipped, b_flipped
    )
    kind = common_kind([a, b])
    product = a.like(node, a.shape[:-1] + b.shape[1:], kind.replace("b", "i"))
    return product != 0 if kind == "b" else product


UFUNCS["matmul"] = _matmul
UFUNCS["vecdot"] = lambda a, b: np.sum(np.multiply(a, b), -1)


@implements(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    b = traced(a.recorder, b)
    left, right = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    left, right = np.atleast_1d(left).tolist(), np.atleast_1d(right).tolist()
    a, b = np.moveaxis(a, left, range(-len(left), 0)), np.moveaxis(b, right, range(len(right)))
    inner = math.prod(b.shape[: len(right)])
    product = _matmul(a.reshape(-1, inner), b.reshape(inner, -1))
    return product.reshape(a.shape[: a.ndim - len(left)] + b.shape[len(right) :]) * 1


@implements(np.dot)
def _dot(a: Any, b: Any) -> Any:
    b = traced(a.recorder, b)
    if not (a.ndim and b.ndim):
        return a * b
    return _matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


implements(np.inner)(lambda a, b: _tensordot(a, b, (-1, -1)) if a.ndim and np.ndim(b) else a * b)
implements(np.vdot)(lambda a, b: _matmul(a.ravel(), traced(a.recorder, b).ravel()))
implements(np.outer)(lambda a, b: a.reshape(-1, 1) * traced(a.recorder, b).reshape(1, -1))
FUNCTIONS[np.linalg.multi_dot] = lambda recorder, arrays: functools.reduce(np.dot, arrays)


@implements(np.kron)
def _kron(a: Any, b: Any) -> Any:
    b = traced(a.recorder, b)
    left, right = (np.arange(x.size).reshape(x.shape) for x in (a, b))
    return (
        a.ravel()[np.kron(left, np.ones_like(right))]
        * b.ravel()[np.kron(np.ones_like(left), right)]
    )


@implements(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    if n == 0:
        return np.full_like(a, np.eye(order_of(a)))
    if n < 2:
        return a if n == 1 else _matrix_power(np.linalg.inv(a), -n)
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


def _einsum(recorder: Recorder, subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise Untraceable("numpy.einsum with lists of axes")
    arrays = [traced(recorder, operand) for operand in operands]
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = [x for x in map(chr, range(128)) if x.isalpha() and x not in subscripts]
    labels, batch = [], 0
    for term, array in zip(inputs.split(","), arrays, strict=True):
        unnamed = array.ndim - len(term) + 3 if "..." in term else 0
        labels.append(term.replace("...", "".join(spare[:unnamed][::-1])))
        batch = max(batch, unnamed)
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    output = output.replace("...", "".join(spare[:batch][::-1]))

    def arranged(array: Any, own: str, order: str) -> Any:
        """With one axis for each letter of `order`, and diagonals taken."""
        present = "".join(letter for letter in order if letter in own)
        ids = np.einsum(f"{own}->{present}", array.ids)
        shape = [np.shape(ids)[present.index(c)] if c in own else 1 for c in order]
        return array.rearranged(np.reshape(ids, shape))

    result, have = arrays[0], labels[0]
    for position in range(1, len(arrays)):
        array, own = arrays[position], labels[position]
        needed = output + "".join(labels[position + 1 :])
        shared = [letter for letter in own if letter in have]
        letters = "".join(dict.fromkeys(have + own))
        if len(letters) == len(have + own) - len(shared) and not set(shared) & set(needed):
            axes = [have.index(c) for c in shared], [own.index(c) for c in shared]
            result = _tensordot(result, array, axes) if shared else np.multiply.outer(result, array)
            have = "".join(letter for letter in letters if letter not in shared)
        else:
            result = arranged(result, have, letters) * arranged(array, own, letters)
            result = np.sum(result, tuple(i for i, c in enumerate(letters) if c not in needed))
            have = "".join(letter for letter in letters if letter in needed)
    summed = "".join(letter for letter in dict.fromkeys(have) if letter not in output)
    result = arranged(result, have, summed + output)
    if summed:
        return np.sum(result, tuple(range(len(summed))))
    return result if len(arrays) == 1 else result.copy()  # NumPy's is a view of a lone operand


FUNCTIONS[np.einsum] = _einsum


def order_of(matrix: Any) -> int:
    """Of a square matrix, or of each in a stack."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    return int(matrix.shape[-1])


def each_matrix(function: Callable[[Any], Any], a: Any, square: bool = False) -> Any:
    """Applies a function that returns an array or a tuple to a matrix, or to each of a stack."""
    if square or a.ndim < 2:
        order_of(a)
    if a.ndim == 2:
        return function(a)
    results = [each_matrix(function, part) for part in a]
    if isinstance(results[0], tuple):
        return tuple(np.stack(column) for column in zip(*results, strict=True))
    return np.stack(results)


def _stacked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Extends a function of one square matrix to stacks of them."""
    return lambda a, **options: each_matrix(functools.partial(function, **options), a, square=True)


def _fails_as_nan(result: Traced, message: str) -> Traced:
    raise_if_handled(lambda: np.isnan(result.item(0)), np.linalg.LinAlgError(message))
    may_be_undefined(result)
    return result


@implements(np.linalg.cholesky)
@_stacked
def cholesky(matrix: Any, *, upper: bool = False) -> Any:
    if upper:
        return cholesky(matrix.T).T
    if (known := matrix.known()) is not None:
        return traced(matrix.recorder, np.linalg.cholesky(known))
    node = matrix.node.graph.bind("cholesky", (matrix.node,), Square(len(matrix)))
    return _fails_as_nan(matrix.like(node), "Matrix is not positive definite")


def _right_side(matrix: Traced, b: Any) -> Any:
    b = traced(matrix.recorder, b)
    if b.ndim > 2 or matrix.ndim > 2:
        raise Untraceable("solving a stack of linear systems")
    if not b.ndim or (len(b), len(b)) != matrix.shape:
        raise ValueError(f"cannot solve with shapes {matrix.shape} and {b.shape}")
    return b


def solve_lower(lower: Traced, b: Any, transposed: bool = False) -> Any:
    b = _right_side(lower, b)
    system = System(len(b), b.size // len(b), transposed)
    return b.like(b.node.graph.bind("solve_lower", (lower.node, b.node), system))


implements(_special.solve_lower)(solve_lower)


@implements(np.linalg.solve)
def solve(matrix: Any, b: Any) -> Any:
    b = traced(matrix.recorder, b)
    if matrix.ndim > 2 or b.ndim > 2:
        stack = np.broadcast_shapes(matrix.shape[:-2], b.shape[:-2])
        a, b = (np.broadcast_to(x, stack + x.shape[-2:]) for x in (matrix, b))
        return np.stack([solve(*pair) for pair in zip(a, b, strict=True)])
    b = _right_side(matrix, b)
    if matrix.node.op == "cholesky":
        return solve_lower(matrix, b)
    if matrix.T.node.op == "cholesky":
        return solve_lower(matrix.T, b, True)
    if (known := matrix.known()) is not None and np.linalg.cond(known) < 1e6:
        return _matmul(np.linalg.inv(known), b)
    node = b.node.graph.bind("solve", (matrix.node, b.node), System(len(b), b.size // len(b)))
    return _fails_as_nan(b.like(node), "Singular matrix")


@implements(np.linalg.inv)
@_stacked
def inverse(matrix: Any) -> Any:
    return solve(matrix, np.eye(len(matrix)))


@_stacked
def _sign_and_log(matrix: Any) -> Any:
    node = matrix.node.graph.bind("slogdet", (matrix.node,), Square(len(matrix)))
    return matrix.like(node, (2,))


@implements(np.linalg.slogdet)
def _slogdet(matrix: Any) -> Any:
    return SlogdetResult(*np.moveaxis(_sign_and_log(matrix), -1, 0))


@implements(np.linalg.det)
def determinant(matrix: Any) -> Any:
    sign, log_size = _slogdet(matrix)
    return sign * np.exp(log_size)


@implements(np.linalg.norm)
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    axes: Any = np.atleast_1d(range(x.ndim) if axis is None else axis).tolist()
    if ord is None or ord == ("fro" if len(axes) == 2 else 2):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if len(axes) == 2 and ord in (1, np.inf):
        sums = np.sum(abs(x), axes[ord != 1], keepdims=True)
        return np.max(sums, tuple(axes), keepdims=keepdims)
    if len(axes) == 2 and ord in (2, -2, "nuc"):
        values = np.linalg.svdvals(np.moveaxis(x, axes, (-2, -1)))
        size = np.sum(values, -1) if ord == "nuc" else values[..., 0 if ord == 2 else -1]
        return np.expand_dims(size, tuple(axes)) if keepdims else size
    if len(axes) != 1 or ord == 0:
        raise Untraceable(f"numpy.linalg.norm of order {ord!r}")
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


implements(np.linalg.outer)(np.outer)
implements(np.linalg.vector_norm)(
    lambda x, *, axis=None, ord=2: norm(x.ravel(), ord) if axis is None else norm(x, ord, int(axis))
)
