"""`cluster=`: any method, on rows that count as their share of independent evidence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats, Ints, combine
from glmcred._batched import row_wise, row_wise_parts
from glmcred._messages import Finding, counted
from glmcred.errors import DataWarning, ModelWarning
from glmcred.linalg.effects import RandomTerm
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.methods.staged import Staged
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.solvers.credibility.clusters import Clusters, estimate_clusters, holds, within
from glmcred.solvers.glm.plain import rough_glm
from glmcred.solvers.regression import Regression, Solution
from glmcred.table.table import Table

_TRUSTING = ("laplace", "fixed")
"""These take a Poisson's dispersion as 1, though a lasting risk adds to each row's own variance."""


@row_wise_parts(2)
def cluster_codes(table: Table, columns: Sequence[str]) -> tuple[Ints, int]:
    """Each row's cluster, and their number. A row with no value is a cluster of its own.

    Of rows that stay in an engine, each batch numbers its own clusters.
    """
    parts, sizes = [], []
    for column in columns:
        codes = table.key_codes(column).astype(np.intp)
        alone, size = np.flatnonzero(codes < 0), int(codes.max()) + 1
        codes[alone] = size + np.arange(len(alone))
        parts.append(codes)
        sizes.append(size + len(alone))
    cluster, members = combine(parts, sizes, len(table))
    return cluster, len(members[0])


def has_own_effect(codes: Ints, size: int, terms: Sequence[RandomTerm]) -> bool:
    """Whether the clusters are the levels of a multi-level factor, which then has their risk."""
    return any(
        within(codes, size, term.codes) and holds(codes, term.codes, term.size) for term in terms
    )


def with_clusters(
    plan: Plan, portfolio: Portfolio, regression: Regression, terms: Sequence[RandomTerm] = ()
) -> Regression:
    """The regression with its rows discounted for the plan's clusters, if it has any."""
    if not plan.cluster or portfolio.in_cells:
        return regression
    codes, size = cluster_codes(portfolio.rows, plan.cluster)
    if has_own_effect(codes, size, terms):
        return regression
    return estimate_clusters(regression, codes, size).discounted(regression)


def clusters_of(fitted: Fitted) -> Clusters | None:
    """A fit's clusters, if it has any whose rows were discounted."""
    stage = fitted.solution.stage
    return stage[0].clusters if stage and isinstance(fitted.method, Clustered) else None


