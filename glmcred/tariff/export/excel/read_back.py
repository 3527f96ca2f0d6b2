"""Reading an exported workbook back, with a reviewer's changes.

The workbook holds the tariff that it came from. That is written out again in memory, and the two
are compared cell by cell. A change to a number that the prices follow becomes an edit. Any other
change is refused, since the workbook would then say something that the tariff does not.
"""

from __future__ import annotations

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd
import xlsxwriter
from xlsxwriter.utility import xl_rowcol_to_cell as address

from glmcred._files import PathLike
from glmcred._messages import counted, listing, warn
from glmcred.errors import DataWarning, TariffError
from glmcred.formula.factors import Basis
from glmcred.table.levels import label
from glmcred.tariff.charging import rule_faults
from glmcred.tariff.entries import pruned, with_perils
from glmcred.tariff.export.excel.named_edits import as_edit
from glmcred.tariff.export.excel.record import (
    RECORD_COLUMN,
    RECORD_SHEET,
    is_record,
    recorded_model,
)
from glmcred.tariff.export.excel.saved import Place, SavedWorkbook, arithmetic_of
from glmcred.tariff.export.excel.workbook import filled
from glmcred.tariff.export.excel.writer import Editable, Sheet
from glmcred.tariff.export.pricing import members
from glmcred.tariff.export.rating import corners, prepared
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model
from glmcred.tariff.storage import FORMAT, revalidated

_MOST_SHOWN = 10
_SAME = 1e-12
"""A spreadsheet saves 15 digits, so a smaller relative change is none."""


class _Change(NamedTuple):
    sheet: str
    cell: str
    old: float
    new: float
    editable: Editable


def is_exported_workbook(path: PathLike) -> bool:
    """Whether a file is a workbook that `write_workbook` wrote, edited or not."""
    try:
        saved = SavedWorkbook(path)
    except TariffError:
        return False
    return len({"Overview", "Calculator", "Lists", RECORD_SHEET} & set(saved.names)) >= 3


def read_workbook(path: PathLike) -> tuple[Model, pd.DataFrame]:
    """Read an exported workbook.

    Args:
        path: The workbook, edited or not.

    Returns:
        The tariff with the workbook's numbers, and a row for each changed cell: its sheet and
        cell, what it holds, and its old and new values.
    """
    saved = SavedWorkbook(path)
    model = _exported(saved)
    sheets = filled(xlsxwriter.Workbook(io.BytesIO()), model, 1).sheets
    if saved.values(RECORD_SHEET).get((0, RECORD_COLUMN)) == f"{FORMAT} 2":
        _free_typical_policy(sheets[0])
    compared = [each for sheet in sheets for each in _compared(sheet, saved)]
    changes = [each for each in compared if isinstance(each, _Change)]
    if faults := [each for each in compared if isinstance(each, str)]:
        raise _refusal(saved, faults)
    if added := [name for name in saved.names if name not in {sheet.name for sheet in sheets}]:
        warn(f"{path} has sheets that are not read: {listing(added)}.", DataWarning)
    rows = [(c.sheet, c.cell, c.editable.what, c.old, c.new) for c in changes]
    frame = pd.DataFrame(rows, columns=["sheet", "cell", "what", "old", "new"])
    if not changes:
        return model, frame
    new = _with_changes(model, changes)
    rules = [_at(c.sheet, c.cell) for c in changes if c.editable.path[-2] in ("premium", "renewal")]
    for changed in (member.model for member in members(new)):
        if fault := next(rule_faults(changed.premium, changed.renewal), None):
            raise _refusal(saved, [f"{listing(rules)}: {fault}."])
    words = [
        f"{what} from {old:.6g} to {now:.6g} ({_at(*where)})" for *where, what, old, now in rows
    ]
    description = f"Edited in {saved.path.name}: {listing(words, 50)}."
    new = recorded(model, revalidated(new), "edit", description, {"cells": len(rows)})
    *earlier, step = new.adjustments
    operation = as_edit(model, new, [(c.editable.path, c.new) for c in changes])
    step = msgspec.structs.replace(step, operation=operation)
    return msgspec.structs.replace(new, adjustments=[*earlier, step]), frame


