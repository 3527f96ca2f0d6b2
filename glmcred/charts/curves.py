"""A number's relativities as a curve, with its observed and fitted rates over its volume."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.charts.factors import PANE, rates_pane
from glmcred.charts.marks import SERIES, Chart, Guide, Mark, Pane, Ribbon, Trace
from glmcred.charts.scales import estimate_axis, number_axis, tick, volume_bars
from glmcred.charts.term_view import TermView, volume_name
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.fitting.result import Fit, fitted_of
from glmcred.formula.factors import Numeric
from glmcred.io.data import as_table
from glmcred.tariff.tables import normal_quantile

_POINTS = 120


class _Grid(NamedTuple):
    """Where a curve is drawn. The last of `values` belongs to the reference point."""

    name: str
    points: Floats
    reference: float
    values: Floats
    rows: Floats | None


def term_curve_chart(view: TermView, fit: Fit | None) -> Chart:
    """One term along its widest number, relative to that number's mean."""
    term, numbers = view.term, view.numbers
    moving = max(numbers, key=lambda number: number.width)
    grid = _grid(moving, fit)
    values = {n.expression: np.full(len(grid.values), n.mean) for n in numbers}
    design = view.design(values | {moving.expression: grid.values})
    contrast = design[:-1] - design[-1:]
    effects = contrast @ np.array([column.effects for column in term.columns])

    kept = np.sort(np.argsort(-np.array(term.volume), kind="stable")[: len(SERIES)])
    curves = view.scaled(effects[:, kept].T)
    limits: Floats = np.empty(0)
    marks: list[Mark] = [Guide(view.neutral)]
    if term.covariance is not None:
        variance = np.sum(contrast @ np.array(term.covariance) * contrast, axis=1).clip(0)
        margin = normal_quantile(view.alpha) * np.sqrt(variance)
        limits = view.scaled(effects[:, 0] + np.outer([-1, 1], margin))
        marks.append(Ribbon(grid.points, limits[0], limits[1]))
    for at, curve, colour in zip(kept, curves, SERIES, strict=False):
        name = view.labels[at] if term.factors else None
        marks.append(Trace(grid.points, curve, colour, line=1.4, label=name))
    remarks = [f"{grid.name}, relative to its mean of {tick(float(f'{grid.reference:.4g}'))}"]
    others = {n.expression: n.mean for n in numbers if n.expression != moving.expression}
    remarks += [f"{name} at {mean:.4g}" for name, mean in others.items()]
    if len(kept) < len(term.volume):
        remarks.append(f"the {len(kept)} largest levels")
    label = view.interval_label if limits.size else view.measure
    y = estimate_axis(label, np.append(curves, view.neutral), limits, ticks=5)
    x = number_axis("; ".join(remarks), grid.points, margin=0.03)
    if fit is None or grid.rows is None:
        return Chart(view.name, x, [Pane(y, marks, 1.5 * PANE)])
    rows = fitted_of(fit).problem.regression.observations
    totals = rows.weighted_rate, rows.weight * fitted_of(fit).rates()
    rates = binned_rates(grid.rows, rows.weight, *totals, volume_name(view.model))
    return Chart(view.name, x, [Pane(y, marks, PANE), rates])


def _grid(number: Numeric, fit: Fit | None) -> _Grid:
    """With the data at hand, log(power) is drawn against power."""
    rows = None
    if fit is not None:
        table = fitted_of(fit).portfolio.table
        weight = fitted_of(fit).problem.regression.observations.weight
        name, *others = set(columns_of(parse_expression(number.expression))) or {""}
        if not others and table.has(name) and table.kind(name) == "number":
            rows = table.numbers(name)
            points = np.linspace(rows.min(), rows.max(), _POINTS)
            points = np.append(points, weight @ rows / weight.sum())
            values = number.values(as_table(pd.DataFrame({name: points})))
            if np.isfinite(values).all():
                return _Grid(name, points[:-1], points[-1], values, rows)
        rows = number.values(table)
    points = np.linspace(number.low, number.high, _POINTS)
    return _Grid(number.expression, points, number.mean, np.append(points, number.mean), rows)


def binned_rates(
    values: Floats, volume: Floats, actual: Floats, expected: Floats, volume_label: str
) -> Pane:
    """Rates in bins of equal width. Whole numbers get bins of a whole width, or they alias."""
    known = ~np.isnan(values)
    values = values[known]
    low, span = float(values.min()), float(np.ptp(values))
    width = span / 30 or 1.0
    if np.array_equal(values, np.round(values)):
        low, width = low - 0.5, float(np.ceil((span + 1) / 40))
    bins = ((values - low) / width * (1 - 1e-12)).astype(np.intp)
    sizes = group_sum(bins, volume[known])
    centres = low + width * (np.arange(len(sizes)) + 0.5)
    # In a thin tail neighbouring bins share one point, since each alone would show only noise.
    pools = _pools(sizes, 0.002 * sizes.sum())[bins]
    weight = volume[known]
    sums = (weight, weight * centres[bins], actual[known], expected[known])
    pooled, *totals = (group_sum(pools, each) for each in sums)
    x, observed, fitted = (total[pooled > 0] / pooled[pooled > 0] for total in totals)
    pane = rates_pane(x, pooled[pooled > 0], observed, fitted, width, volume_label, True)
    return replace(pane, volume=volume_bars(centres, sizes, 0.85 * width, volume_label))


def _pools(sizes: Floats, least: float) -> Ints:
    """Number runs of neighbouring bins so that each run has at least this volume."""
    pools, pool, held = np.zeros(len(sizes), dtype=np.intp), 0, 0.0
    for at, size in enumerate(sizes):
        pools[at], held = pool, held + size
        if held >= least:
            pool, held = pool + 1, 0.0
    return pools.clip(max=max(pool - 1, 0))
