"""Limiting large claims for a credibility step, and spreading their excess back.

Everything here is standardised. A row of weight w and ratio r has the amount x = w r, of which w U
is expected when its level's relativity is U. Its *surprise* is (x − w U) / s, where s follows the
standard deviation of x. A surprise past the limit is cut back to it. The limit moves with U, so a
level whose claims really are larger is not held down, and it does not move with a policy's time on
risk, so it does not matter how that is split into rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Bools, Floats, Ints, group_sums
from glmcred._batched import dots, is_batched, joined_by, placed, row_wise, sums, take, upper_tail
from glmcred.families.base import Family
from glmcred.solvers.tolerances import TINY

SHARES = (0.005, 0.01, 0.02, 0.035, 0.05)
"""The shares of the claims that may be limited, from the least to the most."""
_FEWEST = 10
"""With fewer claims than this, none can be told to be large."""
_ORDINARY = 1.25
"""Up to this multiple of what is expected, no amount is large, however little the others vary."""
_PLAUSIBLE = 3.0
"""Within this many standard deviations of the others, a log relativity may rest on one row."""
_LEAST_VARIANCE = 0.1
"""Between levels, in judging a limit. Where most levels are alike, one may still really differ."""
_REVISIONS = 20
"""After this many iterations the limits follow no further, lest they and the levels go round."""
_SMALL = 0.05
"""A smaller revision of a limit or of its trust is not made, so that the iterations can settle."""
_NOISE_TOLERANCE = 1.02
"""Limit the fewest claims whose noise is within 2% of the least."""
_WHOLE = 1 - 1e-9
"""An amount that keeps this share of itself differs only by rounding, and is not limited."""
_SLOPE, _SLOPE_DOUBT = -0.5, 0.5
"""The prior mean and standard deviation of `ExcessShares.slope` in claim sizes.

Large claims may grow with the ordinary ones (0), or not at all (about −1), as when they are
injuries and the rest are repairs."""
UNHEARD = 3
"""So many of the very largest claims count in the total, but do not decide who pays it."""
_TAIL_ITERATION = 3
"""The first iteration whose limits follow relativities that were found on limited claims."""


def size_growth(family: Family) -> float:
    """The power of a relativity by which a claim's size grows. The rest of it is frequency."""
    if family.measure == "count":
        return 0.0
    power = getattr(family, "variance_power", None) or family.parameters.get("power")
    return min(power - 1, 1.0) if power else 0.5 if family.has_zero_part else 1.0


def _spread(log_u: Floats) -> tuple[float, float]:
    """The levels' median and standard deviation, from the cheap half, which no claim inflates."""
    tenth, median = np.quantile(log_u, [0.1, 0.5]).tolist()
    return median, (median - tenth) / 1.28


def _merge_dear_levels(first: Floats, second: Floats) -> Floats:
    """Join two sets of rows' `_dear_levels`."""
    worst = np.where(second[0] < first[0], second[:3], first[:3])
    return np.vstack([worst, first[3:] + second[3:]])


@joined_by(_merge_dear_levels)
def _dear_levels(
    dear: Bools, level: Ints, ratio: Floats, weight: Floats, count: Floats | None
) -> Floats:
    """By dear level: its worst row's shortfall, weight and amount, and its weight and amount."""
    records = np.flatnonzero(dear.take(level))
    level, ratio, weight = level[records], ratio[records], weight[records]
    single = weight if count is None else weight / count[records].clip(1)
    order = np.argsort(shortfall := single * (1 - ratio), kind="stable")
    levels, first = np.unique(level[order], return_index=True)
    by_level = np.zeros((5, len(dear)))
    by_level[0] = np.inf
    by_level[:3, levels] = np.array([shortfall, single, single * ratio])[:, order[first]]
    by_level[3:] = group_sums(level, [weight, weight * ratio], len(dear))
    return by_level


def supported(
    log_u: Floats, level: Ints, ratio: Floats, weight: Floats, count: Floats | None = None
) -> Floats:
    """The log relativities that limits may follow, from records that are without them.

    A level may be unusually dear only as far as it would still be without its worst row. Otherwise
    one claim would raise its level's relativity, and so its own limit, until it counted in full.
    """
    median, deviation = _spread(log_u)
    plausible = median + _PLAUSIBLE * deviation
    if not log_u.max() > plausible:
        return log_u
    _, *worst, volume, total = _dear_levels(log_u > plausible, level, ratio, weight, count)
    volume, total = volume - worst[0], total - worst[1]
    shown = np.log((total / volume.clip(TINY)).clip(TINY))
    return np.asarray(np.minimum(log_u, np.maximum(shown, plausible)))


