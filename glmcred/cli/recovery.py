"""How near a fit comes to the tariff that its simulated portfolio was drawn from."""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np
import pandas as pd

from glmcred.errors import ModelWarning
from glmcred.fitting.api import fit
from glmcred.fitting.result import Fit
from glmcred.io.data import as_table
from glmcred.portfolio.options import MethodName
from glmcred.portfolio.simulation import Simulation

_TREATMENTS = {"pooled": "left out", "fixed": "as fixed effects", "iterative": "with credibility"}


class Recovery:
    def __init__(self, book: Simulation) -> None:
        self.book, self.table = book, as_table(book.data)
        self.fit = self._fit("iterative")

    def _fit(self, method: MethodName) -> Fit:
        formula = self.book.formula
        return fit(formula, self.table, family="poisson", exposure="exposure", method=method)

    @cached_property
    def ordinary(self) -> pd.DataFrame:
        """Each relativity but the base levels', with the truth put on the same base."""
        rows = {}
        for name, table in self.fit.tariff.tables.items():
            if "z" in table:
                continue
            if name in self.book.slopes:
                factor, true = name, np.exp([self.book.slopes[name]])
                table = table.set_axis(["per unit"])
            else:
                factor = next(key for key in self.book.relativities if key in name)
                truth = self.book.relativities[factor]
                # The truth has its own names for the bands, in the same order.
                true = (truth[table.index] if factor == name else truth).to_numpy()
                true = true / true[np.argmin(table["se"])]
            for (level, row), value in zip(table.iterrows(), true, strict=True):
                if row["se"] > 0:
                    rows[factor, level] = [value, *row[["relativity", "lower", "upper"]]]
        index = pd.MultiIndex.from_tuples(list(rows), names=["factor", "level"])
        frame = pd.DataFrame(list(rows.values()), index, ["true", "fitted", "lower", "upper"])
        return frame.assign(covered=frame["true"].between(frame["lower"], frame["upper"]))

    @cached_property
    def spreads(self) -> pd.DataFrame:
        rows = {}
        for name, variance in self.fit.variances.items():
            fitted = self.fit.levels(name)["relativity"]
            true = self.book.relativities[name].reindex(fitted.index)
            agreement = np.corrcoef(np.log(fitted), np.log(true))[0, 1]
            rows[name] = [len(fitted), self.book.sd[name], variance**0.5, agreement]
        columns = ["levels", "true sd", "fitted sd", "correlation with truth"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="factor"), columns)

    @cached_property
    def errors(self) -> pd.DataFrame:
        """The mean absolute error of the rate as a share of the true one, by exposure."""
        with warnings.catch_warnings():
            # Fixed effects cannot price the levels with no claims, which is the point being made.
            warnings.simplefilter("ignore", ModelWarning)
            fits = [self._fit("pooled"), self._fit("fixed"), self.fit]
        exposure, true = self.table.numbers("exposure"), self.book.frequency
        errors = [np.average(abs(f.predict(self.table) / true - 1), weights=exposure) for f in fits]
        index = pd.Index([_TREATMENTS[each.method] for each in fits], name="models and postcodes")
        return pd.DataFrame({"mean error": errors}, index)

    @property
    def conclusion(self) -> str:
        covered = self.ordinary["covered"]
        pooled, fixed, credible = self.errors["mean error"]
        return (
            f"The 95% interval covers the truth for {covered.sum()} of {len(covered)} ordinary "
            f"relativities. With credibility, a policy's rate is off the true one by "
            f"{credible:.1%} on average, against {fixed:.1%} with the multi-level factors as fixed "
            f"effects and {pooled:.1%} with them left out."
        )
