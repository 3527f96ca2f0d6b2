"""The report on a tariff alone, whether it was fitted, multiplied, added up or typed in."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from glmcred._messages import counted, listing
from glmcred.portfolio.extracts import PreparedBook
from glmcred.report.factors import factor_sections, typical_text
from glmcred.report.levels import multi_level_sections
from glmcred.report.page import (
    Block,
    Facts,
    Heading,
    KeyFigure,
    KeyFigures,
    Notes,
    Page,
    PageSection,
    Text,
)
from glmcred.report.perils import peril_sections
from glmcred.report.provenance import reconciliation_section
from glmcred.report.tables import figure_text, make_table
from glmcred.table.levels import label
from glmcred.tariff.basis import MEASURES
from glmcred.tariff.charging import charged
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.model import Model
from glmcred.tariff.views import table_names


def tariff_page(tariff: Tariff, book: PreparedBook | None) -> Page:
    model = model_of(tariff)
    price = f"a {_price_word(tariff)} of {figure_text(tariff.typical_rate)}"
    if model.premium:
        premium = charged(model.premium, np.array([tariff.typical_rate]))[0]
        price = f"a premium of {figure_text(premium)}, from {price} before the premium rules"
    covered = " with every peril covered" * bool(model.perils)
    conclusion: list[Block] = [KeyFigures(_key_figures(tariff))]
    if model.perils:
        conclusion.append(_perils(tariff))
    conclusion += [
        *_overall(tariff),
        Notes("Notes", model.notes),
        Notes("Steps, already in the tables and rules", [s.text for s in model.adjustments]),
    ]
    return Page(
        title="Tariff" if model.perils or len(model.response) > 30 else _title(model),
        subtitle=origin(model),
        formula="" if model.perils else model.formula,
        verdict=f"A typical policy{covered} has {price}.",
        conclusion=conclusion,
        sections=[
            PageSection("What it prices", _basis(tariff)),
            PageSection("From the rate to the premium", premium_rules(model)),
            *_sections(tariff),
            PageSection("The data behind it", _sources(model)),
            reconciliation_section(book, model),
        ],
        alarms=[] if model.converged else ["A fit behind this tariff did not converge."],
    )


def _price_word(tariff: Tariff) -> str:
    """What the tables give. Under premium rules, that is not yet the premium."""
    is_premium = tariff.basis.measure == "premium" and not model_of(tariff).premium
    return "premium" if is_premium else "rate"


def _title(model: Model) -> str:
    return f"Tariff for {model.response}" if model.response else "Tariff"


def origin(model: Model) -> str:
    """How a tariff came about, in a few words."""
    if model.perils:
        return f"The sum of {counted(len(model.perils), 'peril')}"
    if len(model.sources) > 1:
        return f"The product of {len(model.sources)} fits"
    return f"Fitted to {counted(model.sources[0].rows, 'row')}" if model.sources else "From tables"


def _key_figures(tariff: Tariff) -> list[KeyFigure]:
    model = model_of(tariff)
    per = (
        f"per unit of {model.exposure}"
        if model.exposure and not model.perils
        else "of a typical policy"
    )
    figures = [KeyFigure(f"Typical {_price_word(tariff)}", figure_text(tariff.typical_rate), per)]
    if not (model.perils or model.numbers):
        base = figure_text(tariff.base_rate)
        figures.append(KeyFigure(model.link.base_name, base, "what the tables start from"))
    if model.perils:
        figures.append(KeyFigure("Perils", str(len(model.perils)), "added together"))
    return [*figures, KeyFigure("Rating tables", str(len(table_names(model))))]


def _overall(tariff: Tariff) -> list[Block]:
    """The typical policy; or for a sum, which has one for each peril, any factor on the whole."""
    if not model_of(tariff).perils:
        return [Text(typical_text(tariff))]
    if not (shift := model_of(tariff).mean.intercept):
        return []
    return [Text(f"The sum of the perils is multiplied by {math.exp(shift):.6g}.")]


def _basis(tariff: Tariff) -> list[Block]:
    """What is known of the basis, and the columns that a quote needs."""
    known, frame = basis_facts(tariff), quote_columns(tariff)
    blocks: list[Block] = [Facts(known)] if known else []
    return [*blocks, make_table(frame, "The columns of a quote")] if len(frame) else blocks


def basis_facts(tariff: Tariff) -> dict[str, str]:
    basis = tariff.basis
    rates = {f"{rate:.1%}" for rate in basis.trend.values()}
    by_peril = ", ".join(f"{name} {rate:.1%}" for name, rate in basis.trend.items())
    facts = {
        "The price is": basis.measure and MEASURES[basis.measure],
        "Perils": ", ".join(basis.perils),
        "At the costs of": basis.costs_at,
        "Yearly trend": rates.pop() if len(rates) == 1 else by_peril,
        "Margins": ", ".join(f"{name} × {factor:.4g}" for name, factor in basis.margins.items()),
        "Planned loss ratio": basis.loss_ratio and f"{basis.loss_ratio:.1%}",
    }
    return {name: text for name, text in facts.items() if text}


def quote_columns(tariff: Tariff) -> pd.DataFrame:
    inputs = tariff.inputs
    values = [
        listing(row.levels)
        if row.levels or pd.isna(row.low)
        else f"{label(row.low)} to {label(row.high)}"
        for row in inputs.itertuples()
    ]
    frame = inputs[["kind", "unit"]].assign(values=values, limits=inputs["limit"])
    return frame.loc[:, (frame != "").any()]


def _perils(tariff: Tariff) -> Block:
    rates = pd.Series({name: peril.typical_rate for name, peril in tariff.perils.items()})
    columns = {
        "applies to": [peril.cover or "every policy" for peril in model_of(tariff).perils],
        "typical rate": rates,
        "share, %": 100 * rates / rates.sum(),
    }
    frame = pd.DataFrame(columns).rename_axis("peril")
    note = "Each peril's rate is that of its own typical policy."
    return make_table(frame, "The perils", note, decimals={"share, %": 1})


def premium_rules(model: Model) -> list[Block]:
    """The rules in the order in which they apply."""
    steps: dict[str, str] = {}
    if rules := model.premium:
        shares = f"{100 * rules.commission:.6g}% and {100 * rules.tax:.6g}% of the premium"
        given = {
            "Fixed expense": rules.fixed and f"{rules.fixed:,.10g} is added to the rate",
            "Commission and tax": (rules.commission or rules.tax) and shares,
            "Minimum": rules.minimum and f"{rules.minimum:,.10g}",
            "Maximum": rules.maximum and f"{rules.maximum:,.10g}",
            "Rounding": rules.rounding and f"to the nearest {rules.rounding:g}",
        }
        steps = {name: text for name, text in given.items() if text}
    if cap := model.renewal:
        steps["Off-balance"] = f"a renewal's premium is multiplied by {cap.off_balance:.6g}"
        steps["Renewal cap"] = cap.text
    if not steps:
        return []
    text = "The rules apply in this order." + " New business is not capped." * bool(cap)
    return [Text(text), Facts(steps)]


def _sections(tariff: Tariff) -> list[PageSection]:
    if not tariff.perils:
        return [*factor_sections(tariff), *multi_level_sections(tariff)]
    perils, about = dict(_all_perils(tariff)), list[Block]()
    for name, peril in perils.items():
        model = model_of(peril)
        about += [
            Heading(name),
            Facts({"Origin": origin(model), "Formula": model.formula}),
            *_overall(peril),
            *premium_rules(model),
            Notes("Notes", [*model.notes, *(step.text for step in model.adjustments)]),
        ]
    return [PageSection("Each peril", about), *peril_sections({**perils, "all perils": tariff})]


def _all_perils(tariff: Tariff) -> Iterator[tuple[str, Tariff]]:
    for name, peril in tariff.perils.items():
        yield name, peril
        yield from ((f"{name}: {inner}", each) for inner, each in _all_perils(peril))


def _sources(model: Model) -> list[Block]:
    rows = [
        (s.file or "a frame", s.rows, s.volume, s.actual, s.expected, s.fingerprint[:12])
        for s in model.sources
    ]
    frame = pd.DataFrame(
        rows, columns=["data", "rows", "exposure or claims", "actual", "fitted", "fingerprint"]
    )
    note = "One row per fit. The totals are those before any later step."
    return [make_table(frame, note=note)] if rows else []