def _free_typical_policy(overview: Sheet) -> None:
    """Release 2 left a dominant level out of the typical policy, which no reviewer changed."""
    titles = {row: text for (row, column), text in overview.values.items() if column == 0}
    overview.free |= {(row, 1) for row, text in titles.items() if "typical" in str(text).lower()}


def _exported(saved: SavedWorkbook) -> Model:
    cells = saved.values(RECORD_SHEET) if RECORD_SHEET in saved.names else {}
    column = [value for (_, at), value in cells.items() if at == RECORD_COLUMN]
    if not (column and is_record(column[0])):
        raise TariffError(
            f"{saved.path} has no record of its tariff, which is a hidden column of the sheet "
            f"{RECORD_SHEET}. It was deleted, or an earlier glmcred wrote the workbook. Export the "
            "tariff again, and copy the changes into the new workbook."
        )
    return recorded_model(column, str(saved.path))


def _at(sheet: str, cell: str) -> str:
    return f"sheet {sheet!r}, cell {cell}"


def _refusal(saved: SavedWorkbook, faults: list[str]) -> TariffError:
    lines = [f"  {fault[0].upper()}{fault[1:]}" for fault in faults[:_MOST_SHOWN]]
    lines += [f"  And {len(faults) - _MOST_SHOWN:,} more."] * (len(faults) > _MOST_SHOWN)
    return TariffError(
        f"{saved.path} has {counted(len(faults), 'change')} that cannot be read back:\n"
        + "\n".join(lines)
        + "\nOnly the blue numbers can be changed. Put remarks in comments, or on a new sheet."
    )


def _compared(sheet: Sheet, saved: SavedWorkbook) -> Iterator[_Change | str]:
    """Each difference from what was written: as an edit, or as the reason why it is none."""
    if sheet.name == "Batch":
        return
    if sheet.name not in saved.names:
        yield f"sheet {sheet.name!r} was deleted or renamed."
        return
    values = saved.values(sheet.name)
    if sheet.name == RECORD_SHEET:  # Another build of zlib packs the record differently.
        sheet.free |= {place for place in (*values, *sheet.values) if place[1] == RECORD_COLUMN}
    rows, faults = _sorted_rows(sheet, values)
    yield from faults
    if faults:
        return
    formulas = saved.formulas(sheet.name) if sheet.formulas else {}
    written = {(rows.get(row, row), column): (row, column) for row, column in sheet.values}
    for place in sorted({*written, *values, *sheet.formulas}):
        cell, origin, value = address(*place), written.get(place), values.get(place)
        old, editable = sheet.values.get(origin or (-1, -1)), sheet.editable.get(origin or (-1, -1))
        if place in sheet.formulas:
            text = formulas.get(place)
            if text is None or (
                text and arithmetic_of(text) != arithmetic_of(sheet.formulas[place])
            ):
                yield f"{_at(sheet.name, cell)}: its formula was changed or overwritten."
        elif place in sheet.free or _is_same(old, value):
            continue
        elif editable is None:
            was = "was empty" if old is None else f"held {_shown(old)}, which is for reading only,"
            yield f"{_at(sheet.name, cell)}: it {was} and is now {_shown(value)}."
        elif fault := _unusable(value, editable):
            yield f"{_at(sheet.name, cell)}: {editable.what} is {_shown(value)}. {fault}"
        else:
            yield _Change(sheet.name, cell, float(old or 0), float(value or 0), editable)


def _unusable(value: Any, editable: Editable) -> str:
    if value is None:
        return "It needs a number, or a formula that was worked out before saving."
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "It must be a number, and not text or a date."
    return "It must be above 0." if editable.exponential and value <= 0 else ""


