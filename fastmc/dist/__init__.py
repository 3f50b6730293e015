"""Probability distributions. Their log densities are plain NumPy, and so trace like users' code."""

from typing import TYPE_CHECKING

from fastmc._runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from fastmc.dist._base import Distribution
    from fastmc.dist._by_quadrature import SkewNormal, VonMises
    from fastmc.dist._categories import Multinomial, OrderedLogistic
    from fastmc.dist._counts import BetaBinomial, Geometric
    from fastmc.dist._discrete import (
        Bernoulli,
        Binomial,
        Categorical,
        NegativeBinomial,
        Poisson,
    )
    from fastmc.dist._extreme import (
        GeneralizedExtremeValue,
        GeneralizedPareto,
        Gumbel,
        LeftGumbel,
        Pareto,
    )
    from fastmc.dist._interval import Beta, LogUniform, TruncatedNormal, Uniform
    from fastmc.dist._matrices import LKJ, InverseWishart, LKJCholesky, Wishart
    from fastmc.dist._mixture import Mixture, Truncated
    from fastmc.dist._multivariate import Dirichlet, MultivariateNormal, MultivariateStudentT
    from fastmc.dist._positive import (
        ChiSquared,
        Exponential,
        Gamma,
        HalfCauchy,
        HalfNormal,
        InverseGamma,
        LogNormal,
        Rayleigh,
        Weibull,
    )
    from fastmc.dist._real import Cauchy, Laplace, Logistic, Normal, StudentT

_HOMES = {
    "_base": "Distribution",
    "_by_quadrature": "SkewNormal VonMises",
    "_categories": "Multinomial OrderedLogistic",
    "_counts": "BetaBinomial Geometric",
    "_discrete": "Bernoulli Binomial Categorical NegativeBinomial Poisson",
    "_extreme": "GeneralizedExtremeValue GeneralizedPareto Gumbel LeftGumbel Pareto",
    "_interval": "Beta LogUniform TruncatedNormal Uniform",
    "_matrices": "LKJ InverseWishart LKJCholesky Wishart",
    "_mixture": "Mixture Truncated",
    "_multivariate": "Dirichlet MultivariateNormal MultivariateStudentT",
    "_positive": "ChiSquared Exponential Gamma HalfCauchy HalfNormal InverseGamma LogNormal "
    "Rayleigh Weibull",
    "_real": "Cauchy Laplace Logistic Normal StudentT",
}

__all__ = [
    "LKJ",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "Geometric",
    "Gumbel",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "InverseWishart",
    "LKJCholesky",
    "Laplace",
    "LeftGumbel",
    "LogNormal",
    "LogUniform",
    "Logistic",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "OrderedLogistic",
    "Pareto",
    "Poisson",
    "Rayleigh",
    "SkewNormal",
    "StudentT",
    "Truncated",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
    "Weibull",
    "Wishart",
]

__getattr__, __dir__ = lazy_exports(globals(), _HOMES)
