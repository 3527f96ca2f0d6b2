"""What a tariff holds. These records are the stored format, field for field.

    rate = family's mean at (mean predictor, zero predictor) × exp(scale predictor)
           × the sum of the perils that the quote covers, if there are any
    price = the rate, after any premium rules and then any renewal cap

Each predictor is its intercept plus its offsets plus its terms. Effects are on the link's scale,
so under the log link a relativity is exp(effect). Every field that an earlier format lacks has a
default, under which a file of that format keeps its prices. Format 2 lacks `ranges`, `limits`,
`basis` and the steps' operations, and its basis is told from its steps. Format 1 also lacks
`readings`, `aliasing`, `profiles`, the perils, the premium rules, the cap and `absent`, so under
`laplace` it still prices a new level at the median. Only hurdle families use `scale`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from msgspec import field

from glmcred._messages import listing
from glmcred.expressions.calendar import day_text
from glmcred.families.base import Family
from glmcred.families.links import LINKS, LOG, LOGIT, Link
from glmcred.families.registry import restore_family
from glmcred.formula.factors import Categorical, Numeric, Record
from glmcred.table.reading import Reading
from glmcred.tariff.operations import Measure, Operation


class EffectColumn(Record, frozen=True, kw_only=True):
    """A column of a term's table: an effect for each entry, times a product of numbers."""

    numbers: list[tuple[str, int]]
    """Each number by name, with the column of its basis (0 if it has none). Empty means 1."""
    effects: list[float]
    errors: list[float | None]
    absent: float = 0.0
    """In a multi-level term, the effect of a level that the table lacks."""


class MultiLevel(Record, frozen=True, kw_only=True):
    """What makes a term multi-level: it prices a level that its table lacks, as `absent`."""

    parent: str | None
    """The term one tier up."""
    z: list[float]
    groups: list[int] | None = None
    """Each entry's rating group, from 1, once the levels are cut into groups."""


class Smoothing(Record, frozen=True, kw_only=True):
    """What is shown of a term whose smoothness the data chose. No price depends on it."""

    kind: Literal["curve", "interaction", "map"]
    edf: float
    """The effective degrees of freedom."""
    points: list[list[float]] = field(default_factory=list)
    """For each expression that the term's numbers read, in order, a rising grid of its values."""
    errors: list[list[float]] = field(default_factory=list)
    """For each entry, the standard error of the term's whole effect at each point of the grid. On
    a grid of two numbers the second runs fastest."""
    places: list[list[float]] = field(default_factory=list)
    """For a map, each entry's x and y, or longitude and latitude; empty where it has none."""
    degrees: bool = False
    """Whether `places` are longitudes and latitudes."""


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
    """The fitted rate, likewise. Both are 0 for an entry with no volume."""
    flagged: list[int] = field(default_factory=list)
    """The entries that have no finite estimate, as when they have no claims."""
    covariance: list[list[float]] | None = None
    """Between the columns, for a term with no factor."""
    credibility: MultiLevel | None = None
    smoothing: Smoothing | None = None
    inferred_volume: bool = False
    """Whether `volume` was worked out and not counted, as from a severity's claims in a product."""
    edited: Literal["curve", "region"] | None = None
    """Marks a term that holds the edits of a curve, or of an interaction of numbers."""

    @property
    def has_experience(self) -> bool:
        """A table that was made from another tariff may have exposures, and yet no claims."""
        return any(self.expected)


class Part(Record, frozen=True, kw_only=True):
    """A linear predictor."""

    intercept: float
    terms: list[Term] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)


class Aliasing(Record, frozen=True, kw_only=True):
    """A change to the tables that alters no fitted value, so that the data cannot decide on it.

    A quote has a price only if this change would not alter it either: if `shift`, evaluated as a
    predictor, is within `tolerance` of 0.
    """

    shift: Part
    tolerance: float


