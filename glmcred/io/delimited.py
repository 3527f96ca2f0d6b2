"""Splitting CSV and its kin into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from glmcred._messages import counted
from glmcred.errors import DataError
from glmcred.io.grid import Grid
from glmcred.io.header import HEAD, find_header, note_title
from glmcred.io.sources import both_spellings
from glmcred.table.origin import Origin

# On a tie the first wins: commas occur inside cells far more often than the others do.
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(rb'"?sep=(.)"?[ \t,;]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line
_BATCH = 50_000
_FOOT = 8_192  # bytes


@dataclass(frozen=True)
class Delimited:
    """A file's cells, and the rows with too few: they are an error unless they are not data."""

    grid: Grid
    delimiter: str
    short: dict[int, int]  # cells, by line

    def check_rows(self, kept: Grid) -> None:
        lines = kept.origin.names
        if not self.short:
            return
        rows = np.flatnonzero(lines.isin(list(self.short)))
        if len(rows):
            cells = self.short[lines[rows[0]]]
            raise _ragged(kept.origin.describe(rows), cells, len(kept.names), self.delimiter)


def split(
    content: bytes, name: str, delimiter: str | None, header: int | None, notes: list[str]
) -> Delimited:
    """Find the delimiter and header of UTF-8 text, and split the lines below into cells."""
    content = content.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if declared := _DECLARED.match(content):
        delimiter = delimiter or declared[1].decode()
        content = content[declared.end() :]
    skip = 0 if header is None else header - 1
    head = list(islice(_lines(content), skip + HEAD))
    delimiter = delimiter or _sniff(head[skip:])
    if delimiter != ",":
        notes.append(f"Cells are separated by {delimiter!r}.")

    try:
        records = list(_records(iter(head[skip:]), delimiter, skip, padded=True))
    except csv.Error as error:
        raise DataError(f"{name} cannot be read as a table: {error}.") from error
    if header is None:
        first, last, names = records[find_header([cells for *_, cells in records], name)]
    elif records and any(cell.strip() for cell in records[0][2]):
        first, last, names = records[0]
    else:
        raise DataError(f"header is {header}, but line {header} of {name} is empty or absent.")
    note_title(first - 1, "line", notes)
    if last - first > 5:
        raise _open_quote(first, name)

    start = len("".join(head[:last]).encode())
    padded = delimiter != " " and b' "' in content and f'{delimiter} "'.encode() in content
    # Arrow reads all it can: the whole body, or else all but a foot that may hold notes.
    for end in () if padded else (len(content), _foot(content, start)):
        if (columns := _split_regular(content, start, end, delimiter, len(names))) is not None:
            break
    else:
        end, columns = start, [pa.chunked_array([], pa.string())] * len(names)
    above = last + len(columns[0])
    lines = pd.RangeIndex(last + 1, above + 1)
    short: dict[int, int] = {}
    if end < len(content):
        rest, more, short = _split_irregular(
            memoryview(content)[end:], delimiter, names, above, name, padded
        )
        lines = lines.append(more) if len(lines) else more
        columns = [
            pa.chunked_array(top.chunks + foot.chunks, pa.string())
            for top, foot in zip(columns, rest, strict=True)
        ]
    return Delimited(Grid(names, columns, Origin(lines, "line", name)), delimiter, short)


def _lines(content: Any) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")


