"""The report on one fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmcred._messages import counted
from glmcred.charts.term_view import TermView, plain_name, term_views, volume_name, volume_word
from glmcred.errors import ConvergenceWarning, ModelError
from glmcred.fitting.result import Fit, before_control, before_grouping, findings_of, fitted_of
from glmcred.fitting.summary import coefficient_table, facts, remarks, variance_table
from glmcred.report.checks import check_blocks
from glmcred.report.factors import control_section, factor_sections, typical_text
from glmcred.report.levels import multi_level_sections
from glmcred.report.page import (
    Block,
    Facts,
    KeyFigure,
    KeyFigures,
    Notes,
    Page,
    PageSection,
    Text,
)
from glmcred.report.provenance import reconciliation_section, search_section
from glmcred.report.spreads import SPREAD_ROWS, spreads
from glmcred.report.stability_page import stability_section
from glmcred.report.tables import HtmlTable, figure_text, make_table, suitable_decimals
from glmcred.selection.stability import Stability
from glmcred.tariff.core import model_of
from glmcred.tariff.naming import term_columns

if TYPE_CHECKING:
    from glmcred.portfolio.extracts import PreparedBook


def fit_page(
    fit: Fit,
    extra: tuple[str, str, pd.DataFrame | None] | None,
    book: PreparedBook | None,
    stability: Stability | str | bool = False,
    held_out: bool = False,
) -> Page:
    stable = _stability(fit, stability)
    model, views = model_of(fit.tariff), term_views(fit.tariff)
    ranked, alarms = spreads(fit, views), convergence_alarms(fit)
    sections = []
    if extra is not None:
        title, text, frame = extra
        paragraphs: list[Block] = [Text(paragraph) for paragraph in text.split("\n\n")]
        sections.append(
            PageSection(title, paragraphs + ([] if frame is None else [make_table(frame)]))
        )
    fitted = fitted_of(fit)
    sections += [
        search_section(fit.search),
        *factor_sections(fit.tariff, " ".join(fitted.method.remarks(fitted))),
        control_section(before_control(fit), fit.tariff),
        *multi_level_sections(before_grouping(fit), fit.tariff if fitted.options.groups else None),
        PageSection("Constraints and priors", _restrictions(fit)),
        stability_section(stable),
        PageSection("Checks", check_blocks(fit, _columns(views, ranked), held_out)),
        PageSection("The model", _model(fit)),
        reconciliation_section(book, model),
    ]
    conclusion: list[Block] = [
        *map(Text, _findings(fit, views)),
        *([Text(stable.conclusion)] if stable else []),
        KeyFigures(_key_figures(fit)),
        *[Text(typical_text(fit.tariff))] * bool(model.numbers),
        Notes("Notes", [note for note in model.notes if note not in alarms]),
        Notes("Adjustments, already in the tables", [s.description for s in model.adjustments]),
    ]
    if len(ranked):
        conclusion.append(_spread_table(fit, ranked))
    return Page(
        title=f"Tariff for {model.response}",
        subtitle=describe_fit(fit),
        formula=fit.formula,
        verdict=_verdict(fit, ranked),
        conclusion=conclusion,
        sections=sections,
        alarms=alarms,
    )


def _stability(fit: Fit, asked: object) -> Stability | None:
    if isinstance(asked, Stability):
        if asked.formula != fit.formula:
            raise ModelError(f"stability is that of another fit, {asked.formula}.")
        return asked
    if not isinstance(asked, str | bool | None):
        raise ModelError("stability must be a column's name, True, or a result of fit.stability.")
    return fit.stability(asked if isinstance(asked, str) else None) if asked else None


def _columns(views: list[TermView], ranked: pd.DataFrame) -> list[str]:
    """Those that the ordinary terms read, from the one that moves rates most."""
    ordinary = {view.name: view for view in views if not view.term.credibility}
    own = [ordinary[name] for name in ranked.index if name in ordinary]
    return list(dict.fromkeys(c for view in own for c in term_columns(view.model, view.term)))


def convergence_alarms(fit: Fit) -> list[str]:
    if fit.converged:
        return []
    found = [finding.text for finding in findings_of(fit) if finding.warning is ConvergenceWarning]
    return found or ["The search did not converge."]


def describe_fit(fit: Fit) -> str:
    model = model_of(fit.tariff)
    parts = [model.sources[0].file, counted(fit.nobs, "row")]
    parts += [f"{model.family.name} family", f"{fit.method} method"]
    return " · ".join(part for part in parts if part)


def _verdict(fit: Fit, ranked: pd.DataFrame) -> str:
    if not fit.converged:
        return "The fit did not converge, so the figures below are only where the search stopped."
    model = model_of(fit.tariff)
    moving = ranked[ranked["spread"] > (not model.link.additive)] if len(ranked) else ranked
    rates = "Apart from the zero part, rates" if model.zero and model.zero.terms else "Rates"
    if not len(moving):
        return f"The fit converged. {rates} are the same for nearly all the portfolio."
    first, *others = list(dict.fromkeys(plain_name(model, term) for term in moving.index))[:3]
    then = f", then {' and '.join(others)}" if others else ""
    return f"The fit converged. {rates} depend most on {first}{then}."


def _moved(fit: Fit) -> bool:
    """Whether the tariff's rates are no longer the fitted ones."""
    return any(step.kind in ("groups", "balance") for step in model_of(fit.tariff).adjustments)


