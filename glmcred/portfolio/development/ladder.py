"""The chain ladder, and the methods that steady it for immature periods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats
from glmcred._messages import check_choice, is_positive, listing
from glmcred._text import Summary
from glmcred.errors import DataError, ModelError
from glmcred.portfolio.development.growth import log_growth
from glmcred.portfolio.development.links import AVERAGES, Links, decaying_tail
from glmcred.portfolio.development.triangle import doubt_small_factor, latest_ages, read_triangle
from glmcred.table.levels import label

METHODS = ("chain_ladder", "bornhuetter_ferguson", "cape_cod")


@dataclass(frozen=True, eq=False, repr=False)
class ChainLadder:
    """A triangle, carried to its ultimate.

    Attributes:
        triangle: The cumulative amounts, with a row for each period and a column for each age.
        factors: The factor that was chosen from each age to the next, under the earlier age.
        tail: The factor from the last age to ultimate.
        averages: The usual averages of each age's ratios, to choose from.
        table: For each period, the `latest` amount, the factor `to_ultimate`, the `ultimate`, the
            `reserve` that lies between them, and its standard error `se`.
        reserve: The total still to come.
        se: Its standard error by Mack's method, which covers the chain ladder alone. It is NaN
            under another method, or if no age has two ratios.
        method: How the ultimates were found.
    """

    triangle: pd.DataFrame
    factors: pd.Series
    tail: float
    averages: pd.DataFrame
    table: pd.DataFrame
    reserve: float
    se: float
    method: str
    _factor_covariance: Floats
    """Of the periods' ultimates, from the error in the factors alone."""

    def __repr__(self) -> str:
        return f"<ChainLadder of {len(self.table)} periods, with a reserve of {self.reserve:,.0f}>"

    def summary(self) -> Summary:
        """Describe the development.

        Returns:
            The factors and each period's ultimate, as text.
        """
        error = f", with a standard error of {self.se:,.0f}" * bool(np.isfinite(self.se))
        table = self.table.dropna(axis=1, how="all")
        formats = dict.fromkeys(table, "{:,.0f}".format) | {"to_ultimate": "{:.4f}".format}
        averages = self.averages.to_string(float_format="{:.4f}".format)
        closing = f"The tail is {self.tail:.4g}. The reserve is {self.reserve:,.0f}{error}."
        return Summary("\n\n".join([averages, table.to_string(formatters=formats), closing]))


@dataclass(frozen=True, kw_only=True)
class LadderOptions:
    """The choices of `chain_ladder`, which `prepare` takes as `ladder`."""

    average: str = "weighted"
    last: int | None = None
    factors: Any = None
    tail: float | str = 1.0
    method: str = "chain_ladder"
    loss_ratio: Any = None

    def __post_init__(self) -> None:
        check_choice("average", self.average, AVERAGES)
        check_choice("method", self.method, METHODS)
        if self.last is not None and not (is_positive(self.last) and self.last % 1 == 0):
            raise ModelError(f"last is {self.last!r}; it must be a number of periods, such as 5.")
        if self.tail != "estimate" and not is_positive(self.tail):
            raise ModelError(f"tail is {self.tail!r}; give a factor such as 1.02, or 'estimate'.")
        if self.tail != "estimate":
            doubt_small_factor("tail", float(self.tail))
        if (self.method == "bornhuetter_ferguson") != (self.loss_ratio is not None):
            raise ModelError("method='bornhuetter_ferguson' and loss_ratio go together.")


def chain_ladder(
    triangle: Any,
    *,
    average: Literal["weighted", "simple", "medial"] = "weighted",
    last: int | None = None,
    factors: Mapping[Any, float] | None = None,
    tail: float | Literal["estimate"] = 1.0,
    method: Literal["chain_ladder", "bornhuetter_ferguson", "cape_cod"] = "chain_ladder",
    premium: Any = None,
    loss_ratio: Any = None,
) -> ChainLadder:
    """Develop a triangle of cumulative amounts, or of numbers of claims, to ultimate.

    Args:
        triangle: A frame, file or list of rows, with a row for each period, a column for each age,
            and NaN for the future. The periods are its index, or its first column.
        average: Of each age's ratios: "weighted" by the amounts, "simple", or "medial", which is
            simple without the highest and the lowest.
        last: Average only the latest so many periods.
        factors: Hand-picked factors to the next age, each under the age that it starts from.
        tail: The factor from the last age to ultimate, or "estimate" to extend the factors'
            exponential decay.
        method: "chain_ladder" multiplies each period's latest amount. The other two add the share
            still to come of an expected amount: "bornhuetter_ferguson" expects `premium` times
            `loss_ratio`, and "cape_cod" estimates that ratio and its trend from the triangle.
        premium: For those two, each period's premium or exposure, as a Series or dict.
        loss_ratio: For Bornhuetter-Ferguson, the expected loss ratio, or one for each period.

    Returns:
        The `factors`, the `table` of ultimates, and the total's `reserve` and `se`.

    Raises:
        DataError: If the triangle has a gap, or does not determine a factor that is needed.

    Examples:
        >>> from glmcred import ratemaking
        >>> ratemaking.chain_ladder([[100, 150, 165], [110, 165], [120]]).factors.tolist()
        [1.5, 1.1]
    """
    options = LadderOptions(
        average=average, last=last, factors=factors, tail=tail, method=method, loss_ratio=loss_ratio
    )
    frame = read_triangle(triangle)
    if (method == "chain_ladder") != (premium is None):
        raise ModelError("premium goes with method='bornhuetter_ferguson' or 'cape_cod'.")
    base = None if premium is None else by_period("premium", premium, frame.index)
    return developed(frame, options, base)


