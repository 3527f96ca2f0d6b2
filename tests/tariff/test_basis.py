"""What a tariff's number is, through each operation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import Tariff, assessment
from glmcred.credibility._record import as_tariff
from glmcred.errors import DataWarning, ModelError, ModelWarning
from glmcred.tariff.basis import expected_claims
from glmcred.tariff.core import model_of
from tests.tariff.books import BOOK, frequency, reloaded, risk, same, severity


@cache
def prepared(trend_to="2026-07-01"):
    rng, size = np.random.default_rng(0), 1_500
    policies = pd.DataFrame({"policy": range(size), "fuel": rng.choice(["D", "P"], size)})
    policies = policies.assign(start="2024-07-01", end="2025-06-30", premium=400.0)
    claims = pd.DataFrame({"policy": rng.choice(size, 300, replace=False)})
    claims["peril"] = ["glass", "own damage", "theft"] * 100
    claims["date"] = pd.Timestamp("2024-07-01") + pd.to_timedelta(rng.integers(184, size=300), "D")
    claims["amount"] = rng.gamma(4, np.where(claims.peril == "glass", 75, 500))
    columns = {name: name for name in ("start", "end", "date", "amount", "peril", "premium")}
    trend = {"glass": 0.03, "own damage": 0.06, "theft": 0.0}
    options = {"key": "policy", "valuation": "2024-12-31", "trend": trend, "trend_to": trend_to}
    return glmcred.prepare(policies, claims, **columns, **options)


def peril(name, of=None):
    book, suffix = prepared(), name.replace(" ", "_")
    options = {"family": "poisson", "exposure": f"exposure_{suffix}"}
    counts = glmcred.fit(f"claims_{suffix} ~ fuel", book.policies, **options)
    claims = book.claims[book.claims.peril == (of or name)]
    return counts.tariff * glmcred.fit("amount ~ fuel", claims, family="gamma").tariff


def test_a_prepared_book_gives_a_fit_its_peril_and_its_costs(tmp_path):
    basis = reloaded(peril("own damage"), tmp_path).basis
    assert (basis.measure, basis.perils, basis.per) == (
        "cost",
        ["own damage"],
        "exposure_own_damage",
    )
    assert (basis.costs_at, basis.trend) == ("2026-07-01", {"own damage": 0.06})
    both = (peril("glass") + peril("own damage")).basis
    assert (both.perils, both.trend) == (
        ["glass", "own damage"],
        {"glass": 0.03, "own damage": 0.06},
    )
    with pytest.warns(ModelWarning, match="peril glass and the other of theft"):
        peril("glass", of="theft")


def test_perils_are_balanced_to_their_own_cost():
    rows = prepared().policies
    glass = peril("glass")
    same(glass.balanced_to(rows).predict(rows) @ rows.exposure, rows.amount_glass.sum())
    both = (glass + peril("theft")).balanced_to(rows)
    same(both.predict(rows) @ rows.exposure, rows.amount_glass.sum() + rows.amount_theft.sum())
    typed = Tariff.from_tables(9, {}, response="amount", exposure="exposure").with_basis(
        perils="glass"
    )
    same(typed.balanced_to(rows).base_rate * rows.exposure.sum(), rows.amount_glass.sum())
    with pytest.warns(
        DataWarning, match="costs of 2026-07-01, and these claims are trended to 2025"
    ):
        assert glass.balanced_to(prepared("2025-01-01").policies).basis.costs_at == "2025-01-01"


def test_an_earned_premium_is_not_taken_for_an_annual_one(tmp_path):
    rows, proposed = prepared().policies, Tariff.from_tables(400, {})
    with pytest.warns(DataWarning, match="divided by the exposure"):
        assert abs(assessment.rate_change("premium", proposed, rows).impact.overall) < 0.005
    rows.to_csv(tmp_path / "rows.csv")
    with pytest.warns(DataWarning, match="seems to be the premium earned"):
        assessment.rate_change("premium", proposed, tmp_path / "rows.csv")
    with pytest.warns(DataWarning, match="seems to be the premium earned"):
        proposed.with_renewal_cap(rows, current="premium", down=0.1)
    assert assessment.rate_change(
        "annual", proposed, rows.assign(annual=400)
    ).impact.overall == pytest.approx(0)


def test_margins_are_carried_and_can_be_taken_out():
    assert [t.basis.measure for t in (frequency("bm").tariff, severity("bm").tariff, risk())] == [
        "frequency",
        "severity",
        "cost",
    ]
    loaded = Tariff.from_tables(1, {}).with_loadings(expense=0.15)
    filed = (risk() * loaded).scaled(1.1)
    assert (filed.basis.measure, filed.basis.margins) == (
        "premium",
        {"loading": 1.15, "rate change": 1.1},
    )
    total = (filed.as_peril("a") + risk().as_peril("b")).scaled(2).with_premium(fixed=30)
    same(Tariff(expected_claims(model_of(total))).predict(BOOK), 2 * risk().predict(BOOK))
    with pytest.raises(ModelError, match="already loaded"):
        filed.with_loadings(safety=0.1)
    with pytest.raises(ModelError, match="loadings or premium rules"):
        as_tariff("tariff", filed + risk())
    with pytest.warns(ModelWarning, match="takes that out again"):
        assert filed.balanced_to(BOOK).basis.margins == {}
    with pytest.warns(ModelWarning, match="margins twice"):
        risk().balanced_to(BOOK, loss_ratio=0.65).with_loadings(expense=0.2)
    with pytest.warns(ModelWarning, match="gives a number of claims, and is compared"):
        assessment.impact("paid", frequency("bm"), BOOK.assign(paid=100 * BOOK.exposure))


def test_an_unknown_basis_refuses_nothing_and_can_be_declared(tmp_path):
    typed = Tariff.from_tables(300, {})
    assert typed.basis.measure is None and (typed + frequency("bm").tariff).perils
    declared = typed.with_basis(measure="premium", costs_at=pd.Timestamp("2027-07-01"), trend=0.04)
    basis = reloaded(declared, tmp_path).basis
    assert (basis.measure, basis.costs_at, basis.trend) == ("premium", "2027-07-01", {"all": 0.04})
    for wrong in ({"measure": "price"}, {"trend": 4}, {"margins": {"loading": 0}}, {}):
        with pytest.raises(ModelError):
            typed.with_basis(**wrong)


@pytest.mark.parametrize("rules", [{}, {"fixed": 40, "commission": 0.1, "minimum": 900}])
def test_the_level_is_set_in_one_step(rules):
    tariff = risk().with_premium(**rules).with_level(BOOK, average=1500, loss_ratio=0.6)
    same(np.average(tariff.predict(BOOK), weights=BOOK.exposure), 1500)
    expected = Tariff(expected_claims(model_of(tariff))).predict(BOOK)
    same(np.average(expected, weights=BOOK.exposure), 900)
    assert tariff.basis.loss_ratio == 0.6
    with pytest.raises(ModelError, match="No base rate reaches"):
        risk().with_premium(minimum=900).with_level(BOOK, average=800)


def test_a_sum_is_scaled_before_its_perils_premium_rules():
    one = Tariff.from_tables(100, {}, response="amount").with_premium(fixed=50)
    total, quote = one.as_peril("a") + one.as_peril("b"), {"area": "City", "amount": 700}
    same(total.scaled(1.2).predict(quote), [340])
    same((total * Tariff.from_tables(1, {"area": {"City": 2}})).predict(quote), [500])
    same(total.balanced_to(quote).predict(quote), [700])


def test_a_cap_never_gives_a_premium_of_nothing():
    tariff = Tariff.from_tables(100, {}).with_premium(rounding=5)
    tariff = tariff.with_renewal_cap({"now": [100, 105]}, current="now", down=0.1, up=0.1)
    with pytest.warns(DataWarning, match="now is so small"):
        assert tariff.predict({"now": 1}).tolist() == [5]


def test_a_dominant_level_is_typical():
    rows = BOOK.drop(columns="client").assign(use=np.where(BOOK.claims > 2, "taxi", "private"))
    tariff = glmcred.fit("claims ~ (1 | use)", rows, family="poisson").tariff
    assert tariff.typical_policy == {"use": "private"}
    same(tariff.typical_rate, np.median(tariff.predict(rows)))


def test_a_partial_move_takes_part_of_the_current_margins():
    moved = risk().moved_from(Tariff.from_tables(900, {}).with_loadings(expense=0.44))
    assert moved.basis.margins == {"partial move": pytest.approx(1.2)}
    with pytest.warns(ModelWarning, match="margins twice"):
        moved.with_loadings(expense=0.1)
