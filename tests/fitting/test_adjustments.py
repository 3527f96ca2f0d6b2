"""Capping, balancing and grouping, against sums worked out with pandas and exhaustive search."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import DataWarning, ModelError
from glmcred.tariff.grouping import best_cut

POISSON = {"family": "poisson", "exposure": "exposure"}
FORMULA = "claims ~ area + bm + (1 | make/model)"


def test_a_severity_cap_is_per_claim_and_keeps_the_total(book):
    options = {"family": "gamma", "exposure": "claims"}
    fit = glmcred.fit("amount ~ coverage + (1 | make)", book, cap=4_000, **options)
    capped = np.minimum(book.amount, 4_000 * book.claims)
    expected = glmcred.fit("amount ~ coverage + (1 | make)", book.assign(amount=capped), **options)
    loading = book.amount.sum() / capped.sum()
    np.testing.assert_allclose(fit.predict(book), loading * expected.predict(book), rtol=1e-6)
    assert "capped at 4,000" in fit.summary()


def test_a_share_is_not_taken_for_an_amount_to_cap_at(book):
    options = {"family": "gamma", "exposure": "claims"}
    with pytest.raises(glmcred.errors.ModelError, match="write '99%'"):
        glmcred.fit("amount ~ coverage", book, cap=0.99, **options)
    millions = glmcred.fit("I(amount / 1e6) ~ coverage", book, cap=0.004, **options)
    units = glmcred.fit("amount ~ coverage", book, cap=4_000, **options)
    np.testing.assert_allclose(millions.predict(book) * 1e6, units.predict(book), rtol=1e-6)


def test_a_pure_premium_cap_at_a_quantile(book):
    fit = glmcred.fit(
        "amount ~ area", book, family="tweedie", power=1.5, exposure="exposure", cap="95%"
    )
    capped = book.amount.clip(
        upper=np.quantile(book.amount[book.amount > 0], 0.95, method="inverted_cdf")
    )
    rates = capped.groupby(book.area).transform("sum") / book.groupby("area").exposure.transform(
        "sum"
    )
    np.testing.assert_allclose(
        fit.predict(book), rates * book.amount.sum() / capped.sum(), rtol=1e-8
    )
    assert fit.predict(book, total=True).sum() == pytest.approx(book.amount.sum())


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("amount", {"family": "gamma", "exposure": "claims"}),
        ("amount", {"family": "gaussian", "exposure": "claims"}),
        ("claims", {"family": "hurdle_poisson", "exposure": "exposure"}),
        ("claimed", {"family": "binomial"}),
    ],
)
@pytest.mark.filterwarnings("ignore:A few rows dominate")
def test_balance_moves_the_base_rate_alone(response, options, book):
    data, formula = book.assign(claimed=book.claims > 0), f"{response} ~ area + (1 | make)"
    plain = glmcred.fit(formula, data, **options)
    actual = data[response].sum()
    assert plain.actual_over_expected == pytest.approx(
        actual / plain.predict(data, total=True).sum()
    )
    for tariff, share in [
        (glmcred.fit(formula, data, balance=True, **options).tariff, 1),
        (glmcred.fit(formula, data, loss_ratio=0.7, **options).tariff, 0.7),
        (plain.tariff.balanced_to(data, loss_ratio=0.8), 0.8),
    ]:
        assert actual / tariff.predict(data, total=True).sum() == pytest.approx(share, rel=1e-10)
        assert tariff.table("area").equals(plain.levels("area"))


def test_merged_and_pooled_levels_equal_recoded_data(book, tmp_path):
    fit = glmcred.fit(
        FORMULA, book, merge={"area": {"Town": "Suburb"}}, pool={"model": 60}, **POISSON
    )
    rare = book.groupby("model").exposure.transform("sum") < 60
    assert 0 < rare.mean() < 1
    recoded = book.assign(
        area=book.area.replace("Town", "Suburb"), model=book.model.mask(rare, "other")
    )
    fit.tariff.save(tmp_path / "tariff.json")
    expected = glmcred.fit(FORMULA, recoded, **POISSON).predict(recoded)
    np.testing.assert_allclose(
        glmcred.load(tmp_path / "tariff.json").predict(book), expected, rtol=1e-7
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"merge": {"aera": {"Town": "City"}}}, "Did you mean 'area'"),
        ({"merge": {"area": {"Twon": "Urban"}}}, "Did you mean 'Town'"),
        ({"groups": {"make": 3}}, "finest tier"),
        ({"groups": {"area": 3}}, "not a multi-level term"),
        ({"loss_ratio": 65}, "such as 0.65"),
    ],
)
def test_errors(options, message, book):
    with pytest.raises(ModelError, match=message):
        glmcred.fit(FORMULA, book, **options, **POISSON)


def test_merging_a_level_that_has_no_rows_is_reported(book):
    with pytest.warns(DataWarning, match="'Twon'.*Did you mean 'Town'"):
        fit = glmcred.fit(FORMULA, book, merge={"area": {"Twon": "City"}}, **POISSON)
    assert fit.predict(book.iloc[:1].assign(area="Twon")) == fit.predict(
        book.iloc[:1].assign(area="City")
    )


def test_rating_groups_keep_the_total_and_take_in_new_models(book):
    fit = glmcred.fit(FORMULA, book, groups={"make/model": 4}, **POISSON)
    table = fit.levels("make:model")
    values = table.groupby("group").combined.agg(["min", "max"])
    assert list(values.index) == [1, 2, 3, 4]
    np.testing.assert_allclose(values["min"], values["max"], rtol=1e-12)
    assert fit.predict(book, total=True).sum() == pytest.approx(book.claims.sum(), rel=1e-8)
    parts = fit.tariff.explain(book.assign(model="new"))
    assert (
        np.isclose((parts["make"] * parts["make:model"]).to_numpy()[:, None], values["min"])
        .any(axis=1)
        .all()
    )


@pytest.mark.parametrize("seed", range(25))
def test_the_cut_is_the_best_of_all_cuts(seed):
    rng = np.random.default_rng(seed)
    size, groups = rng.integers(1, 14), int(rng.integers(1, 6))
    values, weights = np.sort(rng.normal(size=size).round(1)), rng.lognormal(0, 2, size)

    def loss(group):
        means = np.bincount(group, weights * values) / np.bincount(group, weights)
        return weights @ (values - means[group]) ** 2

    cuts = combinations(range(1, size), min(groups, size) - 1)
    best = min(loss(np.searchsorted(cut, np.arange(size), "right")) for cut in cuts)
    assert loss(best_cut(values, weights, groups)) == pytest.approx(best, abs=1e-12)


def test_terms_fitted_on_top_of_a_tariff_make_one_whole_tariff():
    current = glmcred.Tariff.from_tables(0.1, {"area": {"Town": 1, "City": 2}})
    data = pd.DataFrame({"area": ["Town", "City"] * 2, "fuel": list("aabb"), "years": 100.0})
    data["claims"] = [12, 18, 20, 40]
    options = {"family": "poisson", "exposure": "years", "offset": current, "balance": True}
    fit = glmcred.fit("claims ~ fuel", data, **options)
    # By hand: each fuel expects 30 claims under the current tariff, and has 30 and 60.
    quotes = data[["area", "fuel"]]
    np.testing.assert_allclose(fit.tariff.predict(quotes), [0.1, 0.2, 0.2, 0.4], rtol=1e-8)
    assert set(fit.tariff.tables) == {"area", "fuel"}
