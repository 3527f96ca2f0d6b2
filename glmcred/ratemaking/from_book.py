"""Experience that comes as a prepared book."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import counted, listing
from glmcred.errors import DataError, ModelError
from glmcred.expressions.calendar import YEAR
from glmcred.io.parquet_folder import ParquetFolder
from glmcred.portfolio.extracts.book import PreparedBook, StoredBook, history_of, policy_parts
from glmcred.portfolio.extracts.calendar import period_of, period_start
from glmcred.portfolio.extracts.history import ClaimHistory
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.options import CoverOptions, by_peril
from glmcred.portfolio.extracts.tables import peril_suffixes
from glmcred.ratemaking.experience import (
    ALL,
    ClaimSizes,
    LatestPolicies,
    PastYears,
    PerilExperience,
)
from glmcred.ratemaking.prices import premium_before_tax
from glmcred.ratemaking.rate_history import RateHistory, parallelogram
from glmcred.ratemaking.rerating import (
    RowDates,
    months_by_term,
    policy_exposure,
    usual_term,
    written_dates,
)
from glmcred.ratemaking.timeline import in_years, years_of
from glmcred.table.carry import carried_frame
from glmcred.table.table import FACTS, Table
from glmcred.tariff.core import Tariff

_SHORTEST_TERM = 6  # months; shorter rows are more often snapshots or instalments than policies
_FAR = 1.5  # Rates seldom move by this factor within the two years that a year's premium spans.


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
) -> PastYears:
    """The book's totals by calendar and accident year, with each policy at today's rates."""
    history = history_of(book)
    cover = history.cover
    if not ((cover.start or cover.year) and history.dated):
        raise ModelError(
            "An indication needs dates. Prepare the book with start and date, or year."
        )
    survey = reduce(_BookSurvey.plus, (_BookSurvey.of(t, premium, cover) for t in _tables(book)))
    inferred, months = months is None, months or usual_term(survey.terms)
    if inferred and months < _SHORTEST_TERM:
        journal.note(
            f"Most rows run for {counted(int(months), 'month')}, which is taken as the policies' "
            "term. If they are parts of longer terms, give months, such as 12.",
            loud=True,
        )
    names = book.perils or (ALL,)
    by_peril("perils", dict.fromkeys(perils or ()), book.perils, bool(perils))
    chosen = [at for at, name in enumerate(names) if not perils or name in perils]
    mixes = by_peril("mix", mix, book.perils, isinstance(mix, Mapping))
    mixes = [tariffs if at in chosen else None for at, tariffs in enumerate(mixes)]
    rerating = _Rerating(book, survey.average_premium(journal), rates, laws, current, months)
    yearly, latest = zip(*(rerating.by_year(t, premium, mixes) for t in _tables(book)), strict=True)
    sums = pd.concat(yearly).groupby(level=0).sum()
    years, total = sums.index.to_numpy(), sums["exposure"].to_numpy()
    todays_total = sums["todays"].to_numpy() if "todays" in sums else None
    if todays_total is not None and (todays_total <= 0).any():
        raise DataError(f"No premium was earned in {listing(years[todays_total <= 0])}.")
    if current is not None and "earned" in sums:
        _doubt_current(sums.iloc[-1], int(years[-1]), journal)
    if premium is None and current is None and len(cover.premiums) > 1:
        journal.note(
            f"The claims are set against {cover.premiums[0]!r} alone, and not "
            f"{listing(map(repr, cover.premiums[1:]))}. Name the column in premium, and if it pays "
            "for only some perils, name those in perils.",
            loud=True,
        )
    if not (history.development.ladders or any(history.costs.development + history.costs.reported)):
        journal.note(
            "The claims are not developed, so the indication is too low if any are still open or "
            "unreported. Prepare the book with development, which is 1 for a finished year.",
            loud=True,
        )
    in_latest = [
        policies for part, policies in zip(yearly, latest, strict=True) if years[-1] in part.index
    ]
    return PastYears(
        years=years,
        middle=sums["dated exposure"].to_numpy() / total,
        exposure=total,
        premium=sums["earned"].to_numpy() if "earned" in sums else todays_total,
        todays_premium=todays_total,
        term=in_years("months", months),
        perils=[
            _peril(history, at, names[at], years, sums[f"exposure {at}"].to_numpy(), journal)
            for at in chosen
        ],
        on_level_method=rerating.method,
        ladders={k: v for k, v in book.triangles.items() if not perils or k[0] in perils},
        mix={
            names[at]: (sums[f"claims {at}"].to_numpy(), sums[f"cost {at}"].to_numpy())
            for at in chosen
            if mixes[at] is not None
        },
        latest=LatestPolicies(
            partial(_earning_in, book, int(years[-1])),
            book.key,
            None if todays_total is None else np.array(in_latest),
        ),
    )


def _doubt_current(latest: pd.Series, year: int, journal: Journal) -> None:
    if (
        latest["earned"] > 0
        and not 1 / _FAR < (ratio := latest["todays"] / latest["earned"]) < _FAR
    ):
        journal.note(
            f"The current tariff charges {ratio:.2f} times the premium that was earned in {year}. "
            "Check that it is the whole premium for a year, and for the same perils.",
            loud=True,
        )


def _tables(book: PreparedBook) -> Iterator[Table]:
    return (table.with_date_order(history_of(book).day_first) for table in policy_parts(book))


def _earning_in(book: PreparedBook, year: int) -> pd.DataFrame:
    """The rows that earned in the book's last year."""
    frames, cover = [], history_of(book).cover
    for table in _tables(book):
        rows = np.flatnonzero(1970 + period_of(RowDates.of(table, cover).last, "year") == year)
        if not isinstance(book, StoredBook):
            return book.policies.iloc[rows]
        frames.append(carried_frame(table.take(rows), book.key, compact=True))
        frames[-1].attrs[FACTS] = ParquetFolder(Path(book.policies)).facts
    return pd.concat(frames, ignore_index=True)


