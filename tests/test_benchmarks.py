"""Tiny runs that keep the speed benchmarks working. Nothing here looks at a time."""

import subprocess
import sys

import pytest
import statsmodels.formula.api as smf

from tests.conftest import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="peak memory is read the Unix way")


def run(script, *options):
    command = [sys.executable, ROOT / "benchmarks" / script, *options]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_peers_reports_the_likelihood_and_names_what_it_skips(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from workloads import WORKLOADS, load

    skipped = ["glum", "superglm", "rustystats", "glm+lmer"]
    output = run("peers.py", "glm", "iteration", "--quick", "--repeats", "1", "--skip", *skipped)
    work = WORKLOADS["glm"]
    expected = smf.poisson(work.formula, load(work, quick=True)).fit(disp=False).llf
    assert f"| {expected:,.2f} |" in output
    assert all(f"| {name} | skipped" in output for name in skipped)


def test_growth_gives_a_row_for_each_size():
    assert run("growth.py", "8000").splitlines()[-1].startswith("| 8,000 |")
