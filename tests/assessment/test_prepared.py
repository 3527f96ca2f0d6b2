"""Comparisons and reports of a book that `prepare` made."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.assessment.single_claims import single_claims
from glmcred.errors import DataError, ModelError
from glmcred.portfolio.extracts import prepare
from glmcred.report.html import fit_report, tariff_report
from tests.report.test_html import words

POLICIES = 600


@pytest.fixture(scope="module")
def book():
    """Two years of each policy, and claims of two perils."""
    random = np.random.default_rng(8)
    policies = pd.DataFrame({"policy": range(POLICIES), "start": "2022-01-01", "end": "2023-12-31"})
    policies["area"] = random.choice(["Town", "City"], POLICIES)
    claims = pd.DataFrame(
        {
            "policy": random.integers(POLICIES, size=700),
            "date": random.choice(["2022-05-01", "2023-05-01"], 700),
            "peril": random.choice(["Glass", "Own damage"], 700),
            "cost": random.gamma(2, 400, 700).round(2),
        }
    )
    dates = {"start": "start", "end": "end", "date": "date"}
    return prepare(
        policies, claims, key="policy", amount="cost", period="year", peril="peril", **dates
    )


def pair(book, peril=None):
    response = "claims" + ("_Own_damage" if peril else "")
    claims = book.claims[book.claims["peril"] == peril] if peril else book.claims
    frequency = glmcred.fit(
        f"{response} ~ area", book.policies, family="poisson", exposure="exposure"
    )
    return frequency, glmcred.fit("amount ~ area", claims, family="gamma")


@pytest.mark.parametrize("peril", [None, "Own damage"])
def test_a_policy_is_priced_from_the_other_policies_and_their_claims(book, peril):
    """With one factor, frequency times severity is each area's cost over its exposure."""
    amount = "amount" + ("_Own_damage" if peril else "")
    direct = glmcred.fit(
        f"{amount} ~ 1", book.policies, family="tweedie", power=1.5, exposure="exposure"
    )
    result = glmcred.compare({"pair": pair(book, peril), "flat": direct}, book, folds=2)
    assert result.validation.startswith("2 random folds by policy")
    rows = book.policies.assign(fold=result.predictions["flat"], price=result.predictions["pair"])
    assert rows.groupby("policy")["fold"].nunique().max() == 1
    for (fold, area), own in rows.groupby(["fold", "area"]):
        rest = rows[(rows["fold"] != fold) & (rows["area"] == area)]
        np.testing.assert_allclose(own["price"], rest[amount].sum() / rest["exposure"].sum(), 1e-6)


def test_perils_with_numbers_for_names_keep_their_own_claims():
    policies = {"policy": range(4), "exposure": 1}
    claims = {"policy": range(4), "peril": [1, 2, 2, 2], "cost": [10, 200, 300, 400]}
    book = prepare(policies, claims, key="policy", amount="cost", peril="peril")
    frequency = glmcred.fit("claims_2 ~ 1", book.policies, family="poisson")
    severity = glmcred.fit("amount ~ 1", book.claims[1:], family="gamma")
    found = single_claims(book, frequency, severity)
    assert found.table.numbers("amount").tolist() == [200, 300, 400]


def test_the_policies_alone_do_not_serve_a_severity_of_single_claims(book):
    with pytest.raises((DataError, ModelError), match=r"pass the result of glmcred\.prepare"):
        glmcred.compare({"pair": pair(book)}, book.policies, folds=2)


def test_a_control_is_priced_at_each_rows_own_value(book):
    fits = {
        name: glmcred.fit("claims ~ C(year)", book.policies, family="poisson", control=control)
        for name, control in (("kept", None), ("controlled", {"year": 2023}))
    }
    predictions = glmcred.compare(fits, book, folds=2).predictions
    np.testing.assert_allclose(predictions["kept"], predictions["controlled"])
    assert "Controls These terms were fitted" in words(fits["controlled"].to_html())


def test_the_reconciliation_runs_from_the_extracts_to_each_fit(book):
    frequency, severity = pair(book, "Own damage")
    own = book.claims[book.claims["peril"] == "Own damage"]
    text = words(tariff_report(frequency.tariff * severity.tariff, book=book))
    assert f"In the extracts 600 1,200.00 700 {book.claims['paid'].sum():,.2f}" in text
    assert f"1 1,200 1,200.00 {len(own)}.00 claims of Own damage 0.00" in text
    assert f"{own['paid'].sum():,.2f} amount of Own damage 0.00" in text
    short = glmcred.fit("amount ~ area", own[1:], family="gamma")
    assert f"−{own['paid'].iloc[0]:,.2f}" in words(fit_report(short, book=book))


def test_a_fit_with_repeats_is_judged_as_its_rows_would_be(book):
    cells = book.policies.groupby(["area", "claims"], observed=True).size().reset_index(name="n")
    counted = glmcred.fit("claims ~ area", cells, family="poisson", repeats="n")
    table = glmcred.assessment.actual_vs_expected
    whole = table(
        glmcred.fit("claims ~ area", book.policies, family="poisson"), book.policies, "area"
    )
    np.testing.assert_allclose(table(counted, cells, "area"), whole, 1e-6)
    with pytest.raises(ModelError, match="cannot take repeats"):
        glmcred.compare({"a": counted}, cells)
