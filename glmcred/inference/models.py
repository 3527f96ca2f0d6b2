"""The models inside a fit, rebuilt so that their likelihoods can be explored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from glmcred._arrays import Floats, add_up
from glmcred.errors import ModelError
from glmcred.fitting.estimate import level_effects
from glmcred.solvers.effects import Effects, RandomTerm
from glmcred.solvers.elimination import Pattern
from glmcred.solvers.iterative import Hierarchy, given_relativities, standardise
from glmcred.solvers.lmm import Lmm, Pooled
from glmcred.solvers.matrix import DesignMatrix
from glmcred.solvers.regression import Regression

if TYPE_CHECKING:
    from glmcred.fitting.result import Fit

BY_CREDIBILITY = ("iterative", "two_stage")


def check_fit(fit: object) -> None:
    from glmcred.fitting.result import Fit

    if not isinstance(fit, Fit):
        raise ModelError(f"This takes a result of glmcred.fit, not a {type(fit).__name__}.")


def fitted_regression(fit: Fit) -> Regression:
    """The regression under the fitted family, which may be simpler than the one asked for."""
    regression, family = fit._problem.regression, fit._solution.family
    return replace(
        regression, family=family, zero=regression.zero if family.has_zero_part else None
    )


def level_offset(fit: Fit) -> Floats:
    """By record, the random terms' part of the predictor."""
    problem, solution = fit._problem, fit._solution
    if fit.method in BY_CREDIBILITY:
        return level_effects(problem, solution)
    return solution.eta - problem.regression.mean.at(solution.coefficients)


def conditional_regression(fit: Fit) -> Regression:
    """The regression of the ordinary terms, with the levels' effects taken as known."""
    regression = fitted_regression(fit)
    if not fit._problem.groups:
        return regression
    if fit.method in BY_CREDIBILITY:
        return given_relativities(regression, level_offset(fit))
    return replace(regression, mean=regression.mean.shifted(level_offset(fit)))


@dataclass(frozen=True, eq=False)
class CredibilityStep:
    """One hierarchy's linear mixed model in the last sweep."""

    members: list[int]
    """Its terms' places among the fit's."""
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


def credibility_steps(fit: Fit) -> Iterator[CredibilityStep]:
    """The last sweep of an iterative fit, or the only one of a two-stage fit."""
    problem, solution, regression = fit._problem, fit._solution, fitted_regression(fit)
    options, terms = problem.plan.options, [group.term for group in problem.groups]
    eta = regression.mean.at(solution.coefficients)
    log_u = [
        found.effects[:, 0].take(t.codes) for found, t in zip(solution.terms, terms, strict=True)
    ]
    for chain in problem.plan.formula.chains:
        for members in [[at] for at in chain] if options.hierarchy == "stepwise" else [list(chain)]:
            # Earlier terms are always inside g; later hierarchies only once the sweeps repeat.
            known = log_u[: members[0]] + (
                log_u[chain[-1] + 1 :] if fit.method == "iterative" else []
            )
            records = standardise(regression, solution, eta, add_up(known) if known else None)
            tiers = Hierarchy([terms[at] for at in members])
            rows = regression.observations.rows
            weight, mean, pooled = tiers.summarise([(slice(None), records)], rows)
            yield CredibilityStep(
                members,
                tiers.pattern.effects.terms,
                mean,
                weight,
                pooled,
                options.variance != "ml",
            )
