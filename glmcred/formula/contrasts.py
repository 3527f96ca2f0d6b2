"""Coding factors as columns, so that terms neither overlap nor leave a gap."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from glmcred._arrays import Floats, Ints, combine
from glmcred.formula.encoder import CodedFactor


def pieces(keys: list[str], covered: set[frozenset[str]]) -> list[dict[str, bool]]:
    """The codings of a term's factors that add what earlier terms have not `covered`.

    Each maps a factor to whether it keeps all its levels. The term spans one space for each subset
    of its factors; a space joins the one with a factor more, which then keeps its base level. This
    is the rule that patsy documents, so the columns are patsy's.
    """
    subsets = [part for size in range(len(keys) + 1) for part in combinations(keys, size)]
    uncovered = [dict.fromkeys(part, False) for part in subsets if frozenset(part) not in covered]
    covered.update(map(frozenset, subsets))
    position = 0
    while position < len(uncovered):
        short = uncovered[position]
        for long in uncovered[position + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                long.update(dict.fromkeys(long.keys() - short.keys(), True))
                del uncovered[position]
                position = 0
                break
        else:
            position += 1
    return uncovered


def is_plain(coded: CodedFactor) -> bool:
    """Whether each of a factor's columns marks one level."""
    return coded.contrast == "treatment" or coded.size == 1


def code_piece(
    factors: list[tuple[CodedFactor, bool]], levels: list[Ints], entries: int, every: bool
) -> tuple[Floats, list[tuple[str, ...]]]:
    """Code one piece of a term. The first factor's columns vary fastest, as in patsy.

    Args:
        factors: Each factor, and whether it keeps all its levels.
        levels: Each factor's code in each entry of the term's table.
        entries: The number of entries.
        every: Whether combinations of levels that do not occur have columns too.

    Returns:
        Entries × columns, and for each column the suffix of each factor.
    """
    if factors and all(full or is_plain(coded) for coded, full in factors):
        return _indicators(factors, levels, every)
    matrix: Floats = np.ones((entries, 1))
    shown: list[tuple[str, ...]] = [()]
    for pair, codes in zip(factors, levels, strict=True):
        if pair[1] or is_plain(pair[0]):
            coding, suffixes = _indicators([pair], [codes], True)
        else:
            coding, names = _contrast(pair[0])
            coding, suffixes = coding[codes], [(name,) for name in names]
        shown = [earlier + suffix for suffix in suffixes for earlier in shown]
        matrix = (coding[:, :, None] * matrix[:, None, :]).reshape(entries, len(shown))
    return matrix, shown


def _indicators(
    factors: list[tuple[CodedFactor, bool]], levels: list[Ints], every: bool
) -> tuple[Floats, list[tuple[str, ...]]]:
    names, places, marked = [], [], np.ones(len(levels[0]), dtype=bool)
    for (coded, full), codes in zip(factors[::-1], levels[::-1], strict=True):
        level_names, base = (
            coded.factor.levels,
            coded.size if full else coded.factor.codes[coded.factor.base],
        )
        names.append(
            [f"[{'' if full else 'T.'}{v}]" for at, v in enumerate(level_names) if at != base]
        )
        places.append(codes - (codes > base))
        marked &= codes != base
    sizes, places = [len(each) for each in names], [each[marked] for each in places]
    if not all(sizes):
        return np.zeros((len(marked), 0)), []
    column: Ints
    members: list[Ints]
    if every:
        column, members = (
            np.ravel_multi_index(places, sizes),
            list(np.indices(sizes).reshape(len(sizes), -1)),
        )
    else:
        column, members = combine(places, sizes, len(places[0]))
    matrix = np.zeros((len(marked), len(members[0])))
    matrix[marked, column] = 1
    suffixes = (
        [level_names[at] for at in each.tolist()]
        for level_names, each in zip(names, members, strict=True)
    )
    return matrix, [row[::-1] for row in zip(*suffixes, strict=True)]


def _contrast(coded: CodedFactor) -> tuple[Floats, list[str]]:
    from formulaic.transforms.contrasts import ContrastsRegistry

    levels = coded.factor.levels
    frame = getattr(ContrastsRegistry, coded.contrast)().get_coding_matrix(levels)
    if coded.contrast == "poly":
        degrees = ["Linear", "Quadratic", "Cubic"]
        names = [f".{degrees[d]}" if d < 3 else f"^{d + 1}" for d in range(len(levels) - 1)]
    else:
        named = levels[1:] if coded.contrast == "helmert" else levels[:-1]
        names = [f"[{coded.contrast[0].upper()}.{level}]" for level in named]
    return np.asarray(frame, dtype=float), names
