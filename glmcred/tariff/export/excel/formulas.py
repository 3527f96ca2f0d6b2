"""The spreadsheet formulas that price one quote from the workbook's own tables."""

from __future__ import annotations

from typing import NamedTuple

from glmcred.formula.factors import Numeric
from glmcred.tariff.export.excel.cells import SheetCells, row_where
from glmcred.tariff.export.excel.writer import Cells, Sheet
from glmcred.tariff.export.inputs import inputs
from glmcred.tariff.export.pricing import Member, NamedPart, predictors, price
from glmcred.tariff.export.rating import is_additive
from glmcred.tariff.limits import limit_checked
from glmcred.tariff.model import Model, Term

NO_PRICE = "No price"
_UNDEFINED = '"a value is missing, is unclear or is out of range"'


class Stored(NamedTuple):
    """Effects as the workbook holds them."""

    cells: Cells
    exponential: bool
    """Whether the cells hold relativities."""

    def effect(self, cell: str | None = None) -> str:
        """The effect in one of the cells, or in the only one."""
        cell = cell or self.cells.range
        return f"LN({cell})" if self.exponential else cell


class TermCells(NamedTuple):
    """Where the workbook holds a term."""

    title: str
    levels: list[Cells]
    columns: list[Stored]
    """Empty for a curve that has no coefficient."""
    absent: list[Stored]
    """For each column, the effect of a level that is not listed; empty if it has no price."""
    points: dict[tuple[str, int], Stored]
    """By number and curve, the values between which it is interpolated."""
    group: Cells | None = None
    flagged: Cells | None = None


class Line(NamedTuple):
    """What the calculator shows in one row, as formulas."""

    title: str
    value: str
    level: str = '""'
    group: str = '""'
    note: str = '""'
    style: str = "general"


def base_title(predictor: NamedPart) -> str:
    """What a predictor's intercept is called."""
    member = predictor.member
    mean = "Multiplier of the perils" if member.model.perils else member.model.link.base_name
    return member.titled(
        {"zero": "Base odds of no claim", "scale": "Scale"}.get(predictor.role, mean)
    )


