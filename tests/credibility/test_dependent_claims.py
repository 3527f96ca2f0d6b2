import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmcred
from glmcred.credibility import dependent_claims
from glmcred.errors import DataError, ModelError

QUOTES = pd.DataFrame({"area": list("AABBCC"), "young": [True, False] * 3})
RATES = {"A": 0.15, "B": 0.25, "C": 0.4}


def portfolio(relativity, family="poisson", size=40_000):
    rng = np.random.default_rng(1)
    book = QUOTES.sample(size, replace=True, random_state=1).assign(years=1.0)
    rate = book.area.map(RATES) * np.where(book.young, 1.5, 1)
    book["claims"] = rng.poisson(rate * (1 if family == "poisson" else rng.gamma(2, 0.5, size)))
    mean = np.where(book.young, 1200, 1000) * relativity ** (book.claims - 1.0)
    book["amount"] = rng.gamma(2 * book.claims, mean / 2)
    return book, glmcred.fit("claims ~ area + young", book, family=family, exposure="years")


@pytest.mark.parametrize(("relativity", "family"), [(0.8, "poisson"), (1.15, "negative_binomial")])
def test_the_premium_is_the_sum_over_every_count(relativity, family):
    book, frequency = portfolio(relativity, family)
    result = dependent_claims(frequency, "amount ~ young", book)
    assert result.dependent
    assert result.relativity == pytest.approx(relativity, abs=0.02)

    n, rates = np.arange(200)[:, None], frequency.predict(QUOTES)
    theta = frequency.family.parameters.get("theta")
    law = stats.poisson(rates) if theta is None else stats.nbinom(theta, theta / (theta + rates))
    sizes = result.severity.predict(QUOTES.assign(claims=1)) * result.relativity ** (n - 1.0)
    expected = (law.pmf(n) * n * sizes).sum(axis=0)
    assert_allclose(result.predict(QUOTES), expected)
    assert_allclose(np.abs(result.tariff.predict(QUOTES) / expected - 1).max(), result.error)
    assert result.error < 0.025
    assert_allclose(result.tariff.predict(book).sum(), result.predict(book).sum())
    assert result.tariff.predict(book).sum() == pytest.approx(book.amount.sum(), rel=0.01)


def test_the_corrected_tariff_is_nearer_the_truth_than_the_plain_product():
    book, frequency = portfolio(0.6)
    rate = QUOTES.area.map(RATES) * np.where(QUOTES.young, 1.5, 1)
    # Relative to the frequency, whose error the two share.
    true = np.where(QUOTES.young, 1200, 1000) * np.exp(-0.4 * rate)
    plain = glmcred.fit("amount ~ young", book, family="gamma", exposure="claims").predict(QUOTES)
    result = dependent_claims(frequency, "amount ~ young", book)
    corrected = result.tariff.predict(QUOTES) / frequency.predict(QUOTES)
    assert np.abs(corrected / true - 1).mean() < 0.4 * np.abs(plain / true - 1).mean()
    assert result.table["actual_over_expected"].is_monotonic_decreasing


def test_independent_claims_give_frequency_times_severity():
    book, frequency = portfolio(1.0, size=10_000)
    result = dependent_claims(frequency, "amount ~ young", book)
    severity = glmcred.fit("amount ~ young", book, family="gamma", exposure="claims")
    assert not result.dependent
    for model in (result, result.tariff):
        assert_allclose(model.predict(QUOTES), frequency.predict(QUOTES) * severity.predict(QUOTES))


@pytest.mark.parametrize("relativity", [0.7, 1.0])
def test_the_premium_is_for_a_year_when_the_exposure_is_an_offset(relativity):
    book = portfolio(relativity, size=10_000)[0].assign(years=0.98)
    stated = glmcred.fit("claims ~ area", book, family="poisson", exposure="years")
    offset = glmcred.fit("claims ~ area + offset(log(years))", book, family="poisson")
    expected, found = (dependent_claims(own, "amount ~ young", book) for own in (stated, offset))
    assert found.dependent == (relativity != 1)
    assert_allclose(found.predict(QUOTES), expected.predict(QUOTES), rtol=1e-6)
    assert_allclose(found.tariff.predict(QUOTES), expected.tariff.predict(QUOTES), rtol=1e-6)


def test_known_relativities_in_an_offset_are_corrected_like_the_others():
    book = portfolio(0.7, size=10_000)[0]
    formula = "claims ~ area + offset(log(1 + 0.5 * young))"
    frequency = glmcred.fit(formula, book, family="poisson", exposure="years")
    result = dependent_claims(frequency, "amount ~ young", book)
    gaps = result.tariff.predict(QUOTES) / result.predict(QUOTES) - 1
    assert np.abs(gaps).max() == pytest.approx(result.error)


def test_bad_input():
    book, frequency = portfolio(1.0, size=2000)
    with pytest.raises(DataError, match="nothing to test"):
        dependent_claims(frequency, "amount ~ 1", book[book.claims < 2])
    severity = glmcred.fit("amount ~ 1", book, family="gamma", exposure="claims")
    with pytest.raises(ModelError, match="poisson or negative_binomial"):
        dependent_claims(severity, "amount ~ 1", book)
