"""The sign-off's section on each model: what was tried, and whether what was kept holds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from glmcred._messages import counted, listing, quietly
from glmcred.assessment.diagnostics import banded_experience
from glmcred.assessment.holding_out import held_out_rates
from glmcred.assessment.metrics import gini_index
from glmcred.assessment.repeats import associations
from glmcred.assessment.review import Review
from glmcred.assessment.segments import segments
from glmcred.charts.checks import sample_rows
from glmcred.charts.marks import Chart
from glmcred.charts.ranking import lift_chart
from glmcred.charts.stability import stability_chart
from glmcred.charts.term_view import volume_word
from glmcred.errors import GlmcredError
from glmcred.fitting.api import solve
from glmcred.fitting.result import Fit, fitted_of
from glmcred.fitting.summary import facts
from glmcred.inference import drop_one
from glmcred.portfolio.experience import Priced
from glmcred.report.page import Block, Facts, Heading, Notes, Pairs, Text
from glmcred.report.tables import HtmlTable, figure_text, make_table
from glmcred.selection.record import second_search
from glmcred.selection.stability import Stability
from glmcred.tariff.core import model_of
from glmcred.tariff.entries import columns_read

_Result = TypeVar("_Result")
_FACTS = ("Formula", "Zero part", "Family", "Method", "Rows", "Actual / expected")
_SAMPLE = 100_000  # rows, which give Cramér's V to about 0.003
_MOST_VALUES = 12  # A number with more is cut into ten bands.
_PAIRS, _REJECTED, _UNSTABLE = 3, 12, 3  # the most that are listed or drawn for one model


@dataclass(frozen=True, eq=False)
class ModelChecks:
    """A part is None where it could not be worked out, and `gaps` then says why."""

    tests: pd.DataFrame | None
    stability: Stability | None
    lift: Chart | None
    gini: float | None
    gaps: list[str]

    def terms(self, *verdicts: str) -> list[str]:
        """Those whose stability has one of these verdicts."""
        if self.stability is None:
            return []
        table = self.stability.verdicts
        return list(table.index[table["verdict"].isin(verdicts)])


# The HTML and the Word file, and each version of a tariff in the workbench, share one fit's refits.
_KNOWN: WeakKeyDictionary[Fit, ModelChecks] = WeakKeyDictionary()


def checks_of(review: Review, name: str) -> ModelChecks:
    fit, given = review.models[name], review.stability.get(name)
    if not review.checks or not columns_read(model_of(fit.tariff)):
        return ModelChecks(None, given, None, None, [])
    if fit not in _KNOWN:
        gaps: list[str] = []

        def attempt(what: str, work: Callable[[Fit], _Result]) -> _Result | None:
            try:
                return work(fit)
            except GlmcredError as error:
                gaps.append(f"There {what}. {error}")
                return None

        tests = attempt("are no tests of the terms", _tests)
        stability = given or attempt("is no check of stability", _stability)
        lift, gini = attempt("is no held-out lift", _held_out) or (None, None)
        _KNOWN[fit] = ModelChecks(tests, stability, lift, gini, gaps)
    return replace(_KNOWN[fit], stability=given or _KNOWN[fit].stability)


def _is_ruled(fit: Fit) -> bool:
    options = fitted_of(fit).options
    return bool(options.constraints) or options.priors is not None


def _tests(fit: Fit) -> pd.DataFrame:
    """Constraints and priors leave a statistic no known distribution, so they are set aside."""
    if not _is_ruled(fit):
        return drop_one(fit)
    fitted = fitted_of(fit)
    free = replace(fitted.plan, options=replace(fitted.options, constraints=[], priors=None))
    with quietly():
        return drop_one(solve(free, fitted.portfolio))


def _stability(fit: Fit) -> Stability:
    with suppress(GlmcredError):  # Without several years, two halves of the rows are compared.
        return fit.stability("year")
    return fit.stability()


def _held_out(fit: Fit) -> tuple[Chart, float | None]:
    """A search is repeated once and not five times, as in its own report."""
    portfolio = fitted_of(fit).portfolio
    if portfolio.batches is not None:
        raise GlmcredError("The book is too large to hold rows out of.")
    with quietly():
        rates, unit = second_search(fit.search).rates if fit.search else held_out_rates(fit)
    at, rows = np.flatnonzero(np.isfinite(rates)), portfolio.observations
    priced = Priced(portfolio.table.take(at), rows.weight[at], rows.rate[at], rates[at])
    priced = priced.per_exposure(model_of(fit.tariff))
    which, made = ("A fifth", "search") if fit.search else ("Each fifth", "fit")
    chart = lift_chart(banded_experience(priced, priced.rate, 10)[1], "Lift, held out").captioned(
        f"{which} of the rows, chosen by {unit}, is priced by a {made} of the rest."
    )
    ranked = priced.observed.min() >= 0 and priced.observed.any()
    return chart, gini_index(priced.rate, priced.volume, priced.actual) if ranked else None


def model_blocks(review: Review) -> list[Block]:
    if not review.models:
        return []
    text = (
        "A small p says that a term adds to the others. It flatters a term that a search chose. A "
        "stable term is one whose relativities in one part of the book predict the claims of "
        "another, and do not clearly change. The effect is how far it typically moves a price. If "
        "actual runs flatter than expected on held-out rows, the model has fitted noise. Cramér's "
        "V runs from 0 for unrelated columns to 1 for those that a fit cannot tell apart."
    )
    skipped = "The models' tests, held-out lift and stability were switched off for this report."
    blocks: list[Block] = [Text(text if review.checks else skipped)]
    for name, fit in review.models.items():
        blocks += [Heading(name), *_model(fit, checks_of(review, name))]
    return blocks


def _model(fit: Fit, checks: ModelChecks) -> list[Block]:
    about = {key: text for key, text in facts(fit).items() if key in _FACTS}
    model = model_of(fit.tariff)
    about["Rows"] = f"{fit.nobs:,}"
    about[volume_word(model).capitalize()] = figure_text(model.sources[0].volume)
    about |= {} if fit.converged else {"Converged": facts(fit)["Converged"]}
    about["Terms tried"] = fit.search.candidates if fit.search else "Only these; no search was run."
    about |= {} if checks.gini is None else {"Gini, held out": f"{checks.gini:.3f}"}
    about |= {"Most related columns": related} if (related := _dependence(fit)) else {}
    if checks.stability:
        about["Stability"] = checks.stability.conclusion
    shown: list[Chart | HtmlTable] = [checks.lift] if checks.lift else []
    shown += _terms(checks)
    if checks.stability:
        shown += [stability_chart(checks.stability, t) for t in checks.terms("changes")[:_UNSTABLE]]
    notes = [*fit.notes, *(fit.search.warnings if fit.search else ()), *checks.gaps]
    if checks.tests is not None and _is_ruled(fit):
        notes.append("The terms are tested in this model without its constraints and priors.")
    return [Facts(about), Pairs(shown), *_rejected(fit), Notes("Notes", [*dict.fromkeys(notes)])]


def _terms(checks: ModelChecks) -> list[HtmlTable]:
    columns = {}
    if checks.tests is not None:
        # A multi-level term is tested under its name in the formula.
        columns["p"] = checks.tests["pvalue"].rename(
            lambda t: t.removeprefix("(1 | ").removesuffix(")") if t.startswith("(1 | ") else t
        )
    if checks.stability:
        verdicts = checks.stability.verdicts
        additive = checks.stability.measure == "effect"
        columns["effect" if additive else "effect, %"] = verdicts["effect"] * (
            1 if additive else 100
        )
        columns["stability"] = verdicts["verdict"]
    if not any(map(len, columns.values())):
        return []
    frame = pd.concat(columns, axis=1).rename_axis("term")
    return [make_table(frame, decimals={"effect, %": 1}, p_values="p")]


def _rejected(fit: Fit) -> list[Block]:
    if not fit.search or (tried := fit.search.tried)["kept"].all():
        return []
    out = tried.loc[~tried["kept"], ["kind", "gain", "reason"]].rename_axis("term")
    pairs = out["kind"] == "interaction"
    shown = pd.concat([out[~pairs], out[pairs].head(max(_REJECTED - int((~pairs).sum()), 3))])
    note = "The gain is the log-likelihood that a term would add, net of what noise would."
    if left := len(out) - len(shown):
        note += f" The model's own report has the other {counted(left, 'interaction')}."
    return [make_table(shown, "Tried and rejected", note, decimals={"gain": 1})]


def _dependence(fit: Fit) -> str:
    portfolio = fitted_of(fit).portfolio
    if portfolio.summed or portfolio.batches is not None:
        return ""
    table = portfolio.table.take(sample_rows(len(portfolio.table), _SAMPLE))
    names, ones = filter(table.has, columns_read(model_of(fit.tariff))), np.ones(len(table))
    cuts = {name: segments(table, name, ones, most_values=_MOST_VALUES).codes for name in names}
    pairs = associations(cuts).head(_PAIRS).items()
    return listing(f"{first} and {second} (V = {v:.2f})" for (first, second), v in pairs)
