"""The named likelihoods, each with the prior under which the Bayes premium is linear."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import check_choice
from glmcred.credibility._options import positive
from glmcred.errors import ModelError


@dataclass(frozen=True)
class Likelihood(ABC):
    """The law of a ratio whose true mean is θ, and whose variance is `variance(θ) / weight`."""

    constant: float = 1.0  # the known variance, or shape
    low = 0.0
    high = np.inf
    conjugate = ""

    @abstractmethod
    def variance(self, theta: Floats) -> Floats: ...

    @abstractmethod
    def log_kernel(self, theta: Floats, mean: Floats | float) -> Floats:
        """The log-likelihood of an observed mean, for each unit of weight."""

    @abstractmethod
    def posterior(self, prior: dict[str, float], weight: Floats, total: Floats) -> Any:
        """The scipy distribution of θ after this weight, with this weighted sum of ratios."""

    @abstractmethod
    def coefficient(self, prior: dict[str, float]) -> float:
        """Bühlmann's k under the conjugate prior: the weight that earns Z = 1/2."""

    def conjugate_parameters(self, prior: Any) -> dict[str, float] | None:
        """The prior's parameters by name, or None if it is not the conjugate one."""
        family = getattr(prior, "dist", None)
        if family is None or family.name != self.conjugate:
            return None
        if tuple(prior.support()) != (self.low, self.high):
            return None
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        return {
            "loc": 0.0,
            "scale": 1.0,
            **dict(zip(names, prior.args, strict=False)),
            **prior.kwds,
        }


def _scipy() -> Any:
    import scipy.special
    import scipy.stats

    return scipy


class _Poisson(Likelihood):
    conjugate = "gamma"

    def variance(self, theta: Floats) -> Floats:
        return theta

    def log_kernel(self, theta: Floats, mean: Floats | float) -> Floats:
        return np.asarray(_scipy().special.xlogy(mean, theta) - theta)

    def posterior(self, prior: dict[str, float], weight: Floats, total: Floats) -> Any:
        return _scipy().stats.gamma(prior["a"] + total, scale=1 / (1 / prior["scale"] + weight))

    def coefficient(self, prior: dict[str, float]) -> float:
        return 1 / prior["scale"]


class _Binomial(Likelihood):
    conjugate = "beta"
    high = 1.0

    def variance(self, theta: Floats) -> Floats:
        return theta * (1 - theta)

    def log_kernel(self, theta: Floats, mean: Floats | float) -> Floats:
        special = _scipy().special
        return np.asarray(special.xlogy(mean, theta) + special.xlog1py(1 - mean, -theta))

    def posterior(self, prior: dict[str, float], weight: Floats, total: Floats) -> Any:
        return _scipy().stats.beta(prior["a"] + total, prior["b"] + weight - total)

    def coefficient(self, prior: dict[str, float]) -> float:
        return prior["a"] + prior["b"]


class _Normal(Likelihood):
    conjugate = "norm"
    low = -np.inf

    def variance(self, theta: Floats) -> Floats:
        return np.full(len(theta), self.constant)

    def log_kernel(self, theta: Floats, mean: Floats | float) -> Floats:
        return -((theta - mean) ** 2) / (2 * self.constant)

    def posterior(self, prior: dict[str, float], weight: Floats, total: Floats) -> Any:
        variance = 1 / (1 / prior["scale"] ** 2 + weight / self.constant)
        mean = variance * (prior["loc"] / prior["scale"] ** 2 + total / self.constant)
        return _scipy().stats.norm(mean, np.sqrt(variance))

    def coefficient(self, prior: dict[str, float]) -> float:
        return self.constant / prior["scale"] ** 2


class _Gamma(Likelihood):
    conjugate = "invgamma"

    def variance(self, theta: Floats) -> Floats:
        return theta**2 / self.constant

    def log_kernel(self, theta: Floats, mean: Floats | float) -> Floats:
        return np.where(theta > 0, -self.constant * (mean / theta + np.log(theta)), -np.inf)

    def posterior(self, prior: dict[str, float], weight: Floats, total: Floats) -> Any:
        shape, scale = prior["a"] + self.constant * weight, prior["scale"] + self.constant * total
        return _scipy().stats.invgamma(shape, scale=scale)

    def coefficient(self, prior: dict[str, float]) -> float:
        return (prior["a"] - 1) / self.constant


LikelihoodName = Literal["poisson", "bernoulli", "binomial", "normal", "exponential", "gamma"]
_NAMED: dict[str, tuple[type[Likelihood], str | None]] = {
    "poisson": (_Poisson, None),
    "bernoulli": (_Binomial, None),
    "binomial": (_Binomial, None),
    "normal": (_Normal, "within"),
    "exponential": (_Gamma, None),
    "gamma": (_Gamma, "shape"),
}


def named_likelihood(name: str, **constants: float | None) -> Likelihood:
    """A likelihood by name, given the one constant that it needs and no other."""
    check_choice("likelihood", name, _NAMED)
    kind, needed = _NAMED[name]
    for option, value in constants.items():
        if (value is None) == (option == needed):
            verb = "needs" if value is None else "takes no"
            raise ModelError(f"The {name} likelihood {verb} {option}=.")
    return kind() if needed is None else kind(positive(needed, constants[needed]))
