"""The sheets that hold each term's table, and those that show a curve for reading."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmcred.formula.factors import Basis
from glmcred.tariff.curves import numbers_of
from glmcred.tariff.export.excel.formulas import Stored, TermCells
from glmcred.tariff.export.excel.writer import Cells, Editable, Keyed, Sheet
from glmcred.tariff.export.pricing import Member, NamedPart
from glmcred.tariff.export.rating import corners, estimates, is_additive, is_lone_curve
from glmcred.tariff.model import EffectColumn
from glmcred.tariff.tables import column_label, combined_effects

Column = tuple[str, Sequence[Any], str]

LARGEST_EFFECT = 700
"""Past this a relativity overflows, so the sheet holds the effect itself."""
_HEADER_ROW = 3
_WIDTHS = (18, 50)
_HEADERS = {"lower": "Lower 95%", "upper": "Upper 95%"}


def record_path(member: Member) -> tuple[str | int, ...]:
    """Where a peril is in the tariff's records."""
    return tuple(key for at in member.path for key in ("perils", at, "model"))


def write_reading_table(sheet: Sheet, title: str, frame: pd.DataFrame) -> None:
    """Write a curve or a grid."""
    remark = "For reading only: the prices come from the sheet of each term."
    against = "Each row is measured against the typical value. " * ("Curve of" in title)
    sheet.heading(title, against + remark)
    keys = frame.index.to_frame()
    columns: list[Column] = [
        (str(name), values.tolist(), "general" if values.dtype.kind == "f" else "text")
        for name, values in keys.items()
    ]
    columns += [
        (
            _HEADERS.get(name, name.capitalize()),
            values.tolist(),
            "volume" if name == "volume" else "ratio",
        )
        for name, values in frame.drop(columns="se").dropna(axis=1, how="all").items()
    ]
    _fit_widths(sheet, columns)
    sheet.table(_HEADER_ROW, columns)
    sheet.worksheet.freeze_panes(_HEADER_ROW + 1, 0)


def _fit_widths(sheet: Sheet, columns: list[Column]) -> None:
    sheet.worksheet.set_column(len(columns), len(columns) + 6, _WIDTHS[0])
    for at, (header, entries, style) in enumerate(columns):
        longest = max(map(len, [header, *(entries if style == "text" else ())]))
        sheet.worksheet.set_column(at, at, int(np.clip(longest + 4, *_WIDTHS)))


