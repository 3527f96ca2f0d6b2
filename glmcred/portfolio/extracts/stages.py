"""The three stages of `prepare`.

Rows of different keys have nothing to do with each other until claims are developed and their
excess is spread. So a *part*, which holds all the rows of some keys, is first matched alone. The
claims of all the parts are then costed together, and each part is laid out with its costs. In
memory the whole book is one part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Bools, Floats, Ints
from glmcred.errors import DataError
from glmcred.portfolio.extracts import assembly, bookings, checks, cover, matching, tables
from glmcred.portfolio.extracts.calendar import LAST_DAY, NO_DATE
from glmcred.portfolio.extracts.columns import finite_numbers, year_bounds
from glmcred.portfolio.extracts.costs import costs
from glmcred.portfolio.extracts.development import (
    Development,
    estimated_development,
    typed_development,
)
from glmcred.portfolio.extracts.history import ClaimHistory
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.keys import column_codes, key_codes
from glmcred.portfolio.extracts.matching import MatchedClaims
from glmcred.portfolio.extracts.options import CoverOptions
from glmcred.portfolio.extracts.request import Request
from glmcred.portfolio.extracts.triangles import Bookings, EarnedCover
from glmcred.table.carry import carried_frame, last_days
from glmcred.table.table import FACTS, Table

_MOST_CLAIMS = 10**8  # each takes a row; more suggests that count names a column of references


class Elsewhere(NamedTuple):
    """The two things that a part must know of the others."""

    returns: bool = False
    """Whether any change in mid-term has a return premium."""
    dealt: Ints | None = None
    """The places in their extract of all the claims that are dealt out among a policy's rows."""


@dataclass(eq=False)
class MatchedPart:
    """What a part keeps until its claims are costed."""

    earned: cover.Cover
    stretches: cover.Stretches
    policy_columns: tables.Columns
    claim_columns: tables.Columns
    covered: Sequence[Bools | None]
    claims: MatchedClaims
    row: Ints
    unmatched: pd.DataFrame
    set_aside: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Digest:
    """What the costing needs of a part: a few numbers for each claim, and none for a policy."""

    claims: MatchedClaims
    row: Ints
    rows: int
    bookings: Bookings | None
    cover: EarnedCover
    without_cover: tuple[Ints, Floats, Floats]
    dated: bool
    seen: Elsewhere

    @classmethod
    def of_all(cls, parts: Sequence[Digest]) -> Digest:
        """The digest of the parts, laid end to end."""

        def end_to_end(records: Sequence[Any]) -> list[Any]:
            return [np.concatenate(arrays) for arrays in zip(*records, strict=True)]

        rows = np.cumsum([0, *(part.rows for part in parts)])
        claims = np.cumsum([0, *(len(part.row) for part in parts)])
        paid = [
            (part.bookings.claim + before, part.bookings.day, part.bookings.amount)
            for part, before in zip(parts, claims, strict=False)
            if part.bookings
        ]
        dealt = [part.seen.dealt for part in parts if part.seen.dealt is not None]
        return cls(
            MatchedClaims(*end_to_end([list(vars(part.claims).values()) for part in parts])),
            np.concatenate([part.row + before for part, before in zip(parts, rows, strict=False)]),
            int(rows[-1]),
            Bookings(*end_to_end(paid)) if paid else None,
            EarnedCover.of_all([part.cover for part in parts]),
            tuple(end_to_end([part.without_cover for part in parts])),
            parts[0].dated,
            Elsewhere(
                any(part.seen.returns for part in parts),
                np.sort(np.concatenate(dealt)) if dealt else None,
            ),
        )


