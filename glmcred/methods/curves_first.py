"""The default method for a formula with smooth terms.

They are fitted in one model with the other terms, so that none stands in for another. They then go
into the offset, and the other terms get the very estimator that they would get without them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, add_up, parent_map
from glmcred._batched import take
from glmcred._messages import Finding
from glmcred.formula.kinds.smooth import knot_counts
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.joint_design import WIDE_LEVELS
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.fitted import Fitted
from glmcred.methods.iterative import Iterative, check_within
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
from glmcred.solvers.regression import Regression, Solution

_OF_THE_INNER_METHOD = (
    *("family", "coefficients", "eta", "history", "covariance", "dispersion", "loglik"),
    *("steps", "diverging", "collapsed"),
)


def smooth_method(plan: Plan) -> Method:
    """The method for a plan that has smooth terms."""
    options, formula = plan.options, plan.formula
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
    def name(self) -> str:
        return JointIteration.name

    @property
    def treatment(self) -> Treatment:
        return "random"

    def description(self, options: Options) -> str:
        inner = Iterative() if isinstance(self.inner, Iterative) else JointIteration()
        return inner.description(options)

    def check(self, plan: Plan) -> None:
        JointIteration().check(plan)

    def ignored_options(self, plan: Plan) -> list[str]:
        return [] if plan.formula.random else ["accelerate"]

    def likelihood(self, options: Options) -> Likelihood:
        return "conditional"

    def inner_problem(self, problem: Problem, regression: Regression) -> Problem:
        return replace(problem, regression=regression, smooths=(), starts=None)

    def estimate(self, problem: Problem) -> Solution:
        check_within(problem)
        setting = _setting(problem, problem.regression)
        joint = solve_smooths(problem, setting.regression, setting.terms, levels_follow=True)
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
            terms=terms,
            point=np.append(rest.coefficients, joint.point[len(rest.coefficients) :]),
            stage=(regression, rest),
        )
        return at_plain_total(problem, solution)

    def smooth_tests(self, fitted: Fitted) -> list[TermTest]:
        """A test of each smooth term."""
        regression, terms, _ = _setting(fitted.problem, fitted.regression)
        return tests_of_terms(fitted.problem, regression, terms)[: len(fitted.problem.smooths)]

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
        yield from super().findings(fitted)


class _Setting(NamedTuple):
    """The rows and the factors that the smooth terms are fitted with."""

    regression: Regression
    terms: list[RandomTerm]
    groups: list[int]
    """The places among the problem's groups of the first terms. A further one is the clusters'."""


def _setting(problem: Problem, regression: Regression) -> _Setting:
    """Thick clusters get effects of their own, and a thin factor may be taken as clusters."""
    terms, groups = problem.terms, list(range(len(problem.groups)))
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
