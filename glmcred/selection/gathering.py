"""Gathering a tariff's terms into the tables that will be simplified.

Terms that read the same variables become one table. A hierarchy is one table, and so is a map
together with the multi-level factor of its places.
"""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints, add_up, group_sum
from glmcred.errors import ModelError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.missing import filled, missing_test
from glmcred.expressions.nodes import call
from glmcred.expressions.syntax import column_node, columns_of, parse_expression
from glmcred.formula.factors import Categorical, Numeric
from glmcred.formula.kinds.trend import dates_behind
from glmcred.selection.steps import FINE_CELLS, Scale, StepTable
from glmcred.table.table import Labels, Table
from glmcred.tariff.entries import as_typed, variable_of
from glmcred.tariff.model import Term
from glmcred.tariff.round_numbers import round_edges
from glmcred.tariff.scoring import Quotes


class Gathering:
    """`tables` gives those of a tariff's mean, on the rows that it was fitted to."""

    def __init__(self, quotes: Quotes, weight: Floats) -> None:
        self.quotes, self.scorer, self.weight = quotes, quotes.scorer, weight
        self.terms = {term.name: term for term in self.scorer.model.mean.terms}
        self.maps = {
            self.scorer.factors[term.factors[0]].expression: term
            for term in self.terms.values()
            if term.smoothing and term.smoothing.kind == "map"
        }
        self._tables: dict[frozenset[str], StepTable] = {}

    def tables(self) -> list[StepTable]:
        """Laid out in fine cells, without any whose effect does not vary."""
        effects = dict(self.quotes.effects(self.scorer.model.mean))
        for chain in self._hierarchies():
            self._add_hierarchy(chain, add_up([effects.pop(term.name) for term in chain]))
        for term in self.terms.values():
            if term.name in effects:
                self._add_term(term, effects[term.name])
        for table in self._tables.values():
            table.lay_out(self.weight)
        return [table for table in self._tables.values() if min(table.shape) > 1]

    def _hierarchies(self) -> list[list[Term]]:
        """The tiers of each, top first."""
        parents = {
            term.name: term.credibility.parent
            for term in self.terms.values()
            if term.credibility
            and not term.smoothing
            and len(self._inputs(term)) == len(term.factors)
        }
        chains = [[name] for name in parents if name not in parents.values()]
        for chain in chains:
            while (parent := parents[chain[0]]) is not None and parent in parents:
                chain.insert(0, parent)
        return [[self.terms[name] for name in chain] for chain in chains]

    def _add_hierarchy(self, chain: list[Term], effect: Floats) -> None:
        leaf = chain[-1]
        mapped = self.maps.get(self.scorer.factors[leaf.factors[-1]].expression)
        if mapped is None and len(leaf.factors) > 1:
            scale = Scale(self.quotes.entries(leaf), len(leaf.volume), open=True, chain=chain)
            table = self._tables[frozenset([leaf.name])] = StepTable([scale], effect)
        else:
            table = self._add(mapped or leaf, self._inputs(mapped or leaf), effect)
        table.absent += sum(tier.columns[0].absent for tier in chain)

    def _add_term(self, term: Term, effect: Floats) -> None:
        inputs = self._inputs(term)
        if len(inputs) > 2:
            raise ModelError(f"{term.name} reads more than two variables, so it cannot be a grid.")
        table = self._add(term, inputs, effect)
        if len(inputs) == 2:
            # What a grid says of one variable alone belongs in that variable's own table.
            scales = {key: self._scale(name, term) for key, name in inputs.items()}
            cells = {key: self._cells(scale) for key, scale in scales.items() if not scale.open}
            for key, cell in [*cells.items()] * 3:
                mass = group_sum(cell, self.weight).clip(1e-300)
                margin = (group_sum(cell, self.weight * table.effect) / mass)[cell]
                table.effect -= margin
                self._add(term, {key: inputs[key]}, margin)

    def _add(self, term: Term, inputs: dict[str, str], effect: Floats) -> StepTable:
        key = frozenset(inputs)
        if key not in self._tables:
            scales = [self._scale(name, term) for name in inputs.values()]
            self._tables[key] = StepTable(scales, np.zeros(len(self.weight)))
        self._tables[key].effect += effect
        return self._tables[key]

    def _inputs(self, term: Term) -> dict[str, str]:
        """The names of a term's factors and numbers, by what identifies their scale."""
        read = (name for column in term.columns for name, _ in column.numbers)
        found = {f"factor {name}": name for name in term.factors}
        return found | {variable_of(self.scorer.numbers[name]): name for name in read}

    def _scale(self, name: str, term: Term) -> Scale:
        table = self.quotes.table
        if name not in term.factors:
            return _number_scale(self.scorer.numbers[name], table)
        factor = self.scorer.factors[name]
        cells = factor.values(table)
        if term.credibility and (factor.lookup(cells.levels)[cells.codes] < 0).any():
            factor, term = _listing_every_level(factor, term, cells)
        is_curve = term.smoothing is not None and len(self._inputs(term)) == 1
        return Scale(
            factor.lookup(cells.levels)[cells.codes],
            len(factor.levels),
            factor=factor,
            source=term,
            open=term.credibility is not None,
            ordered=term.credibility is None and (factor.edges is not None or is_curve),
        )

    def _cells(self, scale: Scale) -> Ints:
        """By row, its level, or its group of near values."""
        if scale.values is None:
            return scale.codes
        weight = group_sum(scale.codes, self.weight, scale.size)
        edges = round_edges(scale.values, weight, FINE_CELLS[1])
        return np.searchsorted(edges, scale.values, side="right")[scale.codes]


