"""The report on one fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._messages import counted
from glmcred.assessment.diagnostics import banded_experience
from glmcred.assessment.metrics import lorenz_curve
from glmcred.charts.checks import QQ_ROWS, convergence_chart, qq_chart, sample_rows
from glmcred.charts.marks import BLUE, Chart
from glmcred.charts.ranking import lift_chart, lorenz_chart
from glmcred.charts.term_view import TermView, plain_name, volume_name
from glmcred.errors import ConvergenceWarning
from glmcred.fitting.result import Fit, findings_of, fitted_of
from glmcred.fitting.summary import coefficient_table, facts, remarks, variance_table
from glmcred.portfolio.experience import Priced
from glmcred.report.page import (
    Block,
    Facts,
    KeyFigure,
    KeyFigures,
    Notes,
    Page,
    PageSection,
    Pairs,
    Text,
)
from glmcred.report.tables import HtmlTable, figure_text, make_table, suitable_decimals
from glmcred.report.terms import (
    SPREAD_ROWS,
    multi_level_sections,
    ordinary_section,
    spreads,
    term_views,
)
from glmcred.tariff.core import model_of

_RANKED_ROWS = 1_000_000
_BASES = {
    "log": "A rate is the base rate times one relativity from each term.",
    "identity": "A rate is the base rate plus one effect from each term.",
    "cloglog": "",
    "logit": "The odds are the base odds times one odds ratio from each term.",
}


def fit_page(fit: Fit, extra: tuple[str, str, pd.DataFrame | None] | None) -> Page:
    model, views = model_of(fit.tariff), term_views(fit.tariff)
    ranked, alarms = spreads(fit, views), convergence_alarms(fit)
    ordinary = [view for view in views if not view.term.credibility]
    sections = []
    if extra is not None:
        title, text, frame = extra
        paragraphs: list[Block] = [Text(paragraph) for paragraph in text.split("\n\n")]
        sections.append(
            PageSection(title, paragraphs + ([] if frame is None else [make_table(frame)]))
        )
    bases = _BASES[model.family.link]
    bases += " The offset comes on top." * bool(model.mean.offsets)
    if model.zero:
        bases = "The rate depends on these terms and on the zero part."
    known = " The intervals take the level relativities as known." * bool(
        fitted_of(fit).method.remarks(fitted_of(fit))
    )
    sections += [
        ordinary_section(
            fit,
            [view for view in ordinary if view.part is not model.zero],
            "Rating factors",
            f"{bases} Each chart shows one term with the others held still, over grey bars of "
            f"volume.{known}",
        ),
        ordinary_section(
            fit,
            [view for view in ordinary if view.part is model.zero],
            "The zero part",
            "These terms multiply the odds of a zero, so a higher odds ratio means a lower rate.",
        ),
        *multi_level_sections(fit),
        PageSection("Constraints and priors", _restrictions(fit)),
        PageSection("Checks", _checks(fit)),
        PageSection("The model", _model(fit)),
    ]
    conclusion: list[Block] = [
        *map(Text, _findings(fit, views)),
        KeyFigures(_key_figures(fit)),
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
    found = [
        f"The fitted total is {figure_text(source.expected)} against an actual "
        f"{figure_text(source.actual)}{before}. Every figure here is measured on the rows that "
        "were fitted, so it says nothing yet about new business."
    ]
    # With slopes, the spread of the levels depends on the numbers, so no one figure states it.
    random = [
        v for v in views if v.term.credibility and v.has_intercept and len(v.term.columns) == 1
    ]
    if random and fitted_of(fit).method.treatment != "fixed":
        spread = np.sqrt(fit.variances)
        sizes = []
        for view in random:
            sd = float(spread.get(view.name.removesuffix(" (random)"), np.nan))
            size = f"{sd:.1%}" if view.link.multiplicative else figure_text(sd)
            sizes.append(f"{size} for {view.name}")
        scale = " in log odds" if model.link.bounded else ""
        listed = " and ".join(filter(None, [", ".join(sizes[:-1]), sizes[-1]]))
        found.append(
            "After the other terms, the true differences between levels are estimated at a "
            f"standard deviation{scale} of {listed}."
        )
    return found


def _key_figures(fit: Fit) -> list[KeyFigure]:
    model = model_of(fit.tariff)
    source, volume = model.sources[0], volume_name(model)
    base = model.link.base_name
    at = "base levels, numbers at 0" if model.numbers else "at the base levels"
    return [
        KeyFigure("Volume", figure_text(source.volume), volume),
        KeyFigure(
            "Observed rate", figure_text(source.actual / source.volume), "per unit of volume"
        ),
        KeyFigure(
            base, figure_text(fit.tariff.base_rate), "before the zero part" if model.zero else at
        ),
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
        "Low and high leave out the cheapest and the dearest 5% of the volume, term by term."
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


def _ranking(fit: Fit) -> list[Chart | HtmlTable]:
    """Lift and the Lorenz curve. An engine's sums give both exactly, but no standard errors."""
    problem = fitted_of(fit).problem
    observations, summed = problem.regression.observations, problem.portfolio.count is not None
    at = sample_rows(len(observations), len(observations) if summed else _RANKED_ROWS)
    rates = fitted_of(fit).rates()[at]
    volume, observed = observations.weight[at], observations.rate[at]
    if not np.isfinite(rates).all():
        return []
    sample = f" Of {len(at):,} rows drawn at random." * (len(at) < len(observations))
    table = banded_experience(Priced(problem.portfolio.table, volume, observed, rates), rates, 10)[
        1
    ]
    caption = "On the fitted rows, actual should follow expected."
    if problem.groups and fitted_of(fit).method.treatment != "fixed":
        caption += " It tends to run steeper, as credibility holds back from each level's own luck."
    charts: list[Chart | HtmlTable] = [
        lift_chart(table.assign(se=np.nan) if summed else table).captioned(caption + sample)
    ]
    if observed.min() >= 0 and observed.any():
        charts.append(
            lorenz_chart(
                {"fitted rows": lorenz_curve(rates, volume, observed * volume)},
                {"fitted rows": BLUE},
            ).captioned(
                "The further below the diagonal, the better the rates rank the risks. The fitted "
                f"rows flatter a model; a comparison measures rows held out.{sample}"
            )
        )
    return charts


def _checks(fit: Fit) -> list[Block]:
    blocks: list[Block] = []
    charts = _ranking(fit)
    if fitted_of(fit).exact:
        blocks.append(Text("The response is fitted exactly, so there are no residuals to check."))
    elif fitted_of(fit).portfolio.count is None:
        sample = f" They are of {QQ_ROWS:,} rows drawn at random." * (fit.nobs > QQ_ROWS)
        charts.append(
            qq_chart(fit).captioned(
                f"If the {fit.family.name} distribution suits the data, the residuals follow the "
                f"line, mostly within the grey band.{sample}"
            )
        )
    else:
        blocks.append(Text("This fit was made from an engine's sums, so it has no residuals."))
    if len(fit.history):
        charts.append(convergence_chart(fit).captioned(f"Converged: {facts(fit)['Converged']}."))
    return [*blocks, Pairs(charts)]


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
    if len(fit.variances):
        variances = variance_table(fit).rename_axis("term")
        blocks.append(make_table(variances, "Variances", decimals={"median z": 3, "highest z": 3}))
    said = fit.tariff.notes
    return [*blocks, *(Text(remark) for remark in remarks(fit) if remark not in said)]
