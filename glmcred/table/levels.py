"""The one spelling of a level, whatever type a file or frame gave it."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Ints, chunks
from glmcred.table.bands import rising_bands

NUMBER_TYPES = (int, float, np.integer, np.floating, Decimal)
BOOLEAN_TYPES = (bool, np.bool_)

BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\u200e\u200f\u2060\ufeff"
"""The spaces and invisible characters that are no part of a level when they stand at its ends."""

_MOST_BANDS = 100  # More levels are names or codes, and reading each as a band would take time.
_BOOLEANS = {"true": "True", "false": "False"}
_WHOLE = re.compile(r"([+-]?(?:0|[1-9][0-9]{0,99}))(?:\.0+)?")
# An exponent needs its sign, as R and Excel write it: 2E3 is more likely a code than 2,000.
_REAL = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]{0,99})?\.[0-9]+|[1-9](?:\.[0-9]+)?[eE][+-][0-9]{1,2})")
_NUMBER = re.compile(r"((?:^-)?\d+(?:,\d{3})*(?:[.,]\d+)?)")
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_THOUSANDS = re.compile(r",(?=\d{3})")


class Labels(NamedTuple):
    """A column as a factor: each row's position in `levels`, or -1 where it is missing."""

    codes: Ints
    levels: tuple[str, ...]


def is_missing(value: object) -> bool:
    """Whether a cell holds one of the missing values of Python, NumPy or pandas."""
    if isinstance(value, Decimal):
        return value.is_nan()
    return value is None or value is pd.NA or bool(value != value)


def label(value: Any) -> str:
    """A value as the text of a level; empty if it is missing.

    206, 206.0, "206" and " 206.0" all give "206". "01001" keeps its zero and "NA" is a level.
    """
    if isinstance(value, str):
        return _text_label(str(value).strip())
    if is_missing(value):
        return ""
    if isinstance(value, np.timedelta64):
        value = value / np.timedelta64(1, "D")
    if isinstance(value, float | np.floating):
        return "0" if value == 0 else np.format_float_positional(value, trim="-")
    if isinstance(value, Decimal):
        return _text_label(format(value, "f")) if value.is_finite() else label(float(value))
    if isinstance(value, bytes):
        return label(value.decode(errors="backslashreplace"))
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.datetime):
        # The day and time on the writer's own clock, so that a zone does not change the level.
        return value.replace(tzinfo=None).isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return label(value / datetime.timedelta(days=1))
    return str(value).strip()


def _text_label(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.strip(BLANKS))
    if text.startswith('="') and text.endswith('"'):  # how exports keep Excel off a code's zeros
        text = text[2:-1]
    if not text[-1:].isdigit():
        return _BOOLEANS.get(text.lower(), text)
    if whole := _WHOLE.fullmatch(text):
        return str(int(whole[1]))
    if _REAL.fullmatch(text):
        return label(float(text))
    return text


def by_value(level: str) -> tuple[float, str]:
    """A sort key that puts numbers in order of value, before any words."""
    try:
        value = float(level)
    except ValueError:
        return math.inf, level
    return (math.inf if math.isnan(value) else value), level


def natural_key(level: str) -> tuple[Any, ...]:
    """A sort key by which BM2 comes before BM10, and <5 before 5-9 before >9."""
    parts = _NUMBER.split(level)
    (letters, side), texts = _lead_of(parts[0]), parts[1::2]
    if "," in level:
        texts = [_THOUSANDS.sub("", text).replace(",", ".") for text in texts]
    # A flat tuple, since thousands of lists would keep the garbage collector busy.
    return letters, float(texts[0]) if texts else -math.inf, side, *map(float, texts[1:])


@lru_cache(maxsize=256)
def _lead_of(text: str) -> tuple[str, int]:
    """The letters before a level's first number, and whether a sign puts it above or below that."""
    side = any(sign in text for sign in ">≥") - any(sign in text for sign in "<≤")
    return "".join(filter(str.isalpha, text)).casefold(), side


def display_order(levels: Sequence[str]) -> list[int]:
    """The positions of levels in the order to show them in, with P2 before P10.

    Levels that are not in alphabetical order were given an order of their own, which is kept.
    """
    positions, text = list(range(len(levels))), "\0".join(levels)
    shapes = set(text.translate(_DIGITS_AS_ZERO).split("\0"))
    # Codes of one length, such as postcodes, are in order already, and there may be thousands.
    codes = len(set(map(len, shapes))) == 1 and "".join(shapes).isalnum() and min(shapes) < ":"
    if codes or len(levels) < 2 or list(levels) != sorted(levels):
        return positions
    first, *others = {re.sub("0+", "0", shape) for shape in shapes}
    whole = "0" in first and first.isascii() and not re.search(r"^-|[.,]0", first)
    if whole and not others and text.count("\0") < len(levels):
        # The levels differ only in whole numbers, which can all be read at once.
        numbers = np.array(re.findall("[0-9]+", text), dtype=float).reshape(len(levels), -1)
        return list(np.lexsort(numbers.T[::-1]).tolist())
    if len(levels) <= _MOST_BANDS and (order := rising_bands(levels)):
        return order
    return sorted(positions, key=list(map(natural_key, levels)).__getitem__)


def relabel(codes: Ints, names: Sequence[str], levels: Sequence[str]) -> Labels:
    """Turn codes into `names` into codes into `levels`; a name not among them is missing."""
    if list(names) == list(levels):
        return Labels(codes, tuple(levels))
    position = {level: index for index, level in enumerate(levels)}
    lookup = np.array([*(position.get(name, -1) for name in names), -1], dtype=np.int32)
    return Labels(lookup[codes], tuple(levels))


def drop_unused(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """Renumber codes below `size` without gaps, keeping -1: the new codes, and the old in use."""
    seen = np.zeros(size + 1, dtype=bool)
    for run in chunks(len(codes)):
        seen[codes[run].astype(np.intp, copy=False)] = True
        if seen[:size].all():
            break
    used = np.flatnonzero(seen[:size])
    if len(used) == size:
        return codes, used
    lookup = np.full(size + 1, -1, dtype=codes.dtype)
    lookup[used] = np.arange(len(used))
    return lookup[codes], used


def near_duplicates(levels: Iterable[str]) -> list[tuple[str, ...]]:
    """The groups of levels that differ only in case or spacing."""
    distinct = list(dict.fromkeys(levels))
    # Folding all the levels as one text is many times faster than folding each.
    keys = folded("\0".join(distinct)).split("\0")
    if len(keys) != len(distinct):
        keys = list(map(folded, distinct))
    if len(set(keys)) == len(keys):
        return []
    groups: dict[str, list[str]] = {}
    for level, key in zip(distinct, keys, strict=True):
        groups.setdefault(key, []).append(level)
    return [tuple(group) for group in groups.values() if len(group) > 1]


def folded(text: str) -> str:
    """A level without its case and spacing."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())
