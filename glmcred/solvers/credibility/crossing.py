"""What a thin factor, such as the policy, takes from a coarser one that it is crossed with.

Hierarchies take turns, each with the others' relativities in its offset. A policy's relativity has
then absorbed the share Z of its own noise, so a postcode's residuals are smaller than the Poisson
makes them, and its variance would seem to be zero. The likelihood is charged for that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, combine, group_sum
from glmcred.families.observations import Observations
from glmcred.solvers.credibility.hierarchy import Hierarchy
from glmcred.solvers.tolerances import TINY

THIN = 20
"""A factor with fewer rows to a level than this is thin. A thicker one takes under a twentieth."""


class Crossing(NamedTuple):
    """A hierarchy, and a thin one with more leaves."""

    shares: Floats
    """For each thin leaf: its share of the book, times how far it keeps to one of the other's."""

    @classmethod
    def of(cls, coarse: Hierarchy, thin: Hierarchy, rows: Observations) -> Crossing | None:
        """None unless `thin` is thin, and the finer of the two."""
        if thin.leaves <= coarse.leaves or thin.leaves * THIN < rows.rows:
            return None
        pair, (leaf, _) = combine([thin.leaf, coarse.leaf], [thin.leaves, coarse.leaves], len(rows))
        weight = group_sum(pair, rows.weight, len(leaf))
        squares, total = (group_sum(leaf, values, thin.leaves) for values in (weight**2, weight))
        return cls(squares / total.clip(TINY) / total.sum())

    def spent(self, thin_z: Floats, coarse_z: Floats) -> float:
        """The share of a coarse tier's degrees of freedom that the thin leaves have taken."""
        absorbed = float(self.shares @ thin_z)
        odds = coarse_z / (1 - coarse_z).clip(1e-12)
        left = (1 - absorbed) * odds
        return float(1 - np.sum(left / (1 + left)) / max(coarse_z.sum(), TINY))
