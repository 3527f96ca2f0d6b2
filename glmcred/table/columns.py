"""One column of a table, read as numbers or as levels on demand."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Bools, Floats, Ints
from glmcred._lazy import cached_property
from glmcred._messages import warn
from glmcred.errors import DataError, DataWarning
from glmcred.table.clocks import SHIFTED_MIDNIGHTS, shifted_midnights
from glmcred.table.dates import day_text, days_of_numbers, doubt_of_serials
from glmcred.table.levels import Labels, drop_unused, label, relabel
from glmcred.table.notation import Notation
from glmcred.table.origin import Origin
from glmcred.table.reading import LARGEST_FRACTION, Kind, Reading
from glmcred.table.synonyms import respell

NOT_DATES = "must hold dates, such as 2024-01-31, but holds {cell} in {rows}."


@dataclass(frozen=True)
class Context:
    """What a column knows of its table."""

    name: str
    origin: Origin
    # Set for text files and workbooks, whose columns have no declared type.
    notation: Notation | None = None
    # Whether a tariff is pricing these cells.
    quotes: bool = False
    # How that tariff's training data was read, if it was fitted and saved such a record.
    reading: Reading | None = None
    # Whether a cell that cannot be read is missing, and not an error.
    lenient: bool = False
    # Whether 01/02/2024 is in February, as the user said.
    day_first: bool | None = None
    # Why the column's kind is in doubt, for a warning when a formula relies on it.
    caveat: str | None = None
    # Whether it is declared as an ordered factor, which R's models treat differently.
    ranked: bool = False

    def fault(self, problem: str, cell: str, rows: Any) -> str:
        """A sentence about the column, with `cell` and `rows` put in their places."""
        return f"Column {self.name!r} " + problem.format(cell=cell, rows=self.origin.describe(rows))

    def check_serials(self, numbers: Floats) -> None:
        """Warn of day numbers that seem not to be Excel's, unless the tariff was fitted on such."""
        new = not self.quotes or (self.reading is not None and self.reading.kind == "date")
        if new and (doubt := doubt_of_serials(numbers)):
            warn(f"Column {self.name!r} {doubt}", DataWarning)


class Column(ABC):
    """Each view of the cells is computed once, and its arrays are never written to."""

    context: Context

    @cached_property
    def kind(self) -> Kind:
        return self._kind()

    @cached_property
    def numbers(self) -> Floats:
        return self._numbers()

    @cached_property
    def dates(self) -> Floats:
        return self._dates()

    @cached_property
    def reading(self) -> Reading:
        return self._reading()

    @cached_property
    def narrow_labels(self) -> Labels:
        return self._labels()

    @cached_property
    def labels(self) -> Labels:
        codes, levels = self.narrow_labels
        return Labels(codes.astype(np.intp, copy=False), levels)

    @abstractmethod
    def _kind(self) -> Kind: ...

    @abstractmethod
    def _numbers(self) -> Floats: ...

    @abstractmethod
    def _dates(self) -> Floats: ...

    @abstractmethod
    def _labels(self) -> Labels: ...

    def _reading(self) -> Reading:
        if self.kind != "number":
            return Reading(kind=self.kind)
        return Reading(kind="number", fractions=are_fractions(self.numbers))

    @cached_property
    def _as_read(self) -> dict[tuple[Any, ...], "Column"]:
        return {}

    def reread(self, **changes: Any) -> "Column":
        """The column with changes to its context. It is kept, since folds price it many times."""
        if all(getattr(self.context, name) == value for name, value in changes.items()):
            return self
        key = tuple(changes.items())
        if key not in self._as_read:
            self._as_read[key] = self._under(replace(self.context, **changes))
        return self._as_read[key]

    def _under(self, context: Context) -> "Column":
        """A typed value means the same under any reading, so the work done on it is shared."""
        twin = copy.copy(self)
        twin.context = context
        vars(twin).pop("_as_read", None)
        return twin

    def labels_among(self, known: Collection[str]) -> Labels:
        """The levels, each in the spelling of the `known` level that means the same, if any."""
        (codes, levels), reading = self.narrow_labels, self.context.reading
        if reading and reading.kind == "date" and self.kind == "number":  # such as 20240131
            days = days_of_numbers(np.array(levels, dtype=np.float64))
            pairs = zip(levels, days, strict=True)
            levels = tuple(level if np.isnan(day) else day_text(day) for level, day in pairs)
        names = respell(levels, known, reading)
        return relabel(codes, names, list(dict.fromkeys(names)))

    @abstractmethod
    def typed(self) -> Any:
        """An array for a pandas frame."""

    @abstractmethod
    def text(self) -> Any:
        """An Arrow array of the cells as they were written."""

    def split_words(self, known: Collection[str]) -> tuple[Labels, "Column"] | None:
        """The cells that are no number but a `known` level, and the column without them."""
        return None

    @cached_property
    def keys(self) -> Ints:
        """A code that rows share if their cells are the same, or −1 if missing.

        Unlike `labels` it spells no value, which would be most of the time for a million clients.
        """
        return self._keys()

    def _keys(self) -> Ints:
        return self.labels.codes

    def verbatim(self) -> Labels | None:
        """The cells as levels, with none taken for a number. None if `labels` took none so."""
        return None

    def detached(self) -> "Column":
        """The column, sharing no memory that its owner could change."""
        return self


