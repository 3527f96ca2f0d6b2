"""A tiny run that keeps benchmarks/beyond_memory.py working."""

import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")


def test_a_tiny_run(tmp_path):
    script = ROOT / "benchmarks" / "beyond_memory.py"
    command = [sys.executable, script, "--rows", "20000", "--scratch", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    cells = [cell.strip() for cell in done.stdout.splitlines()[-1].split("|")[1:-1]]
    assert (cells[0], cells[1], cells[5]) == ("poisson", "20,000", "True")
    assert 0 < float(cells[4]) < 4
    assert not list(tmp_path.iterdir())
