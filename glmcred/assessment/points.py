"""A column as the points of a chart, and each row's point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.expressions.evaluate import kind_of, numbers
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.table.levels import display_order
from glmcred.table.table import Table
from glmcred.tariff.along import InputAxis

MOST_LEVELS = 50  # as many names as fit under a chart
_MOST_VALUES = 130  # A point for every age or bonus class still leaves room to take hold of one.
_QUANTILES = 40  # points along a finer number: its shape shows, and each has some claims
_WIDEST_GAP = 0.25  # of the range; a wider gap would crowd the other points into a corner
_MOST_MONTHS = 48  # Beyond four years of months, the labels overlap.


@dataclass(frozen=True, eq=False)
class Points:
    codes: Ints
    """Each row's point, or the number of points where it has none."""
    labels: list[str]
    numbers: Floats | None = None
    """The points, if the column is a number."""
    note: str = ""
    rounded: bool = False
    """Whether the points are quantiles, and not all the values."""

    @property
    def values(self) -> list[Any]:
        """The points as a tariff takes them."""
        return self.labels if self.numbers is None else self.numbers.tolist()

    @property
    def evenly_spaced(self) -> bool:
        """Whether the points stand at equal distances, and not at their values."""
        x = self.numbers
        return x is None or len(x) < 3 or np.diff(x).max() > _WIDEST_GAP * np.ptp(x) or self.rounded

    def sums(self, values: Floats) -> Floats:
        return group_sum(self.codes, values, len(self.labels) + 1)[:-1]


def cut_of(table: Table, column: str, axis: InputAxis | None) -> Points:
    """`axis` is how a tariff reads the column, which may be an expression such as an age."""
    if axis is not None and not axis.levels:
        values = (
            table.numbers(axis.name)
            if table.has(axis.name)
            else numbers(parse_expression(axis.name), table)
        )
        cut = _of_numbers(values)
        assert cut.numbers is not None
        return Points(
            cut.codes,
            list(axis.named(cut.numbers.tolist()).values()),
            cut.numbers,
            cut.note,
            cut.rounded,
        )
    kind = "text" if axis else kind_of(table, column)
    if kind == "number":
        return _of_numbers(table.numbers(column))
    if kind == "date":
        dates = pd.Series(pd.to_datetime(table.dates(column), unit="D"))
        codes, periods = pd.factorize(dates.dt.to_period("M"), sort=True)
        if len(periods) > _MOST_MONTHS:
            codes, periods = pd.factorize(dates.dt.to_period("Y"), sort=True)
        return _of_levels(codes, list(map(str, periods)))
    codes, levels = table.labels(axis.name if axis else column)
    return _of_levels(codes, list(levels))


def _of_numbers(values: Floats) -> Points:
    codes, distinct = pd.factorize(np.where(np.isfinite(values), values, np.nan), sort=True)
    points, note = np.asarray(distinct, dtype=float), ""
    if len(points) > _MOST_VALUES:
        counts = np.cumsum(np.bincount(codes[codes >= 0]))
        chosen = points[np.searchsorted(counts, np.linspace(1, counts[-1], _QUANTILES + 1))]
        # A date is a large number, which few digits would not tell from its neighbours.
        digits = 3 + max(int(np.log10(np.abs(chosen).max() / (np.ptp(chosen) or 1) + 1)), 0)
        rounded = np.unique([float(f"{x:.{digits}g}") for x in chosen])
        nearest = np.searchsorted((rounded[1:] + rounded[:-1]) / 2, points)
        codes, points = np.append(nearest, -1)[codes], rounded
        note = "The column has many values, so each row is counted at the nearest point."
    if missing := int((codes < 0).sum()):
        note = f"{note} It is missing in {missing:,} rows, which are not shown.".strip()
    return Points(
        np.where(codes < 0, len(points), codes),
        [f"{x:.10g}" for x in points],
        points,
        note,
        len(distinct) > len(points),
    )


def _of_levels(codes: Ints, levels: list[str]) -> Points:
    sizes = np.bincount(codes % (len(levels) + 1), minlength=len(levels) + 1)
    largest = np.argsort(-sizes[:-1], kind="stable")[
        : min(MOST_LEVELS, np.count_nonzero(sizes[:-1]))
    ]
    largest = np.array(sorted(largest, key=levels.__getitem__), dtype=np.intp)
    shown = [largest[at] for at in display_order([levels[at] for at in largest])]
    shown += [len(levels)] * bool(sizes[-1])
    place = np.full(len(sizes), len(shown))
    place[shown] = np.arange(len(shown))
    count = int(np.count_nonzero(sizes[:-1]))
    note = f"Only the {MOST_LEVELS} largest of {count:,} levels are shown." * (count > MOST_LEVELS)
    return Points(place[codes], [[*levels, MISSING_LEVEL][at] for at in shown], note=note)
