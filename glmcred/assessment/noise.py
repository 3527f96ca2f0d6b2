"""Whether actual differs from expected by more than chance would make it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc, gammainc, gammaincc, ndtr

from glmcred._arrays import Bools, Floats, Ints, group_sums
from glmcred.assessment.metrics import Loss
from glmcred.portfolio.experience import Priced

FALSE_ALARMS = 0.05
"""The share of alerts that may be false, and the chance of any alert where nothing has changed."""
_FEWEST_ROWS = 100


@dataclass(frozen=True, eq=False)
class Noise:
    """Two-sided tests of a period's experience. Counts have exact tails; amounts, normal ones."""

    priced: Priced
    loss: Loss

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected total, moved in proportion to the actual total of all the rows."""
        priced, expected = self.priced, self.priced.expected
        if self.loss.family.link.additive:
            shift = (priced.actual.sum() - expected.sum()) / priced.volume.sum()
            moved: Floats = expected + priced.volume * shift
            return moved
        return expected * max(float(priced.actual.sum() / expected.sum()), 0.0)

    @cached_property
    def _counts(self) -> bool:
        return self.loss.name == "poisson" and self.priced.observed.min() >= 0

    @cached_property
    def _squares(self) -> Floats:
        return self.priced.squared(self.priced.actual - self.expected)

    @cached_property
    def dispersion(self) -> float:
        """Of counts. Only small rows show it: in a large cell, a wrong rate would pass for it."""
        small = self.expected < (1 if self.priced.repeats is None else self.priced.repeats)
        if small.sum() < _FEWEST_ROWS or not self.expected[small].any():
            return 1.0
        return max(float(self._squares[small].sum() / self.expected[small].sum()), 1.0)

    @cached_property
    def _variances(self) -> Floats:
        """Of each row's amount, by the family's variance function at the period's dispersion."""
        rate, volume = self.priced.rate, self.priced.volume
        if self.loss.family.link.bounded:
            return volume * rate * (1 - rate)
        shape = volume * np.abs(rate) ** self.loss.variance_power
        variances: Floats = shape * self._squares.sum() / shape.sum()
        return variances

    def overall(self) -> float:
        """The p-value of the total."""
        actual, expected = float(self.priced.actual.sum()), float(self.priced.expected.sum())
        if self._counts:
            count, mean = actual / self.dispersion, expected / self.dispersion
            above = gammainc(count, mean) if count else 1.0
            return float(min(2 * above, 2 * gammaincc(count + 1, mean), 1.0))
        variance = float(self._variances.sum())
        return float(2 * ndtr(-abs(actual - expected) / np.sqrt(variance))) if variance else np.nan

    def segments(self, codes: Ints, size: int) -> Floats:
        """Each segment's p-value against the rest, so that a drift of the whole flags none."""
        whole = self.priced.volume if self.loss.family.link.additive else self.priced.expected
        actual, expected, whole = group_sums(
            codes, [self.priced.actual, self.expected, whole], size
        )
        share = (whole / whole.sum()).clip(0, 1)
        if self._counts:
            # Given the total, a segment's count is binomial.
            in_segment = actual / self.dispersion
            rest = (in_segment.sum() - in_segment).clip(0)
            above = np.where(
                in_segment > 0, betainc(np.maximum(in_segment, 1e-9), rest + 1, share), 1
            )
            below = np.where(
                rest > 0, betainc(np.maximum(rest, 1e-9), in_segment + 1, 1 - share), 1
            )
            return np.asarray(np.minimum(2 * np.minimum(above, below), 1))
        # The family's variance misses a large claim, and the segment's own spread misses the
        # claims that it did not have. The larger of the two holds either way.
        variances, squares = group_sums(codes, [self._variances, self._squares], size)
        in_segment = np.maximum(variances, squares)
        variance = (1 - share) ** 2 * in_segment + share**2 * (variances.sum() - in_segment).clip(0)
        z = np.abs(actual - expected) / np.sqrt(np.where(variance > 0, variance, np.inf))
        return np.asarray(2 * ndtr(-z))


def discoveries(p_values: Floats) -> Bools:
    """The tests that stand by Benjamini and Hochberg's rule, which allows for their number."""
    rising = np.sort(p_values[~np.isnan(p_values)])
    passing = rising[rising <= FALSE_ALARMS * np.arange(1, len(rising) + 1) / len(rising)]
    return np.asarray(p_values <= passing.max(initial=-1.0))
