"""A chart as SVG that can stand inside an HTML page. The reader's browser draws the text."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape

import numpy as np

from glmcred._arrays import Floats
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

_TITLE, _GAP, _LINE = 22.0, 12.0, 13.0
# Each shape starts from its centre, and r is half its size.
_SHAPES = {
    "o": "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0-{d} 0",
    "s": "m-{r}-{r}h{d}v{d}h-{d}z",
    "D": "m0-{r}l{r} {r}l-{r} {r}l-{r}-{r}z",
    "^": "m0-{r}l{r} {d}h-{d}z",
    "x": "m-{r}-{r}l{d} {d}m0-{d}l-{d} {d}",
}


@dataclass(frozen=True)
class _Frame:
    """A pane's place on the page, where y runs downwards."""

    left: float
    right: float
    top: float
    bottom: float
    x: Axis
    y: Axis

    def across(self, values: Floats | Sequence[float]) -> Floats:
        return self.left + (self.right - self.left) * _share(self.x, values)

    def up(self, values: Floats | Sequence[float]) -> Floats:
        return self.bottom - (self.bottom - self.top) * _share(self.y, values)


def _share(axis: Axis, values: Floats | Sequence[float]) -> Floats:
    """What lies beyond the axis is drawn at its end, so nothing needs clipping."""
    return axis.share(np.asarray(values, dtype=float)).clip(0, 1)


def svg(chart: Chart) -> str:
    """The chart as one element, with every text escaped."""
    left = max(_room(pane.y) for pane in chart.panes)
    right = WIDTH - max(_room(pane.volume[0]) if pane.volume else 12 for pane in chart.panes)
    x = chart.x
    if x.angle == 40:
        left = max(left, 0.77 * _length(x.names[0], x.font) - (right - left) / len(x.names) / 2)
    parts = [_text(0, 11, short(chart.title, 60), 'font-size="9.5" font-weight="600"', INK)]
    foot = _TITLE - _GAP
    for pane in chart.panes:
        frame = _Frame(left, right, foot + _GAP, foot := foot + _GAP + pane.height, x, pane.y)
        if chart.true_shape:
            spare = right - left - pane.height * (x.high - x.low) / (pane.y.high - pane.y.low)
            frame = replace(frame, left=left + spare / 2, right=right - spare / 2)
        parts += _pane(frame, pane)
    parts += _names(frame)
    if x.names:
        slant = max(_length(name, x.font) for name in x.names) * math.sin(math.radians(x.angle))
        foot += 12 + slant
    if x.label:
        parts.append(_text((left + right) / 2, foot := foot + _LINE, short(x.label, 80), _MIDDLE))
    for row in _legend_rows(chart.legend):
        parts += _legend(row, foot := foot + _LINE + 1)
    if chart.key:
        parts += _key(chart.key, foot + 8)
        foot += 27
    return (
        f'<svg viewBox="0 0 {WIDTH:g} {foot + 4:.0f}" role="img" aria-label="{escape(chart.title)}"'
        f' font-size="{FONT}" fill="none">{"".join(parts)}</svg>'
    )


_MIDDLE, _END = 'text-anchor="middle"', 'text-anchor="end"'


def _length(text: str, font: float = FONT) -> float:
    return 0.6 * font * columns(text)


def _room(axis: Axis) -> float:
    """The width that a vertical axis needs for its names and its label."""
    names = max((_length(name, axis.font) for name in axis.names), default=0)
    return 6 + names + _LINE * bool(axis.label)


def _text(
    x: float, y: float, text: str, extra: str = "", colour: str = MUTED, turn: int = 0
) -> str:
    turned = f' transform="rotate({-turn} {x:.1f} {y:.1f})"' if turn else ""
    place = f'x="{x:.1f}" y="{y:.1f}" fill="{colour}"{turned} {extra}'.rstrip()
    return f"<text {place}>{escape(text, quote=False)}</text>"


