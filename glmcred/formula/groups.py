"""From random terms as written to their levels in the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Ints, combine
from glmcred.errors import FormulaError, ModelError
from glmcred.expressions.evaluate import is_boolean
from glmcred.formula.encoder import CodedFactor, CodedNumber, Encoder, is_factor
from glmcred.formula.kinds.plain import PLAIN
from glmcred.formula.parse import RandomSpec, term_name
from glmcred.linalg.effects import RandomTerm


@dataclass(frozen=True, eq=False)
class Group:
    """One tier of a random term."""

    name: str
    factors: list[CodedFactor]
    levels: list[Ints]
    """For each factor, its code in each level."""
    columns: dict[str, list[CodedNumber]]
    """What each of a level's effects multiplies. The intercept, "", multiplies nothing."""
    term: RandomTerm

    @property
    def variance_names(self) -> list[str]:
        """The name of the variance of each of its effects."""
        return [f"{self.name}[{column}]" if column else self.name for column in self.columns]


def build_group(spec: RandomSpec, encoder: Encoder) -> Group:
    """Find the levels of one tier in the data, and the values of its slopes."""
    rows = len(encoder.table)
    factors = [encoder.factor(variable) for variable in spec.group]
    codes, levels = combine([f.codes for f in factors], [f.size for f in factors], rows)
    if len(levels[0]) < 2:
        raise ModelError(f"{spec.name} has one level, so it has no variance. Leave its term out.")
    columns: dict[str, list[CodedNumber]] = {"": []} if spec.intercept else {}
    for slope in spec.slopes:
        for variable in slope:
            condition = variable.kind is PLAIN and is_boolean(variable.expression)
            numeric = condition or not is_factor(variable, encoder.table)
            if not numeric or encoder.number(variable).number.basis:
                raise FormulaError(
                    f"A random slope is one number, and {variable.name} is not. Nest a factor, as "
                    f"in (1 | {spec.name}/factor), or mark one level, as in I(fuel == 'diesel')."
                )
        columns[term_name(slope)] = [encoder.number(variable) for variable in slope]
    values = None
    if spec.slopes:
        values = np.ones((rows, len(columns)))
        for position, numbers in enumerate(columns.values()):
            for number in numbers:
                values[:, position] *= number.columns[0]
    term = RandomTerm(codes, len(levels[0]), values, spec.correlated)
    return Group(spec.name, factors, levels, columns, term)
