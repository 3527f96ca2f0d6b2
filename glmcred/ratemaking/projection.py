"""The arithmetic of an indication: from the experience to the years of the new rates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmcred import credibility
from glmcred._arrays import Floats
from glmcred.errors import DataError
from glmcred.ratemaking.assumptions import Assumptions, TwoSteps
from glmcred.ratemaking.experience import PastYears, PerilExperience
from glmcred.ratemaking.growth_fit import Variance, YearlySeries, margin
from glmcred.ratemaking.large_claims import LimitedLosses


@dataclass(frozen=True, eq=False)
class PerilProjection:
    """One peril's factors, and its losses by year at the costs of the new rates."""

    limited: Floats
    large_load: float
    unmatched_load: Floats | float
    trend: Floats
    past_rate: float
    future_rate: float
    losses: Floats


@dataclass(frozen=True, eq=False)
class Projection:
    accident_date: float
    """The mean date of an accident under the new rates."""
    premium_trend: Floats
    premium: Floats | None
    perils: list[PerilProjection]
    losses: float
    """Of the chosen years, as are the figures below."""
    needed: float
    """The premium that these losses call for."""
    current: float
    """The projected premium at today's rates; NaN if there is none."""
    margin: float
    """Half the width of the 95% interval of the losses' logarithm."""
    chance_margin: float
    """The same, if the years scattered no more than chance explains."""
    expenses: float
    z: float
    complement: float

    @property
    def own_change(self) -> float:
        return self.needed / self.current - 1

    @property
    def change(self) -> float:
        return self.z * self.own_change + (1 - self.z) * self.complement

    def needed_within(self, margin: float) -> Floats:
        """The premium that is needed, if the losses' logarithm is lower or higher by so much."""
        losses = self.losses * np.exp([-margin, margin])
        return np.asarray(self.needed * (losses + self.expenses) / (self.losses + self.expenses))


def maturity(known: Floats, ultimate: Floats) -> Floats:
    """The share of each year that is known. One that is expected to fall is known in full."""
    return np.divide(known, ultimate, np.ones(len(known)), where=ultimate > 0).clip(1e-6, 1)


def premium_factors(experience: PastYears, assumed: Assumptions) -> Floats:
    """From each year's average premium at today's rates to that of the new rates' policies."""
    written, steps = (
        experience.middle - experience.term / 2,
        assumed.premium_trend or TwoSteps(0, 0),
    )
    if assumed.latest_premium is None or experience.todays_premium is None:
        return np.exp(steps.logs(written, assumed.written))
    # The latest average is of policies written in the latest year, and not of those that earned.
    ahead = (1 + steps.future) ** (assumed.written - experience.middle[-1])
    return np.asarray(
        assumed.latest_premium * ahead * experience.exposure / experience.todays_premium
    )


def trend_base(experience: PastYears, assumed: Assumptions) -> Floats:
    """What losses are divided by to find their trend.

    It is the premium as projected, so whatever trend the premium is given, the losses get too.
    """
    if assumed.by_exposure or experience.todays_premium is None:
        return experience.exposure
    return experience.todays_premium * premium_factors(experience, assumed)


def loss_series(
    peril: PerilExperience, limits: LimitedLosses, base: Floats, middle: Floats
) -> YearlySeries:
    share = np.divide(limits.losses, peril.losses, np.ones(len(base)), where=peril.losses != 0)
    covariance = peril.factor_covariance * np.outer(share, share)
    known = maturity(peril.known, peril.losses)
    return YearlySeries(limits.losses, base, middle, known, limits.limited_squares, covariance)


def pooled_series(parts: Sequence[YearlySeries]) -> YearlySeries:
    totals = sum(part.totals for part in parts) + np.zeros(1)
    return replace(
        parts[0],
        totals=totals,
        maturity=maturity(sum(part.totals * part.maturity for part in parts) + np.zeros(1), totals),
        squares=np.sum([part.squares for part in parts], axis=0),
        factor_covariance=np.sum([part.factor_covariance for part in parts], axis=0),
    )


