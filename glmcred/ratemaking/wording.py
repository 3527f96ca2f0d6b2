"""An indication's assumptions, in words."""

from glmcred.ratemaking.assumptions import PriceIndex
from glmcred.ratemaking.exhibits import Workings
from glmcred.ratemaking.timeline import date_text


def in_words(work: Workings, method: str) -> dict[str, str]:
    experience, assumed, projection = work.experience, work.assumed, work.projection
    priced = projection.premium is not None
    fixed = [f"{assumed.fixed:.1%} of premium at today's rates"] * priced
    if assumed.fixed_amount or not priced:
        fixed.append(f"{assumed.fixed_amount:,.2f} for each unit of exposure")
    credibility = (
        f"{projection.z:.0%}, against a standard of {assumed.standard:,.0f} claims and a "
        f"complement of {projection.complement:+.1%}"
    )
    return {
        "Method": method.replace("_", " "),
        "Years": ", ".join(map(str, experience.years[assumed.chosen])),
        "New rates": f"sold from {date_text(assumed.effective)} for {12 * assumed.written_for:g} "
        f"months, on policies of {12 * experience.term:g} months",
        "Their mean accident": date_text(projection.accident_date),
        **(_premium(work) if priced else {}),
        **_losses(work),
        "Claims handling": f"{assumed.handling:.1%} of the losses",
        "Fixed expenses": ", and ".join(fixed),
        "Variable expenses": f"{assumed.variable:.1%} of premium",
        "Profit": f"{assumed.profit:.1%} of premium",
        **({"Credibility": credibility} if priced else {}),
    }


def _premium(work: Workings) -> dict[str, str]:
    assumed, method = work.assumed, work.experience.on_level_method
    trend = "none" if assumed.trends else "none, since the losses are trended over premium"
    if steps := assumed.premium_trend:
        trend = _rates(steps.past, steps.future)
    if assumed.latest_premium:
        future = steps.future if steps else 0
        trend = f"to an average of {assumed.latest_premium:,.2f}, and then {future:+.2%} a year"
    return {
        "Today's rates": f"by {method}" if method else "the premium as earned",
        "Premium trend": trend,
    }


def _losses(work: Workings) -> dict[str, str]:
    experience, words = work.experience, {}
    for peril, each, limit in zip(
        experience.perils, work.projection.perils, work.limits, strict=True
    ):
        name, rule = (
            f", {peril.name}" * (len(experience.perils) > 1),
            work.assumed.trends.get(peril.name),
        )
        source = (
            "from a price index"
            if isinstance(rule, PriceIndex)
            else "typed"
            if rule
            else "estimated"
        )
        source += " from all perils" * (peril.name in work.assumed.pooled)
        past = each.past_rate if len(experience.years) > 1 else each.future_rate
        words[f"Loss trend{name}"] = f"{_rates(past, each.future_rate)}; {source}"
        if limit.threshold is not None:
            loaded = f"a load of {each.large_load - 1:.1%} from all years"
            words[f"Large claims{name}"] = f"limited at {limit.threshold:,.0f}, with {loaded}"
        if load := peril.overall(each.unmatched_load - 1):
            words[f"Unmatched claims{name}"] = f"a load of {load:.1%}"
        elif load := peril.overall(peril.unmatched_loads):
            words[f"Unmatched claims{name}"] = f"left out; they would add {load:.1%}"
    return words


def _rates(past: float, future: float) -> str:
    if f"{past:+.2%}" == f"{future:+.2%}":
        return f"{future:+.2%} a year"
    return f"{past:+.2%} a year in the past, and {future:+.2%} from the latest year on"
