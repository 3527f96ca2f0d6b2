"""A regression with no random terms, in any family: starts, local optima and simpler families.

Zero-inflated families climb from several starts, and the best is polished.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logit

from glmcred._arrays import Bools, Floats
from glmcred.errors import ModelError
from glmcred.families.base import ExponentialDispersion, Family
from glmcred.families.links import LOG, LOGIT
from glmcred.families.observations import Observations
from glmcred.solvers.glm.newton import Glm, GlmSolution
from glmcred.solvers.glm.scouting import best_start
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.optimise import Optimum, differenced, maximise
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.restrictions import Restrictions
from glmcred.solvers.tolerances import GAINS, PREDICTORS, TINY

NO_GAIN = 1e-3
"""A family that gains less log-likelihood than this over a simpler one has collapsed to it."""


def fit_plain(regression: Regression, max_steps: int, *, collapse: bool = True) -> Solution:
    """Fit from scratch. Call `finish` for standard errors."""
    family = regression.family
    glm = regression.glm(family)
    if glm is not None:
        return _fit_glm(regression, family, glm, None, PREDICTORS.final, max_steps)
    rough = _rough_fit(regression)
    start = best_start(regression, _starts(regression, rough), rough.coefficients)
    best = _fit_likelihood(regression, *start, max_steps)
    if best is None:
        raise ModelError(f"The {family.name} likelihood is not finite at any starting value.")
    # The rough fit ignores priors, which may hold an estimate that would otherwise run off.
    if not len(regression.restrictions.prior_rows):
        best = unbounded(best, rough.diverging)
    if not collapse:
        return best
    return simplest(regression, best, lambda simpler: fit_plain(simpler, max_steps))


def unbounded(solution: Solution, diverging: Bools | None) -> Solution:
    """Records that the ordinary terms set apart in a GLM have no finite estimate in any model."""
    if diverging is None:
        return solution
    return replace(solution, converged=False, diverging=diverging)


def refit(regression: Regression, last: Solution, tolerance: float, max_steps: int) -> Solution:
    """Fit again from a nearby solution, until predictors are right to about `tolerance` squared."""
    glm = regression.glm(regression.family)
    if glm is not None:
        return _fit_glm(regression, last.family, glm, last, tolerance, max_steps)
    point = np.concatenate([last.coefficients, last.zero_coefficients, last.family.pack()])
    solution = _fit_likelihood(regression, last.family, point, max_steps, GAINS.refit)
    if solution is None:
        raise ModelError(f"The {last.family.name} likelihood is not finite at the relativities.")
    return solution


def finish(regression: Regression, solution: Solution) -> Solution:
    """Add a GLM's standard errors: expected information and Pearson's dispersion, as R has them."""
    glm = regression.glm(solution.family)
    if glm is None:
        return solution
    dispersion = pearson_dispersion(glm, solution.family, solution.eta, glm.design.width)
    limits = regression.restrictions.at_dispersion(dispersion if dispersion > 0 else 1.0)
    information = glm.design.sandwich(glm.expected_curvature(solution.eta))
    if limits.any:
        information += limits.precision
    if solution.diverging is not None:
        np.fill_diagonal(information, (1 + 1e-14) * np.diag(information) + TINY)
    return replace(
        solution,
        family=at_pearson(solution.family, dispersion),
        dispersion=dispersion,
        covariance=dispersion * limits.covariance(solution.coefficients, information),
        freedom=limits.spent(solution.coefficients, information),
    )


def at_pearson(family: Family, dispersion: float) -> Family:
    """A family with no likelihood has no other dispersion to report than Pearson's."""
    if family.has_likelihood or not isinstance(family, ExponentialDispersion) or not dispersion > 0:
        return family
    return family.with_dispersion(dispersion)


def pearson_dispersion(glm: Glm, family: Family, eta: Floats, parameters: float) -> float:
    """The family's own dispersion if it has a fixed one, and otherwise Pearson's estimate."""
    if "dispersion" not in family.free:
        return family.parameters.get("dispersion", 1.0)
    freedom = glm.observations.rows - parameters
    return glm.pearson(eta) / freedom if freedom > 0 else np.nan


def simplest(
    regression: Regression,
    solution: Solution,
    fit: Callable[[Regression], Solution],
    *,
    screen: Observations | None = None,
) -> Solution:
    """`solution`, or the fit of a simpler family if that is as likely.

    With `screen`, a simpler family is fitted only if, on those records and at the same predictor,
    it comes close.
    """
    observations = regression.observations
    as_good = []
    for family, reason in solution.family.simpler():
        if not family.has_zero_part and any(term.zero for term in solution.terms):
            continue
        zero, zeta = (regression.zero, solution.zeta) if family.has_zero_part else (None, None)
        if screen is not None:
            fitted = solution.family.loglik(screen, solution.eta, solution.zeta)
            with np.errstate(all="ignore"):
                if not abs(family.loglik(screen, solution.eta, zeta) - fitted) < 0.5:
                    continue
        other = fit(replace(regression, family=family, zero=zero))
        if loglik_of(observations, other) > loglik_of(observations, solution) - NO_GAIN:
            reasons = f"{reason}, and {other.collapsed}" if other.collapsed else reason
            as_good.append(replace(other, collapsed=reasons))
    return max(as_good, key=lambda other: loglik_of(observations, other), default=solution)


def loglik_of(observations: Observations, solution: Solution) -> float:
    if solution.loglik is not None:
        return solution.loglik
    return solution.family.loglik(observations, solution.eta, solution.zeta)


