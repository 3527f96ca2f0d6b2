"""The report on one fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmcred import plots
from glmcred._messages import counted
from glmcred.assessment.diagnostics import _banded, _Priced
from glmcred.assessment.metrics import lorenz_curve
from glmcred.errors import ConvergenceWarning
from glmcred.fitting.estimate import fitted_rates
from glmcred.fitting.result import Fit
from glmcred.fitting.summary import coefficient_table, facts, remarks, variance_table
from glmcred.plots._checks import QQ_ROWS, sample_rows
from glmcred.plots._ranking import draw_lift, draw_lorenz
from glmcred.plots._term import TermView, volume_name
from glmcred.report.page import (
    Block,
    Chart,
    Facts,
    KeyFigure,
    KeyFigures,
    Notes,
    Page,
    Pairs,
    Section,
    Text,
)
from glmcred.report.tables import Table, figure_text, make_table
from glmcred.report.terms import multi_level_section, ordinary_section, spreads, term_views

_RANKED_ROWS = 1_000_000
_BASES = {
    "log": "A rate is the base rate times one relativity from each term.",
    "identity": "A rate is the base rate plus one effect from each term.",
    "logit": "The odds are the base odds times one odds ratio from each term.",
}


def fit_page(fit: Fit, extra: tuple[str, str, pd.DataFrame | None] | None) -> Page:
    model, views = fit.tariff._model, term_views(fit)
    ranked, alarms = spreads(fit, views), convergence_alarms(fit)
    ordinary = [view for view in views if not view.term.credibility]
    sections = []
    if extra is not None:
        title, text, frame = extra
        paragraphs: list[Block] = [Text(paragraph) for paragraph in text.split("\n\n")]
        sections.append(Section(title, paragraphs + ([] if frame is None else [make_table(frame)])))
    bases = _BASES[model.family.link]
    if model.zero:
        bases = "These terms set the part of the model that the zero part leaves."
    sections += [
        ordinary_section(
            fit,
            [view for view in ordinary if view.part is not model.zero],
            "Rating factors",
            f"{bases} Each chart shows one term with the others held still, over grey bars of "
            "volume. Observed and expected are per unit of volume.",
        ),
        ordinary_section(
            fit,
            [view for view in ordinary if view.part is model.zero],
            "The zero part",
            "These terms multiply the odds of a zero, so a higher odds ratio means a lower rate.",
        ),
        *(multi_level_section(fit, view) for view in views if view.term.credibility),
        Section("Constraints and priors", _restrictions(fit)),
        Section("Checks", _checks(fit)),
        Section("The model", _model(fit)),
    ]
    conclusion: list[Block] = [
        *map(Text, _findings(fit, views)),
        KeyFigures(_key_figures(fit)),
        Notes("Notes", [note for note in model.notes if note not in alarms]),
        Notes("Adjustments, already in the tables", [s.description for s in model.adjustments]),
    ]
    if len(ranked):
        conclusion.append(_spread_table(ranked, model.family.link))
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
    found = [finding.text for finding in fit._findings if finding.warning is ConvergenceWarning]
    return found or ["The search did not converge."]


def describe_fit(fit: Fit) -> str:
    model = fit.tariff._model
    parts = [model.sources[0].file, counted(fit.nobs, "row")]
    parts += [f"{model.family.name} family", f"{fit.method} method"]
    return " · ".join(part for part in parts if part)


def _verdict(fit: Fit, ranked: pd.DataFrame) -> str:
    if not fit.converged:
        return "The fit did not converge, so the figures below are only where the search stopped."
    link = fit.tariff._model.family.link
    moving = ranked[ranked["spread"] > (link != "identity")] if len(ranked) else ranked
    if not len(moving):
        return "The fit converged. No term sets the rates of the bulk of the portfolio apart."
    first, *others = moving.index[:3]
    then = f", then {' and '.join(others)}" if others else ""
    return f"The fit converged. Rates depend most on {first}{then}."


def _findings(fit: Fit, views: list[TermView]) -> list[str]:
    model = fit.tariff._model
    source = model.sources[0]
    before = ", before the adjustments below" if model.adjustments else ""
    found = [
        f"The fitted total is {figure_text(source.expected)} against an actual "
        f"{figure_text(source.actual)}{before}. Every figure here is measured on the rows that "
        "were fitted, so it says nothing yet about new business."
    ]
    random = [view for view in views if view.term.credibility and view.has_intercept]
    if random and fit.method != "fixed":
        spread = np.sqrt(fit.variances)
        sizes = []
        for view in random:
            sd = float(spread.get(view.name.removesuffix(" (random)"), np.nan))
            size = f"{sd:.1%}" if view.link == "log" else figure_text(sd)
            sizes.append(f"{size} for {view.name}")
        scale = " in log odds" if model.family.link == "logit" else ""
        found.append(
            "After the other terms, the true differences between levels are estimated at a "
            f"standard deviation{scale} of {', '.join(sizes)}."
        )
    return found


def _key_figures(fit: Fit) -> list[KeyFigure]:
    model = fit.tariff._model
    source, volume = model.sources[0], volume_name(model)
    base = "Base odds" if model.family.link == "logit" else "Base rate"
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
            "before adjustments" if model.adjustments else "on the fitted rows",
        ),
    ]


def _spread_table(ranked: pd.DataFrame, link: str) -> Table:
    additive = link == "identity"
    return make_table(
        ranked.rename(columns={"spread": "high − low" if additive else "high ÷ low"}),
        "What moves the rate",
        "Low and high leave out the cheapest and the dearest 5% of the volume, term by term. "
        "Numbers are measured from their average effect.",
        decimals={} if additive else dict.fromkeys(["low", "high", "high ÷ low"], 2),
    )


def _restrictions(fit: Fit) -> list[Block]:
    frames: dict[str, Any] = {name: getattr(fit, name, None) for name in ("constraints", "priors")}
    return [
        make_table(frame, name.capitalize())
        for name, frame in frames.items()
        if frame is not None and len(frame)
    ]


def _ranking(fit: Fit) -> list[Chart | Table]:
    """Lift and the Lorenz curve. An engine's sums give both exactly, but no standard errors."""
    problem = fit._problem
    observations, summed = problem.regression.observations, problem.portfolio.count is not None
    at = sample_rows(len(observations), len(observations) if summed else _RANKED_ROWS)
    rates = fitted_rates(problem, fit._solution)[at]
    volume, observed = observations.weight[at], observations.rate[at]
    if not np.isfinite(rates).all():
        return []
    sample = f" Of {len(at):,} rows drawn at random." * (len(at) < len(observations))
    table = _banded(_Priced(problem.portfolio.table, volume, observed, rates), rates, 10)[1]
    charts: list[Chart | Table] = [
        Chart(
            draw_lift(table.assign(se=np.nan) if summed else table),
            f"On the fitted rows, actual should follow expected. With multi-level factors it runs "
            f"a little steeper, as credibility holds back from each level's own luck.{sample}"
            if problem.groups and fit.method != "fixed"
            else f"On the fitted rows, actual should follow expected.{sample}",
        )
    ]
    if observed.min() >= 0 and observed.any():
        charts.append(
            Chart(
                draw_lorenz({"fitted rows": lorenz_curve(rates, volume, observed * volume)}),
                "The further below the diagonal, the better the rates rank the risks. The fitted "
                f"rows flatter a model; a comparison measures rows held out.{sample}",
            )
        )
    return charts


