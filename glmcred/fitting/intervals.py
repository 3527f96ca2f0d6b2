"""Profile-likelihood intervals for the variances and for the family's parameters."""

import numpy as np
import pandas as pd

from glmcred._messages import listing, warn
from glmcred.errors import ConvergenceWarning
from glmcred.methods.fitted import Fitted
from glmcred.solvers.likelihood.intervals import Limits
from glmcred.tariff.tables import normal_quantile


def variance_intervals(fitted: Fitted, alpha: float) -> pd.DataFrame:
    """Each variance, and the values that a likelihood-ratio test would not reject."""
    normal_quantile(alpha)  # Refuses a bad alpha even where there is no variance.
    return _table(fitted, fitted.variances, fitted.method.variance_limits(fitted, alpha))


def family_intervals(fitted: Fitted, alpha: float) -> pd.DataFrame:
    """Each parameter of the family that was estimated, with its profile-likelihood interval."""
    fitted.need_dispersion("an interval")
    normal_quantile(alpha)
    family = fitted.family
    estimates = pd.Series({name: family.parameters[name] for name in family.free}, dtype=float)
    limits = fitted.method.family_limits(fitted, alpha) if family.free else []
    return _table(fitted, estimates, limits)


def _table(fitted: Fitted, estimates: pd.Series, limits: list[Limits]) -> pd.DataFrame:
    lower, upper = np.reshape(limits, (-1, 2)).T
    if fitted.options.variance == "moments":
        # Such an estimate is not at the likelihood's peak, and its interval should still hold it.
        lower, upper = np.minimum(lower, estimates), np.maximum(upper, estimates)
    table = pd.DataFrame({"estimate": estimates, "lower": lower, "upper": upper})
    if len(failed := table.index[table.isna().any(axis=1)]):
        warn(
            f"The profile likelihood of {listing(failed)} could not be followed, so a limit is "
            "missing. Check that the fit has converged.",
            ConvergenceWarning,
        )
    return table
