"""A quote has one price: alone, in any batch, and from any kind of file."""

import datetime
import io
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import glmcred
from glmcred.errors import DataError, DataWarning
from glmcred.io.data import as_table
from tests.io.forms import from_text

# The training file's own spellings, with the values that they stand for.
COLUMNS = {
    "ncd": {"0%": 0.0, "12,5%": 0.125, "50%": 0.5},
    "km": {"800": 800, "12.500": 12_500, "9.250,5": 9_250.5},
    "engine": {"1,125": 1.125, "1,4": 1.4, "2": 2.0},
    "region": {"NA": "NA", "EU": "EU", "5%": "5%"},
    "fleet": {"TRUE": True, "false": False},
    "since": {"01/02/2020": datetime.date(2020, 2, 1), "25/03/2021": datetime.date(2021, 3, 25)},
}
FORMULA = (
    "claims ~ (1 | ncd) + log(km) + band(engine, [1.4, 2]) + region + fleet + C(since)"
    " + I(ncd == '50%'):log(km)"
)


def semicolons(rows):
    return "\n".join(";".join(row) for row in [rows[0], *(map(row.get, rows[0]) for row in rows)])


@cache
def tariff():
    rng = np.random.default_rng(0)
    rows = [{name: rng.choice(list(cells)) for name, cells in COLUMNS.items()} for _ in range(400)]
    for row in rows:
        row["claims"] = str(rng.poisson(2 + 4 * COLUMNS["ncd"][row["ncd"]]))
    fit = glmcred.fit(FORMULA, from_text(semicolons(rows)), family="poisson")
    return fit.tariff


def saved(write):
    file = io.BytesIO()
    write(file)
    return from_text(file.getvalue())


def sources(rows):
    values = pd.DataFrame([{name: COLUMNS[name][row[name]] for name in COLUMNS} for row in rows])
    narrow = values.astype({"ncd": "float32", "engine": "float32", "fleet": "int8"})
    narrow["since"] = pd.to_datetime(values["since"]).dt.tz_localize("Europe/Paris")
    yield from (rows, from_text(semicolons(rows)), values, narrow, pl.from_pandas(narrow))
    yield from_text(values.to_csv(index=False))
    yield saved(narrow.to_parquet)
    yield saved(lambda file: values.to_excel(file, index=False))


QUOTE = st.fixed_dictionaries({n: st.sampled_from(list(cells)) for n, cells in COLUMNS.items()})


