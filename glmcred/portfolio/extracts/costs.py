"""From what was paid on each claim to the cost that is fitted."""

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import counted
from glmcred.expressions.calendar import YEAR
from glmcred.portfolio.extracts.development import Development
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.matching import MatchedClaims
from glmcred.portfolio.extracts.options import CostOptions
from glmcred.table.dates import day_text

_LONGEST_TREND = 25  # years; no rate review reaches further back, so a date is likelier misread


def costs(
    claims: MatchedClaims,
    row: Ints,
    development: Development,
    options: CostOptions,
    journal: Journal,
) -> Floats:
    """Each claim's cost, with that of the unreported claims that it stands for.

    Only a claim above zero has one, unless recoveries exceed all claims.
    `row` is each claim's row of the prepared policies.
    """
    peril, amount = claims.peril, claims.amount
    for step, chosen in (("Nil claims", amount == 0), ("Net recoveries", amount < 0)):
        counts = claims.count[chosen]
        journal.cost(f"{step}, not counted as claims", peril[chosen], -counts, 0.0 * counts)
    if not options.spread_recoveries:
        journal.cost("Recoveries left out", peril, 0, -np.minimum(amount, 0))
        amount = np.maximum(amount, 0)
    unreported = (development.counts - 1) * (amount > 0)
    journal.cost("Development", peril, unreported, amount * (development.amounts - 1))
    amount = amount * development.amounts
    change = amount * (_trend(claims, options, journal) - 1)
    journal.cost("Trend", peril, 0, change)
    amount, cap = amount + change, options.cap[peril] * development.counts

    amount = _net_within_rows(amount, row * len(options.cap) + peril)
    excess = np.maximum(amount - cap, 0)
    journal.cost("Above the cap", peril, 0, -excess)
    if options.spread_excess:
        journal.cost("Excess spread back", peril, 0, excess)
    amount = np.minimum(amount, cap)
    for at, name in enumerate(journal.perils or [""]):
        of_peril = peril == at
        amount[of_peril] = _spread(
            amount[of_peril], excess[of_peril], options, f" of {name}" * bool(name), journal
        )
    return amount


def _trend(claims: MatchedClaims, options: CostOptions, journal: Journal) -> Floats:
    if options.trend_to is None:
        return np.ones(len(claims.day))
    journal.note(f"Amounts are trended from each accident to {day_text(options.trend_to)}.")
    years = (options.trend_to - claims.day) / YEAR
    if (furthest := float(np.abs(years).max(initial=0))) > _LONGEST_TREND:
        journal.note(
            f"Some amounts are trended over {furthest:.0f} years, from an accident on "
            f"{day_text(claims.day[np.abs(years).argmax()])}. Check the dates and trend_to.",
            loud=True,
        )
    return np.asarray((1 + options.trend[claims.peril]) ** years)


def _net_within_rows(amount: Floats, place: Ints) -> Floats:
    """A recovery reduces the claims on its own row, if something is then left of them."""
    if not (amount < 0).any():
        return amount
    group, distinct = pd.factorize(place)
    gross = group_sum(group, np.maximum(amount, 0), len(distinct))[group]
    net = group_sum(group, amount, len(distinct))[group]
    absorbed = (net.round(8) > 0) & (net < gross)
    share = np.divide(net, gross, out=np.ones(len(net)), where=absorbed)
    return np.where(absorbed, np.maximum(amount, 0) * share, amount)


def _spread(
    amount: Floats, excess: Floats, options: CostOptions, of_peril: str, journal: Journal
) -> Floats:
    """Scale one peril's claims, so that they carry its excess and its other recoveries."""
    gross, recovered = float(amount[amount > 0].sum()), -float(amount[amount < 0].sum())
    loaded = gross + float(excess.sum()) * options.spread_excess
    if excess.any():
        fate = f"is spread back over all the claims{of_peril}, by a factor of {loaded / gross:.6g}"
        journal.note(
            f"The cap applies to {counted(int((excess > 0).sum()), 'claim')}{of_peril}. The "
            f"excess, {excess.sum():,.2f}, {fate if options.spread_excess else 'is left out'}."
        )
    if recovered and recovered >= loaded:
        journal.note(
            f"The recoveries{of_peril} are as large as the claims, so they stay on their own rows "
            "as negative amounts. No severity can be fitted unless recoveries='exclude'.",
            loud=True,
        )
        return np.where(amount > 0, amount * loaded / (gross or 1), amount)
    if recovered:
        journal.note(
            f"Recoveries{of_peril} of {recovered:,.2f} have no claim on their own row to absorb "
            f"them. They are spread over all the claims{of_peril}, by a factor of "
            f"{1 - recovered / loaded:.6g}."
        )
    return np.maximum(amount, 0) * ((loaded - recovered) / gross if gross else 1.0)
