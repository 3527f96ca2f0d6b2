"""One table of awkward quotes, through every scorer.

The reference is `predict` on each quote alone. A scorer gives that price, or none. Where a cell is
marked `maybe` it may give none; for any other cell it must give the price if there is one.
"""

import datetime as dt
import tempfile
import unicodedata
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import glmcred
from glmcred._messages import quietly
from glmcred.errors import DataError
from tests.tariff.export import scorers

pytestmark = pytest.mark.filterwarnings("ignore:.*almost the same", "ignore:overflow encountered")


class Maybe(NamedTuple):
    value: object


def maybe(*values):
    return [Maybe(value) for value in values]


def day(text, zone=None):
    return dt.datetime.fromisoformat(text).replace(tzinfo=zone)


MODELS = [
    "Golf",
    "GOLF",
    "Citroën",
    "007",
    "206",
    "2.5",
    "1,6",
    "2E3",
    "9-3",
    "a :b",
    "%(x)s",
    "\\:",
]
DEEP = "0"
for step in range(18):
    DEEP = f"where(deep < {80 - 3 * step}, {(step + 1) / 30:.3f}, {DEEP})"

# Each column: its term, the values that the tariff is fitted on, its type in the quotes, and cells.
# The first cell is the column's value in the rows of all the others.
TEXT, DOUBLE = pa.string(), pa.float64()
LEVELS = {
    "model": (
        "(1 | model)",
        MODELS,
        TEXT,
        [
            *MODELS,
            *("golf", "Citroen", "Citroe\u0308n", "Golf\u3000", "\ufeffGolf\u200b", "\tGolf\r\n"),
            *(
                "\u202f Golf\u00a0",
                "Go lf",
                '="007"',
                '="',
                "206.00",
                "+206",
                "2.50",
                "2e3",
                "2000",
            ),
            *("308 SW", "9-5", "2A", "1.6", "1e999", "A3", "C4", "NA", "\u3000", "", None, "'; --"),
            *maybe(
                "2.06e+2",
                "2,5",
                "$206",
                "206 EUR",
                "206 A$",
                "R$206",
                "--206",
                "２０６",
                "250%",
                "206.",
                "7",
                "NaN",
                "0206",
            ),
        ],
    ),
    "town": (
        "(1 | town) + I(town == 'Hà Nội')",
        ["Kiel", "Hà Nội", "Århus", "서울", "ปุ่ม"],
        TEXT,
        [
            *("Kiel", "Hà Nội", "Århus", "서울", "ปุ่ม", "Hà Nam", "Ålborg", "부산", "ตาก"),
            *(unicodedata.normalize("NFD", town) for town in ("Hà Nội", "서울")),
            # Half composed, marks in another order, and signs that Unicode replaces by letters.
            *maybe("Hà Nô\u0323i", "Ha\u0300 Nội", "Hà No\u0302\u0323i", "서우\u11af"),
            *maybe("ป\u0e48\u0e38ม", "\u212brhus", "\u212aiel", "Ha\u0300 Nam"),
        ],
    ),
    "long": (
        "(1 | long)",
        [2**53, 2**53 + 1, 5, 10**18],
        pa.int64(),
        [5, 6, None, *maybe(2**53, 2**53 + 1, 2**53 + 2, 10**18)],
    ),
    "limit": (
        "(1 | limit)",
        [0, 1e-5, 1.4, 5e5, 1e6, 2.5e6, 1e20],
        pa.float32(),
        [1.4, 0, -0.0, 1e-5, 5e5, 1e6, 2.5e6, 1e20, 1.5, np.nan, None, *maybe(np.inf, 1e21)],
    ),
    "excess": (
        "(1 | excess)",
        [0, 1e-7, 0.5, 1.1, 100],
        pa.decimal128(38, 18),
        [*map(Decimal, ["0.5", "0", "1e-7", "1.1", "100", "7"]), None],
    ),
    "share": ("(1 | share)", ["50%", "30%", "none"], DOUBLE, [0.5, 0.3, 0.4]),
    "flag": ("flag", [False, True], TEXT, ["True", "FALSE", "1", "0", "1.0", "yes", "2"]),
    "bit": ("(1 | bit)", [0, 1, 2], pa.bool_(), [True, False, None]),
    "use": (
        "I(use == 'Café') + I(use in ['50%', 3])",
        ["Café", "Taxi", "50%", "40%"],
        TEXT,
        ["Taxi", "Café", "Cafe\u0301\u2003", "café", "50%", "40%", "0.5", "50 %", "3.0", "", None],
    ),
    "year": (
        "(1 | year)",
        [day(f"{year}-01-01", dt.UTC) for year in (2021, 2022, 2023)]
        + [day("2024-01-01 12:30", dt.UTC)],
        pa.timestamp("us"),
        [day(text) for text in ("2021-01-01", "2022-01-01", "2024-01-01 12:30", "2030-01-01")],
    ),
    "renewal": (
        "(1 | renewal)",
        ["31/01/2024", "01/02/2024", "01/03/2024"],
        TEXT,
        [
            *("31/01/2024", "2024-02-01", "2024-03-01 00:00:00", "2024-04-01"),
            *maybe("1 March 2024", "2024-02-01T00:00:00Z", "1/2/2024", "soon"),
        ],
    ),
}
NUMBERS = {
    "age": (
        "age",
        [20, 40, 60],
        TEXT,
        [
            *("40", " 25\u00a0", "+25", ".5"),
            *(
                "abc",
                "18-25",
                "1e999",
                "1_0",
                "0x10",
                "1d",
                "1f",
                "--5",
                "+-5",
                "1e",
                "e5",
                "1.2.3",
            ),
            *("1e+5e-3", "Infinity", "inf", "NaN", "NA", ".", "-", "", None, "9" * 400, "1e5e"),
            *maybe("25.", "2.5e1", "025", "2,5", "1 000", "２５"),
            *maybe("1e-999", "true", "$25", "0." + "0" * 400 + "1"),
        ],
    ),
    "power": (
        "power + poly(weight, 3)",
        [1.0, 2, 3],
        DOUBLE,
        [2, 0, -5, 9999, np.inf, -np.inf, np.nan, 1e308, *maybe(-9999, 5e-324, -1e308, 1e-200)],
    ),
    "weight": ("1", [0.0, 1, 2, 3, 4], DOUBLE, [1, 0, *maybe(1e-200, 1e150, -1e150, 1e300)]),
    "engine": ("band(engine, [1.4, 1.8])", [1.2, 1.4, 1.8], pa.float32(), [1.4, 1.8, 1.39, np.nan]),
    "bonus": (
        "band(bonus, [0.7, 1.1])",
        [0.5, 0.7, 1.1],
        pa.decimal128(38, 18),
        [*map(Decimal, ["0.7", "1.1", "0", "0.69"])],
    ),
    "edge": ("I(edge >= 25)", [20.0, 30], DOUBLE, [25, 24.9999, *maybe(1e250)]),
    "deep": (f"I({DEEP})", list(range(20, 80, 7)), pa.int64(), [21, 50, 79, 99, 2**62, None]),
    "wild": (
        "tanh(wild * wild * wild - exp(wild)) + I(sin(wild ** 4) > 2 / wild) + I(floor(wild) % 2)",
        [0.5, 1, 1.5, 2, 3, 4],
        DOUBLE,
        [1, 2, -3, *maybe(0, 800, -800, 1e-120, 1e120, -1e200, 1e-320)],
    ),
    "born": (
        "age(born, '2024-02-28') + I(month(born) == 2)",
        ["28/02/1980", "29/02/2000", "01/03/1961", "13/07/1990"],
        TEXT,
        [
            *("1980-02-28", "2000-02-29", "1961/03/01", "19990201", "1900-02-29"),
            *(
                "1980-02-28 23:59:59",
                "1999-02-29",
                "1999-13-01",
                "1999-04-31",
                "0000-00-00",
                "soon",
            ),
            *("1999-00-10", "1999-01-00", "1999-02-01x", "+999-01-01", "", None),
            *maybe(
                "1 Feb 1999",
                "1/2/1999",
                "36192",
                "01/02/1999",
                "29/02/1999",
                "1999-02-01T10:00:00+01:00",
            ),
        ],
    ),
    "until": (
        "I(year(until) > 2025)",
        [dt.date(2024, 6, 1), dt.date(2027, 6, 1)],
        DOUBLE,
        [45_292, 2_958_465, 2_958_465.5, 2_958_464, 2_958_466, 9999_12_31],
    ),
    "start": (
        "start",
        [dt.date(2020, 1, 1) + dt.timedelta(7 * week) for week in range(200)],
        pa.date32(),
        [dt.date(2024, 2, 29), dt.date(1969, 12, 31), dt.date(2100, 3, 1), None],
    ),
}
WRITTEN = """km;ncd;size;gap;area;n
12.500;50%;1,5;1;a;1
7.250;30%;2,25;;b;2
1.250.000;0%;3;3;;0
900;50%;3;2;a;4
12.500;30%;1,5;;b;1
900;0%;2,25;1;;3
7.250;0%;1,5;3;a;2
900;30%;1,5;2;b;1
"""
RECORDED = {
    "km": ["900", "12.5", *maybe("12.500", "1.250.000", "1.250,5")],
    "ncd": ["0.5", *maybe("50%", "30 %", "12,5%")],
    "size": ["1.5", *maybe("1,5", "1,500")],
    "gap": ["2", None, "", " ", "NA", "abc"],
    "area": ["a", None, "\u3000", "NA", "c"],
}


