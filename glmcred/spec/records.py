"""What a spec holds. The fields are the keys of format 1, so none may ever go or change meaning.

None stands for a key that was left out, and so for the library's own default.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

FORMAT = 1

File = Annotated[str, msgspec.Meta(min_length=1, title="file")]
"""A path. A spec file's are relative to its folder."""
PRICES = ("losses", "mix", "current", "proposed")
"""The keys that name a tariff of the spec, a saved one, or else a column."""
Level = str | int | float | bool


class Section(msgspec.Struct, frozen=True, kw_only=True):
    def given(self, *apart: str) -> dict[str, Any]:
        """The keys that have a value, but for those set `apart`."""
        values = msgspec.structs.asdict(self)
        return {k: v for k, v in values.items() if v is not None and k not in apart}


class DataSection(Section, frozen=True, kw_only=True):
    """A file, and the options of `glmcred.read`."""

    path: File
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    sheet: str | int | None = None
    header: int | None = None


class ModelSection(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.fit`."""

    formula: str
    family: str | None = None
    exposure: str | None = None
    weights: str | None = None
    offset: str | None = None
    method: str | None = None
    variance: str | None = None
    power: float | None = None
    zero: str | None = None
    base: str | None = None
    hierarchy: str | None = None
    invalid: str | None = None
    accelerate: bool | None = None
    tol: float | None = None
    max_iter: int | None = None
    constraints: list[str] | None = None
    priors: dict[str, tuple[float, float]] | None = None
    prior_tariff: File | None = None
    prior_sd: float | None = None
    cap: float | str | None = None
    balance: bool | None = None
    loss_ratio: float | None = None
    merge: dict[str, dict[str, Level]] | None = None
    pool: dict[str, float] | None = None
    groups: dict[str, int] | None = None


class OneWay(Section, frozen=True, kw_only=True):
    formula: str
    exposure: str | None = None
    weights: str | None = None
    base: str | None = None
    invalid: str | None = None


class MinimumBias(OneWay, frozen=True, kw_only=True):
    method: str | None = None
    tol: float | None = None
    max_iter: int | None = None


class RateAdequacy(Section, frozen=True, kw_only=True):
    premium: str
    losses: str
    by: list[str] | None = None
    expenses: str | None = None
    mix: list[str] | None = None
    unseen: str | None = None


class ImpactSection(Section, frozen=True, kw_only=True):
    current: str
    proposed: str
    by: list[str] | None = None
    exposure: str | None = None
    balance: bool | None = None
    unseen: str | None = None


class Adjustments(Section, frozen=True, kw_only=True):
    """Steps on a finished tariff, in the order that they are taken."""

    groups: dict[str, int] | None = None
    balance: bool | None = None
    loss_ratio: float | None = None
    invalid: str | None = None
    """For the rows that are balanced to."""
    safety: float | None = None
    expense: float | None = None


class Product(Adjustments, frozen=True, kw_only=True):
    """A frequency times a severity, or one model alone, and then its adjustments."""

    models: list[str]


class Compare(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.compare`. One name in `models` is compared across `methods`."""

    models: list[str] | None = None
    methods: list[str] | None = None
    folds: int | str | None = None
    fold_by: str | None = None
    time: str | None = None
    seed: int | None = None
    loss: str | float | None = None
    out: File | None = None


class Export(Section, frozen=True, kw_only=True):
    formats: list[Literal["xlsx", "csv", "sql"]]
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
        found = [self.path, self.data.path, *(m.prior_tariff for m in self.models.values())]
        prices = [
            p for each in self.rate_adequacy.values() for p in (each.losses, *(each.mix or ()))
        ]
        prices += [p for each in self.impact.values() for p in (each.current, each.proposed)]
        found += [price for price in prices if is_saved_tariff(price)]
        return [str(path) for path in found if path is not None]


def is_saved_tariff(price: str) -> bool:
    return price.lower().endswith(".json")
