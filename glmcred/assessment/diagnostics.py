"""How a fit or tariff fares on data that it was not fitted to.

A model with no exposure, and with `offset(log(e))` in its place, is judged with e as its exposure.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum, group_sums
from glmcred._batched import take
from glmcred._messages import counted
from glmcred.assessment.large_books import large_book, priced_in_batches
from glmcred.assessment.metrics import (
    Loss,
    LossName,
    equal_volume_bands,
    gini_index,
    lorenz_curve,
)
from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.assessment.segments import MOST_VALUES, Bands, By, band_count, segments
from glmcred.errors import DataError
from glmcred.io.data import Data
from glmcred.portfolio.experience import Priced, Unseen, offset_exposure, price_experience
from glmcred.portfolio.options import Invalid
from glmcred.tariff.core import model_of


def actual_vs_expected(
    model: AnyModel,
    data: Data,
    by: By,
    *,
    bands: Bands = None,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> pd.DataFrame:
    """Set the actual response beside the expected one, by any columns, in the model or not.

    Args:
        model: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        by: A column, a condition such as "age < 25", a term such as "band(age, [25, 50])", or a
            list of these. Two make a two-way table. Missing values have a row of their own.
        bands: How to cut a number: at these edges, or into this many bands of equal volume. By
            default a number with over 25 values gets 10 bands.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        One row per segment, with `rows`, `volume`, the totals `actual` and `expected`, the same per
        unit of volume as `actual_rate` and `expected_rate`, `actual_over_expected`, and the
        standard error of that ratio, `se`.

    Examples:
        >>> import glmcred
        >>> past = {"area": ["Town", "City"], "years": [100, 100], "claims": [10, 30]}
        >>> fit = glmcred.fit("claims ~ area", past, family="poisson", exposure="years")
        >>> later = past | {"claims": [12, 27]}
        >>> actual_vs_expected(fit, later, "area")[["actual", "expected"]].round(1)
              actual  expected
        area
        City    27.0      30.0
        Town    12.0      10.0
    """
    return experience_by(price_anywhere(model, data, unseen, invalid), by, bands)


def lift(
    model: AnyModel,
    data: Data,
    *,
    bands: int = 10,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> pd.DataFrame:
    """Set actual beside expected in bands of equal volume, from the lowest rates up.

    Args:
        model: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        bands: The number of bands. Rows with one rate share a band, so there may be fewer.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        One row per band, from band 1, with the columns of `actual_vs_expected` and `lift`, which is
        the band's actual rate over the whole portfolio's.

    Examples:
        >>> import glmcred
        >>> past = {"area": ["Town", "City"], "years": [100, 100], "claims": [10, 30]}
        >>> fit = glmcred.fit("claims ~ area", past, family="poisson", exposure="years")
        >>> lift(fit, past)["lift"].round(2).tolist()
        [0.5, 1.5]
    """
    priced = price_anywhere(model, data, unseen, invalid)
    _, frame = banded_experience(priced, priced.rate, bands)
    overall = priced.actual.sum() / priced.volume.sum()
    return frame.assign(lift=frame["actual_rate"] / (overall or np.nan))


def double_lift(
    model: AnyModel,
    data: Data,
    current: AnyModel | str,
    *,
    bands: int = 10,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> pd.DataFrame:
    """Show which of two sets of prices the experience follows where they disagree.

    Args:
        model: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        current: Another fit or tariff, or the column of premium earned over each row's exposure.
        bands: The number of bands of equal volume, by the model's price over the current one.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        One row per band, with the columns of `actual_vs_expected` and `current`, the total at
        current prices. `actual_index`, `expected_index` and `current_index` are the three rates as
        multiples of their own averages, so that loadings cancel. `ratio` is `expected_index` over
        `current_index`.
    """
    priced = price(model, data, unseen, invalid)
    return double_lift_table(priced, _premium(priced, current, unseen), bands)


def lorenz(
    model: AnyModel,
    data: Data,
    *,
    current: AnyModel | str | None = None,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> pd.DataFrame:
    """Trace the Lorenz curve: the share of the response that falls on the cheapest risks.

    Args:
        model: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        current: Another fit or tariff, or the column of premium earned over each row's exposure.
            With it, rows are ordered by the model's price over the current one, and `volume` is
            the share of current premium.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        The cumulative shares of `volume` and of `actual` response, from (0, 0). There is a point
        for each distinct rate, so ties make one straight piece.
    """
    x, y = lorenz_curve(*_ordered(price(model, data, unseen, invalid), current, unseen))
    return pd.DataFrame({"volume": x, "actual": y})


def gini(
    model: AnyModel,
    data: Data,
    *,
    current: AnyModel | str | None = None,
    normalised: bool = False,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> float:
    """Measure how well the rates rank the risks, by the Gini index.

    Args:
        model: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        current: Another fit or tariff, or the column of premium earned over each row's exposure.
            With it, the index measures what the model adds to those prices.
        normalised: Whether to divide by the index of a perfect ranking, which orders the rows by
            their own outcomes.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        Twice the area between the curve of `lorenz` and the diagonal. It is 0 for rates that rank
        nothing, and when normalised it is 1 for a perfect ranking.

    Examples:
        >>> import glmcred
        >>> past = {"area": ["Town", "City"], "years": [100, 100], "claims": [10, 30]}
        >>> fit = glmcred.fit("claims ~ area", past, family="poisson", exposure="years")
        >>> round(gini(fit, past), 2), round(gini(fit, past, normalised=True), 2)
        (0.25, 1.0)
    """
    priced = (price_anywhere if current is None else price)(model, data, unseen, invalid)
    scores, volume, actual = _ordered(priced, current, unseen)
    index = gini_index(scores, volume, actual)
    if not normalised:
        return index
    if not (perfect := gini_index(actual / volume, volume, actual)) > 1e-12:
        raise DataError("Every row has the same outcome, so there is no ranking to normalise by.")
    return index / perfect


def deviance(
    model: AnyModel,
    data: Data,
    *,
    loss: LossName | float | None = None,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> float:
    """Score the prices by their deviance. Lower is better.

    Args:
        model: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        loss: The family whose deviance to use, or a Tweedie power. By default it is the model's
            own family where that is one of the choices. Otherwise it is Poisson for counts, Gamma
            for positive amounts, and Tweedie with power 1.5 for amounts that may be zero.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        The total deviance of the rows, at unit dispersion.
    """
    tariff = tariff_of(model)
    chosen = Loss.suiting([model_of(tariff)]) if loss is None else Loss.named(loss)
    priced = price_experience(tariff, data, unseen, invalid, chosen.family)
    return float(chosen.by_row(priced.observed, priced.volume, priced.rate).sum())


def price(model: AnyModel, data: Data, unseen: Unseen, invalid: Invalid) -> Priced:
    """The rows with their observed and expected rates per unit of exposure."""
    tariff = tariff_of(model)
    return price_experience(tariff, data, unseen, invalid).per_exposure(model_of(tariff))


def price_anywhere(model: AnyModel, data: Data, unseen: Unseen, invalid: Invalid) -> Priced:
    """`price`, but the rows of a large book stay in their engine."""
    pricing = partial(price, tariff_of(model), unseen=unseen, invalid=invalid)
    return priced_in_batches(large, pricing) if (large := large_book(data)) else pricing(data)


def _premium(priced: Priced, current: AnyModel | str, unseen: Unseen) -> Floats:
    """Each row's total at current prices."""
    if isinstance(current, str):
        premium, subject = priced.table.numbers(current), f"Column {current!r}"
        single = True
    else:
        tariff = tariff_of(current)
        premium = tariff.predict(priced.table, unseen=unseen)
        single = offset_exposure(model_of(tariff)) is not None
        if not single:
            premium = premium * priced.volume
        subject = "The current tariff's rate"
    if len(rows := np.flatnonzero(~(np.isfinite(premium) & (premium > 0)))):
        raise DataError(
            f"{subject} is missing or not above zero in {counted(len(rows), 'row')} with exposure: "
            f"{priced.table.describe_rows(rows)}."
        )
    return premium * priced.repeats if single and priced.repeats is not None else premium


