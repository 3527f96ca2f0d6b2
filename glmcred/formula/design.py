"""From terms to the design matrix, and the way back from coefficients to tables."""

from __future__ import annotations

import ast
from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, add_up, combine
from glmcred._lazy import cached_property
from glmcred._limits import DENSE_ENTRIES, DESIGN_COLUMNS
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.evaluate import numbers
from glmcred.formula.contrasts import code_piece, is_plain, pieces
from glmcred.formula.encoder import CodedFactor, CodedNumber, Encoder, is_factor
from glmcred.formula.notices import notices
from glmcred.formula.parse import Formula, FormulaTerm, term_name
from glmcred.linalg.aliasing import without_aliased
from glmcred.linalg.matrix import DesignMatrix, Panel, Predictor, packed, quick_form

_NOTHING = "The formula has no intercept and no ordinary term: nothing to fit."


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

    @cached_property
    def quick_coding(self) -> Any:
        """The coding for products: a sparse matrix if the term is large."""
        return quick_form(self.coding)

    def variances(self, covariance: Floats) -> Floats:
        """The variance of each entry's effect, given the covariance of one curve's coefficients."""
        coding = self.quick_coding
        if not sparse.issparse(coding):
            return np.asarray(np.sum((coding @ covariance) * coding, axis=1))
        if np.diff(coding.indptr).max() <= 1:
            return np.asarray((coding * coding) @ np.diag(covariance))
        return np.asarray((coding * (coding @ covariance)).sum(axis=1))

    @property
    def span(self) -> slice:
        """Where all the term's coefficients stand."""
        return slice(self.start, self.columns(len(self.curves) - 1).stop)

    def values(self, curve: int) -> Floats:
        """By row, the product of numbers that one curve's effects multiply."""
        parts = [n.columns[at] for n, at in zip(self.numbers, self.curves[curve], strict=True)]
        product_: Floats = prod(parts[1:], start=parts[0])
        return product_


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's ordinary terms as columns, under their names and as the solver has them."""

    intercept: bool
    blocks: list[Block]
    offsets: list[str]
    names: list[str]
    """Of all the columns."""
    kept: Ints
    """The columns that are not aliased, which are the solver's."""
    predictor: Predictor
    mix: Any
    """A sparse matrix, named columns × the solver's. It makes the solver's columns from the named
    ones, by centring them and by taking from one that is nearly aliased what others explain."""
    undetermined: Floats | None = None
    """Named coefficients that give 0 in every row of the data, if any column is aliased. A quote
    for which they do not is one whose price the data cannot determine."""

    @property
    def aliased(self) -> list[str]:
        """The names of the columns that earlier ones explain."""
        return [self.names[at] for at in np.setdiff1d(np.arange(len(self.names)), self.kept)]

    def expand(self, values: Floats) -> Floats:
        """From the solver's coefficients, along the first axis, to all the named columns."""
        return np.asarray(self.mix @ values)

    def expand_covariance(self, covariance: Floats) -> Floats:
        """From the covariance of the solver's coefficients to that of all the named ones."""
        # Most named coefficients are the solver's own, which spares a large design two products.
        positions = np.zeros(len(self.names), dtype=np.intp)
        positions[self.kept] = np.arange(len(self.kept))
        mixed = np.setdiff1d(
            np.arange(len(positions)), self.kept[np.diff(self.mix.indptr)[self.kept] == 1]
        )
        whole = len(self.kept) == len(self.names)
        result = (
            covariance.copy()
            if whole
            else covariance.take(positions, axis=0).take(positions, axis=1)
        )
        result[:, mixed] = self.expand((self.mix[mixed] @ covariance).T)
        result[mixed] = result[:, mixed].T
        return result

    def contract(self, rows: Floats) -> Floats:
        """Linear functions of the named coefficients, as functions of the solver's."""
        return np.asarray(rows @ self.mix)

    def named_columns(self) -> Floats:
        """The columns that are not aliased, as the formula writes them: columns × rows."""
        matrix = self.predictor.design
        back = np.linalg.inv(self.mix[self.kept].toarray())
        values = np.empty((matrix.width, matrix.rows))
        for column, coefficients in zip(values, back.T, strict=True):
            column[:] = matrix.matvec(coefficients)
        return values


