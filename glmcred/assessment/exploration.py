"""A first look at a table of policies or claims."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmcred._arrays import Bools, Floats
from glmcred._files import PathLike
from glmcred._messages import counted, listing, quietly
from glmcred._text import Summary
from glmcred.assessment import oddities
from glmcred.assessment.repeats import repeating_columns
from glmcred.assessment.segments import (
    MISSING,
    MOST_VALUES,
    Segments,
    portfolio_table,
    segments,
)
from glmcred.errors import DataError, ModelError
from glmcred.expressions.evaluate import kind_of
from glmcred.io.data import Data
from glmcred.portfolio.extracts import PreparedBook
from glmcred.portfolio.extracts.book import history_of
from glmcred.table.dates import day_text
from glmcred.table.notation import MISSING_NUMBERS
from glmcred.table.reading import Reading
from glmcred.table.table import Table
from glmcred.tariff.basis import is_earned

_USUAL_NAMES = {
    "exposure": "(earned)?expo(sure|s)?|(policy|car)?years",
    "claims": "(n|nb|num|numberof)?claims|claims?(count|nb|no|number)s?",
    "amount": "(claims?)?(amount|cost|size)s?|incurred|loss(es)?",
    "premium": "(earned|annual)?premiums?",
}
"""Each role's usual column names, without case or punctuation."""
_ROUTINE = ("Cells are separated", "Numbers have a decimal", "Read the sheet")
"""How the reader's notes begin when they tell of nothing wrong."""
_LARGEST, _MOST_PAIRED = 10, 60


