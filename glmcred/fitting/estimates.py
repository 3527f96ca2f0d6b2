"""A fit's estimates and measures of fit, under statsmodels' names where it has them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtr

from glmcred._arrays import Floats
from glmcred.expressions.evaluate import numbers
from glmcred.families.base import Family
from glmcred.fitting.intervals import family_intervals, variance_intervals
from glmcred.fitting.tabulate import coefficient_frame, named_estimates
from glmcred.methods.base import Likelihood
from glmcred.methods.fitted import Fitted
from glmcred.solvers.regression import Solution
from glmcred.tariff.tables import normal_quantile


class Estimates:
    """The statistical side of a `Fit`."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def family(self) -> Family:
        """The family at its maximum-likelihood parameters, such as `power` or `theta`."""
        return self._fitted.family

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self._fitted.regression.observations.rows

    @property
    def params(self) -> pd.Series:
        """The coefficients on the link's scale, without aliased ones. The zero part's come last."""
        return self._unadjusted["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`.

        They are `bse_adjusted`, except under the iteration with a textbook estimator of the
        variances, such as variance="reml". There they are `bse_unadjusted`.

        A GLM's use expected information and Pearson's dispersion, as R's `glm` does; the dispersion
        of Poisson and binomial is 1. Other families use observed information.
        """
        return self._errors(None)

    @property
    def bse_adjusted(self) -> pd.Series:
        """Standard errors that allow for the uncertainty of the level relativities."""
        return self._errors(True)

    @property
    def bse_unadjusted(self) -> pd.Series:
        """The standard errors of the iteration's last GLM, which takes the levels as known."""
        return self._errors(False)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        errors = self.bse
        return self.params / errors.where(errors > 0)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient, from the normal distribution."""
        return 2 * ndtr(-self.tvalues.abs())

    def cov_params(self, *, adjusted: bool | None = None) -> pd.DataFrame:
        """The covariance of the coefficients.

        Args:
            adjusted: True for that of `bse_adjusted`, and False for that of `bse_unadjusted`. By
                default it is that of `bse`.

        Returns:
            A square table, with the names of `params` on both sides.
        """
        solution, names = self._solution_with(adjusted), self.params.index
        assert solution.covariance is not None
        designs = [design for design, *_ in named_estimates(self._fitted.problem, solution)]
        naming = block_diag(*(d.expand(np.eye(len(d.kept)))[d.kept] for d in designs))
        covariance = naming @ np.nan_to_num(solution.covariance) @ naming.T
        unknown = np.isnan(np.diag(solution.covariance))
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        return pd.DataFrame(covariance, names, names)

    def conf_int(self, alpha: float = 0.05, *, adjusted: bool | None = None) -> pd.DataFrame:
        """Wald intervals of the coefficients.

        Args:
            alpha: The chance that an interval misses: 0.05 for 95% intervals.
            adjusted: True to use `bse_adjusted`, and False to use `bse_unadjusted`. By default
                `bse` is used.

        Returns:
            One row per coefficient, with the lower limit in column 0 and the upper in column 1.
        """
        margin = normal_quantile(alpha) * self._errors(adjusted)
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each of `variances` with its profile-likelihood interval.

        Args:
            alpha: The chance that an interval misses.

        Returns:
            One row per variance, with the columns `estimate`, `lower` and `upper`.
        """
        return variance_intervals(self._fitted, alpha)

    def family_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each estimated parameter of the family, such as Tweedie's power, with its interval.

        Args:
            alpha: The chance that an interval misses.

        Returns:
            One row per parameter, with the columns `estimate`, `lower` and `upper`.
        """
        return family_intervals(self._fitted, alpha)

    @property
    def aliased(self) -> list[str]:
        """The columns dropped because earlier ones explain them."""
        return self._fitted.problem.design.aliased

    @property
    def dispersion(self) -> float:
        """The dispersion behind the standard errors: Pearson's in a GLM, and 1 if there is none."""
        return self._fitted.dispersion

    @property
    def scale(self) -> float:
        """`dispersion`, under statsmodels' name."""
        return self.dispersion

    @property
    def variances(self) -> pd.Series:
        """The variance of each random term, parents first. A slope's is named as "class[year]"."""
        return self._fitted.variances

    @property
    def correlations(self) -> pd.Series:
        """The correlations within each term that has slopes, by pair of variance names."""
        by_pair = {}
        for group, term in zip(self._fitted.groups, self._fitted.solution.terms, strict=True):
            names, spread = group.variance_names, np.sqrt(np.diag(term.covariance))
            for a, b in zip(*np.triu_indices(len(names) * group.term.correlated, 1), strict=True):
                both = spread[a] * spread[b]
                by_pair[names[a], names[b]] = term.covariance[a, b] / both if both else np.nan
        return pd.Series(by_pair, dtype=float)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, of the kind that `loglik_kind` names; NaN if it has no maximum.

        It is at the maximum-likelihood dispersion, so it differs from statsmodels' for Gamma and
        Tweedie. A GLM that fits the response exactly has no dispersion, and so no maximum.
        """
        fitted, solution = self._fitted, self._fitted.solution
        if fitted.exact:
            return np.nan
        if solution.loglik is not None:
            return solution.loglik
        return self.family.loglik(fitted.observations, solution.eta, solution.zeta)

    @property
    def llf(self) -> float:
        """`loglik`, under statsmodels' name."""
        return self.loglik

    @property
    def loglik_kind(self) -> Likelihood:
        """Whether `loglik` is exact, restricted (REML), marginal over the levels or conditional."""
        return self._fitted.method.likelihood(self._fitted.options)

    @property
    def edf(self) -> float:
        """Effective degrees of freedom: the coefficients, and the levels as far as they count."""
        return self._fitted.edf

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: the rows less `edf`."""
        return self.nobs - self.edf

    @property
    def aic(self) -> float:
        """−2 loglik + 2 × the number of parameters, of which a dispersion is one.

        A conditional fit counts `edf`, which is slightly high where a covariate goes with the
        levels. Compare it only between fits of the same `loglik_kind`.
        """
        return -2 * self.loglik + 2 * self._parameters

    @property
    def bic(self) -> float:
        """Like `aic`, with the log of the number of rows in place of 2."""
        return -2 * self.loglik + float(np.log(self.nobs)) * self._parameters

    @cached_property
    def deviance(self) -> float:
        """The deviance at unit dispersion, given the level relativities."""
        solution = self._fitted.solution
        return solution.family.deviance(self._fitted.observations, solution.eta, solution.zeta)

    @cached_property
    def actual_over_expected(self) -> float:
        """The total response over the total fitted, before any grouping or balancing."""
        rows = self._fitted.regression.observations
        return float(rows.weighted_rate.sum() / (rows.weight @ self._fitted.rates()))

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response of each row fitted: a total over its exposure, if it has one.

        These are the model's own values, before any grouping, balancing or control.
        """
        fitted = self._fitted
        fitted.single_rows("fitted values")
        values: Floats = fitted.rates()
        table, exposure = fitted.portfolio.table, fitted.portfolio.roles.exposure
        if exposure is not None:
            values = values * numbers(exposure, table)
        return pd.Series(values, fitted.portfolio.kept if table.index is None else table.index)

    def _solution_with(self, adjusted: bool | None) -> Solution:
        fitted = self._fitted
        if adjusted is None:
            return fitted.shown
        return (
            replace(fitted.solution, covariance=fitted.covariance) if adjusted else fitted.solution
        )

    def _errors(self, adjusted: bool | None) -> pd.Series:
        return coefficient_frame(self._fitted.problem, self._solution_with(adjusted))["se"].rename(
            None
        )

    @cached_property
    def _unadjusted(self) -> pd.DataFrame:
        return coefficient_frame(self._fitted.problem, self._fitted.solution)

    @property
    def _parameters(self) -> float:
        """The number that the likelihood was maximised over."""
        solution = self._fitted.solution
        shape = len(solution.family.free)
        if self.loglik_kind in ("marginal", "restricted"):
            return solution.freedom + shape + len(self._fitted.problem.pattern.effects.entries)
        return self.edf + shape
