"""Telling a table from what surrounds it: titles, blank rows, repeated headers and footnotes."""

import re
import statistics
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Ints
from glmcred._messages import warn
from glmcred.errors import DataError, DataWarning
from glmcred.io.grid import SAMPLE, Grid, Spare, blank, resembles
from glmcred.io.sources import both_spellings

HEAD = 200  # the rows searched for a header

_FIGURE = re.compile(r"[-+]?[0-9][0-9.,:/ -]*")
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_RULE = re.compile(r"[-=_]{2,}")
_FOOTNOTE = re.compile(
    r"[#*©]|\(?[0-9,]+ (rows?|records?)\b|(sources?|notes?|quelle|fuente|fonte) ?:|"
    r"(generated|exported|printed|created|page|end of) |confidential|"
    r"(备注|備註|注|註|.{0,2}来源)[:：]",
    re.IGNORECASE,
)


class NoHeaderError(DataError):
    """The first full row holds figures, which only a caller that expects them can take as names."""


def find_header(rows: Sequence[Sequence[str]], name: str) -> int:
    """The position of the header: the first row about as wide as the table."""
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    widths = [len(row) for row in cells]
    if not any(widths):
        raise DataError(f"{name} is empty.")
    # Judged low down, since a short table may have more lines of title than of data.
    filled = [width for width in widths if width]
    usual = statistics.median_high(filled[len(filled) // 2 :])
    if usual == 1 and filled.count(max(filled)) > 1:  # likewise of footnotes
        usual = max(filled)

    def is_wide(at: int) -> bool:
        unnamed_index = widths[at] > 0 and not rows[at][0].strip() and len(rows[at]) == usual
        return widths[at] + unnamed_index >= 0.75 * usual

    wide = [at for at in range(len(rows)) if is_wide(at)]
    header = wide[0]
    for at in wide[1:6]:
        # A title as wide as a narrow table gives way to a row of nothing but names.
        apart = widths[at - 1] == 0 and (at + 1 == len(rows) or widths[at + 1] > 0)
        prose = usual == 1 or any(" " in cell for cell in cells[header])
        titular = (apart and prose) or _figures(cells[header]) or cells[header][0][:2] == "# "
        if titular and _is_names(cells[at], cells[at + 1 :]) and widths[at] >= widths[header]:
            header = at
            break
    figures = [cell for cell in _figures(cells[header]) if not _YEAR.fullmatch(cell)]
    if len(figures) >= widths[header] / 3:
        raise NoHeaderError(
            f"{name} seems to have no header: its first full row holds {figures[0]!r} where a "
            "column's name should be. Add a row of names, or give the header's line, as in "
            f"{both_spellings('header', 1)}. If the cells were split wrongly, give the delimiter."
        )
    return header


def _figures(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if _FIGURE.fullmatch(cell)]


def _is_names(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row is all words, none of which recurs, above rows that all have figures."""
    below = [cells for cells in below if len(cells) >= min(len(row), 2)][:20]
    if _figures(row) or not below or any(_RULE.fullmatch(cell) for cell in row):
        return False
    return all(_figures(cells) and not set(row) & set(cells) for cells in below)


def note_title(lines: int, noun: str, notes: list[str]) -> None:
    """Record how much stood above the header."""
    if lines:
        notes.append(f"Took {noun} {lines + 1} as the header and skipped what is above it.")


def drop_filler(grid: Grid, notes: list[str]) -> Grid:
    """Leave out blank rows, repeats of the header, and a line of dashes under it."""
    for what, find in (("blank", _blank_rows), ("the header again", _header_rows)):
        rows = find(grid)
        if len(rows):
            notes.append(f"Skipped {grid.origin.describe(rows)}: {what}.")
            # With one column, a blank line above the last value may be a missing value.
            if len(grid.names) == 1 and rows[0] + len(rows) < len(grid):
                warn(f"{notes[-1]} To keep an empty cell's row, add another column.", DataWarning)
            grid = grid.without(rows)
    if len(grid) and any(grid.row(0)) and all(_RULE.fullmatch(c) for c in grid.row(0) if c):
        notes.append(f"Skipped {grid.origin.describe([0])}: a rule under the header.")
        grid = grid.without([0])
    return grid


def _blank_rows(grid: Grid) -> Ints:
    empty = np.ones(len(grid), dtype=bool)
    for column in sorted(grid.columns, key=lambda column: column.null_count):
        empty &= blank(column)
        if not empty.any():
            break
    return np.flatnonzero(empty)


def _header_rows(grid: Grid) -> Ints:
    """Rows that repeat the header, as where files were joined end to end."""
    if len(grid.columns) < 2:
        return np.empty(0, dtype=np.intp)
    same = np.ones(len(grid), dtype=bool)
    for name, column in zip(grid.names[::-1], grid.columns[::-1], strict=True):
        if name.strip() and same.any():
            same &= np.asarray(pc.ends_with(column, name).fill_null(False), dtype=bool)
    names = [name.strip() for name in grid.names]
    rows = [
        at
        for at in np.flatnonzero(same).tolist()
        if [c.lstrip("\ufeff") for c in grid.row(at)] == names
    ]
    return np.array(rows, dtype=np.intp)


def drop_footnotes(grid: Grid, notes: list[str], spare: Spare) -> Grid:
    """Leave out the lines of prose below a table."""
    width, lines = len(grid.columns), grid.origin.names
    first = len(grid)
    for at in range(len(grid) - 1, max(len(grid) - 20, 0), -1):
        cells = [cell for cell in grid.row(at) if cell]
        if len(cells) > min(2, width // 2) or _FIGURE.fullmatch(cells[0]):
            break
        if _is_like_a_record(grid, at):
            break
        words = len(cells[0].split()) if len(cells) == 1 else 0
        apart = lines[at] - lines[at - 1] > 1
        if (words > 1 and apart) or (words > 2 and width > 3) or _FOOTNOTE.match(cells[0]):
            first = at
    rows = np.arange(first, len(grid))
    if len(rows) and (spared := spare(grid, rows)).any():
        rows = rows[~spared]
    if len(rows):
        text = next(cell for cell in grid.row(rows[0]) if cell)
        notes.append(f"Left out {grid.origin.describe(rows)} as a footnote: {text[:60]!r}.")
        warn(notes[-1], DataWarning)
    return grid.without(rows)


def _is_like_a_record(grid: Grid, row: int) -> bool:
    """Whether a sparse row has what full rows have: a level, a reference, or as long a name."""
    above = slice(max(row - SAMPLE, 0), row)
    filled = np.sum([~blank(column[above]) for column in grid.columns], axis=0)
    full = pa.array(filled > min(2, len(grid.columns) // 2))
    for column, cell in zip(grid.columns, grid.row(row), strict=True):
        others = column[above].filter(full).drop_null()
        if cell and len(others):
            texts = [text.strip() for text in others.unique().to_pylist()]
            longest = max(len(text.split()) for text in texts)
            wordy = 1 < len(cell.split()) <= longest and not _FOOTNOTE.match(cell)
            if wordy or cell in texts or (resembles(cell, others) and not _FIGURE.fullmatch(cell)):
                return True
    return False


def drop_margins(grid: Grid) -> tuple[Grid, list[int]]:
    """Leave out columns with neither name nor content; also give the positions of the rest."""
    kept = [
        at
        for at, (name, column) in enumerate(zip(grid.names, grid.columns, strict=True))
        if name.strip() or not blank(column).all()
    ]
    names, columns = [grid.names[at] for at in kept], [grid.columns[at] for at in kept]
    return Grid(names, columns, grid.origin), kept
