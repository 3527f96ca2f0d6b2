"""Fitting each candidate to all the rows and to each fold, and pricing the rows held out."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from time import thread_time
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._messages import quietly
from glmcred.assessment.candidates import Candidate, SharedRows
from glmcred.assessment.folds import Folds
from glmcred.errors import GlmcredError
from glmcred.fitting.result import Fit, before_control
from glmcred.linalg.threads import one_thread
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of, scorer_of
from glmcred.tariff.scoring import Quotes

logger = logging.getLogger(__name__)

_MOST_WORKERS = 4
"""Each fit that runs needs its own memory, and past a few they mostly wait for the interpreter."""


@dataclass(eq=False)
class Validated:
    """How one candidate fared."""

    fits: tuple[Fit, ...]
    tariff: Tariff
    seconds: float
    """The processor time of the fit to all the rows."""
    prices: Floats
    """That fit's rate for each row."""
    held_out: Floats
    """Each row's rate from the fit that did not see it; NaN for a row that only trains."""
    unseen: int = 0
    """The held-out rows priced by rule, for an ordinary level that training had not seen."""
    claimless: int = 0
    """The held-out rows priced by rule, for an ordinary level with no claims in training."""
    unconverged: list[str] = field(default_factory=list)
    """The folds whose fit did not converge."""

    @property
    def converged(self) -> bool:
        return not self.unconverged and all(fit.converged for fit in self.fits)


class _HeldOut(NamedTuple):
    rates: Floats
    unseen: int
    claimless: int
    converged: bool


def validate(
    candidates: Sequence[Candidate], rows: SharedRows, folds: Folds, workers: int | None
) -> list[Validated | GlmcredError]:
    """Each candidate's result, or the error that stopped it. The fits run side by side."""
    pool = ThreadPoolExecutor(workers or min(_cores(), _MOST_WORKERS), "glmcred-compare")
    try:
        # With BLAS held to one thread throughout, no result depends on what runs beside it.
        with one_thread():
            # The elaborate methods come last and take longest, so they start first.
            jobs = [
                (
                    pool.submit(_fit_whole, candidate, rows),
                    [
                        pool.submit(_hold_out, candidate, rows, folds, fold)
                        for fold in range(len(folds.names))
                    ],
                )
                for candidate in reversed(candidates)
            ]
            return [_gathered(whole, parts, folds) for whole, parts in jobs][::-1]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _gathered(
    whole: Future[Validated], parts: Sequence[Future[_HeldOut]], folds: Folds
) -> Validated | GlmcredError:
    try:
        result = whole.result()
        for fold, part in enumerate(parts):
            found = part.result()
            result.held_out[folds.codes == fold] = found.rates
            result.unseen += found.unseen
            result.claimless += found.claimless
            result.unconverged += [] if found.converged else [folds.names[fold]]
    except GlmcredError as error:
        for part in parts:
            if not part.cancel():
                part.exception()  # Waits, so that no fit outlives the comparison.
        return error
    return result


def _fit_whole(candidate: Candidate, rows: SharedRows) -> Validated:
    # Whatever a fit or a product would warn of is among its notes, which the comparison repeats.
    with quietly():
        started = thread_time()
        fits = candidate.fit(rows)
        seconds = thread_time() - started
        tariff = reduce(mul, (fit.tariff for fit in fits))
        prices = _price(fits, rows.table)[0]
    return Validated(fits, tariff, seconds, prices, np.full(len(rows.table), np.nan))


def _hold_out(candidate: Candidate, rows: SharedRows, folds: Folds, fold: int) -> _HeldOut:
    logger.info("Cross-validating %s: fold %s of %s", candidate.name, fold + 1, len(folds.names))
    training = folds.training(fold)
    try:
        with quietly():
            fits = candidate.at_cost().fit(rows, training)
            rates, unseen, claimless = _price(fits, rows.table.take(folds.codes == fold))
    except GlmcredError as error:
        raise type(error)(f"With fold {folds.names[fold]} held out: {error}") from error
    # Such a level's estimate is a price of zero, and one claim on it would swamp the rest.
    rates[claimless] = np.average(rows.observed[training], weights=rows.volume[training])
    converged = all(fit.converged for fit in fits)
    return _HeldOut(rates, int(np.sum(unseen & ~claimless)), int(claimless.sum()), converged)


def _price(fits: tuple[Fit, ...], table: Table) -> tuple[Floats, Bools, Bools]:
    """The rates, and the rows with an ordinary level that is new, or has no finite estimate."""
    rates = np.ones(len(table))
    unseen, claimless = np.zeros((2, len(table)), dtype=bool)
    for fit in fits:
        # A row is priced in its own year, where the tariff for deployment has a fixed one.
        tariff = before_control(fit)
        quotes = Quotes(scorer_of(tariff), table, unseen="nan", spelling=False)
        own = quotes.rates()
        if quotes.unpriced.any():
            unseen |= quotes.unpriced
            quotes = Quotes(scorer_of(tariff), table, unseen="base", spelling=False)
            own = quotes.rates()
        rates *= own
        for term in model_of(tariff).mean.terms:
            if term.flagged and not term.credibility:
                claimless |= np.isin(quotes.entries(term), term.flagged)
    return rates, unseen, claimless
