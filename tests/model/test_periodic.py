"""Periodic parameters, against von Mises laws that lie across the seam."""

import json

import numpy as np
import pytest
from scipy import special, stats

import fastmc as fm
from fastmc import dist
from fastmc.diagnostics import mcse

TURN = 2 * np.pi


class Langevin(fm.mcmc.GradientKernel):
    def proposal(self, x, gradient, step):
        return dist.Normal(x + step**2 / 2 * gradient, step)


def around(kappa, centre=0.05):
    return lambda a: kappa * np.cos(a - centre)


def assert_von_mises(run, kappa, centre=0.05):
    assert run.draws.min() >= 0
    assert run.draws.max() <= TURN
    moments = np.stack([np.cos(run.draws - centre), np.sin(run.draws - centre)], -1)
    misses = moments.mean((0, 1)) - [special.i1e(kappa) / special.i0e(kappa), 0]
    assert np.all(np.abs(misses) < 4.5 * mcse(moments, dependent=run.dependent))
    assert np.allclose(run.log_prob, kappa * moments[..., 0])


@pytest.mark.parametrize("kappa", [0.0, 1.0, 30.0])
@pytest.mark.parametrize(
    "kernel",
    [
        None,
        fm.HMC(),
        fm.RandomWalk(),
        fm.Slice(),
        fm.Ensemble(),
        Langevin(),
        fm.Tempering(),
        fm.MetropolisHastings(lambda a: dist.Normal(a + 0.1, 0.7 + 0.3 * np.cos(a))),
        fm.Independence(dist.VonMises(0.5, 0.0)),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_von_mises_across_the_seam(kernel, kappa):
    init = fm.Periodic(3.0, 0, TURN)
    run = fm.sample(around(kappa), init, kernel=kernel, draws=2000, thin=4, rng=1)
    assert_von_mises(run, kappa)


@pytest.mark.parametrize(("mode", "draws"), [("traced", 30_000), ("python", 1000)])
def test_a_fitted_proposal_keeps_the_law_on_the_circle(mode, draws):
    target = fm.Target(around(3), fm.Periodic(3.0, 0, TURN), mode=mode)
    kernel = fm.FittedProposal() if mode == "traced" else None
    assert_von_mises(fm.sample(target, kernel=kernel, draws=draws, rng=1), 3)


def test_gibbs_wraps_its_draws():
    kernel = fm.Gibbs(lambda a: dist.VonMises(3.0, 0.05))
    assert_von_mises(fm.sample(around(3), fm.Periodic(0, 0, TURN), kernel=kernel, rng=2), 3)


def test_a_flat_circle_costs_nuts_few_steps():
    run = fm.sample(lambda a: 0.0, fm.Periodic(np.ones(3), 0, 24), rng=3)
    assert run.stats["n_steps"].mean() < 16
    assert stats.kstest(run.draws[:, ::5].ravel(), stats.uniform(0, 24).cdf).pvalue > 1e-3


@pytest.mark.parametrize("kappa", [2.0, 1e10])
def test_summary_is_circular(kappa):
    def log_prob(x, hour):
        return -(x**2) / 2 - 2 * kappa * np.sin(hour / 24 * np.pi) ** 2

    run = fm.sample(log_prob, {"x": 0.0, "hour": fm.Periodic(7, 0, 24)}, rng=4, target_ess=1500)
    row, hours = run.summary()["hour"], run["hour"]
    assert row["mean"] == pytest.approx(stats.circmean(hours, 24))
    assert row["sd"] == pytest.approx(stats.circstd(hours, 24), 1e-4)
    assert min(row["mean"], 24 - row["mean"]) < 4.5 * row["mcse"] < row["sd"] / 3
    assert 0 < row["q95"] < 12 < row["q05"] < 24
    assert row["rhat"] < 1.01


@pytest.mark.parametrize("method", ["sample", "nested"])
def test_an_angle_that_a_function_returns_stays_circular(method):
    def log_prob(x, a):
        return around(8, 6.2)(a) - x**2 / 2

    if method == "sample":
        result = fm.sample(log_prob, {"x": 0.0, "a": fm.Periodic(1, 0, TURN)}, rng=1)
    else:
        prior = {"x": dist.Normal(), "a": dist.Uniform(0, TURN)}
        result = fm.nested(log_prob, prior, periodic="a", rng=1)
    value, error = result.expect(lambda a: [a, 90 - np.degrees(a), np.cos(a - 6.2), a < 3])
    exact = [6.2, 90 - np.degrees(6.2), special.i1e(8) / special.i0e(8)]
    exact.append(stats.vonmises(8).sf(TURN - 6.2))
    assert np.all(np.abs(value - exact) < 4.5 * error)
    row = result.summary(result.map(lambda a: {"degrees": np.degrees(a)}))["degrees"]
    for name in ("mean", "sd", "q05", "q95", "mcse"):
        assert row[name] == pytest.approx(np.degrees(result.summary()["a"][name]))
    assert error[0] == pytest.approx(np.radians(row["mcse"]), 0.2)


def test_saved_runs_and_checkpoints_stay_circular(tmp_path):
    def sample(draws, **options):
        return fm.sample(around(30), fm.Periodic(1, 0, TURN), draws=draws, rng=5, **options)

    def version(name):
        with np.load(tmp_path / name) as file:
            return json.loads(str(file["header"]))["version"]

    whole = sample(1000)
    sample(700, checkpoint=tmp_path / "folder")
    assert np.array_equal(sample(1000, checkpoint=tmp_path / "folder").draws, whole.draws)
    whole.save(tmp_path / "run")
    for name in ("run", "folder"):
        assert fm.load(tmp_path / name).summary()["x"] == pytest.approx(whole.summary()["x"])
    fm.sample(lambda x: -x, fm.Positive(1), rng=1).save(tmp_path / "plain")
    assert [version("run"), version("folder/state.npz"), version("plain")] == [2, 2, 1]


def test_evidence_covers_one_turn():
    kernel = fm.Tempering(reference=dist.Uniform(0, 24))
    run = fm.sample(
        lambda h: 3 * np.cos(h / 24 * TURN), fm.Periodic(1, 0, 24), kernel=kernel, rng=6
    )
    value, error = run.log_evidence
    assert abs(value - np.log(24 * special.i0(3))) < 4.5 * error


@pytest.mark.parametrize("kernel", [None, fm.RandomWalk()], ids=repr)
@pytest.mark.parametrize("centre", [0.0, 0.05, -0.2])
def test_bounded_angle_with_mass_at_the_seam_warns(centre, kernel):
    with pytest.warns(fm.ConvergenceWarning, match=r"fm\.Periodic\(x, 0, 6\.28319\)"):
        fm.sample(around(30, centre), fm.Bounded(0.1, 0, TURN), kernel=kernel, rng=0)


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda p: 0.0,
        lambda p: -5 * p,
        lambda p: -np.log(p * (1 - p)) / 2,
        lambda p: 9 * (p - 0.5) ** 2,
        lambda p: -30 * np.cos(TURN * p),
    ],
)
def test_other_bounded_densities_do_not(log_prob):
    fm.sample(log_prob, fm.Bounded(0.4, 0, 1), draws=2000, rng=1)


def test_bad_input():
    assert fm.Periodic(-1, 0, 24).value == 23
    with pytest.raises(ValueError, match="high must be above low"):
        fm.Periodic(0, 1, 1)
    with pytest.raises(ValueError, match="high must be finite"):
        fm.Periodic(0, 0, np.inf)
    with pytest.raises(ValueError, match="outside its Periodic range"):
        fm.sample(around(1), fm.Periodic(1, 0, TURN), kernel=fm.Independence(dist.Uniform(-3, 3)))
