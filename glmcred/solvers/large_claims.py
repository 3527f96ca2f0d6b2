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

from glmcred._arrays import Floats, Ints
from glmcred.families.base import Family

SHARES = (0.005, 0.01, 0.02, 0.035, 0.05)
"""The shares of the claims that may be limited, from the least to the most."""
_FEWEST = 10
"""With fewer claims than this, none can be told to be large."""
_AS_GOOD = 1.02
_WHOLE = 1 - 1e-9


def size_growth(family: Family) -> float:
    """The power of a relativity by which a claim's size grows. The rest of it is frequency."""
    if family.measure == "count":
        return 0.0
    power = getattr(family, "variance_power", None) or family.parameters.get("power")
    return min(power - 1, 1.0) if power else 0.5 if family.has_zero_part else 1.0


class Limited(NamedTuple):
    """What was limited, for the summary."""

    records: Ints
    """Those that were cut back, the largest first."""
    rows: int
    claims: int
    """The number of rows cut back, and of rows with any claim."""
    excess: float
    """The share of the standardised total that was spread back."""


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
        rows = np.ones(len(records)) if count is None else count[records]
        own, relativity = weight[records] / rows, relativity[records]
        growth = size_growth(family)
        # A row that expects many claims may stray further than a row of one claim.
        expected_claims = own * rows.sum() / weight.sum()
        scale = np.sqrt(np.maximum(expected_claims, 1.0)) * relativity**growth
        return cls(records, own * ratio[records], own * relativity, scale, rows, growth)

    def best_share(self) -> float:
        """The least share of claims to limit that leaves about the least noise for the signal.

        Limiting lowers the variance of a level's mean. It also dulls that mean's response to the
        level's true relativity, since a limited claim does not grow with it. Gisler's choice of a
        truncation point weighs the same two things.
        """
        noise, total = [], self.count @ self.amount
        for kept in self._kept(SHARES):
            size = self.count @ kept
            response = 1 - self.growth * (self.count * kept) @ (kept < _WHOLE * self.amount) / size
            squares = self.count @ (kept * total / size - self.expected) ** 2
            noise.append(squares / max(float(response), 1e-6) ** 2)
        enough = _AS_GOOD * min(noise)
        first = int(np.argmax(np.array(noise) <= enough))
        pair = slice(first, first - 2 if first > 1 else None, -1)
        return float(np.interp(enough, noise[pair], SHARES[pair]))

    def limit(self, ratio: Floats, share: float) -> tuple[Floats, Limited]:
        """All the records' ratios with the large claims limited, and scaled to their old total."""
        kept = self._kept((share,))[0]
        retained = float(self.count @ kept / (self.count @ self.amount))
        limited = ratio / retained
        limited[self.records] *= kept / self.amount
        cut = np.flatnonzero(kept < _WHOLE * self.amount)
        cut = cut[np.argsort(kept[cut] - self.amount[cut], kind="stable")]
        rows, claims = round(self.count[cut].sum()), round(self.count.sum())
        return limited, Limited(self.records[cut], rows, claims, 1 - retained)

    def _kept(self, shares: tuple[float, ...]) -> list[Floats]:
        """For each share, the amounts with that share of the surprises cut back."""
        rows = self.count.sum()
        if rows < _FEWEST:
            return [self.amount] * len(shares)
        surprise = (self.amount - self.expected) / self.scale
        beyond = np.maximum(np.array(shares) * rows, 1.0)
        most = min(int(beyond.max()) + 2, len(surprise))
        top = np.argpartition(-surprise, most - 1)[:most]
        top = top[np.argsort(-surprise[top])]
        # Each record holds a run of ranks, and the limit moves smoothly from one run to the next.
        last = np.cumsum(self.count[top]) - 1
        ranks = np.column_stack([last - self.count[top] + 1, last]).ravel()
        limits = np.interp(beyond, ranks, np.repeat(surprise[top], 2)).clip(0)
        return [np.minimum(self.amount, self.expected + limit * self.scale) for limit in limits]
