"""The two-component negative binomial mixture."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
from scipy.special import expit

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import Counts
from glmcred.families.negative_binomial import NegativeBinomial
from glmcred.families.parameters import Parameter
from glmcred.families.rowwise import Jet, chain_tangent
from glmcred.families.tabulated import Tabulated


class NegativeBinomialMixture(Tabulated):
    """Two unseen classes of risk, each negative binomial, whose overall mean is μ.

    A `high_share` of the rows have `ratio` times the mean of the others.

    Args:
        high_share: The share of the rows in the riskier class. Estimated when left out.
        ratio: The mean of the riskier class over that of the other, above 1. Estimated when left
            out.
        theta_low: The negative binomial shape of the safer class. Estimated when left out.
        theta_high: The shape of the riskier class. Estimated when left out.
    """

    name = "negative_binomial_mixture"
    aliases = ("nb_mixture",)
    truncates = False
    smooth_up_to = 4
    high_share = Parameter(0.0, 1.0)
    ratio = Parameter(1.0)
    theta_low = Parameter()
    theta_high = Parameter()

    def __init__(
        self,
        *,
        high_share: float | None = None,
        ratio: float | None = None,
        theta_low: float | None = None,
        theta_high: float | None = None,
    ) -> None:
        super().__init__(
            high_share=high_share, ratio=ratio, theta_low=theta_low, theta_high=theta_high
        )

    def simpler(self) -> list[tuple[Family, str]]:
        reason = "the counts show one class of risk, not two"
        thetas = [name for name in ("theta_low", "theta_high") if name not in self.free]
        fixed = dict.fromkeys(self.value(name) for name in thetas)
        merges = "ratio" in self.free and len(fixed) < 2
        if not merges and "high_share" not in self.free:
            return []
        if len(thetas) == 2 or (thetas and "high_share" not in self.free):
            return [(NegativeBinomial(theta), reason) for theta in fixed]
        theta = 1 / self._spread() if len(self.parameters) == 4 else None
        return [(NegativeBinomial().at(theta=theta), reason)]

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        starts = []
        for share in (0.15, 0.5, 0.85):
            # Half of the spread lies between the classes, as far as that is possible.
            gap = min(math.sqrt(spread / (2 * share * (1 - share))), 0.9 / share)
            ratio, theta = 1 + gap / (1 - share * gap), 1 + 2 / spread
            starts.append(self.at(high_share=share, ratio=ratio, theta_low=theta, theta_high=theta))
        return starts

    def _classes(self) -> list[tuple[float, float, NegativeBinomial]]:
        """For the low class and the high: its share, its mean over μ, and its distribution."""
        share, ratio = self.value("high_share"), self.value("ratio")
        low = 1 / (1 + share * (ratio - 1))
        return [
            (1 - share, low, NegativeBinomial().at(theta=self.value("theta_low"))),
            (share, low * ratio, NegativeBinomial().at(theta=self.value("theta_high"))),
        ]

    def _spread(self) -> float:
        return sum(
            share * ((level - 1) ** 2 + level**2 / law.value("theta"))
            for share, level, law in self._classes()
        )

    def count_variance(self, mean: Floats) -> Floats:
        return mean + self._spread() * mean**2

    def mass_below(self, k: Floats, log_mean: Floats) -> Floats:
        low, high = (
            share * law.mass_below(k, log_mean + math.log(level))
            for share, level, law in self._classes()
        )
        return low + high

    def _class_jets(self, counts: Counts, log_mean: Floats, order: int) -> list[Jet]:
        """The jets of the log-probability of being in each class and having this count."""
        jets = []
        for share, level, law in self._classes():
            jets.append(law.log_mass(counts, log_mean + math.log(level), order))
            jets[-1][0] += math.log(share)
        return jets

    def _exact_tangents(self, counts: Counts, log_mean: Floats) -> list[Jet]:
        low, high = (np.array(jet) for jet in self._class_jets(counts, log_mean, 3))
        by_theta = [
            np.array(law.mass_tangents(counts, log_mean + math.log(level))[0])
            for _, level, law in self._classes()
        ]
        share, ratio = self.value("high_share"), self.value("ratio")
        # More risk in the high class lowers both classes' means, as the overall mean is held.
        fall = share * (ratio - 1) / (1 + share * (ratio - 1))
        value, still = np.array([[1.0], [0.0], [0.0]]), np.zeros_like(low[1:])
        moves = {
            "high_share": (
                -share * value - (1 - share) * fall * low[1:],
                (1 - share) * (value - fall * high[1:]),
            ),
            "ratio": (-fall * low[1:], ((ratio - 1) / ratio - fall) * high[1:]),
            "theta_low": (by_theta[0], still),
            "theta_high": (still, by_theta[1]),
        }
        # The mixture's log-probability is low + softplus(high − low).
        gap = list(high - low)
        up, down = expit(gap[0]), expit(-gap[0])
        outer = [still[0], up, up * down, up * down * (down - up)]
        return [
            list(of_low + chain_tangent(outer, gap, list(of_high - of_low)))
            for of_low, of_high in (moves[name] for name in self.free)
        ]

    def _exact(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        low, high = self._class_jets(counts, log_mean, order)
        jet = [np.logaddexp(low[0], high[0])]
        if order:
            # The classes' derivatives, averaged by their posterior, and the terms for its movement.
            gap = [b - a for a, b in zip(low, high, strict=True)]
            up, down = expit(gap[0]), expit(-gap[0])
            jet += [down * a + up * b for a, b in zip(low[1:], high[1:], strict=True)]
            moving = up * down * gap[1]
            jet[2] += moving * gap[1]
            if order > 2:
                jet[3] += moving * ((down - up) * gap[1] ** 2 + 3 * gap[2])
        return jet