class Limited(NamedTuple):
    """What was limited, for the summary."""

    records: Ints
    """Those that were cut back, the largest first."""
    rows: int
    claims: int
    """The number of rows cut back, and of rows with any claim."""
    excess: float
    """The share of the standardised total that was spread back."""
    tempered: Floats
    """For each of `records`, its excess on the log scale, where no tail is too heavy to average."""
    steady_excess: float
    """`excess`, with the very largest claims counted as the next largest."""
    largest: Ints
    """The first `UNHEARD` of `records`."""


class ExcessShares(NamedTuple):
    """The large claims as a response of their own, which says who should bear their excess.

    Limits follow each row's expected amount, so if large claims are in proportion to the others,
    every class has a mean `ratio` of 1. A class that really has more of them, or larger ones, has
    more. Credibility on this ratio tells such a class from one that was unlucky.
    """

    amount: Floats
    """By record, its weight times that ratio, less what `slope` accounts for."""
    dispersion: float
    """The variance of a ratio of weight 1."""
    slope: float
    """Of the ratio in the log relativities of the limited claims, over the whole book."""

    @classmethod
    def of(
        cls,
        family: Family,
        limited: Limited | None,
        weight: Floats,
        count: Floats | None,
        log_relativity: Floats,
    ) -> ExcessShares | None:
        """None if too few claims are limited to tell one class from another."""
        if limited is None or limited.rows < _FEWEST:
            return None
        rows = np.ones_like(limited.tempered) if count is None else count[limited.records]
        volume, tempered = sums(weight, rows * limited.tempered)
        ratio = limited.tempered * (volume / tempered)
        amount, dispersion = (
            placed(rows * ratio, limited.records, weight),
            float(rows @ ratio**2 / volume),
        )
        centred = log_relativity - np.average(log_relativity, weights=weight)
        # A relativity that is mostly frequency brings large claims in proportion.
        prior, precision = _SLOPE * (size_growth(family) == 1), dispersion / _SLOPE_DOUBT**2
        rise, spread = dots((amount, centred), (weight, centred**2))
        slope = float((rise + precision * prior) / (spread + precision))
        return cls(amount - slope * weight * centred, dispersion, slope)


@dataclass(frozen=True, eq=False)
class Claims:
    """The records that have any claim."""

    records: Ints
    amount: Floats
    expected: Floats
    scale: Floats
    """`amount`, `expected` and `scale` are x, w U and s for one row of each record."""
    count: Floats
    """The number of rows in each."""
    growth: float

    @classmethod
    def of(
        cls,
        family: Family,
        ratio: Floats,
        weight: Floats,
        relativity: Floats,
        count: Floats | None = None,
    ) -> Claims:
        """From all the records. `weight` includes their `count`, and `relativity` is U."""
        records = np.flatnonzero(ratio > 0)
        rows = np.ones_like(records, dtype=float) if count is None else count[records]
        row_weight, relativity = weight[records] / rows, relativity[records]
        growth = size_growth(family)
        # A row that expects many claims may stray further than a row of one claim.
        claims, volume = sums(rows, weight)
        expected_claims = row_weight * claims / volume
        scale = np.sqrt(np.maximum(expected_claims, 1.0)) * relativity**growth
        return cls(
            records, row_weight * ratio[records], row_weight * relativity, scale, rows, growth
        )

    def best_share(self) -> float:
        """The least share of claims to limit that leaves about the least noise for the signal.

        Limiting lowers the variance of a level's mean. It also dulls that mean's response to the
        level's true relativity, since a limited claim does not grow with it. Gisler's choice of a
        truncation point weighs the same two things.
        """
        noise, total = [], self.count @ self.amount
        for kept in self._kept(SHARES):
            size, cut = dots((self.count, kept), (self.count * kept, kept < _WHOLE * self.amount))
            response = 1 - self.growth * cut / size
            squares = self.count @ (kept * total / size - self.expected) ** 2
            noise.append(squares / max(float(response), 1e-6) ** 2)
        enough = _NOISE_TOLERANCE * min(noise)
        first = int(np.argmax(np.array(noise) <= enough))
        pair = slice(first, first - 2 if first > 1 else None, -1)
        return float(np.interp(enough, noise[pair], SHARES[pair]))

    def limit(self, ratio: Floats, share: float) -> tuple[Floats, Limited]:
        """All the records' ratios with the large claims limited, and scaled to their old total."""
        kept = self._kept((share,))[0]
        cut, excess = _cut_back(kept, self.amount), self.amount - kept
        left, total, rows, claims = sums(
            self.count * kept, self.count * self.amount, self.count[cut], self.count
        )
        retained = float(left / total)
        limited = ratio / retained * placed(kept / self.amount, self.records, ratio, 1.0)
        tempered = kept[cut] / self.scale[cut] * np.log(self.amount[cut] / kept[cut])
        heard = _largest_few(excess[cut]).min(initial=np.inf)
        steady = float(self.count[cut] @ np.minimum(excess[cut], heard))
        steady /= steady + float(left) or 1.0
        counts = round(rows), round(claims)
        records = self.records[cut]
        largest = records[excess[cut] >= heard] if is_batched(records) else records[:UNHEARD]
        return limited, Limited(records, *counts, 1 - retained, tempered, steady, largest)

    def _kept(self, shares: tuple[float, ...]) -> list[Floats]:
        """For each share, the amounts with that share of the surprises cut back."""
        rows = self.count.sum()
        if rows < _FEWEST:
            return [self.amount] * len(shares)
        surprise = (self.amount - self.expected) / self.scale
        beyond = np.maximum(np.array(shares) * rows, 1.0)
        surprise, count = upper_tail(surprise, self.count, beyond.max() + 2)
        most = min(int(beyond.max() / min(count.min(), 1.0)) + 2, len(surprise))
        top = np.argpartition(-surprise, most - 1)[:most]
        top = top[np.argsort(-surprise[top])]
        # Each record holds a run of ranks, and the limit moves smoothly from one run to the next.
        last = np.cumsum(count[top]) - 1
        ranks = np.column_stack([last - (count[top] - 1).clip(0), last]).ravel()
        limits = np.interp(beyond, ranks, np.repeat(surprise[top], 2)).clip(0)
        least = _ORDINARY * self.expected
        return [
            np.minimum(self.amount, np.maximum(self.expected + limit * self.scale, least))
            for limit in limits
        ]


