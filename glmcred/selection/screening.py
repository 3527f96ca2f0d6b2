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
from glmcred.selection.residuals import Residuals
from glmcred.solvers.penalised.variance_search import best_variance

_PULL = 0.5
"""The log prior lost per unit of variance, as in the fit."""
_MOST_DENSE_LEVELS = 500
"""Past this many levels, what the ordinary terms explain of a factor is ignored."""
_WORTH_CHECKING = 1.0
"""No term is kept for a smaller gain, so the pass over the rows for its noise is spared."""


class Gain(NamedTuple):
    """A term at its best variance, with the rest of the fit held."""

    variance: float
    """As `Evidence.effect` takes it."""
    gain: float
    """In the log of the marginal likelihood, so it is net of what noise would give."""
    edf: float


class Evidence(NamedTuple):
    """What the rows say of a term's coefficients, with the other terms projected out."""

    information: Floats
    """A vector, if it is diagonal."""
    score: Floats
    cell: Ints
    """By record."""
    columns: Floats | None
    """Cells × coefficients. None for a factor whose levels are the cells."""

    def gain(self, residuals: Residuals) -> Gain:
        """Against the noise that the residuals show."""
        pull = _PULL / residuals.unit**2
        plain = Gain(*best_variance(self.information, self.score, pull))
        if residuals.trusted or plain.gain <= _WORTH_CHECKING:
            return plain
        left = residuals.without(self.effect(plain.variance))
        noise = left.design_effect(self.cell, self.columns, self._covariance(plain.variance))
        gain = Gain(*best_variance(self.information / noise, self.score / noise, pull))
        return gain._replace(variance=gain.variance / noise)

    def effect(self, variance: float) -> Floats:
        """By record, at a variance of the coefficients."""
        covariance = self._covariance(variance)
        if self.columns is None:
            return np.asarray((covariance * self.score)[self.cell])
        return np.asarray((self.columns @ (covariance @ self.score))[self.cell])

    def _covariance(self, variance: float) -> Floats:
        if self.columns is None:
            return np.asarray(1 / (self.information + 1 / variance))
        return np.linalg.inv(self.information + np.eye(len(self.score)) / variance)


class _Side(NamedTuple):
    margin: Margin
    cell: Ints
    """By record."""
    means: Floats
    """Cells × the margin's columns."""


class PairScreen:
    """Keeps each variable's cells from one round to the next."""

    def __init__(self, builder: SmoothBuilder) -> None:
        self.builder = builder
        self._sides: dict[str, _Side] = {}

    def _side(self, variable: Variable, term: Variable) -> _Side:
        if variable.key not in self._sides:
            margin = self.builder.margin(variable, term)
            axis = margin.axis
            volume = group_sum(axis.cell, axis.volume).clip(1e-300)
            layout = (axis.volume / volume[axis.cell], (axis.cell, np.arange(len(axis.cell))))
            means = sparse.csr_array(layout) @ axis.spread @ margin.columns
            self._sides[variable.key] = _Side(margin, axis.cell[axis.codes], means)
        return self._sides[variable.key]

    def evidence(self, term: Variable, residuals: Residuals) -> Evidence:
        """Of a term ti(a, b), with both margins projected out."""
        a, b = (self._side(variable, term) for variable in term.inputs)
        cell, size = a.cell * len(b.means) + b.cell, len(a.means) * len(b.means)
        weight, score = (group_sum(cell, by, size) for by in (residuals.weight, residuals.score))
        left, right = np.repeat(a.means, len(b.means), axis=0), np.tile(b.means, (len(a.means), 1))
        i, j = np.divmod(products_kept(a.margin, b.margin), right.shape[1])
        columns = np.column_stack([left[:, i] * right[:, j], np.ones(size), left, right])
        gram = columns.T @ (columns * weight[:, None])
        information, scores, explained = _projected(gram, score @ columns, len(i))
        products = columns[:, : len(i)] - columns[:, len(i) :] @ explained.T
        return Evidence(information, scores, cell, products)


def smooth_gain(smooth: Smooth, design: DesignMatrix, residuals: Residuals) -> Gain:
    """Of the best single part of a curve or map, with the ordinary terms projected out."""
    columns = smooth.penalised.columns
    weight, score = (
        group_sum(columns.unit, by, len(columns.cell)) for by in (residuals.weight, residuals.score)
    )
    square, means = columns.moments(weight)
    assert means is not None
    cell = columns.cell[columns.unit]
    cross = means.T @ design.group_sums(cell, len(means), residuals.weight)
    gram = np.block([[square, cross], [cross.T, design.sandwich(residuals.weight)]])
    scores = np.append(columns.from_units(score), design.transpose_matvec(residuals.score))
    ordinary, gains = np.arange(smooth.width, len(gram)), []
    means = centred(means, group_sum(columns.cell, weight, len(means)))
    for component in smooth.components:
        part = np.flatnonzero(component.penalty)
        both = np.append(part, ordinary)
        information, projected, _ = _projected(gram[np.ix_(both, both)], scores[both], len(part))
        gain = Evidence(information, projected, cell, means[:, part]).gain(residuals)
        gains.append(gain._replace(gain=max(gain.gain - component.least_gain / 2, 0.0)))
    return max(gains, key=lambda gain: gain.gain)


def factor_gain(codes: Ints, size: int, design: DesignMatrix, residuals: Residuals) -> Gain:
    """Of (1 | factor), with the ordinary terms projected out."""
    codes = codes.astype(np.intp)
    weight, score = (group_sum(codes, by, size) for by in (residuals.weight, residuals.score))
    if size > _MOST_DENSE_LEVELS:
        return Evidence(weight, score, codes, None).gain(residuals)
    cross = design.group_sums(codes, size, residuals.weight)
    gram = np.block([[np.diag(weight), cross], [cross.T, design.sandwich(residuals.weight)]])
    scores = np.append(score, design.transpose_matvec(residuals.score))
    information, projected, _ = _projected(gram, scores, size)
    return Evidence(information, projected, codes, centred(np.eye(size), weight)).gain(residuals)


def centred(columns: Floats, weight: Floats) -> Floats:
    """Cells × columns, less each column's weighted mean."""
    return np.asarray(columns - weight @ columns / weight.sum())


def _projected(gram: Floats, scores: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """The first `count` columns' information and score, and their regression on the others."""
    term, free = slice(count), slice(count, None)
    root = np.sqrt(np.diag(gram)[free]).clip(1e-150)
    across = gram[term, free] / root
    scaled = gram[free, free] / np.outer(root, root) + 1e-9 * np.eye(len(root))
    solved = np.linalg.solve(scaled, across.T).T
    information = gram[term, term] - solved @ across.T
    score = scores[term] - solved @ (scores[free] / root)
    if not np.trace(information) > 1e-6 * np.trace(gram[term, term]):
        information = np.zeros_like(information)  # The others say it all, and this is rounding.
    return information, score, solved / root
