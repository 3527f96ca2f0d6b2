"""Prices against experience: lift charts, Lorenz curves, and actual against expected."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.charts.factors import PANE, largest_levels, rates_pane
from glmcred.charts.marks import BLUE, GREY, INK, Chart, ErrorBars, Guide, Mark, Pane, Trace
from glmcred.charts.scales import estimate_axis, name_axis, number_axis, short


def lift_chart(table: pd.DataFrame, title: str = "Lift", colour: str = BLUE) -> Chart:
    """The table of `assessment.lift`."""
    actual, expected = table["actual_rate"].to_numpy(), table["expected_rate"].to_numpy()
    margin = 2 * table["se"].to_numpy() * np.abs(expected)
    across = "equal bands, lowest rates first"
    return _bands(title, across, "rate", actual, margin, {"expected": (expected, colour)})


def double_lift_chart(table: pd.DataFrame, colours: Mapping[str, str]) -> Chart:
    """The table of `assessment.double_lift`. `colours` names the model, then the current prices."""
    model, current = colours
    actual = table["actual_index"].to_numpy()
    margin = 2 * actual * (table["se"] / table["actual_over_expected"]).to_numpy()
    lines = {
        model: (table["expected_index"].to_numpy(), colours[model]),
        current: (table["current_index"].to_numpy(), colours[current]),
    }
    across = f"equal bands, by {short(model)} over {short(current)}"
    return _bands("Double lift", across, "rate over its average", actual, margin, lines)


def _bands(
    title: str,
    x: str,
    y: str,
    actual: Floats,
    margin: Floats,
    lines: Mapping[str, tuple[Floats, str]],
) -> Chart:
    band = np.arange(1.0, len(actual) + 1)
    label = "actual ± 2 s.e." if np.isfinite(margin).any() else "actual"
    marks: list[Mark] = [
        *(Trace(band, v, colour, 1.4, ".", 3, label=name) for name, (v, colour) in lines.items()),
        ErrorBars(band, actual - margin, actual + margin, INK, 0.8),
        Trace(band, actual, INK, marker="o", hollow=True, label=label),
    ]
    drawn = [actual, actual - margin, actual + margin, *(v for v, _ in lines.values())]
    across = number_axis(x, 0.8, len(band) + 0.2, whole=True, ticks=20, margin=0.02)
    return Chart(title, across, [Pane(number_axis(y, *drawn, grid=True), marks)])


def lorenz_chart(
    curves: Mapping[str, tuple[Floats, Floats]],
    colours: Mapping[str, str],
    across: str = "exposure, lowest rates first",
) -> Chart:
    """Each model's Lorenz curve, with its Gini index."""
    traces = [Trace(np.array([0.0, 1]), np.array([0.0, 1]), GREY, line=0.8)]
    for name, (x, y) in curves.items():
        # The points on both sides of each step of 0.5%, so that a long tie keeps its corners.
        after = np.searchsorted(x, np.linspace(0, 1, 201))
        at = np.unique(np.concatenate([after - 1, after, [len(x) - 1]]).clip(0, len(x) - 1))
        label = f"{short(name, 17)}: Gini {1 - np.diff(x) @ (y[1:] + y[:-1]):.3f}"
        traces.append(Trace(x[at], y[at], colours[name], line=1.2, label=label))
    shares = [trace.y for trace in traces]
    return Chart(
        "Lorenz curve",
        number_axis(f"share of {across}", [0, 1], grid=True, percent=True, margin=0.01),
        [
            Pane(
                number_axis("share of actual", *shares, grid=True, percent=True, margin=0.01),
                traces,
            )
        ],
    )


def experience_chart(table: pd.DataFrame, title: str, volume_label: str = "exposure") -> Chart:
    """The one-way table of `assessment.actual_vs_expected`: the ratio, and the rates below it."""
    table, shown = largest_levels(table, table["volume"])
    label = ": ".join(filter(None, [str(table.index.name or ""), shown]))
    at = np.arange(len(table), dtype=float)
    ratio, margin = table["actual_over_expected"].to_numpy(), 2 * table["se"].to_numpy()
    y = estimate_axis(
        "ratio ± 2 s.e.", np.append(ratio, 1), ratio - margin, ratio + margin, ticks=5
    )
    marks: list[Mark] = [
        Guide(1),
        ErrorBars(at, ratio - margin, ratio + margin),
        Trace(at, ratio, marker="o"),
    ]
    volume, actual, expected = table[["volume", "actual_rate", "expected_rate"]].to_numpy().T
    names = ("actual", "expected")
    rates = rates_pane(at, volume, actual, expected, 0.7, volume_label, False, names=names)
    return Chart(title, name_axis(list(table.index), label), [Pane(y, marks, PANE), rates])
