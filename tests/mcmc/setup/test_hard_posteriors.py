"""Funnels, minor modes and slow directions, under the default settings."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import invariance
import numpy as np
import pytest
from reference import assert_mean, assert_moments
from scipy import special, stats

import fastmc as fm
from fastmc import dist

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS = {"mu": 0.0, "tau": fm.Positive(1.0), "theta": np.zeros(8)}


def normal(x):
    return -0.5 * np.sum(x**2)


def schools(mu, tau, theta):
    prior = normal(mu / 5) + normal(tau / 5) + dist.Normal(mu, tau).logpdf(theta).sum()
    return prior + normal((EFFECTS - theta) / ERRORS)


def hierarchies(run):
    return getattr(run._driver.sampler.space.transform, "hierarchies", [])


def test_a_centred_hierarchy_is_sampled_down_into_its_neck():
    grid = np.arange(0.005, 40, 0.01)
    laws = (stats.multivariate_normal(cov=np.diag(ERRORS**2 + t * t) + 25) for t in grid[5::10])
    weights = special.softmax([law.logpdf(EFFECTS) for law in laws] - grid[5::10] ** 2 / 50)
    run = fm.sample(schools, SCHOOLS, draws=2500, rng=1)
    assert_mean(run["tau"], weights @ grid[5::10], 0.005)
    assert_mean(run["tau"] < 0.2, weights[:2].sum())
    point = {name: run[name][0, 0] for name in run}
    assert run.log_prob[0, 0] == pytest.approx(schools(**point))
    # The tuning is in the coordinates of a kernel that it is given to.
    metric = run.tuning[0]["metric"]
    variances = np.diagonal(metric) if metric.ndim == 2 else metric
    assert 0.1 < variances[-1] / run["theta"][..., -1].var() < 3


def test_the_members_of_a_narrow_hierarchy_are_fitted_without_the_trend():
    powers = np.linspace(-1.7, 1.7, 40)[:, None] ** np.arange(4)
    counts = np.random.default_rng(0).poisson(np.exp(powers @ [4, 1.2, 0.1, -0.2]))

    def log_prob(beta, sd, noise):
        log_rates = powers @ beta + noise
        return counts @ log_rates - np.exp(log_rates).sum() + dist.Normal(0, sd).logpdf(noise).sum()

    init = {"beta": np.zeros(4), "sd": fm.Bounded(1.0, 0, 5), "noise": np.zeros(40)}
    run = fm.sample(log_prob, init, rng=1)
    (fitted,) = hierarchies(run)
    assert np.mean(fitted.observed**2 * fitted.precisions) < 2  # 1 for the noise of the counts
    assert run.stats["n_steps"].mean() < 30


@pytest.mark.parametrize("power", [1, 0.5, -0.5], ids=["deviation", "variance", "precision"])
def test_the_scale_of_a_funnel_may_take_any_form(power):
    def log_prob(x):
        return normal(x[-1] / 3) + dist.Normal(2, np.exp(power * x[-1])).logpdf(x[:-1]).sum()

    x = fm.sample(log_prob, np.zeros(7), rng=1).draws
    assert_moments(x[..., -1], 0, 3)
    assert_moments((x[..., 0] - 2) * np.exp(-power * x[..., -1]), 0, 1)


@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")
def test_other_models_with_a_scale_keep_their_coordinates():
    design = np.random.default_rng(0).normal(size=(8, 5))

    def regression(beta, sd):
        return dist.Normal(design @ beta, sd).logpdf(EFFECTS).sum() + normal(beta) - sd

    def non_centred(mu, tau, theta):
        return normal(theta) + normal(mu) - tau + normal((EFFECTS - mu - tau * theta) / ERRORS)

    short = {"warmup": 10, "draws": 10, "rng": 1}
    assert not hierarchies(
        fm.sample(regression, {"beta": np.zeros(5), "sd": fm.Positive(1.0)}, **short)
    )
    assert not hierarchies(fm.sample(non_centred, SCHOOLS, **short))
    assert not hierarchies(fm.sample(schools, SCHOOLS, kernel=fm.NUTS(), **short))


@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")
def test_a_hierarchy_resumes_bit_for_bit(tmp_path):
    call = {"log_prob": schools, "init": SCHOOLS, "rng": 1, "warmup": 200}
    fm.sample(**call, draws=30, checkpoint=tmp_path / "run")
    resumed = fm.sample(**call, draws=60, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws[:2], fm.sample(**call, draws=60, chains=2).draws)


@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")
def test_simulation_based_calibration():
    """The rank of a true parameter among the draws is uniform (Talts et al. 2018).

    That of the log likelihood is too, which a sampler that ignores the data would fail.
    """
    rng, ranks, exposures = np.random.default_rng(0), [], np.array([1.0, 2, 4, 8, 16])
    for _ in range(100):
        mu, tau = rng.normal(), abs(rng.normal(0, 0.7))
        rates = rng.normal(mu, tau, 5)
        counts = rng.poisson(exposures * np.exp(rates))

        def likelihood(rates, counts=counts):
            return np.sum(counts * rates - exposures * np.exp(rates), -1)

        def log_prob(mu, tau, rates):
            prior = normal(mu) + normal(tau / 0.7) + normal((rates - mu) / tau) - 5 * np.log(tau)
            return prior + likelihood(rates)

        init = {"mu": 0.0, "tau": fm.Positive(1.0), "rates": np.zeros(5)}
        run = fm.sample(log_prob, init, chains=1, draws=99, thin=5, rng=rng)
        truths = mu, tau, rates[0], likelihood(rates)
        draws = run["mu"], run["tau"], run["rates"][..., 0], likelihood(run["rates"])
        ranks.append([np.sum(x < truth) for x, truth in zip(draws, truths, strict=True)])
    shares = (np.array(ranks) + rng.random((len(ranks), 4))) / 100
    for column in shares.T:
        assert stats.kstest(column, "uniform").pvalue > 1e-4
        assert stats.kstest(np.abs(2 * column - 1), "uniform").pvalue > 1e-4  # the spread


def test_halved_steps_keep_a_funnel_for_which_the_step_is_too_long():
    def exact_draws(rng, count):
        v, z = rng.normal(size=(2, count))
        return np.column_stack([v, z * np.exp(v / 2)])

    def standardise(run):
        v, x = np.moveaxis(run.draws, 2, 0)
        return [v, x * np.exp(-v / 2)]

    def log_prob(x):
        return normal(x[0]) + normal(x[1] * np.exp(-x[0] / 2)) - x[0] / 2

    def is_halved(run):
        assert np.mean(run.stats["n_steps"] >= 2 ** (run.stats["tree_depth"] + 1)) > 0.1
        assert run.stats["diverging"].mean() < 1e-3

    known = invariance.Known(log_prob, np.zeros(2), exact_draws, standardise)
    kernel = fm.NUTS(step_size=1.0, metric="unit", max_halvings=8, trajectories=2)
    invariance.assert_invariant(known, kernel, warmup=0, inspect=is_halved)


def test_shorter_steps_in_a_neck_keep_the_target():
    def exact_draws(rng, chains):
        v, z = rng.normal(size=(2, chains))
        return np.column_stack([v, z * np.exp(v)])

    def standardise(run):
        v, x = np.moveaxis(run.draws, 2, 0)
        return [v, x * np.exp(-v)]

    def log_prob(x):
        return normal(x[0]) + normal(x[1] * np.exp(-x[0])) - x[0]

    def is_shorter_in_the_neck(run):
        is_deep = run.draws[..., 0] < -2
        assert run.stats["acceptance_rate"][is_deep].mean() > 0.35  # the usual step gives 0.2

    known = invariance.Known(log_prob, np.zeros(2), exact_draws, standardise)
    kernel = fm.NUTS(step_size=0.5, metric="unit", max_halvings=8, trajectories=3)
    invariance.assert_invariant(known, kernel, inspect=is_shorter_in_the_neck)


def test_a_curved_valley_gets_several_trajectories_to_a_step():
    def log_prob(x):
        return normal(x[0]) + normal(4 * (x[1] - x[0] ** 2))

    with warnings.catch_warnings(action="ignore"):
        default, plain = (fm.sample(log_prob, [0, 0], kernel=k, rng=1) for k in (None, fm.NUTS()))
    assert max(tuning.get("trajectories", 1) for tuning in default.tuning) > 1
    assert all("trajectories" not in tuning for tuning in plain.tuning)
    assert_moments(default.draws[..., 0], 0, 1)


def two_modes(width, log_mass):
    """A standard normal at 0, and another of that width and mass at 60 along each axis."""

    def log_prob(x):
        other = normal((x - 60) / width) - x.size * np.log(width) + log_mass
        return np.logaddexp(normal(x), other)

    return log_prob


def test_a_stranded_chain_is_rescued_and_the_others_stay_as_they_were(tmp_path):
    call = {"log_prob": two_modes(1, -44), "init": np.zeros(3), "rng": 1}
    starts = np.outer([0, 0, 60, 0], np.ones(3))
    runs = []
    with ThreadPoolExecutor(2) as pool:
        for options in ({"threads": 1}, {"threads": 2}, {"executor": pool}):
            with pytest.warns(UserWarning, match="Chain 2 was stranded 4.* new start") as caught:
                runs.append(fm.sample(**call, starts=starts, **options).draws)
            assert [each.category for each in caught] == [UserWarning]
    for _ in range(2):  # the second call only reads the checkpoint
        with pytest.warns(UserWarning, match="Chain 2 was stranded"):
            runs.append(fm.sample(**call, starts=starts, checkpoint=tmp_path / "run").draws)
    assert all(np.array_equal(draws, runs[0]) for draws in runs)
    assert_moments(runs[0], 0, 1)
    assert np.unique(runs[0][:, -1, 0]).size == 4
    np.testing.assert_array_equal(fm.sample(**call, starts=starts[:2], chains=2).draws, runs[0][:2])


@pytest.mark.parametrize("width", [1e-3, 3])
def test_a_mode_of_equal_mass_is_never_hidden_however_low(width):
    starts = np.outer([0, 0, 60, 60], np.ones(30))
    with pytest.warns(fm.ConvergenceWarning, match="separate modes") as caught:
        run = fm.sample(two_modes(width, 0), np.zeros(30), starts=starts, draws=200, rng=1)
    assert "stranded" not in str(caught[0].message)
    assert abs(run.log_prob[0].mean() - run.log_prob[3].mean()) > 30
