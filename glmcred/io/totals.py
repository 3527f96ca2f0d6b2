"""Finding the rows of a report that add up other rows.

A word is not enough, since "Total" is also a kind of cover. The evidence is a label, cells left
empty that other rows fill, and figures that are the sums of their columns.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from glmcred._arrays import Floats, Ints
from glmcred._messages import warn
from glmcred.errors import DataWarning
from glmcred.io.grid import SAMPLE, Grid, blank
from glmcred.table.notation import Notation, matches, parse, plain_numbers

_WORDS = (
    "(?:sub|sous)?tota(?:l|ls|le|li|les|is|ux|al|lt)|sum|summe|summa|suma|soma|somme|"
    "(?:gesamt|zwischen|end)(?:summe|ergebnis)?|insgesamt|ergebnis|eindtotaal|ensemble|i alt|"
    "yhteensä|razem|ogółem|celkem|összesen|toplam|итого|всего|σύνολο|all|overall|"
    "average|mean|count|moyenne|mittelwert|durchschnitt"
)
_UNSPACED_WORDS = "[合总總小共][计計]|总和|總和|汇总|匯總|平均|합계|총계"
_LABEL = rf"(?i)(?:^|[^\pL])(?:{_WORDS})(?:$|[^\pL])|{_UNSPACED_WORDS}"
_MOST_AT_FOOT = 5  # such as a total, an average and a count


@dataclass
class _Evidence:
    """How one row compares with the others."""

    label: int | None = None  # the column of a word such as "Total"
    is_level: bool = False  # other rows have that word too
    gaps: list[int] = field(default_factory=list)  # usually filled columns without their value
    figures: int = 0
    sums: list[int] = field(default_factory=list)  # for each figure that is a sum, its terms
    exact: int = 0  # the most terms in a sum that holds to the last digit
    numbers: int = 0  # the figures and the zeros
    agreeing: int = 0  # numbers that equal their column's sum, however few its terms
    halves: int = 0  # figures that are half the sum, as a grand total is beside subtotals
    towering: int = 0  # figures of the order of their column's sum

    def is_total(self, width: int) -> bool:
        most_sum = len(self.sums) > self.figures / 2
        all_tower = 0 < self.figures == self.towering
        terms = max(self.sums, default=0)
        enough = 3 if len(self.sums) == self.figures else 5
        if self.exact >= 10 or sum(count >= enough for count in self.sums) >= 2:
            return True
        if self.agreeing == self.numbers > 0 and len(self.gaps) >= max(2, width / 2):
            return True
        if self.halves == self.figures > 0 and self.halves + len(self.gaps) > 1:
            return True
        if self.label is None:
            return bool(self.gaps) and (
                all_tower or terms >= 10 or (most_sum and (terms >= 3 or len(self.sums) >= 2))
            )
        if self.is_level:
            large = (most_sum and terms >= 3) or all_tower
            return len(self.gaps) > width / 2 or (large and self.figures + len(self.gaps) > 1)
        if most_sum or terms >= 5 or all_tower:
            return True
        adds_up = bool(self.sums or self.towering) or self.agreeing == self.numbers > 0
        return bool(self.gaps) and (adds_up or len(self.gaps) >= width / 2)


def drop_totals(grid: Grid, notation: Notation, notes: list[str]) -> Grid:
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
        cells = ", ".join(cell for cell in whole.row(gone[-1]) if cell)
        what = "a totals row" if len(gone) == 1 else "totals rows"
        notes.append(f"Left out {whole.origin.describe(gone)} as {what}: {cells[:80]!r}.")
        warn(notes[-1], DataWarning)
    for place in doubts:
        notes.append(
            f"Kept {place}, which is labelled like a totals row but does not add up. "
            "Delete it if it is not a policy."
        )
        warn(notes[-1], DataWarning)
    return grid


def _at_edge(grid: Grid, edge: int, notation: Notation) -> tuple[Ints, bool]:
    """The rows to leave out on account of the first or last row, and whether it is in doubt."""
    row = edge % len(grid)
    evidence = _weigh(grid, row, notation)
    if evidence.is_total(len(grid.columns)):
        return np.union1d(_subtotals(grid, evidence, notation), [row]), False
    if evidence.label is not None:
        # It may close the last block alone, or stand below the total as an average does.
        subtotals = _subtotals(grid, _Evidence(evidence.label), notation)
        if row in subtotals and len(subtotals) > 1:
            return subtotals, False
        if edge and not evidence.is_level and len(grid) > 3:
            rest = grid.without([row])
            above = _weigh(rest, row - 1, notation)
            if above.label == evidence.label and above.is_total(len(grid.columns)):
                return np.array([row]), False
    doubt = evidence.label is not None and not evidence.is_level and evidence.towering > 0
    return np.empty(0, dtype=np.intp), doubt


def _weigh(grid: Grid, row: int, notation: Notation) -> _Evidence:
    evidence = _Evidence()
    texts = pa.array(grid.row(row), pa.string())
    labelled = matches(texts, _LABEL)
    for at, column in enumerate(grid.columns):
        others = column[1:] if row == 0 else column[:-1]
        sample = others[:SAMPLE]
        cell = texts[at].as_py()
        if cell in ("", "-"):
            if blank(sample).mean() < 0.1 and not matches(sample, "^-$").any():
                evidence.gaps.append(at)
        elif labelled[at]:
            is_level = bool((np.asarray(others.unique()) == column[row].as_py()).any())
            if evidence.label is None or (evidence.is_level and not is_level):
                evidence.label, evidence.is_level = at, is_level
            if np.isfinite(_values(sample, notation)).mean() > 0.9:
                evidence.gaps.append(at)
        elif any(character.isdigit() for character in cell):
            _weigh_figure(evidence, cell, others, notation)
    return evidence


def _weigh_figure(evidence: _Evidence, cell: str, others: Any, notation: Notation) -> None:
    # Read with its column, which may be what shows the decimal mark.
    values = _values(pa.chunked_array([*others[:SAMPLE].chunks, [cell]], pa.string()), notation)
    figure, values = float(values[-1]), values[:-1]
    if not np.isfinite(figure):
        return
    evidence.numbers += 1
    evidence.figures += figure != 0
    if len(others) > SAMPLE:
        if abs(figure) < 0.45 * np.nansum(values):
            return  # so an ordinary last row costs no pass over the file
        values = _values(others, notation)
    values = values[np.isfinite(values) & (values != 0)]
    total = float(values.sum())
    evidence.agreeing += bool(_adds_up(figure, total))
    if len(values) < 2 or figure == 0:
        return
    if _adds_up(figure, total):
        evidence.sums.append(len(values))
        if abs(figure - total) <= 1e-9 * abs(total):
            evidence.exact = max(evidence.exact, len(values))
    if len(values) >= 6 and figure > values.max() and _adds_up(figure, total / 2):
        evidence.halves += 1
    if len(values) >= 5 and figure > 1.5 * values.max() and figure >= 0.45 * total:
        evidence.towering += 1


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
    for column in grid.columns if total.gaps or total.sums or total.halves else ():
        rows = np.union1d(rows, _labelled(column))
    if total.label is not None:
        rows = np.union1d(rows, _labelled(grid.columns[total.label]))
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
    adding = sums > figures / 2
    # Policies with the cover "Total" match the row above now and then; subtotals do as a rule.
    blocks = rows > starts
    systematic = adding.sum() > 0.8 * (blocks.sum() - 1) and (rows - starts)[adding].sum() > len(
        rows
    )
    return np.compress(hollow | (adding & (systematic | (gaps > 0))), rows)


def _labelled(column: Any) -> Ints:
    coded = column.fill_null("").dictionary_encode().combine_chunks()
    return np.flatnonzero(matches(coded.dictionary, _LABEL)[coded.indices.to_numpy()])
