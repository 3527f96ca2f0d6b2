"""Values over two dimensions: heat maps of interactions and of experience, and maps of places."""

from __future__ import annotations

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred._messages import counted
from glmcred.charts.marks import Axis, Boxes, Chart, Pane, Trace
from glmcred.charts.scales import diverging, name_axis, short, tick
from glmcred.charts.term_view import TermView
from glmcred.errors import ModelError
from glmcred.expressions.missing import unfilled
from glmcred.expressions.syntax import parse_expression
from glmcred.tariff.entries import as_typed
from glmcred.tariff.typical import as_dates

_MOST_ACROSS, _MOST_DOWN = 30, 24
_POINTS = 12
_MAP_HEIGHT, _MAP_WIDTH = 270.0, 350.0


def heat_map(
    values: pd.DataFrame,
    title: str,
    *,
    ratios: bool,
    volume: pd.DataFrame | None = None,
    starred: pd.DataFrame | None = None,
    least: float = 0.1,
) -> Chart:
    """A table as coloured cells. Of too many rows or columns, those with most volume are kept."""
    if values.shape[0] > values.shape[1] > 1:
        turned = [None if each is None else each.T for each in (volume, starred)]
        return heat_map(
            values.T, title, ratios=ratios, volume=turned[0], starred=turned[1], least=least
        )
    weight = np.ones(values.shape) if volume is None else np.nan_to_num(volume.to_numpy(float))
    down, across = (
        np.sort(np.argsort(-weight.sum(axis=1 - at), kind="stable")[:most])
        for at, most in enumerate((_MOST_DOWN, _MOST_ACROSS))
    )
    kept = np.ix_(down, across)
    cells = values.to_numpy(float)[kept].ravel()
    colours, key = diverging(cells, ratios=ratios, weights=weight[kept].ravel(), least=least)
    texts = []
    if len(across) <= 12:
        stars = np.zeros(len(cells), bool) if starred is None else starred.to_numpy()[kept].ravel()
        texts = [_cell_text(v, ratios) + "*" * bool(s) for v, s in zip(cells, stars, strict=True)]
    row, column = (each.astype(float) for each in np.divmod(np.arange(len(cells)), len(across)))
    boxes = Boxes(column - 0.48, column + 0.48, row - 0.48, row + 0.48, colours, texts)

    def axis(index: pd.Index, shown: Ints, vertical: bool) -> Axis:
        label = short(index.name, 30)
        if len(shown) < len(index):
            label += f": the {len(shown)} largest of {len(index):,}"
        return name_axis(list(index[shown]), label, vertical=vertical)

    pane = Pane(axis(values.index, down, True), [boxes], float(np.clip(17 * len(down), 90, 250)))
    return Chart(title, axis(values.columns, across, False), [pane], key)


def _cell_text(value: float, ratio: bool) -> str:
    if not np.isfinite(value):
        return ""
    return (
        f"{value:.2f}".replace("-", "−") if ratio and value < 100 else tick(float(f"{value:.3g}"))
    )


def two_way_chart(table: pd.DataFrame) -> Chart:
    """The two-way table of `assessment.actual_vs_expected`, with a star beyond two errors."""
    ratio = table["actual_over_expected"]
    # Where claims are few and under those expected, their own spread understates the noise.
    beyond = (ratio - 1).abs() > 2 * table["se"] / np.sqrt(ratio.where(ratio > 0).clip(upper=1))
    order = [table.index.levels[at][np.unique(table.index.codes[at])] for at in (0, 1)]

    def grid(column: pd.Series) -> pd.DataFrame:
        return column.unstack().reindex(index=order[0], columns=order[1])

    return heat_map(
        grid(ratio).rename_axis(index=table.index.names[0], columns=table.index.names[1]),
        "Actual over expected",
        ratios=True,
        volume=grid(table["volume"]),
        starred=grid(beyond.astype(float)) == 1,
        least=0.3,
    )


