"""The iteration between a GLM for the ordinary factors and credibility for the multi-level ones.

Each sweep fits the GLM with offset log U, divides each row by its rate g without that offset, and
fits y/g = m + u + e with weights g² / Var(y). The relativities are U = (m + u) / m.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints, add_up, group_sum
from glmcred.errors import ModelError
from glmcred.families.observations import Observations
from glmcred.solvers.effects import Effects, RandomTerm, parent_map
from glmcred.solvers.elimination import Pattern
from glmcred.solvers.lmm import Lmm, LmmSolution, Pooled
from glmcred.solvers.matrix import DesignMatrix
from glmcred.solvers.moments import moment_variances
from glmcred.solvers.plain import finish, refit
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution

_NO_EFFECT: Floats = np.zeros(1)
"""log U = 0 for every record, by broadcasting."""


@dataclass(frozen=True)
class Schedule:
    variance: str = "reml"
    stepwise: bool = False
    accelerate: bool = True
    tolerance: float = 1e-6
    max_sweeps: int = 200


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

    def fit(self, records: Standardised, rows: int, variance: str) -> LmmSolution:
        """The intercept-only mixed model, which needs only the sums by leaf."""
        # Measured from 1, the ratios lose no digits when their squares are summed.
        excess = records.ratio - 1
        weighted = records.weight * excess
        weight = group_sum(self.leaf, records.weight, self.leaves).clip(1e-300)
        mean = group_sum(self.leaf, weighted, self.leaves) / weight
        squares = float(weighted @ excess - weight @ mean**2)
        if records.squares is not None:
            squares += float(records.squares.sum())
        pooled = Pooled(rows, max(squares, 0.0))
        model = Lmm(
            self.design, mean + 1, weight, self.pattern, reml=variance != "ml", pooled=pooled
        )
        if variance == "moments":
            within = pooled.squares / (rows - self.leaves)
            if not within > 0:
                raise ModelError(
                    "The rows of each level are alike, so there is no within variance."
                )
            between = moment_variances(weight, mean, within, self._parents())
            return model.solution(np.sqrt(between.clip(0) / within), within)
        optimum = model.maximise(self.theta)
        self.theta = np.abs(optimum.point)
        return model.solution(optimum)

    def _parents(self) -> list[Ints]:
        return [self.pattern.ancestor[tier, tier - 1] for tier in range(1, len(self.sizes))]

    def relativities(self, fitted: LmmSolution) -> list[TermEstimate]:
        """Each tier's log relativity: its share of (m + u) / m, given the tiers above."""
        m = float(fitted.coefficients[0])
        above = np.full(self.leaves, m)
        estimates = []
        for term, of_leaf in zip(fitted.terms, self.of_leaf, strict=True):
            parent = np.empty(len(term.effects))
            parent[of_leaf] = above
            # A level with no claims and full credibility would otherwise have no logarithm.
            own = np.maximum(parent + term.effects[:, 0], 1e-12 * parent)
            above = own.take(of_leaf)
            estimates.append(
                replace(
                    term,
                    covariance=term.covariance / m**2,
                    effects=np.log(own / parent)[:, None],
                    # Relative to a small estimate the error can pass the prior's, so it is capped.
                    errors=np.minimum(term.errors / own[:, None], np.sqrt(term.covariance) / m),
                )
            )
        return estimates

    def by_leaf(self, estimates: Sequence[TermEstimate]) -> Floats:
        """log U."""
        parts = [e.effects[:, 0].take(at) for e, at in zip(estimates, self.of_leaf, strict=True)]
        return add_up(parts)


def standardise(
    regression: Regression, fitted: Solution, eta: Floats, log_u: Floats | None
) -> Standardised:
    """Records against the rate that `eta` and the relativities `log_u` give."""
    observations, family = regression.observations, fitted.family
    if log_u is None or family.proportional:
        eta = eta if log_u is None else eta + log_u
        rate, weight = family.standardised(observations.volume, eta, fitted.zeta)
    else:
        relativity = np.exp(log_u)
        rate, weight = family.standardised(observations.volume * relativity, eta, fitted.zeta)
        rate = rate * relativity
    squares = None
    if observations.spread is not None:
        squares = observations.spread * weight / (observations.volume * rate**2)
    return Standardised(observations.rate / rate, observations.repeated(weight), squares)


def given_relativities(regression: Regression, log_u: Floats) -> Regression:
    """The regression of the ordinary factors when the level relativities are known.

    A hurdle's mean is not proportional to exp(η), but is nearly so to volume, so U scales that.
    """
    if regression.family.proportional:
        return replace(regression, mean=regression.mean.shifted(log_u))
    old, relativity = regression.observations, np.exp(log_u)
    scaled = Observations(old.rate / relativity, old.volume * relativity, old.count)
    return replace(regression, observations=scaled)


