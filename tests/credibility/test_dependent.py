import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import buhlmann_straub, common_effect, linear_predictor
from glmcred.errors import LimitError, ModelError
from tests.credibility.books import COLUMNS, best_linear, panel, same


@pytest.mark.parametrize("weight", ["w", None])
@pytest.mark.parametrize("common", [0, 0.7])
def test_common_effect_is_the_best_linear_predictor(weight, common):
    table = panel(1, ragged=weight is not None)
    fit = common_effect(table, **COLUMNS | {"weight": weight}, collective=47, common=common)
    between, within = fit.portfolio.between, fit.portfolio.within
    covariance = common + between * same(table.g) + np.diag(within / table.w)
    cross = common + between * same(table.g, range(13))
    premium, mse = best_linear(table.x, covariance, cross, common + between, mean=(47, 47))
    assert_allclose(fit.predict({"g": np.arange(13)}), premium)
    assert_allclose(fit.table["mse"], mse[:12])


@pytest.mark.parametrize("options", [{}, {"intercept": "barycentre", "estimator": "reml"}])
@pytest.mark.parametrize("common", [[[2, 0.3], [0.3, 0.1]], [[2, 0], [0, 0]]])
def test_common_effect_on_trends_is_the_best_linear_predictor(options, common):
    table = panel(2, slope=1)
    fit = common_effect(table, **COLUMNS, time="t", collective=[48, 1], common=common, **options)
    trends = fit.portfolio
    design = np.column_stack([np.ones(len(table)), table.t - trends.origin])
    target, between = np.tile([1, 6 - trends.origin], (12, 1)), trends.between.to_numpy()
    covariance = design @ common @ design.T + design @ between @ design.T * same(table.g)
    cross = design @ common @ target.T + design @ between @ target.T * same(table.g, range(12))
    expected = best_linear(
        table.x,
        covariance + np.diag(trends.within / table.w),
        cross,
        target[0] @ (between + common) @ target[0],
        mean=(design @ [48, 1], target @ [48, 1]),
    )
    assert_allclose(fit.table[["premium", "mse"]].T, expected)
    assert "Common variance: slope" in fit.summary()


@pytest.mark.parametrize("common", [1, [[1, 2], [2, 1]], [[1, 0.5], [0, 1]]])
def test_a_malformed_common_covariance_is_refused(common):
    with pytest.raises(ModelError, match="common must"):
        common_effect(panel(2, slope=1), **COLUMNS, time="t", collective=[48, 1], common=common)


def fading(group, time, other, other_time):
    return 4 * 0.5 ** abs(group - other) * 0.8 ** abs(time - other_time)


@pytest.mark.parametrize("collective", [None, 49])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_any_covariance_between_risks_and_periods(collective, as_matrix):
    table = panel(3)
    g, t = table.g.to_numpy()[:, None], table.t.to_numpy()[:, None]
    covariance = fading
    if as_matrix:
        index = pd.MultiIndex.from_product([range(14), range(7)])
        a, b = (index.get_level_values(level).to_numpy() for level in (0, 1))
        covariance = pd.DataFrame(fading(a[:, None], b[:, None], a, b), index, index).iloc[::-1]
    fit = linear_predictor(
        table, **COLUMNS, time="t", covariance=covariance, within=9, collective=collective
    )
    mean = None if collective is None else (49, 49)
    full = fading(g, t, g.T, t.T) + np.diag(9 / table.w)
    premium, mse = best_linear(table.x, full, fading(g, t, np.arange(14), 6), 4, mean=mean)
    assert_allclose(fit.predict({"g": np.arange(14), "t": 6}), premium)
    assert_allclose(fit.table["mse"], mse[:12])


def test_independent_risks_give_buhlmann_straub():
    table = panel(4)
    plain = buhlmann_straub(table, **COLUMNS, collective=50, within=9, between=4)
    for covariance in (pd.DataFrame(4 * np.eye(12)), lambda a, b: 4 if a == b else 0):
        fit = linear_predictor(table, **COLUMNS, covariance=covariance, within=9, collective=50)
        assert_allclose(fit.table, plain.table[fit.table.columns])


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (lambda a, b: a + 0 * b, "not symmetric"),
        (lambda a, b: -50.0 * (a == b), "positive definite"),
        (lambda a, b: np.nan, "missing or infinite"),
        (pd.DataFrame(np.eye(11)), "no row for 11"),
        (pd.DataFrame(np.ones((12, 3))), "must be square"),
        (np.eye(12), "must be a function"),
    ],
)
def test_an_invalid_covariance_is_refused(covariance, message):
    with pytest.raises(ModelError, match=message):
        linear_predictor(panel(4), **COLUMNS, covariance=covariance, within=9)


def test_the_size_limit_is_stated():
    with pytest.raises(LimitError, match="5,000 rows"):
        linear_predictor(panel(1, 2000), **COLUMNS, covariance=np.equal, within=9)