def _ordered(
    priced: Priced, current: AnyModel | str | None, unseen: Unseen
) -> tuple[Floats, Floats, Floats]:
    if not priced.actual.sum() > 0:
        raise DataError("The response has no positive total, so it has no Lorenz curve.")
    if current is None:
        return priced.rate, priced.volume, priced.actual
    premium = _premium(priced, current, unseen)
    return priced.expected / premium, premium, priced.actual


def experience_by(priced: Priced, by: By, bands: Bands = None) -> pd.DataFrame:
    """The table of `actual_vs_expected`."""
    cut = segments(priced.table, by, priced.volume, bands=bands, most_values=MOST_VALUES)
    return experience(priced, cut.codes, len(cut.names)).set_axis(cut.names)


def banded_experience(priced: Priced, scores: Floats, bands: int) -> tuple[Ints, pd.DataFrame]:
    """Each row's band of equal volume by rising score, and the experience of each band."""
    codes = equal_volume_bands(scores, priced.volume, band_count(bands))
    frame = experience(priced, codes, int(codes.max()) + 1)
    return codes, frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="band"))


def double_lift_table(priced: Priced, premium: Floats, bands: int) -> pd.DataFrame:
    """The table of `double_lift`, against these totals by row."""
    codes, frame = banded_experience(priced, priced.expected / premium, bands)
    frame["current"] = group_sum(codes, premium, len(frame))
    share = frame["volume"] / frame["volume"].sum()
    for name in ("actual", "expected", "current"):
        frame[f"{name}_index"] = frame[name] / frame[name].sum() / share
    return frame.assign(ratio=frame["expected_index"] / frame["current_index"])


def experience(priced: Priced, codes: Ints, size: int) -> pd.DataFrame:
    """Actual and expected for each code below `size`."""
    actual, expected = priced.actual, priced.expected
    totals = {
        "rows": priced.repeats,
        "volume": priced.volume,
        "actual": actual,
        "expected": expected,
    }
    frame = pd.DataFrame(
        dict(zip(totals, group_sums(codes, [*totals.values()], size), strict=True))
    )
    frame["rows"] = frame["rows"].round().astype(np.intp)
    frame["actual_rate"] = frame["actual"] / frame["volume"]
    frame["expected_rate"] = frame["expected"] / frame["volume"]
    frame["actual_over_expected"] = ratio = frame["actual"] / frame["expected"]
    # The sandwich error of a ratio. It assumes no family, and with no claims it knows nothing.
    squares = group_sum(
        codes, priced.squared(actual - take(ratio.to_numpy(), codes) * expected), size
    )
    rows = frame["rows"].where((frame["rows"] > 1) & (frame["actual"] != 0))
    frame["se"] = np.sqrt(squares * rows / (rows - 1)) / frame["expected"].abs()
    return frame
