"""What the exponential-dispersion families share.

With weight w, the log-likelihood is Σ w (y θ(μ) − κ(μ)) / φ, the *kernel* over φ, plus a
*normaliser* free of μ. The kernel is linear in y, so pooled records give it exactly, and only the
normaliser reads the single rows.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from glmcred._arrays import Bools, Floats
from glmcred.families.base import ExponentialDispersion, GroupDerivatives, Sensitivity
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parameter, Parametric

DISPERSION_REACH = 200.0
"""A dispersion carries the response's unit to a power, so its log may be far from zero."""


class Normaliser(NamedTuple):
    """The part of the log-likelihood that is free of the mean, and its derivatives."""

    value: float
    by_log_dispersion: float = 0.0
    by_power: float = 0.0


class Exponential(Parametric, ExponentialDispersion):
    """An exponential-dispersion family, given its kernel and normaliser."""

    measure: ClassVar[Literal["count", "ratio", "total"]] = "ratio"

    @abstractmethod
    def _kernel(
        self, observations: Observations, eta: Floats, order: int, dispersion: float
    ) -> tuple[float, list[Floats]]:
        """The kernel over the dispersion, and its first `order` derivatives by record."""

    @abstractmethod
    def _saturated(self, rate: Floats) -> Floats:
        """y θ(y) − κ(y)."""

    @abstractmethod
    def _normalise(self, rows: Observations) -> Normaliser:
        """The normaliser of records that are not pooled."""

    @property
    def _dispersion(self) -> float:
        return self.value("dispersion") if "dispersion" in self.declared else 1.0

    def _normaliser(self, observations: Observations) -> Normaliser:
        rows = observations if observations.singles is None else observations.singles
        return rows.remember(f"{self.name} normaliser", self._values, lambda: self._normalise(rows))

    def _within(self, observations: Observations) -> float:
        """The deviance of the single rows about their pooled records' rates."""
        rows = observations.singles
        if rows is None:
            return 0.0

        def saturated(records: Observations) -> float:
            return records.remember(
                f"{self.name} saturated",
                self.variance_power,
                lambda: float(records.weight @ self._saturated(records.rate)),
            )

        return max(2 * (saturated(rows) - saturated(observations)), 0.0)

    def with_dispersion(self, dispersion: float) -> Self:
        return self.at(dispersion=max(dispersion, math.exp(-DISPERSION_REACH)))

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        if "dispersion" not in self.free:
            return [self]
        guess = self.deviance(observations, eta, None) / observations.rows
        return [self._best_dispersion(observations, eta, guess)]

    def _best_dispersion(self, observations: Observations, eta: Floats, guess: float) -> Self:
        """This family at the dispersion of greatest likelihood, by the secant method.

        φ × ∂l/∂log φ is close to linear in φ, both where claims are rare and where they are many.
        """
        if "dispersion" not in self.free:
            return self
        kernel = self._kernel(observations, eta, 0, 1.0)[0]

        def score(dispersion: float) -> float:
            moved = self.with_dispersion(dispersion)
            return dispersion * moved._normaliser(observations).by_log_dispersion - kernel

        if not guess > 0:
            return self.with_dispersion(0.0)
        last, last_score = guess, score(guess)
        now = guess * (1.2 if last_score > 0 else 1 / 1.2)
        for _ in range(20):
            now_score = score(now)
            slope = (now_score - last_score) / (now - last)
            step = -now_score / slope if slope < 0 else math.copysign(now, now_score)
            last, last_score, now = now, now_score, min(max(now + step, now / 10), now * 100)
            if abs(now / last - 1) < 1e-2:
                break
        return self.with_dispersion(now)

    def loglik(self, observations: Observations, eta: Floats, zeta: Floats | None) -> float:
        return self.derivatives(observations, eta, zeta, 0)[0]

    def derivatives(
        self, observations: Observations, eta: Floats, zeta: Floats | None, order: int
    ) -> tuple[float, list[Floats]]:
        kernel, slopes = self._kernel(observations, eta, order, self._dispersion)
        return kernel + self._normaliser(observations).value, slopes

    def sensitivities(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> list[Sensitivity]:
        if "dispersion" not in self.free:
            return []
        kernel, (first, second) = self._kernel(observations, eta, 2, self._dispersion)
        value = self._normaliser(observations).by_log_dispersion - kernel
        return [Sensitivity(value, -first, -second)]

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        mean = self.mean(eta, zeta)
        return mean, self._dispersion * self.unit_variance(mean) / volume

    def standardised(
        self, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        mean = self.mean(eta, zeta)
        return mean, volume * mean**2 / self.unit_variance(mean)

    def deviance(self, observations: Observations, eta: Floats, zeta: Floats | None) -> float:
        return super().deviance(observations, eta, zeta) + self._within(observations)


class PowerVariance(Exponential):
    """V(μ) = μ^p for p ≥ 1, under the log link."""

    @property
    def _power(self) -> float:
        return self.variance_power or self.value("power")

    def unit_variance(self, mean: Floats) -> Floats:
        return mean if self._power == 1 else mean**self._power

    def standardised(
        self, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        mean = np.exp(eta)
        return mean, volume * (mean if self._power == 1 else mean ** (2 - self._power))

    def _sides(
        self, observations: Observations, eta: Floats, dispersion: float
    ) -> tuple[Floats, Floats]:
        """w y μ^(1−p) / φ and w μ^(2−p) / φ, whose difference is the score."""
        return self._shifted(observations.weighted_rate, observations.weight, eta, dispersion)

    def _shifted(
        self, observed: Floats, expected: Floats, eta: Floats, dispersion: float = 1.0
    ) -> tuple[Floats, Floats]:
        """The two sides at `eta`, from their values where it is zero."""
        power, shift = self._power, math.log(dispersion)
        if power == 1 and dispersion == 1:
            return observed, expected * np.exp(eta)
        scaled: Floats
        if 1 < power < 2:  # Most policies have no claim, and the exponential is most of the work.
            claims, scaled = np.flatnonzero(observed != 0), np.zeros(len(eta))
            scaled[claims] = observed[claims] * np.exp((1 - power) * eta[claims] - shift)
        else:
            scaled = observed * np.exp((1 - power) * eta - shift)
        if power == 2:
            return scaled, expected / dispersion
        return scaled, expected * np.exp((2 - power) * eta - shift)

    def _kernel(
        self, observations: Observations, eta: Floats, order: int, dispersion: float
    ) -> tuple[float, list[Floats]]:
        return self._kernel_of(*self._sides(observations, eta, dispersion), eta, order)

    def _kernel_of(
        self, observed: Floats, expected: Floats, eta: Floats, order: int
    ) -> tuple[float, list[Floats]]:
        low, high = 1 - self._power, 2 - self._power
        kernel = float(observed @ eta if low == 0 else observed.sum() / low)
        kernel -= float(expected @ eta if high == 0 else expected.sum() / high)
        slopes: list[Floats] = [observed - expected] if order else []
        for n in range(1, order):
            slopes.append(-expected if low == 0 else low**n * observed - high**n * expected)
        return kernel, slopes

    def by_groups(
        self, observations: Observations, eta: Floats, group_sums: Callable[[Floats], Floats]
    ) -> GroupDerivatives:
        # A shift only scales each side, so a group is as one record with the sums of its sides.
        sides = self._sides(observations, eta, self._dispersion)
        observed, expected = map(group_sums, sides)
        constant = self._normaliser(observations).value
        if self._power in (1, 2):  # One side of the kernel is then linear in η.
            constant += float(sides[0] @ eta if self._power == 1 else -(sides[1] @ eta))

        def derivatives(shift: Floats) -> tuple[float, list[Floats]]:
            kernel, slopes = self._kernel_of(*self._shifted(observed, expected, shift), shift, 3)
            return kernel + constant, slopes

        return derivatives

    def _saturated(self, rate: Floats) -> Floats:
        power = self._power
        if power == 1:
            return np.asarray(xlogy(rate, rate) - rate)
        if power == 2:
            return np.asarray(-1 - np.log(rate))
        return rate ** (2 - power) / ((1 - power) * (2 - power))

    def deviances(self, observations: Observations, eta: Floats, zeta: Floats | None) -> Floats:
        low, high = 1 - self._power, 2 - self._power
        # In terms of t = log(y / μ), so that expm1 keeps the digits of a close fit.
        positive, logs = observations.positive, observations.log_positive_rate
        t = logs - eta[positive]
        rising = t if low == 0 else np.expm1(low * t) / low
        falling = t if high == 0 else np.expm1(high * t) / high
        unit = np.full(len(eta), 1 / high if high > 0 else np.inf)
        unit[positive] = np.maximum(np.exp(t) * rising - falling, 0)
        return np.asarray(2 * observations.weight * np.exp(high * eta) * unit)

    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        if self.variance_power is not None and self.variance_power >= 2:
            return rate <= 0, "zero or negative values"
        return rate < 0, "negative values"


def dispersion_parameter() -> Parameter:
    """φ in Var(rate) = φ V(mean) / volume."""
    return Parameter(reach=DISPERSION_REACH)
