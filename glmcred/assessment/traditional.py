"""One-way analysis and minimum bias, for reconciling a GLM with the tariffs that came before it."""

from __future__ import annotations

import ast
import hashlib
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from glmcred._arrays import Bools, Floats, Ints, combine, group_sum
from glmcred._messages import check_choice, counted, is_positive, listing, warn
from glmcred._text import Summary
from glmcred._version import __version__
from glmcred.assessment.segments import role
from glmcred.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    ModelError,
    ModelWarning,
)
from glmcred.expressions.syntax import column_name
from glmcred.families import Gaussian
from glmcred.formula.encoder import Encoder
from glmcred.formula.parse import Formula, parse_formula, term_name
from glmcred.io.data import Data, as_table
from glmcred.portfolio.options import BaseLevel, Invalid
from glmcred.portfolio.portfolio import load_portfolio
from glmcred.portfolio.screening import Roles
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.model import Distribution, EffectColumn, Model, Part, Source, Term

BiasMethod = Literal["marginal_totals", "least_squares", "chi_squared", "direct"]
Rule = Literal["error", "base", "nan"]

# Each method multiplies a level's relativity by (Σ v q^k / Σ v)^(1/k) over its cells, where q is
# the observed rate over the fitted one and v = volume × fitted^p. These are (p, k).
_METHODS = {
    "marginal_totals": (1, 1),
    "least_squares": (2, 1),
    "chi_squared": (1, 2),
    "direct": (0, 1),
}
_NO_CLAIMS = -50.0
"""The log relativity that stands for 0, since a tariff's effects are finite."""
_MOST_CHECKED = 2_000


@dataclass(frozen=True, eq=False, repr=False)
class TraditionalFit:
    """A base rate and relativities. `tariff` saves, exports and compares like any other.

    Attributes:
        method: "one_way", or the name of the minimum bias method.
        tariff: The result as a tariff.
        converged: Whether the relativities settled.
        iterations: The number of iterations over the factors; 0 for a one-way analysis.
    """

    method: str
    tariff: Tariff
    converged: bool
    iterations: int

    @property
    def base_rate(self) -> float:
        """The rate at every factor's base level."""
        return self.tariff.base_rate

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """By factor, each level's `volume`, `observed` and `expected` rates, and `relativity`."""
        shown = ["volume", "observed", "expected", "relativity"]
        return {name: table[shown] for name, table in self.tariff.tables.items()}

    def predict(
        self, data: Data, total: bool = False, *, unseen: Rule = "error", missing: Rule = "error"
    ) -> Floats:
        """Price each row, as `Tariff.predict` does.

        Args:
            data: A frame, a file's path, one quote or a list of quotes.
            total: Whether to multiply each rate by the row's exposure.
            unseen: The rule for a level that the tariff lacks: "error", "base" or "nan".
            missing: The rule for a missing value, with the same choices.

        Returns:
            The rate of each row, in order.
        """
        return self.tariff.predict(data, total, unseen=unseen, missing=missing)

    def summary(self) -> Summary:
        """Describe the result in text.

        Returns:
            The method, the base rate, the notes and every table.
        """
        source = model_of(self.tariff).sources[0]
        state = "Converged" if self.converged else "NOT converged"
        lines = [
            f"{self.method.replace('_', ' ').capitalize()}: {self.tariff.formula}",
            *(
                [f"{state} after {counted(self.iterations, 'iteration')}."]
                if self.iterations
                else []
            ),
            f"Base rate {self.base_rate:,.6g}. Actual / expected "
            f"{source.actual / source.expected:.4f} over {counted(source.rows, 'row')}.",
            *self.tariff.notes,
            *(f"\n{table.round(4).to_string(max_rows=60)}" for table in self.tables.values()),
        ]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return f"<{self.method}: {self.tariff.formula}, base rate {self.base_rate:.6g}>"


