"""The one reader of files, behind every command and every function that takes a path."""

import logging
import re
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Bools, Ints
from glmcred._files import PathLike
from glmcred._messages import quietly
from glmcred.errors import DataError
from glmcred.io import delimited
from glmcred.io.data import Keep
from glmcred.io.decoding import as_utf8, check_encoding
from glmcred.io.grid import Grid, Spare, infer_notation
from glmcred.io.header import (
    HEAD,
    drop_filler,
    drop_footnotes,
    drop_margins,
    find_header,
    note_title,
)
from glmcred.io.parquet_folder import ParquetFolder, parquet_path
from glmcred.io.sources import ZIP, load
from glmcred.io.totals import drop_totals
from glmcred.io.typed_files import read_typed, typed_format
from glmcred.io.workbook import read_sheet
from glmcred.table.frames import factorize
from glmcred.table.levels import label
from glmcred.table.notation import Notation
from glmcred.table.origin import Origin
from glmcred.table.reading import Mark
from glmcred.table.table import Table, from_arrays

__all__ = ["read"]

logger = logging.getLogger(__name__)

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_NOT_TABLES = {
    "JSON": rb'\s*(\[\s*)?\{\s*"',
    "HTML or XML": rb"(?i)\s*<(\?xml|!doctype|html|table)",
    "PDF": rb"%PDF-",
    "a Git LFS pointer": rb"version https://git-lfs",
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
# Where the comma is the decimal mark, cells are separated by semicolons.
_EXPECTED_MARKS: dict[str, Mark] = {",": ".", ";": ","}
_THOUSANDS_NAMES = {"space": " ", "\xa0": " ", "\u202f": " ", "’": "'", "none": ""}


def read(
    source: PathLike | IO[bytes] | IO[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    day_first: bool | None = None,
) -> Table:
    """Read a CSV, TSV, Excel, Parquet, Feather, SAS or Stata file, compressed or not.

    Every function that takes data also takes a path, so call this only to give an option or to
    see what was read. An option that is left out is worked out from the content. Where the
    content allows two readings, the reader stops or warns, and names the option that settles it.

    Args:
        source: A path, an open file, or "-" for standard input. A path may be that of a folder
            of Parquet files.
        encoding: The text's encoding, such as "windows-1252" or "gb18030".
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        thousands: The separator of thousands: ",", ".", " ", "'", or "" for none.
        sheet: The sheet of a workbook, or the data set of a SAS transport file, by name or by
            number counted from 1.
        header: The line that holds the columns' names, counted from 1.
        day_first: Whether the date 01/02/2024 is 1 February (True) or 2 January (False).

    Returns:
        A table that goes wherever a frame does. Its `notes` say what was decided.

    Raises:
        DataError: If the file is absent, damaged or not a table.

    Examples:
        >>> import io, glmcred
        >>> text = "Motor book\\n\\npostcode;amount\\n01001;1.618,25 €\\n75001;0 €\\n"
        >>> glmcred.read(io.StringIO(text)).head()
          postcode   amount
        0    01001  1618.25
        1    75001     0.00
    """
    return read_keeping(
        source,
        None,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        sheet=sheet,
        header=header,
        day_first=day_first,
    )


def read_keeping(
    source: PathLike | IO[bytes] | IO[str],
    keep: Keep | None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    day_first: bool | None = None,
) -> Table:
    """`read`, but `keep` may save rows that would be left out as totals or footnotes."""
    notation = _given_notation(decimal, thousands)
    delimiter = _given_delimiter(delimiter)
    encoding = None if encoding is None else check_encoding(encoding)
    if header is not None and (type(header) is not int or header < 1):
        raise DataError(f"header is {header!r}; it must be the header's line, counted from 1.")

    if (folder := parquet_path(source)) and folder.is_dir():
        if sheet is not None:
            raise DataError(f"sheet is {sheet!r}, but {folder.name} is not a workbook.")
        return ParquetFolder(folder).table().with_date_order(day_first)
    name, content = load(source)
    if isinstance(content, str):
        content, encoding = content.encode(errors="surrogateescape"), "utf-8"
    form = typed_format(content)
    if content.startswith((ZIP, _OLD_EXCEL)):
        table = _read_workbook(content, name, sheet, header, notation, keep)
    elif sheet is not None and form != "SAS transport":
        raise DataError(f"sheet is {sheet!r}, but {name} is not a workbook.")
    elif form:
        table = read_typed(content, name, form, encoding, sheet)
    else:
        table = _read_text(content, name, encoding, delimiter, header, notation, keep)
    for note in table.notes:
        logger.info("%s: %s", name, note)
    return table.with_date_order(day_first)


def _sparing(keep: Keep | None, notation: Notation) -> Spare:
    """Ask `keep` about each row alone, so that one which cannot be read decides for no other."""

    def spared(grid: Grid, row: int) -> bool:
        cells = [column[row : row + 1] for column in grid.columns]
        table = from_arrays(grid.names, cells, grid.origin.take(np.array([row])), notation=notation)
        try:
            with quietly():
                return keep is not None and bool(keep(table)[0])
        except DataError:
            return False

    def spare(grid: Grid, rows: Ints) -> Bools:
        return np.array([keep is not None and spared(grid, row) for row in rows.tolist()], bool)

    return spare


def _given_notation(decimal: Any, thousands: str | None) -> Notation:
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal is {decimal!r}; it must be "." or ",".')
    if isinstance(thousands, str):
        thousands = _THOUSANDS_NAMES.get(thousands, thousands)
    if thousands not in (None, "", ".", ",", " ", "'"):
        raise DataError(f'thousands is {thousands!r}; it must be ",", ".", " ", "\'" or "".')
    if decimal is not None and decimal == thousands:
        raise DataError(f"decimal and thousands are both {decimal!r}; they must differ.")
    decimal = decimal or {".": ",", ",": "."}.get(thousands or "")
    return Notation(decimal, thousands)


def _given_delimiter(delimiter: str | None) -> str | None:
    if delimiter is None:
        return None
    character = _DELIMITER_NAMES.get(str(delimiter).lower(), str(delimiter))
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
        raise DataError(f'delimiter is {delimiter!r}; it must be one ASCII character, or "tab".')
    return character


def _read_text(
    content: bytes,
    name: str,
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
    notation: Notation,
    keep: Keep | None,
) -> Table:
    for form, mark in _NOT_TABLES.items():
        if re.match(mark, content):
            raise DataError(f"{name} is {form}, not a table. Save it as CSV, xlsx or Parquet.")
    notes: list[str] = []
    text = delimited.split(as_utf8(content, encoding, name, notes), name, delimiter, header, notes)
    alone = len(text.grid.names) == 1
    expected = None if alone else _EXPECTED_MARKS.get(text.delimiter)
    notation = replace(
        notation, expected=expected, point_is_usual=expected == ".", one_column=alone
    )
    grid, _ = drop_margins(text.grid)
    grid = drop_footnotes(drop_filler(grid, notes), notes, _sparing(keep, notation))
    notation = infer_notation(grid.columns, notation)
    if notation.seen == ",":
        notes.append("Numbers have a decimal comma.")
    grid = drop_totals(grid, notation, notes, _sparing(keep, notation))
    text.check_rows(grid)
    grid, _ = drop_margins(grid)  # one may have held only the word "Total"
    return from_arrays(grid.names, grid.columns, grid.origin, notation=notation, notes=notes)


def _read_workbook(
    content: bytes,
    name: str,
    sheet: str | int | None,
    header: int | None,
    notation: Notation,
    keep: Keep | None,
) -> Table:
    title, rows = read_sheet(content, name, sheet)
    notes = [f"Read the sheet {title!r}."]
    if header is None:
        head = [[label(cell) for cell in row] for row in rows[:HEAD]]
        header = 1 + find_header(head, f"Sheet {title!r} of {name}")
    elif header > len(rows) or not any(map(label, rows[header - 1])):
        raise DataError(f"header is {header}, but row {header} of {name} is empty or absent.")
    note_title(header - 1, "row", notes)
    names = [cell if isinstance(cell, str) else label(cell) for cell in rows[header - 1]]
    cells = np.array(rows[header:], dtype=object).reshape(-1, len(names))
    cells[cells == ""] = None

    # Cells stored as numbers say nothing of how those stored as text are written.
    texts = [_as_text(column, None) for column in cells.T]
    notation = infer_notation(texts, replace(notation, point_is_usual=False))
    origin = Origin(pd.RangeIndex(header + 1, len(rows) + 1), "row", name)
    grid = Grid(names, [_as_text(column, notation.mark or ".") for column in cells.T], origin)
    grid, kept = drop_margins(grid)
    as_text = replace(notation, seen=notation.mark or ".")
    grid = drop_footnotes(drop_filler(grid, notes), notes, _sparing(keep, as_text))
    grid = drop_totals(grid, as_text, notes, _sparing(keep, as_text))
    grid, still_kept = drop_margins(grid)
    positions = grid.origin.names.to_numpy() - header - 1
    arrays = [cells[positions, kept[at]] for at in still_kept]
    return from_arrays(grid.names, arrays, grid.origin, notation=notation, notes=notes)


def _as_text(cells: Any, decimal: str | None) -> Any:
    """A sheet's column as Arrow text; without a decimal mark, only the cells stored as text."""
    codes, values = factorize(cells)
    texts = [
        value if isinstance(value, str) else decimal and label(value).replace(".", decimal)
        for value in values
    ]
    return pa.chunked_array([pa.array(texts, pa.string()).take(pa.array(codes, mask=codes < 0))])
