"""`prepare`: the steps from two extracts to a book, in their order."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from glmcred._arrays import Bools, Floats, Ints
from glmcred._messages import listing, suggestion
from glmcred.errors import DataError, ModelError
from glmcred.expressions.calendar import day_text
from glmcred.io.data import Data, as_table, some_columns
from glmcred.portfolio.extracts import assembly, bookings, checks, cover, matching, tables
from glmcred.portfolio.extracts.book import PreparedBook
from glmcred.portfolio.extracts.calendar import LAST_DAY, NO_DATE, Period
from glmcred.portfolio.extracts.costs import costs
from glmcred.portfolio.extracts.development import (
    Development,
    estimated_development,
    typed_development,
)
from glmcred.portfolio.extracts.history import ClaimHistory
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.keys import column_codes, key_codes
from glmcred.portfolio.extracts.options import (
    CoverOptions,
    by_peril,
    column_names,
    cost_options,
    optional_day,
)
from glmcred.table.carry import carried_frame, last_days
from glmcred.table.levels import display_order, relabel
from glmcred.table.table import FACTS, Table

ByYear = Mapping[Any, float] | Mapping[str, Mapping[Any, float]]

_MOST_PERILS = 50
_MOST_CLAIMS = 10**8  # each takes a row; more suggests that count names a column of references
_NO_PERIL = "unknown"


def prepare(
    policies: Data,
    claims: Data,
    *,
    key: str | Sequence[str],
    amount: str,
    start: str | None = None,
    end: str | None = None,
    cancelled: str | None = None,
    end_inclusive: bool = True,
    date: str | None = None,
    year: str | None = None,
    exposure: str | None = None,
    period: Period | None = None,
    since: datetime.date | str | None = None,
    valuation: datetime.date | str | None = None,
    premium: str | Sequence[str] = (),
    annual_premium: bool = False,
    additional_premium: bool | None = None,
    claim: str | None = None,
    count: str | None = None,
    booked: str | None = None,
    reserve: str | None = None,
    peril: str | None = None,
    covers: Mapping[str, str] | None = None,
    trend: float | Mapping[str, float] | None = None,
    trend_to: datetime.date | str | None = None,
    development: ByYear | Literal["estimate"] | None = None,
    reported: ByYear | None = None,
    ladder: Mapping[str, Any] | None = None,
    cap: float | Mapping[str, float] | None = None,
    excess: Literal["spread", "exclude"] = "spread",
    recoveries: Literal["spread", "exclude"] = "spread",
    day_first: bool | None = None,
    columns: str | Sequence[str] | None = None,
) -> PreparedBook:
    """Join an extract of policies and an extract of claims into tables that can be fitted.

    Exposure is earned from the cover dates, and each claim goes to the row that was on risk on
    its date. A day that two rows cover counts once, in the row that starts last. Only claims
    above zero are counted, but the amounts add up to the net cost, so that frequency times
    severity reproduces it. Whatever is left out is listed, with the reason.

    Args:
        policies: A frame, file or Parquet folder with a row for each term or change of a policy.
        claims: Likewise, with a row for each claim or payment.
        key: The column or columns that identify an insured vehicle in both extracts.
        amount: The claims' column of amounts. A recovery is negative.
        start: The policies' column of the first day of cover.
        end: Their column of the last day. Where it is empty, cover runs until the policy's next
            row or the valuation date.
        cancelled: Their column of the last day of a policy that ended early.
        end_inclusive: False if `end` and `cancelled` are the first day without cover.
        date: The claims' column of the accident's date. Without it, claims match by key alone.
        year: Instead of cover dates, the policies' column of the calendar year that a row covers.
        exposure: Instead of cover dates, their column of the years that a row earned.
        period: Split the rows by calendar "year", "quarter" or "month", and add that column.
        since: The first day of the experience. Earlier cover and claims are left out.
        valuation: Its last day, up to which the claims are known.
        premium: The policies' column or columns of premium for the row's term. They are replaced
            by the premium earned, and the first is reconciled.
        annual_premium: True if those columns hold the premium for a whole year.
        additional_premium: True if a change in mid-term holds an additional or return premium,
            which adds to its term's. False if its premium replaces the term's from that day. By
            default it replaces it, unless some change has a negative premium.
        claim: The claims' column of the claim's number. Payments that share it are one claim.
        count: The claims' column of the number of claims, where a row sums several.
        booked: The claims' column of the day on which a payment, or a change of reserve, was
            booked. What was booked after the valuation is left out.
        reserve: The claims' column of changes to the case reserve, which add to `amount`.
        peril: The claims' column of the peril. Each peril gets columns of its own. If the
            policies have this column too, a claim matches a row of its peril.
        covers: For a peril that not every policy insures, the policies' column that is true or
            above zero where it is insured.
        trend: The yearly inflation of amounts, such as 0.05, or a rate for each peril.
        trend_to: The date whose prices the amounts are brought to.
        development: The factor to ultimate cost for each accident year, or such factors for each
            peril. Years before the first are fully developed. These raise amounts only. Or
            "estimate", to develop both amounts and counts on triangles of the booked payments.
        reported: The share of each accident year's claims that is reported so far, or such shares
            for each peril. It raises the counts, and the amounts too unless `development` does.
        ladder: For an estimate, choices of `ratemaking.chain_ladder` and the triangles' `period`,
            as in `{"period": "quarter", "Injury": {"tail": 1.05}}`.
        cap: The most that one claim costs, after trend and development, or a cap for each peril.
        excess: Whether to "spread" the cost above the cap over the peril's claims, or "exclude" it.
        recoveries: Whether to "spread" claims below zero over those above, or "exclude" them.
        day_first: Whether the date 01/02/2024 is 1 February, where no other date shows it.
        columns: The policies' columns to keep beside those named above; all by default. With cover
            dates, no others are read from Parquet or from an engine's frame.

    Returns:
        The book, with its `policies`, its single `claims`, the `unmatched` claims and the
        `reconciliation`.

    Raises:
        DataError: If a column is absent or cannot be read, or if the key identifies no row.
        ModelError: If the options contradict each other.

    Examples:
        >>> import glmcred
        >>> policies = {"policy": ["A"], "start": ["2023-07-01"], "end": ["2024-06-30"]}
        >>> claims = {"policy": ["A", "A"], "date": ["2024-02-29"] * 2, "paid": [900, -150]}
        >>> book = glmcred.prepare(
        ...     policies, claims, key="policy", start="start", end="end", date="date",
        ...     amount="paid", period="year",
        ... )
        >>> book.policies[["year", "exposure", "claims", "amount"]].round(3)
           year  exposure  claims  amount
        0  2023     0.504       0     0.0
        1  2024     0.497       1   750.0
    """
    if covers is not None and not isinstance(covers, Mapping):
        raise ModelError('covers must give a column for each peril, as in {"Theft": "has_theft"}.')
    names, premiums = column_names("key", key), column_names("premium", premium)
    needed = [*names, *premiums, start, end, cancelled, year, exposure, *(covers or {}).values()]
    needed += column_names("columns", columns)

    def kept(header: Table) -> list[str]:
        _check_columns(header, "policies", *needed)
        return [header.resolve(name) for name in (*needed, peril) if name and header.has(name)]

    # Without cover dates, any column may be what tells a part of a year from a repeated row.
    narrow = start and columns is not None
    policy_table = some_columns(policies, kept) if narrow else as_table(policies)
    policy_table = policy_table.with_date_order(day_first)
    claim_table = as_table(claims).with_date_order(day_first)
    chosen = kept(policy_table)
    _check_columns(claim_table, "claims", amount, date, claim, count, peril, booked, reserve)
    names = tuple(map(policy_table.resolve, names))
    if not names:
        raise ModelError("key must name the column or columns that the extracts share.")
    if date and len(names) > 1 and not (start or year):
        # A year in the key may be one that the claims have only as a date.
        year = next((name for name in names if not claim_table.has(name)), None)
    year = year and policy_table.resolve(year)
    names = tuple(name for name in names if name != year) or names
    notes = [*_notes_of(policy_table), *_notes_of(claim_table)]
    if not (start or exposure) and policy_table.has("exposure"):
        exposure = "exposure"
        notes.append("The exposure is the policies' own column of that name.")
    earning = CoverOptions(
        start=start,
        end=end,
        cancelled=cancelled,
        end_inclusive=end_inclusive,
        year=year,
        exposure=exposure and policy_table.resolve(exposure),
        period=period,
        since=optional_day("since", since, day_first),
        valuation=optional_day("valuation", valuation, day_first),
        premiums=tuple(map(policy_table.resolve, premiums)),
        annual_premium=annual_premium,
        additional_premium=additional_premium,
    )
    if not (start or year) and (since or valuation):
        raise ModelError("since and valuation need the policies' dates: give start, or year.")
    if not (start or year or date) and not (trend is development is reported is None):
        raise ModelError("trend and development need date, the column of the accident's date.")

    perils, peril_codes, covered = _perils(policy_table, claim_table, peril, covers)
    journal = Journal(perils, notes)
    pricing = cost_options(
        journal,
        development=development,
        reported=reported,
        ladder=ladder,
        trend=trend,
        trend_to=optional_day("trend_to", trend_to, day_first),
        cap=cap,
        excess=excess,
        recoveries=recoveries,
    )
    matched_on = [*names, peril] if peril and policy_table.has(peril) else list(names)
    _check_columns(claim_table, "claims", *names)
    policy_codes, claim_codes = key_codes(policy_table, claim_table, matched_on)
    day, month = _claim_days(claim_table, date, earning)
    payments = matching.Payments(
        table=claim_table,
        codes=claim_codes,
        peril=peril_codes,
        amount=bookings.incurred(claim_table, amount, reserve, claim, journal),
        day=day,
        month=month,
        count=_claim_counts(claim_table, count) if count else None,
        number=column_codes(claim_table, claim) if claim else None,
        booked=bookings.booked_days(claim_table, booked, day, month, earning) if booked else None,
    )
    if pricing.ladders:
        bookings.check_estimable(payments, earning, pricing, dated=bool(date))
    spent = [claim_table.resolve(name) for name in (*matched_on, amount)]
    references = (*spent[:-1], *([claim_table.resolve(claim)] if claim else []))
    pa.default_memory_pool().release_unused()
    policy_frame = carried_frame(policy_table, names)
    claim_frame = carried_frame(claim_table, references)

    earned = cover.Cover(policy_table, policy_frame, policy_codes, earning, journal)
    if not len(earned.stretches.row):
        raise DataError(" ".join(["No row of the policies earns any exposure.", *journal.notes]))
    if earned.layers is not None and covers:  # An additional premium of 0 leaves a peril insured.
        covered = _perils(earned.with_earned_premiums(), claim_table, peril, covers)[2]
    found, reason, first_rows = matching.match(payments, earned, covered, journal)
    checks.report_unmatched(payments, reason, earned, names, journal)
    checks.report_no_claims(payments, journal)
    checks.report_missing_premium(earned, journal)
    checks.report_copies(payments, claim_frame, journal)
    if date and len(found.day) and earned.stated is None:
        checks.report_quiet_ends(earned, found.day, journal, delays=bool(booked or reported))

    unmatched = tables.with_reasons(claim_table, claim_frame, reason, matching.REASONS)
    set_aside = tables.with_reasons(policy_table, policy_frame, earned.reason, cover.REASONS)
    # Let go of the extract as it was read, since the prepared table needs its memory.
    unwanted = [] if columns is None else [name for name in policy_frame if name not in chosen]
    given = tables.columns_of(policy_frame, unwanted)
    del policy_table, policy_frame, earned.table
    pa.default_memory_pool().release_unused()

    stretches, row = assembly.final_rows(earned, found, dated=payments.day is not None)
    factors = Development(*np.ones((2, len(row))))
    if pricing.ladders:
        paid = bookings.on_claims(payments, found, reason, first_rows)
        on_risk = assembly.earned_cover(earned, stretches, covered)
        factors = estimated_development(found, paid, on_risk, pricing, journal)
    elif any(pricing.development + pricing.reported):
        on_risk = assembly.earned_cover(earned, stretches, covered)
        factors = typed_development(found, on_risk, pricing, journal)
    cost = costs(found, row, factors, pricing, journal)
    prepared, rating = assembly.policy_table(
        earned, stretches, given, covered, found, row, cost, factors.counts
    )
    own = tables.columns_of(claim_frame, [*spent, *([claim_table.resolve(count)] if count else [])])
    reconciliation, perils_own = assembly.reconciliations(prepared, earned)
    claim_rows = assembly.claim_table(rating, own, found, row, cost / factors.counts, perils)
    # A tariff that is fitted to these rows takes its basis from this.
    prepared.attrs[FACTS] = claim_rows.attrs[FACTS] = {
        "peril": peril,
        "costs_at": None if pricing.trend_to is None else day_text(pricing.trend_to),
        "trend": dict(zip(perils or ["all"], pricing.trend.tolist(), strict=True)),
        "earned": list(earning.premiums),
    }
    return PreparedBook(
        policies=prepared,
        claims=claim_rows,
        unmatched=unmatched,
        set_aside=set_aside,
        reconciliation=reconciliation,
        by_peril=perils_own,
        notes=journal.notes,
        key=names,
        perils=perils,
        policy_rows=row[found.amount > 0],
        triangles=factors.ladders,
        _history=ClaimHistory(
            peril=found.peril,
            day=found.day,
            paid=found.amount,
            dated=day is not None,
            development=factors,
            unmatched=bookings.without_cover(payments, reason),
            cover=earning,
            costs=pricing,
            day_first=day_first,
        ),
    )


def _check_columns(table: Table, extract: str, *names: str | None) -> None:
    """Refuse an absent column, saying which of the two extracts lacks it."""
    for name in names:
        if name is not None and not table.has(name):
            raise DataError(
                f"The {extract} have no column {name!r}.{suggestion(str(name), table.columns)} "
                f"Their columns are: {listing(table.columns, 20) or 'none'}."
            )


def _notes_of(table: Table) -> list[str]:
    return [f"{table.source}: {note}" for note in table.notes]


def _perils(
    policies: Table, claims: Table, column: str | None, covers: Mapping[str, str] | None
) -> tuple[tuple[str, ...], Ints, list[Bools | None]]:
    """The perils, each claim's, and for each one the rows that insure it, if not all do."""
    if column is None:
        by_peril("covers", covers, (), bool(covers))
        return (), np.zeros(len(claims), dtype=np.intp), []
    codes, levels = claims.labels(column)
    insured = policies.labels(column) if policies.has(column) else None
    unnamed = [_NO_PERIL] if (codes < 0).any() else []
    found = sorted({*levels, *(insured.levels if insured else ()), *unnamed})
    perils = tuple(found[at] for at in display_order(found))
    if len(perils) > _MOST_PERILS:
        raise DataError(
            f"Column {column!r} has {len(perils):,} values ({listing(perils)}), too many for "
            f"perils. Group them into at most {_MOST_PERILS}."
        )
    tables.peril_suffixes(perils)
    covered: list[Bools | None] = []
    for name, flag in zip(perils, by_peril("covers", covers, perils, bool(covers)), strict=False):
        flags = policies.numbers(flag) > 0 if flag else None
        if insured:
            own = np.array([*(level == name for level in insured.levels), False])[insured.codes]
            flags = own if flags is None else flags & own
        covered.append(flags)
    names = [*levels, _NO_PERIL]
    return perils, relabel(codes % len(names), names, perils).codes.astype(np.intp), covered


def _claim_counts(claims: Table, name: str) -> Floats:
    counts = cover.finite_numbers(claims, name)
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
        first, last = cover.year_bounds(claims, options.year)
    else:
        raise DataError(
            f"The claims have no column {options.year!r}. Give date, the column of the accident's "
            "date, so that each can be matched to its year."
        )
    since, valuation = options.window
    middle = ((np.maximum(first, since) + np.minimum(last, valuation)) // 2).clip(first, last)
    return middle, (first, last) if date else None
