"""What a fit leaves unexplained, and how noisy that really is.

A gain assumes that rows are independent, and as variable as the family says. Neither holds where a
client has several rows, or where a term leans on a few large claims. So each term's gain is
measured against the noise that the residuals show along that very term, cluster by cluster. This is
Rao and Scott's correction by a design effect, and it only ever lowers a gain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import quietly
from glmcred.families.base import Family
from glmcred.methods.clustered import cluster_codes
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.solvers.penalised.working_response import WorkingResponse
from glmcred.solvers.regression import Regression


@dataclass(frozen=True, eq=False)
class Residuals:
    """By record, over the dispersion: the score of the predictor, and its information."""

    score: Floats
    weight: Floats
    unit: float = 1.0
    """The size of a large effect on the predictor's scale."""
    clusters: Ints | None = None
    repeats: Floats | None = None
    """The number of rows behind each record."""
    trusted: bool = False
    """Whether the family's variance is taken as it stands."""

    @classmethod
    def at(
        cls, response: WorkingResponse, eta: Floats, dispersion: float, clusters: Ints | None
    ) -> Residuals:
        """At a predictor, once it is balanced."""
        rows = response.whole.observations
        score, weight = response.slopes(eta).slope, response.weights(eta)
        # A predictor that does not balance would seem to lack every factor.
        if response.family.link.multiplicative and abs(short := score.sum() / weight.sum()) > 0.01:
            eta = eta + np.log1p(max(short, -0.9))
            score, weight = response.slopes(eta).slope, response.weights(eta)
        score, weight = (
            (score - weight * score.sum() / weight.sum()) / dispersion,
            weight / dispersion,
        )
        return cls(
            score, weight, response.unit, clusters, rows.count, has_known_noise(response, clusters)
        )

    def without(self, effect: Floats) -> Residuals:
        """What is left once a small effect, by record, joins the predictor."""
        return replace(self, score=self.score - self.weight * effect)

    def design_effect(self, cell: Ints, columns: Floats | None, covariance: Floats) -> float:
        """How many times noisier a fitted term's scores are than the family says; at least 1.

        Args:
            cell: Each record's cell.
            columns: Cells × the term's columns. None for a factor whose levels are the cells.
            covariance: The posterior covariance of its coefficients; the diagonal, for a factor.
        """
        if self.trusted:
            return 1.0
        size = len(covariance if columns is None else columns)
        weighted = covariance if columns is None else columns @ covariance
        leverage = weighted if columns is None else np.sum(weighted * columns, axis=1)
        if self.clusters is None:
            squares = self.score**2 if self.repeats is None else self.score**2 / self.repeats
            shown = leverage @ group_sum(cell, squares, size)
        else:
            shape = (int(self.clusters.max()) + 1, size)
            sums = sparse.csr_array((self.score, (self.clusters, cell)), shape)
            if columns is None:
                shown = leverage @ group_sum(sums.indices, sums.data**2, size)
            else:
                shown = np.sum(((sums.T @ sums) @ columns) * weighted)
        expected = leverage @ group_sum(cell, self.weight, size)
        return max(float(shown / expected), 1.0) if expected > 0 else 1.0


def limited_response(regression: Regression, family: Family, eta: Floats) -> WorkingResponse:
    """With large claims limited, so that one of them does not nominate its own corner."""
    with quietly():
        response = WorkingResponse(replace(regression, family=family), robust=True)
    response.family = family
    if response.has_large_claims:
        response.limit(eta, response.claims(eta).best_share())
    return response


def has_known_noise(response: WorkingResponse, clusters: Ints | None) -> bool:
    """Independent counts have, so that a table summed by cell is judged as its policies are."""
    counts = response.family.measure == "count" or response.family.link.bounded
    return response.whole.observations.singles is not None or (counts and clusters is None)


def clusters_in(plan: Plan, portfolio: Portfolio) -> Ints | None:
    """Each record's cluster, if the plan has any."""
    if not plan.cluster or portfolio.summed:
        return None
    return cluster_codes(portfolio.table, plan.cluster)[0]
