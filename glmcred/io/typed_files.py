"""Files whose columns declare their types: Parquet, Feather, SAS and Stata."""

import re
from typing import Any

import pandas as pd
import pyarrow as pa

from glmcred.errors import DataError
from glmcred.io.parquet_folder import open_parquet, utc_columns
from glmcred.io.sources import both_spellings
from glmcred.io.statistical import read_sas, read_sas_transport, read_stata
from glmcred.table.origin import Origin
from glmcred.table.table import Table, from_arrays

_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Feather": rb"ARROW1\x00\x00",
    "Arrow stream": rb"\xff\xff\xff\xff",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
}


def typed_format(content: bytes) -> str | None:
    """The name of the format that the first bytes announce."""
    return next((form for form, mark in _SIGNATURES.items() if re.match(mark, content)), None)


def read_typed(
    content: bytes, name: str, form: str, encoding: str | None, member: str | int | None
) -> Table:
    """Read a file of a format that `typed_format` named."""
    notes: list[str] = []
    try:
        frame = _frame(content, name, form, encoding, member, notes)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # these readers meet damage with errors of every class
        advice = ""
        if form.startswith("SAS"):
            option = both_spellings("encoding", "windows-1252")
            advice = f" If its text is at fault, name the encoding, as in {option}."
        raise DataError(
            f"{name} cannot be read as a {form} file; it may be damaged or cut short ({error})."
            + advice
        ) from error
    pairs = list(
        zip(frame.column_names, frame.columns, strict=True)
        if isinstance(frame, pa.Table)
        else frame.items()
    )
    names, arrays = [title for title, _ in pairs], [array for _, array in pairs]
    rows = pd.RangeIndex(1, 1 + max(map(len, arrays), default=0))
    origin = Origin(rows, "row", name, counts_from_1960=form.startswith(("SAS", "Stata")))
    return from_arrays(names, arrays, origin, notes=notes)


def _frame(
    content: bytes,
    name: str,
    form: str,
    encoding: str | None,
    member: str | int | None,
    notes: list[str],
) -> Any:
    if form == "Parquet":
        file = open_parquet(pa.BufferReader(content))
        zoned = utc_columns(file)
        table = file.read()
        for at, field in enumerate(table.schema):
            if field.name in zoned and pa.types.is_timestamp(field.type):
                in_utc = table.column(at).cast(pa.timestamp(field.type.unit, "UTC"))
                table = table.set_column(at, field.name, in_utc)
        return table
    if form == "Feather":
        return pa.ipc.open_file(pa.BufferReader(content)).read_all()
    if form == "Arrow stream":
        return pa.ipc.open_stream(pa.BufferReader(content)).read_all()
    if form == "SAS":
        return read_sas(content, name, encoding, notes)
    if form == "Stata":
        return read_stata(content, name, encoding, notes)
    return read_sas_transport(content, name, encoding, member, notes)
