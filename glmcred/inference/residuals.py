"""Residuals of the fitted rows, given the level relativities."""

from __future__ import annotations

from typing import get_args

import numpy as np
from scipy.special import ndtri

from glmcred._arrays import Floats
from glmcred._messages import check_choice
from glmcred.errors import ModelError
from glmcred.families.base import ExponentialDispersion, Family
from glmcred.families.observations import Observations
from glmcred.fitting.result import Fit, Residual, fitted_of


def single_rows(fit: Fit, purpose: str) -> Observations:
    """The fitted rows, whose distribution is the family's at the solution's predictors."""
    return fitted_of(fit).single_rows(purpose)


def quantile_residuals(
    family: Family, rows: Observations, eta: Floats, zeta: Floats | None, seed: int
) -> Floats:
    """Each row's normal quantile, drawn at random across any jump in its distribution."""
    below, upto = family.cdf(rows, eta, zeta)
    uniform = below + np.random.default_rng(seed).random(len(rows)) * (upto - below)
    # Past about 8 standard deviations a probability rounds to 1, and its quantile to infinity.
    return np.asarray(ndtri(uniform.clip(1e-300, 1 - 2.0**-53)))


def residuals(fit: Fit, kind: Residual = "deviance", seed: int = 0) -> Floats:
    """One residual for each fitted row, in order.

    "response" is the observed rate less the fitted one. "pearson" and "deviance" are at unit
    dispersion, as in R and statsmodels. "quantile" residuals are standard normal under the
    model; `seed` sets their randomisation where the response is discrete.
    """
    check_choice("kind", kind, get_args(Residual))
    rows, solution = single_rows(fit, "residuals"), fitted_of(fit).solution
    family, eta, zeta = solution.family, solution.eta, solution.zeta
    if kind == "quantile":
        fitted_of(fit).need_dispersion("quantile residuals")
        return quantile_residuals(fit.family, rows, eta, zeta, seed)

    variance: Floats
    if isinstance(family, ExponentialDispersion):
        mean = family.mean(eta, zeta)
        variance = family.unit_variance(mean) / rows.volume
    else:
        mean, variance = family.moments(rows.volume, eta, zeta)
    error = rows.rate - mean
    if kind == "response":
        # A hurdle's level relativities scale its volume, and this takes them out again.
        return error * (rows.volume / fitted_of(fit).problem.regression.observations.volume)
    if kind == "deviance":
        return np.asarray(np.sign(error) * np.sqrt(family.deviances(rows, eta, zeta).clip(0)))
    if not np.all(np.isfinite(variance)):
        raise ModelError(
            f"The fitted {family.name} distribution has no finite variance, so it has no Pearson "
            "residuals. Use kind='quantile'."
        )
    return np.divide(error, np.sqrt(variance), out=np.zeros(len(rows)), where=error != 0)