def interaction_chart(view: TermView) -> Chart:
    """A term of two factors or numbers, on top of each one's own effect."""
    term = view.term
    if len(view.dimensions) != 2:
        raise ModelError(
            f"{view.name} is not an interaction of two factors or numbers. Draw it with "
            "plots.relativities."
        )
    effects = np.array([column.effects for column in term.columns])
    effects[:, term.flagged] = np.nan
    indexes = [pd.Index(view.levels(name), name=name) for name in term.factors]
    volume = None
    if len(term.factors) == 2:
        at = tuple(
            index.get_indexer(labels) for index, labels in zip(indexes, term.levels, strict=True)
        )
        grid, volume = np.full((2, len(indexes[0]), len(indexes[1])), np.nan)
        grid[at], volume[at] = effects[0], term.volume
    else:
        points = _points(view)
        mesh = np.meshgrid(*points.values(), indexing="ij")
        design = view.design({name: m.ravel() for name, m in zip(points, mesh, strict=True)})
        grid = (design @ effects).T.reshape(-1, len(list(points.values())[-1]))
        # The last point of each number is its mean. An ordinary product of numbers is arbitrary
        # until it is measured from there, and a smooth one is centred already.
        grid = (grid if term.smoothing else grid - grid[:, -1:])[:, :-1]
        if term.factors:
            indexes = [pd.Index(term.levels[0], name=term.factors[0])]
            volume = np.outer(term.volume, np.ones(grid.shape[1]))
        else:
            grid = (grid if term.smoothing else grid - grid[-1:])[:-1]
        indexes += [_named(expression, labels[:-1]) for expression, labels in points.items()]
    return heat_map(
        pd.DataFrame(view.scaled(grid), *indexes),
        view.name,
        ratios=not view.link.additive,
        volume=None if volume is None else pd.DataFrame(volume, *indexes),
    )


def _named(expression: str, values: Floats) -> pd.Index:
    """A number's values as the user knows them, under the name that the user gave it."""
    variable = ast.unparse(unfilled(parse_expression(expression)))
    if dated := as_dates(variable, values):
        return pd.Index(dated[1], name=dated[0])
    return pd.Index(map(tick, values), name=as_typed(variable))


def _points(view: TermView) -> dict[str, Floats]:
    """For each expression that a term reads, the round values to show, and then its mean."""
    numbers = {number.expression: number for number in view.numbers}
    stored = view.term.smoothing.points if view.term.smoothing else []
    by_number = {}
    for at, (name, number) in enumerate(numbers.items()):
        grid = np.array(stored[at]) if at < len(stored) else np.array([number.low, number.high])
        if not 2 < len(grid) <= _POINTS:
            # A smooth's own grid is densest where the volume is.
            grid = np.interp(np.linspace(0, len(grid) - 1, _POINTS), np.arange(len(grid)), grid)
            grid = np.unique(grid.round(int(-np.floor(np.log10(np.diff(grid).min() or 1.0)))))
        by_number[name] = np.append(grid, number.mean)
    return by_number


def map_places(view: TermView) -> tuple[Ints, Floats, Floats]:
    """The entries of a map that can be drawn, and where, with a unit as long across as upwards."""
    if view.term.smoothing is None or not view.is_map:
        raise ModelError(f"{view.name} is not a map. Fit one with geo() and places=.")
    places, degrees = view.term.smoothing.places, view.term.smoothing.degrees
    located = np.flatnonzero([len(place) for place in places])
    x, y = np.array([places[at] for at in located]).reshape(-1, 2).T
    if degrees:
        x = x * np.cos(np.radians(np.median(y)))
    # A few far territories would shrink the mainland to a speck.
    near = np.ones(len(x), dtype=bool)
    for values in (x, y):
        low, high = np.quantile(values, [0.02, 0.98])
        near &= np.abs(values - (low + high) / 2) <= high - low
    return located[near], x[near], y[near]


def map_chart(view: TermView) -> Chart:
    """A dot for each place at its coordinates, coloured by the relativity of the surface."""
    shown, x, y = map_places(view)
    places = view.term.smoothing.places if view.term.smoothing else []
    located = [place for place in places if place]
    values = view.table[view.column].to_numpy()[shown]
    colours, key = diverging(values, ratios=not view.link.additive)

    pad = 0.04 * (max(np.ptp(x), np.ptp(y)) or 1.0)
    across, up = (Axis("", v.min() - pad, v.max() + pad) for v in (x, y))
    scale = min(_MAP_HEIGHT / (up.high - up.low), _MAP_WIDTH / (across.high - across.low))
    size = float(np.clip(0.85 * scale * np.sqrt(np.ptp(x) * np.ptp(y) / len(x)), 2.0, 12))
    dots = Trace(x, y, marker="o", size=size)
    # The grey rim keeps the palest places apart from the paper, and so draws the outline.
    marks = [replace(dots, colour="#c5ccd3", size=size + 0.9)]
    for colour, _ in sorted(key, key=lambda entry: -colours.count(entry[0])):
        coloured = np.array(colours) == colour
        marks.append(replace(dots, x=x[coloured], y=y[coloured], colour=colour))
    remarks = [f"{view.measure} of {counted(len(shown), 'place')}"]
    for count, why in (
        (len(located) - len(shown), "too far off to draw"),
        (len(places) - len(located), "without coordinates"),
    ):
        remarks += [f"{count:,} {why}"] * bool(count)
    pane = Pane(up, marks, scale * (up.high - up.low))
    return Chart(view.name, replace(across, label="; ".join(remarks)), [pane], key, True)
