import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import buhlmann_straub, exponential, premium, survival, weighted
from glmcred.errors import DataError, ModelError
from tests.credibility.books import COLUMNS, best_linear, panel, same, wen


def blend(table, values, fit):
    """The brute-force predictor of each group's mean of `values`, at the fit's variances."""
    covariance = fit.between * same(table.g) + np.diag(fit.within / table.w)
    return best_linear(values, covariance, fit.between * same(table.g, fit.table.index), 0)[0]


@pytest.mark.parametrize("loading", [0.01, 0.2])
def test_exponential_is_the_best_linear_predictor_of_the_moment_generating_function(loading):
    table = panel(1)
    grown = np.exp(loading * table.x)
    plain = buhlmann_straub(table.assign(x=grown), **COLUMNS)
    fit = exponential(table, **COLUMNS, loading=loading)
    assert_allclose(fit.predict(), np.log(blend(table, grown, plain)) / loading)
    moved = exponential(table.assign(x=table.x + 1e6), **COLUMNS, loading=loading)
    assert_allclose(moved.predict() - 1e6, fit.predict())


def test_with_no_loading_they_are_buhlmann_straub():
    table = panel(2)
    expected = buhlmann_straub(table, **COLUMNS).predict()
    assert_allclose(exponential(table, **COLUMNS, loading=1e-13).predict(), expected, rtol=1e-10)
    assert_allclose(weighted(table, **COLUMNS, tilt=lambda x: 1).predict(), expected)


@pytest.mark.parametrize(
    ("tilt", "h"),
    [("esscher", lambda x: np.exp(0.1 * x)), ("kamps", lambda x: 1 - np.exp(-0.1 * x))],
)
def test_weighted_is_a_ratio_of_best_linear_predictors(tilt, h):
    table = panel(3)
    fit = weighted(table, **COLUMNS, tilt=tilt, loading=0.1)
    expected = blend(table, table.x * h(table.x), fit) / blend(table, h(table.x), fit)
    assert_allclose(fit.predict(), expected)
    assert_allclose(weighted(table, **COLUMNS, tilt=h).table, fit.table)


@pytest.mark.parametrize(
    ("model", "options", "truth"),
    [
        (exponential, {"loading": 0.2}, lambda m: m * np.expm1(0.2) / 0.2),
        (weighted, {"tilt": "esscher", "loading": 0.2}, lambda m: m * np.exp(0.2)),
        (survival, {"principle": "variance", "loading": 0.5}, lambda m: 1.5 * m),
    ],
)
def test_in_simulation_they_beat_both_own_and_collective_experience(model, options, truth):
    rng = np.random.default_rng(4)
    means = rng.gamma(12, 1 / 6, 600)
    g = np.repeat(np.arange(600), 6)
    table = pd.DataFrame({"g": g, "x": rng.poisson(means[g])})
    fit = model(table, ratio="x", group="g", **options)
    terms = {"principle": options.get("tilt", "exponential")} | options
    terms.pop("tilt", None)
    own = np.array([premium(losses, **terms) for losses in table.x.to_numpy().reshape(600, 6)])
    errors = [
        np.mean((guess - truth(means)) ** 2) for guess in (fit.predict(), own, fit.collective)
    ]
    assert errors[0] < 0.75 * min(errors[1:])
    assert_allclose(fit.predict().mean(), truth(means).mean(), rtol=0.05)


@pytest.mark.filterwarnings("ignore:The between variance")
def test_survival_integrates_the_variances_of_the_indicators():
    table = panel(5).round({"x": 0})
    fit = survival(table, **COLUMNS)
    volume = table.groupby("g").w.sum()
    within = between = 0
    for x in np.arange(table.x.min(), table.x.max()):
        event = table.assign(x=1.0 * (table.x > x))
        share = (event.x * event.w).groupby(event.g).sum() / volume
        scatter = event.w @ (event.x - share[event.g].to_numpy()) ** 2 / (len(table) - 12)
        squares = volume @ (share - np.average(share, weights=volume)) ** 2
        within += scatter
        between += (squares - 11 * scatter) / (volume.sum() - volume @ volume / volume.sum())
    assert_allclose([fit.within, fit.between], [within, between])
    assert_allclose(fit.survival([50, 52])[52], blend(table, table.x > 52, fit))
    assert_allclose(fit.predict(), blend(table, table.x, fit))


def test_survival_of_zero_one_claims_is_buhlmann_in_wen_2012():
    table = wen("wen_ten_policies")
    fit = survival(table, ratio="claim", group="policy", principle="proportional_hazard", index=2)
    assert_allclose(fit.table["z"], 0.77264, atol=5e-6)
    assert_allclose(fit.predict()[1], np.sqrt(0.77264 * 0.6 + 0.22736 * 0.23), atol=5e-6)


def test_bad_terms():
    with pytest.raises(ModelError, match="loading is None"):
        weighted(panel(1), **COLUMNS, tilt="esscher")
    with pytest.raises(DataError, match="negative or infinite tilt"):
        weighted(panel(1), **COLUMNS, tilt=lambda x: x - 50)
    with pytest.raises(ModelError, match="it was given alpha"):
        survival(panel(1), **COLUMNS, principle="variance", alpha=1)