def match_part(
    request: Request,
    extracts: list[Table],
    journal: Journal,
    places: Ints | None = None,
    elsewhere: Elsewhere | None = None,
) -> tuple[MatchedPart, Digest]:
    """Earn the cover and match the claims.

    `extracts` holds the policies and the claims, and is emptied, so that their memory is freed.
    Of one part among several, `places` has each claim's position in its whole extract.
    """
    claims, policies = (extracts.pop().with_date_order(request.day_first) for _ in range(2))
    covered, alone, elsewhere = request.covered(policies), places is None, elsewhere or Elsewhere()
    policy_codes, claim_codes = key_codes(policies, claims, request.matched_on)
    places = np.arange(len(claims)) if places is None else places
    payments = _payments(request, claims, claim_codes, places, journal)
    spent = [claims.resolve(name) for name in (*request.matched_on, request.amount)]
    references = (*spent[:-1], *([claims.resolve(request.claim)] if request.claim else []))
    spent += [claims.resolve(request.count)] if request.count else []
    pa.default_memory_pool().release_unused()
    policy_frame = carried_frame(policies, request.key, compact=not alone)
    claim_frame = carried_frame(claims, references, compact=not alone)

    earned = cover.Cover(
        policies, policy_frame, policy_codes, request.earning, journal, returns=elsewhere.returns
    )
    if alone:
        check_earns(len(earned.stretches.row), journal)
    if earned.layers is not None and request.covers:
        # An additional premium of 0 leaves a peril insured.
        covered = request.covered(earned.with_earned_premiums())
    dealer = matching.Dealer(elsewhere.dealt)
    matched_rows, reason, first_rows = matching.match(payments, earned, covered, journal, dealer)
    checks.report_unmatched(payments, reason, earned, request.key, journal)
    checks.report_no_claims(payments, journal)
    checks.report_missing_premium(earned, journal)
    checks.report_copies(payments, claim_frame, journal)

    unmatched = tables.with_reasons(claims, claim_frame, reason, matching.REASONS)
    set_aside = tables.with_reasons(policies, policy_frame, earned.reason, cover.REASONS)
    kept = policy_frame.columns if request.kept is None else request.kept
    given = tables.columns_of(policy_frame, [name for name in policy_frame if name not in kept])
    # Let go of the extract as it was read, since the prepared table needs its memory.
    del policies, policy_frame, earned.table
    pa.default_memory_pool().release_unused()

    stretches, row = assembly.final_rows(earned, matched_rows, dated=payments.day is not None)
    claim_columns = tables.columns_of(claim_frame, spent)
    part = MatchedPart(
        earned, stretches, given, claim_columns, covered, matched_rows, row, unmatched, set_aside
    )
    return part, Digest(
        matched_rows,
        row,
        len(stretches.row),
        bookings.on_claims(payments, matched_rows, reason, first_rows)
        if request.pricing.ladders
        else None,
        assembly.earned_cover(earned, stretches, covered),
        bookings.without_cover(payments, reason),
        payments.day is not None,
        Elsewhere(earned.returns, dealer.dealt),
    )


def check_earns(rows: int, journal: Journal) -> None:
    if not rows:
        raise DataError(" ".join(["No row of the policies earns any exposure.", *journal.notes]))


def cost_claims(request: Request, book: Digest, journal: Journal) -> tuple[Floats, ClaimHistory]:
    """Each claim's cost, after development, trend and any cap; and what led to it."""
    claims, earning, pricing = book.claims, request.earning, request.pricing
    if (
        request.date
        and len(claims.day)
        and (earning.start or earning.year)
        and not earning.exposure
    ):
        # Where delays are allowed for, the last days before the valuation are expected to be quiet.
        explained = bool(request.booked or request.reported) and earning.valuation is not None
        checks.report_quiet_ends(book.cover, claims.day, journal, explained=explained)
    factors = Development(*np.ones((2, len(book.row))))
    if book.bookings:
        checks.report_quiet_bookings(book.bookings.day, book.cover.valuation, journal)
        factors = estimated_development(claims, book.bookings, book.cover, pricing, journal)
    elif any(pricing.development + pricing.reported):
        factors = typed_development(claims, book.cover, pricing, journal)
    cost, below_cap = costs(claims, book.row, factors, pricing, journal)
    return cost, ClaimHistory(
        peril=claims.peril,
        day=claims.day,
        paid=claims.amount,
        dated=book.dated,
        development=factors,
        below_cap=below_cap,
        unmatched=book.without_cover,
        cover=earning,
        costs=pricing,
        day_first=request.day_first,
    )


