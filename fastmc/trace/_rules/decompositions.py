"""Eigenvalues, singular values, QR, least squares and the matrix exponential."""

from typing import Any

import numpy as np
from numpy.linalg._linalg import EighResult, QRResult, SVDResult

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._primitives.linalg import Square, System
from fastmc.trace._primitives.matrix_functions import Band, Stated, pseudo_inverse_vjp
from fastmc.trace._primitives.spectral import Hermitian, Singular
from fastmc.trace._record.complex_array import from_parts
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.dispatch import COMPLEX, FUNCTIONS, implements
from fastmc.trace._record.exits import exit_if
from fastmc.trace._rules.linalg import each_matrix, solve_lower

EPSILON = np.finfo(float).eps
_MOST_REFLECTIONS = 128  # each is a few operations of the graph
_SHORT_SIDE = 16  # columns up to which least squares is by reflections
_ROUNDING_CUTOFF = 1e-10  # a greater cutoff is meant to drop singular values
_WORST_BASIS = 1e6  # eigenvectors closer to parallel than this spoil the gradient


def _bound(op: str, params: Any, *operands: Any) -> Any:
    node = operands[0].node.graph.bind(op, tuple(x.node for x in operands), params)
    return operands[0].like(node, (node.size,))


def _checked(result: Any, name: str) -> Any:
    exit_if(np.isnan(result[0]), f"{name} fails")
    return result


def hermitian(a: Any, upper: bool, robust: bool = False) -> Any:
    """The eigenvalues and the eigenvectors, from one triangle."""

    def decompose(a: Any) -> Any:
        n, is_read = len(a), np.tri(len(a), dtype=bool)
        is_read = is_read.T if upper else is_read
        parts = [a.real.rearranged(np.where(is_read, a.real.ids, a.real.ids.T))]
        if a.kind == "c":
            off = np.triu(a.imag, 1) if upper else np.tril(a.imag, -1)
            parts.append(off - off.T)
        both, params = np.stack(parts), Hermitian(n, len(parts), upper, robust)
        values = _checked(_bound("eigh", params, both), "eigh")
        vectors = _bound("eigh", params._replace(vectors=True), both)[n:].reshape(-1, n, n)
        return values, from_parts(*vectors) if a.kind == "c" else vectors[0]

    return each_matrix(decompose, a, square=True)


@implements(np.linalg.eigh)
def _eigh(a: Any, UPLO: str = "L") -> Any:
    if UPLO.upper() not in ("L", "U"):
        raise ValueError("UPLO argument must be 'L' or 'U'")
    return EighResult(*hermitian(a, UPLO.upper() == "U"))


implements(np.linalg.eigvalsh)(lambda a, UPLO="L": _eigh(a, UPLO)[0])


def eigenvalues(a: Any) -> Any:
    def decompose(a: Any) -> Any:
        n = len(a)
        result = _checked(_bound("eig", Square(n), a), "eigvals")
        basis = result[2 * n :].reshape(n, n)
        dual = _bound("solve", System(n, n), basis, traced(a.recorder, np.eye(n)))
        exit_if(~(np.sum(abs(dual)) < _WORST_BASIS * n), "a matrix lacks a basis of eigenvectors")
        return result[:n], result[n : 2 * n]

    return from_parts(*each_matrix(decompose, a, square=True))


@implements(np.linalg.eigvals)
def _eigvals(a: Any) -> Any:
    values = eigenvalues(a)
    return values.real if np.all(values.imag == 0) else values  # the type varies, so this forks


@implements(np.roots)
def _roots(p: Any) -> Any:
    exit_if((p[0] == 0) | (p[-1] == 0), "numpy.roots trims a coefficient that is zero")
    if len(p) < 2:
        return np.empty(0)
    return _eigvals(np.vstack([-p[1:] / p[0], np.eye(len(p) - 2, len(p) - 1)]))


def singular_values(a: Any, checked: bool = True) -> Any:
    def decompose(a: Any) -> Any:
        values = _bound("svd", Singular(*a.shape), a)
        return _checked(values, "svd") if checked else values

    return each_matrix(decompose, a)


