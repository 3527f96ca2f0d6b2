"""The report on a comparison."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from glmcred._messages import counted
from glmcred.assessment import Comparison
from glmcred.assessment.conclusion import figure, rival, treating
from glmcred.assessment.diagnostics import banded_experience, double_lift_table
from glmcred.assessment.metrics import lorenz_curve
from glmcred.assessment.result import HEADINGS, cross_validation_of
from glmcred.charts.comparison import differences_chart
from glmcred.charts.marks import Chart
from glmcred.charts.ranking import double_lift_chart, lift_chart, lorenz_chart
from glmcred.charts.scales import short
from glmcred.fitting.result import fitted_of
from glmcred.report.comparison_prices import colours, curve_section, level_sections, price_section
from glmcred.report.fit_page import convergence_alarms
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
from glmcred.report.tables import HtmlTable, make_table, suitable_decimals
from glmcred.tariff.core import model_of


def comparison_page(comparison: Comparison) -> Page:
    first, *paragraphs = comparison.conclusion.split("\n\n")
    verdict, *reasons = re.split(r"(?<=\.) (?=[A-Z])", first, maxsplit=1)
    model = model_of(comparison.tariffs[comparison.recommended])
    late = [name for name in comparison.fits if not comparison.table.loc[name, "converged"]]
    warnings = [f"{name}: {comparison.table.loc[name, 'status']}" for name in late]
    alarms = []
    if comparison.recommended in late:
        fits = cross_validation_of(comparison).results[comparison.recommended].fits
        alarms, warnings = warnings + [text for f in fits for text in convergence_alarms(f)], []
    about = [model.sources[0].file, counted(comparison.nobs, "row"), comparison.validation]
    title = "Fixed, random or left out?"
    if comparison.formula is None:
        title = f"{counted(len(comparison.table), 'model')} compared"
    return Page(
        title=title,
        subtitle=" · ".join(part for part in about if part),
        formula=comparison.formula or "",
        verdict=verdict,
        conclusion=[
            *map(Text, reasons),
            Notes("NOT CONVERGED, so these figures are in doubt", warnings),
            KeyFigures(_key_figures(comparison)),
            *_by_factor(comparison),
            _scores(comparison),
            *map(Text, paragraphs),
        ],
        sections=[
            PageSection("Rows held out", _held_out(comparison)),
            *(_challenger(comparison, name) for name in comparison.challengers.index),
            PageSection("Thin and thick levels", _segments(comparison)),
            price_section(comparison),
            curve_section(comparison),
            PageSection("Correlation with the ordinary factors", _mundlak(comparison)),
            *level_sections(comparison),
            PageSection("How the comparison was made", _rules(comparison)),
        ],
        alarms=alarms,
    )


def _key_figures(comparison: Comparison) -> list[KeyFigure]:
    chosen, other, table = comparison.recommended, rival(comparison), comparison.table
    figures = [
        KeyFigure("Recommended", comparison.verdict or chosen, chosen * bool(comparison.verdict))
    ]
    if len(comparison.by_factor):
        figures = [KeyFigure(name, verdict, "") for name, verdict in comparison.verdicts.items()]
    for name, row in comparison.challengers.iterrows():
        if np.isfinite(row["explained"]):
            against = f"{row['challenger_explained']:.2%} under {name}"
            figures.append(KeyFigure("Deviance explained", f"{row['explained']:.2%}", against))
    if other is None:
        return figures
    gap = comparison.differences.loc[(chosen, other)]
    size = f"{'+' if gap['difference'] > 0 else '−'}{figure(abs(gap['difference']))}"
    noise = "" if gap["clear"] else ": within noise"
    figures.append(
        KeyFigure(f"Deviance against {other}", size, f"standard error {figure(gap['se'])}{noise}")
    )
    if np.isfinite(gini := table.loc[chosen, "gini"]):
        against = f"{table.loc[other, 'gini']:.3f} under {other}"
        figures.append(KeyFigure("Held-out Gini", f"{gini:.3f}", against))
    moved = other if chosen == comparison.reference else chosen
    if np.isfinite(change := comparison.prices.loc[moved, "mean_change"]):
        route = f"from {comparison.reference} to {moved}"
        figures.append(KeyFigure("Average price change", f"±{change:.1%}", route))
    return figures


def _score_table(
    frame: pd.DataFrame, title: str, note: str, marked: int | None = None
) -> HtmlTable:
    places = _deviance_decimals(frame["cv_deviance"])
    decimals = {"gini": 3, "actual_over_expected": 3, "edf": 1, "seconds": 2}
    decimals |= dict.fromkeys(["cv_deviance", "difference", "se"], places)
    named = {HEADINGS[name]: places for name, places in decimals.items()}
    return make_table(frame.rename(columns=HEADINGS), title, note, decimals=named, marked=marked)


def _deviance_decimals(deviances: pd.Series | pd.DataFrame) -> int:
    values = deviances.to_numpy(dtype=float).ravel()
    return max(suitable_decimals(values, 5), int(np.nanmax(values) < 1e6))


def _by_factor(comparison: Comparison) -> list[Block]:
    if comparison.by_factor.empty:
        return []
    note = "The method applies to that factor alone. The difference is from the factor's own best."
    return [_score_table(comparison.by_factor, "Each factor in turn, with the others random", note)]


def _scores(comparison: Comparison) -> HtmlTable:
    table = comparison.table
    frame = table.drop(columns=["converged", "status"])
    if (table["status"] != "ok").any():
        ran = table.index.isin(list(cross_validation_of(comparison).deviances))
        state = np.where(table["converged"], "ok", np.where(ran, "NOT CONVERGED", "did not run"))
        frame = frame.assign(status=state)
    return _score_table(
        frame.rename_axis("method" if comparison.formula else "model"),
        "Every factor treated alike" if len(comparison.by_factor) else "",
        f"Lower {comparison.loss} is better. The standard error is that of the paired difference "
        "from the best. The recommendation is shaded.",
        list(table.index).index(comparison.recommended),
    )


def _held_out(comparison: Comparison) -> list[Block]:
    validation, chosen = cross_validation_of(comparison), comparison.recommended
    other, colour = rival(comparison), colours(comparison)
    priced = {name: validation.priced(name, validation.tested) for name in validation.deviances}
    rates = {name: each.rate for name, each in priced.items()}
    volume, observed = priced[chosen].volume, priced[chosen].observed
    # Fixed effects are where a lift chart shows noise that has been priced.
    third = next((name for name in treating(comparison, "fixed") if name != chosen), other)
    ran = comparison.table.loc[list(rates)]
    charts: list[Chart | HtmlTable] = [
        differences_chart(
            ran,
            "Deviance over the best",
            f"held-out deviance over that of {short(comparison.best)}",
        ).captioned("Further left is better. A bar that crosses zero is within noise of the best."),
        make_table(
            comparison.by_fold.sub(comparison.by_fold[comparison.best], axis=0),
            f"Deviance over that of {comparison.best}, by fold",
            decimals=dict.fromkeys(rates, _deviance_decimals(comparison.by_fold)),
        ),
    ]
    captions = (
        "Where the rates are right, actual follows expected from one end to the other.",
        "If expected is steeper than actual, the model has priced noise.",
    )
    for name, caption in zip(filter(None, [chosen, third]), captions, strict=False):
        table = banded_experience(priced[name], rates[name], 10)[1]
        charts.append(lift_chart(table, f"Lift: {name}", colour[name]).captioned(caption))
    if other is not None:
        charts += _double_lift(comparison, other)
    if observed.min() >= 0 and observed.any():
        shown = filter(None, [chosen, other, third, *validation.challengers])
        curves = {name: lorenz_curve(rates[name], volume, observed * volume) for name in shown}
        caption = "The further below the diagonal, the better the rates rank the risks."
        charts.append(lorenz_chart(curves, colour).captioned(caption))
    return [Text("Each row is priced here by a fit that did not see it."), Pairs(charts)]


def _double_lift(comparison: Comparison, other: str) -> list[Chart | HtmlTable]:
    validation, names = cross_validation_of(comparison), (comparison.recommended, other)
    ours, theirs = (validation.priced(name, validation.tested) for name in names)
    if not min(ours.rate.min(), theirs.rate.min()) > 0:
        return []
    table, colour = double_lift_table(ours, theirs.expected, 10), colours(comparison)
    caption = "At the ends the two disagree most. The better one is the one that actual follows."
    return [double_lift_chart(table, {name: colour[name] for name in names}).captioned(caption)]


def _challenger(comparison: Comparison, name: str) -> PageSection:
    ours, gaps = comparison.recommended, comparison.gaps
    gaps = gaps[gaps.index.get_level_values(0) == name].droplevel(0)
    charts = _double_lift(comparison, name)
    if gaps.empty:
        return PageSection(f"Against {name}", [Pairs(charts)] if charts else [])
    charts.append(
        differences_chart(gaps, "Where they differ most", "excess deviance").captioned(
            f"Right of zero, {name} prices the segment better. Left of it, {ours} does."
        )
    )
    headings = {
        "actual_rate": "actual rate",
        "fit_rate": f"rate under {ours}",
        "challenger_rate": f"rate under {name}",
        "difference": "excess deviance",
        "se": "standard error",
    }
    table = make_table(
        gaps.rename(columns=headings),
        "The segments where the prices differ most",
        f"Excess deviance is that of {ours} less that of {name}. The segments are chosen by the "
        "prices alone, so their experience is a fair test. A clear excess points to a term or an "
        "interaction that the tariff lacks.",
    )
    return PageSection(f"Against {name}", [Pairs(charts), table])


def _segments(comparison: Comparison) -> list[Block]:
    blocks: list[Block] = []
    for term, rows in comparison.segments.groupby("term", sort=False):
        threshold = figure(rows["threshold"].iloc[0])
        blocks.append(
            Text(
                f"A level of {term} is thin if its exposure is under {threshold}, which halves the "
                "portfolio. Credibility matters most there."
                + " The other factors are held random."
                * bool(len(comparison.by_factor))
            )
        )
        tables: list[Chart | HtmlTable] = []
        for segment, lines in rows.groupby("segment", sort=False):
            levels = counted(int(lines["levels"].iloc[0]), f"{segment} level")
            scores = lines.droplevel(["term", "segment"]).loc[:, :"actual_over_expected"]
            title = f"{levels}, with an exposure of {figure(lines['volume'].iloc[0])}"
            tables.append(_score_table(scores, title, ""))
        blocks.append(Pairs(tables))
    return blocks


def _mundlak(comparison: Comparison) -> list[Block]:
    tests = comparison.mundlak
    if tests.empty:
        return []
    return [
        Text(
            "A random term assumes that the levels' effects are unrelated to the ordinary factors. "
            "Mundlak's test checks that, for all the factors together and for each alone. A small "
            "p says that a factor's relativities carry part of the difference between levels. "
            "A curve is tested by its straight line and its fitted shape."
        ),
        make_table(
            tests.rename(columns={"statistic": "F", "df": "degrees of freedom", "p_value": "p"}),
            decimals={"F": 2},
            p_values="p",
        ),
    ]


def _rules(comparison: Comparison) -> list[Block]:
    described = {}
    for name, result in cross_validation_of(comparison).results.items():
        models = [f"{fit.formula} ({fit.family.name}, {fit.method})" for fit in result.fits]
        described[name] = " times ".join(models)
        if comparison.formula:
            fitted = fitted_of(result.fits[0])
            words = fitted.method.description(fitted.options)
            described[name] = words.removeprefix(f"{fitted.method.name}: ")
    challengers = cross_validation_of(comparison).challengers
    described |= {name: challenger.description for name, challenger in challengers.items()}
    if comparison.formula:
        family = model_of(comparison.tariffs[comparison.recommended]).family
        described = {"Family": f"{family.name} ({family.link} link)"} | described
    return [Facts(described), Notes("Rules and notes", comparison.notes)]
