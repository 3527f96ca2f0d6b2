"""Triangles of amounts and of claim counts, from dated payments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred.portfolio.extracts.calendar import (
    FIRST_DAY,
    MONTHS,
    on_timeline,
    period_of,
    period_start,
)

Twins = tuple[pd.DataFrame, pd.DataFrame | None]
_LATER = 0.05  # Accidents later by this share of a period visibly raise its first ratio.
_SPECK = 1e-8  # What is left of payments that cancel.


@dataclass(frozen=True, eq=False)
class Bookings:
    """The payments on the matched claims."""

    claim: Ints
    day: Ints
    amount: Floats

    def of(self, claims: Bools) -> Bookings:
        """Those on some of the claims, which are numbered afresh."""
        if claims.all():
            return self
        kept = np.flatnonzero(claims[self.claim])
        number = np.cumsum(claims, dtype=np.int32) - 1
        return Bookings(number[self.claim[kept]], self.day[kept], self.amount[kept])


@dataclass(frozen=True, eq=False)
class EarnedCover:
    """The days, exposure and premium of the prepared rows, or of groups that share their days."""

    first: Ints
    last: Ints
    rows: Floats
    exposure: Floats
    premium: Floats | None
    by_peril: Sequence[Floats]
    dated: bool
    valuation: int

    @classmethod
    def of_all(cls, parts: Sequence[EarnedCover]) -> EarnedCover:
        """The cover of some parts of a book, with rows of the same days summed."""
        first = np.concatenate([part.first for part in parts])
        last = np.concatenate([part.last for part in parts])
        group, days = pd.factorize(on_timeline(first - FIRST_DAY, last))
        member = np.zeros(len(days), dtype=np.intp)
        member[group] = np.arange(len(group))

        def summed(values: Sequence[Floats]) -> Floats:
            return group_sum(group, np.concatenate(values), len(days))

        premiums = [np.nan_to_num(part.premium) for part in parts if part.premium is not None]
        return replace(
            parts[0],
            first=first[member],
            last=last[member],
            rows=summed([part.rows for part in parts]),
            exposure=summed([part.exposure for part in parts]),
            premium=summed(premiums) if premiums else None,
            by_peril=[summed(each) for each in zip(*(p.by_peril for p in parts), strict=True)],
        )

    def of_peril(self, at: int) -> EarnedCover:
        return replace(self, exposure=self.by_peril[at]) if self.by_peril else self

    def by_period(self, values: Floats, period: str) -> pd.Series:
        """The rows' values, shared out by the day among the periods that `period_of` numbers."""
        first, last = period_of(np.array([self.first.min(), self.last.max()]), period)
        numbers = np.arange(first, last + 1)
        daily, edges = (
            np.nan_to_num(values) / (self.last - self.first + 1),
            period_start(numbers, period),
        )
        size = int(period_start(numbers[-1:] + 1, period)[0] - edges[0]) + 1
        changes = group_sum(self.first - edges[0], daily, size)
        changes -= group_sum(self.last + 1 - edges[0], daily, size)
        totals = np.add.reduceat(np.cumsum(changes)[:-1], edges - edges[0])
        return pd.Series(totals.clip(min=0), numbers)


