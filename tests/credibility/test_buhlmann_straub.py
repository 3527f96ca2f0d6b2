import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import buhlmann_straub
from glmcred.errors import DataError, ModelError, ModelWarning
from tests.credibility.books import (
    COLUMNS,
    assert_reml_optimum,
    assert_unbiased,
    best_linear,
    panel,
    published,
    same,
    wen,
)

ESTIMATORS = ["unbiased", "iterative", "reml"]


@pytest.mark.parametrize(
    ("name", "collective", "within", "between", "z"),
    [
        ("wen_twelve_policies", 0.20833, 0.134259, 0.034680, 0.72091),
        ("wen_ten_policies", 0.23, 0.136667, 0.046444, 0.77264),
    ],
)
def test_buhlmann_matches_wen_2012(name, collective, within, between, z):
    fit = buhlmann_straub(wen(name), ratio="claim", group="policy")
    assert_allclose([fit.within, fit.between], [within, between], atol=5e-7)
    assert_allclose(fit.collective, collective, atol=5e-6)
    assert_allclose(fit.table["z"], z, atol=5e-6)


def one_period(**options):
    table = published("zehnwirth").eval("rate = claims / exposure")
    columns = {"ratio": "rate", "weight": "exposure", "group": "group"}
    return buhlmann_straub(table, **columns, within="poisson", **options)


def test_poisson_form_matches_zehnwirth_1984():
    fit = one_period(estimator="iterative")
    assert_allclose([fit.collective, fit.within], 0.0488299, atol=5e-8)
    assert_allclose(fit.between, 0.0044152, atol=5e-8)
    rows = fit.table.loc[[1, 2, 4, 6, 9, 10]]
    assert_allclose(rows["z"], [0.83258, 0.83258, 0.81887, 0.78340, 0.73065, 0.69330], atol=5e-6)
    premiums = [0.204967, 0.008175, 0.041599, 0.069332, 0.013152, 0.014976]
    errors = [0.027188, 0.027188, 0.028279, 0.030925, 0.034486, 0.036799]
    assert_allclose(rows["premium"], premiums, atol=5e-7)
    assert_allclose(np.sqrt(rows["mse_inhomogeneous"]), errors, atol=5e-7)


def test_poisson_within_is_the_overall_or_the_given_frequency():
    assert_allclose(one_period().within, 23 / 440)
    assert one_period(collective=0.06).within == 0.06


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("collective", [None, 49.0])
def test_premiums_and_errors_are_the_best_linear_ones(estimator, collective):
    table = panel(1)
    fit = buhlmann_straub(table, **COLUMNS, estimator=estimator, collective=collective)
    covariance = fit.between * same(table.g) + np.diag(fit.within / table.w)
    cross = fit.between * same(table.g, fit.table.index)
    mean = None if collective is None else (collective, collective)
    expected = best_linear(table.x, covariance, cross, fit.between, mean=mean)
    assert_allclose(fit.table[["premium", "mse"]].T, expected, rtol=1e-10)


@pytest.mark.parametrize("collective", [None, 49.0])
def test_reml_maximises_the_dense_restricted_likelihood(collective):
    table = panel(2)
    fit = buhlmann_straub(table, **COLUMNS, estimator="reml", collective=collective)
    design = None if collective is None else np.empty((len(table), 0))
    pieces = [same(table.g), np.diag(1 / table.w)]
    assert_reml_optimum(table.x - (collective or 0), pieces, [fit.between, fit.within], design)


@pytest.mark.parametrize("estimator", ["iterative", "reml"])
@pytest.mark.parametrize("collective", [None, 49.0])
def test_on_balanced_data_all_estimators_agree(estimator, collective):
    table = panel(3, ragged=False)
    moments = buhlmann_straub(table, **COLUMNS, collective=collective)
    other = buhlmann_straub(table, **COLUMNS, collective=collective, estimator=estimator)
    assert_allclose([other.between, other.within], [moments.between, moments.within], rtol=1e-6)


@pytest.mark.parametrize("collective", [None, 50.0])
def test_estimates_are_unbiased_in_simulation(collective):
    fits = [buhlmann_straub(panel(s, 40), **COLUMNS, collective=collective) for s in range(60)]
    assert_unbiased([(fit.between, fit.within) for fit in fits], [4, 9])


def test_premiums_balance_with_the_experience():
    table = panel(4)
    assert_allclose(table.w @ buhlmann_straub(table, **COLUMNS).predict(table), table.w @ table.x)


@pytest.mark.parametrize("estimator", ["unbiased", "iterative"])
def test_a_negative_variance_is_set_to_zero_and_reported(estimator):
    table = pd.DataFrame({"g": list("aabb"), "x": [1, 9, 2, 9], "w": [1, 1, 2, 2]})
    with pytest.warns(ModelWarning, match="estimated as negative"):
        fit = buhlmann_straub(table, **COLUMNS, estimator=estimator)
    assert fit.between == 0
    assert "estimated as negative" in fit.summary()
    assert_allclose(fit.table[["z", "premium"]], [[0, 32 / 6]] * 2)


def test_without_noise_experience_is_fully_credible():
    table = {"g": list("aabb"), "x": [1, 1, 3, 3]}
    fit = buhlmann_straub(table, ratio="x", group="g")
    assert_allclose(fit.table[["z", "premium"]], [[1, 1], [1, 3]])
    with pytest.raises(DataError, match="fitted exactly"):
        buhlmann_straub(table, ratio="x", group="g", estimator="reml")


@pytest.mark.parametrize("options", [{}, {"within": "poisson", "estimator": "iterative"}])
def test_a_book_without_claims_prices_at_zero(options):
    fit = buhlmann_straub({"g": list("aabb"), "x": 0}, ratio="x", group="g", **options)
    assert list(fit.predict()) == [0, 0]
    assert "is zero" in fit.summary()


def test_given_parameters_price_a_single_row():
    fit = buhlmann_straub({"g": 1, "x": 10, "w": 6}, **COLUMNS, collective=4, within=8, between=2)
    assert_allclose(fit.table[["z", "premium"]], [[0.6, 7.6]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "unbaised"}, "Did you mean 'unbiased'"),
        ({"within": -1}, "must not be negative"),
        ({"within": "poison"}, "Did you mean 'poisson'"),
        ({"collective": np.nan}, "finite number"),
        ({"within": 1, "estimator": "reml"}, "both variances"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        buhlmann_straub(panel(0), **COLUMNS, **options)


def test_too_little_data_says_what_to_give():
    with pytest.raises(DataError, match='within="poisson"'):
        buhlmann_straub({"g": [1, 2], "x": [1, 2], "w": 1}, **COLUMNS)
    with pytest.raises(DataError, match="Only one group"):
        buhlmann_straub({"g": 1, "x": [1, 2], "w": 1}, **COLUMNS)


def test_a_code_without_its_zeros_is_not_priced_as_a_newcomer():
    table = {"zone": ["01", "01", "02", "02"], "loss": [1, 2, 8, 9]}
    fit = buhlmann_straub(table, ratio="loss", group="zone")
    with pytest.raises(DataError, match="leading zeros"):
        fit.predict({"zone": [1, 2]})
