"""What a term would gain if it were added to a fit, judged from one pass of the residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.formula.smooths.build import Margin, SmoothBuilder, products_kept
from glmcred.formula.smooths.term import Smooth
from glmcred.formula.variables import Variable
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.variance_search import best_variance

_PULL = 0.5


class Gain(NamedTuple):
    """A term at its best variance, with the rest of the fit held."""

    variance: float
    gain: float
    """In the log of the marginal likelihood, so it is net of what noise would give."""
    edf: float


class _Side(NamedTuple):
    margin: Margin
    cell: Ints
    """By record."""
    means: Floats
    """Cells × the margin's columns."""


class Residuals(NamedTuple):
    """By record, over the dispersion: the score of the predictor, and its information."""

    score: Floats
    weight: Floats
    unit: float = 1.0
    """The size of a large effect on the predictor's scale."""


class PairScreen:
    """Keeps each variable's cells from one round to the next."""

    def __init__(self, builder: SmoothBuilder) -> None:
        self.builder = builder
        self._sides: dict[str, _Side] = {}

    def _side(self, variable: Variable) -> _Side:
        if variable.key not in self._sides:
            margin = self.builder.margin(variable, variable)
            axis = margin.axis
            volume = group_sum(axis.cell, axis.volume).clip(1e-300)
            layout = (axis.volume / volume[axis.cell], (axis.cell, np.arange(len(axis.cell))))
            means = sparse.csr_array(layout) @ axis.spread @ margin.columns
            self._sides[variable.key] = _Side(margin, axis.cell.astype(np.int32)[axis.codes], means)
        return self._sides[variable.key]

    def pair(self, first: Variable, second: Variable, residuals: Residuals) -> Gain:
        """Of ti(first, second), with both margins projected out."""
        a, b = self._side(first), self._side(second)
        weight, score = (
            sparse.coo_array((own, (a.cell, b.cell)), (len(a.means), len(b.means)))
            .toarray()
            .ravel()
            for own in (residuals.weight, residuals.score)
        )
        used = np.flatnonzero(weight > 0)
        left, right = a.means[used // len(b.means)], b.means[used % len(b.means)]
        i, j = np.divmod(products_kept(a.margin, b.margin), right.shape[1])
        columns = np.column_stack([left[:, i] * right[:, j], np.ones(len(used)), left, right])
        gram, scores = columns.T @ (columns * weight[used, None]), score[used] @ columns
        return _projected(gram, scores, len(i), residuals.unit)


def smooth_gain(smooth: Smooth, design: DesignMatrix, residuals: Residuals) -> Gain:
    """Of the best single part of a curve or map, with the ordinary terms projected out."""
    columns = smooth.penalised.columns
    weight, score = (
        group_sum(columns.unit, own, len(columns.cell))
        for own in (residuals.weight, residuals.score)
    )
    square, means = columns.moments(weight)
    assert means is not None
    cross = means.T @ design.group_sums(columns.cell[columns.unit], len(means), residuals.weight)
    gram = np.block([[square, cross], [cross.T, design.sandwich(residuals.weight)]])
    scores = np.append(columns.from_units(score), design.transpose_matvec(residuals.score))
    ordinary, found = np.arange(smooth.width, len(gram)), []
    for component in smooth.components:
        own = np.append(np.flatnonzero(component.penalty), ordinary)
        count = len(own) - len(ordinary)
        gain = _projected(gram[np.ix_(own, own)], scores[own], count, residuals.unit)
        found.append(gain._replace(gain=max(gain.gain - component.least_gain / 2, 0.0)))
    return max(found, key=lambda gain: gain.gain)


def factor_gain(codes: Ints, size: int, design: DesignMatrix, residuals: Residuals) -> Gain:
    """Of (1 | factor). Past 500 levels, what the ordinary terms explain of them is ignored."""
    codes = codes.astype(np.intp)
    weight, score = (group_sum(codes, own, size) for own in (residuals.weight, residuals.score))
    if size > 500:
        return Gain(*best_variance(weight, score, _PULL / residuals.unit**2))
    cross = design.group_sums(codes, size, residuals.weight)
    gram = np.block([[np.diag(weight), cross], [cross.T, design.sandwich(residuals.weight)]])
    scores = np.append(score, design.transpose_matvec(residuals.score))
    return _projected(gram, scores, size, residuals.unit)


def _projected(gram: Floats, scores: Floats, count: int, unit: float) -> Gain:
    """The gain of the first `count` columns, when the others are free."""
    own, free = slice(count), slice(count, None)
    root = np.sqrt(np.diag(gram)[free]).clip(1e-150)
    across = gram[own, free] / root
    scaled = gram[free, free] / np.outer(root, root) + 1e-9 * np.eye(len(root))
    solved = np.linalg.solve(scaled, across.T).T
    information = gram[own, own] - solved @ across.T
    score = scores[own] - solved @ (scores[free] / root)
    if not np.trace(information) > 1e-6 * np.trace(gram[own, own]):
        return Gain(0.0, 0.0, 0.0)
    return Gain(*best_variance(information, score, _PULL / unit**2))
