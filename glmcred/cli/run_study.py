"""A study's output folder: which file goes where, and the run that fills it."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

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

TARIFF, REPORT = "tariff.json", "report.html"
_MOVERS = 100


def run_study(spec: Spec, out: Path | None, strict: bool = False) -> None:
    """Work everything out, write it under `out` if there is one, and then show it."""
    from glmcred.spec.study import Study

    study = Study(spec)
    files = {} if out is None else _files(study, out)
    check_targets(files, spec.inputs)
    with terminal.progress("Reading the data"), converging(strict):
        for name in spec.names:
            study.result(name)
        publish(files, spec.inputs)
    _mention_leftovers(files)
    views.show_study(study)
    views.show_written(files)


def _files(study: Study, out: Path) -> dict[Path, Writer]:
    """Every file, and how to write it. Nothing is worked out until one is written."""
    spec, export = study.spec, study.spec.export

    def write(name: str, file: str, path: Path) -> None:
        result = study.result(name)
        if file == TARIFF:
            study.tariff(name).save(path)
        elif file == REPORT:
            result.to_html(path)
        elif export and name in spec.tariffs:
            export_to(
                study.tariff(name), Path(file).suffix[1:], export.given("formats", "models"), path
            )
        elif file == "distribution.csv":
            write_frame(result.distribution(), path)
        elif file == "movers.csv":
            write_frame(views.movers(result, study.table, _MOVERS), path)
        elif file == "segments.csv":
            write_frame(result.segments(spec.impact[name].by), path)
        else:
            write_frame(result, path)

    files: dict[Path, Writer] = {}
    for name in spec.names:
        if name in spec.tariffs:
            own = [TARIFF, *[REPORT] * (spec.report and name in spec.models)]
            if export and name in (export.models or spec.tariffs):
                own += [f"tariff.{form}" for form in export.formats]
        elif name in spec.impact:
            own = ["distribution.csv", "movers.csv", *["segments.csv"] * bool(spec.impact[name].by)]
        else:
            own = ["rate_adequacy.csv"]
        alone = [name] in (spec.tariffs, spec.names)
        files |= {(out if alone else out / name) / f: partial(write, name, f) for f in own}
    return files


def _mention_leftovers(files: dict[Path, Writer]) -> None:
    """An earlier export beside a new tariff still holds the old prices."""
    companions = {
        TARIFF: [REPORT, *(f"tariff.{form}" for form in FORMATS)],
        "movers.csv": ["segments.csv"],
    }
    beside = [path.with_name(name) for path in files for name in companions.get(path.name, ())]
    if old := [str(path) for path in beside if path not in files and path.exists()]:
        warn(f"From an earlier run, and not updated: {', '.join(old)}.", GlmcredWarning)
