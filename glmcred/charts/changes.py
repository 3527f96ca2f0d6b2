"""The charts of a change of tariff, and of a change in the mix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.charts.factors import largest_levels
from glmcred.charts.marks import (
    BLUE,
    GREY,
    MUTED,
    ORANGE,
    Boxes,
    Chart,
    Guide,
    Mark,
    Marker,
    Pane,
    Trace,
)
from glmcred.charts.scales import name_axis, number_axis


def bar_chart(
    names: Sequence[str],
    starts: Floats,
    ends: Floats,
    title: str,
    across: str,
    *,
    colours: Sequence[str] = (),
) -> Chart:
    """A horizontal bar for each name, between two shares. Rises are orange, and falls blue."""
    place = np.arange(len(names), dtype=float)
    colours = colours or [ORANGE if rise else BLUE for rise in ends > starts]
    marks: list[Mark] = [
        Boxes(starts, ends, place - 0.35, place + 0.35, colours),
        Guide(0, MUTED, vertical=True),
    ]
    x = number_axis(across, 0, starts, ends, grid=True, percent=True, ticks=5)
    return Chart(title, x, [Pane(name_axis(names, vertical=True), marks, max(90, 15 * len(names)))])


def old_and_new_chart(table: pd.DataFrame, title: str, measure: str, *, curve: bool) -> Chart:
    """One table's `old` and `new` values, by level. Of many levels, those that change most."""
    if curve:
        at = table.index.to_numpy(dtype=float)
        x = number_axis(title, at)
    else:
        table, label = largest_levels(table, table["change"].abs().fillna(0), "that change most")
        at, x = np.arange(len(table), dtype=float), name_axis(list(table.index), label)
    old, new = table["old"].to_numpy(), table["new"].to_numpy()
    marker: Marker = "" if curve else "o"
    traces = [
        Trace(at, old, GREY, 1.4 * curve, marker, 6, hollow=True, dashed=True, label="current"),
        Trace(at, new, BLUE, 1.4 * curve, marker, 3.6, label="proposed"),
    ]
    return Chart(title, x, [Pane(number_axis(measure, old, new, grid=True), traces, 130)])


def mix_chart(shares: pd.DataFrame, title: str) -> Chart:
    """Each level's share of the volume, when the tariff was fitted and now."""
    shares, label = largest_levels(shares, shares.max(axis=1))
    at, (then, now) = np.arange(len(shares), dtype=float), shares.to_numpy().T
    traces = [
        Trace(at, then, GREY, marker="o", size=6, hollow=True, label="when fitted"),
        Trace(at, now, BLUE, marker="o", size=3.6, label="now"),
    ]
    y = number_axis("share of the book", 0, then, now, grid=True, percent=True)
    return Chart(title, name_axis(list(shares.index), label), [Pane(y, traces, 130)])


def gains_chart(gains: pd.Series) -> Chart:
    """What each term adds to the log-likelihood."""
    place, values = np.arange(len(gains), dtype=float), gains.to_numpy(dtype=float)
    bars = Boxes(0 * values, values, place - 0.35, place + 0.35, [BLUE] * len(gains))
    pane = Pane(name_axis(list(gains.index), vertical=True), [bars], max(60, 13 * len(gains)))
    x = number_axis("gain in log-likelihood", 0, values, grid=True, ticks=5)
    return Chart("What each term gains", x, [pane])


def path_chart(path: pd.DataFrame) -> Chart:
    """The share of the gain that each simpler tariff keeps, against its number of relativities."""
    size, kept = path[["relativities", "kept"]].to_numpy(dtype=float).T
    chosen = path["chosen"].to_numpy(dtype=bool)
    marks: list[Mark] = [
        Guide(1),
        Trace(size, kept, BLUE, 1.2, "o", 3.2),
        Trace(size[chosen], kept[chosen], ORANGE, marker="o", size=7, label="chosen"),
    ]
    y = number_axis("held-out gain kept", 0, 1, kept, grid=True, percent=True)
    return Chart(
        "What simplicity costs", number_axis("relativities", size, whole=True), [Pane(y, marks)]
    )
