"""Each entry of the table of functions gives one answer in NumPy, in SQL and on an engine."""

import datetime
import itertools
import math
import sqlite3

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pytest

from glmcred.expressions.functions import FUNCTIONS

NUMBERS = [-2.5, -1, -0.5, 0, 0.25, 0.5, 1, 1.5, 8, 1000]
EPOCH = datetime.date(1970, 1, 1)
DATES = [
    datetime.date(year, month, 1) + datetime.timedelta(shift)
    for year in (1899, 1900, 1969, 2000, 2023, 2024, 2100)
    for month in (1, 3, 4, 8)
    for shift in (-1, 0)
]


class Sqlite:
    """The least that an export's language can be."""

    def constant(self, value):
        return repr(float(value))

    def call(self, function, *arguments):
        return f"{function}({', '.join(arguments)})"

    def when(self, condition, then, otherwise):
        return f"(CASE WHEN {condition} THEN {then} WHEN NOT ({condition}) THEN {otherwise} END)"

    def only(self, condition, value):
        return f"(CASE WHEN {condition} THEN {value} END)"

    def keep(self, value):
        self.kept.append(value)
        return f"k{len(self.kept)}"

    def run(self, function, rows):
        self.kept, names = [], list(rows.columns)
        result = function.export(self, *names)
        steps = ["t0 AS (SELECT * FROM quotes)"]
        steps += [
            f"t{i + 1} AS MATERIALIZED (SELECT *, {v} k{i + 1} FROM t{i})"
            for i, v in enumerate(self.kept)
        ]
        connection = sqlite3.connect(":memory:")
        rows.to_sql("quotes", connection)
        query = f"WITH {', '.join(steps)} SELECT {result} FROM t{len(self.kept)}"
        values = np.array(connection.execute(query).fetchall(), dtype=float)[:, 0]
        connection.close()
        return values


def days(dates):
    return np.array([(date - EPOCH).days for date in dates], dtype=float)


def defined(values):
    return np.where(np.isfinite(values), values, math.nan)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_forms_of_a_function_agree(name):
    function = FUNCTIONS[name]
    values = [*(days(DATES) if function.of_dates else NUMBERS), math.nan]
    rows = pd.DataFrame(itertools.product(values, repeat=function.arguments)).add_prefix("x")
    with np.errstate(all="ignore"):
        expected = defined(function.compute(*rows.to_numpy().T))
    np.testing.assert_allclose(defined(Sqlite().run(function, rows)), expected, rtol=1e-12)
    if function.engine:
        frame = nw.from_native(pytest.importorskip("polars").from_pandas(rows))
        found = frame.select(function.engine(nw.when, *map(nw.col, rows.columns)))
        np.testing.assert_allclose(found.to_numpy()[:, 0], expected, rtol=1e-12)


def test_dates_are_taken_apart_as_pythons_calendar_does():
    for name, expected in {
        "year": [date.year for date in DATES],
        "month": [date.month for date in DATES],
        "quarter": [pd.Timestamp(date).quarter for date in DATES],
    }.items():
        assert FUNCTIONS[name].compute(days(DATES)).tolist() == expected
    born, now = zip(*itertools.product(DATES, DATES), strict=True)
    ages = [
        b.year - a.year - ((b.month, b.day) < (a.month, a.day))
        for a, b in zip(born, now, strict=True)
    ]
    assert FUNCTIONS["age"].compute(days(born), days(now)).tolist() == ages
