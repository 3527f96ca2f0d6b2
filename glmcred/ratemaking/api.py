"""`indicate`: from the options to the experience and the assumptions, and then the result."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from glmcred import credibility
from glmcred._arrays import Bools
from glmcred._messages import check_choice, listing
from glmcred.errors import DataError, ModelError
from glmcred.portfolio.extracts.book import PreparedBook, history_of
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.options import by_peril, checked_number
from glmcred.ratemaking import assumptions
from glmcred.ratemaking.assumptions import Assumptions, TrendRule, TwoSteps, two_steps
from glmcred.ratemaking.exhibits import Workings, premium_series
from glmcred.ratemaking.experience import ALL, PastYears
from glmcred.ratemaking.from_book import from_book
from glmcred.ratemaking.from_totals import from_totals
from glmcred.ratemaking.indication import Indication, indication_of
from glmcred.ratemaking.large_claims import LimitedLosses, limited
from glmcred.ratemaking.projection import loss_series, project, trend_base
from glmcred.ratemaking.rate_history import RateHistory
from glmcred.ratemaking.timeline import date_text, in_years, year_of
from glmcred.tariff.core import Tariff

_LEAST_YEARS = 3  # Two years give a trend, but no way to see that either was unusual.
_THIN = 0.1  # A trend with this standard error is mostly chance, and its compounding adds a bias.
_TAKE_UP = 1.5  # A cover whose take-up moves by this factor would pass that off as its trend.
_STEEP = 0.25  # Outside a currency crisis, a yearly trend this steep comes of a gap in the data.
_SURELY_SOME = 20  # With so many claims expected, chance leaves none once in 500 million.
_FAR = 10  # years; no trend is trusted for longer
_WORTH_SAYING = (
    0.01  # An unmatched cost below this share moves a change by less than it is rounded.
)


def indicate(
    experience: PreparedBook | Any,
    *,
    effective: datetime.date | str,
    fixed: float = 0.0,
    variable: float = 0.0,
    profit: float = 0.0,
    handling: float = 0.0,
    fixed_amount: float = 0.0,
    rate_changes: Mapping[Any, float] | None = None,
    law_changes: Mapping[Any, float] | None = None,
    current: Tariff | None = None,
    method: Literal["loss_ratio", "pure_premium"] | None = None,
    trend: Any = None,
    price_index: Any = None,
    premium_trend: float | Sequence[float] | Literal["estimate"] | None = None,
    latest_premium: float | None = None,
    mix: Any = None,
    development: Any = None,
    large: float | Mapping[str, float] | None = None,
    unmatched: bool | float | None = None,
    years: Sequence[int] | None = None,
    perils: Sequence[str] | None = None,
    premium: str | None = None,
    months: float | None = None,
    written_for: float = 12,
    standard: float | None = None,
    complement: float | None = None,
    last_indication: float | None = None,
) -> Indication:
    """Find by how much today's rates must change to pay for the claims, expenses and profit.

    The losses are developed, loaded for large claims and trended to the mean accident under the
    new rates. The premium is brought to today's rates. The change is then
    `(loss ratio + fixed) / (1 - variable - profit) - 1`, weighed by its credibility.

    Args:
        experience: A book from `glmcred.prepare`, whose own trend is undone first. Or a frame or
            file of totals, with the columns `year`, `premium` and `losses`, and if possible
            `exposure` and `claims`.
        effective: The first day of the new rates.
        fixed: The expenses that do not move with the rates, as a share of premium at today's.
        variable: The expenses that do, as a share of premium.
        profit: The profit, likewise.
        handling: The cost of handling claims, as a share of the losses.
        fixed_amount: Fixed expenses as an amount for each unit of exposure.
        rate_changes: Each past change of rates under its date, as in `{"2024-10-01": 0.12}`.
        law_changes: Changes that also applied at once to every policy in force.
        current: Today's tariff, to price each policy again, in place of those changes.
        method: "loss_ratio" trends losses over premium, and is the default where there is one.
            "pure_premium" trends losses over exposure, and the average premium by itself.
        trend: The losses' yearly trend; or a pair, for up to the latest year and after it; or
            those by peril. Where none is given, it is estimated.
        price_index: The costs by year or date, or such an index by peril, in place of a trend.
            After its last value it grows at `trend`, or else as in its last year.
        premium_trend: The yearly trend of the average premium at today's rates, a pair as above,
            or "estimate". Give it with a `trend` that includes the changing mix of business.
        latest_premium: The average premium at today's rates of the policies that were written in
            the latest year. Each year is brought to it, and `premium_trend` goes on from there.
        mix: A tariff, a pair of frequency and severity, or those by peril, to show the trends free
            of mix as well. By default it is `current`.
        development: For totals, a `chain_ladder` or a factor by year. A book has its own.
        large: The threshold of large claims at the latest year's costs, or one for each peril. By
            default it is the book's cap, or else the 99.5th percentile.
        unmatched: True to load for the claims that found no cover, False not to, or a load such
            as 0.05.
        years: The years that set the level; all by default. Trends and loads rest on all.
        perils: The perils that the premium pays for; all by default.
        premium: The column of premium, if it is not the book's first.
        months: The policies' term; by default the book's usual one, or 12.
        written_for: For how many months the new rates will be sold.
        standard: The number of claims that is fully credible; 1,082 by default.
        complement: The change that takes the rest of the weight; 0 by default.
        last_indication: What was indicated at the last of the `rate_changes`. The complement is
            then the part of it that was not taken, trended to `effective`.

    Returns:
        The `change` with its `interval`, the exhibits, and `applied_to` for a tariff's level.

    Raises:
        DataError: If there are too few years to estimate a trend, or no premium or claims.
        ModelError: If the options contradict each other.

    Examples:
        >>> from glmcred import ratemaking
        >>> totals = {"year": [2024, 2025], "premium": [1000, 1000], "losses": [700, 740]}
        >>> need = ratemaking.indicate(
        ...     totals, effective="2026-07-01", trend=0, fixed=0.12, variable=0.15, profit=0.05
        ... )
        >>> round(need.change, 4)
        0.05
    """
    journal, book = Journal(), experience if isinstance(experience, PreparedBook) else None
    day_first = history_of(book).day_first if book else None
    rates = RateHistory.of("rate_changes", rate_changes, day_first)
    laws = RateHistory.of("law_changes", law_changes, day_first)
    start = year_of("effective", effective, day_first)
    if (np.append(rates.dates, laws.dates) > start).any():
        raise ModelError("A change is dated after effective, so it is no part of today's rates.")
    perils = [perils] if isinstance(perils, str) else perils
    if book is None:
        refused = {"current": current, "mix": mix, "large": large, "perils": perils}
        if given := [name for name, value in refused.items() if value is not None]:
            raise ModelError(f"{listing(given)} needs a book from glmcred.prepare, not totals.")
        term = in_years("months", 12 if months is None else months)
        past = from_totals(
            experience, premium=premium, development=development, rates=rates, laws=laws, term=term
        )
    elif development is not None:
        raise ModelError("A book is developed by glmcred.prepare. Give development there.")
    else:
        past = from_book(
            book,
            journal,
            premium=premium,
            perils=perils,
            rates=rates,
            laws=laws,
            current=current,
            months=months,
            mix=current if mix is None else mix,
        )

    priced, names = past.todays_premium is not None, book.perils if book else ()
    method = method or ("loss_ratio" if priced else "pure_premium")
    check_choice("method", method, ("loss_ratio", "pure_premium"))
    if not priced and (method == "loss_ratio" or fixed or rate_changes or premium_trend):
        raise ModelError(
            "The experience has no premium, so it takes no loss ratio, rate changes or fixed "
            "share. Give prepare the column premium; or give current, today's tariff; or use "
            "method='pure_premium' with fixed_amount."
        )
    if not past.has_exposure and (
        method == "pure_premium" or fixed_amount or latest_premium or premium_trend == "estimate"
    ):
        raise DataError("The totals have no column 'exposure', which these options need.")
    if complement is not None and last_indication is not None:
        raise ModelError("Give complement or last_indication, but not both.")

    trends = _given_trends(past, names, trend, price_index, journal)
    if method == "pure_premium" and priced and premium_trend is None and not trends:
        premium_trend = (
            "estimate"  # The losses' trend now holds the mix, so the premium's must too.
        )
    assumed = Assumptions(
        effective=start,
        written_for=in_years("written_for", written_for),
        fixed=fixed,
        fixed_amount=fixed_amount,
        variable=variable,
        profit=profit,
        handling=handling,
        by_exposure=method == "pure_premium" and (not trends or not priced),
        trends=trends,
        premium_trend=_premium_trend(past, premium_trend),
        latest_premium=latest_premium,
        unmatched=_unmatched_loads(past, unmatched),
        chosen=_chosen_years(past, years),
        standard=credibility.full_credibility().claims or 0 if standard is None else standard,
        complement=complement,
        last_indication=_last_review(last_indication, rates),
    )
    thresholds = dict(
        zip(
            names or [ALL], by_peril("large", large, names, isinstance(large, Mapping)), strict=True
        )
    )
    limits = [
        limited(peril, past.middle, _threshold(thresholds[peril.name]) or peril.cap)
        for peril in past.perils
    ]
    pooled = _regrouped(past, assumed, journal) or _thin_perils(past, limits, assumed, journal)
    assumed = replace(assumed, pooled=pooled)
    work = Workings(past, limits, assumed, project(past, limits, assumed))
    _remark(work, unmatched is None, journal)
    return indication_of(work, method, journal.notes)


def _threshold(given: Any) -> float | None:
    return None if given is None else checked_number("large", given, 0, np.inf, "an amount")


def _given_trends(
    past: PastYears, perils: Sequence[str], trend: Any, index: Any, journal: Journal
) -> dict[str, TrendRule]:
    nested = isinstance(index, Mapping) and any(hasattr(each, "items") for each in index.values())
    typed = by_peril("trend", trend, perils, hasattr(trend, "items"))
    indices = by_peril("price_index", index, perils, nested)
    given = dict(zip(perils or [ALL], zip(typed, indices, strict=True), strict=True))
    rules: dict[str, TrendRule] = {}
    for peril in past.perils:
        rate, values = given[peril.name]
        if values is not None:
            rules[peril.name] = assumptions.price_index(values, rate, past.middle[0])
        elif rate is not None:
            rules[peril.name] = two_steps("trend", rate)
        elif len(past.years) >= _LEAST_YEARS:
            continue
        elif peril.typed_trend is not None:
            rules[peril.name] = two_steps("trend", peril.typed_trend)
            journal.note(
                f"With so few years, the trend ({peril.name}) is the one typed in prepare."
            )
        else:
            raise DataError(
                f"There are too few periods to estimate the trend ({peril.name}): it takes "
                f"{_LEAST_YEARS} years, and there are {len(past.years)}. Give trend, such as 0.03, "
                "or a price_index."
            )
    if rules and (rest := [peril.name for peril in past.perils if peril.name not in rules]):
        journal.note(f"No trend was given for {listing(rest, 20)}, so it is estimated.", loud=True)
    return rules


def _premium_trend(past: PastYears, given: Any) -> TwoSteps | None:
    if not (isinstance(given, str) and given == "estimate"):
        return None if given is None else two_steps("premium_trend", given)
    if len(past.years) < _LEAST_YEARS:
        raise DataError("There are too few periods to estimate the premium's trend. Type it.")
    return two_steps("premium_trend", float(np.expm1(premium_series(past).slope())))


def _unmatched_loads(past: PastYears, given: Any) -> dict[str, Any]:
    if given is None or isinstance(given, bool | np.bool_):
        return {peril.name: peril.unmatched_loads for peril in past.perils if given}
    load = checked_number("unmatched", given, -1e-300, 1, "True, False or a load such as 0.05")
    return {peril.name: load for peril in past.perils}


def _chosen_years(past: PastYears, years: Any) -> Bools:
    wanted = (
        past.years.tolist()
        if years is None
        else np.ravel(
            list(years) if np.ndim(years) or isinstance(years, range | set) else years
        ).tolist()
    )
    if not wanted or (unknown := [year for year in wanted if year not in past.years.tolist()]):
        raise ModelError(
            f"years names {listing(unknown) if wanted else 'none'}. The experience has "
            f"{listing(past.years, 20)}."
        )
    return np.isin(past.years, wanted)


def _last_review(indicated: Any, rates: RateHistory) -> tuple[float, float, float] | None:
    if indicated is None:
        return None
    if not len(rates.dates):
        raise ModelError("last_indication needs rate_changes, whose last is the change it led to.")
    change = checked_number("last_indication", indicated, -1, 1, "a change, such as 0.08")
    return change, rates.today / rates.index[-2] - 1, float(rates.dates[-1])


def _regrouped(past: PastYears, assumed: Assumptions, journal: Journal) -> frozenset[str]:
    """All the perils, if one's take-up has moved the premium that each is measured against."""
    estimated = [peril.name for peril in past.perils if peril.name not in assumed.trends]
    shares = {peril.name: peril.exposure / past.exposure for peril in past.perils}
    moved = [name for name, share in shares.items() if share.max() > _TAKE_UP * share.min()]
    if len(estimated) < 2 or not moved:
        return frozenset()
    journal.note(
        f"The share of the policies that insure {listing(moved, 20)} changes much over the years, "
        "so the perils take the trend of them all together."
    )
    return frozenset(estimated)


