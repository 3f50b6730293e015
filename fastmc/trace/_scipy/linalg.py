"""scipy.linalg."""

from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.operands import is_complex
from fastmc.trace._rules import decompositions, linalg
from fastmc.trace._rules.decompositions import EPSILON, solve_band
from fastmc.trace._scipy.tables import RULES, TAKE_COMPLEX

_LARGEST_LYAPUNOV = 16  # it is solved as a linear system in all entries


def _eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    type: int = 1,
    check_finite: bool = True,
    subset_by_index: Any = None,
    driver: Any = None,
) -> Any:
    drivers = (None, "evr", "evd") if b is None else (None, "gvd")
    if driver not in drivers or type != 1 or (subset_by_index is not None and not eigvals_only):
        raise Untraceable("scipy.linalg.eigh with this driver, type or subset of vectors")
    if b is None:
        values, vectors = decompositions.hermitian(a, not lower, robust=driver != "evd")
    elif is_complex([a, b]) or a.ndim != 2:
        raise Untraceable("scipy.linalg.eigh of two complex matrices or stacks")
    else:  # as LAPACK reduces it
        factor = linalg.cholesky(traced(a.recorder, b if lower else np.transpose(b)))
        a = np.where(np.tri(len(a), dtype=bool) == lower, a, a.T)
        reduced = linalg.solve_lower(factor, linalg.solve_lower(factor, a).T)
        values, vectors = decompositions.hermitian(reduced, not lower)
        vectors = linalg.solve_lower(factor, vectors, True)
    if subset_by_index is not None:
        low, high = map(int, subset_by_index)
        if not 0 <= low <= high < a.shape[-1]:
            raise ValueError("Requested eigenvalue indices are not valid.")
        values = values[..., low : high + 1]
    return values if eigvals_only else (values, vectors)


def _eigvals(a: Any, b: Any = None, overwrite_a: bool = False, check_finite: bool = True) -> Any:
    if b is not None:
        raise Untraceable("scipy.linalg.eigvals of two matrices")
    return decompositions.eigenvalues(a)


def _svd(
    a: Any,
    full_matrices: bool = True,
    compute_uv: bool = True,
    overwrite_a: bool = False,
    check_finite: bool = True,
    lapack_driver: str = "gesdd",
) -> Any:
    if lapack_driver != "gesdd":
        raise Untraceable(f"scipy.linalg.svd with lapack_driver={lapack_driver!r}")
    result = decompositions.svd(a, full_matrices, compute_uv)
    return tuple(result) if compute_uv else result


def _qr(
    a: Any,
    overwrite_a: bool = False,
    lwork: Any = None,
    mode: str = "full",
    pivoting: bool = False,
    check_finite: bool = True,
) -> Any:
    if pivoting or mode not in ("full", "r", "economic"):
        raise Untraceable("scipy.linalg.qr with pivoting or in this mode")
    return decompositions.qr(a, mode != "economic")[mode == "r" :]


def _lstsq(
    a: Any,
    b: Any,
    cond: Any = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: Any = None,
) -> Any:
    if lapack_driver not in (None, "gelsd", "gelss") or a.ndim != 2:
        raise Untraceable("scipy.linalg.lstsq with this driver, or of a stack")
    x, residuals, rank, values = decompositions.least_squares(
        a, b, EPSILON if cond is None else cond
    )
    return x, residuals[0] if x.ndim == 1 and residuals.size else residuals, rank, values


def _pinv(
    a: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    return_rank: bool = False,
    check_finite: bool = True,
) -> Any:
    rtol = max(a.shape[-2:]) * EPSILON if rtol is None else rtol
    result = decompositions.pseudo_inverse(a, rtol, 0.0 if atol is None else atol)
    return result if return_rank else result[0]


def _rows_of(ab: Any, below: int, above: int) -> Any:
    """From LAPACK's form, where a[i, j] is ab[above + i - j, j]."""
    if ab.ndim != 2 or len(ab) != below + above + 1:
        raise Untraceable("a banded matrix of this shape")
    row, place = np.indices(ab.shape[::-1])
    column, n = row + place - below, ab.shape[1]
    return np.where((column >= 0) & (column < n), ab[below + above - place, column % n], 0.0)


