"""Sums of perils, premium rules and renewal caps, against sums done by hand."""

import numpy as np
import pytest

from glmcred import Tariff
from glmcred.errors import DataError, DataWarning, ModelError, ModelWarning
from tests.tariff.books import BOOK, frequency, reloaded, risk, same, severity

GLASS = Tariff.from_tables(40, {"fuel": {"Petrol": 1, "Diesel": 1.1, "Electric": 2}})
FULL = BOOK.coverage == BOOK.coverage[0]
COVER = f"coverage == {BOOK.coverage[0]!r}"


def by_rate(*rates):
    """A tariff, and quotes to which it gives these rates."""
    return Tariff.from_tables(1, {"row": dict(enumerate(rates))}), {"row": range(len(rates))}


def test_a_sum_adds_the_perils_that_a_quote_covers(tmp_path):
    total = reloaded(risk().as_peril("liability") + GLASS.as_peril("glass", cover=COVER), tmp_path)
    wanted = risk().predict(BOOK) + FULL * GLASS.predict(BOOK)
    quotes = BOOK.assign(fuel=BOOK.fuel.where(FULL))  # Only a covered quote needs its fuel.
    same(total.predict(quotes), wanted)
    same(total.predict(quotes, total=True), wanted * BOOK.exposure)
    parts = total.explain(quotes)
    same(parts["liability"] + parts["glass"], parts["rate"])
    same(parts.filter(like="liability: ").prod(axis=1), risk().predict(BOOK))
    assert parts["glass: fuel"].isna().tolist() == (~FULL).tolist()
    assert list(total.perils) == ["liability", "glass"]
    same(total.table("fuel").relativity, total.tables["glass: fuel"].relativity)
    same(total.typical_rate, risk().typical_rate + 40)
    assert list(total.curves) == ["liability: driver_age", "liability: power"]


def test_a_quote_that_one_peril_cannot_price_has_no_price():
    total = risk() + GLASS.as_peril("glass", cover=COVER)
    quotes = BOOK.loc[[0, 0, 0]].reset_index(drop=True)
    quotes.loc[1, "fuel"], quotes.loc[2, "coverage"] = "Steam", None
    assert np.isnan(total.predict(quotes, unseen="nan", missing="nan")).tolist() == [0, 1, 1]
    with pytest.raises(DataError, match=r"'Steam', in 1 row: row 1"):
        total.predict(quotes[:2])


def test_sums_nest_scale_and_take_edits(tmp_path):
    total = sum([risk(), GLASS, GLASS])
    assert len(total.perils) == 3
    same(total.predict(BOOK), risk().predict(BOOK) + 2 * GLASS.predict(BOOK))
    nested = reloaded(total.scaled(1.1) + GLASS, tmp_path)
    same(nested.predict(BOOK), 1.1 * total.predict(BOOK) + GLASS.predict(BOOK))
    scale = Tariff.from_tables(1, {"bm": 1.1})
    same((total * scale).predict(BOOK), total.predict(BOOK) * 1.1**BOOK.bm)
    named = risk() + GLASS.as_peril("glass")
    change = named.edited({"glass: fuel[Diesel]": 2.1}).predict(BOOK) - named.predict(BOOK)
    np.testing.assert_allclose(change, 40 * (BOOK.fuel == "Diesel"), atol=1e-9)
    everywhere, petrol = named.edited({"fuel[Diesel]": 2}), BOOK.assign(fuel="Petrol")
    same(everywhere.predict(BOOK.assign(fuel="Diesel")), 2 * named.predict(petrol))


def test_adding_unlike_things_is_reported():
    with pytest.warns(ModelWarning, match="a number of claims and the other a cost"):
        frequency("area").tariff + risk()
    with pytest.warns(ModelWarning, match="a cost per claim and the other a cost per policy"):
        severity("area").tariff + risk()


def test_a_policy_is_on_risk_while_any_of_its_perils_is():
    theft = Tariff.from_tables(30, {}, exposure="theft_years").as_peril(
        "theft", cover="theft_years > 0"
    )
    total = theft + Tariff.from_tables(200, {}, exposure="years")
    same(total.predict({"theft_years": [0, 0.5], "years": [1, 0.5]}, total=True), [200, 115])


