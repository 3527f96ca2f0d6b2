"""A tariff's inputs: how they are listed, merged and limited."""

import operator
import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import Tariff
from glmcred.errors import DataError, DataWarning, ModelError
from tests.tariff.books import BOOK, reloaded, risk, same
from tests.tariff.export import scorers

ROWS = BOOK.drop(columns="client")
QUOTE = ROWS.iloc[0].to_dict()


def counts(terms, rows):
    return glmcred.fit(f"claims ~ {terms}", rows, family="poisson", exposure="exposure").tariff


def costs(terms, rows):
    return glmcred.fit(f"amount ~ {terms}", rows, family="gamma", exposure="claims").tariff


def written(rows, path):
    rows.to_csv(path, index=False)
    return path


def test_each_column_has_one_record(tmp_path):
    rows = ROWS.assign(value=ROWS.power.map("€{}00".format), start="2024-01-01", glass=True)
    rows.loc[::2, "start"] = "2024-06-30"
    own = counts("area + band(bm, [3]) + value + trend(start)", written(rows, tmp_path / "a.csv"))
    both = own.as_peril("a") + counts("bm", rows).as_peril("b", cover="glass")
    inputs = both.with_limits({"bm": (0, None)}).inputs
    kinds = {
        "glass": "boolean",
        "area": "level",
        "bm": "number",
        "value": "number",
        "start": "date",
    }
    assert inputs["kind"].to_dict() == kinds
    assert sorted(inputs.levels["area"]) == sorted(set(rows.area))
    assert inputs.loc["bm", ["low", "high", "limit"]].tolist() == [0, rows.bm.max(), "from 0"]
    assert inputs.loc["start", ["low", "high"]].tolist() == ["2024-01-01", "2024-06-30"]
    assert inputs.unit["value"] == "€"


@pytest.mark.parametrize("term", ["(1 | code)", "C(code)"])
@pytest.mark.parametrize("order", [1, -1])
def test_codes_that_lost_their_zeros_are_matched(term, order, tmp_path):
    padded = ROWS.assign(code=ROWS.area.map({"City": "01037", "Town": "02100"}).fillna("31000"))
    bare = padded.assign(code=padded.code.astype(int))
    one, other = (padded, bare)[::order]
    first, second = counts(term, one), costs(term, other)
    same((first * second).predict(padded), first.predict(one) * second.predict(other))
    second = counts(term, other).scaled(2)
    total = reloaded(first + second, tmp_path)
    same(total.predict(padded), first.predict(one) + second.predict(other))
    same(total.steps(padded).total[0], first.predict(one).sum() + second.predict(other).sum() / 2)
    assert counts(term, padded).differences(counts(term, bare)).change.abs().le(1e-6).all()


@pytest.mark.parametrize("term", ["ncd", "band(ncd, [29])", "C(ncd)", "s(ncd)"])
def test_percentages_meet_plain_numbers(term, tmp_path):
    plain = ROWS.assign(ncd=np.array([0, 14, 29, 57])[ROWS.bm % 4])
    signed = written(plain.assign(ncd=plain.ncd.map("{}%".format)), tmp_path / "a.csv")
    first, second = counts("ncd", signed), costs(term, plain)
    same((first * second).predict(signed), first.predict(signed) * second.predict(plain))


def test_levels_in_another_case_are_matched():
    upper = ROWS.assign(area=ROWS.area.str.upper())
    first, second = counts("(1 | area)", ROWS), costs("(1 | area)", upper)
    same((first * second).predict(ROWS), first.predict(ROWS) * second.predict(upper))


@pytest.mark.parametrize("combine", [operator.mul, operator.add])
def test_fits_to_extracts_whose_headers_differ_in_case_read_one_column(combine):
    def both(spelt):
        terms, options = "area + s(driver_age)", {"family": "poisson", "exposure": "exposure"}
        one = glmcred.fit(f"claims ~ {terms}", BOOK, **options).tariff
        other = glmcred.fit(f"claims ~ {terms}", BOOK.rename(columns=spelt), **options).tariff
        with warnings.catch_warnings(action="ignore"):  # Two frequencies are seldom multiplied.
            return combine(one, other).edited({"area[City]": 2, "driver_age[18-24]": 3})

    assert list(both(str.upper).inputs.index) == ["area", "driver_age"]
    same(both(str.upper).predict(BOOK), both(str.lower).predict(BOOK))