def _findings(fit: Fit, views: list[TermView]) -> list[str]:
    model = model_of(fit.tariff)
    source = model.sources[0]
    before = ", before any grouping or balancing" * _moved(fit)
    findings = [
        f"The fitted total is {figure_text(source.expected)} against an actual "
        f"{figure_text(source.actual)}{before}. Unless it says held out, every figure here is "
        "measured on the rows that were fitted, so it says nothing yet about new business."
    ]
    # With slopes, the spread of the levels depends on the numbers, so no one figure states it.
    random = [v for v in views if v.is_multi_level and v.has_intercept and len(v.term.columns) == 1]
    if random and fitted_of(fit).method.treatment != "fixed":
        spread = np.sqrt(fit.variances)
        sizes = []
        for view in random:
            sd = float(spread.get(view.name.removesuffix(" (random)"), np.nan))
            size = f"{sd:.1%}" if view.link.multiplicative or view.link.hazard else figure_text(sd)
            sizes.append(f"{size} for {view.name}")
        scale = " in log odds" if model.link.bounded and not model.link.hazard else ""
        listed = " and ".join(filter(None, [", ".join(sizes[:-1]), sizes[-1]]))
        findings.append(
            "After the other terms, the true differences between levels are estimated at a "
            f"standard deviation{scale} of {listed}."
        )
    return findings


def _key_figures(fit: Fit) -> list[KeyFigure]:
    model = model_of(fit.tariff)
    source, volume = model.sources[0], volume_name(model)
    at = "before the zero part" if model.zero else "at the base levels"
    base = KeyFigure(model.link.base_name, figure_text(fit.tariff.base_rate), at)
    if model.numbers:
        # With every number at 0, the base rate is that of a policy that cannot exist.
        base = KeyFigure(
            "Typical rate", figure_text(fit.tariff.typical_rate), "of a typical policy"
        )
    return [
        KeyFigure(volume_word(model).capitalize(), figure_text(source.volume), volume),
        KeyFigure("Observed rate", figure_text(source.actual / source.volume), "on average"),
        base,
        KeyFigure(
            "Actual over expected",
            f"{fit.actual_over_expected:.4f}",
            "before grouping or balancing" if _moved(fit) else "on the fitted rows",
        ),
    ]


def _spread_table(fit: Fit, ranked: pd.DataFrame) -> HtmlTable:
    additive = fit.family.link.additive
    sample = f", on a random {SPREAD_ROWS:,} rows" * (
        len(fitted_of(fit).portfolio.table) > SPREAD_ROWS
    )
    numbers = f" Numbers are measured from their average effect{sample}."
    return make_table(
        ranked.rename(columns={"spread": "high − low" if additive else "high ÷ low"}),
        "What moves the rate",
        "Low and high leave out the cheapest and the dearest 5% of the book, term by term."
        + numbers * bool(model_of(fit.tariff).numbers),
        decimals={} if additive else dict.fromkeys(["low", "high", "high ÷ low"], 2),
    )


def _restrictions(fit: Fit) -> list[Block]:
    frames = {"Constraints": fit.constraints, "Priors": fit.priors}
    notes = {
        "Constraints": "The deviance cost is what a refit without the constraint saves.",
        "Priors": "Standard deviations are of the log. Lower and upper bound a 95% interval.",
    }
    return [
        make_table(frame.rename(columns=lambda name: name.replace("_", " ")), title, notes[title])
        for title, frame in frames.items()
        if len(frame)
    ]


def _model(fit: Fit) -> list[Block]:
    source = model_of(fit.tariff).sources[0]
    blocks: list[Block] = [Facts(facts(fit) | {"Data fingerprint": source.fingerprint})]
    coefficients = coefficient_table(fit).rename_axis("coefficient")
    # The slope of a number in large units, such as a sum insured, needs more decimals than most.
    errors = coefficients["se"][coefficients["se"] > 0].to_numpy()
    places = suitable_decimals(errors.min(keepdims=True), 2) if len(errors) else 4
    decimals = dict.fromkeys(coefficients, places if fit.family.link.additive else max(places, 3))
    if len(coefficients):
        bounded = "estimate" if fit.family.link.additive else coefficients.columns[-3]
        note = f"Lower and upper bound a 95% interval of the {bounded}."
        note += " In the zero part that is an odds ratio." * fit.family.has_zero_part
        blocks.append(
            make_table(coefficients, "Coefficients", note, decimals=decimals, p_values="p")
        )
    if len(smooths := fit.smooths):
        note = "A curve with one effective parameter is a line, and one with none is flat."
        frame = smooths.rename(columns={"edf": "effective parameters"}).rename_axis("term")
        blocks.append(make_table(frame, "Smooth terms", note, decimals={"effective parameters": 1}))
    if len(fit.variances):
        variances = variance_table(fit).rename_axis("term")
        blocks.append(make_table(variances, "Variances", decimals={"median z": 3, "highest z": 3}))
    said = fit.tariff.notes
    return [*blocks, *(Text(remark) for remark in remarks(fit) if remark not in said)]
