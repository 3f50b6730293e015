"""A straight line with understated errors: 3 parameters, 50 points and a box prior."""

import numpy as np

WALKERS = 32
_rng = np.random.default_rng(0)
X = np.sort(_rng.uniform(0, 10, 50))
ERRORS = _rng.uniform(0.1, 0.6, 50)
Y = _rng.normal(4 - X, np.hypot(ERRORS, 0.5 * (4 - X)))
DATA = X, Y, ERRORS
START = np.array([-1, 4, -0.7]) + 0.02 * _rng.normal(size=(WALKERS, 3))


def log_prior(theta):
    slope, intercept, log_share = theta
    if -5 < slope < 0.5 and 0 < intercept < 10 and -10 < log_share < 1:
        return 0.0
    return -np.inf


def log_prob(theta, x, y, errors):
    prior = log_prior(theta)
    if not np.isfinite(prior):
        return -np.inf
    slope, intercept, log_share = theta
    line = slope * x + intercept
    variance = errors**2 + line**2 * np.exp(2 * log_share)
    return prior - 0.5 * np.sum((y - line) ** 2 / variance + np.log(variance))


def exact_mean():
    """By quadrature."""
    axes = np.linspace(-1.6, -0.4, 50), np.linspace(2, 6, 50), np.linspace(-1.8, 0.4, 30)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    logs = log_probs(grid, *DATA)
    return np.average(grid, 0, np.exp(logs - logs.max()))


def log_probs(thetas, x, y, errors):
    """For `vectorize=True`."""
    slope, intercept, log_share = thetas.T[..., None]
    line = slope * x + intercept
    variance = errors**2 + line**2 * np.exp(2 * log_share)
    inside = np.all((thetas > [-5, 0, -10]) & (thetas < [0.5, 10, 1]), 1)
    return np.where(
        inside, -0.5 * np.sum((y - line) ** 2 / variance + np.log(variance), 1), -np.inf
    )


MEAN = exact_mean()


def walker_steps(chain):
    """Checks a chain with the axes (step, walker, parameter), and counts its steps."""
    if len(chain) >= 200:
        late = chain[100:]
        error = late.std((0, 1)) * np.sqrt(50 / late[..., 0].size)  # 50 bounds the correlation time
        assert np.all(np.abs(late.mean((0, 1)) - MEAN) < 5 * error)
    return chain[..., 0].size
