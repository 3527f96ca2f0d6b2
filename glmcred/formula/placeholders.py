"""Values such as 99999999, which stand for "not known" and would flatten a curve of the rest."""

from __future__ import annotations

import ast
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.expressions.nodes import call, number_node

_GAP = 10
"""A placeholder lies over this many ranges of the other values beyond them, as 999 does for ages.
The largest of a lognormal's values almost never does."""
_MOST = 3
"""At each end, since a book may use 9999 as well as 99999."""
_FEWEST = 5
"""Other values. With fewer there is no range to judge by."""
HELD = "In {} it counts as the nearest of the other values."


class Bulk(NamedTuple):
    """The range of a number without its placeholders."""

    low: float
    high: float
    placeholders: Floats

    def held(self, node: ast.expr) -> ast.expr:
        """The expression, held within the range on each side that has a placeholder."""
        if self.placeholders[0] < self.low:
            node = call("maximum", node, number_node(self.low))
        if self.placeholders[-1] > self.high:
            node = call("minimum", node, number_node(self.high))
        return node

    def doubt(self, name: str, treatment: str) -> str:
        """For a warning. `treatment` says what the curve does with them."""
        values = listing(f"{value:.12g}" for value in self.placeholders)
        return (
            f"{name} runs from {self.low:g} to {self.high:g}, but for {values}, which looks like "
            f"a placeholder. {treatment} If it means that the value is not known, make it missing."
        )


def find_bulk(distinct: Floats) -> Bulk | None:
    """From a number's distinct values in rising order. None if it has no placeholder."""
    cuts = [(below, above) for below in range(_MOST + 1) for above in range(_MOST + 1)]
    for below, above in sorted(cuts[1:], key=sum, reverse=True):
        end = len(distinct) - above
        if end - below < _FEWEST:
            continue
        low, high = float(distinct[below]), float(distinct[end - 1])
        gaps = [low - distinct[below - 1]] if below else []
        gaps += [distinct[end] - high] if above else []
        if min(gaps) > _GAP * (high - low):
            return Bulk(low, high, np.append(distinct[:below], distinct[end:]))
    return None
