"""New levels that are old ones misread, and would take a newcomer's price."""

import re
from collections.abc import Sequence

from glmcred._messages import listing, warn
from glmcred.errors import DataError, DataWarning
from glmcred.table.levels import near_duplicates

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


def _padded(levels: Sequence[str]) -> dict[str, str]:
    """The codes with leading zeros, by what is left without them."""
    return {v.lstrip("0"): v for v in levels if v[:1] == "0" and _PADDED.fullmatch(v)}
