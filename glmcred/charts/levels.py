"""The levels of a multi-level factor: where they stand, and how far they are believed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats
from glmcred.charts.marks import (
    BLUE,
    GREY,
    ORANGE,
    PALE_BLUE,
    Chart,
    ErrorBars,
    Guide,
    Mark,
    Pane,
    Trace,
)
from glmcred.charts.scales import estimate_axis, log_axis, name_axis, number_axis
from glmcred.charts.term_view import TermView, volume_name

_MOST_NAMES = 40


def shrinkage_chart(view: TermView) -> Chart:
    """Each level's raw relativity and its credible one, against its volume."""
    volume, raw = np.array(view.term.volume), view.raw
    credible = view.table[view.column].to_numpy()

    # One claim on a few days' exposure would otherwise squeeze everything else onto a line.
    reach = 5 * float(np.abs(credible - view.neutral).max())
    usual = np.abs(raw - view.neutral)[np.isfinite(raw)]
    if not view.link.additive:
        reach = max(min(reach, 2 * float(credible.max())), 2.0)
    elif usual.size:
        reach = max(reach, float(np.quantile(usual, 0.9)))
    drawn = raw.clip(view.neutral - reach, view.neutral + reach)
    beyond = np.abs(raw - view.neutral) > reach

    marks: list[Mark] = [Guide(view.neutral)]
    if len(volume) <= 150:
        marks.append(ErrorBars(volume, drawn, credible, GREY, 0.5))
    dots = _dots(volume, credible)
    marks += [
        replace(dots, x=volume[~beyond], y=drawn[~beyond], colour=GREY, label="raw"),
        replace(dots, label="credible"),
    ]
    if beyond.any():
        label = f"raw, off the scale ({beyond.sum():,})"
        marks.append(Trace(volume[beyond], drawn[beyond], ORANGE, 0, "D", dots.size, label=label))
    y = number_axis(view.measure, view.neutral, drawn, credible, grid=True)
    x = log_axis(volume_name(view.model), volume)
    return Chart(f"Shrinkage: {view.name}", x, [Pane(y, marks)])


def credibility_chart(view: TermView) -> Chart:
    """Each level's credibility Z against its volume."""
    volume, y = np.array(view.term.volume), number_axis("Z", [0, 1], grid=True, margin=0.03)
    pane = Pane(y, [_dots(volume, view.table["z"].to_numpy())])
    return Chart(f"Credibility: {view.name}", log_axis(volume_name(view.model), volume), [pane])


def caterpillar_chart(view: TermView, top: int | None = None) -> Chart:
    """The levels in order of relativity, with their intervals. `top` keeps the largest."""
    table = view.table.reset_index(drop=True)
    sound = table[~table["flagged"]]
    shown = sound.nlargest(top or len(sound), "volume").sort_values(view.column, kind="stable")
    estimate, lower, upper = (shown[name].to_numpy() for name in (view.column, "lower", "upper"))
    title = f"{view.name}: {'all' if len(shown) == len(table) else 'the'} {len(shown):,} "
    title += "largest levels" if len(shown) < len(sound) else "levels"
    title += " with an estimate" * (len(shown) == len(sound) < len(table))
    rank = np.arange(len(shown), dtype=float)
    scale = estimate_axis(view.interval_label, np.append(estimate, view.neutral), lower, upper)

    marks: list[Mark]
    if len(shown) <= _MOST_NAMES:
        marks = [
            Guide(view.neutral, vertical=True),
            ErrorBars(rank, lower[::-1], upper[::-1], line=1.1, horizontal=True),
            Trace(estimate[::-1], rank, marker="o"),
        ]
        names = name_axis([view.labels[at] for at in shown.index[::-1]], vertical=True)
        return Chart(title, scale, [Pane(names, marks, max(170, 9.7 * len(shown)))])

    many = len(shown) > 400
    marks = [
        ErrorBars(rank + 1, lower, upper, PALE_BLUE, float(np.clip(200 / len(rank), 0.5, 1.2))),
        Guide(view.neutral),
        Trace(rank + 1, estimate, line=1.4 * many, marker="" if many else "o", size=2.2),
    ]
    return Chart(title, number_axis("levels, in order", rank + 1, whole=True), [Pane(scale, marks)])


def _dots(x: Floats, y: Floats) -> Trace:
    size = 3.6 if len(x) <= 150 else 2.6 if len(x) <= 2_000 else 2.0
    return Trace(x, y, BLUE, marker="o", size=size, opacity=1.0 if len(x) <= 150 else 0.7)
