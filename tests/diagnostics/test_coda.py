import numpy as np
import pytest
from chains import autoregression
from reference import assert_close
from scipy import linalg, stats

import fastmc as fm
from fastmc import diagnostics as dg
from fastmc.diagnostics._coda import cramer_von_mises_tail


def spectrum_at_zero(x):
    """Yule-Walker fits by SciPy, with the order chosen by AIC."""
    n, centred = len(x), x - x.mean()
    covariance = np.correlate(centred, centred, "full")[n - 1 :] / n
    fits = [(n * np.log(covariance[0]), covariance[0] * n / (n - 1))]
    for order in range(1, int(10 * np.log10(n)) + 1):
        weights = linalg.solve_toeplitz(covariance[:order], covariance[1 : order + 1])
        noise = covariance[0] - weights @ covariance[1 : order + 1]
        density = noise * n / (n - order - 1) / (1 - weights.sum()) ** 2
        fits.append((n * np.log(noise) + 2 * order, density))
    return min(fits)[1]


def test_geweke_is_the_difference_over_its_spectral_error():
    x = autoregression(0.8, (1, 1000), 1)[0] + autoregression(-0.5, (1, 1000), 2)[0]
    early, late = x[:101], x[499:]
    error = np.sqrt(spectrum_at_zero(early) / 101 + spectrum_at_zero(late) / 501)
    assert dg.geweke(x) == pytest.approx((early.mean() - late.mean()) / error, rel=1e-9)


def test_geweke_scores_of_stationary_chains_are_standard_normal():
    scores = dg.geweke(autoregression(0.5, (4, 4000, 100)))
    assert scores.shape == (4, 100)
    assert_close(scores.mean(), 0, 1 / 20)
    assert_close(scores.std(), 1, 1 / np.sqrt(800))


def test_the_law_of_the_cramer_von_mises_statistic():
    # Anderson and Darling's 10%, 5% and 1% points.
    found = cramer_von_mises_tail(np.array([0.34730, 0.46136, 0.74346, 0, 1e6]))
    np.testing.assert_allclose(found, [0.1, 0.05, 0.01, 1, 0], atol=1e-5)


def test_heidelberger_welch_holds_its_level_and_its_interval_covers():
    result = dg.heidelberger_welch(10 + autoregression(0.5, (2, 3000, 300)))
    assert_close(np.mean(result.burn_in != 0), 0.05, np.sqrt(0.05 * 0.95 / 600))
    passed = result.stationary
    assert result.precise[passed].all()
    assert_close(np.mean((abs(result.mean - 10) < result.halfwidth)[passed]), 0.95, 0.009)
    assert len(repr(result)) < 700


def test_a_transient_is_dropped_and_a_trend_never_passes():
    draws = autoregression(0.3, (2, 2000, 2))
    assert dg.burn_in(draws) == 0
    draws[1, :550, 0] += 5
    assert dg.heidelberger_welch(draws, alpha=0.001).burn_in[1, 0] == 600
    assert dg.burn_in(draws) == 600
    assert dg.geweke(draws)[1, 0] > 10
    draws[0, :950, 1] += 5
    assert not dg.heidelberger_welch(draws).stationary[0, 1]
    with pytest.warns(fm.ConvergenceWarning, match=r"chain 0 of x\[1\] is not stationary"):
        assert dg.burn_in(draws) == 1000


def test_raftery_lewis_on_independent_draws():
    result = dg.raftery_lewis(autoregression(0.0, (1, 100_000))[0])
    assert result.minimum == 3746
    assert result.thin == 1
    assert result.dependence == pytest.approx(1, abs=0.04)


def test_raftery_lewis_on_a_chain_of_two_states():
    on, off, generator = 0.02, 0.08, np.random.default_rng(0)
    stays = np.column_stack([generator.geometric(p, 20_000) for p in (on, off)])
    draws = np.repeat(np.tile([1.0, 0.0], 20_000), stays.ravel())
    result = dg.raftery_lewis(draws, quantile=0.1, accuracy=0.01)
    needed = (2 - on - off) * on * off / (on + off) ** 3 * (stats.norm.ppf(0.975) / 0.01) ** 2
    steps = np.log(0.001 * (on + off) / off) / np.log(1 - on - off)
    assert result.total == pytest.approx(needed + steps, rel=0.05)
    assert result.burn_in == pytest.approx(steps, abs=3)


def test_raftery_lewis_thins_a_chain_with_memory():
    assert dg.raftery_lewis(autoregression(0.95, (1, 50_000))[0]).thin > 1


def test_short_and_constant_chains():
    with pytest.raises(ValueError, match="at least 3746 draws"):
        dg.raftery_lewis(autoregression(0.0, (1, 1000)))
    with pytest.raises(ValueError, match="overlap"):
        dg.geweke(np.arange(100), 0.6, 0.5)
    with pytest.warns(fm.ConvergenceWarning, match="chain 0 of x is constant"):
        assert np.isnan(dg.geweke(np.ones(100)))
