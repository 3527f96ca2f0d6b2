"""The checks on each row, and the account of the rows that fail them."""

from __future__ import annotations

import ast
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._messages import counted
from glmcred.errors import DataError
from glmcred.expressions.evaluate import numbers, undefined
from glmcred.expressions.learning import learn, learn_number
from glmcred.expressions.source import typed
from glmcred.expressions.syntax import column_name, columns_of
from glmcred.families.base import Family
from glmcred.table.carry import mention
from glmcred.table.table import Table


@dataclass(frozen=True, eq=False)
class Roles:
    """The expressions that give the response and its volume."""

    response: ast.expr
    exposure: ast.expr | None = None
    weights: ast.expr | None = None
    repeats: ast.expr | None = None
    """How many identical rows each row stands for."""

    @property
    def columns(self) -> list[str]:
        """The columns that they read."""
        given = (self.response, self.exposure, self.weights, self.repeats)
        return [name for node in given if node is not None for name in columns_of(node)]

    def learnt(self, table: Table, count: Floats | None = None) -> Roles:
        """The same, bound to the training data."""
        others = (
            None if node is None else learn(node, table, count)
            for node in (self.exposure, self.weights, self.repeats)
        )
        return Roles(learn(self.response, table, count), *others)

    def read(self, table: Table) -> tuple[Floats, Floats, Floats]:
        """By row: the response as it stands, its rate, and its volume."""
        name = column_name(self.response)
        if name is not None and table.kind(name) == "date":
            raise DataError(f"The response must be a number, and column {name!r} holds dates.")
        is_text = name is not None and table.kind(name) == "text"
        try:
            values = numbers(self.response, table)
        except DataError as error:
            if not is_text:
                raise
            advice = f"The response must be a number, or a condition: I({name} == 'yes')."
            raise DataError(f"{error} {advice}") from None
        volumes = [numbers(node, table) for node in (self.exposure, self.weights) if node]
        with np.errstate(all="ignore"):
            rate = values / volumes[0] if self.exposure else values
            volume = volumes[0] * volumes[1] if len(volumes) == 2 else next(iter(volumes), None)
        return values, rate, np.ones(len(table)) if volume is None else volume


@dataclass(eq=False)
class Ledger:
    """What has been left out, over all the stages of screening."""

    drop: bool | None
    """None in one batch of a book, whose `losses` are judged once those of all are added up."""
    volume: float
    """Of all the rows."""
    empty: int = 0
    dropped: list[str] = field(default_factory=list)
    losses: dict[str, tuple[Any, float, float]] = field(default_factory=dict)
    """By cause, the rows' `Mention`, their volume and their response."""

    def lose(self, cause: str, rows: str, volume: float, response: float) -> None:
        """Report some invalid rows, or refuse them."""
        fact = f"{cause} in {rows}."
        if not self.drop:
            raise DataError(
                f"{fact} Mend the data, or leave them out with invalid='drop' (--invalid drop)."
            )
        self.dropped.append(
            f"{fact} They are left out, with an exposure of {volume:,.6g} "
            f"({volume / (self.volume or 1):.2%} of the whole) and a response of {response:,.6g}."
        )

    def plus(self, other: Ledger) -> Ledger:
        """Of two batches together."""
        losses = self.losses | other.losses
        for cause in self.losses.keys() & other.losses.keys():
            losses[cause] = tuple(map(operator.add, self.losses[cause], other.losses[cause]))
        return Ledger(None, self.volume + other.volume, self.empty + other.empty, [], losses)

    def settle(self, *, drop: bool, rows: int) -> None:
        """Judge the losses of a whole book, of which so many rows are left."""
        self.drop = drop
        for cause, (lost, volume, response) in self.losses.items():
            self.lose(cause, f"{counted(lost.count, 'row')}: {lost}", volume, response)
        self.check_left(rows > 0)

    def check_left(self, any_left: bool) -> None:
        if not any_left and self.drop is not None:
            reasons = " ".join(self.dropped) or "Every row has no exposure and no response."
            raise DataError(f"No rows are left to fit. {reasons}")


