"""Checks that several methods share."""

from __future__ import annotations

import operator

import numpy as np

from glmcred._batched import joined_by
from glmcred._messages import listing
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.linalg.effects import RandomTerm
from glmcred.methods.problem import Problem
from glmcred.portfolio.plan import Plan
from glmcred.solvers.regression import Regression


def refuse_slopes(plan: Plan) -> None:
    """Refuse random slopes, for a way of fitting that cannot estimate them."""
    if plan.formula.has_slopes:
        raise ModelError("Random slopes need a likelihood: leave method and variance out.")


def check_varies_within(problem: Problem, *, claims_only: bool = False) -> None:
    """Refuse a response that is the same in all the rows of each level."""
    for group in problem.groups:
        if _alike_within(group.term, problem.regression, claims_only=claims_only):
            raise ModelError(
                f"The rows of each level of {group.name} have the same response, so there is no "
                "variance within levels to estimate. Look for repeated rows, or a level's own "
                "average given as the response."
            )


def check_replicated(problem: Problem, advice: str) -> None:
    """Variances between and within levels can be told apart only if some level has two rows."""
    check_varies_within(problem)
    for group in problem.groups:
        if group.term.size >= problem.regression.observations.rows:
            raise ModelError(
                f"Each level of {group.name} has one row, so the variance within levels cannot be "
                f"estimated. {advice}"
            )


def _alike_within(term: RandomTerm, regression: Regression, *, claims_only: bool) -> bool:
    """Whether levels have several rows, and their intercepts alone would fit those exactly."""
    rows = regression.observations
    if rows.count is not None or term.columns is not None or regression.mean.offset is not None:
        return False
    return _alike(term, rows, claims_only)


@joined_by(operator.and_)
def _alike(term: RandomTerm, rows: Observations, claims_only: bool) -> bool:
    by_level = np.zeros(term.size)
    # The first few rows nearly always settle it.
    for run in (slice(2_000), slice(None)):
        by_level[term.codes[run]] = rows.rate[run]
        if not np.allclose(by_level.take(term.codes[run]), rows.rate[run], rtol=1e-13, atol=0):
            return False
    if claims_only:
        return bool(np.count_nonzero(rows.rate) > np.count_nonzero(by_level))
    return rows.rows > term.size


def has_spread(family: Family) -> bool:
    """Whether the family estimates a spread that can shrink to nothing, as a count's cannot."""
    return family.measure != "count" and bool(family.free)


def check_residual(regression: Regression) -> None:
    """A GLM's coefficients need no estimate of the spread, but other families' do."""
    family, rows = regression.family, regression.observations.rows
    if has_spread(family) and rows <= regression.mean.design.width and not regression.glm(family):
        raise ModelError(
            f"The model has a coefficient for every row, which leaves nothing to estimate the "
            f"{family.name} family's {listing(family.free)} from. Use fewer terms."
        )
