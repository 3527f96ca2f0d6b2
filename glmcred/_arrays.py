"""Array types, and the grouping steps that every layer uses."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmcred._batched import additive, is_batched, joined_by, refuse_rows, row_wise
from glmcred.errors import LimitError

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_CHUNK = 32_768
_MOST_COMBINATIONS = 10_000_000  # of rows that stay in an engine; as many as it may have cells


def chunks(rows: int) -> Iterator[slice]:
    """Runs of rows whose temporaries stay in cache, which about halves the time of a pass."""
    return (slice(first, min(first + _CHUNK, rows)) for first in range(0, rows, _CHUNK))


def group_sum(codes: Ints, values: Floats | None, size: int | None = None) -> Floats:
    """The sum of `values` for each code below `size`; the number of rows if `values` is None."""
    return _group_sum(codes, values, int(codes.max(initial=-1)) + 1 if size is None else size)


@additive
def group_sums(codes: Ints, arrays: Sequence[Floats | None], size: int) -> list[Floats]:
    """`group_sum` of each array, in one pass."""
    return [_group_sum(codes, values, size) for values in arrays]


@additive
def _group_sum(codes: Ints, values: Floats | None, size: int) -> Floats:
    if values is not None and len(codes) > _CHUNK:
        if size == 1 and not codes.any():
            return np.array([values.sum()], dtype=np.float64)
        # bincount would first copy narrow codes, and scan any for their range.
        sums = np.zeros(size)
        for run in chunks(len(codes)):
            accumulate(sums, codes[run].astype(np.intp, copy=False), values[run])
        return sums
    # The reshape refuses a code past the size, as the longer way does.
    return np.bincount(codes, values, minlength=size).reshape(size).astype(np.float64, copy=False)


def accumulate(sums: Floats, codes: Ints, values: Floats) -> None:
    """Add each value to the sum of its code."""
    # NumPy's fast loop wants its own dtype object. An unpickled array has a copy, and is 20 times
    # slower without the view.
    np.add.at(sums, codes, values.astype(np.float64, copy=False).view(np.float64))


def renumber(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Number the distinct keys, all below `bound`, in order: each row's number, and the keys."""
    if _is_small(bound, len(keys)):
        seen = np.zeros(bound, dtype=bool)
        seen[keys] = True
        distinct = np.flatnonzero(seen)
        if len(distinct) == bound:
            return keys, distinct
        number = np.empty(bound, dtype=np.intp)
        number[distinct] = np.arange(len(distinct))
        return number.take(keys), distinct
    distinct, codes = np.unique(keys, return_inverse=True)
    return codes, distinct


def combine(codes: Sequence[Ints], sizes: Sequence[int], rows: int) -> tuple[Ints, list[Ints]]:
    """Map rows to cells, the distinct combinations of codes, in lexical order.

    Returns each row's cell and, for each input, its code in each cell.
    """
    if not codes:
        return np.zeros(rows, np.intp), []
    if is_batched(list(codes)):
        return _combined_in_batches(list(codes), list(sizes))
    # As many columns at a time as can be numbered without a sort, and at least two.
    taken, bound = 1, sizes[0]
    while taken < len(codes) and (taken == 1 or _is_small(bound * sizes[taken], rows)):
        taken, bound = taken + 1, bound * sizes[taken]
    if (
        taken == 2
        and not _is_small(bound, rows)
        and (nested := _nested(codes[0], codes[1], sizes[1]))
    ):
        cell, parts = nested
    else:
        keys = np.empty(rows, dtype=np.intp)
        for run in chunks(rows):
            keys[run] = codes[0][run]
            for column, size in zip(codes[1:taken], sizes[1:taken], strict=True):
                keys[run] *= size
                keys[run] += column[run]
        cell, distinct = renumber(keys, bound)
        parts = list(np.unravel_index(distinct, np.maximum(sizes[:taken], 1)))
    if taken == len(codes):
        return cell, parts
    cell, (first, *rest) = combine([cell, *codes[taken:]], [len(parts[0]), *sizes[taken:]], rows)
    return cell, [*(part[first] for part in parts), *rest]


def _combined_in_batches(codes: list[Ints], sizes: list[int]) -> tuple[Ints, list[Ints]]:
    def joined(first: Ints, second: Ints) -> Ints:
        if len(both := np.union1d(first, second)) > _MOST_COMBINATIONS:
            raise LimitError(
                f"The levels of the crossed factors make over {_MOST_COMBINATIONS:,} combinations, "
                "too many to collect from the engine. Use a coarser factor, or a sample."
            )
        return both

    if prod(sizes) >= 2**63:
        refuse_rows()
    keys = _keys(codes, sizes)
    distinct = joined_by(joined)(np.unique)(keys)
    return _places(distinct, keys), list(np.unravel_index(distinct, sizes))


@row_wise
def _keys(codes: list[Ints], sizes: list[int]) -> Ints:
    return np.asarray(np.ravel_multi_index(tuple(codes), sizes))


@row_wise
def _places(rising: Ints, keys: Ints) -> Ints:
    return np.searchsorted(rising, keys)


def _is_small(bound: int, rows: int) -> bool:
    """Whether a table of this many keys costs less than sorting the rows."""
    return bound <= max(4 * rows, 1 << 16)


def _nested(parent: Ints, child: Ints, size: int) -> tuple[Ints, list[Ints]] | None:
    """What `combine` gives, if each child has one parent."""
    parents = parent_map(child, size, parent)
    if parents is None:
        return None
    cell, used = renumber(child, size)
    order = np.argsort(parents[used], kind="stable")
    return np.argsort(order).take(cell), [parents[used][order], used[order].astype(np.intp)]


def parent_map(child: Ints, size: int, parent: Ints) -> Ints | None:
    """The parent of each of the child's levels, or None if the child is not nested in it."""
    if child is parent:
        return np.arange(size)
    if is_batched(child):
        low, high = _parents_ends(child, size, parent)
        return np.asarray(high.clip(0)) if (-low >= high).all() else None
    parents = np.zeros(size, dtype=np.intp)
    # The first rows usually show that two factors are crossed, and spare a pass over the rest.
    parents[child[:20_000]] = parent[:20_000]
    if not np.array_equal(parents.take(child[:20_000]), parent[:20_000]):
        return None
    parents[child] = parent
    return parents if np.array_equal(parents.take(child), parent) else None


@joined_by(np.maximum)
def _parents_ends(child: Ints, size: int, parent: Ints) -> Ints:
    """For each of the child's levels, minus its lowest parent, and its highest."""
    ends = np.full((2, size), -np.iinfo(np.intp).max, dtype=np.intp)
    np.maximum.at(ends[0], child, -parent)
    np.maximum.at(ends[1], child, parent)
    return ends


def add_up(parts: Sequence[Floats]) -> Floats:
    """The sum of one or more arrays, without stacking them."""
    return sum(parts[1:], parts[0])
