"""Learning a formula's terms from a few real rows that stand for all the others.

A *margin* is the inputs of one term, or one input alone. The *skeleton* has a row for each
combination that occurs in each margin, so it has every level, value and pair that the book has, and
no other. Each input shares out the book's exact exposure among the skeleton's rows in its own way.
Bases, edges, knots and base levels are then learnt by the code that learns them in memory.

A row that the result cannot code, or that breaks an aliasing, joins the skeleton, and the terms are
learnt again.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Floats, Ints, combine, group_sum, group_sums
from glmcred._batched import row_wise
from glmcred._messages import listing, warn
from glmcred.engines import batched
from glmcred.engines.batched import BatchPasses, Kept, rounded_values
from glmcred.engines.picking import as_one_table, picked_rows
from glmcred.errors import DataError, DataWarning, LimitError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.learning import learn_number
from glmcred.expressions.nodes import column_name, column_node, columns_of
from glmcred.formula.encoder import is_factor
from glmcred.formula.parse import Formula
from glmcred.formula.variables import Variable
from glmcred.io.batches import Layout, from_ipc, to_ipc
from glmcred.table.batched import BatchedTable
from glmcred.table.table import Table
from glmcred.tariff.basis import peril_column

MOST_RECORDS = 2_000_000
"""Of one margin. A term with more values or levels than this would itself fill the memory."""
_PLAIN_ROWS = 20_000
"""The book's first rows join the skeleton, so that terms are seldom aliased there by chance."""


@dataclass(frozen=True)
class _Input:
    """What tells apart the rows that a variable tells apart."""

    name: str
    column: str | None
    """If it is read as levels."""
    expression: ast.expr
    cuts: Sequence[float] | None
    plain: bool
    """Whether it enters as a line, which needs only its mean and its ends."""
    coarse: bool = False

    def coded(self, table: Table) -> tuple[Ints, Any, Ints]:
        """Each row's code; a hash for each code; and the rows at a number's two ends."""
        ends = np.zeros(0, np.intp)
        if self.column is not None:
            codes, levels = table.narrow_labels(self.column)
            hashes = pd.util.hash_array(np.array(["", *(f"={level}" for level in levels)], object))
            return codes.astype(np.intp) + 1, hashes, ends
        values = numbers(self.expression, table)
        if self.cuts is not None:
            values = np.where(np.isnan(values), -1.0, np.searchsorted(self.cuts, values, "right"))
        elif self.coarse and not np.isnan(values).all():
            ends = np.array([np.nanargmin(values), np.nanargmax(values)])
            values = rounded_values(values, np.floor)
        codes, distinct = pd.factorize(values + 0.0)
        return codes + 1, pd.util.hash_array(np.append(np.inf, distinct)), ends


class _Tally(NamedTuple):
    """By combination of one margin."""

    hashes: Any
    volume: Floats
    rows: Floats
    witness: Ints
    """The place of one of its rows."""

    def plus(self, other: _Tally) -> _Tally:
        both: list[Any] = [np.concatenate(pair) for pair in zip(self, other, strict=True)]
        hashes, volume, rows, witness = both
        distinct, first, codes = np.unique(hashes, return_index=True, return_inverse=True)
        return _Tally(distinct, group_sum(codes, volume), group_sum(codes, rows), witness[first])


class _Survey(NamedTuple):
    layout: Layout
    tallies: list[_Tally]
    witnesses: tuple[Any, Ints]
    others: list[tuple[Any, Ints]]


