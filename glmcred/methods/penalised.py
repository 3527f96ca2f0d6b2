"""The method that fits smooth terms in one model with all the other terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import Finding, counted, listing
from glmcred.errors import DataWarning, ModelError
from glmcred.formula.smooths.term import Smooth
from glmcred.linalg.effects import RandomTerm
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.checks import check_replicated
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.portfolio.options import DEFAULT_VARIANCE, Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.credibility.new_levels import with_new_levels
from glmcred.solvers.credibility.total import total_shift
from glmcred.solvers.glm.plain import fit_plain, simplest
from glmcred.solvers.likelihood.intervals import Limits
from glmcred.solvers.penalised.finishing import PenalisedSolution, solve_joint
from glmcred.solvers.penalised.joint import JointFit, retry_with_exact_design
from glmcred.solvers.penalised.term_tests import TermTest, term_tests
from glmcred.solvers.penalised.terms import SmoothEstimate
from glmcred.solvers.penalised.working_response import is_supported
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.restrictions import Restrictions
from glmcred.tariff.tables import normal_quantile

T = TypeVar("T")

_FOLD_TOLERANCE = 3e-4
"""It leaves a fold's curves a thirtieth of a standard error from their best."""


class JointIteration(Method):
    """A GLM pass and a mixed model in turn. To the user it is the default method.

    Its own estimates of the levels stand under variance="reml", where the link is not the log, and
    where all the smooth terms are mgcv's.
    """

    name = "iterative"
    step = "sweep"
    treatment: Treatment = "random"

    def description(self, options: Options) -> str:
        return f"{self.name}: a GLM and credibility in turn, smoothness from the data"

    def check(self, plan: Plan) -> None:
        options, names = plan.options, listing(v.name for f in plan.formulas for v in f.smooths)
        refused, advice = None, "Use bands or bs() in their place."
        if not is_supported(options.family):
            refused = f"the {options.family.name} family"
            advice = "Use a GLM family or negative_binomial, or else bands or bs()."
        elif options.method == "lmm" and not options.family.link.additive:
            refused, advice = "method='lmm'", "Leave method out."
        elif plan.formula.has_slopes and self.treatment == "random":
            refused, advice = "random slopes", "Write ti(number, factor) in place of a slope."
        elif options.variance not in (DEFAULT_VARIANCE, "reml"):
            refused, advice = f"variance={options.variance!r}", "Leave variance out."
        elif options.hierarchy == "stepwise":
            refused, advice = "hierarchy='stepwise'", "Leave hierarchy out."
        if refused:
            subject = f"Smooth terms ({names})" if names else "The curves of a search"
            raise ModelError(f"{subject} cannot be fitted with {refused}. {advice}")

    def estimate(self, problem: Problem) -> Solution:
        regression = problem.regression
        if "dispersion" in regression.family.free:
            check_replicated(problem, "Leave its term out, or give rows by policy or by period.")
        joint = solve_smooths(problem, regression, problem.terms, levels_follow=False)
        solution = at_plain_total(problem, joint)
        if problem.terms and not regression.family.link.additive:
            solution = with_new_levels(regression, problem.terms, problem.chains, solution)
        if regression.glm(solution.family):
            return solution
        return simplest(
            regression,
            solution,
            lambda simpler: self.estimate(replace(problem, regression=simpler)),
            screen=regression.observations,
        )

    def term_tests(self, fitted: Fitted) -> list[TermTest]:
        """A test of each smooth term, and then of each multi-level factor."""
        return tests_of_terms(fitted.problem, fitted.regression, fitted.problem.terms)

    def ignored_options(self, plan: Plan) -> list[str]:
        return ["accelerate"]

    def likelihood(self, options: Options) -> Likelihood:
        return "conditional"

    def covariance(self, fitted: Fitted) -> Floats:
        assert fitted.solution.covariance is not None
        return fitted.solution.covariance

    def variance_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        """From the information of the restricted likelihood, on the scale where it is steadiest."""
        solution, z = penalised_solution(fitted), normal_quantile(alpha)
        assert solution.variance_errors is not None
        limits = []
        for term, error in zip(solution.terms, solution.variance_errors, strict=True):
            variance = float(term.covariance[0, 0])
            # The estimate of variance + noise is about a scaled χ², with the freedom of its levels.
            total = max(float(error) * np.sqrt((len(term.z) - 1) / 2), variance)
            low, high = total * np.exp(np.array([-z, z]) * error / total) - (total - variance)
            limits.append((max(float(low), 0.0), float(high)))
        if "residual" in fitted.variances:
            spread = z * np.sqrt(2 / max(fitted.regression.observations.rows - fitted.edf, 1.0))
            spread *= "dispersion" in fitted.options.family.free
            limits.append((fitted.dispersion * np.exp(-spread), fitted.dispersion * np.exp(spread)))
        return limits

    def conditional_regression(self, fitted: Fitted) -> Regression:
        regression, solution = fitted.regression, fitted.solution
        offset = solution.eta - regression.mean.at(solution.coefficients)
        free = Restrictions.none(regression.mean.design.width)
        return replace(regression, mean=regression.mean.shifted(offset), restrictions=free)

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        return of_smooths(fitted)


