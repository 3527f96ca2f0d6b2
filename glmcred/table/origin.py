"""Where a table's rows came from, for messages."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glmcred._arrays import Ints

_SHOWN = 3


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
        rows = np.atleast_1d(positions)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        if len(rows) == 0:
            return f"no {self.noun}s"
        text = ", ".join(str(name) for name in self.names.take(rows[:most]).tolist())
        if len(rows) > most:
            text += f" and {len(rows) - most:,} more"
        text = f"{self.noun}{'s' if len(rows) > 1 else ''} {text}"
        return f"{text} of {self.source}" if self.source else text
