"""The iteration between a GLM for the ordinary factors and credibility for the multi-level ones.

Each iteration fits the GLM with offset log U, divides each row by its rate g without that offset,
and fits y/g = m + u + e with weights g² / Var(y). The relativities are U = (m + u) / m.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmcred._arrays import Floats, Ints, add_up, chunks
from glmcred._batched import row_wise, take
from glmcred.families.observations import Observations
from glmcred.linalg.effects import RandomTerm
from glmcred.solvers.anderson import Anderson
from glmcred.solvers.credibility.crossing import Crossing
from glmcred.solvers.credibility.hierarchy import Hierarchy, Standardised, standardise
from glmcred.solvers.credibility.large_claims import size_growth
from glmcred.solvers.credibility.robust_step import RobustFit, RobustStep
from glmcred.solvers.credibility.summed_table import SummedTable
from glmcred.solvers.credibility.total import total_shift
from glmcred.solvers.glm.plain import finish, refit
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.tolerances import PREDICTORS


@dataclass(frozen=True)
class Schedule:
    variance: str = "reml"
    stepwise: bool = False
    accelerate: bool = True
    tolerance: float = 1e-6
    max_iterations: int = 200


def given_relativities(regression: Regression, log_u: Floats) -> Regression:
    """The regression of the ordinary factors when the level relativities are known.

    A hurdle's mean is not proportional to exp(η), but is nearly so to volume, so U scales that.
    """
    if regression.family.proportional:
        return replace(regression, mean=regression.mean.shifted(log_u))
    old, relativity = regression.observations, np.exp(log_u)
    scaled = Observations(old.rate / relativity, old.volume * relativity, old.count)
    return replace(regression, observations=scaled)


@row_wise
def _sum_of_entries(tables: Sequence[Floats], leaves: Sequence[Ints]) -> Floats:
    """The sum of each record's entries in some tables."""
    result = np.empty(len(leaves[0]))
    for run in chunks(len(result)):
        result[run] = add_up([t.take(leaf[run]) for t, leaf in zip(tables, leaves, strict=True)])
    return result