def one_way(
    formula: str,
    data: Data,
    *,
    exposure: str | None = None,
    weights: str | None = None,
    base: BaseLevel = "volume",
    invalid: Invalid = "error",
) -> TraditionalFit:
    """Each level's observed rate over its base level's, one factor at a time.

    The base rate makes the tariff's total the observed one. Where factors go together, their
    effects are counted twice.

    A factor is a column, `band()`, a condition, or `a:b` for a two-way table. A column of numbers
    is taken as levels. Rows may hold recoveries, as long as no level's total is negative.

    Args:
        formula: A response and a sum of factors, such as "claims ~ area + band(age, [25, 50])".
        data: A frame, or a file's path.
        exposure: The column of the volume that the response is a total over.
        weights: The column of the volume that the response is an average over.
        base: Each factor's base level: that of most "volume", or the "first".
        invalid: Whether an unusable row is an "error", or one to "drop" and report.

    Returns:
        The base rate and the relativities, with a tariff made of them.

    Examples:
        >>> book = {"claims": [10, 30], "years": [200, 300], "area": ["Town", "City"]}
        >>> one_way("claims ~ area", book, exposure="years").tables["area"]["relativity"].round(2)
        area
        City    1.0
        Town    0.5
        Name: relativity, dtype: float64
    """
    cells = _Cells(formula, data, exposure, weights, base, invalid)
    effects = []
    for term in cells.terms:
        rates = term.total(cells.actual) / term.total(cells.volume)
        effects.append(np.log(rates, out=np.zeros(len(rates)), where=~term.empty))
    intercept = np.log(cells.actual.sum() / (cells.volume @ cells.rates(0.0, effects)))
    return cells.result("one_way", float(intercept), effects, True, 0)


def minimum_bias(
    formula: str,
    data: Data,
    *,
    method: BiasMethod = "marginal_totals",
    exposure: str | None = None,
    weights: str | None = None,
    base: BaseLevel = "volume",
    invalid: Invalid = "error",
    tol: float = 1e-10,
    max_iter: int = 5_000,
) -> TraditionalFit:
    """Multiplicative relativities by a minimum bias method, updating one factor after another.

    With w, r and μ the volume, observed rate and fitted rate of each combination of levels,
    "marginal_totals" balances each level, as a Poisson GLM does; "least_squares" minimises
    Σ w (r − μ)²; "chi_squared" minimises Σ w (r − μ)² / μ; and "direct" makes each level's
    average r / μ equal 1, as a Gamma GLM does.

    "least_squares" is the normal GLM with a log link, and the total of "chi_squared" is never below
    the observed one. The formula is as in `one_way`. There are no standard errors. A warning
    reports a level with no claims, whose relativity is 0, and, up to 2,000 levels in all, factors
    that repeat each other.

    Args:
        formula: A response and a sum of factors, such as "claims ~ area + band(age, [25, 50])".
        data: A frame, or a file's path.
        method: The criterion, as above.
        exposure: The column of the volume that the response is a total over.
        weights: The column of the volume that the response is an average over.
        base: Each factor's base level: that of most "volume", or the "first".
        invalid: Whether an unusable row is an "error", or one to "drop" and report.
        tol: The iterations stop when no log relativity moves by this much.
        max_iter: The most iterations. Reaching it is always reported.

    Returns:
        The base rate and the relativities, with a tariff made of them.

    Examples:
        >>> book = {"claims": [10, 20, 30, 60], "area": [*"AABB"], "use": [*"XYXY"]}
        >>> minimum_bias("claims ~ area + use", book).predict({"area": "B", "use": "Y"}).round(6)
        array([60.])
    """
    check_choice("method", method, _METHODS)
    if not is_positive(tol):
        raise ModelError(f"tol is {tol!r}; it must be a number above 0.")
    if not (is_positive(max_iter) and max_iter == int(max_iter)):
        raise ModelError(f"max_iter is {max_iter!r}; it must be a whole number above 0.")
    cells = _Cells(formula, data, exposure, weights, base, invalid)
    power, order = _METHODS[method]
    mean = cells.actual.sum() / cells.volume.sum()
    volume, observed = cells.volume * cells.live, cells.actual / cells.volume / mean
    effects: list[Floats] = [np.zeros(len(term.empty)) for term in cells.terms]
    fitted, change, iterations = np.ones(len(volume)), np.inf, 0
    # A rate that heads for 0 has no limit to reach, and is stopped before it underflows.
    while change >= tol and iterations < max_iter and fitted.min() > 1e-100:
        change, iterations = 0.0, iterations + 1
        for term, effect in zip(cells.terms, effects, strict=True):
            weight = volume * fitted**power
            moment = term.total(weight * (observed / fitted) ** order)
            ratio = np.divide(moment, term.total(weight), np.ones(len(effect)), where=~term.empty)
            if not ratio.min() > 0:
                raise DataError(
                    f"Under method={method!r}, recoveries outweigh the claims in a level of "
                    f"{term.name}. Use method='marginal_totals', or merge levels."
                )
            effect += (step := np.log(ratio) / order)
            fitted *= np.where(cells.live, np.exp(step)[term.entry], 1.0)
            change = max(change, float(np.abs(step).max()))
    if change >= tol:
        cells.note(
            f"Not converged after {counted(iterations, 'iteration')}: a log relativity still "
            f"moved by {change:.2g}. Raise max_iter, or merge levels that nearly repeat another "
            "factor's "
            "or have few claims.",
            ConvergenceWarning,
        )
    if cells.aliased():
        cells.note(
            "Some levels always go with those of another factor, so many sets of relativities give "
            "these same fitted rates. Drop or merge one of the factors.",
            ModelWarning,
        )
    return cells.result(method, float(np.log(mean)), effects, change < tol, iterations)