def claim_weights(history: ClaimHistory) -> Floats | None:
    """The number of claims that each stands for; None if every one counts once."""
    return None if (history.development.counts == 1).all() else history.development.counts


def lay_out(
    request: Request, part: MatchedPart, cost: Floats, weight: Floats | None, journal: Journal
) -> dict[str, pd.DataFrame]:
    """The book's four tables by name, given the part's `claim_weights`."""
    claims, row = part.claims, part.row
    part.earned.journal = journal
    policies, rating = assembly.policy_table(
        part.earned, part.stretches, part.policy_columns, part.covered, claims, row, cost, weight
    )
    each = cost if weight is None else cost / weight
    singles = assembly.claim_table(rating, part.claim_columns, claims, row, each, request.perils)
    policies.attrs[FACTS] = singles.attrs[FACTS] = request.facts
    aside = {"unmatched": part.unmatched, "set_aside": part.set_aside}
    return {"policies": policies, "claims": singles, **aside}


def account(
    request: Request, book: Digest, history: ClaimHistory, totals: pd.Series, journal: Journal
) -> dict[str, Any]:
    """The fields of a prepared book beside its tables, whose `assembly.totals` are given."""
    reconciliation, by_peril = assembly.reconciliations(totals, journal)
    return {
        "reconciliation": reconciliation,
        "by_peril": by_peril,
        "notes": journal.notes,
        "key": request.key,
        "perils": request.perils,
        "policy_rows": book.row[book.claims.amount > 0],
        "triangles": history.development.ladders,
        "_history": history,
    }


def _payments(
    request: Request, claims: Table, codes: Ints, places: Ints, journal: Journal
) -> matching.Payments:
    earning, booked = request.earning, request.booked
    day, month = _claim_days(claims, request.date, earning)
    payments = matching.Payments(
        table=claims,
        places=places,
        codes=codes,
        peril=request.peril_codes(claims),
        amount=bookings.incurred(
            claims,
            request.amount,
            request.reserve,
            request.claim,
            journal,
            estimated=bool(request.pricing.ladders),
        ),
        day=day,
        month=month,
        count=_claim_counts(claims, request.count) if request.count else None,
        number=column_codes(claims, request.claim) if request.claim else None,
        booked=bookings.booked_days(claims, booked, day, month, earning) if booked else None,
    )
    if request.pricing.ladders:
        bookings.check_estimable(payments, earning, request.pricing, dated=bool(request.date))
    return payments


def _claim_counts(claims: Table, name: str) -> Floats:
    counts = finite_numbers(claims, name)
    if (wrong := ~((counts >= 0) & (counts == np.floor(counts)))).any():
        raise DataError(
            f"Column {claims.resolve(name)!r} must hold a whole number of claims, 0 or more, but "
            f"does not in {claims.describe_rows(wrong)}."
        )
    if counts.sum() > _MOST_CLAIMS:
        raise DataError(
            f"Column {claims.resolve(name)!r} adds up to {counts.sum():,.0f} claims, "
            "which is too many for counts."
        )
    return counts


def _claim_days(
    claims: Table, date: str | None, options: CoverOptions
) -> tuple[Floats | None, tuple[Floats, Floats] | None]:
    """Each claim's date; and the first and last day that it could be, if some dates are months.

    One that has only a month or a year is put in the middle of what is kept of that.
    """
    if date:
        first, last = claims.dates(date), last_days(claims, date)
        first = np.where((first > NO_DATE) & (first < LAST_DAY), first, np.nan)  # not 9999-12-31
        if not (first < last).any():
            return first, None
    elif options.year is None:
        return None, None
    elif claims.has(options.year):
        first, last = year_bounds(claims, options.year)
    else:
        raise DataError(
            f"The claims have no column {options.year!r}. Give date, the column of the accident's "
            "date, so that each can be matched to its year."
        )
    since, valuation = options.window
    middle = ((np.maximum(first, since) + np.minimum(last, valuation)) // 2).clip(first, last)
    return middle, (first, last) if date else None
