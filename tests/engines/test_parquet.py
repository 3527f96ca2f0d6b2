"""Which paths go to DuckDB, and how folders are read."""

import datetime
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import glmcred
from glmcred._memory import available_memory
from glmcred.engines import detect
from glmcred.engines.detect import is_lazy
from glmcred.engines.parquet import ParquetFiles, connect
from glmcred.errors import DataError, DataWarning
from glmcred.io.data import as_table
from tests.engines.books import FREQUENCY, book, check_same, records
from tests.io.forms import cells


def test_what_is_lazy(tmp_path, hand_to):
    book().to_csv(tmp_path / "book.csv")
    (tmp_path / "empty").mkdir()
    (tmp_path / "cut.parquet").write_bytes(b"PAR1\x15")
    paths = [tmp_path / name for name in ("book.csv", "empty", "cut.parquet", "absent")]
    polars = hand_to("polars", book())
    assert not any(map(is_lazy, [*paths, "-", "a\0b", book(), polars.collect(), {}, None]))
    folder = hand_to("parquet", book())
    assert all(map(is_lazy, [polars, hand_to("duckdb", book()), folder, str(folder)]))


def test_detection_imports_no_engine(tmp_path):
    code = (
        "import sys; from glmcred.engines.detect import is_lazy; is_lazy({}); is_lazy(sys.argv[1]);"
        "print({'duckdb', 'polars', 'pyspark'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr


def test_only_a_large_file_goes_to_the_engine(tmp_path, monkeypatch):
    path = tmp_path / "book.parquet"
    book().to_parquet(path)
    assert records(glmcred.fit("claims ~ fuel", path, **FREQUENCY)) == len(book())
    monkeypatch.setattr(detect, "SMALL_FILE", len(book()))
    assert records(check_same("claims ~ fuel", book(), path, **FREQUENCY)) == 6


def test_hive_partitions(tmp_path):
    data = book()
    data["zone"] = data["area"].map({"City": "01", "Town": "1", "Rural": "a b/é", "Suburb": None})
    folder = tmp_path / "it's [1]*" / "book"
    data.to_parquet(folder, partition_cols=["year", "zone"])
    (folder / "_SUCCESS").touch()
    (folder / ".part.crc").touch()
    (folder / "_temporary").mkdir()
    data.to_parquet(folder / "_temporary" / "unfinished.parquet")
    fit = check_same("claims ~ year + zone", data, folder, invalid="drop", **FREQUENCY)
    assert list(fit.levels("zone").index) == ["01", "1", "a b/é"]


def test_a_folder_above_the_data_is_no_partition(tmp_path):
    data = book()
    folder = tmp_path / "year=1999" / "book"
    data.to_parquet(folder, partition_cols=["fuel"])
    check_same("claims ~ C(year) + fuel", data, folder, **FREQUENCY)


def test_files_whose_types_and_columns_differ(tmp_path):
    data = book()
    data.loc[:999, "exposure"] = 1.0
    data[:1_000].astype({"exposure": int}).to_parquet(tmp_path / "a.parquet")
    data[1_000:].iloc[:, ::-1].to_parquet(tmp_path / "b.parquet")
    check_same("claims ~ fuel", data, tmp_path, **FREQUENCY)


def test_a_categorical_keeps_its_order(hand_to):
    data = book()
    data["fuel"] = pd.Categorical(data["fuel"], ["Petrol", "Steam", "Electric", "Diesel"])
    fit = check_same("claims ~ fuel", data, hand_to("parquet", data), base="first", **FREQUENCY)
    assert list(fit.levels("fuel").index) == ["Petrol", "Electric", "Diesel"]


def test_enums_keep_their_order(hand_to):
    pl = pytest.importorskip("polars")
    order = ["Petrol", "Electric", "Diesel"]
    frame = hand_to("polars", book()).cast({"fuel": pl.Enum(order), "area": pl.Categorical})
    relation = hand_to("duckdb", book()).project(
        f"* REPLACE (CAST(fuel AS ENUM{tuple(order)}) AS fuel)"
    )
    data = book().astype({"fuel": pd.CategoricalDtype(order)})
    for lazy in (frame, relation):
        check_same("claims ~ fuel + area", data, lazy, base="first", **FREQUENCY)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("more.csv", b"claims\n1\n", "not Parquet: more.csv"),
        ("c.parquet", b"PAR1\x15 cut short", "c.parquet of book cannot be read"),
        ("_delta_log/0.json", b"{}", "Delta table"),
    ],
)
def test_no_file_is_passed_over_in_silence(hand_to, name, content, message):
    folder = hand_to("parquet", book())
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content)
    with pytest.raises(DataError, match=message):
        glmcred.fit("claims ~ fuel", folder, **FREQUENCY)


