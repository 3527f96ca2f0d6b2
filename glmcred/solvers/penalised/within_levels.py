"""The joint model's design beside fixed levels, whose variance is unbounded.

Such levels take whatever they can explain, so every other column is measured within them. They are
eliminated exactly: the short cuts for large random factors rely on shrinkage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from glmcred._arrays import Floats, Ints, add_up, group_sum, parent_map, renumber
from glmcred._limits import CROSSED_LEVELS
from glmcred.errors import LimitError, ModelError
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.joint_design import CodedColumns, CrossProducts, JointDesign
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.glm.fixed_effects import NO_ESTIMATES, runs_off
from glmcred.solvers.penalised.terms import Penalised
from glmcred.solvers.penalised.working_response import WorkingResponse
from glmcred.solvers.regression import Regression
from glmcred.solvers.tolerances import TINY

_LOOSE = 1e3
"""The standard deviation that stands for infinity, in standard errors of an average level. It
leaves a millionth of the information in a column that the levels explain, which rounding spares."""
_ROUNDS = 2
"""Of marginal totals in each pass. What they leave moves the other columns only to second order."""
_LONGEST_LOGIT = 2.0
"""The most that one round may move a level's logit, where Newton's step can overshoot."""


class _Regression(NamedTuple):
    """Of the columns on the levels, at the latest weights."""

    means: Floats
    """Cells × columns, where an ordinary column counts as a cell."""
    shares: Any
    """Sparse: each level of the largest factor's mean of the cells, then of the other levels."""
    others: Floats
    """The other factors' levels × columns."""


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
        self.leaves = sorted(leaves, key=lambda leaf: -leaf.size)
        self.absorbed = sum(leaf.size - 1 for leaf in leaves)
        if (crossed := sum(leaf.size for leaf in self.leaves[1:])) > CROSSED_LEVELS:
            raise LimitError(
                f"Beside smooth terms, the fixed factors other than the largest may have "
                f"{CROSSED_LEVELS:,} levels, and these have {crossed:,}. Make them random."
            )
        self._on_levels: _Regression | None = None

    def predictor(self, dense: Floats, wide: Sequence[Floats] = ()) -> Floats:
        result = super().predictor(dense)
        if fit := self._on_levels:
            others = fit.others @ dense
            first = fit.shares @ np.append(fit.means @ dense, -others)
            ends = np.cumsum([leaf.size for leaf in self.leaves])[:-1]
            effects = np.split(np.append(first, others), ends)
            for leaf, by_level in zip(self.leaves, effects, strict=True):
                result -= by_level.take(leaf.codes)
        return result

    def dense_scores(self, values: Floats) -> Floats:
        scores = super().dense_scores(values)
        if fit := self._on_levels:
            first, *rest = (group_sum(leaf.codes, values, leaf.size) for leaf in self.leaves)
            by_cell, by_other = np.split(fit.shares.T @ first, [len(fit.means)])
            others = np.concatenate([np.zeros(0), *rest]) - by_other
            scores -= by_cell @ fit.means + others @ fit.others
        return scores

    def coarse(self, means: list[Floats | None]) -> list[Any]:
        self._coarse = super().coarse(means)  # kept, since a map's means are costly
        return self._coarse

    def cross_products(
        self, weights: Floats, earlier: CrossProducts | None = None
    ) -> CrossProducts:
        """The largest factor is eliminated on sparse sums, since a thin level meets few cells."""
        whole = super().cross_products(weights)
        cells = self._coarse
        blocks = [np.eye(c.size) if c.means is None else c.means for c in cells]
        blocks.insert(0, np.eye(self.ordinary.width))
        means, ends = linalg.block_diag(*blocks), np.cumsum([len(block) for block in blocks])

        def by_column(by_cell: Floats) -> Floats:
            """Times `means`, without multiplying by its zeros."""
            parts = zip(np.hsplit(by_cell, ends), blocks, strict=False)
            return np.hstack([part @ block for part, block in parts])

        columns = [(c.codes, c.size) for c in cells]
        columns += [(leaf.codes, leaf.size) for leaf in self.leaves[1:]]

        def sums(leaf: RandomTerm) -> Any:
            """By level: the weighted ordinary columns, and the weight in each cell and level."""
            codes = leaf.codes.astype(np.int32)
            tables = [
                sparse.csr_array((weights, (codes, other)), (leaf.size, size))
                for other, size in columns
            ]
            ordinary = sparse.csr_array(self._by_ordinary(leaf.codes, leaf.size, weights))
            return sparse.hstack([ordinary, *tables], format="csr")

        first, *rest = self.leaves
        loose = [np.full(leaf.size, weights.sum() / leaf.size / _LOOSE**2) for leaf in self.leaves]
        table, count = sums(first), len(means)
        totals = group_sum(first.codes, weights, first.size) + loose[0]
        shares = sparse.diags_array(1 / totals) @ table
        explained = (table.T @ shares).toarray()
        taken, others = by_column(by_column(explained[:count]).T), np.zeros((0, self.width))
        if rest:
            left = np.vstack([sums(leaf).toarray() for leaf in rest]) - explained[count:]
            cross, square = by_column(left), left[:, count:]
            factor = linalg.cho_factor(square + np.diag(np.concatenate(loose[1:])))
            others = linalg.cho_solve(factor, cross, check_finite=False)
            taken += cross.T @ others
        self._on_levels = _Regression(means, shares, others)
        return whole._replace(dense=whole.dense - (taken + taken.T) / 2)

    def balanced(self, eta: Floats, response: WorkingResponse) -> Floats:
        """The predictor, with each factor's levels in turn moved to reproduce their totals."""
        link = response.family.link
        for leaf in self.leaves * _ROUNDS:
            slope, weight = (
                group_sum(leaf.codes, values, leaf.size)
                for values in (response.slopes(eta).slope, response.weights(eta))
            )
            step = slope / weight.clip(TINY)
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
