"""Gathering a tariff's terms into the tables that will be simplified.

Terms that read the same variables become one table. A hierarchy is one table, and so is a map
together with the multi-level factor of its places.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, add_up, group_sum
from glmcred.errors import ModelError
from glmcred.selection.cutting import round_edges
from glmcred.selection.steps import FINE_CELLS, Scale, StepTable
from glmcred.tariff.model import Term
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
            self._tables[frozenset([leaf.name])] = StepTable([scale], effect)
        else:
            self._add(mapped or leaf, self._inputs(mapped or leaf), effect).scales[0].open = True

    def _add_term(self, term: Term, effect: Floats) -> None:
        inputs = self._inputs(term)
        if len(inputs) > 2:
            raise ModelError(f"{term.name} reads more than two variables, so it cannot be a grid.")
        table = self._add(term, inputs, effect)
        if term in self.maps.values() and (factor := table.scales[0].factor):
            place = dict(zip(term.levels[0], term.columns[0].effects, strict=True))
            table.scales[0].prior = np.array([place[level] for level in factor.levels])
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
        numbers = (name for column in term.columns for name, _ in column.numbers)
        found = {f"factor {name}": name for name in term.factors}
        return found | {self.scorer.numbers[name].expression: name for name in numbers}

    def _scale(self, name: str, term: Term) -> Scale:
        table = self.quotes.table
        if name not in term.factors:
            number = self.scorer.numbers[name]
            codes, values = pd.factorize(number.values(table), sort=True)
            return Scale(codes, len(values), number, values)
        factor = self.scorer.factors[name]
        found = factor.values(table)
        is_curve = term.smoothing is not None and len(self._inputs(term)) == 1
        return Scale(
            factor.lookup(found.levels)[found.codes],
            len(factor.levels),
            factor=factor,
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
