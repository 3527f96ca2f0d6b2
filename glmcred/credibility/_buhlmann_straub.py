"""The Bühlmann and Bühlmann-Straub models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import check_choice
from glmcred.credibility._experience import Experience, read_experience
from glmcred.credibility._options import finite, non_negative
from glmcred.credibility._reml import intercept_variances, require_scatter
from glmcred.credibility.result import Credibility, truncate
from glmcred.errors import ModelError
from glmcred.io.data import Data
from glmcred.solvers.credibility.moments import TierExperience, moment_variances

Estimator = Literal["unbiased", "iterative", "reml"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BuhlmannStraub(Credibility):
    """`table` holds `weight`, `mean`, `z`, `premium`, and the premium's mean squared error.

    `mse` includes the error of an estimated collective, whose own is `collective_mse`.
    `mse_inhomogeneous`, `(1 - z) * between`, takes the collective as known.
    """

    collective_mse: float

    def _recentred(self, collective: float, error: float) -> Self:
        """The same model about another collective, whose mean squared error is `error`."""
        table = self.table.copy()
        rest = 1 - table["z"]
        table["premium"] = table["z"] * table["mean"].fillna(0) + rest * collective
        table["mse"] = table["mse_inhomogeneous"] + rest**2 * error
        return replace(self, table=table, collective=collective, collective_mse=error)


def buhlmann_straub(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    weight: str | None = None,
    estimator: Estimator = "unbiased",
    collective: float | None = None,
    within: float | Literal["poisson"] | None = None,
    between: float | None = None,
) -> BuhlmannStraub:
    """Bühlmann-Straub credibility; without `weight`, Bühlmann's.

    Groups are independent, and their true means vary about `collective` with variance `between`.
    Given its true mean, a group's ratios are uncorrelated, with expected variance
    `within / weight`. Then, for a group of total weight `w`,

        z = w / (w + within / between),    premium = z * mean + (1 - z) * collective.

    Each of `collective`, `within` and `between` is estimated unless given. The collective's
    estimate is the z-weighted mean, which balances the premiums with the experience.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        estimator: How the variances are estimated. "iterative" is Bichsel and Straub's method.
        collective: The portfolio's true mean, if it is known.
        within: The within variance, if it is known. For claim frequencies, "poisson" sets it to the
            collective frequency, so that one period is enough.
        between: The between variance, if it is known.

    Returns:
        The structural parameters, and a `table` of each group's `z`, `premium` and `mse`.

    Examples:
        >>> from glmcred import credibility
        >>> book = {"fleet": ["A", "A", "A", "B", "B", "B"], "loss": [3, 5, 7, 6, 12, 9]}
        >>> fit = credibility.buhlmann_straub(book, ratio="loss", group="fleet")
        >>> fit.predict().round(2).to_dict()
        {'A': 5.54, 'B': 8.46}
    """
    check_choice("estimator", estimator, get_args(Estimator))
    collective = None if collective is None else finite("collective", collective)
    between = None if between is None else non_negative("between", between)
    if estimator == "reml" and (within is not None or between is not None):
        raise ModelError("REML estimates both variances together; give neither of them.")
    experience = read_experience(data, ratio, weight, group)
    if collective is None and between is None:
        experience.require_groups("Give collective= or between=.")

    if isinstance(within, str):
        check_choice("within", within, ["poisson"])
        experience.refuse(experience.ratio < 0, "is negative", "A frequency cannot be.")
        variance = _poisson_within(experience, estimator, collective, between)
    elif within is None:
        variance = experience.within('Give within=; for claim frequencies, within="poisson".')
    else:
        variance = non_negative("within", within)

    notes = experience.notes()
    method = f"{estimator} estimator" if between is None else "given between variance"
    if between is None:
        if estimator == "reml":
            require_scatter(experience, variance)
            variance, (estimate,) = intercept_variances(
                experience, [experience.owner], notes, collective
            )
        else:
            estimate = estimate_between(experience, variance, estimator, collective)
        between = truncate(estimate, ":".join(experience.groups.columns), notes)

    title = "Bühlmann-Straub" if weight else "Bühlmann"
    title += f" credibility of {experience.column}, {method}"
    title += ", Poisson claims" if within == "poisson" else ""
    fit = blend(experience, variance, between, title, notes)
    return fit if collective is None else fit._recentred(collective, 0.0)


def estimate_between(
    experience: Experience,
    within: float,
    estimator: str = "unbiased",
    collective: float | None = None,
) -> float:
    """A moment estimate of the between variance, perhaps negative."""
    if collective is None:
        estimator = "ohlsson" if estimator == "unbiased" else estimator
        volume, mean = experience.volume, experience.mean
        return float(moment_variances(volume, mean, within, [], estimator=estimator)[0])

    # About a known mean, no degree of freedom is lost.
    volume = experience.volume[experience.seen]
    squares = (experience.mean[experience.seen] - collective) ** 2
    unbiased = float(np.average(squares - within / volume, weights=volume))
    if estimator == "unbiased" or unbiased <= 0:
        return unbiased
    if within == 0:
        return float(squares.mean())
    return _root(lambda a: np.mean(squares / (a + within / volume)) - 1, 0, 2 * squares.mean())


def _root(function: Any, low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-300, rtol=1e-13, maxiter=1000))


def _poisson_within(
    experience: Experience, estimator: str, collective: float | None, between: float | None
) -> float:
    """The collective frequency; if iterative, the one that is its own z-weighted mean."""
    if collective is not None:
        return non_negative("collective", collective)
    rates = experience.mean[experience.seen]
    if estimator == "unbiased" or np.ptp(rates) <= 1e-12 * rates.max():
        return experience.overall

    def gap(frequency: float) -> float:
        variance = between
        if variance is None:
            variance = max(estimate_between(experience, frequency, estimator), 0.0)
        return frequency - pooled(experience, frequency, variance)[1]

    return _root(gap, rates.min(), rates.max())


def pooled(experience: Experience, within: float, between: float) -> tuple[Floats, float, float]:
    """Each group's Z, the best estimate of the collective, and its mean squared error."""
    tier = TierExperience(experience.volume, experience.mean, within)
    root = tier.merge(between, np.zeros(len(tier.mean), dtype=np.intp), 1)
    return tier.credibility(between), float(root.mean[0]), float(root.noise / root.weight[0])


def blend(
    experience: Experience, within: float, between: float, title: str, notes: list[str]
) -> BuhlmannStraub:
    """The premiums at given variances, about the estimated collective."""
    z, collective, error = pooled(experience, within, between)
    table = experience.frame(z=z, premium=np.nan, mse=np.nan, mse_inhomogeneous=(1 - z) * between)
    return BuhlmannStraub(
        title=title,
        table=table,
        notes=notes,
        _groups=experience.groups,
        collective=collective,
        collective_mse=error,
        within=within,
        between=between,
    )._recentred(collective, error)
