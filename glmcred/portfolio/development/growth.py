"""The exponential growth of a rate, from totals that may be zero."""

import numpy as np

from glmcred._arrays import Floats

_STEEPEST = 3.0  # A log rate a year: twentyfold growth is no trend, so the search stops there.


def log_growth(totals: Floats, bases: Floats, years: Floats) -> float:
    """The yearly rise in log(totals / bases), by a Poisson regression; NaN if there is none.

    The regression makes the fitted totals' mean date equal to the observed one.
    """
    from scipy.optimize import brentq  # slow to import, and few books are developed this way

    if not totals.sum() > 0 or (bases > 0).sum() < 2:
        return np.nan
    centred = years - totals @ years / totals.sum()

    def mean_date(slope: float) -> float:
        return float(bases * np.exp(slope * centred) @ centred)

    if not mean_date(-_STEEPEST) < 0 < mean_date(_STEEPEST):
        return np.nan
    return float(brentq(mean_date, -_STEEPEST, _STEEPEST, xtol=1e-14))


def weighted_slope(times: Floats, values: Floats, weights: Floats) -> float:
    """Of a line by weighted least squares. It is 0 unless two values have some weight."""
    if (known := (weights > 0) & ~np.isnan(values)).sum() < 2:
        return 0.0
    centred = times[known] - np.average(times[known], weights=weights[known])
    return float((weights * values)[known] @ centred / (weights[known] @ centred**2))
