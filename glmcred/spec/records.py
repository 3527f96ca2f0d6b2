"""What a spec holds. The fields are its keys, so none may ever go or change meaning."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from glmcred.spec.keys import File, Flag, Level, Section
from glmcred.tariff.export.formats import FORMATS

FORMAT = 2

PRICES = ("losses", "mix", "current", "proposed")
"""The keys that name a tariff of the spec, a saved one, or else a column."""
_PRICE = "a tariff.json, or the column of earned premium."

Exposure = Annotated[str | None, Flag("COLUMN", "The volume that the response is a total over.")]
Weights = Annotated[str | None, Flag("COLUMN", "The volume that the response is an average over.")]
Base = Annotated[str | None, Flag("RULE", "Base levels: volume (default) or first.")]
Invalid = Annotated[
    str | None, Flag("RULE", "For an unusable row: error (default), or drop and report it.")
]
Unseen = Annotated[
    str | None, Flag("RULE", "For a new level of an ordinary factor: error (default) or base.")
]
By = Annotated[list[str] | None, Flag("COLUMN", "What makes a segment; or a band(...) term.")]
Groups = Annotated[
    dict[str, int] | None,
    Flag("TERM=N", "Cut a multi-level factor into N rating groups", example="make:model=10"),
]
Balance = Annotated[bool | None, Flag("", "Move the base rate to meet the observed total.")]
LossRatio = Annotated[
    float | None, Flag("SHARE", "Move the base rate to meet this loss ratio, such as 0.65.")
]


class DataSection(Section, frozen=True, kw_only=True):
    """A file, and the options of `glmcred.read`."""

    path: File
    encoding: Annotated[str | None, Flag("CODEC", "Such as utf-8, windows-1252, gb18030.")] = None
    delimiter: Annotated[str | None, Flag("CHAR", "Between cells: a character, or tab.")] = None
    decimal: Annotated[str | None, Flag("MARK", "The decimal mark: . or ,")] = None
    thousands: Annotated[
        str | None, Flag("MARK", "The thousands separator: , . ' space or none.")
    ] = None
    # As a flag it stays text, since a sheet may be named 2024.
    sheet: Annotated[str | int | None, Flag("NAME", "A workbook's sheet, by name or number.")] = (
        None
    )
    header: Annotated[int | None, Flag("LINE", "The header's line, counted from 1.")] = None
    day_first: Annotated[
        bool | None, Flag("", "Whether 03/04/2025 is 3 April or 4 March.", off="month_first")
    ] = None


class ModelSection(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.fit`."""

    formula: Annotated[
        str, Flag("TEXT", "Such as 'claims ~ area + band(age, [25, 50]) + (1 | make/model)'")
    ]
    family: Annotated[
        str | None, Flag("NAME", "poisson, gamma, tweedie, zip, ...; gaussian by default.")
    ] = None
    exposure: Exposure = None
    weights: Weights = None
    offset: Annotated[str | None, Flag("COLUMN", "Added to the linear predictor.")] = None
    method: Annotated[
        str | None, Flag("NAME", "iterative, laplace, fixed, pooled, two_stage or lmm.")
    ] = None
    variance: Annotated[str | None, Flag("NAME", "robust (default), reml, ml or moments.")] = None
    power: Annotated[float | None, Flag("P", "Tweedie's power; estimated if left out.")] = None
    zero: Annotated[str | None, Flag("TEXT", "The zero part's formula, such as '~ bm'.")] = None
    base: Base = None
    hierarchy: Annotated[str | None, Flag("RULE", "Nested tiers: joint (default) or stepwise.")] = (
        None
    )
    invalid: Invalid = None
    accelerate: Annotated[
        bool | None, Flag("", "Speed the iteration up by Anderson's method.", off="no_accelerate")
    ] = None
    tol: Annotated[float | None, Flag("X", "The iteration's tolerance; 1e-6 by default.")] = None
    max_iter: Annotated[int | None, Flag("N", "The most sweeps or steps; 200 by default.")] = None
    constraints: Annotated[
        list[str] | None,
        Flag("TEXT", "Such as 'area[B] <= 1.25' or 'increasing(bm)'.", "constraint"),
    ] = None
    priors: Annotated[
        dict[str, tuple[float, float]] | None,
        Flag("NAME=VALUE,SD", "A relativity and the SD of its log", "prior", "area[B]=1.1,0.05"),
    ] = None
    prior_tariff: Annotated[File | None, Flag("FILE", "An earlier tariff, for priors.")] = None
    prior_sd: Annotated[
        float | None, Flag("SD", "The SD of those priors; by default the tariff's own errors.")
    ] = None
    cap: Annotated[
        float | str | None, Flag("AMOUNT", "Cap claims at an amount, or a quantile such as 99.5%.")
    ] = None
    balance: Balance = None
    loss_ratio: LossRatio = None
    merge: Annotated[
        dict[str, dict[str, Level]] | None,
        Flag("FACTOR[LEVEL]=INTO", "Join levels", example="area[E]=D"),
    ] = None
    pool: Annotated[
        dict[str, float] | None,
        Flag("FACTOR=VOLUME", "Pool the levels with less volume", example="area=500"),
    ] = None
    groups: Groups = None
    missing: Annotated[
        str | None, Flag("RULE", "A missing rating value is an error (default), or a level.")
    ] = None
    places: Annotated[
        File | None, Flag("FILE", "For geo(): its column, with lon and lat, or x and y.")
    ] = None


