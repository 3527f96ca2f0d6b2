"""What every method must say of itself. A method is a way to treat the multi-level factors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Literal

from glmcred._arrays import Floats
from glmcred._messages import Finding
from glmcred.families.base import Family
from glmcred.methods.problem import Problem
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.likelihood.intervals import Limits, shape_limits
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.regression import Regression, Solution
from glmcred.tariff.tables import normal_quantile

if TYPE_CHECKING:
    from glmcred.methods.fitted import Fitted

Treatment = Literal["left out", "fixed", "random"]
Likelihood = Literal["exact", "restricted", "marginal", "conditional"]


class Method(ABC):
    """A method has no state. List a new one in `choice.METHODS` and in `options.MethodName`."""

    step: ClassVar[str] = "step"
    """What one row of the fit's history is called."""
    takes_levels_as_known: ClassVar[bool] = False
    """Whether its solution's covariance is that of a regression with the levels in the offset."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that `fit` takes and reports."""

    @property
    @abstractmethod
    def treatment(self) -> Treatment:
        """What becomes of the formula's multi-level factors."""

    @abstractmethod
    def description(self, options: Options) -> str:
        """The method in words, for the summary."""

    @abstractmethod
    def check(self, plan: Plan) -> None:
        """Refuse a formula or options that this method cannot fit, before any row is read."""

    @abstractmethod
    def estimate(self, problem: Problem) -> Solution:
        """Fit the problem."""

    @abstractmethod
    def likelihood(self, options: Options) -> Likelihood:
        """The kind of log-likelihood that the solution has."""

    @abstractmethod
    def covariance(self, fitted: Fitted) -> Floats:
        """The covariance of the coefficients, allowing for the uncertainty of the levels."""

    @abstractmethod
    def variance_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        """An interval for each of `fitted.variances`."""

    def default_covariance(self, fitted: Fitted) -> Floats:
        """The covariance behind the standard errors and intervals that are shown unasked."""
        assert fitted.solution.covariance is not None
        return fitted.solution.covariance

    def own_options(self, options: Options) -> Options:
        """The options, without any that belong to another method of a comparison."""
        return options

    def ignored_options(self, plan: Plan) -> list[str]:
        """The options of `fit` that have no effect on this method's fit of a plan."""
        return ["variance", "hierarchy", "accelerate", "tol"]

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        """What this method in particular has to tell the user."""
        return iter(())

    def remarks(self, fitted: Fitted) -> list[str]:
        """Sentences for the summary on how to read its figures."""
        return []

    def dispersion(self, solution: Solution) -> float:
        """The dispersion behind the standard errors."""
        return solution.dispersion

    def scales_outside(self, family: Family) -> bool:
        """Whether the level relativities multiply the rate from outside the predictor."""
        return False

    def predictor(self, fitted: Fitted) -> Floats:
        """The linear predictor that the tariff gives each record."""
        return fitted.solution.eta

    def conditional_regression(self, fitted: Fitted) -> Regression:
        """The regression of the ordinary terms, with the levels' effects taken as known."""
        regression, solution = fitted.regression, fitted.solution
        if not fitted.groups:
            return regression
        offset = solution.eta - regression.mean.at(solution.coefficients)
        return replace(regression, mean=regression.mean.shifted(offset))

    def family_likelihood(self, fitted: Fitted) -> tuple[Laplace, Floats]:
        """The likelihood whose profiles give the family's intervals, and the point at its peak."""
        return Laplace(self.conditional_regression(fitted), fitted.family), fitted.fixed_part

    def family_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        """An interval for each free parameter of the family."""
        return shape_limits(*self.family_likelihood(fitted), normal_quantile(alpha))
