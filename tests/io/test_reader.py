import bz2
import contextlib
import gzip
import io
import lzma
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glmcred.errors import DataError, DataWarning, LimitError
from glmcred.io import sources
from glmcred.io.data import as_table
from glmcred.io.reader import read
from tests.io.forms import HEADER, POLICIES, ROWS, as_csv, cells, contents, from_text

CLEAN = as_csv()


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def european(value, thousands="."):
    return f"{value:,.3f}".translate(str.maketrans({",": thousands, ".": ","}))


FORMS = {
    "clean": CLEAN,
    "no last newline": CLEAN.rstrip(),
    "crlf": as_csv(end="\r\n"),
    "cr": as_csv(end="\r"),
    "crcrlf": as_csv(end="\r\r\n"),
    "dos end mark": CLEAN + "\x1a",
    "tabs": as_csv(delimiter="\t"),
    "pipes": as_csv(delimiter="|"),
    "declared": "sep=;\r\n" + as_csv(delimiter=";"),
    "decimal commas": as_csv(delimiter=";", number=lambda x: str(x).replace(".", ",")),
    "point thousands": as_csv(delimiter=";", number=european),
    "space thousands": as_csv(delimiter=";", number=lambda x: european(x, "\u202f")),
    "swiss": as_csv(delimiter=";", number=lambda x: f"CHF {x:,}".replace(",", "'")),
    "euros": as_csv(delimiter="\t", number=lambda x: european(x) + "\xa0€"),
    "dollars": as_csv(number=lambda x: f'"${x:,}"'),
    "quoted decimal commas": as_csv(number=lambda x: f'"{european(x)}"'),
    "spaces": as_csv(delimiter=" , "),
    "spaces before quotes": as_csv([[f'"{c}"' for c in row] for row in [HEADER, *ROWS]], ", "),
    "title": "Motor book, 2024\n\nExported:,2024-01-31\n" + CLEAN,
    "padded title": "Motor book,,,,,,,\n,,,,,,,\n" + CLEAN,
    "long title": "Motor book\n" * 30 + CLEAN,
    "blank rows": as_csv([[], HEADER, [], *ROWS[:3], [""] * 8, ["  "], *ROWS[3:], [], []]),
    "margins": as_csv([["", *row, ""] for row in [HEADER, *ROWS]]),
    "delimiter ends rows": as_csv([HEADER, *([*row, ""] for row in ROWS)]),
    "joined files": as_csv([HEADER, *ROWS[:3], HEADER, *ROWS[3:]]),
    "rule": as_csv([HEADER, ["---"] * 8, *ROWS]),
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(book=CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(form):
    assert contents(from_text(FORMS[form])) == POLICIES


def test_paths_streams_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "保单 2024.txt"
    path.write_bytes(FORMS["gzip"])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["utf-16"])))
    tables = [as_table(path), as_table(str(path)), read("-"), read(io.StringIO(CLEAN))]
    assert [contents(table) for table in tables] == [POLICIES] * 4
    assert [table.source for table in tables[1:3]] == [path.name, "standard input"]


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("windows-1252", "make,claims\nCitroën,1\nŠkoda,0\nMégane,0\n"),
        ("windows-1252", "place,claims\nÄrzte,1\nKöln,0\nGröße,0\n"),
        ("gb18030", "车型,索赔次数\n大众,1\n丰田,0\n比亚迪,0\n"),
        ("gb18030", "make,claims\n大众,1\n丰田,0\n"),
        ("big5", "車型,理賠次數\n裕隆,1\n豐田,0\n中華,0\n"),
        ("big5", "make,claims\n裕隆,1\n豐田,0\n"),
    ],
)
def test_a_code_page_is_guessed_aloud_and_the_option_settles_it(encoding, text):
    with pytest.warns(DataWarning, match=f'encoding="{encoding}".*--encoding {encoding}'):
        guessed = from_text(text.encode(encoding))
    told = from_text(text.encode(encoding), encoding=encoding)
    assert contents(guessed) == contents(told) == pd.read_csv(io.StringIO(text)).to_dict("list")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(1,234.50)", -1234.5),
        ("-$1,234.50", -1234.5),
        ("1.234,50-", -1234.5),
        ("−0,5", -0.5),
        ("12,34,567.5", 1234567.5),
        ("1.234.567", 1234567),
        ("1 234", 1234),
        ("¥1200", 1200),
        ("1200元", 1200),
        ("１２．５", 12.5),
        ("12,5 %", 0.125),
        ("1,5E+03", 1500),
        ("0,123", 0.123),
    ],
)
def test_numbers_as_people_write_them(text, value):
    assert contents(from_text(f"make;x\nAudi;{text}\n"))["x"] == [value]


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ("n;x\n1;1.234\n2;5\n", 1.234, 1234),
        ("n\tx\n1\t1,234\n2\t5\n", 1234, 1.234),
        ('n,x\n1,"1,234"\n2,5\n', 1234, 1.234),
    ],
)
def test_an_ambiguous_number_asks_for_the_decimal_mark(text, as_point, as_comma):
    table = from_text(text)
    assert table.numbers("n").tolist() == [1, 2]
    for reading in (table.kind, table.numbers, table.labels):
        with pytest.raises(DataError, match=r'line 2.*decimal=",".*--decimal ,'):
            reading("x")
    assert from_text(text, decimal=".").numbers("x")[0] == as_point
    assert from_text(text, decimal=",").numbers("x")[0] == as_comma
    assert from_text(text, thousands=".").numbers("x")[0] == as_comma


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("e;x\n0,5;1.234\n", 1234),
        ("model;x\n1.6;1.234\n", 1.234),
        ('drivers,x\n"1,2","1,234"\n', 1.234),
        ("x\n1.234\n", 1.234),
    ],
)
def test_a_decimal_mark_that_the_column_does_not_show_is_never_taken_in_silence(text, value):
    with pytest.warns(DataWarning, match=f"read as {value}, .*--decimal"):
        assert from_text(text).numbers("x")[0] == value


