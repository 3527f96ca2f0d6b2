"""The response as families and solvers see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred._batched import InBatch

T = TypeVar("T")

WHOLE = 1e-6
"""A count may miss a whole number by this, as it is divided by its volume and multiplied back."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Records of a response per unit of volume. A record stands for one row, or for several.

    Several rows come in two forms. Any family takes *repeated* records: `count` identical rows,
    each with this `rate` and `volume`. An exponential-dispersion family also takes *pooled*
    records, marked by `singles`: `volume` is the sum over the rows, `rate` their weighted mean,
    and `count` is None. Its likelihood then needs the single rows only in a term that is free of
    the mean, and so free of the cells.
    """

    rate: Floats
    volume: Floats
    count: Floats | None = None
    spread: Floats | None = None
    """Pooled records: the sum of volume × (row's rate − record's rate)² over the rows."""
    singles: Observations | None = None
    """Pooled records: the rows as repeated records, in any order. Rows whose rate is zero may be
    merged into one record of their mean volume, except under the Gaussian family."""
    concentration: Floats | None = None
    """Records of unequal rows: Σv²/V², Σvt/(VT) and Σt²/T² as three rows, where v and t are a row's
    volume and total, and V and T the record's sums of them. Each is 1/count for equal rows."""
    cache: dict[str, Any] = field(default_factory=dict, repr=False)
    """Room for a family to keep what depends on the data alone."""

    @property
    def row_array(self) -> Floats:
        return self.rate

    def in_batch(self, own: InBatch) -> Observations:
        return Observations(own(self.rate), own(self.volume), own(self.count))

    def __len__(self) -> int:
        return len(self.rate)

    @cached_property
    def total(self) -> Floats:
        """The response over the record's volume: the claim count, for a count family."""
        return self.rate * self.volume

    @cached_property
    def weight(self) -> Floats:
        """The volume of all the rows that a record stands for."""
        return self.repeated(self.volume)

    @cached_property
    def rows(self) -> int:
        """The number of original rows."""
        if self.singles is not None:
            return self.singles.rows
        return len(self) if self.count is None else round(float(np.sum(self.count)))

    def repeated(self, values: Floats) -> Floats:
        """Values for one row of each record, as sums over its repeats."""
        return values if self.count is None else values * self.count

    def sum(self, values: Floats) -> float:
        """The sum over the rows, of values for one row of each record."""
        return float(np.sum(values) if self.count is None else values @ self.count)

    def take(self, records: Ints) -> Observations:
        """Some of these records, which must not be pooled."""
        count = None if self.count is None else self.count[records]
        shares = None if self.concentration is None else self.concentration[:, records]
        return Observations(self.rate[records], self.volume[records], count, concentration=shares)

    def remember(self, name: str, key: object, compute: Callable[[], T]) -> T:
        """`compute()`, kept under `name` until it is asked for with another key."""
        kept = self.cache.get(name)
        if kept is None or kept[0] != key:
            kept = self.cache[name] = (key, compute())
        value: T = kept[1]
        return value

    @cached_property
    def weighted_rate(self) -> Floats:
        """The response of all the rows that a record stands for."""
        return self.repeated(self.total)

    @cached_property
    def log_volume(self) -> Floats:
        return np.log(self.volume)

    @cached_property
    def distinct_volumes(self) -> tuple[Floats, Ints]:
        """The distinct volumes, and each record's place among them."""
        return np.unique(self.volume, return_inverse=True)

    @cached_property
    def positive(self) -> Ints:
        """The records whose response is above zero."""
        return np.flatnonzero(self.rate > 0)

    @cached_property
    def with_response(self) -> Ints | slice:
        """An index that takes at least the records whose response is not zero."""
        found = np.flatnonzero(self.rate)
        return found if 2 * len(found) < len(self) else slice(None)

    @cached_property
    def claims(self) -> Observations:
        """The `positive` records alone."""
        return self.take(self.positive)

    @cached_property
    def log_positive_rate(self) -> Floats:
        return np.log(self.rate[self.positive])


def whole_part(total: Floats) -> tuple[Floats, Floats]:
    """The greatest whole number below each total, and the greatest not above it."""
    return np.ceil(total - WHOLE) - 1, np.floor(total + WHOLE)
