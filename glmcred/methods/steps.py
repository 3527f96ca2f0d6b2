"""The credibility steps of a fit's last iteration, rebuilt to read their likelihoods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Floats, add_up
from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.elimination import Pattern
from glmcred.linalg.matrix import DesignMatrix
from glmcred.methods.fitted import Fitted
from glmcred.solvers.credibility.hierarchy import Hierarchy, standardise
from glmcred.solvers.likelihood.lmm import Lmm, Pooled


@dataclass(frozen=True, eq=False)
class CredibilityStep:
    """One hierarchy's linear mixed model in the last iteration."""

    terms: list[RandomTerm]
    """On the leaves."""
    mean: Floats
    weight: Floats
    pooled: Pooled
    reml: bool

    def model(self, terms: list[RandomTerm]) -> Lmm:
        design = DesignMatrix.from_dense(np.ones((len(self.mean), 1)))
        pattern = Pattern(Effects(terms))
        return Lmm(design, self.mean, self.weight, pattern, reml=self.reml, pooled=self.pooled)

    def statistics(self) -> Iterator[float]:
        """For each term, the likelihood-ratio statistic for its having no variance."""
        whole = self.model(self.terms)
        best = whole.maximise().value
        for position in range(len(self.terms)):
            rest = self.terms[:position] + self.terms[position + 1 :]
            without = self.model(rest).maximise().value if rest else whole.objective(np.zeros(1))[0]
            yield max(2 * (best - without), 0.0)


def credibility_steps(fitted: Fitted, *, repeats: bool) -> Iterator[CredibilityStep]:
    """The last iteration of an iterative fit, or the only one of a two-stage fit."""
    problem, solution, regression = fitted.problem, fitted.solution, fitted.regression
    options, terms = problem.plan.options, problem.terms
    eta = regression.mean.at(solution.coefficients)
    log_u = [
        estimate.effects[:, 0].take(t.codes)
        for estimate, t in zip(solution.terms, terms, strict=True)
    ]
    for chain in problem.plan.formula.chains:
        for members in [[at] for at in chain] if options.hierarchy == "stepwise" else [list(chain)]:
            # Earlier terms are always inside g; later hierarchies only once the iterations repeat.
            known = log_u[: members[0]] + (log_u[chain[-1] + 1 :] if repeats else [])
            records = standardise(regression, solution, eta, add_up(known) if known else None)
            tiers = Hierarchy([terms[at] for at in members])
            rows = regression.observations.rows
            weight, mean, pooled = tiers.summarise([(slice(None), records)], rows)
            yield CredibilityStep(
                tiers.pattern.effects.terms,
                mean,
                weight,
                pooled,
                options.variance != "ml",
            )