class Exploration:
    """The result of `explore`.

    Attributes:
        source: The name of the file, if the data came from one.
        roles: The columns taken as "exposure", "claims" and "amount", as far as there are any.
        overall: The `rows` and `volume`; and as far as they are known the `claims`, `amount`,
            `frequency`, `severity` and `cost`, which is the amount per unit of volume. With
            a column of premium, also the earned `premium` and the `loss_ratio`.
        columns: For each column its `kind`, number of `levels`, `missing` share of the rows, and
            its `values` in a few words.
        tables: For each rating column, the figures of `overall` by level. A number with over 25
            values is cut into ten bands, and a date into months or years.
        errors: For each of `tables`, the standard errors of its rates.
        largest: The ten rows with the largest amounts, with each one's `share` of the whole.
        repeats: The pairs of columns that repeat each other, with the `strength` from 0 to 1.
        problems: What looks wrong, in sentences.
    """

    def __init__(
        self,
        table: Table,
        roles: dict[str, str],
        faults: Sequence[str] = (),
        book: PreparedBook | None = None,
        premium: str | None = None,
    ) -> None:
        self.source, self.roles, self._premium = table.source, roles, ""
        # What prepare made or joined on is as it should be, and needs no second look.
        cover = history_of(book).cover if book else None
        settled = [*book.key, cover.end, cover.cancelled] if book and cover else []
        values = {role: table.numbers(name) for role, name in roles.items()}
        # A row with a value that cannot be used still counts towards the others' totals.
        totals = {
            role: np.nan_to_num(column, posinf=0, neginf=0) for role, column in values.items()
        }
        totals = {"volume": totals.pop("exposure", np.ones(len(table))).clip(0), **totals}
        if premium and "amount" in totals:
            totals["premium"], self._premium = _earned(table, premium, totals["volume"])
        names = [name for name in table.columns if table.columns.count(name) == 1]
        others = [name for name in names if name not in {*roles.values(), *_outcomes(names)}]
        rating = [name for name in others if _can_rate(table, name)]

        whole = _rates(segments(table, None, totals["volume"]).totals(**totals))
        self.overall: pd.Series = whole.iloc[0].rename(None)
        described = {name: _describe(table, name) for name in names}
        self.columns = pd.DataFrame.from_dict(described, "index").rename_axis("column")
        self.tables: dict[str, pd.DataFrame] = {}
        self.errors: dict[str, pd.DataFrame] = {}
        for name in rating:
            cut = _cut(table, name, totals["volume"])
            self.tables[name] = _rates(cut.totals(**totals))
            self.errors[name] = _errors(self.tables[name], cut, totals)
        self.largest: pd.DataFrame = _largest(table, totals.get("amount"))
        self.repeats: pd.DataFrame = repeating_columns(table, rating[:_MOST_PAIRED])
        outcome = totals.get("claims", totals.get("amount"))
        claimed = None if outcome is None else outcome > 0
        self.problems: list[str] = [
            *faults,
            *(note for note in table.notes if not note.startswith(_ROUTINE)),
            *(
                f"More than one column is named {name!r}, so none of them is shown."
                for name in dict.fromkeys(table.columns)
                if name not in names
            ),
            *oddities.of_roles(table, roles, values, developed=book is not None),
            *oddities.of_rows(table, names),
            *(
                text
                for name in others
                if name not in settled
                for text in oddities.of_column(table, name, claimed)
            ),
        ]

    @property
    def conclusion(self) -> str:
        """The size of the data, and which columns were taken for what."""
        return " ".join(self._sentences())

    def _sentences(self) -> Iterator[str]:
        size = (
            f"{counted(int(self.overall['rows']), 'row')} of {counted(len(self.columns), 'column')}"
        )
        count = counted(len(self.problems), "thing")
        yield f"There are {size}, with {count if self.problems else 'nothing'} to look into."
        words = {"exposure": "the exposure", "claims": "the claim count", "amount": "the amount"}
        if taken := [f"{name} as {words[role]}" for role, name in self.roles.items()]:
            yield f"This takes {listing(taken)}."
        if lacking := [role for role in words if role not in self.roles]:
            yield f"No column was found for: {listing(lacking)}. Name any that there is."

    def summary(self) -> Summary:
        """Describe the data in text.

        Returns:
            The totals, a line for each column, the columns that repeat, and what looks wrong.
        """
        figures = ", ".join(
            f"{name} {value:{',.0f' if abs(value) >= 1e3 else '.4g'}}"
            for name, value in self.overall.dropna().items()
        )
        columns = self.columns.to_string(formatters={"missing": "{:.1%}".format}, index_names=False)
        blocks = [textwrap.fill(self.conclusion, 100), f"In all: {figures}.", columns]
        if len(self.repeats):
            pairs = self.repeats.head(_LARGEST).to_string(index=False, float_format="{:.2f}".format)
            blocks.append(f"Columns that repeat each other\n{pairs}")
        if self.problems:
            lines = (textwrap.fill(f"- {t}", 100, subsequent_indent="  ") for t in self.problems)
            blocks.append("\n".join(["What looks wrong", *lines]))
        return Summary("\n\n".join(blocks))

    def to_html(self, path: PathLike | None = None) -> str:
        """Make the page, which needs no other file.

        Args:
            path: A file to write it to as well.

        Returns:
            The page's HTML.
        """
        from glmcred.report.html import exploration_report

        return exploration_report(self, path)

    def __repr__(self) -> str:
        return f"<Exploration: {next(self._sentences())}>"

    def _repr_html_(self) -> str:
        problems = "".join(f"<li>{html.escape(text)}</li>" for text in self.problems)
        table = self.columns.to_html(formatters={"missing": "{:.1%}".format})
        return f"<p>{html.escape(self.conclusion)}</p><ul>{problems}</ul>{table}"


def _outcomes(names: Sequence[str]) -> list[str]:
    """The exposure, claims and amount that `prepare` adds, in all and for each peril."""
    suffixes = [name.removeprefix("exposure") for name in names if name.startswith("exposure")]
    sets = ([role + suffix for role in ("exposure", "claims", "amount")] for suffix in suffixes)
    return [name for three in sets if set(three) <= set(names) for name in three]


def _can_rate(table: Table, name: str) -> bool:
    codes, levels = table.labels(name)
    return len(levels) + (codes.min() < 0) > 1 and not oddities.is_identifier(table, name)


