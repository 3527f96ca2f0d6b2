"""Limited-fluctuation credibility, and the test of whether a portfolio needs credibility at all."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmcred._messages import check_choice, counted
from glmcred.credibility._experience import read_experience
from glmcred.credibility._options import aligned, array, finite, fraction, non_negative, positive
from glmcred.credibility.result import Report, Result
from glmcred.errors import DataError, ModelError
from glmcred.io.data import Data


def _square_root_rule(volume: Any, standard: float) -> Any:
    return np.sqrt(np.minimum(volume / standard, 1.0)) if standard > 0 else 1.0 * (volume > 0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Standard(Report):
    """The expected `claims`, and the `exposure`, that earn full credibility.

    Either is None if it would take a frequency that was not given. `table` shows the volume
    needed for some values of Z.
    """

    claims: float | None
    exposure: float | None

    def _parameters(self) -> dict[str, Any]:
        return {"Claims": self.claims, "Exposure": self.exposure}

    def z(self, *, claims: Any = None, exposure: Any = None) -> Any:
        """The credibility of so many claims, or so much exposure: min(1, √(n / standard)).

        Args:
            claims: The expected number of claims observed.
            exposure: The exposure observed, instead of `claims`.

        Returns:
            Z, as a number or as an array like the one given.
        """
        if (claims is None) == (exposure is None):
            raise ModelError("Give either claims or exposure.")
        unit, volume = ("exposure", exposure) if claims is None else ("claims", claims)
        if (standard := getattr(self, unit)) is None:
            raise ModelError(f"The standard is not known in {unit}: give it frequency_mean.")
        if (array(unit, volume) < 0).any():
            raise ModelError(f"{unit} must not be negative.")
        z = _square_root_rule(array(unit, volume), standard)
        return z if np.ndim(volume) else float(z[0])

    def predict(self, observed: Any, collective: Any, **volume: Any) -> Any:
        """`z * observed + (1 - z) * collective`, for the `claims=` or `exposure=` observed.

        Args:
            observed: The risk's own mean.
            collective: The mean to blend it with.
            **volume: Either `claims` or `exposure`, as for `z`.

        Returns:
            The blended mean, as a number or an array.
        """
        observed, collective, *sizes = aligned(observed=observed, collective=collective, **volume)
        z = self.z(**dict(zip(volume, sizes, strict=True)))
        blended = z * array("observed", observed) + (1 - z) * array("collective", collective)
        return (
            blended if np.ndim(z) + np.ndim(observed) + np.ndim(collective) else float(blended[0])
        )


def full_credibility(
    target: Literal["frequency", "severity", "pure_premium"] = "frequency",
    *,
    probability: float = 0.9,
    tolerance: float = 0.05,
    frequency_mean: float | None = None,
    frequency_variance: float | None = None,
    severity_mean: float | None = None,
    severity_variance: float | None = None,
    severity_cv: float | None = None,
    sample: Any = None,
) -> Standard:
    """The volume at which an observed mean lies within `tolerance` of the true with `probability`.

    The observed mean is taken as normal, and claim sizes as independent of each other and of their
    number. With `n = (z / tolerance)²` for the normal quantile `z`, the expected claims needed are

        frequency       n * frequency_variance / frequency_mean     (n, for Poisson claims)
        severity        n * severity_cv²
        pure_premium    the sum of the two

    and the exposure is that over `frequency_mean`. Claims are Poisson unless `frequency_variance`
    is given. Instead of moments, give a `sample` of the target: counts or total losses of single
    units of exposure, or claim sizes. It needs `n * cv²` such observations.

    Args:
        target: The mean that is to be credible.
        probability: How likely the observed mean must be to lie within the tolerance.
        tolerance: The error allowed, as a share of the true mean.
        frequency_mean: The expected claims per unit of exposure.
        frequency_variance: The variance of the claims of one unit of exposure.
        severity_mean: The mean claim size.
        severity_variance: The variance of a claim's size.
        severity_cv: A claim size's standard deviation over its mean, instead of those two.
        sample: Observations of the target, instead of its moments.

    Returns:
        The `claims` and `exposure` that earn full credibility.

    Examples:
        >>> from glmcred import credibility
        >>> round(credibility.full_credibility(probability=0.9, tolerance=0.05).claims)
        1082
    """
    check_choice("target", target, ("frequency", "severity", "pure_premium"))
    probability, tolerance = fraction("probability", probability), fraction("tolerance", tolerance)
    base = (NormalDist().inv_cdf((1 + probability) / 2) / tolerance) ** 2
    rate = None if frequency_mean is None else positive("frequency_mean", frequency_mean)
    severity = (severity_mean, severity_variance, severity_cv)
    claims: float | None = None
    exposure: float | None = None
    if sample is not None:
        if any(moment is not None for moment in (frequency_variance, *severity)):
            raise ModelError("Give a sample or moments, not both.")
        values = array("sample", sample)
        if len(values) < 2 or values.mean() <= 0:
            raise DataError("sample must hold two values or more, with a positive mean.")
        needed = base * float(values.var(ddof=1) / values.mean() ** 2)
        claims, exposure = (needed, None) if target == "severity" else (None, needed)
        if target == "frequency" and rate is None:
            rate = float(values.mean())
    else:
        claims = 0.0 if target == "severity" else base * _dispersion(rate, frequency_variance)
        if target != "frequency":
            claims += base * _squared_cv(*severity)
        elif any(moment is not None for moment in severity):
            raise ModelError("Severity plays no part in frequency; is the target 'pure_premium'?")
    if rate is not None:
        claims = claims if exposure is None else exposure * rate
        exposure = None if claims is None else claims / rate

    z = pd.Index([0.1, 0.25, 0.5, 0.75, 0.9, 1.0], name="z")
    volumes = {"claims": claims, "exposure": exposure}
    return Standard(
        title=f"Full credibility for {target.replace('_', ' ')}: within {100 * tolerance:g}% "
        f"with probability {100 * probability:g}%",
        table=pd.DataFrame({unit: n * z**2 for unit, n in volumes.items() if n is not None}, z),
        claims=claims,
        exposure=exposure,
    )


def _dispersion(mean: float | None, variance: float | None) -> float:
    if variance is None:
        return 1.0
    if mean is None:
        raise ModelError("frequency_variance needs frequency_mean.")
    return non_negative("frequency_variance", variance) / mean


def _squared_cv(mean: float | None, variance: float | None, cv: float | None) -> float:
    if cv is not None and variance is None:
        return non_negative("severity_cv", cv) ** 2
    if cv is not None or mean is None or variance is None:
        raise ModelError("Give either severity_cv, or severity_mean and severity_variance.")
    return non_negative("severity_variance", variance) / positive("severity_mean", mean) ** 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LimitedFluctuation(Result):
    """`table` holds `weight`, `mean`, `z` and `premium`."""

    collective: float
    standard: float

    def _parameters(self) -> dict[str, Any]:
        return {"Collective": self.collective, "Weight for full credibility": self.standard}

    def _newcomer(self) -> float:
        return self.collective


def limited_fluctuation(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    standard: float,
    weight: str | None = None,
    collective: float | None = None,
) -> LimitedFluctuation:
    """Partial credibility by the square-root rule, which holds chance variation to the standard's.

        z = min(1, √(weight / standard)),    premium = z * mean + (1 - z) * collective.

    `standard` is in the unit of `weight`: the `claims` or `exposure` of `full_credibility`. The
    collective is taken as free of error, and is the weighted mean unless given. The premiums need
    not balance with the experience.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        standard: The weight that earns full credibility.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        collective: The mean to blend with.

    Returns:
        Each group's `z` and `premium`.
    """
    if isinstance(standard, Standard):
        raise ModelError("standard must be in the unit of weight: pass its .claims or .exposure.")
    standard = positive("standard", standard)
    experience = read_experience(data, ratio, weight, group)
    collective = experience.overall if collective is None else finite("collective", collective)
    z = _square_root_rule(experience.volume, standard)
    return LimitedFluctuation(
        title=f"Limited-fluctuation credibility of {experience.column}",
        table=experience.frame(z=z, premium=z * experience.mean + (1 - z) * collective),
        notes=experience.notes(),
        _groups=experience.groups,
        collective=collective,
        standard=standard,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Homogeneity(Report):
    """The χ² test; `table` holds each group's `contribution` to the statistic."""

    statistic: float
    df: int
    pvalue: float
    critical: float

    def _parameters(self) -> dict[str, Any]:
        return {
            "χ²": self.statistic,
            "Degrees of freedom": self.df,
            "Critical value": self.critical,
            "p-value": self.pvalue,
        }


