"""The sign-off and the exports. They are the files that `glmcred fit` writes of the same work."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from glmcred._messages import quietly
from glmcred.cli.outputs import publish
from glmcred.cli.run_study import study_files
from glmcred.errors import ModelError
from glmcred.tariff.export.dialects import DIALECTS
from glmcred.tariff.export.formats import FORMATS
from glmcred.tariff.export.sql import PLAIN
from glmcred.workbench.desk import Desk
from glmcred.workbench.pricing import sign_off_section
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown, typed_numbers
from glmcred.workbench.stepping import own_steps, replace_step
from glmcred.workbench.subjects import Subject
from glmcred.workbench.work import Plain

_WORDS = {"purpose": "The purpose of the review", "authors": "Its authors", "limits": "Its limits"}
_RATIONALE = "rationale:"
_FORMAT_NAMES = {
    "xlsx": "Workbook with a calculator", "csv": "CSV", "sql": "SQL", "tables.zip": "Plain tables",
    "tables.xlsx": "Plain tables as a workbook", "pmml": "PMML", "onnx": "ONNX",
}  # fmt: skip


def handover(desk: Desk, subject: str) -> Shown:
    with desk.work.lock:
        results, text = desk.results, desk.work.text
    tariff, export = Subject(results, subject), results.spec.export
    sections = [
        each for each in results.spec.rate_change.values() if each.proposed == tariff.holder
    ]
    said = sections[0].given() if sections else {}
    words = [
        {"key": key, "label": label, "value": said.get(key, "")} for key, label in _WORDS.items()
    ]
    words += [
        {
            "key": _RATIONALE + name,
            "label": f"Why {name} is a rating factor",
            "value": said.get("rationale", {}).get(name, ""),
        }
        for name in tariff.selected.inputs.index
    ]
    files = [name for name, form in FORMATS.items() if not form.folder]
    steps = [step for step in own_steps(results, tariff.holder) if step["do"] == "tabulated"]
    return {
        "words": words,
        "formats": [[name, _FORMAT_NAMES.get(name, name)] for name in files],
        "chosen": export.formats if export else ["xlsx", "sql"],
        "dialects": [*DIALECTS, PLAIN],
        "dialect": (export and export.dialect) or "standard",
        "tolerance": steps[-1].get("tolerance", 0.005) if steps else 0.005,
        "export_hint": "Plain tables, plain SQL, PMML and ONNX need a tariff of look-up tables "
        "alone. Turning it into those is one more step, which moves no price "
        "by more than the largest error.",
        "spec": text,
        "spec_hint": f"Every move is saved in {desk.work.path}. `glmcred fit` on that file gives "
        "the same tariff. Point its data at next year's to replay your judgement.",
        "can_restart": desk.work.original is not None,
    }


def set_words(plain: Plain, results: Results, subject: str, words: dict[str, str]) -> None:
    section = sign_off_section(plain, results, subject)
    for key in (*_WORDS, "rationale"):
        section.pop(key, None)
    for key, text in words.items():
        if text.strip() and key in _WORDS:
            section[key] = text.strip()
        elif text.strip():
            section.setdefault("rationale", {})[key.removeprefix(_RATIONALE)] = text.strip()


def tabulate(plain: Plain, results: Results, subject: str, tolerance: str) -> None:
    replace_step(plain, results, subject, "tabulated", typed_numbers({"tolerance": tolerance}))


def set_export(
    plain: Plain, results: Results, subject: str, formats: list[str], dialect: str
) -> None:
    if not formats:
        raise ModelError("Tick at least one format.")
    chosen = {"formats": formats, "models": [Subject(results, subject).holder], "dialect": dialect}
    plain["export"] = plain.get("export", {}) | chosen


def sign_off(results: Results, folder: Path, subject: str) -> Shown:
    holder = Subject(results, subject).holder
    names = [name for name, each in results.spec.rate_change.items() if each.proposed == holder]
    return _written(results, folder, names[:1])


def export(results: Results, folder: Path, subject: str) -> Shown:
    return _written(results, folder, [Subject(results, subject).holder])


def _written(results: Results, folder: Path, names: list[Any]) -> Shown:
    with quietly() as heard:
        for name in names:
            results.result(name)
        files = study_files(results, folder / "results", names)
        publish(files, results.spec.inputs)
    said = [text for name in names if (outcome := results.known(name)) for text in outcome.warnings]
    return {
        "folder": str(folder),
        "files": [path.relative_to(folder).as_posix() for path in files],
        "notes": list(dict.fromkeys([*said, *(each.text for each in heard)])),
    }
