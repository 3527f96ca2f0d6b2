"""The rows of a model's columns, still in their engine, and the ways to collect them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import narwhals.stable.v2 as nw

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.engines.batched import why_not_in_passes
from glmcred.engines.engine import Columns, Engine, Frame, alias, floats
from glmcred.engines.keys import Key, read_keys
from glmcred.engines.records import record_table
from glmcred.errors import DataError, LimitError
from glmcred.expressions.syntax import columns_of
from glmcred.portfolio.plan import Plan
from glmcred.table.columns import Context
from glmcred.table.frames import as_column
from glmcred.table.origin import Origin
from glmcred.table.table import Table

logger = logging.getLogger(__name__)

CELLS = 10_000_000
"""The most cells that are collected."""
CLAIMS = 30_000_000
"""The most distinct claims that are collected beside the cells, at three numbers each."""

_CONTINUOUS = 50
"""A column of numbers with more values than this is worth banding."""
_MARGIN = 1.5
"""An engine's estimate of a count may be this far out."""


class TooManyError(Exception):
    """The sums are too many to collect, and the plan can be fitted pass by pass."""


class Rows:
    def __init__(self, engine: Engine, plan: Plan) -> None:
        self.engine, self.plan = engine, plan
        self.hindrance = why_not_in_passes(plan)
        self.header = header = engine.header
        names = dict.fromkeys(map(header.resolve, plan.columns))
        self.positions = {name: header.columns.index(name) for name in names}
        self.frame = engine.frame(list(self.positions.values()))
        schema = self.frame.collect_schema()
        self.types = {name: schema[alias(at)] for name, at in self.positions.items()}
        for name, kind in self.types.items():
            if kind.is_nested():
                as_column([[]], Context(name, Origin(None)))  # which refuses it
        self.keys = read_keys(plan, header, self._blank)
        self.role_names = list(dict.fromkeys(map(header.resolve, plan.roles.columns)))

    def _blank(self, name: str) -> Key:
        return replace(self.whole(name), collapsed=self.types[name].is_numeric())

    def whole(self, name: str) -> Key:
        """A column as a key in which every value counts."""
        written = self.types[name] == nw.Float32 or self.types[name].is_decimal()
        return Key(name, alias(self.positions[name]), False, written)

    def keys_and_roles(self) -> list[Key]:
        """The keys, with the columns of the response and its volume whole among them."""
        terms = [key for key in self.keys if key.name not in self.role_names]
        return [*terms, *map(self.whole, self.role_names)]

    def table(self, keys: Sequence[Key], collected: Columns) -> Table:
        """The keys of collected records, whose column `n` is their number of rows."""
        columns = {
            key.name: self.engine.as_read(self.positions[key.name], collected[key.alias])
            for key in keys
            if not key.collapsed
        }
        stand_ins = {key.name: key.stand_ins(collected[key.alias]) for key in keys if key.collapsed}
        engine = self.engine
        return record_table(columns, floats(collected["n"]), engine.source, stand_ins, engine.facts)

    def check_any(self, count: Floats) -> None:
        if not count.sum():
            raise DataError(f"{self.engine.source or 'The table'} is empty: it has no rows.")

    def check_size(self, cells: Frame, frame: Frame, keys: Sequence[Key]) -> None:
        """Before the engine groups anything, refuse `cells` with far too many distinct rows."""
        (size,) = self.engine.distinct(cells, [cells.collect_schema().names()])
        if size > _MARGIN * CELLS:
            raise self.too_many(frame, keys, f"about {_rough(size)} cells, over")

    def cells(self, grouped: Frame, frame: Frame, keys: Sequence[Key]) -> Columns:
        """Collect the rows of `frame`, `grouped` by `keys`, in an order that does not vary."""
        order = grouped.collect_schema().names()
        collected = self.engine.collect(grouped.head(CELLS + 1).sort(order))
        if len(collected["n"]) > CELLS:
            raise self.too_many(frame, keys, "more cells than")
        logger.info("%s summed the rows in %s cells", self.engine.name, f"{len(collected['n']):,}")
        return collected

    def claims(self, grouped: Frame) -> Columns:
        collected = self.engine.collect(grouped.head(CLAIMS + 1))
        if len(collected["n"]) > CLAIMS:
            self.leave_to_passes()
            raise LimitError(
                f"The {self.plan.options.family.name} likelihood needs each claim, and there are "
                f"over {CLAIMS:,} distinct ones, which is the limit. Round the amounts and the "
                "exposures, or model frequency (poisson) times severity (gamma)."
            )
        return collected

    def leave_to_passes(self) -> None:
        """Give up the sums, unless they are the only way."""
        if self.hindrance is None:
            raise TooManyError

    def too_many(self, frame: Frame, keys: Sequence[Key], size: str) -> LimitError:
        self.leave_to_passes()
        coded = frame.select(*(key.code for key in keys)) if keys else frame
        counts = self.engine.distinct(coded, [[key.alias] for key in keys]) if keys else []
        sizes = sorted(zip(counts, keys, strict=True), key=lambda pair: -pair[0])
        terms = {key.name for key in self.keys if not key.collapsed}
        wide = [
            (count, key.name)
            for count, key in sizes
            if count > _CONTINUOUS and not key.collapsed and self.types[key.name].is_numeric()
        ]
        text = f"The rows make {size} the limit of {CELLS:,} that can be fitted in memory."
        text += f" A fit pass by pass has no such limit, but excludes {self.hindrance}."
        grouping = {
            self.header.resolve(name)
            for formula in self.plan.formulas
            for spec in formula.random
            for variable in spec.group
            for name in columns_of(variable.expression)
        }
        if continuous := [pair for pair in wide if pair[1] in terms - grouping]:
            name = continuous[0][1]
            text += (
                f" Continuous columns keep rows apart: {_sizes(continuous)}. Band them, as in "
                f"band({name if name.isidentifier() else f'`{name}`'}, 10), and use them in no "
                "other way; or round them in the data."
            )
        if roles := [pair for pair in wide if pair[1] not in terms]:
            text += (
                f" This model cannot pool rows that differ in {_sizes(roles)}. Round the values "
                "in the data, as exposure to whole days."
            )
        if not continuous and not roles:
            largest = _sizes([(count, key.name) for count, key in sizes])
            text += f" They are the combinations of {largest}. Use fewer or coarser factors."
        if self.plan.options.cap is not None:
            text += " With cap, each distinct claim is a cell."
        return LimitError(text)


def _sizes(columns: Sequence[tuple[int, str]]) -> str:
    return listing((f"{name!r} (about {_rough(count)} values)" for count, name in columns), 8)


def _rough(count: int) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
