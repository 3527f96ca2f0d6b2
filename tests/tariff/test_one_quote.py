"""A lone quote takes a path of its own. Its oracle is the same quote as a table of one row."""

import datetime
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred._messages import quietly
from glmcred.errors import GlmcredError
from glmcred.table.table import from_frame
from glmcred.tariff import core
from tests.conftest import ROOT
from tests.tariff.books import BOOK, frequency, risk

DATED = BOOK.assign(
    born=pd.Timestamp("2023-01-01") - pd.to_timedelta(BOOK.driver_age * 366, "D"),
    start=pd.Timestamp("2023-01-01") + pd.to_timedelta(BOOK.index % 365, "D"),
    code=[f"0{1001 + at % 7}" for at in BOOK.index],
    kw=2 * BOOK.power,
    premium=np.where(BOOK.index % 3, 800.0, np.nan),
    glass=BOOK.index % 2 == 0,
)
GAPS = DATED.assign(power=BOOK.power.mask(BOOK.index % 5 == 0), area=BOOK.area.mask(BOOK.bm == 1))
ODD = [None, np.nan, np.inf, -1, 0, 1001, 1e300, 10**400, True, "", "NA", "35", " 35", "50%", "new"]
ODD += [
    "diesel",
    " Diesel",
    "1001",
    "2020-02-30",
    np.float32(1.4),
    datetime.date(2000, 2, 29),
    [1, 2],
]


def fitted(terms, data=DATED, **options):
    with quietly():
        options = {"family": "poisson", "exposure": "exposure"} | options
        return glmcred.fit(f"claims ~ {terms}", data, **options).tariff


def filed():
    glass = glmcred.Tariff.from_tables(40, {"power": {"10-99": 1, "100+": 2}})
    total = risk().edited({"driver_age[18-24]": 1.5}) + glass.as_peril("glass", cover="glass")
    premium = total.with_premium(fixed=20, tax=0.1, minimum=600, rounding=0.01)
    return premium.with_renewal_cap(DATED, current="premium", down=0.5, up=1)


TARIFFS = {
    "tables": lambda: fitted(
        "area * fuel + band(driver_age, [25, 50]) + C(bm) + (1 | make/model) + (1 | code)"
    ),
    "numbers": lambda: fitted(
        "bs(driver_age, df=5):fuel + poly(bm, 2) + log(power) + I(power ** 0.3 / (bm + 1)) + "
        "offset(bm % 3 / 9)"
    ),
    "conditions": lambda: fitted(
        "I(fuel == 'Diesel') + I((bm > 3) | (area != 'City')) + C(bm // 4) + I(where(bm > 2, "
        "power, 9))"
    ),
    "dates": lambda: fitted("age(born, start) + C(quarter(start))"),
    "missing": lambda: fitted("area + log(power) + band(power, [70])", GAPS, missing="level"),
    "aliased": lambda: fitted("power + kw"),
    "hurdle": lambda: fitted("area + (1 | make)", family="hurdle_poisson", zero="~ bm"),
    "slopes": lambda: fitted("bm + (1 + bm | make)"),
    "smooth": lambda: fitted("s(driver_age, by=fuel) + ti(bm, power)"),
    "filed": filed,
}


def outcome(tariff, quote, **rules):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            result = str(tariff.predict(quote() if callable(quote) else quote, **rules).tolist())
        except (GlmcredError, OverflowError) as error:
            result = repr(error)
    return result, [str(warning.message) for warning in heard]


@pytest.fixture(scope="module", params=TARIFFS)
def tariff(request):
    return TARIFFS[request.param]()


def test_ordinary_quotes_have_the_batchs_digits_and_need_no_table(tariff, monkeypatch):
    rows = (GAPS if "is_missing(power)" in tariff.tables else DATED)[:60]
    rows = rows.assign(model=rows.model.mask(rows.index % 7 == 0, "X9 GT"))
    rates, totals = tariff.predict(rows).tolist(), tariff.predict(rows, total=True).tolist()
    monkeypatch.setattr(core, "Quotes", None)
    quotes = rows.to_dict("records")
    assert [tariff.predict(quote)[0] for quote in quotes] == rates
    assert [tariff.predict([quote], total=True)[0] for quote in quotes] == totals
    assert tariff.predict(rows.iloc[3]) == tariff.predict(rows[3:4]) == rates[3]
    assert pickle.loads(pickle.dumps(tariff)).predict(quotes[0]) == rates[0]


def test_odd_quotes_have_the_same_price_error_or_warning(tariff):
    quote = DATED[:2].to_dict("records")[1] | {"glass": True}
    read = [
        name
        for name in quote
        if name in tariff.formula + " glass premium exposure" and name != "claims"
    ]
    changed = [quote | {name: value} for name in read for value in ODD]
    changed += [{k: v for k, v in quote.items() if k != name} for name in read]
    for each in changed:
        wanted = outcome(tariff, lambda each=each: from_frame(each), total=True)
        assert outcome(tariff, each, total=True) == wanted, each


def test_a_level_with_no_estimate_is_still_warned_of():
    tariff = fitted("area", BOOK.assign(claims=BOOK.claims * (BOOK.area != "City")))
    assert "no finite estimate" in outcome(tariff, {"area": "City"})[1][0]


def test_a_wrong_rule_is_refused_even_for_an_ordinary_quote():
    assert "unseen is 'bsae'" in outcome(frequency("area"), {"area": "City"}, unseen="bsae")[0]


@pytest.mark.parametrize("others", [{"n": 1}, {"area": "City"}])
def test_a_frame_of_one_row_keeps_the_meaning_of_a_float32(others):
    tariff = glmcred.Tariff.from_tables(1, {"litres": {"<1.4": 1, ">=1.4": 2}})
    assert tariff.predict(pd.DataFrame({"litres": np.float32([1.4])} | others)) == 2


@pytest.mark.parametrize("kind", ["int64", "Int64", "category"])
def test_a_frame_of_numbers_alone_keeps_a_long_code_and_needs_no_table(kind, monkeypatch):
    code = 2**53 + 1  # As a float it would be its neighbour.
    tariff = glmcred.Tariff.from_tables(100, {"fleet": {f"{code - 1}": 1, f"{code}": 2}})
    quote = pd.DataFrame({"fleet": pd.Series([code], dtype=kind), "exposure": [0.5]})
    monkeypatch.setattr(core, "Quotes", None)
    assert tariff.predict(quote) == pytest.approx([200])


def test_a_frame_with_a_list_in_a_cell_or_a_column_twice_is_read_as_a_table():
    tariff = frequency("area")
    twice = pd.DataFrame([["City", "Town"]], columns=["area", "area"])
    for quote in (pd.DataFrame({"area": [["City"]]}), twice):
        assert outcome(tariff, quote) == outcome(tariff, lambda quote=quote: from_frame(quote))


def test_the_benchmark_runs():
    command = [sys.executable, ROOT / "benchmarks" / "one_quote.py", "8000", "2"]
    assert (
        "| as a dict |"
        in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    )
