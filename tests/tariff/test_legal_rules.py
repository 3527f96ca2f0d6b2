"""Averaging a column out, the proxy check, and the renewal cap's further limits."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import Tariff
from glmcred.errors import ModelError
from tests.tariff.books import BOOK, frequency, reloaded, same, severity
from tests.tariff.export.scorers import DuckDB, SQLite, batch_rates, fill, recalculate

TYPED = Tariff.from_tables(1, {"fuel": dict.fromkeys(BOOK.fuel, 1.0) | {"Diesel": 1.3}})
CURVED = "area + fuel * bs(driver_age, df=4) + (1 | make/model)"
TARIFFS = {
    "main effect": lambda: frequency("area + fuel").tariff,
    "tables": lambda: frequency("area * fuel + coverage * fuel + log(power)").tariff,
    "curve": lambda: frequency(CURVED).tariff * severity("fuel").tariff,
    "condition": lambda: frequency("area + I((fuel == 'Diesel') & (driver_age < 40))").tariff,
    "zero part": lambda: frequency("area", family="zip", zero="~ fuel").tariff,
    "sum": lambda: (
        frequency(CURVED).tariff.as_peril("a")
        + frequency("area * fuel").tariff.as_peril("b", cover="coverage != 'Liability'")
    ),
    "shared factor": lambda: TARIFFS["sum"]() * TYPED,
}


@pytest.mark.filterwarnings("ignore::glmcred.errors.GlmcredWarning")
@pytest.mark.parametrize("name", TARIFFS)
def test_the_average_is_that_of_its_definition(name, tmp_path):
    """Lindholm and others' price: the mean over the column's marginal shares, rescaled."""
    tariff = TARIFFS[name]().with_limits({"fuel": sorted(set(BOOK.fuel))})
    shares = BOOK.groupby("fuel").exposure.sum() / BOOK.exposure.sum()
    mean = sum(share * tariff.predict(BOOK.assign(fuel=fuel)) for fuel, share in shares.items())
    wanted = mean * (BOOK.exposure @ tariff.predict(BOOK)) / (BOOK.exposure @ mean)
    free = reloaded(tariff.averaged_over("fuel", BOOK, reason="The law"), tmp_path)
    blind = BOOK.drop(columns="fuel")
    same(free.predict(blind), wanted)
    same(SQLite().price(free, blind.head(50)), wanted[:50], 1e-9)
    assert "fuel" not in free.inputs.index and free.basis == tariff.basis
    same(free.steps(BOOK)["total"].iloc[-2:], [tariff.predict(BOOK).sum(), wanted.sum()])
    same(tariff.with_steps_of(free, BOOK).predict(blind), wanted)
    assert "no longer reads fuel" in free.to_html()
    if name in ("main effect", "tables"):
        assert not free.perils


def test_no_spelling_of_the_column_stays_in_an_average():
    rows = pd.DataFrame({"Fuel": BOOK.fuel, "exposure": 1.0})
    shouted = frequency("fuel").tariff.as_peril("own") + glmcred.fit(
        "claims ~ FUEL",
        BOOK.rename(columns={"fuel": "FUEL"}),
        family="poisson",
        exposure="exposure",
    ).tariff.as_peril("other")
    blind = shouted.averaged_over("fuel", rows)
    assert blind.inputs.empty
    same(blind.predict(rows), shouted.predict(rows).mean())


def test_what_cannot_be_averaged():
    with pytest.raises(ModelError, match="must be in the fit"):
        TYPED.averaged_over("area", BOOK)
    with pytest.raises(ModelError, match="add the rules last"):
        TYPED.with_premium(fixed=1).averaged_over("fuel", BOOK)
    with pytest.raises(ModelError, match="decides the cover"):
        TYPED.as_peril("a", cover="fuel == 'Diesel'").averaged_over("fuel", BOOK)


def test_a_proxy_is_named():
    tables = {"car": {"Small": 1, "Fast": 2}, "area": {"A": 1, "B": 3}}
    cars = ["Small"] * 4 + ["Fast"] * 4
    book = pd.DataFrame({"car": cars, "area": list("AB") * 4, "sex": list("FFMMMMMM")})
    for tariff in (one := Tariff.from_tables(100, tables), one + one):
        check = tariff.proxy_check("sex", book)
        same(check.gap, 2 / 3)
        assert check.factors.index.tolist() == ["car", "area", "the rest"]
        same(check.factors.loc["area"], [1, 1])
        same(check.factors.loc["car"], [2**-0.5, 2 ** (2 / 3 - 0.5)])
        same(check.factors.prod(), check.levels["relativity"])
        assert "sex M pays 66.7% more than F" in check.summary()


RENEWALS = pd.DataFrame({"now": [100.0, 400, 480, 520, 600, 2000, 0, np.nan]})
FLAT = Tariff.from_tables(500, {}).with_premium(rounding=0.01)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"up_amount": 30, "down_amount": 50}, [130, 430, 500, 500, 550, 1950]),
        (
            {"up": 0.1, "up_amount": 30, "down": 0.05, "down_amount": 50},
            [110, 430, 500, 500, 570, 1950],
        ),
        ({"up": 0.1, "down": 0.05, "ceiling": True}, [110, 440, 500, 500, 500, 500]),
    ],
)
def test_limits_in_money_and_the_ceiling(options, wanted, tmp_path):
    capped = FLAT.with_renewal_cap(RENEWALS, current="now", off_balance=False, **options)
    capped, wanted = reloaded(capped, tmp_path), [*wanted, 500, 500]
    same(capped.predict(RENEWALS), wanted)
    same([capped.predict(quote)[0] for quote in RENEWALS.to_dict("records")], wanted)
    for database in (SQLite(), DuckDB()):
        same(database.price(capped, RENEWALS), wanted)
    assert ("2 (33%) pay more" in capped.notes[-1]) != ("ceiling" in options)
    premiums, years = RENEWALS[:6], np.ones(6)
    for _ in range(100):
        premiums = premiums.assign(now=capped.predict(premiums))
        years += premiums.now.to_numpy() != 500
    same(capped.renewals(RENEWALS)["years"][:6], years)


def test_the_ceiling_and_the_off_balance():
    capped = FLAT.with_renewal_cap(RENEWALS, current="now", up=0.1, down=0.1, ceiling=True)
    assert capped.renewals(RENEWALS)["cap"].tolist()[:6] == ["up", "up", "", "", *["ceiling"] * 2]
    lower = FLAT.with_renewal_cap(RENEWALS, current="now", ceiling=True, target=3700)
    same(lower.predict(RENEWALS), [450] * 6 + [500] * 2)
    assert "ceiling" in FLAT.differences(lower)["level"].tolist()
    with pytest.raises(ModelError, match="only one of the two"):
        FLAT.with_renewal_cap(RENEWALS, current="now", up=0.1, off_balance=False, target=1)
    with pytest.raises(ModelError, match="up_amount is -1"):
        FLAT.with_renewal_cap(RENEWALS, current="now", up_amount=-1)


def test_the_workbook_has_the_further_limits(tmp_path):
    limits = {"up": 0.1, "up_amount": 30, "down_amount": 50, "off_balance": False}
    for ceiling in (False, True):
        capped = FLAT.with_renewal_cap(RENEWALS, current="now", ceiling=ceiling, **limits)
        fill(capped, RENEWALS[:7], tmp_path / f"{ceiling}.xlsx")
    done = recalculate(tmp_path)
    same(batch_rates(done / "False.xlsx"), [110, 430, 500, 500, 550, 1950, 500])
    same(batch_rates(done / "True.xlsx"), [110, 430, *[500] * 5])
