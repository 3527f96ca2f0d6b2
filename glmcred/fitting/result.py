"""A fitted model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from msgspec import structs

from glmcred._arrays import Floats
from glmcred._files import PathLike
from glmcred._messages import listing, suggestion
from glmcred._text import Summary
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.fitting.estimate import (
    conditional_observations,
    estimate,
    fitted_exactly,
    fitted_rates,
)
from glmcred.fitting.findings import findings, without_estimate
from glmcred.fitting.problem import Problem
from glmcred.fitting.rules import recorded
from glmcred.fitting.tabulate import coefficient_frame, tabulate
from glmcred.solvers.plain import most_likely_dispersion
from glmcred.solvers.regression import Solution
from glmcred.solvers.restrictions import Restrictions
from glmcred.tariff.adjust import balanced
from glmcred.tariff.core import Tariff
from glmcred.tariff.tables import normal_quantile


class Fit:
    """The result of `glmcred.fit`. Where statsmodels has a name for a thing, so does this."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self._problem, self._solution = problem, solution
        self._flagged = without_estimate(problem, solution)
        self._findings = findings(problem, solution, self._flagged)

    @property
    def formula(self) -> str:
        return self._problem.plan.formula.text

    @property
    def method(self) -> str:
        """The method that ran; "glm" with no random terms, and "lmm" for the Gaussian family."""
        return self._problem.plan.method

    @cached_property
    def family(self) -> Family:
        """The family at its maximum-likelihood parameters, such as `power` or `theta`."""
        solution = self._solution
        if solution.loglik is not None or self._exact:
            return solution.family
        return most_likely_dispersion(solution.family, self._observations, solution.eta)

    @property
    def converged(self) -> bool:
        """False if a search stopped early, or a level has no finite estimate."""
        return self._solution.converged and not self._flagged

    @property
    def notes(self) -> list[str]:
        """Everything that was warned of, and some things that were not."""
        return [finding.text for finding in self._findings]

    @property
    def history(self) -> pd.DataFrame:
        """A row for each step; for a sweep, the largest change in log U and each variance."""
        names = {str(index): group.name for index, group in enumerate(self._problem.groups)}
        frame = pd.DataFrame(self._solution.history).rename(columns=names)
        label = "sweep" if self.method == "iterative" else "step"
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name=label))

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self._problem.regression.observations.rows

    @property
    def params(self) -> pd.Series:
        """The coefficients on the link's scale, without aliased ones. The zero part's come last."""
        return self._coefficients["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. Under the iteration they take the level relativities as known."""
        return self._coefficients["se"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        from scipy.special import ndtr

        return 2 * ndtr(-(self.params / self.bse.where(self.bse > 0)).abs())

    @cached_property
    def bse_adjusted(self) -> pd.Series:
        """Standard errors that allow for the uncertainty of the iteration's level relativities."""
        from glmcred.inference.adjusted import adjusted_covariance

        solution = replace(self._solution, covariance=adjusted_covariance(self))
        return coefficient_frame(self._problem, solution)["se"].rename(None)

    def conf_int(self, alpha: float = 0.05, *, adjusted: bool = False) -> pd.DataFrame:
        """Wald intervals of the coefficients, from `bse` or `bse_adjusted`: columns 0 and 1."""
        margin = normal_quantile(alpha) * (self.bse_adjusted if adjusted else self.bse)
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each variance with its interval."""
        from glmcred.inference.intervals import variance_intervals

        return variance_intervals(self, alpha)

    def family_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each estimated parameter of the family, such as Tweedie's power, with its interval."""
        from glmcred.inference.intervals import family_intervals

        return family_intervals(self, alpha)

    def residuals(self, kind: str = "deviance", *, seed: int = 0) -> Floats:
        """For each row fitted: "response", "pearson", "deviance" or randomised "quantile"."""
        from glmcred.inference.residuals import residuals

        return residuals(self, kind, seed)

    @property
    def aliased(self) -> list[str]:
        """The columns dropped because earlier ones explain them."""
        return self._problem.design.aliased

    @property
    def dispersion(self) -> float:
        """Behind the standard errors: Pearson's in a GLM, and 1 in a family that has none."""
        solution = self._solution
        if self.method == "laplace":
            return solution.family.parameters.get("dispersion", 1.0)
        return solution.dispersion

    @property
    def variances(self) -> pd.Series:
        """By random term, parents first. A slope's is named as "class[year]"."""
        found: dict[str, float] = {}
        if self.method != "fixed":
            for group, term in zip(self._problem.groups, self._solution.terms, strict=True):
                found |= zip(group.variance_names, np.diag(term.covariance), strict=True)
        if self._solution.family.link == "identity":
            found["residual"] = self.dispersion
        return pd.Series(found, dtype=float)

    @property
    def correlations(self) -> pd.Series:
        """Between the effects of each term with correlated slopes, by pair of variance names."""
        found = {}
        for group, term in zip(self._problem.groups, self._solution.terms, strict=True):
            names, spread = group.variance_names, np.sqrt(np.diag(term.covariance))
            for a, b in zip(*np.triu_indices(len(names) * group.term.correlated, 1), strict=True):
                both = spread[a] * spread[b]
                found[names[a], names[b]] = term.covariance[a, b] / both if both else np.nan
        return pd.Series(found, dtype=float)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, of the kind that `loglik_kind` names; NaN if it has no maximum."""
        solution = self._solution
        if self._exact:
            return np.nan
        if solution.loglik is not None:
            return solution.loglik
        return self.family.loglik(self._observations, solution.eta, solution.zeta)

    @property
    def loglik_kind(self) -> str:
        """ "exact"; "restricted" (REML); "marginal" over the levels; or "conditional" on them."""
        if self.method == "lmm":
            return "marginal" if self._problem.plan.options.variance == "ml" else "restricted"
        kinds = {"laplace": "marginal", "iterative": "conditional", "two_stage": "conditional"}
        return kinds.get(self.method, "exact")

    @property
    def edf(self) -> float:
        """Effective degrees of freedom: the coefficients, and the levels as far as they count."""
        solution = self._solution
        return solution.freedom + sum(term.freedom for term in solution.terms)

    @property
    def aic(self) -> float:
        """−2 loglik + 2 parameters, a dispersion among them. If conditional, it counts `edf`."""
        return -2 * self.loglik + 2 * self._parameters

    @property
    def bic(self) -> float:
        return -2 * self.loglik + float(np.log(self.nobs)) * self._parameters

    @cached_property
    def deviance(self) -> float:
        """At unit dispersion, given the level relativities."""
        solution = self._solution
        return solution.family.deviance(self._observations, solution.eta, solution.zeta)

    @cached_property
    def actual_over_expected(self) -> float:
        """The total response over the total fitted, before any grouping or balancing."""
        observations = self._problem.regression.observations
        expected = observations.weight @ fitted_rates(self._problem, self._solution)
        return float(observations.weighted_rate.sum() / expected)

    @cached_property
    def tariff(self) -> Tariff:
        """The tables to deploy."""
        problem, solution = self._problem, self._solution
        model = tabulate(problem, solution, self._flagged, self.converged, self.notes)
        if problem.rules.constraints or problem.rules.priors:
            steps = [*model.adjustments, *recorded(self.constraints, self.priors)]
            model = structs.replace(model, adjustments=steps)
        tariff, options = Tariff(model), problem.plan.options
        for term, count in options.groups.items() if self.method != "pooled" else ():
            tariff = tariff.with_groups(term, count)
        if options.balance or options.loss_ratio:
            observations = problem.regression.observations
            rates = tariff.predict(problem.portfolio.table)
            actual, target = float(observations.weighted_rate.sum()), options.loss_ratio or 1.0
            tariff = Tariff(balanced(tariff._model, rates, observations.weight, actual, target))
        return tariff

    @cached_property
    def constraints(self) -> pd.DataFrame:
        """For each constraint, whether it binds, and the deviance saved by a refit without it.

        Under "laplace" that is the marginal deviance, −2 × the log-likelihood.
        """
        problem = self._problem

        def deviance(solution: Solution) -> float:
            if solution.loglik is not None:
                return -2 * solution.loglik
            observations = conditional_observations(problem, solution)
            return solution.family.deviance(observations, solution.eta, solution.zeta)

        def refitted(restrictions: Restrictions) -> float:
            return deviance(
                estimate(problem, replace(problem.regression, restrictions=restrictions))
            )

        return problem.rules.constraint_table(self._solution, refitted, deviance(self._solution))

    @property
    def priors(self) -> pd.DataFrame:
        """For each prior, the posterior relativity, its 95% interval and the data's weight."""
        return self._problem.rules.prior_table(self._solution)

    def levels(self, term: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each level of a term: volume, observed, z, relativity and its interval."""
        terms = self.tariff._terms
        term = f"{term} (random)" if f"{term} (random)" in terms else term
        if term not in terms and self.method == "pooled":
            raise ModelError(
                f"There is no term {term!r}: method='pooled' leaves the random terms out."
                f"{suggestion(str(term), terms)} The terms are: {listing(terms, 20)}."
            )
        return self.tariff.table(term, alpha=alpha)

    def predict(
        self, data: Any, total: bool = False, *, unseen: str = "error", missing: str = "error"
    ) -> Floats:
        """The tariff's rate per unit of exposure for each row, in order; see `Tariff.predict`."""
        return self.tariff.predict(data, total, unseen=unseen, missing=missing)

    def summary(self) -> Summary:
        """The fit as text."""
        from glmcred.fitting.summary import summarise

        return summarise(self)

    def to_html(self, path: PathLike | None = None) -> str:
        """The report, as one self-contained page. It is also written to `path`, if given."""
        from glmcred.report.html import fit_report

        return fit_report(self, path)

    def to_statsmodels(self) -> Any:
        """The equivalent statsmodels GLM result, with the level relativities as its offset."""
        from glmcred.fitting.bridge import to_statsmodels

        return to_statsmodels(self)

    @cached_property
    def _exact(self) -> bool:
        return fitted_exactly(self._problem, self._solution)

    def _need_dispersion(self, purpose: str) -> None:
        if self._exact:
            raise ModelError(
                f"The response is fitted exactly, so there is no dispersion for {purpose}."
            )

    @cached_property
    def _observations(self) -> Observations:
        return conditional_observations(self._problem, self._solution)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        return coefficient_frame(self._problem, self._solution)

    @property
    def _parameters(self) -> float:
        """The number that the likelihood was maximised over."""
        solution = self._solution
        shape = len(solution.family.free)
        if self.loglik_kind in ("marginal", "restricted"):
            return solution.freedom + shape + len(self._problem.pattern.effects.entries)
        return self.edf + shape

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Fit {self.formula} ({self._solution.family.name}, {self.method}{state})>"

    def _repr_html_(self) -> str:
        from glmcred.fitting.summary import summarise_html

        return summarise_html(self)
