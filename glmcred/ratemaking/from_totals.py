"""Experience that comes as totals by year."""

from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.errors import DataError, ModelError
from glmcred.io.data import as_table
from glmcred.portfolio.development.ladder import ChainLadder, by_period, factor_covariance
from glmcred.portfolio.development.triangle import doubt_small_factor
from glmcred.portfolio.extracts.columns import year_bounds
from glmcred.ratemaking.experience import ALL, PastYears, PerilExperience
from glmcred.ratemaking.rate_history import RateHistory, parallelogram
from glmcred.table.levels import label
from glmcred.table.table import Table

_NEEDED = (
    "Give a book from glmcred.prepare, or a row for each year with the columns year, premium and "
    "losses, and if possible exposure and claims."
)


def from_totals(
    totals: Any,
    *,
    premium: str | None,
    development: Any,
    rates: RateHistory,
    laws: RateHistory,
    term: float,
) -> PastYears:
    """Accident years' losses, with calendar years' premium that the parallelogram re-rates."""
    if isinstance(totals, pd.DataFrame) and "year" not in totals.columns:
        totals = totals.rename_axis("year").reset_index()
    table = as_table(totals)
    if not table.has("year"):
        raise DataError(f"The experience has no column 'year'. {_NEEDED}")
    year_bounds(table, "year")
    table = table.take(np.argsort(table.numbers("year"), kind="stable"))
    years = _column(table, "year").astype(int)
    if not len(years) or len(set(years)) < len(years):
        raise DataError(f"The experience must have one row for each year. {_NEEDED}")
    earned = _column(table, premium or "premium") if premium or table.has("premium") else None
    exposure, claims = (
        _column(table, name) if table.has(name) else np.full(len(years), np.nan)
        for name in ("exposure", "claims")
    )
    for name, values in (("premium", earned), ("exposure", exposure)):
        if values is not None and (values <= 0).any():
            raise DataError(f"There is no {name} for {listing(years[values <= 0])}.")

    named = next((name for name in ("losses", "amount") if table.has(name)), None)
    covariance = np.zeros((len(years),) * 2)
    if isinstance(development, ChainLadder):
        periods = pd.Index(map(label, development.table.index))
        if ((rows := periods.get_indexer([str(year) for year in years])) < 0).any():
            raise ModelError(f"The triangle has no row for {listing(years[rows < 0])}.")
        latest, reserve = development.table[["latest", "reserve"]].to_numpy()[rows].T
        known = _column(table, named) if named else latest
        scale = np.divide(known, latest, out=np.ones(len(years)), where=latest != 0)
        losses = known + scale * reserve
        covariance = factor_covariance(development)[np.ix_(rows, rows)] * np.outer(scale, scale)
    elif named is None:
        raise DataError(f"The experience has no column 'losses'. {_NEEDED}")
    else:
        known = _column(table, named)
        losses = known * _typed_factors(development, years)

    factors = [parallelogram(rates, laws, term, (y - term, y + 1), (y, y + 1)) for y in years]
    changed = len(rates.dates) or len(laws.dates)
    return PastYears(
        years=years,
        middle=years + 0.5,
        exposure=exposure,
        premium=earned,
        todays_premium=None if earned is None else earned * factors,
        term=term,
        perils=[PerilExperience(ALL, exposure, known, losses, claims, claims, covariance)],
        on_level_method="the parallelogram method" if changed else "",
        ladders={(ALL, "amount"): development} if isinstance(development, ChainLadder) else {},
    )


def _typed_factors(development: Any, years: Any) -> Floats:
    """As in `prepare`, the years before the first factor are fully developed."""
    if development is None:
        return np.ones(len(years))
    if not hasattr(development, "items") or not len(development):
        raise ModelError("development must be a chain_ladder, or a factor by year: {2025: 1.25}.")
    given = {label(year): factor for year, factor in development.items()}
    older = {str(year): 1 for year in years if str(year) < min(given)}
    factors = by_period("development", older | given, pd.Index(years))
    doubt_small_factor(f"development[{years[factors.argmin()]}]", factors.min())
    return factors


def _column(table: Table, name: str) -> Floats:
    values = table.numbers(name)
    if (wrong := ~np.isfinite(values)).any():
        raise DataError(f"Column {name!r} has no number in {table.describe_rows(wrong)}.")
    return values
