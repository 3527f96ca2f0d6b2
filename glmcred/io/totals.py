"""Finding the rows of a report that add up other rows.

A word is not enough, since "Total" is also a kind of cover. Nor is a sum, since the third quote
is number 1 + 2. A row is left out only when several signs agree: a label, cells left empty that
other rows fill, and sums too exact for chance. A row with its own reference, or with a level
that other rows have, is a record. Anything in between is kept, with a warning.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from glmcred._arrays import Bools, Floats, Ints
from glmcred._messages import warn
from glmcred.errors import DataWarning
from glmcred.io.grid import SAMPLE, Grid, Spare, blank, resembles
from glmcred.table.notation import Notation, matches, parse, plain_numbers

_WORDS = (
    "(?:sub|sous)?tota(?:l|ls|le|li|les|is|ux|al|lt)|summe|summa|suma|soma|somme|"
    "(?:gesamt|zwischen|end)(?:summe|ergebnis)?|insgesamt|ergebnis|eindtotaal|i alt|"
    "yhteensä|razem|ogółem|celkem|összesen|toplam|итого|всего|σύνολο|overall|"
    "average|moyenne|mittelwert|durchschnitt"
)
_WORDS_ALONE = "all|sum|mean|count|ensemble"  # "All risks" and "Sum insured" are no labels
_UNSPACED_WORDS = "[合总總小共][计計]|总和|總和|汇总|匯總|平均|합계|총계"
_LABEL = rf"(?i)(?:^|[^\pL])(?:{_WORDS})(?:$|[^\pL])|^\PL*(?:{_WORDS_ALONE})\PL*$|{_UNSPACED_WORDS}"
_WRITE_OFF = r"(?i)total\W*(?:loss|theft|damage)|(?:perte|p[eé]rdida|siniestro|vol)\W*total"
_MOST_AT_FOOT = 5  # such as a total, an average and a count

# Signs are weighed in points. A point is roughly a tenfold drop in the odds of a coincidence.
_CONCLUSIVE, _DOUBTFUL = 4.0, 2.5
_MOST_FOR_GAPS = 3  # optional columns tend to be empty together
_MOST_IF_ROUNDED = 2.4  # for a sum that holds only to the rounding of a printed report


@dataclass
class _Evidence:
    """How one row compares with the others."""

    width: int = 0
    label: int | None = None  # the column of a word such as "Total"
    is_level: bool = False  # other rows have that word too
    gaps: list[int] = field(default_factory=list)  # usually filled columns without their value
    sums: list[tuple[int, float]] = field(default_factory=list)  # each one's terms and points
    towering: int = 0  # figures of the order of their column's sum, but not equal to it
    copies: int = 0  # figures equal to the only other one in their column
    ordinary: int = 0  # other figures, and words that no other row has
    levels: int = 0  # words that other rows have
    numbered: bool = False  # it continues a count of the rows
    referenced: bool = False  # it has a reference or a date like the others', such as Q3

    @property
    def labelled(self) -> bool:
        return self.label is not None and not self.is_level

    @property
    def points(self) -> float:
        if self.referenced or (self.levels and not self.labelled):
            return 0.0
        signs = 2 * self.labelled + min(len(self.gaps), _MOST_FOR_GAPS)
        against = self.ordinary + 4 * self.levels + 3 * self.numbered
        every_sum = 0.5 * (len(self.sums) > 1 and not self.ordinary)
        return signs + every_sum + sum(points for _, points in self.sums) - against

    @property
    def hollow(self) -> bool:
        return len(self.gaps) >= max(2, self.width / 2)

    @property
    def is_total(self) -> bool:
        if self.points < _CONCLUSIVE:
            return False
        if not self.sums:
            return self.hollow
        # The largest claim of a listing may be the sum of a few others.
        terms = sorted(terms for terms, _ in self.sums)
        long_sums = terms[-1] >= 10 or (len(terms) > 1 and terms[-2] >= 3)
        return self.labelled or bool(self.gaps) or long_sums

    @property
    def is_doubtful(self) -> bool:
        if self.referenced or (self.levels and not self.gaps):
            return self.points >= _DOUBTFUL
        if self.towering and self.labelled and not self.numbered:
            return True
        figures = self.towering + self.copies * self.hollow
        return bool(self.sums or figures) and self.points + figures >= _DOUBTFUL


def drop_totals(grid: Grid, notation: Notation, notes: list[str], spare: Spare) -> Grid:
    """Leave out totals at the foot or head of the table and their subtotals, with a warning."""
    whole, doubts = grid, []
    for edge in (-1, 0):
        for _ in range(_MOST_AT_FOOT):
            if len(grid) < 2:
                break
            rows, doubt = _at_edge(grid, edge, notation)
            doubts += [grid.origin.describe([edge % len(grid)])] if doubt else []
            if len(rows) == 0:
                break
            grid = grid.without(rows)
    if len(grid) < len(whole):
        gone = np.flatnonzero(~whole.origin.names.isin(grid.origin.names))
        if (spared := spare(whole, gone)).any():
            doubts.append(whole.origin.describe(gone[spared]))
            gone = gone[~spared]
            grid = whole.without(gone)
    if len(grid) < len(whole):
        cells = ", ".join(cell for cell in whole.row(gone[-1]) if cell)
        what = "a totals row" if len(gone) == 1 else "totals rows"
        notes.append(f"Left out {whole.origin.describe(gone)} as {what}: {cells[:80]!r}.")
        warn(notes[-1], DataWarning)
    for place in dict.fromkeys(doubts):
        notes.append(f"Kept {place}, which may be a totals row. If it is one, delete it.")
        warn(notes[-1], DataWarning)
    return grid


def _at_edge(grid: Grid, edge: int, notation: Notation) -> tuple[Ints, bool]:
    """The rows to leave out on account of the first or last row, and whether it is in doubt."""
    row = edge % len(grid)
    evidence = _weigh(grid, row, notation)
    if evidence.is_total:
        return np.union1d(_subtotals(grid, evidence, notation), [row]), False
    if evidence.label is not None and not (evidence.referenced or evidence.numbered):
        # It may close the last block alone, or stand below the total as an average does.
        subtotals = _subtotals(grid, _Evidence(label=evidence.label), notation)
        if row in subtotals and len(subtotals) > 1:
            return subtotals, False
        if edge and evidence.labelled and len(grid) > 3:
            above = _weigh(grid.without([row]), row - 1, notation)
            if above.label == evidence.label and above.is_total:
                return np.array([row]), False
    return np.empty(0, dtype=np.intp), evidence.is_doubtful


def _weigh(grid: Grid, row: int, notation: Notation) -> _Evidence:
    evidence = _Evidence(len(grid.columns))
    cells = grid.row(row)
    labelled = _are_labels(pa.array(cells, pa.string()))
    for at, (column, cell) in enumerate(zip(grid.columns, cells, strict=True)):
        others = column[1:] if row == 0 else column[:-1]
        sample = others[:SAMPLE] if row == 0 else others[max(len(others) - SAMPLE, 0) :]
        if cell in ("", "-"):
            if blank(sample).mean() < 0.1 and not matches(sample, "^-$").any():
                evidence.gaps.append(at)
        elif labelled[at]:
            is_level = bool((np.asarray(others.unique()) == column[row].as_py()).any())
            if evidence.label is None or (evidence.is_level and not is_level):
                evidence.label, evidence.is_level = at, is_level
            if np.isfinite(_values(sample, notation)).mean() > 0.9:
                evidence.gaps.append(at)
        elif not _weigh_figure(evidence, cell, others, sample, notation, row == 0):
            if column[row].as_py() in sample.unique().to_pylist():
                evidence.levels += 1
            elif resembles(cell, sample):
                evidence.referenced = True
            else:
                evidence.ordinary += 1
    return evidence


def _weigh_figure(
    evidence: _Evidence, cell: str, others: Any, sample: Any, notation: Notation, first: bool
) -> bool:
    """Add what a cell shows if it is a number, and say whether it is."""
    if not re.search("[0-9]", cell):
        return False
    # Read with its column, which may be what shows the decimal mark.
    values = _values(pa.chunked_array([*sample.chunks, [cell]], pa.string()), notation)
    figure, run = float(values[-1]), np.roll(values, int(first))
    values = values[:-1]
    if not np.isfinite(figure):
        return False
    if len(run) > 2 and (np.diff(run) == 1).all():
        evidence.numbered = True
        return True
    if len(others) > SAMPLE:
        if abs(figure) < 0.45 * np.nansum(values):  # so an ordinary row costs no pass over the file
            evidence.ordinary += 1
            return True
        values = _values(others, notation)
    values = values[np.isfinite(values) & (values != 0)]
    total = float(values.sum())
    # Beside its subtotals, a grand total is half of the column's sum.
    halved = len(values) >= 6 and figure > values.max() and _adds_up(figure, total / 2)
    if halved or _adds_up(figure, total):
        if len(values) == 1:
            evidence.copies += 1
        elif figure != 0:
            total /= 2 if halved else 1
            evidence.sums.append((len(values), _points(figure, total, values, halved)))
    elif len(values) >= 2 and figure > 1.5 * values.max() and figure >= 0.45 * total:
        evidence.towering += len(values) >= 5
    else:
        evidence.ordinary += 1
    return True


def _points(figure: float, total: float, terms: Floats, halved: bool) -> float:
    """How unlikely a sum is by chance: a point for each digit that agrees, up to one a term."""
    step = np.gcd.reduce(np.round(terms[:SAMPLE].clip(-1e12, 1e12) * 1e4).astype(np.int64)) / 1e4
    points = math.log10(max(abs(figure) / (step or 1e-4), 1)) + math.log10(len(terms) / 2)
    if abs(figure - total) > 1e-9 * abs(total):
        # Among many claims, the largest is sometimes close to the sum of the rest, or to half.
        points = min(points, 1.0 if halved else _MOST_IF_ROUNDED)
    return min(points, len(terms))


def _adds_up(figure: Any, total: Any) -> Any:
    """Equal but for the rounding of a printed report."""
    slack = np.maximum(0.002 * np.abs(total), np.where(np.abs(total) >= 25, 0.5, 0))
    return np.abs(figure - total) <= slack


def _values(texts: Any, notation: Notation) -> Floats:
    values = plain_numbers(texts) if notation.reads_plain_numbers else None
    if values is None:
        coded = texts.fill_null("").dictionary_encode().combine_chunks()
        values = parse(coded.dictionary, notation).values[coded.indices.to_numpy()]
    return np.where(np.abs(values) < 1e100, values, np.nan)  # so that no sum overflows


def _subtotals(grid: Grid, total: _Evidence, notation: Notation) -> Ints:
    """Labelled rows that have the total's gaps, or that add up the block above them."""
    rows = np.empty(0, dtype=np.intp)
    for column in grid.columns if total.gaps or total.sums else ():
        rows = np.union1d(rows, _labelled(column))
    if total.label is not None:
        rows = np.union1d(rows, _labelled(grid.columns[total.label]))
    for column in grid.columns if len(rows) > 1 else ():
        rows = rows[~_references(column, rows, notation)]
    if len(rows) < 2:
        return rows[:0]
    gaps = np.zeros(len(rows), dtype=np.intp)
    for at in total.gaps:
        gaps += blank(grid.columns[at])[rows]
    hollow = gaps > max(len(total.gaps) / 2, 1)

    starts = np.append(0, rows[:-1] + 1)
    figures, sums = np.zeros((2, len(rows)), dtype=np.intp)
    for column in grid.columns:
        values = np.nan_to_num(_values(column, notation))
        running = np.append(0, values.cumsum())
        stated = values[rows] != 0
        figures += stated
        sums += stated & _adds_up(values[rows], running[rows] - running[starts])
    adding, sizes = sums > figures / 2, rows - starts
    # Policies with the cover "Total" match the row above now and then; subtotals do as a rule.
    systematic = adding.sum() > 0.8 * ((sizes > 0).sum() - 1) and (sizes[adding] > 1).sum() > 1
    exact = (sums == figures) & (sizes > 1) & (gaps > 0)
    return np.compress(hollow | (adding & (systematic | exact)), rows)


def _references(column: Any, rows: Ints, notation: Notation) -> Bools:
    """Which of these rows have a reference of their own, such as Q3, in this column."""
    sample, cells = column[:SAMPLE].drop_null(), column.take(rows)
    if len(sample.unique()) < len(sample):
        return np.zeros(len(rows), dtype=bool)
    return matches(cells, "[0-9]") & ~_are_labels(cells) & np.isnan(_values(cells, notation))


def _labelled(column: Any) -> Ints:
    coded = column.fill_null("").dictionary_encode().combine_chunks()
    return np.flatnonzero(_are_labels(coded.dictionary)[coded.indices.to_numpy()])


def _are_labels(texts: Any) -> Bools:
    return matches(texts, _LABEL) & ~matches(texts, _WRITE_OFF)