@dataclass(eq=False)
class Needs:
    """Columns that must have a level, and expressions that must have a value."""

    levels: list[str] = field(default_factory=list)
    numbers: list[ast.expr] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        """The columns that they read."""
        return [*self.levels, *(name for node in self.numbers for name in columns_of(node))]

    def met(self, table: Table) -> Bools:
        """Which rows have all that is needed."""
        met = np.ones(len(table), dtype=bool)
        for name in self.levels:
            met &= table.labels(name).codes >= 0
        for node in self.numbers:
            met &= ~np.isnan(numbers(node, table))
        return met


class Screen:
    """An invalid row is an error or, if the ledger allows, is marked `out` and reported.

    Where each row of the table is a record of `count` rows, `volume` and `total` are their sums.
    """

    def __init__(
        self, table: Table, count: Floats | None, volume: Floats, total: Floats, ledger: Ledger
    ) -> None:
        self.table, self.count, self.ledger = table, count, ledger
        self.volume, self.total = volume, total
        self.out = np.zeros(len(table), dtype=bool)

    def check_roles(
        self, roles: Roles, family: Family, read: tuple[Floats, Floats, Floats] | None = None
    ) -> None:
        """Leave out the rows with no volume, and refuse a response that cannot be fitted."""
        response = roles.response
        values, rate, volume = read or roles.read(self.table)
        repeats = numbers(roles.repeats, self.table) if roles.repeats else np.ones(1)
        if not (volume.all() and repeats.all()):
            self.out |= (repeats == 0) | (volume == 0) & ((values == 0) | np.isnan(values))
            rows = self.out if self.count is None else self.count[self.out]
            self.ledger.empty += round(float(rows.sum()))
        if roles.repeats:
            self._defined(roles.repeats, np.isnan(repeats))
            cause = f"{_subject(roles.repeats)} counts repeated rows, and is"
            self._reject(repeats < 0, f"{cause} negative")
            self._reject(repeats % 1 > 0, f"{cause} not a whole number")
        for node in filter(None, (roles.exposure, roles.weights)):
            part, name = numbers(node, self.table), column_name(node) or typed(node)
            self._defined(node, np.isnan(part))
            self._reject(part < 0, f"{_subject(node)} is negative")
            self._reject(part == 0, f"{_subject(response)} has a response where {name!r} is zero,")
        self._defined(response, np.isnan(values))
        with np.errstate(all="ignore"):
            excluded, what = family.unsupported(rate, volume)
        cause = f"{_subject(response)} has {what}, which the {family.name} family excludes,"
        self._reject(excluded, cause)
        self._check_any_left()

    def check_terms(self, as_numbers: Sequence[ast.expr], as_levels: Sequence[str]) -> Needs:
        """Refuse the rows that a term cannot read. Returns the needs that any row failed."""
        failed, notes = Needs(), self.ledger.dropped
        for name in as_levels:
            before = len(notes)
            missing = self.table.narrow_labels(name).codes < 0
            self._reject(missing, f"Column {self.table.resolve(name)!r} is missing")
            failed.levels += [name] * (len(notes) > before)
        for node in as_numbers:
            before, learnt = len(notes), learn_number(node, self.table, self.count)
            self._defined(learnt, np.isnan(numbers(learnt, self.table)))
            failed.numbers += [learnt] * (len(notes) > before)
        self._check_any_left()
        return failed

    def _defined(self, node: ast.expr, absent: Bools) -> None:
        while absent.any() and (rows := absent & ~self.out).any():
            self._reject(*undefined(node, self.table, rows))

    def _reject(self, rows: Bools, cause: str) -> None:
        if not rows.any() or not (rows := rows & ~self.out).any():
            return
        places = np.flatnonzero(rows)
        lost = whole_volume(self.volume[places]), float(np.nansum(self.total[places]))
        if self.ledger.drop is None:
            self.ledger.losses[cause] = (mention(self.table, places), *lost)
        else:
            # Records say how many rows they stand for as they describe themselves.
            number = f"{counted(len(places), 'row')}: " if self.count is None else ""
            self.ledger.lose(cause, f"{number}{self.table.describe_rows(places)}", *lost)
        self.out |= rows

    def _check_any_left(self) -> None:
        self.ledger.check_left(not self.out.all())


def whole_volume(volume: Floats) -> float:
    """The sum of the volumes that make sense."""
    return float(np.sum(volume, where=volume > 0))


def _subject(node: ast.expr) -> str:
    name = column_name(node)
    return f"The value of {typed(node)}" if name is None else f"Column {name!r}"
