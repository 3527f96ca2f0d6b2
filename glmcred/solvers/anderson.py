"""Speeding up an iteration towards a fixed point."""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Floats


class Anderson:
    """Anderson acceleration: the mix of recent iterations whose residuals best cancel."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.results: list[Floats] = []
        self.residuals: list[Floats] = []

    def next(self, current: Floats, proposed: Floats) -> Floats:
        residual = proposed - current
        size = np.linalg.norm(residual)
        # A variance meeting zero puts a kink in the map, and the iterations before it mislead.
        grew = bool(self.residuals) and size > np.linalg.norm(self.residuals[-1])
        first = len(self.results) if grew else max(0, len(self.results) - self.memory)
        self.results = [*self.results[first:], proposed]
        self.residuals = [*self.residuals[first:], residual]
        if len(self.results) == 1:
            return proposed
        mix = np.linalg.lstsq(np.diff(self.residuals, axis=0).T, residual, rcond=1e-10)[0]
        jump: Floats = mix @ np.diff(self.results, axis=0)
        return proposed - jump / max(1.0, np.abs(jump).max())
