"""From judgement to a prior, and from a prior to each year's premium."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import check_choice
from glmcred.credibility._bayes import bayes
from glmcred.credibility._experience import finite_column, read_ratio, read_table, refuse
from glmcred.credibility._options import aligned, array, fraction, non_negative, positive
from glmcred.credibility.result import Report
from glmcred.errors import DataError, ModelError
from glmcred.io.data import Data, as_table


def elicit_prior(
    mean: float,
    *,
    tolerance: float,
    probability: float | None = None,
    deviations: float | None = None,
    family: Literal["gamma", "beta", "normal", "inverse_gamma"] = "gamma",
) -> Any:
    """The scipy distribution that says "within `tolerance` of `mean`, with this `probability`".

    The statement holds exactly. Give `deviations` instead to make the tolerance so many standard
    deviations, as papers often do with 2.

    Args:
        mean: The best guess.
        tolerance: How far the truth may be from it, as a share.
        probability: How sure that is.
        deviations: The tolerance in standard deviations, instead of `probability`.
        family: The kind of distribution.

    Returns:
        A frozen scipy distribution, to give to `bayes` or `revise`.
    """
    from scipy import optimize, stats

    check_choice("family", family, ("gamma", "beta", "normal", "inverse_gamma"))
    mean = (fraction if family == "beta" else positive)("mean", mean)
    tolerance = fraction("tolerance", tolerance)
    if (probability is None) == (deviations is None):
        raise ModelError("Give either probability or deviations.")

    def with_cv(cv: float) -> Any:
        if family == "gamma":
            return stats.gamma(cv**-2, scale=mean * cv**2)
        if family == "inverse_gamma":
            return stats.invgamma(2 + cv**-2, scale=mean * (1 + cv**-2))
        if family == "normal":
            return stats.norm(mean, mean * cv)
        size = (1 - mean) / (mean * cv**2) - 1
        return stats.beta(mean * size, (1 - mean) * size)

    def surplus(log_cv: float) -> float:
        low, high = with_cv(np.exp(log_cv)).cdf([mean * (1 - tolerance), mean * (1 + tolerance)])
        return float(high - low - fraction("probability", probability))

    widest = np.sqrt((1 - mean) / mean) * (1 - 1e-9) if family == "beta" else 1e4
    if deviations is not None:
        if (cv := tolerance / positive("deviations", deviations)) < widest:
            return with_cv(cv)
    else:
        # The probability need not fall steadily with the spread, so take the first crossing.
        grid = np.linspace(np.log(min(tolerance, widest) / 100), np.log(widest), 40)
        for narrow, wide in pairwise(grid):
            if surplus(wide) <= 0:
                return with_cv(float(np.exp(optimize.brentq(surplus, narrow, wide, xtol=1e-13))))
    raise ModelError(f"No {family} prior with mean {mean:g} is as vague as that.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Revision(Report):
    """`table` has a row for the prior, then one for each period; `premium` is the latest."""

    premium: float
    safety: float
    expenses: float

    def _parameters(self) -> dict[str, Any]:
        return {"Safety loading": self.safety, "Expenses": self.expenses, "Premium": self.premium}

    def predict(self, data: Data | None = None) -> Any:
        """The next period's loaded premium for a unit of exposure; with `data`, for each row.

        Args:
            data: Rows to price, which all get the same premium.

        Returns:
            A number, or an array with one premium per row of `data`.
        """
        return self.premium if data is None else np.full(len(as_table(data)), self.premium)


def revise(
    data: Data,
    *,
    time: str,
    exposure: str,
    claims: str,
    severity: str,
    frequency_prior: Any,
    severity_prior: Any,
    severity_variance: float | None = None,
    severity_shape: float | None = None,
    safety: float = 0.0,
    expenses: float = 0.0,
) -> Revision:
    """Revise one portfolio's frequency, severity and premium after each period.

    `claims` is Poisson, and `severity`, the period's mean claim, is independent of it. Claim sizes
    are normal with `severity_variance`, or gamma with `severity_shape`. The true frequency and
    severity never change; each is estimated by `bayes` from its prior and all periods so far.

        premium = frequency * severity * (1 + safety + expenses)

    Args:
        data: A frame or a file's path, with one row per period.
        time: The column of the period, as a number.
        exposure: The column of the exposure.
        claims: The column of the number of claims.
        severity: The column of the mean claim.
        frequency_prior: The prior of the true frequency, as a frozen scipy distribution.
        severity_prior: The prior of the true mean claim.
        severity_variance: The variance of one claim, if sizes are normal.
        severity_shape: The shape of the claim sizes, if they are gamma.
        safety: The safety loading, as a share of the risk premium.
        expenses: The expense loading, likewise.

    Returns:
        A `table` with the prior and each period's revision, and the latest `premium`.
    """
    loading = 1 + non_negative("safety", safety) + non_negative("expenses", expenses)
    if (severity_variance is None) == (severity_shape is None):
        raise ModelError("Give either severity_variance or severity_shape.")
    if severity_shape is None:
        positive("severity_variance", severity_variance)
    else:
        positive("severity_shape", severity_shape)
    table = read_table(data)
    counts, volume = read_ratio(table, claims, exposure)
    refuse(table, claims, counts < 0, "is negative")
    refuse(table, claims, (volume == 0) & (table.numbers(claims) > 0), "has claims on no exposure")
    sizes = read_ratio(table, severity, claims)[0]
    if severity_shape is not None:
        refuse(table, severity, sizes < 0, "is negative")
    if not volume.any():
        raise DataError(f"No row has a positive {exposure!r}.")
    totals = {"exposure": volume, "claims": counts, "loss": counts * sizes}
    periods = pd.DataFrame(totals).groupby(finite_column(table, time)).sum()
    periods.index = [int(at) if at == int(at) else at for at in periods.index]
    so_far = periods.cumsum()

    def revised(total: str, weight: str, **model: Any) -> tuple[Floats, Floats]:
        # Each period's experience so far is priced as a group. The extra group lets the prior be
        # priced though no period has a claim.
        weights = np.append(so_far[weight], 1.0)
        ratios = np.append(so_far[total] / so_far[weight].where(so_far[weight] > 0), 1.0)
        history = {"period": np.arange(len(weights)), "ratio": ratios, "weight": weights}
        fit = bayes(history, ratio="ratio", weight="weight", group="period", **model)
        rows = fit.table.iloc[:-1]
        return np.append(0.0, rows["z"]), np.append(fit.collective, rows["premium"])

    result = periods.reindex(["prior", *periods.index]).rename_axis(table.resolve(time))
    result["mean_claim"] = result.pop("loss") / result["claims"].where(result["claims"] > 0)
    result["z_frequency"], result["frequency"] = revised(
        "claims", "exposure", likelihood="poisson", prior=frequency_prior
    )
    result["z_severity"], result["severity"] = revised(
        "loss",
        "claims",
        likelihood="normal" if severity_shape is None else "gamma",
        prior=severity_prior,
        within=severity_variance,
        shape=severity_shape,
    )
    result["risk_premium"] = result["frequency"] * result["severity"]
    result["premium"] = loading * result["risk_premium"]
    return Revision(
        title="Bayesian revision of the premium",
        table=result,
        notes=table.notes,
        premium=float(result["premium"].iloc[-1]),
        safety=safety,
        expenses=expenses,
    )


def expected_annual_loss(return_periods: Any, losses: Any) -> float:
    """The area under the curve of loss against yearly exceedance probability, 1 / return period.

    Points are joined by straight lines. Events rarer than the last cost as much as it, and those
    more frequent than the first cost nothing: add the return period at which loss begins, with 0.

    Args:
        return_periods: The mean years between events of each size.
        losses: The loss from each of those events.

    Returns:
        The expected loss per year.
    """
    return_periods, losses = aligned(return_periods=return_periods, losses=losses)
    periods, amounts = array("return_periods", return_periods), array("losses", losses)
    if periods.shape != amounts.shape:
        raise ModelError("return_periods and losses must be of equal length.")
    order = np.argsort(periods)
    periods, amounts = periods[order], amounts[order]
    if periods[0] < 1 or (np.diff(periods) == 0).any():
        raise ModelError("return_periods must all differ, and be 1 year or more.")
    if amounts[0] < 0 or (np.diff(amounts) < 0).any():
        raise ModelError("losses must not be negative, nor fall as the return period grows.")
    between = -np.diff(1 / periods) @ (amounts[:-1] + amounts[1:]) / 2
    return float(between + amounts[-1] / periods[-1])