def test_the_delimiter_or_the_column_itself_settles_the_decimal_mark():
    assert from_text("n,x\n1,1.234\n").numbers("x")[0] == 1.234
    assert from_text("model;x\n1.6;1.234\n2.0;0,5\n").numbers("x")[0] == 1234
    with pytest.raises(DataError, match="--decimal"):
        from_text("e;engine;x\n0,5;1.6;1.234\n").numbers("x")


@pytest.mark.parametrize("odd", ["2,5", "€3.50", "1.2.3", "12 34", "n/a", "#DIV/0!", "-"])
def test_one_odd_cell_among_numbers_is_shown(odd):
    table = from_text(f"Title\n\nmake;x\nA;$1.25\nB;$7.5\n\nC;{odd}\nD;$0.5\n")
    with pytest.raises(DataError, match="line 7") as error:
        table.kind("x")
    assert repr(odd) in str(error.value)


def test_levels_of_a_file_are_those_of_a_frame():
    table = from_text(
        "engine;fleet;model;zone\n1,60;TRUE;206,0;10\n2,0;false;C3;9\nNA;NA;1,6;\n;;A3;9\n"
    )
    frame = as_table(
        {
            "engine": [1.6, 2.0, None, None],
            "fleet": [True, False, None, None],
            "model": [206, "C3", 1.6, "A3"],
            "zone": [10, 9, None, 9],
        }
    )
    for name in frame.columns:
        assert (table.kind(name), cells(table, name)) == (frame.kind(name), cells(frame, name))
    assert table.labels("zone").levels == ("9", "10")


def test_codes_stay_codes():
    rows = "".join(f"{n:02},{2**60 + n},{n}\n" for n in range(1, 96))
    table = from_text(f"department,policy,code\n{rows}2A,{2**60},2E3\n")
    assert table.kind("department") == "text"
    assert table.to_pandas()["policy"].tolist()[:2] == [2**60 + 1, 2**60 + 2]
    assert (len(table.labels("policy").levels), cells(table, "code")[-1]) == (96, "2E3")


def test_the_text_frame_is_the_file():
    frame = from_text(";a ;a ;b\nx;01;1,50; NA\n").to_text_frame()
    assert list(frame.columns) == ["", "a ", "a ", "b"]
    assert frame.to_numpy().tolist() == [["x", "01", "1,50", " NA"]]


def test_lines_are_counted_through_quoted_breaks_and_blanks():
    table = from_text('note,x\n"two\nlines, ""quoted""",1\n\n17" wheels,2\n')
    assert cells(table, "note") == ['two\nlines, "quoted"', '17" wheels']
    assert table.describe_rows([0, 1]) == "lines 2, 5 of the stream"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("model\n206\n308\n", {"model": [206, 308]}),
        ("Quotes\n\nmodel\n206\n308\n", {"model": [206, 308]}),
        ("make\nAudi\nBMW\n", {"make": ["Audi", "BMW"]}),
        ("make,model\n", {"make": [], "model": []}),
        ("Book, all cars\n\nmake,n\nAudi,1\n", {"make": ["Audi"], "n": [1]}),
        ("Year,2024\nmake,n\nAudi,1\n", {"make": ["Audi"], "n": [1]}),
        (",make\n0,Audi\n1,BMW\n", {"": [0, 1], "make": ["Audi", "BMW"]}),
        ("make,2023,2024\nAudi,1,2\n", {"make": ["Audi"], "2023": [1], "2024": [2]}),
        ("make,model\n\nVW,Golf\nFiat,500\n", {"make": ["VW", "Fiat"], "model": ["Golf", "500"]}),
        ("cost, EUR;n\n1,5;2\n", {"cost, EUR": [1.5], "n": [2]}),
    ],
)
def test_small_tables(text, expected):
    assert contents(from_text(text)) == expected


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("gap", [[], [[]]])
def test_a_long_file_with_a_ragged_foot_keeps_every_row_and_line(end, gap):
    rows = [row for n in range(3_000) for row in [[n, "Audi", 1], *gap]]
    with pytest.warns(DataWarning, match="footnote"):
        table = from_text(as_csv([["n", "make", "years"], *rows, ["(3000 rows)"]], end=end))
    assert table.numbers("n").tolist() == list(range(3_000))
    assert table.describe_rows([2_999]) == f"line {2 + 2_999 * (1 + len(gap))} of the stream"


