"""`glmcred fit` and `glmcred compare`. Flags and spec files both become a Spec, and run alike."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from glmcred._messages import warn
from glmcred.cli import flags, terminal, views
from glmcred.cli.flags import READING, Given, flag, keys_of, with_flags
from glmcred.cli.outputs import check_targets, publish
from glmcred.cli.run_study import REPORT, TARIFF, run_study
from glmcred.cli.running import converging
from glmcred.errors import GlmcredWarning, SpecError
from glmcred.spec.records import Compare, DataSection, ModelSection, Spec


@with_flags(model=keys_of(ModelSection, optional=True), read=READING)
def fit(
    data: flags.DataOrSpec,
    model: Given,
    out: Annotated[Path | None, flag("DIR", "The output folder; glmcred-fit by default.")] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.", show_default=False)] = True,
    strict: flags.Strict = False,
    *,
    read: Given,
) -> None:
    """Fit a tariff, and write DIR/tariff.json and DIR/report.html.

    \b
    glmcred fit policies.csv --formula "claims ~ area + (1 | make/model)" \\
        --family poisson --exposure exposure --out out
    glmcred fit study.toml
    """
    spec = _spec(data, read, model, {})
    if not spec.names:
        raise SpecError(f"{spec.path} has nothing to fit. Add [models.NAME] with a formula.")
    folder = out or Path(spec.out or f"glmcred-{_stem(spec) or 'fit'}")
    run_study(spec if report else replace(spec, report=False), folder, strict)


@with_flags(
    model=keys_of(ModelSection, omit=["method"], optional=True),
    validation=keys_of(Compare),
    read=READING,
)
def compare(
    data: flags.DataOrSpec,
    model: Given,
    validation: Given,
    out: Annotated[
        Path | None, flag("DIR", "The output folder; glmcred-compare by default.")
    ] = None,
    strict: flags.Strict = False,
    *,
    read: Given,
) -> None:
    """Compare fixed and random effects, in DIR/report.html.

    \b
    glmcred compare policies.csv --formula "claims ~ area + (1 | make/model)" \\
        --family poisson --exposure exposure --out out
    glmcred compare study.toml
    """
    from glmcred.spec.study import Study

    spec = _spec(data, read, model, validation)
    usual = "-".join(filter(None, ["glmcred", _stem(spec), "compare"]))
    path = (out or Path(spec.compare.out or spec.out or usual)) / REPORT
    check_targets([path], spec.inputs)
    shared = path.exists() and path.with_name(TARIFF).exists()
    with terminal.progress("Reading the data"), converging(strict):
        comparison = Study(spec).comparison()
        publish({path: comparison.to_html}, spec.inputs)
    if shared:
        text = f"{path} is now the comparison, and no report on the tariff beside it."
        warn(f"{text} To keep both, give each its own folder.", GlmcredWarning)
    views.show_comparison(comparison)
    views.show_written([path])


def _spec(data: str, read: Given, model: Given, validation: Given) -> Spec:
    from glmcred.spec.parse import load_spec

    if data.lower().endswith(".toml"):
        if extra := [*model, *validation, *read]:
            raise typer.BadParameter(
                f"With a spec file, {', '.join(extra)} must be set in the spec, not by a flag."
            )
        return load_spec(data)
    if "formula" not in model:
        raise typer.BadParameter(
            "Give a formula, or a spec ending in .toml.", param_hint="--formula"
        )
    return Spec(
        data=DataSection(path=data, **read),
        models={"model": ModelSection(**model)},
        compare=Compare(**validation),
    )


def _stem(spec: Spec) -> str:
    return spec.path.stem if spec.path else ""
