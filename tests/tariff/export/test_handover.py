"""Tables, plain SQL, PMML and ONNX: each prices awkward quotes as `predict` does."""

import hashlib
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import Tariff
from glmcred.errors import TariffError
from tests.tariff import test_tabulated as curved
from tests.tariff.export import cases, engines
from tests.tariff.export.cases import assert_same, predicted

NAMES = ["levels", "filed", "dates"]


@cache
def flat(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name == "levels":
            return cases.tariff("grouped").tabulated(cases.portfolio(), tolerance=0.2)
        book = curved.BOOK.assign(now=np.resize([0, 300, 900, 2000], len(curved.BOOK)))
        if name == "dates":
            tariff = curved.fitted("dates").as_peril("a", cover="value / power > 9")
            return tariff.with_limits({"start": ("2024-02-01", None)}).tabulated(
                book, tolerance=0.3
            )
        book["glass"] = book.power > 100
        tables = {
            "area": {"Île": 1.3, "(missing)": 2, "*": 1.1},
            "age": {"18-24": 2, "25-79": 1, "80+": 3},
        }
        glass = Tariff.from_tables(0.2, tables).with_premium(minimum=0.3)
        total = (
            curved.fitted("conditions").as_peril(
                "own damage", cover="(area != 'Town') | (bonus > 1)"
            )
            + curved.fitted("missing").as_peril("theft")
            + curved.fitted("slopes").as_peril("fire", cover="power > 0")
        ).scaled(150).as_peril("car") + glass.as_peril("glass", cover="glass")
        total = total.with_limits({"age": (17, 99), "make": [*"ABCDEF", "a new level"]})
        total = total.with_premium(
            fixed=20, commission=0.1, minimum=350, maximum=700, rounding=0.01
        )
        limits = {"up": 0.1, "up_amount": 60, "down": 0.2, "down_amount": 90, "ceiling": True}
        capped = total.with_renewal_cap(book, current="now", **limits)
        return capped.tabulated(book, tolerance=0.2)


@cache
def quotes(name):
    """The hand-over's own test quotes, and some that it did not choose."""
    with tempfile.TemporaryDirectory() as folder:
        flat(name).to_tables(folder)
        programmer = engines.Programmer(Path(folder))
        rows = pd.DataFrame(programmer.sheet("test_quotes"))
    columns = {c: [programmer.value(c, cell) for cell in rows[c]] for c in programmer.types}
    frame = pd.DataFrame(columns)
    assert_same(rows.rate.replace("", "nan"), predicted(flat(name), frame))
    odd = []
    for column, kind in programmer.types.items():
        values = {"text": ["", "Citroe\u0308n", "I\u0302le", "新"], "number": [np.inf, -np.inf, 0]}
        odd += [frame[:1].assign(**{column: [value]}) for value in values.get(kind, ())]
    frame = pd.concat([frame, *odd], ignore_index=True)
    return frame.astype({c: "boolean" for c, kind in programmer.types.items() if kind == "boolean"})


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "engine",
    [
        engines.by_hand,
        engines.in_sqlite,
        engines.in_duckdb,
        engines.in_onnxruntime,
        engines.in_pypmml,
    ],
)
def test_an_engine_agrees_with_predict(engine, name, tmp_path):
    assert_same(engine(flat(name), quotes(name), tmp_path), predicted(flat(name), quotes(name)))


@pytest.mark.parametrize("name", NAMES)
def test_plain_sql_in_postgres(postgres, name):
    prices = engines.in_postgres(postgres, flat(name), quotes(name))
    assert_same(prices, predicted(flat(name), quotes(name)))


@pytest.mark.parametrize("name", NAMES[:2])
def test_plain_sql_in_spark(spark, name, tmp_path):
    prices = engines.in_spark(spark, flat(name), quotes(name), tmp_path)
    assert_same(prices, predicted(flat(name), quotes(name)))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("file", ["tables", "tables.xlsx", "tables.zip"])
