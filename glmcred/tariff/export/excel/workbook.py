"""A tariff as an Excel workbook, whose live formulas price quotes from its own tables."""

from __future__ import annotations

from typing import Any

import xlsxwriter
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import xl_rowcol_to_cell as address

from glmcred._files import PathLike, replacing
from glmcred.errors import TariffError
from glmcred.tariff.export.excel.cells import place
from glmcred.tariff.export.excel.example import example_of
from glmcred.tariff.export.excel.formulas import TermCells, Working
from glmcred.tariff.export.excel.overview import write_overview
from glmcred.tariff.export.excel.rating_sheets import TermSheet, write_reading_table
from glmcred.tariff.export.excel.record import RECORD_COLUMN, record_cells
from glmcred.tariff.export.excel.writer import Book, Sheet
from glmcred.tariff.export.pricing import members, predictors
from glmcred.tariff.export.rating import prepared, readable_tables
from glmcred.tariff.model import Model

_FRONT = {
    "Calculator": "Prices one quote, and shows each relativity.",
    "Batch": "Prices a quote in each row.",
}
_BACK = {
    "Lists": "The levels, edges and merged values that the formulas consult.",
    "Working": "The calculator's steps.",
}
_TOP = 3
"""The row of each sheet's first headers."""
_LONGEST_DROP_DOWN = 2_000


def write_workbook(model: Model, path: PathLike, *, batch_rows: int = 200) -> None:
    """Write an overview, a calculator, `batch_rows` rows for quotes and a sheet for each term."""
    if isinstance(batch_rows, bool) or not isinstance(batch_rows, int) or batch_rows < 1:
        raise TariffError(f"batch_rows is {batch_rows!r}; it must be a whole number above 0.")
    with replacing(path) as scratch:
        workbook = xlsxwriter.Workbook(scratch)
        filled(workbook, model, batch_rows)
        try:
            workbook.close()
        except FileCreateError as error:
            raise error.args[0] from None


def filled(workbook: Any, original: Model, batch_rows: int) -> Book:
    """Write every sheet into an empty workbook of XlsxWriter."""
    book, model = Book(workbook, ["Overview", *_FRONT, *_BACK]), prepared(original)
    overview, calculator, batch = map(book.sheet, ["Overview", *_FRONT])
    contents = dict(_FRONT)
    tables = _write_terms(book, model, contents)
    for member in members(original):
        for title, frame in readable_tables(member.model):
            sheet = book.sheet(book.sheet_name(member.titled(title), member.title))
            write_reading_table(sheet, member.titled(title), frame)
            contents[sheet.name] = f"{member.titled(title)}, for reading."
    lists, steps = map(book.sheet, _BACK)
    for sheet in (lists, steps):
        sheet.heading(sheet.name, _BACK[sheet.name])
    lists.worksheet.set_column(0, 255, 28)
    steps.worksheet.set_column(0, 1, 28)
    steps.worksheet.set_column(RECORD_COLUMN, RECORD_COLUMN, None, None, {"hidden": True})
    working = Working(model, lists)
    price = working.price(write_overview(overview, model, contents | _BACK), tables)
    _write_calculator(calculator, steps, working, price)
    _write_batch(batch, working, price, batch_rows)
    for row, text in enumerate(record_cells(original)):
        steps.put(row, RECORD_COLUMN, text, "text")
    return book


def _write_terms(
    book: Book, model: Model, contents: dict[str, str]
) -> dict[tuple[str, int], TermCells]:
    tables = {}
    for predictor in predictors(model):
        member = predictor.member
        for at, term in enumerate(predictor.part.terms if predictor.is_rating else ()):
            title = member.titled("zero part, " * (predictor.role == "zero") + term.name)
            sheet = book.sheet(book.sheet_name(title, member.title))
            tables[predictor.name, at] = TermSheet(sheet, predictor, at, title).write()
            contents[sheet.name] = f"The table of {title}."
    return tables