class OneWay(Section, frozen=True, kw_only=True):
    formula: Annotated[str, Flag("TEXT", "A sum of factors, such as 'claims ~ area + fuel'.")]
    exposure: Exposure = None
    weights: Weights = None
    base: Base = None
    invalid: Invalid = None


class MinimumBias(OneWay, frozen=True, kw_only=True):
    method: Annotated[
        str | None, Flag("NAME", "marginal_totals (default), least_squares, chi_squared or direct.")
    ] = None
    tol: Annotated[float | None, Flag("X", "The tolerance; 1e-10 by default.")] = None
    max_iter: Annotated[int | None, Flag("N", "The most sweeps; 5,000 by default.")] = None


class RateAdequacy(Section, frozen=True, kw_only=True):
    premium: Annotated[str, Flag("COLUMN", "The earned premium.")]
    losses: Annotated[str, Flag("COLUMN", "The losses; or a tariff.json, for expected ones.")]
    by: By = None
    expenses: Annotated[str | None, Flag("COLUMN", "Adds expense and combined ratios.")] = None
    mix: Annotated[
        list[str] | None,
        Flag("COLUMN", "What makes a class of risk, for the mix index; or a tariff.json."),
    ] = None
    unseen: Unseen = None


class ImpactSection(Section, frozen=True, kw_only=True):
    current: Annotated[str, Flag("PRICE", f"Today's prices: {_PRICE}")]
    proposed: Annotated[str, Flag("PRICE", f"The new prices: {_PRICE}")]
    by: By = None
    exposure: Annotated[
        str | None, Flag("COLUMN", "Each row's volume; by default the tariffs' own.")
    ] = None
    balance: Annotated[bool | None, Flag("", "Scale the new prices to today's total.")] = None
    unseen: Unseen = None


class Adjustments(Section, frozen=True, kw_only=True):
    """Steps on a finished tariff, in the order that they are taken."""

    groups: Groups = None
    balance: Balance = None
    loss_ratio: LossRatio = None
    invalid: Invalid = None
    """For the rows that are balanced to."""
    safety: Annotated[float | None, Flag("SHARE", "A safety loading, such as 0.05.")] = None
    expense: Annotated[float | None, Flag("SHARE", "An expense loading, such as 0.2.")] = None


class Product(Adjustments, frozen=True, kw_only=True):
    """A frequency times a severity, or one model alone, and then its adjustments."""

    models: list[str]


class Compare(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.compare`. One name in `models` is compared across `methods`."""

    models: list[str] | None = None
    methods: Annotated[
        list[str] | None,
        Flag("A,B", "Some of pooled,fixed,two_stage,iterative,laplace; by default all."),
    ] = None
    folds: Annotated[
        int | str | None, Flag("N", "The number of folds (5), or the column of their labels.")
    ] = None
    fold_by: Annotated[str | None, Flag("COLUMN", "Its rows stay in one fold: a client.")] = None
    time: Annotated[str | None, Flag("COLUMN", "Price each period from those before it.")] = None
    seed: Annotated[int | None, Flag("N", "Of the random folds; 0 by default.")] = None
    loss: Annotated[
        float | str | None, Flag("NAME", "The deviance to score by: a family, or a Tweedie power.")
    ] = None
    out: File | None = None


class Export(Section, frozen=True, kw_only=True):
    formats: list[Literal[*FORMATS]]  # type: ignore[valid-type]
    models: list[str] | None = None
    dialect: str | None = None
    table: str | None = None


@dataclass(frozen=True, kw_only=True)
class Spec:
    data: DataSection
    models: dict[str, ModelSection] = field(default_factory=dict)
    products: dict[str, Product] = field(default_factory=dict)
    one_way: dict[str, OneWay] = field(default_factory=dict)
    minimum_bias: dict[str, MinimumBias] = field(default_factory=dict)
    rate_adequacy: dict[str, RateAdequacy] = field(default_factory=dict)
    impact: dict[str, ImpactSection] = field(default_factory=dict)
    compare: Compare = field(default_factory=Compare)
    export: Export | None = None
    out: str | None = None
    report: bool = True
    path: Path | None = None
    """The spec's own file, if it has one."""

    @property
    def tariffs(self) -> list[str]:
        return [*self.models, *self.one_way, *self.minimum_bias, *self.products]

    @property
    def refittable(self) -> dict[str, list[str]]:
        """What can be cross-validated, each with the models that it is made of."""
        parts = {name: [name] for name in self.models}
        parts |= {name: product.models for name, product in self.products.items()}
        return {name: own for name, own in parts.items() if set(own) <= set(self.models)}

    @property
    def names(self) -> list[str]:
        return [*self.tariffs, *self.rate_adequacy, *self.impact]

    @property
    def inputs(self) -> list[str]:
        """Every file that the study reads."""
        found = [self.path, self.data.path]
        found += [
            path for each in self.models.values() for path in (each.prior_tariff, each.places)
        ]
        prices = [
            p for each in self.rate_adequacy.values() for p in (each.losses, *(each.mix or ()))
        ]
        prices += [p for each in self.impact.values() for p in (each.current, each.proposed)]
        found += [price for price in prices if is_saved_tariff(price)]
        return [str(path) for path in found if path is not None]


def is_saved_tariff(price: str) -> bool:
    return price.lower().endswith(".json")
