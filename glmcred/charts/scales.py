"""Axes with round ticks, scales of colour, and the care that users' text needs."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from glmcred._arrays import Floats
from glmcred.charts.marks import BAR, FONT, Axis, Boxes

NO_COLOUR = "#ffffff"
# ColorBrewer's RdBu, which readers with any common colour blindness can tell apart.
_DIVERGING = (
    "#2166ac", "#4393c3", "#92c5de", "#d1e5f0", "#f0f0f0", "#fddbc7", "#f4a582", "#d6604d",
    "#b2182b",
)  # fmt: skip


def short(text: object, most: int = 26) -> str:
    """One line of at most `most` columns, in which a Chinese character takes two."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    if columns(line) <= most:
        return line
    # Names often differ only at one end, so both ends stay.
    head, tail = line[: most // 2], line[-(most // 2) :]
    while columns(head + tail) >= most:
        head, tail = (head, tail[1:]) if columns(tail) >= columns(head) else (head[:-1], tail)
    return f"{head}…{tail}"


def columns(text: str) -> int:
    """The width of a text in a terminal."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def tick(value: float) -> str:
    """A number for an axis or a remark."""
    return (f"{value:,.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:z.6g}").replace("-", "−")


def finite(*values: ArrayLike) -> Floats:
    """All the finite numbers among these, in one array."""
    joined = np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in values])
    return np.asarray(joined[np.isfinite(joined)])


def round_ticks(low: float, high: float, most: int = 6, *, whole: bool = False) -> list[float]:
    """The multiples of a round step between two numbers, at most `most` steps apart."""
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    steps = (1, 2, 5, 10) if whole else (1, 2, 2.5, 5, 10)
    step = next(unit * size for size in steps if unit * size * most >= (high - low) * (1 - 1e-9))
    step = max(step, 1.0) if whole else step
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [step * count for count in range(first, last + 1)]


def tick_names(ticks: Sequence[float], *, percent: bool = False) -> list[str]:
    """Every tick of an axis to the same decimals. Years get no thousands separator."""
    values = np.array(ticks, dtype=float) * (100 if percent else 1)
    size, sign = float(np.abs(values).max(initial=0)), "%" * percent
    if not 1e-4 <= size < 1e12:
        return [tick(value) + sign for value in values]
    unit = "m" * (size >= 1e6)
    values /= 1e6 if unit else 1
    near = 1e-3 * np.abs(np.diff(values)).min(initial=np.abs(values).max())
    places = next((n for n in range(9) if np.abs(values - values.round(n)).max() <= near), 9)
    form = f"z{',' * (size >= 1e4)}.{places}f"
    return [f"{v:{form}}{unit * bool(v)}{sign}".replace("-", "−") for v in values]


def number_axis(
    label: str,
    *values: ArrayLike,
    grid: bool = False,
    percent: bool = False,
    whole: bool = False,
    margin: float = 0.05,
    floor: bool = False,
    ticks: int = 6,
) -> Axis:
    """An axis that holds every finite value. With `floor`, there is room below for volume bars."""
    known = finite(*values)
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    if not high - low > 1e-9 * abs(high) + 1e-300:
        reach = 0.05 * abs(high) or 0.5
        low, high = low - reach, high + reach
    span = high - low
    bottom, top = low - (0.5 if floor else margin) * span, high + margin * span
    # The room underneath has no negative ticks, unless a value is negative.
    marks = round_ticks(max(bottom, 0.0) if low >= 0 else bottom, top, ticks, whole=whole)
    return Axis(label, bottom, top, marks, tick_names(marks, percent=percent), grid=grid)


def estimate_axis(label: str, estimates: ArrayLike, *limits: ArrayLike, ticks: int = 6) -> Axis:
    """A vertical axis for every estimate, and for the limits unless they would flatten the rest."""
    known = finite(estimates)
    low, high = float(known.min()), float(known.max())
    reach = 2 * (high - low) + 0.5 * max(abs(low), abs(high)) or np.inf
    within = finite([], *limits).clip(low - reach, high + reach)
    return number_axis(label, known, within, grid=True, margin=0.07, ticks=ticks)


def log_axis(label: str, values: ArrayLike, *, grid: bool = False) -> Axis:
    """A logarithmic axis, with plain labels however few decades the values span."""
    known = finite(values)
    known = known[known > 0] if (known > 0).any() else np.ones(1)
    pad = max(float(known.max() / known.min()) ** 0.05, 1.02)
    low, high = float(known.min()) / pad, float(known.max()) * pad
    if high / low < 8:
        ticks = round_ticks(low, high, 5)
    else:
        first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
        powers = range(first, last + 1, max((last - first) // 6, 1))
        sizes = (1, 2, 5) if high / low < 300 else (1,)
        ticks = [size * 10.0**power for power in powers for size in sizes]
        ticks = [value for value in ticks if low <= value <= high]
    return Axis(label, low, high, ticks, [tick(value) for value in ticks], log=True, grid=grid)


def name_axis(names: Sequence[object], label: str = "", *, vertical: bool = False) -> Axis:
    """Names at the positions 0, 1, 2...; from the top down on a vertical axis."""
    step = -(-len(names) // 40) or 1
    ticks = list(range(0, len(names), step))
    shown = [short(names[at], 28 if vertical else 20) for at in ticks]
    axis = Axis(label, -0.6, len(names) - 0.4, ticks, shown, font=FONT if len(shown) <= 15 else 7.5)
    if vertical:
        return replace(axis, low=axis.high, high=axis.low)
    if (max(map(columns, shown), default=0) + 1) * len(shown) > 58:
        return replace(axis, angle=40 if len(shown) <= 15 else 90)
    return axis


def volume_bars(
    centres: Floats, volume: Floats, width: float | Floats, label: str
) -> tuple[Axis, Boxes] | None:
    """Bars for the foot of a pane, with their scale. None if there is no volume."""
    if not (top := float(volume.max(initial=0))) > 0:
        return None
    ticks = round_ticks(0, 1.2 * top, 3, whole=top > 3)[:3]
    foot = np.zeros(len(volume))
    bars = Boxes(centres - width / 2, centres + width / 2, foot, volume, [BAR] * len(volume))
    return Axis(short(label, 20), 0, 2.4 * top, ticks, tick_names(ticks)), bars


def diverging(
    values: Floats, *, ratios: bool, weights: Floats | None = None, least: float = 0.1
) -> tuple[list[str], list[tuple[str, str]]]:
    """A colour for each value, from blue below the neutral one to red above, and their key.

    `ratios` are neutral at 1 and coloured by their logarithms; other values are neutral at 0. The
    scale spans 98% of the weight, so that a few thin cells do not wash out the rest. For ratios
    it spans at `least` this much of the logarithm, so that small differences stay pale.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        effects = np.log(np.maximum(values, 0)) if ratios else values
    known = np.isfinite(effects)
    sizes = np.abs(effects[known])
    share = np.ones(len(sizes)) if weights is None or not weights[known].any() else weights[known]
    order, reach = np.argsort(sizes), 0.0
    if len(sizes):
        reach = float(sizes[order[np.searchsorted(np.cumsum(share[order]), 0.98 * share.sum())]])
    half = len(_DIVERGING) // 2
    step = max(reach, least if ratios else 0.0) / half or 1.0
    classes = np.rint(np.nan_to_num(effects / step, posinf=half, neginf=-half).clip(-half, half))
    places = np.where(np.isnan(effects), len(_DIVERGING), classes + half).astype(np.intp)
    middles = step * np.arange(-half, half + 1)
    names = [f"{np.exp(m):.2f}" if ratios else tick(float(f"{m:.2g}")) for m in middles]
    key = [(colour, names[at] * (at % 2 == 0)) for at, colour in enumerate(_DIVERGING)]
    return np.array([*_DIVERGING, NO_COLOUR])[places].tolist(), key
