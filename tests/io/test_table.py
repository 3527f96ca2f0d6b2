import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest

from glmcred.errors import DataError
from glmcred.io.data import as_table
from tests.io.forms import POLICIES, cells, contents, from_text

TEXT = ["cover", "make", "model", "postcode", "region"]


def categorical(frame):
    frame = frame.astype(dict.fromkeys(TEXT, "category"))
    frame["make"] = frame["make"].cat.add_categories(["Unused"])
    return frame


FRAMES = {
    "pandas": lambda f: f,
    "object": lambda f: f.astype(object),
    "string": lambda f: f.astype(dict.fromkeys(TEXT, "string[python]")),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow-backed": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": categorical,
    "sparse": lambda f: f.astype({"amount": "Sparse[float]"}),
    "duplicated index": lambda f: f.set_axis([7] * len(f)),
    "polars": pl.from_pandas,
    "polars lazy": lambda f: pl.from_pandas(f).lazy(),
    "polars categorical": lambda f: pl.from_pandas(f).cast(dict.fromkeys(TEXT, pl.Categorical)),
    "pyarrow": pa.table,
    "pyarrow batch": pa.RecordBatch.from_pandas,
    "pyarrow chunks": lambda f: pa.concat_tables(
        pa.Table.from_pandas(categorical(part), preserve_index=False) for part in (f[:2], f[2:])
    ),
    "lists": lambda f: f.to_dict("list"),
    "series": lambda f: f.to_dict("series"),
    "records": lambda f: f.to_dict("records"),
    "structured": lambda f: f.to_records(index=False),
}


@pytest.mark.parametrize("form", FRAMES)
def test_every_frame_gives_the_same_table(form):
    table = as_table(FRAMES[form](pd.DataFrame(POLICIES)))
    assert contents(table) == POLICIES
    assert set(table.labels("make").levels) == set(POLICIES["make"])
    assert contents(as_table(table.to_pandas())) == POLICIES
    part = pickle.loads(pickle.dumps(table.take([4, 1]).select(["model", "amount"])))
    assert contents(part) == {"model": ["Mégane", "206"], "amount": [830, 1618.25]}


@pytest.mark.parametrize("form", [dict, pd.Series, lambda quote: [quote]])
def test_one_quote(form):
    table = as_table(form({"model": 206.0, "age": "35", "make": "Audi", "fleet": True}))
    assert (len(table), cells(table, "model"), table.numbers("age")[0]) == (1, ["206"], 35)
    assert (table.kind("fleet"), table.numbers("fleet")[0]) == ("boolean", 1)


@pytest.mark.parametrize(
    "array",
    [
        np.array([3.0, np.nan, 1.0]),
        np.ma.array([3, 9, 1], mask=[0, 1, 0]),
        pd.array([3, None, 1], "Int8"),
        pd.array([3, None, 1], "Float32"),
        pa.array([3, None, 1]),
        pa.array([Decimal("3.0"), None, Decimal("1.0")]),
        pl.Series([3, None, 1]),
        [3, pd.NA, "1"],
        ["3", " ", "1"],
        pd.Categorical([3, None, 1]),
    ],
)
def test_missing_values(array):
    table = as_table({"x": array})
    np.testing.assert_array_equal(table.numbers("x"), [3, np.nan, 1])
    assert (table.labels("x").codes.tolist(), table.labels("x").levels) == ([1, -1, 0], ("1", "3"))
    assert table.to_text_frame()["x"].str.strip().tolist() == ["3", "", "1"]


@pytest.mark.parametrize(
    "values",
    [
        [10, 9, -100, 9],
        [10**12, 9, 2**60 + 1, 2**60],
        [2.5, 10.5, -1.25],
        np.array([127, -128, 0], dtype=np.int8),
        ["b", "B", "a"],
        ["10", "9", "100"],
        [True, False],
        pd.Categorical(["low", "high"], ["low", "high"]),
    ],
)
def test_levels_are_in_patsys_order(values):
    frame = pd.DataFrame({"x": values})
    if not isinstance(values, pd.Categorical) and isinstance(values[0], str):
        frame = frame.astype(object)
    (info,) = patsy.dmatrix("0 + C(x)", frame).design_info.factor_infos.values()
    table = as_table(frame)
    assert table.labels("x").levels == tuple(map(str, info.categories))
    assert cells(table, "x") == [str(value) for value in values]


def test_kinds():
    table = as_table(
        pd.DataFrame(
            {
                "digits": ["1", "2", "3"],
                "category": pd.Categorical([1, 2, 3]),
                "date": pd.to_datetime(["2024-01-31"] * 3),
                "band": pd.cut([1, 2, 9], [0, 5, 10]),
                "flag": [True, None, False],
                "mixed": [1, 2.5, "3"],
            }
        )
    )
    assert [table.kind(name) for name in table.columns] == [
        "text",
        "text",
        "date",
        "text",
        "boolean",
        "number",
    ]
    assert table.labels("band").levels == ("(0, 5]", "(5, 10]")


@pytest.mark.parametrize("dtype", [object, "string"])
def test_a_stray_word_is_shown_with_its_row(dtype):
    values = pd.Series([*range(18, 60), "unknown"], [f"P{n}" for n in range(43)])
    table = as_table(values.astype(dtype).to_frame("driver age"))
    with pytest.raises(DataError, match=r"'unknown' in row P42.*C\(`driver age`\)"):
        table.kind("driver age")
    with pytest.raises(DataError, match="'unknown' in row P42"):
        table.numbers("driver age")
    assert len(table.labels("driver age").levels) == 43


