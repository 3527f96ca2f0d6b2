"""Bands as rate manuals print them: 18-24, 70+, <10k, £0-£4,999, 1,0-1,5 or [25, 50).

Typed tables, edits, constraints and scales all read their bands here.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from glmcred.errors import DataError
from glmcred.table.notation import CURRENCY_WORDS

_NUDGE = 1e-9  # Finer than any rating value is recorded, and far coarser than a float's rounding.
_MODEL_YEARS = range(1900, 2101)  # Nobody is this old, so "older" means an earlier year.

# Only known units are passed over, since any other word could change what a number means.
_UNITS = {
    "years": r"(?:years?|yrs?\.?|y)(?: old| of age)?|ans?|jahren?|jaar|años?|anni|år|[岁歲歳年]",
    "months": r"months?|mths?|mois|monate?",
    "days": r"days?",
    "miles": r"miles?|mi",
    "km": r"kms?",
    "cc": r"cc|ccm|cm3",
    "litres": r"lit(?:re|er)s?|l",
    "kw": r"kw",
    "hp": r"b?hp|ps|cv|ch",
    "kg": r"kgs?",
    "tonnes": r"tonnes?|tons?|t",
    "count": r"claims?|points?|pts|seats?|doors?|drivers?|cars?|vehicles?",
}
_SIGNS = "|".join([*(re.escape(word.casefold()) for word in CURRENCY_WORDS), "[$£€¥₹₩₽₺₪]"])
_UNIT_PATTERNS = {
    unit: re.compile(rf"(?<=[\dkm+ ])(?<![a-z][km])(?:{words})(?![a-z])")
    for unit, words in _UNITS.items()
} | {"money": re.compile(rf"(?<![a-z])(?:{_SIGNS})(?![a-z])")}
_SCALES = {"": 1, "k": 10**3, "m": 10**6, "mn": 10**6, "million": 10**6}

_GROUPED = r"[1-9]\d{0,2}(?:[, '’]\d{3})+(?!\d)"
_N = rf"(-?(?:{_GROUPED}(?:\.\d+)?|\d+(?:[.,]\d+)?|\.\d+)(?: ?(?:k|million|mn?)\b)?)"
_END = r"(-?(?:\d+(?:\.\d+)?|\.\d+|inf)(?:e[-+]?\d+)?)"
_DECIMAL_COMMA = re.compile(r"(?<![\d,])(?:0,\d+|\d+,(?:\d{1,2}|\d{4,}))(?![\d,])")
_AND = "(?:and|or|&)"
_UPWARDS = "over|more|above|up|higher|greater|later|after"
# Each form's ends: a square bracket holds its number, a round one does not, and < or > has none.
_FORMS = {
    rf"{_N}": "[]",
    rf"(?:from |between )?{_N} ?(?:-|~|\.\.|to|through|bis|à|至) ?{_N}": "[]",
    rf"between {_N} and {_N}": "[]",
    rf"(?:from |>= ?)?{_N} ?(?:-|~|to) ?(?:<|under|less than) ?{_N}": "[)",
    rf"(?:>|over) ?{_N} ?(?:-|~|to|up to) ?(?:<=)? ?{_N}": "(]",
    rf"{_N} ?(?:\+|plus|{_AND} (?:{_UPWARDS})|onwards?|以上)": "[>",
    rf"(?:>=|from|at least|since) ?{_N}": "[>",
    rf"(?:>|over|above|more than|greater than|after|post-?) ?{_N}": "(>",
    rf"(?:<|under|below|less than|fewer than|before|pre-?) ?{_N}": "<)",
    rf"(?:<=|up to|at most) ?{_N}": "<]",
    rf"{_N} ?(?:{_AND} (?:under|less|below|fewer|lower|earlier|before|prior)|以下)": "<]",
}
# These run one way for an age, and the other way for a model year.
_FORMS_OF_AGE = {
    rf"{_N} {_AND} older": ("[>", "<]"),
    rf"older than {_N}": ("(>", "<)"),
    rf"{_N} {_AND} (?:younger|newer)": ("<]", "[>"),
    rf"(?:younger|newer) than {_N}": ("<)", "(>"),
}
_BAND_LIKE = re.compile(
    r"(?<![a-z\d])\d[\d.]*[^\d,/-]{0,8}?(?:[-~/至]|, | (?:to|a|à|bis|tot|till?|thru) )\W{0,3}\d"
    r"|^\d+ ?-$|^\d+(?:[; ]+\d\d?)+$"
    r"|\d,\d+,\d|[<>]\D{0,5}\d"
    r"|(?<![a-z\d])\d+\D{0,8}(?:\+(?!\d)|以[上下]| (?:and|or|&|und|et|ou) )"
    r"|\b(?:under|over|up to|than|from|before|after|ab|bis|unter|über|plus de|moins de)\b\D{0,5}\d"
)


class Band(NamedTuple):
    """A stretch of a number as it was typed. A single number is a band of its own."""

    low: float
    high: float
    holds_low: bool
    holds_high: bool
    step: float
    """The unit of its last typed digit: 1 for 18-24, and 0.1 for 1.0-1.4."""
    unit: str = ""

    @property
    def start(self) -> float:
        """Its lower edge. Like all edges, this belongs to the band above it."""
        return self.low if self.holds_low else _just_above(self.low)

    @property
    def end(self) -> float:
        """Its upper edge where no band follows: 18-24 holds 24 and not 24.5."""
        return _just_above(self.high) if self.holds_high else self.high

    def is_followed_by(self, above: Band) -> bool:
        """Whether no number that could be typed in their digits lies between the two."""
        held = self.holds_high + above.holds_low
        if self.high == above.low:
            return held == 1
        return held == 2 and 0 < above.low - self.high <= min(self.step, above.step) * (1 + 1e-6)

    def names(self, start: float, end: float) -> bool:
        """Whether this is a name for the band between two edges, as 18-24 is for [18, 25)."""
        after = Band(end, math.inf, True, False, self.step)
        return self.start == start and (self.end == end or self.is_followed_by(after))


def parse_band(label: str) -> Band | None:
    """The band that a label spells, if any."""
    return parse_bands([label])[0]


def parse_bands(labels: Sequence[str]) -> list[Band | None]:
    """The band that each label of one column spells, if any. Together they show their notation."""
    texts = [_plain(label) for label in labels]
    free = [text for text in texts if text[:1] not in "[("]
    comma = any(_DECIMAL_COMMA.search(text) for text in free)
    # Alone, 6m could be months or metres.
    millions = any(re.search(rf"\d ?k\b|{_UNIT_PATTERNS['money'].pattern}", t) for t in free)
    return [_band(text, comma, millions) for text in texts]


def looks_like_band(label: str) -> bool:
    """Whether a label seems to mean several numbers, even if they cannot be read."""
    return bool(_BAND_LIKE.search(_plain(label)))


def spans(
    name: str,
    labels: Sequence[str],
    *,
    gaps: bool = True,
    error: type[Exception] = DataError,
) -> dict[str, tuple[float, float]]:
    """The two edges of each band of the column `name`, in rising order. A band holds its first.

    A band runs up to the one that follows it, and otherwise ends where it says. An unread label,
    an empty band, an overlap and, without `gaps`, a gap each raise `error`.
    """
    bands: dict[str, Band] = {}
    for label, band in zip(labels, parse_bands(labels), strict=True):
        if band is None:
            raise error(
                f"{name} is cut into bands, and {label!r} is not one. Write bands as 18-24, 70+, "
                "<25 or [25, 50)."
            )
        if not band.start < band.end:
            raise error(f"The band {label!r} of {name} is empty: it ends before it starts.")
        bands[label] = band
    if len(units := sorted({band.unit for band in bands.values()} - {""})) > 1:
        raise error(f"The bands of {name} mix {units[0]} and {units[1]}. Write all in one unit.")
    if dotted := _unclear_points(labels):
        raise error(
            f"In the bands of {name}, the point in {dotted[0]} could separate decimals or "
            "thousands. Write thousands with no point, as 10001-20000, or decimals with square "
            "brackets, as [1.125, 1.25)."
        )
    order = sorted(bands, key=lambda label: (bands[label].start, bands[label].end))
    edges = {label: (bands[label].start, bands[label].end) for label in order}
    for first, second in pairwise(order):
        below, above = bands[first], bands[second]
        if below.end > above.start:
            raise error(
                f"The bands {first!r} and {second!r} of {name} overlap. A band such as 18-24 holds "
                "both its ends; to leave out the upper one, write [18, 25)."
            )
        if below.is_followed_by(above):
            edges[first] = below.start, above.start
        elif not gaps:
            raise error(f"The bands {first!r} and {second!r} of {name} leave a gap.")
    return edges


def rising_bands(labels: Sequence[str]) -> list[int] | None:
    """The positions of labels from the lowest band to the highest. None unless all are clear."""
    bands = [band for band in parse_bands(labels) if band]
    units = {band.unit for band in bands} - {""}
    if len(bands) < len(labels) or len(units) > 1 or _unclear_points(labels):
        return None
    return sorted(range(len(bands)), key=lambda at: (bands[at].start, bands[at].end))


def _unclear_points(labels: Sequence[str]) -> list[str]:
    """The numbers with a point, if every such point could as well separate thousands."""
    dotted = [n for text in labels if text[0] not in "[(" for n in re.findall(r"\d+\.\d+", text)]
    return dotted if all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", n) for n in dotted) else []


def _just_above(number: float) -> float:
    if math.isinf(number):
        return number
    return float(f"{number + _NUDGE * max(1, abs(number)):.14g}")


def _plain(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold().replace("≥", ">=").replace("≤", "<=")
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", text).split())


def _band(text: str, comma: bool, millions: bool) -> Band | None:
    if interval := re.fullmatch(rf"([\[(]) ?{_END} ?[,;] ?{_END} ?([\])])", text):
        return _of_form(interval[1] + interval[4], [Decimal(interval[2]), Decimal(interval[3])], "")
    text = re.sub(r"^age[sd]? ", "", text)
    units = [unit for unit, pattern in _UNIT_PATTERNS.items() if pattern.search(text)]
    if len(units) > 1:
        return None
    unit = "".join(units)
    text = " ".join(_UNIT_PATTERNS[unit].sub("", text).split()) if unit else text
    if re.fullmatch(r"\d+(?:(?:, | ?& ?| or | and )\d+)+|\d+(?:,\d\d?){2,}", text):  # 1, 2, 3
        listed = [int(number) for number in re.findall(r"\d+", text)]
        run = all(after == before + 1 for before, after in pairwise(listed))
        return Band(listed[0], listed[-1], True, True, 1.0, unit) if run else None
    for pattern, form in (_FORMS | _FORMS_OF_AGE).items():
        if (match := re.fullmatch(pattern, text)) and (ends := _ends(match, comma, millions)):
            if isinstance(form, str):
                return _of_form(form, ends, unit)
            return _of_form(form[ends[0] in _MODEL_YEARS], ends, unit)
    return None


def _ends(match: re.Match[str], comma: bool, millions: bool) -> list[Decimal]:
    """The numbers of a band, with the digits that were typed. Empty if they are unclear."""
    numbers, scales = [], []
    for typed in match.groups():
        digits = typed.rstrip("kmilon ")
        suffix = typed[len(digits) :].strip()
        if (suffix == "m" and not millions) or (comma and ("." in digits or digits.count(",") > 1)):
            return []
        numbers.append(Decimal(re.sub("[, '’]", "", digits.replace(",", ".") if comma else digits)))
        scales.append(_SCALES[suffix])
    if scales[0] == 1 and numbers[0] < numbers[-1]:  # 10-20k, but not 500-1k
        scales[0] = scales[-1]
    return [n.scaleb(round(math.log10(scale))) for n, scale in zip(numbers, scales, strict=True)]


def _of_form(form: str, ends: list[Decimal], unit: str) -> Band:
    low = -math.inf if form[0] == "<" else float(ends[0])
    high = math.inf if form[1] == ">" else float(ends[-1])
    digit = min((int(end.as_tuple().exponent) for end in ends if end.is_finite()), default=0)
    return Band(low, high, form[0] == "[", form[1] == "]", 10.0**digit, unit)
