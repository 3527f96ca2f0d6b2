"""What can be done to a tariff, as records. A tariff's file and a spec both hold them.

Each is named after a method of `Tariff`, and its fields are that method's arguments. Another tariff
is named by text, and a book of policies is supplied when the operation is applied.
"""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, Literal, get_args

import msgspec

from glmcred._messages import listing, suggestion
from glmcred.errors import ModelError

Shape = Literal["flat", "straight", "smooth", "increasing", "decreasing", "scale"]
Measure = Literal["frequency", "severity", "cost", "premium"]


class Signed(
    msgspec.Struct,
    frozen=True,
    kw_only=True,
    forbid_unknown_fields=True,
    omit_defaults=True,
    tag_field="do",
):
    """Why a step was taken, by whom and when."""

    reason: str | None = None
    author: str | None = None
    date: str | None = None


class Edited(Signed, frozen=True, kw_only=True, tag="edited"):
    changes: dict[str, float | dict[str, float]]
    bases: dict[str, str] | None = None
    """The base level of each edited table, which the values were set against. Another fit may
    have chosen other bases, and is first put on these."""


class Reshaped(Signed, frozen=True, kw_only=True, tag="reshaped"):
    name: str
    how: Shape
    factor: float | None = None


class WithMerged(Signed, frozen=True, kw_only=True, tag="with_merged"):
    column: str
    levels: list[str | int | float | bool]
    name: str | None = None


class WithGroups(Signed, frozen=True, kw_only=True, tag="with_groups"):
    term: str
    groups: int


class Scaled(Signed, frozen=True, kw_only=True, tag="scaled"):
    factor: float


class Rounded(Signed, frozen=True, kw_only=True, tag="rounded"):
    decimals: int = 2
    base_decimals: int | None = None


class Rebased(Signed, frozen=True, kw_only=True, tag="rebased"):
    bases: dict[str, str | int | float | bool]


class MovedFrom(Signed, frozen=True, kw_only=True, tag="moved_from"):
    current: str
    share: float = 0.5


class Times(Signed, frozen=True, kw_only=True, tag="times"):
    other: str


class BalancedTo(Signed, frozen=True, kw_only=True, tag="balanced_to"):
    loss_ratio: float = 1.0
    invalid: str = "error"


class WithLevel(Signed, frozen=True, kw_only=True, tag="with_level"):
    average: float
    exposure: str | None = None
    loss_ratio: float | None = None
    costs_at: str | None = None
    trend: float | dict[str, float] | None = None
    unseen: str = "error"


class WithLoadings(Signed, frozen=True, kw_only=True, tag="with_loadings"):
    safety: float = 0.0
    expense: float = 0.0


class WithPremium(Signed, frozen=True, kw_only=True, tag="with_premium"):
    fixed: float = 0.0
    commission: float = 0.0
    tax: float = 0.0
    minimum: float | None = None
    maximum: float | None = None
    rounding: float | None = None


class WithRenewalCap(Signed, frozen=True, kw_only=True, tag="with_renewal_cap"):
    current: str
    down: float | None = None
    up: float | None = None
    down_amount: float | None = None
    up_amount: float | None = None
    off_balance: bool = True
    ceiling: bool = False
    target: float | None = None
    unseen: str = "error"
    missing: str = "error"


class AveragedOver(Signed, frozen=True, kw_only=True, tag="averaged_over"):
    column: str
    exposure: str | None = None


class SimplifiedStep(Signed, frozen=True, kw_only=True, tag="simplified"):
    """It stands for the function `glmcred.simplify`."""

    keep: float | None = None
    levels: int | None = None
    bands: dict[str, list[float]] | None = None
    zones: int | dict[str, int] | None = None
    ordered: list[str] | None = None
    collapse: bool = False
    exposure: str | None = None


class TabulatedStep(Signed, frozen=True, kw_only=True, tag="tabulated"):
    tolerance: float = 0.005


