"""Coding factors as columns, so that terms neither overlap nor leave a gap."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from glmcred._arrays import Floats
from glmcred.formula.encoder import CodedFactor


def pieces(keys: list[str], covered: set[frozenset[str]]) -> list[dict[str, bool]]:
    """The codings of a term's factors that add what earlier terms have not `covered`.

    Each maps a factor to whether it keeps all its levels. The term spans one space for each subset
    of its factors; a space joins the one with a factor more, which then keeps its base level. This
    is the rule that patsy documents, so the columns are patsy's.
    """
    subsets = [part for size in range(len(keys) + 1) for part in combinations(keys, size)]
    found = [dict.fromkeys(part, False) for part in subsets if frozenset(part) not in covered]
    covered.update(map(frozenset, subsets))
    position = 0
    while position < len(found):
        short = found[position]
        for long in found[position + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                long.update(dict.fromkeys(long.keys() - short.keys(), True))
                del found[position]
                position = 0
                break
        else:
            position += 1
    return found


def coding(coded: CodedFactor, full: bool) -> tuple[Floats, list[str]]:
    """Levels × columns, and each column's suffix."""
    levels = coded.factor.levels
    identity = np.eye(len(levels))
    if full:
        return identity, [f"[{level}]" for level in levels]
    if coded.contrast == "treatment" or len(levels) == 1:
        kept = [index for index, level in enumerate(levels) if level != coded.factor.base]
        return identity[:, kept], [f"[T.{levels[index]}]" for index in kept]

    from formulaic.transforms.contrasts import ContrastsRegistry

    frame = getattr(ContrastsRegistry, coded.contrast)().get_coding_matrix(levels)
    if coded.contrast == "poly":
        degrees = ["Linear", "Quadratic", "Cubic"]
        names = [f".{degrees[d]}" if d < 3 else f"^{d + 1}" for d in range(len(levels) - 1)]
    else:
        named = levels[1:] if coded.contrast == "helmert" else levels[:-1]
        names = [f"[{coded.contrast[0].upper()}.{level}]" for level in named]
    return np.asarray(frame, dtype=float), names
