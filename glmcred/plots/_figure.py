"""A chart as a matplotlib figure.

Every property is set on its own artist. matplotlib's settings belong to the whole process, so
changing them even for a moment would alter the plots of other threads.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from glmcred.charts.marks import (
    FONT,
    GREY,
    INK,
    MUTED,
    RULE,
    WIDTH,
    Axis,
    Boxes,
    Chart,
    ErrorBars,
    Guide,
    Mark,
    Pane,
    Ribbon,
    Trace,
    ink_on,
)
from glmcred.charts.scales import columns, short

_MANY = 400
"""Past this many marks a layer is drawn as an image, which keeps a vector file small."""
_CJK_FONTS = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "Source Han Sans SC", "Microsoft YaHei", "PingFang SC",
    "Hiragino Sans GB", "SimHei", "WenQuanYi Zen Hei", "Arial Unicode MS",
)  # fmt: skip


class Plot(Figure):
    """A figure that a notebook shows although pyplot has never seen it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in fontManager.ttflist}
    return ["DejaVu Sans", *[name for name in _CJK_FONTS if name in installed][:1]]


def _lettering(size: float = FONT, colour: str = MUTED) -> dict[str, Any]:
    """Users' text is never read as mathtext or TeX."""
    plain = {"parse_math": False, "usetex": False}
    return {"fontfamily": _fonts(), "fontsize": size, "color": colour, **plain}


def draw(chart: Chart) -> Figure:
    """The figure's first axes are the first pane's."""
    x, heights = chart.x, [pane.height for pane in chart.panes]
    slant = 4.5 * max(map(columns, x.names), default=0) * np.sin(np.radians(x.angle))
    height = sum(heights) + 55 + slant + 14 * bool(chart.legend) + 30 * bool(chart.key)
    figure = Plot(figsize=(WIDTH / 72, height / 72), layout="constrained", facecolor="white")
    ratios = [*heights, *[8] * bool(chart.key)]
    grid = figure.add_gridspec(len(ratios), 1, height_ratios=ratios)
    for at, pane in enumerate(chart.panes):
        axes = _pane(figure.add_subplot(grid[at]), x, pane, last=pane is chart.panes[-1])
        if chart.true_shape:
            axes.set_aspect("equal")
    # A title placed by hand spares matplotlib a search for room, the dearest part of the layout.
    figure.axes[0].set_title(
        short(chart.title, 56), loc="left", y=1.0, fontweight="bold", **_lettering(9.5, INK)
    )
    if chart.key:
        _key(figure.add_subplot(grid[-1]), chart.key)
    if chart.legend:
        _legend(figure, chart.legend)
    return figure


def _pane(axes: Any, x: Axis, pane: Pane, *, last: bool) -> Any:
    axes.set(facecolor="white", axisbelow=True)
    _scale(axes, "x", x, named=last)
    if pane.volume:
        # The bars take the first axes, so that whatever is drawn on the second lies over them.
        under, axes = axes, axes.twinx()
        under.yaxis.tick_right()
        under.yaxis.set_label_position("right")
        axes.yaxis.tick_left()
        axes.yaxis.set_label_position("left")
        _mark(under, pane.volume[1])
        _scale(under, "y", pane.volume[0])
        under.set_ylabel(pane.volume[0].label, loc="bottom")
        axes.set_axisbelow(True)
    _scale(axes, "y", pane.y)
    for mark in pane.marks:
        _mark(axes, mark)
    if not (x.ticks or pane.y.ticks):
        axes.spines[:].set_visible(False)
    return axes


