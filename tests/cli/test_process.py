"""What only a real process or a terminal shows, and the demo with its real report."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import glmcred
from glmcred.cli.app import make_app


def test_version_and_every_command_s_help(run):
    assert run("--version").out == f"glmcred {glmcred.__version__}\n"
    overview = run("--help").out
    for name in make_app().commands:
        assert f"\n  {name} " in overview
        assert f"glmcred {name}" in run(f"{name} --help").out


def test_help_loads_no_heavy_library():
    code = "import sys, glmcred.cli; glmcred.cli.main(['fit', '--help']); print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "--formula" in output.stdout
    loaded = set(output.stdout.splitlines()[-1].split())
    assert not loaded & {"numpy", "pandas", "pyarrow", "scipy", "matplotlib"}


def test_utf8_whatever_the_locale_and_a_closed_pipe_is_quiet(saved, tmp_path):
    (tmp_path / "q.csv").write_text("城市,coverage\n" + "北京,Partial\n" * 50_000, encoding="utf-8")
    command = [sys.executable, "-m", "glmcred", "predict", "severity.json", "q.csv"]
    env = os.environ | {"LC_ALL": "C", "PYTHONIOENCODING": "ascii", "PYTHONUTF8": "0"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, env=env, **pipes) as process:
        assert process.stdout.readline() == "城市,coverage,rate\n".encode()
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def test_a_terminal_gets_progress_and_no_escapes_from_the_data(run, saved, monkeypatch):
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    Path("q.csv").write_text("note,coverage\n\x1b]0;title\x07,Partial\n")
    result = run("predict severity.json q.csv")
    assert "Pricing" in result.err
    assert result.column("note") == ["\\x1b]0;title\\x07"]


def test_standard_output_may_be_closed(run, saved, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    run("multiply frequency.json severity.json --out pure.json")
    assert Path("pure.json").exists()


def test_demo(run):
    result = run("demo")
    assert result.err == ""
    assert "The fit against the known truth" in Path("glmcred-demo/report.html").read_text("utf-8")
    assert len(run(result.out.split("Next: glmcred ")[1]).numbers("rate")) == 5

    book = glmcred.simulate(50_000, seed=1)
    rates = glmcred.load("glmcred-demo/tariff.json").predict(book.data)
    exposure = book.data["exposure"]
    error = (abs(rates / book.frequency - 1) * exposure).sum() / exposure.sum()
    assert f"off the true one by {error:.1%}" in result.out
    young = next(line.split() for line in result.out.splitlines() if " <25 " in line)
    assert float(young[2]) == pytest.approx(book.relativities["driver_age"]["<25"])
