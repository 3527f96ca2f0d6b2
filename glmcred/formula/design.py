"""From terms to the design matrix, and the way back from coefficients to tables."""

from __future__ import annotations

import ast
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, add_up, combine
from glmcred._limits import DENSE_ENTRIES, DESIGN_COLUMNS
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.learning import learn
from glmcred.formula.contrasts import coding, pieces
from glmcred.formula.encoder import CodedFactor, CodedNumber, Encoder, is_factor
from glmcred.formula.parse import Formula, FormulaTerm, term_name
from glmcred.linalg.matrix import DesignMatrix, Panel, Predictor, independent_columns, packed


@dataclass(frozen=True, eq=False)
class Block:
    """One term's columns. Its table has an entry for each combination of levels that occurs."""

    name: str
    factors: list[CodedFactor]
    numbers: list[CodedNumber]
    entry_of_cell: Ints
    levels: list[Ints]
    """For each factor, its code in each entry."""
    coding: Floats
    """Entries × the columns that code them."""
    curves: list[tuple[int, ...]]
    """The coding is repeated for each of these products: one column of each number."""
    start: int

    def columns(self, curve: int) -> slice:
        """Where one curve's coefficients stand among all the columns, aliased ones included."""
        width = self.coding.shape[1]
        return slice(self.start + curve * width, self.start + (curve + 1) * width)

    @property
    def span(self) -> slice:
        return slice(self.start, self.columns(len(self.curves) - 1).stop)

    def values(self, curve: int) -> Floats:
        """By row, the product of numbers that one curve's effects multiply."""
        parts = [n.columns[at] for n, at in zip(self.numbers, self.curves[curve], strict=True)]
        product_: Floats = prod(parts[1:], start=parts[0])
        return product_


@dataclass(frozen=True, eq=False)
class Design:
    intercept: bool
    blocks: list[Block]
    offsets: list[str]
    names: list[str]
    """Of all the columns."""
    kept: Ints
    """The columns that are not aliased, which are the solver's."""
    centres: Floats
    """What was taken off each kept column for the solver's sake, and so went into the intercept."""
    predictor: Predictor

    @property
    def aliased(self) -> list[str]:
        return [self.names[at] for at in np.setdiff1d(np.arange(len(self.names)), self.kept)]

    def expand(self, values: Floats) -> Floats:
        """From the solver's coefficients, along the first axis, to all the named columns."""
        result = np.zeros((len(self.names), *values.shape[1:]))
        result[self.kept] = values
        if self.intercept:
            result[0] -= self.centres @ values
        return result

    def contract(self, rows: Floats) -> Floats:
        """Linear functions of the named coefficients, as functions of the solver's."""
        return rows[:, self.kept] - (np.outer(rows[:, 0], self.centres) if self.intercept else 0)


def build_design(formula: Formula, encoder: Encoder) -> Design:
    table, rows = encoder.table, len(encoder.table)
    terms = [*formula.terms, *_missing_terms(formula, encoder)]
    kinds = {v.key: is_factor(v, table) for term in terms for v in term}
    factors = {v.key: encoder.factor(v) for term in terms for v in term if kinds[v.key]}
    cell, by_cell = combine(
        [coded.codes for coded in factors.values()], [c.size for c in factors.values()], rows
    )
    cell_codes = dict(zip(factors, by_cell, strict=True))
    cells = len(by_cell[0]) if by_cell else 1

    names = ["Intercept"] * formula.intercept
    covered: dict[frozenset[str], set[frozenset[str]]] = defaultdict(set)
    if formula.intercept:
        covered[frozenset()].add(frozenset())
    blocks = []
    for term in terms:
        keys = [v.key for v in term if kinds[v.key]]
        own = {v.key: encoder.number(v) for v in term if not kinds[v.key]}
        _check_size(term, [factors[key] for key in keys], list(own.values()), len(names), rows)
        entry, levels = combine(
            [cell_codes[k] for k in keys], [factors[k].size for k in keys], cells
        )
        matrix, suffixes = _code(
            pieces(keys, covered[frozenset(own)]), factors, dict(zip(keys, levels, strict=True))
        )
        curves = list(product(*(range(n.number.width) for n in own.values())))
        blocks.append(
            Block(
                term_name(term),
                [factors[key] for key in keys],
                list(own.values()),
                entry,
                levels,
                matrix,
                curves,
                len(names),
            )
        )
        for curve, suffix in product(curves, suffixes):
            at = zip(own.items(), curve, strict=True)
            shown = suffix | {key: f"[{i}]" if n.number.basis else "" for (key, n), i in at}
            names.append(":".join(v.name + shown[v.key] for v in term if v.key in shown))

    matrix_, centres = _assemble(formula.intercept, blocks, cell, cells, len(names))
    gram = matrix_.sandwich(None)
    kept = independent_columns(gram, np.diag(gram) + 1e-6 * rows * centres**2)
    if not len(kept):
        raise FormulaError("The formula has no intercept and no ordinary term: nothing to fit.")
    if len(kept) < len(names):
        matrix_ = matrix_.keep(kept)
    constant = np.eye(1, len(kept))[0]
    if not formula.intercept:
        constant = np.linalg.solve(
            gram[np.ix_(kept, kept)], matrix_.transpose_matvec(np.ones(rows))
        )
    offsets = [encoder.expression(variable) for variable in formula.offsets]
    offset = add_up([numbers(node, table) for node in offsets]) if offsets else None
    return Design(
        formula.intercept,
        blocks,
        [ast.unparse(node) for node in offsets],
        names,
        kept,
        centres[kept],
        Predictor(matrix_, constant, offset),
    )


