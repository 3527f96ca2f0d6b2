"""A fit as a statsmodels result."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd

from glmcred._limits import DENSE_ENTRIES
from glmcred.errors import LimitError, ModelError
from glmcred.families.base import Family
from glmcred.fitting.result import Fit, fitted_of
from glmcred.fitting.tabulate import named_estimates
from glmcred.methods.fitted import Fitted


def to_statsmodels(fit: Fit) -> Any:
    """The GLM of the ordinary terms, with the levels' effects as offset, at this fit's estimates.

    Parameters, their names and their covariance are the fit's. For a plain GLM and the textbook
    iteration they are also what statsmodels finds with `result.model.fit()`. Other methods'
    estimates are not those of a GLM with a known offset, so a refit would move them.
    """
    try:
        import statsmodels.api as sm
    except ImportError as error:
        raise ImportError(
            "to_statsmodels needs statsmodels: install glmcred[statsmodels]."
        ) from error

    fitted = fitted_of(fit)
    rows, family = fitted.single_rows("statsmodels"), fitted.solution.family
    theirs = _their_family(sm.families, family)
    design, coefficients, covariance = named_estimates(fitted.problem, fitted.shown)[0]
    exog = _columns(fitted)
    response = ast.unparse(fitted.portfolio.roles.response)
    endog: Any = pd.Series(rows.rate, exog.index, name=response)
    volume: dict[str, Any] = {}
    if family.link.bounded and np.any(rows.volume != 1):
        endog = pd.DataFrame({response: rows.total, "rest": rows.volume - rows.total}, exog.index)
    elif family.measure == "count" and family.link.multiplicative:
        endog, volume = endog * rows.volume, {"exposure": rows.volume.copy()}
    elif not family.link.bounded:
        volume = {"var_weights": rows.volume.copy()}
    offset = fitted.method.conditional_regression(fitted).mean.offset
    model = sm.GLM(endog, exog, theirs, offset=None if offset is None else offset.copy(), **volume)

    dispersion = float(fit.dispersion)
    with np.errstate(all="ignore"):
        result = model.fit(start_params=coefficients[design.kept], maxiter=0, scale=dispersion)
    kept = covariance[np.ix_(design.kept, design.kept)]
    result._results.normalized_cov_params = kept / dispersion
    result._results.converged = fit.converged
    return result


def _their_family(families: Any, family: Family) -> Any:
    log, parameters = families.links.Log(), family.parameters
    makers = {
        "poisson": families.Poisson,
        "binomial": families.Binomial,
        "quasi_poisson": families.Poisson,
        "cloglog": lambda: families.Binomial(families.links.CLogLog()),
        "gaussian": families.Gaussian,
        "gamma": lambda: families.Gamma(log),
        "inverse_gaussian": lambda: families.InverseGaussian(log),
        "tweedie": lambda: families.Tweedie(log, var_power=parameters["power"]),
        "negative_binomial": lambda: families.NegativeBinomial(alpha=1 / parameters["theta"]),
    }
    if family.name not in makers:
        raise ModelError(
            f"statsmodels has no GLM of the {family.name} family. Those it has are "
            f"{', '.join(makers)}."
        )
    return makers[family.name]()


def _columns(fitted: Fitted) -> pd.DataFrame:
    """The design matrix as the parameters' names describe it, without the solver's centring."""
    design, matrix = fitted.problem.design, fitted.problem.design.predictor.design
    if matrix.rows * matrix.width > DENSE_ENTRIES:
        raise LimitError(
            f"statsmodels needs the design in full, and {matrix.rows:,} rows by {matrix.width:,} "
            "columns are too many. Fit a sample, or sum the rows by cell first."
        )
    names = [design.names[at] for at in design.kept]
    return pd.DataFrame(design.named_columns().T, fitted.portfolio.table.index, names, copy=False)