def _write_calculator(sheet: Sheet, steps: Sheet, working: Working, price: tuple[str, str]) -> None:
    model, count, first = working.model, len(working.inputs), _TOP + 4
    example = example_of(working)

    def cell(number: int) -> str:
        if number < count:
            return f"{sheet.name}!$B${first + number + 1}"
        return f"{steps.name}!$B${_TOP + number - count + 2}"

    def live(formula: str) -> str:
        inputs_ = f"{cell(0)}:$B${first + count}" if count else ""
        return _unless_empty(place(formula, cell), inputs_)

    sheet.heading("Calculator", "Fill in the yellow cells. Levels are case-sensitive.")
    sheet.worksheet.set_column(0, 1, 34)
    sheet.worksheet.set_column(2, 3, 14)
    sheet.worksheet.set_column(4, 4, 70)
    sheet.put(_TOP, 0, "Premium" if model.premium or model.renewal else "Rate", "bold")
    sheet.formula(_TOP, 1, live(price[0]), "rate", example.rate)
    sheet.formula(_TOP + 1, 0, live(price[1]), "message")
    sheet.table(first - 1, [("Quote", list(working.inputs), "general"), ("Value", [], "text")])
    for row, name in enumerate(working.inputs, first):
        sheet.put(row, 1, example.quote.get(name, ""), _offer(sheet, working, name, row, 1, 1))
        sheet.free.add((row, 1))

    row = first + count + 1
    shown = "Effect" if model.link.additive else "Relativity"
    sheet.table(row, [(h, [], "text") for h in ("Term", "Level", shown, "Rating group", "Note")])
    for line, values in zip(working.lines, example.lines, strict=True):
        sheet.put(row := row + 1, 0, line.title, line.style)
        formulas = (line.level, line.value, line.group, line.note)
        styles = ("general", "ratio", "general", "message")
        for column, written in enumerate(zip(formulas, styles, [*values, ""], strict=True), 1):
            sheet.formula(row, column, live(written[0]), *written[1:])

    titles = [title for _, title in working.steps.values()]
    steps.table(_TOP, [("Step", titles, "general"), ("Value", [], "general")])
    for row, formula in enumerate(working.steps, _TOP + 1):
        steps.formula(row, 1, live(formula), "working")


def _write_batch(sheet: Sheet, working: Working, price: tuple[str, str], rows: int) -> None:
    count = len(working.inputs)
    remark = "Paste quotes as values into the yellow cells. For more, copy a whole row down."
    sheet.heading("Batch", remark)
    titles = [*working.inputs, "rate", "message", *(title for _, title in working.steps.values())]
    sheet.table(_TOP, [(title, [], "text") for title in titles])
    sheet.worksheet.freeze_panes(_TOP + 1, 0)
    sheet.worksheet.set_column(0, count, 16)
    sheet.worksheet.set_column(count + 1, count + 1, 70)
    sheet.worksheet.set_column(count + 2, len(titles) - 1, 16, None, {"level": 1, "hidden": True})
    styles = [_offer(sheet, working, n, _TOP + 1, at, rows) for at, n in enumerate(working.inputs)]
    formulas = [(price[0], "rate"), (price[1], "message"), *((f, "working") for f in working.steps)]
    for row in range(_TOP + 1, _TOP + 1 + (rows if count else 0)):
        cells = [address(row, at) for at in range(len(titles)) if not count <= at < count + 2]
        for column, style in enumerate(styles):
            sheet.put(row, column, "", style)
        for column, (formula, style) in enumerate(formulas, count):
            text = _unless_empty(
                place(formula, cells.__getitem__), f"{cells[0]}:{cells[count - 1]}"
            )
            sheet.formula(row, column, text, style)


def _unless_empty(formula: str, cells: str) -> str:
    # This also makes each step depend on every input, so that none is ever left stale.
    return f'IF(COUNTA({cells}) = 0, "", {formula})' if cells else formula


def _offer(sheet: Sheet, working: Working, name: str, row: int, column: int, rows: int) -> str:
    """Give an input's cells a drop-down of its levels, and return their style."""
    levels = working.needed[name].levels
    if 0 < len(levels) <= _LONGEST_DROP_DOWN:
        # Any value may be typed: the message says what becomes of it.
        rule = {"validate": "list", "source": f"={working.listed(name, levels).range}"}
        sheet.worksheet.data_validation(
            row, column, row + rows - 1, column, rule | {"show_error": False}
        )
    return (
        "level input"
        if levels
        else "date input"
        if working.needed[name].is_date
        else "number input"
    )
