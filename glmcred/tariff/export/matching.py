"""What SQL and a spreadsheet must know to read a cell as `predict` reads it.

Neither can parse all that `predict` can. So each puts a cell into a plain spelling where it is able
to, and gives no price for one that might mean a known level in a spelling beyond it. Otherwise such
a cell would pass for a new level, and get a wrong price.
"""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
import pyarrow as pa

from glmcred.errors import TariffError
from glmcred.table.dates import day_text, moments
from glmcred.table.levels import label
from glmcred.table.notation import CURRENCY_WORDS, MISSING_NUMBERS, Notation, parse
from glmcred.table.reading import Reading
from glmcred.table.synonyms import respell

TRUTHS = ("False", "True")
DIGITS = "0123456789"
WIDE_DIGITS = "０１２３４５６７８９"
MARKS = ".,'’．， \u00a0\u2007\u2009\u202f\u3000"
"""What may stand between the digits of a number."""
NUMBER_WORDS = (*CURRENCY_WORDS, "e+", "e-", "E+", "E-")
"""The letters that a number may hold."""

Use = Literal["ordinary", "multi-level", "condition"]
"""An ordinary factor has no price for an unknown value. The others have one."""

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?")
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[ T].*")


@cache
def signs() -> str:
    """What may stand before or after a number, other than a minus."""
    plane = map(chr, range(min(sys.maxunicode, 0xFFFF)))
    return "+()%％−－＋" + "".join(c for c in plane if unicodedata.category(c) == "Sc")


@cache
def _replaced() -> dict[str, str]:
    """Each character that no composed text holds, with its parts."""
    found = (c for c in map(chr, range(0x30000)) if not unicodedata.is_normalized("NFC", c))
    return {c: unicodedata.normalize("NFD", c) for c in found}


def is_number(level: str) -> bool:
    """Whether a level is a number's own spelling. 001 is not."""
    return bool(_NUMBER.fullmatch(level))


def gaps(reading: Reading | None) -> list[str]:
    """The texts that count as missing in a column of numbers, or of whatever was recorded."""
    return [""] if reading and reading.kind == "text" else ["", *MISSING_NUMBERS]


