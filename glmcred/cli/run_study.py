"""A study's output folder: which file goes where, and the run that fills it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from glmcred._messages import warn
from glmcred.cli import terminal, views
from glmcred.cli.outputs import Writer, check_targets, publish, write_frame
from glmcred.cli.running import converging
from glmcred.cli.tariffs import export_to
from glmcred.errors import GlmcredWarning
from glmcred.tariff.export.formats import FORMATS

if TYPE_CHECKING:
    from glmcred.spec.records import Spec
    from glmcred.spec.study import Study

TARIFF, REPORT, DOCUMENT = "tariff.json", "report.html", "report.docx"
_MOVERS = 100
_BOOK = ("policies", "claims")


def run_study(spec: Spec, out: Path | None, strict: bool = False) -> None:
    """Work everything out, write it under `out` if there is one, and then show it."""
    from glmcred.spec.study import Study

    study = Study(spec)
    # Checked before the work, so that a wrong folder costs no time, and again with every file.
    check_targets({} if out is None else study_files(study, out), spec.inputs)
    with terminal.progress("Reading the data"), converging(strict):
        for name in spec.names:
            study.result(name)
        files = {} if out is None else study_files(study, out)
        publish(files, spec.inputs)
    _mention_leftovers(files)
    if files and spec.rate_change and not any(path.name == DOCUMENT for path in files):
        from glmcred.report.html import NEEDS_DOCX

        warn(f"The sign-off is written as HTML only. {NEEDS_DOCX}", GlmcredWarning)
    views.show_study(study)
    views.show_written(files)


def book_files(study: Study, folder: Path, form: str | None = None) -> dict[Path, Writer]:
    """What accounts for a prepared book; and in the `form` "csv" or "parquet", the book itself."""

    def write(name: str, path: Path) -> None:
        frame = getattr(study.book, name)
        if name in _BOOK:  # data to be read again, so no cell gets a guard against spreadsheets
            getattr(frame, f"to_{form}")(path, index=False)
        else:
            write_frame(frame, path)

    names = dict.fromkeys(_BOOK if form else (), form)
    names |= dict.fromkeys(("reconciliation", "unmatched", "set_aside"), "csv")
    if study.spec.prepare and study.spec.prepare.into:  # The tables are in that folder.
        names = {"reconciliation": "csv"}
    return {folder / f"{name}.{ending}": partial(write, name) for name, ending in names.items()}


def study_files(study: Study, out: Path, only: Collection[str] | None = None) -> dict[Path, Writer]:
    """Every file, or those of some sections, and how to write it. Nothing is worked out yet."""
    spec = study.spec
    files = book_files(study, out / "prepared") if spec.prepare and only is None else {}
    for name in spec.names if only is None else only:
        by_file = (
            _tariff_files(study, name) if name in spec.tariffs else _analysis_files(study, name)
        )
        by_file |= {
            f"{stem}.csv": partial(write_frame, t) for stem, t in study.details[name].items()
        }
        alone = [name] in (spec.tariffs, spec.names)
        files |= {(out if alone else out / name) / file: write for file, write in by_file.items()}
    return files


def _tariff_files(study: Study, name: str) -> dict[str, Writer]:
    spec, export = study.spec, study.spec.export

    def report(path: Path) -> None:
        from glmcred.report import html

        if name in spec.models:
            stability, held_out = study.stability.get(name, False), bool(spec.models[name].held_out)
            html.fit_report(
                study.result(name), path, book=study.book, stability=stability, held_out=held_out
            )
        else:
            tariff = study.tariff(name)
            simplified = study.details[name].get("path")
            html.tariff_report(tariff, path, book=study.book, simplified=simplified)

    def exported(form: str, options: dict[str, Any], path: Path) -> None:
        export_to(study.tariff(name), form, options, path)

    files: dict[str, Writer] = {TARIFF: lambda path: study.tariff(name).save(path)}
    if spec.report and name in (*spec.models, *spec.imports, *spec.products):
        files[REPORT] = report
    if export and name in (export.models or spec.tariffs):
        files |= {f"tariff.{f}": partial(exported, f, export.given()) for f in export.formats}
    return files


def _analysis_files(study: Study, name: str) -> dict[str, Writer]:
    spec, result = study.spec, partial(study.result, name)
    if name in spec.rate_adequacy:
        return {"rate_adequacy.csv": lambda path: write_frame(result(), path)}
    if name in spec.indication:
        report = {REPORT: lambda path: result().to_html(path)}
        return report | {"indication.xlsx": lambda path: result().to_excel(path)}
    if name in spec.rate_change:
        from glmcred.report.html import can_write_word

        word = {DOCUMENT: lambda path: result().to_docx(path)} if can_write_word() else {}
        return {REPORT: lambda path: result().to_html(path)} | word
    if not (impact := spec.impact.get(name)):
        return {REPORT: lambda path: result().to_html(path)}
    frames = {
        "distribution.csv": lambda: result().distribution(),
        "movers.csv": lambda: views.movers(result(), study.rows(impact), _MOVERS),
    }
    frames |= {"segments.csv": lambda: result().segments(impact.by)} if impact.by else {}
    return {file: partial(_write_later, frame) for file, frame in frames.items()}


def _write_later(frame: Callable[[], Any], path: Path) -> None:
    write_frame(frame(), path)


def _mention_leftovers(files: dict[Path, Writer]) -> None:
    """An earlier export beside a new tariff still holds the old prices."""
    companions = {
        TARIFF: [REPORT, *(f"tariff.{form}" for form in FORMATS)],
        REPORT: [DOCUMENT],
        "movers.csv": ["segments.csv"],
    }
    beside = [path.with_name(name) for path in files for name in companions.get(path.name, ())]
    if old := [str(path) for path in beside if path not in files and path.exists()]:
        warn(f"From an earlier run, and not updated: {', '.join(old)}.", GlmcredWarning)
