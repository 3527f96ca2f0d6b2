"""The command that finds the overall rate level."""

from pathlib import Path
from typing import Annotated

import click

from glmcred.cli.flags import READING, Given, argument, flag, keys_of, with_flags
from glmcred.cli.run_study import run_study
from glmcred.spec.rate_level import IndicationSection
from glmcred.spec.records import Spec
from glmcred.spec.sections import DataSection, Prepare

_OF_TOTALS = ("development", "ladder", "premium")


@with_flags(
    keys=keys_of(IndicationSection, omit=["ladder"]),
    extracts=keys_of(Prepare, omit=["trend", "trend_to", "columns"], optional=True),
    read=READING,
)
def indicate(
    data: Annotated[
        str, argument("POLICIES", "The policy extract; or totals, a row for each year.")
    ],
    claims: Annotated[str | None, argument("[CLAIMS]", "The claims extract.")] = None,
    *,
    keys: Given,
    extracts: Given,
    out: Annotated[
        Path | None, flag("DIR", "Also write the report and the workbook there.")
    ] = None,
    read: Given,
) -> None:
    """Find by how much the rates must change.

    \b
    glmcred indicate policies.csv claims.csv --key policy --start start --end end \\
        --premium premium --date date --claim claim --amount amount --booked booked \\
        --valuation 2025-12-31 --development estimate \\
        --effective 2026-07-01 --rate-change 2024-10-01=0.12 --fixed 0.08 --variable 0.15
    glmcred indicate totals.csv --triangle losses.csv --effective 2026-07-01 --variable 0.2
    """
    source, prepare = DataSection(path=data, **read), None
    if claims is None:
        if others := [name for name in extracts if name not in _OF_TOTALS]:
            raise click.BadParameter(f"--{others[0].replace('_', '-')} needs CLAIMS.")
        if extracts.get("development") == "estimate":
            raise click.BadParameter("Totals are developed with --triangle.")
        keys |= {name: value[0] if name == "premium" else value for name, value in extracts.items()}
    elif {"key", "amount"} <= set(extracts):
        prepare = Prepare(**extracts)
    else:
        raise click.BadParameter("With CLAIMS, give --key and --amount.")
    spec = Spec(
        data=source,
        claims=None if claims is None else DataSection(path=claims, **read),
        prepare=prepare,
        indication={"indication": IndicationSection(**keys)},
    )
    run_study(spec, out)
