"""A search's rough fit, and what each of its terms earns."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmcred._arrays import Ints, group_sum
from glmcred.selection.residuals import Residuals
from glmcred.selection.screening import centred
from glmcred.solvers.credibility.large_claims import size_growth
from glmcred.solvers.penalised.joint import Stage

_PAID_PER_EDF = 0.7
"""A gain is a better fit, less a price for the freedom used. This is that price where Z is 0.5."""
_BORDERLINE_Z = 0.7
"""About the credibility of a term whose gain is near the bar."""


@dataclass(eq=False)
class RoughFit:
    """Its blocks are the smooth terms, the small factors and then the wide ones."""

    stage: Stage
    names: list[str]
    """Of the blocks."""
    clusters: Ints | None

    def __post_init__(self) -> None:
        self._earnings = self.stage.gains_by_block()
        self._noise: dict[int, float] = {}

    @cached_property
    def residuals(self) -> Residuals:
        passes = self.stage.passes
        return Residuals.at(passes.response, passes.eta, passes.dispersion, self.clusters)

    @cached_property
    def _echo(self) -> float:
        """A large claim's limit follows the fitted rate, so a term adds to its own evidence.

        This is the factor by which that swells the variance of a borderline term's score.
        """
        response, residuals = self.stage.passes.response, self.residuals
        if response.limited is None:
            return 1.0
        amount = residuals.score + residuals.weight
        following = size_growth(response.family) * amount[response.limited.records].sum()
        return float((1 - _BORDERLINE_Z * following / amount.sum()) ** -2)

    def leave_out(self, names: Collection[str]) -> None:
        """Judge the other terms without these from now on."""
        if blocks := [at for at in self._blocks(names) if self._earnings[at][1] > 0]:
            self.stage = self.stage.without(blocks)
            self._earnings = self.stage.gains_by_block()

    def gains_by_block(self, names: Sequence[str]) -> tuple[float, float]:
        """The gain and degrees of freedom of one term, or of a curve with its missing values."""
        blocks = self._blocks(names)
        gain, edf = (0.0, 0.0) if blocks else (np.nan, np.nan)
        for number, at in enumerate(blocks):
            if not (freedom := self._earnings[at][1]) > 0:
                continue
            # A spike at the value that stands in for a gap says what the gap's own term says, so
            # neither gains beside the other.
            earned = self.stage.without(blocks[:number]).gains_by_block() if edf else self._earnings
            if at not in self._noise:
                self._noise[at] = self._design_effect(at) * self._echo
            paid = _PAID_PER_EDF * freedom
            gain += max((earned[at][0] + paid) / self._noise[at] - paid, 0.0)
            edf += freedom
        return gain, edf

    def _blocks(self, names: Collection[str]) -> list[int]:
        return [self.names.index(name) for name in names if name in self.names]

    def _design_effect(self, at: int) -> float:
        design, posterior, residuals = self.stage.fit.design, self.stage.posterior, self.residuals
        if residuals.trusted:
            return 1.0
        if (position := at - len(design.spans)) >= 0:
            variances = posterior.wide_variances[position] * (1 - posterior.level_edf(position))
            return residuals.design_effect(
                design.terms[design.wide[position]].codes, None, variances
            )
        block, span = design.blocks[at], design.spans[at]
        weight = group_sum(block.unit, residuals.weight, len(block.cell))
        means = block.moments(weight)[1]
        means = centred(
            np.eye(block.width) if means is None else means, group_sum(block.cell, weight)
        )
        places = np.flatnonzero((posterior.active >= span.start) & (posterior.active < span.stop))
        return residuals.design_effect(
            block.cell[block.unit],
            means[:, posterior.active[places] - span.start],
            posterior.covariance[np.ix_(places, places)],
        )
