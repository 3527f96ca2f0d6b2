"""Each move against plain arithmetic, and the saved work against `glmcred fit`."""

import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.cli import main
from glmcred.errors import GlmcredError
from glmcred.spec.study import Study
from tests.workbench.conftest import NASTY, SPEC, Client

close = np.testing.assert_allclose
AGE = {"subject": "frequency", "column": "driver_age"}


def selected(client, **place):
    chart = client.view("factor", **place)
    values = next(each["values"] for each in chart["series"] if each["kind"] == "selected")
    return pd.Series(values, chart["labels"])


def test_a_drag_draws_the_curve_between_the_ends_of_its_stretch(client, policies):
    before, old = selected(client, **AGE), client.workbench.tariff("risk").predict(policies)
    first, at, last = map(before.index.get_loc, ("30", "35", "40"))
    client.move("drag", **AGE, at=at, value=2, stretch=[first, last])
    after, ages = selected(client, **AGE), before.index.astype(int)
    drawn = np.exp(np.interp(ages, [30, 35, 40], np.log([before["30"], 2, before["40"]])))
    close(after, np.where((ages >= 30) & (ages <= 40), drawn, before), rtol=1e-5)
    # The product that was built on the model pays the edit too.
    ratio = (after / before)[policies["driver_age"].astype(str)].to_numpy()
    close(client.workbench.tariff("risk").predict(policies), old * ratio)
    totals = {label: value for label, value, _ in client.view("totals", subject="risk")["figures"]}
    exposure = policies["exposure"].to_numpy()
    assert totals["Risk premium"] == f"{old * ratio @ exposure:,.0f}"
    assert totals["Losers"] == f"{exposure[ratio > 1.01].sum() / exposure.sum():.0%}"

    # Poisson deviance, of each tariff once it is balanced to the claims.
    claims, edited = policies["claims"], client.workbench.tariff("frequency").predict(policies)
    shares = [rates * exposure / (rates @ exposure) for rates in (edited / ratio, edited)]
    cost = client.view("totals", subject="frequency")["figures"][-1][1]
    assert cost == f"{2 * claims @ np.log(shares[0] / shares[1]):+,.1f}"


def test_observed_is_actual_over_expected_under_a_filter_and_by_year(client, policies):
    rows = policies[policies["bm"] < 5]
    rows = rows.assign(expected=client.workbench.tariff("frequency").predict(rows, total=True))
    chart = client.view("factor", subject="frequency", column="district", where="bm < 5", by="year")
    for series, (_, year) in zip(chart["series"], rows.groupby("year"), strict=False):
        sums = year.groupby("district")[["claims", "expected"]].sum()
        close(
            series["values"],
            sums["claims"] / sums["expected"] * sums["expected"].sum() / sums["claims"].sum(),
        )
    assert not chart["editable"] and len(chart["series"]) == 4


def test_an_edit_that_reaches_an_end_of_the_chart_holds_beyond_it(client):
    def beyond():
        curve = client.workbench.tariff("frequency").relativities("driver_age", at=[10, 110])
        return curve["relativity"]

    last = len(selected(client, **AGE)) - 1
    client.move("set_stretch", **AGE, stretch=[last - 5, last], value=1.7)
    client.move("drag", **AGE, at=0, value=4, stretch=None)
    close(beyond(), [4, 1.7])
    client.move("reshape", **AGE, stretch=[0, last], how="scale", factor=2)
    close(beyond(), [8, 3.4])
    client.move("set_stretch", **AGE, stretch=[0, last], value=1.1)
    close([*beyond(), *selected(client, **AGE)], 1.1)


def test_bands_levels_and_an_interaction(client):
    bm, area = ({"subject": "frequency", "column": name} for name in ("bm", "area"))
    old = selected(client, **bm)
    client.move("drag", **bm, at=3, value=1.5, stretch=None)
    client.move("move_edge", **bm, edge="6", to="8")
    close(selected(client, **bm)[["1", "2", "5", "7", "8"]], [old["1"], 1.5, 1.5, 1.5, old["8"]])
    name = selected(client, **area).index[0]
    client.move("drag", **area, at=0, value="150%", stretch=None)
    client.move("reshape", **area, stretch=[0, 1], how="scale", factor="2")
    assert selected(client, **area)[name] == pytest.approx(3)
    client.move("reshape", **area, stretch=[2, 3], how="flat")
    assert selected(client, **area).iloc[2:].nunique() == 1
    client.move("group", subject="frequency", column="coverage", levels=[0, 1], name="Both")
    assert selected(client, subject="frequency", column="coverage").nunique() == 2

    term = client.view("state")["subjects"][0]["interactions"][0]
    client.move(
        "edit_block",
        subject="frequency",
        term=term,
        rows=[1, 2],
        columns=[0, 0],
        value="1.75",
        scale=False,
    )
    assert [
        row[0]["text"] for row in client.view("grid", subject="frequency", term=term)["cells"][1:3]
    ] == ["1.75"] * 2

    listing = {
        "subject": "frequency",
        "term": "make:model",
        "sort": "relativity",
        "rising": False,
        "start": 0,
    }
    level = client.view("levels", **listing, search="")["levels"][-1]
    client.move("set_level", subject="frequency", term="make:model", level=level, value="9")
    assert (
        client.view("levels", **listing, search=level.split(":")[0].upper())["levels"][0] == level
    )


