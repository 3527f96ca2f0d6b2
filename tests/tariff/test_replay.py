"""Steps as records: their reasons, and replaying them from a tariff, a spec or a workbook."""

import datetime
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

import glmcred
from glmcred import Tariff
from glmcred.errors import ModelError, SpecError
from glmcred.spec.parse import load_spec
from glmcred.spec.study import Study
from glmcred.tariff import operations
from glmcred.tariff.core import model_of
from glmcred.tariff.scoring import Quotes
from tests.tariff.books import BOOK, frequency, reloaded, same, severity

TERMS = "area + fuel + s(driver_age) + (1 | make/model)"
ROWS = BOOK.drop(columns="client").assign(now=0.9)
TODAY = Tariff.from_tables(0.5, {"driver_age": {"<25": 1.5, "25+": 1}})
STEPS = """
[[steps]]
do = "with_groups"
term = "model"
groups = 4
[[steps]]
do = "moved_from"
current = "today.json"
share = 0.8
[[steps]]
do = "rebased"
bases = { area = "City" }
[[steps]]
do = "edited"
changes = { "area[Rural]" = 0.7, driver_age = { 18 = 2.4, 25 = 1.4 } }
reason = "Thin <b>data</b>"
author = "Pricing"
date = 2026-03-01
[[steps]]
do = "reshaped"
name = "driver_age[60+]"
how = "flat"
[[steps]]
do = "with_merged"
column = "fuel"
levels = ["Diesel", "Electric"]
[[steps]]
do = "times"
other = "today.json"
[[steps]]
do = "balanced_to"
[[steps]]
do = "scaled"
factor = 1.03
[[steps]]
do = "rounded"
decimals = 3
[[steps]]
do = "with_loadings"
expense = 0.2
[[steps]]
do = "averaged_over"
column = "fuel"
[[steps]]
do = "simplified"
levels = 30
[[steps]]
do = "tabulated"
[[steps]]
do = "with_level"
average = 0.8
[[steps]]
do = "with_basis"
costs_at = 2026-07-01
[[steps]]
do = "with_limits"
limits = { driver_age = [17, 99], area = "listed" }
[[steps]]
do = "with_premium"
fixed = 0.1
minimum = 0.3
[[steps]]
do = "with_renewal_cap"
current = "now"
up = 0.5
"""


def fit(rows=ROWS, terms=TERMS):
    return glmcred.fit(f"claims ~ {terms}", rows, family="poisson", exposure="exposure").tariff


def by_methods(tariff, rows):
    signed = {"reason": "Thin <b>data</b>", "author": "Pricing", "date": datetime.date(2026, 3, 1)}
    tariff = tariff.with_groups("model", 4).moved_from(TODAY, 0.8).rebased({"area": "City"})
    tariff = tariff.edited({"area[Rural]": 0.7, "driver_age": {18: 2.4, 25: 1.4}}, **signed)
    tariff = tariff.reshaped("driver_age[60+]", "flat").with_merged("fuel", ["Diesel", "Electric"])
    tariff = (tariff * TODAY).balanced_to(rows).scaled(1.03).rounded(3).with_loadings(expense=0.2)
    tariff = glmcred.simplify(tariff.averaged_over("fuel", rows), rows, levels=30).tariff
    tariff = tariff.tabulated(rows).with_level(rows, average=0.8).with_basis(costs_at="2026-07-01")
    tariff = tariff.with_limits({"driver_age": (17, 99), "area": "listed"})
    return tariff.with_premium(fixed=0.1, minimum=0.3).with_renewal_cap(rows, current="now", up=0.5)


def test_last_years_steps_on_this_years_fit(tmp_path):
    chosen = reloaded(by_methods(fit(ROWS[:2000]), ROWS[:2000]), tmp_path)
    replayed, wanted = fit().with_steps_of(chosen, ROWS), by_methods(fit(), ROWS)
    assert (replayed.predict(ROWS) == wanted.predict(ROWS)).all()
    assert replayed.notes == wanted.notes
    step = replayed.steps(ROWS).iloc[4]
    assert step[["reason", "author", "date"]].tolist() == [
        "Thin <b>data</b>",
        "Pricing",
        "2026-03-01",
    ]
    page = replayed.to_html()
    assert "Thin &lt;b&gt;data" in page and "<b>data" not in page
    with pytest.raises(ModelError, match=r"'balance' cannot be replayed.*pass data"):
        fit().with_steps_of(chosen)
    with pytest.raises(ModelError, match=r"'edit' cannot be replayed.*no level 'Rural'"):
        fit(ROWS[ROWS.area != "Rural"]).with_steps_of(chosen, ROWS)


def test_the_case_of_the_rows_headers_changes_no_step():
    tariff, shouted = fit(), ROWS.rename(columns=str.upper)
    same(by_methods(tariff, shouted).predict(ROWS), by_methods(tariff, ROWS).predict(ROWS))


