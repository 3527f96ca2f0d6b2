"""Adding premium rules and a renewal cap to a tariff."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import asdict, replace

from glmcred._arrays import Floats
from glmcred._messages import counted, is_positive, listing, warn
from glmcred.errors import DataError, ModelError, ModelWarning
from glmcred.table.table import Table
from glmcred.tariff.basis import LEVEL, recorded_basis, warn_if_earned
from glmcred.tariff.charging import charged, renewal_limits, rule_faults
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, PremiumRules, RenewalCap
from glmcred.tariff.operations import WithRenewalCap
from glmcred.tariff.scoring import Quotes, Scorer

RULE_TABLES = {"premium rules": "premium", "renewal cap": "renewal"}
"""What edits and differences call the rules, and the fields that hold them."""
_LIMITS = ("down", "up", "down_amount", "up_amount")
_WIDEST = 30.0
"""The off-balance is sought between exp(−30) and exp(30), by when every limit has been reached."""


def with_rules(model: Model, given: Mapping[str, Any]) -> Model:
    """The tariff with these premium rules. Each kind of rule is a step of its own."""
    if model.renewal:
        raise ModelError("Premium rules come before the renewal cap. Call with_premium first.")
    if model.link.bounded:
        raise ModelError("This tariff gives a probability, which premium rules cannot apply to.")
    old, unset = asdict(model.premium or PremiumRules()), asdict(PremiumRules())
    new = {k: v for k, v in _numbers(given).items() if v not in (None, unset[k])}
    order = list(old)
    last = max((order.index(k) for k, v in old.items() if v != unset[k]), default=-1)
    if early := [name for name in new if order.index(name) <= last]:
        raise ModelError(
            f"This tariff already has premium rules, and {early[0]} does not come after them. The "
            f"order is {', '.join(order)}. Give them all in one call, to the risk premium's tariff."
        )
    _check(rules := PremiumRules(**old | new))
    basis = recorded_basis(model)
    if LEVEL in basis.margins and basis.loss_ratio and new.keys() & {"fixed", "commission"}:
        warn(
            "This tariff's level was set to a planned loss ratio, which already pays for the "
            "expenses, so they may now count twice. Add the premium rules before the level.",
            ModelWarning,
        )
    for kind, names, text in _descriptions(rules):
        if stated := {name: new[name] for name in names if name in new}:
            changed = replace(model, premium=replace(model.premium or PremiumRules(), **stated))
            model = recorded(model, changed, kind, text, stated)
    return model


def _descriptions(rules: PremiumRules) -> list[tuple[str, list[str], str]]:
    """For each step in order: its kind, its rules and what it does."""
    shares = {"commission": rules.commission, "tax": rules.tax}
    loads = " and ".join(f"{100 * v:.4g}% for {name}" for name, v in shares.items() if v)
    return [
        ("fixed expense", ["fixed"], f"A fixed expense of {rules.fixed:,.10g} is added."),
        (
            "commission and tax",
            list(shares),
            f"The premium allows {loads}: it is divided by {1 - sum(shares.values()):.6g}.",
        ),
        ("minimum", ["minimum"], f"The minimum premium is {rules.minimum or 0:,.10g}."),
        ("maximum", ["maximum"], f"The maximum premium is {rules.maximum or 0:,.10g}."),
        (
            "rounding",
            ["rounding"],
            f"The premium is rounded to the nearest {rules.rounding or 0:,.10g}.",
        ),
    ]


def with_rule(model: Model, table: str, name: str, value: float) -> Model:
    """The tariff with another value for one of its premium rules, or of its cap's figures."""
    field = RULE_TABLES[table]
    record = getattr(model, field)
    names = [
        key
        for key in getattr(record, "__struct_fields__", ())
        if key not in ("current", "never_free", "ceiling")
    ]
    if name not in names:
        raise ModelError(
            f"The tariff has no {table}[{name}]. It has: {listing(names, 10) or 'none'}."
        )
    new = replace(model, **{field: replace(record, **{name: value})})
    _check(new.premium, new.renewal)
    return new


