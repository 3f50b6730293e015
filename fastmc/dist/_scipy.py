"""scipy.stats distributions as ours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.dist._base import Distribution, as_array
from fastmc.dist._by_quadrature import SkewNormal, VonMises
from fastmc.dist._categories import Multinomial
from fastmc.dist._composite import Mixed, Restricted
from fastmc.dist._counts import BetaBinomial, Geometric
from fastmc.dist._discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from fastmc.dist._extreme import (
    GeneralizedExtremeValue,
    GeneralizedPareto,
    Gumbel,
    LeftGumbel,
    Pareto,
)
from fastmc.dist._interval import Beta, LogUniform, TruncatedNormal, Uniform
from fastmc.dist._matrices import InverseWishart, Wishart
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
from fastmc.dist._real import Cauchy, Laplace, LocationScale, Logistic, Normal, StudentT
from fastmc.dist._scipy_forms import AsFrozen, Foreign, Shifted, Winding


def _centre_and_matrix(centre: Any, matrix: Any) -> tuple[Any, Any]:
    matrix = as_array("cov", matrix)
    if centre is None:
        centre = np.zeros(len(matrix) if matrix.ndim else 1)
    centre = np.ravel(as_array("mean", centre))
    return centre, matrix if matrix.ndim == 2 else matrix * np.eye(len(centre))


def _multivariate_normal(mean: Any = None, cov: Any = 1.0) -> Distribution:
    return MultivariateNormal(*_centre_and_matrix(mean, cov))


def _multinomial(n: Any, p: Any) -> Distribution:
    """SciPy replaces the last probability if the sum is not one."""
    p = as_array("p", p)
    excess = np.sum(p, -1, keepdims=True) - 1
    is_last = np.arange(p.shape[-1]) == p.shape[-1] - 1
    return Multinomial(n, np.where(is_last & (np.abs(excess) > 1e-14), p - excess, p))


def _normal(mu: Any = 0.0, sigma: Any = 1.0) -> Distribution:
    return Normal(mu, sigma)


def _square(scale: Any) -> Any:
    scale = as_array("scale", scale)
    return scale if scale.ndim == 2 else scale * np.eye(scale.size)


def _multivariate_t(loc: Any = None, shape: Any = 1.0, df: Any = 1.0) -> Distribution:
    return MultivariateStudentT(df, *_centre_and_matrix(loc, shape))


# SciPy's name, then our family and SciPy's names for its shape parameters.
UNIVARIATE: dict[str, tuple[Callable[..., Distribution], tuple[str, ...]]] = {
    "norm": (Normal, ()),
    "t": (StudentT, ("df",)),
    "cauchy": (Cauchy, ()),
    "laplace": (Laplace, ()),
    "logistic": (Logistic, ()),
    "uniform": (Uniform, ()),
    "loguniform": (LogUniform, ("a", "b")),
    "reciprocal": (LogUniform, ("a", "b")),
    "expon": (Exponential, ()),
    "gamma": (Gamma, ("a",)),
    "invgamma": (InverseGamma, ("a",)),
    "chi2": (ChiSquared, ("df",)),
    "beta": (Beta, ("a", "b")),
    "lognorm": (lambda s: LogNormal(0.0, s), ("s",)),
    "halfnorm": (HalfNormal, ()),
    "halfcauchy": (HalfCauchy, ()),
    "truncnorm": (lambda a, b: TruncatedNormal(0.0, 1.0, a, b), ("a", "b")),
    "weibull_min": (Weibull, ("c",)),
    "rayleigh": (Rayleigh, ()),
    "skewnorm": (SkewNormal, ("a",)),
    "vonmises": (VonMises, ("kappa",)),
    "gumbel_r": (Gumbel, ()),
    "gumbel_l": (LeftGumbel, ()),
    "genextreme": (lambda c: GeneralizedExtremeValue(-as_array("c", c)), ("c",)),
    "genpareto": (GeneralizedPareto, ("c",)),
    "pareto": (Pareto, ("b",)),
    "geom": (Geometric, ("p",)),
    "betabinom": (BetaBinomial, ("n", "a", "b")),
    "bernoulli": (Bernoulli, ("p",)),
    "binom": (Binomial, ("n", "p")),
    "poisson": (Poisson, ("mu",)),
    "nbinom": (NegativeBinomial, ("n", "p")),
}
MULTIVARIATE: dict[str, Callable[..., Distribution]] = {
    "multivariate_normal": _multivariate_normal,
    "multivariate_t": _multivariate_t,
    "dirichlet": Dirichlet,
    "multinomial": _multinomial,
    "wishart": lambda df, scale: Wishart(df, _square(scale)),
    "invwishart": lambda df, scale: InverseWishart(df, _square(scale)),
}
# SciPy's classes of random variables, with the keywords that each takes.
VARIABLES: dict[str, tuple[Callable[..., Distribution], tuple[str, ...]]] = {
    "Normal": (_normal, ("mu", "sigma")),
    "StandardNormal": (Normal, ()),
    "Uniform": (lambda a, b: Uniform(a, b), ("a", "b")),
    "Logistic": (Logistic, ()),
    "Binomial": (Binomial, ("n", "p")),
}


def from_scipy(name: str, /, *args: Any, **kwargs: Any) -> Distribution:
    """Our counterpart of `getattr(scipy.stats, name)(*args, **kwargs)`."""
    if name in MULTIVARIATE:
        return MULTIVARIATE[name](*args, **kwargs)
    family, shapes = UNIVARIATE[name]
    is_discrete = getattr(family, "_is_discrete", False)
    names = (*shapes, "loc") if is_discrete else (*shapes, "loc", "scale")
    given = dict(zip(names, args, strict=False)) | kwargs
    if len(given) != len(args) + len(kwargs) or not set(shapes) <= given.keys() <= set(names):
        raise TypeError(f"scipy.stats.{name} takes the parameters {', '.join(names)}")
    parameters = [given.pop(shape) for shape in shapes]
    is_own = family in (*LocationScale.__subclasses__(), Gumbel, LeftGumbel, SkewNormal)
    if is_own or (not given and family is not VonMises):
        return family(*parameters, **given)
    return (Winding if family is VonMises else Shifted)(
        family(*parameters), given.get("loc", 0.0), given.get("scale", 1.0)
    )


def family_name(generator: Any) -> str | None:
    """The name of one of SciPy's own distributions, if we have its counterpart."""
    kind = type(generator)
    name = kind.__name__.removesuffix("_gen").removesuffix("_frozen")
    is_ours = name in UNIVARIATE or name in MULTIVARIATE
    if name == "vonmises":  # vonmises_line is of the same class
        is_ours = generator.name == name
    return name if is_ours and kind.__module__.startswith("scipy.stats") else None