def _cut(table: Table, name: str, volume: Floats) -> Segments:
    if kind_of(table, name) == "date":
        days = table.dates(name)
        unit = "M" if np.nanmax(days) - np.nanmin(days) < 30 * MOST_VALUES else "Y"
        dates = np.nan_to_num(days).astype("datetime64[D]").astype(f"datetime64[{unit}]")
        periods, codes = np.unique(dates, return_inverse=True)
        column = pd.Categorical.from_codes(np.where(np.isnan(days), -1, codes), periods.astype(str))
        cut = segments(table.with_column("period", column), "period", volume)
        return Segments(cut.codes, cut.names.rename(name))
    # Bands are of equal volume, or of equal rows in a table that has no volume at all.
    weight = volume if volume.any() else np.ones(len(volume))
    return segments(table, name, weight, most_values=MOST_VALUES)


def _rates(frame: pd.DataFrame) -> pd.DataFrame:
    volume = frame["volume"].where(frame["volume"] > 0)
    if "claims" in frame:
        frame["frequency"] = frame["claims"] / volume
    if "amount" in frame and "claims" in frame:
        frame["severity"] = frame["amount"] / frame["claims"].where(frame["claims"] > 0)
    if "amount" in frame:
        frame["cost"] = frame["amount"] / volume
    if "premium" in frame:
        frame["loss_ratio"] = frame["amount"] / frame["premium"].where(frame["premium"] > 0)
    return frame


def _errors(rates: pd.DataFrame, cut: Segments, totals: dict[str, Floats]) -> pd.DataFrame:
    """A frequency's is Poisson's. The others come from the scatter of each level's own rows."""
    errors = pd.DataFrame(index=rates.index)
    if "frequency" in rates:
        errors["frequency"] = rates["frequency"] / np.sqrt(
            rates["claims"].where(rates["claims"] > 0)
        )
    for name, per in (("severity", "claims"), ("cost", "volume"), ("loss_ratio", "premium")):
        if name in rates:
            gaps = totals["amount"] - np.nan_to_num(rates[name].to_numpy())[cut.codes] * totals[per]
            rows = pd.Series(cut.total(1.0 * (totals[per] > 0)), rates.index).where(lambda n: n > 1)
            errors[name] = np.sqrt(cut.total(gaps**2) * rows / (rows - 1)) / rates[per]
    return errors


def _earned(table: Table, name: str, exposure: Floats) -> tuple[Floats, str]:
    """Each row's earned premium, and in words how it was found."""
    premium = np.nan_to_num(table.numbers(name), posinf=0, neginf=0)
    usable = (premium > 0) & (exposure > 0)
    x, y = np.log(exposure[usable]), np.log(premium[usable])
    # An earned premium grows with the exposure, at a slope of 1 in the logs, and else of 0.
    if not is_earned(table, name) and len(x) and x.std() > 0.01 and np.polyfit(x, y, 1)[0] < 0.5:
        return (
            premium * exposure,
            f"{name} does not grow with the exposure, so it is taken as annual.",
        )
    return premium, f"{name} is taken as earned over each row's exposure."


def _describe(table: Table, name: str) -> dict[str, object]:
    (codes, levels), kind = table.labels(name), kind_of(table, name)
    if not levels:
        values = MISSING
    elif kind == "date":
        values = " to ".join(map(day_text, np.nanquantile(table.dates(name), [0, 1])))
    elif kind == "number":
        low, middle, high = np.nanquantile(table.numbers(name), [0, 0.5, 1], method="lower")
        values = f"{low:.7g} to {high:.7g}, median {middle:.7g}"
    else:
        counts = np.bincount(codes[codes >= 0])
        values = f"most often {levels[counts.argmax()][:30]} ({counts.max() / len(codes):.0%})"
    return {"kind": kind, "levels": len(levels), "missing": np.mean(codes < 0), "values": values}


def _largest(table: Table, amount: Floats | None) -> pd.DataFrame:
    if amount is None or not amount.sum() > 0:
        return pd.DataFrame()
    at = np.argsort(-amount, kind="stable")[:_LARGEST]
    at = at[amount[at] > 0]
    frame = table.take(at).to_pandas().set_axis(table.row_names[at])
    frame.insert(0, "share", amount[at] / amount.sum(), allow_duplicates=True)
    return frame