def _sorted_rows(sheet: Sheet, values: dict[Place, Any]) -> tuple[dict[int, int], list[str]]:
    """Where each row of a sheet's table is now, and what is wrong with its levels."""
    if sheet.keyed is None:
        return {}, []
    first, size, width = sheet.keyed

    def key(cells: dict[Place, Any], row: int) -> tuple[str, ...]:
        return tuple(_plain(cells.get((row, column), "")) for column in range(width))

    rows = range(first, first + size)
    left, moved, strange = {key(sheet.values, row): row for row in rows}, {}, []
    for row in rows:
        if (keyed := key(values, row)) in left:
            moved[left.pop(keyed)] = row
        else:
            strange.append((row, keyed))
    lacking = listing(repr(":".join(keyed)) for keyed in left)
    return moved, [
        f"{_at(sheet.name, address(row, 0))}: it is {_shown(':'.join(filter(None, keyed)) or None)}"
        f" where the table should have {lacking}. Levels cannot be added, removed or renamed."
        for row, keyed in strange
    ]


def _plain(value: Any) -> str:
    """A cell as text, however the program that saved it writes control characters."""
    if not isinstance(value, str):
        return label(value)
    text = re.sub("_x(00[01][0-9A-Fa-f]|005F)_", lambda m: chr(int(m[1], 16)), value)
    return re.sub("\r\n?", "\n", text).strip()


def _is_same(old: str | float | None, new: Any) -> bool:
    if old is None or isinstance(old, str):
        return _plain(old) == _plain(new)
    number = isinstance(new, int | float) and not isinstance(new, bool)
    return number and math.isclose(old, new, rel_tol=_SAME, abs_tol=1e-18)


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:40] + "…")
    return "empty" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _with_changes(model: Model, changes: list[_Change]) -> Model:
    """Terms with no edit stay as they were stored. The others are taken as they were shown."""
    content, shown = (msgspec.json.decode(msgspec.json.encode(m)) for m in (model, prepared(model)))
    by_term: dict[tuple[str | int, ...], list[tuple[Any, float]]] = defaultdict(list)
    for change in changes:
        path = change.editable.path
        value = math.log(change.new) if change.editable.exponential else change.new
        if "terms" in path:
            at = path.index("terms") + 2
            by_term[path[:at]].append((path[at:], value))
        else:
            _reach(content, path[:-1])[path[-1]] = value
    for path, edits in by_term.items():
        owner, term = _reach(content, path[:-3]), _reach(shown, path)
        owner["numbers"] = _reach(shown, path[:-3])["numbers"]
        _reach(content, path[:-1])[path[-1]] = term
        _edit_term(owner, term, edits)
    return _pruned(msgspec.convert(content, Model))


def _edit_term(owner: dict[str, Any], term: dict[str, Any], edits: list[tuple[Any, float]]) -> None:
    """Set each value. One that is set by hand has no standard error."""
    for path, value in edits:
        match path:
            case ("columns", column, "absent"):
                term["columns"][column]["absent"] = value
            case ("columns", column, "effects", entry):
                term["columns"][column]["effects"][entry] = value
                term["columns"][column]["errors"][entry] = term["covariance"] = None
                term["flagged"] = [at for at in term["flagged"] if at != entry]
            case ("points", name, index, point):
                [basis] = (each["basis"] for each in owner["numbers"] if each["name"] == name)
                values = corners(msgspec.convert(basis, Basis), index)
                assert values is not None
                values[point] = value
                pieces = np.zeros_like(basis["coefficients"][index], dtype=float)
                pieces[:, 0], pieces[:, 1] = values[:-1], np.diff(values) / np.diff(basis["breaks"])
                basis["coefficients"][index] = pieces.tolist()
    if term["smoothing"]:
        term["smoothing"]["errors"] = []
    for profile in owner["profiles"] if any(c["numbers"] for c in term["columns"]) else ():
        profile["errors"] = []


def _pruned(model: Model) -> Model:
    return pruned(with_perils(model, _pruned))


def _reach(content: Any, path: tuple[str | int, ...]) -> Any:
    for key in path:
        content = content[key]
    return content
