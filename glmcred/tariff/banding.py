"""Cutting a number into the fewest bands within which some functions of it hardly vary."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import LimitError
from glmcred.tariff.round_numbers import round_unit, roundest

Profile = Callable[[Floats], Floats]
"""From values of the number to effects: a row for each value, and a column for each function."""

EXACT = 1e-13
"""Effects that differ by less than this differ only by rounding."""
_EXACT_VALUES = 150  # Any age or bonus class has fewer, and keeps a row for each value.
_EXACT_SPAN = 400
"""With few values in a span up to this, every whole number is exact, and not just those seen."""
_FIRST_CELLS = 48  # only a start, since cells are split until they are fine enough
_FINENESS = 10
"""A band is made of at least this many fine cells, so that it is nearly as wide as it may be."""
_MOST_CELLS = 200_000  # A curve that needs more is too steep to tabulate.
_NO_PRICE = 1e6
"""Stands in for the effect of a quote with no price, so that no band holds both kinds."""


@dataclass(frozen=True, eq=False)
class Span:
    """The values of a number that its tables must serve."""

    low: float
    high: float
    whole: bool
    seen: Floats
    """The distinct values in the data."""

    @property
    def has_few_values(self) -> bool:
        return self.whole and len(self.seen) <= _EXACT_VALUES

    @property
    def is_exact(self) -> bool:
        return self.has_few_values and self.high - self.low <= _EXACT_SPAN

    def widened(self, marks: Iterable[float]) -> Span:
        """The span that reaches these values too."""
        ends = [self.low, self.high, *marks]
        low, high = min(ends), max(ends)
        if self.whole:
            low, high = float(np.floor(low)), float(np.ceil(high))
        return Span(low, high, self.whole, self.seen)

    def first_cells(self, marks: Iterable[float] = ()) -> Floats:
        """The starts of fine cells, evenly spread in value, in logarithm and in the data."""
        if self.is_exact or self.low == self.high:
            return np.arange(self.low, self.high + 0.5)
        spread: list[Floats] = [np.linspace(self.low, self.high, _FIRST_CELLS)]
        spread += [np.geomspace(self.low, self.high, _FIRST_CELLS)] if self.low > 0 else []
        spread += [self.seen[:: max(len(self.seen) // _FIRST_CELLS, 1)]]
        starts = [roundest(a, b) for a, b in pairwise(np.unique(np.concatenate(spread)).tolist())]
        starts += [self.low, self.high, *marks, *self.pins]
        cells = np.ceil(starts) if self.whole else np.array(starts)
        return np.unique(cells.clip(self.low, self.high))

    @property
    def pins(self) -> list[float]:
        """The edges that give each of a few whole values a band of its own."""
        return [*self.seen, *(self.seen + 1)] if self.has_few_values and not self.is_exact else []

    def samples(self, starts: Floats) -> Floats:
        """Each band's first, middle and last value, as three columns."""
        below = starts[1:] - 1 if self.whole else np.nextafter(starts[1:], -np.inf)
        tops = np.maximum(np.append(below, self.high), starts)
        middles = (starts + tops) / 2
        return np.column_stack([starts, np.floor(middles) if self.whole else middles, tops])


def variation(span: Span, profile: Profile) -> float:
    """How far the most changeable function rises and falls in all."""
    return float(np.nansum(np.abs(np.diff(profile(span.first_cells()), axis=0)), axis=0).max())


def band_starts(span: Span, profile: Profile, marks: Iterable[float], width: float) -> Floats:
    """The least value of each band, within which no function varies by more than `width`.

    `marks` are where the functions may jump or turn. Any other jump is found by halving.
    """
    starts, least, most = _fine_cells(span, profile, span.first_cells(marks), width / _FINENESS)
    pinned, chosen, first = np.isin(starts, span.pins), [], 0
    while first < len(starts):
        chosen.append(first)
        low, high, end = least[first], most[first], first + 1
        while end < len(starts) and not pinned[end]:
            low, high = np.minimum(low, least[end]), np.maximum(high, most[end])
            if (high - low).max() > width:
                # A rounder edge is worth a slightly narrower band, but a jump holds its edge.
                if np.abs(least[end] - most[end - 1]).max() < width / 2:
                    near = range(end, end - (end - first) // 7 - 1, -1)
                    end = max(near, key=lambda at: round_unit(float(starts[at])))
                break
            end += 1
        first = end
    return starts[chosen]


def _fine_cells(
    span: Span, profile: Profile, starts: Floats, width: float
) -> tuple[Floats, Floats, Floats]:
    """Cells in which no function varies by more than `width`, with each one's least and most."""
    while True:
        samples = span.samples(starts)
        points, place = np.unique(samples, return_inverse=True)
        effects = np.nan_to_num(profile(points), nan=_NO_PRICE)[place.reshape(samples.shape)]
        least, most = effects.min(axis=1), effects.max(axis=1)
        coarse = np.flatnonzero((most - least).max(axis=1) > max(width, EXACT))
        if not len(coarse):
            return starts, least, most
        if len(starts) + len(coarse) > _MOST_CELLS:
            raise LimitError("The tables would be too long. Allow a larger tolerance.")
        middles = [_between(starts[at], samples[at, 2]) for at in coarse]
        starts = np.union1d(starts, np.ceil(middles) if span.whole else middles)


def _between(low: float, high: float) -> float:
    quarter = (high - low) / 4
    return roundest(low + quarter, high - quarter) if low < low + quarter < high - quarter else high
