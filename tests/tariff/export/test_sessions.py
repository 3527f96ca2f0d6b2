"""PostgreSQL gives the prices of `predict` whatever its connection's settings are."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from tests.tariff.books import same

DIALECTS = ["standard", "postgres"]


def fitted(formula, **columns):
    data = pd.DataFrame(columns)
    counts = np.random.default_rng(0).poisson(np.linspace(1, 4, len(data)))
    return glmcred.fit(formula, data.assign(n=counts), family="poisson").tariff


def rates(db, tariff, dialect, setting, columns, rows):
    with db.transaction(force_rollback=True):
        db.execute(f"CREATE DOMAIN moment AS TIMESTAMPTZ; CREATE TABLE own (id INT, {columns})")
        marks = ", %s" * len(rows[0])
        db.cursor().executemany(
            f"INSERT INTO own VALUES (%s{marks})", [(at, *row) for at, row in enumerate(rows)]
        )
        db.execute(f"SET LOCAL {setting}")
        query = f"SELECT rate FROM ({tariff.to_sql('own', dialect=dialect)}) AS priced ORDER BY id"
        return [rate for [rate] in db.execute(query, binary=True)]


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("style", ["SQL, DMY", "SQL, MDY", "German", "ISO, DMY"])
def test_the_style_of_dates_changes_no_price(postgres, dialect, style):
    tariff = fitted("n ~ trend(day)", day=pd.date_range("2023", "2025").strftime("%m/%d/%Y"))
    wanted = tariff.predict({"day": "2024-01-12"})
    for kind, cell in [
        ("DATE", "2024-01-12"),
        ("TIMESTAMP", "2024-01-12 10:30"),
        ("TEXT", "01/12/2024"),
        ("INTEGER", 20240112),
    ]:
        setting = f"DateStyle = '{style}'"
        same(rates(postgres, tariff, dialect, setting, f"day {kind}", [[cell]]), wanted)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_rounded_floats_and_escaped_backslashes_change_no_price(postgres, dialect):
    tables = {"age": {"<25": 2, "25+": 1}, "code": {"a\\": 3, "\\'b": 5}}
    tariff = glmcred.Tariff.from_tables(1, tables)
    rows = [[np.nextafter(25, 0).item(), "a\\"], [25.0, "\\'b"], [0.0, "a\\"], [-30.5, "a\\"]]
    for setting in ("extra_float_digits = 0", "standard_conforming_strings = off"):
        priced = rates(postgres, tariff, dialect, setting, "age FLOAT8, code TEXT", rows)
        same(priced, [6, 5, 6, 6])


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_domain_over_zoned_times_has_no_price(postgres, dialect):
    tariff = fitted("n ~ year(day)", day=pd.date_range("2023", "2025"))
    rows = [["2024-01-01 00:00+01"]]
    assert rates(postgres, tariff, dialect, "TimeZone = 'UTC'", "day moment", rows) == [None]


def test_several_surfaces_stay_within_the_limit_of_columns(postgres):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-2, 2, (1_500, 3)).round(1), columns=list("abc"))
    data["n"] = rng.poisson(np.exp(0.4 * data["b"] * (data["a"] + data["c"])))
    formula = "n ~ s(a) + s(b) + s(c) + ti(a, b) + ti(b, c)"
    tariff = glmcred.fit(formula, data, family="poisson").tariff
    rows, columns = data[list("abc")][:5].to_numpy().tolist(), "a FLOAT8, b FLOAT8, c FLOAT8"
    same(rates(postgres, tariff, "postgres", "jit = off", columns, rows), tariff.predict(data[:5]))