class WithLimits(Signed, frozen=True, kw_only=True, tag="with_limits"):
    limits: dict[str, str | list[Any] | dict[str, float | str | None]]


class WithBasis(Signed, frozen=True, kw_only=True, tag="with_basis"):
    measure: Measure | None = None
    perils: list[str] | str | None = None
    per: str | None = None
    costs_at: str | None = None
    trend: float | dict[str, float] | None = None
    margins: dict[str, float] | None = None
    loss_ratio: float | None = None


class WithStepsOf(Signed, frozen=True, kw_only=True, tag="with_steps_of"):
    other: str


Operation = (
    Edited
    | Reshaped
    | WithMerged
    | WithGroups
    | Scaled
    | Rounded
    | Rebased
    | MovedFrom
    | Times
    | BalancedTo
    | WithLevel
    | WithLoadings
    | WithPremium
    | WithRenewalCap
    | AveragedOver
    | SimplifiedStep
    | TabulatedStep
    | WithLimits
    | WithBasis
    | WithStepsOf
)
OPERATIONS: dict[str, type[Operation]] = {
    kind.__struct_config__.tag: kind for kind in get_args(Operation)
}
SIGNATURE = Signed.__struct_fields__
TARIFF_KEYS: dict[type, str] = {MovedFrom: "current", Times: "other", WithStepsOf: "other"}
"""For each operation that takes another tariff, the field that names it."""


def name_of(operation: Operation) -> str:
    """The method that an operation stands for."""
    return str(operation.__struct_config__.tag)


def unsigned(operation: Operation) -> Operation:
    """What an operation does, without its reason, author and date."""
    return msgspec.structs.replace(operation, **dict.fromkeys(SIGNATURE))


def from_plain(content: Mapping[str, Any]) -> Operation:
    """An operation from its keys, as a spec writes them."""
    name = content.get("do")
    if not isinstance(name, str) or name not in OPERATIONS:
        said = "A step needs the key 'do'." if name is None else f"There is no step {name!r}."
        hint = suggestion(str(name), OPERATIONS) or f" The steps are: {listing(OPERATIONS, 30)}."
        raise ModelError(said + hint)
    keys = OPERATIONS[name].__struct_fields__
    for key in content.keys() - {"do", *keys}:
        hint = suggestion(key, keys) or f" Its keys are: {listing(keys, 30)}."
        raise ModelError(f"The step {name} has no key {key!r}.{hint}")
    try:
        operation: Operation = msgspec.convert(_plain(content), OPERATIONS[name])
    except msgspec.ValidationError as error:
        cause = str(error).replace("`$.", "`").replace("Object missing", "It lacks the")
        raise ModelError(f"The step {name} cannot be read. {cause}.") from None
    return operation


def to_plain(operation: Operation) -> dict[str, Any]:
    """An operation's keys, as a spec writes them. Those at their default are left out."""
    content: dict[str, Any] = msgspec.to_builtins(operation)
    signature = {key: content.pop(key) for key in SIGNATURE if key in content}
    return content | signature


def storable(operation: Operation) -> Operation:
    """An operation that was built from a caller's arguments, as its file will give it back."""
    return from_plain({"do": name_of(operation), **msgspec.structs.asdict(operation)})


def key_text(key: Any) -> str:
    """A level, a point or a combination of levels, as a record spells it."""
    if isinstance(key, tuple):
        return ":".join(map(key_text, key))
    from glmcred.table.levels import label  # Reading a spec must not wait for pandas.

    plain = _plain(key)
    return plain if isinstance(plain, str) else label(plain)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key_text(key): _plain(each) for key, each in value.items()}
    if type(value).__name__ == "datetime64":
        value = value.astype("datetime64[D]")
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's values, and arrays.
    if isinstance(value, list | tuple | set | frozenset | range):
        return [_plain(each) for each in value]
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return float(value) if isinstance(value, Fraction) else value
