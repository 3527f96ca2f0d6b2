"""Tables of records that each stand for many rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import counted, listing
from glmcred.table.origin import Origin
from glmcred.table.table import Table, from_arrays


@dataclass(frozen=True, eq=False)
class Examples(Origin):
    """An engine has no row numbers, so rows are named by their number and by one's values."""

    count: Any = None
    shown: Mapping[str, Any] = field(default_factory=dict)

    def describe(self, positions: Any, most: int = 1) -> str:
        records = np.atleast_1d(self.names[np.asarray(positions)])
        rows = counted(round(self.count[records].sum()), "row")
        where = f"{rows} of {self.source}" if self.source else rows
        if not self.shown or not len(records):
            return where
        values = (f"{name} = {_cell(array, int(records[0]))}" for name, array in self.shown.items())
        return f"{where} (one has {listing(values, 8)})"


def _cell(array: Any, at: int) -> str:
    value = array[at]
    value = value.as_py() if hasattr(value, "as_py") else value
    return "null" if value is None else repr(value[:60]) if isinstance(value, str) else str(value)


def record_table(
    arrays: Mapping[str, Any],
    count: Floats,
    source: str | None,
    stand_ins: Mapping[str, Any] | None = None,
    facts: dict[str, Any] | None = None,
) -> Table:
    """A row for each record. `stand_ins` are more columns, whose values no row need have."""
    places = pd.RangeIndex(len(count))
    origin = Examples(places, "row", source, facts=facts or {}, count=count, shown=arrays)
    columns = {**arrays, **(stand_ins or {})}
    return from_arrays(columns, columns.values(), origin)
