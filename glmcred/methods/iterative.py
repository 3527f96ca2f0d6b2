"""The methods that fit a GLM and give the levels credibility on its residuals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from glmcred._arrays import Floats, chunks
from glmcred._messages import Finding, counted
from glmcred.errors import ModelError, ModelWarning
from glmcred.families.base import Family
from glmcred.methods.adjusted import adjusted_covariance
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.checks import check_replicated, check_varies_within, refuse_slopes
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.methods.starting import from_plain_fit
from glmcred.methods.steps import credibility_steps
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.credibility.averaging import FEW_LEVELS
from glmcred.solvers.credibility.hierarchy import standardise
from glmcred.solvers.credibility.iterative import Iteration, Schedule, given_relativities
from glmcred.solvers.credibility.pooling import PooledCells
from glmcred.solvers.credibility.robust_intervals import robust_limits, robust_statistic
from glmcred.solvers.credibility.within_variance import has_poisson_noise
from glmcred.solvers.glm.plain import fit_plain, simplest, unbounded
from glmcred.solvers.likelihood.intervals import (
    Limits,
    variance_limits,
)
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.likelihood.profile import LikelihoodProfile, lmm_surface
from glmcred.solvers.regression import Regression, Solution
from glmcred.tariff.tables import normal_quantile

_DOMINANT_SHARE = 0.4


class ByCredibility(Method):
    """What the iteration and the two-stage practice share."""

    treatment: Treatment = "random"
    takes_levels_as_known = True
    repeats: ClassVar[bool]
    """Whether the GLM is fitted again once the levels have their relativities."""

    def check(self, plan: Plan) -> None:
        family, slopes = plan.options.family, plan.formula.has_slopes
        if plan.options.variance == "moments" or not self.repeats:
            refuse_slopes(plan)
        if slopes or not family.link.multiplicative:
            cause = "random slopes" if slopes else f"the {family.name} family"
            raise ModelError(
                f"method={self.name!r} needs a log link and random intercepts. For {cause}, use "
                "method='laplace'."
            )

    def ignored_options(self, plan: Plan) -> list[str]:
        return [] if self.repeats else ["accelerate", "tol", "max_iter"]

    def likelihood(self, options: Options) -> Likelihood:
        return "conditional"

    def covariance(self, fitted: Fitted) -> Floats:
        solution = fitted.solution
        steps, known = solution.steps, solution.covariance
        whole = all(step.is_whole for step in steps) and not solution.family.has_zero_part
        joint = fitted.options.hierarchy == "joint"
        if steps and whole and self.repeats and joint:
            covariance = sum((step.added_covariance for step in steps), np.asarray(known))
            posteriors = [step.posterior.for_intervals for step in steps]
        else:
            covariance = adjusted_covariance(fitted, repeats=self.repeats)
            posteriors = [step.posterior for step in steps]
        if fitted.regression.level_is_tied or not (self.repeats and solution.family.proportional):
            return covariance
        # A few levels' errors are against their own mean, so the base rate is at that mean too.
        counts = [len(step.tree.parents[0]) for step in steps]
        pairs = zip(posteriors, counts, strict=True)
        spared = sum(
            estimate.variance(0) / count for estimate, count in pairs if count <= FEW_LEVELS
        )
        constant = np.zeros(len(covariance))
        constant[: len(solution.coefficients)] = fitted.regression.mean.constant
        return covariance - spared * np.outer(constant, constant)

    def default_covariance(self, fitted: Fitted) -> Floats:
        # The textbook estimators keep the textbook's standard errors.
        return fitted.covariance if fitted.solution.steps else super().default_covariance(fitted)

    def variance_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        """From the last iteration's linear mixed models."""
        limits, z = [], normal_quantile(alpha)
        if steps := fitted.solution.steps:
            return [robust_limits(step, tier, z) for step in steps for tier in range(step.tiers)]
        for step in credibility_steps(fitted, repeats=self.repeats):
            model = step.model(step.terms)
            peak = model.solution(model.maximise())
            unit = float(np.sqrt(peak.residual))
            profile = LikelihoodProfile(
                lmm_surface(model, unit), np.append(np.abs(peak.theta), 0.0)
            )
            scale = unit / float(peak.coefficients[0])
            limits += [variance_limits(profile, at, z, scale) for at in range(len(step.terms))]
        return limits

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        return _of_limiting(fitted) if fitted.solution.steps else _of_dominant_rows(fitted)

    def remarks(self, fitted: Fitted) -> list[str]:
        if fitted.solution.steps:
            return ["The intervals allow for the uncertainty of the levels and their variances."]
        return [
            "The standard errors take the level relativities as known. bse_adjusted allows for "
            "their uncertainty."
        ]

    def scales_outside(self, family: Family) -> bool:
        return not family.proportional

    def conditional_regression(self, fitted: Fitted) -> Regression:
        return given_relativities(fitted.regression, fitted.level_effects())

    def variance_statistics(self, fitted: Fitted) -> list[float]:
        """For each random term, the likelihood-ratio statistic for its having no variance."""
        if steps := fitted.solution.steps:
            return [robust_statistic(step, tier) for step in steps for tier in range(step.tiers)]
        return [
            statistic
            for step in credibility_steps(fitted, repeats=self.repeats)
            for statistic in step.statistics()
        ]

    def iteration(self, problem: Problem, regression: Regression) -> Iteration:
        options = problem.plan.options
        schedule = Schedule(
            options.variance,
            options.hierarchy == "stepwise",
            options.accelerate,
            options.tol,
            int(options.max_iter),
        )
        return Iteration(regression, problem.terms, problem.chains, schedule, problem.spent)


