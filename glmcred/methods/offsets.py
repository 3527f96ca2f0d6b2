"""The two usual slips with an offset: forgetting its log, and giving the exposure twice."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import Finding
from glmcred.errors import DataError, ModelWarning
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.formula.design import Design
from glmcred.methods.problem import Problem

_BEYOND_ANY_LOG = 30.0
"""The log of ten million million, which is more than any amount of money or exposure."""
_OVERFLOW = 700.0


def check_offsets(problem: Problem) -> None:
    """Refuse an offset that cannot be on the scale of a log or a logit."""
    if problem.regression.family.link.additive:
        return
    for design in filter(None, (problem.design, problem.zero_design)):
        if design.predictor.offset is not None and _unlogged(design.predictor.offset):
            name, values = max(_offsets(problem, design), key=lambda pair: np.abs(pair[1]).max())
            raise DataError(
                f"The offset {name} runs from {values.min():,.6g} to {values.max():,.6g}, and the "
                f"rate is multiplied by exp(offset). Did you mean log({name})?"
            )


def of_repeated_exposure(problem: Problem) -> Iterator[Finding]:
    """Warn of an offset that rises one for one with the log of the exposure."""
    exposure, table = problem.portfolio.roles.exposure, problem.portfolio.table
    if exposure is None or not problem.design.offsets:
        return
    # An engine's cells keep the exposure's columns only if a term, such as the offset, reads them.
    link = problem.regression.family.link
    if not link.multiplicative or not all(map(table.has, columns_of(exposure))):
        return
    with np.errstate(all="ignore"):
        logs = np.log(numbers(exposure, table))
    if not np.isfinite(logs).all():
        return
    for name, values in _offsets(problem, problem.design):
        if _rises_with(values, logs):
            yield Finding(
                f"The offset {name} already holds the log of the exposure, so the exposure counts "
                "twice and short policies are underpriced. Give it as exposure or as an offset, "
                "and not as both.",
                ModelWarning,
            )


def _offsets(problem: Problem, design: Design) -> Iterator[tuple[str, Floats]]:
    for text in design.offsets:
        yield text, numbers(parse_expression(text), problem.portfolio.table)


def _unlogged(offset: Floats) -> bool:
    low, high = float(offset.min()), float(offset.max())
    return abs(high) > _OVERFLOW or min(high, high - low) > _BEYOND_ANY_LOG


def _rises_with(values: Floats, logs: Floats) -> bool:
    """Whether the slope of `values` on `logs` is clearly near 1, as it is for expected claims."""
    if np.ptp(logs) < 1e-9:
        return bool(abs(logs[0]) > 1e-9 and np.allclose(values, logs))
    logs, values = logs - logs.mean(), values - values.mean()
    slope = values @ logs / (logs @ logs)
    error = np.sqrt(np.mean((values - slope * logs) ** 2) / (logs @ logs))
    return bool(abs(slope - 1) + 2 * error < 0.2)
