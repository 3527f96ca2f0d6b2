"""Variances of exactly zero, which a search over standard deviations only approaches.

One near zero is set to zero if the likelihood is as good there. The search restarts if the
likelihood rises away from zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats
from glmcred.linalg.effects import Effects
from glmcred.solvers.optimise import Objective, Optimum


def search_with_zero_variances(
    objective: Objective,
    search: Callable[[Floats], Optimum],
    start: Floats,
    effects: Effects,
    typical: Floats,
    slack: float,
) -> Optimum:
    """Run `search`, and set to zero each standard deviation that the likelihood is as good without.

    θ ends the vector. Zero is always a stationary point in a standard deviation, so a search that
    ends near it while the likelihood still rises away from it is run again from further out.
    """
    first = len(start) - len(typical)
    optimum = search(start)
    for again in (True, False):
        point, stuck = optimum.point.copy(), False
        for position in np.flatnonzero(effects.diagonal):
            at, small = first + position, 0.02 * typical[position]
            if not abs(point[at]) < small:
                continue
            probe = point.copy()
            probe[at] = np.copysign(max(2 * abs(point[at]), small / 20), point[at])
            current = objective(point)[0]
            if again and objective(probe)[0] > current + slack:
                point[at], stuck = 10 * small, True
                continue
            probe[at] = 0.0
            if objective(probe)[0] >= current - slack:
                point[at] = 0.0
        if not stuck:
            break
        second = search(point)
        optimum = replace(second, values=optimum.values + second.values)
    return replace(optimum, point=point)
