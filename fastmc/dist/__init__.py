"""Probability distributions. Their log densities are plain NumPy, and so trace like users' code."""

from fastmc.dist._base import Distribution
from fastmc.dist._discrete import Bernoulli, Binomial, Categorical, NegativeBinomial, Poisson
from fastmc.dist._interval import Beta, LogUniform, TruncatedNormal, Uniform
from fastmc.dist._mixture import Mixture
from fastmc.dist._multivariate import Dirichlet, MultivariateNormal, MultivariateStudentT
from fastmc.dist._positive import (
    ChiSquared,
    Exponential,
    Gamma,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Weibull,
)
from fastmc.dist._real import Cauchy, Laplace, Logistic, Normal, StudentT

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "Laplace",
    "LogNormal",
    "LogUniform",
    "Logistic",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
