"""The commands on saved tariffs, the analyses and classical credibility."""

import sqlite3
from contextlib import closing
from pathlib import Path
from shlex import quote

import openpyxl
import pandas as pd
import pytest

import glmcred
from glmcred import credibility
from tests.cli.harness import ROOT

STATES = ROOT / "datasets" / "hachemeister.csv"
CREDIBILITY = "credibility states.csv --ratio severity --weight claims"
BOOK = "area,use,premium,losses\nA,x,100,90\nA,y,100,30\nB,x,300,60\nB,y,100,120\n"


def table(path, index=0):
    return pd.read_csv(path, index_col=index)


def test_exported_sql_prices_as_the_tariff(run, saved, policies):
    sql = run("export frequency.json --dialect sqlite --table book").out
    with closing(sqlite3.connect(":memory:")) as database:
        policies.head(50).to_sql("book", database)
        rates = pd.read_sql(sql, database).sort_values("index")["rate"]
    assert rates.to_numpy() == pytest.approx(
        saved["frequency"].predict(policies.head(50)), rel=1e-9
    )


def test_the_format_follows_the_ending(run, saved):
    run("export frequency.json --out t.XLSX")
    run("export frequency.json --out t.csv")
    assert "area" in openpyxl.load_workbook("t.XLSX").sheetnames
    saved["frequency"].to_csv("direct.csv")
    assert Path("t.csv").read_bytes() == Path("direct.csv").read_bytes()


@pytest.mark.parametrize(
    "flags",
    ["", "--out t.pdf", "--format xlsx", "--format csv --out t.sql", "--out t.csv --table q"],
)
def test_an_unclear_export_is_refused(run, flags):
    assert "--" in run(f"export frequency.json {flags}", 2).err.splitlines()[-1]


def test_from_two_tariffs_to_a_gross_premium(run, saved, policies):
    run("multiply frequency.json severity.json --out pure.json")
    run("adjust pure.json --safety 0.05 --expense 0.2 --out gross.json")
    pure = saved["frequency"].predict(policies) * saved["severity"].predict(policies)
    assert glmcred.load("gross.json").predict(policies) == pytest.approx(1.25 * pure, rel=1e-12)


@pytest.mark.parametrize(("flags", "ratio"), [("--balance", 1.0), ("--loss-ratio 0.65", 0.65)])
def test_grouping_and_then_balancing(run, saved, policies, flags, ratio):
    run(f"adjust frequency.json policies.csv --groups make:model=3 {flags} --out new.json")
    tariff = glmcred.load("new.json")
    assert policies["claims"].sum() / tariff.predict(policies, True).sum() == pytest.approx(ratio)
    assert tariff.table("make:model")["combined"].round(10).nunique() == 3


def test_balancing_can_leave_out_claims_on_no_exposure(run, saved, policies):
    odd = policies.index == policies["claims"].idxmax()
    policies.assign(exposure=policies["exposure"].mask(odd, 0)).to_csv("odd.csv", index=False)
    line = "adjust frequency.json odd.csv --balance --out new.json"
    assert "--invalid drop" in run(line, 1).err
    assert "left out" in run(f"{line} --invalid drop").err
    tariff, rest = glmcred.load("new.json"), policies[~odd]
    assert tariff.predict(rest, total=True).sum() == pytest.approx(rest["claims"].sum())
    assert any(note.startswith("In balancing") for note in tariff.notes)


def test_adjustments_that_make_no_sense(run, saved):
    for flags in ("", "--balance", "policies.csv --safety 0.1"):
        run(f"adjust frequency.json {flags} --out new.json", 2)
    both = "adjust frequency.json policies.csv --loss-ratio 0.7 --expense 0.2 --out new.json"
    assert "one or the other" in run(both, 1).err


def test_one_way_relativities_are_ratios_of_observed_rates(run):
    Path("b.csv").write_text(BOOK)
    run("one-way b.csv --formula 'losses ~ area + use' --exposure premium --base first --out o")
    relativities = glmcred.load("o/tariff.json").table("area")["relativity"]
    assert relativities.tolist() == pytest.approx([1, (180 / 400) / (120 / 200)])


