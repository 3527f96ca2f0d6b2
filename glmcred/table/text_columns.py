"""Columns of text or mixed values, whose content says whether they are numbers or levels."""

import datetime
import keyword
import re
from collections.abc import Collection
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
from glmcred.table.columns import Column, Context, NumberColumn, are_fractions, spread
from glmcred.table.dates import (
    MAY_BE_DATE,
    Dates,
    day_text,
    hours_of,
    moments,
    parse_dates,
    time_of,
    without_times,
)
from glmcred.table.faults import (
    Fault,
    ambiguous_mark,
    date_faults,
    guessed_century,
    guessed_mark,
    main_currency,
    mixed_notation,
)
from glmcred.table.levels import BOOLEAN_TYPES, NUMBER_TYPES, Labels, by_value, label, relabel
from glmcred.table.notation import (
    MISSING_NUMBERS,
    Notation,
    Parsed,
    matches,
    parse,
)
from glmcred.table.reading import Kind, Reading
from glmcred.table.synonyms import respell

# Words are strays if they fill this share of the rows at most, or of the distinct values.
_STRAY_ROWS = 0.05
_STRAY_VALUES = 0.1
_E_CODE = re.compile("[0-9]+[eE][0-9]+")
_DECIMAL_COMMA = re.compile(r"[-+]?(?:0|[1-9][0-9]*),[0-9]+")
_WORD = re.compile(r"(?i)(?!true|false|inf|na|null)[a-z][a-z ]*")
_IN_UTC = r":[0-9.]+ ?(?:Z|UTC|\+00(?::?00)?)$"
_HEAD = 12  # the distinct values that are looked at before all of them are
_NATIVE = (*NUMBER_TYPES, datetime.timedelta)


