"""Regression with no random terms: the formula has none, or they are left out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from scipy.special import chdtri

from glmcred._arrays import Floats
from glmcred._messages import Finding
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.checks import refuse_slopes
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.portfolio.options import DEFAULT_VARIANCE, Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.glm.plain import finish, fit_plain
from glmcred.solvers.likelihood.intervals import Limits
from glmcred.solvers.regression import Solution


class NoLevels(Method):
    """A GLM, or maximum likelihood for a family that is no GLM's."""

    name = "glm"
    treatment: Treatment = "left out"
    takes_levels_as_known = True

    def description(self, options: Options) -> str:
        return "regression with no random terms"

    def check(self, plan: Plan) -> None:
        """Any formula will do."""

    def estimate(self, problem: Problem) -> Solution:
        regression = problem.regression
        return finish(regression, fit_plain(regression, int(problem.plan.options.max_iter)))

    def likelihood(self, options: Options) -> Likelihood:
        return "exact"

    def covariance(self, fitted: Fitted) -> Floats:
        assert fitted.solution.covariance is not None
        return fitted.solution.covariance

    def variance_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        if "residual" not in fitted.variances:
            return []
        fitted.need_dispersion("an interval")
        variance = fitted.dispersion
        if "dispersion" not in fitted.options.family.free:
            return [(variance, variance)]
        freedom = fitted.regression.observations.rows - fitted.edf
        low, high = variance * freedom / chdtri(freedom, [alpha / 2, 1 - alpha / 2])
        return [(low, high)]

    def ignored_options(self, plan: Plan) -> list[str]:
        # With variance="ml" it is the smaller model of a likelihood-ratio test, as asked.
        ignored = super().ignored_options(plan)
        return [name for name in ignored if name != "variance" or plan.options.variance != "ml"]

    def own_options(self, options: Options) -> Options:
        return replace(options, variance=DEFAULT_VARIANCE, hierarchy="joint")


class LeftOut(NoLevels):
    """The ordinary terms alone, so that all the levels of a multi-level factor are pooled."""

    name = "pooled"

    def description(self, options: Options) -> str:
        return "pooled: the multi-level factors are left out"

    def check(self, plan: Plan) -> None:
        if plan.options.variance == "moments":
            refuse_slopes(plan)

    def own_options(self, options: Options) -> Options:
        return replace(super().own_options(options), groups={})

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        if fitted.options.groups:
            yield Finding("No rating groups are cut, since the multi-level factors are left out.")