class Matching:
    """The values of one column that a factor or a condition knows, and their other spellings."""

    def __init__(self, known: Sequence[str], reading: Reading | None, use: Use) -> None:
        self.known, self.reading, self.use = dict.fromkeys(known), reading, use
        self.kind = reading.kind if reading else "text"

    @cached_property
    def gaps(self) -> list[str]:
        """The texts that count as missing."""
        return [text for text in gaps(self.reading or Reading(kind="text")) if text not in self]

    def __contains__(self, text: str) -> bool:
        return text in self.known

    @cached_property
    def synonyms(self) -> dict[str, str]:
        """The known value that each other plain spelling means: 50% for 0.5, or True for 1."""
        odd = [v for v in self.known if not is_number(v) and re.search(r"\d|年", v)]
        odd = [value for value in odd if not value.isdecimal()]
        values = parse(pa.array(odd, pa.string()), Notation(), self.reading, alone=True).values
        numbers = [label(value) for value in values[np.isfinite(values)]]
        days = filter(None, moments(odd, self.reading.day_first if self.reading else None))
        others = [*TRUTHS, "0", "1", *numbers, *map(_iso, days)]
        if self.use == "condition":
            others += [
                text for n in (*numbers, *filter(is_number, self.known)) for text in _dress(n)
            ]
        meanings = dict(zip(others, respell(others, self.known, self.reading), strict=True))
        meanings |= {unicodedata.normalize("NFD", v): v for v in self.known if not v.isascii()}
        return {text: to for text, to in meanings.items() if to in self and text not in self}

    @cached_property
    def marks(self) -> str:
        """The characters by which an unknown text may be a known value in another Unicode form.

        They are the accents that could be part of a letter or stand in another order, and the
        characters that Unicode replaces, such as the ångström sign. Such a text gets no price.
        """
        if self.use == "ordinary":
            return ""
        whole = "\0".join(self.known)
        apart = unicodedata.normalize("NFD", whole)
        accents = {mark for c in set(whole) for mark in unicodedata.normalize("NFD", c)[1:]}
        if not whole.isascii():
            pairs = (p for p in set(pairwise(apart)) if all(map(unicodedata.combining, p)))
            accents.update(*pairs)
        letters = set(apart)
        accents |= {c for c, parts in _replaced().items() if letters.issuperset(parts)}
        return "".join(sorted(accents))

    @cached_property
    def marked(self) -> list[str]:
        """The texts that have one of `marks`, and find a known value even so."""
        marks = set(self.marks)
        return [text for text in (*self.known, *self.synonyms) if not marks.isdisjoint(text)]

    @cached_property
    def numbers(self) -> list[str]:
        """The plain numbers that find a known value."""
        return [text for text in (*self.known, *self.synonyms) if is_number(text)]

    @cached_property
    def fractions(self) -> list[str]:
        """Those of `numbers` that no engine writes out digit for digit."""
        return [
            text
            for text in self.numbers
            if ("." in text or len(text) > 15) and label(float(text)) == text
        ]

    @cached_property
    def dates(self) -> list[str]:
        """The ISO dates and times that find a known value."""
        return [text for text in (*self.known, *self.synonyms) if _ISO.fullmatch(text)]

    @property
    def truths(self) -> bool:
        """Whether true or false finds a known value."""
        return any(text in self or text in self.synonyms for text in TRUTHS)

    @cached_property
    def verbatim(self) -> list[str]:
        """Known values that could be taken for another spelling of something, but are not."""
        allowed = set(DIGITS + WIDE_DIGITS + MARKS + signs() + "-eE" + "".join(CURRENCY_WORDS))
        return [
            text
            for text in (*self.known, *self.synonyms)
            if not (
                is_number(text) or _ISO.fullmatch(text) or (text.isdecimal() and text.isascii())
            )
            and (self.doubts_dates or _MOMENT.fullmatch(text) or _is_dressed(text, allowed))
        ]

    @property
    def doubts_numbers(self) -> bool:
        """Whether an unknown text such as 1,5 or $500 gets no price."""
        wary = self.use == "multi-level" or (self.use == "condition" and self.kind == "number")
        return wary and bool(self.numbers)

    @cached_property
    def doubts_dates(self) -> bool:
        """Whether an unknown text gets no price unless it is an ISO date."""
        dated = self.kind == "date" or 2 * len(self.dates) > len(self.known)
        return self.use != "ordinary" and bool(self.dates) and dated

    @cached_property
    def unpadded(self) -> list[str]:
        """Codes of a multi-level factor without their leading zeros, which `predict` refuses."""
        padded = (v for v in self.known if self.use == "multi-level" and _is_padded(v))
        return list(dict.fromkeys(v.lstrip("0") for v in padded if v.lstrip("0") not in self))

    @property
    def doubts_padding(self) -> bool:
        """Whether a code with leading zeros gets no price, since the known codes have none."""
        mostly = self.use == "multi-level" and 2 * len(self.numbers) > len(self.known)
        return mostly and not any(
            v.startswith("0") and v.isdecimal() and v != "0" for v in self.known
        )


def _is_padded(code: str) -> bool:
    return bool(re.fullmatch(r"0+[1-9][0-9]*", code))


def _is_dressed(text: str, allowed: set[str]) -> bool:
    """Whether a text has a digit, and otherwise little but what numbers are written with."""
    letters = sum(map(str.isalpha, text))
    return letters <= 3 and allowed.issuperset(text) and any(map(str.isdecimal, text))


def _iso(moment: str) -> str:
    day, _, seconds = moment.partition(" +")
    clock = str(np.datetime64(int(float(seconds[:-1] or 0)), "s"))[len(day_text(0)) + 1 :]
    return f"{day} {clock}" if seconds else day


def _dress(number: str) -> list[str]:
    """The usual ways to write a number that a condition names."""
    percent = f"{100 * float(number):.12g}"
    forms = [number, f"{percent}%", f"{percent} %"]
    return [*forms, *(form.replace(".", ",") for form in forms)]


def fifteen_digits(numbers: Sequence[str], reader: str) -> dict[float, str]:
    """Each of these levels, by the value that a reader who keeps 15 digits sees."""
    seen: dict[float, str] = {}
    for level in numbers:
        if (
            twin := seen.setdefault(float(f"{float(level):.15g}"), level)
        ) != level and "." in level:
            raise TariffError(
                f"{reader} cannot tell the levels {twin} and {level} apart, since it keeps 15 "
                "digits. Round the column and fit again."
            )
    return {value: level for value, level in seen.items() if "." in level or value == float(level)}
