"""A change of tariff, set out for sign-off."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._files import PathLike
from glmcred._messages import check_choice, counted, listing, quietly, suggestion
from glmcred._text import Summary, plain
from glmcred.assessment.impact import Impact
from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.assessment.review import Review
from glmcred.assessment.segments import By, Segments, portfolio_table, refuse, segments
from glmcred.errors import DataError, ModelError
from glmcred.expressions.evaluate import kind_of
from glmcred.expressions.syntax import column_name, parse_expression
from glmcred.fitting.result import Fit
from glmcred.io.data import Data
from glmcred.portfolio.experience import Unseen
from glmcred.portfolio.extracts import PreparedBook
from glmcred.portfolio.extracts.book import StoredBook
from glmcred.table.table import Table
from glmcred.tariff.along import Axes
from glmcred.tariff.basis import annual_premiums, warn_unless_money
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.entries import as_typed, columns_read, members_of
from glmcred.tariff.history import stages

_LEAST_SHARE = 0.01
"""Of the policies. A smaller segment is not listed unless it is asked for."""
_MOST_VALUES, _SHOWN, _PER_TABLE = 12, 10, 5
UNCHANGED = 0.01
"""A premium that moves by less than this share counts as unchanged."""


class RateChange:
    """The result of `rate_change`. A change is a share of the current premium: 0.1 is 10% up.

    Attributes:
        current: The current tariff, the name of the column of current premiums, or None.
        proposed: The proposed tariff.
        impact: The change in each policy's annual premium, as `impact` gives it. None without data,
            or without current prices.
        notes: What was assumed or left out, in words.
    """

    def __init__(
        self,
        current: Tariff | str | None,
        proposed: Tariff,
        table: Table | None,
        by: By,
        unseen: Unseen,
        review: Review,
    ) -> None:
        self._review, self._policies = review, table
        self.current, self.proposed, self._by, self._unseen = current, proposed, by, unseen
        self.notes: list[str] = []
        if isinstance(current, Tariff) and bool(current.perils) != bool(proposed.perils):
            self.notes.append(
                "Only one of the tariffs is a sum of perils, so each value is that of all its "
                "perils together, for the typical policy."
            )
        self.impact: Impact | None = None
        if table is not None and current is not None:
            table, old = self._renewing(table, current)
            new = proposed.predict(table, unseen=unseen)
            self.impact = Impact(table, np.ones(len(table)), old, new, [])
        self._table = table
        self._check_columns()

    def _check_columns(self) -> None:
        """A misspelt name would leave its factor without a rationale, or without its check."""
        review, model = self._review, model_of(self.proposed)
        factors = [*map(as_typed, Axes(model).names), *columns_read(model)]
        tables = [each for each in (self._policies, review.experience) if each is not None]
        columns = [name for table in tables for name in table.columns]
        for name in review.rationale:
            if name not in (*factors, *columns, *self.proposed.inputs.index):
                hint = suggestion(name, factors) or f" The factors are: {listing(factors, 20)}."
                raise ModelError(f"rationale names {name!r}, which is no column here.{hint}")
        for name in review.proxies:
            if not tables:
                raise ModelError("proxies names a column, so it needs the policies as data.")
            next((table for table in tables if table.has(name)), tables[0]).resolve(name)

    def _renewing(self, table: Table, current: Tariff | str) -> tuple[Table, Floats]:
        """The policies that have a current premium, and that premium."""
        if not isinstance(current, str):
            old = current.predict(table, unseen=self._unseen)
            refuse(
                table, old <= 0, "A change is a share of the current price, which is not above 0"
            )
            return table, old
        old = annual_premiums(table, current)
        warn_unless_money(model_of(self.proposed), current)
        refuse(table, old < 0, f"The current premium {current!r} is negative")
        if not (renewing := old > 0).any():
            raise DataError(f"No row has a current premium in {current!r}.")
        if not renewing.all():
            count = counted(int((~renewing).sum()), "row")
            self.notes.append(f"Left out as new business, having no current premium: {count}.")
        return table.take(renewing), old[renewing]

    @cached_property
    def differences(self) -> pd.DataFrame | None:
        """Each value that differs, as `Tariff.differences` has it. None without two tariffs."""
        return self.current.differences(self.proposed) if isinstance(self.current, Tariff) else None

    @cached_property
    def steps(self) -> pd.DataFrame | None:
        """Each step from the fit to the premium, as `Tariff.steps` has it.

        None without data, or if that lacks a column of the fit, as one that was averaged over.
        """
        fitted = stages(model_of(self.proposed))[0][1]
        if self._table is None or not all(map(self._table.has, columns_read(fitted))):
            return None
        with quietly():  # Pricing the policies has said it all.
            return self.proposed.steps(self._table, unseen=self._unseen)

    @cached_property
    def segments(self) -> pd.DataFrame | None:
        """Each segment's `policies`, `current` and `proposed` totals and `change`.

        Those furthest from the overall change come first. None without data.
        """
        if self._table is None or self.impact is None:
            return None
        table, rows, frames = self._table, self.impact.rows, []
        totals = {name: rows[name].to_numpy() for name in ("current", "proposed")}
        for cut in self._cuts(table):
            keys = cut.names.to_frame()
            names = [
                " and ".join(f"{column} {level}" for column, level in zip(keys, key, strict=True))
                for key in keys.itertuples(index=False)
            ]
            frames.append(cut.totals(**totals).set_axis(names))
        frame = pd.concat(frames or [pd.DataFrame(columns=["rows", *totals], dtype=float)])
        frame = frame.rename(columns={"rows": "policies"}).rename_axis("segment")
        if self._by is None:
            frame = frame[frame["policies"] >= _LEAST_SHARE * len(table)]
        frame = frame.assign(change=frame["proposed"] / frame["current"] - 1)
        distance = (frame["change"] - self.impact.overall).abs().to_numpy()
        return frame.iloc[np.argsort(-distance, kind="stable")]

    def _cuts(self, table: Table) -> Iterator[Segments]:
        """Each column as the tariffs read it: in their bands, by level, or else in ten bands."""
        ones = np.ones(len(table))
        if self._by is not None:
            yield segments(table, self._by, ones, most_values=_MOST_VALUES)
            return
        tariffs = [each for each in (self.current, self.proposed) if isinstance(each, Tariff)]
        factors = {
            table.resolve(column): factor
            for tariff in tariffs
            for member in members_of(model_of(tariff))
            for factor in member.factors
            if (column := column_name(parse_expression(factor.expression))) and table.has(column)
        }
        for name in rating_columns(self):
            if (factor := factors.get(name)) is None:
                yield segments(table, name, ones, most_values=_MOST_VALUES)
            else:
                banded = factor.edges and kind_of(table, name) == "number"
                yield segments(table, name, ones, bands=factor.edges if banded else None)

    @cached_property
    def caps(self) -> pd.DataFrame | None:
        """The renewals held at the cap, by its side and the years they need to reach full price.

        It has their number as `policies`, and their totals: `current`, `premium` and `uncapped`.
        None without data, or without a renewal cap.
        """
        cap = model_of(self.proposed).renewal
        if self._table is None or cap is None:
            return None
        with quietly():
            rows = self.proposed.renewals(self._table, unseen=self._unseen)
        held = rows[rows["cap"] != ""].assign(policies=1)
        return held.groupby(["cap", "years"])[["policies", "current", "premium", "uncapped"]].sum()

    @property
    def conclusion(self) -> str:
        """The change in plain language."""
        return " ".join(sentences(self))

    def summary(self) -> Summary:
        """Describe the change in short.

        Returns:
            The conclusion, the values that change most, the steps and the segments that move most.
        """
        blocks = ["\n".join([*sentences(self), *self.notes])]
        for title, frame in self._short_tables().items():
            blocks.append(f"{title}\n{frame.map(plain).to_string(index=False)}")
        return Summary("\n\n".join(blocks))

    def _short_tables(self) -> dict[str, pd.DataFrame]:
        def shown(frame: pd.DataFrame, change: str = "{:+z.1%}") -> pd.DataFrame:
            texts = frame.map(lambda v: v if isinstance(v, str) else _number(v))
            return texts.assign(change=frame["change"].map(change.format, "ignore").fillna("-"))

        tables = {}
        if (frame := self.differences) is not None and len(frame):
            # Values that only one tariff has count as the largest changes.
            size = frame["change"].abs().fillna(np.inf).to_numpy()
            rank = pd.Series(size).groupby(frame["term"]).rank(method="first", ascending=False)
            kept = np.flatnonzero((rank <= _PER_TABLE) | (len(frame) <= 3 * _SHOWN))
            title = "What changes" + f" most in each table, of {len(frame):,} values" * (
                len(kept) < len(frame)
            )
            additive = model_of(self.proposed).link.additive
            tables[title] = shown(frame.iloc[kept], "{:+.4g}" if additive else "{:+z.1%}")
        if self.steps is not None and len(self.steps) > 1:
            tables["From the fit to the premium"] = shown(self.steps.drop(columns="description"))
        if self.segments is not None and len(self.segments):
            tables["The segments that move most"] = shown(self.segments.head(_SHOWN).reset_index())
        return tables

    def to_html(self, path: PathLike | None = None) -> str:
        """Make the report for sign-off, as one page that needs no other file.

        Args:
            path: A file to write it to as well.

        Returns:
            The page's HTML.
        """
        from glmcred.report.html import rate_change_report

        return rate_change_report(self, path)

    def to_docx(self, path: PathLike) -> None:
        """Write the same report as a Word file. It needs the extra `glmcred[docx]`.

        Args:
            path: The file, which ends in .docx.
        """
        from glmcred.report.html import rate_change_document

        rate_change_document(self, path)

    def __repr__(self) -> str:
        return f"<RateChange: {sentences(self)[0]}>"

    def _repr_html_(self) -> str:
        tables = self._short_tables().items()
        parts = (f"<h4>{title}</h4>{frame.to_html(index=False)}" for title, frame in tables)
        return f"<p>{html.escape(' '.join([self.conclusion, *self.notes]))}</p>{''.join(parts)}"


def rating_columns(change: RateChange) -> list[str]:
    """The columns that either tariff's tables read. One that only says what is covered is not."""
    table = change._table
    tariffs = [each for each in (change.proposed, change.current) if isinstance(each, Tariff)]
    members = (member for tariff in tariffs for member in members_of(model_of(tariff)))
    read = (name for member in members for name in columns_read(replace(member, perils=[])))
    return list(dict.fromkeys(table.resolve(name) for name in read if table and table.has(name)))


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1e3 else f"{value:.5g}"


