"""Link functions: how a linear predictor becomes a mean, and what its effects are called."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from glmcred._arrays import Floats
from glmcred.families.special import softplus


class Link(str, ABC):
    """A link function. It is also its own name as text, so that `family.link == "log"` holds."""

    __slots__ = ()

    additive: ClassVar[bool] = False
    """Whether effects add to the mean. Under the other links exp(effect) is what is shown."""
    multiplicative: ClassVar[bool] = False
    """Whether exp(effect) multiplies the mean, and so is a relativity."""
    bounded: ClassVar[bool] = False
    """Whether the mean is a probability."""
    hazard: ClassVar[bool] = False
    """Whether the mean is the chance of any claim, 1 − exp(−exp(η)), where exp(η) is the expected
    number of claims. Time at risk then multiplies exp(η), and not the mean."""
    effect_name: ClassVar[str]
    """What a report calls an effect, as `shown` gives it."""
    base_name: ClassVar[str] = "Base rate"
    """What a report calls the intercept, likewise."""

    @property
    def name(self) -> str:
        """The name as plain text."""
        return str(self)

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The mean at a linear predictor."""

    @abstractmethod
    def predictor(self, mean: Floats) -> Floats:
        """The linear predictor of a mean."""

    @abstractmethod
    def slope(self, eta: Floats) -> Floats:
        """The derivative of the mean in the linear predictor."""

    def shown(self, effects: Floats) -> Floats:
        """Effects as tables and charts show them."""
        with np.errstate(over="ignore"):
            return effects if self.additive else np.exp(effects)


class _Log(Link):
    multiplicative = True
    effect_name = "relativity"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def slope(self, eta: Floats) -> Floats:
        return np.exp(eta)


class _Identity(Link):
    additive = True
    effect_name = "effect"

    def mean(self, eta: Floats) -> Floats:
        return eta

    def predictor(self, mean: Floats) -> Floats:
        return mean

    def slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)


class ProbabilityLink(Link):
    """A link whose mean is a probability."""

    bounded = True

    @abstractmethod
    def complement(self, eta: Floats) -> Floats:
        """One less the mean, with all its digits."""

    @abstractmethod
    def information(self, eta: Floats) -> Floats:
        """Fisher's information about the predictor in one trial."""

    @abstractmethod
    def loglik(self, successes: Floats, trials: Floats, eta: Floats, order: int) -> list[Floats]:
        """By record, the binomial log-likelihood without constants, and `order` derivatives."""


class _Logit(ProbabilityLink):
    effect_name = "odds ratio"
    base_name = "Base odds"

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(expit(eta))

    def predictor(self, mean: Floats) -> Floats:
        return np.asarray(logit(mean))

    def slope(self, eta: Floats) -> Floats:
        return np.asarray(expit(eta) * expit(-eta))

    def complement(self, eta: Floats) -> Floats:
        return np.asarray(expit(-eta))

    def information(self, eta: Floats) -> Floats:
        return self.slope(eta)

    def loglik(self, successes: Floats, trials: Floats, eta: Floats, order: int) -> list[Floats]:
        jet: list[Floats] = [successes * eta - trials * softplus(eta)]
        if order:
            mean, rest = expit(eta), expit(-eta)
            jet += [successes - trials * mean, -trials * mean * rest]
            if order > 2:
                jet.append(jet[2] * (rest - mean))
        return jet


class _Cloglog(ProbabilityLink):
    hazard = True
    effect_name = "relativity"
    base_name = "Base frequency"

    def mean(self, eta: Floats) -> Floats:
        return -np.expm1(-_frequency(eta))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def slope(self, eta: Floats) -> Floats:
        return _frequency(eta) * self.complement(eta)

    def complement(self, eta: Floats) -> Floats:
        return np.exp(-_frequency(eta))

    def information(self, eta: Floats) -> Floats:
        return self.slope(eta) / self.mean(eta) * _frequency(eta)

    def loglik(self, successes: Floats, trials: Floats, eta: Floats, order: int) -> list[Floats]:
        frequency, mean = _frequency(eta), self.mean(eta)
        # The log-probability of the failures, which is also each of its derivatives.
        failed = np.minimum(successes - trials, 0) * frequency
        first = self.slope(eta) / mean
        second = first * (1 - frequency - first)
        third = second * (1 - frequency - 2 * first) - first * frequency
        parts: list[Floats] = [np.log(mean), first, second, third]
        return [successes * part + failed for part in parts[: order + 1]]


def _frequency(eta: Floats) -> Floats:
    """exp(η), kept clear of 0 and of overflow."""
    return np.asarray(np.exp(np.clip(eta, -700, 300)))


LOG, IDENTITY = _Log("log"), _Identity("identity")
LOGIT, CLOGLOG = _Logit("logit"), _Cloglog("cloglog")
LINKS: dict[str, Link] = {link.name: link for link in (LOG, IDENTITY, LOGIT, CLOGLOG)}
