"""The ten posteriors for nutpie. Each adds its variables to the open PyMC model, and returns the
names of those that match our own model's, in order."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def eight_schools(y, sigma, **_):
    mean = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", mean, sigma, observed=y)
    return "mu", "tau", "z"


def kidiq(kid_score, mom_iq, **_):
    beta = pm.Flat("beta", shape=2)
    pm.Normal("y", beta[0] + beta[1] * mom_iq, pm.HalfCauchy("sigma", 2.5), observed=kid_score)
    return "beta", "sigma"


def earnings(earn, height, male, **_):
    design = np.column_stack([np.ones_like(height), height, male, height * male])
    pm.Normal("y", design @ pm.Flat("beta", shape=4), pm.HalfFlat("sigma"), observed=np.log(earn))
    return "beta", "sigma"


def sblrc(X, y, **_):
    pm.Normal("y", X @ pm.Normal("beta", 0, 10, shape=5), pm.HalfNormal("sigma", 10), observed=y)
    return "beta", "sigma"


def diamonds(X, Y, **_):
    centred = X[:, 1:] - X[:, 1:].mean(0)
    mean = centred @ pm.Normal("b", shape=24) + pm.StudentT("c", nu=3, mu=8, sigma=10)
    pm.Normal("y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=Y)
    return "b", "c", "sigma"


def ar_k(y, K, T, **_):
    lags = np.column_stack([y[K - k - 1 : T - k - 1] for k in range(K)])
    mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 10, shape=K)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y[K:])
    return "alpha", "beta", "sigma"


def garch(y, sigma1, **_):
    mu, alpha0, shares = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Dirichlet("shares", np.ones(3))
    first = pt.as_tensor(np.float64(sigma1**2))
    later = pytensor.scan(
        lambda drive, variance, beta: drive + beta * variance,
        sequences=[alpha0 + shares[0] * (y[:-1] - mu) ** 2],
        outputs_info=[first],
        non_sequences=[shares[1]],
        return_updates=False,
    )
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], later])), observed=y)
    return "mu", "alpha0", "shares"


def gauss_mix(y, **_):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, default_transform=ordered, initval=[-1, 1])
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    pm.NormalMixture("y", pt.stack([theta, 1 - theta]), mu, sigma, observed=y)
    return "mu", "sigma", "theta"


def gp_regression(x, y, N, **_):
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    cov = alpha**2 * pt.exp(-0.5 * (np.subtract.outer(x, x) / rho) ** 2)
    pm.MvNormal("y", np.zeros(N), cov + pm.HalfNormal("sigma") * np.eye(N), observed=y)
    return "rho", "alpha", "sigma"


def hmm(y, **_):
    transition = pm.Dirichlet("transition", np.ones((2, 2)))
    mu = pm.Deterministic("mu", pt.cumsum(pm.HalfFlat("gaps", shape=2, initval=[3, 7])))
    emission = -0.5 * (y[:, None] - mu) ** 2
    forward = pytensor.scan(
        lambda row, last, logs: pt.logaddexp(last[0] + logs[0], last[1] + logs[1]) + row,
        sequences=[emission[1:]],
        outputs_info=[emission[0]],
        non_sequences=[pt.log(transition)],
        return_updates=False,
    )
    pm.Potential("rest", pt.logsumexp(forward[-1]) - 0.5 * pt.sum((mu - np.array([3, 10])) ** 2))
    return "transition", "mu"
