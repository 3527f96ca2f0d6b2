"""How far each claim still has to develop: from typed factors, or from the book's own triangles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._messages import listing
from glmcred.errors import GlmcredError, ModelError
from glmcred.portfolio.development.ladder import (
    ChainLadder,
    LadderOptions,
    developed,
    factor_covariance,
)
from glmcred.portfolio.extracts.calendar import period_of
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.matching import MatchedClaims
from glmcred.portfolio.extracts.options import CostOptions
from glmcred.portfolio.extracts.revaluation import Revaluations
from glmcred.portfolio.extracts.triangles import Bookings, EarnedCover, Periods, Triangles, Twins
from glmcred.table.levels import label

_SHORTFALL = 0.02  # Fewer claims than this share would move a price by less than it is rounded.
_ENOUGH = 10  # With fewer claims expected, a shortfall says nothing.
_STILL_MOVING = 0.02  # A last factor this far above 1 seldom ends the development.
_UNSTEADY = 5.0  # Beyond this factor, under a fifth of the cost is known, and chance rules it.


@dataclass(frozen=True, eq=False)
class Development:
    """The factors to ultimate of each claim's amount and of its count."""

    amounts: Floats
    counts: Floats
    ladders: dict[tuple[str, str], ChainLadder] = field(default_factory=dict)
    """Under the peril, and "amount" or "claims"."""
    covariances: dict[int, pd.DataFrame] = field(default_factory=dict)
    """For each peril's position, of its accident years' ultimates, from the factors' error."""
    unplaced: dict[tuple[int, int], float] = field(default_factory=dict)
    """By peril and year, an expected cost that no known claim can carry."""
    bookings: Bookings | None = None
    valuation: int = 0

    def revaluations(
        self, claims: Bools, year: Ints, years: Ints, paid: Floats
    ) -> Revaluations | None:
        """Of some claims, given their years' positions and their amounts. None if it was typed."""
        if self.bookings is None:
            return None
        return Revaluations.of(year, years, paid, self.bookings.of(claims), self.valuation)


def typed_development(
    claims: MatchedClaims, cover: EarnedCover, options: CostOptions, journal: Journal
) -> Development:
    """A factor for amounts covers the year's whole cost, the unreported claims included."""
    amounts, counts = np.ones((2, len(claims.day)))
    years = 1970 + period_of(claims.day, "year")
    for at, (factors, shares) in enumerate(zip(options.development, options.reported, strict=True)):
        of_peril = claims.peril == at
        name = f" of {journal.perils[at]}" if journal.perils else ""
        for option, given in (("development", factors), ("reported", shares)):
            present = np.unique(years[of_peril]).tolist() if given else []
            if lacking := [year for year in present if year > min(given) and year not in given]:
                raise ModelError(
                    f"{option} has no factor for {listing(lacking)}. Only the years before its "
                    "first are taken as fully developed; give 1 for any other that is."
                )
        for year in factors | shares:
            chosen, share = of_peril & (years == year), shares.get(year, 1.0)
            amounts[chosen], counts[chosen] = factors.get(year, 1 / share), 1 / share
            if share < 1 and factors.get(year, np.inf) * share < 1 - _SHORTFALL:
                journal.note(
                    f"development raises the cost{name} in {year} by less than reported raises the "
                    "number of claims, so each claim shrinks. The factor must cover the year's "
                    "whole cost, unreported claims included.",
                    loud=True,
                )
        if factors and not shares and cover.dated:
            counted = of_peril & (claims.amount > 0)
            _doubt_counts(years[counted], cover.of_peril(at), factors, name, journal)
    return Development(amounts, counts)


def _doubt_counts(
    years: Ints, cover: EarnedCover, factors: dict[int, float], name: str, journal: Journal
) -> None:
    """Amounts that allow for unreported claims, beside counts that do not, misprice a product."""
    exposure = cover.by_period(cover.exposure, "year")
    latest = max(factors, key=lambda year: (factors[year] > 1 and year - 1970 in exposure, year))
    earlier = exposure[exposure.index < latest - 1970].sum()
    if not (factors[latest] > 1 and earlier > 0):
        return
    expected = (years < latest).sum() * exposure.get(latest - 1970, 0) / earlier
    count = (years == latest).sum()
    if expected >= _ENOUGH and count < (1 - _SHORTFALL) * expected:
        journal.note(
            f"development raises amounts only, and the frequency{name} in {latest} is "
            f"{1 - count / expected:.0%} below that of the earlier years. If claims are still to "
            "be reported, a frequency model that reads the year will price too low. Give "
            f"reported={{{latest}: SHARE}}, or booked with development='estimate'.",
            loud=True,
        )