def _checks(fit: Fit) -> list[Block]:
    blocks: list[Block] = []
    charts = _ranking(fit)
    if fit._problem.portfolio.count is None:
        sample = f" They are of {QQ_ROWS:,} rows drawn at random." * (fit.nobs > QQ_ROWS)
        charts.append(
            Chart(
                plots.qq(fit),
                f"If the {fit.family.name} distribution suits the data, the residuals follow the "
                f"line, mostly within the grey band.{sample}",
            )
        )
    else:
        blocks.append(Text("This fit was made from an engine's sums, so it has no residuals."))
    if len(fit.history):
        charts.append(Chart(plots.convergence(fit), f"Converged: {facts(fit)['Converged']}."))
    return [*blocks, Pairs(charts)]


def _model(fit: Fit) -> list[Block]:
    source = fit.tariff._model.sources[0]
    blocks: list[Block] = [Facts(facts(fit) | {"Data fingerprint": source.fingerprint})]
    coefficients = coefficient_table(fit).rename_axis("coefficient")
    decimals = {"p": 4}
    if fit.family.link != "identity":
        decimals = dict.fromkeys(coefficients, 4)
    if len(coefficients):
        note = "Lower and upper bound a 95% interval of the column before them."
        blocks.append(make_table(coefficients, "Coefficients", note, decimals=decimals))
    if len(fit.variances):
        variances = variance_table(fit).rename_axis("term")
        blocks.append(make_table(variances, "Variances", decimals={"median z": 3, "highest z": 3}))
    said = fit.tariff.notes
    return [*blocks, *(Text(remark) for remark in remarks(fit) if remark not in said)]
