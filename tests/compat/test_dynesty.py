"""The drop-in, under dynesty's own utilities."""

import inspect
import itertools
import math

import dynesty as original
import numpy as np
import pytest
from evidences import PROBLEMS

from fastmc.compat import dynesty

TRUTH = math.log(2 * math.pi * 0.09 / 100)
BOTH = pytest.mark.parametrize("kind", ["NestedSampler", "DynamicNestedSampler"])
SHORT = {"NestedSampler": {}, "DynamicNestedSampler": {"maxbatch": 2}}


def bowl(x):
    return -0.5 * np.sum((x / 0.3) ** 2)


def box(u):
    return 10 * u - 5


def make(kind="NestedSampler", function=bowl, prior=box, seed=1, nlive=100, **options):
    rstate = np.random.default_rng(seed)
    return getattr(dynesty, kind)(function, prior, 2, nlive, rstate=rstate, **options)


def solve(kind="NestedSampler", *arguments, **options):
    sampler = make(kind, *arguments, **options)
    sampler.run_nested(**SHORT[kind])
    return sampler


def assert_right(results, truth=TRUTH):
    assert results.logz[-1] == pytest.approx(truth, abs=4 * results.logzerr[-1])


@BOTH
def test_the_signatures_are_dynesty_s(kind):
    ours, theirs = (getattr(package, kind) for package in (dynesty, original))
    names = list(inspect.signature(theirs).parameters)
    assert list(inspect.signature(ours).parameters) == [*names, "mode", "threads"]
    own = theirs(bowl, box, 2, nlive=10)
    assert inspect.signature(make(kind).run_nested) == inspect.signature(own.run_nested)


def test_the_rest_is_dynesty_s_own():
    pytest.importorskip("matplotlib")
    from fastmc.compat.dynesty.utils import resample_equal

    from fastmc.compat.dynesty import plotting

    assert plotting is original.plotting
    assert resample_equal is original.utils.resample_equal


@BOTH
def test_utilities_agree_with_the_results(kind):
    sampler, utils, rstate = solve(kind), original.utils, np.random.default_rng(1)
    results = sampler.results
    assert (sampler.mode, sampler.reason, type(results)) == ("traced", None, utils.Results)
    assert_right(results)
    assert results.ncall.sum() == sampler.ncall
    np.testing.assert_allclose(results.samples, box(results.samples_u), atol=1e-14)
    assert results.samples_equal(rstate).std() == pytest.approx(0.3, rel=0.15)
    for vary in utils.jitter_run, utils.resample_run:
        values = [vary(results, rstate).logz[-1] for _ in range(12)]
        assert np.mean(values) == pytest.approx(results.logz[-1], abs=1.2 * results.logzerr[-1])
        assert 0.3 < np.std(values) / results.logzerr[-1] < 2
    if kind == "NestedSampler":
        assert len(results.logl) == results.niter + results.nlive
    joined = utils.merge_runs([results, solve(kind, seed=2).results], print_progress=False)
    assert_right(joined)
    assert joined.logzerr[-1] < 0.85 * results.logzerr[-1]


def test_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    results = solve(nlive=30).results
    assert dynesty.plotting.runplot(results, kde=False)[1].shape == (4,)
    assert dynesty.plotting.traceplot(results, connect=True, kde=False)[1].shape == (2, 2)
    assert dynesty.plotting.cornerplot(results)[1].shape == (2, 2)
    pyplot.close("all")


def test_a_plateau_is_described_with_its_true_counts():
    problem = PROBLEMS["plateau"]()
    results = solve("NestedSampler", problem.log_likelihood, problem.transform, nlive=500).results
    assert_right(results, problem.log_evidence)
    jittered = original.utils.jitter_run(results, np.random.default_rng(1))
    assert jittered.logz[-1] == pytest.approx(results.logz[-1], abs=4 * results.logzerr[-1])
    sampler = make("DynamicNestedSampler", problem.log_likelihood, problem.transform)
    sampler.run_nested(n_effective=1000)
    assert_right(sampler.results, problem.log_evidence)


@BOTH
def test_a_region_of_zero_likelihood(kind):
    results = solve(kind, lambda x: bowl(x) if np.all(np.abs(x) < 1.5) else -np.inf).results
    assert_right(results)
    assert results.information[-1] == pytest.approx(-TRUTH - 1, abs=0.8)


class Pool:
    size, items = 2, 0

    def map(self, function, items):
        self.items += len(items)
        return list(map(function, items))


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_arguments_blobs_and_a_pool(mode):
    def function(x, width, *, centre):
        return -0.5 * np.sum(((x - centre) / width) ** 2), (x[0] + x[1], 2 * x[0])

    def prior(u, low, span=1):
        u[:] = low + span * u
        return u[0], u[1]

    extras = {"logl_args": [0.3], "logl_kwargs": {"centre": np.ones(2)}, "ptform_args": [-5]}
    extras |= {"ptform_kwargs": {"span": 10}, "pool": (pool := Pool()), "periodic": [0]}
    sampler = solve("DynamicNestedSampler", function, prior, blob=True, mode=mode, **extras)
    results = sampler.results
    assert_right(results)
    np.testing.assert_allclose(results.blob, results.samples @ [[1, 2], [1, 0]], atol=1e-13)
    assert (sampler.mode, pool.items) == (mode, sampler.ncall * (mode == "python"))


