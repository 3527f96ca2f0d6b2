"""How a fit or tariff fares on data that it was not fitted to.

Each function takes a `Fit` or `Tariff`, and data with the model's response and exposure. `unseen`
is the rule for a new level of an ordinary factor: "error" or "base". `invalid` is the rule for a
row with a missing or impossible value: "error", or "drop" with a warning.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import counted
from glmcred.assessment.metrics import Loss, equal_volume_bands, gini_index, lorenz_curve
from glmcred.errors import DataError, ModelError
from glmcred.families.base import Family
from glmcred.formula.encoder import equal_volume_edges
from glmcred.formula.factors import band_names
from glmcred.portfolio.experience import Priced, price_experience
from glmcred.tariff.core import Tariff, model_of

_MISSING = "(missing)"
_DISTINCT = 25
"""A number with no more values than this is shown value by value, unless bands are asked for."""


def actual_vs_expected(
    model: Any,
    data: Any,
    by: str,
    *,
    bands: int | list[float] | None = None,
    unseen: str = "error",
    invalid: str = "error",
) -> pd.DataFrame:
    """Actual against expected by any column, in the model or not.

    A row for each level, with `rows`, `volume`, the totals `actual` and `expected`, the same per
    unit of volume as `actual_rate` and `expected_rate`, `actual_over_expected`, and its standard
    error `se`. `bands` cuts a number: at these edges, or into this many bands of equal volume.
    A number with over 25 values gets 10. Missing values have a row of their own.
    """
    priced = _price(model, data, unseen, invalid)
    if not isinstance(by, str):
        raise ModelError(f"by must be a column's name, not {type(by).__name__}.")
    codes, names = _levels(priced, by, bands)
    names = [*names, _MISSING]
    frame = _experience(priced, np.where(codes < 0, len(names) - 1, codes), len(names))
    frame.index = pd.Index(names, name=priced.table.resolve(by))
    return frame[frame["rows"] > 0]


def lift(
    model: Any, data: Any, *, bands: int = 10, unseen: str = "error", invalid: str = "error"
) -> pd.DataFrame:
    """Actual against expected in bands of equal volume, from the lowest rates (band 1) up.

    The columns are those of `actual_vs_expected`, and `lift`: the band's actual rate over the
    whole's. Rows with one rate share a band, so there may be fewer bands than asked for.
    """
    priced = _price(model, data, unseen, invalid)
    _, frame = banded_experience(priced, priced.rate, bands)
    overall = priced.actual.sum() / priced.volume.sum()
    return frame.assign(lift=frame["actual_rate"] / (overall or np.nan))


def double_lift(
    model: Any,
    data: Any,
    current: Any,
    *,
    bands: int = 10,
    unseen: str = "error",
    invalid: str = "error",
) -> pd.DataFrame:
    """Where a model and the current prices disagree, which of them the experience follows.

    `current` is another fit or tariff, or the column of premium earned over each row's exposure.
    Bands of equal volume rise with the model's price over the current one. To the columns of
    `actual_vs_expected` it adds `current`, the total at current prices, and three rates as
    multiples of their own averages, so that loadings cancel: `actual_index`, `expected_index`
    and `current_index`. `ratio` is `expected_index` over `current_index`.
    """
    priced = _price(model, data, unseen, invalid)
    premium = _premium(priced, current, unseen)
    codes, frame = banded_experience(priced, priced.rate * priced.volume / premium, bands)
    frame["current"] = group_sum(codes, premium, len(frame))
    share = frame["volume"] / frame["volume"].sum()
    for name in ("actual", "expected", "current"):
        frame[f"{name}_index"] = frame[name] / frame[name].sum() / share
    return frame.assign(ratio=frame["expected_index"] / frame["current_index"])


def lorenz(
    model: Any, data: Any, *, current: Any = None, unseen: str = "error", invalid: str = "error"
) -> pd.DataFrame:
    """The cumulative shares of `volume` and of `actual` response, from the lowest rate up.

    It starts at (0, 0) and has a point for each distinct rate, so ties make one straight piece.
    With `current`, as in `double_lift`, rows rise by the model's price over the current one, and
    `volume` is the share of current premium.
    """
    x, y = lorenz_curve(*_ordered(_price(model, data, unseen, invalid), current, unseen))
    return pd.DataFrame({"volume": x, "actual": y})


def gini(
    model: Any, data: Any, *, current: Any = None, unseen: str = "error", invalid: str = "error"
) -> float:
    """Twice the area between `lorenz` and the diagonal: 0 for rates that rank nothing."""
    return gini_index(*_ordered(_price(model, data, unseen, invalid), current, unseen))


def deviance(
    model: Any,
    data: Any,
    *,
    loss: str | float | None = None,
    unseen: str = "error",
    invalid: str = "error",
) -> float:
    """The total deviance of the prices, at unit dispersion.

    `loss` is "poisson", "gamma", "inverse_gaussian", "gaussian", "binomial" or a Tweedie power.
    By default it is the family's own where that is one of these; otherwise Poisson for counts,
    Gamma for positive amounts and Tweedie with power 1.5 for amounts that may be zero.
    """
    chosen = Loss.suiting([model_of(tariff_of(model))]) if loss is None else Loss.named(loss)
    priced = _price(model, data, unseen, invalid, chosen.family)
    return float(chosen.by_row(priced.observed, priced.volume, priced.rate).sum())


def tariff_of(model: Any) -> Tariff:
    """The tariff of a fit, or the tariff itself."""
    tariff = getattr(model, "tariff", model)
    if not isinstance(tariff, Tariff):
        raise ModelError(f"The model must be a fit or a tariff, not {type(model).__name__}.")
    return tariff


def _price(
    model: Any, data: Any, unseen: str, invalid: str, support: Family | None = None
) -> Priced:
    return price_experience(tariff_of(model), data, unseen, invalid, support)


def _premium(priced: Priced, current: Any, unseen: str) -> Floats:
    """Each row's total at current prices."""
    if isinstance(current, str):
        premium, subject = priced.table.numbers(current), f"Column {current!r}"
    else:
        premium = tariff_of(current).predict(priced.table, unseen=unseen) * priced.volume
        subject = "The current tariff's rate"
    if len(rows := np.flatnonzero(~(np.isfinite(premium) & (premium > 0)))):
        raise DataError(
            f"{subject} is missing or not above zero in {counted(len(rows), 'row')} with volume: "
            f"{priced.table.describe_rows(rows)}."
        )
    return premium