class Case(NamedTuple):
    tariff: glmcred.Tariff
    quotes: pa.Table
    cells: list
    expected: np.ndarray
    optional: np.ndarray


def fitted(columns):
    rng, rows = np.random.default_rng(0), 4000
    data, effect = {}, np.zeros(rows)
    for name, (_, values, _, _) in columns.items():
        at = rng.integers(len(values), size=rows)
        data[name] = pd.Series(values).take(at).to_numpy()
        effect += np.linspace(-0.4, 0.4, len(values))[at]
    formula = "n ~ " + " + ".join(term for term, *_ in columns.values() if term != "1")
    data = pd.DataFrame(data).assign(n=rng.poisson(5 * np.exp(effect)))
    return glmcred.fit(formula, data, family="poisson").tariff


def quotes_of(tariff, columns):
    """`columns` has each column's type and cells. A row differs from the first in one cell."""
    cells = [(name, cell) for name, (_, own) in columns.items() for cell in own]

    def bare(cell):
        return cell.value if isinstance(cell, Maybe) else cell

    quotes = pa.table(
        {
            name: pa.array([bare(cell if name == at else own[0]) for at, cell in cells], kind)
            for name, (kind, own) in columns.items()
        }
    )
    expected = np.array([alone(tariff, quotes[at : at + 1]) for at in range(len(quotes))])
    return Case(tariff, quotes, cells, expected, np.array([isinstance(c, Maybe) for _, c in cells]))


