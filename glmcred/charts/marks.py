"""What a chart is made of. Positions are in the data's units, and sizes in points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from glmcred._arrays import Floats

INK, MUTED, RULE, BAR = "#1c2733", "#5b6875", "#e6eaee", "#dde3ea"
BLUE, ORANGE, GREY, RED, GREEN = "#17569b", "#d1661a", "#98a3ae", "#b3261e", "#1b8a6b"
PALE_BLUE = "#a9c3e0"
SERIES = (BLUE, ORANGE, "#8e5aa8", "#3ba3d0", "#c2457a", "#a88b00", MUTED, GREEN)

WIDTH = 374.0
FONT = 8.5

Marker = Literal["", "o", ".", "s", "D", "^", "x"]


@dataclass(frozen=True, eq=False)
class Axis:
    """A scale with its ticks. A vertical one runs downwards if `low` is above `high`."""

    label: str
    low: float
    high: float
    ticks: Sequence[float] = ()
    names: Sequence[str] = ()
    log: bool = False
    angle: int = 0
    """Of the names, in degrees, where they would not fit side by side."""
    font: float = FONT
    grid: bool = False

    def share(self, values: Floats) -> Floats:
        """How far along the axis each value lies, from 0 to 1."""
        if not self.log:
            return (values - self.low) / (self.high - self.low)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(values / self.low) / np.log(self.high / self.low))


@dataclass(frozen=True, eq=False)
class Trace:
    """Points, a line through them, or both. A missing value breaks the line."""

    x: Floats
    y: Floats
    colour: str = BLUE
    line: float = 0.0
    """The line's width; 0 for none."""
    marker: Marker = ""
    size: float = 4.0
    hollow: bool = False
    dashed: bool = False
    opacity: float = 1.0
    label: str | None = None


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """A straight stroke from each lower limit to its upper one."""

    at: Floats
    lower: Floats
    upper: Floats
    colour: str = BLUE
    line: float = 1.2
    horizontal: bool = False


@dataclass(frozen=True, eq=False)
class Ribbon:
    """The area between two curves."""

    x: Floats
    lower: Floats
    upper: Floats
    colour: str = BLUE
    opacity: float = 0.18


@dataclass(frozen=True, eq=False)
class Guide:
    """A line right across the plot."""

    at: float
    colour: str = GREY
    vertical: bool = False


@dataclass(frozen=True, eq=False)
class Boxes:
    """Rectangles, for bars and for the cells of a heat map."""

    left: Floats
    right: Floats
    bottom: Floats
    top: Floats
    colours: Sequence[str]
    texts: Sequence[str] = ()
    """What is written in each, if anything."""


Mark = Trace | ErrorBars | Ribbon | Guide | Boxes


@dataclass(frozen=True, eq=False)
class Pane:
    """One vertical scale and what is drawn on it, in order."""

    y: Axis
    marks: Sequence[Mark]
    height: float = 170.0
    volume: tuple[Axis, Boxes] | None = None
    """Bars along the foot, behind everything else, with their own scale on the right."""


@dataclass(frozen=True, eq=False)
class Chart:
    """Panes, one above another, that share a horizontal axis."""

    kind: ClassVar[str] = "chart"
    title: str
    x: Axis
    panes: Sequence[Pane]
    key: Sequence[tuple[str, str]] = ()
    """A scale of colours, each with its label, which may be empty."""
    true_shape: bool = False
    """Whether a unit is as long across as it is upwards, as on a map."""
    caption: str = ""

    @property
    def legend(self) -> list[Trace]:
        """The traces that have a label, one for each label and colour."""
        marks = (mark for pane in self.panes for mark in pane.marks)
        traces = (mark for mark in marks if isinstance(mark, Trace) and mark.label is not None)
        return list({(trace.label, trace.colour): trace for trace in traces}.values())

    def captioned(self, caption: str) -> Chart:
        """The chart with more words under it, which a report shows."""
        return replace(self, caption=f"{self.caption} {caption}".strip())


def ink_on(colour: str) -> str:
    """A colour for text that can be read on this background."""
    red, green, blue = (int(colour[at : at + 2], 16) for at in (1, 3, 5))
    return INK if 0.3 * red + 0.59 * green + 0.11 * blue > 140 else "#ffffff"
