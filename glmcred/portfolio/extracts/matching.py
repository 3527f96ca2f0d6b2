"""From the rows of a claims extract to claims, each on the row that was on risk."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._messages import counted
from glmcred.errors import DataError
from glmcred.portfolio.extracts.calendar import FIRST_DAY, LAST_DAY, on_timeline
from glmcred.portfolio.extracts.cover import Cover
from glmcred.portfolio.extracts.journal import OPENING, Journal, Said
from glmcred.portfolio.extracts.keys import combined
from glmcred.table.carry import mention
from glmcred.table.origin import Mention
from glmcred.table.table import Table

OUTSIDE, LATE = "outside the experience period", "booked after the valuation"
REASONS = (
    "",
    "no amount",
    "no key",
    "no date",
    OUTSIDE,
    "no such policy",
    "not on risk",
    "peril not covered",
    LATE,
)
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Payments:
    """The rows of the claims extract."""

    table: Table
    places: Ints  # in the whole extract, of which these rows may be a part
    codes: Ints  # of the key
    peril: Ints
    amount: Floats
    day: Floats | None  # NaN where missing; None if the claims have no dates
    number: Ints | None  # codes of the claim's number
    count: Floats | None = None  # the claims that each row sums, if it is not one
    month: tuple[Floats, Floats] | None = None  # first and last day, if some dates are months
    booked: Floats | None = None  # the day of each payment


@dataclass(frozen=True, eq=False)
class MatchedClaims:
    """Matched claims, each the sum of its payments."""

    row: Ints  # its first in the extract
    stretch: Ints
    day: Ints  # the middle of its cover, if the claims have no dates
    peril: Ints
    amount: Floats
    count: Floats  # 1, or 0 for a recovery on a row that counts no claim

    def take(self, chosen: Ints | Bools) -> MatchedClaims:
        return MatchedClaims(*(array[chosen] for array in vars(self).values()))


class Dealer:
    """Deals out the claims that could be on any of several rows, with no chance in it."""

    def __init__(self, everywhere: Ints | None) -> None:
        """`everywhere` has the places of all such claims, if other parts of the keys have some."""
        self.everywhere = everywhere
        self.dealt: Ints | None = None

    def shares(self, places: Ints) -> Floats:
        """A point from 0 to 1 for each claim. The golden ratio's multiples fall evenly."""
        self.dealt = places
        turn = np.searchsorted(places if self.everywhere is None else self.everywhere, places)
        return np.asarray((0.5 + _GOLDEN * turn) % 1)


