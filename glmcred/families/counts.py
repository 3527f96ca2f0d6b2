"""What the claim-count families share. A row's count has mean volume × exp(η)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from scipy.special import gammaln

from glmcred._arrays import Bools, Floats, Ints, renumber
from glmcred.families.base import Curvatures
from glmcred.families.observations import WHOLE, Observations
from glmcred.families.parameters import Parametric
from glmcred.families.rowwise import Jet, Rowwise, central_differences

NO_OVERDISPERSION = "the counts show no overdispersion"

_RUN = 8_192
_PAIRS = 1 << 18
"""Probabilities worked out at once for a distribution function."""


class Counts:
    """Whole numbers, with their distinct values, so that functions of them are worked out once."""

    def __init__(self, k: Floats) -> None:
        self.k = k

    @staticmethod
    def of(observations: Observations) -> Counts:
        return observations.remember("counts", None, lambda: Counts(np.rint(observations.total)))

    @cached_property
    def _numbered(self) -> tuple[Ints, Ints]:
        return renumber(self.k.astype(np.int64), int(self.k.max(initial=0)) + 1)

    @property
    def which(self) -> Ints:
        """Each count's place in `distinct`."""
        return self._numbered[0]

    @cached_property
    def distinct(self) -> Floats:
        return self._numbered[1].astype(np.float64)

    @cached_property
    def log_factorial(self) -> Floats:
        return np.asarray(gammaln(self.distinct + 1)).take(self.which)


