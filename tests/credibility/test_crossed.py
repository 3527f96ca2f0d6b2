import numpy as np
import pytest
from numpy.testing import assert_allclose

from glmcred.credibility import crossed
from glmcred.errors import DataError, ModelError, ModelWarning
from tests.credibility.books import assert_reml_optimum, assert_unbiased, best_linear, panel, same

FACTORS = {"ratio": "x", "weight": "w", "group": ["a", "b"]}


def grid(seed, size=6, ragged=True, interaction=4.0):
    """Factors of variance 25 and 16, and a within variance of 9; if ragged, with empty cells."""
    table = panel(seed, size * size, 3, between=interaction, ragged=ragged)
    rng = np.random.default_rng(seed + 1000)
    table["a"], table["b"] = np.divmod(table.g, size)
    table["x"] += rng.normal(0, 5, size)[table.a] + rng.normal(0, 4, size)[table.b]
    return table[table.g % 7 != 3] if ragged else table


@pytest.mark.parametrize("estimator", ["unbiased", "reml"])
@pytest.mark.parametrize("interaction", [True, False])
def test_premiums_are_the_best_linear_ones_for_cells_seen_or_not(estimator, interaction):
    table = grid(1)
    fit = crossed(table, **FACTORS, estimator=estimator, interaction=interaction)
    g = np.arange(42)
    cells = {"a": g // 6, "b": g % 6, "g": g}
    terms = list(zip(fit.between, "abg", strict=False))
    covariance = sum(v * same(table[n]) for v, n in terms) + np.diag(fit.within / table.w)
    cross = sum(v * same(table[n], cells[n]) for v, n in terms)
    assert_allclose(fit.predict(cells), best_linear(table.x, covariance, cross, 0)[0], rtol=1e-9)
    for levels in fit.effects.values():
        assert_allclose(levels["effect"], levels["z"] * levels["deviation"], rtol=1e-8)


def test_reml_maximises_the_dense_restricted_likelihood():
    table = grid(2)
    fit = crossed(table, **FACTORS, estimator="reml")
    pieces = [same(table.a), same(table.b), same(table.g), np.diag(1 / table.w)]
    assert_reml_optimum(table.x, pieces, [*fit.between, fit.within])


@pytest.mark.parametrize("interaction", [True, False])
def test_on_balanced_data_reml_equals_the_moments(interaction):
    table = grid(3, ragged=False)
    moments = crossed(table, **FACTORS, interaction=interaction)
    reml = crossed(table, **FACTORS, interaction=interaction, estimator="reml")
    assert_allclose([*reml.between, reml.within], [*moments.between, moments.within], rtol=1e-6)


def test_estimates_are_unbiased_in_simulation():
    fits = [crossed(grid(seed, 25), **FACTORS) for seed in range(60)]
    assert_unbiased([[*fit.between, fit.within] for fit in fits], [25, 16, 4, 9])


def test_three_additive_factors_have_the_least_squares_within_variance():
    table = grid(4, interaction=0)
    table["x"] += 5 * table.t
    fit = crossed(table, **FACTORS | {"group": ["a", "b", "t"]})
    assert list(fit.between.index) == ["a", "b", "t"]
    root = np.sqrt(table.w.to_numpy())
    design = np.hstack([same(table[name], np.arange(6)) for name in "abt"]) * root[:, None]
    solution, _, rank, _ = np.linalg.lstsq(design, table.x * root, rcond=None)
    squares = np.sum((table.x * root - design @ solution) ** 2)
    assert_allclose(fit.within, squares / (len(table) - rank))


@pytest.mark.parametrize("names", ["ab", "abt"])
def test_a_strong_factor_does_not_leak_into_the_other_variances(names):
    table = grid(6)
    table = table.assign(x=table.x + 5 * table.t * ("t" in names))
    options = FACTORS | {"group": list(names)}
    fit, strong = (crossed(table.assign(x=table.x + k * table.a), **options) for k in (0, 1000))
    assert_allclose(strong.between.drop("a"), fit.between.drop("a"), rtol=1e-8)


def test_a_negative_factor_is_reported_and_has_no_effect():
    table = grid(5, ragged=False)
    table["x"] -= table.groupby("b").x.transform("mean")
    with pytest.warns(ModelWarning, match="variance of b is estimated as negative"):
        assert not crossed(table, **FACTORS).effects["b"]["effect"].any()


def test_factors_that_are_not_crossed_are_refused():
    with pytest.raises(DataError, match="nested, not crossed"):
        crossed(grid(1), **FACTORS | {"group": ["g", "a"]})
    with pytest.raises(DataError, match="Only one level of 'b'"):
        crossed(grid(1).assign(b=1), **FACTORS)
    with pytest.raises(ModelError, match="two factors"):
        crossed(grid(1), **FACTORS | {"group": ["a"]})
