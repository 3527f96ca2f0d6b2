"""The experience that an indication rests on, by accident year. Books and totals both become it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred.portfolio.development.ladder import ChainLadder
from glmcred.portfolio.extracts.revaluation import Revaluations

ALL = "all"


@dataclass(frozen=True, eq=False)
class ClaimSizes:
    """One peril's claims, developed but not trended."""

    year: Ints
    """The position of each one's year."""
    size: Floats
    weight: Floats
    """The number of claims that each stands for, the unreported included."""
    revaluations: Revaluations | None = None


@dataclass(frozen=True, eq=False)
class PerilExperience:
    """One peril's figures, each with an entry for each year."""

    name: str
    exposure: Floats
    known: Floats
    """The losses as they stand in the data."""
    losses: Floats
    """The losses at ultimate, at the costs of their own year."""
    reported: Floats
    """The number of claims so far; NaN if the data has none."""
    claims: Floats
    """Their number at ultimate."""
    factor_covariance: Floats
    singles: ClaimSizes | None = None
    unmatched_loads: Floats | float = 0.0
    """The cost of the claims that found no cover, as a share of that of those which did."""
    cap: float | None = None
    """The cap that the book was prepared with, if its excess was spread."""
    typed_trend: float | None = None

    def overall(self, loads: Floats | float) -> float:
        """Some loads by year, as one load on all the years."""
        return float((loads * self.losses).sum() / (self.losses.sum() or 1))


@dataclass(frozen=True, eq=False)
class LatestPolicies:
    """The rows that earned in the latest year, to which a tariff's level is set."""

    read: Callable[[], pd.DataFrame]
    key: tuple[str, ...]
    premium: Floats | None
    """What they earned at today's rates, for each part of the book."""

    @cached_property
    def rows(self) -> pd.DataFrame:
        """A book that is in a folder is read for them only if a level is set."""
        return self.read()


@dataclass(frozen=True, eq=False)
class PastYears:
    years: Ints
    middle: Floats
    """The mean date of each year's cover."""
    exposure: Floats
    """NaN if the data has none."""
    premium: Floats | None
    todays_premium: Floats | None
    term: float
    perils: list[PerilExperience]
    on_level_method: str
    ladders: dict[tuple[str, str], ChainLadder] = field(default_factory=dict)
    mix: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    """By peril, what a tariff expects of each year's claims and of their cost, up to a factor."""
    latest: LatestPolicies | None = None

    @property
    def has_exposure(self) -> bool:
        return bool(np.isfinite(self.exposure).all())
