"""A term's relativities over its volume: points for levels, and curves for numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glmcred._arrays import Floats, group_sum
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.fitting.result import Fit, fitted_of
from glmcred.formula.factors import Numeric
from glmcred.io.data import as_table
from glmcred.plots import _canvas as look
from glmcred.plots._term import TermView, view_term, volume_name
from glmcred.tariff.core import Tariff
from glmcred.tariff.tables import normal_quantile

_MOST_LEVELS = 30
_POINTS = 120


class _Axis(NamedTuple):
    """Where a curve is drawn. The last of `values` belongs to the reference point."""

    name: str
    grid: Floats
    reference: float
    values: Floats
    rows: Floats | None


@look.styled
def relativities(fit: Fit | Tariff, term: str, *, alpha: float = 0.05) -> Figure:
    """A term's relativities with their intervals, over bars of volume.

    A number or a spline is a curve with a band, relative to the number's mean. Of more than 30
    levels, those with most volume are drawn.
    """
    view = view_term(fit, term, alpha)
    measure = f"{view.measure}, {100 * (1 - alpha):.4g}% interval"
    figure, axes = look.canvas(view.name, "", measure, height=2.9)
    axes.axhline(view.neutral, color=look.GREY, linewidth=0.8)
    if view.has_intercept or (view.term.factors and len(view.term.columns) == 1):
        _draw_levels(axes, view)
    else:
        _draw_curves(axes, view, fit if isinstance(fit, Fit) else None, alpha)
    return figure


def _draw_levels(axes: Axes, view: TermView) -> None:
    term, table = view.term, view.table
    volume = np.array(term.volume)
    names, place = view.labels, np.arange(len(volume))
    series, lines = np.zeros(len(volume), dtype=np.intp), [""]
    if len(term.factors) == 2 and not term.credibility:
        order = {factor.name: factor.levels for factor in view.model.factors}
        across, within = sorted((0, 1), key=lambda at: -len(order[term.factors[at]]))
        if len(order[term.factors[within]]) <= len(look.SERIES):
            names, lines = order[term.factors[across]], order[term.factors[within]]
            place = pd.Index(names).get_indexer(term.levels[across])
            series = pd.Index(lines).get_indexer(term.levels[within])
    totals = group_sum(place, volume, len(names))
    kept = np.sort(np.argsort(-totals, kind="stable")[:_MOST_LEVELS])
    remarks = [] if view.has_intercept else [f"per unit of {table.index[0][-1]}"]
    if len(kept) < len(names):
        remarks.append(f"the {len(kept)} of {len(names):,} levels with most volume")
    shown = np.isin(place, kept)
    x = np.searchsorted(kept, place) + (series - (len(lines) - 1) / 2) * 0.5 / len(lines)
    sound = shown & ~table["flagged"].to_numpy()
    estimate, lower, upper = (table[name].to_numpy() for name in (view.column, "lower", "upper"))

    entries: list[tuple[Artist, object]] = []
    banded = any(f.edges for f in view.model.factors if [f.name] == term.factors)
    for index, (line, colour) in enumerate(zip(lines, look.SERIES, strict=False)):
        own = sound & (series == index)
        axes.vlines(x[own], lower[own], upper[own].clip(max=1e100), color=colour, linewidth=1.2)
        (marks,) = axes.plot(x[own], estimate[own], "o-" if banded else "o", color=colour, lw=0.7)
        if len(lines) > 1:
            entries.append((marks, line))
    if (lost := x[shown & ~sound]).size:
        foot = axes.get_xaxis_transform()
        (marks,) = axes.plot(lost, np.full(len(lost), 0.04), "x", color=look.RED, transform=foot)
        entries.append((marks, "no finite estimate"))
    look.volume_bars(axes, np.arange(len(kept)) * 1.0, totals[kept], 0.7, volume_name(view.model))
    look.name_ticks(axes, [names[at] for at in kept])
    axes.set_xlabel(look.short("; ".join(remarks), 80))
    limits = np.concatenate([lower[sound], upper[sound]])
    look.fit_range(axes, np.append(estimate[sound], view.neutral), limits, floor=True)
    if entries:
        look.legend(axes, entries)


def _draw_curves(axes: Axes, view: TermView, fit: Fit | None, alpha: float) -> None:
    term, known = view.term, {number.name: number for number in view.model.numbers}
    numbers = [known[name] for name, _ in term.columns[0].numbers]
    moving = max(numbers, key=lambda number: number.width)
    axis = _axis(moving, fit)
    bases = {
        number.name: number.columns(axis.values if number is moving else np.array([number.mean]))
        for number in numbers
    }
    design = np.ones((len(term.columns), len(axis.values)))
    for row, column in zip(design, term.columns, strict=True):
        for name, at in column.numbers:
            row *= bases[name][at]
    contrast = (design[:, :-1] - design[:, -1:]).T
    effects = contrast @ np.array([column.effects for column in term.columns])

    kept = np.sort(np.argsort(-np.array(term.volume), kind="stable")[: len(look.SERIES)])
    curves, limits = view.scaled(effects[:, kept].T), np.empty(0)
    lines = [axes.plot(axis.grid, y, color=c)[0] for y, c in zip(curves, look.SERIES, strict=False)]
    if term.covariance is not None:
        variance = np.sum(contrast @ np.array(term.covariance) * contrast, axis=1).clip(0)
        margin = normal_quantile(alpha) * np.sqrt(variance)
        limits = view.scaled(effects[:, 0] + np.outer([-1, 1], margin)).clip(max=1e100)
        axes.fill_between(axis.grid, *limits, color=look.BLUE, alpha=0.18, linewidth=0)
    else:
        axes.set_ylabel(view.measure)
    if term.factors:
        look.legend(axes, [(line, view.labels[at]) for line, at in zip(lines, kept, strict=True)])
    if fit is not None and axis.rows is not None:
        centres, volume, width = _histogram(
            axis.rows, fitted_of(fit).problem.regression.observations.weight
        )
        look.volume_bars(axes, centres, volume, 0.85 * width, volume_name(view.model))
    remarks = [f"{axis.name}, relative to its mean of {look.tick(float(f'{axis.reference:.4g}'))}"]
    remarks += [f"{n.name} at {n.mean:.4g}" for n in numbers if n is not moving]
    if len(kept) < len(term.volume):
        remarks.append(f"the {len(kept)} largest levels")
    axes.set_xlabel(look.short("; ".join(remarks), 80))
    look.fit_range(axes, np.append(curves, view.neutral), limits, floor=axis.rows is not None)


def _axis(number: Numeric, fit: Fit | None) -> _Axis:
    """With the data at hand, log(power) is drawn against power."""
    rows = None
    if fit is not None:
        table, weight = (
            fitted_of(fit).portfolio.table,
            fitted_of(fit).problem.regression.observations.weight,
        )
        name, *others = set(columns_of(parse_expression(number.expression))) or {""}
        if not others and table.has(name) and table.kind(name) == "number":
            rows = table.numbers(name)
            points = np.linspace(rows.min(), rows.max(), _POINTS)
            points = np.append(points, weight @ rows / weight.sum())
            values = number.values(as_table(pd.DataFrame({name: points})))
            if np.isfinite(values).all():
                return _Axis(name, points[:-1], points[-1], values, rows)
        rows = number.values(table)
    grid = np.linspace(number.low, number.high, _POINTS)
    return _Axis(number.expression, grid, number.mean, np.append(grid, number.mean), rows)


def _histogram(values: Floats, weight: Floats) -> tuple[Floats, Floats, float]:
    """Centres, volumes and the width. Whole numbers get bars of a whole width, or they alias."""
    low, span = float(values.min()), float(np.ptp(values))
    width = span / 30 or 1.0
    if np.array_equal(values, np.round(values)):
        low, width = low - 0.5, float(np.ceil((span + 1) / 40))
    volume = group_sum(((values - low) / width * (1 - 1e-12)).astype(np.intp), weight)
    return low + width * (np.arange(len(volume)) + 0.5), volume, width
