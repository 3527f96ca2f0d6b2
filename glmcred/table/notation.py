"""Numbers written as text: decimal marks, thousands separators, currency and per cent signs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Bools, Floats

# What R, SAS, Stata, Excel and databases write for a missing number. Among words they are words.
MISSING_NUMBERS = ("NA", "NaN", "nan", "NULL", "null", ".", "#N/A", "<NA>", "\\N")

_SPACES = r"[\x{a0}\x{2007}\x{2009}\x{202f}\x{3000}]"
_CURRENCY = (
    r"(?:US|HK|NT|NZ|[ACRS])?\p{Sc}|元|円|zł|Kč|kr\.?|"
    r"EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|HUF|CNY|RMB|TWD|HKD|JPY|INR|AUD|CAD|BRL|ZAR"
)
_SIGN_FIRST = rf"^([-+(]?) *(?:{_CURRENCY}) *"
_SIGN_LAST = rf" *(?:{_CURRENCY}|%)(\)?)$"


@dataclass(frozen=True)
class Notation:
    """What is known of how a table writes its numbers."""

    decimal: str | None = None  # as the user gave it
    thousands: str | None = None  # as the user gave it; empty for none
    seen: str | None = None  # the decimal mark that the file's columns show
    point_is_usual: bool = True  # whether 1.234 is a fraction when nothing says otherwise

    @property
    def mark(self) -> str | None:
        """The decimal mark of the table as a whole, if known."""
        return self.decimal or self.seen

    @property
    def reads_plain_numbers(self) -> bool:
        """Whether whatever parses as a Python float means just that."""
        return self.mark == "." or (self.mark is None and self.point_is_usual)


class Parsed(NamedTuple):
    """Texts read as numbers. Each array has an entry for each text."""

    values: Floats  # NaN unless the text is a number
    words: Bools  # neither a number in any notation nor missing
    misfits: Bools  # a number, but not in the notation or currency of the others
    ambiguous: Bools  # such as 1.234, where nothing tells the decimal mark
    zero_led: Bools  # such as 01001
    mark: str | None  # the decimal mark that these texts themselves show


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


def parse(texts: Any, notation: Notation) -> Parsed:
    """Read an Arrow array of texts, all from one column, as numbers."""
    texts = pc.utf8_trim_whitespace(texts).fill_null("")
    blank = np.asarray(pc.is_in(texts, pa.array(["", *MISSING_NUMBERS], texts.type)))
    zero_led = matches(texts, r"^0[0-9]+$")
    scale: Floats = np.ones(len(texts))
    foreign: Bools = np.zeros(len(texts), dtype=bool)
    if matches(texts, r"[^-+0-9.,]|-$").any():
        texts, scale, foreign = _undress(texts)

    point = matches(texts, _pattern(".", notation.thousands))
    comma = matches(texts, _pattern(",", notation.thousands))
    either = point & comma & matches(texts, "[.,]")
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    own = None if points == commas == 0 else "." if points >= commas else ","

    mark = notation.decimal or ((notation.seen or own) if either.any() else own)
    ambiguous = np.zeros(len(texts), dtype=bool)
    if mark is None and either.any():
        ambiguous = either & matches(texts, ",") if notation.point_is_usual else either
    valid = comma if mark == "," else point

    digits = pc.filter(texts, pa.array(valid))
    digits = pc.replace_substring_regex(digits, "[ '.]" if mark == "," else "[ ',]", "")
    values = np.full(len(texts), np.nan)
    values[valid] = pc.cast(pc.replace_substring(digits, ",", "."), pa.float64()).to_numpy()
    numeric = point | comma
    misfits = numeric & (~valid | foreign)
    return Parsed(values / scale, ~numeric & ~blank, misfits, ambiguous, zero_led, own)


def _pattern(decimal: str, thousands: str | None) -> str:
    """A number with this decimal mark. Groups must be whole, so 1,5 is never fifteen."""
    other = "," if decimal == "." else "."
    separators = [other, " ", "'"] if thousands is None else list(thousands.replace(decimal, ""))
    wholes = ["[0-9]+", *(f"[1-9][0-9]{{0,2}}(?:[{s}][0-9]{{3}})+" for s in separators)]
    if "," in separators:
        wholes.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # lakhs and crores
    number = f"(?:{'|'.join(wholes)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[-+]?(?:(?:{number})(?:[eE][-+]?[0-9]{{1,3}})?|[iI]nf(?:inity)?)$"


def _undress(texts: Any) -> tuple[Any, Floats, Bools]:
    """Bare numbers, what to divide them by, and which are in another currency than most."""
    if matches(texts, r"[\x{ff01}-\x{ff5e}]").any():  # full-width digits and signs
        texts = pc.utf8_normalize(texts, "NFKC")
    for pattern, plain in ((_SPACES, " "), ("−", "-"), ("’", "'")):
        texts = pc.replace_substring_regex(texts, pattern, plain)
    scale = np.where(matches(texts, "%$"), 100.0, 1.0)
    signs = pc.struct_field(pc.extract_regex(texts, f"(?P<sign>{_CURRENCY})"), "sign")
    for pattern, plain in (
        (_SIGN_FIRST, r"\1"),
        (_SIGN_LAST, r"\1"),
        (r"^\(([0-9.,' ]+)\)$", r"-\1"),  # accountants' negatives
        (r"^([0-9.,' ]+[.,][0-9]+)-$", r"-\1"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, plain)
    foreign = np.zeros(len(texts), dtype=bool)
    if signs.null_count < len(signs):
        codes = signs.dictionary_encode().indices.fill_null(-1).to_numpy()
        signed = (codes >= 0) & matches(texts, r"^[-+0-9.,' ]+$")
        if signed.any():
            foreign = signed & (codes != np.bincount(codes[signed]).argmax())
    return texts, scale, foreign
