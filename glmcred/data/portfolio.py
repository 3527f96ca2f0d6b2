"""From a table to a portfolio: the rows that a model can use, with the others accounted for."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from glmcred._arrays import Bools, Floats, Ints
from glmcred._messages import counted
from glmcred.data.table import Table
from glmcred.errors import DataError
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.formula.evaluate import learn, numbers
from glmcred.formula.syntax import column_name, columns_of
from glmcred.tariff.model import Adjustment


@dataclass(frozen=True, eq=False)
class Roles:
    """The expressions that give the response and its volume."""

    response: ast.expr
    exposure: ast.expr | None = None
    weights: ast.expr | None = None

    @property
    def columns(self) -> list[str]:
        given = (self.response, self.exposure, self.weights)
        return [name for node in given if node is not None for name in columns_of(node)]


@dataclass(frozen=True, eq=False)
class Portfolio:
    table: Table
    """A row for each record."""
    observations: Observations
    roles: Roles
    kept: Ints | None = None
    """The positions of these rows in the table given, if any were left out."""
    empty: int = 0
    """The number of rows left out for having no volume and no response."""
    dropped: list[str] = field(default_factory=list)
    """What was left out as invalid at the caller's wish, in words."""
    count: Floats | None = None
    """The number of original rows behind each record, if an engine has aggregated them."""
    adjustments: list[Adjustment] = field(default_factory=list)
    """What has been done to the response, such as capping."""


def load_portfolio(
    table: Table,
    roles: Roles,
    family: Family,
    *,
    as_numbers: Sequence[ast.expr] = (),
    as_levels: Sequence[str] = (),
    drop: bool = False,
) -> Portfolio:
    """Check every row. An invalid one is an error, or with `drop` is left out and reported.

    `as_numbers` and `as_levels` are the expressions and columns that the model's terms read.
    """
    if not len(table):
        raise DataError(f"{table.source or 'The table'} is empty: it has no rows.")
    response, exposure, weights = (
        None if node is None else learn(node, table)
        for node in (roles.response, roles.exposure, roles.weights)
    )
    assert response is not None
    if (name := column_name(response)) is not None and table.kind(name) == "text":
        try:
            table.numbers(name)
        except DataError as error:
            raise DataError(
                f"{error} The response must be a number, or a condition: I({name} == 'yes')."
            ) from None
    values = numbers(response, table)
    volumes = [(node, numbers(node, table)) for node in (exposure, weights) if node is not None]
    volume = np.ones(len(table)) if not volumes else volumes[0][1]
    if len(volumes) == 2:
        volume = volume * volumes[1][1]

    screen = _Screen(table, volume, values if exposure else values * volume, drop)
    no_volume = volume == 0
    if no_volume.any():
        screen.out |= no_volume & ((values == 0) | np.isnan(values))
    empty = int(screen.out.sum())
    for node, part in volumes:
        screen.defined(node, np.isnan(part))
        screen.reject(part < 0, f"{_subject(node)} is negative")
        name = column_name(node) or ast.unparse(node)
        screen.reject(part == 0, f"{_subject(response)} has a response where {name!r} is zero,")
    screen.defined(response, np.isnan(values))
    with np.errstate(all="ignore"):
        rate = values if exposure is None else values / volumes[0][1]
        rows, what = family.unsupported(rate, volume)
    screen.reject(
        rows, f"{_subject(response)} has {what}, which the {family.name} family excludes,"
    )
    for name in as_levels:
        screen.reject(table.labels(name).codes < 0, f"Column {table.resolve(name)!r} is missing")
    for node in as_numbers:
        learnt = learn(node, table)
        screen.defined(learnt, np.isnan(numbers(learnt, table)))

    kept = np.flatnonzero(~screen.out) if screen.out.any() else None
    if kept is not None:
        if not len(kept):
            reasons = " ".join(screen.dropped) or "Every row has no volume and no response."
            raise DataError(f"No rows are left to fit. {reasons}")
        table, rate, volume = table.take(kept), rate[kept], volume[kept]
    roles = Roles(response, exposure, weights)
    return Portfolio(table, Observations(rate, volume), roles, kept, empty, screen.dropped)


def undefined(node: ast.expr, table: Table, rows: Bools) -> tuple[Bools, str]:
    """Some of the `rows` in which an expression has no value, and the cause they share."""
    for name in columns_of(node):
        subject = f"Column {table.resolve(name)!r}"
        try:
            values = table.numbers(name)
        except DataError:
            values = np.where(table.labels(name).codes < 0, np.nan, 0.0)
        for test, state in ((np.isnan, "missing"), (np.isinf, "infinite")):
            if (found := test(values) & rows).any():
                return found, f"{subject} is {state}"
    return rows, f"{ast.unparse(node)} is infinite or undefined"


def _subject(node: ast.expr) -> str:
    name = column_name(node)
    return f"The value of {ast.unparse(node)}" if name is None else f"Column {name!r}"


class _Screen:
    """The rows left out so far, and why."""

    def __init__(self, table: Table, volume: Floats, total: Floats, drop: bool) -> None:
        self.table, self.volume, self.total, self.drop = table, volume, total, drop
        self.out = np.zeros(len(table), dtype=bool)
        self.dropped: list[str] = []

    def defined(self, node: ast.expr, absent: Bools) -> None:
        while absent.any() and (rows := absent & ~self.out).any():
            self.reject(*undefined(node, self.table, rows))

    def reject(self, rows: Bools, cause: str) -> None:
        if not rows.any() or not (rows := rows & ~self.out).any():
            return
        places = np.flatnonzero(rows)
        fact = f"{cause} in {counted(len(places), 'row')}: {self.table.describe_rows(places)}."
        if not self.drop:
            raise DataError(
                f"{fact} Mend the data, or leave them out with invalid='drop' (--invalid drop)."
            )
        volume = np.nan_to_num(self.volume).clip(0)
        lost, response = volume[places].sum(), np.nansum(self.total[places])
        self.dropped.append(
            f"{fact} They are left out, with a volume of {lost:,.6g} "
            f"({lost / (volume.sum() or 1):.2%} of the whole) and a response of {response:,.6g}."
        )
        self.out |= rows
