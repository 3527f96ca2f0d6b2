"""Every way to price outside `predict`, behind one interface, on private servers and files."""

import glob
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from python_calamine import CalamineWorkbook

from glmcred.tariff.core import model_of
from glmcred.tariff.export.excel.workbook import write_workbook

HEADER = 4
"""The row of a sheet's headers, from 1."""
EVERY_ROW = "rate IS NULL OR rate > -1e300"
"""A filter that an optimiser may try to push down through all the steps."""


def numbered(quotes):
    """Quotes as an Arrow table with an `id`, by which the rows are put back in order."""
    if isinstance(quotes, pd.DataFrame):
        quotes = pa.Table.from_pandas(quotes, preserve_index=False)
        kinds = [pa.string() if each == "large_string" else each for each in quotes.schema.types]
        quotes = quotes.cast(pa.schema(zip(quotes.column_names, kinds, strict=True)))
    if "id" in quotes.column_names:
        quotes = quotes.drop_columns("id")
    return quotes.append_column("id", pa.array(range(len(quotes))))


def in_order(names, rows, quotes):
    """The rates, once it is clear that the result has each quote once and one more column."""
    assert list(names) == [*quotes.column_names, "rate"]
    rows = sorted(rows, key=lambda row: row[-2])
    assert [row[-2] for row in rows] == list(range(len(quotes)))
    rates = [row[-1] for row in rows]
    assert all(rate is None or np.isfinite(rate) for rate in rates)
    return np.array(rates, dtype=float)


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


class SQLite:
    name = "sqlite"

    def __init__(self, dialect="sqlite"):
        self.dialect = dialect

    def price(self, tariff, quotes, collate=False):
        quotes = numbered(quotes)
        columns = ", ".join(quoted(n) + " COLLATE NOCASE" * collate for n in quotes.column_names)
        # SQLite has no dates or decimals, and its one float is a double.
        shown = pa.types.is_temporal, pa.types.is_decimal
        cells = [
            (c.cast(pa.string()) if any(test(c.type) for test in shown) else c).to_pylist()
            for c in (c.cast(pa.string()).cast("f8") if c.type == "f4" else c for c in quotes)
        ]
        with closing(sqlite3.connect(":memory:")) as db:
            db.execute(f"CREATE TABLE quotes ({columns})")
            places = ", ".join("?" * len(cells))
            db.executemany(f"INSERT INTO quotes VALUES ({places})", zip(*cells, strict=True))
            found = db.execute(tariff.to_sql(dialect=self.dialect))
            return in_order([each[0] for each in found.description], found.fetchall(), quotes)


class DuckDB:
    name = "duckdb"

    def __init__(self, dialect="duckdb"):
        self.dialect = dialect
        self.db = duckdb.connect(config={"threads": 1})

    def price(self, tariff, quotes, collate=False):
        quotes = numbered(quotes)
        self.db.register("given", quotes)
        columns = ", ".join(
            quoted(f.name)
            + f" COLLATE NOCASE AS {quoted(f.name)}" * (collate and f.type == "string")
            for f in quotes.schema
        )
        self.db.execute(f"CREATE OR REPLACE TABLE quotes AS SELECT {columns} FROM given")
        found = pa.table(self.db.sql(tariff.to_sql(dialect=self.dialect)).filter(EVERY_ROW))
        return in_order(found.column_names, _last_two(found), quotes)


class Polars:
    name, dialect = "polars", None

    def price(self, tariff, quotes, collate=False):
        quotes = numbered(quotes)
        found = tariff.score(pytest.importorskip("polars").from_arrow(quotes).lazy()).collect()
        return in_order(found.columns, found.select("id", "rate").rows(), quotes)


def _last_two(table):
    return zip(table["id"].to_pylist(), table["rate"].to_pylist(), strict=True)


class Postgres:
    name = "postgres"

    def __init__(self, db, dialect="postgres"):
        self.db, self.dialect = db, dialect

    def price(self, tariff, quotes, collate=False):
        quotes = self.load(quotes, collate)
        found = self.db.execute(tariff.to_sql(dialect=self.dialect))
        return in_order([each.name for each in found.description], found.fetchall(), quotes)

    def load(self, quotes, collate=False):
        quotes, text = numbered(quotes), "TEXT" + " COLLATE loose" * collate
        types = {"bool": "BOOLEAN", "float": "REAL", "double": "FLOAT8", "int": "BIGINT"}
        types |= {"decimal": "NUMERIC", "date": "DATE", "tz=": "TIMESTAMPTZ", "time": "TIMESTAMP"}
        columns = ", ".join(
            f"{quoted(f.name)} {next((t for k, t in types.items() if k in str(f.type)), text)}"
            for f in quotes.schema
        )
        self.db.execute(f"DROP TABLE IF EXISTS quotes; CREATE TABLE quotes ({columns})")
        with self.db.cursor().copy("COPY quotes FROM STDIN") as copy:
            for row in zip(*(column.to_pylist() for column in quotes), strict=True):
                copy.write_row(row)
        return quotes


