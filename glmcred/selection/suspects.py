"""Candidate columns that are no rating factors: identifiers, and leaks of the response."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.families.observations import Observations
from glmcred.formula.smooths.axes import Values

_NAMED_AS_KEY = re.compile(
    r"(?i:(?:^|[\W_])(?:id|key|no|nr|num|number|ref|policy|client|index|row)$)|[a-z]ID$"
    # IDpol and idClient are keys, but IDV is a sum insured.
    r"|^ID[a-z]|^[Ii]d[A-Z]|(?i:^id(?:[\W_]|ent|pol|cli|con|cus|num))"
)
_FEWEST_ROWS = 50
_SEVERAL_CLAIMS = 3.0
"""Few policies have as many claims, or as many years on risk."""


class Suspicion(NamedTuple):
    """What a column looks like, and why."""

    text: str
    unusable: bool
    """Whether it is left out unless the user forces it in."""


def is_summed_by_cell(rows: Observations, counts: bool) -> bool:
    """Whether most of the exposure is in rows that are the sums of many policies.

    A rating factor may then have a value for each row, and explain nearly all of the response.
    """
    size = rows.total if counts else rows.volume * (rows.rate > 0)
    return bool(rows.weight @ (size >= _SEVERAL_CLAIMS) > 0.5 * rows.weight.sum())


def of_identifier(
    name: str, distinct: int, rows: int, values: Values | None, summed: bool
) -> Suspicion | None:
    """A factor with a level for most rows, or whole numbers that count off the rows."""
    if rows < _FEWEST_ROWS or distinct < (0.5 if values is None else 0.2) * rows:
        return None
    named = bool(_NAMED_AS_KEY.search(name))
    if summed and not named:
        return None
    if values is not None:
        numbers = values.distinct
        counts_off = distinct > 0.9 * rows and numbers[-1] - numbers[0] < 1.5 * distinct
        if (numbers % 1).any() or not (counts_off or named):
            return None
    return Suspicion(
        f"{name} looks like an identifier: it has {distinct:,} values in {rows:,} rows", True
    )


def of_leak(name: str, cell: Ints, rows: Observations) -> Suspicion | None:
    """A column that by itself says far more of the response than a rating factor can.

    `cell` has each record's level, or its group of near values.
    """
    cell = cell.astype(np.intp)
    count = np.ones(len(rows)) if rows.count is None else rows.count
    if rows.singles is not None or rows.rows < _FEWEST_ROWS:
        return None
    claimed = 1.0 * (rows.rate > 0)
    if count @ claimed < 0.5 * rows.rows:
        share = _explained(cell, claimed, count)
        if share < 0.3 or count @ claimed < 10:
            return None
        what = f"{share:.0%} of the variation in which rows have a claim"
        return Suspicion(
            f"{name} looks like a leak of the response: it explains {what}", share > 0.7
        )
    if rows.rate.min() < 0:
        return None
    logs = np.log(rows.total + 1e-3 * rows.total.mean())
    share = max(_explained(cell, response, count) for response in (logs, logs - rows.log_volume))
    if share < 0.9:
        return None
    what = f"{share:.0%} of the variation in the log of the response"
    return Suspicion(f"{name} looks like a leak of the response: it explains {what}", False)


def _explained(cell: Ints, values: Floats, count: Floats) -> float:
    """R² of the cells' means, adjusted for their number."""
    rows, size = group_sum(cell, count), count.sum()
    centred = values - count @ values / size
    sums, whole = group_sum(cell, count * centred), count @ centred**2
    cells = np.count_nonzero(rows)
    if not whole > 1e-12 * size or cells >= size:
        return 0.0
    within = whole - np.sum(sums**2 / rows.clip(1))
    return float(1 - within / (size - cells) / (whole / (size - 1)))
