"""Tests of the smooth terms and multi-level factors of a penalised fit."""

from __future__ import annotations

from dataclasses import replace
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from glmcred.solvers.penalised.joint import JointFit
from glmcred.solvers.penalised.variance_search import add_or_drop_parts, scoring_step
from glmcred.solvers.penalised.working_model import Posterior
from glmcred.solvers.tolerances import GAINS


class TermTest(NamedTuple):
    """A restricted likelihood ratio, in the working model of the last pass."""

    df: int
    statistic: float
    pvalue: float


def term_tests(fit: JointFit, most: int) -> list[TermTest]:
    """For each smooth term and then each factor: it leaves, and the other variances adjust."""
    _, passes, start, _ = fit.first_stage(most, rough=False)
    shrinkage = replace(passes.shrinkage, least_gain=0 * passes.shrinkage.least_gain)
    model, owner = replace(start.model, shrinkage=shrinkage), shrinkage.owner
    whole = _peak(Posterior(model, start.variances), np.zeros(len(owner), dtype=bool))
    tests = []
    for number in [*range(len(fit.smooths)), *owner[fit.parts_of_terms()]]:
        out = owner == number
        without = whole
        if whole.variances[out].any():
            without = _peak(Posterior(model, np.where(out, 0.0, whole.variances)), out)
        statistic, lines = max(2 * (whole.value - without.value), 0.0), 0
        if number < len(fit.smooths) and fit.smooths[number].classic:
            # The straight lines of mgcv's terms have no variance, so they get Wald's statistic.
            span = fit.design.spans[number]
            free = np.flatnonzero((without.active >= span.start) & (without.active < span.stop))
            slopes, lines = without.mode.dense[without.active[free]], len(free)
            spread = without.covariance[np.ix_(free, free)]
            statistic += float(slopes @ np.linalg.solve(spread, slopes))
        parts = int(out.sum())
        if number in passes.shapes:
            # The likeliest shape is the best of a line and of bends, as if each had a variance.
            statistic, parts = statistic + 2 * passes.shapes[number].gain, parts + 2
        tests.append(TermTest(parts + lines, float(statistic), _tail(statistic, parts, lines)))
    return tests


def _peak(posterior: Posterior, out: np.ndarray) -> Posterior:
    tries = np.where(out, 0, 1)
    for _ in range(50):
        posterior, gain = scoring_step(posterior, tries, GAINS.rough)
        if gain < GAINS.rough:
            changed = add_or_drop_parts(posterior, tries, admit=True)
            if changed is None:
                break
            posterior = changed
    return posterior


def _tail(statistic: float, variances: int, lines: int) -> float:
    """The mixture of χ² for unrelated variances at zero. Related ones only make it cautious."""
    if statistic < 1e-5:
        return 1.0
    tails = (
        comb(variances, k) * chdtrc(k + lines, statistic) for k in range(not lines, variances + 1)
    )
    return float(sum(tails) / 2**variances)
