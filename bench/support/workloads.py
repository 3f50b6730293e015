"""The models of the NUTS benchmarks. `xp` is NumPy or jax.numpy; workloads.c has them in C."""

import numpy as np

SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCALES = np.geomspace(0.1, 10, 100)
_rng = np.random.default_rng(0)
DESIGN = _rng.normal(size=(1000, 25))
OUTCOMES = 1.0 * (_rng.logistic(size=1000) < DESIGN @ _rng.normal(0, 0.5, 25))


def eight_schools(xp):
    def log_prob(x):
        mu, tau, z = x[0], xp.exp(x[1]), x[2:]
        misfit = (SCHOOL_EFFECTS - mu - tau * z) / SCHOOL_ERRORS
        return x[1] - mu**2 / 50 - xp.log1p((tau / 5) ** 2) - 0.5 * xp.sum(z**2 + misfit**2)

    return log_prob


def normal(xp):
    return lambda x: -0.5 * xp.sum((x / SCALES) ** 2)


def logistic(xp):
    def log_prob(beta):
        eta = DESIGN @ beta
        return OUTCOMES @ eta - xp.sum(xp.logaddexp(0, eta)) - 0.5 * beta @ beta

    return log_prob


# The function, its dimension, and the data of its C version.
WORKLOADS = {
    "eight_schools": (eight_schools, 10, np.concatenate([SCHOOL_EFFECTS, 1 / SCHOOL_ERRORS])),
    "normal": (normal, 100, SCALES**-2),
    "logistic": (logistic, 25, np.concatenate([OUTCOMES, DESIGN.T.ravel()])),
}