def _fit_glm(
    regression: Regression,
    family: Family,
    glm: Glm,
    last: Solution | None,
    tolerance: float,
    max_steps: int,
) -> Solution:
    mean, limits = regression.mean, regression.restrictions
    coefficients = last.coefficients if last else glm.start(mean.constant, mean.offset)
    dispersion = last.dispersion if last else 1.0
    # A prior's weight against the data depends on the dispersion, which depends on the fit.
    for _ in range(50):
        optimum = glm.solve(
            coefficients,
            mean.offset,
            limits.at_dispersion(dispersion),
            tolerance=tolerance,
            max_steps=max_steps,
        )
        if not len(limits.prior_rows):
            break
        coefficients, used = optimum.coefficients, dispersion
        dispersion = pearson_dispersion(glm, family, optimum.eta, glm.design.width)
        if not dispersion > 0:
            raise ModelError(
                "A prior needs a dispersion, and the model leaves no residual for one."
            )
        if abs(dispersion / used - 1) < 1e-10:
            break
    return Solution(
        family,
        optimum.coefficients,
        np.zeros(0),
        optimum.eta,
        None,
        optimum.converged,
        {"quasi_likelihood": optimum.values},
        dispersion=dispersion,
        diverging=optimum.diverging,
    )


def _fit_likelihood(
    regression: Regression,
    family: Family,
    start: Floats,
    max_steps: int,
    tolerance: float = GAINS.regression,
) -> Solution | None:
    model = Laplace(regression, family)
    with np.errstate(all="ignore"):
        return model.solution(model.search(start, max_steps, tolerance))


def rough_glm(regression: Regression) -> Glm:
    """The GLM that shares the mean of a family that is no GLM's."""
    observations = regression.observations
    power = 1.0 if regression.family.measure == "count" else 2.0 if observations.rate.all() else 1.5
    return Glm(regression.mean.design, observations, LOG, power)


def _rough_fit(regression: Regression) -> GlmSolution:
    glm, mean = rough_glm(regression), regression.mean
    level = glm.level(mean.offset) * mean.constant
    return glm.solve(level, mean.offset, _without_priors(regression), tolerance=PREDICTORS.start)


def _without_priors(regression: Regression) -> Restrictions:
    return regression.restrictions.at_dispersion(1e-12)


def _starts(regression: Regression, rough: GlmSolution) -> list[tuple[Family, Floats]]:
    """Starting families and points."""
    family, observations = regression.family, regression.observations
    mean, zero = regression.mean, regression.zero
    none, constraints = observations.rate == 0, _without_priors(regression)
    families = family.starts(observations, rough.eta)
    if zero is None:
        return [(start, np.concatenate([rough.coefficients, start.pack()])) for start in families]

    ones = np.ones(len(none))
    indicator = Glm(zero.design, Observations(none * ones, ones, observations.count), LOGIT, 0.0)
    share = float(np.clip(np.average(none, weights=observations.count), 1e-4, 1 - 1e-4))
    logistic = indicator.solve(
        logit(share) * zero.constant, tolerance=PREDICTORS.start, max_steps=8
    )
    if not family.proportional:
        parts = [(rough.coefficients, logistic.coefficients)]
    elif family.measure != "count":
        claimed = Observations(observations.total, 1.0 - none, observations.count)
        size = Glm(mean.design, claimed, LOG, 2.0)
        severity = size.solve(
            size.level(mean.offset) * mean.constant,
            mean.offset,
            constraints,
            tolerance=PREDICTORS.start,
        )
        parts = [(severity.coefficients, logistic.coefficients)]
    else:
        # Excess zeros have local optima: few or many, and rising or falling with each covariate.
        slopes = logistic.coefficients - logit(share) * zero.constant
        tilts = [(0.5, 0.0), (0.3, 3.0), (0.03, 6.0), (0.03, -6.0), (0.002, 15.0), (0.002, -15.0)]
        parts = [
            (
                rough.coefficients - np.log1p(-excess * share) * mean.constant,
                logit(excess * share) * zero.constant + tilt * slopes,
            )
            for excess, tilt in (tilts if zero.design.width > 1 else [(0.5, 0.0), (0.1, 0.0)])
        ]
    pairs = [(families[0], part) for part in parts] + [(other, parts[0]) for other in families[1:]]
    return [(start, np.concatenate([*part, start.pack()])) for start, part in pairs]


def most_likely_dispersion(family: Family, observations: Observations, eta: Floats) -> Family:
    """A GLM's family at the dispersion of greatest likelihood, which Pearson's estimate is not."""
    if family.free != ("dispersion",) or not family.has_likelihood:
        return family
    start = family.starts(observations, eta)[0]

    def objective(shape: Floats) -> tuple[float, Floats]:
        moved = start.unpack(shape)
        slopes = [by_shape.value for by_shape in moved.sensitivities(observations, eta, None)]
        return moved.loglik(observations, eta, None), np.array(slopes)

    return start.unpack(maximise_shape(objective, start.pack(), 1e-5, GAINS.regression, 30).point)


def maximise_shape(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    step: float,
    tolerance: float,
    max_steps: int,
) -> Optimum:
    """Over a family's few parameters, with the curvature from differences of `step`."""
    return maximise(
        objective,
        start,
        lambda at, slope: differenced(objective, at, slope, enumerate([step] * len(at))),
        reach=lambda _, move: float(np.abs(move).max()),
        tolerance=tolerance,
        max_steps=max_steps,
        refresh=5,
    )
