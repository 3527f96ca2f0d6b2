"""Splitting rows into those that train and those that test."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Ints
from glmcred._messages import counted
from glmcred.assessment.metrics import equal_volume_bands
from glmcred.errors import DataError, ModelError
from glmcred.methods.clustered import cluster_codes
from glmcred.table.table import Labels, Table

_MOST_FOLDS = 1_000
_MOST_PERIODS = 24
"""A time with more values than this is a date, and is cut into periods."""
_YEAR_FIRST = re.compile(r"\d{4}(?:[-/.:+ TQHMW]{1,2}\d+)*Z?")


@dataclass(frozen=True, eq=False)
class Folds:
    names: list[str]
    codes: Ints
    """The fold in which each row is tested; −1 for a row that only trains."""
    forward: bool
    """Whether a fold is trained on the earlier ones alone."""
    clusters: Ints | None
    """Rows that share one are not independent."""
    description: str
    unit: str = "row"
    """What is kept whole in a random fold."""

    def training(self, fold: int) -> Bools:
        rows: Bools = self.codes < fold if self.forward else self.codes != fold
        return rows


def make_folds(
    table: Table,
    folds: int | str,
    fold_by: str | None,
    time: str | None,
    seed: int,
    cluster: Sequence[str] = (),
) -> Folds:
    """`folds` is their number, or the column of their labels.

    `cluster` is the models' own, which stays in one fold unless `fold_by` names another column.
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ModelError(f"seed is {seed!r}; it must be a whole number, 0 or above.")
    clusters = None if fold_by is None else _complete(table, fold_by, "fold_by").codes
    if fold_by is None and cluster:
        fold_by, clusters = " and ".join(cluster), cluster_codes(table, cluster)[0]
    errors = "" if fold_by is None else f", with standard errors clustered by {fold_by}"
    if isinstance(folds, str):
        if time is not None:
            raise ModelError("Give fold labels or time, and not both.")
        codes, names = _complete(table, folds, "folds")
        if not 2 <= len(names) <= _MOST_FOLDS:
            raise ModelError(
                f"folds has {counted(len(names), 'label')}; it needs from 2 to {_MOST_FOLDS:,}."
            )
        return Folds(list(names), codes, False, clusters, f"{len(names)} given folds{errors}")
    if not isinstance(folds, Integral) or not (2 if time is None else 1) <= folds <= _MOST_FOLDS:
        raise ModelError(
            f"folds is {folds!r}; it must be a whole number from 2 to {_MOST_FOLDS:,}, or a label "
            "for each row."
        )
    if time is not None:
        periods, codes = _periods(table, time, int(folds))
        text = f"{counted(len(periods), 'period')} of {time}, each priced from those before it"
        return Folds(periods, codes, True, clusters, text + errors)
    units = np.arange(len(table)) if clusters is None else clusters
    count, unit = int(units.max()) + 1, fold_by or "row"
    if count < folds:
        raise ModelError(f"{folds} folds by {unit} need as many to share out; there are {count}.")
    codes = (np.random.default_rng(int(seed)).permutation(count) % folds)[units]
    text = f"{folds} random folds by {unit} (seed {seed})"
    return Folds(
        [str(fold + 1) for fold in range(folds)], codes, False, clusters, text + errors, unit
    )


def _complete(table: Table, column: Any, option: str) -> Labels:
    if not isinstance(column, str):
        raise ModelError(f"{option} must be a column's name, not {type(column).__name__}.")
    labels = table.labels(column)
    if len(rows := np.flatnonzero(labels.codes < 0)):
        raise DataError(
            f"{option} is missing in {counted(len(rows), 'row')}: {table.describe_rows(rows)}. "
            "Every row needs a fold."
        )
    return labels


def _periods(table: Table, time: str, folds: int) -> tuple[list[str], Ints]:
    """The last `folds` periods that have a past, and each row's place among them."""
    codes, levels = _complete(table, time, "time")
    if len(levels) < 2:
        raise DataError(f"Column {time!r} has one period, so there is no past to train on.")
    keys: list[Any]
    if table.kind(time) == "number":
        keys = [float(level) for level in levels]
    elif odd := [level for level in levels if not _YEAR_FIRST.fullmatch(level)]:
        raise DataError(
            f"Column {time!r} has {odd[0]!r}, whose place in time is unclear. Use numbers, dates, "
            "or text that starts with the year, such as 2024-03 or 2024Q1."
        )
    else:
        keys = [[int(part) for part in re.findall(r"\d+", level)] for level in levels]
    order = sorted(range(len(levels)), key=keys.__getitem__)
    names, codes = [levels[at] for at in order], np.argsort(order)[codes]
    if len(names) > _MOST_PERIODS:
        spans = equal_volume_bands(codes.astype(float), np.ones(len(codes)), folds + 1)
        within = [codes[spans == span] for span in range(int(spans.max()) + 1)]
        names, codes = [f"{names[at.min()]} to {names[at.max()]}" for at in within], spans
    first = max(len(names) - folds, 1)
    return names[first:], np.maximum(codes - first, -1)