class CountLaw(Parametric):
    """The probabilities of a count, given the log of its mean: what the wrappers build on."""

    largest: ClassVar[float] = 1e15
    """The greatest count that can be handled."""
    truncates: ClassVar[bool] = True
    """Whether log P(0) keeps its relative precision as the mean vanishes, as a hurdle needs."""
    in_closed_form: ClassVar[bool] = False
    """Whether it has `mass_curvatures`."""

    @abstractmethod
    def log_mass(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        """log P(k) and its first `order` derivatives in the log mean (0, 2 or 3)."""

    @abstractmethod
    def count_variance(self, mean: Floats) -> Floats:
        """The variance of a count with this mean."""

    def mass_tangents(self, counts: Counts, log_mean: Floats) -> list[Jet]:
        """The derivative of the second-order `log_mass` in each packed parameter."""
        return central_differences(self, lambda moved: moved.log_mass(counts, log_mean, 2))

    def mass_curvatures(self, counts: Counts | None, log_mean: Floats) -> Jet:
        """The second-order `log_mass` f and, for a free parameter ψ, ∂f/∂ψ, ∂²f/∂ψ² and ∂²f/∂η∂ψ.

        No counts means zeros. Only a law that is `in_closed_form` has this.
        """
        raise TypeError(f"The {self.name} family has no closed form.")

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        """Starting values at which a count of this mean has variance mean + spread × mean²."""
        return [self]

    def mass(self, k: int | Floats, log_mean: Floats) -> Floats:
        """P(k)."""
        counts = Counts(np.zeros(len(log_mean)) + k)
        return np.exp(self.log_mass(counts, log_mean, 0)[0])

    def log_zero(self, log_mean: Floats) -> Floats:
        """log P(0), the same for a row whatever other rows come with it."""
        return self.log_mass(Counts(np.zeros(len(log_mean))), log_mean, 0)[0]

    def mass_below(self, k: Floats, log_mean: Floats) -> Floats:
        """P(count < k)."""
        return self.mass_between(0, k, log_mean)

    def mass_between(self, least: int, k: Floats, log_mean: Floats) -> Floats:
        """P(least ≤ count < k), term by term."""
        ends = np.cumsum(np.maximum(k - least, 0).astype(np.int64))
        mass = np.zeros(len(k))
        for start in range(0, int(ends.max(initial=0)), _PAIRS):
            pair = np.arange(start, min(start + _PAIRS, ends[-1]))
            row = np.searchsorted(ends, pair, side="right")
            terms = self.mass(ends[row] - pair + (least - 1.0), log_mean[row])
            mass += np.bincount(row, terms, len(k))
        return np.minimum(mass, 1)

    def probability(
        self, k: int | Floats, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> Floats:
        """By row, the probability of exactly `k` claims."""
        return self.mass(k, eta + np.log(volume))


class CountFamily(Rowwise, CountLaw):
    """An overdispersed count family, given its `CountLaw`."""

    measure: ClassVar[Literal["count", "ratio", "total"]] = "count"

    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        return not_counts(rate * volume, self.largest)

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        candidates = self.with_overdispersion(*overdispersion(observations, eta))
        return self._ranked(candidates, observations, eta)

    def _jet(self, observations: Observations, eta: Floats, zeta: Floats | None, order: int) -> Jet:
        return self.log_mass(Counts.of(observations), eta + observations.log_volume, order)

    def _tangents(self, observations: Observations, eta: Floats, zeta: Floats | None) -> list[Jet]:
        return self.mass_tangents(Counts.of(observations), eta + observations.log_volume)

    def curvatures(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> Curvatures | None:
        if not self.in_closed_form:
            return None
        log_mean = eta + observations.log_volume
        loglik, slopes = zeros_then_claims(
            observations,
            lambda run: self.mass_curvatures(None, log_mean[run]),
            self.mass_curvatures(Counts.of(observations.claims), log_mean[observations.positive]),
        )
        return Curvatures(loglik, slopes[:2], [], slopes[2:])

    def _best(self, observations: Observations) -> Floats:
        return best_log_mass(self.log_mass, Counts.of(observations))

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        rate = np.exp(eta)
        return rate, self.count_variance(volume * rate) / volume**2

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        return count_cdf(self, observations, eta)


def zeros_then_claims(
    observations: Observations,
    of_zeros: Callable[[slice], Sequence[Floats]],
    of_claims: Sequence[Floats],
) -> tuple[float, list[Floats]]:
    """A log-likelihood and its derivatives by record, from their values for one row of each.

    Nine rows in ten have no claim, and a zero's formulas are short. So all are first taken as
    zeros, in runs that stay in the processor's cache, and the claims are then written over them.
    """
    by_row = np.empty((len(of_claims), len(observations)))
    for first in range(0, len(observations), _RUN):
        run = slice(first, first + _RUN)
        for whole, part in zip(by_row, of_zeros(run), strict=True):
            whole[run] = part
    for whole, part in zip(by_row, of_claims, strict=True):
        whole[observations.positive] = part
    return observations.sum(by_row[0]), [observations.repeated(each) for each in by_row[1:]]


def count_cdf(law: CountLaw, observations: Observations, eta: Floats) -> tuple[Floats, Floats]:
    """By record, P(count < k) and P(count ≤ k)."""
    k, log_mean = Counts.of(observations).k, eta + observations.log_volume
    below = law.mass_below(k, log_mean)
    return below, np.minimum(below + law.mass(k, log_mean), 1)


def not_counts(total: Floats, largest: float) -> tuple[Bools, str]:
    """The totals that are not counts, and what they are."""
    broken = (total < 0) | (np.abs(total - np.rint(total)) > WHOLE + 1e-14 * total)
    if broken.any() or not np.any(total > largest):
        return broken, "negative or fractional counts"
    return total > largest, f"counts above {largest:,.0f}"


def overdispersion(observations: Observations, eta: Floats) -> tuple[float, float]:
    """A moment estimate of s in Var = mean + s × mean², kept off zero; and the average mean."""
    k, mean = observations.total, observations.volume * np.exp(eta)
    average = max(observations.sum(mean) / observations.rows, 1e-12)
    spread = observations.sum((k - mean) ** 2 - k) / max(observations.sum(mean**2), 1e-300)
    return min(max(spread, 0.05 / max(average, 1.0)), 10.0), average


def best_log_mass(log_mass: Callable[[Counts, Floats, int], Jet], counts: Counts) -> Floats:
    """For each count, the greatest log-probability over the mean. A zero can be made certain.

    It searches ever finer grids, since a mixture has a peak for each component.
    """
    k = counts.distinct[counts.distinct > 0]
    centre, best = np.log(k), np.zeros(len(k))
    grid: Floats = np.arange(-36, 36.1, 0.25)
    for _ in range(12 if len(k) else 0):
        trials = centre[:, None] + grid
        values = log_mass(Counts(k.repeat(len(grid))), trials.ravel(), 0)[0].reshape(trials.shape)
        centre, best = centre + grid[values.argmax(axis=1)], values.max(axis=1)
        grid = np.linspace(-1, 1, 9) * (grid[1] - grid[0])
    return np.concatenate([np.zeros(len(counts.distinct) - len(k)), best]).take(counts.which)
