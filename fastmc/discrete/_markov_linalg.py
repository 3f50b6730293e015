"""The linear algebra of finite Markov chains. Sparse matrices are in compressed rows."""

from typing import Any

import numpy as np

from fastmc._runtime.types import Floats

MOST_DENSE_STATES = 5000
_QUICK_DENSE_STATES = 500
_PANEL = 64
_SETS_AT_ONCE = 2**14
_PRODUCTS_AT_ONCE = 10**9
_MOST_RESTARTS = 300
_LEAST_PIVOT = 1e-290


def check_dense(what: str, size: int) -> None:
    if size > MOST_DENSE_STATES:
        raise ValueError(
            f"{what} needs a dense matrix, and so at most {MOST_DENSE_STATES} states; "
            f"this chain has {size}"
        )


def product(left: Floats, right: Floats) -> Floats:
    """A few rows at a time, since Ctrl-C is not seen while BLAS works."""
    out, rows = np.empty((len(left), right.shape[1])), max(1, _PRODUCTS_AT_ONCE // right.size)
    for first in range(0, len(left), rows):
        np.matmul(left[first : first + rows], right, out=out[first : first + rows])
    return out


def farthest(laws: Floats, law: Floats) -> float:
    """The greatest total-variation distance of a row from `law`, in slabs that stay in cache."""
    slabs = (laws[first : first + _PANEL] for first in range(0, len(laws), _PANEL))
    return max(float(np.abs(slab - law).sum(1).max()) for slab in slabs) / 2


def stationary_law(rows: Any) -> Floats:
    """Of an irreducible chain, by censoring states (Grassmann, Taksar and Heyman).

    It never subtracts, so rare states and nearly separate parts keep their relative accuracy.
    While the matrix is sparse, each round removes many states, no two of them neighbours.
    """
    import scipy.sparse

    rounds, rng = [], np.random.default_rng(0)
    while (size := rows.shape[0]) > _PANEL and rows.nnz < size**2 / 20:
        if rows.nnz > MOST_DENSE_STATES**2 / 5 or (
            size > MOST_DENSE_STATES and rows.nnz > 100 * size
        ):
            break
        rows = (rows - scipy.sparse.diags_array(rows.diagonal())).tocsr()
        links = (rows + rows.T).tocsr()
        if not np.diff(links.indptr).all():
            break
        rank = np.diff(links.indptr) + rng.random(size)
        gone = rank < np.minimum.reduceat(rank[links.indices], links.indptr[:-1])
        leaving = np.maximum(rows[gone].sum(axis=1), _LEAST_PIVOT)
        visits = rows[~gone][:, gone].multiply(1 / leaving).tocsr()
        rounds.append((gone, visits))
        rows = (rows[~gone][:, ~gone] + visits @ rows[gone][:, ~gone]).tocsr()
    law = _censor_dense(rows.toarray()) if size <= MOST_DENSE_STATES else _leading_vector(rows)
    for gone, visits in reversed(rounds):
        whole = np.empty(len(gone))
        whole[~gone], whole[gone] = law, law @ visits
        law = whole / whole.max()
    return law / float(law.sum())


def _censor_dense(matrix: Floats) -> Floats:
    """Removes states from the last to the second, a panel at a time so that BLAS does the work."""
    size = len(matrix)
    for end in range(size, 1, -_PANEL):
        start = max(1, end - _PANEL)
        for state in range(end - 1, start - 1, -1):
            later = slice(state + 1, end)
            matrix[state, :state] += matrix[state, later] @ matrix[later, :state]
            matrix[:state, state] += matrix[:state, later] @ matrix[later, state]
            matrix[:state, state] /= max(matrix[state, :state].sum(), _LEAST_PIVOT)
        matrix[:start, :start] += matrix[:start, start:end] @ matrix[start:end, :start]
    law = np.ones(size)
    for state in range(1, size):
        law[state] = law[:state] @ matrix[:state, state]
        law[: state + 1] /= max(1, law[state])
    return law


def _leading_vector(rows: Any) -> Floats:
    """For a large chain whose matrix fills in, which is typical of those that mix quickly."""
    import scipy.sparse
    from scipy.sparse import linalg

    size = rows.shape[0]
    rates = rows - scipy.sparse.diags_array(rows.diagonal())
    leaving = rates.sum(axis=1)
    jumps = rates.multiply(1 / leaving[:, None]).T.tocsr()
    try:
        _, vectors = linalg.eigs(jumps, 1, which="LR", v0=np.ones(size), maxiter=_MOST_RESTARTS)
        vector = vectors[:, 0]
    except linalg.ArpackNoConvergence:
        system = (scipy.sparse.eye_array(size) - jumps).tocsc()
        vector = np.append(1, linalg.spsolve(system[1:, 1:], jumps[1:, [0]].toarray()))
    law: Floats = np.abs(vector) / leaving
    return law


def leading_eigenvalues(rows: Any, count: int, reversible: bool, absolute: bool = True) -> Any:
    """The `count` eigenvalues of greatest modulus, or of greatest real part."""
    import scipy.linalg
    from scipy.sparse import linalg

    size = rows.shape[0]
    # Under detailed balance this symmetric matrix has the same eigenvalues.
    matrix = rows.sqrt().multiply(rows.T.sqrt()).tocsr() if reversible else rows
    values = None
    if size > _QUICK_DENSE_STATES and count < size // 10:
        solver = linalg.eigsh if reversible else linalg.eigs
        options = {"v0": np.random.default_rng(0).random(size), "return_eigenvectors": False}
        which = "LM" if absolute else "LA" if reversible else "LR"
        width, restarts = max(40, 2 * count + 1), _MOST_RESTARTS // (5 if reversible else 1)
        try:
            values = solver(matrix, count, which=which, ncv=width, maxiter=restarts, **options)
        except linalg.ArpackNoConvergence:
            values = _crowded_ends(matrix, count, absolute, options) if reversible else None
    if values is None:
        check_dense("finding these eigenvalues", size)
        values = (scipy.linalg.eigvalsh if reversible else scipy.linalg.eigvals)(matrix.toarray())
    values = values[np.argsort(-(np.abs(values) if absolute else values.real))[:count]]
    return values if np.any(values.imag) else values.real


def _crowded_ends(matrix: Any, count: int, absolute: bool, options: dict[str, Any]) -> Any:
    """The eigenvalues of a slow chain crowd the ends of [-1, 1], and inversion parts them."""
    from scipy.sparse.linalg import eigsh

    shift = 1 + 1e-10
    values = eigsh(matrix, count, sigma=shift, **options)
    if not absolute:
        return values
    # Far from -1, inversion parts nothing. A rough look tells whether any eigenvalue is near it.
    rough = eigsh(matrix, count, sigma=-shift, tol=0.05, **options)
    if rivals := int(np.sum(shift + rough < 1.2 * (shift - values.min()))):
        values = np.append(values, eigsh(matrix, rivals, sigma=-shift, **options))
    return values


def conductance(matrix: Floats, law: Floats) -> float:
    """By trying every set without the last state; the flow across a cut is the same both ways."""
    size, least = len(law), np.inf
    flow = law[:, None] * matrix
    for first in range(1, 2 ** (size - 1), _SETS_AT_ONCE):
        codes = np.arange(first, min(first + _SETS_AT_ONCE, 2 ** (size - 1)))
        inside = (codes[:, None] >> np.arange(size) & 1).astype(float)
        outside = 1 - inside
        mass = np.minimum(inside @ law, outside @ law)
        crossing = np.einsum("ij,ij->i", inside @ flow, outside)
        least = (crossing[mass > 0] / mass[mass > 0]).min(initial=least)
    return float(least)
