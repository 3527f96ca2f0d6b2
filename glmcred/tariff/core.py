"""The tariff: what a user takes away from a fit.

This is the public face alone: each method hands the records of `model.py` to the module that does
the work. The exports, reports and engines are imported when they are first used.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmcred._arrays import Floats
from glmcred._files import PathLike
from glmcred.errors import ModelError
from glmcred.io.data import Data, as_table
from glmcred.table.table import Table
from glmcred.tariff import curves, perils, premium, product, typed, typical, views
from glmcred.tariff import operations as op
from glmcred.tariff.adjustable import Adjustable
from glmcred.tariff.basis import basis_of
from glmcred.tariff.derived import as_quoted
from glmcred.tariff.differences import differences
from glmcred.tariff.entries import columns_read
from glmcred.tariff.explanation import explanation
from glmcred.tariff.export.formats import write_export
from glmcred.tariff.inputs import input_table
from glmcred.tariff.model import Model, Part, RateBasis, Term
from glmcred.tariff.naming import named_terms
from glmcred.tariff.proxies import ProxyCheck, proxy_check
from glmcred.tariff.quote_values import one_quote
from glmcred.tariff.replay import Resources, applied, with_factor_step
from glmcred.tariff.scoring import RULES, Quotes, Rule, Scorer
from glmcred.tariff.single import QuotePricer
from glmcred.tariff.step_totals import step_totals
from glmcred.tariff.storage import read_model, write_model
from glmcred.tariff.typed import RatingTable
from glmcred.tariff.typed_file import read_file

if TYPE_CHECKING:
    import datetime

    from glmcred.portfolio.extracts import PreparedBook

Dialect = Literal["standard", "sqlite", "duckdb", "postgres", "spark", "plain"]


class Tariff(Adjustable):
    """A base rate and a table of relativities for each term. It never changes once made.

    Get one from `fit.tariff`, `glmcred.load`, `Tariff.from_tables` or `Tariff.from_file`. The
    product `frequency * severity` and the sum `liability + windscreen` are tariffs too.

    Each method that returns a changed tariff records a step in it, with the `reason`, `author` and
    `date` that it is given.

    Args:
        model: The records of the tariff file. Programs have no need to build these.

    Examples:
        >>> import glmcred
        >>> tariff = glmcred.Tariff.from_tables(300, {"area": {"Town": 1, "City": 1.3}})
        >>> tariff.with_premium(fixed=20).predict({"area": ["Town", "City"]}).round(2).tolist()
        [320.0, 410.0]
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @staticmethod
    def from_tables(
        base_rate: float,
        tables: Mapping[str, RatingTable],
        *,
        response: str | None = None,
        exposure: str | None = None,
    ) -> Tariff:
        """Build a tariff from its rating tables, such as those in force today.

        Args:
            base_rate: What the relativities multiply.
            tables: For each column, its relativities by level. Levels such as "18-24", "70+", "<25"
                and "[25, 50)" are bands of a number, with no gaps or overlaps; name the table
                "C(column)" if the data hold those labels themselves. The level "*" stands for all
                that are not listed, and "(missing)" for a missing value. A two-way table is named
                "a:b", and is keyed by pairs or is a frame. A lone number is a relativity per unit.
            response: The column of claims that the rates estimate, to compare them with experience.
            exposure: The column that the rates are per unit of.

        Returns:
            The tariff.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(300, {"age": {"18-24": 1.6, "25+": 1}})
            >>> tariff.predict({"age": [24, 25]}).round(2).tolist()
            [480.0, 300.0]
        """
        return Tariff(typed.from_tables(base_rate, tables, response, exposure))

    @staticmethod
    def from_file(
        source: Data, *, response: str | None = None, exposure: str | None = None
    ) -> Tariff:
        """Read a tariff's tables from a CSV file or a workbook.

        Args:
            source: A file, or a table already read, with the columns factor, level and relativity
                and one row whose factor is "base rate". Levels are as in `from_tables`. Or a
                workbook that `to_excel` wrote, whose changed cells become one recorded edit.
                Or what `to_tables` wrote.
            response: The column of claims that the rates estimate, to compare them with experience.
            exposure: The column that the rates are per unit of. The workbook of a fitted tariff
                keeps the fit's two columns, and refuses others.

        Returns:
            The tariff.
        """
        return Tariff(read_file(source, response, exposure)[0])

    @staticmethod
    def workbook_changes(path: PathLike) -> pd.DataFrame:
        """List what reviewers changed in a workbook that `to_excel` wrote.

        Args:
            path: The workbook. `from_file` gives the tariff that it now holds.

        Returns:
            One row per changed cell: its `sheet` and `cell`, `what` it is, and its `old` and `new`
            values.
        """
        from glmcred.tariff.export.excel.read_back import read_workbook

        return read_workbook(path)[1]

    @property
    def formula(self) -> str:
        """The formula that was fitted, or those of the parts of a product or a sum."""
        return self._model.formula

    @property
    def converged(self) -> bool:
        """Whether every fit behind the tariff converged."""
        return self._model.converged

    @property
    def notes(self) -> list[str]:
        """What the fit had to say, and each adjustment made since."""
        return views.all_notes(self._model)

    @property
    def base_rate(self) -> float:
        """What the relativities multiply: the rate at the base levels, with every number at 0.

        Under the logit link it is the odds. Under the identity link the effects add to it. In a
        sum it is the total of the perils' base rates. `typical_rate` is easier to read.
        """
        return typical.base_rate(self._model)

    @property
    def inputs(self) -> pd.DataFrame:
        """Each column that a quote needs: its `kind`, `unit`, `levels`, range and `limit`.

        The kind is "level", "number", "date" or "boolean". `low` and `high` are the range of the
        data that were fitted.
        """
        return input_table(self._model)

    @property
    def basis(self) -> RateBasis:
        """What the number is. A part that is None or empty is unknown; see `with_basis`."""
        return basis_of(self._model)

    @property
    def typical_policy(self) -> dict[str, str | float]:
        """Each ordinary factor's base level, each number's median, and any dominant level."""
        return typical.typical_policy(self._model)

    @property
    def typical_rate(self) -> float:
        """The rate of `typical_policy`, which the curves and the levels' relativities multiply.

        A multi-level factor is at a relativity of 1, unless one level has over half of the
        exposure. Every peril is covered, and premium rules are not applied.
        """
        return typical.typical_rate(self._model)

    @property
    def perils(self) -> dict[str, Tariff]:
        """The tariffs that a sum adds up, by name. Empty if this is not a sum."""
        return {peril.name: Tariff(peril.model) for peril in self._model.perils}

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each term's table, by name. Names start with their peril, or "zero: " in a zero part."""
        return {
            name: views.named_table(self._model, name, 0.05)
            for name in views.table_names(self._model)
        }

    @property
    def curves(self) -> dict[str, pd.DataFrame]:
        """The curve of each number, by its column; see `curve`."""
        frames = (
            views.named_curve(self._model, column, None, None, 0.05)
            for column in curves.curve_columns(self._model)
        )
        by_column = {str(frame.index.names[-1]): frame for frame in frames}
        for name, peril in self.perils.items():
            by_column |= {f"{name}: {column}": curve for column, curve in peril.curves.items()}
        return by_column

    def table(self, term: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """Show a term's rating table.

        Args:
            term: The term's name, or just its column: "age" will do for "band(age, [25, 50])".
                A number that has several terms gives its `curve`. A column that several perils of
                a sum rate by gives its `relativities`.
            alpha: The chance that an interval misses, 0.05 for 95% intervals.

        Returns:
            One row per level, with its volume, observed and expected rates, relativity and
            interval. A multi-level factor also has its credibility `z`, and `combined`, its
            relativity times those of its parents. A number's relativity is per unit, so it is
            raised to the value; `curve` is easier to read.
        """
        return views.whole_table(self._model, term, alpha)

    def curve(
        self,
        column: str,
        *,
        at: ArrayLike | None = None,
        base: float | str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Show the relativity at each value of a number, from all the terms in that number alone.

        Each row has the experience of the policies nearest to it. A number made from several
        columns, such as an age at a date, has a curve in its own value. The interval is empty where
        it would need a covariance that the tariff does not hold, as after some edits.

        Args:
            column: The column, or the name of one of its terms. One that several perils of a sum
                rate by gives its `relativities`.
            at: The values to show. By default those in the data, or about 100 if they pass 250.
                For a curve in a date, these and `base` are dates, such as "2027-07-01".
            base: The value whose relativity is 1. By default that of `typical_policy`.
            alpha: The chance that an interval misses, 0.05 for 95% intervals.

        Returns:
            One row per value, with `relativity`, `lower`, `upper` and `se`, and at the default
            values `volume`, `observed` and `expected`. A curve that differs by a factor has those
            rows for each level, against the base level's and without the experience. Bands of a
            number, or a curve in an ordered factor, give their `table`.

        Examples:
            >>> import glmcred
            >>> book = {"claims": [10, 20, 40], "bm": [0, 1, 2]}
            >>> tariff = glmcred.fit("claims ~ bm", book, family="poisson").tariff
            >>> tariff.curve("bm")["relativity"].round(2).to_dict()
            {0.0: 0.5, 1.0: 1.0, 2.0: 2.0}
        """
        return views.whole_curve(self._model, column, at, base, alpha)

    def relativities(self, column: str, *, at: ArrayLike | None = None) -> pd.DataFrame:
        """Show one column's whole effect on the price, in any tariff.

        All the terms in that column alone are taken together. In a sum so are the perils, each
        weighted by what it costs the typical policy.

        Args:
            column: The column.
            at: The values or levels to show. By default the tariff's own.

        Returns:
            One row per value or level, with its `relativity`, and by default its `volume`.

        Examples:
            >>> import glmcred
            >>> theft = glmcred.Tariff.from_tables(100, {"area": {"Town": 1, "City": 2}})
            >>> both = theft + glmcred.Tariff.from_tables(300, {})
            >>> both.relativities("area")["relativity"].round(2).to_dict()
            {'Town': 1.0, 'City': 1.25}
        """
        return views.relativities(self._model, str(column), at)

    def predict(
        self, data: Data, total: bool = False, *, unseen: Rule = "error", missing: Rule = "error"
    ) -> Floats:
        """Price quotes. A new level of a multi-level factor takes its parent's relativity.

        Args:
            data: A frame, a file's path, a dict of columns, one quote or a list of quotes.
            total: Whether to multiply each rate by the row's exposure.
            unseen: The rule for a new level of an ordinary factor: an "error", the "base" level,
                or "nan".
            missing: The rule for a missing value: an "error"; "base", which takes the base level, a
                number's training mean or a multi-level factor's parent; or "nan", which also
                applies to a value that cannot be read. If the fit had missing="level", a missing
                value that it never saw is a new level, so "error" gives way to the rule `unseen`.

        Returns:
            The expected rate per unit of exposure of each row, in order. Under premium rules or a
            renewal cap it is the annual premium charged.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(300, {"area": {"Town": 1, "City": 1.3}})
            >>> tariff.predict({"area": ["City", "Moon"]}, unseen="nan").round(2).tolist()
            [390.0, nan]
        """
        quote = one_quote(data)
        if (
            quote
            and unseen in RULES
            and missing in RULES
            and (price := self._pricer.price(quote, total)) is not None
        ):
            return np.array([price])
        quotes = self._quotes(data, unseen, missing)
        return quotes.totals() if total else quotes.rates()

    def explain(
        self, data: Data, *, unseen: Rule = "error", missing: Rule = "error"
    ) -> pd.DataFrame:
        """Show how each quote's price comes about.

        Args:
            data: The quotes.
            unseen: The rule for a new level, as in `predict`.
            missing: The rule for a missing value, as in `predict`.

        Returns:
            For each row, the base rate, each term's relativity and their product, `rate`. Under
            the identity link they add up instead, and under the logit they multiply to the odds.
            A zero part's column holds the rest of the way to the rate. A sum has such columns for
            each peril, and then that peril's cost. Premium rules and a renewal cap come after a
            column `risk premium`, as the amounts that they add to it.
        """
        return explanation(self._quotes(data, unseen, missing))

    def score(self, data: Data) -> Any:
        """Price rows where they are, without bringing them into memory.

        Args:
            data: A Parquet path, DuckDB relation, polars LazyFrame or Spark DataFrame.

        Returns:
            The engine's own lazy frame with a `rate` column, null where `predict` would raise.
        """
        from glmcred.engines.score import score

        return score(self._model, data)

    def __mul__(self, other: Tariff) -> Tariff:
        """Frequency times severity, or a tariff times further factors, as one tariff."""
        if not isinstance(other, Tariff):
            return NotImplemented
        whole = product.multiply(self._model, other._model)
        return Tariff(with_factor_step(whole, self._model, other._model))

    def __add__(self, other: Tariff) -> Tariff:
        """The tariff for two perils together. Name them first with `as_peril`."""
        if not isinstance(other, Tariff):
            return NotImplemented
        return Tariff(perils.added(self._model, other._model))

    def __radd__(self, other: Literal[0]) -> Tariff:
        """Let `sum` add tariffs, though it starts from 0."""
        return self if type(other) is int and other == 0 else NotImplemented

    def as_peril(self, name: str, *, cover: str | None = None) -> Tariff:
        """Name this tariff as one peril of a sum, and say which quotes it applies to.

        Args:
            name: What tables and explanations call it, such as "windscreen".
            cover: A column of true and false, or a condition such as "coverage == 'Full'". Where
                it is false the peril costs nothing. By default every quote is covered.

        Returns:
            A sum of this one peril, to add to others.
        """
        return Tariff(perils.as_peril(self._model, name, cover))

    def renewals(
        self, data: Data, *, unseen: Rule = "error", missing: Rule = "error"
    ) -> pd.DataFrame:
        """Show who is held at the renewal cap, and for how long.

        Args:
            data: The policies, with their current premiums.
            unseen: The rule for a new level, as in `predict`.
            missing: The rule for a missing value, as in `predict`.

        Returns:
            For each row: the `current` premium, the `uncapped` one, the `premium` charged and its
            `change`; `cap`, which is "up", "down" or "ceiling" where that holds; and `years`, the
            number of renewals, counting this one, that the cap needs to reach the uncapped premium.
        """
        return premium.renewal_table(self._quotes(data, unseen, missing))

    def proxy_check(self, column: str, data: Data, *, exposure: str | None = None) -> ProxyCheck:
        """Show how far prices differ by a column that the tariff does not read, and through what.

        Args:
            column: A column of `data`, such as "sex". A number with many values is cut in fifths.
            data: The policies, which are priced as new business.
            exposure: The column to weigh them by. By default the tariff's own, if `data` has it.

        Returns:
            The mean price of each of the column's `levels`, the `gap` between the dearest and the
            cheapest, and the `factors` that carry it.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(100, {"car": {"Small": 1, "Fast": 2}})
            >>> book = {"car": ["Small", "Small", "Fast"], "sex": ["F", "M", "M"]}
            >>> round(tariff.proxy_check("sex", book).gap, 2)
            0.5
        """
        return proxy_check(self._model, self._table(data), column, exposure)

    def steps(self, data: Data, *, unseen: Rule = "error", missing: Rule = "error") -> pd.DataFrame:
        """Measure each step from the fit to this tariff on a book of policies.

        Args:
            data: The policies, each of which counts for a whole year.
            unseen: The rule for a new level, as in `predict`.
            missing: The rule for a missing value, as in `predict`.

        Returns:
            One row per step, with its `description`, the `total` of the prices after it and the
            `change` that it made; and its `reason`, `author` and `date`, if any step has one. A
            product starts from that of the two fits.
        """
        return step_totals(self._model, self._table(data), unseen, missing)

    def differences(self, new: Tariff) -> pd.DataFrame:
        """List where another tariff's prices differ, along each input and each interaction.

        Args:
            new: The other tariff. Its factors, bands, bases and perils may differ.

        Returns:
            One row per value that differs, with its `term` and `level`, the `old` and `new` values
            and the `change` as a share. A value is NaN where that tariff has none.
        """
        return differences(self._model, _other(new))

    def to_sql(
        self, table: str = "quotes", *, dialect: Dialect = "standard", quote: str | None = None
    ) -> str:
        """Write the tariff as one SELECT statement.

        Args:
            table: The table of quotes, with a dot after any schema.
            dialect: The database that is to run it. Or "plain", for short SQL that IT can adapt,
                which takes typed columns and a `tabulated` tariff.
            quote: What plain SQL puts around names: a double quote, or for Spark a backtick.

        Returns:
            A query for the columns of `table`, and `rate`, which is NULL where there is no price.
        """
        from glmcred.tariff.export.sql import to_sql

        return to_sql(self._model, table, dialect=dialect, quote=quote, session_clock=False)

    def to_tables(self, path: PathLike, *, effective: str | datetime.date | None = None) -> None:
        """Hand a `tabulated` tariff over as plain tables, with instructions and test quotes.

        Args:
            path: The folder to write; or a file ending in .xlsx or .zip. `from_file` reads it back.
            effective: The date from which the rates apply.
        """
        write_export(self._model, "tables", path, effective=effective)

    def to_pmml(self, path: PathLike) -> None:
        """Write a `tabulated` tariff as PMML 4.4, whose output is `rate`.

        Args:
            path: The file to write.
        """
        write_export(self._model, "pmml", path)

    def to_onnx(self, path: PathLike) -> None:
        """Write a `tabulated` tariff as an ONNX graph, whose output is `rate`.

        Args:
            path: The file to write. This needs the extra glmcred[onnx].
        """
        write_export(self._model, "onnx", path)

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook: a sheet for each factor, and a calculator with live formulas.

        Args:
            path: The file to write.
        """
        from glmcred.tariff.export.excel.workbook import write_workbook

        write_workbook(self._model, path)

    def to_csv(self, path: PathLike) -> None:
        """Write all the tables as one tidy CSV file, in UTF-8.

        A *part* is a sum of effects. Most tariffs have only the part `mean`. Each peril has parts
        of its own, and so do a peril's cover, a renewal's current premium, and each check that the
        data can estimate a quote. The column `kind` says what a row is:

        - `rate`: `formula` gives the price from the value of each `part`, such as `exp(mean)`. `0 /
          0` is no price.
        - `base`: a part's intercept, as `effect` and `relativity`.
        - `entry`: a row of a term's table, keyed by `factor_1`, `level_1`, `factor_2` and so on. A
          multi-level one has `parent`, `z`, `combined` and `group`.
        - `fallback`: the `effect` of a level that the term does not list. A term without this row
          has no price for one.
        - `offset`: a `formula` that is added to the part.
        - `factor`: the `formula`, often just a column, that `factor_1` reads, with its base in
          `level_1`.
        - `band`: a level that holds the values from `from` up to, but not including, `to`. Dates
          are days since 1970.
        - `missing`: the level that a quote has where `formula` is true.
        - `merged`: a value, in `level_1`, that `counts_as` another level.
        - `curve`, `rule`, `column` and `note` are for reading only.

        To price a quote, find its level of each factor: the value of the `factor` row's formula,
        then its `band`, then any `missing` and `merged` rows. For each part, add up `effect` ×
        `formula` over the base, the offsets, and the entries that match or else their fallbacks; an
        empty formula is 1. Put those sums into the `rate` row's formula. A curve's formula is its
        polynomial pieces, so no price is read from a grid.

        A text that a spreadsheet would run, one that starts with `=`, `+`, `-` or `@` and is not a
        number, has an apostrophe put before it. So has one that starts with an apostrophe, tab or
        line break. Drop one leading apostrophe to get any text back.

        Args:
            path: The file to write.
        """
        from glmcred.tariff.export.csv import write_csv

        write_csv(self._model, path)

    def to_html(self, path: PathLike | None = None, *, book: PreparedBook | None = None) -> str:
        """Write the tariff's report, as one self-contained page.

        Args:
            path: A file to write it to as well.
            book: The result of `prepare` that the rows came from, to add its reconciliation.

        Returns:
            The page.
        """
        from glmcred.report.html import tariff_report

        return tariff_report(self, path, book=book)

    def save(self, path: PathLike) -> None:
        """Write the tariff as JSON, for `glmcred.load`.

        Args:
            path: The file to write. An earlier one stays whole until the new one is.
        """
        write_model(self._model, path)

    def _after(
        self, operation: op.Operation, data: Data | None = None, other: Tariff | None = None
    ) -> Tariff:
        def rows() -> Table:
            if data is None:
                raise ModelError("It is solved on a book of policies, so pass data.")
            return self._table(data) if isinstance(operation, op.WithRenewalCap) else as_table(data)

        return after(self, operation, rows, rows, lambda _: other)

    def _quotes(self, data: Data, unseen: Rule, missing: Rule) -> Quotes:
        table = self._table(data)
        if not all(map(table.has, self._columns)) and (model := as_quoted(self._model, table)):
            return Quotes(Scorer(model), table, unseen, missing)
        return Quotes(self._scorer, table, unseen, missing)

    def _table(self, data: Data) -> Table:
        """A row that can be priced is a quote, however much it looks like a row of totals."""
        return as_table(
            data, lambda rows: np.isfinite(Quotes(self._scorer, rows, "nan", "nan").rates())
        )

    @cached_property
    def _columns(self) -> list[str]:
        return columns_read(self._model)

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._model)

    @cached_property
    def _pricer(self) -> QuotePricer:
        return QuotePricer(self._model)

    @cached_property
    def _terms(self) -> dict[str, tuple[Part, Term]]:
        return named_terms(self._model)

    def __repr__(self) -> str:
        family = f" ({self._model.family.name})" * bool(
            self._model.sources and not self._model.perils
        )
        return f"<Tariff {self.formula}{family}, base rate {self.base_rate:.6g}>"

    def _repr_html_(self) -> str:
        return views.notebook_view(self._model)


def load(path: PathLike) -> Tariff:
    """Open a tariff that `Tariff.save` wrote, in this release or any earlier one.

    Args:
        path: The JSON file.

    Returns:
        The tariff, with the prices that it had when it was saved.

    Raises:
        TariffError: If the file is damaged, was edited, or is of a newer format.

    Examples:
        >>> import glmcred, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     glmcred.Tariff.from_tables(300, {"area": {"City": 1.3}}).save(f"{folder}/t.json")
        ...     tariff = glmcred.load(f"{folder}/t.json")
        >>> tariff.predict({"area": "City"}).round(2).tolist()
        [390.0]
    """
    return Tariff(read_model(path))


def _other(tariff: object) -> Model:
    if not isinstance(tariff, Tariff):
        raise ModelError(f"This takes a tariff, such as fit.tariff, not a {type(tariff).__name__}.")
    return tariff._model


def after(
    tariff: Tariff,
    operation: op.Operation,
    experience: Callable[[], Table],
    renewals: Callable[[], Table],
    find: Callable[[str], Tariff | None],
) -> Tariff:
    """The tariff after an operation. Rows and other tariffs are fetched only if it needs them."""

    def balance(model: Model, table: Table, asked: op.BalancedTo) -> Model:
        from glmcred.portfolio.experience import balanced_to

        return balanced_to(model, table, asked)

    resources = Resources(experience, renewals, lambda name: _other(find(name)), balance)
    return Tariff(applied(tariff._model, operation, resources))


def model_of(tariff: Tariff) -> Model:
    """A tariff's records, for the rest of the library."""
    return tariff._model


def scorer_of(tariff: Tariff) -> Scorer:
    """A tariff's tables as arrays, ready to price."""
    return tariff._scorer


def terms_of(tariff: Tariff) -> dict[str, tuple[Part, Term]]:
    """Each term with its predictor, under the name that `Tariff.table` takes."""
    return tariff._terms