def _premium_column(table: Table, name: str | None, cover: CoverOptions) -> str | None:
    if name is not None and table.resolve(name) not in cover.premiums:
        raise ModelError(
            f"The column {name!r} was not earned by prepare. Name it there too, in premium."
        )
    return name or next(iter(cover.premiums), None)


class _BookSurvey(NamedTuple):
    """What must be known of all the rows before any is re-rated."""

    column: str | None
    terms: Floats
    totals: Floats
    """The premium, the exposure that has one, and the exposure that has none."""

    @classmethod
    def of(cls, table: Table, premium: str | None, cover: CoverOptions) -> _BookSurvey:
        column, totals = _premium_column(table, premium, cover), np.zeros(3)
        if column:
            earned, exposure = table.numbers(column), table.numbers("exposure")
            totals[:] = np.nansum(earned), *group_sum(1 * np.isnan(earned), exposure, 2)
        return cls(column, months_by_term(table, cover), totals)

    def plus(self, other: _BookSurvey) -> _BookSurvey:
        return _BookSurvey(self.column, self.terms + other.terms, self.totals + other.totals)

    def average_premium(self, journal: Journal) -> float | None:
        premium, priced, unpriced = self.totals
        if self.column is None:
            return None
        if not priced:
            raise DataError(f"Column {self.column!r} holds no premium.")
        if unpriced:
            journal.note(
                f"{unpriced / (priced + unpriced):.2%} of the exposure has no premium, but "
                "its claims count. It is taken to pay the average of the rest.",
                loud=True,
            )
        return float(premium / priced)