def sentences(change: RateChange) -> list[str]:
    """A change in words, the most important first."""
    sentences = []
    if change.impact is not None:
        rows, overall = change.impact.rows, change.impact.overall
        moves = rows["change"].round(12)
        verb = f"{'rises' if overall > 0 else 'falls'} by {abs(overall):.2%}"
        low, high = change.impact.quantiles[[0.05, 0.95]]
        sentences += [
            f"The total premium {verb if abs(overall) >= 5e-5 else 'stays the same'}, from "
            f"{_number(rows['current'].sum())} to {_number(rows['proposed'].sum())}.",
            f"Of the {len(rows):,} policies, {(moves >= UNCHANGED).mean():.1%} pay more and "
            f"{(moves < -UNCHANGED).mean():.1%} pay less, by {UNCHANGED:.0%} or over.",
            f"Nine in ten move by between {low:+.1%} and {high:+.1%}.",
        ]
    elif change.current is None and change._table is not None:
        with quietly():
            prices = change.proposed.predict(change._table, unseen=change._unseen)
        total, count = float(prices.sum()), len(prices)
        sentences.append(
            f"The {count:,} policies would pay {_number(total)} in all, or "
            f"{_number(total / count)} each on average."
        )
    if change.current is None:
        sentences.append("There are no current prices to compare this tariff with.")
    if change.caps is not None:
        sides = change.caps["policies"].groupby("cap").sum()
        sentences.append(
            f"The cap holds back {counted(int(sides.get('up', 0)), 'rise')} and "
            f"{counted(int(sides.get('down', 0)), 'fall')}."
        )
    if (differences := change.differences) is not None:
        tables = counted(differences["term"].nunique(), "table")
        text = f"The two tariffs differ in {counted(len(differences), 'value')} of {tables}."
        sentences.append(
            text if len(differences) else "The two tariffs have the same tables and rules."
        )
    return sentences