def alone(tariff, quote):
    try:
        return tariff.predict(quote, unseen="nan", missing="nan")[0]
    except DataError:
        return np.nan


@cache
def case(name):
    with quietly():
        if name == "recorded":
            return recorded_case()
        columns = {"levels": LEVELS, "numbers": NUMBERS}[name]
        return quotes_of(fitted(columns), {name: own[2:] for name, own in columns.items()})


def recorded_case():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "book.csv").write_text(WRITTEN + 20 * WRITTEN.partition("\n")[2])
        formula = "n ~ log(km) + ncd + size + gap + (1 | area)"
        tariff = glmcred.fit(formula, path, family="poisson", missing="level").tariff
    return quotes_of(tariff, {name: (TEXT, cells) for name, cells in RECORDED.items()})


CASES = ["levels", "numbers", "recorded"]


def check(own, found, optional):
    right = np.isclose(found, own.expected, rtol=1e-9, atol=1e-290, equal_nan=True)
    wrong = np.flatnonzero(~right & ~(optional & np.isnan(found)))
    assert not [(own.cells[at], found[at], own.expected[at]) for at in wrong]
    assert np.isfinite(found).sum() > len(found) / 4


@pytest.mark.parametrize("name", CASES)
def test_a_scorer_agrees_with_predict_or_gives_no_price(scorer, name):
    own = case(name)
    check(own, scorer.price(own.tariff, own.quotes), own.optional)