def test_options_overrule_the_search():
    table = from_text("a b\nc d\n1 2\n", header=2, delimiter=" ")
    assert contents(table) == {"c": [1], "d": [2]}


@pytest.mark.parametrize(
    "note",
    ["(6 rows affected)", "Source: policy system, 2024", "\nAll figures net", "Made by hand"],
)
def test_a_footnote_is_left_out_aloud(note):
    with pytest.warns(DataWarning, match="footnote"):
        assert contents(from_text(CLEAN + note)) == POLICIES


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "is empty"),
        ("\n ,,\n", {}, "is empty"),
        (CLEAN[:-20], {}, "Expected 8 cells but found 5 in line 7"),
        (CLEAN + "1", {}, "found 1 in line 8"),
        (CLEAN.replace("0.753", "0,753"), {}, "Expected 8 cells but found 9 in line 4"),
        ("a,b,c\n1,2,\n1,5,2,\n3,4,\n", {}, "found 4 in line 3"),
        (CLEAN.replace("Fabia", '"Fabia'), {}, "quotation mark opens a cell on line 4"),
        ('a,b\n1,2\n3,"4', {}, "quotation mark opens a cell on line 3"),
        (as_csv(ROWS), {}, "no header"),
        ("amount\n1,5\n2,5\n", {}, "delimiter"),
        (FORMS["gzip"][:-12], {}, "cut short"),
        (FORMS["xz"][:-30], {}, "cut short"),
        (FORMS["zstd"][:-9], {}, "cut short"),
        (zipped(a=CLEAN, b=CLEAN), {}, "exactly one file"),
        (CLEAN.encode() + "0,0,1,a,Citroën,b,1,c\n".encode("cp1252"), {}, "Line 8.*mixes"),
        (b"\x89PNG\x00\x01" * 9, {}, "not text"),
        ('[{"a": 1}]', {}, "JSON"),
        (CLEAN, {"encoding": "ascii"}, "Line 2.*not valid ascii"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN, {"header": 0}, "counted from 1"),
        (CLEAN, {"header": 99}, "line 99"),
        (CLEAN, {"delimiter": ";;"}, "one ASCII character"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "must differ"),
        (CLEAN, {"sheet": "Book"}, "not a workbook"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_files_name_the_cause(content, options, cause):
    with pytest.raises(DataError, match=cause):
        from_text(content, **options)


def test_bad_paths_name_the_cause(tmp_path):
    (tmp_path / "policies.csv").write_text("a\n1\n")
    with pytest.raises(DataError, match=r"no file.*Did you mean 'policies\.csv'"):
        read(tmp_path / "polices.csv")
    with pytest.raises(DataError, match="is a folder"):
        read(tmp_path)


def test_a_file_too_big_to_unpack_is_refused(monkeypatch):
    monkeypatch.setattr(sources, "_size_limit", lambda: 100)
    with pytest.raises(LimitError, match="Parquet"):
        from_text(FORMS["gzip"])


PIECES = [
    *',,,;;\t\n\n\n\r"" .-%€é0',
    "1",
    "12",
    "1,5",
    "1.234",
    "a",
    "Total",
    "NA",
    "TRUE",
    "1e999",
]


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    st.sampled_from([b"", b"a,b\n", b"a;b;c\n1;2;3\n"]),
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary(),
)
def test_any_bytes_give_a_table_or_our_own_error(head, rest):
    with warnings.catch_warnings(), contextlib.suppress(DataError):
        warnings.simplefilter("ignore", DataWarning)
        table = from_text(head + rest)
        assert len(table.to_text_frame()) == len(table) == len(table.to_pandas())
        contents(table)


@pytest.mark.parametrize("name", ["fr_motor.csv.gz", "se_motorcycle.csv.gz", "workers_comp.csv"])
def test_real_portfolios_agree_with_pandas(shared_data, name):
    table = read(shared_data / name)
    codes = dict.fromkeys(["model", "department", "commune"], str)
    frame = pd.read_csv(shared_data / name, dtype=codes)
    assert (table.columns, table.notes) == (list(frame.columns), [])
    for column, values in frame.items():
        if pd.api.types.is_numeric_dtype(values):
            assert table.kind(column) == "number"
            np.testing.assert_allclose(table.numbers(column), values, rtol=1e-12)
        else:
            assert table.kind(column) == "text"
            assert len(table.labels(column).levels) == values.str.strip().nunique()