def rate_change(
    current: AnyModel | str | None,
    proposed: AnyModel,
    data: Data | None = None,
    *,
    by: By = None,
    unseen: Unseen = "error",
    purpose: str = "",
    authors: str = "",
    limits: str = "",
    rationale: Mapping[str, str] | None = None,
    models: Mapping[str, Fit] | None = None,
    book: PreparedBook | Data | None = None,
    indication: Any = None,
    proxies: str | Sequence[str] = (),
    checks: bool = True,
) -> RateChange:
    """Set out a change of tariff for sign-off: what it rests on, and who wins and loses.

    Args:
        current: Today's tariff or fit, or the column of current annual premiums. A row with none is
            new business, and is left out. None for a new product.
        proposed: The new tariff or fit.
        data: The policies to be renewed, each of which counts for a whole year. Without them only
            the tables are compared.
        by: What makes a segment: a column, a condition, a term such as "band(age, [25, 50])", or a
            list of these to cross. By default, each column that either tariff reads, in turn.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        purpose: What the review is for, in your own words.
        authors: Who made it.
        limits: What it must not be used for, and whose data or work it relies on.
        rationale: By column, why it is a rating factor, or why it is not.
        models: The fits behind the proposed tariff, by name.
        book: The experience: the result of `glmcred.prepare`, or rows with exposure and claims.
        indication: The result of `glmcred.ratemaking.indicate`.
        proxies: The columns, such as sex, to show the prices by although the tariff does not read
            them. Any that it was averaged over are shown too.
        checks: Whether the report tests each model, cross-validates it, and refits it by year.

    Returns:
        The change, with a short `summary` and a report for sign-off.

    Examples:
        >>> import glmcred
        >>> old = glmcred.Tariff.from_tables(300, {"area": {"Town": 1, "City": 1.2}})
        >>> new = old.edited({"area[City]": 1.5})
        >>> change = rate_change(old, new, {"area": ["Town", "Town", "Town", "City"]})
        >>> change
        <RateChange: The total premium rises by 7.14%, from 1,260 to 1,350.>
        >>> change.segments["change"].round(2).to_dict()
        {'area City': 0.25, 'area Town': 0.0}
    """
    check_choice("unseen", unseen, ("error", "base"))
    if data is None and (isinstance(current, str) or by is not None):
        given = "by" if by is not None else f"The current premium {current!r}"
        raise ModelError(f"{given} names a column, so it needs the policies as data.")
    old = current if isinstance(current, str | None) else tariff_of(current)
    table = None if data is None else portfolio_table(data)
    rows = book.policies if isinstance(book, PreparedBook) else book
    review = Review(
        purpose=purpose,
        authors=authors,
        limits=limits,
        rationale=rationale or {},
        models=models or {},
        book=book if isinstance(book, PreparedBook) else None,
        experience=None if rows is None or isinstance(book, StoredBook) else portfolio_table(rows),
        indication=indication,
        proxies=[proxies] if isinstance(proxies, str) else list(proxies),
        checks=checks,
    )
    return RateChange(old, tariff_of(proposed), table, by, unseen, review)
