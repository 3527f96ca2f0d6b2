"""The hand-over's tables as rows of cells, which go into a folder, an archive or a workbook."""

from __future__ import annotations

import csv
import hashlib
import io
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import msgspec

from glmcred._files import PathLike, replacing, replacing_folder
from glmcred.errors import LimitError, TariffError
from glmcred.expressions.calendar import day_text
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.table.dates import day_number
from glmcred.tariff.basis import basis_of
from glmcred.tariff.derived import rule_text
from glmcred.tariff.export.csv import guarded_cell
from glmcred.tariff.export.handover.checking import checking_quotes
from glmcred.tariff.export.handover.form import (
    OTHER_LEVEL,
    Form,
    RatingTable,
    TableKey,
    number_text,
)
from glmcred.tariff.export.handover.instructions import instructions
from glmcred.tariff.export.worksheets import ROWS, write_text
from glmcred.tariff.model import Model, PremiumRules, RenewalCap

Cell = str | float
Sheets = dict[str, list[list[Cell]]]

FORMAT, VERSION = "glmcred rating tables", "1"
README, CHECKSUMS, CHECKSUM_SHEET = "README", "checksums.txt", "checksum"
NO_PRICE = "no price"
BAND_COLUMNS = ("_from", "_from_included", "_to", "_to_included")
RULES = PremiumRules.__struct_fields__
CAP = {name: f"renewal_{name}" for name in RenewalCap.__struct_fields__}


def write_tables(
    model: Model, path: PathLike, effective: Any = None, workbook: bool = False
) -> None:
    """Write a tariff of tables as a folder, or as the workbook or archive that `path` ends in."""
    date = "not set" if effective is None else day_text(day_number(effective, option="effective"))
    sheets, path = _sheets(Form(model), date), Path(os.path.expanduser(path))
    if workbook or path.suffix.lower() == ".xlsx":
        return _write_workbook(sheets, path)
    files = {f"{name}.csv": _csv(rows) for name, rows in sheets.items() if name != README}
    files = {f"{README}.txt": "".join(f"{line}\n" for [line] in sheets[README]).encode()} | files
    sums = (f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items())
    files[CHECKSUMS] = "".join(sums).encode()
    if path.suffix.lower() == ".zip":
        with (
            replacing(path) as scratch,
            zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as zipped,
        ):
            for name, content in files.items():
                zipped.writestr(name, content)
        return None
    if path.exists() and not is_replaceable(path):
        raise TariffError(
            f"{path} holds more than an earlier export's tables, and would be replaced. "
            "Choose a new or an empty folder."
        )
    with replacing_folder(path.resolve()) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)


def is_replaceable(folder: Path) -> bool:
    """Whether a folder is empty, or holds only what `write_tables` put there."""
    try:
        names = set(os.listdir(folder))
        listed = (folder / CHECKSUMS).read_text("utf-8").split()[1::2] if names else []
    except (OSError, ValueError):
        return False
    return not names or (names <= {CHECKSUMS, *listed} and {"about.csv", "keys.csv"} <= set(listed))


def cell_text(cell: Any) -> str:
    """A cell as a CSV file holds it."""
    return cell if isinstance(cell, str) else number_text(cell)


def cells_checksum(sheets: Sheets) -> str:
    """Of a workbook's cells, whatever program last saved it."""
    texts = {name: [list(map(cell_text, row)) for row in rows] for name, rows in sheets.items()}
    return hashlib.sha256(msgspec.json.encode(texts, order="sorted")).hexdigest()


def _csv(rows: list[list[Cell]]) -> bytes:
    file = io.StringIO()
    csv.writer(file).writerows(
        [guarded_cell(cell) if isinstance(cell, str) else number_text(cell) for cell in row]
        for row in rows
    )
    return file.getvalue().encode()


def _write_workbook(sheets: Sheets, path: Path) -> None:
    import xlsxwriter

    if any(len(rows) > ROWS for rows in sheets.values()):
        raise LimitError("A table has more rows than a sheet can hold. Write a folder instead.")
    checksum: Sheets = {CHECKSUM_SHEET: [["sha256"], [cells_checksum(sheets)]]}
    with replacing(path) as scratch, xlsxwriter.Workbook(scratch) as book:
        bold, wrapped = book.add_format({"bold": True}), book.add_format({"text_wrap": True})
        for name, rows in (sheets | checksum).items():
            sheet = book.add_worksheet(name)
            sheet.set_column(0, len(rows[0]) - 1, *((130, wrapped) if name == README else (22,)))
            sheet.freeze_panes(1, 0)
            for at, row in enumerate(rows):
                for column, cell in enumerate(row):
                    # A spreadsheet keeps 15 digits, so a number that needs more is stored as text.
                    if not isinstance(cell, str) and float(f"{cell:.15g}") == cell:
                        sheet.write_number(at, column, cell)
                    elif cell != "":
                        write_text(sheet, at, column, cell_text(cell), None if at else bold)


