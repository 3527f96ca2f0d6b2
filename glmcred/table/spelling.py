"""New levels that are old ones misread, and would take a newcomer's price."""

import re
from collections.abc import Collection, Sequence

from glmcred._messages import listing, warn
from glmcred.errors import DataError, DataWarning
from glmcred.table.dates import MAY_BE_DATE
from glmcred.table.levels import folded, near_duplicates
from glmcred.table.reading import Reading
from glmcred.table.synonyms import meanings_of

_PADDED = re.compile(r"0+[1-9]\d*")


def check_spelling(
    column: str, known: Sequence[str], given: Sequence[str], new: Sequence[str], *, strict: bool
) -> None:
    """Warn of `new` levels, among those `given`, that are almost `known` ones.

    If `strict`, codes that have lost their leading zeros on one side are an error.
    """
    old_codes, new_codes, fresh = _padded(known), _padded(given), set(new)
    pairs = [(value, old_codes[value]) for value in new if value in old_codes]
    if new_codes:
        seen = set(known)
        pairs += [(v, bare) for bare, v in new_codes.items() if bare in seen and v in fresh]
    if pairs and not (old_codes and new_codes) and strict:
        raise DataError(
            f"Column {column!r} has {pairs[0][0]!r} where the tariff has {pairs[0][1]!r}: one "
            "side has lost its leading zeros. Read such codes as text, for fitting and pricing."
        )
    for alike in near_duplicates([*known, *new]):
        pairs += [(value, alike[0]) for value in alike if value in fresh and alike[0] not in fresh]
    if pairs:
        warn(
            f"{column} has levels that are priced as new, though the tariff has one "
            f"almost the same: {listing(f'{new!r} and {old!r}' for new, old in pairs)}.",
            DataWarning,
        )


class Lookalikes:
    """A quick test of whether a new level needs `respell` and `check_spelling` at all."""

    def __init__(self, known: Collection[str], reading: Reading | None) -> None:
        self._reading = reading
        self._spellings = {folded(level).lstrip("0") for level in known}
        self._meanings = {value for value, _ in meanings_of(list(known), reading).values()}

    def resembles(self, level: str) -> bool:
        """False only if the level is plainly none of the known ones."""
        if folded(level).lstrip("0") in self._spellings:
            return True
        if re.search(MAY_BE_DATE, level) or (self._reading and self._reading.kind == "date"):
            return True
        meanings = meanings_of([level], self._reading).values()
        return any(value in self._meanings or "." in value for value, _ in meanings)


def _padded(levels: Sequence[str]) -> dict[str, str]:
    """The codes with leading zeros, by what is left without them."""
    return {v.lstrip("0"): v for v in levels if v[:1] == "0" and _PADDED.fullmatch(v)}
