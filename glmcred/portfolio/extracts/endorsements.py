"""Premiums that add up: a term's own, and the additional or return premiums of its changes."""

import numpy as np

from glmcred._arrays import Bools, Ints
from glmcred.portfolio.extracts.calendar import on_timeline


def in_mid_term(codes: Ints, first: Ints, last: Ints) -> Bools:
    """Which rows start while an earlier row of their policy runs. They are sorted by both."""
    reach = np.maximum.accumulate(on_timeline(codes, last))
    return np.append(False, on_timeline(codes, first)[1:] <= reach[:-1])[: len(codes)]


def meetings(terms: tuple[Ints, Ints], stretches: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
    """The positions of each term and each stretch that share a day.

    Both are given as first and last points of the timeline. No two stretches overlap.
    """
    order = np.argsort(stretches[0])
    low = np.searchsorted(stretches[1][order], terms[0])
    sizes = np.searchsorted(stretches[0][order], terms[1], side="right") - low
    term = np.repeat(np.arange(len(sizes)), sizes)
    return term, order[np.arange(len(term)) + (low - np.cumsum(sizes) + sizes)[term]]
