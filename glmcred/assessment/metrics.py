"""Measures of how well rates match experience. Arrays in, arrays out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._batched import is_batched, row_wise
from glmcred._messages import check_choice
from glmcred.assessment.large_books import FineBins
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.families.registry import resolve_family, restore_family
from glmcred.tariff.model import Model

LossName = Literal["poisson", "gamma", "tweedie", "inverse_gaussian", "gaussian", "binomial"]

_POWERS = {"gaussian": 0.0, "poisson": 1.0, "tweedie": 1.5, "gamma": 2.0, "inverse_gaussian": 3.0}
_LOSSES = (*_POWERS, "binomial")


@dataclass(frozen=True)
class Loss:
    """A deviance at unit dispersion. It reads only the price, so it can judge any family."""

    name: str
    power: float | None = None
    """The power of a Tweedie deviance."""

    @classmethod
    def named(cls, loss: object) -> Loss:
        """From a family's name, or the power of a variance function."""
        if isinstance(loss, Real) and not isinstance(loss, bool):
            if 1 < float(loss) < 2:
                return cls("tweedie", float(loss))
            loss = next((name for name, power in _POWERS.items() if power == loss), loss)
        if not isinstance(loss, str):
            raise ModelError(
                f"loss is {loss!r}; it must be a Tweedie power between 1 and 2, or one of "
                f"{', '.join(_LOSSES)}."
            )
        check_choice("loss", loss, _LOSSES)
        return cls(loss, _POWERS[loss] if loss == "tweedie" else None)

    @classmethod
    def suiting(cls, models: Sequence[Model]) -> Loss:
        """The first model's own deviance if it has a variance function, or else the nearest.

        Where the models disagree, one that all their responses can be scored by.
        """
        losses = [_nearest(model) for model in models]
        if len({loss.name for loss in losses}) == 1:
            fitted = [m for m in models if m.family.name == "tweedie" and len(m.sources) == 1]
            return _nearest(fitted[0]) if fitted else losses[0]
        order = ("gamma", "inverse_gaussian", "tweedie", "poisson", "binomial", "gaussian")
        return min(losses, key=lambda loss: order.index(loss.name))

    @property
    def family(self) -> Family:
        return resolve_family(self.name, power=self.power)

    @property
    def variance_power(self) -> float:
        """The power of the mean that the variance goes with. A binomial has none, and gives 1."""
        return self.power or _POWERS.get(self.name, 1.0)

    def __str__(self) -> str:
        if self.name == "tweedie":
            return f"Tweedie deviance (power {self.power:g})"
        words = {"gaussian": "squared error", "inverse_gaussian": "inverse Gaussian deviance"}
        words["binomial"] = "binomial deviance"
        return words.get(self.name, f"{self.name.capitalize()} deviance")

    def by_row(self, observed: Floats, volume: Floats, rates: Floats) -> Floats:
        family = self.family
        if not family.link.additive and not (rates.min() > 0 and np.isfinite(rates).all()):
            raise ModelError(
                f"Some rates are not above zero, so they have no {self}. Use loss='gaussian'."
            )
        if family.link.bounded and rates.max() > 1:
            raise ModelError(f"Some rates are above 1, so they have no {self}.")
        eta = family.link.predictor(rates.clip(max=1 - 1e-16) if family.link.bounded else rates)
        return family.deviances(Observations(observed, volume), eta, None)


def _nearest(model: Model) -> Loss:
    stored = model.family
    if model.link.bounded:
        return Loss("binomial")
    if model.perils:
        return Loss.named(stored.name)
    if len(model.sources) > 1:
        return Loss.named("tweedie")
    if stored.name == "tweedie":
        # Rounded, so that the loss as stated can be reproduced.
        return Loss("tweedie", round(stored.parameters.get("power", 1.5), 4))
    if stored.name in _LOSSES:
        return Loss(stored.name)
    family = restore_family(stored.name, stored.parameters)
    if family.measure == "count":
        return Loss("poisson")
    positive = family.unsupported(np.zeros(1), np.ones(1))[0].any()
    return Loss.named("gamma" if positive else "tweedie")


def ranks(scores: Floats) -> tuple[Ints, int]:
    """Each score's place among the distinct scores, and their number. Rounding breaks no tie."""
    if is_batched(scores):
        return (bins := FineBins(scores)).codes, bins.size
    order = np.argsort(scores)
    rising = scores[order]
    steps = np.diff(rising) > 1e-12 * np.abs(rising[1:])
    places = np.zeros(len(scores), dtype=np.intp)
    places[order[1:]] = np.cumsum(steps)
    return places, int(steps.sum()) + 1


def equal_volume_bands(scores: Floats, volume: Floats, bands: int) -> Ints:
    """Each row's band, from 0, by rising score. Ties stay together, so there may be fewer."""
    if is_batched(scores):
        values, volume = FineBins(scores).records(
            volume, (np.arange(1, bands + 1) / bands).tolist()
        )
        opens = np.flatnonzero(np.diff(equal_volume_bands(values, volume, bands))) + 1
        return row_wise(np.searchsorted)(values[opens], scores, "right")
    places, size = ranks(scores)
    tied = group_sum(places, volume, size)
    middle = np.round((np.cumsum(tied) - tied / 2) / tied.sum() * bands, 9)
    band: Ints = np.unique(np.floor(middle).clip(max=bands - 1), return_inverse=True)[1][places]
    return band


def lorenz_curve(scores: Floats, volume: Floats, actual: Floats) -> tuple[Floats, Floats]:
    """From (0, 0), the cumulative shares of volume and of response, by rising distinct score."""
    places, size = ranks(scores)
    x, y = (np.append(0.0, np.cumsum(group_sum(places, v, size))) for v in (volume, actual))
    return x / x[-1], y / (y[-1] if y[-1] > 0 else np.nan)


def gini_index(scores: Floats, volume: Floats, actual: Floats) -> float:
    """Twice the area between the Lorenz curve and the diagonal. NaN with no response."""
    x, y = lorenz_curve(scores, volume, actual)
    return float(1 - np.diff(x) @ (y[1:] + y[:-1]))


def total_error(values: Floats, clusters: Ints | None) -> float:
    """The standard error of a sum, whose rows are independent between clusters."""
    if clusters is not None:
        values = group_sum(clusters, values)[np.bincount(clusters) > 0]
    return float(np.sqrt(len(values) * np.var(values, ddof=1))) if len(values) > 1 else np.nan
