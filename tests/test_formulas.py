"""Every spec and script in formulas/ runs, and each spec agrees with its script."""

import runpy
from pathlib import Path
from shlex import quote

import pytest

import glmcred
from tests.cli.harness import ROOT, brief_reports, contents, run  # noqa: F401

FORMULAS = ROOT / "formulas"
NAMES = sorted(path.stem for path in FORMULAS.glob("*.toml"))


def test_each_script_has_a_spec():
    assert {path.stem for path in FORMULAS.glob("*.py")} == {*NAMES, "buhlmann_straub"}


@pytest.mark.usefixtures("brief_reports")
@pytest.mark.parametrize("name", NAMES)
def test_a_spec_and_its_script_agree(run, name, monkeypatch):  # noqa: F811
    before, path = contents(FORMULAS), FORMULAS / f"{name}.toml"
    commands = ["fit", "compare"] if "[compare]" in path.read_text() else ["fit"]
    results = [run(f"{command} {quote(str(path))}") for command in commands]
    assert [result.err for result in results] == [""] * len(results)

    Path("script").mkdir()
    monkeypatch.chdir("script")
    variables = runpy.run_path(str(path.with_suffix(".py")))
    written = [each for each in Path().rglob("*") if each.is_file()]
    assert written
    assert all((".." / each).is_file() for each in written)
    for tariff in Path().rglob("tariff.json"):
        own, other = (
            glmcred.load(p).predict(variables["policies"]) for p in (tariff, ".." / tariff)
        )
        assert own == pytest.approx(other, rel=1e-12)
    if "compare" in commands:
        assert variables["comparison"].conclusion in results[1].out
    assert contents(FORMULAS) == before
