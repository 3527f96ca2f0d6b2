"""The generalised linear mixed model, by Laplace's approximation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import Finding
from glmcred.errors import ModelError
from glmcred.linalg.elimination import Pattern
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.checks import check_varies_within, has_spread, refuse_slopes
from glmcred.methods.fitted import Fitted
from glmcred.methods.lmm import remarks_on_size
from glmcred.methods.problem import Problem
from glmcred.methods.starting import from_plain_fit
from glmcred.methods.tails import of_heavy_tail
from glmcred.methods.zero_levels import of_missing_zero_levels
from glmcred.portfolio.options import DEFAULT_VARIANCE, Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.credibility.new_levels import with_new_levels
from glmcred.solvers.likelihood.glmm import fit_laplace, starting_weights
from glmcred.solvers.likelihood.intervals import (
    Limits,
    positive_theta,
    term_limits,
)
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.likelihood.profile import LikelihoodProfile, laplace_surface
from glmcred.solvers.regression import Regression, Solution
from glmcred.tariff.tables import normal_quantile


class MarginalLikelihood(Method):
    """Normal effects on the link's scale, integrated out. This is the model of glmmTMB."""

    name = "laplace"
    treatment: Treatment = "random"

    def description(self, options: Options) -> str:
        return "laplace: marginal likelihood by Laplace's approximation"

    def check(self, plan: Plan) -> None:
        options = plan.options
        if not options.family.has_likelihood:
            raise ModelError(
                f"The {options.family.name} family has no likelihood, which method='laplace' and "
                "random slopes need. Use negative_binomial, or method='iterative'."
            )
        if options.variance == "moments":
            refuse_slopes(plan)
        if options.variance == "moments" or options.hierarchy != "joint":
            raise ModelError(
                "variance='moments' and hierarchy='stepwise' belong to method='iterative'; "
                "'laplace' estimates all variances together by maximum likelihood."
            )

    def estimate(self, problem: Problem) -> Solution:
        def mixed(regression: Regression, start: Solution) -> Solution:
            steps = int(problem.plan.options.max_iter)
            solution = fit_laplace(
                regression,
                problem.pattern,
                problem.chains,
                start,
                steps,
                prices_only=problem.prices_only,
            )
            if solution is None:
                raise ModelError(
                    "The random effects have no mode under this family, so Laplace's approximation "
                    "fails. Try method='iterative' or another family."
                )
            return with_new_levels(regression, problem.terms, problem.chains, solution)

        if has_spread(problem.regression.family):
            check_varies_within(problem, claims_only=True)
        return from_plain_fit(self, problem, mixed)

    def likelihood(self, options: Options) -> Likelihood:
        return "marginal"

    def covariance(self, fitted: Fitted) -> Floats:
        assert fitted.solution.covariance is not None
        return fitted.solution.covariance

    def variance_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        def profiler(pattern: Pattern, theta: Floats) -> tuple[LikelihoodProfile, int]:
            model = _marginal(fitted, pattern)
            start = np.append(fitted.fixed_part, theta)
            return LikelihoodProfile(laplace_surface(model), start), model.theta.start

        pattern = fitted.problem.pattern
        theta = positive_theta(pattern.effects, fitted.solution.point)
        return term_limits(pattern, theta, profiler, normal_quantile(alpha))

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        yield from of_heavy_tail(fitted)
        yield from of_missing_zero_levels(fitted)

    def remarks(self, fitted: Fitted) -> list[str]:
        return [
            "A level that the fit has not seen is priced at the mean of the levels. The intercept "
            "is that of the median level.",
            *remarks_on_size(fitted.problem.pattern),
        ]

    def ignored_options(self, plan: Plan) -> list[str]:
        # Its variances are those of maximum likelihood, whatever is asked.
        return ["accelerate", "tol", *([] if plan.options.variance == "ml" else ["variance"])]

    def own_options(self, options: Options) -> Options:
        if options.family.link.additive:  # The linear mixed model runs, and takes these options.
            return options
        return replace(options, variance=DEFAULT_VARIANCE, hierarchy="joint")

    def dispersion(self, solution: Solution) -> float:
        return solution.family.parameters.get("dispersion", 1.0)

    def family_likelihood(self, fitted: Fitted) -> tuple[Laplace, Floats]:
        pattern = fitted.problem.pattern
        theta = positive_theta(pattern.effects, fitted.solution.point)
        return _marginal(fitted, pattern), np.append(fitted.fixed_part, theta)


def _marginal(fitted: Fitted, pattern: Pattern) -> Laplace:
    regression, solution = fitted.regression, fitted.solution
    model = Laplace(regression, solution.family, pattern)
    weights, _ = starting_weights(regression, pattern.effects, solution)
    model.typical = pattern.effects.typical(weights)
    return model
