"""What `prepare` was asked for, checked against the extracts' headers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Ints
from glmcred._messages import listing, suggestion
from glmcred.errors import DataError
from glmcred.expressions.calendar import day_text
from glmcred.portfolio.extracts.options import CostOptions, CoverOptions, by_peril
from glmcred.portfolio.extracts.tables import peril_suffixes
from glmcred.table.levels import display_order, relabel
from glmcred.table.table import Table

_MOST_PERILS = 50  # Each adds three columns; more suggests a column of free text.
_NO_PERIL = "unknown"


@dataclass(frozen=True, kw_only=True)
class Request:
    """The same for every part of the keys."""

    key: tuple[str, ...]
    matched_on: Sequence[str]
    """The key, and the peril if the policies have it too."""
    amount: str
    date: str | None
    claim: str | None
    count: str | None
    booked: str | None
    reserve: str | None
    peril: str | None
    perils: tuple[str, ...]
    covers: Mapping[str, str] | None
    reported: bool
    kept: Sequence[str] | None
    """The policies' columns to keep, if not all."""
    day_first: bool | None
    earning: CoverOptions
    pricing: CostOptions

    @property
    def facts(self) -> dict[str, Any]:
        """A tariff that is fitted to the book takes its basis from these."""
        pricing = self.pricing
        return {
            "peril": self.peril,
            "costs_at": None if pricing.trend_to is None else day_text(pricing.trend_to),
            "trend": dict(zip(self.perils or ["all"], pricing.trend.tolist(), strict=True)),
            "earned": list(self.earning.premiums),
        } | ({"developed": True} if pricing.ladders or any(pricing.reported) else {})

    def peril_codes(self, claims: Table) -> Ints:
        """Each claim's position among the perils."""
        if self.peril is None:
            return np.zeros(len(claims), dtype=np.intp)
        codes, levels = claims.labels(self.peril)
        names = [*levels, _NO_PERIL]
        return relabel(codes % len(names), names, self.perils).codes.astype(np.intp)

    def covered(self, policies: Table) -> list[Bools | None]:
        """For each peril, the rows that insure it, if not all do."""
        flagged = by_peril("covers", self.covers, self.perils, bool(self.covers))
        insured = policies.labels(self.peril) if self.peril and policies.has(self.peril) else None
        covered: list[Bools | None] = []
        for name, flag in zip(self.perils, flagged, strict=False):
            flags = policies.numbers(flag) > 0 if flag else None
            if insured:
                in_row = np.array([*(level == name for level in insured.levels), False])[
                    insured.codes
                ]
                flags = in_row if flags is None else flags & in_row
            covered.append(flags)
        return covered


def perils_in(table: Table, column: str, *, claims: bool) -> set[str]:
    """The perils that some rows of either extract name."""
    codes, levels = table.labels(column)
    return {*levels, *([_NO_PERIL] if claims and (codes < 0).any() else [])}


def ordered_perils(names: set[str], column: str | None) -> tuple[str, ...]:
    """The perils in the order in which they are shown."""
    alphabetical = sorted(names)
    perils = tuple(alphabetical[at] for at in display_order(alphabetical))
    if len(perils) > _MOST_PERILS:
        raise DataError(
            f"Column {column!r} has {len(perils):,} values ({listing(perils)}), too many for "
            f"perils. Group them into at most {_MOST_PERILS}."
        )
    peril_suffixes(perils)
    return perils


def check_columns(table: Table, extract: str, *names: str | None) -> None:
    """Refuse an absent column, saying which of the two extracts lacks it."""
    for name in names:
        if name is not None and not table.has(name):
            raise DataError(
                f"The {extract} have no column {name!r}.{suggestion(str(name), table.columns)} "
                f"Their columns are: {listing(table.columns, 20) or 'none'}."
            )
