"""Fitting a plan to some of its rows, and pricing the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmcred._arrays import Bools, Floats, Ints
from glmcred._messages import counted
from glmcred.errors import DataError, ModelError
from glmcred.families.base import Family
from glmcred.fitting.result import Fit, fitted_of
from glmcred.fitting.tabulate import tabulate
from glmcred.formula.parse import parse_formula
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan, make_plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff


def with_formula(plan: Plan, text: str, table: Table) -> Plan:
    """A plan's options with another formula for the same response."""
    return replace(make_plan(parse_formula(text), plan.options, table), roles=plan.roles)


def flat_plan(plan: Plan) -> Plan:
    """One rate for all, on top of the plan's offsets, which no model deserves credit for."""
    formula = replace(plan.formula, intercept=True, terms=(), random=(), chains=(), smooths=())
    kept = ("family", "exposure", "weights", "offset", "offset_tariff", "missing", "repeats")
    options = Options(**{name: getattr(plan.options, name) for name in kept})
    return replace(plan, formula=formula, options=options)


def held_out_rows(portfolio: Portfolio, folds: int) -> Ints:
    """Each row's fold, at random but always the same."""
    rows = portfolio.observations
    if rows.count is not None or rows.singles is not None:
        raise ModelError(
            "Rows cannot be held out once they are summed. Pass a frame or a file of single rows."
        )
    fold: Ints = np.random.default_rng(0).permutation(len(rows)) % folds
    if len(rows) < folds or len(np.unique(fold[rows.rate != 0])) < 2:
        raise DataError(
            f"With {counted(len(rows), 'row')}, of which {np.count_nonzero(rows.rate):,} with "
            f"claims, the book is too small to hold rows out in {folds} folds."
        )
    return fold


def subset(portfolio: Portfolio, rows: Bools) -> Portfolio:
    """Some of a portfolio's rows."""
    kept = np.flatnonzero(rows)
    return Portfolio(portfolio.table.take(kept), portfolio.observations.take(kept), portfolio.roles)


def rates_of(fit: Fit, table: Table) -> Floats:
    """A fit's forecast for other rows: its tariff before any margin, grouping or control."""
    tariff = Tariff(tabulate(fitted_of(fit), {}, True, []))
    return tariff.predict(table, unseen="base", missing="base")


def deviance_of(family: Family, portfolio: Portfolio, rates: Floats) -> float:
    """Of some rows, at the rates forecast for them."""
    return family.deviance(portfolio.observations, family.link.predictor(rates), None)
