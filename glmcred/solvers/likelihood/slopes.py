"""The derivatives of the log-likelihood at given predictors, in the forms that Laplace needs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred._batched import take
from glmcred._lazy import cached_property
from glmcred.families.base import Curvatures, Family, ZeroSlopes
from glmcred.families.observations import Observations
from glmcred.linalg.effects import Effects


class Pull(NamedTuple):
    """The gradient of a likelihood: in each record's predictors, and in the family's parameters."""

    eta: Floats
    zeta: Floats | None
    shapes: list[float]


class Slopes:
    """For a model whose random effects, if it has any, are all in the mean's predictor η."""

    def __init__(
        self,
        family: Family,
        observations: Observations,
        eta: Floats,
        zeta: Floats | None,
        order: int,
    ) -> None:
        self.family, self.observations, self.eta, self.zeta = family, observations, eta, zeta
        self.loglik, self.by_eta = family.derivatives(observations, eta, zeta, order)

    @cached_property
    def by_zeta(self) -> ZeroSlopes:
        assert self.zeta is not None
        return self.family.zero_slopes(self.observations, self.eta, self.zeta)

    @staticmethod
    def shifted(
        effects: Effects, eta: Floats, zeta: Floats | None, by_unit: Floats
    ) -> tuple[Floats, Floats | None]:
        """The predictors with the units' effects added."""
        moved = take(by_unit, effects.unit)
        moved += eta
        return moved, zeta

    def scores(self, effects: Effects) -> Floats:
        return effects.by_unit(self.by_eta[0])

    def weights(self, effects: Effects) -> Floats:
        return -effects.by_unit(self.by_eta[1])

    def skew(self, effects: Effects, variance: Floats) -> Floats:
        """The slope of −log det H / 2 in each unit's effect, given its posterior variance."""
        return 0.5 * effects.by_unit(self.by_eta[2]) * variance

    def pull(self) -> Pull:
        """Of the log-likelihood itself."""
        found = self.family.sensitivities(self.observations, self.eta, self.zeta)
        zeta = None if self.zeta is None else np.asarray(found.pop(0).value)
        return Pull(self.by_eta[0], zeta, [float(each.value) for each in found])

    def marginal_pull(self, effects: Effects, variance: Floats, shift: Floats) -> Pull:
        """Of Laplace's approximation. By unit, `shift` is H⁻¹ times the skew."""
        half, shift = take(variance / 2, effects.unit), take(shift, effects.unit)
        by_shape = self.family.sensitivities(self.observations, self.eta, self.zeta)
        zeta = None
        if self.zeta is not None:
            value, first, second = by_shape.pop(0)
            zeta = value + first * shift + second * half
        shapes = [float(value + first @ shift + second @ half) for value, first, second in by_shape]
        return Pull(self.by_eta[0] + self.by_eta[1] * shift + self.by_eta[2] * half, zeta, shapes)


class UnitSlopes(Slopes):
    """From a family that gives its derivatives by unit. The records are read only if asked for."""

    def __init__(
        self,
        family: Family,
        observations: Observations,
        predictor: Callable[[], Floats],
        found: tuple[float, list[Floats]],
    ) -> None:
        self.family, self.observations, self.zeta = family, observations, None
        self._predictor, (self.loglik, self._by_unit) = predictor, found

    @cached_property
    def eta(self) -> Floats:  # type: ignore[override]
        return self._predictor()

    @cached_property
    def by_eta(self) -> list[Floats]:  # type: ignore[override]
        return self.family.derivatives(self.observations, self.eta, None, 3)[1]

    def scores(self, effects: Effects) -> Floats:
        return self._by_unit[0]

    def weights(self, effects: Effects) -> Floats:
        return -self._by_unit[1]

    def skew(self, effects: Effects, variance: Floats) -> Floats:
        return 0.5 * self._by_unit[2] * variance


def slopes_by_effects(
    family: Family, observations: Observations, eta: Floats, zeta: Floats | None, effects: Effects
) -> Callable[[Floats], Slopes]:
    """The slopes as a function of each unit's effect, by the quickest way that the family has."""
    kind = TwoPartSlopes if effects.two_part else Slopes
    grouped = family.by_groups(observations, eta, effects.by_unit) if zeta is None else None

    def slopes(by_unit: Floats) -> Slopes:
        shifted = partial(kind.shifted, effects, eta, zeta, by_unit)
        if grouped:
            return UnitSlopes(family, observations, lambda: shifted()[0], grouped(by_unit))
        return kind(family, observations, *shifted(), 3)

    return slopes