class CodedColumn(Column):
    """Codes into distinct values of any type, so that all the work is done per distinct value."""

    def __init__(
        self,
        codes: Ints,
        values: Any,
        context: Context,
        *,
        categorical: bool = False,
        ordered: bool = False,
    ) -> None:
        self.codes = codes
        self.values = values  # a list, or an Arrow array of text; each occurs in some row
        self.context = context
        self.categorical = categorical
        self.ordered = ordered

    @cached_property
    def _cells(self) -> list[Any]:
        return self.values if isinstance(self.values, list) else list(self.values.to_pylist())

    @cached_property
    def _native(self) -> Bools:
        """Which distinct values are numbers already."""
        if not isinstance(self.values, list):
            return np.zeros(len(self.values), dtype=bool)
        return np.array(
            [isinstance(v, _NATIVE) and not isinstance(v, bool) for v in self.values], bool
        )

    @cached_property
    def _texts(self) -> Any:
        if not isinstance(self.values, list):
            return self.values
        texts = [
            "" if native else value if isinstance(value, str) else label(value)
            for value, native in zip(self.values, self._native, strict=True)
        ]
        return pa.array(texts, pa.string())

    @cached_property
    def _parsed(self) -> Parsed:
        if self._native.all():
            no, values = ~self._native, np.empty(len(self.values))
            parsed = Parsed(values, no, no, no, no, no, no, np.full(len(no), "", dtype=object))
        else:
            parsed = parse(self._texts, self.context.notation or Notation(), self.context.reading)
        for index in np.flatnonzero(self._native).tolist():
            value = self.values[index]
            # A float32 is the number that it is shown as, and a duration is its days.
            shown = isinstance(value, np.floating | np.timedelta64 | datetime.timedelta)
            parsed.values[index] = float(label(value) or "nan") if shown else float(value)
        return parsed

    @cached_property
    def _truth_words(self) -> Floats:
        """1 for each distinct value that says true, 0 for false, and NaN for any other."""
        true, false = (matches(self._texts, rf"(?i)^\s*{word}\s*$") for word in ("true", "false"))
        return np.where(true | false, true, np.nan)

    @cached_property
    def _truths(self) -> Floats | None:
        """The distinct values as 0 and 1, if some say true or false and the rest are 0 or 1."""
        words, values = self._parsed.words, self._parsed.values
        if not words.any() or np.isnan(self._truth_words[words]).any():
            return None
        if not np.isin(values[self._numeric], (0, 1)).all():
            return None
        return np.where(words, self._truth_words, values)

    @cached_property
    def _parsed_dates(self) -> Dates:
        reading, texts = self.context.reading, self._texts
        if self._native.any():
            texts = pa.array([label(value) for value in self._cells], pa.string())
        days = without_times(texts).dictionary_encode()
        dates = parse_dates(
            days.dictionary.to_pylist(),
            self.context.day_first,
            reading.day_first if reading else None,
        )
        codes = days.indices.to_numpy()
        return Dates._make([*(array[codes] for array in dates[:-1]), dates.day_first])

    @cached_property
    def _are_dates(self) -> bool:
        """Whether the cells are dates, but for a few strays that `dates` will refuse."""
        if self.categorical or not matches(self._texts[:_HEAD], MAY_BE_DATE).any():
            return False
        if not parse_dates(self._texts[:_HEAD].to_pylist()).distinctive.any():
            return False
        dates = self._parsed_dates
        return bool(dates.words.sum() <= _STRAY_VALUES * dates.distinctive.sum())

    @property
    def _numeric(self) -> Bools:
        numeric: Bools = ~np.isnan(self._parsed.values) | self._parsed.misfits
        return numeric

    @property
    def _all_numbers(self) -> bool:
        """Whether the column is one of numbers, some perhaps written as text."""
        if self.categorical or not (self.context.notation or self._native.any()):
            return False
        parsed = self._parsed
        return bool(self._numeric.any() and not (parsed.words | parsed.zero_led).any())

    def _kind(self) -> Kind:
        if self.context.reading:
            return self.context.reading.kind
        if self.categorical:
            return "text"
        if len(self.values) == 0:
            return "number"
        if self._are_dates:
            return "date"
        if self._all_numbers:
            self._checked_numbers  # noqa: B018
            return "number"
        if self._truths is not None:
            declared = any(isinstance(value, BOOLEAN_TYPES) for value in self._cells)
            return "boolean" if declared or self.context.notation else "text"
        if self._has_strays():
            name = self.context.name
            term = name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
            problem = "is mostly numbers, but holds {cell} in {rows}. Correct or empty such cells"
            raise DataError(
                self._describe(self._parsed.words, problem)
                + f"; if the column is really a factor, write C({term})."
            )
        return "text"

    def _has_strays(self) -> bool:
        words, numeric = self._parsed.words, self._numeric
        if not words.any() or not numeric.any():
            return False
        # One value padded with a zero does not make codes of a column of fractions.
        if self._parsed.zero_led.any() and not matches(self._texts, r"[0-9][.,][0-9]").any():
            return False
        counts = np.bincount(self.codes + 1, minlength=len(words) + 1)[1:]
        strays, numbers = counts[words].sum(), counts[numeric].sum()
        return bool(
            strays <= _STRAY_ROWS * (strays + numbers)
            or (strays == 1 and numbers >= 2)
            or words.sum() <= _STRAY_VALUES * numeric.sum()
        )

    def _reading(self) -> Reading:
        notation = self.context.notation
        if self._are_dates:
            return Reading(kind="date", day_first=self._parsed_dates.day_first)
        text = Reading(kind="text", decimal="," if notation and notation.mark == "," else None)
        head = self._texts[:_HEAD]
        if any(map(_WORD.fullmatch, head.to_pylist())):  # most factors, without the parsers
            return text
        if (parse(head, Notation()).words & ~matches(head, "(?i)true|false")).any():
            # Dates such as 31.01.24 could be codes, and are dates only if a formula says so.
            dated = not parse_dates(head.to_pylist()).words.any()
            return Reading(kind="text", day_first=self._parsed_dates.day_first) if dated else text
        if self._truths is not None:
            return Reading(kind=self.kind)
        parsed = self._parsed
        if parsed.words.any() or any(faulty.any() for faulty, _ in self._number_faults()):
            return text
        usual = parsed.decimal == "." and (notation is None or notation.point_is_usual)
        return Reading(
            kind="number" if self._all_numbers or len(self.values) == 0 else "text",
            decimal=None if usual else parsed.decimal,
            thousands=parsed.thousands,
            unit="%" if parsed.percent.any() else main_currency(parsed),
            fractions=are_fractions(parsed.values),
        )

    def _under(self, context: Context) -> Column:
        return CodedColumn(
            self.codes, self.values, context, categorical=self.categorical, ordered=self.ordered
        )

    def _numbers(self) -> Floats:
        words, truths = self._parsed.words, self._truths
        if self.context.reading and words.any():
            truths = self._truth_words
        if truths is not None:
            words = words & np.isnan(truths)
        self._refused([(words, "must hold numbers, but holds {cell} in {rows}.")])
        values = self._checked_numbers
        if truths is not None:
            values = np.where(np.isnan(truths), values, truths)
        return np.append(values, np.nan)[self.codes]

    @cached_property
    def _checked_numbers(self) -> Floats:
        """The distinct numbers, once it is clear that each can mean only one thing."""
        parsed = self._parsed
        values = np.where(self._refused(self._number_faults()), np.nan, parsed.values)
        self._warn(guessed_mark(parsed))
        return values

    def _number_faults(self) -> list[Fault]:
        return [ambiguous_mark(self._parsed, self.context), *self._mixtures()]

    def _mixtures(self) -> list[Fault]:
        return mixed_notation(self._parsed, self._native, self.context)

    def _dates(self) -> Floats:
        dates = self._parsed_dates
        self._refused(date_faults(dates, self.context))
        self._warn(guessed_century(dates))
        if not dates.distinctive.any():
            self.context.check_serials(self._parsed.values)
        elif matches(self._texts[:_HEAD], _IN_UTC).any():
            # Only the distinct times of day are read, and only if they are few enough to doubt.
            times = pc.replace_substring_regex(self._texts, "^.*?[T ]([0-9]+:)", r"T\1")
            times = pc.if_else(np.isnan(dates.days), "", times).dictionary_encode()
            if len(times.dictionary) <= _HEAD:
                hours = [hours_of(t) if t else np.nan for t in times.dictionary.to_pylist()]
                early = shifted_midnights(np.array(hours))[times.indices.to_numpy()]
                self._warn((early, SHIFTED_MIDNIGHTS))
        return np.append(dates.days, np.nan)[self.codes]

    def _warn(self, doubt: Fault) -> None:
        if doubt[0].any():
            warn(self._describe(*doubt), DataWarning)

    def _refused(self, faults: list[Fault]) -> Bools:
        """Raise the first fault. A lenient column returns the values at fault instead."""
        for faulty, problem in faults:
            if faulty.any() and not self.context.lenient:
                raise DataError(self._describe(faulty, problem))
        return np.asarray(np.any([faulty for faulty, _ in faults], axis=0))

    def _describe(self, faulty: Bools, problem: str) -> str:
        rows = np.flatnonzero(np.append(faulty, False)[self.codes])
        code = int(self.codes[rows[0]])
        first = self._texts[code].as_py() or label(self._cells[code])
        cell = repr(first if len(first) <= 60 else first[:60] + "...")
        return self.context.fault(problem, cell + " and the like" * bool(faulty.sum() > 1), rows)

    @cached_property
    def _written(self) -> list[str]:
        return [label(value) for value in self._cells]

    @cached_property
    def _names(self) -> list[str]:
        """The level of each distinct value; empty if it is missing."""
        names, notation, reading = self._written, self.context.notation, self.context.reading
        if reading:
            kind, comma = reading.kind, False
        else:
            kind, comma = self._kind_of_levels(), bool(notation and notation.mark == ",")
        if kind == "number" and not self._native.all():
            # Past 2^53 a float has lost digits that the text still has, and 2E3 may be a code.
            kept = self._parsed.words | self._parsed.zero_led
            values = self._checked_numbers.tolist()
            return [
                name if keep or abs(value) >= 2**53 or _E_CODE.fullmatch(name) else label(value)
                for name, keep, value in zip(names, kept, values, strict=True)
            ]
        if kind == "boolean":
            spelt = {"1": "True", "0": "False"} | dict.fromkeys(MISSING_NUMBERS, "")
            return [spelt.get(name, name) for name in names]
        if kind == "date":
            return self._day_names(["" if name in MISSING_NUMBERS else name for name in names])
        if comma:
            return [label(n.replace(",", ".")) if _DECIMAL_COMMA.fullmatch(n) else n for n in names]
        return names

    def _kind_of_levels(self) -> Kind:
        if self._are_dates:
            return "date"
        if self.context.notation is None:
            mixed = isinstance(self.values, list) and len(self.values) <= 4
            declared = mixed and any(isinstance(value, BOOLEAN_TYPES) for value in self.values)
            return "boolean" if declared and self._truths is not None else "text"
        if self._all_numbers:
            # Numbers in mixed marks or units can still be levels, as they are written.
            return "text" if any(faulty.any() for faulty, _ in self._mixtures()) else "number"
        return "text" if self._truths is None else "boolean"

    def _day_names(self, names: list[str]) -> list[str]:
        """Dates stay as they were typed, but two spellings of one moment share the first."""
        days = self._parsed_dates.days
        if self.context.reading or len(np.unique(days)) == len(days):
            return names
        first: dict[str | None, str] = {}
        instants = moments(names, self._parsed_dates.day_first)
        for name, moment in sorted(zip(names, instants, strict=True), key=lambda pair: pair[0]):
            first.setdefault(moment, name)
        return [first[moment] if moment else n for n, moment in zip(names, instants, strict=True)]

    def _labels(self) -> Labels:
        return self._labelled(self._names)

    def labels_among(self, known: Collection[str]) -> Labels:
        reading = self.context.reading
        if reading and reading.kind == "date":
            return self._labelled(respell(self._known_days(known, reading), known, reading))
        if all(name in known for name in self._names):
            return self.narrow_labels
        # Alone in a file, 5% and NA are a number and a gap, though among words they were levels.
        names = [
            written if name not in known and written in known else name
            for name, written in zip(self._names, self._written, strict=True)
        ]
        names = respell(names, known, self.context.reading)
        return self.narrow_labels if names == self._names else self._labelled(names)

    def split_words(self, known: Collection[str]) -> tuple[Labels, Column] | None:
        words = np.flatnonzero(self._parsed.words).tolist()
        if not (named := {at: self._written[at] for at in words if self._written[at] in known}):
            return None
        names = [named.get(at, "") for at in range(len(self.values))]
        cells = ["" if at in named else cell for at, cell in enumerate(self._cells)]
        levels = relabel(self.codes, names, list(dict.fromkeys(named.values())))
        return levels, CodedColumn(self.codes, cells, self.context)

    def _known_days(self, known: Collection[str], reading: Reading) -> list[str]:
        """A date that is not spelt as a known level is put in ISO form, and must be clear."""
        dates, names = self._parsed_dates, list(self._names)
        reordered = self.context.day_first not in (None, reading.day_first)
        other = np.array([reordered or name not in known for name in names], dtype=bool)
        self._refused([(bad & other, text) for bad, text in date_faults(dates, self.context)[1:]])
        for at in np.flatnonzero(other & ~dates.words).tolist():
            day = dates.days[at]
            names[at] = "" if np.isnan(day) else day_text(day) + time_of(names[at])
        return names

    def _labelled(self, names: list[str]) -> Labels:
        levels = [name for name in dict.fromkeys(names) if name]
        if not self.ordered:
            in_file = self.context.notation and not self.context.reading
            numeric = self._native.any() or (in_file and not self._parsed.words.any())
            levels.sort(key=by_value if numeric else None)
        return relabel(self.codes, names, levels)

    def typed(self) -> Any:
        if self.categorical:
            return pd.Categorical.from_codes(self.labels.codes, list(self.labels.levels))
        if self._all_numbers:
            return narrowest(self)
        try:
            boolean = self.kind == "boolean"
        except DataError:  # a stray word stays, to be refused where the column is used
            boolean = False
        if boolean:
            return NumberColumn(self.numbers == 1, self.context, np.isnan(self.numbers)).typed()
        return np.array([*self.labels.levels, None], dtype=object)[self.labels.codes]

    def text(self) -> Any:
        return spread([v if isinstance(v, str) else label(v) for v in self._cells], self.codes)

    def _keys(self) -> Ints:
        if self._native.any():
            return super()._keys()
        texts = pc.utf8_trim_whitespace(self._texts)
        codes = np.array(texts.dictionary_encode().indices, dtype=np.intp)
        gaps = ["", *MISSING_NUMBERS] if self.context.notation else [""]
        codes[np.asarray(pc.is_in(texts, pa.array(gaps, texts.type)))] = -1
        return np.append(codes, -1)[self.codes]

    def verbatim(self) -> Labels | None:
        if self.context.notation is None:
            return None
        return Labels(self.codes, tuple(text.strip() for text in self._texts.to_pylist()))


def narrowest(column: Column) -> Any:
    """A column of numbers as integers where all are whole, and exactly however long."""
    values = column.numbers
    if not (np.isfinite(values).all() and (values == np.floor(values)).all()):
        return values
    if np.abs(values).max(initial=0) < 2**53:
        return values.astype(np.int64)
    if not all(level.lstrip("-").isdecimal() for level in column.labels.levels):
        return values
    exact = pd.Series([int(level) for level in column.labels.levels])
    return exact.to_numpy()[column.labels.codes]
