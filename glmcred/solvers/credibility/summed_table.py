"""A Poisson table that is summed by its rating factors, and so must price as its policies would.

A cell of such a table holds so many claims that any effect which is shrunk, or not yet fitted,
passes for overdispersion. That would shrink the effect further. Only rows of one cell can show
noise beyond the Poisson's, and where each cell has one row they show none.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Ints, combine, group_sum
from glmcred._batched import is_batched
from glmcred._lazy import cached_property
from glmcred.solvers.credibility.within_variance import has_poisson_noise, within_variance
from glmcred.solvers.regression import Regression

_LEAST_CLAIMS = 3
"""Where the average claim is in a row of fewer claims than this, the rows are policies."""
_MOST_VALUES = 200
"""A number with more values than this has not been banded, which says the same."""
_MOST_ROWS = 10
"""To a cell, as for ten years. With more, a real effect stands out from any noise that it adds."""
_LEAST_FILL = 0.1
"""They are policies too if they fill a smaller share of all the combinations of the factors."""


@dataclass(frozen=True, eq=False)
class SummedTable:
    """A regression, with the codes of its other terms."""

    regression: Regression
    factors: Sequence[Ints]
    numbers: Sequence[Ints] = ()
    pairs: Sequence[Ints] = ()
    """Of interactions and the like, which the other inputs mostly account for already."""

    def bound(self, dispersion: float) -> float:
        """An estimate of the dispersion, lowered to that within cells if the rows are a table's."""
        return min(dispersion, self._within_cells) if dispersion > 1 + 1e-9 else dispersion

    @cached_property
    def _within_cells(self) -> float:
        family, rows = self.regression.family, self.regression.observations
        cell = self._cells() if has_poisson_noise(family, rows) else None
        if cell is None:
            return np.inf
        offset, amount = self.regression.mean.offset, rows.weighted_rate
        weight = rows.weight if offset is None else rows.weight * np.exp(offset)
        weight = weight * (amount.sum() / weight.sum())
        volume, total = group_sum(cell, weight), group_sum(cell, amount)
        return within_variance(family, rows, cell, weight, amount, volume, total)

    def _cells(self) -> Ints | None:
        ordinary, rows = self.regression.mean.design, self.regression.observations
        if is_batched(rows):  # No table has more cells than can be collected.
            return None
        if rows.weighted_rate @ rows.total < _LEAST_CLAIMS * rows.weighted_rate.sum():
            return None
        numbers: list[Ints] = [
            np.unique(column, return_inverse=True)[1] for column in ordinary.dense
        ]
        numbers += self.numbers
        if any(codes.max() >= _MOST_VALUES for codes in numbers):
            return None
        inputs = sorted(
            [ordinary.cell, *numbers, *self.factors], key=lambda labels: -int(labels.max())
        )
        cell: Ints = np.zeros(ordinary.rows, np.intp)
        cells, combinations = 1, 1.0
        for codes in (*inputs, *self.pairs):
            size = int(codes.max()) + 1
            cell, (members, _) = combine([cell, codes], [cells, size], len(cell))
            combinations *= size if len(members) > cells else 1
            cells = len(members)
            if cells < _LEAST_FILL * combinations:
                return None
        return cell if rows.rows <= _MOST_ROWS * cells else None
