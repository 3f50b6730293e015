"""Correlation and covariance matrices as parameters.

Both are built from a Cholesky factor whose rows have unit length. Each entry of a row takes the
share tanh(y) of the length that the entries before it have left; these shares are the partial
correlations of Lewandowski, Kurowicka and Joe (2009). A covariance also scales each row by exp(s),
so that its free coordinates do not depend on the units.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastmc._runtime import checks
from fastmc._runtime.types import Floats
from fastmc.dist._special import cholesky_or_nan
from fastmc.model._parameters.constraints import TOLERANCE, Constraint

# Of a correlation matrix, so that rounding never leaves the user's function a singular one.
_LEAST_EIGENVALUE = 1e-13
_LEAST_DEVIATION = 1e-125  # and its inverse the largest, so that an inverse matrix stays finite


def fixed_entries(size: int, is_correlation: bool, cholesky: bool) -> NDArray[np.bool]:
    """The entries of such a matrix that are the same at every draw."""
    if not cholesky:
        return np.diag(np.full(size, is_correlation))
    fixed = ~np.tri(size, dtype=bool)
    fixed[0, 0] = is_correlation
    return fixed


class _Matrices(Constraint):
    _is_joint = True
    _has_scales: bool

    def __init__(self, x: ArrayLike, *, cholesky: bool = False) -> None:
        super().__init__(x)
        shape, fewest = self.value.shape, 1 if self._has_scales else 2
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < fewest or not self.value.size:
            raise ValueError(
                f"{type(self).__name__} needs square matrices of at least {fewest} rows in its "
                f"last two axes, got shape {shape}"
            )
        self.cholesky, self._size = bool(cholesky), shape[-1]
        self._rows, self._columns = np.tril_indices(self._size, -1)
        count = self.value.size // self._size**2
        self._free_size = count * (self._rows.size + self._has_scales * self._size)
        self._check("the initial value", self.value)
        exact = self._constrain(self._unconstrain(self.value.ravel()))[0]
        self.value = exact.reshape(shape)

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + ", cholesky=True" * self.cholesky + ")"

    def _description(self) -> dict[str, Any]:
        name = "Covariance" if self._has_scales else "Correlation"
        return {"constraint": name, "cholesky": self.cholesky}

    def _spans(self, x: Floats) -> bool:
        return all(holds.all() for _, holds in self._equalities(x))

    def _equalities(self, x: Floats) -> list[tuple[str, NDArray[np.bool]]]:
        is_diagonal, diagonal = np.eye(self._size, dtype=bool), np.diagonal(x, 0, -2, -1)
        if self.cholesky:
            found = [("lower triangular", np.triu(x, 1) == 0)]
            is_unit = np.abs(np.sum(x * x, -1, keepdims=True) - 1) < TOLERANCE
            unit = "in a row of length 1", is_unit | ~is_diagonal
        else:
            spread = np.sqrt(np.abs(diagonal))
            allowed = TOLERANCE * spread[..., None] * spread[..., None, :]
            found = [("symmetric", np.abs(x - np.swapaxes(x, -1, -2)) <= allowed)]
            unit = "1 on the diagonal", (np.abs(x - 1) < TOLERANCE) | ~is_diagonal
        return found if self._has_scales else [*found, unit]

    def _check(self, name: str, x: Floats) -> None:
        for quality, holds in self._equalities(x):
            checks.require(name, x, holds, quality)
        checks.require(name, x, (x > 0) | ~np.eye(self._size, dtype=bool), "positive")
        if not self.cholesky and np.isnan(cholesky_or_nan(x)).any():
            raise ValueError(f"{name} must be positive definite")

    def _is_inside(self, x: Any) -> Any:
        diagonal = x.reshape(-1, self._size**2)[:, :: self._size + 1]
        least = _LEAST_DEVIATION if self.cholesky else _LEAST_DEVIATION**2
        return np.all((least < diagonal) & (diagonal < 1 / least))

    def _constrain(self, free: Any) -> tuple[Any, Any]:
        size, below = self._size, self._rows.size
        rank = np.arange(size)
        free = free.reshape(self.value.size // size**2, -1)
        factor, log_diagonal, log_jacobian = self._unit_factor(free[:, :below])
        if self.cholesky:
            result = factor
        else:
            product = np.sum(factor[:, self._rows] * factor[:, self._columns], -1) if below else 0
            result = self._filled((1 - _LEAST_EIGENVALUE) * product, 1.0, is_symmetric=True)
            log_jacobian = log_jacobian + np.sum((size - 1 - rank) * log_diagonal)
        if not self._has_scales:
            return result.ravel(), log_jacobian
        log_scales = free[:, below:]
        scales = np.exp(log_scales)
        if self.cholesky:  # a row is its length times a point on the sphere
            log_jacobian = log_jacobian + np.sum((rank + 1) * log_scales - log_diagonal)
            return (scales[:, :, None] * result).ravel(), log_jacobian
        log_jacobian = log_jacobian + np.sum((size + 1) * log_scales + math.log(2))
        return (scales[:, :, None] * scales[:, None, :] * result).ravel(), log_jacobian

    def _unit_factor(self, free: Any) -> tuple[Any, Any, Any]:
        """The factor, the logs of its diagonal, and the log Jacobian of the entries below that."""
        if self._size == 1:
            return np.ones((len(free), 1, 1)), np.zeros((len(free), 1)), 0.0
        log_shrink = -np.log(np.cosh(free))
        spread = self._filled(log_shrink, 0.0)
        log_left = np.cumsum(spread, -1) - spread
        rank = np.arange(self._size)
        log_jacobian = 2 * np.sum(log_shrink) + np.sum(log_left[:, self._rows, self._columns])
        factor = self._filled(np.tanh(free), 1.0) * np.exp(log_left)
        return factor, log_left[:, rank, rank], log_jacobian

    def _filled(self, below: Any, diagonal: float, is_symmetric: bool = False) -> Any:
        """Matrices from rows of the entries below their diagonals."""
        count, size = self._rows.size, self._size
        rest = np.tile([0.0, diagonal], (self.value.size // size**2, 1))
        sources = count + np.eye(size, dtype=int)
        sources[self._rows, self._columns] = np.arange(count)
        if is_symmetric:
            sources[self._columns, self._rows] = np.arange(count)
        return (np.concatenate([below, rest], 1) if count else rest)[:, sources]

    def _unconstrain(self, x: Any) -> Any:
        rank = np.arange(self._size)
        matrices = x.reshape(-1, self._size, self._size)
        factor = matrices if self.cholesky else cholesky_or_nan(matrices)
        # The squared length of each row, from each column on.
        rest = np.cumsum((factor * factor)[:, :, ::-1], -1)[:, :, ::-1]
        parts = [0.5 * np.log(rest[:, :, 0])] if self._has_scales else []
        if self._size > 1:
            later = np.sqrt(rest[:, self._rows, self._columns + 1])
            parts.insert(0, np.arcsinh(factor[:, self._rows, self._columns] / later))
        is_inside = np.all(factor[:, rank, rank] > 0, 1, keepdims=True)
        return np.where(is_inside, np.concatenate(parts, 1), np.nan).ravel()


class Correlation(_Matrices):
    """Correlation matrices in the last two axes.

    `log_prob` is a density of the entries below the diagonal, as `dist.LKJ` and `dist.LKJCholesky`
    are.

    Args:
        x: The initial value, with at least two rows.
        cholesky: Whether the parameter, and so `x`, is the matrix's lower Cholesky factor.

    Raises:
        ValueError: If `x` is no such matrix.
    """

    _has_scales = False


class Covariance(_Matrices):
    """Symmetric positive definite matrices in the last two axes.

    `log_prob` is a density of the lower triangle, as `dist.Wishart` is.

    Args:
        x: The initial value.
        cholesky: Whether the parameter, and so `x`, is the matrix's lower Cholesky factor.

    Raises:
        ValueError: If `x` is no such matrix.
    """

    _has_scales = True
