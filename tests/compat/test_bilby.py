"""The plug-in, run by bilby itself."""

import importlib.metadata
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

X = np.linspace(0, 1, 20)
Y = 2 * X + 1 + 0.1 * np.random.default_rng(1).normal(size=20)


def line(x, slope, offset):
    return slope * x + offset


@pytest.fixture
def bilby(monkeypatch):
    """A checkout that is not installed has no entry point, and gets the one of pyproject.toml."""
    bilby = pytest.importorskip("bilby")
    samplers = bilby.core.sampler.IMPLEMENTED_SAMPLERS._samplers
    if "fastmc" not in samplers:
        project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
        value = project["project"]["entry-points"]["bilby.samplers"]["fastmc"]
        entry = importlib.metadata.EntryPoint("fastmc", value, "bilby.samplers")
        monkeypatch.setitem(samplers, "fastmc", entry)
    # This would ask pip for a list of all packages, which takes seconds.
    monkeypatch.setattr(bilby.core.sampler, "env_package_list", lambda **_: None)
    return bilby


def solve(bilby, folder, priors, likelihood=None, **options):
    likelihood = likelihood or bilby.likelihood.GaussianLikelihood(X, Y, line, 0.1)
    options = {"save": False, "npoints": 200, "seed": 1} | options
    return bilby.run_sampler(likelihood, priors, sampler="fastmc", outdir=str(folder), **options)


def normal_evidence(mean, cov):
    design = np.c_[X, np.ones(20)]
    return stats.multivariate_normal.logpdf(
        Y, design @ mean, design @ cov @ design.T + np.eye(20) / 100
    )


def assert_right(result, truth):
    assert result.log_evidence == pytest.approx(truth, abs=4 * result.log_evidence_err)


def test_a_line_is_traced_saved_and_right(bilby, tmp_path):
    priors = {"slope": bilby.prior.Gaussian(1, 2), "offset": bilby.prior.Gaussian(0, 1)}
    solve(bilby, tmp_path, priors, save=True, label="fit")
    result = bilby.read_in_result(tmp_path / "fit_result.json")
    assert result.meta_data["fastmc"] == {"mode": "traced", "reason": None}
    assert_right(result, normal_evidence([1, 0], np.diag([4, 1])))
    slope = result.posterior["slope"]
    assert slope.mean() == pytest.approx(np.polyfit(X, Y, 1)[0], abs=0.3 * slope.std())
    assert [path.name for path in tmp_path.iterdir() if "resume" in path.name] == []


def test_constraints_fixed_values_ratios_and_parameters_as_state(bilby, tmp_path):
    class Bowl(bilby.Likelihood):
        def log_likelihood(self):
            a, b, width = (self.parameters[name] for name in ("a", "b", "width"))
            return stats.norm.logpdf(a, 0.7, width) + stats.norm.logpdf(b, 0.2, width)

        def noise_log_likelihood(self):
            return -7.0

    box = {"a": bilby.prior.Uniform(0, 1), "b": bilby.prior.Uniform(0, 1, boundary="periodic")}
    priors = bilby.prior.PriorDict(
        box | {"width": 0.05, "gap": bilby.prior.Constraint(0, 1)},
        conversion_function=lambda x: x | {"gap": x["a"] - x["b"]},
    )
    result = solve(bilby, tmp_path, priors, Bowl(), npoints=1000, mode="traced")
    assert_right(result, math.log(2))
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 7)


@pytest.mark.filterwarnings("ignore::fastmc.SlowPathWarning")
@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")  # bilby's, with NumPy 2.5
def test_a_joint_prior(bilby, tmp_path):
    cov = np.array([[1, 0.5], [0.5, 1]]) / 20
    joint = bilby.prior.MultivariateGaussianDist(["slope", "offset"], mus=[2, 1], covs=cov)
    priors = {name: bilby.prior.MultivariateGaussian(joint, name) for name in joint.names}
    assert_right(solve(bilby, tmp_path, priors, npoints=50), normal_evidence([2, 1], cov))


def test_the_usual_priors_trace(bilby, tmp_path):
    from fastmc.compat.bilby import Fastmc

    prior = bilby.prior
    priors = {
        "slope": prior.LogUniform(0.1, 5),
        "offset": prior.TruncatedGaussian(1, 2, 0, 5),
        "a": prior.Sine(),
        "b": prior.Cosine(),
        "c": prior.PowerLaw(2, 0, 5),
        "d": prior.Beta(2, 3),
        "e": prior.LogNormal(0, 1),
        "f": prior.Interped(np.linspace(0, 5, 9), np.linspace(1, 2, 9) ** 4),
    }
    likelihood = bilby.likelihood.GaussianLikelihood(X, Y, line, 0.1)
    options = {"nlive": 300, "dlogz": 1e9, "mode": "traced", "seed": 1, "soft_init": True}
    points = Fastmc(likelihood, priors, str(tmp_path), **options).run_sampler().nested_samples
    for name in "abcdef":  # on which the likelihood does not depend
        assert stats.kstest(points[name], priors[name].cdf).pvalue > 1e-4
