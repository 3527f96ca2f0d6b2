"""Exact equal-volume bands of a column whose values may be too many to collect.

The column is summed in bins. Those in which a cut falls are split again, until each holds a single
value; the cuts are then the ones that all the values would give.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from glmcred._arrays import Floats
from glmcred.engines.expressions import choose, number
from glmcred.formula.kinds.band import equal_volume_edges

BINS = 1 << 16
"""The bins that one pass makes."""


class Bins(NamedTuple):
    """Each bin's least value, greatest value and volume."""

    low: Floats
    high: Floats
    volume: Floats


Tally = Callable[[nw.Expr], Bins]
"""Sums the rows by a bin number, leaving out those for which it is null."""


def engine_edges(value: nw.Expr, bands: Collection[int], tally: Tally) -> set[float]:
    """The edges that cut a column, null where it is not finite, into each number of `bands`."""
    targets = np.concatenate([np.arange(1, count) / count for count in bands])
    bins = _ordered(np.array(tally(nw.when(~value.is_null()).then(number(0)))))
    while len(bins.low) > 0:
        below = np.round(np.cumsum(bins.volume)[:-1] / bins.volume.sum(), 10)
        cut = np.unique(np.searchsorted(below, targets))
        cut = cut[bins.low[cut] < bins.high[cut]]
        if not len(cut):
            break
        finer = tally(_finer(value, bins.low[cut].tolist(), bins.high[cut].tolist()))
        bins = _ordered(np.hstack([np.delete(bins, cut, axis=1), finer]))
    return {edge for count in bands for edge in equal_volume_edges(bins.low, bins.volume, count)}


def _ordered(bins: Floats) -> Bins:
    return Bins(*bins[:, np.argsort(bins[0])])


def _finer(value: nw.Expr, lows: list[float], highs: list[float]) -> nw.Expr:
    """Equal steps within each interval, so that its two ends always part."""
    steps = max(BINS // len(lows), 2)

    def own(values: list[float]) -> nw.Expr:
        return choose(value, lows[1:], [number(each) for each in values])

    spans = [high - low for low, high in zip(lows, highs, strict=True)]
    first = own([index * (steps + 1.0) for index in range(len(lows))])
    inside = nw.when((value >= number(lows[0])) & (value <= own(highs))).then(value)
    return first + ((inside - own(lows)) / own(spans) * number(steps)).floor()
