"""`glmcred.compare`: should a factor be fixed, random or left out, and what happens to prices?"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmcred._files import PathLike
from glmcred._messages import counted, listing, warn
from glmcred._text import Summary
from glmcred.assessment.candidates import Candidate, SharedRows, by_method, by_name, shared_rows
from glmcred.assessment.conclusion import RANDOM, conclude, figure, recommend, treatment
from glmcred.assessment.folds import Folds, make_folds
from glmcred.assessment.metrics import Loss
from glmcred.assessment.mundlak import mundlak
from glmcred.assessment.tables import CrossValidation
from glmcred.assessment.validation import Validated, validate
from glmcred.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    GlmcredError,
    ModelError,
    ModelWarning,
)
from glmcred.fitting.result import Fit, fitted_of
from glmcred.io.data import as_table
from glmcred.methods.choice import choose_method
from glmcred.portfolio.options import name_column
from glmcred.tariff.core import Tariff, model_of


def compare(
    formula: str | Mapping[str, Fit | tuple[Fit, Fit]],
    data: Any,
    *,
    folds: Any = 5,
    fold_by: str | None = None,
    time: str | None = None,
    seed: int = 0,
    methods: Sequence[str] | None = None,
    loss: str | float | None = None,
    **options: Any,
) -> Comparison:
    """Cross-validate one formula under each method, or several fits, on the same folds.

    Args:
        formula: A formula with a random term. Or fits by name, each refitted to `data` with its
            own formula and options; a pair (frequency, severity) is multiplied.
        data: A frame, or a file's path.
        folds: Their number, or a label for each row, or the column that holds the labels.
        fold_by: A column, such as the client, whose rows stay in one fold. Standard errors are
            clustered by it, which is all it does beside `time` or fold labels.
        time: A column of periods or dates. Each of the last `folds` periods is priced from those
            before it.
        seed: Of the random folds.
        methods: Some of "pooled", "fixed", "two_stage", "iterative" and "laplace"; by default all.
        loss: The one deviance that scores every model: "poisson", "gamma", "inverse_gaussian",
            "gaussian", "binomial" or a Tweedie power. By default the nearest to their families.
        **options: Those of `glmcred.fit`, such as `family` and `exposure`, for a formula.
    """
    table = as_table(data)
    if isinstance(formula, Mapping):
        if extra := [*options, *(["methods"] if methods is not None else [])]:
            raise ModelError(f"Named fits bring their own options, so leave out {listing(extra)}.")
        candidates = by_name(formula)
    else:
        candidates, table = by_method(formula, table, methods, options)
    if np.ndim(folds):
        table, folds = name_column(table, "folds", folds)
    stated = None if loss is None else Loss.named(loss)
    applicable = [candidate for candidate in candidates if candidate.plans]
    named = isinstance(formula, Mapping)
    rows = shared_rows(applicable if named else applicable[:1], table)
    if stated is not None:
        _check_support(stated, rows)
    split = make_folds(rows.table, folds, fold_by, time, seed)
    validation, chosen, failures = _cross_validate(applicable, rows, split, stated, named)
    result = Comparison(None if named else str(formula), candidates, validation, chosen, failures)

    for text in rows.dropped:
        warn(text, DataWarning)
    for name, error in failures.items():
        warn(f"{name} failed, and is out of the comparison. {error}", ModelWarning)
    if late := [name for name, result in validation.results.items() if not result.converged]:
        text = f"Not every fit converged under {listing(late)}: see the table's status."
        warn(text, ConvergenceWarning)
    return result


def _check_support(loss: Loss, rows: SharedRows) -> None:
    outside, what = loss.family.unsupported(rows.observed, rows.volume)
    if outside.any():
        raise DataError(
            f"The response has {what}, which have no {loss}: "
            f"{rows.table.describe_rows(np.flatnonzero(outside))}. Choose another loss."
        )


def _cross_validate(
    candidates: list[Candidate], rows: SharedRows, folds: Folds, loss: Loss | None, named: bool
) -> tuple[CrossValidation, Loss, dict[str, GlmcredError]]:
    results: dict[str, Validated] = {}
    failures: dict[str, GlmcredError] = {}
    by_solver: dict[str, Validated] = {}
    for candidate in candidates:
        # Under the Gaussian family two methods are one solver, which need not run twice.
        solver = candidate.name if named else choose_method(candidate.plans[0]).name
        try:
            result = by_solver.get(solver) or validate(candidate, rows, folds)
            results[candidate.name] = by_solver[solver] = result
        except GlmcredError as error:
            failures[candidate.name] = error
    deviances, tested = {}, folds.codes >= 0
    if results:
        loss = loss or Loss.suiting([model_of(result.tariff) for result in results.values()])
        for name, result in results.items():
            values = np.zeros(len(tested))
            try:
                values[tested] = loss.by_row(
                    rows.observed[tested], rows.volume[tested], result.held_out[tested]
                )
                deviances[name] = values
            except ModelError as error:
                failures[name] = error
    if loss is None or not deviances:
        raise next(iter(failures.values()))
    scored = {name: results[name] for name in deviances}
    return CrossValidation(rows, folds, scored, deviances), loss, failures


class Comparison:
    """The result of `glmcred.compare`. A "method" is a method's name, or a fit's.

    Attributes:
        formula: The formula; None where named fits were compared.
        table: A row for each method. `cv_deviance` is the total held-out deviance, `difference`
            its excess over the best, and `se` the standard error of that. `gini` and
            `actual_over_expected` are held out too. `edf` (effective parameters) and `seconds`
            belong to the fit to all the rows. `converged` covers every fold. `status` is "ok", or
            says what went wrong; a method that did not run has NaN for its figures.
        fits: By method that ran, its fit to all the rows; for a pair, the two fits.
        tariffs: Likewise the tariff; for a pair, the product.
        loss: The deviance in words, such as "Poisson deviance".
        validation: The folds in words, such as "5 random folds by row (seed 0)".
        nobs: The number of rows that all the methods share.
        best: The method with the lowest held-out deviance.
        reference: The first method that ran, usually "pooled". `prices` is measured from it.
    """

    def __init__(
        self,
        formula: str | None,
        candidates: list[Candidate],
        validation: CrossValidation,
        loss: Loss,
        failures: Mapping[str, GlmcredError],
    ) -> None:
        self._cross_validation, results = validation, validation.results
        self.formula, self.loss = formula, str(loss)
        self.validation, self.nobs = validation.folds.description, len(validation.rows.table)
        self.fits: dict[str, Any] = {
            name: result.fits if len(result.fits) > 1 else result.fits[0]
            for name, result in results.items()
        }
        self.tariffs: dict[str, Tariff] = {name: result.tariff for name, result in results.items()}
        table = validation.scores(validation.tested).assign(
            edf=[sum(fit.edf for fit in result.fits) for result in results.values()],
            seconds=[result.seconds for result in results.values()],
        )
        status = {c.name: f"Does not apply: {c.reason}" for c in candidates}
        status |= {name: f"Failed. {error}" for name, error in failures.items()}
        status |= {name: _status(result) for name, result in results.items()}
        self.table: pd.DataFrame = table.reindex(list(status)).assign(
            converged=[name in results and results[name].converged for name in status],
            status=list(status.values()),
        )
        self.best: str = self.table["cv_deviance"].idxmin()
        self.reference: str = next(iter(results))

    @cached_property
    def recommended(self) -> str:
        """The simplest method that the data do not speak against; of named fits, the best."""
        return recommend(self)

    @property
    def verdict(self) -> str | None:
        """What `recommended` means: "random", "fixed" or "left out". None for named fits."""
        return None if self.formula is None else treatment(self.recommended)

    @cached_property
    def conclusion(self) -> str:
        """The answer in plain language. Blank lines part its paragraphs, and the first decides."""
        return "\n\n".join(conclude(self))

    @property
    def factors(self) -> list[str]:
        """The multi-level factors in question, such as "make/model"."""
        formulas = (
            fitted_of(f).plan.formula
            for t in self._cross_validation.results.values()
            for f in t.fits
        )
        leaves = (formula.random[chain[-1]] for formula in formulas for chain in formula.chains)
        return list(dict.fromkeys("/".join(v.name for v in leaf.group) for leaf in leaves))

    @cached_property
    def differences(self) -> pd.DataFrame:
        """By (method, against): the paired `difference` in held-out deviance and its `se`.

        It is `clear` beyond two standard errors, and otherwise within noise.
        """
        return self._cross_validation.differences()

    @cached_property
    def by_fold(self) -> pd.DataFrame:
        """The held-out deviance, with a row for each fold and a column for each method."""
        return self._cross_validation.by_fold()

    @cached_property
    def segments(self) -> pd.DataFrame:
        """The table's held-out figures by (term, segment, method), for "thin" and "thick" levels.

        A level of the finest tier is thin if its volume is under `threshold`, which halves the
        portfolio. `levels` and `volume` give the segment's size, and `difference` is from the
        segment's own best. Empty where no model has a random term.
        """
        return self._cross_validation.segments()

    @cached_property
    def relativities(self) -> pd.DataFrame:
        """The ordinary factors by (term, level), on common bases, with a column for each method.

        A number's level reads "per unit of ...". Under the identity link these are effects.
        """
        return self._cross_validation.relativities()

    @cached_property
    def prices(self) -> pd.DataFrame:
        """By method, how prices differ from those of `reference`, as fractions, by volume.

        `mean_change` is the mean absolute change, `p5` and `p95` are its percentiles with sign,
        and `down_10` and `up_10` are the shares of volume that move by over 10%.
        """
        return self._cross_validation.prices(self.reference)

    @cached_property
    def mundlak(self) -> pd.DataFrame:
        """Tests of level effects against ordinary factors: an F `statistic`, `df` and `p_value`.

        By (term, against), where `against` is "(all)" and then each ordinary term. Empty for named
        fits, for random slopes, and where the levels are too few or no factor varies within them.
        """
        random = [self.fits[name] for name in RANDOM if name in self.fits and self.formula]
        return mundlak(random[0] if random else None)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each method's held-out rate, for every row given, in order; NaN where it has none."""
        rows, results = self._cross_validation.rows, self._cross_validation.results
        values = np.full((len(rows.kept), len(results)), np.nan)
        values[rows.kept] = np.column_stack([result.held_out for result in results.values()])
        return pd.DataFrame(values, rows.index, list(results))

    @cached_property
    def notes(self) -> list[str]:
        """The rules of the comparison, the rows they touched, and what each fit had to say."""
        return list(self._notes())

    def summary(self) -> Summary:
        """The conclusion, the table and the notes as text."""
        blocks = [textwrap.fill(text, 100) for text in self.conclusion.split("\n\n")]
        notes = (textwrap.fill(f"- {note}", 100, subsequent_indent="  ") for note in self.notes)
        table = self._shown().to_string(index_names=False)
        return Summary("\n\n".join([self._title(), *blocks, table, "\n".join(notes)]))

    def to_html(self, path: PathLike) -> None:
        """Write the report: one HTML file that needs no other."""
        from glmcred.report.html import comparison_report

        comparison_report(self, path)

    def _notes(self) -> Iterator[str]:
        rows, results = self._cross_validation.rows, self._cross_validation.results
        yield (
            f"Every model is scored by {self.loss}, over {self.validation}. A difference under two "
            "standard errors is within noise."
        )
        if rows.empty:
            yield f"Left out for no volume and no response: {counted(rows.empty, 'row')}."
        yield from rows.dropped
        if self.factors:
            yield "A level of a multi-level factor that is new in a fold is priced as its parent."
        fits = {name: result.fits for name, result in results.items()}
        if any(fitted_of(fit).options.loss_ratio for own in fits.values() for fit in own):
            yield "Held-out rows are priced at cost, without the margin of the target loss ratio."
        if any(fitted_of(fit).method.treatment == "fixed" for own in fits.values() for fit in own):
            yield (
                "As fixed effects, a level with no claims in training is priced as its parent, not "
                "at zero; a parent at its own actual over expected; and an ordinary factor that "
                "the levels explain entirely keeps its pooled relativities."
            )
        if "laplace" in results and results["laplace"] is results.get("iterative"):
            yield "Under the Gaussian family, iterative and laplace are one exact mixed model."
        if unseen := max(result.unseen for result in results.values()):
            yield (
                "Priced at the base level, for an ordinary level that training had not seen: "
                f"{counted(unseen, 'held-out row')}."
            )
        if claimless := max(result.claimless for result in results.values()):
            yield (
                "Priced at the training rows' mean rate, for an ordinary level with no finite "
                f"estimate in training: {counted(claimless, 'held-out row')}."
            )
        said: dict[str, list[str]] = {}
        for name, own in fits.items():
            for note in dict.fromkeys(note for fit in own for note in fit.notes):
                # Only a severity still has such rows, and they are priced like any other.
                if not note.startswith("Left out for no volume"):
                    said.setdefault(note, []).append(name)
        for note, names in said.items():
            yield note if len(names) == len(fits) else f"{', '.join(names)}: {note}"

    def _title(self) -> str:
        subject = self.formula or listing(self.table.index, 10)
        return f"Comparison of {subject} on {counted(self.nobs, 'row')}"

    def _shown(self) -> pd.DataFrame:
        formats = dict.fromkeys(("cv_deviance", "difference", "se"), figure) | {
            "gini": "{:.4f}".format,
            "actual_over_expected": "{:.4f}".format,
            "edf": "{:,.1f}".format,
            "seconds": "{:.2f}".format,
        }
        shown = {name: self.table[name].map(f, na_action="ignore") for name, f in formats.items()}
        frame = pd.DataFrame(shown, dtype=object).where(self.table[list(formats)].notna(), "-")
        return frame.assign(converged=self.table["converged"].map({True: "yes", False: "NO"}))

    def __repr__(self) -> str:
        return f"<{self._title()}: {self.recommended} is recommended>"

    def _repr_html_(self) -> str:
        words = "".join(f"<p>{html.escape(text)}</p>" for text in self.conclusion.split("\n\n"))
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        title = html.escape(self._title())
        return f"<h4>{title}</h4>{words}{self._shown().to_html()}<ul>{notes}</ul>"


def _status(result: Validated) -> str:
    places = [] if all(fit.converged for fit in result.fits) else ["on all the rows"]
    if folds := result.unconverged:
        places.append(f"with fold{'s' * (len(folds) > 1)} {listing(folds, 10)} held out")
    return f"Not converged {' and '.join(places)}." if places else "ok"


def cross_validation_of(comparison: Comparison) -> CrossValidation:
    """The folds and held-out prices behind a comparison, for its conclusion and report."""
    return comparison._cross_validation