@pytest.mark.parametrize(
    ("method", "family"), [("marginal_totals", "poisson"), ("direct", "gamma")]
)
def test_minimum_bias_equals_its_glm(run, method, family):
    Path("b.csv").write_text(BOOK)
    line = (
        f"minimum-bias b.csv --formula 'losses ~ area + use' --exposure premium --method {method}"
    )
    run(f"{line} --out o")
    glm = glmcred.fit("losses ~ area + use", "b.csv", family=family, exposure="premium")
    assert glmcred.load("o/tariff.json").predict("b.csv") == pytest.approx(
        glm.predict("b.csv"), rel=1e-4
    )
    assert "Not converged" in run(f"{line} --max-iter 1 --strict", 1).err


def test_rate_adequacy_by_hand(run):
    Path("b.csv").write_text(BOOK.replace("B,", "=B,"))
    out = run(
        "rate-adequacy b.csv --premium premium --losses losses --by area --mix use --out o"
    ).out
    found = table("o/rate_adequacy.csv").loc[["A", "'=B"]]
    assert found["loss_ratio"].tolist() == pytest.approx([0.6, 0.45])
    assert found["cross_subsidy"].tolist() == pytest.approx([200 - 240, 400 - 360])
    assert found.loc["A", "mix_index"] == pytest.approx((150 / 400 + 150 / 200) / 2 / 0.5)
    assert "60.0%" in out


def test_impact_of_a_loading(run, saved):
    saved["frequency"].with_loadings(safety=0.07).save("new.json")
    line = "impact policies.csv --current frequency.json --proposed new.json --by area"
    assert "+7.00%" in run(f"{line} --out o").out
    assert table("o/distribution.csv").loc["'+5% to +10%", "share"] == pytest.approx(1)
    assert table("o/segments.csv")["change"].tolist() == pytest.approx([0.07] * 4)
    assert run(f"{line} --by aera", 1).out == ""
    assert "The largest moves" not in run(f"{line} --balance").out


def test_movers_are_named_by_their_lines(run):
    Path("b.csv").write_text(BOOK)
    run("impact b.csv --current premium --proposed losses --out o")
    moved = table("o/movers.csv", "line")["change"].to_dict()
    assert moved == pytest.approx({5: 0.2, 4: -0.8, 3: -0.7, 2: -0.1})


@pytest.mark.parametrize(
    ("model", "flags", "options"),
    [
        ("buhlmann_straub", "--group state", {"group": "state"}),
        (
            "buhlmann_straub",
            "--group state --estimator reml --collective 1700",
            {"group": "state", "estimator": "reml", "collective": 1700},
        ),
        (
            "buhlmann_straub",
            "--group state --within 1e8 --between 0",
            {"group": "state", "within": 1e8, "between": 0},
        ),
        ("hierarchical", "--group cohort --group state", {"group": ["cohort", "state"]}),
        (
            "crossed",
            "--group state --group quarter --no-interaction",
            {"group": ["state", "quarter"], "interaction": False},
        ),
        (
            "regression",
            "--group state --time quarter --intercept barycentre --at 16",
            {"group": "state", "time": "quarter", "intercept": "barycentre", "at": 16},
        ),
    ],
)
def test_credibility_is_the_python_call(run, model, flags, options):
    states = pd.read_csv(STATES)
    states.assign(cohort=states["state"].isin([1, 3])).to_csv("states.csv", index=False)
    out = run(f"{CREDIBILITY} --model {model} {flags} --out p.csv").out
    result = getattr(credibility, model)("states.csv", ratio="severity", weight="claims", **options)
    assert table("p.csv", None)["premium"].tolist() == pytest.approx(
        list(result.table["premium"]), rel=1e-14
    )
    assert result.title in out
    assert f"{result.table['premium'].iloc[0]:,.2f}" in out


def test_a_flag_of_another_credibility_model(run):
    line = f"credibility {quote(str(STATES))} --ratio severity --group state"
    assert "belongs to --model regression" in run(f"{line} --time quarter", 2).err
    assert "needs --time" in run(f"{line} --model regression", 2).err
    assert "Did you mean 'hierarchical'" in run(f"{line} --model hierarchy", 1).err