@dataclass(frozen=True, eq=False)
class _Term:
    name: str
    levels: dict[str, list[str]]
    entry: Ints
    """Of each cell."""
    empty: Bools
    """The entries with no claims, whose relativity is 0 under every method."""
    base: int

    def total(self, values: Floats) -> Floats:
        return group_sum(self.entry, values, len(self.empty))


class _Cells:
    """A portfolio's totals for each combination of levels."""

    def __init__(
        self, formula: str, data: Any, exposure: Any, weights: Any, base: str, invalid: str
    ) -> None:
        check_choice("base", base, ("volume", "first"))
        check_choice("invalid", invalid, ("error", "drop"))
        self.formula, table = _checked(parse_formula(formula)), as_table(data)
        assert self.formula.response is not None
        given = {"exposure": exposure, "weights": weights}
        volumes = (None if text is None else role(table, n, text) for n, text in given.items())
        variables = self.formula.variables
        plain = {v: column_name(v.expression) for v in variables if v.transform != "band"}
        self.portfolio = portfolio = load_portfolio(
            table,
            Roles(self.formula.response.expression, *volumes),
            Gaussian(),  # These methods work on totals, so a row may hold a recovery.
            as_numbers=[v.expression for v in variables if plain.get(v) is None],
            as_levels=[name for name in plain.values() if name is not None],
            drop=invalid == "drop",
        )
        rows = portfolio.observations
        self.notes: list[str] = []
        for text in portfolio.dropped:
            self.note(text, DataWarning)
        if not rows.rate.any():
            raise DataError("The response is 0 in every row, so there is nothing to fit.")
        if portfolio.empty:
            self.notes.append(f"Left out: {counted(portfolio.empty, 'row')} with no exposure.")
        encoder = Encoder(portfolio.table, rows.volume, base=base)
        coded = {variable.key: encoder.factor(variable) for variable in variables}
        sizes = [each.size for each in coded.values()]
        cell, members = combine([each.codes for each in coded.values()], sizes, len(rows))
        count, codes = len(members[0]), dict(zip(coded, members, strict=True))
        self.factors = [each.factor for each in coded.values()]
        self.volume, self.actual = (group_sum(cell, v, count) for v in (rows.volume, rows.total))
        self.terms: list[_Term] = []
        for term in self.formula.terms:
            inputs = [coded[variable.key] for variable in term]
            entry, kept = combine(
                [codes[v.key] for v in term], [each.size for each in inputs], count
            )
            levels = {
                each.factor.name: [each.factor.levels[code] for code in in_use]
                for each, in_use in zip(inputs, kept, strict=True)
            }
            self._add(term_name(term), levels, entry, tuple(each.factor.base for each in inputs))
        self.live = ~np.any([term.empty[term.entry] for term in self.terms], axis=0)

    def _add(
        self, name: str, levels: dict[str, list[str]], entry: Ints, base: tuple[str, ...]
    ) -> None:
        keys = list(zip(*levels.values(), strict=True))
        totals = group_sum(entry, self.actual, len(keys))
        if (totals < 0).any():
            names = listing(f"{name}[{', '.join(keys[k])}]" for k in np.flatnonzero(totals < 0))
            raise DataError(
                f"The total response is negative for {names}, and a relativity cannot be. Merge "
                "such a level with another."
            )
        empty = totals == 0
        if base in keys and not empty[keys.index(base)]:
            at = keys.index(base)
        else:
            at = int(np.argmax(group_sum(entry, self.volume, len(keys)) * ~empty))
            self.notes.append(f"The base of {name} is {', '.join(keys[at])}, which has claims.")
        if empty.any():
            names = listing(f"{name}[{', '.join(keys[k])}]" for k in np.flatnonzero(empty))
            self.note(f"With no claims, the relativity is 0 for {names}.", ModelWarning)
        self.terms.append(_Term(name, levels, entry, empty, at))

    def note(self, text: str, category: Any) -> None:
        self.notes.append(text)
        warn(text, category)

    def rates(self, intercept: float, effects: list[Floats]) -> Floats:
        pairs = zip(self.terms, effects, strict=True)
        return np.asarray(self.live * np.exp(intercept + sum(e[t.entry] for t, e in pairs)))

    def aliased(self) -> bool:
        """Whether the cells leave some relativities undetermined. Huge tables are not checked."""
        sizes = [int((~term.empty).sum()) for term in self.terms]
        if sum(len(term.empty) for term in self.terms) > _MOST_CHECKED:
            return False
        design = sparse.hstack(
            [sparse.identity(len(t.empty), format="csr")[t.entry[self.live]] for t in self.terms]
        )
        rank = np.linalg.matrix_rank((design.T @ design).toarray(), hermitian=True)
        return bool(rank < 1 + sum(sizes) - len(sizes))

    def result(
        self, method: str, intercept: float, effects: list[Floats], converged: bool, iterations: int
    ) -> TraditionalFit:
        expected, terms = self.volume * self.rates(intercept, effects), []
        for term, effect in zip(self.terms, effects, strict=True):
            intercept += float(effect[term.base])
            relative = np.where(term.empty, _NO_CLAIMS, effect - effect[term.base]).tolist()
            volume = term.total(self.volume)
            terms.append(
                Term(
                    name=term.name,
                    factors=list(term.levels),
                    levels=list(term.levels.values()),
                    columns=[
                        EffectColumn(numbers=[], effects=relative, errors=[None] * len(relative))
                    ],
                    volume=volume.tolist(),
                    observed=(term.total(self.actual) / volume).tolist(),
                    expected=(term.total(expected) / volume).tolist(),
                    flagged=np.flatnonzero(term.empty).tolist(),
                )
            )
        roles, file = self.portfolio.roles, self.portfolio.table.source
        source = Source(
            file=file and PurePath(file).name,
            rows=len(self.portfolio.table),
            volume=float(self.volume.sum()),
            actual=float(self.actual.sum()),
            expected=float(expected.sum()),
            fingerprint=hashlib.sha256(self.volume.tobytes() + self.actual.tobytes()).hexdigest(),
        )
        model = Model(
            library_version=__version__,
            formula=self.formula.text,
            options={"method": method},
            # These methods assume no distribution. Tweedie's stands for any rate from 0 up.
            family=Distribution(name="tweedie", link="log", parameters={}),
            response=ast.unparse(roles.response),
            exposure=ast.unparse(roles.exposure) if roles.exposure else None,
            weights=ast.unparse(roles.weights) if roles.weights else None,
            sources=[source],
            converged=converged,
            notes=self.notes,
            adjustments=[],
            factors=self.factors,
            numbers=[],
            mean=Part(intercept=intercept, terms=terms),
        )
        return TraditionalFit(method, Tariff(model), converged, iterations)


def _checked(formula: Formula) -> Formula:
    used = [variable for term in formula.terms for variable in term]
    curves = any(variable.transform not in (None, "C", "band") for variable in used)
    if formula.random or formula.offsets or curves or not used:
        raise FormulaError(
            "The traditional methods take a sum of factors, such as 'claims ~ area + band(age, "
            "[25, 50])'. For curves, offsets or multi-level factors, use glmcred.fit."
        )
    if len(used) > len(formula.variables):
        raise FormulaError(
            "A factor is in two terms, so its effect would be counted twice. For a table of two "
            "factors together, write a:b alone."
        )
    return formula