def test_premium_rules_apply_in_their_stated_order(tmp_path):
    tariff, quotes = by_rate(10, 100, 100.9, 1000)
    rules = {"fixed": 20, "commission": 0.15, "tax": 0.05, "minimum": 60, "maximum": 900}
    filed = reloaded(tariff.with_premium(**rules, rounding=0.25), tmp_path)
    assert filed.predict(quotes).tolist() == [60, 150, 151.25, 900]  # 151.125 is a half
    parts = filed.explain(quotes)
    same(parts.loc[:, "risk premium":"rounding"].sum(axis=1), parts["rate"])
    same(parts["minimum and maximum"] + 1, [23.5, 1, 1, -374])
    steps = filed.steps(quotes)
    assert steps.step.tolist() == [
        "tables",
        "fixed expense",
        "commission and tax",
        "minimum",
        "maximum",
        "rounding",
    ]
    same(steps.total, [1210.9, 1290.9, 1613.625, 1636.125, 1261.125, 1261.25])
    same(steps.change[1], 80 / 1210.9)
    chained = tariff.with_premium(fixed=20).with_premium(minimum=60)
    same(chained.predict(quotes), [60, 120, 120.9, 1020])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"fixed": -1}, "amount of 0 or more"),
        ({"commission": 15}, "share under 1"),
        ({"commission": 0.6, "tax": 0.4}, "whole premium"),
        ({"minimum": 90, "maximum": 60}, "must be above the minimum"),
        ({"minimum": 62, "rounding": 5}, "multiple of the rounding"),
        ({"rounding": 0}, "amount to round to"),
        ({"minimum": "60"}, "must be a number"),
        ({"fixed": np.nan}, "amount of 0 or more"),
    ],
)
def test_senseless_rules_are_refused(rules, message):
    with pytest.raises(ModelError, match=message):
        GLASS.with_premium(**rules)


def test_steps_out_of_order_are_refused():
    filed = GLASS.with_premium(minimum=50)
    capped = filed.with_renewal_cap({"fuel": ["Petrol"], "now": [50]}, current="now", up=0.1)
    for attempt, message in [
        (lambda: filed.with_premium(fixed=5), "fixed does not come after"),
        (lambda: filed * GLASS, "cannot be multiplied"),
        (lambda: filed.with_loadings(safety=0.1), "cannot be loaded"),
        (lambda: capped.with_premium(rounding=1), "before the renewal cap"),
        (lambda: capped + GLASS, "Add the perils first"),
    ]:
        with pytest.raises(ModelError, match=message):
            attempt()
    with pytest.warns(ModelWarning, match="solved for the earlier rates"):
        capped.scaled(1.1)


def test_the_off_balance_recovers_what_the_cap_gives_up(tmp_path):
    """One renewal is held at 110 and one at 90, so the third must bring 360 − 200 = 160."""
    tariff, quotes = by_rate(150, 60, 150, 500, 500)
    quotes["now"] = [100, 100, 150, 0, None]
    capped = reloaded(tariff.with_renewal_cap(quotes, current="now", down=0.1, up=0.1), tmp_path)
    same(capped.predict(quotes), [110, 90, 160, 500, 500])
    table = capped.renewals(quotes)
    assert table.cap.tolist() == ["up", "down", "", "", ""]
    same(table.years, [5, 5, 1, np.nan, np.nan])  # 1.1^5 is the first past 1.5, and 0.9^5 past 0.6
    same(table.uncapped, [150, 60, 150, 500, 500])
    same(capped.explain(quotes)["renewal cap"] + 1, [-39, 31, 11, 1, 1])
    lower = capped.with_renewal_cap(quotes, current="now", down=0.1, up=0.1, target=1340)
    same(lower.predict(quotes), [110, 90, 140, 500, 500])
    with pytest.raises(ModelError, match=r"total of 1,400.00.*from 1,315.00 to 1,385.00"):
        tariff.with_renewal_cap(quotes, current="now", down=0.1, up=0.1, target=1400)


