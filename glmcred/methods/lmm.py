"""The Gaussian family with random terms: the exact linear mixed model."""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.linalg.elimination import Pattern
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.checks import check_replicated, refuse_slopes
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.likelihood.gaussian import fit_gaussian, linear_model
from glmcred.solvers.likelihood.intervals import (
    FAR,
    Limits,
    peak_profile,
    positive_theta,
    term_limits,
)
from glmcred.solvers.likelihood.profile import LikelihoodProfile, lmm_surface
from glmcred.solvers.regression import Solution
from glmcred.tariff.tables import normal_quantile


class LinearMixed(Method):
    """REML, maximum likelihood or moments. Bühlmann-Straub is its simplest case."""

    name = "lmm"
    treatment: Treatment = "random"

    def description(self, options: Options) -> str:
        return f"linear mixed model, variances by {options.variance_in_words}"

    def ignored_options(self, plan: Plan) -> list[str]:
        return ["hierarchy", "accelerate", "tol"]

    def check(self, plan: Plan) -> None:
        if plan.options.variance == "moments":
            refuse_slopes(plan)
        if not plan.options.family.link.additive:
            raise ModelError("method='lmm' is the gaussian family's. Use 'iterative' or 'laplace'.")

    def estimate(self, problem: Problem) -> Solution:
        check_replicated(problem, "Give rows by policy or by period.")
        options = problem.plan.options
        return fit_gaussian(
            problem.regression,
            problem.pattern,
            problem.chains,
            options.variance,
            int(options.max_iter),
        )

    def likelihood(self, options: Options) -> Likelihood:
        return "marginal" if options.variance == "ml" else "restricted"

    def covariance(self, fitted: Fitted) -> Floats:
        assert fitted.solution.covariance is not None
        return fitted.solution.covariance

    def remarks(self, fitted: Fitted) -> list[str]:
        return remarks_on_size(fitted.problem.pattern)

    def variance_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        pattern, scale = fitted.problem.pattern, fitted.dispersion
        relative = term_limits(
            pattern,
            positive_theta(pattern.effects, fitted.solution.point),
            lambda *given: (_profile(fitted, *given), 0),
            normal_quantile(alpha),
        )
        limits = [(low * scale, high * scale) for low, high in relative]
        return limits + self.family_limits(fitted, alpha)

    def family_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        pattern = fitted.problem.pattern
        profile = _profile(fitted, pattern, positive_theta(pattern.effects, fitted.solution.point))
        logs = profile.limits(len(profile.point) - 1, normal_quantile(alpha), -FAR, FAR)
        low, high = np.exp(logs) ** 2 * fitted.dispersion
        return [(low, high)]


def remarks_on_size(pattern: Pattern) -> list[str]:
    """What a summary must say of a fit whose crossed levels were solved iteratively."""
    if not pattern.approximate:
        return []
    return [
        "The crossed levels are many, so they were solved iteratively. The log-likelihood, the "
        "variances, the degrees of freedom and the levels' standard errors are approximate."
    ]


def _profile(fitted: Fitted, pattern: Pattern, theta: Floats) -> LikelihoodProfile:
    variance, unit = fitted.options.variance, float(np.sqrt(fitted.dispersion))
    model = linear_model(fitted.problem.regression, pattern, reml=variance != "ml")
    if variance != "moments":
        return LikelihoodProfile(lmm_surface(model, unit), np.append(theta, 0.0))
    return peak_profile(model, unit)
