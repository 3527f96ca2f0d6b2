"""The commands that analyse data or prices. Each is a spec of one section."""

from pathlib import Path
from typing import Annotated, Any

import click

import glmcred
from glmcred.cli import flags, views
from glmcred.cli.flags import READING, Given, argument, flag, keys_of, with_flags
from glmcred.cli.outputs import publish
from glmcred.cli.run_study import REPORT, run_study
from glmcred.spec.records import Spec, is_tariff_file
from glmcred.spec.sections import (
    DataSection,
    Explore,
    ImpactSection,
    MinimumBias,
    Monitor,
    OneWay,
    RateAdequacy,
    RateChangeSection,
)

TariffOut = Annotated[Path | None, flag("DIR", "Also write DIR/tariff.json.")]
ReportOut = Annotated[Path | None, flag("DIR", "Also write DIR/report.html.")]
TablesOut = Annotated[Path | None, flag("DIR", "Also write the tables there, as CSV.")]


@with_flags(keys=keys_of(OneWay), read=READING)
def one_way(data: flags.Data, keys: Given, out: TariffOut = None, *, read: Given) -> None:
    """Relativities from each factor's own experience alone.

    \b
    glmcred one-way policies.csv --formula "claims ~ area + fuel" --exposure exposure
    """
    _run("one_way", OneWay(**keys), data, read, out)


@with_flags(keys=keys_of(MinimumBias), read=READING)
def minimum_bias(
    data: flags.Data,
    keys: Given,
    out: TariffOut = None,
    strict: flags.Strict = False,
    *,
    read: Given,
) -> None:
    """Relativities by a minimum bias method.

    \b
    glmcred minimum-bias policies.csv --formula "claims ~ area + fuel" --exposure exposure
    """
    _run("minimum_bias", MinimumBias(**keys), data, read, out, strict)


@with_flags(keys=keys_of(RateAdequacy), read=READING)
def rate_adequacy(data: flags.Data, keys: Given, out: TablesOut = None, *, read: Given) -> None:
    """Loss ratios and the cross-subsidy by segment.

    \b
    glmcred rate-adequacy policies.csv --premium premium --losses amount --by area
    """
    _run("rate_adequacy", RateAdequacy(**keys), data, read, out)


@with_flags(keys=keys_of(ImpactSection), read=READING)
def impact(data: flags.Data, keys: Given, out: TablesOut = None, *, read: Given) -> None:
    """What a change of tariff does to prices, and to whom.

    \b
    glmcred impact policies.csv --current old.json --proposed new.json --by area
    """
    _run("impact", ImpactSection(**keys), data, read, out)


@with_flags(keys=keys_of(Explore), read=READING)
def explore(
    data: flags.Data,
    keys: Given,
    out: Annotated[Path, flag("DIR", "The output folder; glmcred-explore by default.")] = Path(
        "glmcred-explore"
    ),
    *,
    read: Given,
) -> None:
    """Take a first look at a portfolio, in DIR/report.html.

    \b
    glmcred explore policies.csv --exposure exposure --claims claims --amount amount
    """
    _run("explore", Explore(**keys), data, read, out)


@with_flags(keys=keys_of(Monitor), read=READING)
def monitor(
    tariff: flags.TariffFile, data: flags.Data, keys: Given, out: ReportOut = None, *, read: Given
) -> None:
    """Set a later period's claims against what a tariff expected.

    \b
    glmcred monitor out/tariff.json this_year.csv --out monitoring
    """
    _run("monitor", Monitor(tariff=_file(tariff), **keys), data, read, out)


@with_flags(keys=keys_of(RateChangeSection), read=READING)
def diff(
    old: Annotated[str, argument("OLD", "Today's tariff; or, with DATA, a column of premiums.")],
    new: Annotated[Path, argument("NEW", "The proposed tariff.")],
    data: Annotated[str | None, argument("[DATA]", "Policies to measure the change on.")] = None,
    *,
    keys: Given,
    out: ReportOut = None,
    read: Given,
) -> None:
    """Show what changes between two tariffs; with --out, as a report for sign-off.

    \b
    glmcred diff current.xlsx filed.json
    glmcred diff current.xlsx filed.json policies.csv --by area --out change
    """
    from glmcred.spec.steps import open_tariff

    if data is not None:
        section = RateChangeSection(current=old, proposed=_file(new), **keys)
        return _run("rate_change", section, data, read, out)
    if keys or read:
        raise click.BadParameter(f"{', '.join([*keys, *read])} needs DATA.")
    change = glmcred.assessment.rate_change(open_tariff(old), open_tariff(new))
    files = {out / REPORT: change.to_html} if out else {}
    publish(files, [old, new])
    views.show_text(change.summary())
    views.show_written(files)


def _file(tariff: Path) -> str:
    if not is_tariff_file(str(tariff)):
        raise click.BadParameter(f"A tariff's file ends in .json, .csv or .xlsx, and not {tariff}.")
    return str(tariff)


def _run(
    key: str, section: Any, data: str, read: Given, out: Path | None, strict: bool = False
) -> None:
    sections: dict[str, Any] = {key: {key: section}}
    run_study(Spec(data=DataSection(path=data, **read), **sections), out, strict)
