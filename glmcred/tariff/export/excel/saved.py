"""The cells of a workbook as a spreadsheet program saved it."""

from __future__ import annotations

import posixpath
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook
from xlsxwriter.utility import xl_cell_to_rowcol

from glmcred._files import PathLike
from glmcred.errors import TariffError

Place = tuple[int, int]
"""A row and a column, from 0."""


class SavedWorkbook:
    """An .xlsx file that is open for reading."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        try:
            with self.path.open("rb") as file:
                self._book = CalamineWorkbook.from_filelike(file)
        except OSError as error:
            raise TariffError(f"{path} cannot be read: {error.strerror or error}.") from None
        except CalamineError as error:
            raise TariffError(f"{path} is damaged, or is not a workbook: {error}.") from None
        self.names: list[str] = self._book.sheet_names

    def values(self, sheet: str) -> dict[Place, Any]:
        """Each cell that is not empty. A formula gives the result that was saved with it."""
        try:
            stored = self._book.get_sheet_by_name(sheet)
        except CalamineError as error:
            raise TariffError(f"The sheet {sheet!r} of {self.path} is damaged: {error}.") from None
        top, left = stored.start or (0, 0)
        return {
            (row, column): value
            for row, cells in enumerate(stored.to_python(), top)
            for column, value in enumerate(cells, left)
            if value != ""
        }

    def formulas(self, sheet: str) -> dict[Place, str]:
        """Each cell that holds a formula. One that shares a neighbour's has no text."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                cells = ElementTree.fromstring(archive.read(_part_of(archive, sheet)))
        except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
            raise TariffError(f"Save {self.path} as an Excel workbook, ending in .xlsx.") from None
        return {
            xl_cell_to_rowcol(cell.get("r", "")): formula.text or ""
            for cell in cells.iterfind(".//{*}c")
            if (formula := cell.find("{*}f")) is not None
        }


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    """The file in a workbook's archive that holds a sheet."""
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{name}"))
        for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    listed = {each.get("name"): each.attrib for each in book.iterfind(".//{*}sheet")}[sheet]
    [key] = (value for name, value in listed.items() if name.endswith("}id"))
    target = {link.get("Id"): link.get("Target", "") for link in links}[key]
    return posixpath.join("/xl", target).lstrip("/")


def arithmetic_of(formula: str) -> list[str]:
    """A formula's operators and numbers, which is what every program saves unchanged."""
    bare = re.sub(r'"[^"]*"|\'[^\']*\'', " ", formula)
    found = re.findall(r"[^\W\d][\w.$]*|\$[\w$]+|(\d[\d.]*(?:[eE][-+]?\d+)?|[-+*/^&<>=])", bare)
    return [f"{float(token):.10g}" if token[0].isdigit() else token for token in found if token]
