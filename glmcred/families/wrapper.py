"""A family made of a zero part and another family, whose parameters it shares."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
from scipy.special import expit

from glmcred._arrays import Bools, Floats
from glmcred.errors import ModelError
from glmcred.families.base import Family, ZeroSlopes
from glmcred.families.counts import CountLaw, not_counts, overdispersion
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parametric
from glmcred.families.rowwise import Jet, Rowwise, chain
from glmcred.families.special import softplus

Inner = TypeVar("Inner", bound=Parametric)


class Wrapper(Parametric, Generic[Inner]):
    """A zero part round an `inner` family."""

    has_zero_part = True
    prefixes: ClassVar[tuple[str, ...]]
    """What goes before the inner family's name. The first makes `name`; the others, aliases."""
    short_names: ClassVar[dict[str, str]]
    """By the inner family's name, the usual forms and what they are called."""
    wraps: ClassVar[str]
    """The families that it accepts, in words."""

    def __init__(self, family: Family | str) -> None:
        from glmcred.families.registry import resolve_family  # It imports every family.

        inner = resolve_family(family)
        if not self.accepts(inner):
            raise ModelError(f"{type(self).__name__} takes {self.wraps}, and not {inner.name}.")
        self.inner: Inner = inner  # type: ignore[assignment]
        self.name = self.short_names.get(inner.name, f"{self.prefixes[0]}_{inner.name}")

    @staticmethod
    @abstractmethod
    def accepts(family: Family) -> bool:
        """Whether this family can go inside."""

    def _round(self, inner: Inner) -> Self:
        moved = copy.copy(self)
        moved.inner = inner
        return moved

    def __getattr__(self, name: str) -> float | None:
        if "inner" in vars(self) and name in self.inner.declared:
            return self.parameters.get(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        if "inner" in vars(self) and name in self.inner.declared:
            setattr(self.inner, name, value)  # Which refuses it.
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r})"

    @property
    def parameters(self) -> dict[str, float]:
        return self.inner.parameters

    @property
    def free(self) -> tuple[str, ...]:
        return self.inner.free

    def at(self, **values: float | None) -> Self:
        return self._round(self.inner.at(**values))

    def fixing(self, values: Mapping[str, object]) -> Self:
        return self._round(self.inner.fixing(values))

    def pack(self) -> Floats:
        return self.inner.pack()

    def unpack(self, shape: Floats) -> Self:
        return self._round(self.inner.unpack(shape))

    def simpler(self) -> list[tuple[Family, str]]:
        return [(type(self)(inner), reason) for inner, reason in self.inner.simpler()]

    def zero_slopes(self, observations: Observations, eta: Floats, zeta: Floats) -> ZeroSlopes:
        """Those of a gate, which decides on a zero whatever the other predictor."""
        own = [observations.repeated(slope) for slope in _gate_slopes(observations, zeta)]
        return ZeroSlopes(own, [np.zeros(len(eta))] * 3, [])

    def _zeta(self, zeta: Floats | None) -> Floats:
        if zeta is None:
            raise ModelError(f"The {self.name} family needs the predictor of its zero part.")
        return zeta


class CountWrapper(Wrapper[CountLaw], Rowwise):
    """A zero part round a count family."""

    measure = "count"

    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        return not_counts(rate * volume, self.inner.largest)

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        spread, mean = overdispersion(observations, eta)
        # The zero part takes some of the spread.
        laws = dict.fromkeys(self.inner.with_overdispersion(spread / 2, mean))
        return [self._round(law) for law in laws]


def gate(volume: Floats, zeta: Floats) -> tuple[Floats, Floats]:
    """The chances of a zero and of a claim, where P(zero) = expit(ζ)^volume."""
    log_zero = -volume * softplus(-zeta)
    return np.exp(log_zero), -np.expm1(log_zero)


def gate_loglik(observations: Observations, zeta: Floats) -> Floats:
    """By record, the log-probability of its being zero or not."""
    value = -observations.volume * softplus(-zeta)
    some = observations.positive
    value[some] = np.log(-np.expm1(np.minimum(value[some], -1e-300)))
    return value


def gate_score(observations: Observations, zeta: Floats) -> Floats:
    """The derivative of `gate_loglik` in ζ."""
    score: Floats = observations.volume * expit(-zeta)
    some = observations.positive
    zero, claim = gate(observations.claims.volume, np.broadcast_to(zeta, score.shape)[some])
    score[some] *= -zero / np.maximum(claim, 1e-300)
    return score


def _gate_slopes(observations: Observations, zeta: Floats) -> Jet:
    """The first three derivatives of `gate_loglik` in ζ."""
    some, share, rest = observations.positive, expit(zeta), expit(-zeta)
    first = observations.volume * rest
    jet = [first, -first * share, -first * share * (rest - share)]
    zero, claim = gate(observations.claims.volume, zeta[some])
    claim = np.maximum(claim, 1e-90)
    odds = zero / claim
    outer = [claim, -odds, -odds / claim, -odds / claim * (1 + 2 * odds)]
    claimed = chain(outer, [zero, *(slope[some] for slope in jet)])
    for slope, values in zip(jet, claimed[1:], strict=True):
        slope[some] = values
    return jet
