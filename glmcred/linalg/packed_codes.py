"""Several codes by row, packed into fewer, so that a pass over the rows reads fewer arrays."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from glmcred._arrays import Floats, Ints, chunks

_MOST_COMBINATIONS = 20_000
"""A table of this many still fits in the processor's cache."""


class PackedCodes:
    """Each pack numbers every combination of some of the codes."""

    def __init__(self, codes: Sequence[Ints], sizes: Sequence[int]) -> None:
        self.sizes = list(sizes)
        self.packs: list[list[int]] = []
        for at in sorted(range(len(sizes)), key=lambda at: -sizes[at]):
            most = min(_MOST_COMBINATIONS, len(codes[at]) // 16) // sizes[at]
            roomy = [pack for pack in self.packs if prod(self._shape(pack)) <= most]
            if roomy:
                roomy[0].append(at)
            else:
                self.packs.append([at])
        self.codes = []
        for first, *others in self.packs:
            packed = codes[first].astype(np.intp, copy=bool(others))
            for at in others:
                packed *= sizes[at]
                packed += codes[at]
            self.codes.append(packed)

    def _shape(self, pack: list[int]) -> list[int]:
        return [self.sizes[at] for at in pack]

    def sums(self, values: Floats) -> list[Floats]:
        """For each of the codes, the sum of the values at each of its levels."""
        by_factor = {}
        for pack, codes in zip(self.packs, self.codes, strict=True):
            table = np.bincount(codes, values, prod(self._shape(pack))).reshape(self._shape(pack))
            for axis, at in enumerate(pack):
                by_factor[at] = np.moveaxis(table, axis, 0).reshape(self.sizes[at], -1).sum(axis=1)
        return [by_factor[at] for at in range(len(self.sizes))]

    def add(self, result: Floats, tables: Sequence[Floats]) -> None:
        """Add to each row its entry in a table for each of the codes."""
        lookups = []
        for (first, *others), codes in zip(self.packs, self.codes, strict=True):
            table = tables[first]
            for at in others:
                table = np.add.outer(table, tables[at]).ravel()
            if table.any():
                lookups.append((codes, table))
        for run in chunks(len(result)):
            for codes, table in lookups:
                result[run] += table.take(codes[run])
