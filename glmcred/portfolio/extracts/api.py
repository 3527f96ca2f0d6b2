"""`prepare`: the steps from two extracts to a book, in their order."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from glmcred._files import PathLike
from glmcred.errors import ModelError
from glmcred.io.batches import Batches, open_batches
from glmcred.io.data import Data, as_table, some_columns
from glmcred.portfolio.extracts import assembly, stages
from glmcred.portfolio.extracts.book import PreparedBook
from glmcred.portfolio.extracts.calendar import Period
from glmcred.portfolio.extracts.in_parts import check_folder, prepare_into
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.options import (
    CoverOptions,
    by_peril,
    column_names,
    cost_options,
    optional_day,
)
from glmcred.portfolio.extracts.request import Request, check_columns, ordered_perils, perils_in
from glmcred.table.table import Table

ByYear = Mapping[Any, float] | Mapping[str, Mapping[Any, float]]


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
    into: PathLike | None = None,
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
        into: A folder to write the book to, as Parquet. Parquet extracts and an engine's frames
            are then never held whole, and the work on Spark's frames runs in Spark.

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
        check_columns(header, "policies", *needed)
        return [header.resolve(name) for name in (*needed, peril) if name and header.has(name)]

    # Without cover dates, any column may be what tells a part of a year from a repeated row.
    narrow = start and columns is not None
    folder = None if into is None else check_folder(into, (policies, claims))
    lazy_policies, lazy_claims = _batches(policies, claims) if folder else (None, None)
    if lazy_policies:
        lazy_policies = (
            lazy_policies.select(kept(lazy_policies.header)) if narrow else lazy_policies
        )
        policy_table = lazy_policies.header
    else:
        policy_table = some_columns(policies, kept) if narrow else as_table(policies)
    policy_table = policy_table.with_date_order(day_first)
    claim_table = lazy_claims.header if lazy_claims else as_table(claims)
    chosen = kept(policy_table)
    check_columns(claim_table, "claims", amount, date, claim, count, peril, booked, reserve)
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

    named = _perils(lazy_claims or claim_table, peril, claims=True)
    if peril and policy_table.has(peril):
        named |= _perils(lazy_policies or policy_table, peril, claims=False)
    perils = ordered_perils(named, peril)
    by_peril("covers", covers, perils, bool(covers))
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
    check_columns(claim_table, "claims", *names)
    request = Request(
        key=names,
        matched_on=[*names, peril] if peril and policy_table.has(peril) else names,
        amount=amount,
        date=date,
        claim=claim,
        count=count,
        booked=booked,
        reserve=reserve,
        peril=peril,
        perils=perils,
        covers=covers,
        reported=bool(reported),
        kept=None if columns is None else chosen,
        day_first=day_first,
        earning=earning,
        pricing=pricing,
    )
    if folder:
        given = lazy_policies or policy_table, lazy_claims or claim_table
        return prepare_into(folder, request, *given, journal)
    extracts = [policy_table, claim_table]
    del policy_table, claim_table
    part, book = stages.match_part(request, extracts, journal)
    cost, history = stages.cost_claims(request, book, journal)
    frames = stages.lay_out(request, part, cost, stages.claim_weights(history), journal)
    totals = assembly.totals(frames["policies"], earning, perils)
    return PreparedBook(**frames, **stages.account(request, book, history, totals, journal))


def _batches(policies: Data, claims: Data) -> tuple[Batches | None, Batches | None]:
    """Each extract that can stay where it is. The claims can only if they lie with the policies."""
    first = open_batches(policies)
    second = first and open_batches(claims)
    together = first and second and (first.engine == "Spark") == (second.engine == "Spark")
    return first, second if together else None


def _perils(extract: Batches | Table, column: str | None, *, claims: bool) -> set[str]:
    if column is None or (isinstance(extract, Batches) and not extract.rows):
        return set()
    if isinstance(extract, Table):
        return perils_in(extract, column, claims=claims)
    return extract.select([column]).folded(
        lambda batch: perils_in(batch.table(), column, claims=claims), set.union, "Finding perils"
    )


def _notes_of(table: Table) -> list[str]:
    return [f"{table.source}: {note}" for note in table.notes]