def test_a_frequent_word_among_many_numbers_is_still_a_stray():
    with pytest.raises(DataError, match="'unknown'"):
        as_table({"value": [*range(100), *["unknown"] * 100]}).kind("value")


def test_names_resolve_through_case_space_and_width():
    table = as_table({" Driver Age ": [1], "class": [2], "车型": [3], "ＢＭ": [4], 2024: [5]})
    names = ["driver age", "CLASS", "车型", "bm", "2024"]
    assert [table.numbers(name)[0] for name in names] == [1, 2, 3, 4, 5]
    assert table.resolve("driver age") == "Driver Age"
    assert not table.has("klass")
    with pytest.raises(DataError, match="Did you mean 'class'"):
        table.resolve("klass")


def test_a_repeated_name_is_an_error_only_when_asked_for():
    table = as_table(pd.DataFrame([[1, 2, 3, 4]], columns=["a", "a", "Age", "AGE"]))
    assert table.numbers("AGE")[0] == 4
    for name in ("a", "age"):
        with pytest.raises(DataError, match="More than one column"):
            table.numbers(name)


def test_take_keeps_rows_names_and_the_wholes_decisions():
    table = from_text("code;value\n01;1.234\n20;2,5\n30;3.456\n40;7\n")
    part = table.take(np.array([False, True, True, True])).take([2, 1])
    assert contents(part) == {"code": ["40", "30"], "value": [7, 3456]}
    assert part.labels("code").levels == ("30", "40")
    assert part.describe_rows([0]) == "line 5 of the stream"
    assert part.take([]).labels("code").levels == ()


def test_rows_are_described_by_index_label():
    table = as_table(pd.DataFrame({"x": range(15)}, index=range(100, 115)))
    assert table.describe_rows(np.arange(15)) == "rows 100, 101, 102 and 12 more"
    assert table.take([3]).index.tolist() == [103]


def test_numbers_are_shared_until_selected_and_never_changed():
    values, codes = np.array([3.0, 1.0, 2.0]), np.array([5, 7, 6])
    frame = pd.DataFrame({"x": values, "n": codes, "unused": [[1], [2], [3]]}, copy=False)
    table = as_table(frame)
    assert np.shares_memory(table.numbers("x"), values)
    table.labels("n")
    assert codes.tolist() == [5, 7, 6]
    kept = table.select(["x", "n"])
    values[:], codes[:] = 0, 0
    assert contents(kept) == {"x": [3, 1, 2], "n": [5, 7, 6]}
    with pytest.raises(DataError, match="nested"):
        table.labels("unused")


def test_with_column_leaves_the_original():
    table = as_table({"x": [1, 2]})
    changed = table.with_column("x", np.array([3, 4])).with_column("y", ["a", "b"])
    assert (contents(table), contents(changed)) == ({"x": [1, 2]}, {"x": [3, 4], "y": ["a", "b"]})


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"a": [1, 2], "b": [1]}, "differ in length"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, "different indexes"),
        (np.zeros((2, 2)), "not ndarray"),
        (None, "not NoneType"),
    ],
)
def test_what_is_no_table_is_refused(data, cause):
    with pytest.raises(DataError, match=cause):
        as_table(data)


def test_a_value_keeps_its_meaning_in_every_type():
    narrow = np.float32([1.4, 0.1])
    spans = pd.to_timedelta([1.4, 0.1], unit="D")
    arrays = [narrow, list(narrow), pd.array(narrow), pl.Series(narrow), pd.Categorical(narrow)]
    arrays += [[Decimal("1.40"), Decimal("0.1")], spans.round("s"), pa.array(spans.round("s"))]
    for array in [*arrays, list(spans.round("s")), spans.round("s").as_unit("ms")]:
        table = as_table({"x": array})
        assert (table.numbers("x").tolist(), cells(table, "x")) == ([1.4, 0.1], ["1.4", "0.1"])


@pytest.mark.parametrize("cells_", [["50%", "30"], ["€5", "£5"]])
def test_mixed_units_are_refused(cells_):
    with pytest.raises(DataError, match="row 1"):
        as_table({"x": cells_}).numbers("x")


def test_head_and_indexing():
    table = from_text("make;cost;km\nAudi;1,5;1.234\nBMW;2;2,5,\nFiat;3;7\n")
    assert table["COST"].tolist() == [1.5, 2, 3]
    assert table[["make", "cost"]][1:].head(1).to_dict("list") == {"make": ["BMW"], "cost": [2]}
    assert table[table["cost"] > 2].describe_rows([0]) == "line 4 of the stream"
    assert (table.shape, list(table), "make" in table) == ((3, 3), ["make", "cost", "km"], True)
    with pytest.raises(DataError, match="Index a table by"):
        table[0]


def test_a_table_that_cannot_all_be_read_can_still_be_looked_at():
    table = from_text("make;km\n<b>;1.234\n")
    assert table.head().to_numpy().tolist() == [["<b>", "1.234"]]
    assert "&lt;b&gt;" in table._repr_html_()
    assert "<b>" not in table._repr_html_()
