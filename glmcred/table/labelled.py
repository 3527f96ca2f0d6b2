"""Columns of numeric codes with value labels, as Stata has."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.table.columns import Column, Context
from glmcred.table.levels import Labels, label
from glmcred.table.text_columns import CodedColumn


@dataclass(frozen=True)
class Labelled:
    """Each row's number, and the labels that some or all of the numbers have."""

    numbers: Floats
    labels: Mapping[int, str]

    def __len__(self) -> int:
        return len(self.numbers)


class LabelledColumn(CodedColumn):
    """The labels are its levels, in the order of their numbers. In arithmetic it is the numbers."""

    def __init__(self, source: Labelled, context: Context) -> None:
        codes, self.distinct = pd.factorize(source.numbers, sort=True)
        values = [source.labels.get(number, number) for number in self.distinct.tolist()]
        # Ages with 99 labelled "unknown" are numbers with a stray word, not a factor.
        factor = all(isinstance(value, str) for value in values) and bool(values)
        super().__init__(codes, values, context, categorical=factor, ordered=True)
        self.source = source

    def _under(self, context: Context) -> Column:
        return LabelledColumn(self.source, context)

    def _numbers(self) -> Floats:
        words = self._parsed.words
        if not words.any():  # such as deductibles whose labels are 100 and 250
            return super()._numbers()
        if not np.isin(self.distinct[words], (0, 1)).all():
            problem = (
                "holds the value label {cell} in {rows}. As in Stata, it counts as its code, "
                f"{label(self.distinct[words][0])}. If it means that the number is unknown, make "
                "it a missing value."
            )
            self._warn((words, problem))
        return self.source.numbers

    def labels_among(self, known: Collection[str]) -> Labels:
        # A tariff may have been fitted on an export that had the codes and not their labels.
        if any(label(text) in known for text in self.source.labels.values()):
            return super().labels_among(known)
        pairs = zip(self._written, map(label, self.distinct), strict=True)
        return self._labelled([code if code in known else name for name, code in pairs])