def _sheets(form: Form, effective: str) -> Sheets:
    model, basis = form.model, basis_of(form.source)
    about: dict[str, Any] = {"format": FORMAT, "format_version": VERSION, "effective": effective}
    about |= {"measure": basis.measure, "per": basis.per, "costs_at": basis.costs_at}
    about |= {"response": model.response, "exposure": model.exposure, "converged": model.converged}
    sheets: Sheets = {
        README: [[line] for line in instructions(form, effective)],
        "about": [["name", "value"], *([name, _cell(value)] for name, value in about.items())],
        "inputs": [["column", "type", "rule", "expression"]],
        "components": [
            ["component", "peril", "part_of", "base_rate", "cover", *RULES, *CAP.values()]
        ],
        "tables": [["table", "component", "role", "title", "default"]],
        "keys": [["table", "column", "match", "if_missing"]],
    }
    for column, kind in form.types.items():
        rule = form.derived.get(column, "")
        sheets["inputs"].append([column, kind, rule and rule_text(rule), rule])
    components = list(form.root.walk())
    holders = {
        part.name: (peril.name, whole.name, peril.cover)
        for whole in components
        for part, peril in zip(whole.parts, whole.member.model.perils, strict=True)
    }
    for component in components:
        member_model, (peril, whole, cover) = (
            component.member.model,
            holders.get(component.name, [""] * 3),
        )
        rules = [getattr(member_model.premium, name, None) for name in RULES]
        rules += [getattr(member_model.renewal, name, None) for name in CAP]
        row = [component.name, peril, whole, component.base, cover, *rules]
        sheets["components"].append(list(map(_cell, row)))
        for table in filter(None, [component.cover, *component.tables]):
            default = _result(table.default)
            sheets["tables"].append([table.name, component.name, table.role, table.title, default])
            for key in table.keys:
                match = "value" if key.edges is None else "band"
                missing = MISSING_LEVEL if key.takes_missing else NO_PRICE
                sheets["keys"].append([table.name, key.column, match, missing])
    sheets |= {table.name: _rows(table) for table in form.tables}
    quotes = checking_quotes(form)
    for column in (column for column, kind in form.types.items() if kind == "boolean"):
        quotes[column] = quotes[column].map({0.0: False, 1.0: True})
    rows = [quotes.columns, *quotes.itertuples(index=False)]
    return sheets | {"test_quotes": [list(map(_cell, row)) for row in rows]}


def _cell(value: Any) -> Cell:
    if value is None or value != value:
        return ""
    return str(value) if isinstance(value, bool | str) else float(value)


def _result(value: float) -> Cell:
    return NO_PRICE if math.isnan(value) else value


def _classes(key: TableKey) -> list[list[Cell]]:
    """The cells that stand for each class."""
    if key.edges is None:
        return [[value] for value in [*key.values, OTHER_LEVEL, MISSING_LEVEL]]
    lows: list[list[Cell]] = [["", ""], *([x, "no" if held else "yes"] for x, held in key.cuts)]
    highs: list[list[Cell]] = [*([x, "yes" if held else "no"] for x, held in key.cuts), ["", ""]]
    return [*(a + b for a, b in zip(lows, highs, strict=True)), [], [MISSING_LEVEL, "", "", ""]]


def _rows(table: RatingTable) -> list[list[Cell]]:
    ends = [[""] if key.edges is None else BAND_COLUMNS for key in table.keys]
    heading = [
        key.column + end for key, per_key in zip(table.keys, ends, strict=True) for end in per_key
    ]
    classes = list(map(_classes, table.keys))
    rows: list[list[Cell]] = [[*heading, "relativity"]]
    for row, value in zip(table.rows.tolist(), table.values.tolist(), strict=True):
        cells = [cell for per_key, code in zip(classes, row, strict=True) for cell in per_key[code]]
        rows.append([*cells, _result(value)])
    return rows