@contextmanager
def postgres_server():
    """A connection to a new server, which listens on loopback and is then thrown away."""
    psycopg = pytest.importorskip("psycopg")
    found = [*sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb")), shutil.which("initdb")]
    if not any(found):
        pytest.skip("PostgreSQL is not installed")
    tools = Path([each for each in found if each][-1]).parent
    # PostgreSQL refuses to run as root, and its own user cannot enter pytest's folders.
    user = "postgres" if hasattr(os, "getuid") and os.getuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        quiet = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL}
        options = ["-U", "tests", "-A", "trust", "-E", "UTF8", "--locale=C", "-N"]
        subprocess.run([tools / "initdb", "-D", folder, *options], check=True, **quiet)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command = [tools / "postgres", "-D", folder, "-h", "127.0.0.1", "-p", str(port), "-k", ""]
        server = subprocess.Popen([*command, "-F"], stderr=subprocess.DEVNULL, **quiet)
        try:
            with _connected(psycopg, server, port) as db:
                db.execute("SET TIME ZONE 'UTC'")
                db.execute(
                    "CREATE COLLATION loose "
                    "(provider = icu, locale = 'und-u-ks-level1', deterministic = false)"
                )
                yield db
        finally:
            server.send_signal(signal.SIGINT)
            server.wait()


def _connected(psycopg, server, port):
    address = {"host": "127.0.0.1", "port": port, "user": "tests", "dbname": "postgres"}
    for _ in range(600):
        try:
            return psycopg.connect(**address, autocommit=True)
        except psycopg.OperationalError:
            assert server.poll() is None, "PostgreSQL stopped as it started"
            time.sleep(0.1)
    raise TimeoutError("PostgreSQL did not start")


class Spark:
    name = dialect = "spark"

    def __init__(self, session, folder):
        self.session, self.folder, self.files = session, folder, 0

    def price(self, tariff, quotes, collate=False):
        quotes, self.files = numbered(quotes), self.files + 1
        path = self.folder / f"{self.files}.parquet"
        parquet.write_table(quotes, path, coerce_timestamps="us")  # Spark reads no nanoseconds.
        frame = self.session.read.parquet(str(path))
        for name in (f.name for f in quotes.schema if collate and f.type == "string"):
            frame = frame.withColumn(name, frame[name].cast("STRING COLLATE UNICODE_CI_AI"))
        found = tariff.score(frame).filter(EVERY_ROW)
        return in_order(found.columns, found.select("id", "rate").collect(), quotes)


@contextmanager
def spark_session(folder):
    """A local session on loopback."""
    sql = pytest.importorskip("pyspark.sql", reason="Spark is optional: install glmcred[spark]")
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("Spark needs Java 17 or later")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        session = (
            sql.SparkSession.builder.master("local[1]")
            .config("spark.driver.bindAddress", "127.0.0.1")
            .config("spark.driver.host", "127.0.0.1")
            .config("spark.driver.extraJavaOptions", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
            .config("spark.ui.enabled", "false")
            .config("spark.ui.showConsoleProgress", "false")
            .config("spark.sql.shuffle.partitions", "2")
            .config("spark.sql.session.timeZone", "UTC")
            .config("spark.sql.warehouse.dir", str(folder / "warehouse"))
            .getOrCreate()
        )
    try:
        yield session
    finally:
        session.stop()


def sheet_rows(path, sheet):
    found = CalamineWorkbook.from_path(path).get_sheet_by_name(sheet)
    return found.to_python(skip_empty_area=False)


def batch(path):
    table = sheet_rows(path, "Batch")
    return pd.DataFrame(table[HEADER:], columns=table[HEADER - 1])


def batch_rates(path):
    """A row that is wholly empty is not yet a quote, and has no price."""
    rates = batch(path)["rate"]
    return np.array([np.nan if rate in ("No price", "") else rate for rate in rates], dtype=float)


def fill(tariff, quotes, path):
    """Write a workbook with quotes in its batch. Saving by openpyxl drops every cached value."""
    write_workbook(model_of(tariff), path, batch_rows=len(quotes))
    book, quotes = openpyxl.load_workbook(path), numbered(quotes)
    for header in book["Batch"][HEADER]:
        if header.value == "rate":
            break
        column = quotes[header.value]
        column = column.cast(pa.string()).cast("f8") if column.type == "f4" else column
        for row, value in enumerate(column.to_pylist(), HEADER + 1):
            if isinstance(value, float) and not np.isfinite(value):
                value = None if np.isnan(value) else str(value)
            value = value.replace(tzinfo=None) if getattr(value, "tzinfo", None) else value
            cell = book["Batch"].cell(row, header.column, value)
            if isinstance(value, str):
                cell.data_type = "s"
    book.save(path)
    assert sheet_rows(path, "Calculator")[3][1] == ""


def recalculate(folder):
    """Have LibreOffice work out every workbook in a folder, and return the folder of results."""
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    command = ["soffice", f"-env:UserInstallation={(folder / 'profile').as_uri()}", "--headless"]
    command += ["--convert-to", "xlsx", "--outdir", folder / "done", *folder.glob("*.xlsx")]
    subprocess.run(command, check=True, capture_output=True, timeout=600)
    return folder / "done"
