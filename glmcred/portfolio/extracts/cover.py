"""Earning exposure and premium: from the rows of a policy extract to stretches of cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._messages import counted
from glmcred.errors import DataError
from glmcred.portfolio.extracts.calendar import (
    FIRST_DAY,
    LAST_DAY,
    NO_DATE,
    off_timeline,
    on_timeline,
    period_of,
    period_start,
    years_covered,
)
from glmcred.portfolio.extracts.columns import finite_numbers, year_bounds
from glmcred.portfolio.extracts.endorsements import in_mid_term, meetings
from glmcred.portfolio.extracts.journal import OPENING, Journal, Said
from glmcred.portfolio.extracts.options import CoverOptions
from glmcred.portfolio.extracts.overlaps import without_overlaps
from glmcred.table.carry import last_days, mention, times_of_day
from glmcred.table.dates import day_text
from glmcred.table.origin import Mention
from glmcred.table.table import Table

REASONS = (
    "",
    "no key",
    "no start or year",
    "ends before it starts",
    "no exposure",
    "cancelled from its start",
    "outside the experience period",
    "repeated or overlapped",
)
_ONE_YEAR = 1.02  # the exposures of a year's parts add up to no more, even when rounded
_LONGEST_TERM = 3_660  # days; a longer term may start on 1970-01-01, or end on 2099-12-31


@dataclass(frozen=True, eq=False)
class Stretches:
    """Runs of days on which one row of the extract is in force."""

    row: Ints
    first: Ints
    last: Ints

    def take(self, chosen: Ints | Bools) -> Stretches:
        return Stretches(self.row[chosen], self.first[chosen], self.last[chosen])

    def split(self, period: str | None) -> tuple[Stretches, Ints]:
        """The stretches cut at each new period, and the position of each one's first part."""
        if period is None:
            return self, np.arange(len(self.row))
        opening = period_of(self.first, period)
        parts = period_of(self.last, period) - opening + 1
        offsets = np.cumsum(parts) - parts
        number = np.repeat((opening - offsets).astype(np.int32), parts)
        number += np.arange(len(number), dtype=np.int32)
        first = np.maximum(np.repeat(self.first, parts), period_start(number, period))
        last = np.minimum(np.repeat(self.last, parts), period_start(number + 1, period) - 1)
        return Stretches(np.repeat(self.row, parts), first, last), offsets