class JointWithoutLevels(JointIteration):
    """The same with the multi-level factors left out."""

    name = "pooled"
    treatment: Treatment = "left out"

    def description(self, options: Options) -> str:
        return "pooled: the multi-level factors are left out, and smoothness is from the data"

    def own_options(self, options: Options) -> Options:
        return replace(options, groups={}, hierarchy="joint")


def joint_method(plan: Plan) -> Method:
    """The method that fits all of a plan's terms in one model."""
    return JointWithoutLevels() if plan.options.method == "pooled" else JointIteration()


def penalised_solution(fitted: Fitted) -> PenalisedSolution:
    """The solution of a fit that has smooth terms."""
    assert isinstance(fitted.solution, PenalisedSolution)
    return fitted.solution


def smooth_estimates(fitted: Fitted) -> list[tuple[Smooth, SmoothEstimate]]:
    """Each smooth term of any fit, with its estimate."""
    smooths = fitted.problem.smooths
    return list(zip(smooths, penalised_solution(fitted).smooths, strict=True)) if smooths else []


def smooth_table(fitted: Fitted) -> pd.DataFrame:
    """A row for each smooth term: its `kind`, its `edf`, and the `shape` that the data gave it."""
    rows = {
        smooth.name: (smooth.kind, estimate.edf, listing(estimate.parts, 6) or "flat")
        for smooth, estimate in smooth_estimates(fitted)
    }
    index = pd.Index(list(rows), name="term")
    return pd.DataFrame(list(rows.values()), index, ["kind", "edf", "shape"]).astype({"edf": float})


def solve_smooths(
    problem: Problem,
    regression: Regression,
    terms: Sequence[RandomTerm],
    *,
    levels_follow: bool,
    fixed: bool = False,
) -> PenalisedSolution:
    """Fit a problem's smooth terms, in this regression and beside these factors."""
    options = problem.plan.options

    def solved(fit: JointFit) -> PenalisedSolution:
        fit.rough_mains = problem.rough_mains.pop() if problem.rough_mains else None
        tolerance = max(options.tol, _FOLD_TOLERANCE * problem.prices_only)
        return solve_joint(
            fit,
            tolerance,
            int(options.max_iter),
            levels_follow=levels_follow,
            errors=not problem.prices_only,
        )

    if problem.curves is None or terms:
        return _in_joint_model(problem, regression, terms, solved, fixed)
    if regression not in problem.curves:
        levels_follow = True  # With no levels, that only adds the overlap.
        problem.curves[regression] = _in_joint_model(problem, regression, terms, solved, fixed)
    return problem.curves[regression]


def tests_of_terms(
    problem: Problem, regression: Regression, terms: Sequence[RandomTerm], *, fixed: bool = False
) -> list[TermTest]:
    """A test of each smooth term, and then of each of these factors unless they are `fixed`."""
    most = int(problem.plan.options.max_iter)
    return _in_joint_model(problem, regression, terms, lambda fit: term_tests(fit, most), fixed)


def _in_joint_model(
    problem: Problem,
    regression: Regression,
    terms: Sequence[RandomTerm],
    work: Callable[[JointFit], T],
    fixed: bool,
) -> T:
    smooths = [smooth.penalised for smooth in problem.smooths]
    robust = problem.plan.options.variance != "reml"
    return retry_with_exact_design(
        lambda careful: work(
            JointFit(regression, smooths, terms, robust=robust, careful=careful, fixed=fixed)
        )
    )


def at_plain_total(problem: Problem, solution: PenalisedSolution) -> Solution:
    """Under the default, the solution at the total of the fit of the ordinary terms alone."""
    regression, family = problem.regression, solution.family
    only_classic = not problem.terms and all(smooth.classic for smooth in problem.smooths)
    robust = problem.plan.options.variance == "robust" and family.link.multiplicative
    balances = getattr(family, "variance_power", 0) == 1
    if not robust or only_classic or balances or regression.level_is_tied:
        return solution
    # The fitted family may have a variance function where the given one had none yet.
    free = Restrictions.none(regression.mean.design.width)
    plain_family = family if regression.glm(family) else regression.family
    plain = fit_plain(
        replace(regression, family=plain_family, restrictions=free), 100, collapse=False
    )
    return solution.scaled(
        total_shift(regression, plain, np.exp(solution.eta)), regression.mean.constant
    )


def of_smooths(fitted: Fitted) -> Iterator[Finding]:
    """What there is to say of the smooth terms' inputs, and of the claims that they saw."""
    doubts = (doubt for smooth in fitted.problem.smooths for doubt in smooth.doubts)
    yield from (Finding(doubt, DataWarning) for doubt in dict.fromkeys(doubts))
    limited = penalised_solution(fitted).limited
    if limited is not None and limited.rows:
        yield Finding(
            f"For the smooth terms, the largest claims were limited: "
            f"{counted(limited.rows, 'row')} of the {limited.claims:,} with claims. Their excess, "
            f"{limited.excess:.1%} of the total, was spread back, with more on any stretch of a "
            "curve that credibly has more large claims. The ordinary terms see whole claims."
        )