@implements(np.linalg.svd)
def svd(
    a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    def vectors(a: Any) -> Any:
        (m, n), k = a.shape, min(a.shape)
        left, right = (m, n) if full_matrices else (k, k)
        both = _bound("svd", Singular(m, n, left, right), a)[k:]
        return both[: m * left].reshape(m, left), both[m * left :].reshape(right, n)

    if hermitian:
        raise Untraceable("numpy.linalg.svd with hermitian=True")
    if not compute_uv:
        return singular_values(a)
    u, vt = each_matrix(vectors, a)
    return SVDResult(u, singular_values(a), vt)


implements(np.linalg.svdvals)(lambda x: singular_values(x))


@implements(np.linalg.cond)
def _cond(x: Any, p: Any = None) -> Any:
    if p not in (None, 2, -2):
        raise Untraceable(f"numpy.linalg.cond with p={p!r}")
    values = singular_values(x)
    exit_if(values[..., 0] == 0, "numpy.linalg.cond meets a matrix of zeros")
    return values[..., -1] / values[..., 0] if p == -2 else values[..., 0] / values[..., -1]


def _reflect(rows: Any, vector: Any, factor: Any) -> Any:
    return rows - np.outer((rows @ vector) * factor, vector)


def _householder(a: Any, steps: int) -> tuple[Any, list[Any]]:
    """The matrix with zeros below the diagonal in that many columns, and the reflections.

    As in LAPACK, a column turns away from its own sign, and stays if it has nothing to remove.
    """
    if steps > _MOST_REFLECTIONS:
        raise Untraceable(f"a QR factorisation with more than {_MOST_REFLECTIONS} columns")
    rest, finished, reflections = a.T * 1.0, [], []
    for k in range(steps):
        column, head, rest = rest[0], rest[0, k], rest[1:]
        if k + 1 < len(a):
            below = np.sum(column[k + 1 :] ** 2)
            length = np.sqrt(np.where(below == 0, 1.0, head * head + below))
            is_negative = (head < 0) | (1 / head < 0)
            new = np.where(is_negative, length, -length)
            vector = np.concatenate([np.zeros(k), [1.0], column[k + 1 :] / (head - new)])
            factor, head = (
                np.where(below == 0, 0.0, 1 - head / new),
                np.where(below == 0, head, new),
            )
            rest = _reflect(rest, vector, factor) if len(rest) else rest
            reflections.append((vector, factor))
        finished.append(np.concatenate([column[:k], head[None], np.zeros(len(a) - k - 1)]))
    return np.vstack([*finished, rest]).T, reflections


def qr(a: Any, is_full: bool) -> Any:
    def decompose(a: Any) -> Any:
        count = len(a) if is_full else min(a.shape)
        exit_if(~np.isfinite(np.sum(a * a)), "qr meets a huge or undefined entry")
        r, reflections = _householder(a, min(a.shape))
        rows = traced(a.recorder, np.eye(count, len(a)))
        for vector, factor in reversed(reflections):
            rows = _reflect(rows, vector, factor)
        return rows.T, r[:count]

    return each_matrix(decompose, a)


@implements(np.linalg.qr)
def _qr(a: Any, mode: str = "reduced") -> Any:
    if mode not in ("reduced", "complete", "r"):
        raise Untraceable(f"numpy.linalg.qr with mode={mode!r}")
    factors = QRResult(*qr(a, mode == "complete"))
    return factors.R if mode == "r" else factors


def pseudo_inverse(a: Any, relative: Any, absolute: Any = 0.0) -> Any:
    """And the rank. Singular values up to `absolute` plus `relative` of the largest are dropped."""

    def invert(a: Any) -> Any:
        u, values, vt = svd(a, False)
        is_kept = values > absolute + relative * values[0]
        result = (vt.T * np.where(is_kept, 1 / values, 0.0)) @ u.T
        if absolute == 0 and relative <= _ROUNDING_CUTOFF:
            stated = _bound("stated", Stated(pseudo_inverse_vjp, len(a)), result, a)
            result = stated.reshape(result.shape)
        return result, np.sum(is_kept)

    relative, absolute = plain((relative, absolute), "the cutoff of a pseudo-inverse")
    return each_matrix(invert, a)


@implements(np.linalg.pinv)
def _pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = 1e-15) -> Any:
    if hermitian:
        a = np.tril(a) + np.tril(a, -1).mT
    rtol = max(a.shape[-2:]) * EPSILON if rtol is None else rtol
    return pseudo_inverse(a, rtol if rcond is None else rcond)[0]