def _ordered(priced: Priced, current: Any, unseen: str) -> tuple[Floats, Floats, Floats]:
    if not priced.actual.sum() > 0:
        raise DataError("The response has no positive total, so it has no Lorenz curve.")
    if current is None:
        return priced.rate, priced.volume, priced.actual
    premium = _premium(priced, current, unseen)
    return priced.rate * priced.volume / premium, premium, priced.actual


def _levels(priced: Priced, by: str, bands: Any) -> tuple[Ints, list[str]]:
    table = priced.table
    if bands is None and (table.kind(by) != "number" or len(table.labels(by).levels) <= _DISTINCT):
        codes, names = table.labels(by)
        return codes, list(names)
    values = table.numbers(by)
    known = ~np.isnan(values)
    if np.ndim(bands) == 0:
        distinct, place = np.unique(values[known], return_inverse=True)
        volume = group_sum(place, priced.volume[known], len(distinct))
        edges = equal_volume_edges(distinct, volume, _count(10 if bands is None else bands))
    else:
        given = np.asarray(bands)
        if given.dtype.kind not in "iuf" or not np.all(np.diff([-np.inf, *given, np.inf]) > 0):
            raise ModelError(f"bands is {bands!r}; its edges must be rising numbers.")
        edges = given.astype(float).tolist()
    codes = np.where(known, np.searchsorted(edges, values, side="right"), -1)
    return codes, list(band_names(edges))


def _count(bands: Any) -> int:
    if isinstance(bands, bool) or not isinstance(bands, Integral) or not 1 <= int(bands) <= 10_000:
        raise ModelError(f"bands is {bands!r}; it must be a whole number from 1 to 10,000.")
    return int(bands)


def banded_experience(priced: Priced, scores: Floats, bands: int) -> tuple[Ints, pd.DataFrame]:
    """Each row's band of equal volume by rising score, and the experience of each band."""
    codes = equal_volume_bands(scores, priced.volume, _count(bands))
    frame = _experience(priced, codes, int(codes.max()) + 1)
    return codes, frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="band"))


def _experience(priced: Priced, codes: Ints, size: int) -> pd.DataFrame:
    actual, expected = priced.actual, priced.rate * priced.volume
    totals = {"volume": priced.volume, "actual": actual, "expected": expected}
    frame = pd.DataFrame({name: group_sum(codes, values, size) for name, values in totals.items()})
    frame.insert(0, "rows", np.bincount(codes, minlength=size))
    frame["actual_rate"] = frame["actual"] / frame["volume"]
    frame["expected_rate"] = frame["expected"] / frame["volume"]
    frame["actual_over_expected"] = ratio = frame["actual"] / frame["expected"]
    # The sandwich error of a ratio. It assumes no family, and with no claims it knows nothing.
    squares = group_sum(codes, (actual - ratio.to_numpy()[codes] * expected) ** 2, size)
    rows = frame["rows"].where((frame["rows"] > 1) & (frame["actual"] != 0))
    frame["se"] = np.sqrt(squares * rows / (rows - 1)) / frame["expected"].abs()
    return frame
