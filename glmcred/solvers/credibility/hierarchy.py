"""Records set against their expected rates, and the textbook credibility model of a hierarchy."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints, accumulate, add_up, parent_map
from glmcred.errors import ModelError
from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.elimination import Pattern
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.credibility.moments import moment_variances
from glmcred.solvers.likelihood.lmm import Lmm, LmmSolution, Pooled
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.tolerances import TINY

_ALL = slice(None)


class Standardised(NamedTuple):
    """Records divided by their expected rate."""

    ratio: Floats
    weight: Floats
    squares: Floats | None
    """Within each pooled record."""


class Hierarchy:
    """Nested tiers, top first, and the credibility model on their leaves."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.leaf, self.leaves = terms[-1].codes, terms[-1].size
        maps = [parent_map(self.leaf, self.leaves, term.codes) for term in terms]
        self.of_leaf: list[Ints] = [parents for parents in maps if parents is not None]
        self.sizes = [term.size for term in terms]
        self.pattern = Pattern(Effects(list(map(RandomTerm, self.of_leaf, self.sizes))))
        self.design = DesignMatrix.from_dense(np.ones((self.leaves, 1)))
        self.theta: Floats | None = None

    def summarise(
        self, runs: Iterable[tuple[slice, Standardised]], rows: int
    ) -> tuple[Floats, Floats, Pooled]:
        """Each leaf's weight and mean ratio, and the squares within leaves."""
        weight, total, squares = np.zeros(self.leaves), np.zeros(self.leaves), 0.0
        for run, records in runs:
            # Measured from 1, the ratios lose no digits when their squares are summed.
            excess = records.ratio - 1
            weighted = records.weight * excess
            accumulate(weight, self.leaf[run], records.weight)
            accumulate(total, self.leaf[run], weighted)
            squares += float(weighted @ excess)
            squares += 0.0 if records.squares is None else float(records.squares.sum())
        mean = total / weight.clip(TINY, out=weight)
        return weight, mean + 1, Pooled(rows, max(float(squares - total @ mean), 0.0))

    def fit(
        self, runs: Iterable[tuple[slice, Standardised]], rows: int, variance: str
    ) -> LmmSolution:
        """The intercept-only mixed model, which needs only the sums by leaf."""
        weight, mean, pooled = self.summarise(runs, rows)
        model = Lmm(self.design, mean, weight, self.pattern, reml=variance != "ml", pooled=pooled)
        if variance == "moments":
            within = pooled.squares / (rows - self.leaves)
            if not within > 0:
                raise ModelError(
                    "The rows of each level are alike, so there is no within variance."
                )
            between = moment_variances(weight, mean, within, self.parents)
            return model.solution(np.sqrt(between.clip(0) / within), within)
        optimum = model.maximise(self.theta)
        self.theta = np.abs(optimum.point)
        return model.solution(optimum)

    @property
    def parents(self) -> list[Ints]:
        """For each tier below the top, each level's place in the tier above."""
        return [
            parents
            for above, below, size in zip(
                self.of_leaf, self.of_leaf[1:], self.sizes[1:], strict=False
            )
            if (parents := parent_map(below, size, above)) is not None
        ]

    def relativities(self, fitted: LmmSolution) -> list[TermEstimate]:
        """Each tier's log relativity: its share of (m + u) / m, given the tiers above."""
        m = float(fitted.coefficients[0])
        above = np.full(self.leaves, m)
        estimates = []
        for term, of_leaf in zip(fitted.terms, self.of_leaf, strict=True):
            parent = np.empty(len(term.effects))
            parent[of_leaf] = above
            # A level with no claims and full credibility would otherwise have no logarithm.
            relativity = np.maximum(parent + term.effects[:, 0], 1e-12 * parent)
            above = relativity.take(of_leaf)
            estimates.append(
                replace(
                    term,
                    covariance=term.covariance / m**2,
                    effects=np.log(relativity / parent)[:, None],
                    # Relative to a small estimate the error can pass the prior's, so it is capped.
                    errors=np.minimum(
                        term.errors / relativity[:, None], np.sqrt(term.covariance) / m
                    ),
                )
            )
        return estimates

    def by_leaf(self, estimates: Sequence[TermEstimate]) -> Floats:
        """log U."""
        parts = [e.effects[:, 0].take(at) for e, at in zip(estimates, self.of_leaf, strict=True)]
        return add_up(parts)


def standardise(
    regression: Regression, fitted: Solution, eta: Floats, log_u: Floats | None, run: slice = _ALL
) -> Standardised:
    """A run of records against the rate that their `eta` and relativities `log_u` give."""
    observations, family = regression.observations, fitted.family
    volume, zeta = observations.volume[run], None if fitted.zeta is None else fitted.zeta[run]
    if log_u is None or family.proportional:
        rate, weight = family.standardised(volume, eta if log_u is None else eta + log_u, zeta)
    else:
        relativity = np.exp(log_u)
        rate, weight = family.standardised(volume * relativity, eta, zeta)
        rate = rate * relativity
    squares = None
    if observations.spread is not None:
        squares = observations.spread[run] * weight / (volume * rate**2)
    if observations.count is not None:
        weight = weight * observations.count[run]
    return Standardised(observations.rate[run] / rate, weight, squares)