def test_every_operation_can_be_written_in_a_spec_or_given_to_the_command(tmp_path):
    used = {line.split('"')[1] for line in STEPS.splitlines() if line.startswith("do =")}
    assert used == set(operations.OPERATIONS) - {"with_steps_of"}
    ROWS.to_parquet(tmp_path / "rows.parquet")
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    TODAY.save(tmp_path / "today.json")
    head = f"""format = 3
data = "rows.csv"
[models.counts]
formula = "claims ~ {TERMS}"
family = "poisson"
exposure = "exposure"
[products.filed]
models = ["counts"]
"""
    tail = """[products.again]
models = ["counts"]
steps = [{ do = "with_steps_of", other = "filed" }]
"""
    spec = tmp_path / "spec.toml"
    spec.write_text(head + STEPS.replace("[[steps]]", "[[products.filed.steps]]") + tail)
    study, rows = Study(load_spec(spec)), tmp_path / "rows.csv"
    wanted = by_methods(study.tariff("counts"), rows).predict(ROWS)
    assert all((study.tariff(name).predict(ROWS) == wanted).all() for name in ("filed", "again"))
    study.tariff("counts").save(tmp_path / "counts.json")
    (tmp_path / "steps.toml").write_text(STEPS)
    files = [tmp_path / name for name in ("counts.json", "rows.csv", "steps.toml", "out.json")]
    command = ["adjust", *files[:2], "--steps", files[2], "--out", files[3]]
    subprocess.run([sys.executable, "-m", "glmcred", *command], check=True, capture_output=True)
    assert (glmcred.load(files[3]).predict(ROWS) == wanted).all()
    spec.write_text(head + 'steps = [{ do = "scaled", factr = 1.1 }]')
    with pytest.raises(
        SpecError, match=r"Step 1: The step scaled has no key 'factr'. Did you mean"
    ):
        load_spec(spec)


def test_steps_of_perils_and_of_a_frequency():
    def total(counts, edit):
        glass = Tariff.from_tables(40, {"fuel": {"Diesel": 1.2, "*": 1}}).edited(edit)
        return (counts * severity("coverage").tariff).as_peril("main") + glass.as_peril("glass")

    old, new = frequency("area").tariff, frequency("area + bm").tariff
    chosen = total(old.scaled(1.1), {"fuel[Diesel]": 2}).edited({"area[City]": 1.5})
    start = total(new, {"fuel[Diesel]": 3})
    wanted = total(new.scaled(1.1), {"fuel[Diesel]": 2}).edited({"area[City]": 1.5})
    same(start.with_steps_of(chosen).predict(ROWS), wanted.predict(ROWS))
    edit = {"area[City]": 2}
    chosen = total(old.edited(edit), {"base_rate": 40})
    with pytest.raises(
        ModelError, match=r"'main: edit' cannot be replayed. It was made on the freq"
    ):
        start.with_steps_of(chosen)
    done = total(new.edited(edit), {"base_rate": 40})
    assert done.with_steps_of(chosen).notes == done.notes


def test_a_workbooks_edits_are_steps_that_replay(tmp_path):
    old = fit(terms="area + s(driver_age)").with_premium(fixed=0.25)
    old.to_excel(path := tmp_path / "tariff.xlsx")
    book = openpyxl.load_workbook(path)
    [row] = (row for row in book["area"].iter_rows() if row[0].value == "City")
    row[1].value = 1.11
    curve = next(sheet for sheet in book if sheet.title.startswith("s driver_age"))
    curve["B5"].value *= 0.8
    curve["B9"].value *= 1.1
    [cell] = (c for row in book["Overview"].iter_rows() for c in row if c.value == 0.25)
    cell.value = 0.3
    book.save(path)
    edited, quotes = Tariff.from_file(path), ROWS.assign(driver_age=ROWS.driver_age - 2.5)
    assert model_of(edited).adjustments[-1].operation.changes["area[City]"] == 1.11
    same(old.with_steps_of(edited).predict(quotes), edited.predict(quotes), 1e-9)


def test_steps_prices_each_peril_once_for_each_of_its_own_steps(monkeypatch):
    def pricings(count):
        own = Tariff.from_tables(10, {"bm": 1.1}).scaled(1.1).scaled(0.9)
        total = sum(own.as_peril(f"p{at}") for at in range(count))
        for at in range(count):
            total = total.edited({f"p{at}: bm": 1.2})
        calls.clear()
        steps = total.steps(ROWS[:5])
        same(
            steps.total.iloc[[0, -1]],
            [10 * count * f * np.sum(b ** ROWS.bm[:5]) for f, b in ((1, 1.1), (0.99, 1.2))],
        )
        return len(calls)

    calls, predictor = [], Quotes.predictor
    monkeypatch.setattr(Quotes, "predictor", lambda *a, **k: calls.append(1) or predictor(*a, **k))
    assert pricings(12) <= 3 * pricings(4)