class Skeleton:
    """The rows that stand for a book under one formula."""

    def __init__(self, formula: Formula, passes: BatchPasses, head: Table) -> None:
        """`head` has some of the rows, from which the columns' kinds are taken."""
        self.variables, self.margins = _margins(formula, head)
        inputs = {key: _input(v, head, formula) for key, v in self.variables.items()}
        margins = list(self.margins)
        for name in peril_column(head):  # A tariff's basis names the perils that it was fitted to.
            inputs[f"({name})"] = _Input(name, name, column_node(name), None, False)
            margins.append((f"({name})",))
        self.inputs, survey = _survey(passes, inputs, margins)
        self.layout, self.tallies = survey.layout, survey.tallies
        self.picked: list[tuple[Any, Ints]] = []
        self.add([survey.witnesses, *survey.others])

    def add(self, rows: list[tuple[Any, Ints]]) -> None:
        """Take in more rows, which show something that the others did not."""
        self.picked += rows
        self.table = as_one_table(self.layout, self.picked)[0]
        self._weights: dict[int, tuple[Floats, Floats]] = {}

    def weights(self, variable: Variable | None) -> tuple[Floats, Floats]:
        """The exposure and the rows that each record stands for, as far as a variable can tell."""
        key = variable and variable.key
        if variable and key not in self.variables:  # such as the condition that one is missing
            read = set(columns_of(variable.expression))
            alike = (k for k, v in self.variables.items() if read <= set(columns_of(v.expression)))
            key = next(alike, None)
        at = self.margins.index((key,) if key else ())
        if at not in self._weights:
            coded = [self.inputs[key].coded(self.table)] if key else []
            codes, hashes = _combinations(coded, len(self.table))
            tally = self.tallies[at]
            place = pd.Index(tally.hashes).get_indexer(hashes)[codes]
            records = group_sum(place[place >= 0], None, len(tally.hashes))
            if place.min() < 0 or not records.all():
                raise DataError(
                    f"{self.inputs[key or ''].name} is read in one way in some rows, and in "
                    "another in others, as when numbers and words are mixed. Give it one type."
                )
            self._weights[at] = (tally.volume / records)[place], (tally.rows / records)[place]
        return self._weights[at]


def _survey(
    passes: BatchPasses, inputs: dict[str, _Input], margins: list[tuple[str, ...]]
) -> tuple[dict[str, _Input], _Survey]:
    """The inputs, of which any plain number with very many values is now coarse; and the sums."""
    if plain := {key: read for key, read in inputs.items() if read.plain}:
        sizes: Any = passes.folded(partial(_values_in_batch, list(plain.values())), np.maximum)
        for key, size in zip(plain, sizes, strict=True):
            inputs = inputs | {key: replace(inputs[key], coarse=size > batched.MANY_VALUES)}
    names = [listing(inputs[key].name for key in margin) for margin in margins]
    return inputs, passes.folded(partial(_surveyed, inputs, margins), partial(_joined, names))


def distinct_rows(table: BatchedTable, names: Sequence[str]) -> tuple[Table, Floats, Ints]:
    """A row for each combination of some columns; its volume; and each row's place among those."""
    passes: Any = table.row_array.source
    inputs = {}
    for name in dict.fromkeys(map(table.resolve, names)):
        number = table.header.kind(name) == "number"
        inputs[name] = _Input(name, None if number else name, column_node(name), None, number)
    inputs, survey = _survey(passes, inputs, [tuple(inputs)])
    if coarse := [read.name for read in inputs.values() if read.coarse]:
        warn(
            f"The values of {listing(map(repr, coarse))} are too many to collect, so rows that "
            f"agree to {batched.DIGITS} significant digits stay together.",
            DataWarning,
        )
    tally = survey.tallies[0]
    order, (content, places) = np.argsort(tally.witness), survey.witnesses
    rows = from_ipc(content).take(pd.Index(places).get_indexer(tally.witness[order]))
    few = survey.layout.table(rows, pd.Index(tally.witness[order]))
    return few, tally.volume[order], _places(table, list(inputs.values()), tally.hashes[order])


@row_wise
def _places(table: Any, inputs: list[_Input], hashes: Any) -> Ints:
    codes, own = _combinations([each.coded(table) for each in inputs], len(table))
    return np.asarray(pd.Index(hashes).get_indexer(own).take(codes))


