"""The sheets that a person reads: the overview, and each term's table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from glmcred.formula.factors import Basis, Numeric
from glmcred.tariff.export.excel.formulas import Stored, TermCells
from glmcred.tariff.export.excel.writer import Sheet
from glmcred.tariff.export.rating import estimates, is_additive, rate_formula
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.tables import column_label, combined_effects

Column = tuple[str, Sequence[Any], str]

_HEADER_ROW = 3
_WIDTHS = (18, 50)
_GRID_POINTS = 21
_LARGEST_EFFECT = 700
"""Past this a relativity overflows, so the sheet holds the effect itself."""


def base_title(model: Model, name: str) -> str:
    mean = model.link.base_name
    return {"mean": mean, "zero": "Base odds of no claim", "scale": "Scale"}[name]


def base_value(model: Model, part: Part) -> tuple[float, bool]:
    """A part's intercept as it is shown, and whether that is its exponential."""
    if is_additive(model, part) or abs(part.intercept) > _LARGEST_EFFECT:
        return part.intercept, False
    return math.exp(part.intercept), True


def write_overview(sheet: Sheet, model: Model, contents: dict[str, str]) -> dict[str, Stored]:
    """`contents` says what is on each sheet. Returns where each part's intercept is."""
    sheet.heading("Tariff", f"Written by glmcred {model.library_version}.")
    sheet.worksheet.set_column(0, 0, 32)
    sheet.worksheet.set_column(1, 1, 100)
    row, bases = _HEADER_ROW - 1, {}

    def fact(name: str, value: Any) -> Any:
        nonlocal row
        sheet.put(row := row + 1, 0, name, "bold")
        if isinstance(value, str) and len(value) > 100:
            sheet.worksheet.set_row(row, min(15 * math.ceil(len(value) / 100), 400))
        return sheet.put(row, 1, value, "paragraph")

    fact("Formula", model.formula)
    parameters = "".join(f", {key} {value:.6g}" for key, value in model.family.parameters.items())
    fact("Family", f"{model.family.name}, {model.family.link} link{parameters}")
    for name, part in model.parts.items():
        value, exponential = base_value(model, part)
        logged = " (its logarithm)" * (not exponential and not is_additive(model, part))
        bases[name] = Stored(fact(base_title(model, name) + logged, value), exponential)
    fact("Rate", _recipe(model))
    fact("Converged", "Yes" if model.converged else "No: read the notes before using these rates.")
    for source in model.sources:
        ratio = (
            f", actual / expected {source.actual / source.expected:.4f}" if source.expected else ""
        )
        size = f"{source.rows:,} rows, volume {source.volume:,.1f}{ratio}"
        fact("Data", f"{source.file}: {size}" if source.file else size)
    for note in model.notes:
        fact("Note", note)
    for step in model.adjustments:
        fact("Adjustment", step.description)
    row += 2
    sheet.table(row, [("Sheet", [], "text"), ("What it holds", list(contents.values()), "text")])
    for at, name in enumerate(contents, row + 1):
        sheet.worksheet.write_url(at, 0, f"internal:'{name}'!A1", string=name)
    return bases


def _recipe(model: Model) -> str:
    unit = f", per unit of {model.exposure}" if model.exposure else ""
    if len(model.parts) > 1:
        return (
            f"{rate_formula(model)}{unit}. Each predictor is the sum of its base and its terms, on "
            "the link's scale."
        )
    return {
        "log": f"The base rate times the relativity of each term{unit}.",
        "identity": f"The base rate plus the effect of each term{unit}.",
        "logit": "odds / (1 + odds), where the odds are the base odds times each relativity.",
    }[model.family.link]


