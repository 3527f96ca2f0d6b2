"""Link functions: how a linear predictor becomes a mean, and what its effects are called."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from glmcred._arrays import Floats


class Link(str, ABC):
    """A link function. It is also its own name as text, so that `family.link == "log"` holds."""

    __slots__ = ()

    additive: ClassVar[bool] = False
    """Whether effects add to the mean. Under the other links exp(effect) is what is shown."""
    multiplicative: ClassVar[bool] = False
    """Whether exp(effect) multiplies the mean, and so is a relativity."""
    bounded: ClassVar[bool] = False
    """Whether the mean is a probability."""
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


class _Logit(Link):
    bounded = True
    effect_name = "odds ratio"
    base_name = "Base odds"

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(expit(eta))

    def predictor(self, mean: Floats) -> Floats:
        return np.asarray(logit(mean))

    def slope(self, eta: Floats) -> Floats:
        return np.asarray(expit(eta) * expit(-eta))


LOG, IDENTITY, LOGIT = _Log("log"), _Identity("identity"), _Logit("logit")
LINKS: dict[str, Link] = {link.name: link for link in (LOG, IDENTITY, LOGIT)}
