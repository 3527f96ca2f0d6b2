"""Columns of text or mixed values, whose content says whether they are numbers or levels."""

import keyword
import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Bools, Floats, Ints
from glmcred.errors import DataError
from glmcred.table.columns import Column, Context, Kind, NumberColumn, spread
from glmcred.table.levels import (
    BOOLEAN_TYPES,
    NUMBER_TYPES,
    Labels,
    by_value,
    label,
    relabel,
)
from glmcred.table.notation import MISSING_NUMBERS, Notation, Parsed, matches, parse, plain_numbers

# Words are strays if they fill this share of the rows at most, or of the distinct values.
_STRAY_ROWS = 0.05
_STRAY_VALUES = 0.1
_E_CODE = re.compile("[0-9]+[eE][0-9]+")
_DECIMAL_COMMA = re.compile(r"[-+]?(?:0|[1-9][0-9]*),[0-9]+")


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
            [isinstance(v, NUMBER_TYPES) and not isinstance(v, bool) for v in self.values], bool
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
            no = ~self._native
            return Parsed(np.array(self._cells, dtype=np.float64), no, no, no, no, None)
        parsed = parse(self._texts, self.context.notation or Notation())
        for index in np.flatnonzero(self._native):
            parsed.values[index] = float(self.values[index])
        return parsed

    @cached_property
    def _truths(self) -> Floats | None:
        """The distinct values as 0 and 1, if they are all true, false or missing."""
        words = self._parsed.words
        true, false = (matches(self._texts, rf"(?i)^\s*{word}\s*$") for word in ("true", "false"))
        if not words.any() or self._numeric.any() or (words & ~true & ~false).any():
            return None
        return np.where(words, true, np.nan)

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
        if self.categorical:
            return "text"
        if len(self.values) == 0:
            return "number"
        if self._all_numbers:
            self._check_notation()
            return "number"
        if self._truths is not None:
            declared = isinstance(self.values, list) and isinstance(self.values[0], BOOLEAN_TYPES)
            return "boolean" if declared or self.context.notation else "text"
        if self._has_strays():
            name = self.context.name
            term = name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
            raise self._refusal(
                self._parsed.words,
                "is mostly numbers, but holds {cell} in {rows}. Correct or empty such cells",
                f"; if the column is really a factor, write C({term}).",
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

    def _numbers(self) -> Floats:
        values = self._parsed.values
        if self._parsed.words.any():
            if self._truths is None:
                raise self._refusal(
                    self._parsed.words, "must hold numbers, but holds {cell} in {rows}."
                )
            values = self._truths
        self._check_notation()
        return np.append(values, np.nan)[self.codes]

    def _check_notation(self) -> None:
        if self._parsed.misfits.any():
            raise self._refusal(
                self._parsed.misfits,
                "holds {cell} in {rows}, whose decimal mark or currency is not that of the other "
                "numbers. Write them all one way.",
            )
        if self._parsed.ambiguous.any():
            raise self._refusal(
                self._parsed.ambiguous,
                "holds {cell} in {rows}, and nothing shows whether that mark separates decimals "
                "or thousands. ",
                'Give the decimal mark: glmcred.read(..., decimal=",") or decimal="."; on the '
                "command line, --decimal , or --decimal ."
                if self.context.notation
                else "Convert the column to numbers.",
            )

    def _refusal(self, faulty: Bools, problem: str, advice: str = "") -> DataError:
        rows = np.flatnonzero(np.append(faulty, False)[self.codes])
        first = self._texts[int(self.codes[rows[0]])].as_py()
        cell = repr(first if len(first) <= 60 else first[:60] + "...")
        if faulty.sum() > 1:
            cell += " and the like"
        problem = problem.format(cell=cell, rows=self.context.origin.describe(rows))
        return DataError(f"Column {self.context.name!r} {problem}{advice}")

    def _labels(self) -> Labels:
        names = [label(value) for value in self._cells]
        notation = self.context.notation
        if notation and self._all_numbers and not self._parsed.misfits.any():
            self._check_notation()
            # Past 2^53 a float has lost digits that the text still has, and 2E3 may be a code.
            names = [
                name if abs(value) >= 2**53 or _E_CODE.fullmatch(name) else label(value)
                for name, value in zip(names, self._parsed.values.tolist(), strict=True)
            ]
        elif notation and self._truths is not None:
            names = ["" if name in MISSING_NUMBERS else name for name in names]
        elif notation and notation.mark == ",":
            names = [
                label(n.replace(",", ".")) if _DECIMAL_COMMA.fullmatch(n) else n for n in names
            ]
        levels = [name for name in dict.fromkeys(names) if name]
        if not self.ordered:
            numeric = self._native.any() or (notation and not self._parsed.words.any())
            levels.sort(key=by_value if numeric else None)
        return relabel(self.codes, names, levels)

    def typed(self) -> Any:
        if self.categorical:
            return pd.Categorical.from_codes(self.labels.codes, list(self.labels.levels))
        if self._all_numbers:
            return _narrowest(self)
        try:
            boolean = self.kind == "boolean"
        except DataError:  # a stray word stays, to be refused where the column is used
            boolean = False
        if boolean:
            return NumberColumn(self.numbers == 1, np.isnan(self.numbers)).typed()
        return np.array([*self.labels.levels, None], dtype=object)[self.labels.codes]

    def text(self) -> Any:
        return spread([v if isinstance(v, str) else label(v) for v in self._cells], self.codes)

    def verbatim(self) -> Labels | None:
        if self.context.notation is None:
            return None
        return Labels(self.codes, tuple(text.strip() for text in self._texts.to_pylist()))


def _narrowest(column: Column) -> Any:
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


class TextColumn(Column):
    """Arrow text. Plain numbers are cast at once; anything else goes by distinct value."""

    def __init__(self, texts: Any, context: Context) -> None:
        self.texts = texts
        self.context = context

    @cached_property
    def _coded(self) -> CodedColumn:
        encoded = self.texts.dictionary_encode().combine_chunks()
        codes = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
        return CodedColumn(codes.to_numpy(), encoded.dictionary, self.context)

    @cached_property
    def _plain(self) -> Floats | None:
        notation = self.context.notation or Notation()
        return plain_numbers(self.texts) if notation.reads_plain_numbers else None

    def _is_plain_number(self) -> bool:
        if self.context.notation is None or self._plain is None:
            return False
        return not matches(self.texts.filter(pc.starts_with(self.texts, "0")), "^0[0-9]+$").any()

    def _kind(self) -> Kind:
        return "number" if self._is_plain_number() else self._coded.kind

    def _numbers(self) -> Floats:
        return self._coded.numbers if self._plain is None else self._plain

    def _labels(self) -> Labels:
        return self._coded.labels

    def typed(self) -> Any:
        return _narrowest(self) if self._is_plain_number() else self._coded.typed()

    def text(self) -> Any:
        return self.texts.fill_null("")

    def verbatim(self) -> Labels | None:
        return self._coded.verbatim()
