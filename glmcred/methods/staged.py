"""A method that prepares a simpler problem, and has another method solve it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

from glmcred._arrays import Floats
from glmcred._messages import Finding
from glmcred.families.base import Family
from glmcred.methods.base import Likelihood, Method, Treatment
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.likelihood.intervals import Limits
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.regression import Regression


class Staged(Method):
    """To the user it is the inner method, which also answers for the multi-level factors.

    Its solution keeps the inner method's regression and solution in `stage`.
    """

    def __init__(self, inner: Method) -> None:
        self.inner = inner

    @abstractmethod
    def inner_problem(self, problem: Problem, regression: Regression) -> Problem:
        """The problem that the inner method gets, given its regression."""

    def inner_fit(self, fitted: Fitted) -> Fitted:
        """The inner method's fit of its own problem."""
        assert fitted.solution.stage is not None
        regression, solution = fitted.solution.stage
        return Fitted(self.inner_problem(fitted.problem, regression), self.inner, solution)

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def step(self) -> str:  # type: ignore[override]
        return self.inner.step

    @property
    def treatment(self) -> Treatment:
        return self.inner.treatment

    @property
    def takes_levels_as_known(self) -> bool:  # type: ignore[override]
        return self.inner.takes_levels_as_known

    def description(self, options: Options) -> str:
        return self.inner.description(options)

    def check(self, plan: Plan) -> None:
        self.inner.check(plan)

    def ignored_options(self, plan: Plan) -> list[str]:
        return self.inner.ignored_options(plan)

    def likelihood(self, options: Options) -> Likelihood:
        return self.inner.likelihood(options)

    def variance_limits(self, fitted: Fitted, alpha: float) -> list[Limits]:
        return self.inner.variance_limits(self.inner_fit(fitted), alpha)

    def own_options(self, options: Options) -> Options:
        return self.inner.own_options(options)

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        return self.inner.findings(self.inner_fit(fitted))

    def remarks(self, fitted: Fitted) -> list[str]:
        return self.inner.remarks(self.inner_fit(fitted))

    def scales_outside(self, family: Family) -> bool:
        return self.inner.scales_outside(family)

    def family_likelihood(self, fitted: Fitted) -> tuple[Laplace, Floats]:
        return self.inner.family_likelihood(self.inner_fit(fitted))
