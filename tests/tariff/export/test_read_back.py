"""An edited workbook becomes the tariff that prices as the workbook now does, or is refused."""

import numpy as np
import openpyxl
import pytest

import glmcred
from glmcred.errors import DataWarning, TariffError
from glmcred.tariff.core import model_of
from glmcred.tariff.export.excel.read_back import is_exported_workbook, read_workbook
from glmcred.tariff.export.excel.workbook import write_workbook
from tests.tariff.export import cases, scorers, test_filed
from tests.tariff.export.cases import assert_same, predicted

pytestmark = pytest.mark.filterwarnings("ignore:The renewal cap's off-balance")


def beside(sheet, key, header="Relativity"):
    """The cell under a header, in the row that starts with `key`."""
    row = next(cell.row for cell in sheet["A"] if cell.value == key)
    headers = [cell.value for cell in sheet[scorers.HEADER]]
    return sheet.cell(row, 2 if sheet.title == "Overview" else headers.index(header) + 1)


def edited(path, change):
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return path


def review(book):
    """A change of every kind that the prices follow."""
    beside(book["Overview"], "Fixed expense").value = 35
    beside(book["Overview"], "Largest rise at renewal").value = 0.3
    beside(book["Overview"], "glass: Base rate").value = 50
    sheets = {
        book[name]["A1"].value.rpartition(": ")[2]: book[name] for name in book.sheetnames[::-1]
    }
    beside(sheets["area"], "City").value = "=1.1 * 1.3"
    beside(sheets["make"], "make 3").value = 0.8
    beside(sheets["make"], "Not listed").value = 1.2
    sheets["power"]["A5"] = 0.001
    for row in range(5, 25):
        sheets["s(age)"].cell(row, 2).value = 1.5


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Workbooks as LibreOffice saves them."""
    folder = tmp_path_factory.mktemp("reviewed")
    scorers.fill(test_filed.tariff("filed"), test_filed.quotes(), folder / "reviewed.xlsx")
    edited(folder / "reviewed.xlsx", review)
    write_workbook(model_of(cases.tariff("grouped")), folder / "untouched.xlsx", batch_rows=1)
    return scorers.recalculate(folder)


def test_the_tariff_read_back_prices_as_the_edited_workbook(saved, tmp_path):
    model, changes = read_workbook(saved / "reviewed.xlsx")
    glmcred.Tariff(model).save(tmp_path / "t.json")
    new, quotes = glmcred.load(tmp_path / "t.json"), test_filed.quotes()
    shown = scorers.batch_rates(saved / "reviewed.xlsx")
    np.testing.assert_array_equal(predicted(new, quotes), shown)
    assert (np.abs(shown - predicted(test_filed.tariff("filed"), quotes)) > 1).sum() > 20
    assert len(changes) == 27
    assert changes.set_index("what").loc["Fixed expense", ["old", "new"]].tolist() == [20, 35]
    assert "Fixed expense from 20 to 35 (sheet 'Overview', cell B" in new.notes[-1]


def test_saving_alone_changes_nothing(saved):
    model, changes = read_workbook(saved / "untouched.xlsx")
    assert changes.empty
    assert model == model_of(cases.tariff("grouped"))


@pytest.fixture
def path(tmp_path):
    write_workbook(model_of(cases.tariff("logit")), tmp_path / "t.xlsx", batch_rows=1)
    return tmp_path / "t.xlsx"


def test_a_sorted_table_is_matched_by_level(path):
    def change(book):
        beside(book["fuel"], "gas").value = 1.25
        rows = list(book["fuel"].values)[4:7]
        for row, values in enumerate([*rows[1:], rows[0]], 5):
            for column, value in enumerate(values, 1):
                book["fuel"].cell(row, column).value = value
        book["Calculator"]["B8"] = book["Batch"]["A5"] = "petrol"
        book.create_sheet("My notes")

    with pytest.warns(DataWarning, match="not read: My notes"):
        model, changes = read_workbook(edited(path, change))
    assert changes[["sheet", "cell", "what", "new"]].values.tolist() == [
        ["fuel", "B5", "fuel[gas]", 1.25]
    ]
    expected = cases.tariff("logit").edited({"fuel[gas]": 1.25})
    assert_same(
        predicted(glmcred.Tariff(model), cases.quotes()), predicted(expected, cases.quotes())
    )


@pytest.mark.parametrize(
    ("sheet", "cell", "value", "cause"),
    [
        ("fuel", "B6", "1,25", "must be a number"),
        ("fuel", "B6", True, "must be a number"),
        ("fuel", "B6", None, "needs a number"),
        ("fuel", "B6", "=B5*2", "worked out before saving"),
        ("fuel", "B6", 0, "above 0"),
        ("fuel", "C6", 1.5, "for reading only"),
        ("fuel", "A6", "LPG", "should have 'gas'"),
        ("fuel", "A6", "diesel", "should have 'gas'"),
        ("fuel", "A8", "electric", "was empty"),
        ("Lists", "B5", "other", "for reading only"),
        ("Calculator", "B4", 0.5, "formula was changed"),
        ("Working", "B5", "=Calculator!B8*1.05", "formula was changed"),
    ],
)
def test_any_other_change_is_refused_by_sheet_and_cell(path, sheet, cell, value, cause):
    edited(path, lambda book: book[sheet].__setitem__(cell, value))
    with pytest.raises(TariffError, match=f"1 change.*\n  Sheet '{sheet}', cell {cell}: .*{cause}"):
        read_workbook(path)


def test_impossible_rules_are_refused(tmp_path):
    source = test_filed.typed().with_premium(commission=0.1)
    write_workbook(model_of(source), path := tmp_path / "t.xlsx", batch_rows=1)
    edited(path, lambda book: setattr(beside(book["Overview"], "Commission"), "value", 15))
    with pytest.raises(TariffError, match=r"Sheet 'Overview', cell B\d+: commission is 15"):
        read_workbook(path)


def test_a_workbook_that_is_not_whole_is_refused(path, tmp_path):
    assert is_exported_workbook(path)
    with pytest.raises(TariffError, match="Sheet 'make' was deleted"):
        read_workbook(edited(path, lambda book: book.remove(book["make"])))
    with pytest.raises(TariffError, match=r"hidden column .* is damaged"):
        read_workbook(edited(path, lambda book: book["Working"].__setitem__("D2", "eJw=")))
    with pytest.raises(TariffError, match="no record of its tariff"):
        read_workbook(edited(path, lambda book: book["Working"].delete_cols(4)))
    path.write_bytes(path.read_bytes()[:500])
    assert not is_exported_workbook(path)
    with pytest.raises(TariffError, match="not a workbook"):
        read_workbook(path)
    with pytest.raises(TariffError, match="cannot be read"):
        read_workbook(tmp_path / "absent.xlsx")