def with_cap(model: Model, table: Table, asked: WithRenewalCap) -> Model:
    """The tariff with a renewal cap, in place of any that it has, balanced on these rows."""
    rules, cap = model.premium, _asked_cap(asked, table)
    _check(rules, cap)
    capped = replace(model, renewal=cap, readings=table.readings([asked.current]) | model.readings)
    quotes = Quotes(Scorer(capped), table, asked.unseen, asked.missing)
    warn_if_earned(table, asked.current)
    assert quotes.current is not None
    priced = ~np.isnan(quotes.risk) & ~quotes.unpriced
    risk, old = quotes.risk[priced], quotes.current[priced]
    if not (renewing := old > 0).any():
        raise DataError(
            f"No row has a current premium above 0 in {asked.current!r}, so none is a renewal."
        )
    full = charged(rules, risk)
    before = float(full.sum())
    goal = before if asked.target is None else float(asked.target)
    # Under a ceiling no premium is above the uncapped one, so nothing can restore their total.
    solved = asked.off_balance and not (cap.ceiling and asked.target is None)
    if solved:
        cap = replace(cap, off_balance=_off_balance(rules, cap, risk, old, goal))
    premiums, held = charged(rules, risk, cap, old), _held(rules, cap, risk, old)
    rises, falls = int(np.sum(held == "up")), int(np.sum(held == "down"))
    after, count = float(premiums.sum()), int(renewing.sum())
    dearer = int(np.sum(premiums > full * (1 + 1e-9)))
    total = (
        f"An off-balance of {cap.off_balance:.6g} brings the total to"
        if solved
        else "With no off-balance the total is"
    )
    text = (
        f"{cap.text} Of {counted(count, 'renewal')}, {rises:,} are held at the largest rise and "
        f"{falls:,} at the largest fall. {total} {after:,.2f}, against {before:,.2f} with no cap."
    )
    if dearer:
        text += f" {dearer:,} ({dearer / count:.0%}) pay more than they would as new business."
    floor, top = renewal_limits(rules, cap, old[renewing])
    if cap.ceiling and (lowered := int(np.sum(full[renewing] < floor))):
        text += f" The ceiling makes {lowered:,} fall by more than the limit."
    if squeezed := int(np.sum(floor > top)):
        caution = (
            f"No rounded premium lies within the cap for {counted(squeezed, 'renewal')}. Each gets "
            "the one just below, and so falls by more than the cap allows. Round more finely."
        )
        warn(caution, ModelWarning)
        text += f" {caution}"
    figures = {"off_balance": cap.off_balance, "before": before, "after": after}
    figures |= {"target": goal if solved else after, "held_up": rises, "held_down": falls}
    figures |= {"renewals": count, "dearer": dearer}
    return recorded(model, replace(capped, renewal=cap), "renewal cap", text, figures)


def _asked_cap(asked: WithRenewalCap, table: Table) -> RenewalCap:
    limits = _numbers({name: getattr(asked, name) for name in _LIMITS})
    for name in ("off_balance", "ceiling"):
        if not isinstance(value := getattr(asked, name), bool | np.bool_):
            raise ModelError(f"{name} is {value!r}; it must be True or False.")
    if all(value is None for value in limits.values()) and not asked.ceiling:
        raise ModelError("A renewal cap needs down or up, such as up=0.15 for a rise of 15%.")
    if not isinstance(asked.current, str):
        raise ModelError("current must name the column that holds each renewal's current premium.")
    if asked.target is not None and not is_positive(asked.target):
        raise ModelError(f"target is {asked.target!r}; it must be the total premium to reach.")
    if asked.target is not None and not asked.off_balance:
        raise ModelError("A target is reached by the off-balance, so give only one of the two.")
    return RenewalCap(
        current=table.resolve(asked.current),
        off_balance=1.0,
        never_free=True,
        ceiling=bool(asked.ceiling),
        **limits,
    )


