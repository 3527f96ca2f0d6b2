"""A regression as arrays, and what every method returns for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from glmcred._arrays import Bools, Floats, Ints
from glmcred.families.base import ExponentialDispersion, Family
from glmcred.families.observations import Observations
from glmcred.linalg.matrix import Predictor
from glmcred.solvers.glm.newton import Glm
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.restrictions import Restrictions

if TYPE_CHECKING:
    from glmcred.solvers.credibility.clusters import Clusters
    from glmcred.solvers.credibility.robust_step import RobustFit
    from glmcred.solvers.credibility.summed_table import SummedTable


@dataclass(frozen=True, eq=False)
class Regression:
    family: Family
    observations: Observations
    mean: Predictor
    zero: Predictor | None
    restrictions: Restrictions
    """On the coefficients of the mean."""
    clusters: Clusters | None = None
    """Those for which the rows are discounted already, through `observations.count`."""
    recount: Callable[[Ints, int], Observations | None] | None = None
    """With clusters: from a factor's codes and size, the rows as its levels count them."""
    table: SummedTable | None = None
    """With curves in the offset: the rows by all the inputs, those of the curves included."""

    @property
    def level_is_tied(self) -> bool:
        """Whether the rates cannot all be scaled: there is no intercept, or a rule bears on it."""
        constant, limits = self.mean.constant, self.restrictions
        tied = np.vstack([limits.rows, limits.prior_rows])[:, : len(constant)] @ constant
        return not self.mean.has_constant or bool(np.abs(tied).max(initial=0) > 1e-9)

    def glm(self, family: Family) -> Glm | None:
        """The GLM that `family` makes of this regression, if its variance function is known."""
        if not isinstance(family, ExponentialDispersion):
            return None
        if family.link.multiplicative and family.variance_power is None:
            return None
        return Glm(self.mean.design, self.observations, family.link, family.variance_power or 0.0)


@dataclass(frozen=True, eq=False)
class Solution:
    family: Family
    """With the parameters found. A GLM's dispersion stands apart, in `dispersion`."""
    coefficients: Floats
    zero_coefficients: Floats
    eta: Floats
    """By record, random effects included."""
    zeta: Floats | None
    converged: bool
    history: dict[str, list[float]]
    covariance: Floats | None = None
    """Of the coefficients, those of the mean first. None until the last step."""
    dispersion: float = 1.0
    """The scale behind the standard errors: Pearson's where a GLM has a free dispersion."""
    freedom: float = 0.0
    """The coefficients' degrees of freedom, less what constraints and priors supply."""
    loglik: float | None = None
    """None where it is the family's own at `eta`, which is found when asked for."""
    terms: list[TermEstimate] = field(default_factory=list)
    steps: list[RobustFit] = field(default_factory=list)
    """The last robust credibility step of each hierarchy, where the levels came from those."""
    point: Floats | None = None
    """Where the search ended: coefficients, packed family parameters, θ. An LMM has only θ."""
    point_covariance: Floats | None = None
    diverging: Bools | None = None
    """The records whose estimate runs off to infinity, where that was seen."""
    collapsed: str | None = None
    """Why `family` is simpler than the one asked for."""
    stage: tuple[Regression, Solution] | None = None
    """Where another method solved a simpler problem on the way: its regression and solution."""

    def scaled(self, shift: float, constant: Floats) -> Self:
        """With `shift` added to the predictor, through the coefficients that make a `constant`."""
        return replace(
            self, coefficients=self.coefficients + shift * constant, eta=self.eta + shift
        )
