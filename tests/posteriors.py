"""Ten posteriors of posteriordb, written as a NumPy user would. Each takes its data's fields."""

import json
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from reference import data_path
from scipy import linalg, special, stats

import fastmc as fm


class Posterior(NamedTuple):
    log_prob: Callable
    init: dict
    derived: Callable = dict  # from the draws by name to what the reference reports


def eight_schools(y, sigma, **_):
    def log_prob(mu, tau, z):
        prior = fm.dist.Normal(0, 5).logpdf(mu) - np.log1p((tau / 5) ** 2)
        return prior - 0.5 * np.sum(z**2 + ((y - mu - tau * z) / sigma) ** 2)

    def derived(run):
        return {**run, "theta": run["mu"][..., None] + run["tau"][..., None] * run["z"]}

    return Posterior(log_prob, {"mu": 0.0, "tau": fm.Positive(1.0), "z": np.zeros(8)}, derived)


def kidiq(kid_score, mom_iq, **_):
    def log_prob(beta, sigma):
        likelihood = fm.dist.Normal(beta[0] + beta[1] * mom_iq, sigma).logpdf(kid_score)
        return likelihood.sum() + fm.dist.HalfCauchy(2.5).logpdf(sigma)

    return Posterior(log_prob, {"beta": np.zeros(2), "sigma": fm.Positive(1.0)})


def earnings(earn, height, male, **_):
    def log_prob(beta, sigma):
        mean = beta[0] + beta[1] * height + beta[2] * male + beta[3] * height * male
        return -len(earn) * np.log(sigma) - 0.5 * np.sum((np.log(earn) - mean) ** 2) / sigma**2

    return Posterior(log_prob, {"beta": np.zeros(4), "sigma": fm.Positive(1.0)})


def sblrc(X, y, **_):
    def log_prob(beta, sigma):
        residuals = (y - X @ beta) / sigma
        prior = -(beta @ beta + sigma**2) / 200
        return prior - 0.5 * residuals @ residuals - y.size * np.log(sigma)

    return Posterior(log_prob, {"beta": np.zeros(5), "sigma": fm.Positive(1.0)})


def diamonds(X, Y, **_):
    centred = X[:, 1:] - X[:, 1:].mean(axis=0)

    def log_prob(b, Intercept, sigma):
        prior = fm.dist.StudentT(3, 8, 10).logpdf(Intercept) - 0.5 * np.sum(b**2)
        prior += fm.dist.StudentT(3, 0, 10).logpdf(sigma)
        return prior + np.sum(fm.dist.Normal(Intercept + centred @ b, sigma).logpdf(Y))

    return Posterior(log_prob, {"b": np.zeros(24), "Intercept": 0.0, "sigma": fm.Positive(1.0)})


def ar_k(y, K, T, **_):
    def log_prob(alpha, beta, sigma):
        total = stats.norm.logpdf(alpha, 0, 10) + stats.norm.logpdf(beta, 0, 10).sum()
        total += stats.halfcauchy.logpdf(sigma, scale=2.5)
        mean = alpha + sum(beta[k] * y[K - k - 1 : T - k - 1] for k in range(K))
        return total + stats.norm(mean, sigma).logpdf(y[K:]).sum()

    return Posterior(log_prob, {"alpha": 0.0, "beta": np.zeros(K), "sigma": fm.Positive(1.0)})


def garch(y, T, sigma1, **_):
    def log_prob(mu, alpha0, shares):
        alpha1, beta1, _ = shares
        variance = np.empty(T)
        variance[0] = sigma1**2
        for t in range(1, T):
            variance[t] = alpha0 + alpha1 * (y[t - 1] - mu) ** 2 + beta1 * variance[t - 1]
        return -0.5 * np.sum(np.log(variance) + (y - mu) ** 2 / variance)

    def derived(run):
        return {**run, "alpha1": run["shares"][..., 0], "beta1": run["shares"][..., 1]}

    init = {"mu": 0.0, "alpha0": fm.Positive(1.0), "shares": fm.Simplex([0.3, 0.3, 0.4])}
    return Posterior(log_prob, init, derived)


def gauss_mix(y, **_):
    def log_prob(mu, sigma, theta):
        prior = stats.beta.logpdf(theta, 5, 5) - (np.sum(mu**2) + np.sum(sigma**2)) / 8
        first = math.log(theta) + stats.norm.logpdf(y, mu[0], sigma[0])
        second = math.log1p(-theta) + stats.norm.logpdf(y, mu[1], sigma[1])
        return prior + np.logaddexp(first, second).sum()

    init = {"mu": fm.Ordered([-1, 1]), "sigma": fm.Positive([1, 1]), "theta": fm.Bounded(0.5, 0, 1)}
    return Posterior(log_prob, init)


def gp_regression(x, y, N, **_):
    def log_prob(rho, alpha, sigma):
        cov = alpha**2 * np.exp(-0.5 * (np.subtract.outer(x, x) / rho) ** 2) + sigma * np.eye(N)
        factor = linalg.cho_factor(cov, lower=True)
        likelihood = -0.5 * y @ linalg.cho_solve(factor, y) - np.log(np.diag(factor[0])).sum()
        return likelihood + stats.gamma.logpdf(rho, 25, scale=1 / 4) - alpha**2 / 8 - sigma**2 / 2

    return Posterior(log_prob, dict.fromkeys(["rho", "alpha", "sigma"], fm.Positive(1.0)))


def hmm(y, **_):
    def log_prob(transition, mu):
        emission = -0.5 * (y[:, None] - mu) ** 2
        forward = emission[0]
        for row in emission[1:]:
            forward = special.logsumexp(forward[:, None] + np.log(transition), axis=0) + row
        return special.logsumexp(forward) - 0.5 * np.sum((mu - np.array([3, 10])) ** 2)

    def derived(run):
        return {**run, "theta1": run["transition"][:, :, 0], "theta2": run["transition"][:, :, 1]}

    init = {"transition": fm.Simplex(np.full((2, 2), 0.5)), "mu": fm.Ordered([3, 10], low=0)}
    return Posterior(log_prob, init, derived)


MODELS = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kidiq,
    "earnings-logearn_interaction": earnings,
    "sblrc-blr": sblrc,
    "diamonds-diamonds": diamonds,
    "arK-arK": ar_k,
    "garch-garch11": garch,
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mix,
    "gp_pois_regr-gp_regr": gp_regression,
    "hmm_example-hmm_example": hmm,
}


def load_data(name):
    fields = json.loads(data_path("posteriordb", name, "data.json").read_text())
    return {k: np.array(v, float) if isinstance(v, list) else v for k, v in fields.items()}


def load(name):
    return MODELS[name](**load_data(name))


def load_reference(name):
    return json.loads(data_path("posteriordb", name, "reference.json").read_text())["parameters"]
