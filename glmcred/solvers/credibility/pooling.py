"""Poisson records summed by cell, on which the default iteration gives the very same fit.

With curves in the offset nearly every record has a rate of its own. But the offset multiplies the
expected claims just as exposure does, so only the ordinary terms and the levels make the cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmcred._arrays import Floats, Ints, combine, group_sum
from glmcred._batched import is_batched
from glmcred.families.observations import Observations
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.matrix import Predictor
from glmcred.solvers.regression import Regression, Solution

_WORTH = 2
"""With fewer records to a cell than this, summing costs about what it saves."""


@dataclass(frozen=True, eq=False)
class PooledCells:
    """The records of a regression, by their ordinary terms and levels."""

    whole: Regression
    cell: Ints
    member: Ints
    """A record of each cell."""
    relativity: Floats
    """By record, that of the offset."""

    @classmethod
    def of(cls, regression: Regression, terms: Sequence[RandomTerm]) -> PooledCells | None:
        """None if the fit needs the records one by one, or if they hardly share cells."""
        rows, design, offset = (
            regression.observations,
            regression.mean.design,
            regression.mean.offset,
        )
        if is_batched(rows):
            return None
        by_record = len(design.dense_at) or design.crossed is not None or rows.singles is not None
        if regression.family.name != "poisson" or by_record or offset is None:
            return None
        codes = [design.cell, *(term.codes for term in terms)]
        cell, parts = combine(codes, [design.cells, *(term.size for term in terms)], len(rows))
        if _WORTH * len(parts[0]) > len(rows):
            return None
        member = np.empty(len(parts[0]), np.intp)
        member[cell] = np.arange(len(rows))
        return cls(regression, cell, member, np.exp(offset))

    @property
    def regression(self) -> Regression:
        """With a record for each cell."""
        whole = self.whole
        mean = Predictor(whole.mean.design.take(self.member), whole.mean.constant, None)
        recount = self._recount if whole.recount else None
        return replace(
            whole, observations=self._summed(whole.observations), mean=mean, recount=recount
        )

    def _recount(self, level: Ints, levels: int) -> Observations | None:
        assert self.whole.recount is not None
        rows = self.whole.recount(level.take(self.cell), levels)
        return None if rows is None else self._summed(rows)

    def _summed(self, rows: Observations) -> Observations:
        size, some = len(self.member), rows.with_response
        volume, total, claimed = rows.volume * self.relativity, rows.total[some], self.cell[some]
        counted, amount = rows.repeated(volume), rows.weighted_rate[some]
        volumes, totals = group_sum(self.cell, counted, size), group_sum(claimed, amount, size)
        divisor = np.where(totals > 0, totals, 1.0)
        concentration = [
            group_sum(self.cell, counted * volume, size) / volumes**2,
            group_sum(claimed, amount * volume[some], size) / volumes / divisor,
            group_sum(claimed, amount * total, size) / divisor**2,
        ]
        return Observations(
            totals / volumes, volumes, singles=rows, concentration=np.array(concentration)
        )

    def by_record(self, solution: Solution) -> Solution:
        """The cells' solution, as that of the whole regression."""
        diverging = None if solution.diverging is None else solution.diverging.take(self.cell)
        eta = solution.eta.take(self.cell) + np.log(self.relativity)
        return replace(solution, eta=eta, diverging=diverging)
