"""Multi-level factors as ordinary ones: every level is fully credible."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import Finding, counted, listing
from glmcred.errors import ModelWarning
from glmcred.methods.base import Method, Treatment
from glmcred.methods.checks import refuse_slopes
from glmcred.methods.fitted import Fitted
from glmcred.methods.plain import NoLevels
from glmcred.methods.problem import Problem
from glmcred.methods.starting import from_plain_fit
from glmcred.methods.zero_levels import of_missing_zero_levels
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan
from glmcred.solvers.glm.fixed_effects import fit_fixed_effects
from glmcred.solvers.regression import Regression, Solution


class Fixed(NoLevels):
    """A coefficient for each level, found without giving any level a column."""

    name = "fixed"
    treatment: Treatment = "fixed"
    takes_levels_as_known = False

    def description(self, options: Options) -> str:
        return "fixed: the multi-level factors are ordinary ones"

    def check(self, plan: Plan) -> None:
        refuse_slopes(plan)

    def ignored_options(self, plan: Plan) -> list[str]:
        return Method.ignored_options(self, plan)

    def estimate(self, problem: Problem) -> Solution:
        def mixed(regression: Regression, start: Solution) -> Solution:
            steps = int(problem.plan.options.max_iter)
            return fit_fixed_effects(
                regression,
                problem.terms,
                problem.chains,
                start,
                steps,
                prices_only=problem.prices_only,
            )

        return from_plain_fit(self, problem, mixed)

    def predictor(self, fitted: Fitted) -> Floats:
        # The solver sends a level with no claims far down, and the tariff prices it as its parent.
        return fitted.regression.mean.at(fitted.solution.coefficients) + fitted.level_effects()

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        yield from of_missing_zero_levels(fitted)
        design = fitted.problem.design
        unknown = np.isnan(np.diag(fitted.covariance))[: len(design.kept)]
        held = [design.names[at] for at in design.kept[unknown]]
        if held := [name for name in held if name != "Intercept"]:
            yield Finding(
                "Aliased with the levels of a multi-level factor, and held at the pooled fit's "
                f"values: {listing(held, 10)}.",
                ModelWarning,
            )
        for group, estimate in zip(fitted.groups, fitted.solution.terms, strict=True):
            if count := int(np.sum(estimate.z == 0)):
                yield Finding(
                    f"{counted(count, 'level')} of {group.name} had no claims, or no finite "
                    "estimate as a fixed effect. Such a level is flagged, and priced as its "
                    "parent.",
                    ModelWarning,
                )
