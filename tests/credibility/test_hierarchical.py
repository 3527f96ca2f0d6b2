import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import buhlmann_straub, hierarchical
from glmcred.errors import ModelWarning
from tests.credibility.books import COLUMNS, assert_reml_optimum, best_linear, panel, same

TIERS = {"ratio": "x", "weight": "w", "group": ["a", "b", "c"]}
ESTIMATORS = ["buhlmann_gisler", "ohlsson", "iterative", "reml"]


def tree(seed, tops=5, ragged=True):
    """Three tiers of variance 16, 9 and 4, whose names recur under every parent."""
    table = panel(seed, tops * 9, 3, ragged=ragged)
    rng = np.random.default_rng(seed + 1000)
    table["a"], table["b"], table["c"] = table.g // 9, table.g // 3 % 3, table.g % 3
    table["x"] += rng.normal(0, 4, tops)[table.a] + rng.normal(0, 3, tops * 3)[table.g // 3]
    return table[~table.g.isin([4, 5, 12, 13, 14])] if ragged else table


def nodes(table):
    return [table.g // 9, table.g // 3, table.g]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_tier_has_the_best_linear_premiums_and_errors(estimator):
    table = tree(1)
    fit = hierarchical(table, **TIERS, estimator=estimator)
    assert list(fit.between.index) == ["a", "a:b", "a:b:c"]
    shared = np.cumsum([v * same(n) for v, n in zip(fit.between, nodes(table), strict=True)], 0)
    covariance = shared[-1] + np.diag(fit.within / table.w)
    for cross, node, tier in zip(shared, nodes(table), fit.tables.values(), strict=True):
        first = np.unique(node, return_index=True)[1]
        expected = best_linear(table.x, covariance, cross[:, first], cross[0, 0])
        assert_allclose(tier[["premium", "mse"]].T, expected, rtol=1e-9)


def test_reml_maximises_the_dense_restricted_likelihood():
    table = tree(1)
    fit = hierarchical(table, **TIERS, estimator="reml")
    pieces = [*map(same, nodes(table)), np.diag(1 / table.w)]
    assert_reml_optimum(table.x, pieces, [*fit.between, fit.within])


def test_on_balanced_data_reml_equals_the_moments():
    table = tree(1, ragged=False)
    reml, moments = (hierarchical(table, **TIERS, estimator=e) for e in ("reml", "ohlsson"))
    assert_allclose(reml.between, moments.between, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["ohlsson", "iterative", "reml"])
def test_a_large_simulated_tree_recovers_its_variances(estimator):
    fit = hierarchical(tree(2, tops=2000), **TIERS, estimator=estimator)
    assert_allclose([*fit.between, fit.within], [16, 9, 4, 9], rtol=0.1)


def test_one_tier_is_buhlmann_straub():
    table = panel(3)
    one_way = buhlmann_straub(table, **COLUMNS).table.drop(columns="mse_inhomogeneous")
    pd.testing.assert_frame_equal(hierarchical(table, **COLUMNS).table, one_way)


def test_an_unseen_node_gets_its_parents_premium():
    fit = hierarchical(tree(1), **TIERS)
    found = fit.predict({"a": [2, 2, 1, 77], "b": [1, 1, 1, 0], "c": [0, 77, 0, 0]})
    top, middle, leaf = (table["premium"] for table in fit.tables.values())
    assert list(found) == [leaf[2, 1, 0], middle[2, 1], top[1], fit.collective]


@pytest.mark.parametrize("estimator", ESTIMATORS[:3])
def test_a_negative_middle_tier_is_as_if_absent(estimator):
    table = tree(4, ragged=False)
    table["x"] += table.groupby("a").x.transform("mean") - table.groupby(["a", "b"]).x.transform(
        "mean"
    )
    with pytest.warns(ModelWarning, match="variance of a:b is estimated as negative"):
        fit = hierarchical(table, **TIERS, estimator=estimator)
    assert fit.between["a:b"] == 0
    shared = fit.between["a"] * same(table.a) + fit.between["a:b:c"] * same(table.g)
    expected, _ = best_linear(table.x, shared + np.diag(fit.within / table.w), shared, 0)
    assert_allclose(fit.predict(table), expected)


@pytest.mark.parametrize("estimator", ["ohlsson", "reml"])
def test_tiers_listed_upside_down_are_flagged(estimator):
    with pytest.warns(ModelWarning, match="top first"):
        fit = hierarchical(tree(1), **TIERS | {"group": ["g", "a"]}, estimator=estimator)
    assert fit.between["g:a"] == 0
