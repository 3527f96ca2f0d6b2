import datetime
import io
import sys

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from glmcred.errors import DataError, DataWarning
from glmcred.io.reader import read
from tests.io.forms import HEADER, POLICIES, ROWS, TOTALS, cells, contents, from_text

WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "xpt": pyreadstat.write_xport,
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "sas7bdat": lambda frame, path: pyreadstat.write_sas7bdat(frame, path),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    if request.param == "sas7bdat" and not hasattr(pyreadstat, "write_sas7bdat"):
        pytest.skip("this pyreadstat cannot write sas7bdat files")
    path = tmp_path / f"book.{request.param}"
    WRITERS[request.param](pd.DataFrame(POLICIES), str(path))
    return path


def test_every_format_is_known_by_its_content(saved):
    assert contents(read(saved)) == contents(from_text(saved.read_bytes())) == POLICIES


def test_a_file_cut_short_is_refused(saved):
    content = saved.read_bytes()
    with pytest.raises(DataError, match="damaged"):
        from_text(content[: len(content) * 9 // 10 - 1])


def test_stata_value_labels(tmp_path):
    frame = pd.DataFrame({"fuel": [1, 2, 1, 2], "age": [30, 40, 50, 99]})
    labels = {"fuel": {1: "Petrol", 2: "Diesel"}, "age": {99: "unknown"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    table = read(tmp_path / "a.dta")
    assert table.labels("fuel").levels == ("Petrol", "Diesel")
    with pytest.raises(DataError, match="'unknown' in row 4"):
        table.kind("age")


def workbook(formats=(), **sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, code in formats:
            sheet[cell].number_format = code
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize("sums", [TOTALS, ["=SUM(B4:B9)", "=SUM(C4:C9)", "=SUM(D4:D9)"]])
def test_a_report_on_a_sheet(sums):
    rows = [["Motor book"], [], *([None, *row] for row in [HEADER, *ROWS]), [], ["Total", *sums]]
    with pytest.warns(DataWarning, match="row 11 of the stream as a totals row"):
        table = from_text(workbook(Notes=[["Read me"], ["first"]], Book=rows))
    assert contents(table) == POLICIES
    assert table.describe_rows([0]) == "row 4 of the stream"


def test_several_sheets_need_a_choice():
    content = workbook(Old=[["a", "b"], [1, 2]], New=[HEADER, *ROWS])
    with pytest.raises(DataError, match=r"'Old', 'New'.*sheet=.Old.*--sheet Old"):
        from_text(content)
    for sheet in ("New", "new", 3, "3"):
        assert contents(from_text(content, sheet=sheet)) == POLICIES
    with pytest.raises(DataError, match="Did you mean 'New'"):
        from_text(content, sheet="News")


def test_cells_of_mixed_type():
    rows = [
        ["postcode", "model", "cost", "start", "fleet"],
        [1001, 206, 1.234, datetime.datetime(2024, 1, 31), True],
        [75001, "C3", "2.500,5", datetime.date(2024, 2, 1), False],
    ]
    table = from_text(workbook([("A2", "00000"), ("A3", "00000")], Book=rows))
    assert contents(table) == {
        "postcode": ["01001", "75001"],
        "model": ["206", "C3"],
        "cost": [1.234, 2500.5],
        "start": ["2024-01-31", "2024-02-01"],
        "fleet": [1, 0],
    }
    assert cells(table, "fleet") == ["True", "False"]


def test_stored_numbers_do_not_settle_a_number_typed_as_text():
    table = from_text(workbook(Book=[["make", "cost"], ["A", 0.5], ["B", "1.234"]]))
    with pytest.raises(DataError, match=r"row 3.*--decimal"):
        table.numbers("cost")


def test_true_and_one_stay_apart_on_a_sheet():
    table = from_text(
        workbook(Book=[["id", "flag"], ["A", True], ["B", 1], ["C", 0], ["D", False]])
    )
    assert table.to_text_frame()["flag"].tolist() == ["True", "1", "0", "False"]
    assert table.numbers("flag").tolist() == [1, 1, 0, 0]


def test_stata_codes_that_share_a_label_stay_apart(tmp_path):
    labels = {"use": {1: "Private", 2: "Other", 3: "Other"}}
    frame = pd.DataFrame({"use": [3, 1, 2], "year": pd.to_datetime(["2021", "2022", "2023"])})
    frame.to_stata(tmp_path / "a.dta", value_labels=labels, convert_dates={"year": "ty"})
    table = read(tmp_path / "a.dta")
    assert table.labels("use").levels == ("Private", "Other (2)", "Other (3)")
    assert table.numbers("year").tolist() == [2021, 2022, 2023]


@pytest.mark.parametrize(("encoding", "word"), [("windows-1252", "Škoda"), ("gb18030", "比亚迪")])
def test_old_stata_files_are_in_a_code_page(tmp_path, encoding, word):
    raw = word.encode(encoding).decode("latin-1")
    frame = pd.DataFrame({"make": [raw, "Fiat"], "code": [1, 2]})
    frame.to_stata(tmp_path / "a.dta", version=117, value_labels={"code": {1: raw, 2: "Fiat"}})
    with pytest.warns(DataWarning, match=encoding):
        guessed = read(tmp_path / "a.dta")
    for table in (guessed, read(tmp_path / "a.dta", encoding=encoding)):
        assert cells(table, "make") == cells(table, "code") == [word, "Fiat"]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_several_data_sets_needs_a_choice(tmp_path, version):
    members = {"POLICIES": {"years": [1.0, 0.5, 0.25]}, "CLAIMS": {"amount": [100.0, 250.0]}}
    parts = []
    for name, columns in members.items():
        path = tmp_path / name
        pyreadstat.write_xport(
            pd.DataFrame(columns), str(path), table_name=name, file_format_version=version
        )
        parts.append(path.read_bytes())
    library = parts[0] + parts[1][240:]  # the library's own header is three records long
    with pytest.raises(DataError, match=r"'POLICIES', 'CLAIMS'.*--sheet"):
        from_text(library)
    assert contents(from_text(library, sheet=1)) == members["POLICIES"]
    assert contents(from_text(library, sheet="claims")) == members["CLAIMS"]


def test_rows_deleted_in_sas_are_left_out(shared_data, monkeypatch):
    # A test file of EPAM's parso, whose own tests give it 32 live rows.
    path = shared_data.parent / "faults" / "data" / "deleted_rows.sas7bdat"
    if not path.exists():
        pytest.skip(f"there is no {path}")
    assert len(read(path)) == 32
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r"deleted row.*pip install pyreadstat"):
        read(path)


def test_a_labelled_stata_column_is_still_its_numbers(tmp_path):
    frame = pd.DataFrame({"claimed": [0, 1, 0], "claims": [0, 2, 0], "age": [30, 99, 40]})
    labels = {"claimed": {0: "No", 1: "Yes"}, "claims": {0: "None"}, "age": {99: "unknown"}}
    frame.to_stata(tmp_path / "a.dta", value_labels=labels)
    table = read(tmp_path / "a.dta")
    assert [table.numbers(name).tolist() for name in ("claimed", "claims")] == [
        [0, 1, 0],
        [0, 2, 0],
    ]
    with pytest.warns(DataWarning, match=r"'unknown' in row 2.*its code, 99"):
        table.numbers("age")
    assert table.labels_among("claimed", {"0", "1"}).levels == ("0", "1")
    assert table.labels_among("claimed", {"Yes"}).levels == ("No", "Yes")


def test_a_parquet_folder_has_no_sheet(tmp_path):
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "part.parquet")
    with pytest.raises(DataError, match=r"sheet is 'Claims', but .* is not a workbook"):
        read(tmp_path, sheet="Claims")


def test_a_day_counted_from_1960_is_not_taken_for_one_of_excel(tmp_path):
    """Stata's 23406 is 31 January 2024, and Excel's is in 1964."""
    pd.DataFrame({"bare": [23406], "digits": [20240131]}).to_stata(tmp_path / "a.dta")
    table = read(tmp_path / "a.dta")
    assert table.dates("digits")[0] == 23406 - 3653
    with pytest.raises(DataError, match=r"holds 23406 in row 1.*in Stata %td"):
        table.dates("bare")
