"""What is to be fitted, and the rows of a table that it can use."""

from __future__ import annotations

import ast
import re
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
from glmcred.table.table import Table, case_matters
from glmcred.tariff.basis import peril_column
from glmcred.tariff.core import model_of
from glmcred.tariff.entries import columns_read

_CLIENT = "client|customer|cust|insured|(policy)?holder|household|account|member|kunde|klant"
_POLICY = "policy|pol|police|polis|polizza|poliza|contract|contrat|vertrag|id"
_NUMBER = "(id|no|nr|nbr|num|number|numero|nummer|key|ref|code)?"


@dataclass(frozen=True, eq=False)
class Plan:
    """What is to be fitted, with every expression checked, before any row is read."""

    formula: Formula
    zero: Formula | None
    options: Options
    roles: Roles
    cluster: tuple[str, ...] = ()
    """The columns whose values together name a row's cluster."""
    case_matters: bool = False
    """Whether two of the data's columns differ only in case or spacing."""

    @property
    def formulas(self) -> list[Formula]:
        """That of the mean, and that of any zero part."""
        return [self.formula, self.zero] if self.zero else [self.formula]

    @property
    def columns(self) -> list[str]:
        """Every column that the fit reads, as it is written."""
        terms = (name for formula in self.formulas for name in formula.columns)
        return [*self.roles.columns, *terms, *self.cluster]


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
    cluster = _cluster_columns(options.cluster, columns)
    return Plan(formula, zero, options, roles, cluster, case_matters(columns))


def _cluster_columns(text: str | None, table: Table) -> tuple[str, ...]:
    """A column's name, or several joined by colons."""
    if text is None:
        return ()
    names = [text] if table.has(text) else [name.strip() for name in text.split(":")]
    return tuple(map(table.resolve, names))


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
    columns, given = plan.columns, table if summed is None else None
    if tariff := plan.options.offset_tariff:
        rates = tariff.predict(table, missing="nan" if plan.options.invalid == "drop" else "error")
        with np.errstate(divide="ignore"):
            table = table.with_column(TARIFF_OFFSET, np.log(rates))
        columns += columns_read(model_of(tariff))
    if summed is not None:  # An engine does not keep clusters apart.
        columns = [name for name in columns if name not in plan.cluster or table.has(name)]
    keys = [] if plan.cluster or summed is not None else _likely_keys(table, columns)
    table = table.select([*columns, *keys, *peril_column(table)])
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
    return capped(plan, replace(portfolio, keys=keys, given=given))


def _likely_keys(table: Table, used: list[str]) -> list[str]:
    """The unused columns that are named like a client's or a policy's number, clients first."""
    used, names = [table.resolve(name) for name in used if table.has(name)], list(table.columns)
    folded = {name: re.sub(r"[\W_]", "", name.lower()) for name in names if names.count(name) == 1}
    return [
        name
        for key in (_CLIENT, _POLICY)
        for name, text in folded.items()
        if name not in used and re.fullmatch(f"{_NUMBER}({key}){_NUMBER}", text)
    ]


def capped(plan: Plan, portfolio: Portfolio) -> Portfolio:
    """The portfolio with its claims capped, if the plan has a cap."""
    options, rows = plan.options, portfolio.observations
    if options.cap is None:
        return portfolio
    rate, step = cap_amounts(rows.rate, rows.volume, rows.count, options.cap, options.family)
    observations = replace(rows, rate=rate, cache={})
    return replace(portfolio, observations=observations, adjustments=[step], uncapped=rows.rate)
