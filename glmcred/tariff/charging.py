"""From rates to the premiums charged: the arithmetic of `PremiumRules` and `RenewalCap`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from glmcred._arrays import Floats
from glmcred.tariff.model import ROUNDING_SLACK, PremiumRules, RenewalCap

_MOST_RISE = 5
"""A larger cap on a rise is surely a percentage typed as a share."""


def rule_faults(rules: PremiumRules | None, cap: RenewalCap | None = None) -> Iterator[str]:
    """Whatever is wrong with premium rules or a cap, in words."""
    rules = rules or PremiumRules()
    amounts = {"fixed": rules.fixed, "minimum": rules.minimum, "maximum": rules.maximum}
    amounts |= {"down_amount": cap.down_amount, "up_amount": cap.up_amount} if cap else {}
    for name, value in amounts.items():
        if value is not None and not 0 <= value < np.inf:
            yield f"{name} is {value!r}, and must be an amount of 0 or more"
    shares = {"commission": rules.commission, "tax": rules.tax, "down": cap.down if cap else None}
    for name, value in shares.items():
        if value is not None and not 0 <= value < 1:
            yield f"{name} is {value!r}, and must be a share under 1, such as 0.15 for 15%"
    if rules.commission + rules.tax >= 1:
        yield "commission and tax together take the whole premium"
    if rules.maximum is not None and (rules.minimum or 0) >= rules.maximum:
        yield f"the maximum, {rules.maximum:g}, must be above the minimum, {rules.minimum or 0:g}"
    if rules.rounding is not None and not 1e-6 <= rules.rounding < np.inf:
        yield f"rounding is {rules.rounding!r}, and must be the amount to round to, such as 0.01"
    elif rules.rounding:
        for name in ("minimum", "maximum"):
            units = (amounts[name] or 0) / rules.rounding
            if abs(units - np.rint(units)) > ROUNDING_SLACK:
                yield f"the {name} must be a multiple of the rounding, {rules.rounding:g}"
    if cap and cap.up is not None and not 0 <= cap.up < _MOST_RISE:
        yield f"up is {cap.up!r}, and must be a share under {_MOST_RISE}, such as 0.15 for 15%"
    if cap and not 0 < cap.off_balance < np.inf:
        yield "the off-balance is not a positive number"


def premium_stages(rules: PremiumRules, rates: Floats) -> Iterator[tuple[str, Floats]]:
    """Each rule that there is, with the premiums once it has been applied."""
    if rules.fixed:
        yield "fixed expense", (rates := rates + rules.fixed)
    if rules.commission or rules.tax:
        yield "commission and tax", (rates := rates / (1 - rules.commission - rules.tax))
    if rules.minimum is not None or rules.maximum is not None:
        yield "minimum and maximum", (rates := _bounded(rules, rates))
    if rules.rounding:
        yield "rounding", _rounded(rules, rates)


def charged(
    rules: PremiumRules | None,
    rates: Floats,
    cap: RenewalCap | None = None,
    current: Floats | None = None,
) -> Floats:
    """The premiums charged. `current` is NaN or 0 for new business."""
    rules = rules or PremiumRules()
    exact = _bounded(rules, (rates + rules.fixed) / (1 - rules.commission - rules.tax))
    full = _rounded(rules, exact)
    if cap is None or current is None:
        return full
    low, high = renewal_limits(rules, cap, current)
    wanted = _rounded(rules, _bounded(rules, exact * cap.off_balance))
    capped = np.minimum(np.maximum(wanted, low), high)
    return np.where(current > 0, np.minimum(capped, full) if cap.ceiling else capped, full)


def renewal_limits(
    rules: PremiumRules | None, cap: RenewalCap, current: Floats
) -> tuple[Floats, Floats]:
    """The least and the most that each renewal may be charged."""
    low = np.full(len(current), -np.inf) if cap.down is None else current * (1 - cap.down)
    high = np.full(len(current), np.inf) if cap.up is None else current * (1 + cap.up)
    if cap.down_amount is not None:
        low = np.maximum(low, current - cap.down_amount)
    if cap.up_amount is not None:
        high = np.minimum(high, current + cap.up_amount)
    if rules and (unit := rules.rounding):
        low = _times(np.ceil(low / unit - ROUNDING_SLACK), unit)
        high = _times(np.maximum(np.floor(high / unit + ROUNDING_SLACK), cap.never_free), unit)
    return low, high


def _bounded(rules: PremiumRules, premiums: Floats) -> Floats:
    if rules.minimum is not None:
        premiums = np.maximum(premiums, rules.minimum)
    return premiums if rules.maximum is None else np.minimum(premiums, rules.maximum)


def _rounded(rules: PremiumRules, premiums: Floats) -> Floats:
    if not (unit := rules.rounding):
        return premiums
    return _times(np.floor(premiums / unit + 0.5 + ROUNDING_SLACK), unit)


def _times(units: Floats, unit: float) -> Floats:
    # 6007 / 100 prints as 60.07, and 6007 × 0.01 need not.
    return units / (1 / unit) if (1 / unit).is_integer() else units * unit
