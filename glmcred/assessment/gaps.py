"""The segments in which two models' prices differ most."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred.assessment.segments import segments
from glmcred.expressions.evaluate import kind_of
from glmcred.table.table import Table

_MOST_SEGMENTS = 10
_LEAST_SHARE = 0.005
"""Of the volume. A smaller segment is not worth a change of tariff."""
_BANDS = 5


class _Cut(NamedTuple):
    codes: Ints
    names: list[str]


def widest_gaps(
    table: Table, columns: Sequence[str], volume: Floats, ours: Floats, theirs: Floats
) -> Iterator[tuple[str, Bools]]:
    """Levels of a column, or of a pair, by name and with their rows, the widest gap first.

    A segment's gap is the squared difference of its mean rates times its volume, over the rate if
    rates are positive: about the deviance at stake. Outcomes play no part in the choice, so the
    experience of a chosen segment is a fair test of which model is right there.
    """
    cuts = [_cut(table, name, volume) for name in columns]
    # A difference in overall level would otherwise show in every segment alike.
    positive = min(ours.min(), theirs.min()) > 0
    base, other = ours * volume, theirs * volume
    spread = base if positive else volume
    gap = other - base - spread * (other.sum() - base.sum()) / spread.sum()
    candidates = []
    for group in (*combinations(cuts, 1), *combinations(cuts, 2)):
        codes = _cells(group)
        sizes, gaps, spreads = (group_sum(codes, each) for each in (volume, gap, spread))
        for cell in np.flatnonzero(sizes >= _LEAST_SHARE * volume.sum()):
            parts = np.unravel_index(cell, [len(cut.names) for cut in group])
            names = [cut.names[at] for cut, at in zip(group, parts, strict=True)]
            if all(names) and abs(gaps[cell]) > 1e-9 * spreads[cell]:
                candidates.append(
                    (gaps[cell] ** 2 / spreads[cell], " and ".join(names), group, cell)
                )
    covered, count = np.zeros(len(volume), dtype=bool), 0
    for _, name, group, cell in sorted(candidates, key=lambda entry: -entry[0])[:300]:
        rows = _cells(group) == cell
        # One difference would otherwise fill the list under many names.
        if volume[rows & covered].sum() < 0.5 * volume[rows].sum():
            yield name, rows
            covered, count = covered | rows, count + 1
            if count == _MOST_SEGMENTS:
                return


def _cells(group: Sequence[_Cut]) -> Ints:
    first, last = group[0], group[-1]
    return first.codes if len(group) == 1 else first.codes * len(last.names) + last.codes


def _cut(table: Table, column: str, volume: Floats) -> _Cut:
    """Levels too small to be a segment share one code, which has no name."""
    banded = kind_of(table, column) != "text" and len(table.labels(column).levels) > 2 * _BANDS
    cut = segments(table, column, volume, bands=_BANDS if banded else None)
    large = np.flatnonzero(cut.total(volume) >= _LEAST_SHARE * volume.sum())
    code = np.full(len(cut.names), len(large))
    code[large] = np.arange(len(large))
    return _Cut(code[cut.codes], [*(f"{column} {name}" for name in cut.names[large]), ""])