class Iteration:
    """The iterations, as a map from log U to the next log U."""

    def __init__(
        self,
        regression: Regression,
        terms: Sequence[RandomTerm],
        chains: Sequence[Sequence[int]],
        schedule: Schedule,
        spent: Sequence[float] = (),
    ) -> None:
        """`chains` lists each hierarchy's terms, top first.

        `spent` has, for each term, the share of its degrees of freedom that curves have taken.
        """
        self.regression, self.schedule, self.terms = regression, schedule, terms
        self.stages = [
            (number, list(members), Hierarchy([terms[index] for index in members]))
            for number, chain in enumerate(chains)
            for members in ([[index] for index in chain] if schedule.stepwise else [chain])
        ]
        self.splits = np.cumsum([hierarchy.leaves for *_, hierarchy in self.stages])
        robust = schedule.variance == "robust"
        if regression.table is None:
            table = SummedTable(regression, [term.codes for term in terms])
            regression = replace(regression, table=table)
        self.robust = [RobustStep(regression, each) for *_, each in self.stages] if robust else []
        self.spent = list(spent) or [0.0] * len(terms)
        # Where the dispersion is estimated, it falls with the residuals and needs no such charge.
        known = robust and regression.family.measure == "count" and not schedule.stepwise
        self.crossings = [
            (coarse, thin[1][-1], crossing)
            for coarse, (_, _, hierarchy) in enumerate(self.stages if known else ())
            for thin in self.stages
            if (crossing := Crossing.of(hierarchy, thin[2], regression.observations))
        ]
        """Each a stage, the term of a thin leaf, and what the one takes from the other."""
        self.steps: list[RobustFit] = []
        """The robust step of each stage in the latest iteration."""
        self.estimates: list[TermEstimate] = []
        self.settled = True
        self.collective = 1.0
        """m in the latest turn."""

    def by_record(self, log_u: Floats) -> Floats:
        """The whole of log U."""
        tables = np.split(log_u, self.splits[:-1])
        return _sum_of_entries(tables, [hierarchy.leaf for *_, hierarchy in self.stages])

    def credibility_step(self, fitted: Solution, log_u: Floats) -> Floats:
        """Each hierarchy in turn, with the latest relativities of the others inside g."""
        regression, tables = self.regression, np.split(log_u, self.splits[:-1])
        eta = regression.mean.at(fitted.coefficients)

        def others(known: list[int], run: slice = slice(None)) -> Floats | None:
            leaves = [self.stages[at][2].leaf[run] for at in known]
            return _sum_of_entries([tables[at] for at in known], leaves) if known else None

        def runs(known: list[int]) -> Iterator[tuple[slice, Standardised]]:
            for run in chunks(len(eta)):
                yield run, standardise(regression, fitted, eta[run], others(known, run), run)

        estimates: dict[int, TermEstimate] = {}
        self.settled, self.steps = True, []
        self._charge_for_crossings()
        for position, (chain, members, hierarchy) in enumerate(self.stages):
            # A tier estimated stepwise sees the tiers above it, but not those below.
            known = [
                at for at, stage in enumerate(self.stages) if stage[0] != chain or at < position
            ]
            if self.robust:
                step = self.robust[position]
                records = standardise(step.regression, fitted, eta, others(known))
                self.steps.append(step.fit(records, fitted, tables[position]))
                self.collective, by_tier = step.relativities(self.steps[-1])
            else:
                rows = regression.observations.rows
                lmm = hierarchy.fit(runs(known), rows, self.schedule.variance)
                self.settled &= lmm.converged
                self.collective = float(lmm.coefficients[0])
                by_tier = hierarchy.relativities(lmm)
            estimates |= zip(members, by_tier, strict=True)
            tables[position] = hierarchy.by_leaf(by_tier)
        self.estimates = [estimates[index] for index in range(len(self.terms))]
        return np.concatenate(tables)

    def _charge_for_crossings(self) -> None:
        """By the last iteration's credibility factors."""
        left = 1 - np.array(self.spent)
        for stage, thin, crossing in self.crossings if self.estimates else ():
            members = self.stages[stage][1]
            left[members] *= [
                1 - crossing.spent(self.estimates[thin].z, self.estimates[at].z) for at in members
            ]
        for step, (_, members, _) in zip(self.robust, self.stages, strict=False):
            step.tree.spent = (1 - left[members]).tolist()

    def run(self, start: Solution) -> Solution:
        """Iterate from the fit at U = 1, and end on a GLM step."""
        schedule, fitted = self.schedule, start
        log_u = np.zeros(self.splits[-1])
        mixer = Anderson(5 if schedule.accelerate else 0)
        history: dict[str, list[float]] = {"change": []}
        for iteration in range(1, schedule.max_iterations + 1):
            proposed = self.credibility_step(fitted, log_u)
            change = float(np.abs(proposed - log_u).max())
            history["change"].append(change)
            for index, estimate in enumerate(self.estimates):
                history.setdefault(f"{index}", []).append(float(estimate.covariance[0, 0]))
            # Until the large claims have their rule, an iteration is of another map than the rest.
            apart = any(
                fit.limited and not step.limiter.is_settled
                for step, fit in zip(self.robust, self.steps, strict=True)
            )
            done = change < schedule.tolerance and not apart
            last = done or iteration == schedule.max_iterations
            log_u = proposed if last or apart else mixer.next(log_u, proposed)
            given = given_relativities(self.regression, self.by_record(log_u))
            fitted = refit(given, fitted, PREDICTORS.final if last else PREDICTORS.start, 100)
            if last:
                break
        solution = replace(
            finish(given, fitted),
            converged=done and self.settled and fitted.converged,
            history=history,
            terms=self._with_errors(fitted),
            steps=self.steps,
        )
        return self._at_total_of(start, solution)

    def once(self, start: Solution) -> Solution:
        """The two-stage practice: credibility on the GLM's residuals, and no second GLM."""
        log_u = self.by_record(self.credibility_step(start, np.zeros(self.splits[-1])))
        # U is relative to m, which no GLM step will now take up.
        shift, terms = float(np.log(self.collective)), self._with_errors(start)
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
        solution = replace(
            finish(self.regression, start),
            coefficients=coefficients,
            eta=eta,
            loglik=loglik,
            converged=start.converged and self.settled,
            terms=terms,
            steps=self.steps,
        )
        return self._at_total_of(start, solution)

    def _with_errors(self, fitted: Solution) -> list[TermEstimate]:
        """The latest estimates, whose errors a robust step works out only now."""
        estimates = dict(enumerate(self.estimates))
        for step, step_fit, (_, members, _) in zip(
            self.robust, self.steps, self.stages, strict=False
        ):
            of_stage = [estimates[index] for index in members]
            power = 1 + size_growth(fitted.family)
            estimates |= zip(members, step.with_errors(step_fit, of_stage, power), strict=True)
        return list(estimates.values())

    def _at_total_of(self, start: Solution, solution: Solution) -> Solution:
        """After robust steps, the solution at the total of the fit without the levels."""
        regression, family = self.regression, solution.family
        if not self.robust or regression.level_is_tied:
            return solution
        pairs = zip(self.terms, solution.terms, strict=True)
        log_u = add_up([take(estimate.effects[:, 0], term.codes) for term, estimate in pairs])
        rates = family.mean(solution.eta, solution.zeta)
        shift = total_shift(
            regression, start, rates if family.proportional else rates * np.exp(log_u)
        )
        if family.proportional:
            solution = solution.scaled(shift, regression.mean.constant)
        else:
            top, *rest = solution.terms
            log_u = log_u + shift
            solution = replace(solution, terms=[replace(top, effects=top.effects + shift), *rest])
        if solution.loglik is None:
            return solution
        rows = given_relativities(regression, log_u).observations
        return replace(solution, loglik=family.loglik(rows, solution.eta, solution.zeta))
