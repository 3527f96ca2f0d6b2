"""The order in which increasing() and decreasing() take a factor's levels."""

from __future__ import annotations

import re
from collections import Counter
from itertools import groupby

from glmcred._messages import listing, warn
from glmcred.errors import ModelWarning
from glmcred.formula.factors import MISSING_LEVEL, Categorical
from glmcred.table.order import rising_order
from glmcred.table.table import Table


def rising_levels(factor: Categorical, table: Table) -> list[str]:
    """The levels from first to last.

    The level of missing values has no place, nor has a joined level whose parts lie apart.
    """
    if re.search(r"\blevels\s*=", factor.name):
        return [level for level in factor.levels if level != MISSING_LEVEL]
    values = [value for value in factor.values(table).levels if value != MISSING_LEVEL]
    values, settled = (values, True) if factor.edges is not None else rising_order(values)
    known = set(factor.levels)
    joined = (factor.merged.get(value, value) for value in values)
    runs = Counter(level for level, _ in groupby(level for level in joined if level in known))
    order = [level for level, count in runs.items() if count == 1]
    if not settled:
        warn(
            f"The levels of {factor.name} have no order of their own, so the constraint takes "
            f"them as {listing(order, 12)}. State the order: C({factor.expression}, levels=[...]).",
            ModelWarning,
        )
    if apart := [level for level in runs if level not in order]:
        warn(
            f"The constraint on the order of {factor.name} leaves out {listing(map(repr, apart))}, "
            "whose merged or pooled parts are not neighbours.",
            ModelWarning,
        )
    return order
