"""`Run.map` and `Run.predict` over 4000 draws, against Python loops, and their memory."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import fastmc as fm
from fastmc import dist

_rng = np.random.default_rng(0)
X, GROUP, Y = _rng.normal(size=100), _rng.integers(8, size=100), _rng.normal(size=100)
WIDE = _rng.normal(size=10_000)
MEGABYTE = 2**20


def contrast(a, b, sigma):
    return {"gap": a.max() - a.min(), "share": a.var() / (a.var() + sigma**2), "odds": np.exp(b)}


def numpy_terms(a, b, sigma):
    return -0.5 * ((Y - a[GROUP] - b * X) / sigma) ** 2 - np.log(sigma) - 0.5 * np.log(2 * np.pi)


def scipy_terms(a, b, sigma):
    return stats.norm.logpdf(Y, a[GROUP] + b * X, sigma)


def decay(a, b, sigma):
    level, path = a[0], []
    for x in X[:30]:
        level = np.tanh(b * level) + sigma * x
        path.append(level)
    return np.array(path)


@pytest.fixture(scope="module")
def run():
    def log_prob(a, b, sigma):
        return np.sum(numpy_terms(a, b, sigma)) - 0.5 * a @ a

    return fm.sample(log_prob, {"a": np.zeros(8), "b": 0.0, "sigma": fm.Positive(1.0)}, rng=1)


def points_of(run):
    return zip(run["a"].reshape(-1, 8), run["b"].ravel(), run["sigma"].ravel(), strict=True)


@pytest.mark.parametrize("f", [contrast, numpy_terms, scipy_terms, decay], ids=lambda f: f.__name__)
def test_map(run, race, report, f):
    def loop(seed):
        rows = [f(*point) for point in points_of(run)]
        is_dict = isinstance(rows[0], dict)
        return (
            {k: np.array([row[k] for row in rows]) for k in rows[0]} if is_dict else np.array(rows)
        )

    def check(result):
        values = result["share"] if isinstance(result, dict) else result
        np.testing.assert_allclose(values.ravel(), expected.ravel(), 1e-9, 1e-12)
        return 1

    expected = loop(0)["share"] if f is contrast else loop(0)
    timing = race(lambda seed: run.map(f), {"loop": loop}, check)
    detail = f"{1e3 * timing.ours:.2f} ms, with the trace"
    report(f"map of {f.__name__} / Python loop", timing.peers["loop"] / timing.ours, 50, detail)


def test_predict(run, race, report):
    def ours(seed):
        return run.predict(lambda a, b, sigma: dist.Normal(a[GROUP] + b * X, sigma), rng=seed)

    def loop(seed):
        rng = np.random.default_rng(seed)
        return np.array([rng.normal(a[GROUP] + b * X, sigma) for a, b, sigma in points_of(run)])

    timing = race(ours, {"loop": loop})
    detail = f"{1e3 * timing.ours:.2f} ms, with the trace"
    report("predict / Python loop", timing.peers["loop"] / timing.ours, None, detail)


@pytest.mark.parametrize("method", ["map", "predict"])
def test_memory(run, report, method):
    def means(a, b):
        return {"mean": np.exp(a[0] + b * WIDE), "above": b * WIDE > a[1]}

    run.map(contrast)  # loads the modules
    tracemalloc.start()
    if method == "map":
        result = run.map(means)
    else:
        result = run.predict(lambda a, b: {"y": dist.Poisson(means(a, b)["mean"])}, rng=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = sum(values.nbytes for values in result.values())
    detail = f"{(peak - size) / MEGABYTE:.1f} MB beside {size / MEGABYTE:.0f} MB"
    report(
        f"20 MB / memory of {method} beyond its result", 20 * MEGABYTE / (peak - size), 1, detail
    )
