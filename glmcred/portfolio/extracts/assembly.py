"""Putting the earned cover and the matched claims together as the book's tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Bools, Floats, Ints
from glmcred.errors import ModelError
from glmcred.portfolio.extracts import tables
from glmcred.portfolio.extracts.calendar import period_of
from glmcred.portfolio.extracts.cover import Cover, Stretches
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.matching import MatchedClaims
from glmcred.portfolio.extracts.options import CoverOptions
from glmcred.portfolio.extracts.tables import Columns
from glmcred.portfolio.extracts.triangles import EarnedCover

_OF_CLAIMS = ("claims", "amount")


def final_rows(earned: Cover, claims: MatchedClaims, *, dated: bool) -> tuple[Stretches, Ints]:
    """The stretches in the extract's order and split by period, and each claim's among them."""
    period = earned.options.period if earned.options.start else None
    order = np.argsort(earned.stretches.row, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    stretches, offsets = earned.stretches.take(order).split(period)
    row = offsets[place[claims.stretch]]
    if period:
        if not dated and len(stretches.row) > len(order):
            raise ModelError(
                f"Some cover runs through more than one {period}, so period needs date, the "
                "column of the accident's date."
            )
        row += period_of(claims.day, period) - period_of(stretches.first[row], period)
        earned.record(f"Split by {period}", stretches)
    return stretches, row


def earned_cover(
    earned: Cover, stretches: Stretches, covered: Sequence[Bools | None]
) -> EarnedCover:
    """What the development of claims needs to know of the cover."""
    options, exposure = earned.options, earned.exposure(stretches)
    premiums = [earned.premium(name, stretches, exposure) for name in options.premiums[:1]]
    by_row = EarnedCover(
        first=stretches.first,
        last=stretches.last,
        rows=np.ones(len(exposure)),
        exposure=exposure,
        premium=premiums[0] if premiums else None,
        by_peril=[
            exposure if flags is None else exposure * flags[stretches.row] for flags in covered
        ],
        dated=bool(options.start or options.year),
        valuation=options.window[1],
    )
    return EarnedCover.of_all([by_row])


def policy_table(
    earned: Cover,
    stretches: Stretches,
    extract: Columns,
    covered: Sequence[Bools | None],
    claims: MatchedClaims,
    row: Ints,
    cost: Floats,
    weight: Floats | None,
) -> tuple[pd.DataFrame, Columns]:
    """The prepared policies, and those of their columns that a single claim inherits.

    A claim counts as its `weight`, which allows for those that are not yet reported.
    The columns of `extract` are used up one by one, so that no two copies of it are held.
    """
    options, journal = earned.options, earned.journal
    replaced = list(options.premiums)
    if options.exposure and options.exposure.casefold() == "exposure":
        replaced.append(options.exposure)
    given: Columns = []
    while extract:
        name, array = extract.pop(0)
        if name not in replaced:
            given.append((name, array.take(stretches.row)))
        del array
        pa.default_memory_pool().release_unused()

    periods = tables.period_columns(stretches, options.period) if options.start else {}
    suffixes, exposure = tables.peril_suffixes(journal.perils), earned.exposure(stretches)
    sums = {name: earned.premium(name, stretches, exposure) for name in options.premiums}
    sums |= tables.exposure_columns(exposure, stretches.row, covered, suffixes)
    counts = claims.amount > 0 if weight is None else (claims.amount > 0) * weight
    sums |= tables.claim_columns(row, len(exposure), counts, cost, claims.peril, suffixes)
    policies = tables.joined(given, periods | sums, journal)
    return policies, tables.columns_of(policies, list(sums))


def claim_table(
    rating: Columns,
    extract: Columns,
    claims: MatchedClaims,
    row: Ints,
    cost: Floats,
    perils: Sequence[str],
) -> pd.DataFrame:
    """The claims above zero, each with its policy's columns and those of its first payment."""
    counts = claims.amount > 0
    claims, row, cost = claims.take(counts), row[counts], cost[counts]
    shared = {name.casefold() for name, _ in rating}
    given = [(name, array.take(row)) for name, array in rating]
    given += [
        (f"claim_{name}" if name.casefold() in shared else name, array.take(claims.row))
        for name, array in extract
    ]
    each, suffixes = np.arange(len(row)), tables.peril_suffixes(perils)
    figures = tables.claim_columns(each, len(row), each >= 0, cost, claims.peril, suffixes)
    return tables.joined(given, {"paid": claims.amount} | figures)


def totals(policies: pd.DataFrame, options: CoverOptions, perils: Sequence[str]) -> pd.Series:
    """The sums of a finished table, which close its reconciliation."""
    sums = {"rows": len(policies), "exposure": policies["exposure"].sum()}
    if options.premiums:
        sums["premium"] = policies[options.premiums[0]].sum()
    for suffix in ("", *tables.peril_suffixes(perils)):
        sums |= {name + suffix: policies[name + suffix].sum() for name in _OF_CLAIMS}
    return pd.Series(sums, dtype=np.float64)


def reconciliations(
    sums: pd.Series, journal: Journal
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """The whole book's and each peril's, closed by its `totals`."""
    pairs = enumerate(zip(journal.perils, tables.peril_suffixes(journal.perils), strict=True))
    by_peril = {
        peril: journal.frame({name: sums[name + suffix] for name in _OF_CLAIMS}, at)
        for at, (peril, suffix) in pairs
    }
    return journal.frame(sums.iloc[: len(sums) - 2 * len(by_peril)].to_dict()), by_peril
