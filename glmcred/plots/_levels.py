"""The levels of a multi-level factor: where they stand, and how far they are believed."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from glmcred.errors import ModelError
from glmcred.fitting.result import Fit
from glmcred.plots import _canvas as look
from glmcred.plots._term import TermView, view_term, volume_name
from glmcred.tariff.core import Tariff

_MOST_NAMES = 40
_MOST_INTERVALS = 2_000


@look.styled
def shrinkage(fit: Fit | Tariff, term: str) -> Figure:
    """Each level's raw relativity and its credible one, against its volume.

    The raw one is actual over what the tariff expects without this tier and those below it.
    """
    view = _credible(fit, term)
    if len(view.model.sources) > 1 or (view.term.credibility and view.term.credibility.groups):
        raise ModelError(
            "A tariff that is grouped or multiplied has lost its raw relativities. Pass the fit."
        )
    volume, raw = np.array(view.term.volume), view.raw
    credible = view.table[view.column].to_numpy()
    figure, axes = look.canvas(f"Shrinkage: {view.name}", volume_name(view.model), view.measure)
    axes.axhline(view.neutral, color=look.GREY, linewidth=0.8)

    # One claim on a few days' exposure would otherwise squeeze everything else onto a line.
    reach = 5 * float(np.abs(credible - view.neutral).max())
    usual = np.abs(raw - view.neutral)[np.isfinite(raw)]
    if not view.link.additive:
        reach = max(min(reach, 2 * float(credible.max())), 2.0)
    elif usual.size:
        reach = max(reach, float(np.quantile(usual, 0.9)))
    drawn = raw.clip(view.neutral - reach, view.neutral + reach)
    beyond = np.abs(raw - view.neutral) > reach

    if len(volume) <= 150:
        axes.vlines(volume, drawn, credible, color=look.GREY, linewidth=0.5)
    dots = _dots(len(volume))
    entries: list[tuple[Artist, object]] = [
        (axes.plot(volume[~beyond], drawn[~beyond], "o", color=look.GREY, **dots)[0], "raw"),
        (axes.plot(volume, credible, "o", color=look.BLUE, **dots)[0], "credible"),
    ]
    if beyond.any():
        (marks,) = axes.plot(volume[beyond], drawn[beyond], "D", color=look.ORANGE, **dots)
        entries.append((marks, f"raw, off the scale ({beyond.sum():,})"))
    look.logarithmic(axes, "x", volume)
    look.legend(axes, entries)
    return figure


@look.styled
def credibility(fit: Fit | Tariff, term: str) -> Figure:
    """Each level's credibility Z against its volume."""
    view = _credible(fit, term)
    volume = np.array(view.term.volume)
    figure, axes = look.canvas(f"Credibility: {view.name}", volume_name(view.model), "Z")
    axes.plot(volume, view.table["z"].to_numpy(), "o", color=look.BLUE, **_dots(len(volume)))
    axes.set_ylim(-0.03, 1.03)
    look.logarithmic(axes, "x", volume)
    return figure


@look.styled
def caterpillar(
    fit: Fit | Tariff, term: str, *, top: int | None = None, alpha: float = 0.05
) -> Figure:
    """The levels in order of relativity, with their intervals. Up to 40 are named.

    `top` keeps that many levels, those with most volume. Levels with no finite estimate are left
    out, and counted.
    """
    if top is not None and (isinstance(top, bool) or not isinstance(top, Integral) or top < 1):
        raise ModelError(f"top is {top!r}; it must be a whole number from 1 up.")
    view = view_term(fit, term, alpha, random=True)
    table = view.table.reset_index(drop=True)
    sound = table[~table["flagged"]]
    shown = sound.nlargest(top or len(sound), "volume").sort_values(view.column, kind="stable")
    estimate, lower, upper = (shown[name].to_numpy() for name in (view.column, "lower", "upper"))
    title = f"{view.name}: {'all' if len(shown) == len(table) else 'the'} {len(shown):,} "
    title += "largest levels" if len(shown) < len(sound) else "levels"
    title += " with an estimate" * (len(shown) == len(sound) < len(table))
    measure = f"{view.measure}, {100 * (1 - alpha):.4g}% interval"
    rank = np.arange(len(shown))

    if len(shown) <= _MOST_NAMES:
        height = max(3.2, 0.8 + 0.135 * len(shown))
        figure, axes = look.canvas(title, measure, "", height=height, grid="x")
        axes.axvline(view.neutral, color=look.GREY, linewidth=0.8)
        axes.hlines(rank, lower[::-1], upper[::-1], color=look.BLUE, linewidth=1.1)
        axes.plot(estimate[::-1], rank, "o", color=look.BLUE)
        look.name_ticks(axes, [view.labels[at] for at in shown.index[::-1]], "y")
        return figure

    figure, axes = look.canvas(title, "levels, in order", measure)
    axes.axhline(view.neutral, color=look.GREY, linewidth=0.8)
    many = len(shown) > look.MANY
    # One broken line draws far faster than a segment for each level.
    x = np.repeat(rank + 1.0, 3)
    y = np.column_stack([lower, upper.clip(max=1e100), np.full(len(rank), np.nan)]).ravel()
    width = float(np.clip(200 / len(rank), 0.25, 1.2))
    for start in range(0, len(x), 3 * _MOST_INTERVALS):
        span = slice(start, start + 3 * _MOST_INTERVALS)
        axes.plot(x[span], y[span], color="#a9c3e0", linewidth=width, rasterized=many)
    axes.plot(rank + 1, estimate, "-" if many else "o", color=look.BLUE, markersize=2.2)
    look.fit_range(axes, estimate, np.concatenate([lower, upper]), floor=False)
    return figure


def _credible(fit: Fit | Tariff, term: str) -> TermView:
    view = view_term(fit, term, random=True)
    if view.model.options.get("method") == "fixed":
        raise ModelError("Fixed effects have no credibility, and are not shrunk. Try caterpillar.")
    return view


def _dots(count: int) -> dict[str, Any]:
    size = 3.6 if count <= 150 else 2.6 if count <= 2_000 else 2.0
    alpha = 1.0 if count <= 150 else 0.7
    return {
        "markersize": size,
        "markeredgewidth": 0,
        "alpha": alpha,
        "rasterized": count > look.MANY,
    }