def _stroke(path: str, colour: str, width: float, extra: str = "") -> str:
    return f'<path d="{path}" stroke="{colour}" stroke-width="{width:.3g}"{extra}/>' * bool(path)


def _pane(frame: _Frame, pane: Pane) -> Iterator[str]:
    left, right, top, bottom, y = frame.left, frame.right, frame.top, frame.bottom, pane.y
    heights = frame.up(y.ticks)
    grid = [f"M{left:.1f} {at:.1f}H{right:.1f}" for at in heights] * y.grid
    grid += [f"M{at:.1f} {top:.1f}V{bottom:.1f}" for at in frame.across(frame.x.ticks)] * (
        frame.x.grid
    )
    yield _stroke("".join(grid), RULE, 0.8)
    if pane.volume:
        scale, bars = pane.volume
        under = replace(frame, y=scale)
        yield from _mark(under, bars)
        for at, name in zip(under.up(scale.ticks), scale.names, strict=True):
            yield _text(right + 4, at + 3, name)
        yield _text(WIDTH - 3, bottom, scale.label, turn=90)
    if y.ticks or frame.x.ticks:
        yield _stroke(f"M{left:.1f} {top:.1f}V{bottom:.1f}H{right:.1f}", GREY, 0.6)
    for at, name in zip(heights, y.names, strict=True):
        yield _text(left - 4, at + 3, name, f'{_END} font-size="{y.font}"')
    if y.label:
        yield _text(8, (top + bottom) / 2, short(y.label, int(pane.height / 4)), _MIDDLE, turn=90)
    for mark in pane.marks:
        yield from _mark(frame, mark)


def _names(frame: _Frame) -> Iterator[str]:
    x = frame.x
    for at, name in zip(frame.across(x.ticks), x.names, strict=True):
        extra = f'{_END if x.angle else _MIDDLE} font-size="{x.font}"'
        down = {0: 12, 40: 10, 90: 5}[x.angle]
        yield _text(at + 3 * bool(x.angle), frame.bottom + down, name, extra, turn=x.angle)


def _mark(frame: _Frame, mark: Mark) -> Iterator[str]:
    match mark:
        case Trace():
            yield from _trace(mark, frame.across(mark.x), frame.up(mark.y))
        case ErrorBars(horizontal=True):
            rows = _distinct(frame.across(mark.lower), frame.up(mark.at), frame.across(mark.upper))
            yield _stroke("".join(f"M{a} {b}H{c}" for a, b, c in rows), mark.colour, mark.line)
        case ErrorBars():
            rows = _distinct(frame.across(mark.at), frame.up(mark.lower), frame.up(mark.upper))
            yield _stroke("".join(f"M{a} {b}V{c}" for a, b, c in rows), mark.colour, mark.line)
        case Ribbon():
            known = ~np.isnan(mark.lower + mark.upper)
            x = frame.across(np.append(mark.x[known], mark.x[known][::-1]))
            y = frame.up(np.append(mark.lower[known], mark.upper[known][::-1]))
            yield f'<path d="{_through(x, y)}" fill="{mark.colour}" opacity="{mark.opacity}"/>'
        case Guide(vertical=True):
            path = f"M{frame.across([mark.at])[0]:.1f} {frame.top:.1f}V{frame.bottom:.1f}"
            yield _stroke(path, mark.colour, 0.8)
        case Guide():
            path = f"M{frame.left:.1f} {frame.up([mark.at])[0]:.1f}H{frame.right:.1f}"
            yield _stroke(path, mark.colour, 0.8)
        case Boxes():
            yield from _boxes(frame, mark)


def _distinct(*coordinates: Floats) -> list[list[float]]:
    """The marks that have a place. Of thousands, those that would hide each other count once."""
    rows = np.column_stack(coordinates)
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) > 1_000:
        rows = np.unique(np.rint(2 * rows) / 2, axis=0)
    points: list[list[float]] = rows.round(1).tolist()
    return points


