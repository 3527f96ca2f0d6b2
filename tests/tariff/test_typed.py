"""Tariffs typed in as tables. Expected prices are worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from glmcred import Tariff
from glmcred.assessment import impact
from glmcred.errors import DataError, TariffError
from glmcred.tariff.alignment import in_terms_of
from glmcred.tariff.core import model_of
from tests.tariff.books import BOOK, frequency, reloaded, risk, same

PLAIN = """Factor,Level,Relativity
Base rate,,300
area,Town,1
,City,1.3
Driver age,18-24,1.6
DRIVER  AGE,25-69,1
Driver age,70+,1.2
"""
QUOTES = {"area": ["Town", "City", "City", "Town"], "Driver age": [24.9, 25, 69, 70]}
PRICES = [480, 390, 390, 360]


def banded(*labels):
    return Tariff.from_tables(1, {"x": {label: at + 1 for at, label in enumerate(labels)}})


@pytest.mark.parametrize(
    ("labels", "values", "bands"),
    [
        (
            ["18-24", "25-69", "70+"],
            [17, 18, 24, 24.5, 25, 69.9, 70, 120],
            [0, 1, 1, 1, 2, 2, 3, 3],
        ),
        (["70 and over", "under 25", "25 to 69"], [-1, 24, 25, 70], [2, 2, 3, 1]),
        (["<=24", "25–69", ">69"], [24, 25, 69, 69.5], [1, 2, 2, 3]),
        (["0", "1", "2-3", "4-5"], [-1, 0, 1, 2, 3, 5, 6], [0, 1, 2, 3, 3, 4, 0]),
        (["<25", "[25, 50)", ">=50"], [24.99, 25, 49.99, 50], [1, 2, 2, 3]),
        (["(0, 25]", "(25, 50]"], [0, 0.01, 25, 25.01, 50, 50.01], [0, 1, 1, 2, 2, 0]),
        (["1.0-1.4", "1.5-2.0"], [1.4, 1.45, 1.5, 2.0, 2.1], [1, 1, 2, 2, 0]),
        (["0-9,999", "10,000-19,999", "20,000+"], [9_999.5, 10_000, 20_000], [1, 2, 3]),
        (["-5 to -1", "0+"], [-6, -5, -1, 0], [0, 1, 1, 2]),
        (["17-20 yrs", "21 to 24 years"], [17, 20.5, 24, 24.5], [1, 1, 2, 0]),
        (["£0-£4,999", "£5,000 and over"], [4_999.99, 5_000], [1, 2]),
        (["<10k", "10-20k", ">20k"], [9_999, 10_000, 20_000, 20_001], [1, 2, 2, 3]),
        (["0-9k km", "10k+ km"], [9_500, 10_000], [1, 2]),
        (["1,0-1,5", "1,6-2,1"], [1.55, 1.6, 2.1, 2.15], [1, 2, 2, 0]),
        (["up to 1400cc", "1401cc+"], [1400, 1401], [1, 2]),
        (["2010 and older", "2011-2019", "2020 or newer"], [2005, 2010, 2011, 2024], [1, 1, 2, 3]),
        (["24 and younger", "25 and older"], [20, 30], [1, 2]),
        (["1, 2, 3", "4 or 5"], [0, 2, 4, 6], [0, 1, 2, 0]),
    ],
)
def test_bands_as_people_type_them(labels, values, bands, tmp_path):
    tariff = reloaded(banded(*labels), tmp_path)
    same(tariff.predict({"x": values}, unseen="nan"), [band or np.nan for band in bands])
    assert tariff.table("x").index.tolist() == labels


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["18-24", "26-69"], "'18-24' and '26-69' of x leave a gap"),
        (["<25", ">25"], "leave a gap"),
        (["<25", "26+"], "leave a gap"),
        (["1.0-1.4", "1.6+"], "leave a gap"),
        (["18-25", "25-69"], "'18-25' and '25-69' of x overlap"),
        (["18-30", "25+"], "overlap"),
        (["18+", "70+"], "overlap"),
        (["18-24", "20"], "overlap"),
        (["24-18", "25+"], "ends before it starts"),
        (["18-24", "old"], r"'old' is not one.*C\(x\)"),
    ],
)
def test_gaps_and_overlaps_are_errors(labels, message):
    with pytest.raises(TariffError, match=message):
        banded(*labels)


def test_labels_that_the_data_hold_as_text():
    tariff = Tariff.from_tables(10, {"C(age)": {"18-24": 2, "70+": 3}})
    same(tariff.predict({"age": ["70+", "18-24"]}), [30, 20])
    mixed = banded("17-20 yrs", "Unknown")
    same(mixed.predict({"x": ["Unknown", "17-20 yrs"]}), [2, 1])


def test_a_quote_may_hold_the_label_of_its_band():
    tariff = banded("18-24", "25", "26+", "(missing)")
    quotes = {"x": ["26+", "18-24", "25", 19, None]}
    same(tariff.predict(quotes), [3, 1, 2, 1, 4])
    same(tariff.predict({"x": "26+"}), [3])
    with pytest.raises(DataError, match="'18-30'"):
        tariff.predict({"x": ["18-24", "18-30"]})


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["17 tot 20", "21 tot 24"], "cannot be read as a band"),
        (["1, 3, 5", "2, 4"], "cannot be read as a band"),
        (["0-6m", "7-12m"], "cannot be read as a band"),
        (["0-10%", "11-20%"], "cannot be read as a band"),
        (["0-11 months", "12-20 years"], "mix months and years"),
        ([pd.Timestamp("2025-01-03"), pd.Timestamp("2025-04-07")], "Excel turns a band"),
        (["0", "3-Jan", "13+"], "Excel turns a band"),
    ],
)
def test_a_row_that_no_quote_can_match_is_refused_beside_the_catch_all(labels, message):
    with pytest.raises(TariffError, match=message):
        banded(*labels, "*")


def test_names_with_digits_stay_levels_and_numbers_may_have_units():
    same(banded("3 Series", "CX-5", "A4", "*").predict({"x": ["CX-5", "206"]}), [2, 4])
    same(banded("1 year", "2 years", "*").predict({"x": [2, "1 year", 3]}), [2, 1, 3])
    same(banded("250k", "1M", "*").predict({"x": [1e6, 250_000, 3]}), [2, 1, 3])


@pytest.mark.parametrize(("name", "column"), [("ncd", "NCD"), ("ncd", "years"), ("C(ncd)", "ncd")])
def test_a_frame_is_keyed_by_its_column_of_levels(name, column):
    table = pd.DataFrame({column: [1, 2, 3], "Relativity": [1, 0.8, 0.7]})
    for rows in (table, table[::-1]):
        same(Tariff.from_tables(10, {name: rows}).predict({"ncd": [1, 2]}), [10, 8])
    with pytest.raises(TariffError, match="row numbers or in its columns"):
        Tariff.from_tables(10, {"bonus": table.assign(step=[4, 5, 6])})


def test_a_grid_is_read_by_the_names_of_its_axes():
    cells = pd.DataFrame({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2], "value": [1, 0.8, 1.3, 0.95]})
    grid = cells.pivot(index="b", columns="a", values="value")
    series = cells.set_index(["b", "a"])["value"]
    for table in (grid, grid.T, grid.reset_index(), series, series.reset_index()):
        same(Tariff.from_tables(1, {"a:b": table}).predict(cells), cells["value"])


def test_others_missing_values_grids_and_slopes(tmp_path):
    grid = pd.DataFrame({"F": [1.1, 1], "M": [1.5, 1]}, index=["<25", "25+"])
    tables = {
        "make": {"Fiat": 0.9, "*": 1.2},
        "age": {"<30": 2, "30+": 1, "(missing)": 3},
        "years:sex": grid,
        "bm": 1.05,
    }
    quotes = {
        "make": ["Fiat", "Kia"],
        "age": [None, 20],
        "years": [24, 40],
        "sex": "M",
        "bm": [0, 2],
    }
    tariff = reloaded(Tariff.from_tables(100, tables), tmp_path)
    same(tariff.predict(quotes), [100 * 0.9 * 3 * 1.5, 100 * 1.2 * 2 * 1.05**2])


def test_a_fits_own_tables_can_be_typed_back():
    tariff = frequency("area * fuel + band(driver_age, [25, 50])").tariff
    same(Tariff.from_tables(tariff.base_rate, tariff.tables).predict(BOOK), tariff.predict(BOOK))


@pytest.mark.parametrize(
    ("base", "tables", "message"),
    [
        (0, {}, "base_rate is 0"),
        (1, {"a": {"x": -1}}, r"a\[x\] is -1"),
        (1, {"a": {"x": "1.2"}}, "must be a number"),
        (1, {"a": {"x": np.nan}}, "must be a number"),
        (1, {"a": {1: 1, "1": 2}}, "twice"),
        (1, {"a": {}}, "no levels"),
        (1, {"a": [1, 2]}, "must map each level"),
        (1, {"a:b": {"x": 1}}, "one level for each of a, b"),
    ],
)
def test_bad_tables_are_refused_by_name(base, tables, message):
    with pytest.raises(TariffError, match=message):
        Tariff.from_tables(base, tables)


@pytest.mark.parametrize("form", ["csv", "semicolons", "xlsx"])
def test_a_plain_file(form, tmp_path):
    path = tmp_path / "today.csv"
    path.write_text(PLAIN.replace(",", ";").replace(".", ",") if form == "semicolons" else PLAIN)
    if form == "xlsx":
        pd.read_csv(path).to_excel(path := tmp_path / "today.xlsx", index=False)
    same(Tariff.from_file(path).predict(QUOTES), PRICES)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Base rate,,300\n", "", "has no base rate"),
        ("City,1.3", "City,", "line 4 of today.csv: the relativity must be"),
        (",City", ",Town", "line 4 .*'Town' of area is listed twice"),
        (",City", ",", "line 4 .*the level of 'area' is empty"),
        ("Relativity", "Figure", "no column named relativity"),
        ("25-69", "25-68", "leave a gap"),
    ],
)
def test_a_faulty_file_is_refused_by_line(old, new, message, tmp_path):
    (tmp_path / "today.csv").write_text(PLAIN.replace(old, new))
    with pytest.raises(TariffError, match=message):
        Tariff.from_file(tmp_path / "today.csv")


@pytest.mark.parametrize(
    "tariff", [risk, lambda: frequency("area", family="hurdle_poisson").tariff]
)
def test_typed_factors_multiply_a_fitted_tariff(tariff, tmp_path):
    areas = dict.fromkeys(BOOK.area, 1.0) | {"City": 1.5}
    scale = Tariff.from_tables(0.9, {"bm": {"<=2": 0.8, "3+": 1.25}, "area": areas})
    factor = 0.9 * np.where(BOOK.bm < 3, 0.8, 1.25) * BOOK.area.map(areas)
    for product in (tariff() * scale, scale * tariff()):
        product = reloaded(product, tmp_path)
        same(product.predict(BOOK, total=True), tariff().predict(BOOK, total=True) * factor)
        same(product.table("area").observed, tariff().table("area").observed)


def test_it_serves_as_the_current_tariff_in_an_impact_study():
    today = Tariff.from_tables(900, {"driver_age": {"<25": 1.5, "25+": 1}})
    study = impact(today, risk(), BOOK)
    total = BOOK.exposure @ np.where(BOOK.driver_age < 25, 1350, 900)
    assert f"The total goes from {total:,.2f} to" in study.summary()


def test_typed_bands_are_restated_over_a_fits_bands():
    today = Tariff.from_tables(
        1, {"driver_age": {"18-24": 1.6, "25-59": 1, "60-69": 1.1, "70+": 1.2}}
    )
    factors = model_of(frequency("band(driver_age, [25, 40, 50, 70])").tariff).factors
    table = Tariff(in_terms_of(model_of(today), factors)).table("driver_age")
    wanted = {"<25": 1.6, "[25, 40)": 1, "[40, 50)": 1, ">=70": 1.2}
    assert table.relativity.to_dict() == pytest.approx(wanted)


def test_our_own_csv_export_is_refused_by_name(tmp_path):
    banded("<25", "25+").to_csv(tmp_path / "export.csv")
    with pytest.raises(TariffError, match="written by to_csv"):
        Tariff.from_file(tmp_path / "export.csv")


def test_the_workbook_of_a_fit_refuses_other_columns(tmp_path):
    frequency("area").tariff.to_excel(path := tmp_path / "fitted.xlsx")
    same(Tariff.from_file(path, response="claims").predict(BOOK), frequency("area").predict(BOOK))
    with pytest.raises(TariffError, match="fitted with the exposure 'exposure', so it cannot take"):
        Tariff.from_file(path, exposure="years")


def test_a_point_that_may_separate_thousands_is_refused_in_bands():
    with pytest.raises(TariffError, match="could separate decimals or thousands"):
        Tariff.from_tables(100, {"km": {"0-10.000": 1, "10.001+": 2}})
    shares = Tariff.from_tables(100, {"bm": {"0.500-0.999": 1, "1.000+": 2}})
    same(shares.predict({"bm": [0.9, 1]}), [100, 200])


def test_the_coefficients_of_a_model_are_not_taken_for_relativities():
    rows = {"term": ["(Intercept)", "area"], "level": ["", "City"], "coefficient": [5.7, 0.26]}
    with pytest.raises(TariffError, match="which are logarithms"):
        Tariff.from_file(rows)


def test_the_words_of_a_typed_file_may_have_capitals():
    rows = {
        "factor": ["Base rate", "bm", "area", "area"],
        "level": ["", "Per unit", "City", "(Missing)"],
        "relativity": [100, 2, 1, 3],
    }
    same(Tariff.from_file(rows).predict({"bm": 2, "area": ["City", None]}), [400, 1200])


def test_a_typed_relativity_per_unit_differs_in_one_value():
    old, new = (Tariff.from_tables(100, {"bm": step}) for step in (1.05, 1.08))
    found = old.differences(new)
    assert found["level"].tolist() == ["1"]
    same(found[["old", "new"]], [[1.05, 1.08]])


def test_a_column_typed_with_capitals_is_compared_with_the_fitted_one():
    fitted = frequency("area").tariff
    typed = Tariff.from_tables(fitted.base_rate, {"AREA": fitted.table("area")["relativity"]})
    for old, new in ((typed, fitted), (fitted, typed)):
        assert old.differences(new).empty
    assert typed.differences(fitted.edited({"area[City]": 9}))["level"].tolist() == ["City"]
