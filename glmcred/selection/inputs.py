"""The variables that a search works with: what each column is, and which can interact."""

from __future__ import annotations

import ast
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Ints
from glmcred.errors import GlmcredError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import column_name, columns_of
from glmcred.families.base import Family
from glmcred.formula.parse import Formula
from glmcred.formula.smooths.build import SmoothBuilder
from glmcred.formula.variables import Variable, column_variable
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection.brief import columns_read
from glmcred.selection.suspects import Suspicion, is_summed_by_cell, of_identifier, of_leak
from glmcred.table.table import Table


class Examined(NamedTuple):
    """A candidate. A number with two values, such as a flag, counts as a factor."""

    is_number: bool
    distinct: int
    suspicion: Suspicion | None = None


def examine(
    variable: Variable, builder: SmoothBuilder, portfolio: Portfolio, family: Family
) -> Examined:
    """Find what kind of term a bare column can have, and whether it should have any."""
    encoder, rows = builder.encoder, portfolio.observations
    name, values = encoder.table.resolve(variable.name), None
    if _reads(portfolio.roles.response, name, encoder.table):
        return Examined(False, 2, Suspicion(f"{name} is the response itself", True))
    if builder.is_number(variable):
        by_row = numbers(encoder.expression(variable), encoder.table)
        by_row = by_row[~np.isnan(by_row)]
        if len(by_row) and ((by_row > by_row.min()) & (by_row < by_row.max())).any():
            values = builder.values(variable, variable)
    distinct = encoder.factor(variable).size if values is None else len(values.distinct)
    summed = is_summed_by_cell(rows, family.measure == "count")
    suspicion = of_identifier(name, distinct, rows.rows, values, summed)
    if not (suspicion or summed):
        suspicion = of_leak(name, _cells(variable, builder, values is not None), rows)
    if not suspicion and _reads(portfolio.roles.exposure, name, encoder.table):
        suspicion = Suspicion(f"{name} is also the exposure, which a claim can change", False)
    return Examined(values is not None, distinct, suspicion)


def _reads(role: ast.expr | None, name: str, table: Table) -> bool:
    return role is not None and name in map(table.resolve, filter(table.has, columns_of(role)))


def _cells(variable: Variable, builder: SmoothBuilder, is_number: bool) -> Ints:
    encoder = builder.encoder
    if not is_number:
        return encoder.factor(variable).codes
    values, indicator = builder.values(variable, variable), encoder.number(variable).indicator
    # A most common value, such as a cost of 0, must not share its cell with its neighbours.
    common = values.common(0.05, 4)
    cell = values.axis(values.chosen(40, common)).cell + len(common) + 1
    cell[common] = 1 + np.arange(len(common))
    by_row: Ints = cell[values.codes]
    return by_row * (encoder.factor(indicator).codes == 0) if indicator else by_row


def interacting(formula: Formula, builder: SmoothBuilder) -> list[Variable]:
    """The numbers, factors and maps of a formula that can be one side of an interaction."""
    variables = [spec.group[0] for spec in formula.random if len(spec.group) == 1]
    variables += [variable for term in formula.terms for variable in term]
    for term in formula.smooths:
        variables += (
            [term] if term.kind.name == "geo" else [*term.inputs, *term.named_inputs.values()]
        )
    usable: dict[frozenset[str], Variable] = {}
    for variable in variables:
        name = column_name(variable.expression)
        if variable.kind.name not in ("", "C", "geo") and name is not None:
            # A band or a spline of a column interacts as the column itself.
            variable = column_variable(name)
        try:
            builder.margin(variable, variable)
        except GlmcredError:
            continue
        key = columns_read(variable, builder.encoder.table)
        usable.setdefault(key | {"geo("} if variable.kind.name == "geo" else key, variable)
    return list(usable.values())


def joined_columns(formula: Formula, table: Table) -> list[frozenset[str]]:
    """For each term, the columns that it reads. Those that share a term interact already."""
    terms = [*formula.terms, *((own,) for own in formula.smooths)]
    terms += [(*spec.group, *slope) for spec in formula.random for slope in ((), *spec.slopes)]
    return [frozenset().union(*(columns_read(own, table) for own in term)) for term in terms]
