"""The rating factors of a commercial tariff, in fine cells that every peril shares."""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import product

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import listing
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.nodes import column_node
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING_LEVEL, Categorical, band_names, with_missing
from glmcred.table.bands import rising_bands
from glmcred.table.levels import by_value, display_order
from glmcred.table.table import Table, from_frame, is_ranked
from glmcred.tariff.along import factors_of
from glmcred.tariff.entries import blank_term, pruned
from glmcred.tariff.model import EffectColumn, Model, MultiLevel, Part, Term
from glmcred.tariff.naming import term_columns
from glmcred.tariff.round_numbers import round_edges, round_unit
from glmcred.tariff.scoring import Quotes, Scorer

Starts = tuple[int, ...]
"""The first fine cell of each band, group or zone."""
Shares = Sequence[tuple[Model, float]]
"""The tariff and its perils, each with its share of the book's cost."""

_FINE_CELLS = 80  # as many as a fitted curve has points
_NEW = "\N{SECTION SIGN} a new level"
_DECIMALS = 12
"""Effects that agree to this many decimals are one."""


class SharedAxis(ABC):
    """One factor. A missing value has a cell of its own after the others, which is never merged."""

    title: str
    size: int
    cells: Ints
    """By row."""
    roundness: Floats | None = None
    """How much each edge between two cells is to be preferred."""

    def steps(self, starts: Starts) -> Ints:
        """Each cell's band, group or zone, and then the missing value's."""
        return np.append(np.searchsorted(starts, range(self.size), "right") - 1, len(starts))

    @abstractmethod
    def cell_names(self) -> list[str]:
        """What to call each cell."""


class Stepped(SharedAxis):
    """A factor that becomes an ordinary one."""

    expression: str
    has_missing: bool

    @abstractmethod
    def _factor(self, starts: Starts, name: str) -> Categorical:
        """With a level for each step, in order."""

    def factor(self, starts: Starts, name: str) -> Categorical:
        factor = self._factor(starts, name)
        if not self.has_missing:
            return factor
        levels = [*factor.levels, MISSING_LEVEL]
        return replace(factor, levels=levels, missing=f"is_missing({self.expression})")

    def cell_names(self) -> list[str]:
        return self._factor(tuple(range(self.size)), "").levels


class Bands(Stepped):
    """A number. `edges` are the only ones that it may have, if they are given."""

    def __init__(
        self, column: str, table: Table, weight: Floats, edges: Sequence[float] | None
    ) -> None:
        self.title, self.expression = column, ast.unparse(column_node(column))
        values = numbers(column_node(column), table)
        known = ~np.isnan(values)
        if edges is None:
            distinct, place = np.unique(values[known], return_inverse=True)
            edges = round_edges(distinct, group_sum(place, weight[known]), _FINE_CELLS).tolist()
        self.edges, self.size, self.has_missing = list(edges), len(edges) + 1, False
        self.cells = np.where(known, np.searchsorted(self.edges, values, "right"), self.size)
        self.roundness = np.array([round_unit(edge) for edge in edges])

    def _factor(self, starts: Starts, name: str) -> Categorical:
        edges = [float(self.edges[start - 1]) for start in starts[1:]]
        levels = list(band_names(edges))
        return Categorical(
            name=name, expression=self.expression, levels=levels, base=levels[0], edges=edges
        )


class CoverAxis(Stepped):
    """Whether a quote has a peril, as a factor of the tariff into which the perils collapse."""

    def __init__(self, cover: str, table: Table) -> None:
        self.title = self.expression = cover
        self.size, self.has_missing = 2, False
        self.cells = (numbers(parse_expression(cover), table) != 0).astype(np.intp)

    def _factor(self, starts: Starts, name: str) -> Categorical:
        levels = ["False", "True"]
        return Categorical(name=name, expression=self.expression, levels=levels, base="True")


class LevelGroups(Stepped):
    """A column of levels, in their own order if they have one, and otherwise by their effect."""

    def __init__(
        self, column: str, table: Table, known: Sequence[str], shares: Shares, ordered: bool
    ) -> None:
        self.title, self.expression = column, ast.unparse(column_node(column))
        codes, seen = table.labels_among(column, dict.fromkeys(known))
        levels = [level for level in dict.fromkeys([*known, *seen]) if level != MISSING_LEVEL]
        if is_ranked(table, column):
            levels = list(dict.fromkeys([*table.labels(column).levels, *levels]))
        elif all(by_value(level)[0] < np.inf for level in levels):
            levels.sort(key=by_value)
        elif order := rising_bands(levels):
            levels = [levels[at] for at in order]
        elif ordered:
            levels = [levels[at] for at in display_order(levels)]
        else:
            scores = _scores(shares, from_frame({column: levels}))
            levels = [levels[at] for at in np.argsort(scores, kind="stable")]
        self.levels, self.size, self.has_missing = levels, len(levels), False
        place = {level: at for at, level in enumerate(levels)}
        self.cells = np.array([*(place.get(level, self.size) for level in seen), self.size])[codes]

    def _factor(self, starts: Starts, name: str) -> Categorical:
        groups = [self.levels[a:b] for a, b in zip(starts, [*starts[1:], self.size], strict=True)]
        names = [
            listing(group, 6).replace(", ", " + ") if group[1:] else group[0] for group in groups
        ]
        joined = [pair for pair in zip(names, groups, strict=True) if len(pair[1]) > 1]
        return Categorical(
            name=name,
            expression=self.expression,
            levels=names,
            base=names[0],
            merged={level: title for title, group in joined for level in group},
            group_names=[title for title, _ in joined],
        )


