"""How well rates rank risks: lift charts and Lorenz curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from glmcred import assessment
from glmcred._arrays import Floats
from glmcred.fitting.result import Fit
from glmcred.plots import _canvas as look
from glmcred.tariff.core import Tariff


def lift(
    fit: Fit | Tariff,
    data: Any,
    *,
    current: Any = None,
    bands: int = 10,
    unseen: str = "error",
    invalid: str = "error",
) -> Figure:
    """Actual and expected rates in bands of equal volume, as `assessment.lift` gives them.

    With `current`, a column of premiums or another model, it is `assessment.double_lift`.
    """
    rules: dict[str, Any] = {"bands": bands, "unseen": unseen, "invalid": invalid}
    if current is None:
        return draw_lift(assessment.lift(fit, data, **rules))
    table = assessment.double_lift(fit, data, current, **rules)
    return draw_double_lift(table, {"model": look.BLUE, "current": look.ORANGE})


def lorenz(
    fit: Fit | Tariff,
    data: Any,
    *,
    current: Any = None,
    unseen: str = "error",
    invalid: str = "error",
) -> Figure:
    """The curve of `assessment.lorenz`, with its Gini index."""
    curve = assessment.lorenz(fit, data, current=current, unseen=unseen, invalid=invalid)
    across = "volume, lowest rates first"
    if current is not None:
        across = "current premium, most overpriced first"
    points = (curve["volume"].to_numpy(), curve["actual"].to_numpy())
    return draw_lorenz({"model": points}, {"model": look.BLUE}, across)


@look.styled
def draw_lift(table: pd.DataFrame, title: str = "Lift", colour: str = look.BLUE) -> Figure:
    actual, expected = table["actual_rate"].to_numpy(), table["expected_rate"].to_numpy()
    margin = 2 * table["se"].to_numpy() * np.abs(expected)
    across = "bands of equal volume, lowest rates first"
    return _bands(title, across, "rate", actual, margin, [("expected", expected, colour)])


@look.styled
def draw_double_lift(table: pd.DataFrame, colours: Mapping[str, str]) -> Figure:
    """`colours` names the model, then the current prices."""
    model, current = colours
    actual = table["actual_index"].to_numpy()
    margin = 2 * actual * (table["se"] / table["actual_over_expected"]).to_numpy()
    lines = [
        (model, table["expected_index"], colours[model]),
        (current, table["current_index"], colours[current]),
    ]
    across = f"bands of equal volume, by {look.short(model)} over {look.short(current)}"
    return _bands("Double lift", across, "rate over its average", actual, margin, lines)


def _bands(
    title: str,
    x: str,
    y: str,
    actual: Floats,
    margin: Floats,
    lines: Sequence[tuple[str, Any, str]],
) -> Figure:
    figure, axes = look.canvas(title, x, y)
    band = np.arange(1, len(actual) + 1)
    entries: list[tuple[Artist, object]] = [
        (axes.plot(band, np.asarray(values), ".-", color=colour)[0], name)
        for name, values, colour in lines
    ]
    axes.vlines(band, actual - margin, actual + margin, color=look.INK, linewidth=0.8, zorder=3)
    (marks,) = axes.plot(band, actual, "o", color=look.INK, markerfacecolor="white", zorder=4)
    if len(band) <= 20:
        axes.set_xticks(band)
    label = "actual ± 2 s.e." if np.isfinite(margin).any() else "actual"
    look.legend(axes, [(marks, label), *entries])
    return figure


@look.styled
def draw_lorenz(
    curves: Mapping[str, tuple[Floats, Floats]],
    colours: Mapping[str, str],
    across: str = "volume, lowest rates first",
) -> Figure:
    figure, axes = look.canvas("Lorenz curve", f"share of {across}", "share of actual", grid="both")
    axes.plot([0, 1], [0, 1], color=look.GREY, linewidth=0.8)
    entries: list[tuple[Artist, object]] = []
    for name, (x, y) in curves.items():
        # The points on both sides of each step of 0.2%, so that a long tie keeps its corners.
        after = np.searchsorted(x, np.linspace(0, 1, 501))
        at = np.unique(np.concatenate([after - 1, after, [len(x) - 1]]).clip(0, len(x) - 1))
        (line,) = axes.plot(x[at], y[at], color=colours[name], linewidth=1.2)
        gini = 1 - np.diff(x) @ (y[1:] + y[:-1])
        entries.append((line, f"{look.short(name, 17)}: Gini {gini:.3f}"))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.margins(0.01)
    look.legend(axes, entries)
    return figure
