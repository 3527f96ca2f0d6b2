"""The charts of a comparison's report."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from glmcred._arrays import Floats
from glmcred.plots import _canvas as look

_MARKERS = "osD^vP<>"


@look.styled
def draw_differences(table: pd.DataFrame, title: str, against: str) -> Figure:
    """Each row's `difference`, with two of its `se` either side."""
    height = max(2.4, 1 + 0.22 * len(table))
    across = f"held-out deviance over that of {look.short(against)}, ± 2 s.e."
    figure, axes = look.canvas(title, across, "", height=height, grid="x")
    gap, margin = table["difference"].to_numpy(), 2 * table["se"].to_numpy()
    place = np.arange(len(table))
    axes.axvline(0, color=look.MUTED, linewidth=0.8)
    axes.hlines(place, gap - margin, gap + margin, color=look.BLUE, linewidth=1.4)
    axes.plot(gap, place, "o", color=look.BLUE, markersize=5)
    look.name_ticks(axes, list(table.index), "y")
    return figure


@look.styled
def draw_price_changes(
    changes: Mapping[str, Floats], volume: Floats, reference: str, colours: Mapping[str, str]
) -> Figure:
    """The share of the volume whose price changes by each fraction; the ends hold the rest."""
    across = f"change in price from {look.short(reference)}"
    figure, axes = look.canvas("Price changes", across, "share of volume")
    reach = max(float(np.quantile(np.abs(change), 0.99)) for change in changes.values())
    reach = float(np.clip(reach, 0.01, 1.0))
    edges = np.linspace(-reach, reach, 42)
    entries: list[tuple[Artist, object]] = []
    for name, change in changes.items():
        colour = colours[name]
        share = np.histogram(change.clip(-reach, reach), edges, weights=volume / volume.sum())[0]
        if not entries:
            axes.stairs(share, edges, fill=True, color=colour, alpha=0.15, linewidth=0)
        entries.append((axes.stairs(share, edges, color=colour, linewidth=1.2), name))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(_percent))
    look.legend(axes, entries)
    return figure


@look.styled
def draw_moves(
    moves: pd.DataFrame, reference: str, additive: bool, colours: Mapping[str, str]
) -> Figure:
    """A row for each level, and a mark for each method's change from the reference."""
    across = f"change in the {'effect' if additive else 'relativity'} from {look.short(reference)}"
    figure, axes = look.canvas("Ordinary factors that move most", across, "", grid="both")
    axes.axvline(0, color=look.MUTED, linewidth=0.8)
    entries: list[tuple[Artist, object]] = []
    for (name, change), marker in zip(moves.items(), cycle(_MARKERS)):
        (marks,) = axes.plot(change.to_numpy(), np.arange(len(moves)), marker, color=colours[name])
        marks.set(markerfacecolor="none", markersize=4.5)
        entries.append((marks, name))
    if not additive:
        axes.xaxis.set_major_formatter(FuncFormatter(_percent))
    look.name_ticks(axes, list(moves.index), "y")
    look.legend(axes, entries)
    return figure


def _percent(value: float, _: object) -> str:
    return f"{look.tick(round(100 * value, 10))}%"
