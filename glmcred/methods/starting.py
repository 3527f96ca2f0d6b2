"""The start that the methods with levels share: the fit without them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from glmcred.methods.base import Method
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.solvers.glm.plain import simplest, unbounded
from glmcred.solvers.regression import Regression, Solution


def from_plain_fit(
    method: Method, problem: Problem, mixed: Callable[[Regression, Solution], Solution]
) -> Solution:
    """Fit without the levels, let `mixed` add them, and then try the simpler families."""
    regression, start = problem.regression, problem.start()
    start = replace(start, family=start.family.loosened(regression.observations, start.eta))
    solution = unbounded(mixed(regression, start), start.diverging)
    # Level effects take up overdispersion, so whether a family collapses is judged with them in.
    return simplest(
        regression,
        solution,
        lambda simpler: method.estimate(replace(problem, regression=simpler)),
        screen=Fitted(problem, method, solution).observations,
    )
