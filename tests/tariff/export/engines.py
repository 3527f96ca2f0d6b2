"""Rating engines that price from the hand-over's exports alone. None calls glmcred to price."""

import csv
import math
import sqlite3
import unicodedata
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.tariff.export.scorers import Postgres, numbered, quoted


def _rates(rows):
    return np.array([rate for _, rate in sorted(rows)], dtype=float)


def _query(tariff, **options):
    return f"SELECT id, rate FROM (\n{tariff.to_sql(dialect='plain', **options)}\n) priced"


def in_sqlite(tariff, quotes, folder):
    table = numbered(quotes)
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute(f"CREATE TABLE quotes ({', '.join(map(quoted, table.column_names))})")
        rows = zip(*(column.to_pylist() for column in table), strict=True)
        db.executemany(f"INSERT INTO quotes VALUES ({', '.join('?' * table.num_columns)})", rows)
        return _rates(db.execute(_query(tariff)).fetchall())


def in_duckdb(tariff, quotes, folder):
    with duckdb.connect(config={"threads": 1}) as db:
        db.register("quotes", numbered(quotes))
        return _rates(db.sql(_query(tariff)).fetchall())


def in_postgres(db, tariff, quotes):
    Postgres(db).load(quotes)
    return _rates(db.execute(_query(tariff)).fetchall())


def in_spark(spark, tariff, quotes, folder):
    parquet.write_table(numbered(quotes), folder / "quotes.parquet")
    spark.session.read.parquet(str(folder / "quotes.parquet")).createOrReplaceTempView("quotes")
    return _rates(map(tuple, spark.session.sql(_query(tariff, quote="`")).collect()))


def in_onnxruntime(tariff, quotes, folder):
    runtime = pytest.importorskip("onnxruntime")
    tariff.to_onnx(path := folder / "tariff.onnx")
    pytest.importorskip("onnx").checker.check_model(path, full_check=True)
    session = runtime.InferenceSession(path)
    feed = {
        each.name: quotes[each.name].fillna("").to_numpy(object)
        if each.type == "tensor(string)"
        else quotes[each.name].to_numpy(float, na_value=np.nan)
        for each in session.get_inputs()
    }
    return session.run(["rate"], feed)[0]


def in_pypmml(tariff, quotes, folder):
    pypmml = pytest.importorskip("pypmml")
    tariff.to_pmml(path := folder / "tariff.pmml")
    model = pypmml.Model.fromFile(str(path))
    rows = pa.Table.from_pandas(quotes[list(model.inputNames)]).to_pylist()
    rows = [{k: float(v) if isinstance(v, int) else v for k, v in row.items()} for row in rows]
    return np.array([model.predict(row)["rate"] for row in rows], dtype=float)


class Programmer:
    """Does what the folder's README says, with the standard library."""

    def __init__(self, folder):
        self.folder = folder
        self.types = {row["column"]: row["type"] for row in self.sheet("inputs")}
        self.components, self.index = self.sheet("components"), self.sheet("tables")
        self.keys = self.sheet("keys")
        self.tables = {row["table"]: self.sheet(row["table"]) for row in self.index}

    def sheet(self, name):
        with (self.folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            heading, *rows = [[cell.removeprefix("'") for cell in row] for row in csv.reader(file)]
        return [dict(zip(heading, row, strict=True)) for row in rows]

    def value(self, column, cell):
        if pd.isna(cell) or not (text := str(cell).strip()):
            return None
        if self.types[column] == "text" or text in ("(other)", "(missing)"):
            return unicodedata.normalize("NFC", text)
        return float({"True": 1, "False": 0}.get(text, text))

    def look_up(self, table, quote):
        rows = every = self.tables[table["table"]]
        for key in (key for key in self.keys if key["table"] == table["table"]):
            name, banded = key["column"], key["match"] == "band"
            value = self.value(name, quote[name])
            if value in (math.inf, -math.inf) or (
                value is None and key["if_missing"] == "no price"
            ):
                return math.nan
            if value is None:
                rows = [row for row in rows if row[name + "_from" * banded] == "(missing)"]
            elif banded:
                rows = [row for row in rows if _holds(row, name, value)]
            else:
                value = (
                    value if any(self.value(name, r[name]) == value for r in every) else "(other)"
                )
                rows = [row for row in rows if self.value(name, row[name]) == value]
        assert len(rows) <= 1
        result = rows[0]["relativity"] if rows else table["default"]
        return math.nan if result == "no price" else float(result)

    def price(self, quote, own=None):
        own = own or self.components[-1]
        cost = float(own["base_rate"])
        for table in (table for table in self.index if table["component"] == own["component"]):
            value = self.look_up(table, quote)
            if table["role"] == "cover" and value == 0:
                return 0.0
            cost *= value
        if parts := [part for part in self.components if part["part_of"] == own["component"]]:
            cost *= sum(self.price(quote, part) for part in parts)
        current = own["renewal_current"] and self.value(
            own["renewal_current"], quote[own["renewal_current"]]
        )
        return cost if math.isnan(cost) else _premium(cost, own, current or 0)


def _holds(row, name, x):
    low, high = row[f"{name}_from"], row[f"{name}_to"]
    if low == "(missing)":
        return False
    above = not low or x > float(low) or (x == float(low) and row[f"{name}_from_included"] == "yes")
    return above and (
        not high or x < float(high) or (x == float(high) and row[f"{name}_to_included"] == "yes")
    )


def _premium(cost, rules, current):
    def figure(name, default=0.0):
        return float(rules[name]) if rules[name] else default

    def bounded(x):
        return min(max(x, figure("minimum")), figure("maximum", math.inf))

    def rounded(x, function=math.floor, shift=0.500001):
        unit = figure("rounding")
        return function(x / unit + shift) * unit if unit and math.isfinite(x) else x

    exact = bounded((cost + figure("fixed")) / (1 - figure("commission") - figure("tax")))
    if not 0 < current < math.inf:
        return math.nan if current else rounded(exact)
    low = max(
        current * (1 - figure("renewal_down", 9)), current - figure("renewal_down_amount", 1e99)
    )
    high = min(
        current * (1 + figure("renewal_up", 1e99)), current + figure("renewal_up_amount", 1e99)
    )
    premium = rounded(bounded(exact * figure("renewal_off_balance")))
    premium = max(premium, rounded(low, math.ceil, -1e-6))
    premium = min(premium, max(rounded(high, shift=1e-6), figure("rounding")))
    return min(premium, rounded(exact)) if rules["renewal_ceiling"] == "True" else premium


def by_hand(tariff, quotes, folder):
    tariff.to_tables(folder / "tables")
    programmer = Programmer(folder / "tables")
    return np.array([programmer.price(quote) for quote in quotes.to_dict("records")])
