"""The sparse block between one tier of a tree and the effects crossed with it.

Symmetric matrices over the crossed effects are read and written in their upper triangle only.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from glmcred._arrays import Floats, Ints, renumber
from glmcred.linalg.threads import threads_for

_MOST_PAIRS = 40_000_000
_BLOCK = 2_000_000
"""The entries of a dense block of levels."""
_BLAS_ADVANTAGE = 200
"""About how many dense multiplications cost the same as one indexed pair."""


def upper_place(rows: Ints, columns: Ints, width: int) -> Ints:
    """Where entries of a symmetric matrix stand in its flattened upper triangle."""
    place: Ints = np.minimum(rows, columns) * width + np.maximum(rows, columns)
    return place


class CrossedBlock:
    """The pairs of a level and a crossed effect that share a unit, by level and then by effect.

    Where each level meets few effects, as a postcode meets few car models, the products below
    visit a list of just the pairs of links within a level. Otherwise they use dense blocks.
    """

    def __init__(self, codes: Ints, size: int, effects: list[Ints], width: int) -> None:
        self.shape = (size, width)
        keys = np.concatenate([codes * width + effect for effect in effects])
        link, distinct = renumber(keys, size * width)
        self.of_unit = np.split(link, len(effects))
        """For each crossed tier, each unit's link."""
        self.level, self.effect = np.divmod(distinct, width)
        self.starts = np.searchsorted(self.level, np.arange(size + 1))

        links = np.arange(len(self.level))
        later = self.starts[1:][self.level] - links
        pairs = int(later.sum())
        self.listed = pairs <= min(_MOST_PAIRS, size * width**2 / _BLAS_ADVANTAGE)
        if self.listed:
            ends = np.cumsum(later)
            self.first_pair = np.append(0, ends).astype(np.int32)
            self.partner = np.arange(pairs) - np.repeat(ends - later - links, later)
            self.place = np.repeat(self.effect * width, later) + self.effect.take(self.partner)
            # scipy would narrow these itself, at every call.
            self._narrow = (self.partner.astype(np.int32), self.place.astype(np.int32))

    def matrix(self, values: Floats) -> Any:
        """Levels × crossed effects, with these values at the links."""
        return sparse.csr_array((values, self.effect, self.starts), self.shape)

    def subtract_square(self, symmetric: Floats, values: Floats) -> None:
        """Take B'B from a matrix over the crossed effects, where B has these values."""
        if self.listed:
            layout = (values.take(self.partner), self._narrow[1], self.first_pair)
            product = sparse.csc_array(layout, (symmetric.size, len(values))) @ values
            symmetric -= product.reshape(symmetric.shape)
            return
        for span, place, levels in self._blocks():
            block = self._dense(values[span], place, levels)
            with threads_for(self.shape[1]):
                blas.dsyrk(-1.0, block.T, 1.0, symmetric.T, lower=1, overwrite_c=1)

    def sampled_product(self, left: Floats, symmetric: Floats) -> Floats:
        """left @ symmetric, at the links alone."""
        if self.listed:
            entries = symmetric.take(self.place)
            entries[self.first_pair[:-1]] /= 2
            upper = sparse.csr_array((entries, self._narrow[0], self.first_pair), (len(left),) * 2)
            result: Floats = upper @ left + upper.T @ left
            return result
        result = np.empty(len(left))
        for span, place, levels in self._blocks():
            block = self._dense(left[span], place, levels)
            with threads_for(self.shape[1]):
                result[span] = blas.dsymm(1.0, symmetric.T, block.T, lower=1).T.take(place)
        return result

    def _blocks(self) -> Iterator[tuple[slice, Ints, int]]:
        """Runs of levels: their links, each link's place in a dense block, and their number."""
        size, width = self.shape
        stride = max(1, _BLOCK // width)
        for first in range(0, size, stride):
            last = min(first + stride, size)
            span = slice(self.starts[first], self.starts[last])
            yield span, (self.level[span] - first) * width + self.effect[span], last - first

    def _dense(self, values: Floats, place: Ints, levels: int) -> Floats:
        block = np.zeros((levels, self.shape[1]))
        block.reshape(-1)[place] = values
        return block
