"""What a user should hear about the match of the two extracts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred._messages import counted
from glmcred.portfolio.extracts.calendar import years_covered
from glmcred.portfolio.extracts.cover import Cover
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.keys import near_miss
from glmcred.portfolio.extracts.matching import LATE, OUTSIDE, REASONS, Payments
from glmcred.table.dates import day_text

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which scatters like numbers
_TOO_QUIET = 15  # the claims expected of a time that had none
_BLOCK = 5  # copies in a row, which chance does not bring together
_MANY_COPIES = 0.2  # of the rows; standard reserves on one policy repeat only a few in a hundred


def report_unmatched(
    payments: Payments, reason: Ints, cover: Cover, key: Sequence[str], journal: Journal
) -> None:
    """Say how many claims are in no table and why, and warn unless the user's dates are why."""
    counts = np.bincount(reason, minlength=len(REASONS))
    if not counts[1:].any():
        return
    causes = ", ".join(
        f"{text} {n:,}" for text, n in zip(REASONS, counts, strict=True) if text and n
    )
    amount, whole = np.nansum(payments.amount[reason > 0]), np.nansum(payments.amount)
    share = f", {amount / whole:.1%} of the total" if whole > 0 else ""
    hint = ""
    if counts[REASONS.index("no such policy")]:
        strangers = payments.table.take(reason == REASONS.index("no such policy"))
        hint = next(filter(None, (near_miss(cover.table, strangers, name) for name in key)), "")
    journal.note(
        f"No cover matches {counted(int(counts[1:].sum()), 'row')} of the claims ({causes}), with "
        f"an amount of {amount:,.2f}{share}. They are not fitted; see `unmatched`.{hint}",
        loud=counts[1:].sum() > counts[REASONS.index(OUTSIDE)] + counts[REASONS.index(LATE)],
    )


def report_no_claims(payments: Payments, journal: Journal) -> None:
    """An export that failed often leaves only its header."""
    if not len(payments.codes):
        source = payments.table.source or "The extract of claims"
        journal.note(f"{source} has no rows, so every policy is free of claims.", loud=True)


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
    known, size = [part for part in facts if part is not None], len(payments.codes)
    alike = _maybe_repeated(known)
    copies = alike[frame.take(alike).duplicated().to_numpy()]
    in_a_block = (copies[_BLOCK - 1 :] - copies[: 1 - _BLOCK] == _BLOCK - 1).any()
    pasted, same = in_a_block or len(copies) > _MANY_COPIES * size, "every column"
    if not pasted and payments.day is not None and len(alike) >= 2 * _BLOCK:
        # Each copy of a file may have its own row numbers, or its own date of export.
        repeated = pd.DataFrame({at: part[alike] for at, part in enumerate(known)}).duplicated()
        repeats = alike[repeated.to_numpy() & (payments.amount[alike] != 0)]
        if pasted := len(repeats) > 2 * _MANY_COPIES * size:
            copies, same = repeats, "key, date and amount"
    if len(copies):
        journal.note(
            f"In the claims, {payments.table.describe_rows(copies)} "
            f"{'is' if len(copies) == 1 else 'are each'} the same as an earlier row in {same}. "
            + "The extract, or a part of it, may have been pasted in twice. " * bool(pasted)
            + "All are kept; delete any that is a copy.",
            loud=bool(pasted) or payments.number is not None,
        )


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
        if (rows := np.flatnonzero(np.isnan(premium) & (cover.reason == 0))).size:
            journal.note(
                f"Column {name!r} is missing in {cover.table.describe_rows(rows)}. It stays "
                "missing there, and adds nothing to the total premium.",
                loud=True,
            )


def report_quiet_ends(cover: Cover, days: Ints, journal: Journal, *, delays: bool) -> None:
    """Cover that has not yet run, or that predates the claims extract, would lower every price."""
    first, last = cover.stretches.first, cover.stretches.last
    low, high = int(days.min()), int(days.max())
    inside = years_covered(np.maximum(first, low), np.minimum(last, high)).sum()
    before = years_covered(first, np.minimum(last, low - 1)).sum()
    # Where delays are allowed for, the last days before the valuation are expected to be quiet.
    explained = delays and cover.options.valuation is not None
    after = 0 if explained else years_covered(np.maximum(first, high + 1), last).sum()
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
