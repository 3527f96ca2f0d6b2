import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import buhlmann_straub, robust
from glmcred.errors import DataError, ModelWarning
from tests.credibility.books import COLUMNS, best_linear, panel, same


def contaminated(seed, groups, periods=6, rate=0.04):
    """The table, and each group's true mean with its share of the large claims."""
    rng = np.random.default_rng(seed)
    level = rng.gamma(9, 1 / 9, groups)
    g = np.repeat(np.arange(groups), periods)
    w = rng.uniform(1, 3, len(g))
    x = rng.gamma(4 * w, level[g] / (4 * w)) + 15 * (rng.random(len(g)) < rate)
    return pd.DataFrame({"g": g, "w": w, "x": x}), level + 15 * rate


def test_without_large_claims_it_is_buhlmann_straub():
    fit, plain = robust(panel(1), **COLUMNS), buhlmann_straub(panel(1), **COLUMNS)
    assert fit.excess == 0
    assert_allclose(fit.table[["z", "premium"]], plain.table[["z", "premium"]])


def test_robust_means_are_blended_by_the_best_linear_predictor_and_balance():
    table, _ = contaminated(2, 40)
    fit = robust(table, **COLUMNS)
    multiple = 1 + np.sqrt(table.w.mean() / table.w)
    capped = table.x
    for _ in range(150):
        level = np.bincount(table.g, table.w * capped) / np.bincount(table.g, table.w)
        capped = np.minimum(table.x, multiple * level[table.g])
    assert_allclose(fit.table["robust_mean"], level)
    assert fit.table["capped"].sum() == (capped < table.x).sum() > 0
    covariance = fit.between * same(table.g) + np.diag(fit.within / table.w)
    expected, _ = best_linear(capped, covariance, fit.between * same(table.g, range(40)), 0)
    assert_allclose(fit.predict() - fit.excess, expected)
    assert_allclose(table.w @ fit.predict(table), table.w @ table.x)


def test_a_larger_large_claim_raises_every_premium_alike():
    table, _ = contaminated(3, 10, rate=0)
    fits = [robust(table.assign(x=table.x.mask(table.index == 0, x)), **COLUMNS) for x in (50, 950)]
    assert_allclose(fits[1].predict() - fits[0].predict(), 900 * table.w[0] / table.w.sum())


def test_within_is_the_sampling_variance_of_the_robust_mean():
    x = np.random.default_rng(4).lognormal(0, 1, 2000 * 100)
    table = pd.DataFrame({"g": np.arange(len(x)) // 100, "x": x})
    table.loc[table.g == 0, "x"] *= 2
    fit = robust(table, ratio="x", group="g")
    assert_allclose(fit.within / 100, fit.table["robust_mean"][1:].var(), rtol=0.1)


def test_it_beats_buhlmann_straub_when_large_claims_are_random():
    table, truth = contaminated(5, 2000)
    errors = [
        np.mean((f(table, **COLUMNS).predict() - truth) ** 2) for f in (robust, buhlmann_straub)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_mostly_claim_free_groups_are_flagged_and_negative_losses_refused():
    table = {"g": np.repeat([1, 2], 4), "x": [0, 0, 0, 8, 3, 4, 5, 4], "w": 1}
    with pytest.warns(ModelWarning, match=r"1 group \(1\) so many periods are free"):
        assert robust(table, **COLUMNS).excess == 1
    with pytest.raises(DataError, match="is negative"):
        robust(table | {"x": -1}, **COLUMNS)
