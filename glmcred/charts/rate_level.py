"""The charts of an indication."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.charts.marks import (
    BLUE,
    GREY,
    MUTED,
    ORANGE,
    SERIES,
    Boxes,
    Chart,
    Guide,
    Mark,
    Pane,
    Trace,
)
from glmcred.charts.scales import name_axis, number_axis

_MOST_PERIODS = 8  # as many lines as there are colours


def waterfall_chart(steps: pd.DataFrame, *, shares: bool) -> Chart:
    """Each step as a bar from the level before it, and then the total."""
    level = steps["level"].to_numpy()
    starts, ends = np.concatenate([[0], level[:-1], [0]]), np.append(level, level[-1])
    colours = [GREY, *(ORANGE if rise else BLUE for rise in np.diff(level) > 0), MUTED]
    place, form = np.arange(len(ends), dtype=float), "+.1%" if shares else "+,.1f"
    texts = [format(move, form).replace("-", "−") for move in ends - starts]
    texts = [texts[0].lstrip("+"), *texts[1:-1], texts[-1].lstrip("+")]
    # The figures stand beside the bars, since most bars are too short to hold one.
    reach, right = 0.16 * ends.max(), np.maximum(starts, ends)
    marks: list[Mark] = [
        Boxes(right, right + reach, place - 0.35, place + 0.35, ["#ffffff"] * len(ends), texts),
        Boxes(starts, ends, place - 0.35, place + 0.35, colours),
    ]
    label = "share of premium at today's rates" if shares else "for each unit of exposure"
    x = number_axis(label, 0, right + reach, percent=shares, margin=0.01)
    names = name_axis([*steps.index, "Premium needed"], vertical=True)
    return Chart("From the data to the premium needed", x, [Pane(names, marks, 16 * len(ends))])


def trend_chart(
    title: str,
    years: Floats,
    observed: Floats,
    lines: Mapping[str, tuple[Floats, Floats]],
    *,
    percent: bool = False,
) -> Chart:
    """Each year's figure, under lines that may run on to the new rates."""
    marks: list[Mark] = [
        Trace(x, y, colour, 1.3, dashed=colour == ORANGE, label=name)
        for (name, (x, y)), colour in zip(lines.items(), (BLUE, ORANGE), strict=False)
    ]
    marks.append(Trace(years, observed, MUTED, marker="o", size=4.5, label="at ultimate"))
    y = number_axis(
        "", observed, *(y for _, y in lines.values()), grid=True, percent=percent, margin=0.2
    )
    x = number_axis("", np.floor(years), *(x for x, _ in lines.values()), whole=True)
    return Chart(title, x, [Pane(y, marks, 105)])


def development_chart(triangle: pd.DataFrame, ultimate: pd.Series, title: str) -> Chart:
    """The share of its ultimate that each of the latest periods had reached at each age."""
    shares = triangle.div(ultimate.where(ultimate > 0), axis=0).iloc[-_MOST_PERIODS:]
    at = np.arange(triangle.shape[1], dtype=float)
    marks: list[Mark] = [
        Trace(at, row.to_numpy(), colour, 1.1, "o", 3.2, label=str(period))
        for (period, row), colour in zip(shares.iterrows(), SERIES, strict=False)
    ]
    y = number_axis("share of ultimate", 0, 1, shares.to_numpy().ravel(), grid=True, percent=True)
    x = name_axis(list(triangle.columns), str(triangle.columns.name or "age"))
    return Chart(title, x, [Pane(y, [Guide(1), *marks], 120)])
