"""The commands of a rate review. The oracle is the Python call that each stands for."""

import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmcred
from tests.cli.harness import ROOT, contents

pytestmark = pytest.mark.usefixtures("brief_reports")

COUNTS = {"family": "poisson", "exposure": "exposure"}
FLAGS = "--family poisson --exposure exposure"
TODAY = "factor,level,relativity\nbase rate,,200\narea,Town,1\n,City,1.3\nage,18-24,1.5\n,25+,1\n"
QUOTES = pd.DataFrame({"area": ["Town", "City"], "age": [20, 40], "glass": [1, 0]})


@pytest.fixture
def today(tmp_path):
    (tmp_path / "today.csv").write_text(TODAY)
    QUOTES.assign(paid=[200, 300]).to_csv(tmp_path / "quotes.csv", index=False)


def prices(path):
    return glmcred.load(path).predict(QUOTES.assign(paid=[200, 300]))


def test_prepare_writes_a_book_that_fit_reads(run):
    Path("p.csv").write_text("id,from,to,zip\nA,01/07/2023,30/06/2024,01001\nB,01/01/2024,,2A004\n")
    Path("c.csv").write_text("id,day,cost\nA,02/03/2024,500\nB,03/04/2022,70\n")
    line = "prepare p.csv c.csv --key id --amount cost --start from --end to --date day"
    line += " --period year --valuation 2024-12-31 --day-first"
    run(f"{line} --out book")
    book = pd.read_csv("book/policies.csv", dtype={"zip": str})
    assert book["zip"].tolist() == ["01001", "01001", "2A004"]
    assert_allclose(book[["exposure", "amount"]], [[184 / 365, 0], [182 / 366, 500], [1, 0]])
    assert pd.read_csv("book/unmatched.csv")["cost"].tolist() == [70]
    run(f"{line} --parquet --out large")
    assert_allclose(pd.read_parquet("large/policies.parquet")["exposure"], book["exposure"])
    assert "--key and --amount" in run("prepare p.csv c.csv", 2).err


def test_an_output_never_replaces_an_extract(run):
    Path("policies.csv").write_text("id,years\nA,1\n")
    Path("claims.csv").write_text("id,cost\nA,5\n")
    before = contents(".")
    line = "prepare policies.csv claims.csv --key id --amount cost --exposure years --out ."
    assert "is an input" in run(line, 1).err
    assert contents(".") == before
    shutil.copy(ROOT / "tests/spec/prepare_exposure.toml", ".")
    run("prepare prepare_exposure.toml")
    assert pd.read_csv("glmcred-prepared/policies.csv")["amount"].tolist() == [5]


def test_the_rows_of_a_prepared_book_can_be_traced(run, today):
    Path("p.csv").write_text(
        "id,years,area,age,paid\nA,1,Town,30,9\nB,1,Town,20,200\nC,1,City,40,300\n"
    )
    Path("c.csv").write_text("id,cost\nA,5\n")
    Path("s.toml").write_text(
        'data = "p.csv"\nclaims = "c.csv"\n'
        '[prepare]\nkey = "id"\namount = "cost"\nexposure = "years"\n'
        '[products.filed]\nmodels = "today.csv"\ncurrent = "paid"\nup = 0.4\nwhere = "paid > 9"\n'
        '[impact.change]\ncurrent = "paid"\nproposed = "today.csv"\nwhere = "paid > 9"\n'
    )
    run("fit s.toml --out out")
    assert pd.read_csv("out/renewals.csv").set_index("id")["cap"].dropna().to_dict() == {"B": "up"}
    assert pd.read_csv("out/change/movers.csv")["id"].tolist() == ["B", "C"]


def test_smooth_terms_and_a_control(run, policies):
    formula = "claims ~ area + year + s(driver_age) + ti(driver_age, power)"
    shown = run(f"fit policies.csv --formula '{formula}' {FLAGS} --control year=2027 --out out").out
    expected = glmcred.fit(formula, policies, **COUNTS, control={"year": 2027})
    assert_allclose(glmcred.load("out/tariff.json").predict(policies), expected.predict(policies))
    assert "The curve of driver_age" in shown


def test_search_and_simplify(run, policies):
    formula = "claims ~ area + driver_age + bm"
    run(f"search policies.csv --formula '{formula}' {FLAGS} --forbid area:bm --levels 9 --out out")
    found = glmcred.search(formula, policies, **COUNTS, forbid=["area:bm"])
    for name, tariff in {"model": found, "filed": glmcred.simplify(found, levels=9).tariff}.items():
        saved = glmcred.load(f"out/{name}/tariff.json")
        assert_allclose(saved.predict(policies), tariff.predict(policies))
    assert {"model/search.csv", "filed/path.csv"} <= set(contents("out"))


def test_a_fit_around_an_edit(run, policies):
    edit = "--edit 'area[City]=1.5' --where 'bm < 10'"
    shown = run(f"fit policies.csv --formula 'claims ~ area + bm' {FLAGS} {edit} --out out").out
    fit = glmcred.fit("claims ~ area + bm", policies[policies["bm"] < 10], **COUNTS)
    expected = fit.refit_around({"area[City]": 1.5}).tariff.predict(policies)
    assert_allclose(glmcred.load("out/filed/tariff.json").predict(policies), expected)
    assert "What the edits cost" in shown


@pytest.mark.parametrize(
    ("where", "message"), [("bm > 1000", "No row has bm > 1000"), ("bm + 1", "must be a condition")]
)
def test_a_condition_that_chooses_no_rows_is_an_error(run, policies, where, message):
    assert message in run(f"fit policies.csv --formula 'claims ~ bm' --where '{where}'", 1).err


