"""The CSV file alone, read as docs/exports.md says, must price as `predict` does."""

import csv
from collections import defaultdict

import numpy as np
import pytest

from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import read_labels
from glmcred.io.data import as_table
from tests.tariff.export import cases


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [{k: v.removeprefix("'") for k, v in row.items()} for row in csv.DictReader(file)]


def evaluate(formula, table):
    return numbers(parse_expression(formula or "1"), table)


def levels_of(name, rows, table):
    own = [row for row in rows if row["factor_1"] == name]
    [formula] = [row["formula"] for row in own if row["kind"] == "factor"]
    if bands := [row for row in own if row["kind"] == "band"]:
        limits = {
            r["level_1"]: (float(r["from"] or "-inf"), float(r["to"] or "inf")) for r in bands
        }
        values = [
            next((name for name, (low, high) in limits.items() if low <= x < high), None)
            for x in evaluate(formula, table)
        ]
    else:
        codes, levels = read_labels(parse_expression(formula), None, table)
        values = [[*levels, None][code] for code in codes]
    for row in (row for row in own if row["kind"] == "missing"):
        gaps = evaluate(row["formula"], table)
        values = [row["level_1"] if gap else value for gap, value in zip(gaps, values, strict=True)]
    merged = {row["level_1"]: row["counts_as"] for row in own if row["kind"] == "merged"}
    return [merged.get(value, value) for value in values]


def price(rows, table):
    predictors, columns = defaultdict(lambda: np.zeros(len(table))), defaultdict(dict)
    for row in rows:
        if row["kind"] in ("base", "offset"):
            predictors[row["part"]] += float(row["effect"]) * evaluate(row["formula"], table)
        elif row["kind"] == "entry":
            used = [key[-1] for key in row if key.startswith("factor_") and row[key]]
            factors, levels = (tuple(row[f"{k}_{at}"] for at in used) for k in ("factor", "level"))
            columns[row["part"], row["term"], row["formula"], factors][levels] = float(
                row["effect"]
            )
    fallback = {
        (row["part"], row["term"], row["formula"]): float(row["effect"])
        for row in rows
        if row["kind"] == "fallback"
    }
    for (part, term, formula, factors), effects in columns.items():
        keys = list(zip(*(levels_of(name, rows, table) for name in factors), strict=True)) or [()]
        unlisted = fallback.get((part, term, formula), np.nan)
        found = [np.nan if None in key else effects.get(key, unlisted) for key in keys]
        predictors[part] += np.array(found) * evaluate(formula, table)
    return evaluate(rows[0]["formula"], as_table(predictors))


@pytest.mark.parametrize("name", [*cases.NAMES, *cases.HURDLES])
def test_the_file_prices_as_predict_does(name, tmp_path):
    tariff, quotes = cases.tariff(name), cases.quotes()
    tariff.to_csv(tmp_path / "t.csv")
    found = price(read(tmp_path / "t.csv"), as_table(quotes))
    cases.assert_same(found, cases.predicted(tariff, quotes))


def test_levels_survive_and_none_can_run(tmp_path):
    tariff = cases.tariff("grouped")
    tariff.to_csv(path := tmp_path / "t.csv")
    rows = read(path)
    assert {row["level_1"] for row in rows if row["term"] == "cover"} == set(cases.AWKWARD)
    with path.open(encoding="utf-8", newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {"'=1+1", "001", "O'Brien", "-3", "''quoted"} <= cells
    for cell in cells:
        assert not cell.startswith(("=", "+", "@", "-")) or float(cell) <= 0
    models = [row for row in rows if row["term"] == "make:model"]
    assert {row["parent"] for row in models} == {"make"}
    assert [int(row["group"]) for row in models[:-1]] == tariff.table("make:model").group.tolist()
    assert models[-1]["kind"] == "fallback"
