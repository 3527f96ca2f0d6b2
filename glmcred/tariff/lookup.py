"""Finding a row's entry in a rating table."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmcred._arrays import Ints
from glmcred.formula.factors import Categorical
from glmcred.tariff.model import Term

_DENSE_KEYS = 40_000_000


class Lookup:
    """From the codes of a term's factors to its entry, or −1. A negative code finds no entry."""

    def __init__(self, term: Term, factors: dict[str, Categorical]) -> None:
        self.effects = [np.array([*column.effects, column.absent]) for column in term.columns]
        self.steps: list[tuple[int, Ints, Ints | None]] = []
        entry = np.zeros(len(term.volume), dtype=np.intp)
        for name, levels in zip(term.factors, term.levels, strict=True):
            # Two spare codes a factor take MISSING and UNSEEN, and a spare row the unknown parents.
            every = factors[name].levels
            width = len(every) + 2
            keys = (entry + 1) * width + _places(levels, every) + 2
            known, entry = np.unique(keys, return_inverse=True)
            bound, dense = (int(known[-1]) // width + 1) * width, None
            if bound <= _DENSE_KEYS:
                # Stored from 1, so that the zeros between, which are most, take no memory.
                dense = np.zeros(bound, dtype=np.int32)
                dense[known] = np.arange(1, len(known) + 1)
            self.steps.append((width, known, dense))
        self.order = np.full(len(entry) + 1, -1, dtype=np.intp)
        self.order[entry] = np.arange(len(entry))

    def entries(self, codes: list[Ints]) -> Ints:
        positions: Any = 0
        for (width, known, dense), column in zip(self.steps, codes, strict=True):
            keys = np.multiply(positions, width, dtype=np.intp) + column
            keys += width + 2
            if dense is None:
                at = np.searchsorted(known, keys).clip(max=len(known) - 1)
                positions = np.where(known[at] == keys, at, -1)
            else:
                positions = dense.take(keys) - 1
        entries: Ints = self.order.take(positions)
        return entries


def _places(levels: list[str], every: list[str]) -> Ints:
    if levels == every:
        return np.arange(len(every))
    place = dict(zip(every, range(len(every)), strict=True))
    return np.fromiter(map(place.__getitem__, levels), np.intp, len(levels))
