"""Experience that comes as a prepared book."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import listing
from glmcred.errors import DataError, ModelError
from glmcred.expressions.calendar import YEAR
from glmcred.io.data import as_table
from glmcred.portfolio.extracts.book import PreparedBook, history_of
from glmcred.portfolio.extracts.calendar import period_of, period_start
from glmcred.portfolio.extracts.history import ClaimHistory
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.options import by_peril
from glmcred.portfolio.extracts.tables import peril_suffixes
from glmcred.ratemaking.experience import (
    ALL,
    Experience,
    LatestPolicies,
    PerilExperience,
    SingleClaims,
)
from glmcred.ratemaking.prices import premium_before_tax
from glmcred.ratemaking.rate_history import RateHistory, parallelogram
from glmcred.ratemaking.rerating import RowDates, usual_term, written_dates
from glmcred.ratemaking.timeline import in_years, years_of
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff


class _Years:
    """The rows' cover, cut at each new calendar year."""

    def __init__(self, dates: RowDates) -> None:
        first, last = period_of(dates.first, "year"), period_of(dates.last, "year")
        parts = last - first + 1
        self.row = np.repeat(np.arange(len(parts)), parts)
        number = (first - np.cumsum(parts) + parts)[self.row] + np.arange(len(self.row))
        opening = np.maximum(dates.first[self.row], period_start(number, "year"))
        closing = np.minimum(dates.last[self.row] + 1, period_start(number + 1, "year"))
        self.share = (closing - opening) / (dates.last - dates.first + 1)[self.row]
        days = years_of(np.arange(opening.min(), closing.max() + 1))
        self.start, self.end = days[opening - opening.min()], days[closing - opening.min()]
        self.years: Ints = 1970 + np.flatnonzero(np.bincount(number - first.min())) + first.min()
        self.place = np.searchsorted(self.years - 1970, number)

    def sum(self, values: Floats, factors: Floats | float = 1.0) -> Floats:
        """The rows' values by year, times any factor for each part of a row."""
        return group_sum(self.place, values[self.row] * self.share * factors, len(self.years))


def from_book(
    book: PreparedBook,
    journal: Journal,
    *,
    premium: str | None,
    perils: Sequence[str] | None,
    rates: RateHistory,
    laws: RateHistory,
    current: Tariff | None,
    months: float | None,
    mix: Any,
) -> Experience:
    """The book's totals by calendar and accident year, with each policy at today's rates."""
    history, table = history_of(book), as_table(book.policies)
    cover, table = history.cover, table.with_date_order(history.day_first)
    if not ((cover.start or cover.year) and history.dated):
        raise ModelError(
            "An indication needs dates. Prepare the book with start and date, or year."
        )
    parts = _Years(RowDates.of(table, cover))
    exposure, months = table.numbers("exposure"), months or usual_term(table, cover)
    term = in_years("months", months)
    earned = _earned_premium(table, premium, history, journal)

    factors: Floats | float = 1.0
    todays, method = earned, ""
    if current is not None:
        todays = premium_before_tax(current, table) * exposure
        method = "pricing each policy with the current tariff"
    elif earned is not None and (len(rates.dates) or len(laws.dates)):
        if cover.start:
            written = written_dates(table, book.key, cover, months)[parts.row]
            factors = (
                rates.today * laws.today / rates.at(written) / laws.mean(parts.start, parts.end)
            )
            method = "re-rating each policy from the start of its term"
        else:
            firsts = np.unique(parts.place, return_index=True)[1]
            spans = zip(parts.start[firsts], parts.end[firsts], strict=True)
            yearly = [parallelogram(rates, laws, term, (a - term, b), (a, b)) for a, b in spans]
            factors, method = np.array(yearly)[parts.place], "the parallelogram method"

    names = book.perils or (ALL,)
    by_peril("perils", dict.fromkeys(perils or ()), book.perils, bool(perils))
    exposures = [table.numbers(f"exposure{s}") for s in peril_suffixes(book.perils) or [""]]
    chosen = [at for at, name in enumerate(names) if not perils or name in perils]
    latest = np.unique(parts.row[parts.place == len(parts.years) - 1])
    row_factors = group_sum(parts.row, parts.share * factors, len(table))
    total = parts.sum(exposure)
    todays_total = None if todays is None else parts.sum(todays, factors)
    if todays_total is not None and (todays_total <= 0).any():
        raise DataError(f"No premium was earned in {listing(parts.years[todays_total <= 0])}.")
    if not (history.development.ladders or any(history.costs.development + history.costs.reported)):
        journal.note(
            "The claims are not developed, so the indication is too low if any are still open or "
            "unreported. Prepare the book with development, which is 1 for a finished year.",
            loud=True,
        )
    return Experience(
        years=parts.years,
        middle=parts.sum(exposure, (parts.start + parts.end) / 2) / total,
        exposure=total,
        premium=todays_total if earned is None else parts.sum(earned),
        todays_premium=todays_total,
        term=term,
        perils=[_peril(history, at, names[at], parts, exposures[at], journal) for at in chosen],
        on_level_method=method,
        ladders={k: v for k, v in book.triangles.items() if not perils or k[0] in perils},
        mix={
            names[at]: _expected(tariffs, names[at], table, exposures[at], parts)
            for at, tariffs in enumerate(
                by_peril("mix", mix, book.perils, isinstance(mix, Mapping))
            )
            if at in chosen and tariffs is not None
        },
        latest=LatestPolicies(
            book.policies.iloc[latest], None if todays is None else (todays * row_factors)[latest]
        ),
    )


