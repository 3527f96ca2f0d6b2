"""A workbook in which text stays text and every sheet has a valid name."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from xlsxwriter.utility import xl_col_to_name

from glmcred.errors import TariffError
from glmcred.tariff.export.worksheets import COLUMNS, ROWS, write_text

_FORMULA, _SHEET_NAME = 8_192, 31  # Excel's limits, in characters
_INK = "#1F3A5F"
_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": _INK, "text_wrap": True}
_INPUT = {"bg_color": "#FFF8DC", "border": 1, "border_color": "#D0C8A0"}
_LIVE = {"font_color": "#0000FF"}
"""Modellers colour the numbers that formulas depend on blue."""
_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 14, "font_color": _INK},
    "header": _HEADER,
    "number header": _HEADER | {"align": "right"},
    "bold": {"bold": True, "valign": "top"},
    "remark": {"italic": True, "font_color": "#595959"},
    "paragraph": {"text_wrap": True, "valign": "top", "align": "left"},
    "text": {"num_format": "@"},
    "general": {},
    "ratio": {"num_format": "0.0000"},
    "live general": _LIVE,
    "live ratio": _LIVE | {"num_format": "0.0000"},
    "live figure": _LIVE | {"align": "left"},
    "volume": {"num_format": "#,##0.0"},
    "rate": {"bold": True, "num_format": "#,##0.00####", "align": "right"},
    "level input": _INPUT | {"num_format": "@"},
    "number input": _INPUT | {"align": "left"},
    "date input": _INPUT | {"align": "left", "num_format": "yyyy-mm-dd"},
    "message": {"font_color": "#B00020"},
    "working": {"font_color": "#808080"},
}


class Cells(NamedTuple):
    """Part of a column of a sheet."""

    sheet: str
    column: int
    first: int
    size: int = 1

    @property
    def range(self) -> str:
        """The absolute address."""
        letter = xl_col_to_name(self.column)
        last = f":${letter}${self.first + self.size}" if self.size > 1 else ""
        return f"'{self.sheet}'!${letter}${self.first + 1}{last}"

    def at(self, row: str) -> str:
        """The cell in the row of the sheet that has this number."""
        letter = xl_col_to_name(self.column)
        return f"INDEX('{self.sheet}'!${letter}:${letter}, {row})"


class Editable(NamedTuple):
    """A cell whose number the prices follow, and which is therefore read back."""

    what: str
    path: tuple[str | int, ...]
    """Where its value is in the tariff's records."""
    exponential: bool
    """Whether the cell holds the exponential of that value."""


class Keyed(NamedTuple):
    """Rows that a reader may sort, since their first columns name them."""

    first: int
    size: int
    keys: int


class Book:
    """The sheets of a workbook."""

    def __init__(self, workbook: Any, reserved: Iterable[str] = ()) -> None:
        self.workbook = workbook
        self.styles = {name: workbook.add_format(style) for name, style in _STYLES.items()}
        self.taken = {name.casefold() for name in ("History", *reserved)}
        self.sheets: list[Sheet] = []

    def sheet_name(self, wanted: str, peril: str = "") -> str:
        """A new name like `wanted`, of characters that are safe in a name and in a formula."""
        if peril:
            wanted = f"{peril.replace(':', '')[:12]} - {wanted.removeprefix(f'{peril}:')}"
        words = re.sub(r"[^\w×.-]|[^\0-\uffff]", " ", wanted.replace(":", " × ")).split()
        stem = " ".join(words) or "term"
        name, number = stem[:_SHEET_NAME].strip(), 1
        while name.casefold() in self.taken:
            suffix = f" {(number := number + 1)}"
            name = stem[: _SHEET_NAME - len(suffix)].strip() + suffix
        self.taken.add(name.casefold())
        return name

    def sheet(self, name: str) -> Sheet:
        """Add a sheet."""
        self.sheets.append(Sheet(self.workbook.add_worksheet(name), self.styles))
        return self.sheets[-1]


class Sheet:
    """A sheet, which remembers what was written so that an edited copy can be compared with it."""

    def __init__(self, worksheet: Any, styles: dict[str, Any]) -> None:
        self.worksheet, self.styles, self.name = worksheet, styles, worksheet.get_name()
        worksheet.ignore_errors({"number_stored_as_text": f"A1:XFD{ROWS}"})
        self.values: dict[tuple[int, int], str | float] = {}
        self.formulas: dict[tuple[int, int], str] = {}
        self.editable: dict[tuple[int, int], Editable] = {}
        self.free: set[tuple[int, int]] = set()
        """The cells that say nothing of the tariff's tables, such as those of a quote."""
        self.keyed: Keyed | None = None

    def heading(self, title: str, remark: str) -> None:
        """Write the first two rows."""
        self.worksheet.hide_gridlines(2)
        self.put(0, 0, title, "title")
        self.put(1, 0, remark, "remark")

    def put(self, row: int, column: int, value: Any, style: str = "general") -> Cells:
        """Write a text as text, whatever it looks like, or a number. NaN leaves a blank."""
        self._check(row, column)
        look = self.styles[style]
        if not isinstance(value, str) and (value is None or not math.isfinite(value)):
            value = ""
        if value != "":
            self.values[row, column] = value
        if not isinstance(value, str):
            self.worksheet.write_number(row, column, value, look)
        else:
            write_text(self.worksheet, row, column, value, look)
        return Cells(self.name, column, row)

    def link(self, row: int, column: int, sheet: str) -> None:
        """Write a link to another sheet."""
        self.values[row, column] = sheet
        self.worksheet.write_url(row, column, f"internal:'{sheet}'!A1", string=sheet)

    def formula(self, row: int, column: int, text: str, style: str, value: Any = "") -> None:
        """`value` is what a viewer shows if it does not calculate."""
        self._check(row, column)
        if len(text) > _FORMULA:
            raise TariffError("The tariff has too many terms for a workbook. Export SQL or CSV.")
        self.formulas[row, column] = text
        self.worksheet.write_formula(row, column, f"={text}", self.styles[style], value)

    def table(
        self, row: int, columns: Iterable[tuple[str, Sequence[Any], str]], start: int = 0
    ) -> list[Cells]:
        """Write columns, each a header, values and a style, with the headers in this row."""
        stored = []
        for column, (header, values, style) in enumerate(columns, start):
            numeric = len(values) and isinstance(values[0], int | float)
            self.put(row, column, header, "number header" if numeric else "header")
            for at, value in enumerate(values, row + 1):
                self.put(at, column, value, style)
            stored.append(Cells(self.name, column, row + 1, len(values)))
        return stored

    def _check(self, row: int, column: int) -> None:
        if row >= ROWS or column >= COLUMNS:
            raise TariffError(
                f"The sheet {self.name!r} needs more than a workbook's {ROWS:,} rows or "
                f"{COLUMNS:,} columns. Export SQL or CSV."
            )
