"""The cells of one sheet of an Excel or OpenDocument workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from glmcred._messages import listing, suggestion
from glmcred.errors import DataError
from glmcred.io.sources import ZIP, both_spellings

Rows = list[list[Any]]

_PADDING = re.compile("0{2,}")
_REFERENCE = re.compile("([A-Z]+)([0-9]+)")


def read_sheet(content: bytes, name: str, sheet: str | int | None) -> tuple[str, Rows]:
    """The sheet's name and its cells from A1 on, with "" where empty."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        title = (
            _only_table(book, name) if sheet is None else named_sheet(book.sheet_names, sheet, name)
        )
        rows: Rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        if content.startswith(ZIP):
            for row, column, digits in _padded_cells(zipfile.ZipFile(io.BytesIO(content)), title):
                value = rows[row][column]
                if isinstance(value, int | float) and value >= 0 and value % 1 == 0:
                    rows[row][column] = f"{int(value):0{digits}}"
    except (CalamineError, ElementTree.ParseError, zipfile.BadZipFile, LookupError) as error:
        raise DataError(
            f"{name} cannot be read as a workbook: it is damaged, protected by a password or "
            f"another kind of file ({error})."
        ) from error
    return title, rows


def named_sheet(titles: list[str], sheet: str | int, name: str) -> str:
    """The title that a name in any case, or a number from 1, stands for."""
    wanted = str(sheet).strip().casefold()
    for title in titles:
        if isinstance(sheet, str) and title.strip().casefold() == wanted:
            return title
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise DataError(
        f"{name} has no sheet {sheet!r}.{suggestion(str(sheet), titles)} Its sheets, counted "
        f"from 1, are: {listing(map(repr, titles), 20)}."
    )


def _only_table(book: Any, name: str) -> str:
    """The one visible sheet with a table on it. A cover or a page of notes is no table."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    titles: list[str] = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    if len(titles) > 1:
        sheets = (book.get_sheet_by_name(title) for title in titles)
        sizes = {sheet.name: min(sheet.height, sheet.width) for sheet in sheets}
        titles = [t for t in titles if sizes[t] > 1] or [t for t in titles if sizes[t] > 0]
    if len(titles) > 1:
        raise DataError(
            f"{name} has data on several sheets: {listing(map(repr, titles), 20)}. Choose one, "
            f"as in {both_spellings('sheet', titles[0])}."
        )
    if not titles:
        raise DataError(f"{name} is empty.")
    return titles[0]


def _padded_cells(archive: zipfile.ZipFile, title: str) -> Iterator[tuple[int, int, int]]:
    """The row, column and digits of each xlsx cell with a format such as 00000.

    Excel stores the postcode 01001 as the number 1001 with such a format, which calamine ignores.
    """
    if not {"xl/styles.xml", "xl/workbook.xml"} <= set(archive.namelist()):
        return
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = {
        entry.get("numFmtId"): len(entry.attrib["formatCode"])
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        if _PADDING.fullmatch(entry.get("formatCode", ""))
    }
    digits = {
        str(at): formats[style.get("numFmtId")]
        for at, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if style.get("numFmtId") in formats
    }
    if not digits:
        return
    for _, element in ElementTree.iterparse(archive.open(_sheet_path(archive, title))):
        if element.tag.endswith("}row"):
            for cell in element:
                place = _REFERENCE.fullmatch(cell.get("r", ""))
                if place and cell.get("s") in digits and cell.findtext("{*}v"):
                    column = sum(26**at * (ord(c) - 64) for at, c in enumerate(place[1][::-1]))
                    yield int(place[2]) - 1, column - 1, digits[cell.attrib["s"]]
            element.clear()


def _sheet_path(archive: zipfile.ZipFile, title: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    attributes = {sheet.get("name"): sheet.attrib for sheet in sheets}[title]
    key = {name.rpartition("}")[2]: value for name, value in attributes.items()}["id"]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {link.get("Id"): link.attrib["Target"] for link in links}[key]
    return target[1:] if target.startswith("/") else f"xl/{target}"
