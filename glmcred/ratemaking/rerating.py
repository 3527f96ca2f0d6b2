"""Each policy's premium at today's rates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.portfolio.extracts.columns import year_bounds
from glmcred.portfolio.extracts.keys import column_codes, combined
from glmcred.portfolio.extracts.options import CoverOptions
from glmcred.ratemaking.timeline import years_of
from glmcred.table.table import Table
from glmcred.tariff.basis import peril_column
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.insured import has_peril_rows, prices_each_peril_row

_MONTH = 365.25 / 12
_USUAL_TERMS = (1, 3, 6, 12, 24, 36)  # months
_LEEWAY = 3  # days; months differ in length by this much


@dataclass(frozen=True, eq=False)
class RowDates:
    """The days that each prepared row earned."""

    first: Ints
    last: Ints

    @classmethod
    def of(cls, table: Table, cover: CoverOptions) -> RowDates:
        if cover.start:
            first, last = table.dates("earned_from"), table.dates("earned_to")
        else:
            first, last = year_bounds(table, cover.year or "")
            first, last = first.clip(min=cover.window[0]), last.clip(max=cover.window[1])
        return cls(first.astype(np.int32), last.astype(np.int32))


def policy_exposure(table: Table, key: tuple[str, ...], tariff: Tariff | None = None) -> Floats:
    """Each row's exposure. Where each peril has a row, a policy's rows share its own between them.

    They do not if `tariff` prices each such row apart.
    """
    exposure = table.numbers("exposure")
    if not has_peril_rows(table) or (tariff and prices_each_peril_row(model_of(tariff), table)):
        return exposure
    names = [*key, *["year"] * table.has("year")]
    policy = pd.factorize(combined([column_codes(table, name) for name in names]))[0]
    peril = column_codes(table, peril_column(table)[0])
    # A policy is on risk for as long as its longest-running peril is.
    longest = reduce(
        np.maximum, (group_sum(policy, exposure * (peril == each)) for each in np.unique(peril))
    )
    total = group_sum(policy, exposure)
    return np.asarray(exposure * (longest / np.where(total > 0, total, 1))[policy])


def months_by_term(table: Table, cover: CoverOptions) -> Floats:
    """The months of cover in rows of each usual term, and last in the others up to a year."""
    if not (cover.start and cover.end):
        return np.zeros(len(_USUAL_TERMS) + 1)
    days = table.dates(cover.end) - table.dates(cover.start) + cover.end_inclusive
    usual = [np.abs(days - months * _MONTH) < _LEEWAY for months in _USUAL_TERMS]
    others = ~np.any(usual, axis=0) & (days < 12 * _MONTH)
    return np.array([days[rows].sum() / _MONTH for rows in (*usual, others)])


def usual_term(months: Floats) -> float:
    """The term for which most cover was written; 12 months if rows of odd lengths hold more."""
    return (*_USUAL_TERMS, 12)[int(np.argmax(months))] if months.any() else 12


def written_dates(table: Table, key: tuple[str, ...], cover: CoverOptions, months: float) -> Floats:
    """When each row's term began. A change in mid-term keeps the rates of its term's start."""
    start = table.dates(cover.start or "")
    end = table.dates(cover.end) if cover.end else np.full(len(table), np.nan)
    policy = combined([column_codes(table, name) for name in key])
    short = end - start < months * _MONTH - _LEEWAY - 1
    # Only the policies with a row shorter than a term can have been changed.
    rows = np.flatnonzero(np.isin(policy, policy[short]))
    rows = rows[np.lexsort((start[rows], policy[rows]))]
    written, later, earlier = start.copy(), rows[1:], rows[:-1]
    follows = (policy[later] == policy[earlier]) & ~(start[later] > end[earlier] + 1)
    later, earlier = later[follows], earlier[follows]
    while True:  # Each pass hands a term's start one row further down its changes.
        inside = end[later] < written[earlier] + months * _MONTH + _LEEWAY
        if not (moved := inside & (written[later] > written[earlier])).any():
            break
        written[later[moved]] = written[earlier[moved]]
    codes, days = pd.factorize(written)
    return np.asarray(years_of(days)[codes])