def match(
    payments: Payments, cover: Cover, covered: list[Bools | None], journal: Journal, dealer: Dealer
) -> tuple[MatchedClaims, Ints, Ints]:
    """The matched claims; and for each row of the extract, the position of its reason in REASONS,
    and that of its claim's first row.

    `covered` says for each peril which rows of the policies insure it; None if all do.
    """
    counts = np.ones(len(payments.codes)) if payments.count is None else payments.count
    journal.cost(OPENING, payments.peril, counts, np.nan_to_num(payments.amount))
    claim, rows = _claims_of(payments)
    codes, peril = payments.codes[rows], payments.peril[rows]
    day = _accident_days(payments, claim, len(rows), journal)
    if day is not None and payments.month is not None and len(cover.stretches.row):
        day = _covered_day(cover, codes, day, *(ends[rows] for ends in payments.month))
    stretch = _on_risk(cover, payments, rows, day, journal, dealer)

    known = np.zeros(max(cover.codes.max(initial=0), codes.max(initial=0)) + 2, dtype=bool)
    known[cover.codes] = True
    insured = np.ones(len(rows), dtype=bool)
    for at, flags in enumerate(covered):
        if flags is not None:
            of_peril = (peril == at) & (stretch >= 0)
            insured[of_peril] = flags[cover.stretches.row[stretch[of_peril]]]
    days = np.full(len(rows), float(cover.options.window[0])) if day is None else day
    since, valuation = cover.options.window
    faults = [codes < 0, np.isnan(days), (days < since) | (days > valuation)]
    faults += [~known[codes], stretch < 0, ~insured]
    reason = np.select(faults, list(range(2, 2 + len(faults))), 0)[claim]
    if payments.booked is not None:
        late = (payments.booked > valuation) & (reason != REASONS.index(OUTSIDE))
        reason[late] = REASONS.index(LATE)
    reason[np.isnan(payments.amount)] = REASONS.index("no amount")
    unmatched = np.flatnonzero(reason)
    for at, text in enumerate(REASONS[1:], 1):
        lost = unmatched[reason[unmatched] == at]
        amounts = np.nan_to_num(payments.amount[lost])
        journal.cost(f"Unmatched: {text}", payments.peril[lost], -counts[lost], -amounts)

    paid = np.flatnonzero(reason == 0)
    paid_on = claim[paid]
    instalments = np.bincount(paid_on, minlength=len(rows))
    kept = np.flatnonzero(instalments)
    if payments.count is None:
        several = np.flatnonzero(instalments > 1)
        further = 1.0 - instalments[several]
        journal.cost("Further payments on one claim", peril[several], further, 0.0 * several)
    # Rounded, so that payments which cancel leave a nil claim and not a speck above zero.
    amount = group_sum(paid_on, payments.amount[paid], len(rows)).round(8)
    first, last = (ends[stretch[kept]] for ends in (cover.stretches.first, cover.stretches.last))
    when = (first + last) // 2 if day is None else day[kept].astype(np.int32)
    one_each = np.ones(len(kept))
    matched = MatchedClaims(rows[kept], stretch[kept], when, peril[kept], amount[kept], one_each)
    if payments.count is None:
        return matched, reason, rows[claim]
    summed = group_sum(paid_on, counts[paid], len(rows))[kept]
    return _singly(matched, summed, payments.table, journal), reason, rows[claim]


def _singly(sums: MatchedClaims, count: Floats, table: Table, journal: Journal) -> MatchedClaims:
    """Rows that sum several claims, as that many claims of equal size."""
    if (uncounted := (count == 0) & (sums.amount > 0)).any():
        raise DataError(
            "The claims have an amount but a count of 0 in "
            f"{table.describe_rows(sums.row[uncounted])}. Add such an amount to the row that "
            "counts its claim."
        )
    journal.doubt(
        "The amounts of {count} with several claims are shared equally among those claims. So "
        "the claims vary less than they really do, and a cap applies to their average.",
        table,
        sums.row[count > 1],
        loud=False,
    )
    parts = np.maximum(count, 1)
    shares = replace(sums, amount=sums.amount / parts, count=count / parts)
    return shares.take(np.repeat(np.arange(len(parts)), parts.astype(np.intp)))


def _covered_day(cover: Cover, codes: Ints, day: Floats, first: Floats, last: Floats) -> Floats:
    """For an accident dated by its month, the day on risk that is nearest to the middle."""
    stretches, rows = cover.stretches, np.flatnonzero((first < last) & ~np.isnan(day))
    owner, middle = cover.codes[stretches.row], day[rows]
    points = on_timeline(codes[rows], middle.astype(np.int32))
    following = np.searchsorted(on_timeline(owner, stretches.first), points, side="right")
    day, distance = day.copy(), np.full(len(rows), np.inf)
    for at in (np.maximum(following - 1, 0), np.minimum(following, len(owner) - 1)):
        near = middle.clip(stretches.first[at], stretches.last[at])
        better = (owner[at] == codes[rows]) & (first[rows] <= near) & (near <= last[rows])
        better &= np.abs(near - middle) < distance
        day[rows[better]], distance[better] = near[better], np.abs(near - middle)[better]
    return day