def _off_balance(
    rules: PremiumRules | None, cap: RenewalCap, risk: Floats, old: Floats, goal: float
) -> float:
    """The factor on renewals at which the capped premiums total `goal`."""

    def total(shift: float) -> float:
        return float(charged(rules, risk, replace(cap, off_balance=math.exp(shift)), old).sum())

    least, most, slack = total(-_WIDEST), total(_WIDEST), 1e-12 * abs(goal)
    if not least - slack <= goal <= most + slack:
        rises = (cap.up, cap.up_amount) != (None, None)
        bounded = rises or cap.ceiling or (rules and rules.maximum)
        reach = f"from {least:,.2f} to {most:,.2f}" if bounded else f"from {least:,.2f} upwards"
        raise ModelError(
            f"No off-balance reaches a total of {goal:,.2f}: under this cap the total can range "
            f"{reach}. The current premiums total {old[old > 0].sum():,.2f}. Widen the cap, "
            "give a target in that range, or pass off_balance=False."
        )
    low, high = (0.0, 0.0) if abs(total(0.0) - goal) <= slack else (-_WIDEST, _WIDEST)
    # Rounding makes the total a staircase, on which only bisection is sure.
    while high - low > 1e-14 * max(1, abs(low)):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if total(middle) < np.clip(goal, least + slack, most) else (low, middle)
        )
    shift = min((low, high), key=lambda each: abs(total(each) - goal))
    if rules and rules.rounding:
        # The search ends on the edge of a step, where an engine's last digit decides a premium.
        shift += 1e-10 if shift == high != low else -1e-10 * (high != low)
    return math.exp(shift)


def renewal_table(quotes: Quotes) -> pd.DataFrame:
    """The frame of `Tariff.renewals`."""
    rules, cap = quotes.scorer.model.premium, quotes.scorer.model.renewal
    if cap is None:
        raise ModelError("This tariff has no renewal cap. Add one with with_renewal_cap.")
    quotes.table.resolve(cap.current)
    premium = quotes.rates()
    assert quotes.current is not None
    risk, current = np.where(quotes.unpriced, np.nan, quotes.risk), quotes.current
    full, held = charged(rules, risk), _held(rules, cap, risk, current)
    old = np.where(current > 0, current, np.nan)
    rising = _years(old, full, cap.up, cap.up_amount, 1)
    falling = 1 if cap.ceiling else _years(old, full, cap.down, cap.down_amount, -1)
    years = np.where(np.isnan(old + full), np.nan, np.where(full > old, rising, falling))
    columns = {"current": old, "uncapped": full, "premium": premium, "change": premium / old - 1}
    return pd.DataFrame(columns | {"cap": held, "years": np.maximum(years, 1)}, quotes.table.index)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _years(old: Floats, new: Floats, share: float | None, amount: float | None, way: int) -> Floats:
    """The renewals that it takes to rise (`way` 1) or fall (−1) from one premium to another."""
    rate = np.inf if share is None else abs(np.log1p(way * share))
    if not (share and amount):
        by_amount = np.abs(new - old) / (np.inf if amount is None else amount)
        years = np.maximum(np.abs(np.log(new / old)) / rate, by_amount)
        return np.where(old == new, 1, np.ceil(years - 1e-9))
    # The share is the tighter limit under this premium, and the amount above it.
    turn = np.clip(amount / share, np.minimum(old, new), np.maximum(old, new))
    if way > 0:
        first = np.ceil(np.log(turn / old) / rate - 1e-9)
        years = first + np.ceil((new - old * np.exp(first * rate)).clip(0) / amount - 1e-9)
    else:
        first = np.ceil((old - turn) / amount - 1e-9)
        years = first + np.ceil(np.log(np.maximum((old - first * amount) / new, 1)) / rate - 1e-9)
    return np.asarray(years)


def _held(rules: PremiumRules | None, cap: RenewalCap, risk: Floats, current: Floats) -> Any:
    """For each row, "up", "down" or "ceiling" if that holds its premium back, and otherwise ""."""
    wanted = charged(rules, risk, replace(cap, ceiling=False, **dict.fromkeys(_LIMITS)), current)
    low, high = renewal_limits(rules, cap, np.where(current > 0, current, np.nan))
    held = np.where(wanted > high, "up", np.where(wanted < low, "down", ""))
    if not cap.ceiling:
        return held
    without = charged(rules, risk, replace(cap, ceiling=False), current)
    return np.where(without > charged(rules, risk), "ceiling", held)


def _numbers(given: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in given.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real)):
            raise ModelError(f"{name} is {value!r}; it must be a number.")
    return {name: None if value is None else float(value) for name, value in given.items()}


def _check(rules: PremiumRules | None, cap: RenewalCap | None = None) -> None:
    if fault := next(rule_faults(rules, cap), None):
        raise ModelError(f"The rules cannot be applied: {fault}.")
