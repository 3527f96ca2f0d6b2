"""What a tariff's number is, and whether it fits the columns that it is set against."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._messages import is_positive, listing, warn
from glmcred.errors import DataWarning, ModelError, ModelWarning
from glmcred.expressions.calendar import day_text
from glmcred.expressions.nodes import column_name, column_node
from glmcred.expressions.syntax import parse_expression
from glmcred.table.dates import day_number
from glmcred.table.table import Table, facts_of
from glmcred.tariff.entries import shifted, with_perils
from glmcred.tariff.model import Model, RateBasis
from glmcred.tariff.operations import Measure

LOADING, LOSS_RATIO, RATE_CHANGE, LEVEL = "loading", "loss ratio", "rate change", "level"
MOVE = "partial move"
EVERY_PERIL = "all"
MEASURES = {
    "frequency": "a number of claims",
    "severity": "a cost per claim",
    "cost": "a cost per policy",
    "premium": "a premium",
}
_BY_PERIL = ("claims", "amount", "exposure")
"""The columns of a prepared book of which each peril has its own."""
_LARGEST_FACTOR = 10.0
"""Typed tables with a larger base rate hold an amount of money, and are no mere relativities."""

_Part = TypeVar("_Part")


def recorded_basis(model: Model) -> RateBasis:
    """What a tariff records of itself, apart from its perils. In an older file, its steps tell."""
    if model.basis is not None:
        return model.basis
    basis = RateBasis(measure=None if model.perils else _measure_of_fit(model))
    for step in model.adjustments:
        if step.kind in (LOADING, RATE_CHANGE):
            basis = with_margin(basis, step.kind, step.figures.get("factor", 1.0))
        elif step.kind == "balance":
            basis = at_loss_ratio(basis, step.figures.get("loss_ratio", 1.0))
    return basis


def _measure_of_fit(model: Model) -> Measure | None:
    if not model.sources:
        return None
    family = model.family.restored()
    if len(model.sources) == 1 and (family.measure == "count" or family.link.bounded):
        return "frequency"
    never_nil = family.unsupported(np.zeros(1), np.ones(1))[0].any()
    return "severity" if never_nil else "cost"


def basis_of(model: Model) -> RateBasis:
    """The whole basis of a tariff, with what its perils and its premium rules say."""
    basis = recorded_basis(model)
    if model.perils and not model.perils[0].averaged:
        basis = _of_sum(basis, {peril.name: basis_of(peril.model) for peril in model.perils})
    measure = basis.measure
    if model.premium or model.renewal or (measure in ("cost", None) and has_margins(model)):
        measure = "premium"
    per = "claim" if basis.measure == "severity" else model.exposure or model.weights
    if model.perils and per and "maximum(" in per:
        per = "exposure"
    return replace(basis, measure=measure, per=basis.per or per)


def _of_sum(basis: RateBasis, parts: Mapping[str, RateBasis]) -> RateBasis:
    margins = dict(basis.margins)
    trend: dict[str, float] = {}
    for name, part in parts.items():
        trend |= {name if key == EVERY_PERIL else key: rate for key, rate in part.trend.items()}
    if (shared := _common([part.margins for part in parts.values()])) is not None:
        margins = _compounded(margins, shared)
    else:
        margins |= {f"{n}: {k}": v for n, part in parts.items() for k, v in part.margins.items()}
    dates = [part.costs_at for part in parts.values() if part.costs_at]
    return replace(
        basis,
        measure=basis.measure or _common([part.measure for part in parts.values()]),
        perils=basis.perils or [each for n, part in parts.items() for each in part.perils or [n]],
        costs_at=basis.costs_at or _common(dates),
        trend=basis.trend or trend,
        margins=margins,
        loss_ratio=basis.loss_ratio
        or (None if basis.margins else _common([part.loss_ratio for part in parts.values()])),
    )


def _common(values: Sequence[_Part]) -> _Part | None:
    return values[0] if values and all(value == values[0] for value in values) else None


def _compounded(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, float]:
    return {name: first.get(name, 1.0) * second.get(name, 1.0) for name in {**first, **second}}


def margin_names(model: Model) -> set[str]:
    """The margins that a tariff or any of its perils has."""
    return set(recorded_basis(model).margins).union(*(margin_names(p.model) for p in model.perils))


def is_loaded(model: Model) -> bool:
    """Whether the tariff, or any of its perils, has loadings."""
    return LOADING in margin_names(model)


def has_margins(model: Model) -> bool:
    """Whether the rates were put above the expected claims. A rate change may be mere trend."""
    return bool(margin_names(model) - {RATE_CHANGE})


def with_margin(basis: RateBasis, name: str, factor: float) -> RateBasis:
    """The basis once the rates are multiplied by `factor`, which lowers a planned loss ratio."""
    margins = _compounded(basis.margins, {name: float(factor)})
    return replace(
        basis, margins=margins, loss_ratio=basis.loss_ratio and basis.loss_ratio / factor
    )


def at_loss_ratio(basis: RateBasis, loss_ratio: float) -> RateBasis:
    """The basis once the level is set afresh from claims, which undoes all earlier margins."""
    if loss_ratio == 1:
        return replace(basis, margins={}, loss_ratio=None)
    return replace(basis, margins={LOSS_RATIO: 1 / loss_ratio}, loss_ratio=float(loss_ratio))


def without_margins(model: Model) -> Model:
    """The same prices, no longer said to hold any margin."""
    basis = at_loss_ratio(recorded_basis(model), 1.0)
    return with_perils(replace(model, basis=basis), without_margins)


def expected_claims(model: Model) -> Model:
    """The tariff without its premium rules, its cap and the margins that its basis records."""
    basis = recorded_basis(model)
    bare = replace(model, premium=None, renewal=None, basis=at_loss_ratio(basis, 1.0))
    if basis.margins and model.link.multiplicative:
        bare = shifted(bare, -math.log(math.prod(basis.margins.values())))
    return with_perils(bare, expected_claims)


def peril_column(table: Table) -> list[str]:
    """The column that names each claim's peril, if these rows have one."""
    column = facts_of(table).get("peril") or "peril"
    return [column] if column in table.columns else []


