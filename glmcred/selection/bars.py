"""The gain that a term needs if it is to be kept.

The best of many idle terms gains something by chance, so the first term of a search must clear a
high bar. Each term that is found shows that real ones are common, and lowers the bar for the next.
That is Benjamini and Hochberg's rule, with only the terms not yet found counted as possibly idle.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

_FALSE_SHARE = 0.1
"""The share of the kept terms that may be idle. If all are idle, the chance of keeping one."""
_LEAST_MAIN = 0.1
"""A term that gains less moves no price to speak of."""
_LEAST_PAIR = 2.0
"""An interaction costs a table in the tariff, so it needs more."""
_IDLE_SIDE = float(np.log(3))
"""A pair is taken to be a third as likely for each of its columns that has no effect alone."""


def main_bar(rank: int, tried: int) -> float:
    """For the `rank`-th best of the main effects that were `tried`."""
    return max(_bar(rank, tried), _LEAST_MAIN)


def pair_bar(rank: int, tried: int, idle_sides: int) -> float:
    """For the `rank`-th best of the pairs that were `tried`."""
    return max(_bar(rank, tried), _LEAST_PAIR) + idle_sides * _IDLE_SIDE


def _bar(rank: int, tried: int) -> float:
    chance = rank * _FALSE_SHARE / (tried + 1 - rank * (1 - _FALSE_SHARE))
    # Twice an idle term's gain is 0 half the time, and otherwise about χ² with one degree.
    return float(ndtri(min(chance, 0.5)) ** 2 / 2)
