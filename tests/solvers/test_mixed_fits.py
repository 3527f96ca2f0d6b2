"""What a mixed fit reports, against statsmodels and against formulas on full matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import glmcred


@pytest.fixture(scope="module")
def trends():
    """Twenty-five levels of very different sizes, each with its own level and trend."""
    rng = np.random.default_rng(4)
    g = np.repeat(np.arange(25), np.arange(2, 27))
    x = rng.normal(2, 1, len(g))
    y = rng.normal(0, 0.7, 25)[g] + (1 + rng.normal(0, 0.4, 25)[g]) * x + rng.normal(0, 1.5, len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y})


@pytest.mark.parametrize("effects", ["1", "1 + x"])
def test_aic_and_bic_count_the_variances_as_statsmodels_does(effects, trends):
    expected = smf.mixedlm("y ~ x", trends, groups="g", re_formula=effects).fit(reml=False)
    fit = glmcred.fit(f"y ~ x + ({effects} | g)", trends, variance="ml")
    assert (fit.aic, fit.bic) == pytest.approx((expected.aic, expected.bic), abs=1e-3)


def test_z_with_a_slope_is_the_share_of_the_prior_variance_that_the_rows_remove(trends):
    fit = glmcred.fit("y ~ x + (1 + x | g)", trends)
    spread = np.sqrt(fit.variances.iloc[:2].to_numpy())
    prior = np.outer(spread, spread) * np.where(np.eye(2), 1, fit.correlations.iloc[0])
    average, expected = np.array([1, trends.x.mean()]), []
    for _, rows in trends.groupby("g"):
        z = np.column_stack([np.ones(len(rows)), rows.x])
        total = z @ prior @ z.T + fit.dispersion * np.eye(len(z))
        shared = z @ prior @ average
        expected.append(shared @ np.linalg.solve(total, shared) / (average @ prior @ average))
    found = fit.levels("g").z.loc[[str(level) for level in range(25)]]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_errors_on_thin_levels_come_from_the_whole_curvature_of_laplaces_likelihood():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3))
    y = rng.poisson(np.exp(-2 + 0.5 * x + rng.normal(0, 1.5, (400, 1))))
    data = {"y": y.ravel(), "x": x.ravel(), "g": np.repeat(np.arange(400), 3)}
    fit = glmcred.fit("y ~ x + (1 | g)", data, family="poisson", method="laplace")

    def loglik(point):
        """One level at a time, by Newton's method."""
        base, variance, u = np.exp(point[0] + point[1] * x), point[2] ** 2, np.zeros(400)
        for _ in range(60):
            mean = base.sum(axis=1) * np.exp(u)
            u += np.clip((y.sum(axis=1) - mean - u / variance) / (mean + 1 / variance), -1, 1)
        rows = stats.poisson.logpmf(y, base * np.exp(u)[:, None]).sum()
        return rows - np.sum(u**2 / variance + np.log1p(variance * mean)) / 2

    peak = np.append(fit.params, np.sqrt(fit.variances["g"]))
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(peak, loglik))))
    np.testing.assert_allclose(fit.bse, errors[:2], rtol=3e-3)
    assert fit.aic == pytest.approx(2 * 3 - 2 * loglik(peak), abs=1e-6)