def developed(
    triangle: pd.DataFrame,
    options: LadderOptions,
    base: Floats | None = None,
    left_out: Bools | None = None,
) -> ChainLadder:
    """`chain_ladder` of a checked triangle. `left_out` marks the ratios that no average takes."""
    if len(triangle) < 2 or (triangle.shape[1] < 2 and options.tail == 1):
        raise DataError("There are too few periods: development needs two, known at two ages.")
    amounts, ages = triangle.to_numpy(dtype=float), latest_ages(triangle)
    every = Links.of(amounts, left_out)
    links, starts = every.latest(options.last), triangle.columns[:-1]
    factors = _picked(links.averaged(options.average), options.factors, starts)
    if (lacking := ~(factors > 0) & (np.arange(len(factors)) >= ages.min())).any():
        raise DataError(
            f"The triangle gives no factor from age {listing(starts[lacking])}, as the earlier "
            "periods have no amount above zero there. Pick one in factors."
        )
    tail = decaying_tail(factors) if options.tail == "estimate" else float(options.tail)
    to_ultimate = np.cumprod(np.append(factors, tail)[::-1])[::-1]
    latest, remaining = amounts[np.arange(len(ages)), ages], to_ultimate[ages]
    expected = _expected(latest, remaining, options, base, triangle.index)
    ultimate = latest + expected * (1 - 1 / remaining)

    # Mack's two errors are sums over the ages that a period has still to pass through.
    ahead = np.arange(len(factors)) >= ages[:, None]
    relative = np.where(ahead.any(axis=0), every.relative_variances(), 0)
    of_factors = relative / np.where(links.weights > 0, links.weights, np.inf)
    exposed = (expected / remaining if options.method != "chain_ladder" else ultimate)[:, None]
    covariance = (exposed * ahead * of_factors) @ (exposed * ahead).T
    process = np.abs(ultimate) * np.where(ahead, relative * to_ultimate[:-1], 0).sum(axis=1)
    if options.method != "chain_ladder":
        process[:] = np.nan
    table = {
        "latest": latest,
        "to_ultimate": remaining,
        "ultimate": ultimate,
        "reserve": ultimate - latest,
        "se": np.sqrt(process + np.diag(covariance)),
    }
    return ChainLadder(
        triangle=triangle,
        factors=pd.Series(factors, starts, name="factor"),
        tail=tail,
        averages=_averages(every, factors, starts),
        table=pd.DataFrame(table, triangle.index),
        reserve=float((ultimate - latest).sum()),
        se=float(np.sqrt(process.sum() + covariance.sum())),
        method=options.method,
        _factor_covariance=covariance,
    )


def factor_covariance(ladder: ChainLadder) -> Floats:
    """The covariance of the periods' ultimates that comes of estimating the factors."""
    return np.nan_to_num(ladder._factor_covariance)


def by_period(option: str, given: Any, periods: pd.Index) -> Floats:
    """An option's number for each period. A Series or dict is matched by its labels."""
    if hasattr(given, "items"):
        named = {label(period): value for period, value in given.items()}
        if lacking := [period for period in periods if label(period) not in named]:
            raise ModelError(f"{option} has no value for {listing(lacking)}.")
        given = [named[label(period)] for period in periods]
    values = list(given) if np.ndim(given) else [given] * len(periods)
    if len(values) != len(periods) or not all(is_positive(v) or v == 0 for v in values):
        raise ModelError(f"{option} needs a number from 0 up for each of {len(periods)} periods.")
    return np.array(values, dtype=float)


def _picked(factors: Floats, picked: Any, ages: pd.Index) -> Floats:
    if picked is not None and not hasattr(picked, "items"):
        raise ModelError("factors must give a factor by age, as in {12: 1.5}.")
    names = [label(age) for age in ages]
    for age, factor in picked.items() if picked is not None else ():
        if label(age) not in names:
            raise ModelError(f"factors names the age {age!r}. The ages are {listing(names, 20)}.")
        if not is_positive(factor):
            raise ModelError(f"factors[{age!r}] is {factor!r}; it must be a factor, such as 1.5.")
        doubt_small_factor(f"factors[{age!r}]", factor)
        factors[names.index(label(age))] = factor
    return factors


def _expected(
    latest: Floats, remaining: Floats, options: LadderOptions, base: Floats | None, periods: Any
) -> Floats:
    """The ultimate of which each period's future is a share."""
    if base is None or options.method == "chain_ladder":
        return latest * remaining
    if options.method == "bornhuetter_ferguson":
        return base * by_period("loss_ratio", options.loss_ratio, periods)
    # One ratio for all periods would pull the latest towards older costs, and so hide inflation.
    place, used = np.arange(len(latest), dtype=float), base / remaining
    slope = log_growth(latest, used, place) if len(latest) > 2 else 0.0
    growth = np.exp(np.nan_to_num(slope) * place)
    return np.asarray(base * growth * latest.sum() / ((used * growth).sum() or np.inf))


def _averages(links: Links, chosen: Floats, ages: pd.Index) -> pd.DataFrame:
    rows = {name: links.averaged(name) for name in AVERAGES}
    for periods in (5, 3):  # the spans that exhibits usually show
        if periods < len(links.before) - 1:
            rows[f"weighted, last {periods}"] = links.latest(periods).averaged("weighted")
    return pd.DataFrame([*rows.values(), chosen], [*rows, "chosen"], ages)
