"""One factor of a review: observed, fitted, current and selected."""

from __future__ import annotations

import numpy as np

from glmcred.assessment.by_factor import FactorTable
from glmcred.charts.marks import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    Chart,
    ErrorBars,
    Mark,
    Marker,
    Pane,
    Trace,
)
from glmcred.charts.scales import name_axis, number_axis, volume_bars

_SOLID = 1.0  # An observed point whose interval is wider than this share of it may leave the scale.
_LINES: dict[str, tuple[str, Marker, float]] = {
    # The colour, the marker, and the shift from a level's middle.
    "current": (ORANGE, "^", 0.27),
    "fitted": (GREEN, "D", -0.09),
    "selected": (BLUE, "o", 0.09),
}


def selection_chart(factor: FactorTable, title: str, measure: str) -> Chart:
    """Lines or dots for the tariffs, and the observed values with their intervals."""
    rows, ordered = factor.rows, factor.ordered
    points = factor.points if ordered else rows.assign(at=np.arange(len(rows), dtype=float))
    at = points["at"].to_numpy()
    drawn = [name for name in _LINES if name in points]
    solid = points[points["exposure"] >= 0.02 * points["exposure"].median()]
    values = [(solid if name == "current" else points)[name].to_numpy() for name in drawn]
    if "observed" in rows:
        observed, lower, upper = rows[["observed", "lower", "upper"]].to_numpy().T
        values += [each[upper - lower < _SOLID * np.abs(observed)] for each in (lower, upper)]
    y = number_axis(measure, *values, grid=True, floor=True, margin=0.1)

    marks: list[Mark] = []
    if "observed" in rows:
        x = rows["at"].to_numpy() if ordered else at - 0.27
        beyond = (observed < y.low) | (observed > y.high)
        marks.append(ErrorBars(x, lower, upper, GREY, 0.8))
        inside = np.where(beyond, np.nan, observed)
        marks.append(Trace(x, inside, INK, marker="o", hollow=True, label="observed"))
        if beyond.any():
            edge = observed[beyond].clip(y.low + 0.02 * (y.high - y.low), 0.98 * y.high)
            marks.append(Trace(x[beyond], edge, INK, marker="x", size=3, label="off the scale"))
    for name in drawn:
        colour, marker, shift = _LINES[name]
        line = points[name].to_numpy()
        if ordered:
            # Premiums imply a relativity at each value only roughly, so it is drawn by band.
            across, line = (rows["at"], rows[name]) if name == "current" else (at, line)
            style = {"line": 1.7 if name == "selected" else 1.1, "dashed": name == "fitted"}
            marks.append(Trace(np.asarray(across), np.asarray(line), colour, label=name, **style))  # type: ignore[arg-type]
        else:
            marks.append(Trace(at + shift, line, colour, marker=marker, size=3.8, label=name))
    width = 0.8 * float(np.diff(at).min()) if len(at) > 1 else 0.8
    x_axis = (
        number_axis("", at - width, at + width, margin=0.01)
        if factor.to_scale
        else name_axis(list(points.index))
    )
    bars = volume_bars(at, points["exposure"].to_numpy(), width, "exposure")
    return Chart(title, x_axis, [Pane(y, marks, 175, bars)])
