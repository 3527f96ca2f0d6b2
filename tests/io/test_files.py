import os
import stat
from types import SimpleNamespace

import pytest

from glmcred._files import write_text
from glmcred._memory import _windows_memory
from glmcred._text import Summary
from glmcred.errors import GlmcredError


def test_a_read_only_file_stays(tmp_path):
    path = tmp_path / "filed.csv"
    path.write_text("filed")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        write_text(path, "new")
    assert (path.read_text(), os.listdir(tmp_path)) == ("filed", ["filed.csv"])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_stays(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(GlmcredError, match="pipe"):
        write_text(tmp_path / "pipe", "new")
    assert stat.S_ISFIFO((tmp_path / "pipe").stat().st_mode)


def test_a_summary_spells_out_control_characters():
    assert Summary("A\x1b[31m\r\u202e\nB") == "A\\x1b[31m\\r\\u202e\nB"


def test_windows_is_asked_for_its_memory():
    def report(pointer):
        # Microsoft's MEMORYSTATUSEX is 64 bytes long, with the physical memory at byte 8.
        raw = memoryview(pointer._obj).cast("B")
        assert (len(raw), raw.cast("I")[0]) == (64, 64)
        raw.cast("Q")[1] = 48 << 30
        return 1

    assert _windows_memory(SimpleNamespace(GlobalMemoryStatusEx=report)) == 48 << 30