def homogeneity(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    weight: str | None = None,
    likelihood: Literal["poisson", "binomial"] = "poisson",
    significance: float = 0.05,
) -> Homogeneity:
    """Test whether all groups have the same claim frequency `m`.

        χ² = Σ weight * (mean - m)² / V(m),    on groups - 1 degrees of freedom.

    V(m) is `m` for `poisson` claims, and `m (1 - m)` for `binomial`: at most one claim for each
    unit of weight. `critical` is the value that χ² exceeds with probability `significance`.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed claim frequency.
        group: The column that names the risk, or several that do so together.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        likelihood: The distribution of the claims.
        significance: The level of the test, for its critical value.

    Returns:
        The `statistic`, its `df` and `pvalue`, and each group's contribution.
    """
    from scipy.special import chdtrc, chdtri

    check_choice("likelihood", likelihood, ("poisson", "binomial"))
    significance = fraction("significance", significance)
    experience = read_experience(data, ratio, weight, group)
    experience.require_groups()
    experience.refuse(experience.ratio < 0, "is negative", "A frequency cannot be.")
    variance = rate = experience.overall
    if likelihood == "binomial":
        experience.refuse(experience.ratio > 1, "is above 1", "A binomial proportion cannot be.")
        variance = rate * (1 - rate)
    if variance <= 0:
        raise DataError(f"Column {ratio!r} is {rate:g} throughout, so there is nothing to test.")
    contribution = experience.volume * (experience.mean - rate) ** 2 / variance
    statistic, df = float(contribution.sum()), int(experience.seen.sum()) - 1
    notes = experience.notes()
    if thin := int((experience.seen & (experience.volume * rate < 5)).sum()):
        notes.append(f"Under 5 claims are expected in {counted(thin, 'group')}: χ² is approximate.")
    return Homogeneity(
        title=f"Homogeneity of {experience.column}, {likelihood} claims",
        table=experience.frame(contribution=contribution),
        notes=notes,
        statistic=statistic,
        df=df,
        pvalue=float(chdtrc(df, statistic)),
        critical=float(chdtri(df, significance)),
    )
