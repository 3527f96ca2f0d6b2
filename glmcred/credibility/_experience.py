"""A long table of experience, checked and numbered by group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, combine, group_sum
from glmcred._messages import counted, listing, warn
from glmcred.credibility._options import column_names
from glmcred.errors import DataError, DataWarning
from glmcred.io.data import Data, as_table
from glmcred.solvers.credibility.moments import divide
from glmcred.table.spelling import check_spelling
from glmcred.table.table import Labels, Table, near_duplicates


def refuse(table: Table, column: str | None, faulty: Bools, problem: str, advice: str = "") -> None:
    """Raise if any row is faulty, naming the column, the count and the first rows."""
    if faulty.any():
        raise DataError(
            f"Column {column!r} {problem} in {counted(int(faulty.sum()), 'row')} "
            f"({table.describe_rows(faulty)}). {advice}".rstrip()
        )


def finite_column(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    refuse(table, column, ~np.isfinite(values), "is missing or infinite")
    return values


def _labels(table: Table, column: str) -> Labels:
    labels = table.labels(column)
    refuse(table, column, labels.codes < 0, "is missing", "Every row needs its group.")
    return labels


@dataclass(frozen=True, eq=False)
class Groups:
    """The distinct combinations of some columns' values."""

    columns: list[str]
    levels: list[tuple[str, ...]]  # by column
    codes: list[Ints]  # by column, each group's level
    index: pd.Index  # the groups in the caller's own values

    def __len__(self) -> int:
        return len(self.index)

    def subset(self, positions: Sequence[int]) -> tuple[Ints, "Groups"]:
        """The coarser groups that some of the columns form, and which holds each of these."""
        levels = [self.levels[at] for at in positions]
        owner, codes = combine(
            [self.codes[at] for at in positions], [len(each) for each in levels], len(self)
        )
        member = _members(owner, len(codes[0]))
        values = [self.index.get_level_values(at)[member] for at in positions]
        columns = [self.columns[at] for at in positions]
        return owner, Groups(columns, levels, codes, _index(values, columns))

    def locate(self, table: Table) -> Ints:
        """The group of each row of another table; -1 for one that was never seen."""
        codes = []
        for column, levels in zip(self.columns, self.levels, strict=True):
            labels = _labels(table, column)
            places = pd.Index(levels).get_indexer(labels.levels)
            if new := [labels.levels[at] for at in np.flatnonzero(places < 0)]:
                check_spelling(column, levels, labels.levels, new, strict=True)
            codes.append(places[labels.codes])
        if len(codes) == 1:
            return np.asarray(codes[0])
        known = pd.MultiIndex.from_arrays(self.codes)
        return np.asarray(known.get_indexer(pd.MultiIndex.from_arrays(codes)))

    def look_up(self, table: Table, values: Any, unseen: Any) -> Floats:
        """The value of each row's group, or `unseen`."""
        found = self.locate(table)
        return np.where(found >= 0, np.asarray(values)[found], unseen)


def _members(owner: Ints, size: int) -> Ints:
    member = np.empty(size, dtype=np.intp)
    member[owner] = np.arange(len(owner))
    return member


def _index(values: Sequence[Any], names: list[str]) -> pd.Index:
    if len(values) > 1:
        return pd.MultiIndex.from_arrays(values, names=names)
    return pd.Index(values[0], name=names[0])


def read_groups(data: Any, table: Table, group: str | Sequence[str]) -> tuple[Ints, Groups]:
    """Each row's group, and the groups."""
    columns = [table.resolve(name) for name in column_names("group", group)]
    labels = [_labels(table, column) for column in columns]
    levels = [each.levels for each in labels]
    owner, codes = combine(
        [each.codes for each in labels], [len(each) for each in levels], len(table)
    )
    member = _members(owner, len(codes[0]))
    values = []
    for column, names in zip(columns, levels, strict=True):
        if isinstance(data, pd.DataFrame):  # dates, periods and categories stay what they are
            values.append(data.iloc[member, table.columns.index(column)])
        else:
            values.append(table.select([column]).take(member).to_pandas().iloc[:, 0])
        if not pd.api.types.is_numeric_dtype(values[-1]) and (twins := near_duplicates(names)):
            warn(
                f"Column {column!r} has groups that differ only in case or spacing, and are "
                f"kept apart: {listing(twins)}.",
                DataWarning,
            )
    return owner, Groups(columns, levels, codes, _index(values, columns))


