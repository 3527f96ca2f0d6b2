"""Any method, for a formula with smooth terms.

They are fitted in one model with the other terms, so that none stands in for another. They then go
into the offset, and the other terms get the very estimator that they would get without them. The
levels are in that model as the method treats them: random, fixed, or absent from the first of two
stages.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, add_up, parent_map
from glmcred._batched import take
from glmcred._messages import Finding
from glmcred.errors import ModelWarning
from glmcred.formula.kinds.smooth import knot_counts
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.joint_design import WIDE_LEVELS
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.fitted import Fitted
from glmcred.methods.fixed import Fixed
from glmcred.methods.iterative import ByCredibility, Iterative, TwoStage, check_within
from glmcred.methods.laplace import MarginalLikelihood
from glmcred.methods.penalised import (
    JointIteration,
    at_plain_total,
    joint_method,
    of_smooths,
    penalised_solution,
    solve_smooths,
    tests_of_terms,
)
from glmcred.methods.plain import NoLevels
from glmcred.methods.problem import Problem
from glmcred.methods.staged import Staged
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.credibility.clusters import estimate_clusters
from glmcred.solvers.credibility.crossing import THIN
from glmcred.solvers.penalised.finishing import PenalisedSolution
from glmcred.solvers.penalised.joint import table_of
from glmcred.solvers.penalised.term_tests import TermTest
from glmcred.solvers.penalised.within_levels import is_absorbed
from glmcred.solvers.regression import Regression, Solution

_OF_THE_INNER_METHOD = (
    *("family", "coefficients", "eta", "history", "covariance", "dispersion"),
    *("steps", "diverging", "collapsed"),
)


def smooth_method(plan: Plan) -> Method:
    """The method for a plan that has smooth terms."""
    options, formula = plan.options, plan.formula
    if formula.random and options.method == "fixed":
        return CurvesFirst(Fixed())
    if formula.random and options.method == "two_stage":
        return CurvesFirst(TwoStage())
    if formula.random and options.method == "laplace" and not options.family.link.additive:
        return CurvesFirst(MarginalLikelihood())
    robust = options.variance == "robust" and options.family.link.multiplicative
    # A formula from mgcv gets mgcv's model, in which a multi-level factor is one more smooth.
    if (
        robust
        and options.method != "pooled"
        and any(knot_counts(term) is None for term in formula.smooths)
    ):
        if formula.random:
            return CurvesFirst(Iterative())
        if plan.cluster:
            return CurvesFirst(NoLevels())
    return joint_method(plan)


class CurvesFirst(Staged):
    """The smooth terms from the joint model, and then the inner method given them."""

    @property
    def _user(self) -> Method:
        """The method that the user knows it as."""
        return JointIteration() if type(self.inner) is NoLevels else self.inner

    @property
    def name(self) -> str:
        return self._user.name

    @property
    def treatment(self) -> Treatment:
        return self._user.treatment

    def description(self, options: Options) -> str:
        return self._user.description(options)

    def check(self, plan: Plan) -> None:
        JointIteration().check(plan)
        self.inner.check(plan)

    def ignored_options(self, plan: Plan) -> list[str]:
        of_curves = ("variance", "tol", "max_iter")
        return [name for name in self._user.ignored_options(plan) if name not in of_curves]

    def likelihood(self, options: Options) -> Likelihood:
        return "conditional"

    def inner_problem(self, problem: Problem, regression: Regression) -> Problem:
        return replace(problem, regression=regression, smooths=(), starts=None)

    def estimate(self, problem: Problem) -> Solution:
        if isinstance(self.inner, ByCredibility):
            check_within(problem)
        setting = self._setting(problem, problem.regression)
        joint = solve_smooths(
            problem, setting.regression, setting.terms, levels_follow=True, fixed=setting.fixed
        )
        assert joint.overlap is not None
        assert joint.point is not None
        spent = [0.0] * len(problem.groups)
        added: list[Floats] = [np.zeros(1)] * len(problem.groups)
        for position, at in enumerate(setting.groups):
            spent[at], added[at] = joint.overlap.spent[position], joint.overlap.variances[position]
        regression = _given_smooths(problem, joint)
        inner = replace(self.inner_problem(problem, regression), spent=spent)
        if isinstance(self.inner, Iterative):
            rest = self.inner.estimate_by_cell(inner)
        else:
            rest = self.inner.estimate(inner)
        terms = [
            replace(
                term,
                errors=np.sqrt(term.errors**2 + variances[:, None]),
                freedom=term.freedom * (1 - share),
            )
            for term, variances, share in zip(rest.terms, added, spent, strict=True)
        ]
        solution = replace(
            joint,
            **{name: getattr(rest, name) for name in _OF_THE_INNER_METHOD},
            converged=joint.converged and rest.converged,
            freedom=rest.freedom + sum(smooth.edf for smooth in joint.smooths),
            # A marginal likelihood would take the curves as known, and so match no other.
            loglik=None if isinstance(self.inner, MarginalLikelihood) else rest.loglik,
            terms=terms,
            point=np.append(rest.coefficients, joint.point[len(rest.coefficients) :]),
            stage=(regression, rest),
        )
        by_likelihood = isinstance(self.inner, Fixed | MarginalLikelihood)
        return solution if by_likelihood else at_plain_total(problem, solution)

    def _setting(self, problem: Problem, regression: Regression) -> _Setting:
        if isinstance(self.inner, Fixed):
            leaves = [problem.terms[chain[-1]] for chain in problem.chains]
            return _Setting(regression, leaves, [], fixed=True)
        return _setting(problem, regression, levels=not isinstance(self.inner, TwoStage))

    def predictor(self, fitted: Fitted) -> Floats:
        if isinstance(self.inner, Fixed):
            return self.inner.predictor(self.inner_fit(fitted))
        return fitted.solution.eta

    def dispersion(self, solution: Solution) -> float:
        return self.inner.dispersion(solution)

    def smooth_tests(self, fitted: Fitted) -> list[TermTest]:
        """A test of each smooth term."""
        regression, terms, _, fixed = self._setting(fitted.problem, fitted.regression)
        tests = tests_of_terms(fitted.problem, regression, terms, fixed=fixed)
        return tests[: len(fitted.problem.smooths)]

    def covariance(self, fitted: Fitted) -> Floats:
        overlap = penalised_solution(fitted).overlap
        assert overlap is not None
        return self.inner_fit(fitted).covariance + overlap.covariance

    def default_covariance(self, fitted: Fitted) -> Floats:
        return fitted.covariance

    def conditional_regression(self, fitted: Fitted) -> Regression:
        return JointIteration().conditional_regression(fitted)

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        yield from of_smooths(fitted)
        for term, factor in absorbed_terms(fitted).items():
            yield Finding(
                f"{term} cannot be estimated beside fixed effects of {factor}. It is the same in "
                "all the rows of a level, so each level's own relativity already holds it, and it "
                f"is left flat. To estimate both, make {factor} random.",
                ModelWarning,
            )
        yield from super().findings(fitted)


def absorbed_terms(fitted: Fitted) -> dict[str, str]:
    """Each smooth term that fixed levels leave nothing to estimate from, with their factor."""
    if fitted.method.treatment != "fixed":
        return {}
    leaves = [fitted.groups[chain[-1]] for chain in fitted.problem.chains]
    return {
        smooth.name: leaf.name
        for smooth in fitted.problem.smooths
        for leaf in leaves
        if is_absorbed(smooth.penalised, leaf.term)
    }


class _Setting(NamedTuple):
    """The rows and the factors that the smooth terms are fitted with."""

    regression: Regression
    terms: list[RandomTerm]
    groups: list[int]
    """The places among the problem's groups of the first terms. A further one is the clusters'."""
    fixed: bool = False


def _setting(problem: Problem, regression: Regression, *, levels: bool) -> _Setting:
    """Thick clusters get effects of their own, and a thin factor may be taken as clusters."""
    terms = problem.terms if levels else []
    groups = list(range(len(terms)))
    if (thin := _thin_within_large(terms, regression)) is not None:
        groups.remove(thin)
        if regression.clusters is None:
            clusters = estimate_clusters(regression, terms[thin].codes, terms[thin].size)
            regression = clusters.discounted(regression)
    terms = [terms[at] for at in groups]
    if regression.clusters and (thick := regression.clusters.with_effects(WIDE_LEVELS)):
        return _Setting(replace(regression, observations=thick[0]), [*terms, thick[1]], groups)
    return _Setting(regression, terms, groups)


def _thin_within_large(terms: list[RandomTerm], regression: Regression) -> int | None:
    """The place of a thin factor, such as the policy, that is nested in a large one.

    The large one could not then be eliminated, and would cost the cube of its levels.
    """
    rows = regression.observations
    if not terms or rows.singles is not None:
        return None
    finest = max(range(len(terms)), key=lambda at: terms[at].size)
    thin = terms[finest]
    large = (term for term in terms if term is not thin and term.size > WIDE_LEVELS)
    nested = (parent_map(thin.codes, thin.size, term.codes) is not None for term in large)
    return finest if thin.size * THIN >= rows.rows and any(nested) else None


def _given_smooths(problem: Problem, joint: PenalisedSolution) -> Regression:
    """The regression of the ordinary terms, with the smooth ones in its offset."""
    whole, smooths = problem.regression, [smooth.penalised for smooth in problem.smooths]
    assert joint.point is not None
    effects = [
        take(smooth.columns.by_unit(estimate.coefficients), smooth.columns.unit)
        for smooth, estimate in zip(smooths, joint.smooths, strict=True)
    ]
    ordinary = np.arange(len(joint.point)) < whole.mean.design.width
    return replace(
        whole,
        mean=whole.mean.shifted(add_up(effects)),
        restrictions=whole.restrictions.given(np.flatnonzero(ordinary), joint.point * ~ordinary),
        table=table_of(whole, smooths, problem.terms),
    )
