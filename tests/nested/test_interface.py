"""Arguments, errors, results, checkpoints and reproducibility."""

import io
import pickle
import sys

import numpy as np
import pytest
from evidences import PROBLEMS
from scipy import stats

import fastmc as fm
from fastmc import dist
from fastmc._nested import checkpoint
from fastmc._nested.problems import rank_p_value

PRIOR = {"mu": dist.Normal(0, 3), "z": dist.Uniform([0, 0], [4, 4])}
BOX = dist.Uniform(-5, 5)


def log_likelihood(mu, z):
    return -50 * (mu - 1) ** 2 - 8 * np.sum((z - 2) ** 2)


def bowl(x):
    return -8 * np.sum(x**2)


def assert_same(a, b):
    np.testing.assert_array_equal(a.draws, b.draws)
    np.testing.assert_array_equal(a.log_weights, b.log_weights)
    assert (a.log_evidence, a.calls) == (b.log_evidence, b.calls)


@pytest.fixture(scope="module")
def result():
    return fm.nested(log_likelihood, PRIOR, rng=1)


def test_the_threads_change_no_bit():
    problem = PROBLEMS["shells5"]()
    first, *others = (
        fm.nested(problem.log_likelihood, problem.transform, ndim=5, rng=2, threads=threads)
        for threads in (1, 2, 3)
    )
    for other in others:
        assert_same(first, other)


def test_the_processes_change_no_bit():
    options = {"ndim": 2, "live": 30, "mode": "python", "rng": 1}
    function = lambda x: -np.sum(x**2)  # noqa: E731  (by value, since workers cannot import this file)
    assert_same(
        fm.nested(function, BOX, **options), fm.nested(function, BOX, processes=2, **options)
    )


def test_the_result(result):
    count = len(result.draws)
    assert (result.draws.shape, result["z"].shape, list(result)) == (
        (count, 3),
        (count, 2),
        ["mu", "z"],
    )
    assert np.exp(result.log_weights).sum() == pytest.approx(1)
    assert result.log_likelihood[-1] == pytest.approx(
        log_likelihood(result["mu"][-1], result["z"][-1])
    )
    draws = result.resample(4000, rng=1)
    assert draws["z"].std(0) == pytest.approx(0.25, rel=0.08)
    assert abs(np.corrcoef(np.abs(draws["mu"] - 1), np.arange(4000))[0, 1]) < 0.07
    table = result.summary()
    assert table["mu"]["mean"] == pytest.approx(result.expect(lambda mu, z: mu).value)
    assert table["z[1]"]["q95"] == pytest.approx(stats.norm.ppf(0.95, 2, 0.25), abs=0.05)
    assert "log evidence" in str(table)
    assert "z[1]" in table._repr_html_()


def test_saving_and_pickling(result, tmp_path):
    result.save(tmp_path / "result")
    for copy in fm.load(tmp_path / "result"), pickle.loads(pickle.dumps(result)):
        assert_same(result, copy)
        assert repr(copy) == repr(result)


def test_arviz_and_plots(result):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pytest.importorskip("xarray")
    data = result.to_arviz()
    assert data.posterior["z"].shape == (1, int(result.ess), 2)
    assert data.posterior.attrs["log_evidence"] == result.log_evidence.value
    cloud = fm.plot.pairs(result, "z")[1, 0].collections[0].get_offsets()
    assert np.std(cloud) == pytest.approx(0.25, rel=0.1)
    pyplot.close("all")