def build_design(formula: Formula, encoder: Encoder) -> Design:
    """Build the columns of a formula's ordinary terms, and drop those that are aliased.

    Args:
        formula: The formula.
        encoder: The training data, and what has been learnt from them so far.

    Returns:
        The design.
    """
    table, rows = encoder.table, len(encoder.table)
    terms = [*formula.terms, *_missing_terms(formula, encoder)]
    variables = {variable.key: variable for term in terms for variable in term}
    factors = {key: encoder.factor(v) for key, v in variables.items() if is_factor(v, table)}
    _check_entries(terms, factors, encoder)
    cell, by_cell = combine(
        [coded.codes for coded in factors.values()], [c.size for c in factors.values()], rows
    )
    cells = len(by_cell[0]) if by_cell else 1
    cell_codes = dict(zip(factors, by_cell, strict=True))
    blocks, names = _blocks(formula.intercept, terms, encoder, cell_codes, cells)
    if not names:
        raise FormulaError(_NOTHING)
    encoder.findings += [f for f in notices(formula, encoder) if f not in encoder.findings]

    whole, centres = assemble(formula.intercept, blocks, cell, cells, len(names))
    reduced = without_aliased(whole, centres)
    matrix, kept = reduced.matrix, reduced.kept
    if not len(kept):
        raise FormulaError(_NOTHING)
    centring = sparse.eye_array(len(names), format="csr") - sparse.csr_array(
        (centres, np.arange(len(names)), [0, *[len(names)] * len(names)])
    )
    mix = sparse.csr_array(centring @ reduced.mix)
    mix.eliminate_zeros()
    constant = np.eye(1, len(kept))[0]
    if not formula.intercept:
        ones = matrix.transpose_matvec(np.ones(rows))
        wide = matrix.wide is not None
        constant = (
            matrix.bordered(None).solve(ones)
            if wide
            else np.linalg.solve(matrix.sandwich(None), ones)
        )
    offsets = [encoder.expression(variable) for variable in formula.offsets]
    offset = add_up([numbers(node, table) for node in offsets]) if offsets else None
    return Design(
        formula.intercept,
        blocks,
        [ast.unparse(node) for node in offsets],
        names,
        kept,
        Predictor(matrix, constant, offset),
        mix,
        None if reduced.undetermined is None else centring @ reduced.undetermined,
    )


def _blocks(
    intercept: bool,
    terms: list[FormulaTerm],
    encoder: Encoder,
    cell_codes: dict[str, Ints],
    cells: int,
) -> tuple[list[Block], list[str]]:
    """Each term's block, and the names of all the columns."""
    names, blocks = ["Intercept"] * intercept, []
    covered: dict[frozenset[str], set[frozenset[str]]] = defaultdict(set)
    if intercept:
        covered[frozenset()].add(frozenset())
    # Combinations that do not occur are named, to be reported as aliased, if there is room.
    every = (
        sum(
            prod(
                encoder.factors[v.key].size
                if v.key in cell_codes
                else encoder.number(v).number.width
                for v in term
            )
            for term in terms
        )
        <= DESIGN_COLUMNS
    )
    for term in terms:
        factors = {v.key: encoder.factors[v.key] for v in term if v.key in cell_codes}
        term_numbers = {v.key: encoder.number(v) for v in term if v.key not in cell_codes}
        sizes = [coded.size for coded in factors.values()]
        entry, levels = combine([cell_codes[key] for key in factors], sizes, cells)
        entries, widths = (
            len(levels[0]) if levels else 1,
            [n.number.width for n in term_numbers.values()],
        )
        occurring = entries if all(map(is_plain, factors.values())) else prod(sizes)
        _check_columns(term, bool(factors), occurring * prod(widths), len(names))
        parts, suffixes = [], []
        for piece in pieces(list(factors), covered[frozenset(term_numbers)]):
            coded = [(factors[key], full) for key, full in piece.items()]
            codes = [levels[list(factors).index(key)] for key in piece]
            part, shown = code_piece(coded, codes, entries, every)
            parts.append(part)
            suffixes += [dict(zip(piece, each, strict=True)) for each in shown]
        coding = parts[0] if len(parts) == 1 else np.hstack([np.zeros((entries, 0)), *parts])
        curves = list(product(*map(range, widths)))
        inputs = list(factors.values()), list(term_numbers.values())
        blocks.append(Block(term_name(term), *inputs, entry, levels, coding, curves, len(names)))
        for curve, suffix in product(curves, suffixes):
            at = zip(term_numbers.items(), curve, strict=True)
            suffix = suffix | {key: f"[{i}]" if n.number.basis else "" for (key, n), i in at}
            names.append(":".join(v.name + suffix[v.key] for v in term if v.key in suffix))
    return blocks, names


