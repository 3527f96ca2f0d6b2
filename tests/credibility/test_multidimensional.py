import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import buhlmann_straub, multidimensional, semilinear
from glmcred.errors import DataError, ModelWarning
from tests.credibility.books import COLUMNS, assert_unbiased, best_linear, panel, same

BOTH = {"ratio": ["x", "y"], "group": "g"}


def covers(seed, groups=15, *, together=True, ragged=True):
    """Between covariance [[4, 2], [2, 3]]; within, [[9, 3], [3, 4]] if the weights are shared."""
    rng = np.random.default_rng(seed)
    table = panel(seed, groups, ragged=ragged)
    table["v"] = table.w if together else rng.poisson(1.5, len(table)) * (table.g != 2)
    level = rng.multivariate_normal([10, 20], [[4, 2], [2, 3]], groups)[table.g]
    noise = rng.multivariate_normal([0, 0], [[9, 3 * together], [3 * together, 4]], len(table))
    table[["x", "y"]] = level + noise / np.sqrt(table[["w", "v"]].replace(0, np.nan).to_numpy())
    return table


@pytest.mark.parametrize("estimator", ["unbiased", "reml"])
@pytest.mark.parametrize("together", [True, False])
def test_premiums_and_errors_are_the_best_linear_ones(estimator, together):
    table = covers(1, together=together)
    fit = multidimensional(table, **BOTH, weight=["w", "v"], estimator=estimator)
    y, weight = np.r_[table.x, table.y], np.r_[table.w, table.v]
    kept, root = weight > 0, np.sqrt(weight[weight > 0])
    noise = np.kron(fit.within, np.eye(len(table)))[kept][:, kept] / np.outer(root, root)
    expected = best_linear(
        y[kept],
        np.kron(fit.between, same(table.g))[kept][:, kept] + noise,
        np.kron(fit.between, same(table.g, fit.table.index))[kept],
        np.repeat(np.diag(fit.between), 15),
        design=np.repeat(np.eye(2), len(table), axis=0)[kept],
        target=np.repeat(np.eye(2), 15, axis=0),
    )
    found = [fit.table[name].to_numpy().T.ravel() for name in ("premium", "mse")]
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("together", [True, False])
def test_estimates_are_unbiased_in_simulation(together):
    books = (covers(seed, 150, together=together) for seed in range(30))
    fits = [multidimensional(book, **BOTH, weight=["w", "v"]) for book in books]
    assert_unbiased([fit.between for fit in fits], np.array([[4, 2], [2, 3]]))
    assert_unbiased([np.diag(fit.within) for fit in fits], [9, 4])
    assert_allclose(np.mean([fit.within.iat[0, 1] for fit in fits]), 3 * together, atol=0.15)


def test_on_balanced_data_reml_equals_the_moments():
    table = covers(2, 30, ragged=False)
    moments, reml = (multidimensional(table, **BOTH, estimator=e) for e in ("unbiased", "reml"))
    assert_allclose([reml.between, reml.within], [moments.between, moments.within], rtol=1e-5)


def test_the_unit_of_one_ratio_does_not_affect_the_other():
    table = covers(3)
    fit = multidimensional(table, **BOTH, weight="w")
    scaled = multidimensional(table.assign(x=table.x / 1e4, y=table.y * 1e6), **BOTH, weight="w")
    assert_allclose(scaled.predict(), fit.predict() * [1e-4, 1e6], rtol=1e-9)


def test_an_impossible_correlation_is_cut_back_and_reported():
    table = panel(4, ragged=False)
    table["y"] = 2 * table.groupby("g").x.transform("mean") - table.x
    table["y"] += np.tile([3, -3], len(table) // 2)
    with pytest.warns(ModelWarning, match="cut back"):
        fit = multidimensional(table, **BOTH)
    assert_allclose(fit.between.iat[0, 1] ** 2, np.prod(np.diag(fit.between)))
    assert_allclose(fit.between.iat[0, 0], buhlmann_straub(table, **COLUMNS).between)


def test_redundant_ratios_are_refused():
    with pytest.raises(DataError, match="linear combination"):
        multidimensional(panel(1).eval("y = 2 * x"), **BOTH)
    with pytest.raises(DataError, match="'y' never varies"):
        multidimensional(panel(1).assign(y=0), **BOTH)


def test_semilinear_in_the_ratio_itself_is_buhlmann_straub():
    table = panel(5)
    fit, plain = (
        semilinear(table, **COLUMNS, transform=lambda x: x),
        buhlmann_straub(table, **COLUMNS),
    )
    assert_allclose(fit.table[["z", "premium"]], plain.table[["z", "premium"]])


def losses(seed, groups, periods):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), periods)
    return pd.DataFrame({"g": g, "x": rng.lognormal(rng.normal(0, 0.5, groups)[g], 0.8)})


def test_semilinear_is_the_best_predictor_linear_in_the_transforms():
    table = losses(1, 60, 5).iloc[3:]
    transforms = {"log": np.log, "large": lambda x: x > 2}
    with pytest.warns(ModelWarning, match="cut back"):
        fit = semilinear(table, ratio="x", group="g", transform=transforms)
    between, within = fit.between.to_numpy(), fit.within.to_numpy()
    covariance = np.kron(between[1:, 1:], same(table.g)) + np.kron(
        within[1:, 1:], np.eye(len(table))
    )
    cross = np.kron(between[1:, :1], same(table.g, fit.table.index))
    y, design = np.r_[np.log(table.x), table.x > 2], np.repeat(np.eye(2), len(table), axis=0)
    shift, _ = best_linear(y, covariance, cross, 0, design=design, target=np.zeros((60, 2)))
    assert_allclose(fit.predict(), fit.collective + shift)
    assert_allclose(fit.table.mse, best_linear(y, covariance, cross, between[0, 0], mean=(0, 0))[1])
    assert_allclose(fit.predict(table).sum(), table.x.sum())


def test_semilinear_recovers_the_lognormal_z():
    # Stein's lemma: Cov(θ, E[X | θ]) = Var θ × E X.
    with pytest.warns(ModelWarning, match="premium is negative"):
        fit = semilinear(losses(2, 20_000, 5), ratio="x", group="g", transform=np.log)
    expected = 0.25 * np.exp((0.25 + 0.64) / 2) / (0.25 + 0.64 / 5)
    assert_allclose(fit.table["z"], expected, rtol=0.03)


def test_a_transform_that_is_not_finite_names_the_rows():
    with pytest.raises(DataError, match=r"no finite transform in 1 row \(row 2\)"):
        semilinear({"g": [1, 1, 2, 2], "x": [1, 2, 0, 4]}, ratio="x", group="g", transform=np.log)
