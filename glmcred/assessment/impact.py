"""What a change of tariff does to the prices in a portfolio."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred._batched import is_batched, joined_by, row_wise
from glmcred._messages import check_choice, counted, is_positive, warn
from glmcred._text import Summary
from glmcred.assessment.large_books import FineBins, large_book, prices_in_batches
from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.assessment.segments import By, Segments, amounts, portfolio_table, refuse, segments
from glmcred.engines.picking import in_order, positions_of, rows_of
from glmcred.errors import DataError, ModelError, ModelWarning
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.io.data import Data
from glmcred.portfolio.experience import Unseen
from glmcred.table.table import Table
from glmcred.tariff.basis import mismatches, warn_unless_money
from glmcred.tariff.core import model_of

_EDGES = (-0.25, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.25)
_SHARES = (0.0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1.0)


class Impact:
    """The change in each row's price. A change is a share of the current price: 0.1 is 10% up.

    Get one from `impact`.

    Attributes:
        notes: What was assumed or left out, in words.
    """

    def __init__(
        self, table: Table, volume: Floats, current: Floats, proposed: Floats, notes: list[str]
    ) -> None:
        self._table, self._volume, self.notes = table, volume, notes
        self._rates = {"current": current, "proposed": proposed}
        self._totals = {name: np.nan_to_num(rate) * volume for name, rate in self._rates.items()}
        self._change = proposed / current - 1

    @property
    def overall(self) -> float:
        """The change in the portfolio's total premium."""
        return float(self._totals["proposed"].sum() / self._totals["current"].sum() - 1)

    @property
    def rows(self) -> pd.DataFrame:
        """For each row, its `volume`, its `current` and `proposed` rates, and the `change`."""
        columns = {"volume": self._volume, **self._rates, "change": self._change}
        if is_batched(self._table):
            return pd.DataFrame(dict(zip(columns, in_order(*columns.values()), strict=True)))
        return pd.DataFrame(columns, self._table.index)

    @property
    def quantiles(self) -> pd.Series:
        """The change that each share of the volume stays at or under."""
        change: Floats = self._change[self._volume > 0]
        volume = self._volume[self._volume > 0]
        if is_batched(change):
            change, volume = FineBins(change).records(volume, _SHARES)
        order = np.argsort(change)
        reached = np.round(np.cumsum(volume[order]) / volume.sum(), 12)
        changes = change[order[np.searchsorted(reached, _SHARES).clip(max=len(order) - 1)]]
        return pd.Series(changes, pd.Index(_SHARES, name="share"), name="change")

    def distribution(self, *, edges: Sequence[float] = _EDGES) -> pd.DataFrame:
        """Count the winners and the losers.

        Args:
            edges: The changes that part the bands. A band holds its lower edge.

        Returns:
            The rows, volume, share of volume, and current and proposed premium in each band.
        """
        cuts = np.asarray(edges)
        numeric = cuts.ndim == 1 and len(cuts) > 0 and cuts.dtype.kind in "iuf"
        if not (numeric and np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()):
            raise ModelError(f"edges is {edges!r}; it must be rising numbers, such as [-0.1, 0.1].")
        marks = [f"{100 * edge:+g}%" for edge in cuts]
        inner = [f"{low} to {high}" for low, high in pairwise(marks)]
        names = pd.Index([f"under {marks[0]}", *inner, f"{marks[-1]} and over"], name="band")
        priced = ~np.isnan(self._change)
        # Rounded, so that a rise of exactly 10% is not split between two bands.
        band = row_wise(np.searchsorted)(cuts, self._change[priced].round(12), "right")
        totals = {"volume": self._volume, **self._totals}
        frame = Segments(band, names).totals(**{name: v[priced] for name, v in totals.items()})
        frame.insert(2, "share", frame["volume"] / frame["volume"].sum())
        return frame

    def segments(self, by: By) -> pd.DataFrame:
        """Show which segments move most.

        Args:
            by: A column, a condition, a term such as "band(age, [25, 50])", or a list of these.

        Returns:
            Each segment's totals and `change`, largest move first, with the `lowest` and `highest`
            change among its rows.
        """
        cut = segments(self._table, by, self._volume)
        frame = cut.totals(volume=self._volume, **self._totals)
        frame["change"] = frame["proposed"] / frame["current"].where(frame["current"] > 0) - 1
        minus_lowest, highest = _extremes(cut.codes, self._change, len(frame))
        frame["lowest"], frame["highest"] = -minus_lowest, highest
        return frame.sort_values("change", key=lambda change: -change.abs(), kind="stable")

    def movers(self, count: int = 10) -> pd.DataFrame:
        """List the rows whose price moves most.

        Args:
            count: How many to take from each end.

        Returns:
            The rows that rise most and then those that fall most, with their data. They keep the
            frame's index; rows of a file are numbered from 0.
        """
        if not (is_positive(count) and count == int(count)):
            raise ModelError(f"count is {count!r}; it must be a whole number above 0.")
        places = _moving_most(self._change, int(count))
        if is_batched(places):  # The book's are among those of its batches.
            table: Any = self._table
            arrays = (self._volume, *self._rates.values(), positions_of(table))
            few, (volume, old, new, at) = rows_of(table, places, *arrays)
            moved = Impact(few, volume, old, new, []).movers(count)
            return moved.set_axis(at[moved.index].astype(np.int64))
        prices = self.rows.iloc[places].drop(columns="volume")
        data = self._table.take(places).to_pandas().set_axis(prices.index)
        data.columns = [f"{name} (data)" if name in prices else name for name in data.columns]
        return pd.concat([prices, data], axis=1)

    def summary(self) -> Summary:
        """Describe the change in text.

        Returns:
            The change in the total, the spread of changes, and their distribution.
        """
        current, proposed = (total.sum() for total in self._totals.values())
        low, high = self.quantiles[[0.05, 0.95]]
        shown = self.distribution().to_string(
            float_format="{:,.2f}".format, formatters={"share": "{:.1%}".format}
        )
        lines = [
            f"The total goes from {current:,.2f} to {proposed:,.2f} ({self.overall:+.2%}) over "
            f"{counted(len(self._table), 'row')}.",
            f"Nine tenths of the exposure move by between {low:+.1%} and {high:+.1%}.",
        ]
        return Summary("\n".join([*lines, *self.notes, "", shown]))

    def __repr__(self) -> str:
        return f"<Impact of {self.overall:+.2%} over {counted(len(self._table), 'row')}>"