def _perils_in(table: Table) -> list[str]:
    return [peril for name in peril_column(table) for peril in table.narrow_labels(name).levels]


def of_fit(model: Model, table: Table) -> RateBasis:
    """The basis of a fit, from its family and from what its rows say of themselves."""
    basis, facts = recorded_basis(model), facts_of(table)
    response = column_name(parse_expression(model.response)) or ""
    perils = []
    suffix = re.fullmatch(r"(?:claims|amount)(_.+)", response)
    known = [*map(peril_suffix, facts.get("trend", ()))]
    if suffix and (table.has(f"exposure{suffix[1]}") or suffix[1] in known):
        perils = [
            next((p for p in facts.get("trend", ()) if peril_suffix(p) == suffix[1]), suffix[1][1:])
        ]
    elif len(named := _perils_in(table)) == 1:
        perils = named
    basis = replace(basis, perils=perils)
    if basis.measure == "frequency" or not response.startswith("amount"):
        return basis
    return at_costs_of(basis, table)


def at_costs_of(basis: RateBasis, table: Table) -> RateBasis:
    """The basis of a level that comes from these claims, if they say what date they are at."""
    facts = facts_of(table)
    if not facts.get("costs_at"):
        return basis
    trend = _trend_of(facts.get("trend", {}), basis.perils)
    return replace(basis, costs_at=facts["costs_at"], trend=trend)


def _trend_of(trend: Mapping[str, float], perils: Sequence[str]) -> dict[str, float]:
    wanted = {*map(peril_suffix, [*perils, EVERY_PERIL])}
    return {
        name: rate for name, rate in trend.items() if peril_suffix(name) in wanted or not perils
    }