def test_two_columns_of_one_book_that_differ_only_in_case_stay_apart():
    book = BOOK.assign(Age=BOOK.driver_age, age=BOOK.power)
    counts = glmcred.fit("claims ~ Age", book, family="poisson", exposure="exposure").tariff
    sizes = glmcred.fit("amount ~ age", book, family="gamma", exposure="claims").tariff
    same((counts * sizes).predict(book), counts.predict(book) * sizes.predict(book))


def test_two_currencies_are_a_conflict(tmp_path):
    euros, dollars = (ROWS.assign(value=ROWS.power.map(f"{c}{{}}".format)) for c in "€$")
    euros, dollars = written(euros, tmp_path / "a.csv"), written(dollars, tmp_path / "b.csv")
    with pytest.raises(ModelError, match=r"reads value in € and the other in \$"):
        counts("value", euros) * costs("value", dollars)


@pytest.mark.parametrize("age", [-1, 2004])
def test_a_number_far_from_the_data_is_warned_of(age):
    for quotes in (QUOTE | {"driver_age": age}, ROWS.assign(driver_age=age)):
        for tariff in (risk(), counts("band(driver_age, [25])", ROWS)):
            with pytest.warns(DataWarning, match=f"driver_age is far outside .* it is {age}"):
                tariff.predict(quotes)


@pytest.mark.filterwarnings("error")
def test_a_number_near_the_data_or_within_limits_is_not():
    risk().predict(ROWS.assign(driver_age=17))
    (risk() + risk()).with_limits({"driver_age": (0, 999)}).predict(QUOTE | {"driver_age": 500})
    counts("year", ROWS).predict({"year": 2028})


def limited():
    glass = Tariff.from_tables(40, {"value": {"<500": 1, "500+": 2}})
    total = risk().as_peril("main") + glass.as_peril("glass", cover="fuel == 'Diesel'")
    return total, total.with_limits({"driver_age": (17, 99), "make": "listed", "value": (0, 900)})


CHANGES = [{"driver_age": age} for age in (16.9, 17, 99, 99.5)] + [{"make": "Unheard"}]
CHANGES += [{"value": None, "fuel": "Petrol"}, {"value": 901}]
QUOTES = pd.DataFrame([QUOTE | {"value": 1, "fuel": "Diesel"} | change for change in CHANGES])
ALLOWED = np.array([0, 1, 1, 0, 0, 1, 0], dtype=bool)


def test_a_quote_outside_the_limits_has_no_price(tmp_path):
    free, tariff = limited()
    tariff = reloaded(tariff, tmp_path)
    wanted = np.where(ALLOWED, free.predict(QUOTES), np.nan)
    same(tariff.predict(QUOTES, unseen="nan"), wanted)
    for quote in QUOTES[~ALLOWED].to_dict("records"):
        with pytest.raises(DataError, match="outside the tariff's limits"):
            tariff.predict(quote, unseen="base")
    same(tariff.predict(QUOTES[5:6].drop(columns="value")), wanted[5:6])
    same(
        tariff.score(duckdb.from_df(QUOTES.reset_index())).df().sort_values("index")["rate"],
        wanted,
        1e-9,
    )
    scorers.fill(tariff, QUOTES, tmp_path / "limited.xlsx")
    same(scorers.batch_rates(scorers.recalculate(tmp_path) / "limited.xlsx"), wanted, 1e-9)


def test_limits_pass_into_a_product_and_bound_dates_and_ages():
    rows = ROWS.assign(start="2024-01-01", born=(2023 - ROWS.driver_age).map("{}-06-01".format))
    limits = {"age(born, start)": (18, 80), "start": ("2024-01-01", None)}
    tariff = counts("age(born, start)", rows).with_limits(limits) * costs("1", rows)
    quotes = {
        "born": ["2010-01-01", "1990-01-01", "1990-01-01"],
        "start": ["2024-05-01"] * 2 + ["2023-12-31"],
    }
    assert np.isnan(tariff.predict(quotes, unseen="nan")).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"drivers_age": (1, 2)}, "Did you mean 'driver_age'"),
        ({"driver_age": (99, 17)}, "end before they start"),
        ({"driver_age": "listed"}, "must be a range"),
        ({"driver_age": ("a", 3)}, "must be a number"),
        ({"area": (1, 2)}, "must be 'listed'"),
        ({}, "as a mapping"),
    ],
)
def test_limits_that_are_not_understood_are_refused(limits, message):
    with pytest.raises(ModelError, match=message):
        risk().with_limits(limits)


def test_a_column_that_only_a_condition_reads_has_no_list_of_its_levels():
    with pytest.raises(ModelError, match="must be a list of levels"):
        limited()[0].with_limits({"fuel": "listed"})
