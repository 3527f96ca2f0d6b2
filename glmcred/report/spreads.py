"""How far each term of a fit moves the rates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.charts.checks import sample_rows
from glmcred.charts.term_view import TermView
from glmcred.engines.picking import sample_of
from glmcred.fitting.result import Fit, fitted_of
from glmcred.portfolio.portfolio import Portfolio
from glmcred.table.table import Table
from glmcred.tariff.core import scorer_of
from glmcred.tariff.model import Part
from glmcred.tariff.scoring import Quotes

SPREAD_ROWS = 200_000
_TAIL = 0.05


def some_rows(portfolio: Portfolio, most: int, *arrays: Floats) -> tuple[Table, list[Floats]]:
    """All the records, or else about `most` at random; and their entries of some arrays."""
    if portfolio.batches is not None:
        return sample_of(portfolio.batches, most, *arrays)
    at = sample_rows(len(portfolio.table), most)
    table = portfolio.table.take(at) if len(at) < len(portfolio.table) else portfolio.table
    return table, [array[at] for array in arrays]


def spreads(fit: Fit, views: list[TermView]) -> pd.DataFrame:
    """For each term of the mean, the range of its effect over the middle 90% of the volume.

    Terms come widest first. A term with numbers in it is measured from its mean effect.
    """
    problem, by_term = fitted_of(fit).problem, {}
    weight = problem.regression.observations.weight
    table, (weight,) = some_rows(problem.portfolio, SPREAD_ROWS, weight)
    quotes = Quotes(scorer_of(fit.tariff), table)
    for view in views:
        term = view.term
        if view.part is view.model.zero:
            continue
        if any(column.numbers for column in term.columns):
            ((_, effects),) = quotes.effects(Part(intercept=0.0, terms=[term]))
            effects, volume = effects - np.average(effects, weights=weight), weight
        else:
            effects, volume = np.array(term.columns[0].effects), np.array(term.volume)
            if not term.credibility:
                effects, volume = np.delete(effects, term.flagged), np.delete(volume, term.flagged)
        if not len(effects):
            continue
        low, high = _middle(effects, volume)
        by_term[view.name] = {
            "kind": _kind(view),
            "levels": len(term.volume) if term.factors else np.nan,
            "low": view.scaled(low),
            "high": view.scaled(high),
            "spread": view.scaled(high - low),
        }
    frame = pd.DataFrame.from_dict(by_term, orient="index").rename_axis("term")
    return frame.sort_values("spread", ascending=False, kind="stable") if by_term else frame


def _middle(effects: Floats, volume: Floats) -> Floats:
    order = np.argsort(effects)
    share = np.cumsum(volume[order]) / volume.sum()
    return effects[order[np.searchsorted(share, [_TAIL, 1 - _TAIL])]]


def _kind(view: TermView) -> str:
    if view.term.smoothing:
        return view.term.smoothing.kind
    return "multi-level" if view.is_multi_level else "factor" if view.term.factors else "number"
