"""The look that every plot shares, and the care that users' text needs."""

from __future__ import annotations

import io
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from glmcred._arrays import Floats

P = ParamSpec("P")

INK, MUTED, RULE, BAR = "#1c2733", "#5b6875", "#e6eaee", "#dde3ea"
BLUE, ORANGE, GREY, RED = "#17569b", "#d1661a", "#98a3ae", "#b3261e"
SERIES = (BLUE, ORANGE, "#1b8a6b", "#8e5aa8", "#5b6875", "#c2457a", "#a88b00", "#3ba3d0")
MANY = 400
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
def _style() -> dict[Any, Any]:
    installed = {font.name for font in fontManager.ttflist}
    return {
        "font.family": ["DejaVu Sans", *[name for name in _CJK_FONTS if name in installed][:1]],
        "font.size": 8.5,
        "text.parse_math": False,
        "text.usetex": False,
        "text.color": INK,
        "figure.facecolor": "white",
        "axes.facecolor": "white",
        "axes.edgecolor": GREY,
        "axes.labelcolor": MUTED,
        "axes.linewidth": 0.6,
        "axes.axisbelow": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 9.5,
        "axes.titleweight": "bold",
        "grid.color": RULE,
        "legend.frameon": False,
        "legend.fontsize": 8,
        "lines.linewidth": 1.4,
        "lines.markersize": 4,
        **{f"{axis}tick.color": MUTED for axis in "xy"},
        **{f"{axis}tick.major.size": 0 for axis in "xy"},
    }


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Build a figure in the house style, and leave the caller's settings as they were."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(_style()):
            return draw(*args, **kwargs)

    return wrapper


@contextmanager
def drawn_by_browser() -> Iterator[None]:
    """For SVG with real text: the reader's fonts draw it, so glyphs missing here do not matter."""
    with warnings.catch_warnings(), matplotlib.rc_context(_style() | {"svg.fonttype": "none"}):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not sup")
        yield


def canvas(
    title: str, x: str, y: str, *, height: float = 3.2, grid: Any = "y"
) -> tuple[Plot, Axes]:
    figure = Plot(figsize=(5.2, height), layout="constrained")
    axes = figure.add_subplot()
    # A title placed by hand spares matplotlib a search for room, the dearest part of the layout.
    axes.set_title(short(title, 56), y=1.0)
    axes.set_xlabel(short(x, 80))
    axes.set_ylabel(short(y, 48))
    axes.grid(axis=grid)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(_Even())
    return figure, axes


class _Even(Formatter):
    """Every tick of an axis to the same decimals. Years get no thousands separator."""

    def __call__(self, value: float, pos: int | None = None) -> str:
        return tick(value)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        ticks = np.array(values, dtype=float)
        size = float(np.abs(ticks).max(initial=0))
        if not 1e-4 <= size < 1e12:
            return [tick(value) for value in values]
        unit = "m" * (size >= 1e6)
        ticks /= 1e6 if unit else 1
        near = 1e-3 * np.abs(np.diff(ticks)).min(initial=size)
        places = next((n for n in range(9) if np.abs(ticks - ticks.round(n)).max() <= near), 9)
        form = f"z{',' * (size >= 1e4)}.{places}f"
        return [f"{value:{form}}{unit * bool(value)}".replace("-", "−") for value in ticks]


def tick(value: float, _: object = None) -> str:
    """A number for an axis, with no mathtext."""
    return (f"{value:,.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:z.6g}").replace("-", "−")


def logarithmic(axes: Axes, which: str, values: Floats) -> None:
    """Put an axis on a log scale, with plain labels however few decades `values` span."""
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    axis = axes.xaxis if which == "x" else axes.yaxis
    span = values.max() / values.min()
    if span < 5:
        axis.set_major_locator(MaxNLocator(5))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 200 else (1,), numticks=8))
    axis.set_major_formatter(FuncFormatter(tick))
    axis.set_minor_locator(NullLocator())


