"""The ten posteriors for BlackJAX. Each gives a function of free coordinates, and their number.

That function returns the log density and the constrained values, in the order of our own model.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import logsumexp


def regression(design, outcome, log_prior):
    def model(u):
        beta, sigma = u[:-1], jnp.exp(u[-1])
        squares = jnp.sum((outcome - design @ beta) ** 2) / sigma**2
        value = log_prior(beta, sigma) - 0.5 * squares - (len(outcome) - 1) * u[-1]
        return value, jnp.append(beta, sigma)

    return model, design.shape[1] + 1


def half_cauchy(x, scale):
    return -jnp.log1p((x / scale) ** 2)


def eight_schools(y, sigma, **_):
    def model(u):
        mu, tau, z = u[0], jnp.exp(u[1]), u[2:]
        squares = jnp.sum(z**2 + ((y - mu - tau * z) / sigma) ** 2)
        return u[1] - mu**2 / 50 + half_cauchy(tau, 5) - 0.5 * squares, u.at[1].set(tau)

    return model, 10


def kidiq(kid_score, mom_iq, **_):
    design = np.column_stack([np.ones_like(mom_iq), mom_iq])
    return regression(design, kid_score, lambda beta, sigma: half_cauchy(sigma, 2.5))


def earnings(earn, height, male, **_):
    design = np.column_stack([np.ones_like(height), height, male, height * male])
    return regression(design, np.log(earn), lambda beta, sigma: 0.0)


def sblrc(X, y, **_):
    return regression(X, y, lambda beta, sigma: -(beta @ beta + sigma**2) / 200)


def diamonds(X, Y, **_):
    def log_prior(beta, sigma):
        wide = stats.t.logpdf(beta[-1], 3, 8, 10) + stats.t.logpdf(sigma, 3, 0, 10)
        return wide - 0.5 * beta[:-1] @ beta[:-1]

    return regression(np.column_stack([X[:, 1:] - X[:, 1:].mean(0), X[:, 0]]), Y, log_prior)


def ar_k(y, K, T, **_):
    design = np.column_stack([np.ones(T - K), *(y[K - k - 1 : T - k - 1] for k in range(K))])
    return regression(design, y[K:], lambda b, sigma: half_cauchy(sigma, 2.5) - b @ b / 200)


def garch(y, sigma1, **_):
    def model(u):
        mu, alpha0, logs = u[0], jnp.exp(u[1]), jax.nn.log_softmax(jnp.append(u[2:], 0.0))
        shares, squares = jnp.exp(logs), (y - mu) ** 2

        def step(variance, drive):
            return drive + shares[1] * variance, variance

        variance = jax.lax.scan(step, sigma1**2, alpha0 + shares[0] * squares)[1]
        value = u[1] + logs.sum() - 0.5 * jnp.sum(jnp.log(variance) + squares / variance)
        return value, jnp.hstack([mu, alpha0, shares])

    return model, 4


def gauss_mix(y, **_):
    def model(u):
        mu, sigma = jnp.array([u[0], u[0] + jnp.exp(u[1])]), jnp.exp(u[2:4])
        logs = jax.nn.log_sigmoid(jnp.array([u[4], -u[4]]))
        parts = (logs[k] + stats.norm.logpdf(y, mu[k], sigma[k]) for k in range(2))
        prior = u[1:4].sum() + 5 * logs.sum() - (mu @ mu + sigma @ sigma) / 8
        return prior + jnp.logaddexp(*parts).sum(), jnp.hstack([mu, sigma, jnp.exp(logs[0])])

    return model, 5


def gp_regression(x, y, N, **_):
    def model(u):
        rho, alpha, sigma = jnp.exp(u)
        cov = alpha**2 * jnp.exp(-0.5 * (np.subtract.outer(x, x) / rho) ** 2) + sigma * np.eye(N)
        prior = u.sum() + 24 * u[0] - 4 * rho - alpha**2 / 8 - sigma**2 / 2
        return prior + stats.multivariate_normal.logpdf(y, np.zeros(N), cov), jnp.exp(u)

    return model, 3


def hmm(y, **_):
    def model(u):
        logs = jax.nn.log_sigmoid(u[:2, None] * np.array([1, -1]))
        mu = jnp.cumsum(jnp.exp(u[2:]))
        emission = -0.5 * (y[:, None] - mu) ** 2

        def step(forward, row):
            return jnp.logaddexp(forward[0] + logs[0], forward[1] + logs[1]) + row, None

        likelihood = logsumexp(jax.lax.scan(step, emission[0], emission[1:])[0])
        prior = logs.sum() + u[2:].sum() - 0.5 * jnp.sum((mu - np.array([3, 10])) ** 2)
        return prior + likelihood, jnp.hstack([jnp.exp(logs).ravel(), mu])

    return model, 4
