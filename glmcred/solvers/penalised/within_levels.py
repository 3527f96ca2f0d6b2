"""The joint model's design beside fixed levels, whose variance is unbounded.

Such levels take whatever they can explain, so every other column is measured within them. They are
eliminated exactly: the short cuts for large random factors rely on shrinkage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats, Ints, add_up, group_sum, parent_map, renumber
from glmcred.errors import ModelError
from glmcred.linalg.conjugate import pattern_of_any_size
from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.joint_design import CodedColumns, CrossProducts, JointDesign
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.glm.fixed_effects import NO_ESTIMATES, runs_off
from glmcred.solvers.penalised.terms import Penalised
from glmcred.solvers.penalised.working_response import WorkingResponse
from glmcred.solvers.regression import Regression

_LOOSE = 1e3
"""The standard deviation that stands for infinity, in standard errors of an average level. It
leaves a millionth of the information in a column that the levels explain, which rounding spares."""
_ROUNDS = 2
"""Of marginal totals in each pass. What they leave moves the other columns only to second order."""
_LONGEST_LOGIT = 2.0
"""The most that one round may move a level's logit, where Newton's step can overshoot."""


class WithinLevels(JointDesign):
    """A step in its columns moves the levels too, by as much as keeps them at their best."""

    def __init__(
        self,
        ordinary: DesignMatrix,
        smooths: Sequence[CodedColumns],
        leaves: Sequence[RandomTerm],
        volume: Floats,
    ) -> None:
        super().__init__(ordinary, smooths, [], volume)
        self.leaves, self._pattern = list(leaves), pattern_of_any_size(Effects(list(leaves)))
        self.absorbed = sum(leaf.size - 1 for leaf in leaves)
        """The levels' degrees of freedom."""
        self._explained = np.zeros((self._pattern.effects.size, self.width))
        """Levels × columns: each column's regression on the levels, at the latest weights."""

    def predictor(self, dense: Floats, wide: Sequence[Floats] = ()) -> Floats:
        effects, tiers = self._explained @ dense, self._pattern.effects.tiers
        pairs = zip(self.leaves, tiers, strict=True)
        shifts = [effects[tier.span].take(leaf.codes) for leaf, tier in pairs]
        return super().predictor(dense) - add_up(shifts)

    def dense_scores(self, values: Floats) -> Floats:
        sums = [group_sum(leaf.codes, values, leaf.size) for leaf in self.leaves]
        return super().dense_scores(values) - self._by_effect(sums) @ self._explained

    def cross_products(
        self, weights: Floats, earlier: CrossProducts | None = None
    ) -> CrossProducts:
        whole, effects = super().cross_products(weights), self._pattern.effects
        pairs = zip(self.blocks, self._margins(weights)[0], strict=True)
        means = [block.moments(sums)[1] for block, sums in pairs]
        cells = self.coarse(means)
        cross = self._by_effect(
            [self.by_level(leaf.codes, leaf.size, cells, weights) for leaf in self.leaves]
        )
        by_unit = effects.by_unit(weights)
        theta = _LOOSE * effects.typical(by_unit)
        factor = self._pattern.factor(effects.loadings(theta), by_unit)
        solved = factor.solve(effects.scale(theta, cross, transpose=True))
        self._explained = effects.scale(theta, solved)
        taken = cross.T @ self._explained
        return whole._replace(dense=whole.dense - (taken + taken.T) / 2)

    def _by_effect(self, by_leaf: Sequence[Floats]) -> Floats:
        stacked = np.empty((self._pattern.effects.size, *by_leaf[0].shape[1:]))
        for tier, sums in zip(self._pattern.effects.tiers, by_leaf, strict=True):
            stacked[tier.span] = sums
        return stacked

    def balanced(self, eta: Floats, response: WorkingResponse) -> Floats:
        """The predictor, with each factor's levels in turn moved to reproduce their totals."""
        link = response.family.link
        for leaf in self.leaves * _ROUNDS:
            slope, weight = (
                group_sum(leaf.codes, values, leaf.size)
                for values in (response.slopes(eta).slope, response.weights(eta))
            )
            step = slope / weight.clip(1e-300)
            if link.multiplicative:
                step = np.log((1 + step).clip(1e-9))
            elif not link.additive:
                step = step.clip(-_LONGEST_LOGIT, _LONGEST_LOGIT)
            eta = eta + step.take(leaf.codes)
        return eta


def is_absorbed(smooth: Penalised, leaf: RandomTerm) -> bool:
    """Whether a smooth term is the same in all the rows of each level, as a postcode's map is."""
    return parent_map(leaf.codes, leaf.size, smooth.columns.unit) is not None


def informative_part(
    regression: Regression, smooths: Sequence[Penalised], leaves: Sequence[RandomTerm]
) -> tuple[Regression, list[Penalised], list[RandomTerm]]:
    """Without the rows of levels that have no finite estimate, and with absorbed terms flat."""
    endless = add_up([np.abs(runs_off(regression, leaf)).take(leaf.codes) for leaf in leaves])
    rows, mean = np.flatnonzero(endless == 0), regression.mean
    if not len(rows):
        raise ModelError(NO_ESTIMATES)
    offset = None if mean.offset is None else mean.offset[rows]
    part = replace(
        regression,
        observations=regression.observations.take(rows),
        mean=replace(mean, design=mean.design.take(rows), offset=offset),
    )
    kept = [
        _flat(smooth, rows)
        if any(is_absorbed(smooth, leaf) for leaf in leaves)
        else smooth._replace(columns=replace(smooth.columns, unit=smooth.columns.unit[rows]))
        for smooth in smooths
    ]
    coded = (renumber(leaf.codes[rows].astype(np.intp), leaf.size) for leaf in leaves)
    return part, kept, [RandomTerm(codes, len(used)) for codes, used in coded]


def _flat(smooth: Penalised, rows: Ints) -> Penalised:
    """A term of the same width whose columns are zero, and whose parts start out of the model."""
    table = np.zeros((1, smooth.columns.width))
    columns = CodedColumns(np.zeros(len(rows), np.intp), np.zeros(1, np.intp), None, table)
    parts = [part._replace(role="variance", start=0.0) for part in smooth.components]
    return Penalised(columns, parts)