def _earned_premium(
    table: Table, name: str | None, history: ClaimHistory, journal: Journal
) -> Floats | None:
    known = history.cover.premiums
    if name is not None and table.resolve(name) not in known:
        raise ModelError(
            f"The column {name!r} was not earned by prepare. Name it there too, in premium."
        )
    if not known:
        return None
    earned, exposure = table.numbers(name or known[0]), table.numbers("exposure")
    if (absent := np.isnan(earned)).all():
        raise DataError(f"Column {name or known[0]!r} holds no premium.")
    if absent.any():
        journal.note(
            f"{exposure[absent].sum() / exposure.sum():.2%} of the exposure has no premium, but "
            "its claims count. It is taken to pay the average of the rest.",
            loud=True,
        )
    return np.where(absent, exposure * np.nansum(earned) / exposure[~absent].sum(), earned)


def _peril(
    history: ClaimHistory, at: int, name: str, parts: _Years, exposure: Floats, journal: Journal
) -> PerilExperience:
    costs, development, size = history.costs, history.development, len(parts.years)
    rows = np.flatnonzero(history.peril == at)
    if not costs.spread_recoveries:
        rows = rows[history.paid[rows] > 0]
    paid, day, weight = history.paid[rows], history.day[rows], development.counts[rows]
    year = np.searchsorted(parts.years - 1970, period_of(day, "year"))
    cost = paid * development.amounts[rows] / weight
    known, developed = group_sum(year, paid, size), group_sum(year, cost * weight, size)
    cap = float(costs.cap[at]) if np.isfinite(costs.cap[at]) else None
    if cap and not costs.spread_excess:
        ahead = 0 if costs.trend_to is None else (costs.trend_to - day) / YEAR
        cost = np.minimum(cost, cap / (1 + costs.trend[at]) ** ahead)
        journal.note(f"The cost of {name} claims above {cap:,.0f} is left out, as in the book.")

    covariance = np.zeros((size, size))
    if at in development.covariances:
        frame = development.covariances[at].reindex(index=parts.years, columns=parts.years)
        covariance = frame.fillna(0.0).to_numpy()
    unplaced = [development.unplaced.get((at, int(each)), 0.0) for each in parts.years]
    return PerilExperience(
        name=name,
        exposure=parts.sum(exposure),
        known=known,
        losses=group_sum(year, cost * weight, size) + unplaced,
        reported=group_sum(year, 1.0 * (paid > 0), size),
        claims=group_sum(year, weight * (paid > 0), size),
        factor_covariance=covariance,
        singles=SingleClaims(year, cost, weight),
        unmatched=_unmatched_share(history, at, parts.years, known, developed),
        cap=cap if costs.spread_excess else None,
        typed_trend=None if costs.trend_to is None else float(costs.trend[at]),
    )


def _unmatched_share(
    history: ClaimHistory, at: int, years: Ints, known: Floats, developed: Floats
) -> float:
    """Unmatched payments are developed like the matched ones of their year, or of all years."""
    peril, day, amount = (part[history.unmatched[0] == at] for part in history.unmatched)
    if not (len(peril) and known.sum() > 0 and developed.sum() > 0):
        return 0.0
    overall = developed.sum() / known.sum()
    factors = np.append(np.divide(developed, known, np.ones(len(known)), where=known > 0), overall)
    year = np.floor(years_of(np.nan_to_num(day)))
    place = np.where(
        np.isnan(day), len(years), np.searchsorted(years, year).clip(max=len(years) - 1)
    )
    # A year in which nothing was earned has no premium to set its claims against.
    inside = np.isnan(day) | np.isin(year, years)
    return float(amount[inside] @ factors[place[inside]] / developed.sum())


def _expected(
    tariffs: Any, peril: str, table: Table, exposure: Floats, parts: _Years
) -> tuple[Floats, Floats]:
    """One tariff stands for the frequency alone, as it does not say how it splits."""
    pair = list(tariffs) if isinstance(tariffs, list | tuple) else [tariffs]
    if not 1 <= len(pair) <= 2 or not all(isinstance(each, Tariff) for each in pair):
        raise ModelError("mix must be a tariff, a frequency and a severity, or those by peril.")
    insured, rates = exposure > 0, np.ones((2, len(table)))
    for at, tariff in enumerate(pair):
        rates[at, insured] = tariff.perils.get(peril, tariff).predict(table.take(insured))
    return parts.sum(exposure * rates[0]), parts.sum(exposure * rates[0] * rates[1])
