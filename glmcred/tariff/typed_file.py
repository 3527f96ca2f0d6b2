"""Reading a tariff from a file of factor, level and relativity, or from an exported workbook."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from glmcred._messages import listing
from glmcred.errors import TariffError
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.io.data import Data, as_table
from glmcred.table.levels import label
from glmcred.table.table import Table
from glmcred.tariff.bands import refuse_dates
from glmcred.tariff.model import Model
from glmcred.tariff.typed import from_tables, with_columns

_HEADINGS = {
    "factor": ("factor", "rating factor", "variable", "term", "table"),
    "level": ("level", "band", "class", "category", "value"),
    "relativity": ("relativity", "relativities", "multiplier", "coefficient"),
}
_BASE = re.compile(r"\(?base([ _](rate|premium))?\)?", re.I)
_WORDS = ("per unit", MISSING_LEVEL)


def read_file(
    source: Data, response: str | None = None, exposure: str | None = None
) -> tuple[Model, pd.DataFrame | None]:
    """The tariff; and if the file is an exported workbook, the cells that were changed."""
    from glmcred.tariff.export.excel.read_back import is_exported_workbook, read_workbook
    from glmcred.tariff.export.handover.read_back import holds_tables, read_tables

    if isinstance(source, str | os.PathLike) and holds_tables(source):
        return with_columns(read_tables(source), response, exposure), None
    if isinstance(source, str | os.PathLike) and is_exported_workbook(source):
        model, changes = read_workbook(source)
        return with_columns(model, response, exposure), changes
    table = as_table(source, keep=lambda rows: np.ones(len(rows), dtype=bool))
    return from_tables(*_tables(table), response, exposure), None


def _tables(table: Table) -> tuple[float, dict[str, Any]]:
    """The base rate and the tables. An empty factor cell continues the table above it."""
    place = table.source or "The table"
    if all(map(table.has, ("kind", "part", "term", "effect"))):
        raise TariffError(
            f"{place} was written by to_csv, which is for other programs to read. Load the "
            "tariff's JSON file, or its workbook, or type the columns factor, level and relativity."
        )
    names = {}
    for role, headings in _HEADINGS.items():
        if (name := next(filter(table.has, headings), None)) is None:
            raise TariffError(
                f"{place} has no column named {role}. A tariff's tables need the columns factor, "
                f"level and relativity, and this has: {listing(table.columns, 12)}."
            )
        names[role] = table.resolve(name)
    cells = table.select([names["factor"], names["level"]]).to_text_frame().to_numpy().tolist()
    values = table.numbers(names["relativity"]).tolist()
    base_rate, factor = None, ""
    tables: dict[str, Any] = {}
    spellings: dict[str, str] = {}

    def refuse(problem: str) -> TariffError:
        return TariffError(f"In {table.describe_rows([row])}: {problem}.")

    for row, ((named, written), value) in enumerate(zip(cells, values, strict=True)):  # noqa: B007
        named, level = unicodedata.normalize("NFC", " ".join(named.split())), label(written)
        level = level.lower() if level.lower() in _WORDS else level
        # A column is found whatever its case, so Age and AGE are one table.
        named = spellings.setdefault(unicodedata.normalize("NFKC", named).casefold(), named)
        if math.isnan(value) and not level:
            factor = named or factor  # A heading, or a blank line between tables.
            continue
        if named.strip("()").lower() == "intercept":
            raise refuse(
                "an intercept suggests a model's coefficients, which are logarithms. Give exp() "
                "of each as its relativity, and call this row 'base rate'"
            )
        if not 0 < value < math.inf:
            raise refuse("the relativity must be a number above 0")
        if _BASE.fullmatch(named or level) and (named or not factor):
            if base_rate is not None:
                raise refuse("the base rate is given a second time")
            base_rate, factor = value, ""
        elif not (factor := named or factor):
            raise refuse("the factor is empty")
        elif level == "per unit" and factor not in tables:
            tables[factor] = value
        elif not level:
            raise refuse(
                f"the level of {factor!r} is empty. Write (missing) for a missing value, or per "
                "unit for a number; only the base rate has no level"
            )
        elif not isinstance(table_of := tables.setdefault(factor, {}), dict) or level == "per unit":
            raise refuse(f"{factor} has both levels and a relativity per unit")
        elif level in table_of:
            raise refuse(f"the level {level!r} of {factor} is listed twice")
        else:
            table_of[level] = value
    if base_rate is None:
        raise TariffError(
            f"{place} has no base rate. Add a row whose factor is 'base rate', with the rate in "
            "the column of relativities."
        )
    for name, levels in tables.items():
        if isinstance(levels, dict) and "(" not in name:
            refuse_dates(name, list(levels))
    return base_rate, tables
