"""Dates in formulas, against the same models on numbers that pandas works out from the dates."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import DataError, DataWarning, FormulaError, ModelWarning


def dated_book(rows=1_500):
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1_400, rows), "D")
    birth = start - pd.to_timedelta(rng.integers(18 * 366, 70 * 365, rows), "D")
    end = start + pd.to_timedelta(rng.integers(100, 365, rows), "D")
    return pd.DataFrame(
        {"start": start, "birth": birth, "end": end, "claims": rng.poisson(1, rows)}
    )


BOOK = dated_book()
start, birth, end = BOOK.start, BOOK.birth, BOOK.end
AGE = start.dt.year - birth.dt.year - (start.dt.strftime("%m%d") < birth.dt.strftime("%m%d"))
DAYS = (start - pd.Timestamp("2023-01-01")).dt.days


def fit(terms, data=BOOK, **options):
    return glmcred.fit(f"claims ~ {terms}", data, family="poisson", **options)


@pytest.mark.parametrize(
    ("terms", "plain", "x"),
    [
        ("age(birth, start)", "x", AGE),
        ("band(age(birth, start), [25, 50])", "band(x, [25, 50])", AGE),
        ("age(birth, '2027-01-01')", "x", 2026 - birth.dt.year + (birth.dt.day_of_year == 1)),
        ("I(end - start)", "x", (end - start).dt.days),
        ("I((end - start).dt.days)", "x", (end - start).dt.days),
        ("I(minimum(end, '2023-01-01') - start)", "x", np.minimum((end - start).dt.days, -DAYS)),
        ("C(year(start))", "C(x)", start.dt.year),
        ("C(start.dt.quarter)", "C(x)", start.dt.quarter),
        (
            "cc(month(start), df=3, constraints='center')",
            "cc(x, df=3, constraints='center')",
            start.dt.month,
        ),
        ("I(month(start) in [12, 1, 2])", "x", start.dt.month.isin([12, 1, 2])),
        ("I(start >= '2023-01-01')", "x", DAYS >= 0),
        ("I(start < as.Date('2023-01-01'))", "x", DAYS < 0),
        ("band(start, ['2022-01-01', '2023-01-01'])", "band(x, [-365, 0])", DAYS),
        ("band(start, 3)", "band(x, 3)", DAYS),
        ("bs(start, knots=['2023-01-01'])", "bs(x, knots=[0])", DAYS),
        ("trend(start)", "x", DAYS / 365.25),
    ],
)
def test_a_term_in_dates_is_the_term_in_their_numbers(terms, plain, x, tmp_path):
    result, data = fit(terms), BOOK.assign(x=x)
    expected = fit(plain, data)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-8)
    result.tariff.save(tmp_path / "tariff.json")
    tariff = glmcred.load(tmp_path / "tariff.json")
    as_text = {name: BOOK[name][:9].dt.strftime("%d %b %Y") for name in ("start", "birth", "end")}
    np.testing.assert_allclose(tariff.predict(as_text), expected.predict(data[:9]))


def test_dates_held_as_numbers():
    data = BOOK.assign(start=start.dt.strftime("%Y%m%d").astype(int))
    for terms in ("C(year(start))", "trend(date(start))", "I(start > '2022-03-04')"):
        np.testing.assert_allclose(fit(terms, data).params, fit(terms).params)


def test_a_day_equals_any_time_in_it():
    data, day = (
        BOOK.assign(start=start + pd.Timedelta("9h"), claims=BOOK.claims + 1),
        f"{start[0]:%Y-%m-%d}",
    )
    assert fit(f"I(start == '{day}')", data).levels("start").volume["True"] == (start == day).sum()


def test_bands_and_exposure_in_dates():
    result = fit("band(start, ['2022-01-01'])", exposure="(end - start + 1) / 365")
    table = result.levels("start")
    assert table.index.tolist() == ["<2022-01-01", ">=2022-01-01"]
    assert table.volume.sum() == pytest.approx(((end - start).dt.days + 1).sum() / 365)


def test_a_bare_date_is_a_trend_and_says_so():
    with pytest.warns(ModelWarning, match=r"fitted as a trend.*trend\(start\)"):
        result = fit("start")
    np.testing.assert_allclose(result.params, fit("trend(start)").params)


def test_a_few_dates_name_periods():
    result = fit("period", BOOK.assign(period=start.dt.strftime("%Y-01-01")))
    np.testing.assert_allclose(result.params, fit("C(year(start))").params)
    assert any("few dates" in note for note in result.notes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(start > 2021)", "start is a date, and 2021 is not"),
        ("band(start, [2021, 2022])", "write the edges as"),
        ("band(end - start, ['2021-01-01'])", "not a date"),
        ("age(birth, 2027)", "2027 is not a date"),
        ("I(start > '01/02/2021')", "A date is written as"),
        ("I(start > '2021-02-30')", "is not a date"),
        ("trend(claims)", "needs dates"),
        ("C(start + 30)", "a level for each day"),
    ],
)
def test_dates_and_numbers_are_not_confused(terms, message):
    with pytest.raises(FormulaError, match=message):
        fit(terms)


def test_a_missing_date_is_named():
    with pytest.raises(DataError, match="Column 'birth' is missing in 1 row"):
        fit("age(birth, start)", BOOK.assign(birth=birth.mask(birth.index == 3)))


def test_an_impossible_age_is_pointed_out():
    with pytest.warns(DataWarning, match=rf"age\(start, birth\) gives ages such as -{AGE[0] + 1}"):
        fit("age(start, birth)")
    unknown = BOOK.assign(birth=birth.mask(BOOK.index == 3, pd.Timestamp("1900-01-01")))
    with pytest.warns(DataWarning, match=f"ages such as {start[3].year - 1900}"):
        fit("band(age(birth, start), [25, 50])", unknown)


def test_the_response_among_the_terms_is_pointed_out():
    with pytest.warns(ModelWarning, match="claims is the response"):
        fit("trend(start) + claims")
