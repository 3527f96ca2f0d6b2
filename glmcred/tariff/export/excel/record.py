"""The whole tariff, kept in a hidden column of its workbook so that edits can be read back."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Iterable

import msgspec

from glmcred._limits import TARIFF_BYTES
from glmcred.errors import TariffError
from glmcred.tariff.model import Model
from glmcred.tariff.storage import FORMAT, FORMAT_VERSION, checked

RECORD_SHEET, RECORD_COLUMN = "Working", 3
_PIECE = 8_000


def record_cells(model: Model) -> list[str]:
    """The texts of the column, from its first row."""
    packed = base64.b64encode(zlib.compress(msgspec.json.encode(model))).decode()
    pieces = [packed[at : at + _PIECE] for at in range(0, len(packed), _PIECE)]
    return [f"{FORMAT} {FORMAT_VERSION}", *pieces]


def is_record(first: object) -> bool:
    """Whether the column's first cell is the start of a record."""
    return isinstance(first, str) and first.startswith(f"{FORMAT} ")


def recorded_model(cells: Iterable[object], name: str) -> Model:
    """The tariff that a workbook was exported from."""
    head, *pieces = map(str, cells)
    version = head.removeprefix(f"{FORMAT} ")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise TariffError(f"{name} was written by a newer glmcred than this. Upgrade glmcred.")
    try:
        unpacker = zlib.decompressobj()
        content = json.loads(unpacker.decompress(base64.b64decode("".join(pieces)), TARIFF_BYTES))
    except (ValueError, zlib.error, RecursionError):
        content = None
    if content is None or not unpacker.eof:
        raise TariffError(
            f"The record of the tariff in {name}, a hidden column of the sheet {RECORD_SHEET}, is "
            "damaged. Export the tariff again, and copy the changes into the new workbook."
        )
    return checked(content, f"The tariff recorded in {name}")