def test_the_functions_of_dynesty_s_own_pool_trace(monkeypatch):
    for name, value in {"loglike": bowl, "prior_transform": box}.items():
        monkeypatch.setattr(original.pool.FunctionCache, name, value, raising=False)
    for name, value in itertools.product(("logl", "ptform"), (("args", ()), ("kwargs", {}))):
        monkeypatch.setattr(original.pool.FunctionCache, f"{name}_{value[0]}", value[1], False)
    pool = original.pool.Pool(2, bowl, box)  # whose processes would fill that cache
    sampler = solve("NestedSampler", pool.loglike, pool.prior_transform, pool=pool, mode="traced")
    assert_right(sampler.results)


def test_stopping_rules():
    sampler = make()
    with pytest.warns(UserWarning, match="stopped at maxiter"):
        sampler.run_nested(maxiter=50)
    assert sampler.results.niter == 50
    sampler.run_nested(maxcall=2000, add_live=False)
    assert 2000 < sampler.ncall < 4000
    assert len(sampler.results.logl) == sampler.results.niter
    sampler.run_nested(logl_max=-1, dlogz=0)
    assert sampler.results.logl[sampler.results.niter - 1] <= -1 < sampler.results.logl[-100]
    sampler.run_nested(dlogz=0.001)
    assert_right(sampler.results)
    assert sampler.results.importance_weights()[-100:].sum() < 0.001


def test_dynamic_rules_and_batches():
    sampler = make("DynamicNestedSampler")
    sampler.run_nested(n_effective=1500, wt_kwargs={"pfrac": 1.0}, nlive_batch=150)
    assert 1500 <= sampler.n_effective < 2200
    batches = sampler.batch
    sampler.add_batch(nlive=70, mode="manual", logl_bounds=(-9, -4))
    sampler.add_batch(nlive=100, mode="full")
    results = sampler.results
    assert results.batch_nlive.tolist() == [100, *[150] * batches, 70, 100]
    manual = results.logl[results.samples_batch == batches + 1]
    assert -9.5 < manual[0] < manual[-71] <= -4 < manual[-70]
    assert_right(results)
    _, cov = original.utils.mean_and_cov(results.samples, results.importance_weights())
    np.testing.assert_allclose(cov, 0.09 * np.eye(2), atol=0.012)


@BOTH
def test_a_checkpoint_goes_on_exactly(kind, tmp_path, monkeypatch):
    whole, path, files = solve(kind, nlive=40).results, tmp_path / "run.save", []
    sampler = make(kind, nlive=40)
    save = type(sampler).save
    with monkeypatch.context() as patch:
        patch.setattr(type(sampler), "save", lambda *x: (save(*x), files.append(path.read_bytes())))
        sampler.run_nested(checkpoint_file=path, checkpoint_every=0, **SHORT[kind])
    for content in files[2], files[-2]:
        path.write_bytes(content)
        sampler = getattr(dynesty, kind).restore(path)
        assert len(sampler.results.logl) < len(whole.logl)
        sampler.run_nested(resume=True, **SHORT[kind])
        np.testing.assert_array_equal(sampler.results.samples, whole.samples)
        np.testing.assert_array_equal(sampler.results.logz, whole.logz)


def test_what_is_left_to_dynesty_s_loop():
    sampler = make(nlive=10)
    assert len(list(sampler.sample(dlogz=1e3))) == sampler.it - 1
    assert (sampler.mode, sampler.reason) == ("dynesty", "the script calls sample()")
    sampler, lines = make(nlive=10), []
    sampler.run_nested(dlogz=50, print_func=lambda *x, **_: lines.append(x))
    assert (sampler.mode, len(lines)) == ("dynesty", len(sampler.results.logl))
    cube = np.random.default_rng(1).random((10, 2))
    points = [cube, box(cube), np.array(list(map(bowl, box(cube))))]
    assert make(nlive=10, live_points=points).reason == "live_points are given"
    with pytest.raises(ValueError, match='mode is "traced", but live_points'):
        make(nlive=10, live_points=points, mode="traced")
    with pytest.raises(RuntimeError, match='mode="dynesty"'):
        solve(nlive=10).sample()
    with pytest.raises(ValueError, match="Unknown bounding"):
        make(bound="none such")


def test_the_last_live_points():
    sampler = dynesty.NestedSampler(lambda x: -x @ x, lambda u: 6 * u - 3, 2, nlive=30)
    sampler.run_nested(print_progress=False)
    np.testing.assert_allclose(sampler.live_v, 6 * sampler.live_u - 3, atol=1e-12)
    np.testing.assert_allclose(sampler.live_logl, -np.sum(sampler.live_v**2, 1), atol=1e-12)
    np.testing.assert_array_equal(sampler.live_logl, sampler.results.logl[-30:])
