"""What a user should hear about the match of the two extracts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred._messages import counted
from glmcred.portfolio.extracts.calendar import years_covered
from glmcred.portfolio.extracts.cover import Cover
from glmcred.portfolio.extracts.journal import Journal, Said
from glmcred.portfolio.extracts.keys import near_miss
from glmcred.portfolio.extracts.matching import LATE, OUTSIDE, REASONS, Payments
from glmcred.portfolio.extracts.triangles import EarnedCover
from glmcred.table.carry import mention
from glmcred.table.dates import day_text
from glmcred.table.origin import Mention

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which scatters like numbers
_RECENT_DAYS = 365  # A year of bookings shows every kind of pause that is usual.
_HOLIDAY_DAYS = 4  # A long weekend can stop the bookings of any book.
_TOO_QUIET = 15  # the claims expected of a time that had none
_BLOCK = 5  # copies in a row, which chance does not bring together
_MANY_COPIES = 0.2  # of the rows; standard reserves on one policy repeat only a few in a hundred


def report_unmatched(
    payments: Payments, reason: Ints, cover: Cover, key: Sequence[str], journal: Journal
) -> None:
    """Say how many claims are in no table and why, and warn unless the user's dates are why."""
    counts = np.bincount(reason, minlength=len(REASONS))
    hints = []
    if counts[REASONS.index("no such policy")]:
        strangers = payments.table.take(reason == REASONS.index("no such policy"))
        hints = [near_miss(cover.table, strangers, name) for name in key]
    amount, whole = np.nansum(payments.amount[reason > 0]), np.nansum(payments.amount)
    journal.tell(_of_unmatched, counts=counts, amount=amount, whole=whole, hints=hints)


def _of_unmatched(*, counts: Ints, amount: float, whole: float, hints: list[str]) -> Said:
    if not counts[1:].any():
        return None
    causes = ", ".join(
        f"{text} {n:,}" for text, n in zip(REASONS, counts, strict=True) if text and n
    )
    share = f", {amount / whole:.1%} of the total" if whole > 0 else ""
    return (
        f"No cover matches {counted(int(counts[1:].sum()), 'row')} of the claims ({causes}), with "
        f"an amount of {amount:,.2f}{share}. They are not fitted; see `unmatched`."
        + next(filter(None, hints), "")
    ), counts[1:].sum() > counts[REASONS.index(OUTSIDE)] + counts[REASONS.index(LATE)]


def report_no_claims(payments: Payments, journal: Journal) -> None:
    """An export that failed often leaves only its header."""
    source = payments.table.source or "The extract of claims"
    journal.tell(_of_no_claims, source, rows=len(payments.codes))


def _of_no_claims(source: str, *, rows: int) -> Said:
    return None if rows else (f"{source} has no rows, so every policy is free of claims.", True)


def report_copies(payments: Payments, frame: pd.DataFrame, journal: Journal) -> None:
    """Two equal payments can be real, so they are pointed out and both are kept."""
    facts = [
        payments.codes,
        payments.amount,
        payments.day,
        payments.peril,
        payments.number,
        payments.booked,
    ]
    known = [part for part in facts if part is not None]
    alike = _maybe_repeated(known)
    copies, repeats = alike[frame.take(alike).duplicated().to_numpy()], alike[:0]
    if payments.day is not None and len(alike):
        # Each copy of a file may have its own row numbers, or its own date of export.
        repeated = pd.DataFrame({at: part[alike] for at, part in enumerate(known)}).duplicated()
        repeats = alike[repeated.to_numpy() & (payments.amount[alike] != 0)]
    journal.tell(
        _of_copies,
        payments.number is not None,
        copies=mention(payments.table, copies),
        places=[payments.places[copies]],
        repeats=mention(payments.table, repeats),
        alike=len(alike),
        rows=len(payments.codes),
    )


def _of_copies(
    numbered: bool, *, copies: Mention, places: list[Ints], repeats: Mention, alike: int, rows: int
) -> Said:
    ordered = np.sort(np.concatenate(places))
    in_a_block = (ordered[_BLOCK - 1 :] - ordered[: 1 - _BLOCK] == _BLOCK - 1).any()
    pasted, same = bool(in_a_block) or copies.count > _MANY_COPIES * rows, "every column"
    if not pasted and alike >= 2 * _BLOCK and repeats.count > 2 * _MANY_COPIES * rows:
        pasted, copies, same = True, repeats, "key, date and amount"
    if not copies.count:
        return None
    return (
        f"In the claims, {copies} {'is' if copies.count == 1 else 'are each'} the same as an "
        f"earlier row in {same}. "
        + "The extract, or a part of it, may have been pasted in twice. " * pasted
        + "All are kept; delete any that is a copy."
    ), pasted or numbered


def _maybe_repeated(columns: Sequence[Floats | Ints]) -> Ints:
    """The rows that may equal another. Sorting one number for each is far quicker than hashing."""
    marks = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        marks ^= (marks >> np.uint64(32)) + column.astype(np.float64).view(np.uint64)
        marks *= _MIXER
    ordered = np.sort(marks)
    return np.flatnonzero(pd.Series(marks).isin(ordered[1:][ordered[1:] == ordered[:-1]]))


def report_missing_premium(cover: Cover, journal: Journal) -> None:
    """A row without its premium still earns exposure and claims, which raises the loss ratio."""
    for name, premium in cover.premiums.items():
        journal.doubt(
            f"Column {name!r} is missing in {{rows}}. It stays missing there, and adds nothing to "
            "the total premium.",
            cover.table,
            np.isnan(premium) & (cover.reason == 0),
        )


def report_quiet_ends(cover: EarnedCover, days: Ints, journal: Journal, *, explained: bool) -> None:
    """Cover that has not yet run, or that predates the claims extract, would lower every price."""
    first, last = cover.first, cover.last
    low, high = int(days.min()), int(days.max())
    inside = cover.rows @ years_covered(np.maximum(first, low), np.minimum(last, high))
    before = cover.rows @ years_covered(first, np.minimum(last, low - 1))
    after = 0 if explained else cover.rows @ years_covered(np.maximum(first, high + 1), last)
    for years, side, day, option in (
        (before, "before the first", low, "start later than the cover, give since"),
        (after, "after the last", high, "end earlier than the cover, give valuation"),
    ):
        if len(days) * years > _TOO_QUIET * inside and len(np.unique(days)) > _TOO_QUIET:
            journal.note(
                f"{years / (before + inside + after):.1%} of the cover lies {side} claim, of "
                f"{day_text(day)}, which lowers the frequency. If the claims {option}.",
                loud=True,
            )


def report_quiet_bookings(days: Ints, valuation: int, journal: Journal) -> None:
    """A latest diagonal that stops short of the valuation would be developed too little."""
    last = int(days.max())
    recent = np.unique(days[days > last - _RECENT_DAYS])
    # Payments are often booked in weekly or monthly runs, so a gap is set against the earlier ones.
    if len(recent) > 2 and valuation - last > 2 * max(np.diff(recent).max(), _HOLIDAY_DAYS):
        journal.note(
            f"The last payment was booked on {day_text(last)}, {valuation - last} days before the "
            "valuation. If the claims were extracted then, give that day as valuation, or the "
            "latest years are too low.",
            loud=True,
        )
