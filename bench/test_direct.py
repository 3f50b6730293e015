import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import sampling

import fastmc as fm

SIZE = 10**6
THREADS = pytest.mark.parametrize("threads", [1, None], ids=["one thread", "all threads"])


def generator(seed):
    return np.random.Generator(np.random.SFC64(seed))


def with_moments(mean, sd):
    def work(draws):
        assert abs(draws.mean() - mean) < 5 * sd / SIZE**0.5
        assert draws.std() == pytest.approx(sd, rel=0.01)
        return len(draws)

    return work


def show(report, label, threads, timing, goal):
    peer, cost = min(timing.peers.items(), key=lambda item: item[1])
    detail = f"{timing.ours * 1e9:.1f} ns a draw; {peer} {cost * 1e9:.1f}"
    report(
        f"{label}, {'one thread' if threads else 'all threads'}", cost / timing.ours, goal, detail
    )


@THREADS
@pytest.mark.parametrize(
    ("ours", "name", "values", "mean", "sd", "goal"),
    [
        (fm.dist.Normal(), "standard_normal", (), 0, 1, 3),
        (fm.dist.Gamma(5.7), "standard_gamma", (5.7,), 5.7, 5.7**0.5, None),
    ],
    ids=["normal", "gamma"],
)
def test_draws(race, report, threads, ours, name, values, mean, sd, goal):
    timing = race(
        lambda seed: ours.sample(SIZE, threads=threads, rng=seed),
        {"NumPy SFC64": lambda seed: getattr(generator(seed), name)(*values, SIZE)},
        with_moments(mean, sd),
        rounds=9,
    )
    show(report, f"10^6 draws, {name}", threads, timing, goal)


class GammaKernel:
    def pdf(self, x):
        return x**4.7 * np.exp(-2 * x)

    def dpdf(self, x):
        return (4.7 - 2 * x) * x**3.7 * np.exp(-2 * x)


@THREADS
def test_adaptive_rejection(race, report, threads):
    def ours(seed):
        return fm.direct.adaptive_rejection(
            lambda x: 4.7 * np.log(x) - 2 * x, SIZE, (0, np.inf), threads=threads, rng=seed
        ).draws

    def peer(seed):
        return sampling.TransformedDensityRejection(
            GammaKernel(), mode=2.35, domain=(0, np.inf), random_state=generator(seed)
        ).rvs(SIZE)

    timing = race(ours, {"SciPy TDR": peer}, with_moments(2.85, 5.7**0.5 / 2), rounds=9)
    show(report, "adaptive rejection, Gamma(5.7)", threads, timing, 1)


@THREADS
def test_importance(race, report, threads):
    cov = 0.5 * np.eye(5) + 0.5
    precision, log_constant = np.linalg.inv(cov), 0.5 * np.linalg.slogdet(2 * np.pi * cov)[1]

    def ours(seed):
        proposal = fm.dist.MultivariateNormal(np.zeros(5), 2 * cov)
        result = fm.direct.importance(
            lambda x: -0.5 * x @ precision @ x, proposal, SIZE, threads=threads, rng=seed
        )
        return result.log_evidence, result.ess

    def peer(seed):
        proposal = stats.multivariate_normal(np.zeros(5), 2 * cov)
        x = proposal.rvs(SIZE, random_state=generator(seed))
        log_weights = -0.5 * np.einsum("ij,ij->i", x @ precision, x) - proposal.logpdf(x)
        total = special.logsumexp(log_weights)
        weights = np.exp(log_weights - total)
        return total - np.log(SIZE), 1 / (weights @ weights)

    def work(result):
        assert abs(result[0] - log_constant) < 5 / result[1] ** 0.5
        return SIZE

    timing = race(ours, {"NumPy and SciPy": peer}, work, rounds=21)
    show(report, "importance sampling, 5 dimensions", threads, timing, 5)


@THREADS
def test_expect(race, report, threads):
    def ours(seed):
        square = fm.dist.Uniform(0, [1, 1])
        return fm.direct.expect(
            lambda x: 4 * (x @ x < 1), square, 10 * SIZE, threads=threads, rng=seed
        ).value

    def peer(seed):
        random = generator(seed).random
        hits = (np.count_nonzero(random(10**4) ** 2 + random(10**4) ** 2 < 1) for _ in range(1000))
        return 4 * sum(hits) / (10 * SIZE)

    def work(value):
        assert abs(value - np.pi) < 5 * 1.65 / (10 * SIZE) ** 0.5
        return 10 * SIZE

    show(report, "pi from 10^7 points", threads, race(ours, {"NumPy": peer}, work), None)
