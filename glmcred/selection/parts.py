"""Cutting a fit's rows into parts, such as years, and fitting its terms to each."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Ints
from glmcred._messages import counted, quietly
from glmcred.assessment.holding_out import at_cost, portfolio_folds, subset
from glmcred.assessment.segments import segments
from glmcred.errors import DataError, GlmcredError, ModelError
from glmcred.fitting.api import solve
from glmcred.fitting.result import Fit
from glmcred.formula.variables import Variable
from glmcred.io.data import Data
from glmcred.methods.fitted import Fitted
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection.brief import columns_read, formula_text, ruled_columns
from glmcred.selection.given import given_rows
from glmcred.selection.plans import with_formula

_MOST_PARTS = 12
"""More lines than this cannot be told apart on a chart, and each part is too thin to say much."""


class Parts(NamedTuple):
    """Some parts of a book."""

    codes: Ints
    """By record."""
    names: list[str]
    description: str
    """Such as "each year"."""


def parts_of(fitted: Fitted, by: str | None, data: Data | None) -> Parts:
    """The values of a column or a term; or else two random halves."""
    portfolio = fitted.portfolio
    if portfolio.observations.singles is not None or portfolio.summed:
        raise ModelError(
            "An engine has summed this fit's rows, so they cannot be cut into parts. Fit a frame "
            "or a file of single rows."
        )
    if by is None:
        halves = portfolio_folds(fitted.plan, portfolio, 2)
        return Parts(halves.codes, ["half 1", "half 2"], f"two random halves by {halves.unit}")
    if not isinstance(by, str):
        raise ModelError(f"by is {by!r}; it must be the name of one column, such as 'year'.")
    known = data is None and portfolio.table.has(by)
    table = portfolio.table if known else given_rows(fitted, data, by)
    cut = segments(table, by, portfolio.observations.weight)
    names = [" / ".join(name) if isinstance(name, tuple) else str(name) for name in cut.names]
    if not 2 <= len(names) <= _MOST_PARTS:
        advice = f" Group them, as in by='band({by}, 4)'." * (len(names) > 1)
        raise DataError(
            f"{by} has {counted(len(names), 'value')} in the rows fitted, and stability needs "
            f"from 2 to {_MOST_PARTS}.{advice}"
        )
    if {"all", "exposure"} & set(names):  # These head the other columns of a term's table.
        names = [f"{by} {name}" for name in names]
    return Parts(cut.codes, names, f"each {by}")


def fit_parts(fitted: Fitted, parts: Parts) -> tuple[dict[int, Fit], list[str]]:
    """The fit of each part that can be fitted, and a note on each that cannot."""
    fits, notes = {}, []
    for number, name in enumerate(parts.names):
        rows = subset(fitted.portfolio, parts.codes == number)
        try:
            with quietly():
                fits[number] = solve(_plan_for(fitted.plan, rows), rows)
        except GlmcredError as error:
            notes.append(f"{name} is left out, since it cannot be fitted alone. {error}")
    if len(fits) < 2:
        raise DataError(" ".join(["Fewer than two parts of the book can be fitted.", *notes]))
    return fits, notes


def _plan_for(plan: Plan, part: Portfolio) -> Plan:
    """Without the terms and rules of any column that has one value in this part, as a year has."""
    table, formula, options = part.table, plan.formula, at_cost(plan).options
    names = {table.resolve(name) for name in formula.columns if table.has(name)}
    constant = {name for name in names if not np.ptp(table.labels(name).codes)}

    def varies(variables: Iterable[Variable]) -> bool:
        return not any(columns_read(variable, table) <= constant for variable in variables)

    def free(text: str) -> bool:
        return not ruled_columns(replace(options, constraints=[text], priors=None), constant)

    random = [at for at, spec in enumerate(formula.random) if varies(spec.group[-1:])]
    chains = (tuple(at for at in chain if at in random) for chain in formula.chains)
    formula = replace(
        formula,
        terms=tuple(filter(varies, formula.terms)),
        smooths=tuple(term for term in formula.smooths if varies(term.leaves)),
        chains=tuple(filter(None, chains)),
    )
    priors = options.priors
    if isinstance(priors, dict):
        priors = {name: prior for name, prior in priors.items() if free(name)} or None
    options = replace(
        options,
        control={},
        groups={},
        constraints=list(filter(free, options.constraints)),
        priors=priors,
        merge={name: levels for name, levels in options.merge.items() if free(name)},
        pool={name: least for name, least in options.pool.items() if free(name)},
    )
    return with_formula(replace(plan, options=options), formula_text(formula), table)