def _scale(axes: Any, which: str, scale: Axis, *, named: bool = True) -> None:
    axis = getattr(axes, f"{which}axis")
    if scale.log:
        axes.set(**{f"{which}scale": "log"})
    axis.set_tick_params(length=0)
    style = _lettering(scale.font)
    if scale.angle:
        style |= {"rotation": scale.angle, "ha": "right", "va": "center"}
        style |= {"rotation_mode": "anchor"}
    axis.set_ticks(list(scale.ticks), scale.names if named else [""] * len(scale.ticks), **style)
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(short(scale.label, 80) * named, **_lettering())
    axis.grid(False)
    if scale.grid:
        axis.grid(True, color=RULE, linewidth=0.8, linestyle="-")
    axes.set(**{f"{which}lim": (scale.low, scale.high)})
    axes.spines[:].set(color=GREY, linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)


def _style(trace: Trace) -> dict[str, Any]:
    outlined = trace.hollow or trace.marker == "x"
    return {
        "color": trace.colour,
        "linewidth": trace.line,
        "linestyle": "none" if not trace.line else "--" if trace.dashed else "-",
        "marker": trace.marker,
        "markersize": trace.size * (2 if trace.marker == "." else 1),
        "markerfacecolor": "white" if trace.hollow else trace.colour,
        "markeredgecolor": trace.colour,
        "markeredgewidth": 0.9 if outlined else 0,
        "alpha": trace.opacity,
    }


def _mark(axes: Any, mark: Mark) -> None:
    match mark:
        case Trace():
            dense = bool(mark.marker) and len(mark.x) > _MANY
            axes.plot(mark.x, mark.y, rasterized=dense, **_style(mark))
        case ErrorBars():
            lines = axes.hlines if mark.horizontal else axes.vlines
            style = {"color": mark.colour, "linewidth": mark.line}
            upper = mark.upper.clip(max=1e100)
            lines(mark.at, mark.lower, upper, rasterized=len(mark.at) > _MANY, **style)
        case Ribbon():
            style = {"color": mark.colour, "alpha": mark.opacity, "linewidth": 0}
            axes.fill_between(mark.x, mark.lower, mark.upper.clip(max=1e100), **style)
        case Guide():
            line = axes.axvline if mark.vertical else axes.axhline
            line(mark.at, color=mark.colour, linewidth=0.8)
        case Boxes():
            _boxes(axes, mark)


def _boxes(axes: Any, boxes: Boxes) -> None:
    left, right, bottom, top = boxes.left, boxes.right, boxes.bottom, boxes.top
    corners = np.transpose([[left, bottom], [left, top], [right, top], [right, bottom]], (2, 0, 1))
    colours = list(boxes.colours)
    axes.add_collection(
        PolyCollection(list(corners), facecolors=colours, linewidths=0, antialiaseds=False)
    )
    for (x, y), colour, text in zip(corners.mean(axis=1), colours, boxes.texts, strict=False):
        axes.text(x, y, text, ha="center", va="center", **_lettering(7.5, ink_on(colour)))


def _key(axes: Any, key: Sequence[tuple[str, str]]) -> None:
    at = np.arange(len(key), dtype=float)
    colours, names = zip(*key, strict=True)
    cells = Boxes(at - 0.5, at + 0.5, 0 * at, 0 * at + 1, colours)
    scale = Axis("", -3.5, len(key) + 2.5, at.tolist(), names, font=8)
    _pane(axes, scale, Pane(Axis("", 0, 1), [cells]), last=True).spines[:].set_visible(False)


def _legend(figure: Figure, traces: Sequence[Trace]) -> None:
    """Under the plot, where it hides nothing."""
    labels = [short(trace.label, 30) for trace in traces]
    widths = [columns(label) + 5 for label in labels]
    # matplotlib passes over a label that starts with "_", so the names go in afterwards.
    box = figure.legend(
        [Line2D([], [], **_style(trace)) for trace in traces],
        ["-"] * len(traces),
        loc="outside lower center",
        ncols=len(labels) if sum(widths) <= 80 else max(1, 80 // max(widths)),
        frameon=False,
        fontsize=8,
        handlelength=1.4,
        columnspacing=1.4,
        borderpad=0,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **_lettering(8, INK))