def _claims_of(payments: Payments) -> tuple[Ints, Ints]:
    """Each payment's claim, and each claim's first row. Numbers may recur under other policies."""
    alone = np.arange(len(payments.codes))
    if payments.number is None:
        return alone, alone
    if (payments.number >= 0).all() and (payments.codes >= 0).all():
        # Usually the number alone tells the claims apart, which spares hashing its combinations.
        first = np.full(payments.number.max(initial=0) + 1, len(alone))
        np.minimum.at(first, payments.number, alone)
        first = first[payments.number]
        if all((part[first] == part).all() for part in (payments.codes, payments.peril)):
            return np.cumsum(first == alone)[first] - 1, np.flatnonzero(first == alone)
    codes = combined([payments.codes, payments.number, payments.peril])
    claim = pd.factorize(np.where(codes < 0, -1 - alone, codes))[0]
    # The claims are numbered as they first appear, so no sort is needed to find where.
    return claim, np.flatnonzero(np.diff(np.maximum.accumulate(claim), prepend=-1))


def _accident_days(payments: Payments, claim: Ints, size: int, journal: Journal) -> Floats | None:
    if payments.day is None:
        return None
    day = np.full(size, np.nan)
    np.fmin.at(day, claim, payments.day)
    journal.doubt(
        "Payments on one claim have different dates ({rows}). The earliest is taken as the date "
        "of the accident.",
        payments.table,
        payments.day > day[claim],
    )
    return day


def _on_risk(
    cover: Cover,
    payments: Payments,
    rows: Ints,
    day: Floats | None,
    journal: Journal,
    dealer: Dealer,
) -> Ints:
    """The stretch of cover that each claim falls in, or -1. `rows` has its first payment."""
    stretches, codes, table = cover.stretches, payments.codes[rows], payments.table
    if not len(stretches.row):
        return np.full(len(codes), -1)
    stretch_keys = cover.codes[stretches.row]
    starts = on_timeline(stretch_keys, stretches.first)
    days = np.full(len(codes), LAST_DAY) if day is None else np.nan_to_num(day, nan=LAST_DAY)
    days = days.clip(FIRST_DAY, LAST_DAY).astype(np.int32)
    # In order, each search starts where the last one ended, and so finds its way in the cache.
    order = np.argsort(points := on_timeline(codes, days))
    stretch = np.empty(len(order), np.intp)
    stretch[order] = np.searchsorted(starts, points[order], side="right") - 1
    hit, before = (stretch >= 0) & (stretch_keys[stretch] == codes), np.maximum(stretch - 1, 0)
    if day is not None:
        hit &= days <= stretches.last[stretch]
    elif (
        several := hit & (stretch > 0) & (stretch_keys[before] == codes)
    ).any() and cover.stated is None:
        raise DataError(
            f"The key of a claim ({table.describe_rows(rows[several])}) belongs to several rows "
            "of the policies. Give date, the column of the accident's date, or add a column to key."
        )
    rivals = np.flatnonzero(hit & (stretch > 0) & (starts[before] == starts[stretch]))
    if len(rivals):
        earned = np.append(0, np.cumsum(cover.exposure(stretches)))
        low, high = np.searchsorted(starts, starts[stretch[rivals]]), stretch[rivals]
        share = dealer.shares(payments.places[rows[rivals]])
        point = earned[low] + share * (earned[high + 1] - earned[low])
        stretch[rivals] = (np.searchsorted(earned, point, side="right") - 1).clip(low, high)
    journal.tell(_of_dealt, claims=mention(table, rows[rivals]))
    return np.where(hit, stretch, -1)


def _of_dealt(*, claims: Mention) -> Said:
    text = (
        f"For {counted(claims.count, 'claim')} ({claims}) the policy has several rows, and no "
        "cover dates say which was on risk. Such claims are dealt out among the rows in proportion "
        "to exposure. To match them, give start and end."
    )
    return (text, True) if claims.count else None
