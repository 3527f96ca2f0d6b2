"""What the solvers ask of a distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._batched import additive, row_wise, row_wise_parts, with_totals
from glmcred.families.links import LOG, Link
from glmcred.families.observations import Observations


class Sensitivity(NamedTuple):
    """How one parameter ψ moves the log-likelihood l and its derivatives in the predictor η."""

    value: Floats | float
    """∂l/∂ψ: by record for the zero part's predictor, and summed for a shape parameter."""
    first: Floats
    """∂²l/∂η∂ψ by record."""
    second: Floats
    """∂³l/∂η²∂ψ by record."""


class ZeroSlopes(NamedTuple):
    """By record, the derivatives of the log-likelihood l that involve the zero part's ζ."""

    own: list[Floats]
    """∂l/∂ζ, ∂²l/∂ζ² and ∂³l/∂ζ³."""
    mixed: list[Floats]
    """∂²l/∂η∂ζ, ∂³l/∂η²∂ζ and ∂³l/∂η∂ζ²."""
    shapes: list[list[Floats]]
    """For each packed parameter ψ: ∂²l/∂ζ∂ψ, ∂³l/∂η∂ζ∂ψ and ∂³l/∂ζ²∂ψ. Empty if all are zero."""


class Curvatures(NamedTuple):
    """All that a step of Newton's method needs, for a family with at most one free parameter ψ."""

    loglik: float
    by_eta: list[Floats]
    """By record, ∂l/∂η and ∂²l/∂η²."""
    by_zeta: list[Floats]
    """∂l/∂ζ, ∂²l/∂ζ² and ∂²l/∂η∂ζ. Empty with no zero part."""
    by_shape: list[Floats]
    """∂l/∂ψ, ∂²l/∂ψ², ∂²l/∂η∂ψ and, with a zero part, ∂²l/∂ζ∂ψ. Empty with no ψ."""


GroupDerivatives = Callable[[Floats], tuple[float, list[Floats]]]
"""Given each group's shift in η: the log-likelihood, and by group its first three derivatives."""


_BY_BATCH: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("loglik", "deviance", "_normalise"), additive),
    **dict.fromkeys(("derivatives", "sensitivities", "curvatures", "_kernel"), with_totals),
    **dict.fromkeys(("moments", "standardised"), row_wise_parts(2)),
}


