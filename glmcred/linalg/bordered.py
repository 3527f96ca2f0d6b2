"""Symmetric matrices that are diagonal but for a few rows and columns.

No row has two levels of one factor, so that factor's block of X′WX is diagonal. Eliminating it
first leaves a small dense system, and the work grows with the levels and not with their cube.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from glmcred._arrays import Floats, Ints

WIDE = 200
"""From this many columns, a factor's block is worth keeping as a diagonal."""


@dataclass(frozen=True, eq=False)
class Bordered:
    """The matrix [[diag(diagonal), border], [border′, corner]], in the order of some columns."""

    wide: Ints
    """The positions of the diagonal block's columns."""
    rest: Ints
    """The positions of the others."""
    diagonal: Floats
    border: Floats
    """Wide × rest."""
    corner: Floats

    @classmethod
    def within(cls, matrix: Floats) -> Bordered | None:
        """A large symmetric matrix in this form, if most of its columns make a diagonal block."""
        if len(matrix) < 3 * WIDE:  # The search would cost more than it saves.
            return None
        filled = matrix != 0
        counts = np.count_nonzero(filled, axis=1)
        chosen = counts <= len(matrix) // 2
        # Of two sparse columns that meet, the fuller goes to the border.
        rank = np.argsort(np.argsort(counts, kind="stable")).astype(np.int32)
        chosen &= ~np.any(filled & chosen & (rank < rank[:, None]), axis=1)
        wide, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        if len(wide) < len(rest):
            return None
        return cls(wide, rest, np.diag(matrix)[wide], matrix[:, rest][wide], matrix[rest][:, rest])

    def plus_diagonal(self, added: Floats) -> Bordered:
        """The matrix with these values added along its whole diagonal."""
        corner = self.corner + np.diag(added[self.rest])
        return replace(self, diagonal=self.diagonal + added[self.wide], corner=corner)

    def complement(self) -> tuple[Floats, Floats]:
        """The border over the diagonal, and what is left of the corner once that is eliminated."""
        if not np.all(self.diagonal > 0):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        ratio = self.border / self.diagonal[:, None]
        return ratio, self.corner - self.border.T @ ratio

    def solve(self, right: Floats) -> Floats:
        """The solution for one right-hand side. The matrix must be positive definite."""
        ratio, left = self.complement()
        result = np.empty(len(right))
        result[self.rest] = _solved(left, right[self.rest] - right[self.wide] @ ratio)
        result[self.wide] = right[self.wide] / self.diagonal - ratio @ result[self.rest]
        return result

    def inverse(self) -> Floats:
        """The inverse, as a dense matrix."""
        ratio, left = self.complement()
        loadings = np.zeros((len(self.wide) + len(self.rest), len(self.rest)))
        loadings[self.wide], loadings[self.rest] = -ratio, np.eye(len(self.rest))
        result: Floats = loadings @ _solved(left, loadings.T)
        result[self.wide, self.wide] += 1 / self.diagonal
        return result

    def dense(self) -> Floats:
        """The matrix itself."""
        result = np.zeros((len(self.wide) + len(self.rest),) * 2)
        result[self.wide, self.wide] = self.diagonal
        result[np.ix_(self.wide, self.rest)] = self.border
        result[np.ix_(self.rest, self.wide)] = self.border.T
        result[np.ix_(self.rest, self.rest)] = self.corner
        return result


def _solved(matrix: Floats, right: Floats) -> Floats:
    if not len(matrix):
        return right
    found: Floats = cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False)
    return found