def test_the_saved_spec_gives_the_same_tariff_and_replays_on_new_data(client, policies, tmp_path):
    risk = {"subject": "risk"}
    client.move("reshape", **AGE, stretch=[20, 50], how="flat")
    client.move("give_reason", subject="frequency", index=0, reason=f'"Thin"\n{NASTY}')
    client.move("refit", subject="frequency")
    client.move(
        "set_cap", **risk, current="annual", down="30%", up="0.5", off_balance=True, ceiling=False
    )
    client.move("set_rules", **risk, fixed="20", commission="15%", rounding="0.01")
    client.move("set_rate_level", **risk, average="1700")
    client.move("drag", **risk, column="coverage", at=0, value=1.4, stretch=None)
    steps = client.view("state")["subjects"][-1]["steps"]
    assert [step["text"].split()[0] for step in (steps[0], steps[-1])] == ["Set", "No"]

    spec, results = client.workbench.spec, tmp_path / "work" / "results"
    assert main(["fit", str(spec), "--no-report"]) == 0
    filed = glmcred.load(results / "risk" / "tariff.json")
    assert filed.predict(policies).tolist() == client.workbench.tariff().predict(policies).tolist()
    assert any(NASTY in note for note in filed.notes)
    assert (tmp_path / "study.toml").read_text() == SPEC

    policies.iloc[::2].to_csv(tmp_path / "policies.csv", index=False)
    assert main(["fit", str(spec), "--no-report"]) == 0
    again = glmcred.load(results / "risk" / "tariff.json")
    assert again.relativities("coverage", at=["Comprehensive"]).iloc[0, 0] == pytest.approx(1.4)
    close(again.relativities("driver_age", at=[40, 65])["relativity"].diff().iloc[1], 0, atol=1e-12)
    assert again.base_rate != filed.base_rate


def test_the_sign_off_and_the_engines_tables_are_those_of_the_screen(client, policies, tmp_path):
    risk = {"subject": "risk"}
    client.move("set_rules", **risk, fixed="20", rounding="0.01")
    client.move("set_rate_level", **risk, average="900")
    client.move("set_current", **risk, current="annual", where="")
    client.move("set_export", **risk, formats=["tables.xlsx", "sql", "pmml"], dialect="plain")
    assert "tabulated" in client.attempt("task/export", **risk)["error"]
    client.move("tabulate", **risk, tolerance="0.5%")
    # An edit that comes later still goes before the tables and the level.
    client.move("drag", **risk, column="driver_age", at=3, value=2.0, stretch=[0, 8])
    client.move("set_words", **risk, words={"purpose": NASTY, "rationale:fuel": "Diesels go far."})

    written = client.attempt("task/export", **risk)["result"]["files"]
    tables = next(tmp_path / "work" / name for name in written if name.endswith("tables.xlsx"))
    prices = client.workbench.tariff().predict(policies)
    assert glmcred.Tariff.from_file(tables).predict(policies).tolist() == prices.tolist()
    close(np.average(prices, weights=policies["exposure"]), 900, atol=0.01)

    signed = client.attempt("task/sign_off", **risk)["result"]["files"]
    page = next(tmp_path / "work" / name for name in signed if name.endswith(".html")).read_text()
    assert "Diesels go far." in page
    assert NASTY not in page


