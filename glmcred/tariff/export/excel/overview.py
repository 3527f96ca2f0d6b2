"""The first sheet: what the tariff is, its base rates and premium rules, and the other sheets."""

from __future__ import annotations

import math
from typing import Any

from glmcred.tariff.export.excel.formulas import Stored, base_title
from glmcred.tariff.export.excel.rating_sheets import LARGEST_EFFECT, record_path
from glmcred.tariff.export.excel.writer import Cells, Editable, Sheet
from glmcred.tariff.export.pricing import (
    FIGURES,
    Member,
    NamedPart,
    family_mean,
    members,
    predictors,
)
from glmcred.tariff.export.rating import is_additive
from glmcred.tariff.export.spelling import FormulaSpelling
from glmcred.tariff.model import Model
from glmcred.tariff.typical import typical_policy, typical_rate

_RECIPES = {
    "log": "The base rate times the relativity of each term",
    "identity": "The base rate plus the effect of each term",
    "logit": "odds / (1 + odds), where the odds are the base odds times each relativity",
    "cloglog": "1 − exp(−frequency), where that is the base frequency times each relativity",
}
_WIDTH = 100


def base_value(predictor: NamedPart) -> tuple[float, bool]:
    """A predictor's intercept as it is shown, and whether that is its exponential."""
    part = predictor.part
    if is_additive(predictor.member.model, part) or abs(part.intercept) > LARGEST_EFFECT:
        return part.intercept, False
    return math.exp(part.intercept), True


def write_overview(sheet: Sheet, model: Model, contents: dict[str, str]) -> dict[str, Stored]:
    """`contents` says what is on each sheet. Returns where the intercepts and the rules are."""
    remark = "The prices follow the blue numbers, here and on the sheet of each term."
    sheet.heading("Tariff", f"Written by glmcred {model.library_version}. {remark}")
    sheet.worksheet.set_column(0, 0, 40)
    sheet.worksheet.set_column(1, 1, _WIDTH)
    overview = _Overview(sheet, model)
    for member in members(model):
        overview.describe(member)
        overview.row += 1
    row = overview.row + 1
    sheet.table(row, [("Sheet", [], "text"), ("What it holds", list(contents.values()), "text")])
    for at, name in enumerate(contents, row + 1):
        sheet.link(at, 0, name)
    return overview.held


class _Overview:
    def __init__(self, sheet: Sheet, model: Model) -> None:
        self.sheet, self.row = sheet, 2
        self.predictors = [each for each in predictors(model) if each.is_rating]
        self.held: dict[str, Stored] = {}

    def fact(self, name: str, value: Any, style: str = "paragraph") -> Cells:
        self.row += 1
        self.sheet.put(self.row, 0, name, "bold")
        if isinstance(value, str) and len(value) > _WIDTH:
            self.sheet.worksheet.set_row(self.row, min(15 * math.ceil(len(value) / _WIDTH), 400))
        return self.sheet.put(self.row, 1, value, style)

    def figure(self, name: str, value: float, editable: Editable) -> None:
        cells = self.fact(editable.what, value, "live figure")
        self.held[name], self.sheet.editable[self.row, 1] = (
            Stored(cells, editable.exponential),
            editable,
        )

    def describe(self, member: Member) -> None:
        model = member.model
        self.fact(member.titled("Formula"), model.formula)
        if not model.perils:
            parameters = "".join(f", {k} {v:.6g}" for k, v in model.family.parameters.items())
            self.fact("Family", f"{model.family.name}, {model.family.link} link{parameters}")
        for predictor in (each for each in self.predictors if each.member.path == member.path):
            value, exponential = base_value(predictor)
            logged = " (its logarithm)" * (
                not exponential and not is_additive(model, predictor.part)
            )
            path = (*record_path(member), predictor.role, "intercept")
            self.figure(
                predictor.name, value, Editable(base_title(predictor) + logged, path, exponential)
            )
        self.fact("Rate", _recipe(model))
        if not model.perils:
            policy = typical_policy(model)
            shown = (
                f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}"
                for k, v in policy.items()
            )
            self.fact("Typical policy", ", ".join(shown) or "Any")
        self.fact("Rate of the typical policy", typical_rate(model))
        for peril, inner in zip(model.perils, member.perils, strict=True):
            self.fact(
                f"Peril {inner.title}", f"Where {peril.cover}" if peril.cover else "Every quote"
            )
        self._rules(member)
        self._history(model)

    def _rules(self, member: Member) -> None:
        rules, cap = member.model.premium, member.model.renewal
        if rules:
            self.fact(
                "Premium",
                "(rate + fixed expense) / (1 − commission − tax), held between the minimum and the "
                "maximum, and then rounded. A rule that is not listed here does not apply.",
            )
        if cap:
            self.fact(
                "Renewals",
                f"Where {cap.current} is above 0, the premium is multiplied by the off-balance "
                f"before it is limited and rounded. It is then held within the largest fall and "
                f"rise from {cap.current}{', and last under the premium as new' * cap.ceiling}"
                ". Any other quote is new business.",
            )
        for name, value in member.figures.items():
            path = (*record_path(member), "renewal" if hasattr(cap, name) else "premium", name)
            self.figure(
                member.name(name), value, Editable(member.titled(FIGURES[name]), path, False)
            )

    def _history(self, model: Model) -> None:
        if not model.converged:
            self.fact("Converged", "No: read the notes before using these rates.")
        elif model.sources and not model.perils:
            self.fact("Converged", "Yes")
        for source in () if model.perils else model.sources:
            ratio = (
                f", actual / expected {source.actual / source.expected:.4f}"
                if source.expected
                else ""
            )
            size = f"{source.rows:,} rows, exposure {source.volume:,.1f}{ratio}"
            self.fact("Data", f"{source.file}: {size}" if source.file else size)
        for note in model.notes:
            self.fact("Note", note)
        for step in model.adjustments:
            self.fact("Adjustment", step.text[:30_000])


def _recipe(model: Model) -> str:
    unit = f", per unit of {model.exposure}" if model.exposure else ""
    if model.perils:
        return f"The sum of the perils covered, times the multiplier and any relativities{unit}."
    if len(model.parts) == 1 and model.family.link in _RECIPES:
        return f"{_RECIPES[model.family.link]}{unit}."
    formula = family_mean(FormulaSpelling(), model, {name: name for name in model.parts})
    return f"{formula}{unit}. Each predictor sums its base and its terms, on the link's scale."
