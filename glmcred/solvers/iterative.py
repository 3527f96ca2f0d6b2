"""The iteration between a GLM for the ordinary factors and credibility for the multi-level ones.

Each sweep fits the GLM with offset log U, divides each row by its rate g without that offset, and
fits y/g = m + u + e with weights g² / Var(y). The relativities are U = (m + u) / m.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints, accumulate, add_up, chunks
from glmcred.errors import ModelError
from glmcred.families.observations import Observations
from glmcred.linalg.effects import Effects, RandomTerm, parent_map
from glmcred.linalg.elimination import Pattern
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.anderson import Anderson
from glmcred.solvers.lmm import Lmm, LmmSolution, Pooled
from glmcred.solvers.moments import moment_variances
from glmcred.solvers.plain import finish, refit
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution

_ALL = slice(None)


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
        mean = total / weight.clip(1e-300, out=weight)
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

    def by_record(self, log_u: Floats) -> Floats:
        """The whole of log U."""
        tables = np.split(log_u, self.splits[:-1])
        result = np.empty(len(self.regression.observations))
        for run in chunks(len(result)):
            result[run] = self._sum(tables, range(len(tables)), run)
        return result

    def _sum(self, tables: list[Floats], stages: Iterable[int], run: slice) -> Floats:
        return add_up([tables[at].take(self.stages[at][2].leaf[run]) for at in stages])

    def credibility_step(self, fitted: Solution, log_u: Floats) -> Floats:
        """Each hierarchy in turn, with the latest relativities of the others inside g."""
        regression, tables = self.regression, np.split(log_u, self.splits[:-1])
        eta = regression.mean.at(fitted.coefficients)

        def runs(known: list[int]) -> Iterator[tuple[slice, Standardised]]:
            for run in chunks(len(eta)):
                others = self._sum(tables, known, run) if known else None
                yield run, standardise(regression, fitted, eta[run], others, run)

        estimates: dict[int, TermEstimate] = {}
        self.settled = True
        for position, (chain, members, hierarchy) in enumerate(self.stages):
            # A tier estimated stepwise sees the tiers above it, but not those below.
            known = [
                at for at, stage in enumerate(self.stages) if stage[0] != chain or at < position
            ]
            lmm = hierarchy.fit(runs(known), regression.observations.rows, self.schedule.variance)
            self.settled &= lmm.converged
            self.collective = float(lmm.coefficients[0])
            found = hierarchy.relativities(lmm)
            estimates |= zip(members, found, strict=True)
            tables[position] = hierarchy.by_leaf(found)
        self.estimates = [estimates[index] for index in range(self.count)]
        return np.concatenate(tables)

    def run(self, start: Solution) -> Solution:
        """Iterate from the fit at U = 1, and end on a GLM step."""
        schedule, fitted = self.schedule, start
        log_u = np.zeros(self.splits[-1])
        mixer = Anderson(5 if schedule.accelerate else 0)
        history: dict[str, list[float]] = {"change": []}
        for sweep in range(1, schedule.max_sweeps + 1):
            proposed = self.credibility_step(fitted, log_u)
            change = float(np.abs(proposed - log_u).max())
            history["change"].append(change)
            for index, estimate in enumerate(self.estimates):
                history.setdefault(f"{index}", []).append(float(estimate.covariance[0, 0]))
            done = change < schedule.tolerance
            last = done or sweep == schedule.max_sweeps
            log_u = proposed if last else mixer.next(log_u, proposed)
            given = given_relativities(self.regression, self.by_record(log_u))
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
        log_u = self.by_record(self.credibility_step(start, np.zeros(self.splits[-1])))
        # U is relative to m, which no GLM step will now take up.
        shift, terms = float(np.log(self.collective)), self.estimates
        coefficients = start.coefficients
        if start.family.proportional and self.regression.mean.has_constant:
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