def project(
    experience: PastYears, limits: Sequence[LimitedLosses], assumed: Assumptions
) -> Projection:
    middle, chosen = experience.middle, assumed.chosen
    until, base = assumed.written + experience.term / 2, trend_base(experience, assumed)
    pairs = [_as_assumed(*pair, assumed) for pair in zip(experience.perils, limits, strict=True)]
    series = [loss_series(peril, limit, base, middle) for peril, limit in pairs]
    pooled = pooled_series(series)

    perils, gradients, fits = [], [], []
    shared_moves = np.zeros(len(middle))
    for (peril, limit), by_year in zip(pairs, series, strict=True):
        rule = assumed.trends.get(peril.name)
        source = pooled if peril.name in assumed.pooled else by_year
        if estimated := rule is None:
            if np.isnan(slope := source.slope()):
                raise DataError(f"The claims ({peril.name}) show no trend. Type one in trend.")
            rule = TwoSteps(*[float(np.expm1(slope))] * 2)
        assert rule is not None
        trend = np.exp(rule.logs(middle, until) + assumed.trend_shift * (until - middle))
        whole, part, used = (
            peril.losses * trend,
            limit.losses * trend,
            limit.losses * trend * chosen,
        )
        load = whole.sum() / part.sum() if part.sum() > 0 and not assumed.without_excess else 1.0
        unmatched = 1 + assumed.unmatched.get(peril.name, 0.0)
        losses = part * load * (1 + assumed.handling)
        past = np.expm1(np.log(trend[0] / trend[-1]) / (np.ptp(middle) or np.inf))
        perils.append(
            PerilProjection(
                limit.losses / unmatched, load, unmatched, trend, past, rule.future, losses
            )
        )

        # The losses are (all years' whole) / (all years' limited) × (the chosen years' limited).
        total, sums = losses[chosen].sum(), [each.sum() or np.inf for each in (whole, part, used)]
        by_whole, by_limited = (
            total * trend / sums[0],
            total * trend * (chosen / sums[2] - 1 / sums[1]),
        )
        if estimated:
            lever = total * (until - middle) @ (whole / sums[0] - part / sums[1] + used / sums[2])
            moves = lever * source.influence(slope)
            by_limited, shared_moves = (
                by_limited + moves * (source is by_year),
                shared_moves + moves * (source is pooled),
            )
        gradients.append((by_whole, by_limited))
        fits.append(source.scatter(source.fitted(1 / trend), 1 + estimated))

    variances = [
        _variance(peril, limit, by_whole, by_limited + shared_moves, fit)
        for (peril, limit), (by_whole, by_limited), fit in zip(pairs, gradients, fits, strict=True)
    ]
    return _weighed(experience, assumed, perils, variances, until)


def _as_assumed(
    peril: PerilExperience, limit: LimitedLosses, assumed: Assumptions
) -> tuple[PerilExperience, LimitedLosses]:
    """The losses with any unmatched claims, and with the larger or smaller reserve of a test."""
    losses = peril.known + assumed.reserve_scale * (peril.losses - peril.known)
    unmatched = 1 + assumed.unmatched.get(peril.name, 0.0)
    scale = unmatched * np.divide(
        losses, peril.losses, np.ones(len(losses)), where=peril.losses != 0
    )
    covariance = peril.factor_covariance * np.outer(scale, scale)
    squares = {
        name: getattr(limit, name) * scale
        for name in ("whole_squares", "products", "limited_squares")
    }
    return (
        replace(
            peril,
            known=peril.known * unmatched,
            losses=peril.losses * scale,
            factor_covariance=covariance,
        ),
        replace(limit, losses=limit.losses * scale, **squares),
    )


def _variance(
    peril: PerilExperience,
    limit: LimitedLosses,
    by_whole: Floats,
    by_limited: Floats,
    scatter: tuple[float, int],
) -> Variance:
    """The variance from the claims that happened to occur, and from the development factors."""
    claims = by_whole**2 @ limit.whole_squares + by_limited**2 @ limit.limited_squares
    claims += 2 * (by_whole * by_limited) @ limit.products
    share = np.divide(limit.losses, peril.losses, np.ones(len(by_whole)), where=peril.losses != 0)
    moves = by_whole + by_limited * share
    return Variance(float(claims), *scatter, float(moves @ peril.factor_covariance @ moves))


def _weighed(
    experience: PastYears,
    assumed: Assumptions,
    perils: list[PerilProjection],
    variances: list[Variance],
    until: float,
) -> Projection:
    """Add the expenses, and weigh the result against the complement."""
    chosen, factors = assumed.chosen, premium_factors(experience, assumed)
    premium = None if experience.todays_premium is None else experience.todays_premium * factors
    current = np.nan if premium is None else float(premium[chosen].sum())
    by_peril = [float(peril.losses[chosen].sum()) for peril in perils]
    if not (losses := sum(by_peril)) > 0:
        raise DataError("The chosen years have no cost of claims, so they indicate nothing.")
    expenses = assumed.fixed * np.nan_to_num(current)
    expenses += assumed.fixed_amount * np.nansum(experience.exposure[chosen])

    claims = float(sum(peril.reported[chosen].sum() for peril in experience.perils))
    z = 1.0
    if assumed.standard and np.isfinite(claims) and premium is not None:
        z = replace(credibility.full_credibility(), claims=assumed.standard).z(claims=claims)
    complement = assumed.complement or 0.0
    if assumed.last_indication is not None:
        indicated, taken, date = assumed.last_indication
        net = np.average([1 + peril.future_rate for peril in perils], weights=by_peril)
        net /= 1 + (assumed.premium_trend.future if assumed.premium_trend else 0)
        complement = (1 + indicated) / (1 + taken) * net ** (assumed.effective - date) - 1
    return Projection(
        accident_date=until,
        premium_trend=factors,
        premium=premium,
        perils=perils,
        losses=losses,
        needed=(losses + expenses) / (1 - assumed.variable - assumed.profit),
        current=current,
        margin=margin(variances) / losses,
        chance_margin=margin(each._replace(scatter=1.0) for each in variances) / losses,
        expenses=float(expenses),
        z=z,
        complement=float(complement),
    )
