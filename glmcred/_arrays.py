"""Array types, and the grouping steps that every layer uses."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_CHUNK = 32_768
_BLOCK = 120_000
"""Bytes, just under the size that glibc maps apart from its heap."""


@contextmanager
def reusing_memory(rows: int) -> Iterator[None]:
    """Keep room for a fit's temporary arrays, and give it back afterwards.

    glibc returns the free end of its heap to the system, so each step would fetch new pages for
    the same arrays, which can take a third of a fit. A small block beyond a free stretch keeps
    that stretch in the heap. Nothing is written to it, and no setting of the allocator changes.
    """
    blocks = [np.empty(_BLOCK, np.uint8) for _ in range(min(rows * 400 // _BLOCK, 600))]
    if blocks:
        blocks = [max(blocks, key=lambda block: block.ctypes.data)]
    yield


def chunks(rows: int) -> Iterator[slice]:
    """Runs of rows whose temporaries stay in cache, which about halves the time of a pass."""
    return (slice(first, min(first + _CHUNK, rows)) for first in range(0, rows, _CHUNK))


def group_sum(codes: Ints, values: Floats | None, size: int | None = None) -> Floats:
    """The sum of `values` for each code below `size`; the number of rows if `values` is None."""
    if size is None:
        size = int(codes.max(initial=-1)) + 1
    if values is not None and len(codes) > _CHUNK:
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
    if len(codes) == 1:
        cell, distinct = renumber(codes[0].astype(np.intp, copy=False), sizes[0])
        return cell, [distinct]
    keys: Ints = np.zeros(rows, dtype=np.intp)
    bound = 1
    for column, size in zip(codes, sizes, strict=True):
        if bound > 1 and bound * size > max(4 * rows, 1 << 16):
            keys, distinct = renumber(keys, bound)
            bound = len(distinct)
        for part in chunks(rows):
            keys[part] *= size
            keys[part] += column[part]
        bound *= size
    cell, distinct = renumber(keys, bound)
    member = np.empty(len(distinct), dtype=np.intp)
    for part in chunks(rows):
        member[cell[part]] = np.arange(part.start, part.stop)
    return cell, [column[member].astype(np.intp, copy=False) for column in codes]


def add_up(parts: Sequence[Floats]) -> Floats:
    """The sum of one or more arrays, without stacking them."""
    return sum(parts[1:], parts[0])
