"""Fitting a candidate to all the rows and to each fold, and pricing the rows held out."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from time import perf_counter

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._messages import quietly
from glmcred.assessment.candidates import Candidate, SharedRows
from glmcred.assessment.folds import Folds
from glmcred.errors import GlmcredError
from glmcred.fitting.result import Fit
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of, scorer_of
from glmcred.tariff.scoring import Quotes

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Validated:
    """How one candidate fared."""

    fits: tuple[Fit, ...]
    tariff: Tariff
    seconds: float
    """Of the fit to all the rows."""
    prices: Floats
    """That fit's rate for each row."""
    held_out: Floats
    """Each row's rate from the fit that did not see it; NaN for a row that only trains."""
    unseen: int = 0
    claimless: int = 0
    """The held-out rows priced by rule, for an ordinary level that is new or had no claims."""
    unconverged: list[str] = field(default_factory=list)
    """The folds whose fit did not converge."""

    @property
    def converged(self) -> bool:
        return not self.unconverged and all(fit.converged for fit in self.fits)


def validate(candidate: Candidate, rows: SharedRows, folds: Folds) -> Validated:
    """An error in a fold says which."""
    started = perf_counter()
    fits = candidate.fit(rows.table)
    seconds = perf_counter() - started
    with quietly():
        # A product warns of the levels that it cannot price, and says the same in its notes.
        tariff = reduce(mul, (fit.tariff for fit in fits))
    prices = _price(fits, rows.table)[0]
    result = Validated(fits, tariff, seconds, prices, np.full(len(rows.table), np.nan))
    for fold, name in enumerate(folds.names):
        logger.info(
            "Cross-validating %s: fold %s of %s", candidate.name, fold + 1, len(folds.names)
        )
        training, testing = folds.training(fold), folds.codes == fold
        try:
            fitted = candidate.at_cost().fit(rows.table.take(training))
            rates, unseen, claimless = _price(fitted, rows.table.take(testing))
        except GlmcredError as error:
            raise type(error)(f"With fold {name} held out: {error}") from error
        # Such a level's estimate is a price of zero, and one claim on it would swamp the rest.
        rates[claimless] = np.average(rows.observed[training], weights=rows.volume[training])
        result.held_out[testing] = rates
        result.unseen += int(np.sum(unseen & ~claimless))
        result.claimless += int(claimless.sum())
        if not all(fit.converged for fit in fitted):
            result.unconverged.append(name)
    return result


def _price(fits: tuple[Fit, ...], table: Table) -> tuple[Floats, Bools, Bools]:
    """The rates, and the rows with an ordinary level that is new, or has no finite estimate."""
    rates = np.ones(len(table))
    unseen, claimless = np.zeros((2, len(table)), dtype=bool)
    with quietly():
        # What pricing would warn of is counted here, or is among the notes of the whole fit.
        for fit in fits:
            quotes = Quotes(scorer_of(fit.tariff), table, unseen="nan")
            own = quotes.rates()
            if quotes.unpriced.any():
                unseen |= quotes.unpriced
                quotes = Quotes(scorer_of(fit.tariff), table, unseen="base")
                own = quotes.rates()
            rates *= own
            for term in model_of(fit.tariff).mean.terms:
                if term.flagged and not term.credibility:
                    claimless |= np.isin(quotes.entries(term), term.flagged)
    return rates, unseen, claimless
