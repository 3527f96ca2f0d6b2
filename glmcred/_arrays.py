"""Array types, and the grouping steps that every layer uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def group_sum(codes: Ints, values: Floats | None, size: int) -> Floats:
    """The sum of `values` for each code below `size`; the number of rows if `values` is None."""
    return np.bincount(codes, values, minlength=size).astype(np.float64, copy=False)


def renumber(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Number the distinct keys, all below `bound`, in order: each row's number, and the keys."""
    if bound <= max(4 * len(keys), 1 << 16):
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
    keys: Ints = np.zeros(rows, dtype=np.intp)
    bound = 1
    for column, size in zip(codes, sizes, strict=True):
        if bound > 1 and bound * size > max(4 * rows, 1 << 16):
            keys, distinct = renumber(keys, bound)
            bound = len(distinct)
        keys *= size
        keys += column
        bound *= size
    cell, distinct = renumber(keys, bound)
    member = np.empty(len(distinct), dtype=np.intp)
    member[cell] = np.arange(rows)
    return cell, [column[member].astype(np.intp, copy=False) for column in codes]


def add_up(parts: Sequence[Floats]) -> Floats:
    """The sum of one or more arrays, without stacking them."""
    return sum(parts[1:], parts[0])
