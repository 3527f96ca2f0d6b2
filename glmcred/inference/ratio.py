"""The likelihood-ratio test, and the comparisons that it refuses."""

from __future__ import annotations

import numpy as np

from glmcred._messages import warn
from glmcred.errors import ConvergenceWarning, ModelError, ModelWarning
from glmcred.fitting.result import Fit, fitted_of
from glmcred.inference.nesting import gap_between, spans
from glmcred.inference.result import HypothesisTest, ratio_pvalue
from glmcred.methods.clustered import clusters_of
from glmcred.methods.tails import tail_of

_MEASURES = {"count": "counts", "ratio": "rates", "total": "totals"}


def likelihood_ratio(smaller: Fit, larger: Fit) -> HypothesisTest:
    """Test a fit against a larger one that it is nested in.

    Where the smaller lacks a variance, or has a simpler family, it lies on a boundary of the
    larger, and the p-value allows for that. Fits whose likelihoods cannot be compared, or that are
    not nested, raise ModelError with the reason.

    Args:
        smaller: The fit with fewer terms, or the simpler family.
        larger: The fit that it is a special case of, on the same rows.

    Returns:
        The test, with its `statistic`, `df` and `pvalue`.
    """
    for fit in (smaller, larger):
        _check_maximised(fit)
        check_unrestricted(fit)
        fitted_of(fit).need_dispersion("a test")
    _check_same_data(smaller, larger)
    statistic = 2 * (larger.loglik - smaller.loglik) + _coding_difference(smaller, larger)
    df, boundaries = gap_between(smaller, larger)
    if df <= 0:
        raise ModelError("The two models are the same, so there is nothing to test.")

    notes = []
    if boundaries:
        mixture = f"an even mixture of χ² on {df - 1} and {df} degrees of freedom"
        notes.append(f"The smaller model is on a boundary, so the p-value is from {mixture}.")
    if boundaries > 1:
        notes.append("Several parameters are on the boundary, so it is an upper bound.")
    doubt = None
    if not (fitted_of(smaller).solution.converged and fitted_of(larger).solution.converged):
        doubt = "A fit has not converged, so the test may be wrong."
    elif statistic < -0.01:
        doubt = "The larger model is the less likely, so it has stopped at a local optimum."
    if doubt:
        notes.append(doubt)
        warn(doubt, ConvergenceWarning)
    tail = tail_of(fitted_of(larger)) if larger.loglik_kind == "marginal" else None
    if tail and tail.exceeds(2) and larger.family.link.multiplicative:
        notes.append(
            "The claims are heavier-tailed than the family, so the p-value is too small. Use "
            "drop_one, which allows for that."
        )
        warn(notes[-1], ModelWarning)
    statistic = max(statistic, 0.0)
    return HypothesisTest(
        test="Likelihood-ratio test",
        statistic=statistic,
        df=df,
        pvalue=ratio_pvalue(statistic, df, boundary=boundaries > 0),
        notes=tuple(notes),
    )


def check_unrestricted(fit: Fit) -> None:
    if fitted_of(fit).problem.regression.restrictions.any:
        raise ModelError(
            "Under constraints or priors the statistic has no χ² distribution. Test the terms on "
            "fits without them."
        )


def _check_maximised(fit: Fit) -> None:
    options = fitted_of(fit).options
    if fitted_of(fit).problem.smooths:
        raise ModelError(
            "A fit with smooth terms is penalised, so its likelihood ratio has no χ² distribution. "
            "Use drop_one, or compare the two fits by cross-validation."
        )
    if clusters_of(fitted_of(fit)):
        raise ModelError(
            "Rows that share a cluster are not independent, so the likelihood ratio has no χ² "
            "distribution. Use drop_one, whose tests allow for the clusters."
        )
    if not fit.family.has_likelihood:
        raise ModelError(f"The {fit.family.name} family has no likelihood. Use drop_one.")
    if fit.loglik_kind == "conditional":
        raise ModelError(
            f"The likelihood of method={fit.method!r} is conditional on its level relativities, so "
            "it cannot be compared with another. Refit with method='laplace', or use drop_one."
        )
    if fit.loglik_kind == "restricted" and options.variance == "moments":
        raise ModelError(
            "Moment estimates do not maximise a likelihood. Refit with variance='ml' or 'reml'."
        )


def _check_same_data(smaller: Fit, larger: Fit) -> None:
    if smaller.nobs != larger.nobs:
        raise ModelError(
            f"The fits are of different rows: {smaller.nobs:,} and {larger.nobs:,}. A missing "
            "value in one model's columns can cause this. Fit both to the same rows."
        )
    one, other = (fitted_of(fit).problem.regression.observations for fit in (smaller, larger))
    if len(one) != len(other):
        raise ModelError(
            "An engine has summed the rows of the two fits into different cells, so their nesting "
            "cannot be checked. Use drop_one on the larger fit."
        )
    for what, a, b in (("volumes", one.volume, other.volume), ("responses", one.rate, other.rate)):
        if not np.allclose(a, b, rtol=1e-10, atol=0):
            raise ModelError(
                f"The fits have different {what}, or rows in another order, so their likelihoods "
                "are of different data."
            )
    first, second = smaller.family, larger.family
    if first.measure != second.measure:
        raise ModelError(
            f"The {first.name} likelihood is of {_MEASURES[first.measure]} and the {second.name} "
            f"likelihood of {_MEASURES[second.measure]}, so they cannot be compared."
        )


def _coding_difference(smaller: Fit, larger: Fit) -> float:
    """What makes two restricted likelihoods comparable: they depend on the columns' units."""
    restricted = [fit.loglik_kind == "restricted" for fit in (smaller, larger)]
    if not any(restricted):
        return 0.0
    advice = "Refit with variance='ml'."
    if not all(restricted):
        raise ModelError(f"Only one of the likelihoods is restricted (REML). {advice}")
    small, large = (fitted_of(fit).problem.regression.mean for fit in (smaller, larger))
    if not (spans(small, large) and spans(large, small)):
        raise ModelError(
            f"REML likelihoods of different ordinary terms cannot be compared. {advice}"
        )
    ones = np.ones(small.design.rows)
    logdets = [np.linalg.slogdet(mean.design.sandwich(ones))[1] for mean in (small, large)]
    return float(logdets[1] - logdets[0])
