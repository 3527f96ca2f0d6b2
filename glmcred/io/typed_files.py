"""Files whose columns declare their types: Parquet, Feather, SAS and Stata."""

import io
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from glmcred.errors import DataError
from glmcred.io.sources import both_spellings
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


def read_typed(content: bytes, name: str, form: str, encoding: str | None) -> Table:
    """Read a file of a format that `typed_format` named."""
    try:
        frame = _frame(content, form, encoding)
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
    origin = Origin(pd.RangeIndex(1, len(frame) + 1), "row", name)
    if isinstance(frame, pa.Table):
        return from_arrays(frame.column_names, frame.columns, origin)
    return from_arrays(frame.columns, [column for _, column in frame.items()], origin)


def _frame(content: bytes, form: str, encoding: str | None) -> Any:
    if form == "Parquet":
        from pyarrow import parquet

        return parquet.ParquetFile(pa.BufferReader(content)).read()
    if form == "Feather":
        return pa.ipc.open_file(pa.BufferReader(content)).read_all()
    if form == "Arrow stream":
        return pa.ipc.open_stream(pa.BufferReader(content)).read_all()
    if form == "SAS":
        return _sas(content, encoding)
    return _stata(content) if form == "Stata" else _sas_transport(content, encoding)


def _sas(content: bytes, encoding: str | None) -> Any:
    with pd.read_sas(
        io.BytesIO(content), format="sas7bdat", encoding=encoding or "infer", iterator=True
    ) as reader:
        frame = reader.read()
        if len(frame) != reader.row_count:
            raise ValueError(f"it has {len(frame):,} of its {reader.row_count:,} rows")
    return frame


def _sas_transport(content: bytes, encoding: str | None) -> Any:
    # pandas reads only version 5 of this format, and reads its zeros as 5e-79.
    try:
        import pyreadstat
    except ImportError:
        raise DataError("Reading a SAS transport file needs: pip install pyreadstat") from None
    if len(content) % 80:
        raise ValueError("its last 80-byte record is incomplete")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.xpt")
        path.write_bytes(content)
        return pyreadstat.read_xport(str(path), encoding=encoding)[0]


def _stata(content: bytes) -> Any:
    frame = pd.read_stata(io.BytesIO(content))
    for name, column in frame.items():
        # Ages with 99 labelled "unknown" are numbers with a stray word, not a factor.
        if column.dtype == "category" and column.cat.categories.inferred_type != "string":
            frame[name] = column.astype(object)
    return frame