def spread(texts: Any, codes: Ints) -> Any:
    """An Arrow array of each row's text; empty for a code of -1."""
    return pa.array([*texts, ""], pa.large_string()).take(np.where(codes < 0, len(texts), codes))


def are_fractions(values: Floats) -> bool:
    """Whether all the numbers could be shares, as 0.5 is of 50%."""
    return not (np.abs(values[:1_000]) > LARGEST_FRACTION).any() and not (
        (np.abs(values) > LARGEST_FRACTION).any()
    )


def widened(values: Any) -> Floats:
    """Numbers as float64. A float32 1.4 becomes 1.4, as it is shown, and not 1.39999998."""
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return np.asarray(values, dtype=np.float64)
    codes, distinct = pd.factorize(values.astype(np.float32, copy=False), use_na_sentinel=False)
    if values.dtype == np.float16:
        return distinct.astype(np.float16).astype(str).astype(np.float64)[codes]  # type: ignore[no-any-return]
    shortest = pc.cast(pa.array(distinct), pa.string())
    return np.asarray(np.asarray(pc.cast(shortest, pa.float64()))[codes])


class NumberColumn(Column):
    """Floats, integers or booleans. Integers stay exact: a long policy number is no float."""

    def __init__(self, values: Any, context: Context, missing: Bools | None = None) -> None:
        self.values = values
        self.context = context
        self.missing = missing if missing is not None and missing.any() else None

    def _kind(self) -> Kind:
        return "boolean" if self.values.dtype == bool else "number"

    def _numbers(self) -> Floats:
        values = widened(self.values)
        return values if self.missing is None else np.where(self.missing, np.nan, values)

    def _dates(self) -> Floats:
        days, problem = days_of_numbers(self.numbers), NOT_DATES
        if self.context.origin.counts_from_1960:
            days[self.numbers < 1900_00] = np.nan
            problem += " In SAS give it the format DATE9., or in Stata %td."
        wrong = np.isnan(days) & ~np.isnan(self.numbers)
        if wrong.any() and not self.context.lenient:
            raise DataError(self.context.fault(problem, label(self.values[wrong][0]), wrong))
        self.context.check_serials(self.numbers)
        return days

    def _keys(self) -> Ints:
        return self._ranked()[0]

    def _labels(self) -> Labels:
        codes, distinct = self._ranked()
        spell = label if self.values.dtype.kind == "f" else str
        return Labels(codes, tuple(map(spell, distinct)))

    def _ranked(self) -> tuple[Ints, Any]:
        values, missing = self.values, self.missing
        if values.dtype.kind == "f" and np.isnan(values).any():
            missing = np.isnan(values) if missing is None else missing | np.isnan(values)
        if missing is None:
            codes, distinct = _rank(values)
        else:
            codes = np.full(len(values), -1, dtype=np.intp)
            codes[~missing], distinct = _rank(values[~missing])
        return codes, distinct

    def typed(self) -> Any:
        if self.missing is None:
            return self.values
        if self.values.dtype.kind == "f":
            return self.numbers
        array = pd.array(self.values)
        array[self.missing] = pd.NA
        return array

    def text(self) -> Any:
        return spread(self.labels.levels, self.labels.codes)

    def detached(self) -> Column:
        twin = NumberColumn(self.values.copy(), self.context, copy.copy(self.missing))
        if "narrow_labels" in vars(self):
            twin.narrow_labels = self.narrow_labels
        return twin


