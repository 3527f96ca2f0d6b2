"""band(x, edges): a number or a date, cut into bands."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from glmcred._arrays import Floats
from glmcred._limits import BANDS
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.calendar import day_number
from glmcred.expressions.syntax import as_date
from glmcred.formula.kinds.base import TermKind, Variable, rising_numbers, whole_number
from glmcred.table.table import Table


class BandKind(TermKind):
    """Each band holds its lower edge and not its upper one."""

    name = "band"
    options = ("edges", "base")
    spellings: ClassVar[Mapping[str, str]] = dict.fromkeys(["n", "bands", "bins"], "edges")
    can_group = True

    def finish(self, variable: Variable) -> Variable:
        """With its column read as dates, if its edges are."""
        edges = variable.options.get("edges")
        dates = [day_number(edge) is not None for edge in edges] if isinstance(edges, list) else []
        if any(dates) and not all(dates):
            raise FormulaError(f"In {variable.name}, write every edge as a date: '2027-01-31'.")
        dated = replace(variable, expression=as_date(variable.expression))
        return dated if any(dates) else variable

    def check(self, variable: Variable) -> None:
        """Refuse edges that make no bands."""
        self.cuts(variable)

    def has_levels(self, variable: Variable, table: Table) -> bool:
        """Always."""
        return True

    def cuts(self, variable: Variable) -> list[float] | int:
        """The edges given, or the number of bands."""
        given = variable.options.get("edges")
        if given is None:
            raise FormulaError(
                f"{variable.name} needs edges, as in band(age, [25, 50]), or a number of bands."
            )
        bands = len(given) + 1 if isinstance(given, list) else whole_number(variable, "edges", 1)
        if bands > BANDS:
            raise LimitError(f"{variable.name[:60]} has over {BANDS:,} bands. Use fewer.")
        return rising_numbers(variable, "edges") if isinstance(given, list) else bands


def equal_volume_edges(distinct: Floats, volume: Floats, bands: int) -> list[float]:
    """Cut a number into bands of about equal volume.

    Args:
        distinct: The number's distinct values, in rising order.
        volume: The volume at each.
        bands: How many bands are wanted. Ties give fewer.

    Returns:
        The values at which the second and later bands start.
    """
    if len(distinct) < 2:
        return []
    below = np.round(np.cumsum(volume)[:-1] / volume.sum(), 10)
    targets = np.arange(1, bands) / bands
    upper = np.searchsorted(below, targets).clip(max=len(below) - 1)
    lower = (upper - 1).clip(0)
    nearest = np.where(targets - below[lower] <= below[upper] - targets, lower, upper)
    return [float(edge) for edge in distinct[np.unique(nearest) + 1]]
