"""Fitting each candidate to all the rows and to each fold, and pricing the rows held out."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import mul
from time import perf_counter
from typing import NamedTuple, TypeVar

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._messages import quietly
from glmcred.assessment.candidates import Candidate, SharedRows, Training
from glmcred.assessment.folds import Folds
from glmcred.assessment.holding_out import forecast
from glmcred.assessment.in_turn import InTurn, hierarchies
from glmcred.assessment.workers import cores, shared_out
from glmcred.errors import GlmcredError
from glmcred.fitting.result import Fit, fitted_of
from glmcred.fitting.unbounded import without_estimate
from glmcred.portfolio.plan import Plan
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff

logger = logging.getLogger(__name__)
T = TypeVar("T")

_MOST_WORKERS = 4
"""By default. Each needs its own copy of the columns that the models read."""
_WORTH_SHARING = 600_000
"""The rows times the fits, under which the work is done before another process has started."""


@dataclass(eq=False)
class Validated:
    """How one candidate fared."""

    fits: tuple[Fit, ...]
    tariff: Tariff
    seconds: float
    """The time of the fit to all the rows."""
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
    unpriced: Bools | None = None
    """The rows that `prices` has at about zero, for an ordinary level with no claims."""
    in_turn: dict[tuple[str, str], Alone | GlmcredError] = field(default_factory=dict)
    """By hierarchy and method: that hierarchy treated so, with the others as in this fit."""

    @property
    def converged(self) -> bool:
        return not self.unconverged and all(map(settled, self.fits))


class Alone(NamedTuple):
    held_out: Floats
    unconverged: list[str]


def settled(fit: Fit) -> bool:
    """Whether its prices converged. A level with no claims has its own rule, and its own note."""
    fitted = fitted_of(fit)
    stopped_by_level = fitted.solution.diverging is not None and bool(without_estimate(fitted))
    steps = max(map(len, fitted.solution.history.values()), default=0)
    return fitted.solution.converged or (stopped_by_level and steps < fitted.options.max_iter)


class _HeldOut(NamedTuple):
    rates: Floats
    unseen: int
    claimless: int
    converged: bool
    in_turn: dict[tuple[str, str], Alone | GlmcredError]


def _helpers_for(work: float, workers: int | None) -> int:
    """How many other processes should share this many rows times fits."""
    usual = min(cores(), _MOST_WORKERS) if work >= _WORTH_SHARING else 1
    return (workers or usual) - 1


def validate(
    candidates: Sequence[Candidate],
    rows: SharedRows,
    folds: Folds,
    workers: int | None,
) -> list[Validated | GlmcredError]:
    """Each candidate's result, or the error that stopped it."""
    jobs = [[(at, fold) for at in range(len(candidates))] for fold in range(len(folds.names))]
    count = len(candidates) * len(jobs)
    helpers = min(_helpers_for(len(rows.table) * count, workers), count)
    plans = [plan for candidate in candidates for plan in candidate.plans]
    read = rows.table.select(
        name for plan in plans for name in plan.columns if rows.table.has(name)
    )
    work = _FoldJobs(candidates, replace(rows, table=read), folds)

    def begun(job: tuple[int, int]) -> None:
        name, count = candidates[job[0]].name, len(folds.names)
        logger.info("Cross-validating %s: fold %s of %s", name, job[1] + 1, count)

    # Whole fits are too large to send back, so the helpers take only folds.
    with shared_out(work, jobs, helpers, begun) as finish:
        wholes = [_attempt(partial(_fit_whole, candidate, rows)) for candidate in candidates]
        parts = finish()
    return [
        _gathered(whole, [parts[at, fold] for fold in range(len(folds.names))], folds)
        for at, whole in enumerate(wholes)
    ]


def _attempt(step: Callable[[], T]) -> T | GlmcredError:
    try:
        return step()
    except GlmcredError as error:
        return error


@dataclass(eq=False)
class _FoldJobs:
    """Fits a candidate to a fold. Jobs come fold by fold, so the latest fold's rows are kept."""

    candidates: Sequence[Candidate]
    rows: SharedRows
    folds: Folds
    latest: tuple[int, Training, Table] | None = None

    def __call__(self, job: tuple[int, int]) -> _HeldOut | GlmcredError:
        (at, fold), rows, folds = job, self.rows, self.folds
        if self.latest is None or self.latest[0] != fold:
            held_out = rows.table.take(folds.codes == fold)
            self.latest = fold, Training(rows, folds.training(fold)), held_out
        name, tables = folds.names[fold], self.latest[1:]
        return _attempt(lambda: _hold_out(self.candidates[at], rows, name, *tables))


def _gathered(
    whole: Validated | GlmcredError, parts: Sequence[_HeldOut | GlmcredError], folds: Folds
) -> Validated | GlmcredError:
    if isinstance(whole, GlmcredError):
        return whole
    for fold, part in enumerate(parts):
        if isinstance(part, GlmcredError):
            return part
        whole.held_out[folds.codes == fold] = part.rates
        whole.unseen += part.unseen
        whole.claimless += part.claimless
        whole.unconverged += [] if part.converged else [folds.names[fold]]
        for key, alone in part.in_turn.items():
            total = whole.in_turn.setdefault(key, Alone(np.full(len(folds.codes), np.nan), []))
            if isinstance(alone, GlmcredError):
                whole.in_turn[key] = alone
            elif isinstance(total, Alone):
                total.held_out[folds.codes == fold] = alone.held_out
                total.unconverged.extend(alone.unconverged)
    return whole


def _fit_whole(candidate: Candidate, rows: SharedRows) -> Validated:
    # Whatever a fit or a product would warn of is among its notes, which the comparison repeats.
    with quietly():
        started = perf_counter()
        fits = candidate.fit(rows)
        seconds = perf_counter() - started
        tariff = reduce(mul, (fit.tariff for fit in fits))
        prices, _, unpriced = forecast(fits, rows.table)
    held_out = np.full(len(rows.table), np.nan)
    return Validated(fits, tariff, seconds, prices, held_out, unpriced=unpriced)


def _hold_out(
    candidate: Candidate, rows: SharedRows, fold: str, training: Training, held_out: Table
) -> _HeldOut:
    try:
        with quietly():
            fits = candidate.at_cost().fit(rows, training)
            mean = np.average(rows.observed[training.mask], weights=rows.volume[training.mask])
            rates, unseen, claimless = forecast(fits, held_out, float(mean))
    except GlmcredError as error:
        raise type(error)(f"With fold {fold} held out: {error}") from error

    contest = InTurn(fits[0], training.rules, held_out) if candidate.in_turn else None

    def alone(plan: Plan, chain: Sequence[int]) -> Alone:
        assert contest is not None
        with quietly():
            fit, prices = contest.forecast(plan, chain)
        return Alone(np.where(claimless, mean, prices), [] if settled(fit) else [fold])

    in_turn = {
        (factor, method): _attempt(partial(alone, plan, chain))
        for method, plan in candidate.in_turn.items()
        for factor, chain in hierarchies(plan.formula).items()
    }
    counts = int(np.sum(unseen & ~claimless)), int(claimless.sum())
    return _HeldOut(rates, *counts, all(map(settled, fits)), in_turn)
