"""Names such as area[B], as linear functions of the coefficients."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import listing, suggestion, warn
from glmcred.errors import ConstraintError, ModelWarning
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.fitting.ordering import rising_levels
from glmcred.fitting.smooth_references import Along, along_each_axis
from glmcred.fitting.stretches import levels_within, values_within
from glmcred.formula.design import Block, Design
from glmcred.formula.factors import Categorical, band_names
from glmcred.formula.placeholders import find_bulk
from glmcred.formula.smooths.axes import LevelAxis, NumberAxis
from glmcred.formula.smooths.term import Smooth
from glmcred.io.data import as_table
from glmcred.table.table import Table, label

BASE_RATE = "base_rate"
_GRID = 200

Piece = tuple[str, str | None]
"""A variable's name, and the level or value in brackets after it."""


class Relativities:
    """Log relativities, each as a row over the design's named columns and the smooth terms'."""

    def __init__(
        self, design: Design, table: Table, multi_level: list[str], smooths: Sequence[Smooth] = ()
    ) -> None:
        self.design, self.table, self.multi_level = design, table, multi_level
        self.width = len(design.names) + sum(smooth.width for smooth in smooths)
        self.along = along_each_axis(list(smooths), len(design.names))
        blocks = design.blocks
        self.factors = {c.factor.name: c.factor for b in blocks for c in b.factors}
        self.curves: dict[str, list[Block]] = {}
        """For a column, the terms that are numbers read from it alone."""
        for block in blocks:
            read = {c for n in block.numbers for c in _columns(n.number.expression)}
            if not block.factors and len(read) == 1:
                self.curves.setdefault(read.pop(), []).append(block)
        self.ordered: dict[str, Along] = {}
        """The smooth terms of one ordered factor, by the factor's name."""
        terms = {}
        for along in self.along:
            if isinstance(along.axis, NumberAxis):
                self.curves.setdefault(along.columns[0], [])
                terms[along.smooth.name] = along.columns[0]
            elif isinstance(along.axis, LevelAxis) and along.alone and not along.axis.open:
                terms[along.smooth.name] = name = along.axis.factor.name
                self.factors[name], self.ordered[name] = along.axis.factor, along
        self.names = {name: name for name in (BASE_RATE, *self.factors, *self.curves)}
        self.names |= {
            a.smooth.name: terms[a.smooth.name]
            for a in self.along
            if a.smooth.kind == "curve" and a.smooth.name in terms
        }
        self.names |= {n.number.name: n.number.name for b in blocks for n in b.numbers}
        # A factor also goes by its column, where that names nothing else.
        readers = [(_columns(f.expression), f.name) for f in self.factors.values()]
        for read_, name in readers:
            if len(read_) == 1 and sum(other == read_ for other, _ in readers) == 1:
                self.names.setdefault(read_[0], name)
        self._patterns = [
            (
                re.compile(
                    "`?" + r"\s*".join(map(re.escape, "".join(name.split()))) + r"`?(?!\w)", re.I
                ),
                target,
            )
            for name, target in sorted(self.names.items(), key=lambda item: -len(item[0]))
        ]

    def contract(self, rows: Floats) -> Floats:
        """The same functions, of the solver's coefficients."""
        named = len(self.design.names)
        return np.hstack([self.design.contract(rows[:, :named]), rows[:, named:]])

    def scan(self, text: str, at: int) -> tuple[list[Piece], int] | None:
        """The reference that starts here, such as area[B]:fuel[diesel], and its end."""
        hits = [(m, name) for pattern, name in self._patterns if (m := pattern.match(text, at))]
        if not hits:
            return None
        match, name = max(hits, key=lambda hit: (hit[0].end(), hit[0][0] == hit[1]))
        level, at = None, match.end()
        if text[at : at + 1] == "[":
            level, at = self._level(name, text, at + 1)
        if text[at : at + 1] == ":" and (rest := self.scan(text, at + 1)):
            return [(name, level), *rest[0]], rest[1]
        return [(name, level)], at

    def _level(self, name: str, text: str, at: int) -> tuple[str, int]:
        if quoted := re.compile(r"""\s*(['"])(.*?)\1\s*\]""").match(text, at):
            return quoted[2], quoted.end()
        known = self.factors[name].levels if name in self.factors else []
        for level in sorted(known, key=len, reverse=True):
            if text.startswith(level + "]", at):
                return level, at + len(level) + 1
        if interval := re.compile(r"\s*([\[(][^\])]*[\])])\s*\]").match(text, at):
            return interval[1], interval.end()
        end = text.find("]", at)
        if end < 0:
            raise ConstraintError(f"a bracket after {name} is never closed")
        return text[at:end], end + 1

    def unknown(self, word: str) -> ConstraintError:
        if word in self.multi_level:
            return ConstraintError(
                f"{word} is a multi-level factor, whose relativities come from credibility. Only "
                "ordinary terms and curves can be restricted"
            )
        return ConstraintError(
            f"{word} is not an ordinary term of the formula.{suggestion(word, self.names)} "
            f"The names are {listing(self.names, 15)}"
        )

    def row(self, pieces: list[Piece]) -> Floats:
        """The log of a relativity: a level's, a number's per unit, or a curve's at a value."""
        name, level = pieces[0]
        if pieces == [(BASE_RATE, None)] and self.design.intercept:
            return np.eye(1, self.width).ravel()
        if len(pieces) == 1 and name in self.ordered:
            return self._levels(name, [_code(self.factors[name], level)]).ravel()
        if len(pieces) == 1 and name in self.curves and name not in self.factors and level:
            if not self.curves[name] and not any(smooth.alone for smooth in self._smooths(name)):
                raise ConstraintError(f"{name} has no one curve, since it differs by another term")
            try:
                return self.curve(name, np.array([float(level)])).ravel()
            except ValueError:
                raise ConstraintError(f"{name} has no relativity at {level!r}") from None
        block = self.block([name for name, _ in pieces])
        given = dict(pieces)
        if len(block.curves) > 1 or any(given[n.number.name] for n in block.numbers):
            raise ConstraintError("name a curve by its column and a value, as in age[30]")
        chosen = np.ones(len(block.coding), dtype=bool)
        for coded, codes in zip(block.factors, block.levels, strict=True):
            chosen &= codes == _code(coded.factor, given[coded.factor.name])
        if not chosen.any():
            raise ConstraintError(f"that combination of {block.name} is not in the data")
        row: Floats = self.entries(block)[np.argmax(chosen)]
        return row

    def block(self, names: list[str]) -> Block:
        for block in self.design.blocks:
            reads = [c.factor.name for c in block.factors] + [n.number.name for n in block.numbers]
            if sorted(reads) == sorted(names):
                return block
        if names[0] in self.curves:
            raise ConstraintError(f"name a value of {names[0]}, as in {names[0]}[30]")
        raise ConstraintError(f"{':'.join(names)} is not a term of the formula")

    def entries(self, block: Block, curve: int = 0) -> Floats:
        """A row for each entry of a term's table."""
        rows = np.zeros((len(block.coding), self.width))
        rows[:, block.columns(curve)] = block.coding
        return rows

    def curve(self, column: str, values: Floats) -> Floats:
        """A row for each value of a column: the sum of the terms that read it alone."""
        table, rows = as_table({column: values}), np.zeros((len(values), self.width))
        for block in self.curves[column]:
            parts = [n.number.columns(n.number.values(table)) for n in block.numbers]
            for position, curve in enumerate(block.curves):
                chosen = [part[at] for part, at in zip(parts, curve, strict=True)]
                rows[:, block.start + position] = np.prod(chosen, axis=0)
        for along in self._smooths(column):
            rows += along.rows(values, self.width)[0] if along.alone else 0
        if not np.isfinite(rows).all():
            raise ConstraintError(f"the terms of {column} are undefined at that value")
        return rows

    def _smooths(self, column: str) -> list[Along]:
        """The smooth terms that read a column as a number."""
        return [a for a in self.along if a.columns == [column] and isinstance(a.axis, NumberAxis)]

    def _levels(self, name: str, codes: list[int]) -> Floats:
        """A row for each of these levels of a factor."""
        if name in self.ordered:
            return np.asarray(self.ordered[name].rows(np.array(codes), self.width)[0])
        block = self.block([name])
        place = {code: at for at, code in enumerate(block.levels[0].tolist())}
        return self.entries(block)[[place[code] for code in codes]]

    def steps(self, name: str, stretch: str | None = None) -> Floats:
        """The rises from each level, or each value in the data, to the next; or in a stretch."""
        if name in self.factors:
            factor, held = self.factors[name], [] if name in self.ordered else [self.block([name])]
            self._check_alone(name, _columns(factor.expression), held)
            order = rising_levels(factor, self.table)
            order = order if stretch is None else levels_within(factor, order, stretch)
            codes = [factor.levels.index(level) for level in order]
            crossing = [
                along
                for along in self.along
                if isinstance(along.axis, LevelAxis)
                and along.axis.factor is factor
                and not along.alone
            ]
            return self._rises(self._levels(name, codes), crossing, np.array(codes))
        if name not in self.curves:
            if stretch is not None:
                raise ConstraintError(f"a stretch is of a column, and {name} is a term")
            return self.row([(name, None)])[None, :]
        self._check_alone(name, [name], self.curves[name])
        by_row, smooths = self.table.numbers(name), self._smooths(name)
        values = np.unique(by_row[~np.isnan(by_row)])
        if bulk := find_bulk(values):  # A placeholder has no place in the order.
            by_row = np.where(np.isin(by_row, bulk.placeholders), np.nan, by_row)
            values = np.setdiff1d(values, bulk.placeholders)
        if len(values) > _GRID:
            even = np.linspace(values[0], values[-1], _GRID // 2)
            values = np.union1d(even, np.quantile(values, np.linspace(0, 1, _GRID // 2)))
        if smooths:
            corners = np.concatenate([along.corners(by_row) for along in smooths])
            straight = not self.curves[name] and not any(a.smooth.classic for a in smooths)
            values = np.union1d(corners[~np.isnan(corners)], [] if straight else values)
        values = values if stretch is None else values_within(name, values, stretch)
        rises = self._rises(self.curve(name, values), [a for a in smooths if not a.alone], values)
        size = np.abs(rises).max(axis=1, keepdims=True)
        return np.unique(np.round(rises / np.where(size > 0, size, 1), 12), axis=0)

    def _rises(self, own: Floats, crossing: list[Along], at: Floats) -> Floats:
        """The steps of a variable's own effect plus its smooth interactions, wherever they are.

        With several interactions each gets an equal share of the variable's own effect. That is
        enough for their sum to keep its order, and avoids a row for every combination.
        """
        if not crossing:
            return np.diff(own, axis=0)
        sums = [along.rows(at, self.width) + own / len(crossing) for along in crossing]
        return np.vstack([np.diff(rows, axis=1).reshape(-1, self.width) for rows in sums])

    def _check_alone(self, name: str, columns: list[str], held: list[Block]) -> None:
        """Another term in the same column can turn the prices round again."""
        others = []
        for block in self.design.blocks:
            texts = [c.factor.expression for c in block.factors]
            texts += [n.number.expression for n in block.numbers]
            if block not in held and any(set(_columns(text)) & set(columns) for text in texts):
                others.append(block.name)
        if others:
            warn(
                f"The constraint on the order of {name} does not cover {listing(others)}, so "
                "prices need not keep that order. Constrain those entries too.",
                ModelWarning,
            )


def _columns(expression: str) -> list[str]:
    return columns_of(parse_expression(expression))


def _code(factor: Categorical, level: str | None) -> int:
    if level is None:
        raise ConstraintError(f"name a level, as in {factor.name}[{factor.levels[-1]}]")
    name = label(level)
    if factor.edges is not None and re.fullmatch(r"-?\d+(\.\d+)?", name):
        name = band_names(factor.edges)[int(np.searchsorted(factor.edges, float(name), "right"))]
    for candidate in (name, name.removeprefix("T.")):
        if factor.merged.get(candidate, candidate) in factor.levels:
            return factor.levels.index(factor.merged.get(candidate, candidate))
    raise ConstraintError(
        f"{level!r} is not a level of {factor.name}.{suggestion(name, factor.levels)} "
        f"The levels are {listing(factor.levels, 12)}"
    )