class Profile(Record, frozen=True, kw_only=True):
    """The experience along a numeric column, at the values where its curve is shown."""

    column: str
    """Or a whole expression, if that reads a date or several columns."""
    typical: float
    """The median by volume, which is one of `points`."""
    points: list[float]
    volume: list[float]
    """Of the rows nearest to each point."""
    observed: list[float]
    expected: list[float]
    errors: list[float | None] = field(default_factory=list)
    """Of the curve's ordinary terms together, against `typical`: at each point, within each level
    that the curve differs by. Empty where one term's covariance gives them."""
    inferred_volume: bool = False
    """As in `Term`."""


class PremiumRules(Record, frozen=True, kw_only=True):
    """From the rate to the annual premium, in this order:

    1. premium = (rate + fixed) / (1 − commission − tax);
    2. it is held between `minimum` and `maximum`;
    3. it becomes floor(premium / rounding + 0.5 + ROUNDING_SLACK) × rounding.
    """

    fixed: float = 0.0
    commission: float = 0.0
    tax: float = 0.0
    minimum: float | None = None
    maximum: float | None = None
    rounding: float | None = None


class RenewalCap(Record, frozen=True, kw_only=True):
    """Limits on the change from a renewal's current premium.

    A quote whose current premium is missing or 0 is new business, and is left as it is. One whose
    current premium is negative has no price. For a renewal:

    1. the premium, before rounding, is multiplied by `off_balance`, and steps 2 and 3 of any
       premium rules are applied to the result;
    2. it is held above current × (1 − down) and current − down_amount, and then below
       current × (1 + up) and current + up_amount. If premiums are rounded, the lower limit is
       ceil(limit / rounding − ROUNDING_SLACK) × rounding, and the upper one
       floor(limit / rounding + ROUNDING_SLACK) × rounding;
    3. under a `ceiling`, it is held below the same quote's premium as new business.
    """

    current: str
    """The column that holds the current annual premium."""
    down: float | None
    up: float | None
    off_balance: float
    never_free: bool = False
    """Whether the upper limit is at least one unit of rounding. In format 2 it could be 0."""
    down_amount: float | None = None
    up_amount: float | None = None
    ceiling: bool = False

    @property
    def text(self) -> str:
        """The limits, in words."""
        sides = {"falls": (self.down, self.down_amount), "rises": (self.up, self.up_amount)}
        limits = []
        for way, (share, amount) in sides.items():
            sizes = [] if share is None else [f"{100 * share:.4g}%"]
            sizes += [] if amount is None else [f"{amount:,.10g}"]
            limits += [f"{way} by more than {' or '.join(sizes)}"] * bool(sizes)
        words = [f"No renewal {' or '.join(limits)} from {self.current}."] * bool(limits)
        return " ".join(words + ["No renewal pays more than new business."] * self.ceiling)


ROUNDING_SLACK = 1e-6
"""In rounding units. It makes engines whose last digits differ round an exact half alike."""


class Peril(Record, frozen=True, kw_only=True):
    """One of the tariffs in a sum."""

    name: str
    model: Model
    cover: str | None = None
    """A condition on the quote. Where it is false the peril costs 0 and needs no other column."""
    averaged: bool = False
    """Marks what is no real peril, but one level's share of a price averaged over a column."""


class Distribution(Record, frozen=True, kw_only=True):
    name: str
    link: str
    parameters: dict[str, float]

    def restored(self) -> Family:
        """The family that this records."""
        return restore_family(self.name, self.parameters)

    @property
    def is_plain(self) -> bool:
        """Whether the mean is the link's inverse alone: no zero part bends it."""
        family = self.restored()
        return family.proportional and not family.has_zero_part


class Source(Record, frozen=True, kw_only=True):
    """The data behind a fit, without any of its rows."""

    file: str | None
    rows: int
    volume: float
    actual: float
    expected: float
    """The totals of the response and of the fitted values, before any adjustment."""
    fingerprint: str
    developed: bool = False
    """Whether its claims include an estimate of those that are not yet reported."""
    case_matters: bool = True
    """Whether it may have had two columns whose names differ only in case or spacing."""


