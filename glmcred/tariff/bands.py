"""Bands as people type them: 18-24, 70+, <25, [25, 50)."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from glmcred.errors import TariffError

_N = r"(-?(?:\d{1,3}(?:[, ]\d{3})+(?!\d)|\d+)(?:\.\d+)?|-?\.\d+)"
_END = r"(-?(?:\d+(?:\.\d+)?|\.\d+|inf))"
_DOTTED = re.compile(r"\d+\.\d+")
_FORMS = {
    rf"{_N}": "[=]",
    rf"{_N} ?(?:-|~|\.\.|to) ?{_N}": "[]",
    rf"{_N} ?(?:-|~|to) ?(?:<|under) ?{_N}": "[)",
    rf"{_N} ?(?:\+|(?:and|or|&) (?:over|more|above|older|up)|以上)": "[>",
    rf"(?:>=|≥|from) ?{_N}": "[>",
    rf"(?:>|over|above|more than) ?{_N}": "(>",
    rf"(?:<|under|below|less than) ?{_N}": "<)",
    rf"(?:<=|≤|up to) ?{_N}": "<]",
    rf"{_N} ?(?:(?:and|or|&) (?:under|less|below|fewer|younger)|以下)": "<]",
}


class TypedBand(NamedTuple):
    """A stretch of a number, and whether it holds each of its ends."""

    low: float
    high: float
    holds_low: bool
    holds_high: bool
    decimals: int

    @property
    def start(self) -> float:
        """Its lower edge, as a tariff's bands have it: they always hold that one."""
        if self.holds_low or math.isinf(self.low):
            return self.low
        return float(f"{self.low + 1e-9 * max(1, abs(self.low)):.14g}")

    def stop(self, decimals: int) -> float:
        """The edge above it. 18-24 runs up to 25, as an age in whole years does."""
        if not self.holds_high or math.isinf(self.high):
            return self.high
        if not self.holds_low and math.isfinite(self.low):
            return self._replace(low=self.high).start
        return round(self.high + 10.0**-decimals, decimals)


def parse_band(label: str) -> TypedBand | None:
    """The band that a label spells, if any. A single number is a band of its own."""
    text = " ".join(re.sub("[–—−]", "-", label).lower().split())
    if found := re.fullmatch(rf"([\[(]) ?{_END} ?[,;] ?{_END} ?([\])])", text):
        ends, form = [found[2], found[3]], found[1] + found[4]
    else:
        matches = ((re.fullmatch(pattern, text), form) for pattern, form in _FORMS.items())
        found, form = next((pair for pair in matches if pair[0]), (None, ""))
        if not found:
            return None
        ends = [re.sub("[, ]", "", end) for end in found.groups()]
    low = -math.inf if form[0] == "<" else float(ends[0])
    high = math.inf if form[-1] == ">" else float(ends[-1])
    decimals = max(len(end.partition(".")[2]) for end in ends)
    return TypedBand(low, high, form[0] == "[", form[-1] == "]", decimals)


def band_edges(name: str, labels: Sequence[str]) -> tuple[list[float], list[str | None]]:
    """The edges of these bands, and the label of each stretch that they cut; None outside them."""
    bands = {}
    for label in labels:
        if (band := parse_band(label)) is None:
            raise TariffError(
                f"The table of {name} has bands, and {label!r} is not one. Write bands as 18-24, "
                "70+, <25 or [25, 50). If the data hold these very labels, name the table "
                f"C({name})."
            )
        if not band.start < band.stop(band.decimals):
            raise TariffError(
                f"The band {label!r} of {name} is empty: it ends before it starts. If the data "
                f"hold this very label, name the table C({name})."
            )
        bands[label] = band
    dotted = [end for label in labels if label[0] not in "[(" for end in _DOTTED.findall(label)]
    if dotted and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", end) for end in dotted):
        raise TariffError(
            f"In the bands of {name}, the point in {dotted[0]} could separate decimals or "
            "thousands. Write thousands with no point, as 10001-20000, or decimals with square "
            "brackets, as [1.125, 1.25)."
        )
    order = sorted(bands, key=lambda label: (bands[label].start, bands[label].high))
    for first, second in pairwise(order):
        below, above = bands[first], bands[second]
        held = below.holds_high + above.holds_low
        if below.high > above.low or (below.high == above.low and held == 2):
            raise TariffError(
                f"The bands {first!r} and {second!r} of {name} overlap. A band such as 18-24 holds "
                "both its ends; to leave out the upper one, write [18, 25)."
            )
        step = 10.0 ** -max(below.decimals, above.decimals)
        touching = held == 1 if below.high == above.low else held == 2
        if not touching or above.low - below.high > step * (1 + 1e-6):
            raise TariffError(f"The bands {first!r} and {second!r} of {name} leave a gap.")
    last = bands[order[-1]]
    edges = [*(bands[label].start for label in order), last.stop(last.decimals)]
    named: list[str | None] = [None, *order, None]
    return (
        [edge for edge in edges if math.isfinite(edge)],
        named[math.isinf(edges[0]) : len(named) - math.isinf(edges[-1])],
    )
