"""Running the command in this process, in a scratch folder."""

import csv
import io
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from glmcred.cli import main
from glmcred.report import html

ROOT = Path(__file__).parents[2]


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.reader(io.StringIO(self.out, newline="")))

    def column(self, name):
        header, *rows = self.rows
        return [row[header.index(name)] for row in rows]

    def numbers(self, name):
        return [float(cell or "nan") for cell in self.column(name)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsysbinary):
    """Runs a command line, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0, stdin=None):
        if stdin is not None:
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        result = Run(main(shlex.split(line)), *(b.decode() for b in capsysbinary.readouterr()))
        assert result.code == code, result.err
        if code == 1:
            assert sum(line.startswith("error: ") for line in result.err.splitlines()) == 1
        return result

    return run


@pytest.fixture
def brief_reports(monkeypatch):
    """Charts take most of a run's time. This leaves a report with only its subject's name."""

    def report(subject, path=None, **_):
        if path is not None:
            html.write_text(path, repr(subject))
        return repr(subject)

    monkeypatch.setattr(html, "fit_report", report)
    monkeypatch.setattr(html, "comparison_report", report)
    monkeypatch.setattr(html, "tariff_report", report)


def contents(folder):
    """Everything under a folder, hidden files and empty folders included."""
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in Path(folder).rglob("*")
    }