@dataclass(frozen=True, eq=False)
class _Rerating:
    """How each row's premium is brought to today's rates."""

    book: PreparedBook
    average_premium: float | None
    rates: RateHistory
    laws: RateHistory
    current: Tariff | None
    months: float

    @property
    def by_history(self) -> bool:
        changed = bool(len(self.rates.dates) or len(self.laws.dates))
        return self.current is None and self.average_premium is not None and changed

    @property
    def method(self) -> str:
        if not self.by_history:
            return "" if self.current is None else "pricing each policy with the current tariff"
        if history_of(self.book).cover.start:
            return "re-rating each policy from the start of its term"
        return "the parallelogram method"

    def _factors(self, table: Table, parts: _Years) -> Floats | float:
        cover, rates, laws = history_of(self.book).cover, self.rates, self.laws
        if not self.by_history:
            return 1.0
        if cover.start:
            written = written_dates(table, self.book.key, cover, self.months)[parts.row]
            then = rates.at(written) * laws.mean(parts.start, parts.end)
            return np.asarray(rates.today * laws.today / then)
        term, firsts = in_years("months", self.months), np.unique(parts.place, True)[1]
        spans = zip(parts.start[firsts], parts.end[firsts], strict=True)
        yearly = [parallelogram(rates, laws, term, (a - term, b), (a, b)) for a, b in spans]
        return np.asarray(np.array(yearly)[parts.place])

    def by_year(
        self, table: Table, premium: str | None, mixes: Sequence[Any]
    ) -> tuple[pd.DataFrame, float]:
        """Some policies' sums; and today's premium of the rows that earned in their last year."""
        cover, exposure = history_of(self.book).cover, policy_exposure(table, self.book.key)
        parts, todays, latest = _Years(RowDates.of(table, cover)), None, 0.0
        sums = {"exposure": parts.sum(exposure)}
        sums["dated exposure"] = parts.sum(exposure, (parts.start + parts.end) / 2)
        if column := _premium_column(table, premium, cover):
            earned = table.numbers(column)
            usual = table.numbers("exposure") * (self.average_premium or 0)
            todays = np.where(np.isnan(earned), usual, earned)
            sums["earned"] = parts.sum(todays)
        if self.current is not None:
            todays = premium_before_tax(self.current, table)
            todays = todays * policy_exposure(table, self.book.key, self.current)
        if todays is not None:
            factors = self._factors(table, parts)
            sums["todays"] = parts.sum(todays, factors)
            rerated = todays * group_sum(parts.row, parts.share * factors, len(table))
            latest = float(rerated[parts.row[parts.place == len(parts.years) - 1]].sum())
        perils = self.book.perils
        for at, suffix in enumerate(peril_suffixes(perils) or [""]):
            insured = table.numbers(f"exposure{suffix}")
            sums[f"exposure {at}"] = parts.sum(insured)
            if mixes[at] is not None:
                expected = _expected(mixes[at], (perils or [ALL])[at], table, insured, parts)
                sums[f"claims {at}"], sums[f"cost {at}"] = expected
        return pd.DataFrame(sums, parts.years), latest


def _peril(
    history: ClaimHistory, at: int, name: str, years: Ints, exposure: Floats, journal: Journal
) -> PerilExperience:
    costs, development, size = history.costs, history.development, len(years)
    rows = (history.peril == at) & (costs.spread_recoveries | (history.paid > 0))
    paid, day, weight = history.paid[rows], history.day[rows], development.counts[rows]
    year = np.searchsorted(years - 1970, period_of(day, "year"))
    cost = paid * development.amounts[rows] / weight
    known, developed = group_sum(year, paid, size), group_sum(year, cost * weight, size)
    cap = float(costs.cap[at]) if np.isfinite(costs.cap[at]) else None
    revaluations = None
    if cap and not costs.spread_excess:
        ahead = 0 if costs.trend_to is None else (costs.trend_to - day) / YEAR
        cost = np.minimum(cost * history.below_cap[rows], cap / (1 + costs.trend[at]) ** ahead)
        journal.note(f"The cost of {name} claims above {cap:,.0f} is left out, as in the book.")
    else:
        revaluations = development.revaluations(rows, year, years, paid)

    covariance = np.zeros((size, size))
    if at in development.covariances:
        frame = development.covariances[at].reindex(index=years, columns=years)
        covariance = frame.fillna(0.0).to_numpy()
    unplaced = [development.unplaced.get((at, int(each)), 0.0) for each in years]
    return PerilExperience(
        name=name,
        exposure=exposure,
        known=known,
        losses=group_sum(year, cost * weight, size) + unplaced,
        reported=group_sum(year, 1.0 * (paid > 0), size),
        claims=group_sum(year, weight * (paid > 0), size),
        factor_covariance=covariance,
        singles=ClaimSizes(year, cost, weight, revaluations),
        unmatched_loads=_unmatched_loads(history, at, years, known, developed),
        cap=cap if costs.spread_excess else None,
        typed_trend=None if costs.trend_to is None else float(costs.trend[at]),
    )


def _unmatched_loads(
    history: ClaimHistory, at: int, years: Ints, known: Floats, developed: Floats
) -> Floats:
    """Each year's unmatched payments over its matched ones, since the two develop alike.

    They stay in their own year: an extract that loses more of one year would else show a trend.
    """
    _, day, amount = (part[history.unmatched[0] == at] for part in history.unmatched)
    if not (known.sum() > 0 and developed.sum() > 0):
        return np.zeros(len(years))
    dated = ~np.isnan(day)
    year = np.floor(years_of(day[dated]))
    # A year in which nothing was earned has no premium to set its claims against.
    paid = np.array([amount[dated][year == each].sum() for each in years])
    rest = amount[~dated].sum() + paid[known <= 0].sum()
    return np.asarray(
        np.divide(paid, known, np.zeros(len(years)), where=known > 0) + rest / known.sum()
    )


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
