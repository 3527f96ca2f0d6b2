"""The checks of `load_portfolio`, on records that each stand for many rows."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats
from glmcred._messages import counted, listing
from glmcred.data.origin import Origin
from glmcred.data.portfolio import Roles, _Screen, _subject
from glmcred.data.table import Table, from_arrays
from glmcred.errors import DataError
from glmcred.families.base import Family
from glmcred.fitting.problem import Plan, read_variables
from glmcred.formula.evaluate import learn, numbers
from glmcred.formula.syntax import column_name, columns_of


@dataclass(frozen=True, eq=False)
class Examples(Origin):
    """An engine has no row numbers, so rows are named by their number and by one's values."""

    count: Any = None
    shown: Mapping[str, Any] = field(default_factory=dict)

    def describe(self, positions: Any) -> str:
        records = np.atleast_1d(self.names[np.asarray(positions)])
        rows = counted(round(self.count[records].sum()), "row")
        where = f"{rows} of {self.source}" if self.source else rows
        if not self.shown or not len(records):
            return where
        values = (f"{name} = {_cell(array, int(records[0]))}" for name, array in self.shown.items())
        return f"{where} (one has {listing(values, 8)})"


def _cell(array: Any, at: int) -> str:
    value = array[at]
    value = value.as_py() if hasattr(value, "as_py") else value
    return "null" if value is None else repr(value[:60]) if isinstance(value, str) else str(value)


def record_table(
    arrays: Mapping[str, Any],
    count: Floats,
    source: str | None,
    stand_ins: Mapping[str, Any] | None = None,
) -> Table:
    """A row for each record. `stand_ins` are more columns, whose values no row need have."""
    origin = Examples(pd.RangeIndex(len(count)), "row", source, count, arrays)
    columns = {**arrays, **(stand_ins or {})}
    return from_arrays(columns, columns.values(), origin)


@dataclass(eq=False)
class Ledger:
    """What has been left out, over all the stages of screening."""

    drop: bool
    volume: float
    """Of all the rows."""
    empty: int = 0
    dropped: list[str] = field(default_factory=list)


class Screen(_Screen):
    """`volume` and `total` are sums over each record's rows."""

    def __init__(
        self, table: Table, count: Floats, volume: Floats, total: Floats, ledger: Ledger
    ) -> None:
        super().__init__(table, volume, total, ledger.drop)
        self.count, self.ledger = count, ledger

    def reject(self, rows: Bools, cause: str) -> None:
        if not (rows := rows & ~self.out).any():
            return
        fact = f"{cause} in {self.table.describe_rows(np.flatnonzero(rows))}."
        if not self.drop:
            raise DataError(
                f"{fact} Mend the data, or leave them out with invalid='drop' (--invalid drop)."
            )
        lost, response = whole_volume(self.volume[rows]), np.nansum(self.total[rows])
        self.ledger.dropped.append(
            f"{fact} They are left out, with a volume of {lost:,.6g} "
            f"({lost / (self.ledger.volume or 1):.2%} of the whole) and a response of "
            f"{response:,.6g}."
        )
        self.out |= rows

    def check_roles(self, roles: Roles, family: Family) -> None:
        """Leave out the records with no volume, and refuse a response that cannot be fitted."""
        response = roles.response
        values = response_values(response, self.table)
        rate, volume = rate_and_volume(roles, self.table)
        self.out |= (volume == 0) & ((values == 0) | np.isnan(values))
        self.ledger.empty += round(self.count[self.out].sum())
        for node in filter(None, (roles.exposure, roles.weights)):
            part, name = numbers(node, self.table), column_name(node) or ast.unparse(node)
            self.defined(node, np.isnan(part))
            self.reject(part < 0, f"{_subject(node)} is negative")
            self.reject(part == 0, f"{_subject(response)} has a response where {name!r} is zero,")
        self.defined(response, np.isnan(values))
        with np.errstate(all="ignore"):
            rows, what = family.unsupported(rate, volume)
        self.reject(
            rows, f"{_subject(response)} has {what}, which the {family.name} family excludes,"
        )
        self._check_any_left()

    def check_terms(self, plan: Plan) -> Needs:
        """Refuse the records that a term cannot read. Returns the needs that any failed."""
        as_numbers, as_levels = read_variables(plan, self.table)
        failed, notes = Needs(), self.ledger.dropped
        for name in as_levels:
            before = len(notes)
            missing = self.table.labels(name).codes < 0
            self.reject(missing, f"Column {self.table.resolve(name)!r} is missing")
            failed.levels += [name] * (len(notes) > before)
        for node in as_numbers:
            before, learnt = len(notes), learn(node, self.table, self.count)
            self.defined(learnt, np.isnan(numbers(learnt, self.table)))
            failed.numbers += [learnt] * (len(notes) > before)
        self._check_any_left()
        return failed

    def _check_any_left(self) -> None:
        if self.out.all():
            reasons = " ".join(self.ledger.dropped) or "Every row has no volume and no response."
            raise DataError(f"No rows are left to fit. {reasons}")


@dataclass(eq=False)
class Needs:
    """Columns that must have a level, and expressions that must have a value."""

    levels: list[str] = field(default_factory=list)
    numbers: list[ast.expr] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [*self.levels, *(name for node in self.numbers for name in columns_of(node))]

    def met(self, table: Table) -> Bools:
        met = np.ones(len(table), dtype=bool)
        for name in self.levels:
            met &= table.labels(name).codes >= 0
        for node in self.numbers:
            met &= ~np.isnan(numbers(node, table))
        return met


def whole_volume(volume: Floats) -> float:
    return float(np.nan_to_num(volume).clip(0).sum())


def learn_roles(roles: Roles, table: Table, count: Floats) -> Roles:
    exposure, weights = (
        None if node is None else learn(node, table, count)
        for node in (roles.exposure, roles.weights)
    )
    return Roles(learn(roles.response, table, count), exposure, weights)


def response_values(response: ast.expr, table: Table) -> Floats:
    name = column_name(response)
    is_text = name is not None and table.kind(name) == "text"
    try:
        return numbers(response, table)
    except DataError as error:
        if not is_text:
            raise
        advice = f"The response must be a number, or a condition: I({name} == 'yes')."
        raise DataError(f"{error} {advice}") from None


def rate_and_volume(roles: Roles, table: Table) -> tuple[Floats, Floats]:
    """Of one row of each record."""
    exposure, weights = (
        np.ones(len(table)) if node is None else numbers(node, table)
        for node in (roles.exposure, roles.weights)
    )
    with np.errstate(all="ignore"):
        return response_values(roles.response, table) / exposure, exposure * weights