def estimated_development(
    claims: MatchedClaims,
    bookings: Bookings,
    cover: EarnedCover,
    options: CostOptions,
    journal: Journal,
) -> Development:
    """Develop each peril's amounts and counts on its own triangles."""
    ones = np.ones(len(claims.day))
    result = Development(ones, ones.copy(), bookings=bookings, valuation=cover.valuation)
    for at, (period, choices) in enumerate(options.ladders):
        name = journal.perils[at] if journal.perils else ""
        of_peril = claims.peril == at
        if not of_peril.any():
            continue
        periods = Periods(period, int(cover.first.min()), cover.valuation)
        triangles = Triangles(claims.day[of_peril], bookings.of(of_peril), periods)
        try:
            amounts, counts = _ladders(triangles, cover.of_peril(at), choices)
        except GlmcredError as error:
            raise type(error)(
                f"The development{f' of {name}' * bool(name)} cannot be estimated. {error} "
                "Choose otherwise with ladder, or type development and reported."
            ) from None
        result.ladders.update(
            {(name or "all", "amount"): amounts, (name or "all", "claims"): counts}
        )
        row, years = triangles.row, periods.years
        for factors, ladder in ((result.amounts, amounts), (result.counts, counts)):
            latest, ultimate = ladder.table[["latest", "ultimate"]].to_numpy().T
            factors[of_peril] = np.where(latest > 0, ultimate / np.maximum(latest, 1e-300), 1)[row]
        empty = amounts.table["latest"].to_numpy() <= 0
        unplaced = group_sum(years - years[0], amounts.table["reserve"].to_numpy() * empty)
        result.unplaced.update(
            {(at, years[0] + y): cost for y, cost in enumerate(unplaced) if cost}
        )
        in_year = np.unique(years)[:, None] == years
        covariance = in_year @ factor_covariance(amounts) @ in_year.T
        result.covariances[at] = pd.DataFrame(covariance, np.unique(years), np.unique(years))
        _report(amounts, choices, f" of {name}" * bool(name), journal)
    return result


def _ladders(
    triangles: Triangles, cover: EarnedCover, choices: LadderOptions
) -> Sequence[ChainLadder]:
    """The ladder of the amounts, and that of the counts, which takes no tail or picked factor."""
    periods, by_ratio = triangles.periods, choices.method == "bornhuetter_ferguson"
    if by_ratio and cover.premium is None:
        raise ModelError("Its loss_ratio needs premium, the column of the policies' premium.")

    def base(values: Floats | None) -> Floats | None:
        if values is None or choices.method == "chain_ladder":
            return None
        earned = cover.by_period(values, periods.name)
        return np.asarray(earned.reindex(periods.numbers, fill_value=0.0))

    method = "cape_cod" if by_ratio else choices.method
    plain = replace(choices, factors=None, tail=1.0, loss_ratio=None, method=method)

    unlike = periods.unlike_ratios(cover)

    def ladder(twins: Twins, options: LadderOptions, values: Floats | None) -> ChainLadder:
        whole, early = twins
        first = developed(whole, options, base(values), unlike)
        if early is None:
            return first
        # The data's first ratio also adds the accidents that have yet to happen, so it is replaced.
        bare = LadderOptions(average=options.average, last=options.last)
        ahead = [developed(part, bare, None, unlike).factors for part in (early, whole)]
        picked = {str(whole.columns[0]): ahead[0].prod() / ahead[1].iloc[1:].prod()}
        picked |= {label(age): factor for age, factor in (options.factors or {}).items()}
        return developed(whole, replace(options, factors=picked), base(values), unlike)

    return [
        ladder(triangles.amounts(), choices, cover.premium if by_ratio else cover.exposure),
        ladder(triangles.counts(), plain, cover.exposure),
    ]


def _report(ladder: ChainLadder, choices: LadderOptions, name: str, journal: Journal) -> None:
    table = ladder.table
    journal.note(
        f"The claims{name} are developed from {table['latest'].sum():,.0f} to "
        f"{table['ultimate'].sum():,.0f}, on their own triangles; see `triangles`."
    )
    if choices.tail == 1 and (last := ladder.factors.iloc[-1]) > 1 + _STILL_MOVING:
        journal.note(
            f"The oldest claims{name} still grew by {last - 1:.0%} at their last age, and no "
            "development is assumed after it. Give a tail, as in ladder={'tail': 1.05}.",
            loud=True,
        )
    immature = table["to_ultimate"] > 1 + _SHORTFALL
    if (empty := table.index[immature & (table["latest"] <= 0)]).size:
        fate = "The chain ladder expects none either; try ladder={'method': 'cape_cod'}."
        if choices.method != "chain_ladder":
            fate = "`indicate` allows for its expected cost, but no row of the book carries that."
        journal.note(f"No cost{name} is known yet for {listing(empty)}. {fate}", loud=True)
    elif choices.method == "chain_ladder" and table["to_ultimate"].max() > _UNSTEADY:
        journal.note(
            f"The claims{name} in {table['to_ultimate'].idxmax()} are multiplied by "
            f"{table['to_ultimate'].max():.1f}, and so is their chance variation. "
            "ladder={'method': 'cape_cod'} is steadier.",
            loud=True,
        )
