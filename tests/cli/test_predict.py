import csv
from pathlib import Path

import numpy as np
import pytest

import glmcred
from glmcred.cli import pricing

HEAD = "area,bm,make,model"


def test_a_row_that_looks_like_a_total_is_priced_if_it_can_be(run, tmp_path):
    glmcred.Tariff.from_tables(100, {"bm": 2}).save(tmp_path / "t.json")
    (tmp_path / "q.csv").write_text("quote,bm,cars\nA,1,4\nB,2,5\nC,0,6\nTotal,3,15\n")
    assert run("predict t.json q.csv").numbers("rate") == pytest.approx([200, 400, 100, 800])


def test_every_row_comes_back_with_its_exact_rate(run, saved, policies, monkeypatch):
    monkeypatch.setattr(pricing, "_CHUNK", 1_500)
    result = run("predict frequency.json policies.csv --total")
    with open("policies.csv", newline="") as file:
        assert [row[:-2] for row in result.rows] == list(csv.reader(file))
    rates = saved["frequency"].predict(policies)
    assert result.numbers("rate") == rates.tolist()
    assert result.numbers("total") == (rates * policies["exposure"]).tolist()
    assert result.err == ""


def test_cells_are_unchanged(run, saved):
    cells = [
        "01001",
        "NA",
        " 1.50 ",
        'say "hi", twice',
        "a\nb",
        "c\rd",
        "=1+1",
        "北京",
        "",
        "\x1b[1m",
    ]
    with open("q.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["a, note", "coverage"], *([c, "Partial"] for c in cells)])
    assert run("predict severity.json q.csv").column("a, note") == cells


def test_a_rate_column_in_the_input_is_kept(run, saved):
    quotes = b"coverage,rate,rate_input\nPartial,0.50,x\n"
    result = run("predict severity.json -", stdin=quotes)
    rate = saved["severity"].predict({"coverage": "Partial"}).item()
    assert result.rows == [
        ["coverage", "rate_input_2", "rate_input", "rate"],
        ["Partial", "0.50", "x", repr(rate)],
    ]
    assert "kept as 'rate_input_2'" in result.err


def test_rows_priced_by_a_parent_are_counted(run, saved):
    rows = "City,1,Aldora,Alba\nCity,1,Aldora,New\nCity,1,Aldora,Newer\nCity,1,Novel,Alba\n"
    Path("q.csv").write_text(f"{HEAD}\n{rows}")
    make, model = run("predict frequency.json q.csv").err.splitlines()
    assert make.startswith("note: 1 row with a new level of make took the average: line 5")
    assert model.startswith("note: 3 rows with a new level of make:model")


def test_rules_for_unseen_and_missing(run, saved):
    Path("q.csv").write_text(f"{HEAD}\nCity,1,Aldora,Alba\nMoon,1,Aldora,Alba\nCity,,Aldora,Alba\n")
    refused = run("predict frequency.json q.csv --missing base", 1)
    assert refused.out == ""
    assert all(word in refused.err for word in ("'Moon'", "line 3", "--unseen"))
    result = run("predict frequency.json q.csv --unseen nan --missing nan")
    assert result.column("rate")[1:] == ["", ""]
    assert "No rate for 2 rows: lines 3, 4" in result.err
    rules = {"unseen": "base", "missing": "base"}
    based = run("predict frequency.json q.csv --unseen base --missing base").numbers("rate")
    assert based == saved["frequency"].predict("q.csv", **rules).tolist()


def test_out_holds_what_standard_output_would(run, saved):
    run("predict frequency.json policies.csv --out new/priced.csv")
    shown = run("predict frequency.json policies.csv").out
    assert Path("new/priced.csv").read_bytes().decode() == shown


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
def test_typed_files(run, saved, policies, form):
    quotes = policies.head(20)
    (quotes.to_excel if form == "xlsx" else quotes.to_parquet)(f"q.{form}", index=False)
    result = run(f"predict frequency.json q.{form}")
    assert result.rows[0] == [*quotes.columns, "rate"]
    assert np.array_equal(result.numbers("exposure"), quotes["exposure"])
    assert np.array_equal(result.numbers("rate"), saved["frequency"].predict(quotes))


def test_a_file_that_is_no_tariff(run, saved, tmp_path):
    assert "A tariff's tables need" in run("predict policies.csv frequency.json", 1).err
    (tmp_path / "other.json").write_text("[1]")
    assert "not a glmcred tariff" in run("predict other.json policies.csv", 1).err
    assert "absent.json" in run("predict absent.json policies.csv", 1).err
