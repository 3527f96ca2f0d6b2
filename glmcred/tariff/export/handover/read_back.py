"""The tariff that a folder, an archive or a workbook of rating tables holds."""

from __future__ import annotations

import ast
import csv
import hashlib
import io
import math
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from glmcred._files import PathLike
from glmcred.errors import TariffError
from glmcred.expressions.nodes import column_node
from glmcred.formula.factors import MISSING_LEVEL, Categorical, band_names
from glmcred.table.reading import Reading
from glmcred.tariff.derived import computed
from glmcred.tariff.entries import blank_term
from glmcred.tariff.export.handover import sheets as layout
from glmcred.tariff.export.handover.form import OTHER_LEVEL
from glmcred.tariff.model import (
    EffectColumn,
    Limit,
    Model,
    MultiLevel,
    Peril,
    PremiumRules,
    RateBasis,
    RenewalCap,
    Term,
)
from glmcred.tariff.storage import revalidated
from glmcred.tariff.typed import of_tables

Texts = dict[str, list[list[str]]]
_CHANGED = "Edit the tariff itself, and write the tables again."


def holds_tables(source: PathLike) -> bool:
    """Whether a path is one that `write_tables` wrote."""
    path = Path(os.path.expanduser(source))
    if path.is_dir():
        return (path / "keys.csv").exists() or (path / layout.CHECKSUMS).exists()
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            if layout.CHECKSUMS in archive.namelist():
                return True
            index = archive.read("xl/workbook.xml")
    except (KeyError, zipfile.BadZipFile):
        return False
    return all(f'name="{name}"'.encode() in index for name in ("components", "test_quotes"))


def read_tables(source: PathLike) -> Model:
    """The tariff, unless the tables have changed since they were written."""
    path = Path(os.path.expanduser(source))
    try:
        if path.is_dir():
            sheets = _of_files(lambda name: (path / name).read_bytes(), path)
        elif path.suffix.lower() == ".xlsx":
            sheets = _of_workbook(path)
        else:
            with zipfile.ZipFile(path) as archive:
                sheets = _of_files(archive.read, path)
        return revalidated(_SheetReader(sheets).tariff())
    except TariffError:
        raise
    except (OSError, LookupError, ValueError, csv.Error, zipfile.BadZipFile) as error:
        raise TariffError(
            f"The rating tables in {path} are incomplete or damaged: {error}."
        ) from None


def _of_files(read: Callable[[str], bytes], path: Path) -> Texts:
    sheets = {}
    for line in read(layout.CHECKSUMS).decode().splitlines():
        checksum, name = line.split()
        if hashlib.sha256(content := read(Path(name).name)).hexdigest() != checksum:
            raise TariffError(f"{name} in {path} does not match its checksum. {_CHANGED}")
        rows = (
            csv.reader(io.StringIO(content.decode(), newline="")) if name.endswith(".csv") else ()
        )
        sheets[Path(name).stem] = [[cell.removeprefix("'") for cell in row] for row in rows]
    return sheets


def _of_workbook(path: Path) -> Texts:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with CalamineWorkbook.from_path(path) as book:
            cells: Any = {n: book.get_sheet_by_name(n).to_python(False) for n in book.sheet_names}
        [_], [checksum] = cells.pop(layout.CHECKSUM_SHEET)
        matches = checksum == layout.cells_checksum(cells)
    except (CalamineError, TypeError):
        matches = False
    if not matches:
        raise TariffError(f"The cells of {path} do not match their checksum. {_CHANGED}")
    return {k: [list(map(layout.cell_text, row)) for row in rows] for k, rows in cells.items()}