@joined_by(np.fmax)
def _extremes(codes: Ints, change: Floats, size: int) -> Floats:
    """For each code, minus the lowest change and the highest."""
    ends = pd.Series(change).groupby(codes).agg(["min", "max"]).reindex(range(size))
    return np.asarray(ends.to_numpy().T * [[-1], [1]])


@row_wise
def _moving_most(change: Floats, count: int) -> Ints:
    places = []
    for move in (change, -change):
        largest = np.argsort(-move, kind="stable")[:count]
        places.append(largest[move[largest].round(12) > 0])
    return np.concatenate(places)


def impact(
    current: AnyModel | str,
    proposed: AnyModel | str,
    data: Data,
    *,
    exposure: str | None = None,
    balance: bool = False,
    unseen: Unseen = "error",
) -> Impact:
    """Price a portfolio twice, and see who pays more and who less.

    Args:
        current: A fit or tariff, or the column of premium earned over each row's exposure.
        proposed: The new prices, in any of the same forms.
        data: A frame or a file's path.
        exposure: The column of each row's volume. By default the tariffs' own if the data has it;
            otherwise each row counts once.
        balance: Whether to scale the proposed prices to the current total, which leaves only the
            shifts between risks. Use it when one side has loadings and the other has none.
        unseen: The rule for a new level of an ordinary factor: "error" or "base".

    Returns:
        The change in each row's price, with ways to sum it up.

    Examples:
        >>> book = {"area": ["Town", "City"], "old": [100, 300], "new": [90, 350]}
        >>> change = impact("old", "new", book)
        >>> round(change.overall, 3), change.rows["change"].round(3).tolist()
        (0.1, [-0.1, 0.167])
    """
    check_choice("unseen", unseen, ("error", "base"))
    large, notes = large_book(data), []
    table = large.header if large else portfolio_table(data)
    if exposure is None:
        exposure = _own_volume(table, [proposed, current])
    if exposure is None:
        notes.append("There is no exposure, so each row counts as one unit.")
    if not balance:
        _check_bases(current, proposed)
    sides = [side if isinstance(side, str) else tariff_of(side) for side in (current, proposed)]
    prices = partial(_prices, sides, exposure, unseen)
    table, volume, old, new = prices_in_batches(large, prices) if large else (table, *prices(table))
    if not volume.any():
        raise DataError(f"The exposure {exposure!r} is 0 in every row.")
    if unpriced := int(np.isnan(old + new).sum()):
        notes.append(
            f"There is no price in {counted(unpriced, 'row')} with no exposure or premium."
        )
    if balance:
        total = float(np.nan_to_num(new * volume).sum())
        if not total > 0:
            raise DataError("The proposed prices have no total above 0, so they cannot be scaled.")
        factor = float(np.nan_to_num(old * volume).sum()) / total
        new = new * factor
        notes.append(f"The proposed prices are multiplied by {factor:.6g} to keep the total.")
    return Impact(table, volume, old, new, notes)


def _prices(
    sides: Sequence[AnyModel | str], exposure: str | None, unseen: Unseen, table: Table
) -> tuple[Floats, Floats, Floats]:
    """Each row's volume, and its current and proposed rates."""
    volume: Floats = np.ones(len(table))
    if exposure is not None:
        volume = amounts(table, "exposure", exposure, signed=False)
    if not volume.any():
        return volume, volume * np.nan, volume * np.nan
    old = _rates("current", sides[0], table, volume, unseen)
    new = _rates("proposed", sides[1], table, volume, unseen)
    refuse(table, old <= 0, "A change is a share of the current price, which is not above 0")
    return volume, old, new


def _check_bases(*prices: AnyModel | str) -> None:
    """Warn where the two prices are not of one kind, such as a frequency and a premium."""
    models = [model_of(tariff_of(price)) for price in prices if not isinstance(price, str)]
    for cause in mismatches(*models) if len(models) == 2 else ():
        warn(f"{cause} To compare only their shapes, pass balance=True.", ModelWarning)
    for column in (price for price in prices if isinstance(price, str) and models):
        warn_unless_money(models[0], column)


def _own_volume(table: Table, prices: list[AnyModel | str]) -> str | None:
    """The volume of the first tariff whose own is in the table."""
    for model in (model_of(tariff_of(price)) for price in prices if not isinstance(price, str)):
        given = [text for text in (model.exposure, model.weights) if text]
        volume = " * ".join(f"({text})" if len(given) > 1 else text for text in given)
        if volume and all(map(table.has, columns_of(parse_expression(volume)))):
            return volume
    return None


def _rates(
    option: str, price: AnyModel | str, table: Table, volume: Floats, unseen: Unseen
) -> Floats:
    if not isinstance(price, str):
        return tariff_of(price).predict(table, unseen=unseen)
    premium = amounts(table, f"{option} premium", price, signed=False)
    refuse(table, (volume == 0) & (premium > 0), f"{price!r} has a premium on no exposure")
    return premium / np.where(volume > 0, volume, np.nan)
