"""A formula and its options, bound to a portfolio."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from functools import cached_property

from glmcred._limits import DENSE_ENTRIES
from glmcred.data.portfolio import Portfolio, load_portfolio
from glmcred.data.screening import Roles
from glmcred.data.table import Table
from glmcred.errors import DataError, FormulaError, LimitError
from glmcred.families.observations import Observations
from glmcred.fitting.capping import cap_amounts
from glmcred.fitting.merging import Merger
from glmcred.fitting.options import Options, choose_method
from glmcred.fitting.rules import Rules, read_rules
from glmcred.formula.design import Design, build_design
from glmcred.formula.groups import Group, build_group
from glmcred.formula.learning import Learner, is_factor
from glmcred.formula.parse import Formula, parse_formula
from glmcred.formula.syntax import column_name, column_node, parse_expression
from glmcred.formula.variables import Variable
from glmcred.solvers.effects import Effects
from glmcred.solvers.elimination import Pattern
from glmcred.solvers.regression import Regression
from glmcred.solvers.threads import one_thread
from glmcred.tariff.model import Adjustment


@dataclass(frozen=True, eq=False)
class Plan:
    """What is to be fitted, with every expression checked, before any row is read."""

    formula: Formula
    zero: Formula | None
    options: Options
    method: str
    roles: Roles

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, self.zero] if self.zero else [self.formula]

    @property
    def columns(self) -> list[str]:
        return [*self.roles.columns, *(name for f in self.formulas for name in f.columns)]


@dataclass(frozen=True, eq=False)
class Problem:
    plan: Plan
    portfolio: Portfolio
    learner: Learner
    design: Design
    zero_design: Design | None
    groups: list[Group]
    """Empty under method="pooled"."""
    regression: Regression
    rules: Rules
    adjustments: list[Adjustment]
    """What was done to the data and its levels before the fit."""
    doubts: list[str]
    """What looked like a slip in the options, though it did not stop the fit."""

    @cached_property
    def pattern(self) -> Pattern:
        """The algebra of all the random terms together."""
        effects = Effects([group.term for group in self.groups])
        if effects.size * self.regression.mean.design.width > DENSE_ENTRIES / 4:
            raise LimitError(
                f"{effects.size:,} random effects and {len(self.design.names):,} columns are too "
                "many to solve together. Use method='iterative'."
            )
        return Pattern(effects)


def make_plan(formula: Formula, options: Options, columns: Table) -> Plan:
    """`columns` is a table with the data's column names; its rows are not read."""
    assert formula.response is not None
    response, zero = formula.response.expression, None
    if options.family.has_zero_part:
        zero = parse_formula("~ 1" if options.zero is None else options.zero, response=False)
        if zero.random:
            raise FormulaError("The zero part takes ordinary terms only, and no random term.")
    exposure, weights, offset = (
        None if text is None else _role(text, columns)
        for text in (options.exposure, options.weights, options.offset)
    )
    if offset is not None:
        extra = Variable(f"offset({options.offset})", offset, "offset")
        formula = replace(formula, offsets=(*formula.offsets, extra))
    roles = Roles(response, exposure, weights)
    return Plan(formula, zero, options, choose_method(formula, options), roles)


def _role(text: str, table: Table) -> ast.expr:
    """A column's name, however it is spelt, or else an expression such as "days / 365"."""
    if table.has(text):
        return column_node(text)
    try:
        return parse_expression(text)
    except FormulaError:
        if not set(text) & set("()[]."):
            table.resolve(text)
        raise


def read_variables(plan: Plan, table: Table) -> tuple[list[ast.expr], list[str]]:
    """The expressions that the terms read as numbers, and the columns they read as levels."""
    as_numbers, as_levels = [], []
    for formula in plan.formulas:
        grouping = [variable for spec in formula.random for variable in spec.group]
        slopes = [term for spec in formula.random for term in spec.slopes]
        others = [*formula.offsets, *(v for term in (*formula.terms, *slopes) for v in term)]
        for position, variable in enumerate([*grouping, *others]):
            column = column_name(variable.expression)
            plain = column is not None and variable.maker in (None, "C")
            if plain and (position < len(grouping) or is_factor(variable, table)):
                as_levels.append(str(column))
            else:
                as_numbers.append(variable.expression)
    return as_numbers, as_levels


def make_portfolio(plan: Plan, table: Table) -> Portfolio:
    table = table.select(plan.columns)
    as_numbers, as_levels = read_variables(plan, table) if len(table) else ([], [])
    portfolio = load_portfolio(
        table,
        plan.roles,
        plan.options.family,
        as_numbers=as_numbers,
        as_levels=as_levels,
        drop=plan.options.invalid == "drop",
    )
    if plan.options.cap is None:
        return portfolio
    rows = portfolio.observations
    rate, step = cap_amounts(rows.rate, rows.volume, None, plan.options.cap, plan.options.family)
    return replace(portfolio, observations=Observations(rate, rows.volume), adjustments=[step])


@one_thread()
def make_problem(plan: Plan, portfolio: Portfolio) -> Problem:
    options, observations = plan.options, portfolio.observations
    family, rate = options.family, observations.rate
    if family.link != "identity" and (
        not rate.any() or (family.link == "logit" and rate.min() == 1)
    ):
        raise DataError(
            f"The response {ast.unparse(portfolio.roles.response)} is {rate[0]:g} in every row, "
            "so there is nothing to fit."
        )
    merger = Merger(options.merge, options.pool)
    learner = Learner(portfolio.table, observations.weight, portfolio.count, options.base, merger)
    design = build_design(plan.formula, learner)
    zero = build_design(plan.zero, learner) if plan.zero else None
    specs = () if plan.method == "pooled" else plan.formula.random
    groups = [build_group(spec, learner) for spec in specs]
    multi_level = [variable.name for spec in plan.formula.random for variable in spec.group]
    merger.check_used(set(multi_level))
    rules = read_rules(options, design, portfolio.table, multi_level)
    regression = Regression(
        family,
        observations,
        design.predictor,
        zero.predictor if zero else None,
        rules.restrictions(),
    )
    steps = [*portfolio.adjustments, *merger.steps, *rules.steps]
    return Problem(
        plan, portfolio, learner, design, zero, groups, regression, rules, steps, merger.doubts
    )