class Working(SheetCells):
    """The steps from a quote's cells to its price, and the lines that explain it."""

    def __init__(self, model: Model, lists: Sheet) -> None:
        super().__init__(model, inputs(model), lists)
        self.model = model
        self.lines: list[Line] = []
        self._notes: list[str] = []
        self._points: dict[tuple[str, int], Stored] = {}
        self._covers: list[str] = []

    def price(
        self, held: dict[str, Stored], tables: dict[tuple[str, int], TermCells]
    ) -> tuple[str, str]:
        """The formulas of the price and of the message.

        `held` has the intercepts and the premium rules by name, and `tables` has each term by its
        predictor's name and its position.
        """
        values = {name: stored.effect() for name, stored in held.items()}
        for predictor in predictors(self.model):
            self.enter(predictor.member.model)
            path = predictor.member.path
            covers = (Member(self.model, path[:n]).name("cover") for n in range(1, len(path) + 1))
            self._covers = [values[name] for name in covers if name in values]
            if predictor.is_rating:
                shares = self._rating(predictor, held[predictor.name], tables)
            else:
                shares = self._condition(predictor)
            values[predictor.name] = self.step(" + ".join(shares), f"predictor: {predictor.name}")
        result = self.step(price(self, Member(self.model), values), "rate or error")
        notes = " & ".join(self._notes) or '""'
        message = f'IF(ISERROR({result}), "{NO_PRICE}. ", "") & {notes}'
        return f'IFERROR({result}, "{NO_PRICE}")', message

    def subtotal(self, value: str, title: str) -> str:
        value = self.step(value, title)
        self.lines.append(Line(title, f'IFERROR({value}, "")', style="bold"))
        return value

    def basis_value(self, number: Numeric, index: int) -> str:
        if not (number.basis and (points := self._points.get((number.name, index)))):
            return super().basis_value(number, index)
        piece, distance = self.piece(number.basis, self.value(number.expression))
        breaks = self.listed("points of a curve", number.basis.breaks).range
        low, high = (points.effect(f"INDEX({points.cells.range}, {piece} + {n})") for n in (0, 1))
        width = f"(INDEX({breaks}, {piece} + 1) - INDEX({breaks}, {piece}))"
        return self.step(f"{low} + ({high} - {low}) * {distance} / {width}", number.name)

    def _rating(
        self, predictor: NamedPart, base: Stored, tables: dict[tuple[str, int], TermCells]
    ) -> list[str]:
        additive = is_additive(predictor.member.model, predictor.part)
        self.lines.append(Line(base_title(predictor), base.cells.range, style="bold"))
        shares = [base.effect()]
        for at, term in enumerate(predictor.part.terms):
            shares.append(self._term(term, tables[predictor.name, at], additive))
        for offset in predictor.part.offsets:
            title = predictor.member.titled(f"offset({offset})")
            shares.append(self.step(f"({self.value(offset)})", title))
            self._show(Line(title, shares[-1]), additive)
        return shares

    def _condition(self, predictor: NamedPart) -> list[str]:
        """A cover, a current premium, or the check that the data can estimate a quote."""
        part, model, self._points = predictor.part, predictor.member.model, {}
        if predictor.role != "check":
            value = self.value(part.offsets[0])
            note = f'IF({value} < 0, "it is negative", "")' if predictor.role == "current" else '""'
            self._show(Line(predictor.title, value, note=note), additive=True)
            return [value]
        shares = [self.constant(part.intercept)]
        for term in part.terms:
            effects = [self.constant(column.effects[0]) for column in term.columns]
            if term.factors:
                levels = [
                    self.level(self.factors[name], multi_level=False) for name in term.factors
                ]
                keys = [self.listed(*pair) for pair in zip(term.factors, term.levels, strict=True)]
                row = self._row(keys, levels, predictor.name)
                cells = (self.listed(predictor.name, column.effects) for column in term.columns)
                effects = [
                    f"IF({row} = 0, {self.constant(column.absent)}, {stored.at(row)})"
                    for stored, column in zip(cells, term.columns, strict=True)
                ]
            shares.append(self.step(self.term_effect(term, effects)))
        shift = self.step(" + ".join(shares))
        [tolerance] = {each.tolerance for each in model.aliasing if each.shift is part}
        message = '"The data cannot estimate this combination of values. "'
        if column := limit_checked(part):
            message = self.text(f"{column} is outside the tariff's limits. ")
        beyond = f"IFERROR(ABS({shift}) > {self.constant(tolerance)}, FALSE)"
        self._note(f'IF({beyond}, {message}, "")', predictor.name)
        return [shift]

    def _row(self, keys: list[Cells], levels: list[str], title: str) -> str:
        pairs = zip(keys, levels, strict=True)
        matches = " * ".join(f"EXACT({cells.range}, {level})" for cells, level in pairs)
        return self.step(row_where(matches, keys[0]), f"row of {title}")

    def _term(self, term: Term, table: TermCells, additive: bool) -> str:
        self._points = table.points
        multi_level = term.credibility is not None
        levels = [self.level(self.factors[n], multi_level=multi_level) for n in term.factors]
        if not levels:
            effects = [column.effect() for column in table.columns] or [self.constant(1)]
            effect = self.step(f"({self.term_effect(term, effects)})", table.title)
            self._show(Line(table.title, effect), additive)
            return effect
        row = self._row(table.levels, levels, table.title)
        absent = [stored.effect() for stored in table.absent] or ["NA()"] * len(table.columns)
        effects = [
            self.step(f"IF({row} = 0, {otherwise}, {column.effect(column.cells.at(row))})")
            for column, otherwise in zip(table.columns, absent, strict=True)
        ]
        effect = self.step(f"({self.term_effect(term, effects)})", table.title)
        shown = ' & " / " & '.join(levels)
        new = '" is not in the tariff"'
        if term.credibility:
            fallback = "its parent's" if term.credibility.parent else "the average"
            new = f'" is new, and takes {fallback} rate"'
        known = '""'
        if table.flagged and not term.credibility:
            known = f'IF(LEN({table.flagged.at(row)}) > 0, {shown} & " has no finite estimate", "")'
        note = f"IF({row} = 0, {shown} & {new}, {known})"
        group = f'IF({row} = 0, "", {table.group.at(row)})' if table.group else '""'
        self._show(Line(table.title, effect, shown, group, note), additive)
        return effect

    def _show(self, line: Line, additive: bool) -> None:
        """Add a line whose value is an effect, and whose formulas may give errors."""
        title, effect = line.title, line.value
        note = self.step(f"IFERROR({line.note}, {_UNDEFINED})", f"level of {title}")
        note = self.step(f'IF(AND({note} = "", ISERROR({effect})), {_UNDEFINED}, {note})')
        note = self._note(f'IF({note} = "", "", {self.text(title)} & ": " & {note} & ". ")', title)
        shown = (effect if additive else f"EXP({effect})", line.level, line.group)
        value, level, group = (f'IFERROR({formula}, "")' for formula in shown)
        self.lines.append(Line(title, value, level, group, note))

    def _note(self, note: str, title: str) -> str:
        """Add to the message, unless the quote does not cover the peril."""
        for cover in self._covers:
            note = f'IF(IFERROR({cover} = 0, FALSE), "", {note})'
        self._notes.append(self.step(note, f"note on {title}"))
        return self._notes[-1]