def test_undo_and_redo_outlast_a_killed_process(policies, started, tmp_path):
    command = [
        sys.executable,
        "-m",
        "glmcred",
        "workbench",
        "study.toml",
        "--no-browser",
        "--out=work",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            first = Client(SimpleNamespace(address=process.stdout.readline().strip()))
            while first.view("pulse")["opening"]:
                threading.Event().wait(0.1)
            for value in (2, 3):
                first.move("drag", **AGE, at=5, value=value, stretch=None)
            first.move("undo")
        finally:
            process.kill()
    client = started()
    assert selected(client, **AGE).iloc[5] == pytest.approx(2)
    client.move("redo")
    assert selected(client, **AGE).iloc[5] == pytest.approx(3)
    assert client.move("restart")["subjects"][0]["steps"] == []


def test_a_move_that_fails_or_is_late_changes_nothing(client):
    client.move("drag", **AGE, at=5, value=2, stretch=None)
    saved = client.workbench.spec.read_bytes()
    for route, options, message in [
        ("set_formula", {"name": "frequency", "formula": "claims ~ aera"}, "Did you mean 'area'"),
        ("change_term", {"name": "frequency", "old": "s(driver_age)", "new": ""}, "Step 1, edited"),
        ("drag", AGE | {"at": 5, "value": "1,5", "stretch": None}, "point for decimals"),
        ("delete", {"name": "severity"}, "risk is built on severity"),
        (
            "set_current",
            {"subject": "risk", "current": "../other.json", "where": ""},
            "only the files",
        ),
        ("undo", {"revision": 0}, "another tab"),
    ]:
        assert message in client.attempt(f"move/{route}", **options)["error"]
    assert client.workbench.spec.read_bytes() == saved


def test_a_fit_can_be_cancelled_and_leaves_the_page_usable(client, monkeypatch):
    stopped = threading.Event()

    def endless(*_):
        try:
            while True:
                np.sort(np.arange(1000))
        finally:
            stopped.set()

    monkeypatch.setattr(Study, "_fit", endless)
    revision = client.view("pulse")["revision"]
    job = client.call(
        "move/add_column", revision=revision, name="severity", column="fuel", kind="", other=""
    )["running"]
    client.move("drag", **AGE, at=5, value=2, stretch=None)
    client.call("cancel", id=job)
    assert stopped.wait(30)
    assert 'amount ~ coverage"' in client.workbench.spec.read_text()


def test_no_other_work_is_overwritten(client, started, tmp_path):
    with pytest.raises(GlmcredError, match="holds other work"):
        started(tmp_path / "policies.csv")
    by_hand = client.workbench.spec.read_text().replace("amount ~ coverage", "amount ~ fuel")
    client.workbench.spec.write_text(by_hand)
    assert (
        "changed by another program" in client.attempt("move/copy_model", name="severity")["error"]
    )
    assert started(client.workbench.spec).workbench.tariff("severity").formula == "amount ~ fuel"


def test_it_opens_on_a_fit_or_a_tariff(started, policies, tmp_path):
    options = {"family": "tweedie", "power": 1.4, "exposure": "exposure", "cluster": "client"}
    fit = glmcred.fit(
        "amount ~ fuel + (1 | make)", policies, constraints=["fuel[Diesel] <= 1.01"], **options
    )
    client = started(fit, policies)
    close(client.workbench.tariff().predict(policies), fit.predict(policies), rtol=1e-12)
    assert client.view("state")["subjects"][0]["model"]["terms"] == ["fuel", "(1 | make)"]
    client.workbench.spec.unlink()
    client = started(fit.tariff.scaled(2), policies)
    client.move("drag", subject="tariff", column="fuel", at=0, value=1.2, stretch=None)
    assert client.workbench.tariff().relativities("fuel")["relativity"].iloc[0] == pytest.approx(
        1.2
    )


def test_only_the_page_with_its_token_is_answered(client, tmp_path):
    token, port = client.token, client.root.split(":")[2].strip("/")
    assert client.workbench._server.servers[0].sockets[0].getsockname()[0] == "127.0.0.1"
    assert (
        client.request(f"?token={token}")[0] == client.request(f"static/{token}/app.js")[0] == 200
    )
    for path in (
        "",
        "?token=wrong",
        "?token=%C3%A9",
        "static/wrong/app.js",
        "files/wrong/work.toml",
    ):
        assert client.request(path)[0] == 403
    assert client.request("api/view/state", {})[0] == 403
    for header in (
        {"Host": f"elsewhere.test:{port}"},
        {"Origin": "http://elsewhere.test"},
        {"Origin": "null"},
    ):
        assert client.request("api/view/state", {}, **{"X-Token": token} | header)[0] == 403
    (tmp_path / "work" / "reports").mkdir()
    (tmp_path / "work" / "reports" / "link.csv").symlink_to(tmp_path / "policies.csv")
    for name in ("../policies.csv", "reports/%2e%2e/%2e%2e/policies.csv", "reports/link.csv"):
        assert client.request(f"files/{token}/{name}")[0] == 404