def test_the_embedded_database_is_bounded_and_offline():
    connection = connect()
    settings = dict(connection.sql("SELECT name, value FROM duckdb_settings()").fetchall())
    assert settings["autoinstall_known_extensions"] == "false"
    quarter = duckdb.connect(config={"memory_limit": f"{available_memory() // 4}B"})
    expected = quarter.sql("SELECT current_setting('memory_limit')").fetchall()
    assert [(settings["memory_limit"],)] == expected
    assert Path(settings["temp_directory"]).parent.is_dir()
    assert Path.cwd() not in Path(settings["temp_directory"]).parents


def both_ways(folder, name):
    """A column's levels and kind, which DuckDB and the reader must agree on."""
    engine = ParquetFiles(folder)
    at = engine.columns.index(name)
    (array,) = engine.collect(engine.frame([at])).values()
    tables = [as_table({name: engine.as_read(at, array)}), glmcred.read(folder)]
    found = [(sorted(cells(table, name), key=str), table.kind(name)) for table in tables]
    assert found[0] == found[1]
    return found[0]


DAY = datetime.datetime(2024, 7, 1)
PARIS = pd.Series([DAY]).dt.tz_localize("Europe/Paris")


@pytest.mark.parametrize(
    ("arrays", "level", "kind"),
    [
        ([np.float32([1.4]), [1.4], [Decimal("1.40")]], "1.4", "number"),
        ([[2], [2.0], np.int8([2])], "2", "number"),
        ([[DAY.date()], [DAY], PARIS, PARIS.dt.tz_convert("+02:00")], "2024-07-01", "date"),
        ([np.array([36], "m8[h]").astype(f"m8[{unit}]") for unit in ("s", "ns")], "1.5", "number"),
        (
            [["a"], pa.array(["a"]).dictionary_encode(), pa.array(["a"], "large_string")],
            "a",
            "text",
        ),
    ],
)
def test_a_value_is_one_level_whatever_its_type_in_each_file(tmp_path, arrays, level, kind):
    for at, array in enumerate(arrays):
        parquet.write_table(pa.table({"xX"[at % 2]: array}), tmp_path / f"{at}.parquet")
    assert both_ways(tmp_path, "x") == ([level] * len(arrays), kind)


def test_numbers_in_one_file_and_text_in_another_are_reported(tmp_path):
    parquet.write_table(pa.table({"age": [30]}), tmp_path / "a.parquet")
    parquet.write_table(pa.table({"age": ["30"]}), tmp_path / "b.parquet")
    with pytest.warns(DataWarning, match="int64 in a.parquet, string in b.parquet"):
        assert both_ways(tmp_path, "age") == (["30", "30"], "text")


@pytest.mark.parametrize(
    "values",
    [[0.5, 1.25], ["206", "1007"], [3, 12], [True, False], [DAY, DAY.replace(day=2)], PARIS],
)
def test_a_partition_keeps_the_type_that_pandas_wrote(tmp_path, values):
    data = pd.DataFrame({"k": values, "n": 1})
    data.to_parquet(tmp_path / "book", partition_cols=["k"])
    table = as_table(data)
    assert both_ways(tmp_path / "book", "k") == (sorted(cells(table, "k")), table.kind("k"))


def test_a_partition_of_undeclared_digits_is_numbers_with_a_warning(tmp_path):
    parquet.write_to_dataset(pa.table({"k": ["206", "307"], "n": [1, 2]}), tmp_path, ["k"])
    with pytest.warns(DataWarning, match=r"C\(k\)"):
        assert both_ways(tmp_path, "k") == (["206", "307"], "number")
