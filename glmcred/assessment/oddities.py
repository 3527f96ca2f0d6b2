"""What looks wrong in a table of policies or claims, before any model is fitted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._messages import counted, listing
from glmcred.expressions.evaluate import kind_of
from glmcred.portfolio.extracts.calendar import LAST_DAY, NO_DATE
from glmcred.table.dates import day_text
from glmcred.table.levels import near_duplicates
from glmcred.table.table import Table

_PLACEHOLDER = re.compile(r"-?9{2,}|-1")
_KEY = re.compile(r"(?i)^id|(id|key|no|number|ref)$|^(policy|client|claim|vehicle)$")
_FEWEST_ROWS = 50


def of_roles(
    table: Table, names: Mapping[str, str], values: Mapping[str, Floats], *, developed: bool = False
) -> Iterator[str]:
    """Of the exposure, the claim counts and the amounts, as far as the table has them."""

    def where(rows: Bools, what: str, advice: str = "") -> Iterator[str]:
        if len(at := np.flatnonzero(rows)):
            text = f"{what} in {counted(len(at), 'row')}: {table.describe_rows(at)}."
            yield f"{text} {advice}".strip()

    advice = {"amount": "These may be recoveries."}
    for role, column in values.items():
        yield from where(np.isnan(column), f"{names[role]} is missing")
        yield from where(np.isinf(column), f"{names[role]} is infinite")
        yield from where(column < 0, f"{names[role]} is negative", advice.get(role, ""))
    exposure, claims, amount = (values.get(role) for role in ("exposure", "claims", "amount"))
    outcome = amount if claims is None else claims
    if exposure is not None:
        if outcome is not None:
            yield from where((exposure == 0) & (outcome > 0), "There are claims on no exposure")
        # Where rows are single policies, hardly any lasts for over a year.
        if 0 < np.mean(long := (exposure > 1.01) & np.isfinite(exposure)) < 0.1:
            yield from where(long, f"{names['exposure']} is over a year")
    if claims is not None and not developed:
        yield from where(
            np.modf(np.abs(claims))[0] > 1e-9, f"{names['claims']} is not a whole number"
        )
    if claims is not None and amount is not None:
        yield from where((claims == 0) & (np.abs(amount) > 0), "There is an amount but no claim")
        nil = "Frequency and severity must count the same claims."
        yield from where((claims > 0) & (amount == 0), "There are claims but no amount", nil)
    if amount is not None and len(paid := amount[amount > 0]) >= _FEWEST_ROWS:
        if (share := paid.max() / paid.sum()) > max(0.05, 20 / len(paid)):
            yield f"One row has {share:.0%} of the whole amount. Consider a cap on large claims."
        sizes, counts = np.unique(paid, return_counts=True)
        if (share := counts.max() / len(paid)) > 0.1:
            yield (
                f"{share:.0%} of the amounts are exactly {sizes[counts.argmax()]:,.10g}. That may "
                "be a standard reserve or an agreed settlement, and not a cost."
            )


def of_rows(table: Table, names: list[str]) -> Iterator[str]:
    """Whole rows that are repeated, unless there are so few kinds of row that many must be."""
    repeated = pd.DataFrame({name: table.labels(name).codes for name in names}).duplicated()
    if 0 < repeated.mean() < 0.3:
        at = np.flatnonzero(repeated)
        yield (
            f"An earlier row is repeated in every column by {counted(len(at), 'row')}: "
            f"{table.describe_rows(at)}."
        )


def is_identifier(table: Table, name: str) -> bool:
    """Text with a level for most rows, or many whole numbers that count off or are so named."""
    levels, kind = len(table.labels(name).levels), kind_of(table, name)
    if len(table) < _FEWEST_ROWS or kind not in ("text", "number"):
        return False
    if kind == "text":
        return levels > 0.5 * len(table)
    values = table.numbers(name)
    if levels < max(0.15 * len(table), 200) or (values % 1 > 0).any():
        return False
    counts_off = np.nanmax(values) - np.nanmin(values) < 1.5 * levels
    return bool(counts_off and levels > 0.5 * len(table)) or bool(_KEY.search(name))


def of_column(table: Table, name: str, claimed: Bools | None) -> Iterator[str]:
    """Of one rating column. `claimed` marks the rows with a claim."""
    codes, levels = table.labels(name)
    if len(levels) + (codes.min() < 0) < 2:
        yield f"{name} is {repr(levels[0]) if levels else 'missing'} in every row."
        return
    if (share := np.mean(codes < 0)) >= 0.05:
        yield f"{name} is missing in {share:.0%} of the rows. A fit can make that a level."
    if is_identifier(table, name):
        yield f"{name} looks like an identifier, with {len(levels):,} different values."
        return
    if kind_of(table, name) == "text":
        yield from _of_text(name, levels)
    elif kind_of(table, name) == "number":
        yield from _of_number(name, table.numbers(name), len(levels))
    elif kind_of(table, name) == "date":
        days = table.dates(name)
        if len(at := np.flatnonzero((days <= NO_DATE) | (days > LAST_DAY))):
            place = table.describe_rows(at)
            yield f"{name} holds {day_text(days[at[0]])} or the like in {place}. It may mean none."
    if claimed is not None and _gives_away(codes + 1, claimed):
        yield f"{name} all but tells which rows have a claim. It may be known only after the claim."


def _of_text(name: str, levels: tuple[str, ...]) -> Iterator[str]:
    if alike := near_duplicates(levels):
        spellings = listing((" and ".join(map(repr, group)) for group in alike), 3)
        yield f"{name} has levels that differ only in case or spacing: {spellings}."


def _of_number(name: str, values: Floats, distinct: int) -> Iterator[str]:
    known = values[~np.isnan(values)]
    if distinct < 5:
        return
    for end in (known.min(), known.max()):
        rest = known[known != end]
        gap = float(np.abs(rest - end).min())
        rows = counted(len(known) - len(rest), "row")
        apart = gap > 0.3 * np.ptp(rest)
        if (apart and (end == 0 or _PLACEHOLDER.fullmatch(f"{end:.15g}"))) or (
            end == -1 and rest.min() >= 0
        ):
            yield f"{name} is {end:.15g} in {rows}, far from any other value. It may mean unknown."
        elif gap > 3 * np.ptp(rest):
            yield (
                f"{name} is {end:,.10g} in {rows}, and otherwise from {rest.min():,.6g} to "
                f"{rest.max():,.6g}."
            )


def _gives_away(codes: Ints, claimed: Bools) -> bool:
    """Whether the levels explain most of the variance in having a claim, beyond their number."""
    rows, hits = group_sum(codes, None), group_sum(codes, claimed.astype(float))
    spare, whole = len(codes) - np.count_nonzero(rows), float(claimed.var())
    if min(claimed.sum(), (~claimed).sum()) < 10 or spare < len(codes) / 2:
        return False
    return bool(np.sum(hits - hits**2 / rows.clip(1)) / spare < 0.3 * whole)
