"""The traditional methods, rate adequacy and impact. Each is a spec of one section."""

from pathlib import Path
from typing import Annotated, Any

from glmcred.cli import flags
from glmcred.cli.flags import READING, Given, flag, keys_of, with_flags
from glmcred.cli.run_study import run_study
from glmcred.spec.records import DataSection, ImpactSection, MinimumBias, OneWay, RateAdequacy, Spec

TariffOut = Annotated[Path | None, flag("DIR", "Also write DIR/tariff.json.")]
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


def _run(
    key: str, section: Any, data: str, read: Given, out: Path | None, strict: bool = False
) -> None:
    sections: dict[str, Any] = {key: {key: section}}
    run_study(Spec(data=DataSection(path=data, **read), **sections), out, strict)
