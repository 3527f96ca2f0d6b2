"""Numbers written as text: decimal marks, thousands separators, currency and per cent signs."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Bools, Floats
from glmcred.table.reading import Mark, Reading

# What R, SAS, Stata, Excel and databases write for a missing number. Among words they are words.
MISSING_NUMBERS = ("NA", "NaN", "nan", "NULL", "null", ".", "#N/A", "<NA>", "\\N")

_SPACES = r"[\x{a0}\x{2007}\x{2009}\x{202f}\x{3000}]"
CURRENCY_WORDS = (
    "US$", "HK$", "NT$", "NZ$", "A$", "C$", "R$", "S$", "元", "円", "zł", "Kč", "kr.", "kr",
    "EUR", "USD", "GBP", "CHF", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "CNY", "RMB", "TWD",
    "HKD", "JPY", "INR", "AUD", "CAD", "BRL", "ZAR",
)  # fmt: skip
"""The currencies that are not written as one of Unicode's currency symbols."""
_CURRENCY = "|".join([*map(re.escape, CURRENCY_WORDS), r"\p{Sc}"])
_SIGN_FIRST = rf"^([-+(]?) *(?:{_CURRENCY}) *"
_SIGN_LAST = rf" *(?:{_CURRENCY}|%)(\)?)$"
# Signs that may stand for the same currency.
_SAME_CURRENCY = (
    {"€", "EUR"}, {"£", "GBP"}, {"₹", "INR"}, {"zł", "PLN"}, {"Kč", "CZK"},
    {"$", "US$", "USD"}, {"$", "A$", "AUD"}, {"$", "C$", "CAD"}, {"$", "HK$", "HKD"},
    {"$", "NT$", "TWD", "元"}, {"R$", "BRL"}, {"¥", "元", "CNY", "RMB"}, {"¥", "円", "JPY"},
    {"kr", "kr.", "SEK"}, {"kr", "kr.", "NOK"}, {"kr", "kr.", "DKK"},
)  # fmt: skip
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}


@dataclass(frozen=True)
class Notation:
    """What is known of how a table writes its numbers."""

    decimal: Mark | None = None  # as the user gave it
    thousands: str | None = None  # as the user gave it; empty for none
    seen: Mark | None = None  # the decimal mark that the file's columns show
    expected: Mark | None = None  # the decimal mark that goes with the file's delimiter
    point_is_usual: bool = True  # whether 1.234 is a fraction when nothing says otherwise
    one_column: bool = False  # whether the file has no delimiter to hint at a mark

    @property
    def mark(self) -> Mark | None:
        """The decimal mark of the table as a whole, if known."""
        return self.decimal or self.seen

    @property
    def usual_mark(self) -> Mark:
        """The decimal mark that most files of this kind have."""
        return self.expected or "."

    @property
    def reads_plain_numbers(self) -> bool:
        """Whether whatever parses as a Python float means just that."""
        return self.decimal == "." or (self.mark != "," and self.point_is_usual)


class Parsed(NamedTuple):
    """Texts read as numbers. Each array has an entry for each text."""

    values: Floats  # NaN unless the text is a number
    words: Bools  # neither a number in any notation nor missing
    misfits: Bools  # a number, but not with the decimal mark of the others
    ambiguous: Bools  # such as 1.234, where nothing tells the decimal mark
    guessed: Bools  # such as 1.234, where the evidence for the mark falls short of proof
    zero_led: Bools  # such as 01001
    percent: Bools
    currencies: Any  # an array of each number's sign, empty for none
    mark: Mark | None = None  # the decimal mark that these texts themselves show
    decimal: Mark | None = None  # a mark that was read as standing before decimals
    thousands: Mark | None = None  # a mark that was read as standing between thousands


def same_currency(one: str, other: str) -> bool:
    """Whether two signs, such as € and EUR, can be the same currency."""
    return one == other or any({one, other} <= signs for signs in _SAME_CURRENCY)


def matches(texts: Any, pattern: str) -> Bools:
    """Which of an Arrow array's texts match a regular expression."""
    found = pc.match_substring_regex(texts, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False), dtype=bool)


