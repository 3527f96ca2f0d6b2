"""LibreOffice recalculates the workbook, and must agree with `predict`."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from msgspec.structs import replace

import glmcred
from glmcred.errors import TariffError
from glmcred.tariff.core import model_of
from glmcred.tariff.export.excel.workbook import write_workbook
from tests.tariff.export import cases
from tests.tariff.export.cases import assert_same, predicted
from tests.tariff.export.scorers import HEADER, batch, batch_rates, fill, recalculate, sheet_rows

NAMES = ["grouped", "slopes", "logit", "product", "hurdle_delaporte"]


def all_expressions():
    model = cases.offset_tariff("0")._model
    return glmcred.Tariff(replace(model, mean=replace(model.mean, offsets=cases.EXPRESSIONS)))


def expression_quotes():
    return cases.quotes().query("power > 0").iloc[::3]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The folder of recalculated workbooks."""
    folder = tmp_path_factory.mktemp("workbooks")
    for name in NAMES:
        fill(cases.tariff(name), quotes_for(name), folder / f"{name}.xlsx")
    fill(all_expressions(), expression_quotes(), folder / "expressions.xlsx")
    write_workbook(cases.tariff("flat")._model, folder / "flat.xlsx")
    write_workbook(cases.tariff("grouped")._model, folder / "untouched.xlsx", batch_rows=1)
    return recalculate(folder)


def quotes_for(name):
    return cases.quotes() if name == "grouped" else cases.quotes().tail(50)


@pytest.mark.parametrize("name", NAMES)
def test_batch_matches_predict(done, name):
    assert_same(batch_rates(done / f"{name}.xlsx"), predicted(cases.tariff(name), quotes_for(name)))


def test_expressions_match_numpy(done):
    found = batch(done / "expressions.xlsx")
    for expression in cases.EXPRESSIONS:
        print(expression)
        values = pd.to_numeric(found[f"offset({expression})"], errors="coerce")
        assert_same(values, predicted(cases.offset_tariff(expression), expression_quotes()))


def test_messages_name_the_cause(done):
    quotes, message = cases.quotes(), batch(done / "grouped.xlsx").message

    def about(rows):
        return message[rows.idxmax()]

    assert about(quotes.fuel == "Diesel").startswith("No price. fuel: Diesel is not in the tariff.")
    assert "new is new, and takes its parent's rate" in about(quotes.model == "new")
    assert "log(power): a value is missing" in about(quotes.power.isna())
    assert message.iloc[-1] == ""


@pytest.mark.parametrize("name", NAMES)
def test_cached_values_are_what_the_formulas_give(done, tmp_path, name):
    write_workbook(model_of(cases.tariff(name)), tmp_path / "t.xlsx", batch_rows=1)
    cached, live = (
        sheet_rows(tmp_path / "t.xlsx", "Calculator"),
        sheet_rows(done / f"{name}.xlsx", "Calculator"),
    )
    for before, after in zip(cached, live, strict=True):
        assert before == [pytest.approx(v, rel=1e-9) if isinstance(v, float) else v for v in after]
    quote = {row[0]: row[1] for row in cached[7 : cached.index([""] * 5, 7)]}
    assert cached[3][1] == pytest.approx(predicted(cases.tariff(name), quote)[0], rel=1e-12)


def test_workbooks_open_as_written(done):
    assert sheet_rows(done / "flat.xlsx", "Calculator")[3][1] == pytest.approx(
        cases.tariff("flat").base_rate
    )
    untouched, filled = (
        sheet_rows(done / f"{n}.xlsx", "Working") for n in ("untouched", "grouped")
    )
    assert untouched[-1][1] == pytest.approx(filled[-1][1])
    assert batch(done / "untouched.xlsx").message.tolist() == [""]


def test_levels_stay_text_and_groups_are_shown(tmp_path):
    tariff = cases.tariff("grouped")
    write_workbook(model_of(tariff), tmp_path / "t.xlsx", batch_rows=1)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    levels = book["cover"]["A"][HEADER:]
    assert {cell.value for cell in levels} == set(cases.AWKWARD)
    assert {cell.data_type for cell in levels} == {"s"}
    table = pd.read_excel(
        tmp_path / "t.xlsx", "make × model", header=HEADER - 1, nrows=96, engine="openpyxl"
    )
    expected = tariff.table("make:model")
    assert table["Rating group"].tolist() == expected.group.tolist()
    np.testing.assert_allclose(table["With parents"], expected.combined)
    assert book["Calculator"].data_validations.count == 6
    assert tariff.notes[-1] in [cell.value for cell in book["Overview"]["B"]]


def test_sheet_names_are_valid_and_distinct(tmp_path):
    model = cases.tariff("core")._model
    names = ["History", "batch", "'a'", "A", "[]*?/\\", "x" * 40, "x" * 41, "SORT(x)"]
    terms = [replace(model.mean.terms[2], name=name) for name in names]
    write_workbook(
        replace(model, mean=replace(model.mean, terms=terms)), tmp_path / "t.xlsx", batch_rows=1
    )
    assert openpyxl.load_workbook(tmp_path / "t.xlsx").sheetnames[3:-2] == [
        *("History 2", "batch 2", "a", "A 2", "term", "x" * 31, "x" * 29 + " 2", "SORT x")
    ]


def test_a_failed_export_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "t.xlsx").write_text("earlier")
    model = replace(cases.tariff("flat")._model, notes=["x" * 40_000])
    with pytest.raises(TariffError, match="cannot hold"):
        write_workbook(model, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_french_motor(shared_data, tmp_path):
    tariff, quotes = cases.french(shared_data)
    quotes = quotes[::2999]
    fill(tariff, quotes, tmp_path / "french.xlsx")
    assert_same(batch_rates(recalculate(tmp_path) / "french.xlsx"), tariff.predict(quotes))