@settings(derandomize=True, database=None, deadline=None, max_examples=10, phases=[Phase.generate])
@given(QUOTE, st.lists(QUOTE, max_size=3), st.sampled_from(["1.6", "unknown", "1,2", "03.2019"]))
def test_a_quote_has_one_price(quote, others, unused):
    alone = tariff().predict({name: COLUMNS[name][cell] for name, cell in quote.items()})[0]
    batch = [row | {"model": unused} for row in [quote, *others]]
    prices = [tariff().predict(source)[0] for source in sources(batch)]
    stranger = batch[0] | {"ncd": "unknown"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        prices.append(tariff().predict(from_text(semicolons([batch[0], stranger])))[0])
    assert prices == pytest.approx([alone] * len(prices), rel=1e-12)


def as_quotes(training, quotes):
    return from_text(quotes).read_as(from_text(training).readings(["x"]))


@pytest.mark.parametrize(
    ("training", "quotes", "cause"),
    [
        ("n;x\n1;12.500,5", "n;x\n1;12.500\n2;1.5", "decimals or thousands"),
        ("n,x\n1,12500", "n;x\n1;12.500", "decimals or thousands"),
        ("n,x\n1,€900", "n,x\n1,£900", "not the tariff's"),
        ("n,x\n1,50", "n,x\n1,50%", "not percentages"),
    ],
)
def test_a_quote_that_contradicts_the_training_data_is_refused(training, quotes, cause):
    with pytest.raises(DataError, match=cause):
        as_quotes(training, quotes).numbers("x")


def test_a_percentage_without_its_sign_is_pointed_out():
    with pytest.warns(DataWarning, match="50 is priced as 5,000%"):
        as_quotes("n,x\n1,20%", "n,x\n1,50").numbers("x")


def test_the_order_of_a_date_is_the_training_datas_unless_contradicted():
    training = "n,x\n1,25/03/2021"
    assert as_quotes(training, "n,x\n1,01/02/1970").dates("x").tolist() == [31]
    with pytest.raises(DataError, match="day or the month"):
        as_quotes(training, "n,x\n1,01/02/1970\n2,03/25/2021").dates("x")


def test_a_lenient_reading_loses_only_the_cells_at_fault():
    readings = from_text("n,x\n1,€12500").readings(["x"])
    quotes = from_text("n;x\n1;2,5\n2;7.5\n3;soon\n4;£3\n5;EUR 4").read_as(readings, lenient=True)
    np.testing.assert_array_equal(quotes.numbers("x"), [2.5, 7.5, np.nan, np.nan, 4])


def test_a_date_finds_its_level_however_it_is_written():
    training = from_text("n,x\n1,01/02/2024\n2,25/03/2024\n3,02/01/2024")
    known = training.labels("x").levels
    quotes = [from_text(f"n,x\n1,{cell}") for cell in ("1.2.2024", "1 Feb 2024", 20240201)]
    quotes += [from_text("n,x\n1,02/01/2024", day_first=False), as_table({"x": 20240201})]
    for table in quotes:
        found = table.read_as(training.readings(["x"])).labels_among("x", known)
        assert found.levels == ("01/02/2024",)
    with pytest.raises(DataError, match="day or the month"):
        as_quotes("n,x\n1,2024-02-01", "n,x\n1,01/02/2024").labels_among("x", ["2024-02-01"])


@pytest.mark.parametrize(
    ("value", "level"),
    [
        (pd.Timestamp("2021-01-01", tz="UTC"), "2021-01-01 00:00:00+00:00"),
        (datetime.timedelta(365), "31536000000000 microseconds"),
        (datetime.timedelta(365), "365 days, 0:00:00"),
        ("1.1%", "0.011000000000000001"),
    ],
)
def test_a_value_still_finds_the_level_that_format_1_gave_it(value, level):
    assert as_table({"x": value}).labels_among("x", {level}).levels == (level,)


def reading_of(training, rows, delimiter):
    """The first quote's x, or None if it is refused."""
    text = "\n".join(delimiter.join(f'"{cell}"' for cell in row) for row in rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            return as_quotes(training, text).numbers("x")[0]
        except DataError:
            return None


@pytest.mark.parametrize("cell", ["12.500", "12,500"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("trained", ["12500", "0,5", "9250,5", "9250.5", "9.250,5", "9,250.5"])
def test_neighbours_can_refuse_a_quote_but_never_change_its_number(cell, delimiter, trained):
    training = f"n;x\n1;{trained}"
    alone = reading_of(training, [["n", "x"], ["A", cell]], delimiter)
    for unused in ("1.6", "1,6", "03.2019"):
        assert reading_of(training, [["n", "x"], [unused, cell]], delimiter) in (alone, None)
    for other, mark in (("7.5", "."), ("7,5", ",")):
        found = reading_of(training, [["n", "x"], ["A", cell], ["B", other]], delimiter)
        # A cell that is refused alone can only be what its own column proves it to be.
        proved = 12.5 if mark in cell else 12_500
        assert found in (proved, None) and (None in (alone, found) or found == alone)


def test_a_file_of_one_column_gives_no_second_price():
    with pytest.warns(DataWarning, match="read as 12.5,"):
        assert as_quotes("n,x\n1,12500", "x\n12.500").numbers("x")[0] == 12.5
    with pytest.raises(DataError, match="decimals or thousands"):
        as_quotes("n,x\n1,12500", "x\n12.500\n1.250.000").numbers("x")


def test_one_recorded_mark_settles_the_other():
    assert as_quotes("n;x\n1;9250,5", "n;x\n1;12.500").numbers("x")[0] == 12_500
    assert as_quotes("n;x\n1;1.250.000", "n;x\n1;12,500").numbers("x")[0] == 12.5
    with pytest.warns(DataWarning, match="read as 12500,"):
        as_quotes("n;x\n1;9.250,5", "n,x\n1,12.500").numbers("x")


def test_a_column_that_proves_the_unusual_mark_is_pointed_out():
    assert as_quotes("n,x\n1,900", "n;x\n1;12.500\n2;0,5").numbers("x")[0] == 12_500
    with pytest.warns(DataWarning, match="read as 12.5,"):
        assert as_quotes("n,x\n1,900", "n;x\n1;12.500\n2;0.5").numbers("x")[0] == 12.5


def test_an_unused_column_gives_no_second_price_under_a_tariff_written_by_hand():
    bands = {"band(km, [1000])": {"<1000": 1, ">=1000": 2}}
    by_hand = glmcred.Tariff.from_tables(base_rate=100, tables=bands)
    with pytest.warns(DataWarning, match="read as 12500,"):
        assert by_hand.predict(from_text("model;km\n1,6;12.500"))[0] == pytest.approx(200)
    with pytest.raises(DataError, match="decimals or thousands"):
        by_hand.predict(from_text("model;km\n1.6;12.500"))