class RateBasis(Record, frozen=True, kw_only=True):
    """What a tariff's number is. A part that is None or empty is unknown.

    Attributes:
        measure: "frequency", "severity", "cost" or "premium".
        perils: The perils that it covers.
        per: What the rate is per unit of: "claim", or the exposure.
        costs_at: The date of its costs, such as "2027-07-01".
        trend: The yearly rise in costs that brought them there, by peril or for "all".
        margins: By name, each factor by which the rates were put above the expected claims.
        loss_ratio: The planned loss ratio.
    """

    measure: Measure | None = None
    perils: list[str] = field(default_factory=list)
    per: str | None = None
    costs_at: str | None = None
    trend: dict[str, float] = field(default_factory=dict)
    margins: dict[str, float] = field(default_factory=dict)
    loss_ratio: float | None = None


class Range(Record, frozen=True, kw_only=True):
    """The values that a number had in the data. A date is in days since 1970."""

    low: float
    high: float
    whole: bool


class Limit(Record, frozen=True, kw_only=True):
    """A quote has a price only if a value is one of `levels`, or else lies from `low` to `high`.

    A missing value passes, and is left to the terms that read it.
    """

    column: str
    expression: str
    low: float | None = None
    high: float | None = None
    levels: list[str] | None = None

    @property
    def text(self) -> str:
        """The values that are allowed, in words."""
        if self.levels is not None:
            return f"one of {listing(self.levels, 8)}"
        dated = self.expression.startswith("date(")
        ends = {"from": self.low, "up to": self.high}
        return " ".join(
            f"{word} {day_text(end) if dated else format(end, '.10g')}"
            for word, end in ends.items()
            if end is not None
        )


class Adjustment(Record, frozen=True, kw_only=True):
    """A step from the statistical fit towards the filed tariff. The tables already include it."""

    kind: str
    description: str
    figures: dict[str, float] = field(default_factory=dict)
    replaced: list[tuple[list[str | int], Any]] | None = None
    """Each value that the step changed, by its path in the tariff, as it was before. With these
    the step's effect can be measured on any book. None if the step cannot be taken back."""
    operation: Operation | None = None
    """What was asked for, and why, to be replayed on another tariff. None for a step of a fit."""
    other: Model | None = None
    """The other tariff, for an operation that takes one."""
    side: Literal["frequency", "severity"] | None = None
    """In a product, which of the two tariffs the step was made on, if it came before."""

    @property
    def text(self) -> str:
        """The description, with any reason, author and date."""
        if (operation := self.operation) is None:
            return self.description
        reason = f" Reason: {operation.reason}" if operation.reason else ""
        signed = ", ".join(filter(None, [operation.author, operation.date]))
        return self.description + reason + f" ({signed})" * bool(signed)


class Model(Record, frozen=True, kw_only=True):
    library_version: str
    formula: str
    options: dict[str, Any]
    family: Distribution
    response: str
    exposure: str | None
    weights: str | None
    """`response`, `exposure` and `weights` are expressions in the data's columns. The response
    of a tariff that was typed in may be empty."""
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
    readings: dict[str, Reading] = field(default_factory=dict)
    """How each column was read for the fit, and so is read in quotes."""
    aliasing: list[Aliasing] = field(default_factory=list)
    profiles: list[Profile] = field(default_factory=list)
    perils: list[Peril] = field(default_factory=list)
    """The parts of a sum. The sum's own predictor multiplies them all, and is 0 to begin with."""
    premium: PremiumRules | None = None
    renewal: RenewalCap | None = None
    basis: RateBasis | None = None
    """Apart from the perils', which have their own. Read it through `basis.basis_of`."""
    ranges: dict[str, Range] = field(default_factory=dict)
    limits: list[Limit] = field(default_factory=list)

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

    @property
    def predictors(self) -> list[Part]:
        """Everything that is evaluated as a predictor: the parts, and the shifts of `aliasing`."""
        return [*self.parts.values(), *(each.shift for each in self.aliasing)]

    def expressions(self) -> Iterator[str]:
        """Every expression that a price reads, in the perils too. A current premium is not one."""
        yield from (factor.expression for factor in self.factors)
        yield from (number.expression for number in self.numbers)
        yield from (offset for part in self.parts.values() for offset in part.offsets)
        for peril in self.perils:
            yield from [peril.cover] if peril.cover else []
            yield from peril.model.expressions()
