"""The sections of a comparison's report that show what the choice does to prices."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd

from glmcred.assessment import Comparison
from glmcred.assessment.conclusion import random_methods, treating
from glmcred.assessment.relativities import against_a_base, shared_curves
from glmcred.assessment.result import cross_validation_of
from glmcred.charts.comparison import curves_chart, moves_chart, price_changes_chart
from glmcred.charts.marks import SERIES, Chart
from glmcred.charts.term_view import TermView, plain_name, term_views, volume_word
from glmcred.fitting.result import Fit, before_grouping, fitted_of
from glmcred.methods.curves_first import absorbed_terms
from glmcred.report.levels import describe_levels, level_charts, level_decimals
from glmcred.report.page import Block, PageSection, Pairs, Text
from glmcred.report.tables import HtmlTable, make_table, suitable_decimals
from glmcred.tariff.core import Tariff, model_of

_MOVERS = 10
_CURVES_BY_LEVEL = 6
"""The most charts of a curve that differs by level. The table has every level."""
_SMOOTH_NOTE = (
    " A curve is relative to its typical value. A map or an interaction is shown by its range over "
    "the book, relative to its mean."
)
_PRICES = {
    "mean_change": "average change, %",
    "p5": "5th percentile, %",
    "p95": "95th percentile, %",
    "down_10": "% of exposure down over 10%",
    "up_10": "% of exposure up over 10%",
}


def colours(comparison: Comparison) -> dict[str, str]:
    """One for each method throughout the report, the recommendation's first."""
    names = sorted(
        cross_validation_of(comparison).deviances, key=lambda name: name != comparison.recommended
    )
    return dict(zip(names, cycle(SERIES)))


def price_section(comparison: Comparison) -> PageSection:
    validation, reference = cross_validation_of(comparison), comparison.reference
    others = [name for name in comparison.fits if name != reference]
    others.sort(key=lambda name: name != comparison.recommended)
    charts: list[Chart | HtmlTable] = []
    tables: list[Block] = []
    rows = validation.priced_rows(reference)
    old = validation.results[reference].prices[rows]
    if others and rows.any() and old.min() > 0:
        # Three ways to estimate the same random effects would only hide each other.
        random = [name for name in others if name in treating(comparison, "random")]
        shown = [name for name in others if name not in random[1:]]
        changes = {name: validation.results[name].prices[rows] / old - 1 for name in shown}
        charts.append(
            price_changes_chart(
                changes, validation.rows.volume[rows], reference, colours(comparison)
            ).captioned("The bar at each end includes every larger change.")
        )
        frame = (100 * comparison.prices.drop(reference)).rename(columns=_PRICES)
        note = "The average ignores the sign. Every figure is weighted by exposure."
        decimals = dict.fromkeys(frame, 1)
        tables.append(make_table(frame, f"Changes from {reference}", note, decimals=decimals))
    relativities = comparison.relativities
    if len(relativities):
        links = {model_of(tariff).link for tariff in comparison.tariffs.values()}
        additive = all(link.additive for link in links)
        if len(links) == 1 and len(moves := _moves(comparison, others, additive)):
            caption = "Every term is in the table below."
            charts.append(
                moves_chart(moves, reference, additive, colours(comparison)).captioned(caption)
            )
        places = suitable_decimals(relativities.to_numpy().ravel(), 4)
        tables.append(
            make_table(
                relativities,
                f"The other terms' {'effects' if additive else 'relativities'}",
                "The base levels are the same throughout. A blank is not estimated by that model."
                + _SMOOTH_NOTE * any(map(_has_smooth_terms, comparison.tariffs.values()))
                + " A Gaussian model's effects add to its rate." * (len(links) > 1),
                decimals=dict.fromkeys(relativities, places if additive else 4),
            )
        )
    lead = Text("These prices come from the fits to all the rows.")
    return PageSection(
        "What the choice does to prices", [lead, Pairs(charts), *tables] if tables else []
    )


def _has_smooth_terms(tariff: Tariff) -> bool:
    return any(term.smoothing for term in model_of(tariff).mean.terms)


