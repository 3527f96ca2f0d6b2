"""A later period's rows cut by a tariff's own factors, beside the volumes that it was fitted to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, group_sum
from glmcred.assessment.large_books import records_of
from glmcred.assessment.segments import MISSING, Segments, band_edges, segments
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import column_node, columns_of, parse_expression
from glmcred.formula.factors import band_names
from glmcred.table.table import Table
from glmcred.tariff.entries import as_typed
from glmcred.tariff.model import Model, Term
from glmcred.tariff.naming import named_terms, term_columns
from glmcred.tariff.scoring import Quotes, Scorer
from glmcred.tariff.typical import as_dates, profiles

UNKNOWN = "(not in the tariff)"


class FactorCut(NamedTuple):
    """One factor's levels in the later period."""

    name: str
    cut: Segments
    fitted: Floats | None = None
    """Each level's volume when the tariff was fitted, if that is known."""
    new: Segments | None = None
    """The levels that the tariff lacks, over the rows in `unknown`."""
    unknown: Bools | None = None
    fallback: str = ""
    """How those rows are priced."""

    def spread(self, by_row: Callable[[Any], Any]) -> FactorCut:
        """From the records that stood for the rows, to the rows."""
        by_rows = self._replace(cut=self.cut._replace(codes=by_row(self.cut.codes)))
        if self.new is None or self.unknown is None:
            return by_rows
        unknown, place = by_row(self.unknown), (np.cumsum(self.unknown) - 1).clip(0)
        new = self.new._replace(codes=by_row(self.new.codes[place])[unknown])
        return by_rows._replace(new=new, unknown=unknown)


def factor_cuts(model: Model, table: Table, volume: Floats) -> list[FactorCut]:
    """A cut for each table of levels and each number. What perils share comes once."""
    found: dict[str, FactorCut] = {}
    for each in _cuts(model, table, volume, covered=True):
        found.setdefault(each.name, each)
    return list(found.values())


def _cuts(model: Model, table: Table, volume: Floats, covered: bool) -> Iterator[FactorCut]:
    """Unless all rows are `covered`, the fitted volumes are those of another population."""
    scorer = Scorer(model)
    for _, term in named_terms(model).values():
        plain = not term.columns[0].numbers
        if term.factors and plain and all(map(table.has, term_columns(model, term))):
            few, weight, by_row = records_of(table, term_columns(model, term), volume)
            yield _levels(Quotes(scorer, few, "nan", "nan"), term, weight, covered).spread(by_row)
    for name, profile in profiles(model).items():
        node = column_node(name) if table.has(name) else parse_expression(name)
        if all(map(table.has, columns_of(node))):
            few, weight, by_row = records_of(table, columns_of(node), volume)
            values = numbers(node, Quotes(scorer, few).table)
            then = np.array(profile.volume) if covered and any(profile.volume) else None
            yield _bands(name, values, weight, np.array(profile.points), then).spread(by_row)
    for peril in sorted(model.perils, key=lambda peril: peril.cover is not None):
        yield from _cuts(peril.model, table, volume, covered and peril.cover is None)


def _levels(quotes: Quotes, term: Term, volume: Floats, covered: bool) -> FactorCut:
    model, entries = quotes.scorer.model, quotes.entries(term)
    unknown = (entries < 0) | quotes.unpriced
    names = [" / ".join(key) for key in zip(*term.levels, strict=True)]
    cut = Segments(np.where(unknown, len(names), entries), pd.Index([*names, UNKNOWN]))
    fitted = np.append(term.volume, 0.0) if covered and any(term.volume) else None
    new = None
    if unknown.any():
        new = segments(quotes.table.take(unknown), term_columns(model, term), volume[unknown])
    fallback = "the base level"
    if term.credibility:
        fallback = f"its {term.credibility.parent}" if term.credibility.parent else "a new level"
    return FactorCut(term.name, cut, fitted, new, unknown, fallback)


def _bands(
    name: str, values: Floats, volume: Floats, points: Floats, then: Floats | None
) -> FactorCut:
    """Up to ten bands, which were of equal volume when the tariff was fitted."""
    if then is None:
        edges = band_edges(values, volume, 10)
    else:
        # The fitted volume at a point is that of the values nearest to it.
        at = np.searchsorted(points, band_edges(points, then, 10))
        middles = (points[at] + points[at - 1]) / 2
        whole = np.array_equal(points, np.round(points))
        edges = (np.floor(middles) + 1 if whole else middles.round(10)).tolist()
    dated = as_dates(name, np.array(edges))
    days = np.array(dated[1], dtype="datetime64[D]").astype(float).tolist() if dated else edges
    names = [*band_names(days, bool(dated)), MISSING]
    codes = np.where(np.isnan(values), len(names) - 1, np.searchsorted(edges, values, "right"))
    if then is not None:
        then = group_sum(np.searchsorted(edges, points, "right"), then, len(names))
        # A number's profile leaves its missing values out, so their share is not known.
        then[-1] = np.nan
    # Time has moved on by design, which is no shift in the mix.
    cut = Segments(codes, pd.Index(names))
    return FactorCut(dated[0], cut) if dated else FactorCut(as_typed(name), cut, then)
