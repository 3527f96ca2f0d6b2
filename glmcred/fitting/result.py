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
from glmcred._messages import Finding, listing, suggestion
from glmcred._text import Summary
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.fitting.findings import findings, without_estimate
from glmcred.fitting.intervals import family_intervals, variance_intervals
from glmcred.fitting.rules import Rules, recorded
from glmcred.fitting.tabulate import coefficient_frame, tabulate
from glmcred.methods.base import Likelihood
from glmcred.methods.fitted import Fitted
from glmcred.solvers.regression import Solution
from glmcred.solvers.restrictions import Restrictions
from glmcred.tariff.adjust import balanced
from glmcred.tariff.core import Tariff, model_of, terms_of
from glmcred.tariff.tables import normal_quantile


class Fit:
    """The result of `glmcred.fit`. Where statsmodels has a name for a thing, so does this."""

    def __init__(self, fitted: Fitted, rules: Rules) -> None:
        self._fitted, self._rules = fitted, rules
        self._problem, self._solution = fitted.problem, fitted.solution
        self._flagged = without_estimate(fitted)
        self._findings = findings(fitted, self._flagged)

    @property
    def formula(self) -> str:
        return self._problem.plan.formula.text

    @property
    def method(self) -> str:
        """The method that ran; "glm" with no random terms, and "lmm" for the Gaussian family."""
        return self._fitted.method.name

    @property
    def family(self) -> Family:
        """The family at its maximum-likelihood parameters, such as `power` or `theta`."""
        return self._fitted.family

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
        label = self._fitted.method.step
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
        solution = replace(self._solution, covariance=self._fitted.covariance)
        return coefficient_frame(self._problem, solution)["se"].rename(None)

    def conf_int(self, alpha: float = 0.05, *, adjusted: bool = False) -> pd.DataFrame:
        """Wald intervals of the coefficients, from `bse` or `bse_adjusted`: columns 0 and 1."""
        margin = normal_quantile(alpha) * (self.bse_adjusted if adjusted else self.bse)
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each variance with its interval."""
        return variance_intervals(self._fitted, alpha)

    def family_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each estimated parameter of the family, such as Tweedie's power, with its interval."""
        return family_intervals(self._fitted, alpha)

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
        return self._fitted.dispersion

    @property
    def variances(self) -> pd.Series:
        """By random term, parents first. A slope's is named as "class[year]"."""
        return self._fitted.variances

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
        if self._fitted.exact:
            return np.nan
        if solution.loglik is not None:
            return solution.loglik
        return self.family.loglik(self._fitted.observations, solution.eta, solution.zeta)

    @property
    def loglik_kind(self) -> Likelihood:
        """ "exact"; "restricted" (REML); "marginal" over the levels; or "conditional" on them."""
        return self._fitted.method.likelihood(self._fitted.options)

    @property
    def edf(self) -> float:
        """Effective degrees of freedom: the coefficients, and the levels as far as they count."""
        return self._fitted.edf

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
        return solution.family.deviance(self._fitted.observations, solution.eta, solution.zeta)

    @cached_property
    def actual_over_expected(self) -> float:
        """The total response over the total fitted, before any grouping or balancing."""
        observations = self._problem.regression.observations
        expected = observations.weight @ self._fitted.rates()
        return float(observations.weighted_rate.sum() / expected)

    @cached_property
    def tariff(self) -> Tariff:
        """The tables to deploy."""
        problem = self._problem
        model = tabulate(self._fitted, self._flagged, self.converged, self.notes)
        if self._rules.constraints or self._rules.priors:
            steps = [*model.adjustments, *recorded(self.constraints, self.priors)]
            model = structs.replace(model, adjustments=steps)
        tariff, options = Tariff(model), problem.plan.options
        for term, count in options.groups.items() if not self._pooled else ():
            tariff = tariff.with_groups(term, count)
        if options.balance or options.loss_ratio:
            observations = problem.regression.observations
            rates = tariff.predict(problem.portfolio.table)
            actual, target = float(observations.weighted_rate.sum()), options.loss_ratio or 1.0
            tariff = Tariff(balanced(model_of(tariff), rates, observations.weight, actual, target))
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
            observations = replace(self._fitted, solution=solution).observations
            return solution.family.deviance(observations, solution.eta, solution.zeta)

        def refitted(restrictions: Restrictions) -> float:
            regression = replace(problem.regression, restrictions=restrictions)
            return deviance(self._fitted.method.estimate(replace(problem, regression=regression)))

        return self._rules.constraint_table(self._solution, refitted, deviance(self._solution))

    @property
    def priors(self) -> pd.DataFrame:
        """For each prior, the posterior relativity, its 95% interval and the data's weight."""
        return self._rules.prior_table(self._solution)

    def levels(self, term: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each level of a term: volume, observed, z, relativity and its interval."""
        terms = terms_of(self.tariff)
        term = f"{term} (random)" if f"{term} (random)" in terms else term
        if term not in terms and self._pooled:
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
        from glmcred.interop.statsmodels import to_statsmodels

        return to_statsmodels(self)

    @property
    def _pooled(self) -> bool:
        """Whether the formula has multi-level factors, and they are left out."""
        return bool(self._problem.plan.formula.random and not self._problem.groups)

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


def fitted_of(fit: object) -> Fitted:
    """The inside of a fit, for the rest of the library."""
    if not isinstance(fit, Fit):
        raise ModelError(f"This takes a result of glmcred.fit, not a {type(fit).__name__}.")
    return fit._fitted


def findings_of(fit: Fit) -> list[Finding]:
    """A fit's notes, each with the warning that it raised."""
    return fit._findings


def before_grouping(fit: Fit) -> Tariff:
    """The tariff in which each level still has its own credible relativity."""
    if not fit._fitted.options.groups:
        return fit.tariff
    return Tariff(tabulate(fit._fitted, fit._flagged, fit.converged, fit.notes))
