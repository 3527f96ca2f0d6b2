"""A tariff of tables alone, as keys, rows and relativities."""

from __future__ import annotations

import ast
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred.errors import TariffError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.nodes import column_name, columns_of, compared_values
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING_LEVEL, Categorical
from glmcred.table.levels import label
from glmcred.table.table import from_frame
from glmcred.tariff.along import factors_of
from glmcred.tariff.blocks import compared_marks
from glmcred.tariff.derived import derived_inputs, supplied
from glmcred.tariff.entries import members_of, places
from glmcred.tariff.export.pricing import Member
from glmcred.tariff.flat import need_tables
from glmcred.tariff.inputs import inputs
from glmcred.tariff.model import Limit, Model, Term

ColumnType = Literal["text", "number", "boolean"]
Role = Literal["relativity", "limit", "cover"]
OTHER_LEVEL = "(other)"
RATE = "rate"
_TRUTHS = {"False": 0.0, "True": 1.0}


def number_text(value: float) -> str:
    """A number in the fewest digits that give it back: 1.3, and 25 for 25.0."""
    return repr(float(value)).removesuffix(".0")


def relativity(effect: float) -> float:
    """exp(effect) without the noise of its last digit, so that a typed 1.3 is 1.3 again."""
    return float(f"{math.exp(effect):.14g}")


def number_of(level: str) -> float:
    """The number that a level spells; NaN if it spells none, as the code 007 does not."""
    try:
        value = _TRUTHS[level] if level in _TRUTHS else float(level)
    except ValueError:
        return math.nan
    return value if level in _TRUTHS or label(value) == level else math.nan


@dataclass(frozen=True, eq=False)
class TableKey:
    """One column of a table's key. Each value of the column falls in one class.

    The classes are numbered: the listed `values`, or the bands between `edges`; then any other
    value; then a missing one.
    """

    column: str
    values: list[str]
    edges: list[float] | None = None
    takes_missing: bool = False
    """If not, a missing value has no price, whatever the table's default."""

    @property
    def other(self) -> int:
        return len(self.values) if self.edges is None else len(self.edges) + 1

    @property
    def missing(self) -> int:
        return self.other + 1

    @cached_property
    def cuts(self) -> list[tuple[float, bool]]:
        """Each edge in its shorter spelling, and whether the band below it then holds it."""
        pairs = [(edge, math.nextafter(edge, -math.inf) + 0.0) for edge in self.edges or ()]
        return [(b, True) if len(repr(b)) < len(repr(a)) - 2 else (a, False) for a, b in pairs]

    @cached_property
    def spellings(self) -> dict[str, int]:
        """The class of each text, also with its accents as characters of their own."""
        own = {value: at for at, value in enumerate(self.values)}
        return {unicodedata.normalize("NFD", v): at for v, at in own.items()} | own


@dataclass(frozen=True, eq=False)
class RatingTable:
    """A relativity for each combination of classes. A limit's are 1, and a cover's 0 or 1."""

    name: str
    """An identifier, which no other table has."""
    title: str
    role: Role
    keys: list[TableKey]
    rows: Ints
    """Each row's class in each key."""
    values: Floats
    """NaN is no price."""
    default: float = math.nan
    """For a quote that finds no row."""
    volume: Floats | None = None


@dataclass(frozen=True, eq=False)
class PriceComponent:
    """The tariff or a peril: base × its tables × the sum of its parts, if it has any."""

    member: Member
    name: str
    base: float
    tables: list[RatingTable]
    parts: list[PriceComponent]
    cover: RatingTable | None

    def walk(self) -> Iterator[PriceComponent]:
        """Its parts, and then itself: the order of calculation."""
        for part in self.parts:
            yield from part.walk()
        yield self