def _thin_perils(
    past: PastYears, limits: Sequence[LimitedLosses], assumed: Assumptions, journal: Journal
) -> frozenset[str]:
    thin, base = [], trend_base(past, assumed)
    for peril, limit in zip(past.perils, limits, strict=True):
        if peril.name not in assumed.trends and len(past.perils) > 1:
            series = loss_series(peril, limit, base, past.middle)
            slope = series.slope()
            if np.isnan(slope) or series.slope_variance(slope).chance > _THIN**2:
                thin.append(peril.name)
    if thin:
        journal.note(
            f"There are too few claims of {listing(thin, 20)} for a trend of their own, so they "
            "take that of all perils together."
        )
    return frozenset(thin)


def _remark(work: Workings, undecided: bool, journal: Journal) -> None:
    """Say what a reader of the change alone would not know."""
    past, projection = work.experience, work.projection
    ahead = projection.accident_date - past.middle[-1]
    if not 0 < ahead < _FAR:
        journal.note(
            f"The mean accident under the new rates is on {date_text(projection.accident_date)}, "
            f"{ahead:.1f} years after that of the latest experience. Check effective.",
            loud=True,
        )
    for peril, projected in zip(past.perils, projection.perils, strict=True):
        if peril.name not in work.assumed.trends and abs(projected.future_rate) > _STEEP:
            journal.note(
                f"The trend ({peril.name}) is estimated at {projected.future_rate:+.0%} a year. "
                "Check that every year's claims are complete, or type the trend.",
                loud=True,
            )
        expected = peril.exposure * peril.claims.sum() / peril.exposure.sum()
        if (empty := past.years[(peril.claims == 0) & (expected > _SURELY_SOME)]).size:
            journal.note(
                f"There are no claims ({peril.name}) in {listing(empty)}, though there was cover. "
                "If the extract lacks them, the indication is wrong.",
                loud=True,
            )
    if past.todays_premium is not None and not past.on_level_method:
        journal.note("No rate changes were given, so the premium is taken to be at today's rates.")
    if not all(np.isfinite(peril.reported).all() for peril in past.perils):
        journal.note("The totals have no column 'claims', so they are taken as fully credible.")
    losses = np.array([peril.losses.sum() for peril in past.perils])
    share = losses @ [peril.overall(peril.unmatched_loads) for peril in past.perils] / losses.sum()
    if share > _WORTH_SAYING and not work.assumed.unmatched:
        loaded = work.outcome(
            unmatched={peril.name: peril.unmatched_loads for peril in past.perils}
        )
        outcome = f"a premium of {loaded:,.2f}" if projection.premium is None else f"{loaded:+.1%}"
        journal.note(
            f"Claims that found no cover add {share:.1%} to the cost, and are left out. If the "
            f"book must pay such claims, pass unmatched=True, which indicates {outcome}.",
            loud=undecided,
        )