def _through(x: Floats, y: Floats) -> str:
    """A line through the points, lifted over any that is missing."""
    steps, last = [], None
    for point in zip(x.round(1).tolist(), y.round(1).tolist(), strict=True):
        if math.isnan(point[0] + point[1]):
            last = None
        elif point != last:
            steps.append(f"{'L' if last else 'M'}{point[0]} {point[1]}")
            last = point
    return "".join(steps)


def _trace(trace: Trace, x: Floats, y: Floats) -> Iterator[str]:
    faint = f' opacity="{trace.opacity}"' * (trace.opacity < 1)
    if trace.line:
        dashes = ' stroke-dasharray="4 2"' * trace.dashed
        yield _stroke(_through(x, y), trace.colour, trace.line, dashes + faint)
    if not trace.marker or not (points := _distinct(x, y)):
        return
    if trace.marker in "o." and not trace.hollow:
        # A stroke of no length, with round ends, is the shortest way to write a dot.
        path = "".join(f"M{a} {b}h0" for a, b in points)
        yield _stroke(path, trace.colour, trace.size, f' stroke-linecap="round"{faint}')
        return
    radius = round(trace.size / 2, 1)
    shape = _SHAPES[trace.marker].format(r=radius, d=2 * radius)
    fill = f' fill="{"#fff" if trace.hollow else trace.colour}"{faint}'
    yield _stroke("".join(f"M{a} {b}{shape}" for a, b in points), trace.colour, 0.9, fill)


def _boxes(frame: _Frame, boxes: Boxes) -> Iterator[str]:
    sides = frame.across(boxes.left), frame.across(boxes.right)
    corners = np.column_stack([*sides, frame.up(boxes.bottom), frame.up(boxes.top)]).round(1)
    paths: dict[str, list[str]] = {}
    for (left, right, bottom, top), colour in zip(corners.tolist(), boxes.colours, strict=True):
        paths.setdefault(colour, []).append(f"M{left} {bottom}H{right}V{top}H{left}z")
    for colour, outlines in paths.items():
        yield f'<path d="{"".join(outlines)}" fill="{colour}" shape-rendering="crispEdges"/>'
    for (left, right, bottom, top), colour, text in zip(
        corners, boxes.colours, boxes.texts, strict=False
    ):
        extra = f'{_MIDDLE} font-size="7.5"'
        yield _text((left + right) / 2, (bottom + top) / 2 + 2.7, text, extra, ink_on(colour))


def _entry(trace: Trace) -> tuple[str, float]:
    """A trace's name in the legend, and the width that it takes with its sample."""
    name = short(trace.label, 30)
    return name, 26 + 0.9 * _length(name)


def _legend_rows(traces: Sequence[Trace]) -> list[list[Trace]]:
    rows: list[list[Trace]] = []
    for trace in traces:
        if not rows or sum(_entry(each)[1] for each in (*rows[-1], trace)) > WIDTH:
            rows.append([])
        rows[-1].append(trace)
    return rows


def _legend(row: Sequence[Trace], y: float) -> Iterator[str]:
    x = (WIDTH - sum(_entry(trace)[1] for trace in row) + 10) / 2
    for trace in row:
        name, width = _entry(trace)
        line, point = replace(trace, marker=""), replace(trace, line=0, size=max(trace.size, 3.5))
        yield from _trace(line, np.array([x, x + 12]), np.full(2, y - 3))
        yield from _trace(point, np.array([x + 6]), np.array([y - 3]))
        yield _text(x + 16, y, name, 'font-size="8"', INK)
        x += width


def _key(key: Sequence[tuple[str, str]], y: float) -> Iterator[str]:
    size = 22
    for at, (colour, name) in enumerate(key):
        x = (WIDTH - size * len(key)) / 2 + size * at
        yield f'<path d="M{x:.1f} {y:.1f}h{size}v8h-{size}z" fill="{colour}"/>'
        if name:
            yield _text(x + size / 2, y + 18, name, f'{_MIDDLE} font-size="8"')
