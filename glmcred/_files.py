"""Writing files so that a failed or interrupted run leaves the earlier ones whole."""

import errno
import os
import platform
import re
import shutil
import stat
import sys
import tempfile
import time
import uuid
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from glmcred.errors import GlmcredError

PathLike = str | os.PathLike[str]

# A scratch file is named after its run, so that a later run can clear those of a killed one.
_SCRATCH = re.compile(r"\.glmcred-(?P<machine>[0-9a-f]{8})-(?P<process>[0-9]{1,9})-\w+(\..*)?")
_ABANDONED = 86_400  # Seconds. No run writes for a day, so an older file has no living owner.


def check_replaceable(path: PathLike) -> None:
    """Refuse to put a file in the place of a read-only one, or of a pipe, device or folder.

    Renaming a file over another needs only the folder's permission, so nothing else would.
    """
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if not stat.S_ISREG(mode):
        raise GlmcredError(f"{path} is a pipe or a device, not a file. Write to another path.")
    # The administrator may write to anything, but a file marked read-only is still meant to stay.
    if not mode & 0o222 or not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", os.fspath(path))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` only if the block succeeds."""
    check_replaceable(path)
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_beside(target)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def replacing_folder(target: Path) -> Iterator[Path]:
    """Yield a hidden folder to fill, which replaces `target` only if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch, earlier = scratch_beside(target), scratch_beside(target)
    scratch.mkdir()
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
            target.rename(earlier)
        scratch.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)
        shutil.rmtree(earlier, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode())


def scratch_beside(target: Path) -> Path:
    """A new path in the same folder, from which a file can be renamed to `target`."""
    _clear_abandoned(target.parent)
    return target.with_name(f"{_prefix()}{uuid.uuid4().hex[:12]}{target.suffix}")


class ScratchFolder:
    """A temporary folder that is closed to other users, and lasts while anything refers to it.

    The standard library's would warn of being removed in that way.
    """

    def __init__(self) -> None:
        _clear_abandoned(Path(tempfile.gettempdir()))
        self.path = Path(tempfile.mkdtemp(prefix=_prefix()))
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.remove()


def _machine() -> str:
    """Where a process's number means this process. Containers may share a name and a disk."""
    numbering = ""
    with suppress(OSError):
        numbering = os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32((platform.node() + numbering).encode()):08x}"


def _prefix() -> str:
    return f".glmcred-{_machine()}-{os.getpid()}-"


def _clear_abandoned(folder: Path) -> None:
    with suppress(OSError):
        for name in filter(None, map(_SCRATCH.fullmatch, os.listdir(folder))):
            path = folder / name[0]
            with suppress(OSError):  # Another run may be clearing it too.
                if _is_abandoned(path, name["machine"], int(name["process"])):
                    is_folder = path.is_dir() and not path.is_symlink()
                    shutil.rmtree(path) if is_folder else path.unlink()


def _is_abandoned(path: Path, machine: str, process: int) -> bool:
    # On Windows the test of a process would end it, so only age can tell there.
    if machine == _machine() and sys.platform != "win32":
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return True
        return False
    status = path.lstat()
    return time.time() - max(status.st_mtime, status.st_ctime) > _ABANDONED
