"""The columns of a curve: a line, several kinds of bends, and single steps and spikes."""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred.formula.smooths.axes import LevelAxis, SmoothAxis, rescaled
from glmcred.formula.smooths.processes import covariance_on, leading, matern, standardised
from glmcred.solvers.penalised.terms import Component

Parts = list[tuple[Component, Floats]]
"""Each component, with its points × columns."""

_NONE = np.zeros(0)
_LINE = Component("line", _NONE, start=0.01, role="line")
_BENDS = Component("bends", _NONE, 0.5, role="bends")
_BROAD, _WAVY = (matern(0.7), 8), (matern(0.15), 20)
"""Each a correlation and its number of columns, which hold over 99% of its variance."""
_WAVY_CHANCE = 0.1
"""Few curves turn more than twice, so the three broad kinds of bends have the rest."""
_STRETCH = 0.1
"""An end is stretched by taking the log of the distance from this share of the range beyond it."""
_JUMP_ODDS, _STEP_SHARE = 0.15, 0.7
"""The prior odds that a curve has a jump, and the share of jumps that are steps."""
_JUMP_COST = 2.0
"""The `least_gain` of all a curve's jumps together, where a term is only screened."""
_DEPARTURE_COLUMNS = 240
"""For all the levels of `by` together, which keeps the equations small."""
_MOST_JUMPING_LEVELS = 4
"""Up to this many levels of `by`, each may have jumps of its own."""


def curve_parts(axis: SmoothAxis, line: Floats, position: Floats, spikes: Ints | None) -> Parts:
    """From each point's place on a straight line, and its `position` from 0 to 1.

    A missing level or a placeholder, whose position is NaN, has an effect of its own. `spikes`
    has the points that may spike, and is None for a curve with neither steps nor spikes.
    """
    placed = ~np.isnan(position)

    def centred(columns: Floats) -> Floats:
        columns[~placed] = np.average(columns[placed], axis=0, weights=axis.shares[placed])
        return axis.centred(columns)

    line, position = np.where(placed, line, line[placed].min()), np.nan_to_num(position)
    parts = [(_LINE, standardised(axis, centred(line[:, None].copy())))]
    if axis.size > 2:
        along = rescaled(line)
        # A stretched end lets a curve turn sharply there, as for young drivers, and only there.
        scales = [position, *(rescaled(np.log(end + _STRETCH)) for end in (along, 1 - along))]
        kinds = [(scale, *_BROAD, (1 - _WAVY_CHANCE) / 3) for scale in scales]
        for scale, kernel, most, chance in [*kinds, (position, *_WAVY, _WAVY_CHANCE)]:
            columns = leading(covariance_on(axis, scale, kernel), most)
            parts.append((_BENDS._replace(chance=chance), centred(columns)))
    if axis.size > 2 and spikes is not None:
        order = np.flatnonzero(placed)[np.argsort(position[placed], kind="stable")]
        rank = np.zeros(axis.size)
        rank[order] = np.arange(len(order))
        steps = 1.0 * (rank[:, None] >= np.arange(1, len(order)))
        spikes = spikes[placed[spikes]]
        odds = np.full(steps.shape[1], _STEP_SHARE / len(order))
        parts.append((_jumps("steps", odds), centred(steps)))
        odds = (1 - _STEP_SHARE) * axis.shares[spikes].clip(1e-12)
        parts.append((_jumps("spikes", odds), axis.centred(np.eye(axis.size)[:, spikes])))
    if not placed.all():
        parts.append(
            (Component("missing", _NONE, start=0.01), axis.centred(1.0 * ~placed[:, None]))
        )
    return parts


def _jumps(name: str, shares: Floats) -> Component:
    return Component(name, _NONE, _JUMP_COST, role="jumps", chance=_JUMP_ODDS * shares)


def by_level(parts: Parts, by: LevelAxis) -> Parts:
    """Each level's curve is the common one plus its own departure, so a thin level borrows."""
    departures = leading(by.centred(by.centred(np.eye(by.size)).T), by.size)
    most = max(3, _DEPARTURE_COLUMNS // by.size // 2)
    bends = [columns for part, columns in parts if part.role == "bends"]
    of_a_level: Parts = [(Component("levels", _NONE, start=0.01), np.ones((len(parts[0][1]), 1)))]
    of_a_level += [pair for pair in parts if pair[0].role in ("line", "variance")]
    if bends:  # The departures have one variance for all their bends, and so a blend of the kinds.
        of_a_level.append(
            (_BENDS, leading(np.mean([kind @ kind.T for kind in bends], axis=0), min(most, 12)))
        )
    parts_by_level = [(part, np.tile(columns, (by.size, 1))) for part, columns in parts]
    parts_by_level += [
        (part._replace(name=f"{part.name} by level", role="variance"), np.kron(departures, columns))
        for part, columns in of_a_level
    ]
    for part, columns in parts if by.size <= _MOST_JUMPING_LEVELS else ():
        if part.role == "jumps":
            odds = np.tile(part.chance, by.size) / by.size
            each = part._replace(name=f"{part.name} by level", chance=odds)
            parts_by_level.append((each, np.kron(np.eye(by.size), columns)))
    return parts_by_level
