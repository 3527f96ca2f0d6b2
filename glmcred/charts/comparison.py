"""The charts of a comparison's report."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.charts.curves import _date_axis
from glmcred.charts.marks import MUTED, Chart, ErrorBars, Guide, Mark, Marker, Pane, Ribbon, Trace
from glmcred.charts.scales import estimate_axis, name_axis, number_axis, short, tick
from glmcred.tariff.curves import Curve
from glmcred.tariff.entries import as_typed
from glmcred.tariff.typical import as_dates

_MARKERS: tuple[Marker, ...] = ("o", "s", "D", "^")


def differences_chart(table: pd.DataFrame, title: str, across: str) -> Chart:
    """Each row's `difference`, with two of its `se` either side."""
    gap, margin = table["difference"].to_numpy(), 2 * table["se"].to_numpy()
    place = np.arange(len(table), dtype=float)
    marks: list[Mark] = [
        Guide(0, MUTED, vertical=True),
        ErrorBars(place, gap - margin, gap + margin, line=1.4, horizontal=True),
        Trace(gap, place, marker="o", size=5),
    ]
    x = number_axis(f"{across}, ± 2 s.e.", 0, gap, gap - margin, gap + margin, grid=True, ticks=5)
    names = name_axis(list(table.index), vertical=True)
    return Chart(title, x, [Pane(names, marks, max(110, 15 * len(table)))])


def price_changes_chart(
    changes: Mapping[str, Floats], volume: Floats, reference: str, colours: Mapping[str, str]
) -> Chart:
    """The share of the volume whose price changes by each fraction; the ends hold the rest."""
    reach = max(float(np.quantile(np.abs(change), 0.99)) for change in changes.values())
    reach = float(np.clip(reach, 0.01, 1.0))
    edges = np.linspace(-reach, reach, 42)
    marks: list[Mark] = []
    shares = []
    for name, change in changes.items():
        share = np.histogram(change.clip(-reach, reach), edges, weights=volume / volume.sum())[0]
        x, y = np.repeat(edges, 2), np.concatenate([[0], np.repeat(share, 2), [0]])
        if not marks:
            marks.append(Ribbon(x, 0 * y, y, colours[name], 0.15))
        marks.append(Trace(x, y, colours[name], line=1.2, label=name))
        shares.append(y)
    return Chart(
        "Price changes",
        number_axis(f"change in price from {short(reference)}", edges, percent=True),
        [Pane(number_axis("share of exposure", *shares, grid=True, percent=True), marks)],
    )


def moves_chart(
    moves: pd.DataFrame, reference: str, additive: bool, colours: Mapping[str, str]
) -> Chart:
    """One row per level, with a mark for each method's change from the reference."""
    across = f"change in the {'effect' if additive else 'relativity'} from {short(reference)}"
    place = np.arange(len(moves), dtype=float)
    marks: list[Mark] = [Guide(0, MUTED, vertical=True)]
    marks += [
        Trace(change.to_numpy(), place, colours[name], 0, marker, 4.5, hollow=True, label=name)
        for (name, change), marker in zip(moves.items(), cycle(_MARKERS))
    ]
    x = number_axis(across, 0, moves, grid=True, percent=not additive, ticks=5)
    names = name_axis(list(moves.index), vertical=True)
    return Chart("Relativities that move most", x, [Pane(names, marks)])


def curves_chart(
    title: str, curve: Curve, values: pd.DataFrame, colours: Mapping[str, str]
) -> Chart:
    """One curve under each model, which are the columns of `values`, by point."""
    points, link = values.index.to_numpy(dtype=float), curve.link
    neutral, typical = float(link.shown(np.zeros(1))[0]), curve.profile.typical
    marks: list[Mark] = [Guide(neutral)]
    marks += [
        Trace(points, values[name].to_numpy(), colours[name], 1.4, label=name) for name in values
    ]
    dated = as_dates(curve.variable, np.array([typical]))
    name, base = (dated[0], dated[1][0]) if dated else (as_typed(curve.variable), tick(typical))
    label, whole = f"{name}, relative to a typical {base}", not (points % 1).any()
    x = number_axis(label, points, margin=0.03, whole=whole)
    y = estimate_axis(link.effect_name, np.append(values.to_numpy(), neutral), ticks=5)
    return Chart(title, _date_axis(x, curve.variable, name) if dated else x, [Pane(y, marks)])