def curve_section(comparison: Comparison) -> PageSection:
    """Each curve under each treatment, or under each of the named fits."""
    # Ways to estimate the same random effects would only hide each other.
    hidden = random_methods(comparison)[1:]
    tariffs = {name: each for name, each in comparison.tariffs.items() if name not in hidden}
    charts: list[Chart | HtmlTable] = []
    for name, curve, values in shared_curves(tariffs):
        for method in treating(comparison, "fixed"):
            if name in absorbed_terms(fitted_of(comparison.fits[method])):
                values = values.drop(columns=method)
        parts = [(name, values)]
        if by := list(range(len(curve.by))):
            parts = [
                (f"{name}: {' / '.join(levels)}", part.droplevel(by))
                for levels, part in values.groupby(curve.by, sort=False)
            ]
        charts += [
            curves_chart(title, curve, part, colours(comparison))
            for title, part in parts[:_CURVES_BY_LEVEL]
            if not part.empty
        ]
    lead = (
        "With the levels left out, a curve also carries the differences between them. With fixed "
        "levels it is measured within them alone. Random levels usually give one between the two."
        if comparison.formula
        else "Each curve is shown under every model that has it."
    )
    return PageSection(
        "What the choice does to curves", [Text(lead), Pairs(charts)] if charts else []
    )


def _moves(comparison: Comparison, others: list[str], additive: bool) -> pd.DataFrame:
    """The levels of ordinary factors whose relativity differs most from the reference's."""
    table, reference = comparison.relativities, comparison.reference
    model = model_of(comparison.tariffs[reference])
    table = against_a_base(table)
    old, new = table[reference], table[others]
    moves = new.sub(old, axis=0) if additive else new.div(old, axis=0) - 1
    moves.index = [f"{plain_name(model, term)}: {at}" for term, at in table.index]
    size = moves.abs().max(axis=1).fillna(0).to_numpy()
    largest = np.argsort(-size, kind="stable")[:_MOVERS]
    return moves.iloc[largest[size[largest] > 1e-9]]


def level_sections(comparison: Comparison) -> list[PageSection]:
    """For each tier: the charts of its best random fit, and every method's relativities."""
    fits = {name: fit for name, fit in comparison.fits.items() if isinstance(fit, Fit)}
    tariffs = comparison.tariffs | {name: before_grouping(fit) for name, fit in fits.items()}
    views = {
        name: {v.name: v for v in term_views(tariff) if v.is_multi_level and v.has_intercept}
        for name, tariff in tariffs.items()
    }
    deviance = comparison.table["cv_deviance"]
    preferred = sorted(
        fits,
        key=lambda n: (
            fitted_of(fits[n]).method.treatment == "fixed",
            n != comparison.recommended,
            deviance[n],
        ),
    )
    sections = []
    for term in dict.fromkeys(term for name in fits for term in views[name]):
        lead = next(name for name in preferred if term in views[name])
        fit, view = fits[lead], views[lead][term]
        blocks: list[Block] = [Text(f"Under {lead}, {describe_levels(view)}")]
        if any(view.term.columns[0].effects):
            blocks.append(Pairs(level_charts(view, brief=True)))
        having = {name: view_of[term] for name, view_of in views.items() if term in view_of}
        sections.append(PageSection(f"Levels of {term}", [*blocks, _levels(having, lead, fit)]))
    return sections


def _levels(views: dict[str, TermView], lead: str, fit: Fit) -> HtmlTable:
    view = views[lead]
    table = view.table.sort_values("volume", ascending=False, kind="stable")
    word = volume_word(view.model)
    columns = [table["volume"].rename(word), table["observed"]]
    if fitted_of(fit).method.treatment != "fixed":
        columns.append(table["z"].rename(f"Z ({lead})"))
    columns += [
        of_model.table["combined"].reindex(table.index).rename(n) for n, of_model in views.items()
    ]
    decimals = level_decimals(view, table)
    decimals |= {
        name: level_decimals(of_model, of_model.table)["combined"]
        for name, of_model in views.items()
    }
    grouped = ", before any grouping" * bool(fitted_of(fit).options.groups)
    return make_table(
        pd.concat(columns, axis=1),
        f"Each level's {view.measure}{grouped}",
        "Largest first. Observed is a rate. Each figure includes any tier above.",
        decimals=decimals | {f"Z ({lead})": 3, word: decimals["volume"]},
    )