def test_a_collation_changes_no_price_and_multiplies_no_row(scorer):
    with quietly():
        tariff = fitted({name: LEVELS[name] for name in ("model", "use")})
        own = quotes_of(tariff, {name: LEVELS[name][2:] for name in ("model", "use")})
    found = scorer.price(tariff, own.quotes, collate=True)
    if scorer.dialect == "standard" and scorer.name != "sqlite":
        assert np.isnan(found).all()
    else:
        check(own, found, own.optional)


@pytest.mark.parametrize("term", ["(1 | start)", "I(month(start) == 1)", "C(start)"])
def test_a_time_with_a_zone_is_never_priced_on_another_clock(database, term):
    """Midnight in Tokyo is the day before on the clock of the session, which is UTC."""
    days = [day("2024-01-31"), day("2024-02-01")]
    with quietly():
        tariff = fitted({"start": (term, days, None, None)})
    quotes = pa.table({"start": pd.DatetimeIndex(days).tz_localize("Asia/Tokyo")})
    found = database.price(tariff, quotes)
    # SQLite has only text, which keeps the writer's clock.
    wanted = tariff.predict({"start": days}) if database.dialect == "sqlite" else np.nan
    np.testing.assert_allclose(found, wanted, rtol=1e-9)


def test_the_spark_export_gives_no_price_for_a_time_with_a_zone(spark):
    days = [day("2024-01-31"), day("2024-02-01")]
    tariff = fitted({"start": ("I(month(start) == 1)", days, None, None)})
    found = {}
    for kind in ("TIMESTAMP", "TIMESTAMP_NTZ"):
        path = str(spark.folder / kind)
        spark.session.sql(f"SELECT {kind} '2024-02-01' AS start").write.parquet(path)
        spark.session.read.parquet(path).createOrReplaceTempView("quotes")
        found[kind] = spark.session.sql(tariff.to_sql(dialect="spark")).first()["rate"]
    wanted = tariff.predict({"start": days})[1]
    assert found == {"TIMESTAMP": None, "TIMESTAMP_NTZ": pytest.approx(wanted, rel=1e-9)}


def test_score_reads_a_zone_as_predict_does_on_the_same_relation():
    days = [day("2024-01-31"), day("2024-02-01")]
    tariff = fitted({"start": ("I(month(start) == 1)", days, None, None)})
    db = duckdb.connect()
    db.execute("SET TimeZone = 'Asia/Tokyo'")
    quotes = db.from_arrow(pa.table({"start": pd.DatetimeIndex(days).tz_localize("Asia/Tokyo")}))
    found = tariff.score(quotes).order("start").df()["rate"]
    np.testing.assert_allclose(found, tariff.predict({"start": days}), rtol=1e-9)


@pytest.fixture(scope="module")
def workbooks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    for name in CASES:
        scorers.fill(case(name).tariff, case(name).quotes, folder / f"{name}.xlsx")
    return scorers.recalculate(folder)


@pytest.mark.parametrize("name", CASES)
def test_the_workbook_agrees_with_predict_or_gives_no_price(workbooks, name):
    check(case(name), scorers.batch_rates(workbooks / f"{name}.xlsx"), case(name).optional)
