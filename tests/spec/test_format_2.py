"""From raw extracts to the premium, by one spec. The oracle is the Python calls it stands for."""

import os
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmcred
from tests.cli.harness import ROOT

pytestmark = pytest.mark.usefixtures("brief_reports")

HERE = Path(__file__).parent
REAL = Path(os.environ.get("GLMCRED_DATA", ROOT.parent / "shared" / "data"))
TODAY = "factor,level,relativity\nbase rate,,200\narea,Rural,0.8\n,Town,1\n,Suburb,1\n,City,1.3\n"


def saved(name):
    return glmcred.load(f"out/{name}/tariff.json")


@pytest.mark.filterwarnings("ignore::glmcred.errors.GlmcredWarning")
def test_format_2_means_what_it_always_did(run):
    simulation = glmcred.simulate(4000, seed=1)
    raw = simulation.extracts(faults=0)
    policies = raw.policies.assign(cancelled=None, copies=1, vendor=0.1)
    policies.to_csv("policies.csv", index=False)
    raw.claims.to_csv("claims.csv", index=False)
    districts = sorted(set(policies["district"]))
    places = {"district": districts, "x": range(len(districts)), "y": np.arange(len(districts)) % 5}
    pd.DataFrame(places).to_csv("places.csv", index=False)
    renewals = simulation.data.head(200).assign(premium=300.0)
    renewals.to_csv("renewals.csv", index=False)
    Path("today.csv").write_text(TODAY)
    Path("glass.csv").write_text("factor,level,relativity\nbase rate,,25\nfuel,Diesel,1\n,*,1.1\n")
    shutil.copy(HERE / "format_2.toml", ".")
    shown = run("fit format_2.toml --out out").out

    book = glmcred.prepare(
        "policies.csv",
        "claims.csv",
        **{name: name for name in ("amount", "claim", "date", "start", "end", "premium")},
        key="policy",
        period="year",
        trend=0.03,
        trend_to="2027-07-01",
        development={2024: 1.1},
        cap=20_000,
        recoveries="exclude",
    )
    data, counts = book.policies, {"family": "poisson", "exposure": "exposure"}
    mapped = {"places": "places.csv", "control": {"year": 2027}, "missing": "level"}
    formula = "claims ~ area + fuel + year + s(driver_age) + geo(district)"
    guidance = {"force": ["fuel"], "forbid": ["area:fuel"], "interactions": 1}
    candidates = "claims ~ area + fuel + driver_age + bm"
    found = glmcred.search(candidates, data[data["bm"] < 20], **counts, **guidance)
    plain = glmcred.fit("claims ~ area + coverage", data, **counts)
    refitted = plain.refit_around({"area[Rural]": 0.9}).tariff
    severity = glmcred.fit("amount ~ coverage", book.claims, family="gamma").tariff
    today = glmcred.Tariff.from_file("today.csv")
    liability = (refitted * severity).moved_from(today, 0.75).rebased({"area": "Rural"})
    liability = liability.edited({"area[City]": 1.4}).scaled(1.05).rounded(2, base_decimals=0)
    glass = glmcred.Tariff.from_file("glass.csv").as_peril("glass", cover="coverage != 'Liability'")
    rules = {"commission": 0.1, "tax": 0.05, "minimum": 150, "maximum": 900, "rounding": 0.01}
    filed = (liability + glass).with_premium(fixed=20, **rules)
    tariffs = {
        "frequency": glmcred.fit(formula, data, **counts, **mapped).tariff,
        "found": found.tariff,
        "stepped": glmcred.simplify(found, keep=0.9).tariff,
        "short": glmcred.simplify(found, levels=8).tariff,
        "refitted": refitted,
        "liability": liability,
        "filed": filed.with_renewal_cap(
            renewals, current="premium", down=0.3, up=0.3, target=60_000
        ),
    }
    for name, tariff in tariffs.items():
        assert_allclose(saved(name).predict(renewals), tariff.predict(renewals), 1e-6, err_msg=name)

    assert book.summary() in shown
    assert (
        glmcred.assessment.monitor(plain, renewals, by=["area"]).summary().split("\n")[0] in shown
    )
    assert_allclose(pd.read_csv("out/filed/renewals.csv")["premium"].sum(), 60_000, rtol=1e-4)
    for file in [
        *(f"{name}/report.html" for name in ("first_look", "sign_off", "later", "today", "filed")),
        *("found/search.csv", "plain/suggestions.csv", "stepped/path.csv", "refitted/cost.csv"),
        *("prepared/reconciliation.csv", "prepared/unmatched.csv", "prepared/set_aside.csv"),
    ]:
        assert Path("out", file).is_file(), file
    assert "vendor" in run("compare format_2.toml").out


def real_study(run, name):
    """Run one of the specs here on its extracts, and return them with what was left unmatched."""
    extracts = [REAL / f"{name}_{part}.csv.gz" for part in ("policies", "claims")]
    if not all(path.exists() for path in extracts):
        pytest.skip("no real portfolios here: point GLMCRED_DATA at their folder")
    for path in (*extracts, HERE / f"{name}.toml"):
        shutil.copy(path, ".")
    run(f"fit {name}.toml --out out")
    policies, claims = map(pd.read_csv, extracts)
    steps = pd.read_csv("out/prepared/reconciliation.csv", index_col="step")
    assert steps["rows"].iloc[0] == len(policies)
    assert steps["amount"].iloc[0] == pytest.approx(claims["amount"].sum(), abs=0.005)
    assert_allclose(steps.iloc[:-1].sum(), steps.iloc[-1], rtol=0, atol=0.005)
    return policies, claims, pd.read_csv("out/prepared/unmatched.csv")


def test_fr_fleet_goes_from_its_extracts_to_a_tariff_that_meets_their_cost(run):
    policies, claims, unmatched = real_study(run, "fr_fleet")
    assert len(unmatched) < 0.01 * len(claims)
    # The tariff is at the level of 2013, whose frequency differs from that of all four years.
    counted = claims[claims["amount"] > 0].merge(policies, on=["policy", "vehicle", "start"])
    frequencies = counted.groupby("year").size() / policies.groupby("year")["exposure"].sum()
    level = frequencies[2013] / (len(counted) / policies["exposure"].sum())
    cost = saved("pure").predict(policies.drop(columns="year")) @ policies["exposure"]
    assert cost == pytest.approx(level * claims["amount"].sum(), rel=0.05)


def test_fr_perils_goes_from_its_extracts_to_a_capped_premium(run):
    policies = real_study(run, "fr_perils")[0]
    renewals = policies[policies["year"] == 2004].drop_duplicates(["policy", "year"])
    premium = saved("filed").predict(renewals)
    change = premium[renewals["premium"] > 0] / renewals["premium"][renewals["premium"] > 0] - 1
    assert 0.1499 < np.abs(change).max() <= 0.15 + 1e-9

    risk = saved("liability").predict(renewals)
    for peril in ("windscreen", "damage"):
        risk += saved(peril).predict(renewals) * (renewals[f"premium_{peril}"] > 0).to_numpy()
    uncapped = np.maximum((risk + 150) / 0.7, 200).round(2)
    assert premium.sum() == pytest.approx(uncapped.sum(), rel=1e-3)
    assert_allclose(saved("filed").predict(renewals.assign(premium=0)), uncapped, atol=0.011)

    database = sqlite3.connect(":memory:")
    renewals.head(2000).to_sql("quotes", database, index=False)
    priced = pd.read_sql(Path("out/filed/tariff.sql").read_text(), database)
    database.close()
    assert_allclose(priced["rate"], premium[:2000], rtol=0, atol=0.001)
