"""Columns that repeat each other, and so cannot be told apart by a fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred.expressions.evaluate import kind_of
from glmcred.table.table import Table

_SAMPLE = 20_000
_LEAST_STRENGTH = 0.8
_LEAST_CORRELATION = 0.9
_FEWEST_ERRORS = 20
_MOST_VALUES = 1_000


def repeating_columns(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """The pairs in which one column all but gives the other, the closest first."""
    order = np.random.default_rng(0).permutation(len(table))[:_SAMPLE]
    sample = table.take(order)
    numbers = {name: sample.numbers(name) for name in names if kind_of(table, name) == "number"}
    codes = {name: _codes(sample, name, numbers.get(name)) for name in names}
    ranks = pd.DataFrame(numbers).rank().corr(min_periods=_FEWEST_ERRORS)
    repeats = []
    for first, second in combinations(names, 2):
        forth, back = _gives(codes[first], codes[second]), _gives(codes[second], codes[first])
        rho = float(ranks.loc[first, second]) if {first, second} <= numbers.keys() else 0.0
        if min(forth, back) >= _LEAST_STRENGTH:
            repeats.append((first, second, min(forth, back), "each gives the other"))
        elif abs(rho) >= _LEAST_CORRELATION:
            how = "they rise together" if rho > 0 else "one rises as the other falls"
            repeats.append((first, second, abs(rho), how))
        elif max(forth, back) >= _LEAST_STRENGTH:
            finer, coarser = (first, second) if forth > back else (second, first)
            repeats.append((finer, coarser, max(forth, back), "the first gives the second"))
    frame = pd.DataFrame(repeats, columns=["first", "second", "strength", "how"])
    return frame.sort_values("strength", ascending=False, kind="stable", ignore_index=True)


def _codes(table: Table, name: str, values: Floats | None) -> Ints:
    """From 0, with one for a missing value. A number with very many values is cut into bands."""
    codes, levels = table.labels(name)
    if values is None or len(levels) <= _MOST_VALUES:
        return codes + 1
    return np.searchsorted(np.nanquantile(values, np.linspace(0, 1, 101)), values)


def _gives(given: Ints, guessed: Ints) -> float:
    """Goodman and Kruskal's lambda: the share of wrong guesses that knowing `given` puts right.

    The guesses are learnt on one half of the rows and tried on the other, since a column with many
    levels would otherwise seem to give any other.
    """
    half, width = len(given) // 2, int(guessed.max(initial=0)) + 1
    pairs, counts = np.unique(given[:half] * width + guessed[:half], return_counts=True)
    best = np.full(int(given.max(initial=0)) + 1, -1)
    # The commonest pair is written last, and so stays.
    pairs = pairs[np.argsort(counts, kind="stable")]
    best[pairs // width] = pairs % width
    guesses, truth = best[given[half:]], guessed[half:]
    guesses, truth = guesses[guesses >= 0], truth[guesses >= 0]
    blind = len(truth) - np.bincount(truth).max(initial=0)
    if blind < _FEWEST_ERRORS or len(truth) < 0.3 * half:
        return 0.0
    return float(1 - np.count_nonzero(guesses != truth) / blind)


def associations(cuts: dict[str, Ints]) -> pd.Series:
    """Cramér's V for each pair of columns, the strongest first, from each row's level in each.

    It has Bergsma's correction, without which columns with many levels would seem related.
    """
    strengths = {}
    for (first, one), (second, other) in combinations(cuts.items(), 2):
        rows, width = len(one), int(other.max()) + 1
        cells, counts = np.unique(one * width + other, return_counts=True)
        down, across = np.bincount(one), np.bincount(other)
        phi = float((counts**2 / (down[cells // width] * across[cells % width])).sum() - 1)
        free = np.array([np.count_nonzero(down), np.count_nonzero(across)]) - 1
        if rows > 1 and (most := (free - free**2 / (rows - 1)).min()) > 0:
            strengths[first, second] = np.sqrt(max(phi - free.prod() / (rows - 1), 0) / most)
    index = pd.MultiIndex.from_tuples(list(strengths), names=["first", "second"])
    return pd.Series(list(strengths.values()), index, float).sort_values(ascending=False)