def _missing_terms(formula: Formula, encoder: Encoder) -> list[FormulaTerm]:
    """A term such as is_missing(x) for each number that some rows lack, unless it is written."""
    slopes = [slope for spec in formula.random for slope in spec.slopes]
    ordinary = [v for term in (*formula.terms, *slopes) for v in term]
    coded = [encoder.number(v) for v in ordinary if not is_factor(v, encoder.table)]
    # A smooth term has already asked the encoder for the inputs that it takes as numbers.
    inputs = [leaf.key for smooth in formula.smooths for leaf in smooth.leaves]
    coded += [encoder.numbers[key] for key in inputs if key in encoder.numbers]
    indicators = {c.indicator.name: c.indicator for c in coded if c.indicator}
    for (variable,) in (term for term in formula.terms if indicators and len(term) == 1):
        if is_factor(variable, encoder.table):
            # It may be that very condition, or have a level for those rows, as band(x, 5) has.
            factor = encoder.factor(variable).factor
            indicators.pop(factor.expression, None)
            if factor.missing and not factor.merged:
                indicators.pop(factor.missing, None)
    return [(variable,) for variable in indicators.values()]


def _check_columns(term: FormulaTerm, has_levels: bool, columns: int, so_far: int) -> None:
    if so_far + columns > DESIGN_COLUMNS:
        name = term_name(term)
        advice = (
            f"If it is a multi-level factor, make it a random term: (1 | {name})."
            if has_levels
            else "Use fewer terms."
        )
        raise LimitError(
            f"{name} has {columns:,} levels or columns, which takes the design past its limit of "
            f"{DESIGN_COLUMNS:,} columns. {advice}"
        )


def _check_entries(
    terms: list[FormulaTerm], factors: dict[str, CodedFactor], encoder: Encoder
) -> None:
    """Refuse numeric columns that would not fit in memory, before any of them is built."""
    rows, total = len(encoder.table), 0
    for term in terms:
        widths = [encoder.number(v).number.width for v in term if v.key not in factors]
        contrasts = [factors[v.key] for v in term if v.key in factors]
        if widths:
            total += prod(widths) * prod(1 if is_plain(c) else c.size for c in contrasts)
        if total * rows > DENSE_ENTRIES:
            raise LimitError(
                f"{term_name(term)} brings the numeric columns to {total:,}, which is too many "
                f"for {rows:,} rows: the limit is {DENSE_ENTRIES:,} values. Use bands or s()."
            )


def assemble(
    intercept: bool, blocks: list[Block], cell: Ints, cells: int, width: int
) -> tuple[DesignMatrix, Floats]:
    """The matrix of all the named columns, and what was taken off each to centre it."""
    crossed = None
    plain = [(b, curve) for b in blocks if not b.factors for curve in range(len(b.curves))]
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
            rows = sparse.csr_array(block.quick_coding)[block.entry_of_cell[cell]]
            for curve in range(len(block.curves)):
                data = rows.data * np.repeat(block.values(curve), np.diff(rows.indptr))
                layout = (data, rows.indices + block.columns(curve).start, rows.indptr)
                part = sparse.csr_array(layout, shape=(len(cell), width))
                crossed = part if crossed is None else crossed + part
    return DesignMatrix(cell, cells, width, packed(panels), dense, dense_at, crossed), centres
