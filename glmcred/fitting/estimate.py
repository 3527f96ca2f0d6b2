"""Running the chosen method on a problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats, add_up
from glmcred._messages import listing
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.fitting.problem import Problem
from glmcred.solvers.absorbed import fit_absorbed
from glmcred.solvers.effects import RandomTerm
from glmcred.solvers.gaussian import fit_gaussian
from glmcred.solvers.glmm import fit_laplace
from glmcred.solvers.iterative import Iteration, Schedule, given_relativities
from glmcred.solvers.plain import finish, fit_plain, simplest, unbounded
from glmcred.solvers.regression import Regression, Solution


def estimate(problem: Problem, regression: Regression | None = None) -> Solution:
    """Fit the problem, or another regression on its random terms."""
    regression = regression or problem.regression
    plan, options = problem.plan, problem.plan.options
    steps = int(options.max_iter)
    _check_residual(regression)
    if not problem.groups:
        return finish(regression, fit_plain(regression, steps))
    _check_replication(problem)
    if plan.method == "lmm":
        return fit_gaussian(
            regression, problem.pattern, plan.formula.chains, options.variance, steps
        )

    start = fit_plain(regression, 100, collapse=plan.method == "two_stage")
    if start.collapsed:
        zero = regression.zero if start.family.has_zero_part else None
        regression = replace(regression, family=start.family, zero=zero)
    if plan.method != "two_stage":
        start = replace(start, family=start.family.loosened(regression.observations, start.eta))
    solution = unbounded(_mixed(problem, regression, start), start.diverging)
    if plan.method == "two_stage":
        return solution
    # Level effects take up overdispersion, so whether a family collapses is judged with them in.
    observations = conditional_observations(problem, solution)
    return simplest(
        regression, solution, lambda simpler: estimate(problem, simpler), screen=observations
    )


def scales_outside(problem: Problem, solution: Solution) -> bool:
    """Whether the level relativities multiply the rate from outside the predictor."""
    return problem.plan.method in ("iterative", "two_stage") and not solution.family.proportional


def level_effects(problem: Problem, solution: Solution) -> Floats:
    """By record, the sum of the random intercepts."""
    pairs = zip(problem.groups, solution.terms, strict=True)
    return add_up([found.effects[:, 0].take(group.term.codes) for group, found in pairs])


def conditional_observations(problem: Problem, solution: Solution) -> Observations:
    """The records whose distribution is the family's at `solution.eta` and `solution.zeta`."""
    if not scales_outside(problem, solution):
        return problem.regression.observations
    regression = replace(problem.regression, family=solution.family)
    return given_relativities(regression, level_effects(problem, solution)).observations


def fitted_rates(problem: Problem, solution: Solution) -> Floats:
    """By record, as the tariff prices them before any adjustment."""
    eta = solution.eta
    if problem.plan.method == "fixed":
        eta = problem.regression.mean.at(solution.coefficients) + level_effects(problem, solution)
    rates = solution.family.mean(eta, solution.zeta)
    if scales_outside(problem, solution):
        rates = rates * np.exp(level_effects(problem, solution))
    return rates


def _mixed(problem: Problem, regression: Regression, start: Solution) -> Solution:
    plan, options = problem.plan, problem.plan.options
    terms, chains, steps = (
        [g.term for g in problem.groups],
        plan.formula.chains,
        int(options.max_iter),
    )
    if plan.method == "fixed":
        return fit_absorbed(regression, terms, chains, start, steps)
    if plan.method == "laplace":
        solution = fit_laplace(regression, problem.pattern, chains, start, steps)
        if solution is None:
            raise ModelError(
                "The random effects have no mode under this family, so Laplace's approximation "
                "fails. Try method='iterative' or another family."
            )
        return solution
    stepwise = options.hierarchy == "stepwise"
    schedule = Schedule(options.variance, stepwise, options.accelerate, options.tol, steps)
    iteration = Iteration(regression, terms, chains, schedule)
    return iteration.once(start) if plan.method == "two_stage" else iteration.run(start)


def _check_replication(problem: Problem) -> None:
    """Variances between and within levels can be told apart only if some level has two rows."""
    method, regression = problem.plan.method, problem.regression
    if method == "fixed" or (method == "laplace" and not _has_spread(regression.family)):
        return
    for group in problem.groups:
        if _alike_within(group.term, regression, claims_only=method == "laplace"):
            raise ModelError(
                f"The rows of each level of {group.name} have the same response, so there is no "
                "variance within levels to estimate. Look for repeated rows, or a level's own "
                "average given as the response."
            )
        if method != "laplace" and group.term.size >= regression.observations.rows:
            advice = "" if method == "lmm" else " Use method='laplace', or give"
            raise ModelError(
                f"Each level of {group.name} has one row, so the variance within levels cannot be "
                f"estimated.{advice or ' Give'} rows by policy or by period."
            )


def _alike_within(term: RandomTerm, regression: Regression, *, claims_only: bool) -> bool:
    """Whether levels have several rows, and their intercepts alone would fit those exactly."""
    rows = regression.observations
    if rows.count is not None or term.columns is not None or regression.mean.offset is not None:
        return False
    by_level = np.zeros(term.size)
    # The first few rows nearly always settle it.
    for run in (slice(2_000), slice(None)):
        by_level[term.codes[run]] = rows.rate[run]
        if not np.allclose(by_level.take(term.codes[run]), rows.rate[run], rtol=1e-13, atol=0):
            return False
    if claims_only:
        return bool(np.count_nonzero(rows.rate) > np.count_nonzero(by_level))
    return rows.rows > term.size


def _has_spread(family: Family) -> bool:
    """Whether the family estimates a spread that can shrink to nothing, as a count's cannot."""
    return family.measure != "count" and bool(family.free)


def _check_residual(regression: Regression) -> None:
    """A GLM's coefficients need no estimate of the spread, but other families' do."""
    family, rows = regression.family, regression.observations.rows
    if _has_spread(family) and rows <= regression.mean.design.width and not regression.glm(family):
        raise ModelError(
            f"The model has a coefficient for every row, which leaves nothing to estimate the "
            f"{family.name} family's {listing(family.free)} from. Use fewer terms."
        )


def fitted_exactly(problem: Problem, solution: Solution) -> bool:
    """Whether a GLM leaves no residual for its dispersion, so that its likelihood has no peak."""
    family, rows = solution.family, problem.regression.observations
    if solution.loglik is not None or "dispersion" not in family.free:
        return False
    volume = float(rows.weight.sum())
    mean = abs(float(rows.weighted_rate.sum())) / volume
    squares = volume * mean ** (2 - (getattr(family, "variance_power", None) or 0))
    rounding = 1e-26 if family.link == "identity" else 1e-18
    return not solution.dispersion * rows.rows > rounding * squares
