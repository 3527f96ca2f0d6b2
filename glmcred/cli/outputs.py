"""A run's files, which replace the earlier ones all together or not at all."""

import csv
import errno
import logging
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from glmcred._files import PathLike, check_replaceable, replacing_folder, scratch_beside
from glmcred._messages import listing, warn
from glmcred.errors import GlmcredError, GlmcredWarning

logger = logging.getLogger(__name__)

Writer = Callable[[Path], object]

_NOTICE = "INCOMPLETE.txt"
_NOTICE_HEADING = "glmcred stopped while it replaced these files, so some may be old. Run it again."


def publish(files: Mapping[Path, Writer], inputs: Iterable[PathLike]) -> None:
    """Check where the files go, have each one written aside, and then move them all into place."""
    check_targets(files, inputs)
    with ExitStack() as cleanup:
        staged, folders = {}, {}
        for path, write in files.items():
            logger.info("Writing %s", path)
            target = Path(os.path.realpath(path))
            try:
                _make_folder(target.parent, cleanup)
                scratch = _beside(target, cleanup)
                write(scratch)
                if scratch.is_dir():  # The rating tables are a folder.
                    cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
                    if target.is_file():
                        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
                    folders[target] = scratch
                    continue
                staged[target] = scratch
                with scratch.open("rb+") as written:
                    os.fsync(written.fileno())
            except OSError as error:
                raise _about(path, error) from error
        _swap(staged, cleanup)
        for target, scratch in folders.items():
            with replacing_folder(target) as new:
                for file in scratch.iterdir():
                    file.rename(new / file.name)


def write_frame(frame: Any, path: Path) -> None:
    """A table and its index as CSV, with text guarded against spreadsheets as in an export."""
    from glmcred.tariff.export.csv import guarded_cell

    flat = frame.reset_index(allow_duplicates=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = [flat.columns, *flat.itertuples(index=False)]
        csv.writer(file).writerows(map(guarded_cell, row) for row in rows)


def check_targets(paths: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    """Refuse an output that would destroy an input, or that has no place to go."""
    sources = [identity for source in inputs if (identity := _identity(source))]
    for path in paths:
        target = Path(os.path.realpath(path))
        for place in (target, *target.parents):
            if _identity(place) in sources:
                where = "is an input" if place == target else f"lies inside the input {place}"
                raise GlmcredError(f"The output {path} {where}. Choose another with --out.")
        if target.is_dir() and _holds_rating_tables(target):
            continue
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "no ordinary file"
            raise GlmcredError(f"The output {path} is {kind}. Choose another with --out.")
        folder = next(place for place in target.parents if place.exists())
        if not folder.is_dir():
            raise GlmcredError(f"The output {path} cannot be written: {folder} is not a folder.")
        check_replaceable(path)
        if not (target.exists() or os.access(folder, os.W_OK)):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def _holds_rating_tables(folder: Path) -> bool:
    from glmcred.tariff.export.handover.sheets import CHECKSUMS, is_replaceable

    return (folder / CHECKSUMS).exists() and is_replaceable(folder)


def _identity(source: PathLike) -> tuple[int, int] | str | None:
    """The same for every name of a file, links included. None if there is no such file."""
    try:
        status = os.stat(sys.stdin.fileno() if source == "-" else os.path.expanduser(source))
    except (OSError, ValueError, AttributeError):
        return None
    # Some network drives number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(source)


def _swap(staged: dict[Path, Path], cleanup: ExitStack) -> None:
    """If one file cannot be replaced, as when Excel holds it open, put the others back."""
    backups = {}
    for target in filter(Path.exists, staged):
        shutil.copymode(target, staged[target])
        if len(staged) > 1:
            backups[target] = shutil.copy2(target, _beside(target, cleanup))
    fresh = [target for target in staged if not target.exists()]
    # A run that is killed can put nothing back, so a notice stands until the files agree.
    doubted = {folder: _in_doubt(folder) for folder in {target.parent for target in staged}}
    written = {folder: {t.name for t in staged if t.parent == folder} for folder in doubted}
    try:
        for folder in doubted if len(staged) > 1 else ():
            _give_notice(folder, doubted[folder] | written[folder])
        for target, scratch in staged.items():
            try:
                scratch.replace(target)
            except OSError as error:
                raise _about(target, error) from error
    except BaseException as error:
        moved = [target for target, scratch in staged.items() if not scratch.exists()]
        undone = (t for t in moved if t in backups or t in fresh)
        if stuck := [t.name for t in undone if not _put_back(t, backups.get(t))]:
            raise GlmcredError(
                f"The run failed ({error}), and {listing(stuck)} could not be put back. So the "
                f"folder holds both old and new files, as its {_NOTICE} says. Run it again."
            ) from error
        for folder, names in doubted.items():
            _give_notice(folder, names)
        raise
    for folder, names in doubted.items():
        _give_notice(folder, left := names - written[folder])
        if left:
            warn(
                f"An earlier run stopped while it replaced {listing(sorted(left))} in {folder}, "
                f"which may be old. Run it again, or delete {_NOTICE}.",
                GlmcredWarning,
            )


def _put_back(target: Path, backup: PathLike | None) -> bool:
    try:
        os.replace(backup, target) if backup else target.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def _in_doubt(folder: Path) -> set[str]:
    """The files that an earlier run's notice names."""
    with suppress(OSError, ValueError):
        heading, *names = (folder / _NOTICE).read_text("utf-8").splitlines()
        return set(names) if heading == _NOTICE_HEADING else set()
    return set()


def _give_notice(folder: Path, names: set[str]) -> None:
    """Name the files that may not belong together. With none, take the notice away."""
    path = folder / _NOTICE
    if path.exists() and not _in_doubt(folder):  # The user's own file has that name.
        return
    if names:
        path.write_text("\n".join([_NOTICE_HEADING, *sorted(names), ""]), "utf-8", "replace")
    else:
        path.unlink(missing_ok=True)


def _beside(target: Path, cleanup: ExitStack) -> Path:
    scratch = scratch_beside(target)
    cleanup.callback(scratch.unlink, missing_ok=True)
    return scratch


def _make_folder(folder: Path, cleanup: ExitStack) -> None:
    """A new folder that is still empty at the end belongs to a failed run, and goes again."""
    if not folder.exists():
        _make_folder(folder.parent, cleanup)
        folder.mkdir(exist_ok=True)
        cleanup.callback(_remove_if_empty, folder)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _about(path: Path, error: OSError) -> OSError:
    """The error under the output's name, which means more than a scratch file's."""
    return OSError(error.errno, error.strerror or str(error), str(path))