def write_term(sheet: Sheet, model: Model, part: Part, term: Term, title: str) -> TermCells:
    """Write a term's table, and below it the definitions of its numbers."""
    additive = is_additive(model, part)
    sheet.heading(title, _remark(term, additive))
    columns: list[Column] = [(n, v, "text") for n, v in zip(term.factors, term.levels, strict=True)]
    held = []
    for column in term.columns:
        small = max(map(abs, column.effects)) < _LARGEST_EFFECT
        exponential = small and not additive and not column.numbers
        values, lower, upper = estimates(column, exponential=exponential).tolist()
        header, style = ("Relativity", "ratio") if exponential else ("Effect", "general")
        held.append((len(columns), exponential))
        if column.numbers:
            header = f"Coefficient of {column_label(model, column).replace(' [', '[')}"
        columns.append((header, values, style))
        if any(error is not None for error in column.errors):
            columns += [("Lower 95%", lower, style), ("Upper 95%", upper, style)]
    group = flagged = None
    if term.credibility:
        if term.credibility.parent:
            combined = combined_effects(part, term)
            columns.append(
                ("With parents", list(combined if additive else np.exp(combined)), "ratio")
            )
        columns.append(("Credibility", term.credibility.z, "ratio"))
        if term.credibility.groups:
            group = len(columns)
            columns.append(("Rating group", term.credibility.groups, "general"))
    columns.append(("Volume", term.volume, "volume"))
    columns += [("Observed", term.observed, "ratio"), ("Expected", term.expected, "ratio")]
    if marked := set(term.flagged):
        flagged = len(columns)
        notes = ["No finite estimate" if at in marked else None for at in range(len(term.volume))]
        columns.append(("Note", notes, "message"))
    cells = sheet.table(_HEADER_ROW, columns)
    last = _HEADER_ROW + len(term.volume)
    sheet.worksheet.set_column(len(columns), len(columns) + 6, _WIDTHS[0])
    for at, (header, entries, style) in enumerate(columns):
        longest = max(map(len, [header, *(entries if style == "text" else ())]))
        sheet.worksheet.set_column(at, at, int(np.clip(longest + 4, *_WIDTHS)))
    if term.factors:
        sheet.worksheet.freeze_panes(_HEADER_ROW + 1, 0)
        sheet.worksheet.autofilter(_HEADER_ROW, 0, last, len(columns) - 1)
    _define(sheet, last + 2, model, term, additive)
    return TermCells(
        title,
        cells[: len(term.factors)],
        [Stored(cells[at], exponential) for at, exponential in held],
        None if group is None else cells[group],
        None if flagged is None else cells[flagged],
    )


def _remark(term: Term, additive: bool) -> str:
    remarks = []
    if any(column.numbers for column in term.columns):
        total = "the sum of each coefficient times its number"
        remarks.append(
            f"The effect is {total}." if additive else f"The relativity is EXP of {total}."
        )
    if term.credibility:
        parent = term.credibility.parent
        fallback = f"the rate of its {parent}" if parent else "the average rate"
        remarks.append(f"A level that is not listed takes {fallback}.")
    elif term.factors:
        remarks.append("A level that is not listed has no price.")
    return " ".join(remarks)


def _define(sheet: Sheet, row: int, model: Model, term: Term, additive: bool) -> None:
    """Say what the term's names stand for, from this row down."""
    for factor in model.factors:
        if factor.name in term.factors and factor.merged:
            values, levels = list(factor.merged), list(factor.merged.values())
            sheet.table(row, [(factor.name, values, "text"), ("Counts as", levels, "text")])
            row += len(values) + 2
    read = {name for column in term.columns for name, _ in column.numbers}
    for number in (number for number in model.numbers if number.name in read):
        name, span = number.name.strip(), f"from {number.low:.6g} to {number.high:.6g} in the data"
        if number.basis is None:
            meaning = "" if name == number.expression else f" is {number.expression}, which"
            sheet.put(row, 0, f"{name}{meaning} runs {span}.", "remark")
            row += 2
            continue
        beyond = "is level" if number.basis.flat else "continues its end pieces"
        remark = (
            f"{name} is a polynomial in d, the distance of {number.expression} ({span}) from the "
            f"start of its piece. Beyond the ends it {beyond}. These cells are for reading only."
        )
        sheet.put(row, 0, remark, "remark")
        row += sheet.table(row + 1, _pieces(number.basis))[0].size + 3
        if not term.factors and len(term.columns) == 1 == len(term.columns[0].numbers):
            row += sheet.table(row, _grid(number, term, additive))[0].size + 2


def _pieces(basis: Basis) -> list[Column]:
    curves, pieces, powers = (coefficients := np.array(basis.coefficients)).shape
    return [
        ("Curve", np.repeat(np.arange(curves), pieces).tolist(), "general"),
        ("From", basis.breaks[:-1] * curves, "general"),
        ("To", basis.breaks[1:] * curves, "general"),
        *((f"d^{p}", coefficients[:, :, p].ravel().tolist(), "general") for p in range(powers)),
    ]


def _grid(number: Numeric, term: Term, additive: bool) -> list[Column]:
    """A curve at even steps. Prices come from the polynomials, never from this."""
    values, [column] = np.linspace(number.low, number.high, _GRID_POINTS), term.columns
    effects = column.effects[0] * number.columns(values)[column.numbers[0][1]]
    with np.errstate(over="ignore"):
        header, shown = ("Effect", effects) if additive else ("Relativity", np.exp(effects))
    return [(number.expression, values.tolist(), "general"), (header, shown.tolist(), "ratio")]
