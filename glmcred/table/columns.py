"""One column of a table, read as numbers or as levels on demand."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Bools, Floats, Ints
from glmcred.table.levels import (
    Labels,
    drop_unused,
    label,
)
from glmcred.table.notation import Notation
from glmcred.table.origin import Origin

Kind = Literal["number", "text", "boolean"]


@dataclass(frozen=True)
class Context:
    """What a column knows of its table."""

    name: str
    origin: Origin
    # Set for text files and workbooks, whose columns have no declared type.
    notation: Notation | None = None


class Column(ABC):
    """Each reading is computed once, and its arrays are never written to."""

    @cached_property
    def kind(self) -> Kind:
        return self._kind()

    @cached_property
    def numbers(self) -> Floats:
        return self._numbers()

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
    def _labels(self) -> Labels: ...

    @abstractmethod
    def typed(self) -> Any:
        """An array for a pandas frame."""

    @abstractmethod
    def text(self) -> Any:
        """An Arrow array of the cells as they were written."""

    def verbatim(self) -> Labels | None:
        """The cells as levels, with none taken for a number. None if `labels` took none so."""
        return None

    def detached(self) -> "Column":
        """The column, sharing no memory that its owner could change."""
        return self


def spread(texts: Any, codes: Ints) -> Any:
    """An Arrow array of each row's text; empty for a code of -1."""
    return pa.array([*texts, ""], pa.large_string()).take(np.where(codes < 0, len(texts), codes))


class NumberColumn(Column):
    """Floats, integers or booleans. Integers stay exact: a long policy number is no float."""

    def __init__(self, values: Any, missing: Bools | None = None) -> None:
        self.values = values
        self.missing = missing if missing is not None and missing.any() else None

    def _kind(self) -> Kind:
        return "boolean" if self.values.dtype == bool else "number"

    def _numbers(self) -> Floats:
        values: Floats = self.values.astype(np.float64, copy=False)
        return values if self.missing is None else np.where(self.missing, np.nan, values)

    def _labels(self) -> Labels:
        values, missing = self.values, self.missing
        if values.dtype.kind == "f" and np.isnan(values).any():
            missing = np.isnan(values) if missing is None else missing | np.isnan(values)
        if missing is None:
            codes, distinct = _rank(values)
        else:
            codes = np.full(len(values), -1, dtype=np.intp)
            codes[~missing], distinct = _rank(values[~missing])
        spell = label if values.dtype.kind == "f" else str
        return Labels(codes, tuple(map(spell, distinct)))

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
        twin = NumberColumn(self.values.copy(), copy.copy(self.missing))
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


class SubsetColumn(Column):
    """Some rows of a column, which keeps the work done on the whole and what that decided."""

    def __init__(self, whole: Column, rows: Ints) -> None:
        self.whole = whole
        self.rows = rows

    def _kind(self) -> Kind:
        return self.whole.kind

    def _numbers(self) -> Floats:
        return self.whole.numbers[self.rows]

    def _labels(self) -> Labels:
        codes, levels = self.whole.narrow_labels
        codes, used = drop_unused(codes[self.rows], len(levels))
        return Labels(codes, tuple(levels[index] for index in used.tolist()))

    def typed(self) -> Any:
        return self.whole.typed()[self.rows]

    def text(self) -> Any:
        return self.whole.text().take(self.rows)

    def verbatim(self) -> Labels | None:
        whole = self.whole.verbatim()
        return whole and Labels(whole.codes[self.rows], whole.levels)

    def detached(self) -> Column:
        if isinstance(self.whole, NumberColumn):
            missing = self.whole.missing
            return NumberColumn(
                self.whole.values[self.rows], None if missing is None else missing[self.rows]
            )
        whole = self.whole.detached()
        return self if whole is self.whole else SubsetColumn(whole, self.rows)
