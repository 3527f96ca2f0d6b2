"""Commands on saved tariffs: export, multiply and adjust."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from glmcred._messages import check_choice
from glmcred._text import plain
from glmcred.cli import flags, terminal, views
from glmcred.cli.flags import Given, argument, flag, given, keys_of, with_flags
from glmcred.cli.outputs import publish
from glmcred.spec.records import Adjustments, DataSection
from glmcred.tariff.export.formats import FORMATS, write_export

if TYPE_CHECKING:
    from glmcred.tariff.core import Tariff

_NAMES = ", ".join(FORMATS)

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
        str | None, flag("NAME", "Of SQL: standard (default), sqlite, duckdb, postgres or spark.")
    ] = None,
    table: Annotated[str | None, flag("NAME", "The table that the SQL prices; quotes.")] = None,
) -> None:
    """Export a tariff as an Excel workbook, tidy CSV or SQL.

    \b
    glmcred export out/tariff.json --out tariff.xlsx
    glmcred export out/tariff.json --format sql --dialect postgres
    """
    from glmcred.spec.study import open_tariff

    sql, ending = given(dialect=dialect, table=table), out.suffix[1:].lower() if out else ""
    form = form or (ending if ending in FORMATS else "sql" if sql else None)
    if form is None:
        raise typer.BadParameter(f"Give --out FILE ending in one of {_NAMES}, or --format.")
    check_choice("--format", form, FORMATS)
    if ending in FORMATS and ending != form:
        raise typer.BadParameter(f"--format is {form}, but --out ends in .{ending}.")
    if extra := [f"--{name}" for name in sql if name not in FORMATS[form].options]:
        raise typer.BadParameter(f"An export as {form} takes no {' or '.join(extra)}.")
    if form != "sql" and out is None:
        raise typer.BadParameter(f"An export as {form} needs --out FILE.")
    loaded = open_tariff(tariff)
    if out is None:
        text = loaded.to_sql(**sql).rstrip("\n")
        shown = map(plain, text.split("\n")) if sys.stdout.isatty() else [text]
        sys.stdout.buffer.write(("\n".join(shown) + "\n").encode())
        return
    with terminal.progress("Exporting"):
        publish({out: partial(export_to, loaded, form, sql)}, [tariff])
    terminal.say(f"Wrote {out}")


def multiply(
    frequency: Annotated[Path, argument("FREQUENCY", "A tariff of claims per unit of exposure.")],
    severity: Annotated[Path, argument("SEVERITY", "A tariff of the cost of a claim.")],
    out: NewTariff,
) -> None:
    """Multiply a frequency tariff by a severity tariff.

    \b
    glmcred multiply frequency/tariff.json severity/tariff.json --out pure.json
    """
    from glmcred.spec.study import open_tariff

    _save(open_tariff(frequency) * open_tariff(severity), out, [frequency, severity])


@with_flags(steps=keys_of(Adjustments), read=flags.READING)
def adjust(
    tariff: flags.TariffFile,
    data: Annotated[str | None, argument("[DATA]", "The experience to balance to.")] = None,
    *,
    out: NewTariff,
    steps: Given,
    read: Given,
) -> None:
    """Group, rebalance or load a saved tariff, in that order.

    \b
    glmcred adjust pure.json --safety 0.05 --expense 0.2 --out gross.json
    glmcred adjust pure.json policies.csv --loss-ratio 0.65 --out filed.json
    """
    from glmcred.spec.study import adjusted, open_tariff, read_data

    balancing = "balance" in steps or "loss_ratio" in steps
    if balancing != (data is not None) or ((read or "invalid" in steps) and data is None):
        raise typer.BadParameter("DATA goes with --balance or --loss-ratio, and they need it.")
    if not steps:
        raise typer.BadParameter("Give --groups, --balance, --loss-ratio, --safety or --expense.")
    with terminal.progress("Adjusting"):
        experience = partial(read_data, DataSection(path=data or "", **read))
        result = adjusted(open_tariff(tariff), Adjustments(**steps), experience)
    _save(result, out, [tariff] if data is None else [tariff, data])


def _save(tariff: "Tariff", out: Path, inputs: list[Path | str]) -> None:
    publish({out: tariff.save}, inputs)
    views.show_tariff(tariff)
    views.show_written([out])
