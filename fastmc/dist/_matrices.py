"""Families of correlation and covariance matrices. The last two axes of a point hold its matrix."""

import math
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Fault, Noise, is_known, replace_where
from fastmc.dist._large import betaln
from fastmc.dist._multivariate import _Ellipsoid
from fastmc.dist._special import cholesky_or_nan, gammaln, log_gamma_draw

_TOLERANCE = 1e-9  # of symmetry and of unit lengths


def _transposed(x: Any) -> Any:
    return np.swapaxes(x, -1, -2)


def _diagonal(x: Any) -> Any:
    positions = np.arange(x.shape[-1])
    return x[..., positions, positions]


def _gram(factor: Any) -> Any:
    product = factor @ _transposed(factor)
    return (product + _transposed(product)) / 2


class _Matrix(Distribution):
    _event_ndim = 2
    _size: int

    def _event_shape(self) -> Shape:
        return (self._size, self._size)

    def _check_shape(self, x: Any) -> None:
        if x.shape[-2:] != self._event_shape():
            raise ValueError(f"x must end in axes of shape {self._event_shape()}, got {x.shape}")

    def _logpdf(self, x: Any) -> Any:
        self._check_shape(x)
        factor, spread = cholesky_or_nan(x), np.sqrt(np.abs(_diagonal(x)))
        allowed = _TOLERANCE * spread[..., None] * spread[..., None, :]
        outside = np.any(np.abs(x - _transposed(x)) > allowed, (-1, -2))
        outside = outside | (np.isnan(factor[..., -1, -1]) & ~np.any(np.isnan(x), (-1, -2)))
        log_determinant = 2 * np.sum(np.log(_diagonal(factor)), -1)
        return replace_where(outside, -np.inf, self._from_factor(x, factor, log_determinant))

    def _from_factor(self, x: Any, factor: Any, log_determinant: Any) -> Any:
        raise NotImplementedError

    def _bartlett(self, noise: Noise, df: Any, shape: Shape) -> Any:
        """The Cholesky factor of a standard Wishart matrix."""
        size = self._size
        halves = (np.expand_dims(df, -1) - np.arange(size)) / 2
        roots = np.exp(0.5 * (log_gamma_draw(noise, halves, (*shape, size)) + math.log(2)))
        below = noise.normal((*shape, size, size)) * np.tri(size, k=-1)
        return below + roots[..., None] * np.eye(size)


class LKJ(_Matrix):
    """Correlation matrices with `dimension` rows, with a density of det(x) ** (eta - 1).

    It is uniform for an `eta` of one. The density is that of the entries below the diagonal.

    Args:
        dimension: The number of rows.
        eta: The concentration around the identity, above 0.

    Raises:
        ValueError: If `dimension` is below 1.
    """

    _positive = ("eta",)
    eta: Any

    def __init__(self, dimension: int, eta: Any = 1.0) -> None:
        self.dimension = self._size = checks.count("dimension", dimension, 1)
        checks.fits_in_memory("the matrix", 8 * self._size**2, "ask for a smaller dimension")
        self._set(eta=eta)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({self.dimension}, ", 1)

    def _log_total(self) -> Any:
        if self._size == 1:
            return 0.0
        counts = np.arange(1.0, self._size)
        beta = np.expand_dims(self.eta, -1) + (counts - 1) / 2
        return np.sum(counts * ((2 * beta - 1) * math.log(2) + betaln(beta, beta)), -1)

    def _from_factor(self, x: Any, factor: Any, log_determinant: Any) -> Any:
        value = (self.eta - 1) * log_determinant - self._log_total()
        return replace_where(np.any(np.abs(_diagonal(x) - 1) > _TOLERANCE, -1), -np.inf, value)

    def _draw_factor(self, noise: Noise, shape: Shape) -> Any:
        factor = self._bartlett(noise, 2 * self.eta + (self._size - 1), shape)
        return factor / np.sqrt(np.sum(factor * factor, -1, keepdims=True))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return np.where(np.eye(self._size, dtype=bool), 1.0, _gram(self._draw_factor(noise, shape)))


class LKJCholesky(LKJ):
    """The lower Cholesky factor of an `LKJ` matrix. The density is of its off-diagonal entries.

    Args:
        dimension: The number of rows.
        eta: The concentration around the identity, above 0.

    Raises:
        ValueError: If `dimension` is below 1.
    """

    def _logpdf(self, x: Any) -> Any:
        self._check_shape(x)
        powers = 2 * np.expand_dims(self.eta, -1) + (self._size - 3 - np.arange(self._size))
        value = np.sum(powers * np.log(_diagonal(x)), -1) - self._log_total()
        is_odd = (np.abs(np.sum(x * x, -1) - 1) > _TOLERANCE) | (_diagonal(x) <= 0)
        is_odd = is_odd | np.any(np.abs(x) * np.tri(self._size, k=-1).T > 0, -1)
        return replace_where(np.any(is_odd, -1), -np.inf, value)

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return self._draw_factor(noise, shape)


class Wishart(_Matrix):
    """Covariance matrices with mean `df * scale`, as a density of their lower triangles.

    Args:
        df: The degrees of freedom, above the number of rows less one.
        scale: A symmetric positive definite matrix.

    Raises:
        ValueError: If `scale` is not such a matrix.
    """

    df: Any
    scale: Any

    def __init__(self, df: Any, scale: Any) -> None:
        self._set(df=df, scale=scale)
        self._ellipsoid = _Ellipsoid("scale", self.scale)
        self._size = self._ellipsoid.size

    def _batch_shape(self) -> Shape:
        return tuple(self.df.shape)

    def _faults(self) -> list[Fault]:
        return [("df", f"above {self._size - 1}", self.df <= self._size - 1)]

    def _log_total(self) -> Any:
        size = self._size
        gammas = np.sum(gammaln((np.expand_dims(self.df, -1) - np.arange(size)) / 2), -1)
        return gammas + size * (size - 1) / 4 * math.log(math.pi) + self.df * size / 2 * math.log(2)

    def _from_factor(self, x: Any, factor: Any, log_determinant: Any) -> Any:
        trace = np.sum(self._ellipsoid.squared_length(_transposed(factor)), -1)
        constant = self.df * self._ellipsoid.log_volume() + self._log_total()
        return (self.df - self._size - 1) / 2 * log_determinant - trace / 2 - constant

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return _gram(self._ellipsoid.lower() @ self._bartlett(noise, self.df, shape))


class InverseWishart(Wishart):
    """The inverse of a `Wishart(df, inv(scale))` matrix, with mean scale / (df - rows - 1).

    Args:
        df: The degrees of freedom, above the number of rows less one.
        scale: A symmetric positive definite matrix.

    Raises:
        ValueError: If `scale` is not such a matrix.
    """

    def _from_factor(self, x: Any, factor: Any, log_determinant: Any) -> Any:
        white = np.linalg.inv(factor) @ self._ellipsoid.lower()
        constant = self.df * self._ellipsoid.log_volume() - self._log_total()
        power = (self.df + self._size + 1) / 2
        return constant - power * log_determinant - np.sum(white * white, (-1, -2)) / 2

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        inverse = np.linalg.inv(self._bartlett(noise, self.df, shape))
        return _gram(self._ellipsoid.lower() @ _transposed(inverse))
