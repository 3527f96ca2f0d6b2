"""Cutting the rows of a policy so that no day is covered twice."""

import numpy as np

from glmcred._arrays import Ints
from glmcred.portfolio.extracts.calendar import off_timeline, on_timeline


def without_overlaps(codes: Ints, first: Ints, last: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each covered day to the last of the rows that cover it.

    The rows are sorted by key and first day. The result is sorted likewise, and has the position,
    first day and last day of each stretch. A row that another interrupts has two stretches.
    """
    starts, stops = on_timeline(codes, first), on_timeline(codes, last + 1)
    reach = np.maximum.accumulate(stops)
    overlapping = np.append(False, starts[1:] < reach[:-1])[: len(codes)]
    tangled = overlapping | np.append(overlapping[1:], False)
    if not tangled.any():
        return np.arange(len(codes)), first, last
    rows, clear = np.flatnonzero(tangled), np.flatnonzero(~tangled)
    starts, stops, reach = starts[rows], stops[rows], reach[rows]

    # Between neighbouring edges, the same rows are in force on every day.
    edges = np.sort(np.concatenate([starts, stops]))
    edges = edges[np.append(True, np.diff(edges) > 0)]
    owner = np.searchsorted(starts, edges[:-1], side="right") - 1
    covered = reach[owner] > edges[:-1]
    owner, left, right = owner[covered], edges[:-1][covered], edges[1:][covered]
    ended = np.flatnonzero(stops[owner] <= left)
    while len(ended):  # once for each row of the policy that has the most
        owner[ended] -= 1
        ended = ended[stops[owner[ended]] <= left[ended]]
    opens = np.append(True, owner[1:] != owner[:-1])
    closes = np.append(opens[1:], True)

    position = np.concatenate([clear, rows[owner[opens]]])
    first = np.concatenate([first[clear], off_timeline(left[opens])])
    last = np.concatenate([last[clear], off_timeline(right[closes]) - 1])
    order = np.argsort(on_timeline(codes[position], first), kind="stable")
    return position[order], first[order], last[order]
