"""The cells below a header, before the rows that are not data are set aside."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Bools, Ints
from glmcred.table.notation import Notation, parse
from glmcred.table.origin import Origin

SAMPLE = 2_000


@dataclass(frozen=True)
class Grid:
    """Columns of Arrow text, null where empty."""

    names: list[str]
    columns: list[Any]
    origin: Origin

    def __len__(self) -> int:
        return len(self.origin.names)

    def row(self, position: int) -> list[str]:
        return [(column[position].as_py() or "").strip() for column in self.columns]

    def without(self, rows: Sequence[int] | Ints) -> "Grid":
        if len(rows) == 0:
            return self
        keep = np.ones(len(self), dtype=bool)
        keep[np.asarray(rows)] = False
        kept = np.flatnonzero(keep)
        if len(kept) and kept[-1] - kept[0] + 1 == len(kept):  # a slice copies nothing
            span = slice(int(kept[0]), int(kept[-1]) + 1)
            columns = [column[span] for column in self.columns]
            return Grid(self.names, columns, replace(self.origin, names=self.origin.names[span]))
        mask = pa.array(keep)
        return Grid(self.names, [c.filter(mask) for c in self.columns], self.origin.take(kept))


Spare = Callable[[Grid, Ints], Bools]
"""Which of the rows at these positions are to stay, though they look like totals or footnotes."""


def resembles(cell: str, others: Any) -> bool:
    """Whether a cell differs from one of the others in its digits alone, as Q3 does from Q12."""
    if not re.search("[0-9]", cell):
        return False
    shapes = pc.replace_substring_regex(pc.utf8_trim_whitespace(others), "[0-9]+", "0")
    return re.sub("[0-9]+", "0", cell) in shapes.unique().to_pylist()


def blank(column: Any) -> Bools:
    """Which cells are empty or all space."""
    return np.asarray(pc.utf8_is_space(column).fill_null(True), dtype=bool)


def infer_notation(columns: Sequence[Any], given: Notation) -> Notation:
    """Add the decimal mark that the columns of numbers agree on, judged on their ends."""
    if given.decimal:
        return given
    marks = set()
    for column in columns:
        ends = pa.chunked_array(
            [*column[:SAMPLE].chunks, *column[SAMPLE:][-SAMPLE:].chunks], pa.string()
        )
        parsed = parse(ends.unique(), given)
        if parsed.mark and parsed.words.sum() <= max(1, 0.1 * len(parsed.words)):
            marks.add(parsed.mark)
    return replace(given, seen=marks.pop()) if len(marks) == 1 else given