def peril_suffix(peril: str) -> str:
    """What follows `amount` in the name of a peril's column."""
    return "_" + re.sub(r"\W+", "_", peril).strip("_")


def of_product(first: Model, second: Model) -> RateBasis:
    """The basis of two tariffs' product. It warns where they are not of the same claims."""
    one, other = recorded_basis(first), recorded_basis(second)
    if (
        one.perils
        and other.perils
        and {*map(peril_suffix, one.perils)} != {*map(peril_suffix, other.perils)}
    ):
        warn(
            f"One tariff is of the peril {listing(one.perils)} and the other of "
            f"{listing(other.perils)}, so their product is the cost of neither.",
            ModelWarning,
        )
    measure = one.measure or other.measure
    if {one.measure, other.measure} == {"frequency", "severity"} or (
        first.sources and second.sources and not first.perils
    ):
        measure = "cost"
    elif not other.measure and measure == "frequency":
        measure = None if second.mean.intercept > math.log(_LARGEST_FACTOR) else measure
    margins = _compounded(one.margins, other.margins)
    planned = [basis for basis in (one, other) if basis.loss_ratio and basis.margins == margins]
    return RateBasis(
        measure=measure,
        perils=one.perils or other.perils,
        per=(other if one.measure == "severity" and measure == "cost" else one).per,
        costs_at=one.costs_at or other.costs_at,
        trend=_trend_of(one.trend or other.trend, one.perils or other.perils),
        margins=margins,
        loss_ratio=planned[0].loss_ratio if planned else None,
    )


def of_move(model: Model, current: Model, share: float) -> RateBasis:
    """The basis part of the way from the current tariff. Its loss ratio is no longer known."""
    new, old = recorded_basis(model), recorded_basis(current)
    loadings = (factor for name, factor in old.margins.items() if name != RATE_CHANGE)
    inherited = math.prod(loadings) ** (1 - share)
    margins = _compounded(
        {name: factor**share for name, factor in new.margins.items() if share > 0},
        {MOVE: inherited} if inherited != 1 else {},
    )
    return replace(new, margins=margins, loss_ratio=new.loss_ratio if share == 1 else None)


def mismatches(first: Model, second: Model) -> list[str]:
    """Why two tariffs' numbers are not of one kind, in words."""
    one, other = basis_of(first), basis_of(second)
    kinds = ["cost" if each.measure == "premium" else each.measure for each in (one, other)]
    if not (one.measure and other.measure) or kinds[0] == kinds[1]:
        return []
    return [
        f"One of these tariffs gives {MEASURES[one.measure]} and the other "
        f"{MEASURES[other.measure]}."
    ]


def declared(basis: RateBasis, parts: Mapping[str, Any]) -> RateBasis:
    """The basis with those of the user's `parts` that are given."""
    given = {name: value for name, value in parts.items() if value is not None}
    if isinstance(given.get("perils"), str):
        given["perils"] = [given["perils"]]
    if "costs_at" in given:
        given["costs_at"] = day_text(day_number(given["costs_at"], option="costs_at"))
    if "trend" in given:
        trend = given["trend"]
        given["trend"] = dict(trend) if isinstance(trend, Mapping) else {EVERY_PERIL: trend}
    if not all(-1 < rate < 1 for rate in given.get("trend", {}).values()):
        raise ModelError(f"trend is {parts['trend']!r}; it must be a yearly rate, such as 0.05.")
    if not all(map(is_positive, given.get("margins", {}).values())):
        raise ModelError(
            f"margins is {parts['margins']!r}; it must hold factors, as in {{'loading': 1.25}}."
        )
    if "loss_ratio" in given:
        check_loss_ratio(given["loss_ratio"])
    return replace(basis, **given)


def check_loss_ratio(value: float) -> None:
    if not is_positive(value) or value > 5:
        raise ModelError(f"loss_ratio is {value!r}; it must be a share such as 0.65.")


