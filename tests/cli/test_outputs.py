"""A failed or interrupted run leaves the earlier outputs as they were."""

import errno
import os
import signal
from pathlib import Path

import pytest

from glmcred.report import html
from tests.cli.harness import contents

pytestmark = pytest.mark.usefixtures("brief_reports", "policies")

FIT = "fit policies.csv --family poisson --exposure exposure --formula"


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (raising(KeyboardInterrupt()), 130, "error: Interrupted.\n"),
        (lambda *_, **__: signal.raise_signal(signal.SIGTERM), 130, "error: Interrupted.\n"),
        (
            raising(OSError(errno.ENOSPC, "No space")),
            1,
            f"error: {Path('out/report.html')}: No space.\n",
        ),
        (raising(MemoryError()), 1, "error: Out of memory"),
    ],
)
def test_a_failure_after_the_tariff_is_built(run, monkeypatch, failure, code, message):
    run(f"{FIT} 'claims ~ area' --out out")
    before = contents(".")
    monkeypatch.setattr(html, "fit_report", failure)
    assert run(f"{FIT} 'claims ~ fuel' --out out", code).err.startswith(message)
    run(f"{FIT} 'claims ~ fuel' --out fresh/deeper", code)
    assert contents(".") == before


@pytest.mark.parametrize("earlier", [True, False])
def test_a_file_that_cannot_be_replaced_takes_the_others_back(run, monkeypatch, earlier):
    if earlier:
        run(f"{FIT} 'claims ~ area' --out out")
    before, replace = contents("."), Path.replace

    def locked(source, target):
        if Path(target).name == "report.html":
            raise PermissionError(errno.EACCES, "In use by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    assert "report.html: In use" in run(f"{FIT} 'claims ~ fuel' --out out", 1).err
    assert contents(".") == before


@pytest.mark.parametrize(
    "line",
    [
        "predict frequency.json policies.csv --out policies.csv",
        "predict frequency.json policies.csv --out x/../frequency.json",
        "predict frequency.json policies.csv --out linked.csv",
        "export frequency.json --format csv --out frequency.json",
        "multiply frequency.json severity.json --out severity.json",
        "adjust frequency.json --safety 0.1 --out frequency.json",
        "credibility policies.csv --ratio claims --group make --out policies.csv",
        f"{FIT} 'claims ~ area' --prior-tariff old/tariff.json --out old",
    ],
)
def test_an_output_never_replaces_an_input(run, saved, line):
    os.link("policies.csv", "linked.csv")
    saved["frequency"].save("old/tariff.json")
    before = contents(".")
    assert "is an input" in run(line, 1).err
    assert contents(".") == before


def test_an_output_with_no_place_to_go(run, saved):
    assert "is not a folder" in run(f"{FIT} 'claims ~ 1' --out severity.json/x", 1).err
    Path("folder").mkdir()
    assert "is a folder" in run("predict frequency.json policies.csv --out folder", 1).err
