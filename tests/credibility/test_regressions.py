"""Regression credibility with covariates, and seemingly unrelated regressions.

The oracle is the dense covariance matrix of all the ratios.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from glmcred.credibility import linear_predictor, regression, seemingly_unrelated
from glmcred.errors import DataError, ModelError
from tests.credibility.books import COLUMNS, STATES, best_linear, panel, published, same

WITHIN = np.array([[4, 3], [3, 9]])
# Of the first cover's intercept and slope, and then the second's.
BETWEEN = np.array([[4, 0, 2, 0], [0, 0.25, 0, 0.2], [2, 0, 4, 0], [0, 0.2, 0, 0.25]])
COVERS = {"ratio": ["a", "b"], "time": "t", "weight": "w"}


def neighbours(g, t, other, other_t):
    return 3 * 0.5 ** abs(g - other) * 0.8 ** abs(t - other_t)


def test_covariates_and_own_slopes_under_a_given_covariance():
    table = panel(1).assign(
        size=lambda d: np.sin(d.index), kind=lambda d: np.where(d.g % 3, "q", "p")
    )
    between = [2, 0.1, 0.5, 0]
    model = {"covariance": neighbours, "covariates": ["t", "size", "kind"], "between": between}
    fit = linear_predictor(table, **COLUMNS, time="t", within=9, **model)
    rows = pd.concat([table, table.groupby("g").tail(1).assign(t=6)])
    g, t, n = rows.g.to_numpy(), rows.t.to_numpy(), len(table)
    x = np.column_stack([np.ones(len(g)), t, rows["size"], rows.kind == "q"])
    true = neighbours(g[:, None], t[:, None], g, t) + same(g) * (x * between @ x.T)
    full = true[:n, :n] + np.diag(9 / table.w)
    expected = best_linear(
        table.x, full, true[:n, n:], np.diag(true)[n:], design=x[:n], target=x[n:]
    )
    assert_allclose(fit.table[["premium", "mse"]].T, expected)
    assert_allclose(fit.predict(rows.iloc[n:]), expected[0])
    solved = np.linalg.solve(full, x[:n])
    assert_allclose(fit.collective, np.linalg.solve(x[:n].T @ solved, solved.T @ table.x))
    assert list(fit.collective.index) == ["intercept", "t", "size", "kind[q]"]
    with pytest.raises(DataError, match="new level"):
        fit.predict(rows.assign(kind="r"))


def test_with_independent_groups_it_is_hachemeisters_model():
    states = published("hachemeister")
    known = regression(states, **STATES, time="quarter")
    variances = {"within": known.within, "between": known.between}
    fit = linear_predictor(states, **STATES, time="quarter", covariates="quarter", **variances)
    assert_allclose(fit.predict(), known.predict(), rtol=1e-7)


def test_coefficients_are_recovered_from_correlated_risks():
    rng, (g, t) = np.random.default_rng(2), np.divmod(np.arange(600), 6)
    noise = np.linalg.cholesky(neighbours(g[:, None], t[:, None], g, t) + np.eye(600))
    table = pd.DataFrame({"g": g, "t": t + 2020, "w": 1, "size": rng.normal(size=600)})
    table["x"] = 50 + 2 * t + 3 * table["size"] + noise @ rng.normal(size=600)
    model = {"covariance": neighbours, "covariates": ["t", "size"], "within": 1}
    fit = linear_predictor(table, **COLUMNS, time="t", **model)
    assert_allclose(fit.collective[["t", "size"]], [2, 3], atol=0.2)


def covers(groups, periods, spread=1):
    rng = np.random.default_rng(3)
    g, t = np.divmod(np.arange(groups * periods), periods)
    own = spread * rng.multivariate_normal(np.zeros(4), BETWEEN, groups)[g]
    w, rain = rng.uniform(1, 5, len(g)), rng.normal(size=len(g))
    errors = rng.multivariate_normal([0, 0], WITHIN, len(g)) / np.sqrt(w)[:, None]
    a, b = (own[:, ::2] + own[:, 1::2] * t[:, None] + errors).T
    columns = {"g": g, "t": t, "w": w, "rain": rain}
    return pd.DataFrame(columns | {"a": 50 + t + 2 * rain + a, "b": 80 - t + b})


def designs(rows):
    line = np.column_stack([np.ones(len(rows)), rows.t])
    return block_diag(np.column_stack([line, rows.rain]), line), block_diag(line, line)


def test_the_premiums_are_the_best_linear_predictors():
    table = covers(15, 6)
    fit = seemingly_unrelated(table, **COVERS, group="g", covariates={"a": ["rain"]})
    targets = table[table.t == 5].assign(t=6)
    (x, z), (new_x, new_z) = designs(table), designs(targets)
    g, between = np.tile(table.g, 2), fit.between.to_numpy()
    full = same(g) * (z @ between @ z.T) + np.kron(fit.within, np.diag(1 / table.w))
    cross = same(g, np.tile(targets.g, 2)) * (z @ between @ new_z.T)
    expected = best_linear(np.r_[table.a, table.b], full, cross, 0, design=x, target=new_x)[0]
    assert_allclose(fit.predict().T, expected.reshape(2, -1))
    assert_allclose(fit.predict(targets), fit.predict())
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ np.linalg.solve(full, x))))
    assert_allclose(fit.coefficients["se"], errors)
    line = fit.table["intercept"]["b"] + 6 * fit.table["slope"]["b"]
    assert_allclose(line, fit.predict()["b"])


def test_the_covariances_are_recovered():
    fit = seemingly_unrelated(covers(800, 8), **COVERS, group="g", covariates={"a": ["rain"]})
    scale = np.sqrt(np.outer(np.diag(BETWEEN), np.diag(BETWEEN)))
    assert_allclose(fit.between / scale, BETWEEN / scale, atol=0.16)
    assert_allclose(fit.within, WITHIN, rtol=0.08)
    assert_allclose(fit.coefficients["estimate"], [50, 1, 2, 80, -1], rtol=0.05)


def test_with_no_groups_it_is_zellners_estimator():
    table = covers(1, 40, spread=0)
    fit = seemingly_unrelated(table, **COVERS, covariates={"a": ["rain"]})
    root = np.sqrt(np.tile(table.w, 2))
    x, y = designs(table)[0] * root[:, None], np.r_[table.a, table.b] * root
    residuals = (y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).reshape(2, -1) / np.sqrt(
        [[37], [38]]
    )
    precision = np.kron(np.linalg.inv(residuals @ residuals.T), np.eye(40))
    expected = np.linalg.solve(x.T @ precision @ x, x.T @ precision @ y)
    assert_allclose(fit.coefficients["estimate"], expected)
    assert_allclose(fit.predict({"t": [50], "rain": [0]})[0, 1], expected[3:] @ [1, 50])
    assert "rain" in fit.summary()


def test_with_one_ratio_it_is_hachemeisters_model():
    table = covers(15, 6)
    one = seemingly_unrelated(table, **COVERS | {"ratio": ["b"]}, group="g")
    expected = regression(table, **COVERS | {"ratio": "b"}, group="g", estimator="reml")
    assert_allclose(one.predict()["b"], expected.predict(), rtol=1e-6)


def test_bad_input():
    table = covers(5, 6)
    for changed, options, message in [
        (table.assign(b=2 * table.a), {}, "combination of the others"),
        (table.assign(rain=table.t), {"covariates": ["rain"]}, "combination of the"),
        (table[table.t < 2], {}, "more periods than coefficients"),
        (table.assign(b=table.b.mask(table.t == 1)), {"weight": None}, "must have all"),
    ]:
        with pytest.raises(DataError, match=message):
            seemingly_unrelated(changed, **COVERS | options, group="g")
    with pytest.raises(ModelError, match="no ratio"):
        seemingly_unrelated(table, **COVERS, covariates={"c": ["rain"]})


def test_with_no_groups_a_column_named_portfolio_is_the_users_own():
    table = covers(1, 40, spread=0)
    plain = seemingly_unrelated(table, **COVERS, covariates=["rain"])
    renamed = table.rename(columns={"rain": "portfolio"})
    fit = seemingly_unrelated(renamed, **COVERS, covariates=["portfolio"])
    assert_allclose(fit.coefficients, plain.coefficients)
    assert_allclose(fit.predict(), plain.predict())
