"""A solved problem: the interface through which the rest of the library reads a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, add_up
from glmcred._batched import take
from glmcred._lazy import cached_property
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.formula.groups import Group
from glmcred.methods.base import Method
from glmcred.methods.problem import Problem
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.solvers.glm.plain import most_likely_dispersion
from glmcred.solvers.regression import Regression, Solution


@dataclass(frozen=True, eq=False)
class Fitted:
    """A problem, the method that solved it and the solution. `fitted_of(fit)` gives a `Fit`'s."""

    problem: Problem
    method: Method
    solution: Solution

    @property
    def prices_only(self) -> bool:
        return self.problem.prices_only

    @property
    def plan(self) -> Plan:
        return self.problem.plan

    @property
    def options(self) -> Options:
        return self.problem.plan.options

    @property
    def portfolio(self) -> Portfolio:
        return self.problem.portfolio

    @property
    def groups(self) -> list[Group]:
        return self.problem.groups

    @cached_property
    def regression(self) -> Regression:
        """The regression under the fitted family, which may be simpler than the one asked for."""
        regression, family = self.problem.regression, self.solution.family
        return replace(
            regression, family=family, zero=regression.zero if family.has_zero_part else None
        )

    @property
    def scales_outside(self) -> bool:
        """Whether the level relativities multiply the rate from outside the predictor."""
        return self.method.scales_outside(self.solution.family)

    def level_effects(self) -> Floats:
        """The sum of the random intercepts in each record."""
        pairs = zip(self.problem.terms, self.solution.terms, strict=True)
        return add_up([take(found.effects[:, 0], term.codes) for term, found in pairs])

    def rates(self) -> Floats:
        """Each record's rate, as the tariff prices it before any adjustment."""
        rates = self.solution.family.mean(self.method.predictor(self), self.solution.zeta)
        return rates * np.exp(self.level_effects()) if self.scales_outside else rates

    @cached_property
    def observations(self) -> Observations:
        """The records whose distribution is the family's at `solution.eta` and `solution.zeta`."""
        if not self.scales_outside:
            return self.regression.observations
        return self.method.conditional_regression(self).observations

    @cached_property
    def family(self) -> Family:
        """The family at its maximum-likelihood parameters."""
        solution = self.solution
        if solution.loglik is not None or self.exact:
            return solution.family
        return most_likely_dispersion(solution.family, self.observations, solution.eta)

    @property
    def fixed_part(self) -> Floats:
        """The coefficients and the family's parameters, as a likelihood search holds them."""
        solution = self.solution
        return np.concatenate(
            [solution.coefficients, solution.zero_coefficients, self.family.pack()]
        )

    @property
    def dispersion(self) -> float:
        return self.method.dispersion(self.solution)

    @property
    def edf(self) -> float:
        return self.solution.freedom + sum(term.freedom for term in self.solution.terms)

    @property
    def variances(self) -> pd.Series:
        by_term: dict[str, float] = {}
        if self.method.treatment == "random":
            for group, term in zip(self.groups, self.solution.terms, strict=True):
                by_term |= zip(group.variance_names, np.diag(term.covariance), strict=True)
        if self.solution.family.link.additive:
            by_term["residual"] = self.dispersion
        return pd.Series(by_term, dtype=float)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, allowing for the uncertainty of the levels."""
        return self.method.covariance(self)

    @cached_property
    def shown(self) -> Solution:
        """The solution with the covariance that tables and summaries show unasked."""
        if self.prices_only:
            return self.solution
        return replace(self.solution, covariance=self.method.default_covariance(self))

    @cached_property
    def exact(self) -> bool:
        """Whether a GLM leaves no residual for its dispersion, so its likelihood has no peak."""
        solution, rows = self.solution, self.regression.observations
        family = solution.family
        if solution.loglik is not None or "dispersion" not in family.free:
            return False
        volume = float(rows.weight.sum())
        mean = abs(float(rows.weighted_rate.sum())) / volume
        squares = volume * mean ** (2 - (getattr(family, "variance_power", None) or 0))
        rounding = 1e-26 if family.link.additive else 1e-18
        return not solution.dispersion * rows.rows > rounding * squares

    def single_rows(self, purpose: str) -> Observations:
        """`observations`, for a calculation that needs the rows one by one."""
        if self.portfolio.summed:
            raise ModelError(
                f"This fit was made from an engine's sums, so it has no single rows for {purpose}. "
                "Fit a sample in memory instead."
            )
        return self.observations

    def need_dispersion(self, purpose: str) -> None:
        """Refuse a calculation that needs a dispersion, if the fit has none."""
        if self.exact:
            raise ModelError(
                f"The response is fitted exactly, so there is no dispersion for {purpose}."
            )
