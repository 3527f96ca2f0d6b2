"""Gathering an assessment's sums where the rows lie, when they are too many to read whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._batched import is_batched, joined_by, row_wise, take
from glmcred._messages import counted, quietly, warn
from glmcred.engines.batched import Kept, first_rows, kept_batches, kept_rows
from glmcred.engines.skeleton import distinct_rows
from glmcred.errors import DataError, DataWarning
from glmcred.families.observations import Observations
from glmcred.io.batches import Batch, Batches, open_batches
from glmcred.portfolio.experience import Priced
from glmcred.table.table import Table

READ_WHOLE = 5_000_000
"""Up to so many rows, an engine's data is read into memory. That takes about two gigabytes."""
_BINS = 1 << 18
"""Of the scores. A Gini index of so many bins is right to about eight decimals."""


def large_book(data: object) -> Batches | None:
    """The batches of data that is to stay where it is."""
    batches = open_batches(data)
    return batches if batches and batches.rows > READ_WHOLE else None


def priced_in_batches(data: Batches, price: Callable[[Table], Priced]) -> Priced:
    """What `price` gives of the whole, with arrays that stay in their batches."""
    passes, said = kept_batches(data, partial(_priced, price), "Pricing the rows")
    dropped = [text for texts, _ in said for text in texts]
    if not passes.rows:
        raise DataError(dropped[0])
    if dropped:
        dropped = [
            f"Left out in all, as unusable or for having no exposure: "
            f"{counted(data.rows - passes.rows, 'row')}. The first were these. {dropped[0]}"
        ]
        warn(dropped[0], DataWarning)
    rows, table = passes.observations(any(flag for _, flag in said)), passes.table(_first(data))
    return Priced(table, rows.volume, rows.rate, passes.coded("rate"), dropped, rows.count)  # type: ignore[arg-type]


def _priced(price: Callable[[Table], Priced], batch: Batch) -> tuple[Kept, tuple[Any, bool]]:
    table = batch.table()
    try:
        with quietly() as heard:
            priced = price(table)
    except DataError as error:
        if not str(error).startswith("No rows are left"):
            raise
        nothing = np.zeros(0)
        kept = kept_rows(batch, np.zeros(0, np.intp), Observations(nothing, nothing))
        return kept, ([str(error)], False)
    for finding in heard:
        if finding.text not in priced.dropped:
            warn(finding.text, finding.warning or DataWarning)
    used = np.asarray(priced.table.row_names - table.row_names[0])
    rows = Observations(priced.observed, priced.volume, priced.repeats)
    return kept_rows(batch, used, rows, rate=priced.rate), (priced.dropped, rows.count is not None)


def prices_in_batches(
    data: Batches, prices: Callable[[Table], tuple[Floats, Floats, Floats]]
) -> tuple[Any, Floats, Floats, Floats]:
    """The table; and the volume and the two rates that `prices` gives, still in their batches."""

    def keep(batch: Batch) -> tuple[Kept, None]:
        volume, old, new = prices(batch.table())
        return kept_rows(batch, np.arange(len(old)), Observations(old, volume), new=new), None

    passes = kept_batches(data, keep, "Pricing the rows")[0]
    rows = passes.observations(False)
    return passes.table(_first(data)), rows.volume, rows.rate, passes.coded("new")


def _first(data: Batches) -> Table:
    return first_rows(data.head())


def records_of(
    table: Any, names: Sequence[str], volume: Floats
) -> tuple[Table, Floats, Callable[[Any], Any]]:
    """Rows in memory that stand for all in some columns, their volume, and the way back to all."""
    if not is_batched(table):
        return table, volume, lambda by_record: by_record
    few, weight, place = distinct_rows(table, names)
    return few, weight, lambda by_record: take(by_record, place)


class FineBins:
    """Narrow bins of scores that stay in their batches, from the lowest score to the highest."""

    def __init__(self, scores: Floats) -> None:
        self.scores, self.size = scores, _BINS
        self.low, high = _ordinals(np.array([scores.min(), scores.max()])).tolist()
        self.shift = max((high - self.low).bit_length() - _BINS.bit_length() + 1, 0)
        self.codes = _bins(scores, self.low, self.shift)

    def records(self, volume: Floats, shares: Sequence[float]) -> tuple[Floats, Floats]:
        """Rising scores and their volumes, which have the rows' own quantiles at these shares.

        A bin is one record at its lower edge, unless one of the quantiles lies in it.
        """
        sums = group_sum(self.codes, volume, self.size)
        reached, split = np.cumsum(sums) / sums.sum(), np.zeros(self.size, dtype=bool)
        used = np.flatnonzero(sums)
        for slack in (-1e-9, 1e-9):
            at = np.searchsorted(reached[used], np.add(shares, slack)).clip(max=len(used) - 1)
            split[used[at]] = True
        inside = take(split, self.codes)
        exact, whole = _by_value(self.scores[inside], volume[inside]), used[~split[used]]
        edges = [self.low + (code << self.shift) for code in whole.tolist()]
        lows = _ordinals(np.array(edges, np.int64).view(np.float64)).view(np.float64)
        records = pd.concat([exact, pd.Series(sums[whole], lows)]).sort_index()
        return records.index.to_numpy(), records.to_numpy()


def _ordinals(values: Floats) -> Ints:
    """Whole numbers in the order of the floats. On the bits, it is its own inverse."""
    bits = np.ascontiguousarray(values, np.float64).view(np.int64)
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


@row_wise
def _bins(scores: Floats, low: int, shift: int) -> Ints:
    return ((_ordinals(scores) - low).view(np.uint64) >> np.uint64(shift)).astype(np.intp)


@joined_by(lambda first, second: first.add(second, fill_value=0))
def _by_value(values: Floats, volume: Floats) -> pd.Series:
    return pd.Series(volume).groupby(values).sum()
