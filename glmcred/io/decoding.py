"""Text in any usual encoding as UTF-8."""

import codecs
import re
from itertools import islice

from glmcred._messages import warn
from glmcred.errors import DataError, DataWarning
from glmcred.io.sources import both_spellings

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"\x84\x31\x95\x33", "gb18030"),
)
# The codes of each standard's punctuation and everyday characters. cp950 is Windows' Big5.
_EVERYDAY = {
    "gb18030": re.compile(rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]"),
    "cp950": re.compile(rb"[\xa1-\xc6][\x40-\xfe]"),
}
_OTHERS = ["gb18030", "cp950", "big5hkscs", "cp932", "cp949", "cp1251", "cp1253", "cp1255"]
_NAMES = {"cp1252": "windows-1252", "cp950": "big5"}
_FOREIGN_WORD = re.compile(rb'[A-Za-z]{0,20}[\x80-\xff][^\t\n\r ,;"]{0,200}')


def check_encoding(encoding: str) -> str:
    """Python's name for a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"encoding is {encoding!r}, which is unknown. Usual ones are utf-8, utf-16, "
            "windows-1252, gb18030 and big5."
        ) from None
    name = codecs.lookup(encoding).name
    return "cp950" if name == "big5" else name


def as_utf8(content: bytes, encoding: str | None, name: str, notes: list[str]) -> bytes:
    """The content in UTF-8. A code page that has to be guessed is named in a warning."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(content)
    if codec is None and b"\x00" in content:
        line = 1 + content.count(b"\n", 0, content.index(0))
        raise DataError(
            f"{name} is not text, or is damaged: line {line} holds a zero byte. glmcred reads "
            "CSV, TSV, Excel, Parquet, Feather, SAS and Stata files."
        )
    if codec is None and not content.isascii() and not _decodes(content, "utf-8"):
        codec = _guess(content, name)
        notes.append(f"Guessed the encoding {_NAMES.get(codec, codec)}.")
    elif codec not in (None, "utf-8"):
        notes.append(f"Read as {codec}.")
    if codec is not None:
        content = _decode(content, codec, name).encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _decode(content: bytes, codec: str, name: str) -> str:
    try:
        return content.decode(codec)
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(codec, errors="replace")
        line = 1 + max(before.count("\n"), before.count("\r"))
        raise DataError(
            f"Line {line} of {name} is not valid {codec}: the file is damaged, mixes encodings or "
            "is in another one. Save it again as UTF-8, or name its encoding, as in "
            f"{both_spellings('encoding', 'windows-1252')}."
        ) from None


def _decodes(content: bytes, codec: str) -> bool:
    try:
        content.decode(codec)
    except UnicodeDecodeError:
        return False
    return True


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of digits and delimiters is zero."""
    even, odd = content[0:4096:2], content[1:4096:2]
    for codec, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        lines = b"\n" in low or b"\r" in low or not high.strip(b"\0")
        if lines and high.count(0) > max(len(high) / 4, 4 * low.count(0)):
            return codec
    return None


def _guess(content: bytes, name: str) -> str:
    """The likeliest code page, judged on the distinct words that are not ASCII."""
    lines = (line for line in content.splitlines() if not line.isascii())
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(b"\n".join(islice(lines, 20_000)))))
    sample = b" ".join(words)
    utf8 = sum(_decodes(word, "utf-8") for word in words)
    codec = _chinese(sample) or _other(sample)
    if utf8 > len(words) / 2 or (utf8 and codec == "cp1252"):
        return "utf-8"  # in part, at least: decoding names the line that is not
    if _decodes(content, codec):
        shown = ", ".join(repr(word.decode(codec, errors="replace")) for word in words[:3])
        known = _NAMES.get(codec, codec)
        warn(
            f"{name} is not UTF-8 and does not name its encoding. It was read as {known}, which "
            f"gives {shown}. Confirm or correct that with {both_spellings('encoding', known)}.",
            DataWarning,
        )
    return codec


def _chinese(sample: bytes) -> str | None:
    """GB18030 or Big5, if one of them gives mostly everyday characters.

    A table has too little running text for general detectors, which confuse the two.
    """
    if not re.search(rb"[\xa1-\xfe]{2}", sample):
        return None
    shares = {}
    for codec, everyday in _EVERYDAY.items():
        if _decodes(sample, codec):
            characters = [c.encode(codec) for c in set(sample.decode(codec)) if not c.isascii()]
            shares[codec] = sum(bool(everyday.fullmatch(c)) for c in characters) / len(characters)
    best = max(shares, key=shares.__getitem__, default=None)
    return best if best and shares[best] >= 0.75 else None


def _other(sample: bytes) -> str:
    """Windows-1252 where accents stand among ASCII letters; otherwise ask a detector."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if sum(run for run in runs if run > 2) < sum(runs) / 3:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_OTHERS).best()
    return "cp1252" if best is None else best.encoding