class TermSheet:
    """Writes a term's table, and below it the definitions of its levels and numbers."""

    def __init__(self, sheet: Sheet, predictor: NamedPart, position: int, title: str) -> None:
        self.sheet, self.title, self.part = sheet, title, predictor.part
        self.model, self.term = predictor.member.model, predictor.part.terms[position]
        self.additive = is_additive(self.model, self.part)
        self.numbers = numbers_of(self.model, self.term)
        self.path = (*record_path(predictor.member), predictor.role, "terms", position)
        self.row = _HEADER_ROW

    def write(self) -> TermCells:
        """Write the sheet, and return where everything is."""
        lone = is_lone_curve(self.term) and self.numbers[0].basis is not None
        self.sheet.heading(self.title, self._remark(lone))
        _fit_widths(self.sheet, [])
        cells = TermCells(self.title, [], [], [], {}) if lone else self._table()
        for number in self.numbers:
            name, span = (
                number.name.strip(),
                f"from {number.low:.6g} to {number.high:.6g} in the data",
            )
            if number.basis is None:
                meaning = "" if name == number.expression else f" is {number.expression}, which"
                self._say(f"{name}{meaning} runs {span}.")
                self.row += 1
            elif points := self._points(number.name, number.expression, number.basis):
                cells.points.update(points)
            elif not self.term.smoothing:
                beyond = "is level" if number.basis.flat else "continues its end pieces"
                self._say(
                    f"{name} is a polynomial in d, the distance of {number.expression} ({span}) "
                    f"from the start of its piece. Beyond the ends it {beyond}. These cells are "
                    "for reading only."
                )
                self._put(_pieces(number.basis))
        for factor in self.model.factors:
            if factor.name in self.term.factors and factor.merged:
                values, levels = list(factor.merged), list(factor.merged.values())
                self._put([(factor.name, values, "text"), ("Counts as", levels, "text")])
        return cells

    def _say(self, remark: str) -> None:
        self.sheet.put(self.row, 0, remark, "remark")
        self.row += 1

    def _put(self, columns: list[Column]) -> list[Cells]:
        cells = self.sheet.table(self.row, columns)
        self.row += cells[0].size + 2
        return cells

    def _remark(self, lone: bool) -> str:
        term, remarks = self.term, []
        if self.numbers and not lone:
            total = "the sum of each coefficient times its number"
            remarks.append(
                f"The {'effect is' if self.additive else 'relativity is EXP of'} {total}."
            )
        if term.credibility:
            remarks.append("A level that is not listed takes the value below the table.")
        elif term.factors:
            remarks.append("A level that is not listed has no price.")
        return " ".join(remarks)

    def _is_exponential(self, column: EffectColumn) -> bool:
        small = max(map(abs, [*column.effects, column.absent])) < LARGEST_EFFECT
        return small and not self.additive and not column.numbers

    def _table(self) -> TermCells:
        sheet, term = self.sheet, self.term
        columns: list[Column] = [
            (n, v, "text") for n, v in zip(term.factors, term.levels, strict=True)
        ]
        places = []
        for column in term.columns:
            exponential = self._is_exponential(column)
            values, lower, upper = estimates(column, exponential=exponential).tolist()
            header, style = ("Relativity", "ratio") if exponential else ("Effect", "general")
            if column.numbers:
                header = f"Coefficient of {column_label(self.model, column).replace(' [', '[')}"
            places.append(len(columns))
            columns.append((header, values, f"live {style}"))
            if any(error is not None for error in column.errors):
                columns += [("Lower 95%", lower, style), ("Upper 95%", upper, style)]
        key_columns = len(columns)
        columns += self._experience()
        _fit_widths(sheet, columns)
        cells = self._put(columns)
        named = {
            column[0]: stored
            for column, stored in zip(columns[key_columns:], cells[key_columns:], strict=True)
        }
        if term.factors:
            sheet.worksheet.freeze_panes(_HEADER_ROW + 1, 0)
            sheet.worksheet.autofilter(_HEADER_ROW, 0, self.row - 2, len(columns) - 1)
            sheet.keyed = Keyed(_HEADER_ROW + 1, len(term.volume), len(term.factors))
        held, absent = [], []
        keys = [f"[{':'.join(key)}]" for key in zip(*term.levels, strict=True)] or [""]
        for at, (column, place) in enumerate(zip(term.columns, places, strict=True)):
            exponential, path = self._is_exponential(column), (*self.path, "columns", at)
            which = f", {columns[place][0].lower()}" if column.numbers else ""
            held.append(Stored(cells[place], exponential))
            for entry, key in enumerate(keys):
                editable = Editable(
                    self.title + key + which, (*path, "effects", entry), exponential
                )
                sheet.editable[_HEADER_ROW + 1 + entry, place] = editable
            if term.credibility:
                value = float(np.exp(column.absent)) if exponential else column.absent
                absent.append(
                    Stored(sheet.put(self.row, place, value, columns[place][2]), exponential)
                )
                what = f"{self.title}, a level not listed{which}"
                sheet.editable[self.row, place] = Editable(what, (*path, "absent"), exponential)
        if term.credibility:
            sheet.put(self.row, 0, "Not listed", "bold")
            self.row += 2
        levels, group = cells[: len(term.factors)], named.get("Rating group")
        return TermCells(self.title, levels, held, absent, {}, group, named.get("Note"))

    def _experience(self) -> list[Column]:
        term = self.term
        columns: list[Column] = []
        if term.credibility:
            if term.credibility.parent:
                combined = combined_effects(self.part, term)
                shown = combined if self.additive else np.exp(combined)
                columns.append(("With parents", shown.tolist(), "ratio"))
            columns.append(("Credibility", term.credibility.z, "ratio"))
            if term.credibility.groups:
                columns.append(("Rating group", term.credibility.groups, "general"))
        if any(term.volume):
            columns.append(("Volume", term.volume, "volume"))
        if term.has_experience:
            for header, rates in (("Observed", term.observed), ("Expected", term.expected)):
                columns.append((header, np.where(term.volume, rates, np.nan).tolist(), "ratio"))
        if marked := set(term.flagged):
            notes = [
                "No finite estimate" if at in marked else None for at in range(len(term.volume))
            ]
            columns.append(("Note", notes, "message"))
        return columns

    def _points(self, name: str, expression: str, basis: Basis) -> dict[tuple[str, int], Stored]:
        """Write the curves of a number as live tables, if each is some level's whole effect."""
        term, curves = self.term, {}
        for column in term.columns:
            if any(name == number for number, _ in column.numbers):
                index, whole = column.numbers[0][1], set(column.effects) <= {0, 1}
                values = corners(basis, index) if whole and len(column.numbers) == 1 else None
                if values is None or np.abs(values).max() > LARGEST_EFFECT:
                    return {}
                entry = int(np.argmax(column.effects))
                curves[index] = (":".join(levels[entry] for levels in term.levels), values)
        shown, scale = (
            ("Effect", "") if self.additive else ("Relativity", ", on the scale of logarithms")
        )
        if term.factors:
            self._say("Each level's own curve:")
        self.sheet.put(
            self.row if term.factors else 1,
            0,
            f"Between two points the curve is a straight line{scale}. Beyond the ends it is level.",
            "remark",
        )
        self.row += bool(term.factors)
        columns: list[Column] = [(expression, basis.breaks, "general")]
        for level, values in curves.values():
            header = f"{shown}, {level}" if level else shown
            columns.append(
                (header, (values if self.additive else np.exp(values)).tolist(), "live ratio")
            )
        by_curve = dict(zip(curves, self._put(columns)[1:], strict=True))
        for index, cells in by_curve.items():
            title = f"{self.title}[{curves[index][0]}]" if term.factors else self.title
            for at, point in enumerate(basis.breaks):
                path = (*self.path, "points", name, index, at)
                editable = Editable(f"{title} at {point:.6g}", path, not self.additive)
                self.sheet.editable[cells.first + at, cells.column] = editable
        return {
            (name, index): Stored(cells, not self.additive) for index, cells in by_curve.items()
        }


def _pieces(basis: Basis) -> list[Column]:
    curves, pieces, powers = (coefficients := np.array(basis.coefficients)).shape
    return [
        ("Curve", np.repeat(np.arange(curves), pieces).tolist(), "general"),
        ("From", basis.breaks[:-1] * curves, "general"),
        ("To", basis.breaks[1:] * curves, "general"),
        *((f"d^{p}", coefficients[:, :, p].ravel().tolist(), "general") for p in range(powers)),
    ]
