"""Expected days come from Python's datetime, and Excel's serials from its documentation."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from glmcred.errors import DataError, DataWarning
from glmcred.io.data import as_table
from glmcred.table.dates import day_number
from tests.io.forms import cells, from_text

DAY = datetime.date(2024, 3, 25)


def days(*dates):
    return [(date - datetime.date(1970, 1, 1)).days for date in dates]


def column(*texts, **options):
    return from_text("n|x\n" + "".join(f"1|{text}\n" for text in texts), **options)


WRITTEN = [
    *["2024-03-25", "2024/3/25", "2024.03.25", "25/03/2024", "3/25/2024", "25.3.2024"],
    *["25 March 2024", "March 25th, 2024", "25-Mar-2024", "25MAR2024", "2024-Mar-25"],
    *["Monday, 25 March 2024", "25. März 2024", "25 mars 2024", "25 de marzo de 2024"],
    *["2024年3月25日", "２０２４年０３月２５日", "二〇二四年三月二十五日", "民國113年3月25日"],
    *["令和6年3月25日", "2024년 3월 25일", "2024年3月25日 下午3:05", "2024年3月25日15时05分"],
    *["2024-03-25T23:59:59.5+01:00", "2024-03-25 00:00:00Z", "3/25/2024 11:05 PM"],
    *["25MAR2024:13:05:00", "25/03/2024 24:00"],
]


def test_dates_as_people_write_them():
    for text in WRITTEN:
        table = as_table({"x": text})
        assert (text, table.kind("x"), *table.dates("x")) == (text, "date", *days(DAY))


@pytest.mark.parametrize("number", [20240325, 45376, 45376.75])
def test_numbers_are_dates_when_dates_are_asked_for(number):
    for table in (column(number), as_table({"x": number})):
        assert (table.kind("x"), table.dates("x").tolist()) == ("number", days(DAY))


@pytest.mark.parametrize("wrong", [2024, 20240230, 202403, "31/02/2024", "soon", "2024-03"])
def test_what_is_no_date_is_shown_with_its_row(wrong):
    with pytest.raises(DataError, match=f"must hold dates.*{wrong}.* in row 1"):
        as_table({"x": [20240325, wrong]}).dates("x")


def test_one_day_is_one_level_in_every_type():
    midnight = pd.Series([pd.Timestamp(DAY), None])
    zoned = midnight.dt.tz_localize("Asia/Shanghai")
    arrays = [[DAY, None], midnight, zoned, zoned.astype(object), pa.array([DAY, None])]
    for array in [*arrays, pa.array(zoned), pl.from_pandas(zoned), midnight.astype("M8[s]")]:
        table = as_table({"x": array})
        assert (table.kind("x"), cells(table, "x")) == ("date", ["2024-03-25", None])
        np.testing.assert_array_equal(table.dates("x"), [*days(DAY), np.nan])
        with pytest.raises(DataError, match="must hold numbers"):
            table.numbers("x")


def test_the_order_of_day_and_month():
    first, second = days(datetime.date(2024, 2, 1), datetime.date(2024, 1, 2))
    with pytest.raises(DataError, match=r"'01/02/2024' in line 2.*day_first=True.*--month-first"):
        column("01/02/2024", "03/03/2024").dates("x")
    assert column("01/02/2024", day_first=True).dates("x")[0] == first
    assert column("01/02/2024", day_first=False).dates("x")[0] == second
    assert column("01/02/2024", "25/03/2024").dates("x")[0] == first
    assert column("01/02/2024", "03/25/2024").dates("x")[0] == second
    with pytest.raises(DataError, match=r"'03/25/2024'.*day first"):
        column("25/03/2024", "26/03/2024", "03/25/2024").dates("x")
    with pytest.raises(DataError, match="month first"):
        column("25/03/2024", day_first=False).dates("x")


def test_a_century_is_supplied_aloud():
    with pytest.warns(DataWarning, match="1930 to 2029"):
        found = column("25/03/24", "25/03/55").dates("x")
    assert found.tolist() == days(DAY, DAY.replace(year=1955))


def test_open_ends_and_gaps():
    found = column("9999-12-31", "", "NULL", "0000-00-00", "1925-01-01").dates("x")
    last, first = days(datetime.date.max, datetime.date(1925, 1, 1))
    np.testing.assert_array_equal(found, [last, np.nan, np.nan, np.nan, first])


def test_codes_are_not_dates():
    for codes in (["10-12-14", "11-12-13"], ["1.2.3", "1.2.10"], ["2024-01", "2024-02"], ["May"]):
        assert as_table({"x": codes}).kind("x") == "text"


def test_the_date_of_an_option():
    assert [day_number(value) for value in (DAY, "25 March 2024", pd.Timestamp(DAY))] == days(
        DAY
    ) * 3
    with pytest.raises(DataError, match="valuation '01/02/2024' could be day or month first"):
        day_number("01/02/2024", option="valuation")