def _rank(values: Any) -> tuple[Ints, Any]:
    """Each value's rank among the distinct values, and those in order."""
    if len(values) == 0:
        return np.empty(0, dtype=np.intp), values
    low, high = values.min().item(), values.max().item()
    if high - low <= max(2 * len(values), 1024) and max(-low, high) < 2**53:
        whole = values.astype(np.intp)
        if values.dtype.kind != "f" or np.array_equal(whole, values):
            whole -= int(low)
            codes, used = drop_unused(whole, int(high - low) + 1)
            return codes, (used + int(low)).astype(values.dtype)
    codes, distinct = pd.factorize(values, sort=True)
    return codes, distinct.astype(values.dtype)


class DateColumn(Column):
    """Dates or timestamps, as NumPy's datetime64 on the clock of their own zone."""

    def __init__(self, values: Any, context: Context, *, utc: bool = False) -> None:
        self.values = values
        self.utc = utc
        self.context = context

    def _kind(self) -> Kind:
        return "date"

    def _numbers(self) -> Floats:
        given = ~np.isnat(self.values)
        if given.any() and not self.context.lenient:
            problem = "must hold numbers, but holds dates, such as {cell}, in {rows}."
            raise DataError(self.context.fault(problem, label(self.values[given][0]), given))
        return np.full(len(given), np.nan)

    @property
    def hours(self) -> Floats:
        """Each row's time of day."""
        since_midnight = self.values - self.values.astype("datetime64[D]")
        return np.asarray(since_midnight / np.timedelta64(1, "h"))

    def _dates(self) -> Floats:
        if self.utc and (early := shifted_midnights(self.hours)).any():
            cell = label(self.values[early][0])
            warn(self.context.fault(SHIFTED_MIDNIGHTS, cell, early), DataWarning)
        days = self.values.astype("datetime64[D]").view(np.int64)
        return np.where(np.isnat(self.values), np.nan, days)

    def _labels(self) -> Labels:
        given = ~np.isnat(self.values)
        codes = np.full(len(given), -1, dtype=np.intp)
        codes[given], distinct = _rank(self.values.view(np.int64)[given])
        return Labels(codes, tuple(map(label, distinct.view(self.values.dtype))))

    def typed(self) -> Any:
        return np.array([*self.labels.levels, None], dtype=object)[self.labels.codes]

    def text(self) -> Any:
        return spread(self.labels.levels, self.labels.codes)

    def detached(self) -> Column:
        return DateColumn(self.values.copy(), self.context, utc=self.utc)


class SubsetColumn(Column):
    """Some rows of a column, which keeps the work done on the whole and what that decided."""

    def __init__(self, whole: Column, rows: Ints) -> None:
        self.whole = whole
        self.rows = rows
        self.context = whole.context

    def _kind(self) -> Kind:
        return self.whole.kind

    def _numbers(self) -> Floats:
        return self.whole.numbers[self.rows]

    def _dates(self) -> Floats:
        return self.whole.dates[self.rows]

    def _reading(self) -> Reading:
        return self.whole.reading

    def _labels(self) -> Labels:
        return self._some(self.whole.narrow_labels)

    def labels_among(self, known: Collection[str]) -> Labels:
        return self._some(self.whole.labels_among(known))

    def split_words(self, known: Collection[str]) -> tuple[Labels, Column] | None:
        if (split := self.whole.split_words(known)) is None:
            return None
        return self._some(split[0]), SubsetColumn(split[1], self.rows)

    def _some(self, whole: Labels) -> Labels:
        codes, used = drop_unused(whole.codes[self.rows], len(whole.levels))
        return Labels(codes, tuple(map(whole.levels.__getitem__, used.tolist())))

    def reread(self, **changes: Any) -> Column:
        return SubsetColumn(self.whole.reread(**changes), self.rows)

    def typed(self) -> Any:
        return self.whole.typed()[self.rows]

    def text(self) -> Any:
        return self.whole.text().take(self.rows)

    def _keys(self) -> Ints:
        return self.whole.keys[self.rows]

    def verbatim(self) -> Labels | None:
        whole = self.whole.verbatim()
        return whole and Labels(whole.codes[self.rows], whole.levels)

    def detached(self) -> Column:
        if isinstance(self.whole, NumberColumn):
            missing = None if self.whole.missing is None else self.whole.missing[self.rows]
            context = replace(self.context, origin=self.context.origin.take(self.rows))
            return NumberColumn(self.whole.values[self.rows], context, missing)
        whole = self.whole.detached()
        return self if whole is self.whole else SubsetColumn(whole, self.rows)