def is_variable(value: Any) -> bool:
    """Whether this is one of SciPy's random variables, such as `stats.Normal()`."""
    return any(kind.__name__ == "_ProbabilityDistribution" for kind in type(value).__mro__)


def _of_variable(variable: Any) -> Distribution | None:
    name = type(variable).__name__
    if not type(variable).__module__.startswith("scipy.stats"):
        return None
    if name in VARIABLES:
        family, keywords = VARIABLES[name]
        return family(**{keyword: getattr(variable, keyword) for keyword in keywords})
    if name == "Mixture":
        parts = [part for each in variable.components if (part := _of_variable(each))]
        return Mixed(parts, variable.weights) if len(parts) == len(variable.weights) else None
    if (base := _of_variable(getattr(variable, "_dist", None))) is None:
        return None
    if name == "TruncatedDistribution":
        return Restricted(base, variable.lb, variable.ub)
    if name == "ShiftedScaledDistribution" and np.all(variable.scale > 0):
        return Shifted(base, variable.loc, variable.scale)
    return None


def counterpart(frozen: Any) -> Distribution | None:
    if is_variable(frozen):
        return _of_variable(frozen)
    if name := family_name(getattr(frozen, "dist", None)):
        return from_scipy(name, *frozen.args, **frozen.kwds)
    if not type(frozen).__name__.endswith("_frozen"):
        return None
    if (name := family_name(frozen)) in ("wishart", "invwishart"):
        return from_scipy(name, frozen.df, frozen.scale)
    if name == "multinomial":
        return Multinomial(frozen.n, frozen.p)
    if name == "dirichlet":
        return Dirichlet(frozen.alpha)
    if name == "multivariate_normal" and not frozen.allow_singular:
        return _multivariate_normal(frozen.mean, frozen.cov)
    if name == "multivariate_t" and frozen.shape_info.rank == frozen.dim:
        return _multivariate_t(frozen.loc, frozen.shape, frozen.df)
    return None


def as_distribution(name: str, value: Any) -> Distribution:
    """Anything from `fm.dist`, or a frozen distribution or random variable of `scipy.stats`."""
    value = getattr(value, "_counterpart", value)  # the tracer's stand-in for a frozen one
    if isinstance(value, Distribution):
        return value
    if is_variable(value):
        return counterpart(value) or Foreign(AsFrozen(value))
    if type(value).__name__ in ("rv_sample", "rv_histogram"):  # these have no parameters to freeze
        value = value.freeze()
    if hasattr(value, "rvs") and "frozen" in type(value).__name__:
        return counterpart(value) or Foreign(value)
    raise TypeError(
        f"{name} must be a distribution from fastmc.dist or a frozen one from scipy.stats, "
        f"got {value!r}"
    )