def test_the_tables_are_read_back(name, file, tmp_path):
    flat(name).to_tables(tmp_path / file, effective="2027-01-01")
    again = Tariff.from_file(tmp_path / file)
    assert "2027-01-01" in again.notes[0]
    for rows in [quotes(name), *[curved.BOOK] * (name == "dates")]:
        assert_same(predicted(again, rows), predicted(flat(name), rows))


def test_a_level_too_long_for_a_cell_is_refused_and_not_cut_short(tmp_path):
    tariff = Tariff.from_tables(100, {"area": {"x" * 40_000: 1.3, "Town": 1}})
    with pytest.raises(TariffError, match="A cell cannot hold"):
        tariff.to_tables(tmp_path / "tables.xlsx")
    assert not list(tmp_path.iterdir())


def test_the_test_quotes_reach_every_rule():
    tariff, rows = flat("filed"), quotes("filed")
    rows = rows[np.isfinite(prices := predicted(tariff, rows))]
    assert {350, 700} <= set(prices)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert {"up", "ceiling", ""} <= set(tariff.renewals(rows)["cap"])
    assert {17, 99, 16.999, 99.001, 25, 24.999} <= set(quotes("filed").age)


def test_a_padded_level_is_never_priced_as_a_new_one(tmp_path):
    tariff = Tariff.from_tables(100, {"make": {"A": 1.3, "*": 1}})
    rows = pd.DataFrame({"make": [" A ", "A", "B"]})
    for engine in (engines.by_hand, engines.in_sqlite, engines.in_pypmml):
        assert_same(engine(tariff, rows, tmp_path), [130, 130, 100])
    assert_same(engines.in_onnxruntime(tariff, rows, tmp_path), [np.nan, 130, 100])
    assert "WHEN 'A' THEN 1.3 " in tariff.to_sql(dialect="plain")


def test_a_tariff_with_formulas_is_sent_to_tabulated(tmp_path):
    tariff = glmcred.Tariff.from_tables(100, {"bm": 1.1})
    for write in (tariff.to_tables, tariff.to_pmml, tariff.to_onnx):
        with pytest.raises(TariffError, match=r"bm is a formula\. Call tabulated"):
            write(tmp_path / "out")
    with pytest.raises(TariffError, match="Call tabulated"):
        tariff.to_sql(dialect="plain")
    assert not list(tmp_path.iterdir())


def test_a_folder_is_guarded(tmp_path):
    flat("levels").to_tables(tmp_path)
    (tariff := Tariff.from_tables(100, {"area": {"City": 1.3}})).to_tables(tmp_path)
    sums = dict(
        line.split()[::-1] for line in (tmp_path / "checksums.txt").read_text().splitlines()
    )
    files = [path for path in tmp_path.iterdir() if path.name != "checksums.txt"]
    assert sums == {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    (tmp_path / "t01_area.csv").write_text("area,relativity\nCity,1.4\n")
    with pytest.raises(TariffError, match=r"t01_area\.csv .* does not match its checksum"):
        Tariff.from_file(tmp_path)
    (tmp_path / "mine.txt").write_text("kept")
    with pytest.raises(TariffError, match="Choose a new or an empty folder"):
        tariff.to_tables(tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_a_solved_factor_leaves_no_premium_on_a_half_cent(seed):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"zone": range(40), "now": rng.uniform(300, 900, 40)})
    tariff = Tariff.from_tables(500, {"zone": dict(enumerate(rng.uniform(0.5, 2, 40)))})
    levelled = tariff.with_premium(rounding=0.01).with_level(book, average=612.3456)
    capped = levelled.with_renewal_cap(book, current="now", up=0.9, down=0.1)
    for solved in (levelled, capped):
        for error in (-1e-13, 1e-13):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                assert (solved.scaled(1 + error).predict(book) == solved.predict(book)).all()


def test_onnxruntime_keeps_a_factor_that_is_nearly_one(tmp_path):
    tariff = Tariff.from_tables(1.00000002, {"area": {"City": 300}})
    assert_same(
        engines.in_onnxruntime(tariff, pd.DataFrame({"area": ["City"]}), tmp_path), [300.000006]
    )
