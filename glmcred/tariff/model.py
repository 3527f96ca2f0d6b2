"""What a tariff holds. These records are the stored format, field for field.

    rate = family's mean at (mean predictor, zero predictor) × exp(scale predictor)

Each predictor is its intercept plus its offsets plus its terms. Effects are on the link's scale,
so under the log link a relativity is exp(effect).
"""

from __future__ import annotations

from typing import Any

from msgspec import field

from glmcred.families.links import LINKS, LOG, LOGIT, Link
from glmcred.formula.factors import Categorical, Numeric, Record


class EffectColumn(Record, frozen=True, kw_only=True):
    """A column of a term's table: an effect for each entry, times a product of numbers."""

    numbers: list[tuple[str, int]]
    """Each number by name, with the column of its basis (0 if it has none). Empty means 1."""
    effects: list[float]
    errors: list[float | None]


class MultiLevel(Record, frozen=True, kw_only=True):
    """What makes a term multi-level. An entry that its table lacks has an effect of 0."""

    parent: str | None
    """The term one tier up."""
    z: list[float]
    groups: list[int] | None = None
    """Each entry's rating group, from 1, once the levels are cut into groups."""


class Term(Record, frozen=True, kw_only=True):
    """A rating table: an entry for each combination of levels seen, or one with no factor."""

    name: str
    factors: list[str]
    levels: list[list[str]]
    """For each factor, its level in each entry."""
    columns: list[EffectColumn]
    volume: list[float]
    observed: list[float]
    """The response per unit of volume."""
    expected: list[float]
    """The fitted rate, likewise."""
    flagged: list[int] = field(default_factory=list)
    """The entries that have no finite estimate, as when they have no claims."""
    covariance: list[list[float]] | None = None
    """Between the columns, for a term with no factor."""
    credibility: MultiLevel | None = None


class Part(Record, frozen=True, kw_only=True):
    """A linear predictor."""

    intercept: float
    terms: list[Term] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)


class Distribution(Record, frozen=True, kw_only=True):
    name: str
    link: str
    parameters: dict[str, float]


class Source(Record, frozen=True, kw_only=True):
    """The data behind a fit, without any of its rows."""

    file: str | None
    rows: int
    volume: float
    actual: float
    expected: float
    """The totals of the response and of the fitted values, before any adjustment."""
    fingerprint: str


class Adjustment(Record, frozen=True, kw_only=True):
    """A step from the statistical fit towards the filed tariff. The tables already include it."""

    kind: str
    description: str
    figures: dict[str, float] = field(default_factory=dict)


class Model(Record, frozen=True, kw_only=True):
    library_version: str
    formula: str
    options: dict[str, Any]
    family: Distribution
    response: str
    exposure: str | None
    weights: str | None
    """`response`, `exposure` and `weights` are expressions in the data's columns."""
    sources: list[Source]
    """One for each fit that went into the tariff."""
    converged: bool
    notes: list[str]
    adjustments: list[Adjustment]
    factors: list[Categorical]
    numbers: list[Numeric]
    mean: Part
    zero: Part | None = None
    scale: Part | None = None
    """Multiplies the rate from outside, for a family whose mean is not proportional to exp(η)."""

    @property
    def link(self) -> Link:
        return LINKS[self.family.link]

    def link_of(self, part: Part) -> Link:
        """The link whose scale a predictor's effects are on."""
        return self.link if part is self.mean else LOGIT if part is self.zero else LOG

    @property
    def parts(self) -> dict[str, Part]:
        """The predictors that there are, by name."""
        named = {"mean": self.mean, "zero": self.zero, "scale": self.scale}
        return {name: part for name, part in named.items() if part is not None}
