"""Some of a tariff's terms, worked out together on a grid and written down as one table."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints
from glmcred._messages import listing
from glmcred.errors import LimitError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.missing import missing_test, unfilled
from glmcred.expressions.nodes import (
    call,
    column_name,
    column_node,
    columns_of,
    compared_values,
    constant_of,
    function_name,
)
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING, MISSING_LEVEL, Categorical, band_names
from glmcred.table.table import Table, from_frame
from glmcred.tariff.along import factors_of
from glmcred.tariff.banding import EXACT, Profile, Span, band_starts
from glmcred.tariff.curves import numbers_of
from glmcred.tariff.derived import substituted
from glmcred.tariff.entries import blank_term, level_column
from glmcred.tariff.lookup import Lookup
from glmcred.tariff.model import EffectColumn, Model, MultiLevel, Part, Term

MOST_ENTRIES = 2_000_000  # in one table, whose grid is priced in memory
_ENDLESS = 1e11
"""An edit of a stretch with no end has its break beyond this."""
_COARSE = 25
"""While one number is cut into bands, the others are tried at about this many values."""
_TINY = 1e-9
"""Where a formula has no value at 0, as a logarithm has not, its first band starts here."""
_TRUTHS = np.array([0.0, 1.0, np.nan])


class _Bands(NamedTuple):
    edges: list[float]
    points: Floats
    """The values at which the effect is worked out. The last is a missing one."""
    firsts: list[int]
    """Where each band's points start, and then the missing value."""


