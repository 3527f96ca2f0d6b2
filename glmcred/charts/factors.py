"""A factor's relativities, with its observed and fitted rates over its volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, group_sum
from glmcred.charts.marks import (
    GREEN,
    INK,
    PALE_BLUE,
    RED,
    SERIES,
    Boxes,
    Chart,
    ErrorBars,
    Guide,
    Mark,
    Pane,
    Trace,
)
from glmcred.charts.scales import estimate_axis, name_axis, number_axis, volume_bars
from glmcred.charts.term_view import TermView, volume_name

MOST_LEVELS = 30
PANE = 100.0
"""The height of each of two panes."""


def factor_chart(view: TermView) -> Chart:
    """Of two factors, the one with fewer levels gets a colour for each."""
    term, table = view.term, view.table
    volume = np.array(term.volume)
    names, place = view.labels, np.arange(len(volume))
    series, lines = np.zeros(len(volume), dtype=np.intp), [""]
    if len(term.factors) == 2 and not term.credibility:
        order = {name: view.levels(name) for name in term.factors}
        across, within = sorted((0, 1), key=lambda at: -len(order[term.factors[at]]))
        if len(order[term.factors[within]]) <= len(SERIES):
            names, lines = order[term.factors[across]], order[term.factors[within]]
            place = pd.Index(names).get_indexer(term.levels[across])
            series = pd.Index(lines).get_indexer(term.levels[within])
    totals = group_sum(place, volume, len(names))
    kept = np.sort(np.argsort(-totals, kind="stable")[:MOST_LEVELS])
    remarks = [] if view.has_intercept else [f"per unit of {table.index[0][-1]}"]
    if len(kept) < len(names):
        remarks.append(f"the {len(kept)} of {len(names):,} levels with most exposure")
    shown = np.isin(place, kept)
    x = np.searchsorted(kept, place) + (series - (len(lines) - 1) / 2) * 0.5 / len(lines)
    sound = shown & ~table["flagged"].to_numpy()
    estimate, lower, upper = (table[name].to_numpy() for name in (view.column, "lower", "upper"))

    label = view.interval_label if np.isfinite(lower[sound]).any() else view.measure
    drawn = np.append(estimate[sound], view.neutral)
    y = estimate_axis(label, drawn, lower[sound], upper[sound], ticks=5)
    marks: list[Mark] = [Guide(view.neutral)]
    banded = any(f.edges for f in view.model.factors if [f.name] == term.factors)
    for index, (line, colour) in enumerate(zip(lines, SERIES, strict=False)):
        in_series = sound & (series == index)
        name = line if len(lines) > 1 else None
        marks.append(ErrorBars(x[in_series], lower[in_series], upper[in_series], colour))
        marks.append(
            Trace(x[in_series], estimate[in_series], colour, 0.7 * banded, "o", label=name)
        )
    if (lost := x[shown & ~sound]).size:
        foot = np.full(len(lost), y.low + 0.04 * (y.high - y.low))
        marks.append(Trace(lost, foot, RED, marker="x", label="no finite estimate"))

    axis = name_axis([names[at] for at in kept], "; ".join(remarks))
    if not (totals.any() and term.has_experience):
        return Chart(view.name, axis, [Pane(y, marks, 1.5 * PANE)])
    observed, fitted = (
        group_sum(place, volume * np.array(rates), len(names))[kept]
        / np.where(totals[kept] > 0, totals[kept], np.nan)
        for rates in (term.observed, term.expected)
    )
    at = np.arange(len(kept), dtype=float)
    rates = rates_pane(at, totals[kept], observed, fitted, 0.7, volume_name(view.model), banded)
    return Chart(view.name, axis, [Pane(y, marks, PANE), rates])


def rates_pane(
    x: Floats,
    volume: Floats,
    observed: Floats,
    fitted: Floats | None,
    width: float | Floats,
    volume_label: str,
    ordered: bool,
    *,
    names: tuple[str, str] = ("observed", "fitted"),
    label: str = "rate",
    margin: Floats | None = None,
) -> Pane:
    """Observed and fitted rates over bars of volume. If `ordered`, a line joins the fitted."""
    size = 5.5 if len(x) <= 15 else 3.6
    dots = Trace(x, observed, INK, marker="o", size=size, hollow=True, label=names[0])
    # A rate on a sliver of the volume can be anything, and would flatten the rest.
    solid = volume >= min(0.002 * volume.sum(), 0.2 * float(np.median(volume)))
    if fitted is None:
        fitted, marks = np.empty(0), [replace(dots, line=0.7 * ordered, label=None)]
    else:
        line = Trace(x, fitted, GREEN, 1.3 * ordered, ".", 0.58 * size, label=names[1])
        marks = [dots, replace(line, marker="") if ordered and len(x) > 15 else line]
    bars: list[Mark] = []
    ends = []
    if margin is not None:
        lower = (observed - margin).clip(min=np.minimum(observed, 0))
        bars = [ErrorBars(x, lower, observed + margin, INK, 0.7)]
        # A bar of over half its rate runs to the edge of the pane.
        ends = [(observed + s * margin)[solid & (margin < np.abs(observed) / 2)] for s in (-1, 1)]
    y = number_axis(
        label, observed[solid], fitted, *ends, grid=True, floor=True, margin=0.1, ticks=5
    )
    if (beyond := (observed > y.high) | (observed < y.low)).any():
        edge = observed[beyond].clip(y.low, y.high)
        marks[0] = replace(marks[0], y=np.where(beyond, np.nan, observed))
        marks.append(Trace(x[beyond], edge, INK, marker="x", size=3, label="off the scale"))
    return Pane(y, [*bars, *marks], PANE, volume_bars(x, volume, width, volume_label))


def largest_levels(
    table: pd.DataFrame, size: pd.Series, why: str = "with most exposure"
) -> tuple[pd.DataFrame, str]:
    """As many rows as a chart has room for, and words that say so if some are left out."""
    if len(table) <= MOST_LEVELS:
        return table, ""
    kept = (size.rank(method="first", ascending=False) <= MOST_LEVELS).to_numpy()
    return table[kept], f"the {MOST_LEVELS} of {len(table):,} levels {why}"


def one_way_chart(
    table: pd.DataFrame, errors: pd.DataFrame, measures: Sequence[str], volume_label: str
) -> Chart:
    """A pane for each of these columns of a one-way table, over the volume."""
    title = str(table.index.name)
    table, label = largest_levels(table, table["volume"])
    at, volume = np.arange(len(table), dtype=float), table["volume"].to_numpy()
    panes = []
    for name in measures:
        rate, margin = table[name].to_numpy(), 2 * errors.loc[table.index, name].to_numpy()
        pane = rates_pane(
            at,
            volume,
            rate,
            None,
            0.7,
            volume_label,
            False,
            label=name.replace("_", " "),
            margin=margin,
        )
        panes.append(pane)
    if not panes:
        bars = Boxes(at - 0.35, at + 0.35, 0 * at, volume, [PALE_BLUE] * len(at))
        panes = [Pane(number_axis(volume_label, 0, volume, grid=True, ticks=4), [bars], PANE)]
    elif "severity" in measures:
        # A severity stands on its claims, and not on the exposure.
        panes[1] = replace(
            panes[1], volume=volume_bars(at, table["claims"].to_numpy(), 0.7, "claims")
        )
    return Chart(title, name_axis(list(table.index), label), panes)
