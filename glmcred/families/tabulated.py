"""Count families whose probabilities are dear to work out.

log P(k) is a smooth function of one number, the log mean, and most rows share a few counts. So a
count that many rows have is worked out on a fine grid and interpolated, to about 1e-12.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.counts import CountFamily, Counts
from glmcred.families.rowwise import Jet, central_differences

_PER_UNIT = 64
"""Grid points per unit of the log mean."""
_NODES = np.arange(-2, 4)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES.astype(np.float64)))
"""From the values at six points round a cell to their polynomial, highest power first."""


class Tabulated(CountFamily):
    """A count family that is interpolated wherever that saves work."""

    smooth_up_to: ClassVar[float] = math.inf
    """The greatest count whose log-probability has no bend too sharp for the grid."""

    @abstractmethod
    def _exact(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        """`log_mass`, worked out at every record."""

    def _exact_tangents(self, counts: Counts, log_mean: Floats) -> list[Jet]:
        """`mass_tangents`, worked out at every record."""
        return central_differences(self, lambda moved: moved._exact(counts, log_mean, 2))

    def log_mass(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        return self._interpolated(lambda k, x: self._exact(k, x, order), counts, log_mean)

    def log_zero(self, log_mean: Floats) -> Floats:
        return self._exact(Counts(np.zeros(len(log_mean))), log_mean, 0)[0]

    def mass_tangents(self, counts: Counts, log_mean: Floats) -> list[Jet]:
        def flat(k: Counts, x: Floats) -> Jet:
            return [row for tangent in self._exact_tangents(k, x) for row in tangent]

        rows = self._interpolated(flat, counts, log_mean) if self.free else []
        return [rows[start : start + 3] for start in range(0, len(rows), 3)]

    def _interpolated(
        self, exact: Callable[[Counts, Floats], Jet], counts: Counts, log_mean: Floats
    ) -> Jet:
        if not len(log_mean) or not np.abs(log_mean).max() < 300:
            return exact(counts, log_mean)
        place = log_mean * _PER_UNIT
        first, last = math.floor(place.min()), math.floor(place.max())
        cells = last - first + 1
        common = (np.bincount(counts.which) > cells + 5) & (counts.distinct <= self.smooth_up_to)
        if not common.any():
            return exact(counts, log_mean)

        # One call covers the grids of the common counts, and then the rare records themselves.
        grid = np.arange(first + _NODES[0], last + _NODES[-1] + 1) / _PER_UNIT
        k = counts.distinct[common]
        rare = np.flatnonzero(~common.take(counts.which))
        at_nodes = exact(
            Counts(np.concatenate([k.repeat(len(grid)), counts.k[rare]])),
            np.concatenate([np.tile(grid, len(k)), log_mean[rare]]),
        )
        floor = np.floor(place)
        offset = np.where(common, np.cumsum(common) - 1, 0) * cells - first
        cell, fraction = floor.astype(np.intp) + offset.take(counts.which), place - floor
        jet = []
        for values in at_nodes:
            table = values[: len(k) * len(grid)].reshape(len(k), len(grid))
            around = np.array([table[:, n : n + cells].ravel() for n in range(len(_NODES))])
            # Less the cell's own value, so that rounding in the matrix acts on small numbers.
            coefficients = _TO_COEFFICIENTS @ (around - around[2])
            coefficients[-1] = around[2]
            result = coefficients[0].take(cell)
            for row in coefficients[1:]:
                result *= fraction
                result += row.take(cell)
            result[rare] = values[len(k) * len(grid) :]
            jet.append(result)
        return jet