@dataclass(eq=False)
class TermBlock:
    """The terms and offsets of some predictors, and how those combine into one effect.

    Its axes are the factors that are a column's levels, the conditions on such levels, and numbers.
    """

    model: Model
    parts: list[Part]
    combine: Callable[..., Floats] = lambda effect: effect
    sparse: bool = False
    """Whether a combination that a table lacks adds 0, instead of having no price."""

    @cached_property
    def terms(self) -> list[Term]:
        return [term for part in self.parts for term in part.terms]

    @cached_property
    def factors(self) -> list[Categorical]:
        """Those that are a column's levels."""
        read = {f.name: f for term in self.terms for f in factors_of(self.model, term)}
        return [factor for factor in read.values() if level_column(factor)]

    @cached_property
    def _smooth(self) -> list[str]:
        texts = [n.expression for term in self.terms for n in numbers_of(self.model, term)]
        return texts + [offset for part in self.parts for offset in part.offsets]

    @cached_property
    def _stepped(self) -> list[Categorical]:
        return [f for t in self.terms for f in factors_of(self.model, t) if not level_column(f)]

    @cached_property
    def _nodes(self) -> list[ast.expr]:
        return list(map(parse_expression, [*(f.expression for f in self._stepped), *self._smooth]))

    @cached_property
    def conditions(self) -> dict[str, str]:
        """Each test of a column's levels, with that column."""
        tests = (each for node in self._nodes for each in ast.walk(node) if compared_values(each))
        return {ast.unparse(test): columns_of(test)[0] for test in tests}

    @cached_property
    def columns(self) -> list[str]:
        """Those that it reads as numbers."""
        nodes = (self._on_grid(ast.unparse(node)) for node in self._nodes)
        read = (column for text in nodes for column in columns_of(parse_expression(text)))
        return [column for column in dict.fromkeys(read) if column not in self.conditions]

    @property
    def axes(self) -> frozenset[str]:
        return frozenset(
            [*(f"{f.name} levels" for f in self.factors), *self.conditions, *self.columns]
        )

    def is_smooth_in(self, column: str) -> bool:
        """Whether the effect may change gradually with a number, and not only in steps."""
        return any(column in columns_of(parse_expression(self._on_grid(t))) for t in self._smooth)

    def marks(self, column: str) -> list[float]:
        """The values of a number at which the effect is known to jump or turn."""
        marks: list[float] = []
        for factor in self._stepped:
            if column_name(parse_expression(factor.expression)) == column:
                marks += factor.edges or []
        for number in (n for term in self.terms for n in numbers_of(self.model, term)):
            if (
                number.basis
                and column_name(unfilled(parse_expression(number.expression))) == column
            ):
                marks += [x for x in number.basis.breaks if abs(x) < _ENDLESS]
        for test in (each for node in self._nodes for each in ast.walk(node)):
            marks += compared_marks(test, column)
        return marks

    def _on_grid(self, expression: str) -> str:
        """An expression that reads each condition from a column of its own, named by its text."""
        tested = {column: text for text, column in self.conditions.items()}

        def change(node: ast.expr) -> ast.expr | None:
            if function_name(node) == "is_missing" and columns_of(node)[0] in tested:
                return call("is_missing", column_node(tested[columns_of(node)[0]]))
            return column_node(ast.unparse(node)) if compared_values(node) else None

        return substituted(expression, change)

    @cached_property
    def _keys(self) -> Ints:
        """The combinations of levels to list, one in each row, as each factor's code."""
        if self.terms and (term := self.terms[0]).credibility and self.factors:
            levels = dict(zip(term.factors, term.levels, strict=True))
            codes = [[factor.codes[x] for x in levels[factor.name]] for factor in self.factors]
            return np.unique(np.array(codes).T, axis=0)
        sizes = [len(factor.levels) for factor in self.factors]
        self._check_size(math.prod(sizes))
        return np.array(list(product(*map(range, sizes))), dtype=np.intp)

    def _check_size(self, size: int) -> None:
        if size > MOST_ENTRIES:
            names = listing([*(f.name for f in self.factors), *self.columns])
            raise LimitError(
                f"One table of {names} would have {size:,} rows, and the limit is "
                f"{MOST_ENTRIES:,}. Allow a larger tolerance, or simplify the tariff."
            )

    @cached_property
    def _lookups(self) -> dict[int, Lookup]:
        factors = {factor.name: factor for factor in self.model.factors}
        return {id(term): Lookup(term, factors) for term in self.terms}

    def effects(self, values: Mapping[str, Floats]) -> Floats:
        """By combination of levels, by condition and by number; NaN where there is no price."""
        axes = dict.fromkeys(self.conditions, _TRUTHS) | {c: values[c] for c in self.columns}
        shape = [len(self._keys), *map(len, axes.values())]
        self._check_size(math.prod(shape) // 3 ** len(self.columns))
        with np.errstate(all="ignore"):
            sums = [sum(self._shares(part, axes), np.zeros(shape)) for part in self.parts]
            effects = self.combine(*sums)
        return np.where(np.isfinite(effects), effects, np.nan)

    def _grid(self, axes: Mapping[str, Floats], *texts: str) -> tuple[Table, list[int]]:
        """Every combination of the axes that some expressions read, and its shape among all."""
        read = {column for text in texts for column in columns_of(parse_expression(text))}
        own = {name: values for name, values in axes.items() if name in read}
        cells = [each.ravel() for each in np.meshgrid(*own.values(), indexing="ij")]
        grid = from_frame(dict(zip(own, cells, strict=True)) or {"row": [0.0]})
        return grid, [1, *(len(values) if name in own else 1 for name, values in axes.items())]

    def _shares(self, part: Part, axes: Mapping[str, Floats]) -> Iterator[Floats]:
        def value(expression: str) -> Floats:
            grid, shape = self._grid(axes, text := self._on_grid(expression))
            return numbers(parse_expression(text), grid).reshape(shape)

        yield np.array(part.intercept)
        yield from map(value, part.offsets)
        for term in part.terms:
            lookup, factors = self._lookups[id(term)], factors_of(self.model, term)
            codes = [self._codes(factor, axes) for factor in factors]
            entries = lookup.entries(codes) if codes else np.zeros(1, dtype=np.intp)
            for factor_codes in codes:
                yield np.where(
                    factor_codes == MISSING if term.credibility else factor_codes < 0, np.nan, 0.0
                )
            if len(codes) > 1 and not (term.credibility or self.sparse):
                yield np.where(entries < 0, np.nan, 0.0)
            curves = {}
            for number in numbers_of(self.model, term):
                x = value(number.expression)
                curves[number.name] = number.columns(x.ravel()).reshape(-1, *x.shape) + 0 * x
            # A surface's columns are summed along one number before they meet the other.
            sums: dict[tuple[tuple[str, int], ...], Floats] = {}
            for column, effects in zip(term.columns, lookup.effects, strict=True):
                first = [curves[name][at] for name, at in column.numbers[:1]]
                rest = tuple(column.numbers[1:])
                sums[rest] = sums.get(rest, 0.0) + math.prod(first, start=effects[entries])
            for rest, total in sums.items():
                yield math.prod((curves[name][at] for name, at in rest), start=total)

    def _codes(self, factor: Categorical, axes: Mapping[str, Floats]) -> Ints:
        if level_column(factor):
            at = [each.name for each in self.factors].index(factor.name)
            return self._keys[:, at].reshape(-1, *[1] * len(axes))
        text, missing = (x and self._on_grid(x) for x in (factor.expression, factor.missing))
        # A condition's own column would pass for one of the levels 0 and 1.
        text = f"{text}{' > 0' * (factor.expression in self.conditions)}"
        grid, shape = self._grid(axes, text, missing or text)
        values = replace(factor, expression=text, missing=missing).values(grid)
        return factor.lookup(values.levels)[values.codes].reshape(shape)

    def profile(self, column: str, spans: Mapping[str, Span]) -> Profile:
        """The effect along one number, at each combination of levels and some of the others."""
        others = {}
        for name in self.columns:
            cells = spans[name].first_cells()
            stride = 1 if len(self.columns) == 2 else max(len(cells) // _COARSE, 1)
            others[name] = np.append(np.union1d(cells[::stride], cells[-1:]), np.nan)
        axis = 1 + len(self.conditions) + self.columns.index(column)

        def along(values: Floats) -> Floats:
            effects = self.effects(others | {column: values})
            return np.moveaxis(effects, axis, 0).reshape(len(values), -1)

        return along

    def table(
        self, name: str, spans: Mapping[str, Span], widths: Mapping[str, float]
    ) -> tuple[Term, list[Categorical]]:
        """The table, with its new factors. `widths` has the numbers that need not be exact."""
        bands = {c: self._bands(c, spans, widths.get(c, EXACT)) for c in self.columns}
        least = most = self.effects({column: each.points for column, each in bands.items()})
        for axis, each in enumerate(bands.values(), 1 + len(self.conditions)):
            least = np.minimum.reduceat(least, each.firsts, axis)
            most = np.maximum.reduceat(most, each.firsts, axis)
        effects = (least + most) / 2
        keys, *cells = np.nonzero(np.isfinite(effects))
        levels = {
            factor.name: np.array(factor.levels, dtype=object)[self._keys[keys, at]].tolist()
            for at, factor in enumerate(self.factors)
        }
        axes: list[tuple[str, ast.expr, list[float] | None]]
        axes = [(text, parse_expression(text), None) for text in self.conditions]
        axes += [(column, column_node(column), each.edges) for column, each in bands.items()]
        factors = []
        for (title, node, edges), codes in zip(axes, cells, strict=True):
            names = [*(("False", "True") if edges is None else band_names(edges)), MISSING_LEVEL]
            used = [names[code] for code in np.unique(codes)]
            test = missing_test(node) if MISSING_LEVEL in used else None
            factor = Categorical(
                name=name if len(axes) + len(self.factors) == 1 else f"{title} in {name}",
                expression=ast.unparse(node),
                levels=used,
                base=used[0],
                edges=edges,
                missing=ast.unparse(test) if test else None,
            )
            factors.append(factor)
            levels[factor.name] = [names[code] for code in codes]
        values = effects[(keys, *cells)].tolist()
        term = blank_term(
            name, [EffectColumn(numbers=[], effects=values, errors=[None] * len(values))], levels
        )
        if self.terms and self.terms[0].credibility:
            absent = sum(c.absent for c in self.terms[0].columns if not c.numbers)
            term = replace(
                term,
                columns=[replace(term.columns[0], absent=absent)],
                credibility=MultiLevel(parent=None, z=[1.0] * len(values)),
            )
        return term, factors

    def _bands(self, column: str, spans: Mapping[str, Span], width: float) -> _Bands:
        span, profile = spans[column], self.profile(column, spans)
        starts = band_starts(span, profile, self.marks(column), width)
        points, edges = starts, starts[1:].tolist()
        if width > EXACT:  # A band may hold a peak, so its ends do not show its range.
            points = np.union1d(span.samples(starts), span.first_cells())
            points = np.union1d(points, span.samples(points)) if len(spans) == 1 else points
        # The first band runs down without end, unless the formula stops having a value.
        for below, edge in [(0.0, 1.0 if span.whole else min(_TINY, span.low)), (-1.0, 0.0)]:
            if below < span.low and np.isnan(profile(np.array([below]))).all():
                if np.isfinite(profile(starts[:1])).any():
                    edges, points = [edge, *edges], np.append(below, points)
                break
        firsts = [0, *np.searchsorted(points, edges).tolist(), len(points)]
        return _Bands(edges, np.append(points, np.nan), firsts)


def compared_marks(node: ast.AST, column: str) -> list[float]:
    """The values at which a comparison of a column with a number changes, if a node is one."""
    if not isinstance(node, ast.Compare):
        return []
    sides: Sequence[ast.expr] = [node.left, *node.comparators]
    if column not in map(column_name, sides):
        return []
    values = [float(x) for x in map(constant_of, sides) if x is not None]
    return [*values, *(math.nextafter(x, math.inf) for x in values)]