def _listing_every_level(factor: Categorical, term: Term, seen: Labels) -> tuple[Categorical, Term]:
    """A typed table prices the levels that it does not list by its "*". List those in the rows."""
    assert term.credibility is not None
    codes = factor.lookup(seen.levels)
    new = [level for level, code in zip(seen.levels, codes, strict=False) if code < 0]
    # Only the levels and their credibility are read from here on. The effects are known by row.
    credibility = replace(term.credibility, z=[*term.credibility.z, *[1.0] * len(new)])
    levels = [
        [*known, *(new if name == factor.name else known[:1] * len(new))]
        for name, known in zip(term.factors, term.levels, strict=True)
    ]
    return (
        replace(factor, levels=[*factor.levels, *new]),
        replace(term, levels=levels, credibility=credibility),
    )


def _number_scale(number: Numeric, table: Table) -> Scale:
    """Bands are of the column that a number reads: of power for log(power), and of a date."""
    node, by_value = parse_expression(number.expression), number.values(table)
    name, dated = variable_of(number), dates_behind(node, np.zeros(0))
    if dated:
        name, node = dated[0], call("date", column_node(dated[0]))
    elif columns_of(node) == [name] and table.kind(name) == "number":
        node = column_node(name)
    by_row = _period_starts(numbers(node, table)) if dated else numbers(node, table)
    if (gaps := np.isnan(by_row)).any():
        # A missing value joins the band of the value that the fit put in its place.
        stand_in = float(by_row[~gaps][np.argmin(np.abs(by_value[~gaps] - by_value[gaps][0]))])
        node, by_row = filled(node, missing_test(node), stand_in), np.where(gaps, stand_in, by_row)
    codes, values = pd.factorize(by_row, sort=True)
    blank = Categorical(
        name=as_typed(name), expression=ast.unparse(node), levels=[], base="", dates=bool(dated)
    )
    return Scale(codes, len(values), blank, values)


def _period_starts(days: Floats) -> Floats:
    """The first day of each date's year, or of its month or day if there are few of those."""
    dates = np.floor(days).astype("datetime64[D]")
    for unit in "YMD":
        starts = dates.astype(f"datetime64[{unit}]").astype("datetime64[D]")
        if len(np.unique(starts)) >= 12:
            break
    return np.where(np.isnan(days), np.nan, starts.astype(np.float64))
