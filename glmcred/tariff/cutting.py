"""Cutting rows of fine cells into a few steps, and sharing a budget of steps among tables."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints

_MOST_STEPS = 30  # A filed factor with more is no simplification.
_MOST_IN_GRID = 25  # five by five, which can be read at a glance
_FOR_ROUNDNESS = 0.15
"""How much a rounder edge may add to the squared error of the two bands beside it, as a share."""


class Cut(NamedTuple):
    """One way to simplify a table."""

    starts: tuple[tuple[int, ...], ...]
    """For each axis, the first fine cell of each of its steps."""
    gain: float
    """The weighted sum of squares of the effect that it keeps."""

    @property
    def size(self) -> int:
        """The number of relativities. A table of one step has none, since it can go."""
        cells = int(np.prod([len(own) for own in self.starts]))
        return cells if cells > 1 else 0


def cuts_of(weight: Floats, total: Floats, roundness: Floats | None = None) -> list[Cut]:
    """Ever finer cuts of one or two axes, from each cell's weight and weighted effect.

    `roundness` says how much each edge between the cells of one axis is to be preferred.
    """
    if weight.ndim == 2:
        return _of_grid(weight, total - weight * total.sum() / weight.sum())
    return shared_cuts(weight[None], total[None], roundness)


def shared_cuts(
    weight: Floats, total: Floats, roundness: Floats | None = None, most: int | None = None
) -> list[Cut]:
    """Ever finer cuts of one axis for several effects at once, each of which is a row."""
    means = total.sum(axis=1) / weight.sum(axis=1).clip(1e-300)
    total = total - weight * means[:, None]
    cuts = _of_row(weight, total, most or _MOST_STEPS)
    return cuts if roundness is None else [_rounder(cut, weight, total, roundness) for cut in cuts]


def _running(values: Floats) -> Floats:
    return np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))


def _rounder(cut: Cut, weight: Floats, total: Floats, roundness: Floats) -> Cut:
    """Move each edge to the roundest that does about as well. A sharp step holds its edge."""
    mass, moment = _running(weight), _running(total)
    whole = _running(total**2 / weight.clip(1e-300)).sum(axis=0)

    def gain(low: Ints | int, high: Ints | int) -> Floats:
        low, high = np.atleast_1d(low, high)
        within = np.maximum(mass[:, high] - mass[:, low], 1e-12 * mass[:, -1].sum())
        return np.asarray(((moment[:, high] - moment[:, low]) ** 2 / within).sum(axis=0))

    ends = [*cut.starts[0], weight.shape[1]]
    for at in range(1, len(ends) - 1):
        low, high = ends[at - 1], ends[at + 1]
        edges = np.arange(low + 1, high)
        error = (whole[high] - whole[low] - gain(low, edges) - gain(edges, high)).clip(0)
        near = error <= (1 + _FOR_ROUNDNESS) * error[ends[at] - low - 1]
        ends[at] = int(edges[np.lexsort((error, -roundness[edges - 1], ~near))[0]])
    kept = gain(np.array(ends[:-1]), np.array(ends[1:])).sum()
    return Cut((tuple(ends[:-1]),), float(kept))


def _of_row(weight: Floats, total: Floats, most: int) -> list[Cut]:
    """The best cut into each number of steps, by dynamic programming."""
    within, moment = (
        values[:, None] - values[:, :, None] for values in map(_running, (weight, total))
    )
    least = 1e-12 * weight.sum()
    gains = np.where(within > least, moment**2 / np.maximum(within, least), 0.0)
    gain = np.where(within.sum(axis=0) > least, gains.sum(axis=0), -np.inf)
    best = gain[0]
    starts: list[tuple[int, ...]] = [(0,)] * len(best)
    cuts = [Cut(((0,),), 0.0)]
    for _ in range(min(most, weight.shape[1]) - 1):
        extended = best[:, None] + gain
        last = np.argmax(extended, axis=0)
        best = extended.max(axis=0)
        starts = [(*starts[at], at) for at in last.tolist()]
        if best[-1] > cuts[-1].gain:
            cuts.append(Cut((starts[-1],), float(best[-1])))
    return cuts


def _of_grid(weight: Floats, total: Floats) -> list[Cut]:
    """The best grid of two by two, and then one more line at a time."""

    def scored(rows: tuple[int, ...], columns: tuple[int, ...]) -> Cut:
        mass, moment = (
            np.add.reduceat(np.add.reduceat(values, rows), columns, axis=1)
            for values in (weight, total)
        )
        return Cut((rows, columns), float(np.sum(moment**2 / mass.clip(1e-300))))

    cuts, lines = [Cut(((0,), (0,)), 0.0)], [range(1, size) for size in weight.shape]
    tried = [scored((0, a), (0, b)) for a, b in product(*lines)]
    while tried:
        cuts.append(max(tried, key=lambda cut: cut.gain))
        rows, columns = cuts[-1].starts
        tried = [scored(tuple(sorted((*rows, a))), columns) for a in lines[0] if a not in rows]
        tried += [scored(rows, tuple(sorted((*columns, b)))) for b in lines[1] if b not in columns]
        tried = [cut for cut in tried if cut.size <= _MOST_IN_GRID]
    return cuts


def shared_out(options: list[list[Cut]], budgets: list[int]) -> dict[int, tuple[Cut, ...]]:
    """For each limit on the relativities, the cut of each table that keeps most in all."""
    most = max(budgets)
    best: dict[int, tuple[float, tuple[Cut, ...]]] = {0: (0.0, ())}
    for cuts in options:
        further: dict[int, tuple[float, tuple[Cut, ...]]] = {}
        for cut in cuts:
            size = cut.size
            for used, (gain, chosen) in best.items():
                if used + size <= most and gain + cut.gain > further.get(used + size, (-1.0,))[0]:
                    further[used + size] = (gain + cut.gain, (*chosen, cut))
        best = further
    return {
        budget: best[max((used for used in best if used <= budget), key=lambda n: best[n][0])][1]
        for budget in budgets
    }
