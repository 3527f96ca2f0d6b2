"""Quotes that reach every edge and rule of a tariff of tables, with their premiums."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Bools, Floats
from glmcred._messages import quietly
from glmcred.table.table import from_frame
from glmcred.tariff.entries import with_perils
from glmcred.tariff.export.handover.form import RATE, Form, RatingTable, TableKey, number_of
from glmcred.tariff.model import Model
from glmcred.tariff.scoring import Quotes, Scorer

Quote = dict[str, str | float | None]

MOST_LEVELS = 300
"""Of a key with more levels than this, an even spread is tested."""
_NEW_LEVEL = "a new level"
_CHANGES = (0.05, 0.5, 0.8, 0.97, 1.0, 1.03, 1.25, 2.0, 20.0)
"""Current premiums, as multiples of the premium as new business. Each limit holds at some."""


def checking_quotes(form: Form) -> pd.DataFrame:
    """The quotes, each with what it tests and its price, which is NaN where it has none."""
    maker = _Maker(form)
    usual = maker.usual()
    tests = [("the usual quote", usual)]
    for table in form.tables:
        tests += [(f"{table.name}: {what}", quote) for what, quote in maker.variants(table, usual)]
    ends = dict(maker.extremes(usual, [quote for _, quote in tests]))
    tests += ends.items()
    if cap := form.model.renewal:
        for what, quote in [tests[0], *ends.items()]:
            premium = maker.prices([quote], form.model)[0]
            amounts = [0.0, -1.0, 0.001, *(round(premium * each, 2) for each in _CHANGES)]
            tests += [(f"{what}, renewed", quote | {cap.current: x}) for x in amounts if x == x]
    quotes = [quote for _, quote in tests]
    frame = pd.DataFrame(quotes, columns=list(form.types), dtype=object)
    frame[RATE] = maker.prices(quotes, form.model)
    frame.insert(0, form.new_name("tests"), [what for what, _ in tests])
    return frame.drop_duplicates(list(form.types) or None, ignore_index=True)


class _Maker:
    def __init__(self, form: Form) -> None:
        self.form = form
        self._codes: dict[int, dict[str | float | None, int]] = {}
        self._keys: dict[str, list[TableKey]] = {column: [] for column in form.types}
        for key in (key for table in form.tables for key in table.keys):
            self._keys[key.column].append(key)
        self._limits = [table for table in form.tables if table.role == "limit"]

    def prices(self, quotes: list[Quote], model: Model) -> Floats:
        columns = {
            column: np.array([q.get(column) for q in quotes], object if kind == "text" else float)
            for column, kind in self.form.types.items()
        }
        with quietly():
            table = from_frame(columns or {RATE: np.zeros(len(quotes))})
            return Quotes(Scorer(model), table, "nan", "nan", spelling=False).rates()

    def _value(self, key: TableKey, code: int) -> str | float | None:
        """A value in a class."""
        is_text = self.form.types[key.column] == "text"
        if code == key.missing:
            return None
        if key.edges is not None:
            return _beside(key, code - 1, 1) if code else _beside(key, 0, -1) if key.edges else 0.0
        if code < key.other:
            return key.values[code] if is_text else number_of(key.values[code])
        listed = set(key.values)
        known = (
            v
            for same_column in self._keys[key.column]
            for v in same_column.values
            if v not in listed
        )
        if (level := next(known, None)) is None:
            return self._new_value(key)
        return level if is_text else number_of(level)

    def _new_value(self, key: TableKey) -> str | float:
        """A value that no table lists, if the column's type has one."""
        if (kind := self.form.types[key.column]) == "boolean":
            return float(not (key.values and number_of(key.values[0])))
        values = (value for own in self._keys[key.column] for value in own.values)
        return _NEW_LEVEL if kind == "text" else max(map(number_of, values), default=0.0) + 1

    def _class(self, key: TableKey, value: str | float | None) -> int:
        if value is None:
            return key.missing
        if key.edges is not None:
            return int(np.searchsorted(key.edges, value, "right"))
        if id(key) not in self._codes:
            self._codes[id(key)] = {self._value(key, at): at for at in range(key.other)}
        return self._codes[id(key)].get(value, key.other)

    def _fitting(self, table: RatingTable, quote: Quote) -> Bools:
        """The rows that agree with what a quote has so far."""
        rows = np.isfinite(table.values)
        for at, key in enumerate(table.keys):
            if key.column in quote:
                rows &= table.rows[:, at] == self._class(key, quote[key.column])
        return rows

    def _completed(self, table: RatingTable, quote: Quote) -> Quote:
        """A quote with the rest of a table's keys, from the largest row that the limits allow."""
        if all(key.column in quote for key in table.keys):
            return quote
        rows = np.flatnonzero(self._fitting(table, quote))
        present = (table.rows[rows] != [key.missing for key in table.keys]).all(axis=1)
        volume = 0 * rows if table.volume is None else table.volume[rows]
        for row in table.rows[rows[np.lexsort((-volume, ~present))]][:MOST_LEVELS].tolist():
            values = {k.column: self._value(k, at) for k, at in zip(table.keys, row, strict=True)}
            if all(self._fitting(limit, values).any() for limit in self._limits):
                return values | quote
        return quote

    def usual(self) -> Quote:
        """A quote of common values that go together, with every cover."""
        quote: Quote = {}
        for table in sorted(self.form.tables, key=lambda t: (t.role != "relativity", -len(t.keys))):
            quote = self._completed(table, quote)
            if not table.values[self._fitting(table, quote)].any() and table.role != "relativity":
                quote |= self._completed(table, {})
        return quote

    def variants(self, table: RatingTable, usual: Quote) -> Iterator[tuple[str, Quote]]:
        """Each class of each key, with both sides of each edge."""
        for key in table.keys:
            values: list[str | float | None] = []
            for at, (edge, _) in enumerate(key.cuts):
                values += [edge, _beside(key, at, -1), _beside(key, at, 1)]
            if key.edges is None:
                stride = math.ceil(key.other / MOST_LEVELS) or 1
                values = [self._value(key, at) for at in [*range(0, key.other, stride), key.other]]
                values.append(self._new_value(key))
            for value in dict.fromkeys([*values, None]):
                quote = usual | {key.column: value}
                if len(table.keys) > 1 and not self._fitting(table, quote).any():
                    yield f"{key.column} in no row", quote
                    quote |= self._completed(table, {key.column: value})
                yield f"{key.column} {'missing' if value is None else 'changed'}", quote

    def extremes(self, usual: Quote, quotes: list[Quote]) -> Iterator[tuple[str, Quote]]:
        """Quotes that take each column's cheapest or dearest value, for the minimum and maximum."""

        def bare(model: Model) -> Model:
            return with_perils(replace(model, premium=None, renewal=None), bare)

        model = bare(self.form.model)
        rates = self.prices(quotes, model)
        for what, sign in (("the cheapest quote", 1), ("the dearest quote", -1)):
            changes: Quote = {}
            trials = [usual]
            for at in np.argsort(sign * rates)[: int(np.sum(sign * rates < sign * rates[0]))]:
                unusual = {k: v for k, v in quotes[at].items() if v != usual.get(k)}
                if changes.keys().isdisjoint(unusual):
                    changes |= unusual
                    trials.append(usual | changes)
            prices = np.nan_to_num(sign * self.prices(trials, model), nan=np.inf)
            yield what, trials[int(np.argmin(prices))]


def _beside(key: TableKey, at: int, side: int) -> float:
    """The edge, if the band on this side holds it; or else a round value just inside that band."""
    edge, held = key.cuts[at]
    if held == (side < 0):
        return edge
    beyond = key.cuts[at + side][0] if 0 <= at + side < len(key.cuts) else side * math.inf
    return float(
        f"{edge + side * min(0.001 * max(1, abs(edge) / 1e6), abs(beyond - edge) / 2):.13g}"
    )
