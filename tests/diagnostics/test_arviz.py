"""These pass under ArviZ 0.x and 1.x."""

import warnings

import numpy as np
import pytest
from long_runs import sample

import fastmc as fm

with warnings.catch_warnings(action="ignore"):  # 0.x announces its successor
    az = pytest.importorskip("arviz")

pytestmark = pytest.mark.filterwarnings("ignore:This run may not:fastmc.ConvergenceWarning")


def test_the_summary_of_arviz_is_ours():
    run = sample(draws=300)
    theirs, ours = az.summary(run.to_arviz(), round_to="none"), run.summary()
    assert list(theirs.index) == ours.names
    for name in ("mean", "sd", "ess_bulk"):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-8)
    np.testing.assert_allclose(theirs["r_hat"], ours["rhat"], rtol=1e-8)


def test_statistics_have_their_standard_names():
    run = sample()
    stats = run.to_arviz().sample_stats
    names = "lp acceptance_rate step_size tree_depth n_steps diverging energy reached_max_treedepth"
    assert {stats[name].dims for name in names.split()} == {("chain", "draw")}
    assert stats["diverging"].dtype == bool
    energy = stats["energy"].values
    np.testing.assert_allclose(az.bfmi(energy), fm.diagnostics.bfmi(run.stats["energy"]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:arviz")
def test_arviz_plots_the_trace(pyplot):
    az.plot_trace(sample().to_arviz(), backend="matplotlib")
    assert sum(len(axes.lines) for axes in pyplot.gcf().axes) >= 12


def test_walkers_and_mapped_draws(tmp_path):
    run = sample("Ensemble", draws=5, checkpoint=tmp_path)
    posterior = run.to_arviz().posterior
    assert dict(posterior["mu"].sizes) == {"chain": 8, "draw": 5, "mu_dim_0": 2}
    np.testing.assert_array_equal(posterior["sd"], run["sd"])