def plain_numbers(texts: Any) -> Floats | None:
    """The values, if every text is a bare number with a decimal point, or null."""
    try:
        pc.cast(texts[:64], pa.float64())  # a failing cast is slow, so fail on a few
        return np.asarray(pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def parse(
    texts: Any, notation: Notation, reading: Reading | None = None, *, alone: bool = False
) -> Parsed:
    """Read an Arrow array of texts, all from one column, as numbers.

    Given the `reading` of a tariff, a text that can be only one number is that number, whatever
    the others are. With `alone`, the others do not even help to settle one that could be two.
    """
    texts = pc.utf8_trim_whitespace(texts).fill_null("")
    blank = np.asarray(pc.is_in(texts, pa.array(["", *MISSING_NUMBERS], texts.type)))
    zero_led = matches(texts, r"^0[0-9]+$")
    percent, currencies = np.zeros(len(texts), dtype=bool), np.full(len(texts), "", dtype=object)
    if matches(texts, r"[^-+0-9.,]|-$").any():
        texts, percent, currencies = _undress(texts)

    point = matches(texts, _pattern(".", notation.thousands))
    comma = matches(texts, _pattern(",", notation.thousands))
    numeric = point | comma
    holds = {mark: numeric & matches(texts, f"[{mark}]") for mark in _OTHER}
    counts: dict[Mark, int] = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
    shown = sorted((mark for mark in counts if counts[mark]), key=lambda mark: -counts[mark])
    first_mark = shown[0] if shown else None

    misfits, ambiguous, guessed = np.zeros((3, len(texts)), dtype=bool)
    if notation.decimal or (reading is None and not alone):
        misfits = numeric & ~(comma if (notation.decimal or first_mark) == "," else point)
    by_comma = comma & ~point
    for mark in _OTHER:
        if (either := point & comma & holds[mark]).any():
            decimal, sure = _settle(mark, [] if alone else shown, notation, reading)
            by_comma |= either & (decimal == ",")
            ambiguous |= either & (decimal is None)
            guessed |= either & (decimal is not None and not sure)

    values = np.full(len(texts), np.nan)
    valid = numeric & ~misfits
    for chosen, groups in ((valid & by_comma, "[ '.]"), (valid & ~by_comma, "[ ',]")):
        if chosen.any():
            digits = pc.replace_substring_regex(pc.filter(texts, pa.array(chosen)), groups, "")
            values[chosen] = _floats(pc.replace_substring(digits, ",", "."), percent[chosen])
    sure_of, before = valid & ~ambiguous, {".": ~by_comma, ",": by_comma}
    return Parsed(
        values=values,
        words=~numeric & ~blank,
        misfits=misfits,
        ambiguous=ambiguous,
        guessed=guessed,
        zero_led=zero_led,
        percent=percent & numeric,
        currencies=np.where(numeric, currencies, ""),
        mark=first_mark,
        decimal=next((m for m in _OTHER if (sure_of & holds[m] & before[m]).any()), None),
        thousands=next((m for m in _OTHER if (sure_of & holds[m] & ~before[m]).any()), None),
    )


def _floats(digits: Any, percent: Bools) -> Floats:
    if not percent.any():
        return np.asarray(pc.cast(digits, pa.float64()))
    # Moving the point is exact, where 1.1 / 100 is not the float 0.011.
    moved = percent & ~matches(digits, "[a-zA-Z]")
    digits = pc.if_else(pa.array(moved), pc.replace_substring_regex(digits, "$", "e-2"), digits)
    values: Floats = np.array(pc.cast(digits, pa.float64()))
    values[percent & ~moved] /= 100
    return values


def _settle(
    mark: Mark, shown: list[Mark], notation: Notation, reading: Reading | None
) -> tuple[Mark | None, bool]:
    """The decimal mark for texts such as 1.234 that hold `mark`, and whether it is certain.

    `shown` are the decimal marks of the column's other texts. They may contradict what a tariff
    recorded, but never overrule it, since the text would then have one price alone and another
    among them. Other columns can cast doubt on a quote, but never decide its price.
    """
    if notation.decimal:
        return notation.decimal, True
    other, usual = _OTHER[mark], mark == "." and notation.point_is_usual
    lone = mark == "." and notation.one_column  # perhaps comma-separated, with no comma to show it
    if reading is None:
        if shown:
            return shown[0], True
        if usual:
            return (None if notation.seen == "," else "."), True
        return notation.seen or ("." if notation.one_column else None), False

    if reading.thousands == mark or reading.decimal == other == notation.expected:
        return (None if mark in shown else other), bool(shown) or notation.expected != mark
    if reading.fractions:
        return (None if other in shown else mark), True
    recorded = reading.decimal == mark or reading.thousands == other
    if recorded or usual or lone:
        foreign = notation.expected == other and (mark == "," or notation.seen == ",")
        if other in shown or (foreign and not shown):
            return None, True
        return mark, bool(shown) or recorded or (usual and notation.seen != ",")
    return (shown[0] if len(shown) == 1 else None), shown == [notation.usual_mark]


def _pattern(decimal: str, thousands: str | None) -> str:
    """A number with this decimal mark. Groups must be whole, so 1,5 is never fifteen."""
    other = "," if decimal == "." else "."
    separators = [other, " ", "'"] if thousands is None else list(thousands.replace(decimal, ""))
    wholes = ["[0-9]+", *(f"[1-9][0-9]{{0,2}}(?:[{s}][0-9]{{3}})+" for s in separators)]
    if "," in separators:
        wholes.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs and crores
    number = f"(?:{'|'.join(wholes)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[-+]?(?:(?:{number})(?:[eE][-+]?[0-9]{{1,3}})?|[iI]nf(?:inity)?)$"


def _undress(texts: Any) -> tuple[Any, Bools, Any]:
    """Bare numbers, which of them are per cent, and their currencies."""
    if matches(texts, r"[\x{ff01}-\x{ff5e}]").any():  # full-width digits and signs
        texts = pc.utf8_normalize(texts, "NFKC")
    for pattern, plain in ((_SPACES, " "), ("−", "-"), ("’", "'")):
        texts = pc.replace_substring_regex(texts, pattern, plain)
    percent = matches(texts, r"%\)?$")
    signs = pc.struct_field(pc.extract_regex(texts, f"(?P<sign>{_CURRENCY})"), "sign")
    for pattern, plain in (
        (_SIGN_FIRST, r"\1"),
        (_SIGN_LAST, r"\1"),
        (r"^\(([0-9.,' ]+)\)$", r"-\1"),  # accountants' negatives
        (r"^([0-9.,' ]+[.,][0-9]+)-$", r"-\1"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, plain)
    coded = signs.fill_null("").dictionary_encode()
    currencies = np.array(coded.dictionary.to_pylist(), dtype=object)[coded.indices.to_numpy()]
    return texts, percent, currencies
