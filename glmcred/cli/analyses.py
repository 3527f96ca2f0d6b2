"""The traditional methods, rate adequacy and impact. Each is a spec of one section."""

from pathlib import Path
from typing import Annotated, Any

import typer

from glmcred.cli import flags
from glmcred.cli.flags import Given, flag, given, with_flags
from glmcred.cli.run_study import run_study

By = Annotated[
    list[str] | None, flag("COLUMN", "What makes a segment; or a band(...) term. Repeatable.")
]
Unseen = Annotated[
    str | None, flag("RULE", "For a new level of an ordinary factor: error (default) or base.")
]
TariffOut = Annotated[Path | None, flag("DIR", "Also write DIR/tariff.json.")]
TablesOut = Annotated[Path | None, flag("DIR", "Also write the tables there, as CSV.")]
_PRICE = "a tariff.json, or the column of earned premium."


def _factors(
    formula: Annotated[str, flag("TEXT", "A sum of factors, such as 'claims ~ area + fuel'.")],
    exposure: flags.Exposure = None,
    weights: flags.Weights = None,
    base: flags.Base = None,
    invalid: flags.Invalid = None,
) -> Given:
    return given(**locals())


@with_flags(model=_factors, read=flags.reading)
def one_way(data: flags.Data, model: Given, out: TariffOut = None, *, read: Given) -> None:
    """Relativities from each factor's own experience alone.

    \b
    glmcred one-way policies.csv --formula "claims ~ area + fuel" --exposure exposure
    """
    from glmcred.spec.records import OneWay

    _run("one_way", OneWay(**model), data, read, out)


@with_flags(model=_factors, read=flags.reading)
def minimum_bias(
    data: flags.Data,
    model: Given,
    method: Annotated[
        str | None, flag("NAME", "marginal_totals (default), least_squares, chi_squared or direct.")
    ] = None,
    tol: Annotated[float | None, flag("X", "The tolerance; 1e-10 by default.")] = None,
    max_iter: Annotated[int | None, flag("N", "The most sweeps; 5,000 by default.")] = None,
    out: TariffOut = None,
    strict: flags.Strict = False,
    *,
    read: Given,
) -> None:
    """Relativities by a minimum bias method.

    \b
    glmcred minimum-bias policies.csv --formula "claims ~ area + fuel" --exposure exposure
    """
    from glmcred.spec.records import MinimumBias

    section = MinimumBias(**model, method=method, tol=tol, max_iter=max_iter)
    _run("minimum_bias", section, data, read, out, strict)


@with_flags(read=flags.reading)
def rate_adequacy(
    data: flags.Data,
    premium: Annotated[str, flag("COLUMN", "The earned premium.")],
    losses: Annotated[str, flag("COLUMN", "The losses; or a tariff.json, for expected ones.")],
    by: By = None,
    expenses: Annotated[str | None, flag("COLUMN", "Adds expense and combined ratios.")] = None,
    mix: Annotated[
        list[str] | None,
        flag("COLUMN", "What makes a class of risk, for the mix index; or a tariff.json."),
    ] = None,
    unseen: Unseen = None,
    out: TablesOut = None,
    *,
    read: Given,
) -> None:
    """Loss ratios and the cross-subsidy by segment.

    \b
    glmcred rate-adequacy policies.csv --premium premium --losses amount --by area
    """
    from glmcred.spec.records import RateAdequacy

    options = given(by=by, expenses=expenses, mix=mix, unseen=unseen)
    _run("rate_adequacy", RateAdequacy(premium=premium, losses=losses, **options), data, read, out)


@with_flags(read=flags.reading)
def impact(
    data: flags.Data,
    current: Annotated[str, flag("PRICE", f"Today's prices: {_PRICE}")],
    proposed: Annotated[str, flag("PRICE", f"The new prices: {_PRICE}")],
    by: By = None,
    exposure: Annotated[
        str | None, flag("COLUMN", "Each row's volume; by default the tariffs' own.")
    ] = None,
    balance: Annotated[
        bool, typer.Option("--balance", help="Scale the new prices to today's total.")
    ] = False,
    unseen: Unseen = None,
    out: TablesOut = None,
    *,
    read: Given,
) -> None:
    """What a change of tariff does to prices, and to whom.

    \b
    glmcred impact policies.csv --current old.json --proposed new.json --by area
    """
    from glmcred.spec.records import ImpactSection

    options = given(by=by, exposure=exposure, balance=balance, unseen=unseen)
    _run("impact", ImpactSection(current=current, proposed=proposed, **options), data, read, out)


def _run(
    key: str, section: Any, data: str, read: Given, out: Path | None, strict: bool = False
) -> None:
    from glmcred.spec.records import DataSection, Spec

    sections: dict[str, Any] = {key: {key: section}}
    run_study(Spec(data=DataSection(path=data, **read), **sections), out, strict)
