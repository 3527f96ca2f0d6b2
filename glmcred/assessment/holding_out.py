"""Fitting to some rows and pricing the others: the rules that every cross-validation shares.

A cluster stays in one fold. A search is repeated, so that held-out rows choose no term. A forecast
has no margin, and a level without claims in training is priced at the mean.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._messages import counted, quietly
from glmcred.assessment.folds import Folds, make_folds
from glmcred.errors import DataError, ModelError
from glmcred.families.base import Family
from glmcred.fitting.api import solve
from glmcred.fitting.result import Fit, before_control, fitted_of
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.table.table import Table
from glmcred.tariff.core import model_of, scorer_of
from glmcred.tariff.scoring import Quotes

Fitter = Callable[[Plan, Portfolio], Fit]


class Forecast(NamedTuple):
    """By row."""

    rates: Floats
    unseen: Bools
    """Whether it has an ordinary level that the fit never saw, and is priced at the base level."""
    claimless: Bools
    """Whether it has an ordinary level with no finite estimate."""


class HeldOutRates(NamedTuple):
    """A portfolio's rates, each from a fit that did not see its row."""

    rates: Floats
    """NaN for a row that was never held out."""
    unit: str
    """What stayed in one fold: "row", or the name of the cluster."""


def forecast(fits: Sequence[Fit], table: Table, mean: float | None = None) -> Forecast:
    """The product of some fits' rates. `mean` is the observed rate of the rows that they saw."""
    rates = np.ones(len(table))
    unseen, claimless = np.zeros((2, len(table)), dtype=bool)
    for fit in fits:
        # A row is priced in its own year, where the tariff for deployment has a fixed one.
        tariff = before_control(fit)
        quotes = Quotes(scorer_of(tariff), table, unseen="nan", spelling=False)
        part = quotes.rates()
        if quotes.unpriced.any():
            unseen |= quotes.unpriced
            quotes = Quotes(scorer_of(tariff), table, unseen="base", spelling=False)
            part = quotes.rates()
        rates *= part
        for term in model_of(tariff).mean.terms:
            if term.flagged and not term.credibility:
                claimless |= np.isin(quotes.entries(term), term.flagged)
    if mean is not None:
        # Such a level's estimate is a price of zero, and one claim on it would swamp the rest.
        rates[claimless] = mean
    return Forecast(rates, unseen, claimless)


def at_cost(plan: Plan) -> Plan:
    """Balanced to the observed total in place of a loss ratio, whose margin is no forecast."""
    if plan.options.loss_ratio is None:
        return plan
    return replace(plan, options=replace(plan.options, loss_ratio=None, balance=True))


def recipe_of(fit: Fit) -> tuple[Fitter, Plan]:
    """How to make a fit again from other rows: by its search, if one found it."""
    if fit.search:
        return fit.search.run, fit.search.plan
    return partial(solve, prices_only=True), fitted_of(fit).plan


def portfolio_folds(plan: Plan, portfolio: Portfolio, count: int) -> Folds:
    """Random folds that are always the same: those that `compare` makes by default."""
    rows = portfolio.observations
    if rows.count is not None or rows.singles is not None:
        raise ModelError(
            "Rows cannot be held out once they are summed. Pass a frame or a file of single rows."
        )
    folds = make_folds(portfolio.table, count, None, None, 0, plan.cluster)
    if len(np.unique(folds.codes[rows.rate != 0])) < 2:
        raise DataError(
            f"With {counted(len(rows), 'row')}, of which {np.count_nonzero(rows.rate):,} with "
            f"claims, the book is too small to hold rows out in {count} folds."
        )
    return folds


def subset(portfolio: Portfolio, rows: Bools) -> Portfolio:
    """Some of a portfolio's rows."""
    kept = np.flatnonzero(rows)
    observations = portfolio.observations.take(kept)
    count = None if portfolio.count is None else portfolio.count[kept]
    return Portfolio(portfolio.table.take(kept), observations, portfolio.roles, count=count)


@dataclass(eq=False)
class FoldFit:
    """A fit that did not see one fold, and its forecast of that fold."""

    fit: Fit
    rows: Bools
    test: Portfolio

    def __post_init__(self) -> None:
        self.rates, _, self.claimless = self._forecast(self.fit)

    def rates_of(self, rival: Fit) -> Floats:
        """The forecast of another fit to the same training rows."""
        return self._forecast(rival).rates

    def _forecast(self, fit: Fit) -> Forecast:
        seen = fitted_of(fit).portfolio.observations
        return forecast([fit], self.test.table, float(np.average(seen.rate, weights=seen.weight)))


def refits(fitter: Fitter, plan: Plan, portfolio: Portfolio, folds: Folds) -> Iterator[FoldFit]:
    """Hold each fold out in turn."""
    for number in range(len(folds.names)):
        rows = folds.codes == number
        fit = fitter(at_cost(plan), subset(portfolio, folds.training(number)))
        yield FoldFit(fit, rows, subset(portfolio, rows))


def held_out_rates(fit: Fit, count: int = 5) -> HeldOutRates:
    """Cross-validate a fit on its own rows."""
    fitted = fitted_of(fit)
    folds = portfolio_folds(fitted.plan, fitted.portfolio, count)
    rates = np.empty(len(folds.codes))
    with quietly():
        for fold in refits(*recipe_of(fit), fitted.portfolio, folds):
            rates[fold.rows] = fold.rates
    return HeldOutRates(rates, folds.unit)


def deviance_of(family: Family, portfolio: Portfolio, rates: Floats) -> float:
    """Of some rows, at the rates forecast for them."""
    return family.deviance(portfolio.observations, family.link.predictor(rates), None)
