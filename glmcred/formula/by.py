"""What `by` means in one of mgcv's smooth terms, as its page ?gam.models defines it."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import FormulaError
from glmcred.expressions.syntax import column_name
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.formula.kinds.plain import PLAIN
from glmcred.formula.variables import Variable
from glmcred.table.table import Table, is_ranked

_ORDERED = re.compile(r"^(?:base::)?(?:as[._])?ordered\(|\bordered\s*=\s*T")


class ByCurves(NamedTuple):
    """The curves that `by` asks for."""

    names: list[str]
    multiples: Floats
    """Levels × curves: what each curve is multiplied by in the rows of each level."""
    centred: bool
    doubts: list[str]


def by_curves(term: Variable, levels: list[str], table: Table, *, number: bool) -> ByCurves:
    """A factor has a centred curve for each level, and a number multiplies one that is not."""
    by = term.named_inputs["by"]
    if by.kind is PLAIN and (number or {"False", "True"} <= set(levels)):
        if MISSING_LEVEL in levels:
            raise FormulaError(
                f"In {term.name}, {by.name} multiplies the curve, so it cannot be missing. For a "
                f"curve for each of its values, write by=C({by.name})."
            )
        values = [float({"False": "0", "True": "1"}.get(level, level)) for level in levels]
        return ByCurves([by.name], np.array(values)[:, None], centred=False, doubts=[])
    if _ORDERED.search(by.name):
        return ByCurves(levels[1:], np.eye(len(levels))[:, 1:], centred=True, doubts=[])
    doubts = []
    if by.kind is PLAIN and (column := column_name(by.expression)) and is_ranked(table, column):
        doubts.append(
            f"{by.name} is an ordered factor, whose first level has no curve in mgcv, but has one "
            f"in {term.name}. Write by=ordered({by.name}) for mgcv's model, or by=C({by.name})."
        )
    return ByCurves(levels, np.eye(len(levels)), centred=True, doubts=doubts)
