"""Finding the columns of a design that earlier columns explain.

Cross-products lose half the digits, so they cannot tell an aliased column from the square of a
calendar year, which is only nearly a line. They serve here to find suspects. Each suspect is then
judged by its residual in the rows themselves, against the rounding of the terms that cancel in it,
so the verdict depends neither on the columns' units and origins nor on the number of rows. A
suspect that is cleared is replaced by its residual, which spans the same model and is well
conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from glmcred._arrays import Floats, Ints
from glmcred._limits import DENSE_ENTRIES
from glmcred.errors import LimitError
from glmcred.linalg.matrix import DesignMatrix

_SUSPECT = 1e-8
"""A column is suspect when earlier ones leave less than this share of its sum of squares."""
_ALIASED = 1e-12
"""It is aliased when its residual is under this share of the terms that cancel in it."""
_ROUNDING = 1e-14
_BLOCK = 128


@dataclass(frozen=True, eq=False)
class Independent:
    """A design without its aliased columns."""

    matrix: DesignMatrix
    kept: Ints
    mix: Any
    """A sparse matrix, all columns × kept ones: `matrix` is the whole design times this."""
    undetermined: Floats | None
    """Coefficients of the whole design that give 0 in every row, if any column is aliased.

    They mix all such directions with unrelated weights, so a new row gives 0 only if it is in the
    row space. One that is outside by the range of a column gives about 1.
    """


def without_aliased(matrix: DesignMatrix, origins: Floats) -> Independent:
    """Drop each column that those to its left explain.

    Args:
        matrix: The design.
        origins: What has been taken off each column to centre it. Its rounding remains.

    Returns:
        A well-conditioned design that spans the same models, and the way back from it.
    """
    search = _Search(matrix, origins)
    if not _plainly_independent(matrix):
        while search.round():
            pass
    kept = np.flatnonzero(search.alive)
    if len(kept) == matrix.width:
        return Independent(search.matrix, kept, search.mix, None)
    direction = search.undetermined
    direction[np.abs(direction) * search.units < 1e-11] = 0
    return Independent(search.matrix.keep(kept), kept, search.mix[:, kept], direction)


def _plainly_independent(matrix: DesignMatrix) -> bool:
    """A quick check for a design with a large factor, which may fail though nothing is aliased."""
    if matrix.wide is None:
        return False
    gram = matrix.bordered(None)
    try:
        pivots = np.diag(np.linalg.cholesky(gram.complement()[1])) ** 2
    except np.linalg.LinAlgError:
        return False
    shares = np.append(pivots / np.diag(gram.corner), 1)
    return bool(np.all(shares > _thresholds(shares)))


class _Search:
    def __init__(self, matrix: DesignMatrix, origins: Floats) -> None:
        self.matrix = matrix
        self.alive = np.ones(matrix.width, dtype=bool)
        self.sizes = matrix.extent + np.abs(origins)
        """How large the numbers were whose rounding each column carries."""
        self.units = np.where(self.sizes > 0, np.maximum(matrix.extent, 1e-5 * self.sizes), 1)
        self.weights = np.random.default_rng(0).uniform(1, 2, matrix.width) / self.units
        self.mix = sparse.eye_array(matrix.width, format="csc")
        self.undetermined = np.zeros(matrix.width)

    def round(self) -> bool:
        """Judge the suspects. Returns whether any column was replaced, so that more may follow."""
        noise = self.alive & (self.matrix.extent <= _ALIASED * self.sizes)
        self._drop(np.flatnonzero(noise), np.where(noise, self.weights, 0))
        gram = self.matrix.sandwich(None)
        self.roots = np.sqrt(np.where(self.alive, np.diag(gram), np.inf))
        gram /= self.roots
        gram /= self.roots[:, None]
        self.lower = _cholesky_of_sound_columns(gram)
        self.sound = np.diag(self.lower) > 0
        suspects = np.flatnonzero(self.alive & ~self.sound)
        if not len(suspects):
            return False
        self.lower[~self.sound] = 0
        self.lower[~self.sound, ~self.sound] = 1
        cleared = self._judge(suspects)
        if cleared:
            self._replace(cleared)
        return bool(cleared)

    def _judge(self, suspects: Ints) -> dict[int, tuple[Floats, Floats]]:
        """Drop the aliased suspects. For each other, its residual's coefficients and values.

        There may be thousands, as when one factor is nested in another, so they are tried together.
        """
        alone = len(suspects) == 1
        start = np.zeros(self.matrix.width)
        start[suspects] = self.weights[suspects]
        coefficients, residual = self._residual(start, suspects[-1])
        # Together they must meet the strictest test that any would face alone.
        terms = np.abs(coefficients) * self.sizes
        if np.abs(residual).max() <= _ALIASED * (terms.sum() if alone else terms[suspects].min()):
            self._drop(suspects, coefficients)
            return {}
        if alone:
            weight = self.weights[suspects[0]]
            return {int(suspects[0]): (coefficients / weight, residual / weight)}
        half = len(suspects) // 2
        cleared = self._judge(suspects[:half])
        self._check_room(len(cleared))
        return cleared | self._judge(suspects[half:])

    def _residual(self, start: Floats, stop: int) -> tuple[Floats, Floats]:
        """Take from a combination of columns all that the sound ones before `stop` explain."""
        coefficients, residual = start.copy(), self.matrix.matvec(start)
        lower, roots = np.asfortranarray(self.lower[:stop, :stop]), self.roots[:stop]
        for _ in range(3 if stop else 0):  # Each pass mends the rounding of the one before.
            products = self.matrix.transpose_matvec(residual)[:stop] * self.sound[:stop] / roots
            coefficients[:stop] -= cho_solve((lower, True), products, check_finite=False) / roots
            residual = self.matrix.matvec(coefficients)
        return coefficients, residual

    def _drop(self, columns: Ints, direction: Floats) -> None:
        self.alive[columns] = False
        self.undetermined += self.mix @ direction

    def _replace(self, cleared: dict[int, tuple[Floats, Floats]]) -> None:
        columns = np.array(list(cleared))
        coefficients, residuals = map(np.array, zip(*cleared.values(), strict=True))
        step = sparse.eye_array(self.matrix.width, format="lil")
        step[:, columns] = coefficients.T
        self.mix = self.mix @ step.tocsc()
        self.sizes[columns] = np.abs(coefficients) @ self.sizes
        self.matrix = self.matrix.with_dense(columns, residuals)

    def _check_room(self, more: int) -> None:
        if (len(self.matrix.dense_at) + more) * self.matrix.rows > DENSE_ENTRIES / 2:
            raise LimitError(
                "Too many columns are nearly aliased to be told apart in memory. Centre the "
                "numbers that are far from zero, as in I(year - 2020)."
            )


def _thresholds(pivots: Floats) -> Floats:
    """A small pivot magnifies the rounding of those that follow it."""
    return np.maximum(_SUSPECT, _ROUNDING / np.minimum.accumulate(np.append(1, pivots[:-1])))


def _cholesky_of_sound_columns(gram: Floats) -> Floats:
    """The lower factor of a matrix with a unit diagonal, skipping each suspect as a zero column."""
    lower, smallest = np.zeros_like(gram), 1.0
    for first in range(0, len(gram), _BLOCK):
        block = slice(first, first + _BLOCK)
        left = (gram[first:, block] - lower[first:, :first] @ lower[block, :first].T).T.copy()
        for at, column in enumerate(left):
            column[:at] = 0
            column[at:] -= left[:at, at] @ left[:at, at:]
            pivot = column[at]
            if pivot > max(_SUSPECT, _ROUNDING / smallest):
                column /= np.sqrt(pivot)
                smallest = min(smallest, pivot)
            else:
                column[:] = 0
        lower[first:, block] = left.T
    return lower
