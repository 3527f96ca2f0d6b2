"""Levels that are written differently and mean the same: 50% and 0.5, or one day in two forms."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred.table.dates import MAY_BE_DATE, moments, parse_dates
from glmcred.table.levels import label
from glmcred.table.notation import Notation, parse, same_currency
from glmcred.table.reading import Reading

_PLAIN = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?")
# Only these can be numbers or dates, and testing for them first spares most levels the parsers.
_DRESSED = re.compile(r"\D{0,5}\d[\d.,'’\s]*\D{0,5}")
_DATED = re.compile(MAY_BE_DATE)
# How tariffs of format 1 spell a level that is a duration.
_DURATION = re.compile(
    r"[0-8]?[0-9]{1,8}(?: |[0-9]{3} milli|[0-9]{6} micro|[0-9]{9} nano)seconds"
    r"|[0-9]{1,4} days?,? [0-9]{1,2}:[0-5][0-9]:[0-5][0-9]"
)
_TRUTHS = {"True": "1", "False": "0"}

Meaning = tuple[str, str]
"""A number or a moment in its one spelling, and a number's currency."""


def respell(names: Sequence[str], known: Collection[str], reading: Reading | None) -> list[str]:
    """Each name, or else the one `known` level that means the same."""
    new = [name for name in names if name and name not in known]
    # Digits alone mean only themselves, and most of a large factor's levels are such codes.
    written = [level for level in known if not level.isdecimal()] if new else []
    if reading is None and written:
        dated = [level for level in written if _DATED.search(level)]
        reading = Reading(kind="text", day_first=parse_dates(dated).day_first)
    meanings = meanings_of(new, reading)
    candidates: dict[str, list[tuple[str, str]]] = {}
    for level, (value, currency) in meanings_of(written if meanings else [], reading).items():
        candidates.setdefault(value, []).append((level, currency))
        if len(value) > 16 and "." in value and _PLAIN.fullmatch(value):
            # Tariffs of format 1 have 1.1% as 0.011000000000000001.
            rounded = label(float(f"{float(value):.15g}"))
            candidates.setdefault(rounded, []).extend([(level, currency)] * (rounded != value))
    same = {}
    for name, (value, currency) in meanings.items():
        spellings = [value] if value.isdecimal() and value in known else []
        spellings += [
            level
            for level, other in candidates.get(value, ())
            if not (currency and other) or same_currency(currency, other)
        ]
        if len(spellings) == 1:
            same[name] = spellings[0]
    return [same.get(name, name) for name in names]


def meanings_of(names: Sequence[str], reading: Reading | None) -> dict[str, Meaning]:
    """The number or moment that each name stands for, if it stands for one."""
    meanings: dict[str, Meaning] = {}
    dressed, dated = [], []
    for name in names:
        if name in _TRUTHS or _PLAIN.fullmatch(name):
            meanings[name] = _TRUTHS.get(name, name), ""
            continue
        if _DURATION.fullmatch(name):
            meanings[name] = label(pd.Timedelta(name.replace(",", ""))), ""
            continue
        if _DRESSED.fullmatch(name) and not name.lstrip("+-").isdecimal():  # 01001 is a code
            dressed.append(name)
        if _DATED.search(name):
            dated.append(name)
    meanings |= _numbers_of(tuple(dressed), reading) if dressed else {}
    for name in dated:
        if moment := moments([name], reading.day_first if reading else None)[0]:
            meanings[name] = moment, ""
    return meanings


@lru_cache(maxsize=32)
def _numbers_of(names: tuple[str, ...], reading: Reading | None) -> dict[str, Meaning]:
    """Remembered, since the parser is slow to start and each batch of quotes asks again."""
    # Where a level could be either of two numbers it is taken for neither.
    parsed = parse(pa.array(names), Notation(point_is_usual=False), reading, alone=True)
    clear = np.flatnonzero(~np.isnan(parsed.values) & ~parsed.ambiguous).tolist()
    return {names[at]: (label(parsed.values[at]), parsed.currencies[at]) for at in clear}
