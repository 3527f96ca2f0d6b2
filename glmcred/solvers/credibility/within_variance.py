"""The variance within levels, estimated so that short records cannot swamp it.

The textbook estimator, Σ w (r − mean)² / Σ (n − 1), counts every row alike, so one claim on a
record of one day weighs as much as hundreds of others. This one is

    Σ w² (r − mean)² / Σ w (1 − w / W),

where W is the weight of the row's level. It is also unbiased under Bühlmann-Straub's model.
"""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._batched import additive
from glmcred.families.base import Family
from glmcred.families.observations import WHOLE, Observations

_DOUBT = 4.0
"""The degrees of freedom given to the view that all the variance is within levels."""


def has_poisson_noise(family: Family, observations: Observations) -> bool:
    """Whether the response is a count whose variance, given its level, is known to be its mean."""
    if family.name != "poisson":
        return False

    def whole() -> bool:
        totals = (observations.singles or observations).total
        return bool(np.abs(totals - np.round(totals)).max() <= WHOLE)

    return observations.remember("whole counts", None, whole)


@additive
def leaf_totals(
    some: Ints | slice, leaf: Ints, size: int, weight: Floats, amount: Floats
) -> tuple[Floats, Floats]:
    """By leaf, the sums of the weights, and of the amounts of `some` records, which are all."""
    return group_sum(leaf, weight, size), group_sum(leaf[some], amount[some], size)


@additive
def _squares(
    rows: Observations, some: Ints | slice, leaf: Ints, size: int, weight: Floats, amount: Floats
) -> tuple[Floats, Floats, float]:
    """Over the single rows: Σ w² and Σ w x by leaf, and Σ x²."""
    shares = rows.concentration
    if shares is None and rows.count is not None:
        shares = np.broadcast_to(1 / rows.count, (3, len(weight)))
    # Most records have no claim, and add only to the squares of the weights.
    products = [weight * weight, weight[some] * amount[some], amount[some] ** 2]
    if shares is not None:
        with_claims = [shares[0], shares[1][some], shares[2][some]]
        products = [product * share for product, share in zip(products, with_claims, strict=True)]
    by_leaf = group_sum(leaf, products[0], size), group_sum(leaf[some], products[1], size)
    return *by_leaf, float(products[2].sum())


def within_variance(
    family: Family,
    observations: Observations,
    leaf: Ints,
    weight: Floats,
    amount: Floats,
    volume: Floats,
    total: Floats,
) -> float:
    """The variance of a ratio of weight 1.

    `weight` and `amount`, which is weight × ratio, are by record. `volume` and `total` are their
    sums by leaf.
    """
    weight_squares, mixed, amount_squares = _squares(
        observations, observations.with_response, leaf, len(volume), weight, amount
    )
    mean = total / volume
    overall, replicated = total.sum() / volume.sum(), 1 - weight_squares / volume / volume
    expected_squares = float(weight_squares @ mean**2)
    squares = amount_squares - 2 * float(mixed @ mean) + expected_squares
    around_overall = amount_squares - overall * (2 * mixed.sum() - overall * weight_squares.sum())
    whole = around_overall / (volume.sum() - weight_squares.sum() / volume.sum())

    rows = observations.singles or observations
    claimed = rows.claims.rows
    # Σ w mean (x − w mean) has a mean of zero. It steadies the sum where claims are common, but it
    # changes when a record is closed on the day of its claim, so it goes where they are rare.
    small = squares / (np.hypot(squares, weight_squares.sum() * overall**2) or 1.0)
    rare = min(2 * (small * (1 - claimed / rows.rows)) ** 2, 1.0)
    squares += 2 * rare * (float(mixed @ mean) - expected_squares)

    if has_poisson_noise(family, observations):
        # The data overrule the Poisson's dispersion of 1 only as far as they clearly exceed it.
        poisson = float(total @ replicated)
        excess, noise = squares - poisson, 2 * expected_squares + 2
        if not poisson > 1e-9 or excess <= 3 * np.sqrt(noise):
            return float(overall)
        return float(overall * (1 + (excess - 9 * noise / excess) / poisson))
    spread = float(volume @ replicated)
    freedom = claimed * spread / volume.sum()
    if not (spread > 0 and squares > 0):
        return float(whole)
    # On a handful of claims the estimate can be far too low, which would give too much credibility.
    trust = freedom / (freedom + _DOUBT)
    within = float((squares / spread) ** trust * whole ** (1 - trust))
    # A distribution of counts states its own variance. Held to it as the Poisson is, one that has
    # become the Poisson gets the Poisson's relativities, and is seen to have collapsed.
    stated = family.measure == "count" and family.has_likelihood and family.name != "poisson"
    return max(within, float(overall)) if stated else within
