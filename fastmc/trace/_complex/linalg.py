"""Products and linear systems of complex matrices."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg._linalg import SlogdetResult

from fastmc.trace._complex.functions import complex_rule, on_each_part
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.complex_array import Complex, from_parts, parts_of
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import COMPLEX
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.operands import is_complex
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.linalg import order_of

_LARGEST_ELIMINATION = 16  # the order up to which a matrix is reduced row by row in the graph


def multilinear(function: Callable[..., Any], recorder: Recorder, *operands: Any) -> Any:
    """A real function that is linear in each operand, on operands that may be complex."""
    arrays = [traced(recorder, operand) for operand in operands]
    for position, array in enumerate(arrays):
        if type(array) is Complex:
            before, after = arrays[:position], arrays[position + 1 :]
            u, v = (multilinear(function, recorder, *before, x, *after) for x in array.parts)
            if is_complex(u):
                return from_parts(u.real - v.imag, u.imag + v.real)
            return from_parts(u, v)
    return function(*arrays)


def _bilinear(function: Callable[..., Any]) -> Callable[..., Any]:
    def implementation(recorder: Recorder, a: Any, b: Any, *args: Any, **kwargs: Any) -> Any:
        return multilinear(lambda x, y: function(x, y, *args, **kwargs), recorder, a, b)

    return implementation


def _einsum(recorder: Recorder, subscripts: Any, *operands: Any, **options: Any) -> Any:
    return multilinear(functools.partial(np.einsum, subscripts, **options), recorder, *operands)


COMPLEX.update(
    {f: _bilinear(f) for f in (np.dot, np.inner, np.tensordot, np.cross, np.linalg.outer)}
)
COMPLEX[np.convolve] = _bilinear(np.convolve)
COMPLEX[np.gradient] = on_each_part(np.gradient)
COMPLEX.update({"matmul": _bilinear(np.matmul), np.einsum: _einsum})
complex_rule(np.vdot)(lambda a, b: a.ravel().conj() @ traced(a.recorder, b).ravel())


def _eliminate(matrix: Any) -> tuple[list[Any], Any]:
    """Gaussian elimination with pivoting, for a whole stack at once.

    Returns each row from its diagonal on, with the stack's axes last, and the sign of the swaps.
    """
    if matrix.shape[-2] > _LARGEST_ELIMINATION:
        raise Untraceable(f"this use of a complex matrix of order above {_LARGEST_ELIMINATION}")
    rows, finished = list(np.moveaxis(matrix, (-2, -1), (0, 1))), []
    sign: Any = 1.0
    while rows:
        top, *rows = rows
        for i, row in enumerate(rows):
            swap = abs(row.real[0]) + abs(row.imag[0]) > abs(top.real[0]) + abs(top.imag[0])
            top, rows[i] = np.where(swap, row, top), np.where(swap, top, row)
            sign = sign * np.where(swap, -1.0, 1.0)
        finished.append(top)
        reciprocal = 1 / np.where(top[0] == 0, 1.0, top[0])
        rows = [row[1:] - row[0] * reciprocal * top[1:] for row in rows]
    return finished, sign


@complex_rule(np.linalg.solve)
def solve(matrix: Any, b: Any) -> Any:
    order, b = order_of(matrix), traced(matrix.recorder, b).astype(complex)
    if b.ndim == 1:
        return solve(matrix, b[:, None])[..., 0]
    if b.shape[-2] != order:
        raise ValueError(f"cannot solve with shapes {matrix.shape} and {b.shape}")
    if matrix.ndim == b.ndim == 2:  # as a real system of twice the order
        real, imag = parts_of(matrix.recorder, matrix)
        both = np.linalg.solve(np.block([[real, -imag], [imag, real]]), np.concatenate(b.parts))
        return from_parts(both[:order], both[order:])
    stack = np.broadcast_shapes(matrix.shape[:-2], b.shape[:-2])
    sides = [np.broadcast_to(x, stack + x.shape[-2:]) for x in (matrix, b)]
    solution: list[Any] = []
    for row in reversed(_eliminate(np.concatenate(sides, -1))[0]):
        rest = row[len(solution) + 1 :]
        for coefficient, known in zip(row[1:], solution, strict=False):
            rest = rest - coefficient * known
        solution.insert(0, rest / row[0])
    return np.moveaxis(np.stack(solution), (0, 1), (-2, -1))


complex_rule(np.linalg.inv)(lambda matrix: solve(matrix, np.eye(order_of(matrix))))


@complex_rule(np.linalg.cholesky)
def cholesky(matrix: Any, *, upper: bool = False) -> Any:
    if upper:
        return cholesky(matrix.mT).mT
    if (order := order_of(matrix)) > _LARGEST_ELIMINATION:
        raise Untraceable(f"this use of a complex matrix of order above {_LARGEST_ELIMINATION}")
    rest, factor = matrix, np.zeros_like(matrix)
    for k in range(order):
        pivot = rest.real[..., :1, 0]
        exit_if(~(pivot > 0), "a matrix is not positive definite")
        factor[..., k : k + 1, k] = root = np.sqrt(pivot)
        if k + 1 < order:
            factor[..., k + 1 :, k] = column = rest[..., 1:, 0] / root
            rest = rest[..., 1:, 1:] - column[..., None] * column[..., None, :].conj()
    return factor


def _pivots(matrix: Any) -> tuple[Any, Any]:
    order_of(matrix)
    rows, sign = _eliminate(matrix)
    return np.stack([row[0] for row in rows]), sign


@complex_rule(np.linalg.det)
def determinant(matrix: Any) -> Any:
    pivots, sign = _pivots(matrix)
    return sign * np.prod(pivots, 0)


@complex_rule(np.linalg.slogdet)
def _slogdet(matrix: Any) -> Any:
    pivots, sign = _pivots(matrix)
    return SlogdetResult(sign * np.prod(np.sign(pivots), 0), np.sum(np.log(abs(pivots)), 0))


@complex_rule(np.linalg.norm)
def _norm(z: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    if ord in (2, -2, "nuc") and (z.ndim if axis is None else np.size(axis)) == 2:
        raise Untraceable(f"numpy.linalg.norm of order {ord!r} of a complex matrix")
    return np.linalg.norm(abs(z), ord, axis, keepdims)


def _scipy_solve(
    a: Any, b: Any, *, assume_a: Any = None, transposed: bool = False, **_: Any
) -> Any:
    if assume_a not in (None, "gen", "general") or transposed:
        raise Untraceable("scipy.linalg.solve of complex numbers with these options")
    return solve(a, b)


SCIPY_RULES: dict[str, Callable[..., Any]] = {
    "linalg.solve": _scipy_solve,
    "linalg.inv": lambda a, overwrite_a=False, check_finite=True: np.linalg.inv(a),
    "linalg.det": lambda a, overwrite_a=False, check_finite=True: determinant(a),
    "linalg.norm": lambda a, *args, check_finite=True, **kwargs: _norm(a, *args, **kwargs),
    "integrate.trapezoid": np.trapezoid,
}
