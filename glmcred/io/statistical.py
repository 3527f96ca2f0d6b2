"""The files of SAS and Stata, read as those programs read them."""

import io
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from glmcred._files import ScratchFolder
from glmcred._messages import counted, listing
from glmcred.errors import DataError
from glmcred.io.decoding import as_utf8
from glmcred.io.sources import both_spellings
from glmcred.io.workbook import named_sheet
from glmcred.table.columns import widened
from glmcred.table.labelled import Labelled
from glmcred.table.levels import label

_RECORD = 80  # the bytes in a line of a transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>1(?:1[89]|[2-9])")


def read_sas(content: bytes, name: str, encoding: str | None, notes: list[str]) -> Any:
    """A sas7bdat file, without the rows that were deleted from it."""
    with pd.read_sas(
        io.BytesIO(content), format="sas7bdat", encoding=encoding or "infer", iterator=True
    ) as reader:
        rows = reader.row_count
        deleted = _deleted_rows(content, rows)
        frame = None if deleted else reader.read()
    if frame is None:
        # SAS only marks a row as deleted, and pandas reads it as any other.
        need = f"{name} has {counted(deleted, 'deleted row')}. Leaving them out"
        frame = _with_pyreadstat("read_sas7bdat", content, encoding, need)
        if len(frame) != rows - deleted:
            raise DataError(
                f"{need} needs a newer pyreadstat: pip install -U pyreadstat. Or copy the data "
                "set in a SAS data step, which removes them."
            )
        notes.append(f"Left out {counted(deleted, 'row')} that SAS has marked as deleted.")
    elif len(frame) != rows:
        raise ValueError(f"it has {len(frame):,} of its {rows:,} rows")
    return frame


def _deleted_rows(content: bytes, rows: int) -> int:
    """The count that follows the count of rows in the file's row size subheader."""
    size = 8 if content[32:33] == b"3" else 4
    order: Literal["little", "big"] = "little" if content[37] else "big"
    for marker in re.finditer(rb"\xf7{4}", content):
        start = marker.start() - (size - 4) * (order == "big")
        total, deleted = (
            int.from_bytes(content[start + at * size : start + (at + 1) * size], order)
            for at in (6, 7)
        )
        if total == rows:
            return deleted if deleted <= rows else 0
    return 0


def read_sas_transport(
    content: bytes, name: str, encoding: str | None, member: str | int | None, notes: list[str]
) -> Any:
    """One data set of a transport file, which may hold several."""
    if len(content) % _RECORD:
        raise ValueError("its last 80-byte record is incomplete")
    headers = [header for header in _MEMBER.finditer(content) if header.start() % _RECORD == 0]
    starts = [header.start() for header in headers] + [len(content)]
    titles = []
    for header in headers:
        at = header.start() + 2 * _RECORD + 8
        titles.append(
            content[at : at + (8 if header[1] == b"ER" else 32)].decode("latin-1").strip()
        )
    if member is None and len(titles) > 1:
        raise DataError(
            f"{name} holds several data sets: {listing(map(repr, titles), 20)}. Choose one, as in "
            f"{both_spellings('sheet', titles[0])}."
        )
    chosen = 0 if member is None else titles.index(named_sheet(titles, member, name))
    if len(titles) > 1:
        notes.append(f"Read the data set {titles[chosen]!r}.")
        content = content[: starts[0]] + content[starts[chosen] : starts[chosen + 1]]
    # pandas reads only version 5 of this format, and reads its zeros as 5e-79.
    return _with_pyreadstat("read_xport", content, encoding, "Reading a SAS transport file")


def _with_pyreadstat(function: str, content: bytes, encoding: str | None, need: str) -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(f"{need} needs: pip install pyreadstat") from None
    with ScratchFolder() as folder:
        path = Path(folder, "data")
        path.write_bytes(content)
        return getattr(pyreadstat, function)(str(path), encoding=encoding)[0]


def read_stata(content: bytes, name: str, encoding: str | None, notes: list[str]) -> Any:
    """The columns of a dta file by name, with its value labels as levels."""
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        labels = reader.value_labels()
        # pandas has no public way to tell which labels and which format a column has.
        label_sets, formats = reader._lbllist, reader._fmtlist
    worded = [name for name, column in frame.items() if column.dtype.kind == "O"]
    decode: Callable[[str], str] = str
    if not _UNICODE_STATA.match(content):
        texts = [
            *frame.columns,
            *(text for by_code in labels.values() for text in by_code.values()),
        ]
        texts += [text for column in worded for text in frame[column].dropna().unique()]
        decode = _from_code_page(texts, name, encoding, notes)
        for column in worded:
            frame[column] = frame[column].map(decode, na_action="ignore")
    columns = {}
    for (title, column), label_set, shown in zip(frame.items(), label_sets, formats, strict=True):
        if label_set in labels and column.dtype.kind in "fiu":
            names = {code: decode(text) for code, text in labels[label_set].items()}
            columns[decode(title)] = Labelled(widened(column.to_numpy()), _distinct(names))
        else:
            years = shown.startswith("%ty") and column.dtype.kind == "M"
            columns[decode(title)] = column.dt.year if years else column
    return columns


def _from_code_page(
    texts: list[str], name: str, encoding: str | None, notes: list[str]
) -> Callable[[str], str]:
    """Stata 13 and earlier write the computer's code page, which pandas takes for Latin-1."""
    foreign = [text for text in dict.fromkeys(texts) if not text.isascii()]
    raw = "\n".join(text.replace("\n", " ") for text in foreign).encode("latin-1")
    decoded = as_utf8(raw, encoding, name, notes).decode().split("\n") if foreign else []
    right = dict(zip(foreign, decoded, strict=True))
    return lambda text: right.get(text, text)


def _distinct(names: dict[int, str]) -> dict[int, str]:
    """Two codes with one label stay two levels."""
    repeats = Counter(names.values())
    return {
        code: text if repeats[text] == 1 else f"{text} ({label(code)})"
        for code, text in names.items()
    }
