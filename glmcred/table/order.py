"""The order of a factor's levels, for constraints and curves, and whether their names settle it."""

import os
import re
from collections.abc import Sequence

import numpy as np

from glmcred.table.bands import rising_bands
from glmcred.table.dates import parse_dates
from glmcred.table.levels import natural_key


def rising_order(levels: Sequence[str]) -> tuple[list[str], bool]:
    """The levels from first to last, and whether that order is more than a guess.

    Levels that are not in alphabetical order were given an order of their own, which is kept.
    """
    if len(levels) < 2 or list(levels) != sorted(levels) or list(levels) == ["False", "True"]:
        return list(levels), True
    dates = parse_dates(levels)
    if not np.isnan(dates.days).any() and not dates.short_years.any():
        return [levels[at] for at in np.argsort(dates.days, kind="stable")], True
    # BM2 and BM10, or "EV <5" and "EV 5-8", are ordered by what follows the word that they share.
    common = os.path.commonprefix(list(levels))  # noqa: RUF071
    shared = re.match(r"[^\W\d][^\d<>]*", common)
    for start in (0, shared.end() if shared else 0):
        if order := rising_bands([level[start:] for level in levels]):
            return [levels[at] for at in order], True
    names = sorted(levels, key=natural_key)
    return names, _differ_in_one_number(names) or _run_through_the_alphabet(names)


def _differ_in_one_number(names: list[str]) -> bool:
    """Such as 10% and 20%. A year may come first, as in 2024Q1."""
    forms = {re.sub(r"\d+(?:\.\d\d?)?", "0", re.sub(r"^(?:19|20)\d\d(?=\D)", "", n)) for n in names}
    return len(forms) == 1 and forms.pop().count("0") == 1


def _run_through_the_alphabet(names: list[str]) -> bool:
    """Such as Zone A, Zone B and Zone C, but not the sizes L, M and S."""
    letters = [ord(name[-1]) for name in names]
    in_turn = letters == [*range(letters[0], letters[0] + len(names))]
    return in_turn and names[0][-1] in "Aa" and len({name[:-1] for name in names}) == 1
