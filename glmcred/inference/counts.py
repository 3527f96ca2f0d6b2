"""Checks of a claim-count model: its spread, its zeros, and its whole distribution.

Each score is made orthogonal to every row's own mean, so that errors in the fitted means cancel
to first order whatever method gave them. A term in each row's leverage corrects the second order.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from glmcred._arrays import Floats, group_sum
from glmcred.errors import ModelError
from glmcred.families import Binomial, Poisson, ZeroInflated
from glmcred.families.counts import not_counts
from glmcred.families.observations import Observations
from glmcred.fitting.result import Fit, fitted_of
from glmcred.inference.residuals import residuals, single_rows
from glmcred.inference.result import HypothesisTest, ratio_pvalue
from glmcred.linalg.matrix import DesignMatrix, Predictor
from glmcred.solvers.glm.plain import fit_plain, loglik_of

_MOST = 1000
"""The most rows that a table of counts may ask for."""


def overdispersion(fit: Fit) -> HypothesisTest:
    """Whether counts vary more than the fit allows.

    `ratio` is Pearson's χ² over the residual degrees of freedom. For the Poisson and binomial
    families, `statistic` is the one-sided score test against a mean that varies from row to row.

    Args:
        fit: A fit of claim counts, made in memory.

    Returns:
        The test, with Pearson's χ² as `observed` and its degrees of freedom as `expected`.
    """
    rows, family, eta = single_rows(fit, "this test"), fit.family, fitted_of(fit).solution.eta
    if family.measure != "count":
        raise ModelError(
            f"The {family.name} family is not for counts, and has a spread of its own, so it "
            "cannot be overdispersed. Check its quantile residuals instead."
        )
    result = HypothesisTest(
        test="Overdispersion: Pearson's χ² against its degrees of freedom",
        observed=float(np.sum(residuals(fit, "pearson") ** 2)),
        expected=fit.nobs - fit.edf,
    )
    if not isinstance(family, Poisson | Binomial):
        note = f"There is no score test for {family.name}: use likelihood_ratio or count_table."
        return replace(result, notes=(note,))

    mean = rows.volume * family.mean(eta, None)
    variance, information = mean, 2 * mean**2
    skew: Floats = np.ones(1)
    if isinstance(family, Binomial):
        chance = family.link.mean(eta)
        variance, skew = mean * (1 - chance), 1 - 2 * chance
        information = 2 * variance**2 * (1 - 1 / rows.volume).clip(0)
        if not information.any():
            raise ModelError("Rows of one trial each cannot be overdispersed.")
    error = rows.total - mean
    score = (
        np.sum(error**2 - variance - skew * error) + information @ _uncertainty(fit, variance) / 2
    )
    return _scored(result, float(score), information.sum())


def excess_zeros(fit: Fit) -> HypothesisTest:
    """Whether more rows have no claim than the fit expects. The test is one-sided.

    For the Poisson family it is a score test. For the others it is the likelihood ratio against
    the zero-inflated form, with the level relativities held as they are.

    Args:
        fit: A fit of claim counts, made in memory.

    Returns:
        The test, with the `observed` and `expected` numbers of rows that have no claim.
    """
    rows = _counts(fit)
    family, none = fit.family, rows.rate == 0
    chance = _probability(fit, 0)
    result = HypothesisTest(
        test="Excess zeros", observed=float(none.sum()), expected=float(chance.sum())
    )
    if family.has_zero_part:
        return replace(
            result, notes=(f"{family.name} fits the zeros itself, so there is no test.",)
        )
    if isinstance(family, Poisson):
        mean = rows.volume * np.exp(fitted_of(fit).solution.eta)
        score = np.sum(none - chance + chance * (rows.total - mean))
        score += (chance * mean**2) @ _uncertainty(fit, mean) / 2
        return _scored(result, score, np.sum(chance * (-np.expm1(-mean) - chance * mean)))

    plain = fitted_of(fit).method.conditional_regression(fitted_of(fit))
    intercept = Predictor(DesignMatrix.from_dense(np.ones((len(rows), 1))), np.ones(1))
    inflated = replace(plain, family=ZeroInflated(family), zero=intercept)
    without, within = (
        loglik_of(rows, fit_plain(r, 200, collapse=False)) for r in (plain, inflated)
    )
    statistic = max(2 * (within - without), 0.0)
    return replace(
        result,
        statistic=statistic,
        df=1,
        pvalue=ratio_pvalue(statistic, 1, boundary=True),
        notes=(f"A likelihood-ratio test against {inflated.family.name}, at its boundary.",),
    )


def count_table(fit: Fit, *, most: int | None = None) -> pd.DataFrame:
    """Compare the numbers of rows with 0, 1, 2, ... claims with those that the fit expects.

    Args:
        fit: A fit of claim counts, made in memory.
        most: The last line is for this many claims or more. By default it is the largest count
            seen, up to 10.

    Returns:
        One row per count, with the columns `observed`, `expected` and `ratio`.
    """
    rows = _counts(fit)
    claims = np.rint(rows.total)
    if most is None:
        most = int(np.clip(claims.max(), 1, 10))
    if isinstance(most, bool) or not isinstance(most, int | np.integer) or not 1 <= most <= _MOST:
        raise ModelError(f"most is {most!r}; it must be a whole number from 1 to {_MOST:,}.")
    expected = [float(_probability(fit, k).sum()) for k in range(most)]
    table = pd.DataFrame(
        {
            "observed": np.bincount(np.minimum(claims, most).astype(np.intp), minlength=most + 1),
            "expected": [*expected, max(len(rows) - sum(expected), 0.0)],
        },
        pd.Index([*map(str, range(most)), f"{most}+"], name="claims"),
    )
    return table.assign(ratio=table["observed"] / table["expected"])


def _counts(fit: Fit) -> Observations:
    rows = single_rows(fit, "counting claims")
    if not (hasattr(fit.family, "probability") and fit.family.has_likelihood):
        raise ModelError(
            f"This is for a distribution of claim counts, and the {fit.family.name} family is not "
            "one. Fit a family such as poisson or negative_binomial."
        )
    broken, what = not_counts(rows.total, np.inf)
    if broken.any():
        raise ModelError(f"This is for whole numbers of claims, and the response has {what}.")
    return rows


def _probability(fit: Fit, k: int) -> Floats:
    family: Any = fit.family
    solution = fitted_of(fit).solution
    return np.asarray(
        family.probability(k, fitted_of(fit).observations.volume, solution.eta, solution.zeta)
    )


def _uncertainty(fit: Fit, information: Floats) -> Floats:
    """Roughly, the variance of each row's fitted predictor, which is its leverage per information.

    Each term's degrees of freedom are shared among its levels by their credibility.
    """
    solution = fitted_of(fit).solution
    variances = np.full(len(information), solution.freedom / information.sum())
    for group, estimate in zip(fitted_of(fit).groups, solution.terms, strict=True):
        if not group.term.zero and estimate.freedom > 0 and estimate.z.any():
            by_level = group_sum(group.term.codes, information, group.term.size).clip(1e-300)
            shares = estimate.freedom * estimate.z / estimate.z.sum()
            variances += (shares / by_level).take(group.term.codes)
    return variances


def _scored(result: HypothesisTest, score: float, variance: float) -> HypothesisTest:
    statistic = float(score / np.sqrt(variance)) if variance > 0 else np.nan
    return replace(
        result,
        statistic=statistic,
        pvalue=float(ndtr(-statistic)),
        notes=("A one-sided score test; the statistic is standard normal under the fit.",),
    )