@row_wise
def _cut_back(kept: Floats, amount: Floats) -> Ints:
    """The claims that are limited, the largest excess first."""
    cut = np.flatnonzero(kept < _WHOLE * amount)
    return cut[np.argsort(kept[cut] - amount[cut], kind="stable")]


@joined_by(lambda first, second: np.sort(np.append(first, second))[-UNHEARD:])
def _largest_few(falling: Floats) -> Floats:
    return falling[:UNHEARD]


class Limiter:
    """The limit of one factor's claims, as it is revised from one iteration to the next."""

    def __init__(self, level: Ints, count: Floats | None = None) -> None:
        self.level, self.count = level, count
        self.share, self.iterations = SHARES[0], 0
        self.between = _LEAST_VARIANCE
        self.trust: Floats | float = 0.0
        self.followed: Floats = np.zeros(0)
        """The log relativities that the limits follow."""
        self.loading: Floats | None = None
        """By level, the factor by which it bears more of the excess than its share, or less."""
        self._judged: Floats | None = None

    def limit(
        self, family: Family, ratio: Floats, weight: Floats, log_u: Floats
    ) -> tuple[Floats, Limited]:
        """The limited ratios. `log_u` has the relativities so far, which `ratio` is without."""
        if self.loading is not None:
            # The limits do not follow the loading, which would count the large claims twice.
            log_u = log_u - np.log(self.loading)
        if self.iterations < _REVISIONS:
            self.between = max(float(np.expm1(min(_spread(log_u)[1], 3.0) ** 2)), _LEAST_VARIANCE)
            self.followed = self.trust * supported(log_u, self.level, ratio, weight, self.count)
        claims = Claims.of(
            family, ratio, weight, take(np.exp(self.followed), self.level), self.count
        )
        self.iterations += 1
        # The first iteration cannot tell a large claim from a dear level, and after the second the
        # choice is held, so that the iterations can settle.
        if self.iterations == 2:
            self.share = claims.best_share()
        return claims.limit(ratio, self.share)

    @property
    def judges_tail(self) -> bool:
        """Whether each level's part of the excess is due to be decided, or decided again."""
        if not _TAIL_ITERATION <= self.iterations <= _REVISIONS:
            return False
        return self._judged is None or np.abs(self.followed - self._judged).max() > _SMALL

    def load(self, loading: Floats | None) -> None:
        """Set each level's part of the excess, as judged against the present limits."""
        self.loading, self._judged = loading, self.followed

    @property
    def is_settled(self) -> bool:
        """Whether the later iterations will have this one's rule."""
        return self.iterations >= _TAIL_ITERATION

    def learn(self, precision: Floats) -> None:
        """Each level's limit will follow its relativity as far as this precision makes credible.

        Followed in full, a thin level's relativity would let its own large claims through.
        """
        trust = precision / (precision + 1 / self.between)
        if np.abs(trust - self.trust).max() > _SMALL:
            self.trust = trust