class NewtonSlopes(Slopes):
    """For a model with no random effects, from a family that gives its curvatures in one pass."""

    def __init__(
        self,
        family: Family,
        observations: Observations,
        eta: Floats,
        zeta: Floats | None,
        found: Curvatures,
    ) -> None:
        self.family, self.observations, self.eta, self.zeta = family, observations, eta, zeta
        self.loglik, self.by_eta, self.by_shape = found.loglik, found.by_eta, found.by_shape
        self.by_zeta = ZeroSlopes(found.by_zeta[:2], found.by_zeta[2:], [])

    def pull(self) -> Pull:
        zeta = None if self.zeta is None else self.by_zeta.own[0]
        return Pull(self.by_eta[0], zeta, [float(each.sum()) for each in self.by_shape[:1]])


def plain_slopes(
    family: Family, observations: Observations, eta: Floats, zeta: Floats | None
) -> Slopes:
    """The slopes of a model with no random effects, by the quickest way that the family has."""
    if found := family.curvatures(observations, eta, zeta):
        return NewtonSlopes(family, observations, eta, zeta, found)
    return Slopes(family, observations, eta, zeta, 2)


class TwoPartSlopes(Slopes):
    """For random effects in the zero part too. Each unit stands for η, for ζ and for their sum."""

    @staticmethod
    def shifted(
        effects: Effects, eta: Floats, zeta: Floats | None, by_unit: Floats
    ) -> tuple[Floats, Floats | None]:
        assert zeta is not None
        of_eta, of_zeta, _ = by_unit.reshape(3, -1)
        return eta + of_eta.take(effects.unit), zeta + of_zeta.take(effects.unit)

    def scores(self, effects: Effects) -> Floats:
        return _stacked(effects, self.by_eta[0], self.by_zeta.own[0])

    def weights(self, effects: Effects) -> Floats:
        curvatures = (self.by_eta[1], self.by_zeta.own[1], self.by_zeta.mixed[0])
        eta, zeta, mixed = (-effects.by_unit(values) for values in curvatures)
        return np.concatenate([eta - mixed, zeta - mixed, mixed])

    def skew(self, effects: Effects, variance: Floats) -> Floats:
        half, half_zeta, shared = _moments(effects, variance)
        square, mixed, _ = self.by_zeta
        return _stacked(
            effects,
            self.by_eta[2] * half + mixed[1] * shared + mixed[2] * half_zeta,
            mixed[1] * half + mixed[2] * shared + square[2] * half_zeta,
        )

    def marginal_pull(self, effects: Effects, variance: Floats, shift: Floats) -> Pull:
        # The first copy of each unit is η's, so this is all that does not involve ζ's effects.
        eta, zeta, shapes = super().marginal_pull(effects, variance, shift)
        assert zeta is not None
        _, half, shared = _moments(effects, variance)
        shift = shift.reshape(3, -1)[1].take(effects.unit)
        square, mixed, by_shape = self.by_zeta
        for at, (first, both, second) in enumerate(by_shape):
            shapes[at] += float(first @ shift + both @ shared + second @ half)
        return Pull(
            eta + mixed[0] * shift + mixed[1] * shared + mixed[2] * half,
            zeta + square[1] * shift + mixed[2] * shared + square[2] * half,
            shapes,
        )


def _stacked(effects: Effects, in_eta: Floats, in_zeta: Floats) -> Floats:
    """Slopes by record, as slopes by unit."""
    both = np.zeros(effects.distinct)
    return np.concatenate([effects.by_unit(in_eta), effects.by_unit(in_zeta), both])


def _moments(effects: Effects, variance: Floats) -> list[Floats]:
    """By record: half the posterior variance of η, half that of ζ, and their covariance."""
    eta, zeta, both = variance.reshape(3, -1) / 2
    return [values.take(effects.unit) for values in (eta, zeta, both - eta - zeta)]
