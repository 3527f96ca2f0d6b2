import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmcred
from glmcred.credibility import buhlmann_straub, experience_rating
from glmcred.errors import ModelError, ModelWarning


@pytest.fixture(scope="module")
def book():
    """2,000 fleets, whose true frequency factors have variance 0.25."""
    rng, size = np.random.default_rng(1), 16_000
    table = pd.DataFrame({"fleet": np.arange(size) // 8, "year": np.arange(size) % 4})
    table["van"], table["cars"] = rng.random(size) < 0.4, rng.uniform(1, 10, size)
    theta = rng.gamma(4, 1 / 4, 2000)[table.fleet]
    table["claims"] = rng.poisson(table.cars * np.where(table.van, 0.3, 0.1) * theta)
    table["amount"] = rng.gamma(2 * table.claims, 500)
    return table


@pytest.fixture(scope="module")
def fit(book):
    return glmcred.fit("claims ~ van", book, family="poisson", exposure="cars")


def test_the_modification_is_the_posterior_mean_by_integration(book, fit):
    own = book[book.fleet == 3]
    theta = np.linspace(1e-6, 12, 6000)
    means = fit.predict(own, total=True)[:, None] * theta
    posterior = stats.poisson.pmf(own[["claims"]], means).prod(axis=0)
    posterior *= stats.gamma.pdf(theta, 4, scale=1 / 4)
    rating = experience_rating(fit.tariff, own, group="fleet", between=0.25)
    assert_allclose(rating.predict(), np.average(theta, weights=posterior))
    assert_allclose(rating.table.loc[3, "actual"], own.claims.sum())


def test_the_variance_is_recovered_from_counts_and_from_amounts(book, fit):
    cost = glmcred.fit("amount ~ van", book, family="tweedie", power=1.3, exposure="cars")
    for model in (fit, cost):
        assert experience_rating(model, book, group="fleet").between == pytest.approx(
            0.25, rel=0.12
        )


def test_claims_on_a_day_of_cover_do_not_inflate_the_variance(book, fit):
    brief = pd.DataFrame(
        {"fleet": np.arange(5000, 5020), "van": True, "cars": 1 / 365, "claims": 1}
    )
    before, after = (
        experience_rating(fit, data, group="fleet").between
        for data in (book, pd.concat([book, brief]))
    )
    assert after == pytest.approx(before, rel=0.02)


def test_one_huge_claim_is_shared_by_all(book):
    cost = glmcred.fit("amount ~ van", book, family="tweedie", power=1.3, exposure="cars")
    shocked = book.assign(amount=book.amount + 100_000 * (book.index == 0))
    before, after = (experience_rating(cost, data, group="fleet") for data in (book, shocked))
    assert after.table["actual"][0] == pytest.approx(before.table["actual"][0] + 100_000)
    assert after.predict()[0] < before.predict()[0] + 1  # taken whole, it would add about 9
    assert after.between == pytest.approx(before.between, rel=0.03)
    assert "are limited" in after.summary()


def test_on_a_flat_tariff_it_is_buhlmann_straub(book):
    flat = glmcred.fit("claims ~ 1", book, family="poisson", exposure="cars").tariff
    mean, rates = flat.base_rate, book.assign(rate=book.claims / book.cars)
    known = {"collective": mean, "within": "poisson", "between": 0.25 * mean**2}
    expected = buhlmann_straub(rates, ratio="rate", weight="cars", group="fleet", **known)
    rating = experience_rating(flat, book, group="fleet", between=0.25)
    assert_allclose(rating.predict(book), expected.predict(book))


def test_an_update_equals_the_whole_history(book, fit):
    late = (book.year == 3) | (book.fleet > 1990)
    early = experience_rating(fit, book[~late], group="fleet")
    whole = experience_rating(fit, book, group="fleet", between=early.between)
    pd.testing.assert_frame_equal(early.update(book[late]).table, whole.table)
    as_text = early.update(book[late].astype({"fleet": str}))
    assert_allclose(as_text.predict(book), whole.predict(book))


def test_as_a_factor_it_survives_saving_and_leaves_a_new_fleet_alone(book, fit, tmp_path):
    rating = experience_rating(fit, book[book.fleet < 50], group="fleet", between=0.25)
    (fit.tariff * rating.factor()).save(tmp_path / "rated.json")
    quotes = pd.DataFrame({"fleet": [7, 5000], "van": True})
    expected = fit.predict(quotes) * [rating.predict()[7], 1]
    assert_allclose(glmcred.load(tmp_path / "rated.json").predict(quotes), expected)


def test_quotes_get_annual_rates_when_the_exposure_is_an_offset():
    book = {"fleet": ["A", "B"], "years": [100, 100], "claims": [5, 15]}
    fit = glmcred.fit("claims ~ offset(log(years))", book, family="poisson")
    rating = experience_rating(fit, book, group="fleet", between=0.1)
    # Poisson-gamma, by hand: 0.1 (10 + claims) / (10 + 10).
    assert_allclose(rating.predict({"fleet": ["A", "B"], "years": [0.5, 2]}), [0.075, 0.125])


def test_a_factor_takes_any_names_and_several_columns(book, fit):
    named = book[book.fleet < 3].assign(
        **{"class": lambda d: d.fleet.map({0: "1-5", 1: "6+", 2: "x"})}
    )
    for group in ("class", ["class", "year"]):
        rating = experience_rating(fit, named, group=group, between=0.25)
        assert_allclose((fit.tariff * rating.factor()).predict(named), rating.predict(named))


def test_a_tariff_that_is_no_sound_base_is_reported(book, fit):
    with pytest.warns(ModelWarning, match="already rates van"):
        experience_rating(fit, book, group="van", between=0.1)
    with pytest.warns(ModelWarning, match=r"\+100.0% on the tariff"):
        experience_rating(fit, book.assign(cars=book.cars / 2), group="fleet")
    with pytest.raises(ModelError, match="loadings"):
        experience_rating(fit.tariff.with_loadings(safety=0.1), book, group="fleet")
    with pytest.raises(ModelError, match="a fit or a tariff"):
        experience_rating(0.1, book, group="fleet")