def _missing_terms(formula: Formula, encoder: Encoder) -> list[FormulaTerm]:
    """A term such as is_missing(x) for each number that some rows lack, unless it is written."""
    slopes = [slope for spec in formula.random for slope in spec.slopes]
    ordinary = [v for term in (*formula.terms, *slopes) for v in term]
    coded = [encoder.number(v) for v in ordinary if not is_factor(v, encoder.table)]
    # A smooth term has already asked the encoder for the inputs that it takes as numbers.
    inputs = [leaf.key for smooth in formula.smooths for leaf in smooth.leaves]
    coded += [encoder.numbers[key] for key in inputs if key in encoder.numbers]
    found = {c.indicator.key: c.indicator for c in coded if c.indicator}
    written = {
        replace(term[0], expression=learn(term[0].expression, encoder.table, encoder.count)).key
        for term in formula.terms
        if found and len(term) == 1
    }
    return [(variable,) for key, variable in found.items() if key not in written]


def _check_size(
    term: FormulaTerm, factors: list[CodedFactor], own: list[CodedNumber], so_far: int, rows: int
) -> None:
    curves = prod(number.number.width for number in own)
    columns = curves * prod(max(coded.size, 2) for coded in factors)
    if so_far + columns > DESIGN_COLUMNS:
        name = term_name(term)
        advice = f"make it a random term: (1 | {name})" if factors else "use fewer terms"
        raise LimitError(
            f"{name} has {columns:,} levels or columns, which takes the design past its limit of "
            f"{DESIGN_COLUMNS:,} columns. If it is a multi-level factor, {advice}."
        )
    if own and rows * curves > DENSE_ENTRIES:
        raise LimitError(f"{term_name(term)} has too many columns for {rows:,} rows. Use bands.")


def _code(
    codings: list[dict[str, bool]], factors: dict[str, CodedFactor], levels: dict[str, Ints]
) -> tuple[Floats, list[dict[str, str]]]:
    """Entries × columns, and for each column the suffix of each factor that it involves."""
    entries = len(next(iter(levels.values()))) if levels else 1
    parts: list[Floats] = [np.zeros((entries, 0))]
    suffixes = []
    for piece in codings:
        matrix: Floats = np.ones((entries, 1))
        shown: list[dict[str, str]] = [{}]
        for key, full in piece.items():
            own, names = coding(factors[key], full)
            width = len(names) * len(shown)
            matrix = (own[levels[key]][:, :, None] * matrix[:, None, :]).reshape(entries, width)
            shown = [earlier | {key: name} for name in names for earlier in shown]
        parts.append(matrix)
        suffixes += shown
    return np.hstack(parts), suffixes


def _assemble(
    intercept: bool, blocks: list[Block], cell: Ints, cells: int, width: int
) -> tuple[DesignMatrix, Floats]:
    crossed = None
    plain = [(b, curve) for b in blocks if not b.factors for curve in range(len(b.curves))]
    if len(plain) * len(cell) > DENSE_ENTRIES:
        raise LimitError(f"{len(plain)} numeric columns are too many for {len(cell):,} rows.")
    dense_at = np.array([block.start + curve for block, curve in plain], dtype=np.intp)
    dense, centres = np.empty((len(plain), len(cell))), np.zeros(width)
    for row, at, (block, curve) in zip(dense, dense_at, plain, strict=True):
        values = block.values(curve)
        # Centred columns keep the normal equations well conditioned, whatever their origin.
        centres[at] = values.mean() if intercept else 0.0
        np.subtract(values, centres[at], out=row)
    panels = [Panel(np.zeros(cells, np.intp), np.arange(1), np.ones((1, 1)))] * intercept
    for block in blocks:
        if not block.numbers:
            panels.append(Panel(block.entry_of_cell, np.arange(width)[block.span], block.coding))
        elif block.factors:
            rows = sparse.csr_array(block.coding)[block.entry_of_cell[cell]]
            for curve in range(len(block.curves)):
                data = rows.data * np.repeat(block.values(curve), np.diff(rows.indptr))
                layout = (data, rows.indices + block.columns(curve).start, rows.indptr)
                part = sparse.csr_array(layout, shape=(len(cell), width))
                crossed = part if crossed is None else crossed + part
    return DesignMatrix(cell, cells, width, packed(panels), dense, dense_at, crossed), centres
