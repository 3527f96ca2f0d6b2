"""Laying out the prepared policies and claims as frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred.errors import DataError
from glmcred.portfolio.extracts.calendar import period_of
from glmcred.portfolio.extracts.cover import Stretches
from glmcred.portfolio.extracts.journal import Journal
from glmcred.table.table import Table
from glmcred.tariff.basis import peril_suffix

Columns = list[tuple[str, Any]]
"""Names and their arrays. An extract may repeat a name, so this is no dict."""


def peril_suffixes(perils: Sequence[str]) -> list[str]:
    """What follows `claims`, `amount` and `exposure` in the names of each peril's columns."""
    suffixes = [*map(peril_suffix, perils)]
    folded = [suffix.casefold() for suffix in suffixes]
    if alike := [name for name, key in zip(perils, folded, strict=True) if folded.count(key) > 1]:
        raise DataError(
            f"The perils {alike[0]!r} and {alike[1]!r} differ only in case or punctuation. "
            "Spell each peril in one way."
        )
    return suffixes


def period_columns(stretches: Stretches, period: str | None) -> dict[str, Any]:
    """The days that each row earned, and its calendar year, quarter or month."""
    columns: dict[str, Any] = {
        name: np.multiply(days, 86_400, dtype=np.int64).view("datetime64[s]")
        for name, days in (("earned_from", stretches.first), ("earned_to", stretches.last))
    }
    if period:
        columns["year"] = 1970 + period_of(stretches.first, "year")
    if period in ("quarter", "month"):
        codes, numbers = pd.factorize(period_of(stretches.first, period), sort=True)
        if period == "quarter":
            names = [f"{1970 + number // 4}Q{number % 4 + 1}" for number in numbers]
        else:
            names = [f"{1970 + number // 12}-{number % 12 + 1:02}" for number in numbers]
        columns[period] = pd.Categorical.from_codes(codes, names)
    return columns


def exposure_columns(
    exposure: Floats, rows: Ints, covered: Sequence[Bools | None], suffixes: Sequence[str]
) -> dict[str, Floats]:
    """The exposure, and each peril's: zero where the row does not insure it."""
    return {"exposure": exposure} | {
        f"exposure{suffix}": exposure.copy() if flags is None else exposure * flags[rows]
        for suffix, flags in zip(suffixes, covered, strict=False)
    }


def claim_columns(
    row: Ints,
    size: int,
    counts: Bools | Floats,
    amount: Floats,
    peril: Ints,
    suffixes: Sequence[str],
) -> dict[str, Any]:
    """Each claim's count and amount, summed by `row`: in all, and for each peril."""
    columns: dict[str, Any] = {}
    for at, suffix in enumerate(["", *suffixes], -1):
        of_peril = (peril == at) | (at < 0)
        number = group_sum(row[of_peril], counts[of_peril].astype(np.float64), size)
        columns[f"claims{suffix}"] = number.astype(np.int64) if counts.dtype == bool else number
        columns[f"amount{suffix}"] = group_sum(row[of_peril], amount[of_peril], size)
    return columns


def columns_of(frame: pd.DataFrame, without: Sequence[str] = ()) -> Columns:
    """A frame's columns, sharing its memory."""
    return [(str(name), column.array) for name, column in frame.items() if name not in without]


def joined(
    given: Columns, added: Mapping[str, Any], journal: Journal | None = None
) -> pd.DataFrame:
    """The extract's columns and then the new ones. One whose name is needed is renamed."""
    names, needed = [], {name.casefold() for name in added}
    for name, _ in given:
        new = name
        if name.casefold() in needed:
            while new.casefold() in needed or new in dict(given):
                new += "_in_extract"
            if journal:
                journal.note(f"The extract's own column {name!r} is kept as {new!r}.")
        names.append(new)
    arrays = [*(array for _, array in given), *added.values()]
    frame = pd.DataFrame(dict(enumerate(arrays)), copy=False)
    frame.columns = [*names, *added]
    return frame


def with_reasons(
    table: Table, frame: pd.DataFrame, reason: Ints, texts: Sequence[str]
) -> pd.DataFrame:
    """The rows that have a reason, under their line of the file or their index label."""
    rows = np.flatnonzero(reason)
    found = joined(
        columns_of(frame.take(rows)), {"reason": np.array(texts, dtype=object)[reason[rows]]}
    )
    return found.set_axis(table.row_names[rows])