class _SheetReader:
    def __init__(self, sheets: Texts) -> None:
        self._sheets, self._about = sheets, {row[0]: row[1] for row in sheets["about"]}
        if self._about["format_version"] != layout.VERSION:
            raise TariffError("These rating tables are in a newer format. Upgrade glmcred.")

    def _records(self, sheet: str, **wanted: str) -> list[dict[str, str]]:
        heading, *rows = self._sheets[sheet]
        records = (dict(zip(heading, row, strict=True)) for row in rows)
        return [record for record in records if wanted.items() <= record.items()]

    def tariff(self) -> Model:
        about, [root] = self._about, self._records("components", part_of="")
        basis = {name: about[name] or None for name in ("measure", "per", "costs_at")}
        model = replace(
            self._model(root),
            response=about["response"],
            exposure=about["exposure"] or None,
            converged=about["converged"] == "True",
            basis=msgspec.convert(basis, RateBasis),
            notes=[f"Read from rating tables. Effective date: {about['effective']}."],
        )
        inputs = self._records("inputs")
        return computed(model, {x["column"]: x["expression"] for x in inputs if x["expression"]})

    def _model(self, record: dict[str, str]) -> Model:
        factors: list[Categorical] = []
        terms: list[Term] = []
        limits = []
        for table in self._records("tables", component=record["component"]):
            if table["role"] == "relativity":
                terms.append(self._term(table, factors, [term.name for term in terms]))
            elif table["role"] == "limit":
                limits.append(self._limit(table["table"]))
        rules = {name: float(record[name]) for name in layout.RULES if record[name]}
        cap = {name: record[column] for name, column in layout.CAP.items() if record[column]}
        perils = [
            Peril(name=part["peril"], model=self._model(part), cover=part["cover"] or None)
            for part in self._records("components", part_of=record["component"])
        ]
        return replace(
            of_tables(float(record["base_rate"]), terms, factors, []),
            readings={
                x["column"]: Reading(kind="text") for x in self._records("inputs", type="text")
            },
            perils=perils,
            premium=PremiumRules(**rules) if rules else None,
            renewal=msgspec.convert({"down": None, "up": None} | cap, RenewalCap, strict=False)
            if cap
            else None,
            limits=limits,
        )

    def _limit(self, table: str) -> Limit:
        [key], (_, *rows) = self._records("keys", table=table), self._sheets[table]
        limit = Limit(column=key["column"], expression=ast.unparse(column_node(key["column"])))
        if key["match"] == "value":
            return replace(limit, levels=[row[0] for row in rows if row[0] != MISSING_LEVEL])
        low, _, high, *_ = rows[0]
        return replace(limit, low=float(low) if low else None, high=float(high) if high else None)

    def _term(self, table: dict[str, str], factors: list[Categorical], taken: list[str]) -> Term:
        """A table's term. Its factors are added to `factors`."""
        columns = list(zip(*self._sheets[table["table"]][1:], strict=True))
        priced = [at for at, value in enumerate(columns[-1]) if value != layout.NO_PRICE]
        name, levels = table["title"].rpartition(": ")[2], {}
        name = table["table"] if name in taken else name
        for key in self._records("keys", table=table["table"]):
            width = 1 if key["match"] == "value" else len(layout.BAND_COLUMNS)
            cells, columns = columns[:width], columns[width:]
            title = key["column"]
            while any(factor.name == title for factor in factors):
                title += f" in {name}"
            factor, factor_levels = _factor(title, key, cells)
            levels[title] = [factor_levels[at] for at in priced]
            known = list(dict.fromkeys(levels[title]))
            factors.append(replace(factor, levels=known, base=known[0]))
        # The values that a condition names are one level, and so one entry.
        rows = dict(zip(zip(*levels.values(), strict=True), priced, strict=True))
        levels = dict(zip(levels, map(list, zip(*rows, strict=True)), strict=True))
        effects = [math.log(float(columns[0][at])) for at in rows.values()]
        column = EffectColumn(numbers=[], effects=effects, errors=[None] * len(effects))
        if table["default"] == layout.NO_PRICE:
            return blank_term(name, [column], levels)
        term = blank_term(name, [replace(column, absent=math.log(float(table["default"])))], levels)
        return replace(term, credibility=MultiLevel(parent=None, z=[1.0] * len(effects)))


def _factor(
    name: str, key: dict[str, str], cells: Sequence[Sequence[str]]
) -> tuple[Categorical, list[str]]:
    """A key's factor, without its levels; and its level in each row."""
    column, levels, edges = ast.unparse(column_node(key["column"])), list(cells[0]), None
    expression = column
    if key["match"] == "band":
        lows = [_edge(x, held == "no", -math.inf) for x, held in zip(*cells[:2], strict=True)]
        highs = [_edge(x, held == "yes", math.inf) for x, held in zip(*cells[2:], strict=True)]
        edges = sorted(set(filter(math.isfinite, [*lows, *highs])))
        names = dict(zip([-math.inf, *edges], band_names(edges), strict=True))
        pairs = zip(levels, lows, strict=True)
        levels = [text if text == MISSING_LEVEL else names[low] for text, low in pairs]
    elif OTHER_LEVEL in levels:
        named = [x for x in dict.fromkeys(levels) if x not in (OTHER_LEVEL, MISSING_LEVEL)]
        expression = f"{column} in {named!r}"
        levels = [x if x == MISSING_LEVEL else str(x != OTHER_LEVEL) for x in levels]
    missing = f"is_missing({column})" if key["if_missing"] == MISSING_LEVEL else None
    factor = Categorical(name=name, expression=expression, levels=[], base="", edges=edges)
    return replace(factor, missing=missing), levels


def _edge(text: str, just_above: bool, endless: float) -> float:
    if text in ("", MISSING_LEVEL):
        return endless
    return math.nextafter(float(text), math.inf) if just_above else float(text)