class Family(ABC):
    """A distribution of the response. Immutable: new parameter values make a new object.

    `eta` is the linear predictor per unit of volume, so it holds no log(exposure). `zeta` is the
    zero part's predictor, the logit of the probability of a zero, and None where there is no zero
    part. Log-likelihoods and their derivatives include each record's repeats.

    A parameter given to the constructor is held fixed. The others are `free`: the solvers move
    them through `pack` and `unpack`, on a scale that has no bounds.

    Only constructors, `name` and parameters are public. The methods serve the solvers.
    """

    name: str
    link: Link = LOG
    measure: ClassVar[Literal["count", "ratio", "total"]]
    """What the likelihood is of. Likelihoods of different things cannot be compared."""
    has_likelihood: ClassVar[bool] = True
    """False if only the variance is specified. `loglik` is then NaN."""
    has_zero_part: ClassVar[bool] = False
    proportional: ClassVar[bool] = True
    """Whether the mean is proportional to exp(eta) under the log link. A hurdle's is not."""

    def __init_subclass__(cls) -> None:
        """Whatever a family makes of the rows can be made batch by batch."""
        super().__init_subclass__()
        for name, mark in _BY_BATCH.items():
            if name in vars(cls):
                setattr(cls, name, mark(vars(cls)[name]))

    @property
    @abstractmethod
    def parameters(self) -> dict[str, float]:
        """The values known so far, by the constructor's names."""

    @property
    @abstractmethod
    def free(self) -> tuple[str, ...]:
        """The parameters to estimate, in the order of `pack`. `unpack` leaves them free."""

    @abstractmethod
    def pack(self) -> Floats:
        """The free parameters on their unbounded scale."""

    @abstractmethod
    def unpack(self, shape: Floats) -> Self:
        """This family with its free parameters at `shape`."""

    @abstractmethod
    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        """This family at starting values, best first, given a rough predictor of the mean."""

    def loosened(self, observations: Observations, eta: Floats) -> Self:
        """Where to start a larger model from: these estimates, unless they trap its search."""
        return self

    def simpler(self) -> list[tuple[Family, str]]:
        """The families that this one becomes at a boundary, each with the reason in words.

        Where this family has values, each has the values nearest to them.
        """
        return []

    def cautions(self, observations: Observations) -> list[str]:
        """What a user should know about these estimates, in sentences: one at its limit, say."""
        return []

    def claims_in(self, observations: Observations) -> float:
        """The number of claims behind the records, or the least that there can be."""
        if self.measure == "count":
            return float(observations.weighted_rate.sum())
        rows = observations.singles or observations
        with_claims = rows.sum((rows.rate != 0) * 1.0)
        # The volume of an average claim size is its number of claims.
        sizes = self.unsupported(np.zeros(1), np.ones(1))[0][0]
        return max(with_claims, float(rows.weight.sum())) if sizes else with_claims

    @abstractmethod
    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        """The rows that this distribution cannot produce, and what they are: "negative values"."""

    @abstractmethod
    def loglik(self, observations: Observations, eta: Floats, zeta: Floats | None) -> float:
        """The log-likelihood, constants included."""

    @abstractmethod
    def derivatives(
        self, observations: Observations, eta: Floats, zeta: Floats | None, order: int
    ) -> tuple[float, list[Floats]]:
        """The log-likelihood, and by record its first `order` derivatives in `eta` (2 or 3)."""

    def by_groups(
        self, observations: Observations, eta: Floats, group_sums: Callable[[Floats], Floats]
    ) -> GroupDerivatives | None:
        """`derivatives` for groups of records that move together, if the family has a short way."""
        return None

    @abstractmethod
    def sensitivities(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> list[Sensitivity]:
        """One for `zeta` if there is a zero part, then one for each packed parameter."""

    def curvatures(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> Curvatures | None:
        """A short cut for a regression with no random terms, if the family has one."""
        return None

    def zero_slopes(self, observations: Observations, eta: Floats, zeta: Floats) -> ZeroSlopes:
        """What random terms in the zero part need, if the family has one."""
        raise TypeError(f"The {self.name} family has no zero part.")

    @row_wise
    def mean(self, eta: Floats, zeta: Floats | None) -> Floats:
        """The expected response of one unit of volume: the tariff's rate."""
        return self.link.mean(eta)

    @abstractmethod
    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        """The mean and variance of the rate of a row of this volume."""

    def standardised(
        self, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        """The mean rate g, and the iteration's weight g² / Var(rate), up to a constant factor."""
        mean, variance = self.moments(volume, eta, zeta)
        return mean, mean**2 / variance

    @abstractmethod
    def deviances(self, observations: Observations, eta: Floats, zeta: Floats | None) -> Floats:
        """By record, twice the log-likelihood lost against the best predictor for that record."""

    @additive
    def deviance(self, observations: Observations, eta: Floats, zeta: Floats | None) -> float:
        """The deviance over the original rows."""
        return float(np.sum(self.deviances(observations, eta, zeta)))

    @abstractmethod
    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        """By record, P(Y < y) and P(Y ≤ y), for quantile residuals."""


class ExponentialDispersion(Family):
    """A family with Var(rate) = dispersion × V(mean) / volume, which IRLS can fit.

    Its free parameters are among "dispersion" and, for Tweedie, "power".
    """

    variance_power: float | None
    """p in V(mean) = mean^p: 0, 1, 2, 3 or Tweedie's. None for binomial or an unknown power."""

    @abstractmethod
    def unit_variance(self, mean: Floats) -> Floats:
        """V(mean)."""

    @abstractmethod
    def with_dispersion(self, dispersion: float) -> Self:
        """This family at another value of its free dispersion."""