def in_peril_columns(expression: str, perils: Sequence[str], names: Sequence[str]) -> str:
    """An expression that reads some perils' own columns in place of those of all perils."""

    class Renamer(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            if node.id not in names:
                return node
            columns = [ast.unparse(column_node(node.id + peril_suffix(peril))) for peril in perils]
            return parse_expression(" + ".join(columns))

    return ast.unparse(Renamer().visit(ast.parse(expression, mode="eval").body))


def set_against(model: Model, table: Table) -> Model:
    """The tariff with the columns of experience that are its own in these rows.

    A severity is fitted to `amount` on one peril's claims, and on the policies' rows that column
    is the cost of every peril.
    """
    basis, facts = basis_of(model), facts_of(table)
    if basis.costs_at and facts.get("costs_at") not in (None, basis.costs_at):
        warn(
            f"The tariff is at the costs of {basis.costs_at}, and these claims are trended to "
            f"{facts['costs_at']}.",
            DataWarning,
        )
    if not basis.perils:
        return model
    names = [n for n in _BY_PERIL if all(table.has(n + peril_suffix(p)) for p in basis.perils)]
    if "amount" not in names:
        others = [
            p for p in _perils_in(table) if peril_suffix(p) not in map(peril_suffix, basis.perils)
        ]
        if others and not model.perils:
            warn(
                f"The tariff is of the peril {listing(basis.perils)}, and these rows also hold "
                f"{listing(others)}. Keep only its own.",
                DataWarning,
            )
        return model
    names = names if len(basis.perils) == 1 else [name for name in names if name != "exposure"]
    roles = {role: getattr(model, role) for role in ("response", "exposure", "weights")}
    return replace(
        model, **{k: in_peril_columns(v, basis.perils, names) for k, v in roles.items() if v}
    )


def is_earned(table: Table, column: str) -> bool:
    """Whether a column is a prepared book's premium, earned over each row's exposure."""
    return table.resolve(column) in facts_of(table).get("earned", ()) and table.has("exposure")


def annual_premiums(table: Table, column: str) -> Floats:
    """A column of current premiums, each for a whole year."""
    premiums = table.numbers(column)
    if is_earned(table, column):
        warn(
            f"{column!r} is the premium earned over each row's exposure, so it is divided by the "
            "exposure to give an annual one. If it is annual already, give it another name.",
            DataWarning,
        )
        exposure = table.numbers("exposure")
        return premiums / np.where(exposure > 0, exposure, np.nan)
    warn_if_earned(table, column)
    return premiums


def warn_if_earned(table: Table, column: str) -> None:
    """Warn of a column that must hold annual premiums, and holds earned ones or seems to."""
    earned = is_earned(table, column)
    if not earned and not facts_of(table) and table.has("earned_to") and table.has("exposure"):
        # A prepared book that came through a file: an earned premium grows with the exposure.
        premiums, exposure = table.numbers(column), table.numbers("exposure")
        usable = (premiums > 0) & (exposure > 0)
        x, y = np.log(exposure[usable]), np.log(premiums[usable])
        if len(x) and np.ptp(x) > 0:
            earned = bool(np.polyfit(x, y, 1)[0] > 0.5)  # The slope is 1 if earned, and else 0.
        else:
            earned = bool(len(x) and x[0] < -0.01)
    if earned:
        warn(
            f"{column!r} seems to be the premium earned over each row's exposure, and an annual "
            "premium is needed here. Divide it by the exposure, under another name.",
            DataWarning,
        )


def warn_unless_money(model: Model, column: str) -> None:
    """Warn where a tariff that is no amount per policy is compared with a column of premiums."""
    if (measure := basis_of(model).measure) in ("frequency", "severity"):
        warn(
            f"The tariff gives {MEASURES[measure]}, and is compared with the premiums in "
            f"{column!r}. Multiply the frequency by the severity first.",
            ModelWarning,
        )