def short(text: object, most: int = 26) -> str:
    """One line of at most `most` columns, in which a Chinese character takes two."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    if _columns(line) <= most:
        return line
    # Names often differ only at one end, so both ends stay.
    head, tail = line[: most // 2], line[-(most // 2) :]
    while _columns(head + tail) >= most:
        head, tail = (head, tail[1:]) if _columns(tail) >= _columns(head) else (head[:-1], tail)
    return f"{head}…{tail}"


def _columns(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def name_ticks(axes: Axes, names: Sequence[object], which: str = "x") -> None:
    """Label the positions 0, 1, 2... of an axis; from the top down if it is the vertical one."""
    labels = [short(name, 20 if which == "x" else 28) for name in names]
    options: dict[str, Any] = {"parse_math": False, "fontsize": 8.5 if len(labels) <= 15 else 7.5}
    if which == "y":
        axes.set_yticks(range(len(labels)), labels, **options)
        axes.set_ylim(len(labels) - 0.4, -0.6)
        return
    if (max(map(_columns, labels)) + 1) * len(labels) > 58:
        angle = 40 if len(labels) <= 15 else 90
        # Upright names need room of their own, or they would squeeze the plot.
        figure: Any = axes.figure
        room = 0.055 * max(map(_columns, labels)) * np.sin(np.radians(angle))
        figure.set_figheight(figure.get_figheight() + max(room - 0.3, 0))
        options |= {"rotation": angle, "ha": "right", "rotation_mode": "anchor", "va": "center"}
    axes.set_xticks(range(len(labels)), labels, **options)
    axes.set_xlim(-0.6, len(labels) - 0.4)


def volume_bars(axes: Axes, centres: Floats, volume: Floats, width: float, label: str) -> None:
    """Bars along the foot of the plot, behind everything else, with their scale on the right."""
    under: Any = axes.twinx()
    left, right, foot = centres - width / 2, centres + width / 2, np.zeros(len(volume))
    corners = np.transpose(
        [[left, foot], [left, volume], [right, volume], [right, foot]], (2, 0, 1)
    )
    under.add_collection(PolyCollection(list(corners), facecolors=BAR, linewidths=0))
    top = float(volume.max())
    ticks = np.asarray(MaxNLocator(2, steps=[1, 2, 5, 10]).tick_values(0, top))
    under.set_yticks(ticks[ticks <= 1.3 * top])
    under.yaxis.set_major_formatter(_Even())
    under.set_ylim(0, 3.4 * top)
    under.set_ylabel(short(label, 24), loc="bottom")
    axes.set_zorder(under.get_zorder() + 1)
    axes.patch.set_visible(False)


def fit_range(axes: Axes, estimates: Floats, limits: Floats, *, floor: bool) -> None:
    """Show every estimate, and the limits unless they would flatten the rest.

    With `floor`, room is left underneath for volume bars, and no tick there is negative unless a
    value is.
    """
    estimates, limits = (values[np.isfinite(values)] for values in (estimates, limits))
    low, high = float(estimates.min()), float(estimates.max())
    reach = 4 * (high - low) + 0.5 * max(abs(low), abs(high)) or np.inf
    shown = np.concatenate([estimates, limits.clip(low - reach, high + reach)])
    low, high = float(shown.min()), float(shown.max())
    span = high - low if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1.0
    bottom, top = low - (0.5 if floor else 0.06) * span, high + 0.08 * span
    if low >= 0 > bottom:
        ticks = np.asarray(axes.yaxis.get_major_locator().tick_values(0, top))
        axes.set_yticks(ticks[ticks >= 0])
    axes.set_ylim(bottom, top)


def legend(axes: Axes, entries: Sequence[tuple[Artist, object]]) -> None:
    """Under the plot, where it hides nothing."""
    labels = [short(label, 30) for _, label in entries]
    widths = [_columns(label) + 5 for label in labels]
    across = len(labels) if sum(widths) <= 80 else max(1, 80 // max(widths))
    # matplotlib passes over a label that starts with "_", so the names go in afterwards.
    figure: Any = axes.figure
    box = figure.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),
        loc="outside lower center",
        ncols=across,
        handlelength=1.4,
        columnspacing=1.4,
        borderpad=0,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)
