"""What a run that is killed leaves behind, and what the next run makes of it."""

import os
import subprocess
import sys

import pytest

from glmcred._files import replacing, write_text
from glmcred.cli.outputs import publish
from glmcred.errors import GlmcredError, GlmcredWarning

DIES_AFTER_ONE_FILE = """
import os, sys
from pathlib import Path
from glmcred.cli.outputs import publish
move = Path.replace
Path.replace = lambda *paths: (move(*paths), os._exit(9))
publish({Path(sys.argv[1], name): lambda path: path.write_text("new") for name in "ab"}, [])
"""


def write(folder, names, text):
    publish({folder / name: lambda path: path.write_text(text) for name in names}, [])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows clears scratch files by their age")
def test_a_mixed_folder_says_so_until_a_run_mends_it(tmp_path):
    write(tmp_path, "ab", "old")
    subprocess.run([sys.executable, "-c", DIES_AFTER_ONE_FILE, tmp_path], check=False)
    assert [(tmp_path / name).read_text() for name in "ab"] == ["new", "old"]
    assert (tmp_path / "INCOMPLETE.txt").read_text().splitlines()[1:] == ["a", "b"]
    assert list(tmp_path.glob(".glmcred-*"))
    with pytest.warns(GlmcredWarning, match="stopped while it replaced b in"):
        write(tmp_path, "a", "newer")
    write(tmp_path, "ab", "newest")
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]


def test_the_scratch_file_of_a_living_run_stays(tmp_path):
    with replacing(tmp_path / "slow") as scratch:
        scratch.write_text("kept")
        write_text(tmp_path / "quick", "")
    assert (tmp_path / "slow").read_text() == "kept"


def test_a_file_that_cannot_be_put_back_is_named(tmp_path, monkeypatch):
    write(tmp_path, "ab", "old")
    moves = [os.replace]

    def only_once(*paths):
        if not moves:
            raise OSError("the drive has gone")
        moves.pop()(*paths)

    monkeypatch.setattr(os, "replace", only_once)
    with pytest.raises(GlmcredError, match="a could not be put back"):
        write(tmp_path, "ab", "new")
    assert (tmp_path / "INCOMPLETE.txt").exists()
