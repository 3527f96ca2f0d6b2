"""Commands on saved tariffs: import, export, multiply, add and adjust."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import click
from msgspec.structs import replace

from glmcred._messages import check_choice
from glmcred.cli import flags, terminal, views
from glmcred.cli.flags import Given, argument, flag, given, keys_of, with_flags
from glmcred.cli.outputs import publish
from glmcred.errors import ModelError
from glmcred.spec.records import peril_name
from glmcred.spec.sections import Adjustments, DataSection, Import, Product
from glmcred.spec.steps import (
    adjusted,
    load_steps,
    open_tariff,
    operations_of,
    read_data,
    rows_where,
    take_step,
    tariffs_named,
)
from glmcred.tariff.export.formats import FORMATS, write_export
from glmcred.tariff.operations import WithStepsOf, to_plain

if TYPE_CHECKING:
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff

_FORMS = (*FORMATS, "html")
_NAMES = ", ".join(_FORMS)

NewTariff = Annotated[Path, flag("FILE", "Where to save the new tariff.")]


def export_to(tariff: "Tariff", form: str, options: Given, path: Path) -> None:
    """Export a tariff, with those of the options that the format takes."""
    from glmcred.tariff.core import model_of

    own = {name: options[name] for name in FORMATS[form].options if name in options}
    write_export(model_of(tariff), form, path, **own)


def export(
    tariff: flags.TariffFile,
    out: Annotated[
        Path | None, flag("FILE", f"Ends in one of {_NAMES}. Left out, SQL goes to stdout.")
    ] = None,
    form: Annotated[
        str | None, flag("NAME", f"One of {_NAMES}; by default as --out ends.", "--format")
    ] = None,
    dialect: Annotated[
        str | None,
        flag("NAME", "Of SQL: standard (default), sqlite, duckdb, postgres, spark or plain."),
    ] = None,
    table: Annotated[str | None, flag("NAME", "The table that the SQL prices; quotes.")] = None,
    quote: Annotated[str | None, flag("MARK", "Around names in plain SQL; ` for Spark.")] = None,
    effective: Annotated[str | None, flag("DATE", "When the rating tables apply from.")] = None,
) -> None:
    """Export a tariff as a workbook, CSV, SQL, rating tables, PMML, ONNX or an HTML report.

    \b
    glmcred export out/tariff.json --out tariff.xlsx
    glmcred export out/tariff.json --format sql --dialect postgres
    glmcred export flat.json --format tables --out handover --effective 2027-01-01
    """
    options = given(dialect=dialect, table=table, quote=quote, effective=effective)
    ending = out.suffix[1:].lower() if out else ""
    if f"tables.{ending}" in FORMATS and (
        (form or "").startswith("tables")
        or ending == "zip"
        or (not form and out and out.stem.endswith("tables"))
    ):
        form = ending = f"tables.{ending}"
    form = form or (ending if ending in _FORMS else "sql" if options else None)
    if form is None:
        raise click.BadParameter(f"Give --out FILE ending in one of {_NAMES}, or --format.")
    check_choice("--format", form, _FORMS)
    if ending in _FORMS and ending != form:
        raise click.BadParameter(f"--format is {form}, but --out ends in .{ending}.")
    if extra := [
        f"--{name}" for name in options if form == "html" or name not in FORMATS[form].options
    ]:
        raise click.BadParameter(f"An export as {form} takes no {' or '.join(extra)}.")
    if form != "sql" and out is None:
        raise click.BadParameter(f"An export as {form} needs --out FILE.")
    loaded = open_tariff(tariff)
    if out is None:
        terminal.data(loaded.to_sql(**options).rstrip("\n").split("\n"))
        return
    with terminal.progress("Exporting"):
        write = loaded.to_html if form == "html" else partial(export_to, loaded, form, options)
        publish({out: write}, [tariff])
    terminal.say(f"Wrote {out}")


@with_flags(columns=keys_of(Import))
def import_(
    file: Annotated[str, argument("FILE", "Factor, level and relativity; or an edited export.")],
    columns: Given,
    out: NewTariff,
) -> None:
    """Bring in a tariff from a CSV file or a workbook.

    For an exported workbook, it lists each cell that was changed.

    \b
    glmcred import current.xlsx --out current.json
    """
    from glmcred.spec.study import imported

    tariff, changes = imported(Import(path=file, **columns))
    _save(tariff, out, [file], {} if changes is None else {"changes": changes})


@with_flags(keys=keys_of(Product, only=["covers"]))
def add(
    perils: Annotated[list[str], argument("[NAME=]TARIFF...", "Each peril's tariff.")],
    keys: Given,
    out: NewTariff,
) -> None:
    """Add the tariffs of several perils. One with no NAME is named after its file.

    \b
    glmcred add liability.json glass.json --cover "glass=coverage == 'Full'" --out risk.json
    """
    files: dict[str, str] = {}
    for text in perils:
        name, _, path = text.partition("=")
        if not path or Path(text).exists():
            name, path = peril_name(text), text
        if name in files:
            raise click.BadParameter(f"Two perils are named {name!r}. Write them as NAME=TARIFF.")
        files[name] = path
    covers = keys.get("covers", {})
    for name in covers:
        check_choice("--cover", name, files)
    parts = [
        open_tariff(path).as_peril(name, cover=covers.get(name)) for name, path in files.items()
    ]
    _save(sum(parts[1:], parts[0]), out, list(files.values()))


def multiply(
    frequency: Annotated[Path, argument("FREQUENCY", "A tariff of claims per unit of exposure.")],
    severity: Annotated[Path, argument("SEVERITY", "A tariff of the cost of a claim.")],
    out: NewTariff,
) -> None:
    """Multiply a frequency tariff by a severity tariff.

    \b
    glmcred multiply frequency/tariff.json severity/tariff.json --out pure.json
    """
    _save(open_tariff(frequency) * open_tariff(severity), out, [frequency, severity])


@with_flags(steps=keys_of(Adjustments), read=flags.READING)
def adjust(
    tariff: flags.TariffFile,
    data: Annotated[str | None, argument("[DATA]", "The rows to balance to, or to renew.")] = None,
    *,
    out: NewTariff,
    steps: Given,
    listed: Annotated[
        Path | None, flag("FILE", "A TOML file of further [[steps]], as in a spec.", "--steps")
    ] = None,
    replay: Annotated[
        str | None, flag("TARIFF", "Then replay this tariff's steps.", "--steps-of")
    ] = None,
    reason: Annotated[str | None, flag("TEXT", "Why, for the steps that the flags give.")] = None,
    author: Annotated[str | None, flag("NAME", "Who took those steps.")] = None,
    date: Annotated[str | None, flag("DATE", "When they were taken.")] = None,
    read: Given,
) -> None:
    """Edit, rebalance and load a tariff, and add premium rules and a renewal cap.

    The steps are taken in the order of their flags here.

    \b
    glmcred adjust pure.json --edit "area[City]=1.25" --safety 0.05 --out gross.json
    glmcred adjust pure.json policies.csv --loss-ratio 0.65 --out filed.json
    glmcred adjust new.json policies.csv --steps-of last_year.json --out filed.json
    glmcred adjust risk.json renewals.csv --fixed 20 --minimum 60 \\
        --current premium --down 0.15 --up 0.15 --out filed.json
    """
    from glmcred.spec.study import renewal_rows

    needed = bool({"balance", "loss_ratio", "current", "average_over", "tabulate"} & set(steps))
    about_rows = read or {"invalid", "unseen", "where"} & set(steps)
    adjustments = Adjustments(**steps)
    further = load_steps(listed) if listed else []
    further += [WithStepsOf(other=replay)] if replay else []
    if (data is None and (needed or about_rows)) or (data is not None and not (needed or further)):
        raise click.BadParameter(
            "DATA goes with --balance, --loss-ratio or --current, and they need it. So do "
            "--average-over and --tabulate."
        )
    if not (steps or further):
        raise click.BadParameter("Give a step, such as --edit, --balance, --safety or --fixed.")
    signature = given(reason=reason, author=author, date=date)
    flagged = [replace(each, **signature) for each in operations_of(adjustments)]

    @cache
    def rows() -> "Table":
        if data is None:
            raise ModelError("It is solved on a book of policies, so give DATA.")
        return rows_where(read_data(DataSection(path=data, **read)), adjustments.where)

    with terminal.progress("Adjusting"):
        result = open_tariff(tariff)
        for operation in flagged:
            result = take_step(result, operation, rows, rows)
        result = adjusted(result, Adjustments(), rows, rows, further=further)
        capped = (
            {"renewals": renewal_rows(result, rows(), adjustments)} if "current" in steps else {}
        )
    others = tariffs_named([to_plain(each) for each in (*flagged, *further)])
    _save(result, out, [*filter(None, [tariff, data, listed]), *others], capped)


def _save(
    tariff: "Tariff", out: Path, inputs: Sequence[Path | str], details: Given | None = None
) -> None:
    publish({out: tariff.save}, inputs)
    views.show_tariff(tariff)
    views.show_details(details or {})
    views.show_written([out])
