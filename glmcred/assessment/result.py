"""The result of a comparison."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from glmcred._files import PathLike
from glmcred._messages import counted, listing
from glmcred._text import Summary
from glmcred.assessment.challengers import Challenge
from glmcred.assessment.conclusion import conclude, figure, random_methods, recommend, treatment
from glmcred.assessment.in_turn import hierarchies
from glmcred.assessment.mundlak import mundlak
from glmcred.assessment.tables import CrossValidation
from glmcred.assessment.validation import Validated, settled
from glmcred.fitting.result import fitted_of
from glmcred.tariff.core import Tariff

HEADINGS = {
    "cv_deviance": "held-out deviance",
    "difference": "over the best",
    "se": "standard error",
    "gini": "Gini",
    "actual_over_expected": "actual ÷ expected",
    "edf": "effective parameters",
    "seconds": "seconds to fit",
}
"""The table's columns in words."""


class Comparison:
    """The result of `glmcred.compare`. A "method" is a method's name, or a model's.

    Attributes:
        formula: The formula; None where named fits were compared.
        table: One row per method. `cv_deviance` is the total held-out deviance, `difference`
            its excess over the best, and `se` the standard error of that. `gini` and
            `actual_over_expected` are held out too. `edf` (effective parameters) and `seconds`
            belong to the fit to all the rows. `converged` covers every fold. `status` is "ok", or
            says what went wrong; a method that did not run has NaN for its figures.
        fits: By method that ran, its fit to all the rows; for a pair, the two fits. Challengers
            are in neither this nor `tariffs`.
        tariffs: By method that ran, its tariff; for a pair, the product.
        loss (str): The deviance in words, such as "Poisson deviance".
        validation (str): The folds in words, such as "5 random folds by row (seed 0)".
        nobs (int): The number of rows that all the methods share.
        best: The method with the lowest held-out deviance, which may be a challenger.
        reference: The first method that ran, usually "pooled". `prices` is measured from it.
    """

    def __init__(
        self,
        formula: str | None,
        names: Sequence[str],
        validation: CrossValidation,
        reasons: Mapping[str, str],
        *,
        searched: bool = False,
    ) -> None:
        self._searched = searched
        contests, self._failures = validation.in_turn()
        self._in_turn = {
            factor: Comparison(formula, list(contest.results), contest, {})
            for factor, contest in contests.items()
        }
        self._cross_validation, results = validation, validation.results
        self.formula, self.loss = formula, str(validation.loss)
        self.validation, self.nobs = validation.folds.description, len(validation.rows.table)
        self.fits: dict[str, Any] = {
            name: result.fits if len(result.fits) > 1 else result.fits[0]
            for name, result in results.items()
        }
        self.tariffs: dict[str, Tariff] = {name: result.tariff for name, result in results.items()}
        timed: dict[str, Validated | Challenge] = {**results, **validation.challengers}
        table = validation.scores(validation.tested).assign(
            edf=pd.Series({name: sum(f.edf for f in r.fits) for name, r in results.items()}),
            seconds=pd.Series({name: each.seconds for name, each in timed.items()}),
        )
        status = [_status(results[n]) if n in results else reasons.get(n, "ok") for n in names]
        self.table: pd.DataFrame = table.reindex(names).assign(
            converged=[text == "ok" for text in status], status=status
        )
        self.best: str = self.table["cv_deviance"].idxmin()
        self.reference: str = next(iter(results))

    @cached_property
    def recommended(self) -> str:
        """The simplest method that the data do not speak against; of named fits, the best.

        It is never a challenger.
        """
        return recommend(self)

    @property
    def verdict(self) -> str | None:
        """What `recommended` means: "random", "fixed" or "left out". None for named fits.

        With several hierarchies it is for all of them treated alike: see `verdicts`.
        """
        return None if self.formula is None else treatment(self.recommended)

    @property
    def verdicts(self) -> dict[str, str]:
        """By multi-level factor, its own verdict, with the others held random.

        Empty for named fits.
        """
        if self.formula is None:
            return {}
        return {f: treatment(self._in_turn.get(f, self).recommended) for f in self.factors}

    @cached_property
    def by_factor(self) -> pd.DataFrame:
        """The held-out figures behind `verdicts`, by (factor, method).

        The method applies to that factor alone, and `difference` is from the factor's own best.
        Empty unless there are several hierarchies, and a random method ran beside another.
        """
        names, columns = ["factor", "method"], list(HEADINGS)[:5]
        frames = {factor: alone.table[columns] for factor, alone in self._in_turn.items()}
        if not frames:
            return pd.DataFrame(columns=names + columns).set_index(names)
        return pd.concat(frames, names=names)

    @cached_property
    def conclusion(self) -> str:
        """The answer in plain language. Blank lines part its paragraphs, and the first decides."""
        return "\n\n".join(conclude(self))

    @property
    def factors(self) -> list[str]:
        """The multi-level factors in question, such as "make/model"."""
        results = self._cross_validation.results.values()
        formulas = (fitted_of(fit).plan.formula for result in results for fit in result.fits)
        return list(dict.fromkeys(name for formula in formulas for name in hierarchies(formula)))

    @cached_property
    def differences(self) -> pd.DataFrame:
        """By (method, against): the paired `difference` in held-out deviance and its `se`.

        It is `clear` beyond two standard errors, and otherwise within noise.
        """
        return self._cross_validation.differences()

    @cached_property
    def challengers(self) -> pd.DataFrame:
        """How far the recommended `fit` is behind each challenger. Empty if there is none.

        `difference` is the fit's held-out deviance less the challenger's, so that below 0 the fit
        is ahead, with its `se` and whether it is `clear`. `explained` and `challenger_explained`
        are the shares of a flat rate's held-out deviance that each one removes.
        """
        return self._cross_validation.challenges(self.recommended)

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """By (challenger, segment): up to ten segments where its prices differ most from ours.

        A segment is a level or band of one column, or of two. It has its `volume`, `actual_rate`,
        `fit_rate` and `challenger_rate`, and a `difference`, `se` and `clear` as in `challengers`.
        Segments are chosen by the prices alone, so their experience is a fair test.
        """
        return self._cross_validation.gaps(self.recommended)

    @cached_property
    def by_fold(self) -> pd.DataFrame:
        """The held-out deviance, with one row per fold and one column per method."""
        return self._cross_validation.by_fold()

    @cached_property
    def segments(self) -> pd.DataFrame:
        """The table's held-out figures by (term, segment, method), for "thin" and "thick" levels.

        A level of the finest tier is thin if its volume is under `threshold`, which halves the
        portfolio. `levels` and `volume` give the segment's size, and `difference` is from the
        segment's own best. Empty where no model has a random term. With several hierarchies, the
        method applies to the term's alone, as in `by_factor`.
        """
        if self._in_turn:
            return pd.concat([alone.segments for alone in self._in_turn.values()])
        return self._cross_validation.segments()

    @cached_property
    def relativities(self) -> pd.DataFrame:
        """The other terms by (term, level), on common bases, with a column for each method.

        A number's level reads "per unit of ...". A curve has rows such as "at 25", against its
        typical value. A map or an interaction has its 5th and 95th percentiles over the book.
        Under the identity link these are effects.
        """
        return self._cross_validation.relativities()

    @cached_property
    def prices(self) -> pd.DataFrame:
        """By method, how prices differ from those of `reference`, as fractions, by volume.

        `mean_change` is the mean absolute change, `p5` and `p95` are its percentiles with sign,
        and `down_10` and `up_10` are the shares of volume that move by over 10%. Rows of
        an ordinary level with no claims have no price to move from, and are left out.
        """
        return self._cross_validation.prices(self.reference)

    @cached_property
    def mundlak(self) -> pd.DataFrame:
        """Tests of level effects against ordinary factors: an F `statistic`, `df` and `p_value`.

        By (term, against), where `against` is "(all)" and then each ordinary or smooth term. Empty
        for named fits, for random slopes, and where the levels are too few or no term varies
        within them.
        """
        random = [self.fits[name] for name in random_methods(self)]
        return mundlak(random[0] if random else None)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each method's held-out rate, for every row given, in order; NaN where it has none."""
        validation = self._cross_validation
        rows, names = validation.rows, list(validation.deviances)
        values = np.full((len(rows.kept), len(names)), np.nan)
        values[rows.kept] = np.column_stack([validation.held_out(name) for name in names])
        return pd.DataFrame(values, rows.index, names)

    @cached_property
    def notes(self) -> list[str]:
        """The rules of the comparison, the rows they touched, and what each fit had to say."""
        return list(self._notes())

    def summary(self) -> Summary:
        """Describe the comparison in text.

        Returns:
            The conclusion, the table and the notes.
        """
        blocks = [textwrap.fill(text, 100) for text in self.conclusion.split("\n\n")]
        notes = (textwrap.fill(f"- {note}", 100, subsequent_indent="  ") for note in self.notes)
        table = self._shown().to_string(index_names=False)
        return Summary("\n\n".join([self._title(), *blocks, table, "\n".join(notes)]))

    def to_html(self, path: PathLike) -> None:
        """Write the report, as one HTML file that needs no other.

        Args:
            path: The file to write. An earlier one stays whole until the new one is.
        """
        from glmcred.report.html import comparison_report

        comparison_report(self, path)

    def _notes(self) -> Iterator[str]:
        rows, results = self._cross_validation.rows, self._cross_validation.results
        yield (
            f"Every model is scored by {self.loss}, over {self.validation}. A difference under two "
            "standard errors is within noise."
        )
        if rows.empty:
            yield f"Left out for no exposure and no response: {counted(rows.empty, 'row')}."
        yield from rows.dropped
        if self.factors:
            yield "A level of a multi-level factor that is new in a fold is priced as its parent."
        if self._in_turn:
            yield (
                "Where one factor is judged alone, the others keep the relativities of the random "
                "fit to the same training rows, and every other term is fitted again."
            )
        yield from self._failures
        if self._searched:
            yield (
                "A search chose these terms on all the rows, with the multi-level factors random. "
                "Every method gets the same terms, so all the deviances are a little flattering."
            )
        if unpriced := int(np.sum(~self._cross_validation.priced_rows(self.reference))):
            yield (
                f"Left out of the price changes, for an ordinary level with no claims under "
                f"{self.reference}: {counted(unpriced, 'row')}."
            )
        fits = {name: result.fits for name, result in results.items()}
        if searched := [name for name, refits in fits.items() if any(fit.search for fit in refits)]:
            yield f"The search behind {listing(searched)} was repeated without each fold."
        if any(fitted_of(fit).options.loss_ratio for refits in fits.values() for fit in refits):
            yield "Held-out rows are priced at cost, without the margin of the target loss ratio."
        if any(
            fitted_of(fit).method.treatment == "fixed" for refits in fits.values() for fit in refits
        ):
            yield (
                "As fixed effects, a level with no claims in training is priced as its parent, not "
                "at zero; a parent at its own actual over expected; and an ordinary factor that "
                "the levels explain entirely keeps its pooled relativities."
            )
        for first, second in combinations(results, 2):
            if results[first] is results[second]:
                yield f"Under the Gaussian family, {first} and {second} are one exact mixed model."
        for challenger in self._cross_validation.challengers.values():
            yield from challenger.notes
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
        for name, refits in fits.items():
            for note in dict.fromkeys(note for fit in refits for note in fit.notes):
                # Only a severity still has such rows, and they are priced like any other.
                if not note.startswith("Left out for no exposure"):
                    # Such a level has a rule here, and the other prices have converged.
                    note = note.replace("Not converged: with ", "With ", all(map(settled, refits)))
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
        """The answer, the table with the recommendation in bold, and the rest folded away."""
        first, *rest = (html.escape(text) for text in self.conclusion.split("\n\n"))
        shown = self._shown().rename(columns=HEADINGS)
        head = "".join(f"<th>{name}</th>" for name in ("", *shown.columns))
        rows = ""
        for name, *cells in shown.itertuples():
            style = " style='font-weight:bold'" * (name == self.recommended)
            figures = "".join(f"<td>{cell}</td>" for cell in cells)
            rows += f"<tr{style}><th>{html.escape(name)}</th>{figures}</tr>"
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return (
            f"<h4>{html.escape(self._title())}</h4><p><strong>{first}</strong></p>"
            f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
            f"{''.join(f'<p>{text}</p>' for text in rest)}"
            f"<details><summary>Rules and notes</summary><ul>{notes}</ul></details>"
        )


def _status(result: Validated) -> str:
    places = [] if all(map(settled, result.fits)) else ["on all the rows"]
    if folds := result.unconverged:
        places.append(f"with fold{'s' * (len(folds) > 1)} {listing(folds, 10)} held out")
    return f"Not converged {' and '.join(places)}." if places else "ok"


def cross_validation_of(comparison: Comparison) -> CrossValidation:
    """The folds and held-out prices behind a comparison, for its conclusion and report."""
    return comparison._cross_validation
