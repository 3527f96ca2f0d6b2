"""The work: a spec, with the earlier and later versions that undo and redo lead to."""

from __future__ import annotations

import json
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from glmcred._files import write_text
from glmcred.errors import GlmcredError
from glmcred.spec.parse import load_spec, parse_spec
from glmcred.spec.records import FORMAT, NAMED, Spec

Plain = dict[str, Any]
"""A spec as TOML holds it."""

SPEC, HISTORY = "work.toml", ".work-history.json"
_HEADING = "# Written by the glmcred workbench. `glmcred fit` on this file replays the work.\n\n"
_ORDER = ("data", "claims", "prepare", *NAMED, "compare", "export")
_MOST_VERSIONS = 300  # More moves than a review undoes, in a file that is still written at once.


class StaleError(GlmcredError):
    """A move was made on a version of the work that is no longer the latest."""


@dataclass(frozen=True, eq=False)
class Version:
    text: str
    label: str
    """The move that led to it."""


def as_plain(spec: Spec, folder: Path) -> Plain:
    """A spec written out in full, in the present format, with its paths starting from `folder`."""
    files = set(spec.inputs)

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items() if each is not None}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return _from_folder(value, folder) if isinstance(value, str) and value in files else value

    top: Plain = {
        "data": spec.data,
        "claims": spec.claims,
        "prepare": spec.prepare,
        "export": spec.export,
    }
    top |= {key: getattr(spec, key) or None for key in NAMED}
    top |= {"compare": spec.compare} if spec.compare.given("out") else {}
    written: Plain = {"format": FORMAT, "out": "results", **plain(msgspec.to_builtins(top))}
    written.get("compare", {}).pop("out", None)
    # Earlier formats had no clusters by default, and the prices must stay as they were.
    for model in written.get("models", {}).values() if spec.format < 3 and spec.prepare else ():
        model.setdefault("cluster", False)
    return written if spec.report else written | {"report": False}


def _from_folder(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(os.path.realpath(path), folder)).as_posix()
    except ValueError:  # another drive, on Windows
        return Path(os.path.realpath(path)).as_posix()


def as_text(plain: Plain) -> str:
    """A line for each key, and a heading for each section and step, as a person would write it."""

    def lines(heading: str, keys: Plain) -> list[str]:
        return [f"\n{heading}", *(f"{key} = {_inline(value)}" for key, value in keys.items())]

    text = lines("", {key: value for key, value in plain.items() if not isinstance(value, dict)})[
        1:
    ]
    for key in _ORDER:
        for name, section in plain.get(key, {}).items() if key in NAMED else ():
            place = f"{key}.{name if name.isascii() else _inline(name)}"
            text += lines(f"[{place}]", {k: v for k, v in section.items() if k != "steps"})
            for step in section.get("steps", ()):
                text += lines(f"[[{place}.steps]]", step)
        text += lines(f"[{key}]", plain[key]) if key in plain and key not in NAMED else []
    return _HEADING + "\n".join(text) + "\n"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_inline(str(k))} = {_inline(v)}' for k, v in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


class Work:
    """Each version is on the disk before anyone hears of it."""

    def __init__(self, folder: Path, original: Plain | None, source: str) -> None:
        """`original` is what to start from, unless the folder has earlier work on that `source`."""
        self.folder, self.path, self.source = folder, folder / SPEC, source
        self.original, self.lock = original, threading.RLock()
        self.versions: list[Version] = []
        self.at, self.revision, self.tab = -1, 0, ""
        self._on_disk = self._read()
        self._resume()
        started = [
            self.spec_of(self.text),
            *([self.spec_of(as_text(original))] if original else []),
        ]
        self._files = {os.path.realpath(path) for spec in started for path in spec.inputs}

    def _read(self) -> bytes | None:
        return self.path.read_bytes() if self.path.exists() else None

    def _resume(self) -> None:
        if self._on_disk is None:
            return self._save([Version(as_text(self.original or {}), "")], 0)
        try:
            saved = json.loads((self.folder / HISTORY).read_bytes())
            source, self.at, self.revision = saved["source"], saved["at"], saved["revision"]
            self.versions = [Version(*each) for each in saved["versions"]]
        except (OSError, ValueError, KeyError, TypeError):
            source = None
        if self.original is not None and source != self.source:
            raise GlmcredError(
                f"{self.path} holds other work, which will not be overwritten. Choose another "
                "folder with --out, or open that file."
            )
        self.source = source or self.source
        texts = [version.text.encode() for version in self.versions]
        if texts[self.at : self.at + 1] != [self._on_disk]:  # It was edited by hand.
            text = as_text(as_plain(load_spec(self.path), self.folder))
            self.versions = [*self.versions[: self.at + 1], Version(text, "Edit the file by hand")]
            self.at = len(self.versions) - 1
        return None

    @property
    def text(self) -> str:
        return self.versions[self.at].text

    def spec_of(self, text: str) -> Spec:
        return parse_spec(text.encode(), self.path)

    def checked(self, text: str) -> Spec:
        """A version's spec, which may read no file that the workbench was not started on."""
        spec = self.spec_of(text)
        if others := [path for path in spec.inputs if os.path.realpath(path) not in self._files]:
            raise GlmcredError(
                f"The workbench reads only the files that it was started on, and {others[0]} is "
                "not one. Name it in a spec, and start on that."
            )
        return spec

    def label(self, step: int) -> str | None:
        """What an undo (−1) or a redo (+1) would do, if there is one."""
        if not 0 <= self.at + step < len(self.versions):
            return None
        return self.versions[max(self.at, self.at + step)].label

    def add(self, version: Version) -> None:
        versions = [*self.versions[: self.at + 1], version][-_MOST_VERSIONS:]
        self._save(versions, len(versions) - 1)

    def travel(self, step: int) -> None:
        self._save(self.versions, self.at + step)

    def _save(self, versions: list[Version], at: int) -> None:
        """The history goes first. If the spec then fails, the next start still finds it whole."""
        if self._read() not in (self._on_disk, None):
            raise GlmcredError(
                f"{self.path} was changed by another program, and will not be overwritten. Start "
                "the workbench again to go on from it."
            )
        history = {"source": self.source, "at": at, "revision": self.revision + 1}
        history["versions"] = [[each.text, each.label] for each in versions]
        write_text(self.folder / HISTORY, json.dumps(history))
        write_text(self.path, versions[at].text)
        self._on_disk = versions[at].text.encode()
        self.versions, self.at, self.revision = versions, at, self.revision + 1