def test_the_progress_bar_reaches_its_end(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    fm.nested(bowl, BOX, live=50, progress=True, rng=1)
    assert "100%" in sys.stderr.getvalue()


class Fuse:
    """A black box that is interrupted after so many calls."""

    def __init__(self, calls):
        self.left = calls

    def __call__(self, x):
        self.left -= 1
        if self.left == 0:
            raise KeyboardInterrupt
        return bowl(x)


def test_an_interrupted_run_goes_on_exactly(tmp_path):
    options, prior = {"ndim": 2, "live": 40, "mode": "python", "rng": 1}, BOX
    whole = fm.nested(Fuse(-1), prior, **options)
    with pytest.raises(KeyboardInterrupt) as caught:
        fm.nested(Fuse(whole.calls // 2), prior, checkpoint=tmp_path, **options)
    assert 40 < len(caught.value.result.draws) < len(whole.draws)
    assert_same(caught.value.result, fm.load(tmp_path))
    fuse = Fuse(-1)
    assert_same(whole, fm.nested(fuse, prior, checkpoint=tmp_path, **options | {"rng": None}))
    assert -fuse.left < whole.calls


def test_a_killed_run_goes_on_from_its_last_write(tmp_path, monkeypatch, result):
    states, write = [], checkpoint.Checkpoint.write

    def keep_copy(*arguments):
        write(*arguments)
        states.append((tmp_path / "state.npz").read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "write", keep_copy)
        patch.setattr(checkpoint.Checkpoint, "is_due", property(lambda _: len(states) < 20))
        fm.nested(log_likelihood, PRIOR, rng=1, checkpoint=tmp_path)
    for state in states[0], states[-2], states[-1]:
        (tmp_path / "state.npz").write_bytes(state)
        assert_same(result, fm.nested(log_likelihood, PRIOR, rng=1, checkpoint=tmp_path))


def test_the_checkpoint_of_another_run_is_refused(tmp_path):
    usual = {"log_likelihood": bowl, "prior": BOX, "live": 20, "rng": 1, "checkpoint": tmp_path}
    fm.nested(**usual)
    stored = (tmp_path / "state.npz").read_bytes()
    for change, message in [
        ({"live": 30}, "live is 30, but was 20"),
        ({"rng": 2}, "rng differs"),
        ({"ndim": 2}, "parameters"),
        ({"prior": dist.Uniform(-4, 4)}, "the prior gives other values"),
        ({"log_likelihood": lambda x: bowl(x - 1)}, "log_likelihood is .* where it was"),
    ]:
        with pytest.raises(ValueError, match=f"belongs to another run: .*{message}"):
            fm.nested(**usual | change)
    with pytest.raises(ValueError, match="one of nested sampling"):
        fm.sample(bowl, 0.0, checkpoint=tmp_path)
    assert (tmp_path / "state.npz").read_bytes() == stored


@pytest.mark.parametrize(
    ("function", "prior", "options", "error", "message"),
    [
        (bowl, dist.Uniform(0, np.inf), {}, ValueError, "prior must be a proper distribution"),
        (bowl, lambda u: np.inf * u, {"ndim": 2}, ValueError, "prior must be proper"),
        (bowl, lambda u: u[:2], {"ndim": 3}, ValueError, "must return ndim = 3 numbers"),
        (bowl, lambda u: None, {"ndim": 1}, TypeError, "result of the prior transform"),
        (bowl, lambda u: u, {}, TypeError, "ndim is needed"),
        (bowl, PRIOR, {"ndim": 2}, ValueError, "ndim is 2, but prior has 3"),
        (bowl, {"a": (0, 1)}, {}, TypeError, r"prior\['a'\] must be a distribution"),
        (bowl, stats.norm, {}, TypeError, "frozen"),
        (bowl, dist.Wishart(3, np.eye(2)), {}, TypeError, "no quantiles"),
        (bowl, BOX, {"periodic": "y"}, ValueError, "periodic holds 'y'"),
        (bowl, BOX, {"ndim": 5, "live": 4}, ValueError, "live must be at least 7"),
        (lambda x: x, BOX, {"ndim": 2}, ValueError, "must return one number"),
        (lambda x: x[3], BOX, {"ndim": 2}, IndexError, "log_likelihood was given x="),
        (lambda x: -np.inf, BOX, {"live": 10}, ValueError, r"finite at none of \d+ draws"),
        (lambda x: x * np.nan, BOX, {"live": 10}, ValueError, r"NaN or \+inf at \d+"),
    ],
)
def test_bad_input(function, prior, options, error, message):
    with pytest.raises(error, match=message):
        fm.nested(function, prior, **options)


def test_nan_counts_as_zero_with_a_warning():
    with pytest.warns(fm.ConvergenceWarning, match=r"NaN or \+inf at \d+ points, such as x=-"):
        found = fm.nested(lambda x: np.log(x), BOX, rng=1)
    assert found.log_evidence.value == pytest.approx(
        np.log(1.25), abs=4 * found.log_evidence.stderr
    )


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_an_unbounded_likelihood_ends_with_a_warning():
    with pytest.warns(fm.ConvergenceWarning) as caught:
        fm.nested(lambda x: -2 * np.log(np.abs(x - 1)), BOX, live=10, mode="python", rng=1)
    assert any("unbounded" in str(each.message) for each in caught)


def test_the_test_of_ranks():
    ranks = np.random.default_rng(1).random(3000)
    assert rank_p_value(ranks**1.05) == pytest.approx(
        stats.kstest(ranks**1.05, "uniform").pvalue, rel=0.2
    )
    assert rank_p_value(ranks**1.2) < 1e-4


def test_a_stored_result_keeps_its_circles(tmp_path):
    prior = {"phase": dist.Uniform(0, 2 * np.pi)}
    fm.nested(lambda phase: 200 * np.cos(phase), prior, periodic="phase", rng=1).save(
        tmp_path / "a"
    )
    row = fm.load(tmp_path / "a").summary()["phase"]
    assert row["sd"] == pytest.approx(200**-0.5, rel=0.1)
    assert abs(np.sin(row["mean"] / 2)) < 2 * row["mcse"]


def test_a_checkpoint_keeps_the_peaks_of_lost_modes(tmp_path, monkeypatch):
    def spiked(x):
        return np.logaddexp(-x @ x / 2, 14 - 500 * x @ x)

    options, states, write = (
        {"ndim": 4, "rng": 1, "dlogz": 0.9, "live": 200},
        [],
        checkpoint.Checkpoint.write,
    )

    def keep_copy(store, sampler, state, *rest):
        write(store, sampler, state, *rest)
        if state.peaks:
            states.append((tmp_path / "state.npz").read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "write", keep_copy)
        patch.setattr(checkpoint.Checkpoint, "is_due", property(lambda _: not states))
        whole = fm.nested(spiked, BOX, checkpoint=tmp_path, **options)
    (tmp_path / "state.npz").write_bytes(states[0])
    assert_same(whole, fm.nested(spiked, BOX, checkpoint=tmp_path, **options))
