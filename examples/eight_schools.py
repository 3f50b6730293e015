"""The eight schools of Rubin (1981): a hierarchical model, written in plain NumPy."""

import numpy as np

import fastmc as fm

y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def log_prob(mu, tau, z):
    prior = fm.dist.Normal(0, 5).logpdf(mu) - np.log1p((tau / 5) ** 2) - 0.5 * np.sum(z**2)
    return prior - 0.5 * np.sum(((y - mu - tau * z) / sigma) ** 2)


run = fm.sample(log_prob, {"mu": 0.0, "tau": fm.Positive(1.0), "z": np.zeros(8)}, rng=1)
print(run.summary())