def _solve_banded(
    l_and_u: Any,
    ab: Any,
    b: Any,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> Any:
    below, above = map(int, plain(l_and_u, "the width of a band"))
    rows, b = _rows_of(traced(l_and_u.recorder, ab), below, above), traced(l_and_u.recorder, b)
    if b.ndim > 2:
        raise Untraceable("a stack of banded systems")
    if not is_complex([rows, b]):
        return solve_band(rows, below, b)
    # As a real system in which each unknown's two parts follow one another.
    rows, b, n = rows.astype(complex), b.astype(complex), len(b)
    first, second = (
        np.pad(np.stack(pair, -1).reshape(n, -1), [(0, 0), margin])
        for pair, margin in (((rows.real, -rows.imag), (1, 0)), ((rows.imag, rows.real), (0, 1)))
    )
    both = np.stack([first, second], 1).reshape(2 * n, -1)
    x = solve_band(both, 2 * below + 1, np.stack(b.parts, 1).reshape(2 * n, *b.shape[1:]))
    return x[::2] + 1j * x[1::2]


def _solveh_banded(
    ab: Any,
    b: Any,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    lower: bool = False,
    check_finite: bool = True,
) -> Any:
    if ab.ndim != 2 or np.ndim(b) > 2:
        raise Untraceable("a stack of banded systems")
    reach = len(ab) - 1
    offsets = np.arange(reach + 1)[:, None] * (-1 if lower else 1)
    outward = ab if lower else ab[::-1]
    mirrored = np.take_along_axis(outward, (np.arange(ab.shape[1]) + offsets) % ab.shape[1], 1)
    whole = np.concatenate([mirrored[:0:-1], ab] if lower else [ab, mirrored[1:]])
    return solve_band(_rows_of(whole, reach, reach), reach, b, definite=True)


def _cholesky(a: Any, lower: bool = False, *_: Any, **__: Any) -> Any:
    return linalg.cholesky(a, upper=not lower)


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, **_: Any
) -> Any:
    if unit_diagonal:
        a = np.where(np.eye(len(a), dtype=bool), 1.0, a)
    if "cholesky" not in (a.node.op, a.T.node.op):
        raise_if_handled(lambda: np.any(np.diag(a) == 0), np.linalg.LinAlgError("singular matrix"))
    return linalg.solve_lower(a if lower else a.T, b, (trans in (0, "N")) != bool(lower))


def cho_solve(recorder: Any, c_and_lower: Any, b: Any, *_: Any, **__: Any) -> Any:
    factor = traced(recorder, c_and_lower[0])
    factor = factor if c_and_lower[1] else factor.T
    return linalg.solve_lower(factor, linalg.solve_lower(factor, b), True)


def _solve(
    a: Any, b: Any, *, assume_a: Any = None, transposed: bool = False, **options: Any
) -> Any:
    if a.ndim > 2 or np.ndim(b) > 2:
        raise Untraceable("scipy.linalg.solve of a stack")
    if assume_a in ("pos", "positive definite"):
        lower = options.get("lower", False)
        return cho_solve(a.recorder, (_cholesky(a, lower), lower), b)
    if assume_a not in (None, "gen", "general", "sym", "symmetric"):
        raise Untraceable(f"scipy.linalg.solve with assume_a={assume_a!r}")
    if assume_a in ("sym", "symmetric"):  # only one triangle is read
        a = np.where(np.tri(len(a), dtype=bool) == options.get("lower", False), a, a.T)
    return linalg.solve(a.T if transposed else a, b)


def _solve_discrete_lyapunov(a: Any, q: Any, method: Any = None) -> Any:
    if len(a) > _LARGEST_LYAPUNOV:
        raise Untraceable(f"a Lyapunov equation of order above {_LARGEST_LYAPUNOV}")
    sides = traced(a.recorder, q).ravel()
    return linalg.solve(np.eye(a.size) - np.kron(a, a), sides).reshape(a.shape)


RULES |= {
    "linalg.cholesky": _cholesky,
    "linalg.cho_factor": lambda a, lower=False, **_: (_cholesky(a, lower), lower),
    "linalg.solve_triangular": _solve_triangular,
    "linalg.solve": _solve,
    "linalg.inv": lambda a, overwrite_a=False, check_finite=True: linalg.inverse(a),
    "linalg.det": lambda a, overwrite_a=False, check_finite=True: linalg.determinant(a),
    "linalg.norm": lambda a, *args, check_finite=True, **kw: linalg.norm(a, *args, **kw),
    "linalg.solve_discrete_lyapunov": _solve_discrete_lyapunov,
    "linalg.eigh": _eigh,
    "linalg.eigvalsh": lambda a, b=None, **options: _eigh(a, b, eigvals_only=True, **options),
    "linalg.eigvals": _eigvals,
    "linalg.svd": _svd,
    "linalg.svdvals": lambda a, overwrite_a=False, check_finite=True: _svd(a, compute_uv=False),
    "linalg.qr": _qr,
    "linalg.lstsq": _lstsq,
    "linalg.pinv": _pinv,
    "linalg.expm": decompositions.exponential,
    "linalg.solve_banded": _solve_banded,
    "linalg.solveh_banded": _solveh_banded,
}
TAKE_COMPLEX |= {"linalg.eigh", "linalg.eigvalsh", "linalg.expm", "linalg.solve_banded"}
