"""The commands that run a study. Flags and spec files both become a Spec, and run alike."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import click
import msgspec

from glmcred._messages import warn
from glmcred.cli import flags, terminal, views
from glmcred.cli.flags import READING, Given, argument, flag, given, keys_of, with_flags
from glmcred.cli.outputs import check_targets, publish
from glmcred.cli.run_study import REPORT, TARIFF, book_files, run_study
from glmcred.cli.running import converging
from glmcred.errors import GlmcredWarning, SpecError
from glmcred.spec.records import Spec
from glmcred.spec.sections import SEARCH_KEYS, Compare, DataSection, Prepare, Product, StudyModel

Report = Annotated[bool, flags.switch("--report/--no-report", "Write report.html.")]
_FILING = keys_of(Product, only=["keep", "levels", "edits"])


@with_flags(keys=keys_of(Prepare, optional=True), read=READING)
def prepare(
    data: Annotated[str, argument("POLICIES", "The policy extract, or a SPEC.toml.")],
    claims: Annotated[str | None, argument("[CLAIMS]", "The claims extract.")] = None,
    *,
    keys: Given,
    out: Annotated[
        Path | None, flag("DIR", "The output folder; glmcred-prepared by default.")
    ] = None,
    parquet: Annotated[
        bool, flags.switch("--parquet", "Write the policies and claims as Parquet.")
    ] = False,
    read: Given,
) -> None:
    """Join a policy extract and a claims extract into DIR/policies.csv, and reconcile them.

    \b
    glmcred prepare policies.csv claims.csv --key policy --start start --end end \\
        --date date --amount amount --period year --out book
    """
    from glmcred.spec.study import Study

    spec = _loaded(data, keys | read | given(CLAIMS=claims))
    if spec is None:
        if claims is None or not {"key", "amount"} <= set(keys):
            raise click.BadParameter("Give CLAIMS, --key and --amount, or a spec ending in .toml.")
        extracts = DataSection(path=data, **read), DataSection(path=claims, **read)
        spec = Spec(data=extracts[0], claims=extracts[1], prepare=Prepare(**keys))
    if spec.prepare is None:
        raise SpecError(f"{spec.path} has nothing to prepare. Add claims and [prepare].")
    study = Study(spec)
    if spec.prepare.into:
        if out:
            raise click.BadParameter("into names the folder already, so leave out --out.")
        with terminal.progress("Joining the extracts"):
            book = study.book
        views.show_text(book.summary())
        terminal.paragraph(f"The book is in {spec.prepare.into}.")
        return
    folder = out or (Path(spec.out) / "prepared" if spec.out else Path("glmcred-prepared"))
    files = book_files(study, folder, "parquet" if parquet else "csv")
    check_targets(files, spec.inputs)
    with terminal.progress("Joining the extracts"):
        publish(files, spec.inputs)
    views.show_text(study.book.summary())
    views.show_written(files)


@with_flags(
    model=keys_of(StudyModel, omit=set(SEARCH_KEYS) - {"shapes"}, optional=True),
    filing=_FILING,
    read=READING,
)
def fit(
    data: flags.DataOrSpec,
    model: Given,
    filing: Given,
    out: Annotated[Path | None, flag("DIR", "The output folder; glmcred-fit by default.")] = None,
    report: Report = True,
    strict: flags.Strict = False,
    *,
    read: Given,
) -> None:
    """Fit a tariff, and write DIR/tariff.json and DIR/report.html.

    With --keep, --levels or --edit, the fit goes in DIR/model, and the tariff that is simplified,
    or refitted around the edits, in DIR/filed.

    \b
    glmcred fit policies.csv --formula "claims ~ area + (1 | make/model)" \\
        --family poisson --exposure exposure --out out
    glmcred fit study.toml
    """
    _run(_spec(data, read, model, filing=filing), out, "fit", report, strict)


@with_flags(
    model=keys_of(StudyModel, omit=["suggest"], optional=True), filing=_FILING, read=READING
)
def search(
    data: flags.DataOrSpec,
    model: Given,
    filing: Given,
    out: Annotated[
        Path | None, flag("DIR", "The output folder; glmcred-search by default.")
    ] = None,
    report: Report = True,
    strict: flags.Strict = False,
    *,
    read: Given,
) -> None:
    """Find a tariff's curves and interactions, from a formula of candidate columns.

    The files are those of fit, with DIR/search.csv. In a spec it searches each model that does not
    say search = false.

    \b
    glmcred search policies.csv --formula "claims ~ age + power + area + (1 | make/model)" \\
        --family poisson --exposure exposure --out out
    """
    spec = _spec(data, read, model, filing=filing)
    models = {
        name: msgspec.structs.replace(each, search=each.search is not False)
        for name, each in spec.models.items()
    }
    _run(replace(spec, models=models), out, "search", report, strict)


def _run(spec: Spec, out: Path | None, command: str, report: bool, strict: bool) -> None:
    if not spec.names:
        raise SpecError(f"{spec.path} has nothing to fit. Add [models.NAME] with a formula.")
    folder = out or Path(spec.out or f"glmcred-{_stem(spec) or command}")
    run_study(spec if report else replace(spec, report=False), folder, strict)


@with_flags(
    model=keys_of(
        StudyModel, omit=["method", "suggest", "stability", "held_out", *SEARCH_KEYS], optional=True
    ),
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

    spec = _spec(data, read, model, validation=validation)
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


def _loaded(data: str, flagged: Given) -> Spec | None:
    """The spec, if that is what the first argument is."""
    from glmcred.spec.parse import load_spec

    if not data.lower().endswith(".toml"):
        return None
    if flagged:
        raise click.BadParameter(
            f"With a spec file, {', '.join(flagged)} must be set in the spec, not by a flag."
        )
    return load_spec(data)


def _spec(
    data: str,
    read: Given,
    model: Given,
    filing: Given | None = None,
    validation: Given | None = None,
) -> Spec:
    filing, validation = filing or {}, validation or {}
    if spec := _loaded(data, model | filing | validation | read):
        return spec
    if "formula" not in model:
        raise click.BadParameter(
            "Give a formula, or a spec ending in .toml.", param_hint="--formula"
        )
    # Edits to a tariff that is being simplified are made afterwards, with no refit.
    filed = Product(models=["model"], refit=set(filing) == {"edits"}, **filing)
    return Spec(
        data=DataSection(path=data, **read),
        models={"model": StudyModel(**model)},
        products={"filed": filed} if filing else {},
        compare=Compare(**validation),
    )


def _stem(spec: Spec) -> str:
    return spec.path.stem if spec.path else ""
