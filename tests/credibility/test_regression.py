import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import regression
from glmcred.errors import DataError, ModelWarning
from tests.credibility.books import COLUMNS, assert_reml_optimum, best_linear, panel, same

TREND = COLUMNS | {"time": "t"}


def powers(time, fit):
    return np.vander(np.asarray(time, float) - fit.origin, len(fit.collective), increasing=True)


@pytest.mark.filterwarnings("ignore:The between variance of a combination")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"degree": 2},
        {"estimator": "unbiased"},
        {"estimator": "reml"},
        {"estimator": "reml", "intercept": "barycentre"},
    ],
)
def test_premiums_and_errors_are_the_best_linear_ones(options):
    table = panel(1, 15, 7, slope=1)
    fit = regression(table, **TREND, **options, at=9)
    design, target, between = powers(table.t, fit), powers([9] * 15, fit), fit.between.to_numpy()
    covariance = design @ between @ design.T * same(table.g) + np.diag(fit.within / table.w)
    cross = design @ between @ target.T * same(table.g, fit.table.index)
    prior = target[0] @ between @ target[0]
    expected = best_linear(table.x, covariance, cross, prior, design=design, target=target)
    assert_allclose(fit.table[["premium", "mse"]].T, expected, rtol=1e-8)
    assert_allclose(fit.table[fit.collective.index] @ target[0], expected[0])
    known = best_linear(table.x, covariance, cross, prior, mean=(0, 0))[1]
    assert_allclose(fit.table["z"], 1 - known / prior)


def test_z_matrices_blend_each_groups_own_line():
    table = panel(2, slope=1)
    fit = regression(table, **TREND)
    rows = table[table.g == 3]
    own = np.polyfit(rows.t, rows.x, 1, w=np.sqrt(rows.w))[::-1]
    blended = fit.collective + fit.z_matrices[3] @ (own - fit.collective)
    assert_allclose(fit.table.loc[3, ["intercept", "slope"]], blended)


def test_reml_maximises_the_dense_restricted_likelihood():
    table = panel(3, 20, slope=1)
    fit = regression(table, **TREND, estimator="reml")
    t, block, between = table.t.to_numpy(), same(table.g), fit.between.to_numpy()
    pieces = [block, block * np.add.outer(t, t), block * np.outer(t, t), np.diag(1 / table.w)]
    variances = [*between[np.triu_indices(2)], fit.within]
    assert_reml_optimum(table.x, pieces, variances, powers(t, fit))


@pytest.mark.parametrize("intercept", ["origin", "barycentre"])
@pytest.mark.parametrize("estimator", ["iterative", "reml"])
def test_on_balanced_data_all_estimators_agree(intercept, estimator):
    table = panel(4, 30, between=16, slope=2, ragged=False)
    moments = regression(table, **TREND, intercept=intercept, estimator="unbiased")
    other = regression(table, **TREND, intercept=intercept, estimator=estimator)
    assert_allclose(other.between, moments.between, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("estimator", ["unbiased", "iterative"])
def test_a_large_simulated_book_recovers_its_variances(estimator):
    fit = regression(panel(5, 4000, 8, slope=1), **TREND, estimator=estimator)
    assert_allclose(fit.between, [[4, 0], [0, 1]], rtol=0.1, atol=0.15)
    assert_allclose(fit.within, 9, rtol=0.03)


@pytest.mark.parametrize("intercept", ["origin", "barycentre"])
def test_calendar_years_and_the_currency_unit_change_no_premium(intercept):
    table = panel(6, slope=1, ragged=False)
    fit = regression(table, **TREND, intercept=intercept)
    moved = regression(
        table.assign(t=2020 + table.t / 4, x=table.x * 1e6), **TREND, intercept=intercept
    )
    assert moved.at == 2021.5
    assert_allclose(moved.predict(), 1e6 * fit.predict(), rtol=1e-8)


def test_predict_takes_each_rows_time_and_gives_newcomers_the_collective():
    fit = regression(panel(7, slope=1), **TREND)
    found = fit.predict({"g": [2, 99], "t": [10, 3]})
    assert_allclose(found, [fit.predict(at=10)[2], fit.collective @ [1, 3]])


def test_groups_far_from_the_barycentre_are_flagged():
    table = panel(8, slope=1, ragged=False).query("g != 4 or t > 3")
    with pytest.warns(ModelWarning, match=r"1 group \(4\) lies far"):
        regression(table, **TREND, intercept="barycentre")


@pytest.mark.parametrize("estimator", ["unbiased", "iterative"])
def test_identical_groups_all_get_the_collective_line(estimator):
    table = panel(9, ragged=False)
    table["x"] = np.tile([1, 5, 2, 7, 4, 9], 12) + 0.01 * table.g
    with pytest.warns(ModelWarning, match="set to zero"):
        fit = regression(table, **TREND, estimator=estimator)
    assert_allclose(fit.predict(), np.polyval(np.polyfit(table.t, table.x, 1), 6))


def test_a_trend_that_runs_below_zero_is_flagged():
    with pytest.warns(ModelWarning, match="premium is negative for"):
        fit = regression(panel(7, slope=1), **TREND, at=200)
    assert fit.predict().min() < 0


def test_too_few_periods():
    table = panel(1, ragged=False)
    with pytest.raises(DataError, match="needs two groups with 2 different values"):
        regression(table.assign(t=1), **TREND)
    with pytest.raises(DataError, match="exactly on its own trend"):
        regression(table[table.t < 2], **TREND)


def test_one_tiny_group_does_not_take_away_the_others_credibility():
    rng = np.random.default_rng(0)
    group, time = np.divmod(np.arange(240), 6)
    truth = rng.normal(100, 10, 40)[group] + rng.normal(0, 2, 40)[group] * time
    table = pd.DataFrame({"g": group, "t": time, "x": truth + rng.normal(0, 1, 240), "w": 1.0})
    tiny = pd.DataFrame({"g": 40, "t": range(6), "x": 100.0, "w": 1e-6})
    options = {"ratio": "x", "weight": "w", "group": "g", "time": "t", "estimator": "unbiased"}
    alone, beside = (regression(data, **options) for data in (table, pd.concat([table, tiny])))
    assert_allclose(beside.predict()[:40], alone.predict(), rtol=1e-3)