@dataclass(frozen=True)
class Periods:
    """Calendar years or quarters, each seen on the valuation's day of every later one.

    So the latest diagonal is a whole step from the one before, wherever the valuation falls.
    """

    name: str
    since: int
    valuation: int

    @cached_property
    def numbers(self) -> Ints:
        first, last = period_of(np.array([self.since, self.valuation]), self.name)
        return np.arange(first, last + 1)

    @property
    def years(self) -> Ints:
        return 1970 + self.numbers * MONTHS[self.name] // 12

    @property
    def labels(self) -> pd.Index:
        quarters = [f"{1970 + number // 4}Q{number % 4 + 1}" for number in self.numbers]
        return pd.Index(self.years if self.name == "year" else quarters, name=self.name)

    @cached_property
    def seen_on(self) -> Ints:
        """The day in each period on which its diagonal is taken."""
        after = pd.Timestamp(self.valuation + 1, unit="D")
        steps = MONTHS[self.name] * (self.numbers[-1] - self.numbers)
        days = [after - pd.DateOffset(months=int(step)) for step in steps]
        return np.array(days, dtype="datetime64[D]").astype(np.int64) - 1

    @property
    def ages(self) -> pd.Index:
        """The months from a period's start to each diagonal."""
        start = period_start(self.numbers[-1:], self.name)[0]
        first = round((self.valuation + 1 - start) * 12 / 365.25)
        return pd.Index(first + MONTHS[self.name] * np.arange(len(self.numbers)), name="months")

    def unlike_ratios(self, cover: EarnedCover) -> Bools:
        """The first ratio of a first period whose cover starts late, as its claims are younger."""
        size, months = len(self.numbers), MONTHS[self.name]
        unlike = np.zeros((size, size - 1), dtype=bool)
        if size > 2:
            monthly = cover.by_period(cover.exposure, "month")
            opening = monthly.reindex(
                self.numbers[0] * months + np.arange(2 * months), fill_value=0
            )
            exposure = opening.to_numpy().reshape(2, months)
            first, second = exposure @ np.arange(months) / np.maximum(exposure.sum(axis=1), _SPECK)
            unlike[0, 0] = first - second > _LATER * months
        return unlike


class Triangles:
    """One peril's triangles. A claim counts while its payments add up to more than zero.

    Where the valuation falls inside a period, each triangle has a twin of the early accidents:
    those up to that day of each period. Only they are like the latest period's.
    """

    def __init__(self, accident: Ints, bookings: Bookings, periods: Periods) -> None:
        self.periods, self.bookings = periods, bookings
        self.row = period_of(accident, periods.name) - periods.numbers[0]
        self.early = accident <= periods.seen_on[self.row]
        days = np.arange(min(int(bookings.day.min()), periods.since), periods.valuation + 1)
        diagonal = np.searchsorted(periods.seen_on, days)[bookings.day - days[0]]
        self.age = np.maximum(diagonal - self.row[bookings.claim], 0)

    def amounts(self) -> Twins:
        return self._frame(self.bookings.claim, self.age, self.bookings.amount)

    def counts(self) -> Twins:
        claim, amount = self.bookings.claim, self.bookings.amount
        reversible = np.zeros(len(self.row), dtype=bool)
        reversible[claim[amount < 0]] = True
        # Without a recovery, a claim counts from its first payment on.
        opening = (amount > 0) & ~reversible[claim]
        first = np.full(len(self.row), len(self.periods.numbers))
        np.minimum.at(first, claim[opening], self.age[opening])
        opened = np.flatnonzero(first < len(self.periods.numbers))
        moves = [(opened, first[opened], np.ones(len(opened)))]

        others, rest = np.flatnonzero(reversible), reversible[claim]
        place, age, amount = np.searchsorted(others, claim[rest]), self.age[rest], amount[rest]
        total = np.zeros(len(others))
        for now in np.unique(age):
            before = total > _SPECK
            total += group_sum(place[age == now], amount[age == now], len(others))
            change = (total > _SPECK) - before.astype(float)
            moved = np.flatnonzero(change)
            moves.append((others[moved], np.full(len(moved), now), change[moved]))
        return self._frame(*map(np.concatenate, zip(*moves, strict=True)))

    def _frame(self, claim: Ints, age: Ints, change: Floats) -> Twins:
        size = len(self.periods.numbers)
        cell = (2 * self.row + self.early)[claim] * size + age
        sums = group_sum(cell, change, 2 * size * size).reshape(size, 2, size).cumsum(axis=2)
        future = np.add.outer(np.arange(size), np.arange(size)) >= size
        whole, early = (
            pd.DataFrame(
                np.where(future, np.nan, part.round(8)), self.periods.labels, self.periods.ages
            )
            for part in (sums.sum(axis=1), sums[:, 1])
        )
        return whole, None if self.early.all() else early
