"""From what was paid on each claim to the cost that is fitted."""

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import counted
from glmcred.expressions.calendar import YEAR
from glmcred.portfolio.extracts.calendar import period_of
from glmcred.portfolio.extracts.development import Development
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.matching import MatchedClaims
from glmcred.portfolio.extracts.options import CostOptions
from glmcred.table.dates import day_text

_LONGEST_TREND = 25  # years; no rate review reaches further back, so a date is likelier misread
_NEWTON_STEPS = 8  # The capped cost is a broken line in the factor, which is met in three or four.


def costs(
    claims: MatchedClaims,
    row: Ints,
    development: Development,
    options: CostOptions,
    journal: Journal,
) -> tuple[Floats, Floats]:
    """Each claim's cost, with that of the unreported claims that it stands for; and `_below_cap`.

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
    trend = _trend(claims, options, journal)
    change = amount * (trend - 1)
    journal.cost("Trend", peril, 0, change)
    amount, cap = amount + change, options.cap[peril] * development.counts

    amount = _net_within_rows(amount, row * len(options.cap) + peril)
    below_cap = _below_cap(claims, amount, trend, development, options)
    over = amount * below_cap > cap
    capped = np.minimum(amount * below_cap, cap)
    excess, amount = amount - capped, capped
    journal.cost("Above the cap", peril, 0, -excess)
    if options.spread_excess:
        journal.cost("Excess spread back", peril, 0, excess)
    for at, name in enumerate(journal.perils or [""]):
        rows = peril == at
        large = int(over[rows].sum()), float(excess[rows].sum())
        amount[rows] = _spread(amount[rows], *large, options, f" of {name}" * bool(name), journal)
    return amount, below_cap


def _below_cap(
    claims: MatchedClaims,
    amount: Floats,
    trend: Floats,
    development: Development,
    options: CostOptions,
) -> Floats:
    """Each claim's factor, with which its year's capped cost is that of the capped triangle."""
    factors = np.broadcast_to(1.0, len(amount))
    if development.bookings is None or not np.isfinite(options.cap).any():
        return factors
    factors = factors.copy()
    for at in np.flatnonzero(np.isfinite(options.cap)):
        rows = (claims.peril == at) & (options.spread_recoveries | (claims.amount > 0))
        if not rows.any():
            continue
        years, year = np.unique(1970 + period_of(claims.day[rows], "year"), return_inverse=True)
        revaluations = development.revaluations(rows, year, years, claims.amount[rows])
        assert revaluations is not None
        # The oldest year's factor is all that lies beyond the triangle.
        tail = development.amounts[rows][year == 0].min()
        shares = revaluations.shares_above_cap(options.cap[at], tail * trend[rows])
        size, cap = amount[rows].clip(0), options.cap[at] * development.counts[rows]
        wanted = group_sum(year, size) - shares * group_sum(year, amount[rows])
        scale = np.ones(len(years))
        for _ in range(_NEWTON_STEPS):
            short = wanted - group_sum(year, np.minimum(scale[year] * size, cap))
            slope = group_sum(year, size * (scale[year] * size <= cap))
            scale = (scale + short / np.where(slope > 0, slope, np.inf)).clip(scale / 2)
        factors[rows] = np.where(size > 0, scale[year].round(12), 1)
    return factors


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
    amount: Floats,
    capped: int,
    excess: float,
    options: CostOptions,
    of_peril: str,
    journal: Journal,
) -> Floats:
    """Scale one peril's claims, so that they carry its excess and its other recoveries."""
    gross, recovered = float(amount[amount > 0].sum()), -float(amount[amount < 0].sum())
    loaded = gross + excess * options.spread_excess
    if capped or round(excess, 2):
        fate = f"is spread back over all the claims{of_peril}, by a factor of {loaded / gross:.6g}"
        journal.note(
            f"The cap applies to {counted(capped, 'claim')}{of_peril}. The "
            f"excess, {excess:,.2f}, {fate if options.spread_excess else 'is left out'}."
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
