"""Where a table's rows came from, for messages."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glmcred._arrays import Ints

_SHOWN = 3


@dataclass(frozen=True)
class Mention:
    """Some rows, as a message names them. Those of two parts of one table add up."""

    names: list[Any]  # of the first few
    count: int
    noun: str
    source: str | None

    def __add__(self, other: "Mention") -> "Mention":
        names = self.names + other.names
        with suppress(TypeError):  # An index may mix numbers and text.
            names.sort()
        return replace(self, names=names[:_SHOWN], count=self.count + other.count)

    def __str__(self) -> str:
        if not self.count:
            return f"no {self.noun}s"
        text = ", ".join(map(str, self.names))
        if self.count > len(self.names):
            text += f" and {self.count - len(self.names):,} more"
        text = f"{self.noun}{'s' if self.count > 1 else ''} {text}"
        return f"{text} of {self.source}" if self.source else text


@dataclass(frozen=True, eq=False)
class Origin:
    """The name of each row: its line of a file, its index label, or its position."""

    names: Any  # a pandas index
    noun: str = "row"
    source: str | None = None
    counts_from_1960: bool = False  # as SAS and Stata count days, so that no number is Excel's
    facts: dict[str, Any] = field(default_factory=dict)  # what `prepare` says of its frames

    def take(self, rows: Ints) -> "Origin":
        return replace(self, names=self.names.take(rows))

    def describe(self, positions: Any, most: int = _SHOWN) -> str:
        """Such as "rows 3, 7, 9 and 12 more", from positions or a mask."""
        return str(self.mention(positions, most))

    def mention(self, positions: Any, most: int = _SHOWN) -> Mention:
        rows = np.atleast_1d(positions)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        return Mention(self.names.take(rows[:most]).tolist(), len(rows), self.noun, self.source)