def explore(
    data: Data | PreparedBook,
    *,
    exposure: str | None = None,
    claims: str | None = None,
    amount: str | None = None,
    premium: str | None = None,
) -> Exploration:
    """Take a first look at a table: each column's experience, and what looks wrong.

    A role that is not given goes to the one numeric column with a usual name for it, such as
    Exposure, ClaimNb or claim_amount, and the result says which.

    Args:
        data: A frame, a file's path, or the result of `glmcred.prepare`.
        exposure: The column of exposure. Without one, each row counts as one unit.
        claims: The column of claim counts.
        amount: The column of claim amounts.
        premium: The column of premium, earned or annual, for loss ratios.

    Returns:
        The findings, with a `summary` and a page.

    Examples:
        >>> book = {"area": ["Town", "City", "city"], "claims": [1, 2, 4], "exposure": [10, 10, 20]}
        >>> look = explore(book)
        >>> look.tables["area"]["frequency"].to_dict()
        {'City': 0.2, 'city': 0.2, 'Town': 0.1}
        >>> look.problems
        ["area has levels that differ only in case or spacing: 'City' and 'city'."]
    """
    table = portfolio_table(data.policies if isinstance(data, PreparedBook) else data)
    given = {"exposure": exposure, "claims": claims, "amount": amount, "premium": premium}
    for role, name in given.items():
        if not isinstance(name, str | None):
            raise ModelError(f"{role} must be a column's name, not {type(name).__name__}.")
    named = {role: table.resolve(name) for role, name in given.items() if name is not None}
    table, faults = _readable(table, named.values())
    free = [n for n in table.columns if table.columns.count(n) == 1 and n not in named.values()]
    roles = {role: named.get(role) or _usual(table, role, free) for role in given}
    columns = {role: name for role, name in roles.items() if name is not None}
    book, premium = data if isinstance(data, PreparedBook) else None, columns.pop("premium", None)
    return Exploration(table, columns, faults, book, premium)


def _readable(table: Table, needed: Collection[str]) -> tuple[Table, list[str]]:
    """Cells that would stop a fit are what a first look is for, so they are told and passed by."""
    faults = []
    for name in [name for name in table.columns if table.columns.count(name) == 1]:
        try:
            if table.kind(name) == "date":
                table.dates(name)
        except DataError as error:
            cells = table.select([name]).to_text_frame().iloc[:, 0].str.strip().astype(object)
            given = ~cells.isin(["", *MISSING_NUMBERS]).to_numpy(dtype=bool)
            values = _most_of(table, name, given)
            if values is None and name in needed:
                raise
            how = "the column is shown as text" if values is None else "such cells are missing"
            faults.append(f"{error} On this page {how}.")
            as_text = pd.Categorical(cells.where(cells != ""))
            table = table.with_column(name, as_text if values is None else values)
    return table, faults


def _most_of(table: Table, name: str, given: Bools) -> NDArray[Any] | None:
    """A column's numbers or dates, if at most one or a tenth of the `given` cells are neither."""
    with quietly():
        numbers = table.read_as({name: Reading(kind="number")}, lenient=True).numbers(name)
        days = table.read_as({name: Reading(kind="date")}, lenient=True).dates(name)
    for values in (numbers, days.astype("datetime64[D]")):
        if (given & np.isnan(values)).sum() <= min(max(1, 0.1 * given.sum()), given.sum() / 3):
            return values
    return None


def _usual(table: Table, role: str, names: list[str]) -> str | None:
    usual = (n for n in names if re.fullmatch(_USUAL_NAMES[role], re.sub(r"[\W_]", "", n.lower())))
    # A "claim number" may count a policy's claims, or identify one claim.
    counts = (n for n in usual if role != "claims" or not oddities.is_identifier(table, n))
    found = [name for name in counts if kind_of(table, name) == "number"]
    return role if role in found else found[0] if len(found) == 1 else None