class Zones(SharedAxis):
    """A multi-level factor or a map, whose levels are ranked by their effect on the whole price."""

    def __init__(
        self, columns: Sequence[str], table: Table, weight: Floats, shares: Shares
    ) -> None:
        self.title, self.columns, self._shares = columns[-1], list(columns), shares
        scores = _scores(shares, table.select(self.columns))
        distinct, place = np.unique(scores, return_inverse=True)
        marks = np.arange(len(distinct) - 1)
        if len(distinct) > _FINE_CELLS:
            reached = np.cumsum(group_sum(place, weight)) / weight.sum()
            spaced = np.sin(np.linspace(0, np.pi / 2, _FINE_CELLS)) ** 2  # Finer in the tails.
            marks = np.unique(np.searchsorted(reached, spaced).clip(0, len(distinct) - 2))
        self.edges = (distinct[marks] + distinct[marks + 1]) / 2
        self.size, self.cells = len(marks) + 1, np.searchsorted(self.edges, scores)
        self._table, self._tiers = table, [self._tier(n) for n in range(len(columns) + 1)]

    def cell_names(self) -> list[str]:
        return [f"rank {at} of {self.size}" for at in range(1, self.size + 1)]

    def _tier(self, depth: int) -> dict[tuple[str, ...], int]:
        """The cell of each level of a tier that any peril knows, with new levels below it."""
        keys: dict[tuple[str, ...], None] = {} if depth else {(): None}
        for model, _ in self._shares:
            for term in model.mean.terms:
                if term_columns(model, term)[:depth] != self.columns[:depth] or not depth:
                    continue
                values: list[dict[str, list[str]]] = [{} for _ in term.factors[:depth]]
                for factor, by_level in zip(factors_of(model, term), values, strict=False):
                    for value in factor.values_known if factor.edges is None else ():
                        by_level.setdefault(factor.merged.get(value, value), []).append(value)
                for levels in (
                    zip(*term.levels[:depth], strict=True) if len(values) == depth else ()
                ):
                    pairs = zip(values, levels, strict=True)
                    keys |= dict.fromkeys(
                        product(*(by_level.get(level, ()) for by_level, level in pairs))
                    )
        columns = {
            column: [key[at] if at < depth else _NEW for key in keys]
            for at, column in enumerate(self.columns)
        }
        cells = np.searchsorted(self.edges, _scores(self._shares, from_frame(columns)))
        return dict(zip(keys, cells.tolist(), strict=True))

    def terms(
        self, starts: Starts, effects: Floats, weight: Floats
    ) -> tuple[list[Term], list[Categorical]]:
        """A table for each tier. A new level takes the zone of its parent."""
        zone, factors = self.steps(starts), []
        terms: list[Term] = []
        rows: list[list[str]] = []
        for depth, column in enumerate(self.columns, 1):
            tier, above = self._tiers[depth], self._tiers[depth - 1]
            tier_effects = effects[zone[list(tier.values())]]
            tier_effects = (
                tier_effects - effects[zone[[above[key[:-1]] for key in tier]]]
                if depth > 1
                else tier_effects
            )
            levels = dict(zip(self.columns, map(list, zip(*tier, strict=True)), strict=False))
            known, text = list(dict.fromkeys(levels[column])), ast.unparse(column_node(column))
            factor = Categorical(name=column, expression=text, levels=known, base=known[0])
            factors.append(
                replace(factor, missing=f"is_missing({text})" if MISSING_LEVEL in known else None)
            )
            absent = 0.0 if terms else float(effects[zone[above[()]]])
            values = EffectColumn(
                numbers=[],
                effects=tier_effects.tolist(),
                errors=[None] * len(tier_effects),
                absent=absent,
            )
            labels = self._table.labels_among(column, factor.codes)
            codes, names = with_missing(labels, labels.codes < 0)
            rows.append(np.array(names, dtype=object)[codes].tolist())
            place = dict(zip(tier, range(len(tier)), strict=True))
            entries = np.array([place.get(key, len(tier)) for key in zip(*rows, strict=True)])
            groups = (zone[list(tier.values())] + 1).tolist()
            parent = terms[-1].name if terms else None
            term = replace(
                blank_term(":".join(levels), [values], levels),
                credibility=MultiLevel(parent=parent, z=[1.0] * len(tier_effects), groups=groups),
                volume=group_sum(entries, weight, len(tier) + 1)[:-1].tolist(),
                inferred_volume=True,
            )
            terms.append(term)
        return terms, factors


def _scores(shares: Shares, table: Table) -> Floats:
    """The effect on the whole price of the terms that read only this table's columns."""
    total = np.zeros(len(table))
    for model, share in shares:
        terms = [t for t in model.mean.terms if all(map(table.has, term_columns(model, t)))]
        part = Part(intercept=0.0, terms=terms)
        alone = pruned(replace(model, mean=part, zero=None, scale=None, aliasing=[], perils=[]))
        quotes = Quotes(Scorer(alone), table, "base", "base", spelling=False)
        total += share * quotes.predictor(part)
    return total.round(_DECIMALS)