class Iterative(ByCredibility):
    """A GLM and a credibility step in turn, until the relativities settle."""

    name = "iterative"
    step = "sweep"
    repeats = True

    def description(self, options: Options) -> str:
        return f"iterative: a GLM and credibility in turn, variances by {options.variance_in_words}"

    def estimate(self, problem: Problem) -> Solution:
        check_within(problem)
        return self._iterate(problem)

    def estimate_by_cell(self, problem: Problem) -> Solution:
        """`estimate` for a problem that has been checked, on sums by cell where that is exact."""
        cells = PooledCells.of(problem.regression, problem.terms)
        if cells is None:
            return self._iterate(problem)
        groups = [
            replace(group, term=replace(group.term, codes=group.term.codes.take(cells.member)))
            for group in problem.groups
        ]
        summed = replace(problem, regression=cells.regression, groups=groups)
        return cells.by_record(self._iterate(summed))

    def _iterate(self, problem: Problem) -> Solution:
        return from_plain_fit(
            self, problem, lambda regression, start: self.iteration(problem, regression).run(start)
        )


class TwoStage(ByCredibility):
    """One GLM without the levels, and then one credibility step."""

    name = "two_stage"
    repeats = False

    def description(self, options: Options) -> str:
        variances = options.variance_in_words
        return f"two-stage: one GLM, then credibility once, variances by {variances}"

    def estimate(self, problem: Problem) -> Solution:
        check_within(problem)
        regression = problem.regression
        start = simplest(regression, problem.start(), lambda simpler: fit_plain(simpler, 100))
        if start.collapsed:
            zero = regression.zero if start.family.has_zero_part else None
            regression = replace(regression, family=start.family, zero=zero)
        return unbounded(self.iteration(problem, regression).once(start), start.diverging)

    def family_likelihood(self, fitted: Fitted) -> tuple[Laplace, Floats]:
        if fitted.solution.loglik is None:
            return super().family_likelihood(fitted)
        # The family's parameters were found before there were any relativities.
        return Laplace(fitted.regression, fitted.family), fitted.fixed_part


def check_within(problem: Problem) -> None:
    """Refuse rows that leave the credibility step no variance within levels."""
    regression = problem.regression
    known = has_poisson_noise(regression.family, regression.observations)
    if known and problem.plan.options.variance == "robust":
        check_varies_within(problem)
    else:
        check_replicated(problem, "Use method='laplace', or give rows by policy or by period.")


def _of_limiting(fitted: Fitted) -> Iterator[Finding]:
    limited = fitted.solution.steps[-1].limited
    if limited and limited.rows:
        largest = fitted.portfolio.describe_rows(limited.largest)
        yield Finding(
            f"In the credibility step, the largest {limited.rows:,} of "
            f"{counted(limited.claims, 'row')} with claims are limited, above all {largest}. Their "
            f"excess, {limited.excess:.1%} of the total, is spread over the levels, with more on "
            "any that credibly has more large claims. The ordinary factors see whole claims."
        )
    elif not limited and fitted.options.limits_claims:
        yield Finding(
            "There are too many claims to collect from the engine, so the credibility step could "
            "not limit the large ones. Cap them beforehand, or fit a sample.",
            ModelWarning,
        )


def _of_dominant_rows(fitted: Fitted) -> Iterator[Finding]:
    """The textbook within variance is a sum of squares, which a few large claims can swamp."""
    problem, solution, regression = fitted.problem, fitted.solution, fitted.problem.regression
    claims = int(np.count_nonzero(regression.observations.rate))
    if claims < 100:
        return
    eta, log_u = regression.mean.at(solution.coefficients), fitted.level_effects()
    squares = np.empty(len(eta))
    for run in chunks(len(eta)):
        records = standardise(regression, solution, eta[run], None, run)
        squares[run] = records.weight * (records.ratio - np.exp(log_u[run])) ** 2
        squares[run] += 0 if records.squares is None else records.squares
    few = min(max(claims // 200, 1), 10)
    worst = np.argpartition(squares, -few)[-few:]
    share = squares[worst].sum() / (squares.sum() or 1.0)
    # An engine's records are cells, and a large cell may rightly hold a large share.
    count = problem.portfolio.count
    if share > _DOMINANT_SHARE and (count is None or count[worst].sum() < 0.02 * count.sum()):
        rows = problem.portfolio.table.describe_rows(worst[np.argsort(-squares[worst])], every=True)
        yield Finding(
            f"A few rows dominate: {share:.0%} of the variance within levels comes from {rows}. "
            "The levels may get too little credibility. The default, variance='robust', limits "
            "large claims in the credibility step.",
            ModelWarning,
        )
