"""The options of a fit, checked before any data is read."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

import numpy as np

from glmcred._messages import check_choice, is_positive
from glmcred.errors import DataError, ModelError
from glmcred.families.base import Family
from glmcred.families.registry import resolve_family
from glmcred.io.data import as_table
from glmcred.portfolio.capping import cap_share
from glmcred.table.levels import label
from glmcred.table.table import Table
from glmcred.tariff.adjust import check_loss_ratio
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.product import check_offset

MethodName = Literal["iterative", "laplace", "fixed", "pooled", "two_stage", "lmm"]
Variance = Literal["robust", "reml", "ml", "moments"]
BaseLevel = Literal["volume", "first"]
TierOrder = Literal["joint", "stepwise"]
Invalid = Literal["error", "drop"]
Missing = Literal["error", "level"]

DEFAULT_VARIANCE: Variance = "robust"
TARIFF_OFFSET = "_offset"
"""The column that holds the log of the rate of a tariff given as the offset."""
ROLES = ("exposure", "weights", "offset", "repeats", "cluster")
"""The options that name a column, or else are one."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """`glmcred.fit` says what each one means."""

    family: Family
    exposure: str | None = None
    weights: str | None = None
    offset: str | None = None
    method: MethodName | None = None
    variance: Variance = DEFAULT_VARIANCE
    zero: str | None = None
    base: BaseLevel = "volume"
    hierarchy: TierOrder = "joint"
    invalid: Invalid = "error"
    accelerate: bool = True
    tol: float = 1e-6
    max_iter: int = 200
    constraints: Sequence[str] = ()
    priors: Any = None
    cap: float | str | None = None
    balance: bool = False
    loss_ratio: float | None = None
    merge: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    pool: Mapping[str, float] = field(default_factory=dict)
    groups: Mapping[str, int] = field(default_factory=dict)
    missing: Missing = "error"
    places: Table | None = None
    control: Mapping[str, Any] = field(default_factory=dict)
    repeats: str | None = None
    cluster: str | None = None
    offset_tariff: Tariff | None = None
    """A tariff given as the offset. `offset` is then TARIFF_OFFSET."""

    def __post_init__(self) -> None:
        if self.method is not None:
            check_choice("method", self.method, get_args(MethodName))
        check_choice("variance", self.variance, get_args(Variance))
        check_choice("base", self.base, get_args(BaseLevel))
        check_choice("hierarchy", self.hierarchy, get_args(TierOrder))
        check_choice("invalid", self.invalid, get_args(Invalid))
        check_choice("missing", self.missing, get_args(Missing))
        if not is_positive(self.tol):
            raise ModelError(f"tol is {self.tol!r}; it must be a number above 0.")
        if not (is_positive(self.max_iter) and self.max_iter == int(self.max_iter)):
            raise ModelError(f"max_iter is {self.max_iter!r}; it must be a whole number above 0.")
        family = self.family
        if self.zero is not None and not family.has_zero_part:
            raise ModelError(
                f"zero is the formula of a zero part, which the {family.name} family lacks. "
                "Choose a family such as zip, hurdle_poisson or zaig."
            )
        if self.exposure and self.weights and not hasattr(family, "variance_power"):
            raise ModelError(f"The {family.name} family takes exposure or weights, and not both.")
        self._check_rules()

    def _check_rules(self) -> None:
        family = self.family
        if not all(isinstance(text, str) for text in self.constraints):
            raise ModelError("constraints is a list of texts, such as ['area[B] <= 1.25'].")
        if (self.constraints or self.priors is not None) and family.link.additive:
            raise ModelError(
                "Constraints and priors are on relativities, which the gaussian family's additive "
                "effects are not. Use a family with a log link, such as gamma or lognormal."
            )
        if self.cap is not None:
            if family.measure == "count" or family.link.bounded:
                raise ModelError(f"cap is for amounts, and the {family.name} family has none.")
            if not (cap_share(self.cap) if isinstance(self.cap, str) else is_positive(self.cap)):
                raise ModelError(f"cap is {self.cap!r}; it must be an amount above 0.")
        if not isinstance(self.balance, bool | np.bool_):
            raise ModelError("balance is True or False. For a target, pass loss_ratio.")
        if self.loss_ratio is not None:
            check_loss_ratio(self.loss_ratio)
        shapes: dict[str, tuple[Any, Callable[[Any], bool], str]] = {
            "merge": (self.merge, lambda value: isinstance(value, Mapping), "{'E': 'D'}"),
            "pool": (self.pool, is_positive, "500"),
            "control": (self.control, lambda value: np.ndim(value) == 0, "2027"),
            "groups": (self.groups, is_positive, "10"),
        }
        for option, (given, sound, example) in shapes.items():
            if not isinstance(given, Mapping) or not all(
                isinstance(name, str) and sound(value) for name, value in given.items()
            ):
                raise ModelError(f"{option} is given by factor, as in {{'area': {example}}}.")

    @property
    def limits_claims(self) -> bool:
        """Whether any credibility step or smooth would limit large claims."""
        by_credibility = self.method in (None, "iterative", "two_stage", "pooled")
        amounts = self.family.link.multiplicative and self.family.measure != "count"
        return self.variance == "robust" and by_credibility and amounts

    @property
    def variance_in_words(self) -> str:
        if self.variance == "robust" and not self.family.link.additive:
            return "robust averaging"
        return {"ml": "ML", "moments": "moments"}.get(self.variance, "REML")

    def recorded(self) -> dict[str, Any]:
        """For the tariff file. The family has a record of its own, and priors are adjustments."""
        apart = ("family", "priors", "places", "offset_tariff")
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in apart}
        values["merge"] = {
            name: {label(old): label(new) for old, new in mapping.items()}
            for name, mapping in self.merge.items()
        }
        values["control"] = {name: label(value) for name, value in self.control.items()}
        plain: dict[str, Any] = json.loads(json.dumps(values, default=_plain))
        return plain


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


def read_options(given: Mapping[str, Any], table: Table) -> tuple[Options, Table]:
    """The options from the keywords of `fit`, and the table with any role given as an array."""
    values = {name: value for name, value in given.items() if value is not None}
    family = resolve_family(values.pop("family", "gaussian"), power=values.pop("power", None))
    if isinstance(values.get("offset"), Tariff):
        check_offset(model_of(values["offset"]), family)
        values |= {"offset_tariff": values["offset"], "offset": TARIFF_OFFSET}
    for role in ROLES:
        table, values[role] = name_column(table, role, values.get(role))
    rules = values.get("constraints") or ()
    values["constraints"] = [rules] if isinstance(rules, str) else list(rules)
    values |= {name: values.get(name) or {} for name in ("merge", "pool", "groups", "control")}
    if "places" in values:
        values["places"] = as_table(values["places"])
    return Options(family=family, **values), table


def name_column(table: Table, role: str, given: Any) -> tuple[Table, str | None]:
    """Give a name to an exposure, or another of the `ROLES`, that was passed as an array."""
    if given is None or isinstance(given, str):
        return table, given
    if np.ndim(given) != 1:
        raise ModelError(f"{role} must be a column's name, or an array with a value for each row.")
    index = getattr(given, "index", None)
    if table.index is not None and hasattr(index, "equals") and not table.index.equals(index):
        raise DataError(f"{role} has another index than the data, so their rows may not match.")
    name = f"_{role}"
    extended = table.with_column(name, given)
    column = getattr(given, "name", None)
    if isinstance(column, str) and table.has(column):
        if role == "cluster":
            same = np.array_equal(table.labels(column).codes, extended.labels(name).codes)
        else:
            same = np.array_equal(table.numbers(column), extended.numbers(name), equal_nan=True)
        if same:
            return table, column
    return extended, name