@dataclass(frozen=True, eq=False)
class Experience:
    """The rows that carry weight. A group without any stays among the groups."""

    source: Table
    column: str  # the ratio's name
    rows: Ints  # positions in `source`
    ratio: Floats
    weight: Floats
    owner: Ints
    groups: Groups

    def total(self, values: Floats | None) -> Floats:
        """Row values summed by group."""
        return group_sum(self.owner, values, len(self.groups))

    @cached_property
    def volume(self) -> Floats:
        return self.total(self.weight)

    @cached_property
    def mean(self) -> Floats:
        """By group; zero where there is no weight."""
        return divide(self.total(self.weight * self.ratio), self.volume)

    @cached_property
    def seen(self) -> Bools:
        return self.volume > 0

    @property
    def overall(self) -> float:
        return float(np.average(self.ratio, weights=self.weight))

    @property
    def residual(self) -> Floats:
        return self.ratio - self.mean[self.owner]

    def freedom(self, advice: str = "") -> int:
        """The degrees of freedom within groups, which must be some."""
        freedom = len(self.ratio) - int(self.seen.sum())
        if freedom == 0:
            raise DataError(
                f"No group has two periods of {self.column!r} with weight, so the within variance "
                f"cannot be estimated. {advice}".rstrip()
            )
        return freedom

    def within(self, advice: str = "") -> float:
        """The unbiased estimate of the within variance."""
        return float(self.weight @ self.residual**2) / self.freedom(advice)

    def require_groups(self, advice: str = "") -> None:
        if self.seen.sum() < 2:
            raise DataError(
                f"Only one group of {listing(map(repr, self.groups.columns))} has weight, so the "
                f"between variance cannot be estimated. {advice}".rstrip()
            )

    def refuse(self, faulty: Bools, problem: str, advice: str = "") -> None:
        """Raise if any of these rows' ratios is faulty."""
        mask = np.zeros(len(self.source), dtype=bool)
        mask[self.rows] = faulty
        refuse(self.source, self.column, mask, problem, advice)

    def numbers(self, column: str) -> Floats:
        """Another column, on these rows."""
        return finite_column(self.source.take(self.rows), column)

    def with_ratio(self, ratio: Floats) -> "Experience":
        return replace(self, ratio=ratio)

    def by_group(self) -> list[Ints]:
        """The positions of each group's rows."""
        ends = np.cumsum(np.bincount(self.owner, minlength=len(self.groups)))
        return list(np.split(np.argsort(self.owner, kind="stable"), ends[:-1]))

    def frame(self, **columns: Any) -> pd.DataFrame:
        """A table by group: its weight and mean, then `columns`."""
        observed = {"weight": self.volume, "mean": np.where(self.seen, self.mean, np.nan)}
        return pd.DataFrame(observed | columns, index=self.groups.index)

    def notes(self) -> list[str]:
        """What the summary must say of the data."""
        notes = list(self.source.notes)
        if left := len(self.source) - len(self.rows):
            notes.append(f"Left out {counted(left, 'row')} with no experience of {self.column!r}.")
        return notes


def read_table(data: Data) -> Table:
    table = as_table(data)
    if len(table) == 0:
        raise DataError("The table has no rows.")
    return table


def read_ratio(table: Table, ratio: str, weight: str | None) -> tuple[Floats, Floats]:
    """Every row's ratio and weight, both zero in a period that is missing or has no weight."""
    values = table.numbers(ratio)
    missing = np.isnan(values)
    refuse(table, ratio, np.isinf(values), "is infinite", "Is it a loss on no exposure?")
    if weight is None:
        weights: Floats = (~missing).astype(np.float64)
    else:
        weights = table.numbers(weight)
        refuse(table, weight, (weights < 0) | np.isinf(weights), "is negative or infinite")
        advice = "For a period without experience, leave both empty or give it a weight of 0."
        refuse(table, weight, np.isnan(weights) & ~missing, "is missing beside a ratio", advice)
        refuse(table, ratio, missing & (weights > 0), "is missing beside a weight", advice)
        weights = np.nan_to_num(weights)
    return np.where(weights > 0, values, 0.0), weights


def gather(table: Table, ratio: str, weight: str | None, owner: Ints, groups: Groups) -> Experience:
    """One ratio's experience, for groups already read."""
    values, weights = read_ratio(table, ratio, weight)
    rows = np.flatnonzero(weights)
    if len(rows) == 0:
        raise DataError(f"No row has both a value of {ratio!r} and a positive weight.")
    name = table.resolve(ratio)
    return Experience(table, name, rows, values[rows], weights[rows], owner[rows], groups)


def read_experience(
    data: Data, ratio: str, weight: str | None, group: str | Sequence[str]
) -> Experience:
    table = read_table(data)
    return gather(table, ratio, weight, *read_groups(data, table, group))