def _records(
    lines: Iterator[str], delimiter: str, above: int, *, padded: bool, strict: bool = False
) -> Iterator[tuple[int, int, list[str]]]:
    """Each record's first line, last line and cells."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=strict)
    last = above
    for cells in reader:
        first, last = last + 1, above + reader.line_num
        yield first, last, cells


def _sniff(head: list[str]) -> str:
    """The delimiter that gives the most lines the same number of cells."""

    def agreement(delimiter: str) -> int:
        try:
            rows = [cells for *_, cells in _records(iter(head), delimiter, 0, padded=True)]
        except csv.Error:
            return 0
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return 0
        # Decimal commas can split every line alike, but they leave the header whole.
        named = any(len(cells) > 1 and not re.search("[0-9]$", cells[0]) for cells in rows)
        score = max(widths.values())
        return 2 * score if named else score

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def _foot(content: bytes, start: int) -> int:
    """Where the last lines begin: after the end of one that is not blank."""
    found = re.compile(rb"[^\r\n]\r?\n").search(content, max(start, len(content) - _FOOT))
    return found.end() if found and len(content) - start > _FOOT else start


def _split_regular(content: bytes, start: int, end: int, delimiter: str, width: int) -> Any:
    """Arrow's fast reading, or None unless each line is one whole record."""
    while end > start and content[end - 1] in b"\r\n":
        end -= 1
    lines = 1 + content.count(b"\n", start, end)
    if b"\r" in content:
        lines += content.count(b"\r", start, end) - content.count(b"\r\n", start, end)
    last_line = max(start, content.rfind(b"\n", start, end), content.rfind(b"\r", start, end))
    if content.count(b'"', last_line, end) % 2:
        return None
    keys = [str(at) for at in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(memoryview(content)[start:end])),
            pyarrow.csv.ReadOptions(column_names=keys, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns if table.num_rows == lines else None


def _checked_records(
    body: memoryview, delimiter: str, above: int, name: str, padded: bool
) -> Iterator[tuple[int, list[str]]]:
    """Records by line. Sloppy quoting passes only where no cell swallows the lines below it."""
    done = above
    try:
        for first, last, cells in _records(
            _lines(body), delimiter, above, padded=padded, strict=True
        ):
            yield first, cells
            done = last
    except csv.Error:
        for number, line in enumerate(islice(_lines(body), done - above, None), done + 1):
            try:
                reader = csv.reader(
                    [line.rstrip("\r\n") + "\n"], delimiter=delimiter, skipinitialspace=padded
                )
                cells = next(reader)
            except csv.Error as error:
                raise DataError(f"Line {number} of {name} cannot be read: {error}.") from None
            if cells and cells[-1].endswith("\n"):
                raise _open_quote(number, name) from None
            yield number, cells


def _split_irregular(
    body: memoryview, delimiter: str, names: list[str], above: int, name: str, padded: bool
) -> tuple[list[Any], Any, dict[int, int]]:
    width = len(names)
    named = max(at + 1 for at, text in enumerate(names) if text.strip())
    chunks: list[list[Any]] = [[] for _ in names]
    lines: list[int] = []
    short: dict[int, int] = {}
    records = _checked_records(body, delimiter, above, name, padded)
    extras: Counter[int] = Counter()
    overhanging: dict[int, int] = {}
    while batch := list(islice(records, _BATCH)):
        for line, cells in batch:
            lines.append(line)
            if any(cell.strip() for cell in cells[width:]):
                raise _ragged(f"line {line} of {name}", len(cells), width, delimiter)
            if len(cells) >= named and any(cells):
                extras[len(cells)] += 1
                overhanging.setdefault(len(cells), line)
            if len(cells) < named:
                short[line] = len(cells)
            cells += [""] * (width - len(cells))
        for at, chunk in enumerate(chunks):
            chunk.append(pa.array([cells[at] or None for _, cells in batch], pa.string()))
    # A delimiter at the end of every line is harmless. On a few lines it may mean shifted cells.
    if len(extras) > 1 and max(extras) > width:
        odd = min(extras, key=lambda size: (extras[size], size == width))
        usual = extras.most_common(1)[0][0] if odd == width else width
        raise _ragged(f"line {overhanging[odd]} of {name}", odd, usual, delimiter)
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    return columns, pd.Index(lines, dtype=np.int64), short


def _ragged(place: str, cells: int, width: int, delimiter: str) -> DataError:
    cause = (
        "The file may be cut short, or a cell may hold a line break without quotation marks."
        if cells < width
        else f"A cell that holds {delimiter!r} needs quotation marks round it."
    )
    return DataError(
        f"Expected {counted(width, 'cell')} but found {cells:,} in {place}. {cause} If "
        f"{delimiter!r} is not the delimiter, name it, as in "
        f"{both_spellings('delimiter', ',' if delimiter == ';' else ';')}."
    )


def _open_quote(line: int, name: str) -> DataError:
    return DataError(
        f"A quotation mark opens a cell on line {line} of {name} and does not close it. "
        "Close or remove it."
    )