def _margins(formula: Formula, head: Table) -> tuple[dict[str, Variable], list[tuple[str, ...]]]:
    groups = [list(spec.group) for spec in formula.random]
    groups += [[v for v in term if is_factor(v, head)] for term in formula.terms]
    groups += [list(term.leaves) for term in formula.smooths]
    variables = {v.key: v for group in (*groups, *formula.terms) for v in group}
    margins = [
        (),
        *((key,) for key in variables),
        *(tuple(v.key for v in crossed) for crossed in groups),
    ]
    return variables, list(dict.fromkeys(margins))


def _input(variable: Variable, head: Table, formula: Formula) -> _Input:
    column, cuts = column_name(variable.expression), variable.kind.cuts(variable)
    grouping = any(variable.key == v.key for spec in formula.random for v in spec.group)
    levels = grouping or is_factor(variable, head)
    if column is not None and levels and not variable.kind.computes:
        return _Input(variable.name, column, variable.expression, None, False)
    smooth = any(variable.key == leaf.key for term in formula.smooths for leaf in term.leaves)
    plain = not (levels or smooth or variable.kind.is_curve)
    expression = learn_number(variable.expression, head, None)
    return _Input(variable.name, None, expression, cuts if isinstance(cuts, list) else None, plain)


def _values_in_batch(inputs: Sequence[_Input], batch: Kept) -> Any:
    return np.array([len(own.coded(batch.table)[1]) for own in inputs])


def _combinations(coded: Sequence[tuple[Ints, Any, Ints]], rows: int) -> tuple[Ints, Any]:
    """Each row's combination of some inputs, and a hash for each combination."""
    codes, parts = combine([own[0] for own in coded], [len(own[1]) for own in coded], rows)
    hashes = np.zeros(len(parts[0]) if parts else 1, np.uint64)
    for (_, own, _), part in zip(coded, parts, strict=True):
        hashes = pd.util.hash_array(hashes ^ own[part])
    return codes, hashes


def _surveyed(inputs: dict[str, _Input], margins: list[tuple[str, ...]], batch: Kept) -> _Survey:
    size, tallies, needed = len(batch.rate), [], []
    coded = {key: read.coded(batch.table) for key, read in inputs.items()}
    volume = batch.volume if batch.count is None else batch.volume * batch.count
    for margin in margins:
        codes, hashes = _combinations([coded[key] for key in margin], size)
        member = np.empty(len(hashes), np.intp)
        member[codes] = np.arange(size)
        weight, rows = group_sums(codes, [volume, batch.count], len(hashes))
        tallies.append(_Tally(hashes, weight, rows, batch.places[member].astype(np.int64)))
        needed.append(member)
    first = np.arange(min(size, max(_PLAIN_ROWS - int(batch.turns), 0)))
    others = picked_rows(batch, np.concatenate([first, *(read[2] for read in coded.values())]))
    witnesses = picked_rows(batch, np.unique(np.concatenate(needed)))[0]
    return _Survey(batch.layout, tallies, witnesses, others if len(others[0][1]) else [])


def _joined(names: list[str], first: _Survey, second: _Survey) -> _Survey:
    tallies = list(map(_Tally.plus, first.tallies, second.tallies))
    for name, tally in zip(names, tallies, strict=True):
        if len(tally.hashes) > MOST_RECORDS:
            raise LimitError(
                f"{name} has over {MOST_RECORDS:,} values or combinations, which is the limit for "
                "one term. Round a number in the engine's frame, or use a coarser factor."
            )
    places = np.concatenate([first.witnesses[1], second.witnesses[1]])
    needed = np.isin(places, np.concatenate([tally.witness for tally in tallies]))
    rows = pa.concat_tables(from_ipc(survey.witnesses[0]) for survey in (first, second)).filter(
        needed
    )
    witnesses = to_ipc(rows.unify_dictionaries().combine_chunks()), places[needed]
    return _Survey(first.layout, tallies, witnesses, first.others + second.others)