class Clustered(Staged):
    """The inner method sees discounted rows. The rate level is then that of the whole book."""

    def inner_problem(self, problem: Problem, regression: Regression) -> Problem:
        options = replace(problem.plan.options, cluster=None)
        plan = replace(problem.plan, options=options, cluster=())
        portfolio = replace(problem.portfolio, observations=regression.observations, keys=())
        return replace(problem, plan=plan, portfolio=portfolio, regression=regression)

    def estimate(self, problem: Problem) -> Solution:
        whole = problem.regression
        regression = with_clusters(problem.plan, problem.portfolio, whole, problem.terms)
        if regression.clusters and whole.family.name == "poisson" and self.name in _TRUSTING:
            rows, dispersion = regression.observations, max(regression.clusters.dispersion, 1.0)
            assert rows.count is not None
            rows = replace(rows, count=rows.count / dispersion, cache={})
            regression = replace(regression, observations=rows)
        inner = self.inner_problem(problem, regression)
        solution = self.inner.estimate(inner)
        staged, family = replace(solution, stage=(regression, solution)), solution.family
        scalable = family.link.multiplicative and family.proportional and not whole.level_is_tied
        if regression.clusters is None or not scalable:
            return staged
        shift = regression.clusters.level_shift(Fitted(inner, self.inner, solution).rates())
        return staged.scaled(shift, whole.mean.constant)

    def predictor(self, fitted: Fitted) -> Floats:
        inner = self.inner_fit(fitted)
        return self.inner.predictor(inner) + (fitted.solution.eta - inner.solution.eta)

    def dispersion(self, solution: Solution) -> float:
        return self.inner.dispersion(solution)

    def conditional_regression(self, fitted: Fitted) -> Regression:
        return self.inner.conditional_regression(fitted)

    def covariance(self, fitted: Fitted) -> Floats:
        return self.inner_fit(fitted).covariance + self._correction(fitted)

    def default_covariance(self, fitted: Fitted) -> Floats:
        return self.inner.default_covariance(self.inner_fit(fitted)) + self._correction(fitted)

    def _correction(self, fitted: Fitted) -> Floats | float:
        """The discounts overstate the error of a term that varies within clusters.

        This is the sandwich that puts it right. It needs the covariance at known levels, so the
        likelihood methods and the families with a zero part keep the cautious errors.
        """
        clusters, solution, regression = clusters_of(fitted), fitted.solution, fitted.regression
        family, glm = solution.family, fitted.regression.glm(solution.family)
        if clusters is None or glm is None or not self.takes_levels_as_known:
            return 0.0
        if solution.diverging is not None or not solution.dispersion > 0:
            return 0.0
        known = solution
        while known.stage:
            known = known.stage[1]
        assert known.covariance is not None
        weight = glm.expected_curvature(solution.eta)
        weight = weight / regression.observations.repeated(np.ones_like(weight))
        # A fixed dispersion leaves out the lasting risk's part in one row's own variance.
        scale = 1.0 if "dispersion" in family.free else clusters.dispersion / known.dispersion
        excess = clusters.excess_variance(regression, weight, max(scale, 1.0))
        return known.covariance @ excess @ known.covariance / known.dispersion

    def findings(self, fitted: Fitted) -> Iterator[Finding]:
        yield from super().findings(fitted)
        column, clusters = fitted.options.cluster, clusters_of(fitted)
        if fitted.portfolio.in_cells:
            yield Finding(
                f"cluster={column!r} is ignored, since an engine has summed the rows. To allow "
                "for it, fit in memory.",
                ModelWarning,
            )
            return
        for name in fitted.plan.cluster:
            if gaps := int(np.sum(row_wise(Table.key_codes)(fitted.portfolio.rows, name) < 0)):
                yield Finding(
                    f"Column {name!r} is missing in {counted(gaps, 'row')}, and each is taken as "
                    "a cluster of its own.",
                    DataWarning,
                )
        if clusters is not None:
            yield Finding(
                f"The rows of one {column} share a lasting risk, so the book counts as "
                f"{1 / clusters.design_effect:.0%} of as many independent rows. The credibility, "
                "intervals and tests allow for that."
            )


_MATTERS = 1.25
"""From this design effect on, a 95% interval covers 92% of the time or less."""
_FEWEST = 20
"""A column with fewer values, whatever its name, holds kinds of policy and not their numbers."""
_CLEAR = 2.5
"""The standard errors by which rows must be alike: about one false alarm in 160 books."""


def of_repeated_keys(fitted: Fitted) -> Iterator[Finding]:
    """Warn if no cluster is named, and the rows of one policy or client are clearly alike."""
    portfolio, regression = fitted.portfolio, fitted.regression
    if fitted.options.cluster is not None or fitted.solution.diverging is not None:
        return
    for column in portfolio.keys:
        codes, size = cluster_codes(portfolio.table, [column])
        if not _FEWEST <= size < len(codes) or has_own_effect(codes, size, fitted.problem.terms):
            continue
        link = (regression.glm(regression.family) or rough_glm(regression)).link
        eta = np.log(fitted.rates()) if link.multiplicative else fitted.solution.eta
        clusters = estimate_clusters(regression, codes, size, eta)
        if clusters.evidence > _CLEAR and clusters.design_effect > _MATTERS:
            yield Finding(
                f"Column {column!r} repeats, and the rows of one value have like claims, so the "
                f"book is worth only {1 / clusters.design_effect:.0%} of as many independent rows. "
                "The credibility, intervals and tests take them as independent. Pass "
                f"cluster={column!r}.",
                ModelWarning,
            )
            return
