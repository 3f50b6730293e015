"""Families of vectors. The last axis of a point holds its components."""

from typing import Any

import numpy as np

from fastmc._runtime.types import Shape, Symbolic
from fastmc.dist._base import HALF_LOG_2PI, Distribution, Noise, replace_where
from fastmc.dist._interval import log_gamma_draw
from fastmc.dist._special import gammaln, weighted


class _Vector(Distribution):
    _event_ndim = 1

    def _check_length(self, x: Any) -> None:
        if x.shape[-1:] != self._event_shape():
            raise ValueError(
                f"x must have a last axis of length {self._event_shape()[0]}, got shape {x.shape}"
            )


class MultivariateNormal(_Vector):
    """The normal distribution with a `mean` vector and a positive definite covariance `cov`."""

    mean: Any
    cov: Any

    def __init__(self, mean: Any, cov: Any) -> None:
        self._set(mean=mean, cov=cov)
        if self.cov.ndim != 2 or self.cov.shape[0] != self.cov.shape[1] or not self.cov.size:
            raise ValueError(f"cov must be a square matrix, got shape {self.cov.shape}")
        if self.mean.shape[-1:] not in ((), self._event_shape()):
            raise ValueError(f"mean has shape {self.mean.shape}, but cov has {self.cov.shape}")

    def _batch_shape(self) -> Shape:
        return tuple(self.mean.shape[:-1])

    def _event_shape(self) -> Shape:
        return (len(self.cov),)

    def _factor(self) -> Any:
        try:
            return np.linalg.cholesky(self.cov)
        except np.linalg.LinAlgError:
            if isinstance(self.cov, Symbolic):
                raise
            lowest = np.linalg.eigvalsh(self.cov)[0]
            raise np.linalg.LinAlgError(
                f"cov must be positive definite, but its smallest eigenvalue is {lowest:.3g}"
            ) from None

    def _validate(self) -> None:
        super()._validate()
        if not np.allclose(self.cov, self.cov.T, 1e-8, 1e-8 * np.abs(self.cov).max()):
            raise ValueError("cov must be symmetric")

    def _logpdf(self, x: Any) -> Any:
        self._check_length(x)
        factor, residuals, size = self._factor(), x - self.mean, len(self.cov)
        white = np.linalg.solve(factor, residuals.reshape(-1, size).T)
        squares = np.sum(white * white, 0).reshape(residuals.shape[:-1])
        return -0.5 * squares - np.sum(np.log(np.diagonal(factor))) - size * HALF_LOG_2PI

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return self.mean + noise.normal(shape + self._event_shape()) @ self._factor().T


class Dirichlet(_Vector):
    """The Dirichlet distribution, of positive components that sum to one."""

    _positive = ("alpha",)
    _checks_itself = True
    alpha: Any

    def __init__(self, alpha: Any) -> None:
        self._set(alpha=alpha)
        if not self.alpha.ndim or not self.alpha.shape[-1]:
            raise ValueError("alpha needs a last axis with one entry for each component")

    def _batch_shape(self) -> Shape:
        return tuple(self.alpha.shape[:-1])

    def _event_shape(self) -> Shape:
        return tuple(self.alpha.shape[-1:])

    def _logpdf(self, x: Any) -> Any:
        self._check_length(x)
        constant = gammaln(np.sum(self.alpha, -1)) - np.sum(gammaln(self.alpha), -1)
        value = np.sum(weighted(self.alpha - 1, np.log(x)), -1) + constant
        outside = np.any(x < 0, -1) | (np.abs(np.sum(x, -1) - 1) > 1e-9)
        value = replace_where(outside, -np.inf, value)
        return replace_where(np.any(self.alpha <= 0, -1), np.nan, value)

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        logs = log_gamma_draw(noise, self.alpha, shape + self._event_shape())
        weights = np.exp(logs - np.max(logs, -1, keepdims=True))
        return weights / np.sum(weights, -1, keepdims=True)
