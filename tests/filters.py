"""State-space models with exact answers."""

import itertools
from typing import NamedTuple

import numpy as np
from reference import assert_close
from scipy import special, stats

import fastmc as fm
from fastmc.dist import MultivariateNormal, Normal


class Exact(NamedTuple):
    log_likelihood: float
    mean: np.ndarray
    var: np.ndarray


def kalman_step(mean, cov, y, look, noise):
    """The textbook update on the components that are there."""
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, cov, 0.0
    look, residual = look[seen], y[seen] - look[seen] @ mean
    spread = look @ cov @ look.T + noise[np.ix_(seen, seen)]
    inverse = np.linalg.inv(spread)
    gain = cov @ look.T @ inverse
    evidence = -0.5 * (residual @ inverse @ residual + np.log(np.linalg.det(2 * np.pi * spread)))
    return mean + gain @ residual, cov - gain @ look @ cov, evidence


class Linear(NamedTuple):
    """x[0] is standard normal."""

    move: np.ndarray
    move_cov: np.ndarray
    look: np.ndarray
    look_cov: np.ndarray

    def simulate(self, length, seed=0):
        rng = np.random.default_rng(seed)
        x, rows = rng.normal(size=len(self.move)), []
        for _ in range(length):
            rows.append(rng.multivariate_normal(self.look @ x, self.look_cov))
            x = rng.multivariate_normal(self.move @ x, self.move_cov)
        return np.array(rows)

    def exact(self, ys, pushes=None):
        mean, cov, total, means, variances = (
            np.zeros(len(self.move)),
            np.eye(len(self.move)),
            0,
            [],
            [],
        )
        for t, y in enumerate(np.reshape(ys, (len(ys), -1))):
            if t:
                mean = self.move @ mean + (0 if pushes is None else pushes[t])
                cov = self.move @ cov @ self.move.T + self.move_cov
            mean, cov, evidence = kalman_step(mean, cov, y, self.look, self.look_cov)
            total += evidence
            means.append(mean)
            variances.append(np.diag(cov))
        return Exact(total, np.array(means), np.array(variances))

    def model(self, **options):
        move, move_cov, look, look_cov = self
        return fm.StateSpace(
            Normal(np.zeros(len(move)), 1),
            lambda x: MultivariateNormal(move @ x, move_cov),
            lambda x: MultivariateNormal(look @ x, look_cov),
            **options,
        )


def autoregression(noise=1.0):
    return Linear(*(np.array([[value]]) for value in (0.8, 0.25, 1.0, noise**2)))


def scalar_model(noise=1.0, **options):
    """The same as `autoregression`."""
    return fm.StateSpace(
        Normal(0, 1), lambda x: Normal(0.8 * x, 0.5), lambda x: Normal(x, noise), **options
    )


PLANE = Linear(
    np.array([[0.9, 0.3], [-0.2, 0.7]]),
    np.array([[0.3, 0.1], [0.1, 0.2]]),
    np.array([[1.0, 0.0], [0.5, 1.0], [1.0, -1.0]]),
    np.array([[1.0, 0.6, 0.0], [0.6, 1.5, 0.2], [0.0, 0.2, 2.0]]),
)


def assert_runs_agree(values, expected, spread=1):
    """For independent runs along the first axis, with Student's t in place of the normal law."""
    values = np.asarray(values)
    widening = stats.t(len(values) - 1).isf(stats.norm.sf(4.5) / np.size(expected)) / 4.5
    stderr = spread * values.std(0, ddof=1) / np.sqrt(len(values))
    assert_close(values.mean(0), np.reshape(expected, values.shape[1:]), widening * stderr + 1e-9)


def assert_exact(results, exact):
    assert_runs_agree([np.exp(out.log_likelihood - exact.log_likelihood) for out in results], 1)
    assert_runs_agree([out.mean for out in results], exact.mean)
    assert_runs_agree([out.var for out in results], exact.var)


def enumerate_regimes(ys, first, switching, mean, cov, moves, move_covs, offsets, look, look_covs):
    """The exact filter of a switching system, and each step's chances of the regimes."""
    paths, means, variances, chances = [(0.0, None, mean, cov)], [], [], []
    for y in ys:
        grown = []
        for (weight, last, mean, cov), k in itertools.product(paths, range(len(first))):
            if last is not None:
                mean, cov = moves[k] @ mean + offsets[k], moves[k] @ cov @ moves[k].T + move_covs[k]
            mean, cov, evidence = kalman_step(mean, cov, y, look, look_covs[k])
            chance = first[k] if last is None else switching[last][k]
            grown.append((weight + np.log(chance) + evidence, k, mean, cov))
        paths = grown
        logs, regimes, centres, covs = map(np.array, zip(*paths, strict=True))
        weights = special.softmax(logs)
        means.append(weights @ centres)
        variances.append(weights @ ((centres - means[-1]) ** 2 + np.diagonal(covs, 0, 1, 2)))
        chances.append(np.bincount(regimes, weights))
    return Exact(special.logsumexp(logs), np.array(means), np.array(variances)), np.array(chances)