class Cover:
    """The days on which each row was on risk, with every cut recorded in the journal.

    A row without cover dates runs through its calendar year, or else through all time.
    """

    def __init__(
        self,
        table: Table,
        frame: pd.DataFrame,
        codes: Ints,
        options: CoverOptions,
        journal: Journal,
        *,
        returns: bool = False,
    ) -> None:
        """With `returns`, a change among other keys than these has a return premium."""
        self.returns = returns
        self.table, self.codes, self.options, self.journal = table, codes, options, journal
        self.reason = np.zeros(len(table), dtype=np.int8)
        self.stated = self._stated_exposure()
        self.premiums = {name: finite_numbers(table, name) for name in options.premiums}
        self.layers: Stretches | None = None
        """Where the premiums of overlapping rows add up, those rows' own days."""
        self.stretches = self._terms()
        self._record("Rows that cannot be used", written=True)
        self._record("Annual premium taken for the time covered")
        self._cancel()
        self._keep_window()
        if options.start:
            self._check_split()
            self._add_premiums(frame)
            self._remove_overlaps()
        else:
            self._remove_repeats(frame)

    def exposure(self, stretches: Stretches) -> Floats:
        """The years that each stretch earns."""
        if self.stated is not None:
            return self.stated[stretches.row]
        return years_covered(stretches.first, stretches.last)

    def premium(self, name: str, stretches: Stretches, exposure: Floats) -> Floats:
        """The premium that each stretch earns, with that of any row which it overlays."""
        if (layers := self.layers) is None:
            return self._own_premium(name, stretches, exposure)
        layer, at = meetings(self._on_timeline(layers), self._on_timeline(stretches))
        shared = Stretches(
            layers.row[layer],
            np.maximum(layers.first[layer], stretches.first[at]),
            np.minimum(layers.last[layer], stretches.last[at]),
        )
        return group_sum(at, self._own_premium(name, shared, self.exposure(shared)), len(exposure))

    def with_earned_premiums(self) -> Table:
        """The extract with what each row earns in place of its own premium."""
        table, stretches = self.table, self.stretches
        for name in self.premiums:
            earned = self.premium(name, stretches, self.exposure(stretches))
            table = table.with_column(name, group_sum(stretches.row, earned, len(table)).round(2))
        return table

    def _on_timeline(self, stretches: Stretches) -> tuple[Ints, Ints]:
        codes = self.codes[stretches.row]
        return on_timeline(codes, stretches.first), on_timeline(codes, stretches.last)

    def _own_premium(self, name: str, stretches: Stretches, exposure: Floats) -> Floats:
        """A row's premium is earned by the day, or by the year if it is annual."""
        written = self.premiums[name][stretches.row]
        if self.options.annual_premium:
            return written * exposure
        if self.stated is None:
            term = self._term_days[stretches.row]
            days = stretches.last - stretches.first + 1
            written *= np.where(term > 0, days / np.maximum(term, 1), exposure)
        return written

    def record(self, step: str, stretches: Stretches, *, written: bool = False) -> None:
        """Tell the journal what these stretches amount to."""
        exposure = self.exposure(stretches)
        totals = {"rows": len(exposure), "exposure": float(np.nansum(exposure))}
        for name in self.options.premiums[:1]:
            earned = None if written else self.premium(name, stretches, exposure)
            premium = self.premiums[name][stretches.row] if earned is None else earned
            totals["premium"] = float(np.nansum(premium))
        self.journal.cover_now(step, **totals)

    def _record(self, step: str, *, written: bool = False) -> None:
        self.record(step, self.stretches, written=written)

    def _set_aside(self, rows: Ints, reason: str, *, loud: bool = True) -> None:
        self.reason[rows] = REASONS.index(reason)
        text = f"Set aside {{count}} of the policies ({reason}): {{rows}}."
        self._doubt(rows, text, loud=loud)

    def _keep(self, kept: Bools, reason: str, *, loud: bool = True) -> None:
        self._set_aside(self.stretches.row[~kept], reason, loud=loud)
        if not kept.all():
            self.stretches = self.stretches.take(kept)

    def _stated_exposure(self) -> Floats | None:
        if self.options.exposure:
            return finite_numbers(self.table, self.options.exposure)
        if self.options.start or self.options.year:
            return None
        self.journal.note("No dates or exposure were named, so each row counts as one year.")
        return np.ones(len(self.table))

    def _terms(self) -> Stretches:
        """Each usable row's whole term, sorted by key, start and place in the extract."""
        opens, closes = self._written_dates()
        dated, is_open = opens < LAST_DAY, ~(closes < LAST_DAY)
        first = np.where(dated, opens, LAST_DAY).astype(np.int32)
        last = np.where(dated & ~is_open, closes, FIRST_DAY).astype(np.int32)
        self._term_days = np.where(is_open, 0, last - first + 1)
        self._doubt(
            np.flatnonzero(self._term_days > _LONGEST_TERM),
            "The cover runs for over ten years in {rows}, and any premium is spread over all of "
            "them. If a date there stands for none, empty it.",
        )
        starts = on_timeline(self.codes, first)
        order: Ints = np.argsort(starts, kind="stable")
        if self.options.start:
            order = self._by_time_of_day(order, starts, self.options.start)
            usable = dated & (is_open | (last >= first))
            self._close(np.flatnonzero(is_open & dated), starts[order[usable[order]]], starts, last)
        else:
            last[is_open & dated] = LAST_DAY - 1
        self.stretches = Stretches(order, first[order], last[order])
        self._record(OPENING, written=True)
        self._keep(self.codes[order] >= 0, "no key")
        self._keep(dated[self.stretches.row], "no start or year")
        self._keep(self.stretches.last >= self.stretches.first, "ends before it starts")
        if self.stated is not None:
            self._keep(self.stated[self.stretches.row] > 0, "no exposure")
        return self.stretches

    def _by_time_of_day(self, order: Ints, starts: Ints, name: str) -> Ints:
        """Of a policy's rows that start on one day, the one with the latest time comes last."""
        same = np.diff(starts[order]) == 0
        if same.any():
            tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
            rows = order[tied]
            order[tied] = rows[np.lexsort((times_of_day(self.table, name, rows), starts[rows]))]
        return order

    def _written_dates(self) -> tuple[Floats, Floats]:
        options, table = self.options, self.table
        nothing = np.full(len(table), np.nan)
        if options.start:
            last = self._last_days(options.end) if options.end else nothing
            return self._days(options.start), last
        if not options.year:
            return np.full(len(table), float(FIRST_DAY)), nothing
        return year_bounds(table, options.year)

    def _days(self, name: str) -> Floats:
        """A column of cover dates. A placeholder would earn centuries, or cancel every policy."""
        days = self.table.dates(name)
        if (early := days <= NO_DATE).any():
            raise DataError(
                f"Column {self.table.resolve(name)!r} holds {day_text(days[early][0])} in "
                f"{self.table.describe_rows(early)}, which is too early for a date of cover. If "
                "it stands for no date, empty such cells."
            )
        return days

    def _last_days(self, name: str) -> Floats:
        """The last day of cover by a column of ends. A month is covered whole, or not at all."""
        days = self._days(name)
        return last_days(self.table, name) if self.options.end_inclusive else days - 1

    def _doubt(self, rows: Ints, text: str, *, loud: bool = True) -> None:
        self.journal.doubt(text, self.table, np.sort(rows), loud=loud)

    def _close(self, rows: Ints, ordered: Ints, starts: Ints, last: Ints) -> None:
        """An open end runs until the policy's next row, its cancellation or the valuation."""
        if not len(rows):
            return
        at = np.searchsorted(ordered, starts[rows], side="right")
        following = np.append(ordered, np.iinfo(np.int64).max)[at]
        succeeded = following < on_timeline(self.codes[rows] + 1, np.array(FIRST_DAY))
        ends = np.where(succeeded, off_timeline(following) - 1, np.nan)
        if self.options.valuation is not None:
            ends[~succeeded] = self.options.valuation
        elif self.options.cancelled:
            ends[~succeeded] = self._last_days(self.options.cancelled)[rows[~succeeded]]
        if (endless := ~(ends < LAST_DAY)).any():
            raise DataError(
                f"The cover has no end in {self.table.describe_rows(rows[endless])}. Give "
                "valuation, the last day up to which the claims are known."
            )
        last[rows] = np.maximum(ends, off_timeline(starts[rows]))
        self._doubt(
            rows,
            "Cover with no end, in {count}, runs until the policy's next row or the valuation "
            "date. Any premium of such a row is taken as annual.",
            loud=False,
        )

    def _cancel(self) -> None:
        """A cancellation ends its own row, and the policy's earlier rows that still run."""
        if not self.options.cancelled:
            return
        row, first, last = self.stretches.row, self.stretches.first, self.stretches.last
        dates = self._last_days(self.options.cancelled)[row]
        self._doubt(
            row[dates < first - 366],
            "The cancellation is over a year before the start in {rows}, so nothing is earned "
            "there. If that date stands for no cancellation, empty it.",
        )
        days = np.where(dates < LAST_DAY, np.maximum(dates, first - 1), LAST_DAY).astype(np.int32)
        earliest = np.minimum.accumulate(on_timeline(self.codes[row], days)[::-1])[::-1]
        self.stretches = Stretches(row, first, np.minimum(last, off_timeline(earliest)))
        self._keep(self.stretches.last >= first, "cancelled from its start", loud=False)
        self._record("Cancelled")

    def _keep_window(self) -> None:
        (since, valuation), old = self.options.window, self.stretches
        first, last = np.maximum(old.first, since), np.minimum(old.last, valuation)
        self.stretches = Stretches(old.row, first, last)
        self._keep(first <= last, "outside the experience period", loud=False)
        self._record("Cover outside the experience period")
        if self.stated is not None and self.options.year:
            left = self.stretches
            years = years_covered(left.first, left.last)
            self._doubt(
                left.row[(years < 1) & (self.stated[left.row] > years * _ONE_YEAR)],
                "The exposure in {rows} is more than since and valuation leave of that year. It "
                "is kept whole while the claims outside them are not, which lowers the frequency.",
            )

    def _check_split(self) -> None:
        """An end such as 2099-12-31 would be split into a thousand months that have not run."""
        stretches, period = self.stretches, self.options.period
        if not period or self.options.valuation is not None or not len(stretches.row):
            return
        if (far := stretches.last > stretches.first.max() + _LONGEST_TERM).any():
            raise DataError(
                f"The cover runs to {day_text(stretches.last.max())} in "
                f"{self.table.describe_rows(np.sort(stretches.row[far]))}, so it cannot be split "
                f"by {period}. Give valuation, the last day up to which the claims are known."
            )

    def _add_premiums(self, frame: pd.DataFrame) -> None:
        """Keep the rows whose premiums add up, if those of changes are additional or returned."""
        rows, adding = self.stretches, self.options.additional_premium
        if adding is False or not self.premiums:
            return
        changes = rows.row[in_mid_term(self.codes[rows.row], rows.first, rows.last)]
        if adding is None:
            returned = np.any([each[changes] < 0 for each in self.premiums.values()], axis=0)
            self.returns |= bool(returned.any())
            if not self.returns:
                return
            self._doubt(
                changes[returned],
                "A change in mid-term has a return premium in {rows}, so the premium of every "
                "change is added to its term's. To say so, pass additional_premium=True.",
            )
        changed = np.flatnonzero(np.isin(self.codes[rows.row], self.codes[changes]))
        if (endless := changes[self._term_days[changes] == 0]).size:
            raise DataError(
                f"The change in {self.table.describe_rows(np.sort(endless))} has no end, so its "
                "additional premium cannot be earned. Give it the end of its term."
            )
        for name, written in self.premiums.items():  # A change with no premium costs nothing.
            self.premiums[name] = written.copy()
            self.premiums[name][changes] = np.nan_to_num(written[changes])
        kept = np.ones(len(rows.row), dtype=bool)
        kept[changed] = ~frame.take(rows.row[changed]).duplicated(keep="last").to_numpy()
        self._keep(kept, "repeated or overlapped")
        self.layers = self.stretches

    def _remove_overlaps(self) -> None:
        old = self.stretches
        at, first, last = without_overlaps(self.codes[old.row], old.first, old.last)
        self.stretches = Stretches(old.row[at], first, last)
        kept = group_sum(at, (last - first + 1).astype(np.float64), len(old.row))
        lost = old.last - old.first + 1 - kept
        self._set_aside(old.row[kept == 0], "repeated or overlapped", loud=False)
        self._record("Repeated or overlapping cover")
        self.journal.tell(
            _of_overlaps,
            self.options,
            self.layers is not None,
            cut=mention(self.table, np.sort(old.row[lost > 0])),
            days=int(lost.sum()),
            single_days=int((lost == 1).sum()),
        )

    def _remove_repeats(self, frame: pd.DataFrame) -> None:
        """Without dates, rows of one key are a year's parts if they fit in it, or else versions."""
        old = self.stretches
        same = np.diff(on_timeline(self.codes[old.row], old.first)) == 0
        if not same.any():
            return
        shared = np.flatnonzero(np.append(same, False) | np.append(False, same))
        copy = frame.take(old.row[shared]).duplicated(keep="last").to_numpy()
        group = np.cumsum(~np.append(False, same)[shared]) - 1
        years = np.ones(len(shared)) if self.stated is None else self.stated[old.row[shared]]
        parts = group_sum(group, years * ~copy, group[-1] + 1)[group] <= _ONE_YEAR
        replaced = ~copy & ~parts & np.append(same, False)[shared]
        if replaced.sum() > max(10, 0.02 * len(old.row)):
            place = self.table.describe_rows(old.row[shared[replaced]])
            raise DataError(
                f"The key does not tell the policies' rows apart: {replaced.sum():,} differ from a "
                f"later row with the same key ({place}). Add a column to key, or give year, or "
                "start and end."
            )
        kept = np.ones(len(old.row), dtype=bool)
        kept[shared[copy | replaced]] = False
        self._keep(kept, "repeated or overlapped")
        self._record("Repeated or overlapping cover")


def _of_overlaps(
    options: CoverOptions, adding: bool, *, cut: Mention, days: int, single_days: int
) -> Said:
    if not cut.count:
        return None
    advice = " If a policy has several vehicles or covers at once, add their column to key."
    if options.end_inclusive and single_days > cut.count / 2:
        advice = " If end is the first day without cover, pass end_inclusive=False."
    elif options.premiums and options.additional_premium is None and not adding:
        advice += (
            " Its premium replaces the earlier row's. If it is an additional premium, pass "
            "additional_premium=True."
        )
    return (
        f"A later row of the same policy repeats or overlaps {counted(cut.count, 'row')} of the "
        f"policies ({cut}), by {counted(days, 'day')} in all. Each day counts once, in the row "
        f"that starts last.{advice}"
    ), not adding
