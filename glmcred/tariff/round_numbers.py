"""Round numbers, for the edges of bands."""

from __future__ import annotations

from decimal import Decimal
from itertools import pairwise, product

import numpy as np

from glmcred._arrays import Floats


def round_edges(distinct: Floats, weight: Floats, most: int) -> Floats:
    """Up to `most` round numbers that cut some values finely, more finely in their tails."""
    if len(distinct) <= most:
        marks = distinct
    else:
        rank = (np.cumsum(weight) - weight / 2) / weight.sum()
        spaced = np.sin(np.linspace(0, np.pi / 2, most)) ** 2
        marks = np.unique(distinct[np.searchsorted(rank, spaced).clip(max=len(rank) - 1)])
        # A very common value, such as the best bonus class, must be able to stand alone.
        common = np.flatnonzero(weight > 0.05 * weight.sum())
        marks = np.union1d(marks, distinct[np.union1d(common, common + 1).clip(max=len(rank) - 1)])
    return np.array([roundest(low, high) for low, high in pairwise(marks)])


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is above `low` and not above `high`."""
    power = int(np.ceil(np.log10(max(abs(low), abs(high)))))
    for exponent, digit in product(range(power, power - 16, -1), (1.0, 0.5)):
        step = digit * 10.0**exponent
        rounded = float(f"{np.floor(high / step + 1e-9) * step:.15g}")
        if low < rounded <= high:
            return rounded
    return float(high)


def round_unit(number: float) -> float:
    """The largest of ..., 50, 10, 5, 1, 0.5, ... that divides a number."""
    if number == 0:
        return np.inf
    last = Decimal(f"{number:.15g}").normalize().as_tuple()
    return float(10.0 ** int(last.exponent) * (5 if last.digits[-1] == 5 else 1))