class Iteration:
    """The sweeps, as a map from log U to the next log U."""

    def __init__(
        self,
        regression: Regression,
        terms: Sequence[RandomTerm],
        chains: Sequence[Sequence[int]],
        schedule: Schedule,
    ) -> None:
        """`chains` lists each hierarchy's terms, top first."""
        self.regression, self.schedule, self.count = regression, schedule, len(terms)
        self.stages = [
            (number, list(members), Hierarchy([terms[index] for index in members]))
            for number, chain in enumerate(chains)
            for members in ([[index] for index in chain] if schedule.stepwise else [chain])
        ]
        self.splits = np.cumsum([hierarchy.leaves for *_, hierarchy in self.stages])
        self.estimates: list[TermEstimate] = []
        self.settled = True
        self.collective = 1.0
        """m in the latest turn."""

    def by_record(self, log_u: Floats) -> list[Floats]:
        parts = np.split(log_u, self.splits[:-1])
        return [part.take(h.leaf) for part, (*_, h) in zip(parts, self.stages, strict=True)]

    def credibility_step(self, fitted: Solution, parts: list[Floats]) -> Floats:
        """Each hierarchy in turn, with the latest relativities of the others inside g."""
        regression, parts = self.regression, list(parts)
        eta = regression.mean.at(fitted.coefficients)
        estimates: dict[int, TermEstimate] = {}
        by_leaf, self.settled = [], True
        for position, (chain, members, hierarchy) in enumerate(self.stages):
            # A tier estimated stepwise sees the tiers above it, but not those below.
            known = [
                part
                for at, (part, stage) in enumerate(zip(parts, self.stages, strict=True))
                if stage[0] != chain or at < position
            ]
            records = standardise(regression, fitted, eta, add_up(known) if known else None)
            lmm = hierarchy.fit(records, regression.observations.rows, self.schedule.variance)
            self.settled &= lmm.converged
            self.collective = float(lmm.coefficients[0])
            found = hierarchy.relativities(lmm)
            estimates |= zip(members, found, strict=True)
            by_leaf.append(hierarchy.by_leaf(found))
            if position + 1 < len(self.stages):
                parts[position] = by_leaf[-1].take(hierarchy.leaf)
        self.estimates = [estimates[index] for index in range(self.count)]
        return np.concatenate(by_leaf)

    def run(self, start: Solution) -> Solution:
        """Iterate from the fit at U = 1, and end on a GLM step."""
        schedule, fitted = self.schedule, start
        log_u = np.zeros(self.splits[-1])
        parts = [_NO_EFFECT] * len(self.stages)
        mixer = Anderson(5 if schedule.accelerate else 0)
        history: dict[str, list[float]] = {"change": []}
        for sweep in range(1, schedule.max_sweeps + 1):
            proposed = self.credibility_step(fitted, parts)
            change = float(np.abs(proposed - log_u).max())
            history["change"].append(change)
            for index, estimate in enumerate(self.estimates):
                history.setdefault(f"{index}", []).append(float(estimate.covariance[0, 0]))
            done = change < schedule.tolerance
            last = done or sweep == schedule.max_sweeps
            log_u = proposed if last else mixer.next(log_u, proposed)
            parts = self.by_record(log_u)
            given = given_relativities(self.regression, add_up(parts))
            fitted = refit(given, fitted, 1e-5 if last else 1e-2, 100)
            if last:
                break
        return replace(
            finish(given, fitted),
            converged=done and self.settled and fitted.converged,
            history=history,
            terms=self.estimates,
        )

    def once(self, start: Solution) -> Solution:
        """The two-stage practice: credibility on the GLM's residuals, and no second GLM."""
        parts = self.by_record(self.credibility_step(start, [_NO_EFFECT] * len(self.stages)))
        # U is relative to m, which no GLM step will now take up.
        shift, terms, log_u = float(np.log(self.collective)), self.estimates, add_up(parts)
        coefficients = start.coefficients
        if start.family.proportional:
            coefficients = coefficients + shift * self.regression.mean.constant
        else:
            terms = [replace(terms[0], effects=terms[0].effects + shift), *terms[1:]]
            log_u = log_u + shift
        given = given_relativities(self.regression, log_u)
        eta, loglik = given.mean.at(coefficients), None
        if start.loglik is not None:
            loglik = start.family.loglik(given.observations, eta, start.zeta)
        return replace(
            finish(self.regression, start),
            coefficients=coefficients,
            eta=eta,
            loglik=loglik,
            converged=start.converged and self.settled,
            terms=terms,
        )


class Anderson:
    """Anderson acceleration: the mix of recent sweeps whose residuals best cancel."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.results: list[Floats] = []
        self.residuals: list[Floats] = []

    def next(self, current: Floats, proposed: Floats) -> Floats:
        residual = proposed - current
        size = np.linalg.norm(residual)
        # A variance meeting zero puts a kink in the map, and the sweeps before it mislead.
        grew = bool(self.residuals) and size > np.linalg.norm(self.residuals[-1])
        first = len(self.results) if grew else max(0, len(self.results) - self.memory)
        self.results = [*self.results[first:], proposed]
        self.residuals = [*self.residuals[first:], residual]
        if len(self.results) == 1:
            return proposed
        mix = np.linalg.lstsq(np.diff(self.residuals, axis=0).T, residual, rcond=1e-10)[0]
        jump: Floats = mix @ np.diff(self.results, axis=0)
        return proposed - jump / max(1.0, np.abs(jump).max())
