"""The bytes of a file or stream, decompressed."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from glmcred._memory import available_memory
from glmcred._messages import listing, suggestion
from glmcred.errors import DataError, LimitError

ZIP = b"PK\x03\x04"
_CHUNK = 1 << 24
_DAMAGE = (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)


def both_spellings(option: str, value: object) -> str:
    """An option of the reader as it is written in Python and on the command line."""
    keyword = f'"{value}"' if isinstance(value, str) else value
    flag = f'"{value}"' if set(str(value)) & set(" ;|()&") else value
    return f"glmcred.read(..., {option}={keyword}) or --{option} {flag}"


def load(source: Any) -> tuple[str, bytes | str]:
    """The name and content of a path, of "-" for standard input, or of an open file."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError('"-" means standard input, but nothing is piped to it.')
        name, content = "standard input", getattr(sys.stdin, "buffer", sys.stdin).read()
    elif isinstance(source, str | os.PathLike):
        name, content = Path(source).name, _read_path(os.fspath(source))
    elif hasattr(source, "read"):
        name, content = Path(str(getattr(source, "name", "the stream"))).name, source.read()
    else:
        raise DataError(f"Expected a file's path or an open file, not {type(source).__name__}.")
    if isinstance(content, str):
        return name, content
    try:
        return name, _unpack(_unpack(content, name), name)  # such as a .gz inside a .zip
    except _DAMAGE as error:
        raise DataError(
            f"{name} cannot be unpacked: it is damaged, cut short or encrypted ({error})."
        ) from error


def _read_path(text: str) -> bytes:
    if "://" in text:
        raise DataError(f"{text} is an address. Download the file and give its path.")
    path = Path(os.path.expanduser(text))
    try:
        if path.is_dir():
            raise DataError(f"{path} is a folder. Give the path of one file.")
        return path.read_bytes()
    except FileNotFoundError:
        neighbours = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        raise DataError(f"There is no file {path}.{suggestion(path.name, neighbours)}") from None
    except OSError as error:
        raise DataError(f"{text[:200]} cannot be read: {error.strerror}.") from error


def _unpack(content: bytes, name: str) -> bytes:
    packed = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        return _drain(gzip.GzipFile(fileobj=packed), name)
    if content.startswith(b"BZh") and content[4:10] == b"1AY&SY":
        return _drain(bz2.BZ2File(packed), name)
    if content.startswith(b"\xfd7zXZ\x00"):
        return _drain(lzma.LZMAFile(packed), name)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        return _drain(pa.CompressedInputStream(pa.BufferReader(content), "zstd"), name)
    if not content.startswith(ZIP):
        return content
    archive = zipfile.ZipFile(packed)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        _check_size(sum(member.file_size for member in archive.infolist()), name)
        return content  # a workbook
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not PurePosixPath(member).name.startswith(".")
    ]
    if len(members) != 1:
        raise DataError(
            f"{name} must hold exactly one file, but holds {listing(members) or 'none'}. "
            "Unpack it and give the path of one."
        )
    return _drain(archive.open(members[0]), name)


def _drain(stream: Any, name: str) -> bytes:
    unpacked = io.BytesIO()
    with stream:
        while chunk := stream.read(_CHUNK):
            unpacked.write(chunk)
            _check_size(unpacked.tell(), name)
    return unpacked.getvalue()


def _size_limit() -> int:
    """A third of the machine's memory, since the parsed table must fit beside the text."""
    return available_memory() // 3


def _check_size(size: int, name: str) -> None:
    if size > _size_limit():
        raise LimitError(
            f"{name} unpacks to more than {_size_limit() / 1e9:.1f} GB, too much for this "
            "machine's memory. Keep only the columns needed, or save it as Parquet."
        )
