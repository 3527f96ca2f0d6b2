"""Whether the claims have a heavier tail than the family's likelihood allows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glmcred._messages import Finding
from glmcred.errors import ModelWarning
from glmcred.families.base import ExponentialDispersion
from glmcred.families.zero_adjusted import ZeroAdjusted, positive_totals
from glmcred.methods.fitted import Fitted
from glmcred.solvers.glm.newton import Glm

_HARMLESS = 0.25
"""Pearson's dispersion may pass the likelihood's by this share, or by three standard errors."""


class Tail(NamedTuple):
    """Pearson's dispersion beside the likelihood's."""

    family: str
    pearson: float
    dispersion: float
    error: float
    """The relative standard error of Pearson's, were the family right."""

    def exceeds(self, errors: float, share: float = 0.0) -> bool:
        """Whether Pearson's is the larger by this many standard errors, and by this share."""
        return self.pearson > self.dispersion * (1 + max(share, errors * self.error))


def tail_of(fitted: Fitted) -> Tail | None:
    """The likelihood's dispersion rests on the small claims, and Pearson's on the large ones.

    A level's average varies as Pearson's says. Where that is far more than the likelihood expects,
    the excess is booked as variance between the levels.
    """
    solution = fitted.solution
    family, rows, eta = solution.family, fitted.regression.observations, solution.eta
    if isinstance(family, ZeroAdjusted):
        family, rows, eta = family.inner, positive_totals(rows), eta[rows.positive]
    dispersion = family.parameters.get("dispersion")
    if not isinstance(family, ExponentialDispersion) or dispersion is None:
        return None
    power = family.variance_power or 0.0
    glm = Glm(fitted.regression.mean.design, rows, family.link, power)
    pearson = glm.pearson(eta) / max(rows.rows - fitted.edf, rows.rows / 2)
    # Under the family, a squared Pearson residual has a variance of 2 plus the excess kurtosis.
    single = rows.singles or rows
    relative = np.average(np.exp((power - 2) * eta), weights=rows.weight)
    excess = power * (2 * power - 1) * dispersion * relative * single.sum(1 / single.volume)
    error = np.sqrt(2 * rows.rows + excess) / rows.rows
    return Tail(family.name, pearson, dispersion, float(error))


def of_heavy_tail(fitted: Fitted) -> Iterator[Finding]:
    if (tail := tail_of(fitted)) and tail.exceeds(3, _HARMLESS):
        yield Finding(
            f"The claims are heavier-tailed than the {tail.family} family: Pearson's dispersion is "
            f"{tail.pearson:.3g}, and the likelihood's only {tail.dispersion:.3g}. Under "
            "method='laplace' large claims are then mistaken for differences between levels, and "
            "the standard errors are too small. Use method='iterative', or cap the claims (cap).",
            ModelWarning,
        )