class Form:
    """A tariff as a rating engine needs it."""

    def __init__(self, model: Model) -> None:
        need_tables(model)
        self.source, self.derived = model, derived_inputs(model)
        self.model = supplied(model, self.derived)
        self.types = _types(self.model)
        if RATE in map(str.casefold, self.types):
            raise TariffError(f"The tariff reads a column named {RATE}, which is the price's name.")
        self.tables: list[RatingTable] = []
        self._names = {RATE, *map(str.casefold, self.types)}
        self.root = self._component(Member(self.model), None)

    def new_name(self, title: str) -> str:
        """An identifier that suits SQL, PMML, ONNX and a file, and that no column has."""
        plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
        name = re.sub("[^a-z0-9]+", "_", plain).strip("_")[:28].rstrip("_")
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name

    def _component(self, member: Member, cover: str | None) -> PriceComponent:
        model = member.model
        covered = self._cover(member, cover) if cover else None
        pairs = zip(member.perils, model.perils, strict=True)
        parts = [self._component(inner, peril.cover) for inner, peril in pairs]
        tables = [self._table(member, term) for term in model.mean.terms]
        tables += [self._limit(member, limit) for limit in model.limits]
        name = self.new_name(f"cost {member.title}" if member.path else "risk premium")
        return PriceComponent(
            member, name, relativity(model.mean.intercept), tables, parts, covered
        )

    def _added(
        self,
        title: str,
        role: Role,
        keys: list[TableKey],
        rows: dict[tuple[int, ...], tuple[float, float]],
        default: float = math.nan,
    ) -> RatingTable:
        """`rows` has the value and the volume of each combination of classes."""
        listed = [{row[at] for row in rows} for at in range(len(keys))]
        first = next(iter(rows), (0,) * len(keys))
        for at, key in enumerate(keys):
            if OTHER_LEVEL in key.values:
                raise TariffError(f"{key.column} has a level {OTHER_LEVEL}, which is reserved.")
            # A value in no row would pass for any other value.
            for code in set(range(key.other)) - listed[at] if key.other in listed[at] else ():
                rows[(*first[:at], code, *first[at + 1 :])] = default, 0.0
        classes = np.array(list(rows), dtype=np.intp).reshape(len(rows), len(keys))
        values, volume = np.array(list(rows.values())).reshape(-1, 2).T
        name = self.new_name(f"t{len(self.tables) + 1:02} {title}")
        self.tables.append(RatingTable(name, title, role, keys, classes, values, default, volume))
        return self.tables[-1]

    def _table(self, member: Member, term: Term) -> RatingTable:
        factors, column = factors_of(member.model, term), term.columns[0]
        keys, classes = zip(*map(self._key, factors), strict=True)
        entries = places(term)
        if len(factors) == 1 and not term.credibility:  # An unlisted level has no effect.
            entries |= {(level,): -1 for level in factors[0].levels if (level,) not in entries}
        values, volume = [*map(relativity, [*column.effects, column.absent])], [*term.volume, 0.0]
        rows = {
            row: (values[at], volume[at])
            for levels, at in entries.items()
            for row in product(
                *(by_level.get(x, ()) for by_level, x in zip(classes, levels, strict=True))
            )
        }
        default = values[-1] if term.credibility else math.nan
        return self._added(member.titled(term.name), "relativity", list(keys), rows, default)

    def _key(self, factor: Categorical) -> tuple[TableKey, dict[str, list[int]]]:
        """A factor's key, and the classes that make up each of its levels."""
        node = parse_expression(factor.expression)
        column, compared = columns_of(node)[0], compared_values(node)
        if factor.edges is not None:
            values, names = [], list(factor.band_names)
        elif compared:
            values = self._possible(column, list(map(label, compared)))
            truths = [*_TRUTHS][:: -1 if "NotEq" in ast.dump(node) else 1]
            names = [truths[1]] * len(values) + [truths[0]]
        else:
            values = names = self._possible(column, factor.values_known)
        key = TableKey(column, values, factor.edges, bool(factor.missing))
        classes: dict[str, list[int]] = {}
        for code, name in [*enumerate(names), *[(key.missing, MISSING_LEVEL)] * key.takes_missing]:
            classes.setdefault(factor.merged.get(name, name), []).append(code)
        return key, classes

    def _possible(self, column: str, levels: list[str]) -> list[str]:
        """The levels that a column of its type can hold."""
        if self.types[column] == "text":
            return [level for level in dict.fromkeys(levels) if level != MISSING_LEVEL]
        values = {number_of(level): level for level in levels}
        return [level for value, level in values.items() if not math.isnan(value)]

    def _limit(self, member: Member, limit: Limit) -> RatingTable:
        if limit.levels is None:
            edges = [] if limit.low is None else [limit.low]
            edges += [] if limit.high is None else [math.nextafter(limit.high, math.inf)]
            key, allowed = TableKey(limit.column, [], edges, True), [int(limit.low is not None)]
        else:
            key = TableKey(limit.column, self._possible(limit.column, limit.levels), None, True)
            allowed = list(range(key.other))
        rows: dict[tuple[int, ...], tuple[float, float]]
        rows = {(code,): (1.0, 0.0) for code in [*allowed, key.missing]}
        return self._added(member.titled(f"limits of {limit.column}"), "limit", [key], rows)

    def _cover(self, member: Member, cover: str) -> RatingTable:
        """The condition, worked out for one value of each class of each column that it reads."""
        node = parse_expression(cover)
        keys, cells = zip(*(self._cover_key(node, c) for c in columns_of(node)), strict=True)
        combinations = list(product(*cells))
        columns = {
            key.column: [values[row[at]] for row in combinations]
            for at, (key, values) in enumerate(zip(keys, cells, strict=True))
        }
        covered = numbers(node, from_frame(columns)).tolist()
        pairs = zip(combinations, covered, strict=True)
        rows = {row: (float(value != 0), value) for row, value in pairs if not math.isnan(value)}
        return self._added(member.titled("cover"), "cover", list(keys), rows)

    def _cover_key(self, node: ast.expr, column: str) -> tuple[TableKey, dict[int, object]]:
        tests = [each for each in ast.walk(node) if isinstance(each, ast.Compare)]
        marks = {mark for test in tests for mark in compared_marks(test, column)}
        named = [test for test in tests if column_name(test.left) == column]
        values = self._possible(column, [label(x) for t in named for x in compared_values(t)])
        if self.types[column] == "text":
            key = TableKey(column, values, None, True)
            return key, {**dict(enumerate(values)), key.other: OTHER_LEVEL, key.missing: None}
        if self.types[column] == "boolean":
            key = TableKey(column, list(_TRUTHS), None, True)
            return key, {0: 0.0, 1: 1.0, key.missing: math.nan}
        points = list(map(number_of, values)) or ([] if marks else [0.0])
        edges = sorted({*marks, *points, *(math.nextafter(x, math.inf) for x in points)})
        key = TableKey(column, [], edges, True)
        return key, {**dict(enumerate([edges[0] - 1, *edges])), key.missing: math.nan}


def _types(model: Model) -> dict[str, ColumnType]:
    """Each input's type. Codes are numbers only if the data held them as such."""
    members, needed = members_of(model), inputs(model)
    readings = {k: v.kind for member in members for k, v in member.readings.items()}
    limits = [limit for member in members for limit in member.limits]
    ranged = {limit.column for limit in limits if limit.levels is None}
    types: dict[str, ColumnType] = {}
    for column, each in needed.items():
        levels = [level for level in each.levels if level != MISSING_LEVEL]
        numeric = readings.get(column) != "text" and not any(
            map(math.isnan, map(number_of, levels))
        )
        if each.is_flag or (levels and set(levels) <= set(_TRUTHS)):
            types[column] = "boolean"
        else:
            types[column] = "number" if numeric or each.is_number or column in ranged else "text"
    for limit in limits:
        types.setdefault(limit.column, "text" if limit.levels else "number")
    return types
