"""Covariates as the columns of a small regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred._messages import listing
from glmcred.credibility._experience import Experience, finite_column, refuse
from glmcred.credibility._options import column_names
from glmcred.errors import DataError
from glmcred.table.table import Table


@dataclass(frozen=True, eq=False)
class Covariates:
    """An intercept, each number, and an indicator of each level of a factor but its first.

    The columns are standardised, so that a calendar year loses no precision. `stated` takes
    coefficients back to the user's own units.
    """

    levels: dict[str, tuple[str, ...] | None]
    centre: Floats
    scale: Floats

    @classmethod
    def over(cls, experience: Experience, columns: str | Sequence[str]) -> Self:
        table = experience.source.take(experience.rows)
        levels: dict[str, tuple[str, ...] | None] = {}
        for name in map(table.resolve, column_names("covariates", columns) if columns else ()):
            levels[name] = None
            if table.kind(name) != "number":
                codes, known = table.labels(name)
                levels[name] = tuple(known[at] for at in np.unique(codes[codes >= 0]))
        raw = cls(levels, np.zeros(1), np.ones(1)).matrix(table)
        centre, scale = raw.mean(axis=0), raw.std(axis=0)
        centre[0] = 0
        scaled = cls(levels, centre, np.where(scale > 0, scale, 1.0))
        if np.linalg.matrix_rank(scaled.matrix(table), 1e-9 * len(table) ** 0.5) < len(centre):
            raise DataError(
                f"One of {listing(map(repr, levels))} is constant, or is a combination of the "
                "others. Leave it out."
            )
        return scaled

    @property
    def names(self) -> list[str]:
        names = ["intercept"]
        for name, levels in self.levels.items():
            names += [name] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
        return names

    @property
    def stated(self) -> Floats:
        change = np.diag(1 / self.scale)
        change[0] -= self.centre / self.scale
        return change

    def matrix(self, table: Table) -> Floats:
        columns: list[Floats] = [np.ones(len(table))]
        for name, levels in self.levels.items():
            if levels is None:
                columns.append(finite_column(table, name))
                continue
            codes, known = table.labels(name)
            values = np.array([*known, None], dtype=object)[codes]
            refuse(table, name, ~np.isin(values, levels), "is missing or has a new level")
            columns += [1.0 * (values == level) for level in levels[1:]]
        return np.asarray((np.column_stack(columns) - self.centre) / self.scale)


def latest(experience: Experience, time: str | None, at: float | None) -> Table:
    """One row per group to price it by: its last, moved to time `at`."""
    source, groups = experience.source, experience.groups
    owner: Ints = groups.locate(source) if len(groups) > 1 else np.zeros(len(source), np.intp)
    clock = np.zeros(len(source)) if time is None else np.nan_to_num(source.numbers(time))
    weighted = np.zeros(len(source), dtype=bool)
    weighted[experience.rows] = True
    order = np.lexsort((clock, weighted, owner))
    rows = source.take(order[np.searchsorted(owner[order], np.arange(len(groups)), "right") - 1])
    return rows if time is None else rows.with_column(source.resolve(time), np.full(len(rows), at))
