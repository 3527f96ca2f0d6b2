"""The tariff: what a user takes away from a fit."""

from __future__ import annotations

import html
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Bools, Floats
from glmcred._files import PathLike
from glmcred._messages import counted, listing, suggestion
from glmcred.errors import DataError, ModelError
from glmcred.families import Gaussian
from glmcred.io.data import as_table
from glmcred.table.table import Table
from glmcred.tariff.adjust import balanced, check_loss_ratio
from glmcred.tariff.grouping import grouped
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.scoring import Quotes, Scorer
from glmcred.tariff.storage import read_model, write_model
from glmcred.tariff.tables import term_table


class Tariff:
    """A base rate and a table of relativities for each term. It never changes once made.

    Get one from `fit.tariff` or `glmcred.load`.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def formula(self) -> str:
        return self._model.formula

    @property
    def converged(self) -> bool:
        return self._model.converged

    @property
    def notes(self) -> list[str]:
        """What the fit had to say, and each adjustment made since."""
        return [*self._model.notes, *(step.description for step in self._model.adjustments)]

    @property
    def base_rate(self) -> float:
        """What the relativities multiply: the rate at the base levels, with every number at 0.

        Under the logit link it is the odds. Under the identity link the effects add to it.
        """
        return float(self._model.link.shown(np.array(self._model.mean.intercept)))

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each term's table, by name. Those of a zero part start with "zero: "."""
        return {name: self.table(name) for name in self._terms}

    def table(self, term: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each level: volume, observed and expected rates, relativity and interval.

        A multi-level factor also has its credibility `z`, and `combined`, its relativity times
        those of its parents. A number's relativity is per unit, so it is raised to the value.
        """
        if term not in self._terms:
            raise ModelError(
                f"There is no term {term!r}.{suggestion(str(term), self._terms)} "
                f"The terms are: {listing(self._terms, 20) or 'none'}."
            )
        return term_table(self._model, *self._terms[term], alpha)

    def predict(
        self, data: Any, total: bool = False, *, unseen: str = "error", missing: str = "error"
    ) -> Floats:
        """The expected rate per unit of exposure of each row, in order; with `total`, times it.

        A new level of a multi-level factor takes its parent's relativity. `unseen` is the rule for
        a new level of an ordinary factor, and `missing` for a missing value: "error"; "base", which
        takes the base level, a number's training mean or a multi-level factor's parent; or "nan".
        """
        quotes = Quotes(self._scorer, as_table(data), unseen, missing)
        rates = quotes.rates()
        exposure = self._model.exposure
        if total and exposure is not None:
            volume = quotes.values(exposure, np.nan)
            _refuse_negative(quotes.table, exposure, volume < 0)
            rates = np.where(quotes.unpriced, np.nan, rates * volume)
        return rates

    def explain(self, data: Any, *, unseen: str = "error", missing: str = "error") -> pd.DataFrame:
        """For each row, the base rate, each term's relativity and their product, `rate`.

        Under the identity link they add up instead, and under the logit they multiply to the odds.
        Where there is a zero part, its column holds the rest of the way to the rate.
        """
        quotes = Quotes(self._scorer, as_table(data), unseen, missing)
        model, rates = self._model, quotes.rates()
        effects = [
            pair for part in (model.mean, model.scale) if part for pair in quotes.effects(part)
        ]
        additive = model.link.additive
        columns = [("base_rate", np.full(len(rates), self.base_rate))]
        columns += [(name, effect if additive else np.exp(effect)) for name, effect in effects]
        if model.zero or model.scale:
            columns.append(("zero part", rates / np.prod([v for _, v in columns], axis=0)))
        columns.append(("rate", rates))
        values = np.column_stack([np.where(quotes.unpriced, np.nan, v) for _, v in columns])
        return pd.DataFrame(values, quotes.table.index, [name for name, _ in columns])

    def score(self, data: Any) -> Any:
        """Price a Parquet path, DuckDB relation, polars LazyFrame or Spark DataFrame where it is.

        Returns the engine's own lazy frame with a `rate` column, null where `predict` would raise.
        """
        from glmcred.engines.score import score

        return score(self._model, data)

    def __mul__(self, other: Tariff) -> Tariff:
        """Frequency times severity: one tariff for the pure premium."""
        from glmcred.tariff.product import multiply

        if not isinstance(other, Tariff):
            return NotImplemented
        return Tariff(multiply(self._model, other._model))

    def with_loadings(self, *, safety: float = 0.0, expense: float = 0.0) -> Tariff:
        """The gross premium: each rate times 1 + safety + expense."""
        from glmcred.tariff.product import loaded

        return Tariff(loaded(self._model, safety=safety, expense=expense))

    def with_groups(self, term: str, groups: int) -> Tariff:
        """A multi-level factor cut into rating groups, with the least loss of variance."""
        return Tariff(grouped(self._model, term, groups))

    def balanced_to(self, data: Any, *, loss_ratio: float = 1.0, invalid: str = "error") -> Tariff:
        """The base rate moved until the response in `data` is `loss_ratio` times the total.

        `invalid` is whether an unusable row is an "error", or one to "drop" and report.
        """
        from glmcred.portfolio.experience import price_experience

        check_loss_ratio(loss_ratio)
        # Any number will do as a response here, which is what the Gaussian family accepts.
        rows = price_experience(self, data, "error", invalid, Gaussian())
        notes = [*self._model.notes, *(f"In balancing: {text}" for text in rows.dropped)]
        model = replace(self._model, notes=notes)
        return Tariff(balanced(model, rows.rate, rows.volume, float(rows.actual.sum()), loss_ratio))

    def to_sql(self, table: str = "quotes", *, dialect: str = "standard") -> str:
        """One SELECT that returns the columns of `table`, and `rate`."""
        from glmcred.tariff.export.sql import to_sql

        return to_sql(self._model, table, dialect=dialect)

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook: a sheet for each factor, and a calculator with live formulas."""
        from glmcred.tariff.export.excel.workbook import write_workbook

        write_workbook(self._model, path)

    def to_csv(self, path: PathLike) -> None:
        """Write all the tables as one tidy CSV file."""
        from glmcred.tariff.export.csv import write_csv

        write_csv(self._model, path)

    def save(self, path: PathLike) -> None:
        """Write the tariff as JSON. An earlier file stays whole until the new one is."""
        write_model(self._model, path)

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._model)

    @cached_property
    def _terms(self) -> dict[str, tuple[Part, Term]]:
        found: dict[str, tuple[Part, Term]] = {}
        for name, part in self._model.parts.items():
            for term in part.terms:
                apart = name == "zero" or term.name in found
                found[f"{name}: {term.name}" if apart else term.name] = (part, term)
        return found

    def __repr__(self) -> str:
        family = self._model.family.name
        return f"<Tariff {self.formula} ({family}), base rate {self.base_rate:.6g}>"

    def _repr_html_(self) -> str:
        tables = (
            f"<h4>{html.escape(name)}</h4>{table.round(4).to_html(max_rows=20)}"
            for name, table in self.tables.items()
        )
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{''.join(tables)}"


def load(path: PathLike) -> Tariff:
    """Open a saved tariff. A damaged file, or one of a newer format, raises TariffError."""
    return Tariff(read_model(path))


def _refuse_negative(table: Table, name: str, rows: Bools) -> None:
    if rows.any():
        raise DataError(
            f"The exposure {name} is negative in {counted(int(rows.sum()), 'row')}: "
            f"{table.describe_rows(np.flatnonzero(rows))}."
        )


def model_of(tariff: Tariff) -> Model:
    """A tariff's records, for the rest of the library."""
    return tariff._model


def scorer_of(tariff: Tariff) -> Scorer:
    """A tariff's tables as arrays, ready to price."""
    return tariff._scorer


def terms_of(tariff: Tariff) -> dict[str, tuple[Part, Term]]:
    """Each term with its predictor, under the name that `Tariff.table` takes."""
    return tariff._terms