def least_squares(a: Any, b: Any, cutoff: float) -> Any:
    """As `numpy.linalg.lstsq`. The shape of the residuals depends on the rank, so a tall matrix
    of lower rank is an exit."""
    b = traced(a.recorder, b)
    if a.ndim != 2 or b.ndim not in (1, 2) or len(a) != len(b):
        raise np.linalg.LinAlgError("Incompatible dimensions")
    (m, n), sides = a.shape, b.reshape(len(b), -1)
    if (known := a.known()) is not None:
        values = np.linalg.svd(known, compute_uv=False)
        x, rank = np.linalg.pinv(known, cutoff) @ sides, np.sum(values > cutoff * values[0])
    elif m > n and n <= _SHORT_SIDE and cutoff <= _ROUNDING_CUTOFF:
        reduced = _householder(np.hstack([a, sides]), n)[0][:n]
        r, rank = reduced[:, :n], n
        x, values = solve_lower(r.T, reduced[:, n:], True), singular_values(r, checked=False)
        condition = np.sum(r * r) * np.sum(solve_lower(r.T, np.eye(n)) ** 2)  # at least its square
        exit_if(~(condition < (4 * max(cutoff, EPSILON)) ** -2), "lstsq meets dependent columns")
    else:
        inverse, rank = pseudo_inverse(a, cutoff)
        x, values = inverse @ sides, singular_values(a)
        if m > n:
            exit_if(rank < n, "lstsq meets dependent columns")
            rank = n
    residuals = np.sum((sides - a @ x) ** 2, 0) if m > n and rank == n else np.empty(0)
    return x.reshape(n, *b.shape[1:]), residuals, rank, values


@implements(np.linalg.lstsq)
def _lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    rcond = EPSILON * max(a.shape) if rcond is None else plain(rcond, "the cutoff of lstsq")
    return least_squares(a, b, rcond if 0 < rcond < 1 else EPSILON / 2)  # as LAPACK reads it


@implements(np.polyfit)
def _polyfit(x: Any, y: Any, deg: int, *, w: Any = None) -> Any:
    basis, y = np.stack([x**power * 1.0 for power in range(deg, -1, -1)], 1), traced(x.recorder, y)
    if w is not None:
        basis, y = (basis.T * w).T, (y.T * w).T
    scale = np.sqrt(np.sum(basis * basis, 0))
    return (least_squares(basis / scale, y, len(x) * EPSILON)[0].T / scale).T


def exponential(a: Any) -> Any:
    def of_matrix(a: Any) -> Any:
        n = len(a)
        if a.kind == "c":  # as a real matrix of twice the order
            both = of_matrix(np.block([[a.real, -a.imag], [a.imag, a.real]]))
            return from_parts(both[:n, :n], both[n:, :n])
        return _checked(_bound("expm", Square(n), a), "expm").reshape(n, n)

    return each_matrix(of_matrix, a, square=True)


def solve_band(rows: Any, below: int, b: Any, definite: bool = False) -> Any:
    """Row i of `rows` starts at column i - `below`, and has zeros outside the matrix."""
    b = traced(rows.recorder, b)
    if not b.ndim or len(b) != len(rows):
        raise ValueError("shapes of ab and b are not compatible.")
    band = Band(len(b), b.size // len(b), rows.shape[1], below, definite)
    return _checked(_bound("solve_banded", band, rows, b), "a banded solve").reshape(b.shape)


@implements(np.cross)
def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: Any = None
) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    a, b = np.moveaxis(a, axisa, -1), np.moveaxis(traced(a.recorder, b), axisb, -1)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if not a.shape[-1] == b.shape[-1] == 3:
        raise Untraceable("numpy.cross of vectors that do not both have two or three components")
    parts = [a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in ((1, 2), (2, 0), (0, 1))]
    return np.stack(parts, axisc)


implements(np.linalg.cross)(lambda x1, x2, *, axis=-1: _cross(x1, x2, axis=axis))
COMPLEX.update({f: FUNCTIONS[f] for f in (np.linalg.eigh, np.linalg.eigvalsh)})
