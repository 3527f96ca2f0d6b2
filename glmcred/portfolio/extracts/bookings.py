"""When each payment, or change of reserve, was booked."""

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.errors import DataError, ModelError
from glmcred.portfolio.extracts.calendar import LAST_DAY, NO_DATE, period_of, period_start
from glmcred.portfolio.extracts.columns import finite_numbers
from glmcred.portfolio.extracts.journal import Journal, Said
from glmcred.portfolio.extracts.keys import column_codes
from glmcred.portfolio.extracts.matching import LATE, OUTSIDE, REASONS, MatchedClaims, Payments
from glmcred.portfolio.extracts.options import CostOptions, CoverOptions
from glmcred.portfolio.extracts.triangles import Bookings
from glmcred.table.carry import last_days
from glmcred.table.dates import day_text
from glmcred.table.table import Table


def incurred(
    claims: Table,
    amount: str,
    reserve: str | None,
    number: str | None,
    journal: Journal,
    *,
    estimated: bool,
) -> Floats:
    """Each row's payment and change of reserve. A row may hold just one of them."""
    paid = finite_numbers(claims, amount)
    if reserve is None:
        return paid
    changes = finite_numbers(claims, reserve)
    # In a triangle, reserves that are never released would all count as still to be paid.
    falls, several = bool((changes < 0).any()), estimated and bool((changes > 0).any())
    if number and not (falls or several):
        codes = column_codes(claims, number)
        several = bool((group_sum(codes[(changes > 0) & (codes >= 0)], None) > 1).any())
    journal.tell(_of_balances, claims.resolve(reserve), falls=falls, several=several)
    return np.where(np.isnan(paid), changes, paid + np.nan_to_num(changes))


def _of_balances(column: str, *, falls: int, several: int) -> Said:
    text = (
        f"Column {column!r} never falls, as a reserve does when a claim is paid. It must hold "
        "each change to the reserve, and not its balance."
    )
    return (text, True) if several and not falls else None


def booked_days(
    claims: Table,
    name: str,
    accident: Floats | None,
    month: tuple[Floats, Floats] | None,
    cover: CoverOptions,
) -> Floats:
    """The days of a column that may hold months. Each must be known, and after its accident."""
    days, column = last_days(claims, name), claims.resolve(name)
    days = np.where((days > NO_DATE) & (days < LAST_DAY), days, np.nan)
    if accident is not None:
        earliest = accident if month is None else month[0]
        if cover.year and claims.has(cover.year):  # The accident may be dated by its year alone.
            years = period_of(np.nan_to_num(accident).astype(np.int32), "year")
            earliest = np.minimum(earliest, period_start(years, "year"))
        if (early := days < earliest).any():
            raise DataError(
                f"Column {column!r} is before the accident in {claims.describe_rows(early)}, such "
                f"as {day_text(days[early][0])} for one on {day_text(accident[early][0])}. Correct "
                "the dates, or check that booked and date are not swapped."
            )
    # A month that the valuation falls in was booked by then.
    return np.where(claims.dates(name) <= cover.window[1], np.minimum(days, cover.window[1]), days)


def check_estimable(
    payments: Payments, cover: CoverOptions, costs: CostOptions, *, dated: bool
) -> None:
    """Refuse to build triangles from extracts that lack what they need."""
    if payments.booked is None or payments.day is None or cover.valuation is None:
        raise ModelError(
            "development='estimate' needs booked, the column of each payment's day; date, that of "
            "the accident; and valuation, the last day that the extract covers."
        )
    year_end = period_of(np.array([cover.valuation, cover.valuation + 1]), "year")
    if not dated and (year_end[0] == year_end[1] or any(p != "year" for p, _ in costs.ladders)):
        raise ModelError("Quarters, or a valuation inside a year, need date, the accident's day.")
    if payments.count is not None and payments.number is not None:
        raise ModelError("development='estimate' takes claim or count, but not both.")


def on_claims(
    payments: Payments, claims: MatchedClaims, reason: Ints, first_rows: Ints
) -> Bookings:
    """The matched payments, each with the position of its claim."""
    assert payments.booked is not None
    if (unknown := np.isnan(payments.booked) & (reason == 0) & (payments.amount != 0)).any():
        raise DataError(
            f"A payment has no day of booking in {payments.table.describe_rows(unknown)}, so it "
            "has no place in a triangle. Fill it in."
        )
    if payments.count is not None:  # Each of a row's claims has one payment, its share of the row.
        rows, claim, amount = claims.row, np.arange(len(claims.row)), claims.amount
    else:
        place, rows = np.zeros(len(reason), dtype=np.intp), np.flatnonzero(reason == 0)
        place[claims.row] = np.arange(len(claims.row))
        claim, amount = place[first_rows[rows]], payments.amount[rows]
    day = np.where(np.isnan(booked := payments.booked[rows]), claims.day[claim], booked)
    return Bookings(claim, day.astype(np.int32), amount)


def without_cover(payments: Payments, reason: Ints) -> tuple[Ints, Floats, Floats]:
    """The peril, day and amount of each payment in the experience that found no cover."""
    excused = [REASONS.index(text) for text in ("", "no amount", OUTSIDE, LATE)]
    rows = np.flatnonzero(reason)
    rows = rows[~np.isin(reason[rows], excused)]
    day = np.full(len(rows), np.nan) if payments.day is None else payments.day[rows]
    return payments.peril[rows], day, payments.amount[rows]