def test_a_typed_tariff_serves_wherever_a_saved_one_does(run, today):
    assert run("predict today.csv quotes.csv").numbers("rate") == pytest.approx([300, 260])
    run("import today.csv --out today.json")
    run("export today.csv --out today.html")
    assert_allclose(prices("today.json"), [300, 260])
    assert Path("today.html").exists()


def test_a_typed_tariff_as_an_offset(run, policies):
    Path("bm.csv").write_text("factor,level,relativity\nbase rate,,1\nbm,per unit,1.1\n")
    run(f"fit policies.csv --formula 'claims ~ area' {FLAGS} --offset bm.csv --out out")
    expected = glmcred.fit("claims ~ area", policies, **COUNTS, offset="log(1.1) * bm")
    assert_allclose(glmcred.load("out/tariff.json").predict(policies), expected.predict(policies))


def test_an_edited_workbook_comes_back_with_its_changes(run, today):
    run("export today.csv --out today.xlsx")
    workbook = openpyxl.load_workbook("today.xlsx")
    cell = next(
        c for row in workbook["area"].iter_rows() for c in row if c.value == pytest.approx(1.3)
    )
    cell.value = 1.2
    workbook.save("today.xlsx")
    assert cell.coordinate in run("import today.xlsx --out new.json").out
    assert_allclose(prices("new.json"), [300, 240])


def test_perils_premium_rules_and_a_cap(run, today):
    Path("glass.csv").write_text("factor,level,relativity\nbase rate,,30\narea,Town,1\n,City,2\n")
    run("add liability=today.csv glass.csv --cover 'glass=glass == 1' --out risk.json")
    assert_allclose(prices("risk.json"), [330, 260])
    run("adjust risk.json --edit 'liability: area[City]=1.1' --fixed 20 --tax 0.2 --out gross.json")
    assert_allclose(prices("gross.json"), [350 / 0.8, 240 / 0.8])
    shown = run("adjust gross.json quotes.csv --current paid --up 0.5 --out filed.json").out
    assert_allclose(prices("filed.json"), [300, 437.5])  # the second pays what the first is spared
    assert "held down by the cap" in shown
    assert "they need it" in run("adjust gross.json --current paid --up 0.5 --out x.json", 2).err
    assert "goes with current" in run("adjust gross.json --up 0.5 --out x.json", 1).err
    assert "--cover is 'theft'" in run("add glass.csv --cover theft=x --out x.json", 1).err


def test_a_new_level_in_a_peril_is_reported(run, saved):
    Path("q.csv").write_text("area,bm,make,model,coverage\nTown,1,Unheard,Of,Partial\n")
    run("multiply frequency.json severity.json --out pure.json")
    run("add first=pure.json second=pure.json --out both.json")
    notes = run("predict both.json q.csv").err
    assert notes.count("1 row with a new level of make took the average: line 2") == 1


def test_diff(run, today):
    run("adjust today.csv --edit 'area[City]=1.43' --out new.json")
    assert "+10.0%" in run("diff today.csv new.json").out
    assert "+4.6%" in run("diff today.csv new.json quotes.csv --out change").out  # 586 over 560
    assert Path("change/report.html").exists()
    assert "needs DATA" in run("diff today.csv new.json --by area", 2).err


def test_monitor_and_explore(run, saved, policies):
    expected = glmcred.assessment.monitor(saved["frequency"], "policies.csv", by=["area"])
    assert expected.summary() in run("monitor frequency.json policies.csv --by area").out
    assert glmcred.assessment.explore("policies.csv").summary() in run("explore policies.csv").out
    assert Path("glmcred-explore/report.html").exists()


def test_a_column_of_outside_predictions_is_a_challenger(run, policies):
    policies.assign(vendor=0.1).to_csv("policies.csv", index=False)
    line = f"compare policies.csv --formula 'claims ~ area + bm' {FLAGS} --challenger vendor"
    fit = glmcred.fit("claims ~ area + bm", "policies.csv", **COUNTS)
    expected = glmcred.compare({"model": fit, "vendor": "vendor"}, "policies.csv")
    assert expected.conclusion in run(line).out


def test_rows_that_an_impact_cannot_judge_are_mentioned_once(run, today):
    Path("book.csv").write_text("area,age,paid,year\nTown,20,200,2025\nCity,40,300,\n")
    Path("study.toml").write_text(
        'data = "book.csv"\n[imports.today]\npath = "today.csv"\n'
        '[impact.move]\ncurrent = "paid"\nproposed = "today"\nwhere = "year == 2025"\n'
    )
    assert run("fit study.toml --out out").err.count("cannot be judged for 1 row") == 1


@pytest.mark.parametrize("file", ["today.xlsx", "today.json"])
def test_a_typed_tariff_takes_its_columns_from_any_file(run, today, file):
    typed = glmcred.Tariff.from_file("today.csv")
    typed.to_excel("today.xlsx")
    typed.save("today.json")
    run(f"import {file} --response paid --exposure years --out named.json")
    later = QUOTES.assign(paid=[200, 300], years=0.5)
    overall = glmcred.assessment.monitor(glmcred.load("named.json"), later).overall
    assert_allclose(overall[["actual", "expected"]], [500, 0.5 * 200 * (1.5 + 1.3)])


def test_import_takes_the_flags_that_its_errors_ask_for(run):
    Path("t.csv").write_text("factor;level;relativity\nbase;;1.250\narea;Town;1\n;City;1,125\n")
    assert "--decimal" in run("import t.csv --out t.json", 1).err
    run("import t.csv --decimal , --out t.json")
    assert_allclose(glmcred.load("t.json").predict(QUOTES), [1250, 1250 * 1.125])
    assert "is for a typed table" in run("import t.json --decimal , --out u.json", 1).err
