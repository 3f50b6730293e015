"""`map` and `predict`, on every kind of result."""

import numpy as np
import pytest
from scipy import linalg, stats

import fastmc as fm
from fastmc import dist
from fastmc.model._derived import mapped

X = np.linspace(-1, 1, 7)
INIT = {"b": np.zeros(2), "sigma": fm.Positive(1.0)}


def log_prob(b, sigma):
    return -0.5 * b @ b + 3 * np.log(sigma) - 4 * sigma


def line(b):
    return b[0] + b[1] * X


@pytest.fixture(scope="module")
def run():
    return fm.sample(log_prob, INIT, rng=1)


def assert_standard_normal(values):
    assert stats.kstest(values.ravel(), stats.norm.cdf).pvalue > 1e-3


@pytest.mark.parametrize("slab", [1 << 19, 5000])
def test_map_keeps_names_shapes_and_types(run, slab, monkeypatch):
    def derived(b, sigma):
        pair = [[b[0], 1.0], [sigma, 2]]
        return {"line": line(b), "pair": pair, "up": b[1] > 0, "which": np.argmax(b), "one": 1.0}

    monkeypatch.setattr(mapped, "_SLAB", slab)
    found, b = run.map(derived), run["b"]
    assert np.allclose(found["line"], b[..., :1] + b[..., 1:] * X)
    assert np.array_equal(found["pair"][..., 1, 0], run["sigma"])
    np.testing.assert_array_equal(found["up"], b[..., 1] > 0, strict=True)
    np.testing.assert_array_equal(found["which"], b.argmax(-1), strict=True)
    assert found["one"].shape == (4, 1000)
    assert run.summary({"line": found["line"]})["line[3]"] == pytest.approx(run.summary()["b[0]"])


def test_a_whole_first_value_does_not_round_the_others(run):
    first = run["sigma"][0, 0]
    found = run.map(lambda sigma: 0 if sigma == first else sigma)
    assert np.array_equal(found, np.where(run["sigma"] == first, 0, run["sigma"]))


def test_loaded_runs_and_checkpoints_give_the_same(run, tmp_path):
    run.save(tmp_path / "run")
    fm.sample(log_prob, INIT, rng=1, checkpoint=tmp_path / "folder")
    for loaded in (fm.load(tmp_path / "run", mmap=True), fm.load(tmp_path / "folder")):
        assert np.array_equal(loaded.map(line), run.map(line))
        noisy = loaded.predict(lambda b: dist.Normal(line(b), 1), rng=1)
        assert_standard_normal(noisy - run.map(line))


def test_a_function_that_does_not_trace_runs_in_python():
    run = fm.sample(lambda x: -x @ x, np.zeros(2), draws=700, thin=3, chains=2, rng=1)

    def logarithm(x):
        return float(str(float(x[0])))

    with pytest.warns(fm.SlowPathWarning):
        assert np.array_equal(run.map(logarithm), run.draws[..., 0])
    with pytest.warns(fm.SlowPathWarning):
        noisy = run.predict(lambda x: dist.Normal(logarithm(x), 0.01), rng=1)
    assert_standard_normal((noisy - run.draws[..., 0]) / 0.01)


def test_a_rare_path_that_does_not_trace_is_answered(run):
    def centre(sigma):
        return float(str(float(sigma))) + 50 if sigma > 3 else sigma

    expected = run["sigma"] + 50 * (run["sigma"] > 3)
    assert 0 < np.sum(expected > 50) < 30
    assert np.array_equal(run.map(centre), expected)
    noise = run.predict(lambda sigma: dist.Normal(centre(sigma), 1), rng=1) - expected
    assert np.abs(noise).max() < 6


def test_predict_follows_each_draws_distribution(run):
    def laws(b, sigma):
        return {
            "y": stats.norm(line(b), sigma),
            "count": dist.Poisson(5 * sigma),
            "pair": dist.MultivariateNormal(b, sigma**2 * np.array([[1, 0.6], [0.6, 1]])),
        }

    found, sigma = run.predict(laws, rng=2), run["sigma"][..., None]
    assert_standard_normal((found["y"] - run.map(line)) / sigma)
    whiten = linalg.inv(linalg.cholesky([[1, 0.6], [0.6, 1]]))
    assert_standard_normal((found["pair"] - run["b"]) / sigma @ whiten)
    assert found["count"].dtype == np.int64
    assert abs(np.mean(found["count"] - 5 * run["sigma"])) < 4.5 * np.sqrt(5 / 4000)
    assert np.array_equal(run.predict(laws, rng=2, threads=1)["y"], found["y"])
    assert not np.array_equal(run.predict(laws, rng=3)["y"], found["y"])


@pytest.mark.parametrize("kind", ["importance", "nested"])
def test_weighted_results(kind):
    prior = {"mu": dist.Normal(0, 1)}
    if kind == "nested":
        result = fm.nested(lambda mu: -0.5 * (mu - 2) ** 2, prior, live=300, rng=1)
    else:
        result = fm.direct.importance(lambda mu: -((mu - 1) ** 2), prior, 20_000, rng=1)
    derived = result.map(lambda mu: {"twice": 2 * mu})
    assert np.array_equal(derived["twice"], 2 * result["mu"])
    row = result.summary(derived)["twice"]
    assert abs(row["mean"] - 2) < 4.5 * row["mcse"] < 0.3
    row = result.summary(result.predict(lambda mu: dist.Normal(mu, 1), rng=1))["x"]
    assert row["sd"] == pytest.approx(np.sqrt(1.5), abs=4.5 * np.sqrt(0.75 / result.ess))


def test_draws_without_weight_may_lie_where_the_function_fails():
    result = fm.direct.importance(
        lambda x: dist.Gamma(9, 1).logpdf(x), dist.StudentT(3, 8, 4), 999, rng=1
    )
    counts = result.predict(lambda x: dist.Poisson(x), rng=1)
    assert np.array_equal(np.isnan(counts), result.draws < 0)
    row = result.summary(counts)["x"]
    assert abs(row["mean"] - 9) < 4.5 * row["mcse"]


@pytest.mark.filterwarnings("ignore::fastmc.SlowPathWarning")
@pytest.mark.parametrize(
    ("method", "f", "error", "message"),
    [
        ("map", 3, TypeError, "must be a function"),
        ("map", lambda tau: tau, TypeError, "asks for 'tau'"),
        ("map", lambda b: {"a": "text"}, TypeError, "for 'a' must hold real numbers"),
        ("map", lambda b: {"a" if b[0] > 0 else "c": b}, ValueError, "one shape"),
        ("map", lambda b: b[b > 0], ValueError, "one shape"),
        ("predict", lambda b: b, TypeError, "must be a distribution"),
        ("predict", lambda b: dist.Normal(0, b[0] + 3), ValueError, "invalid at b=.*scale"),
    ],
)
def test_bad_functions(run, method, f, error, message):
    with pytest.raises(error, match=message):
        getattr(run, method)(f)
