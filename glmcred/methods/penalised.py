"""The methods for a formula with smooth terms.

The smooth terms are fitted in one model with the other terms, so that none stands in for another.
The default then puts them in the offset, and the multi-level factors get the very estimator that
they would get without them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, add_up, parent_map
from glmcred._messages import Finding, counted, listing
from glmcred.errors import DataWarning, ModelError
from glmcred.formula.kinds.smooth import knot_counts
from glmcred.formula.smooths.term import Smooth
from glmcred.linalg.joint_design import WIDE_LEVELS
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.checks import check_replicated
from glmcred.methods.fitted import Fitted
from glmcred.methods.iterative import Iterative, check_within
from glmcred.methods.problem import Problem
from glmcred.methods.staged import Staged
from glmcred.portfolio.options import DEFAULT_VARIANCE, Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.credibility.clusters import estimate_clusters
from glmcred.solvers.credibility.crossing import THIN
from glmcred.solvers.credibility.new_levels import with_new_levels
from glmcred.solvers.credibility.total import total_shift
from glmcred.solvers.glm.plain import fit_plain, simplest
from glmcred.solvers.likelihood.intervals import Limits
from glmcred.solvers.penalised.finishing import PenalisedSolution, solve_joint
from glmcred.solvers.penalised.joint import JointFit, retry_with_exact_design, table_of
from glmcred.solvers.penalised.term_tests import TermTest, term_tests
from glmcred.solvers.penalised.terms import SmoothEstimate
from glmcred.solvers.penalised.working_response import is_supported
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.restrictions import Restrictions
from glmcred.tariff.tables import normal_quantile


class JointIteration(Method):
    """A GLM pass and a mixed model in turn. To the user it is the default method.

    Its own estimates of the levels stand under variance="reml", where the link is not the log, and
    where all the smooth terms are mgcv's.
    """

    name = "iterative"
    step = "sweep"
    treatment: Treatment = "random"

    def description(self, options: Options) -> str:
        return f"{self.name}: a GLM and credibility in turn, smoothness and variances by REML"

    def check(self, plan: Plan) -> None:
        options, names = plan.options, listing(v.name for f in plan.formulas for v in f.smooths)
        refused, advice = None, "Use bands or bs() in their place."
        if not is_supported(options.family):
            refused = f"the {options.family.name} family"
            advice = "Use a GLM family or negative_binomial, or else bands or bs()."
        elif options.method not in (None, "iterative", "pooled", "lmm"):
            refused, advice = f"method={options.method!r}", "Leave method out."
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
        solution = _at_plain_total(problem, _solve(problem, levels_follow=False))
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
        problem, options = fitted.problem, fitted.options
        return retry_with_exact_design(
            lambda careful: term_tests(
                _joint(problem, fitted.regression, careful), int(options.max_iter)
            )
        )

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
        return _of_smooths(fitted)


class JointWithoutLevels(JointIteration):
    """The same with the multi-level factors left out."""

    name = "pooled"
    treatment: Treatment = "left out"

    def description(self, options: Options) -> str:
        return "pooled: the multi-level factors are left out, and smoothness is chosen by REML"

    def own_options(self, options: Options) -> Options:
        return replace(options, groups={}, hierarchy="joint")


class CurvesThenLevels(Staged):
    """The default: the smooth terms from the joint model, and then the iteration given them."""

    inner: Iterative

    def __init__(self) -> None:
        super().__init__(Iterative())

    def description(self, options: Options) -> str:
        return f"{self.inner.description(options)}, given smooth terms fitted with the rest"

    def check(self, plan: Plan) -> None:
        JointIteration().check(plan)

    def inner_problem(self, problem: Problem, regression: Regression) -> Problem:
        return replace(problem, regression=regression, smooths=(), starts=None)

    def estimate(self, problem: Problem) -> Solution:
        check_within(problem)
        whole, (simpler, kept) = problem.regression, _thin_as_clusters(problem)
        joint = _solve(simpler, levels_follow=True)
        overlap, point, width = joint.overlap, joint.point, whole.mean.design.width
        assert overlap is not None
        assert point is not None
        pairs = zip(problem.smooths, joint.smooths, strict=True)
        columns = [(smooth.penalised.columns, found.coefficients) for smooth, found in pairs]
        offset = add_up([own.by_unit(effects).take(own.unit) for own, effects in columns])
        held = np.append(np.zeros(width), point[width:])
        limits = whole.restrictions.given(np.arange(width), held)
        table = table_of(whole, [smooth.penalised for smooth in problem.smooths], problem.terms)
        regression = replace(
            whole, mean=whole.mean.shifted(offset), restrictions=limits, table=table
        )
        spent, added = [0.0] * len(problem.groups), [np.zeros(1)] * len(problem.groups)
        for at, share, variances in zip(kept, overlap.spent, overlap.variances, strict=True):
            spent[at], added[at] = share, variances
        inner = replace(self.inner_problem(problem, regression), spent=spent)
        levels = self.inner.estimate_by_cell(inner)
        terms = [
            replace(
                term,
                errors=np.sqrt(term.errors**2 + variances[:, None]),
                freedom=term.freedom * (1 - share),
            )
            for term, variances, share in zip(levels.terms, added, spent, strict=True)
        ]
        solution = replace(
            joint,
            **{name: getattr(levels, name) for name in _OF_THE_ITERATION},
            converged=joint.converged and levels.converged,
            freedom=levels.freedom + sum(smooth.edf for smooth in joint.smooths),
            terms=terms,
            point=np.append(levels.coefficients, point[width:]),
            stage=(regression, levels),
        )
        return _at_plain_total(problem, solution)

    def covariance(self, fitted: Fitted) -> Floats:
        overlap = penalised_solution(fitted).overlap
        assert overlap is not None
        return self.inner_fit(fitted).covariance + overlap.covariance

    def default_covariance(self, fitted: Fitted) -> Floats:
        return fitted.covariance

    def conditional_regression(self, fitted: Fitted) -> Regression:
        return JointIteration().conditional_regression(fitted)

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        yield from _of_smooths(fitted)
        yield from super().findings(fitted)


_OF_THE_ITERATION = (
    *("family", "coefficients", "eta", "history", "covariance", "dispersion", "loglik"),
    *("steps", "diverging", "collapsed"),
)


def joint_method(plan: Plan) -> Method:
    """The method for a plan that has smooth terms."""
    options = plan.options
    if options.method == "pooled":
        return JointWithoutLevels()
    by_credibility = options.variance == "robust" and options.family.link.multiplicative
    # A formula from mgcv gets mgcv's model, in which a multi-level factor is one more smooth.
    by_credibility &= any(knot_counts(term) is None for term in plan.formula.smooths)
    return CurvesThenLevels() if plan.formula.random and by_credibility else JointIteration()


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


def _joint(problem: Problem, regression: Regression, careful: bool) -> JointFit:
    smooths = [own.penalised for own in problem.smooths]
    robust = problem.plan.options.variance != "reml"
    return JointFit(regression, smooths, problem.terms, robust=robust, careful=careful)


def _thin_as_clusters(problem: Problem) -> tuple[Problem, list[int]]:
    """The problem that the smooth terms are fitted in, and the places of the groups that it has.

    A large factor that has a finer one within it cannot be eliminated, and its cost grows with the
    cube of its levels. Where the finer one is thin, as a policy is, the smooth terms need only
    allow for it as they would for clusters.
    """
    terms, regression = problem.terms, problem.regression
    kept = list(range(len(terms)))
    finest = max(kept, key=lambda at: terms[at].size)
    thin, rows = terms[finest], regression.observations
    holds_it = (
        term is not thin
        and term.size > WIDE_LEVELS
        and parent_map(thin.codes, thin.size, term.codes) is not None
        for term in terms
    )
    if thin.size * THIN < rows.rows or rows.singles is not None or not any(holds_it):
        return problem, kept
    kept.remove(finest)
    if regression.clusters is None:
        regression = estimate_clusters(regression, thin.codes, thin.size).discounted(regression)
    return replace(problem, regression=regression, groups=[problem.groups[at] for at in kept]), kept


def _solve(problem: Problem, *, levels_follow: bool) -> PenalisedSolution:
    options = problem.plan.options

    def attempt(careful: bool) -> PenalisedSolution:
        fit = _joint(problem, problem.regression, careful)
        return solve_joint(fit, options.tol, int(options.max_iter), levels_follow=levels_follow)

    return retry_with_exact_design(attempt)


def _at_plain_total(problem: Problem, solution: PenalisedSolution) -> Solution:
    """Under the default, the solution at the total of the fit of the ordinary terms alone."""
    regression, family = problem.regression, solution.family
    only_classic = not problem.terms and all(smooth.classic for smooth in problem.smooths)
    robust = problem.plan.options.variance == "robust" and family.link.multiplicative
    balances = getattr(family, "variance_power", 0) == 1
    if not robust or only_classic or balances or regression.level_is_tied:
        return solution
    # The fitted family may have a variance function where the given one had none yet.
    free = Restrictions.none(regression.mean.design.width)
    own = family if regression.glm(family) else regression.family
    plain = fit_plain(replace(regression, family=own, restrictions=free), 100, collapse=False)
    return solution.scaled(
        total_shift(regression, plain, np.exp(solution.eta)), regression.mean.constant
    )


def _of_smooths(fitted: Fitted) -> Iterator[Finding]:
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