@pytest.mark.parametrize("rounding", [None, 0.01, 1])
def test_a_whole_book_keeps_its_total_its_caps_and_its_minimum(rounding):
    full = risk().with_premium(fixed=20, minimum=700, rounding=rounding)
    uncapped = full.predict(BOOK)
    book = BOOK.assign(now=uncapped * np.random.default_rng(0).lognormal(0.05, 0.3, len(BOOK)))
    capped = full.with_renewal_cap(book, current="now", down=0.15, up=0.15)
    prices = capped.predict(book)
    assert abs(prices.sum() - uncapped.sum()) <= (rounding or 1e-5)
    assert (prices / book.now).between(0.85 - 1e-9, 1.15 + 1e-9).all()
    assert (prices[1.15 * book.now >= 700] >= 700).all()
    assert (prices == 700).any()
    if rounding:
        same(prices, np.round(prices / rounding) * rounding)


def test_quotes_with_a_bad_current_premium_or_none():
    tariff, quotes = by_rate(100, 100)
    capped = tariff.with_renewal_cap(quotes | {"now": [100, 100]}, current="now", up=0.1)
    with pytest.warns(DataWarning, match="all are priced as new business"):
        same(capped.predict(quotes), [100, 100])
    with pytest.raises(DataError, match="now is negative"):
        capped.predict(quotes | {"now": [50, -1]})
    same(capped.predict(quotes | {"now": ["50", "fifty"]}, missing="nan"), [55, np.nan])
    with pytest.raises(DataError, match="none is a renewal"):
        tariff.with_renewal_cap(quotes | {"now": 0}, current="now", up=0.1)
    with pytest.raises(ModelError, match="up is 15"):
        tariff.with_renewal_cap(quotes | {"now": 100}, current="now", up=15)


def test_every_step_can_be_measured_after_saving(tmp_path):
    glass, loaded = GLASS.edited({"fuel[Diesel]": 3}), risk().with_loadings(safety=0.1)
    stages = [risk() + GLASS, loaded + GLASS, loaded + glass]
    for step in (
        lambda t: t.rounded(1),
        lambda t: t.scaled(0.9),
        lambda t: t.with_premium(fixed=9),
    ):
        stages.append(step(stages[-1]))
    steps = reloaded(stages[-1], tmp_path).steps(BOOK)
    same(steps.total, [stage.predict(BOOK).sum() for stage in stages])
    assert steps.description[1].startswith("amount: Loaded by 10%")


def test_a_half_is_rounded_up_whatever_its_last_binary_digit():
    tariff, quotes = by_rate(*(cents / 1000 for cents in range(1005, 2005, 10)))
    assert tariff.with_premium(rounding=0.01).predict(quotes).tolist() == [
        c / 100 for c in range(101, 201)
    ]


@pytest.mark.parametrize("later", ["fixed", "minimum"])
def test_a_minimum_of_zero_has_its_place_in_the_order(later):
    with pytest.raises(ModelError, match=f"{later} does not come after them"):
        GLASS.with_premium(minimum=0).with_premium(**{later: 20})


def test_rounding_that_is_too_coarse_for_the_cap_is_reported():
    """No multiple of 10 lies within 2% of 105."""
    tariff, quotes = by_rate(100, 200)
    with pytest.warns(ModelWarning, match="No rounded premium lies within the cap for 1 renewal"):
        tariff.with_premium(rounding=10).with_renewal_cap(
            quotes | {"now": [105, 200]}, current="now", down=0.02, up=0.02
        )


def test_a_sum_is_compared_with_a_single_tariff_by_its_prices():
    today = Tariff.from_tables(300, {"fuel": {"Petrol": 1, "Diesel": 1.5}})
    found = today.differences(GLASS.as_peril("glass")).set_index(["term", "level"]).sort_index()
    same(found.loc[("fuel", "Diesel")], [1.5, 1.1, 1.1 / 1.5 - 1])
    same(found.loc["base_rate", ""], [300, 40, 40 / 300 - 1])
