"""What is to be fitted, and the rows of a table that it can use."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import FormulaError, ModelError
from glmcred.expressions.missing import filled, missing_test
from glmcred.expressions.source import typed_as
from glmcred.expressions.syntax import column_name, column_node, read_expression
from glmcred.formula.encoder import is_factor
from glmcred.formula.kinds import KINDS
from glmcred.formula.parse import Formula, bind_names, parse_formula
from glmcred.formula.variables import Variable
from glmcred.portfolio.capping import cap_amounts
from glmcred.portfolio.options import TARIFF_OFFSET, Options
from glmcred.portfolio.portfolio import Portfolio, load_portfolio
from glmcred.portfolio.screening import Roles
from glmcred.table.table import Table
from glmcred.tariff.core import model_of
from glmcred.tariff.entries import columns_read


@dataclass(frozen=True, eq=False)
class Plan:
    """What is to be fitted, with every expression checked, before any row is read."""

    formula: Formula
    zero: Formula | None
    options: Options
    roles: Roles

    @property
    def formulas(self) -> list[Formula]:
        """That of the mean, and that of any zero part."""
        return [self.formula, self.zero] if self.zero else [self.formula]

    @property
    def columns(self) -> list[str]:
        """Every column that the fit reads, as it is written."""
        return [*self.roles.columns, *(name for f in self.formulas for name in f.columns)]


def make_plan(formula: Formula, options: Options, columns: Table) -> Plan:
    """Check a formula and its options against the data's column names.

    Args:
        formula: The formula, as parsed.
        options: The options of the fit.
        columns: A table with the data's column names. Its rows are not read.

    Returns:
        The plan.
    """
    assert formula.response is not None
    response, zero = formula.response.expression, None
    if options.family.has_zero_part:
        zero = parse_formula("~ 1" if options.zero is None else options.zero, response=False)
    formula, *bound = bind_names([formula, zero] if zero else [formula], columns)
    zero = bound[0] if bound else None
    if formula.trials:
        options = _with_trials(formula.trials, options)
    exposure, weights, offset, repeats = (
        None if text is None else _role(text, columns)
        for text in (options.exposure, options.weights, options.offset, options.repeats)
    )
    if offset is not None:
        extra = Variable(f"offset({options.offset})", offset, KINDS["offset"])
        formula = replace(formula, offsets=(*formula.offsets, extra))
    if options.family.link.hazard and exposure is not None and not formula.trials:
        # Time at risk multiplies the frequency behind the chance of a claim, and not the chance.
        time = ast.Call(ast.Name("log"), [exposure], [])
        extra = Variable(f"offset(log({options.exposure}))", time, KINDS["offset"])
        formula, exposure = replace(formula, offsets=(*formula.offsets, extra)), None
    roles = Roles(response, exposure, weights, repeats)
    return Plan(formula, zero, options, roles)


def _with_trials(trials: str, options: Options) -> Options:
    if not options.family.link.bounded or options.exposure not in (None, trials):
        raise ModelError(
            "A response of cbind(successes, failures) gives the trials as the exposure. It needs "
            "family='binomial', and no other exposure."
        )
    return replace(options, exposure=trials)


def _role(text: str, table: Table) -> ast.expr:
    """A column's name, however it is spelt, or else an expression such as "days / 365"."""
    if table.has(text):
        return column_node(text)
    try:
        return read_expression(text)
    except FormulaError:
        if not set(text) & set("()[]."):
            table.resolve(text)
        raise


def read_variables(plan: Plan, table: Table) -> tuple[list[ast.expr], list[str]]:
    """Find what must have a value in each row.

    Args:
        plan: The plan.
        table: The rows, whose columns' kinds decide how a bare column is read.

    Returns:
        The expressions that the terms read as numbers, and the columns that they read as levels.
    """
    as_numbers, as_levels = [], []
    lenient = plan.options.missing == "level"
    for formula in plan.formulas:
        grouping = [variable for spec in formula.random for variable in spec.group]
        terms = [*formula.terms, *(term for spec in formula.random for term in spec.slopes)]
        others = [*formula.offsets, *(variable for term in terms for variable in term)]
        others += [leaf for smooth in formula.smooths for leaf in smooth.leaves]
        for position, variable in enumerate([*grouping, *others]):
            node, column = variable.expression, column_name(variable.expression)
            bare = column is not None and not variable.kind.computes
            if bare and (position < len(grouping) or is_factor(variable, table)):
                as_levels += [] if lenient else [str(column)]
            elif lenient and variable.kind.place != "offset":
                # Times 1, a date is a number like the 0 that stands in for a gap.
                number = typed_as(ast.BinOp(node, ast.Mult(), ast.Constant(1)), node)
                as_numbers.append(filled(number, missing_test(node), 0))
            else:
                as_numbers.append(node)
    return as_numbers, as_levels


def make_portfolio(plan: Plan, table: Table, summed: Floats | None = None) -> Portfolio:
    """Check the rows against a plan, and cap their claims if it says so.

    Args:
        plan: The plan.
        table: The data.
        summed: If an engine has counted equal rows, the number behind each row of the table.

    Returns:
        The rows that the fit uses.
    """
    columns = plan.columns
    if tariff := plan.options.offset_tariff:
        rates = tariff.predict(table, missing="nan" if plan.options.invalid == "drop" else "error")
        with np.errstate(divide="ignore"):
            table = table.with_column(TARIFF_OFFSET, np.log(rates))
        columns += columns_read(model_of(tariff))
    table = table.select(columns)
    as_numbers, as_levels = read_variables(plan, table) if len(table) else ([], [])
    portfolio = load_portfolio(
        table,
        plan.roles,
        plan.options.family,
        as_numbers=as_numbers,
        as_levels=as_levels,
        drop=plan.options.invalid == "drop",
        summed=summed,
    )
    return capped(plan, portfolio)


def capped(plan: Plan, portfolio: Portfolio) -> Portfolio:
    """The portfolio with its claims capped, if the plan has a cap."""
    options, rows = plan.options, portfolio.observations
    if options.cap is None:
        return portfolio
    rate, step = cap_amounts(rows.rate, rows.volume, rows.count, options.cap, options.family)
    observations = replace(rows, rate=rate, cache={})
    return replace(portfolio, observations=observations, adjustments=[step], uncapped=rows.rate)
