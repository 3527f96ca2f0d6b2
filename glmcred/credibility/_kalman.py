"""The Kalman filter for many risks at once, and the variances that make their record likeliest."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.credibility._experience import Experience

_STEP = 1e-4


class Process(NamedTuple):
    """How a risk's true level moves. It starts with variance `between` about the collective."""

    between: float
    within: float
    persistence: float = 1.0
    drift: float = 0.0
    collective: float | None = None
    """None if it is to be estimated."""

    def carried(self, gap: Floats) -> tuple[Floats, Floats]:
        """The share of a level's deviation that lasts `gap` periods, and the variance added."""
        kept = self.persistence**gap
        return kept, self.between * (1 - kept**2) + self.drift * gap


class Filtered(NamedTuple):
    """Each risk after its last period. Its level is `own + (1 - z) * collective`."""

    own: Floats
    z: Floats
    variance: Floats
    time: Floats
    collective: float
    collective_mse: float
    logliks: Floats
    """Each risk's part of `loglik`."""
    loglik: float
    """Restricted, where the collective is estimated."""


@dataclass(frozen=True, eq=False)
class RiskPeriods:
    """The experience summed by risk and period."""

    size: int
    waves: list[tuple[Ints, Floats, Floats, Floats]]
    """Every risk's first period, then its second, and so on: risk, time, ratio and weight."""
    squares: float
    freedom: int
    """The scatter of the rows within each risk's period, and its degrees of freedom."""

    @classmethod
    def of(cls, experience: Experience, time: Floats) -> Self:
        times, period = np.unique(time, return_inverse=True)
        keys, cell = np.unique(
            experience.owner * np.int64(len(times)) + period, return_inverse=True
        )
        owner, weight = keys // len(times), group_sum(cell, experience.weight)
        ratio = group_sum(cell, experience.weight * experience.ratio) / weight
        rank = np.arange(len(keys)) - np.searchsorted(owner, owner)
        waves = np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1])
        return cls(
            len(experience.groups),
            [(owner[at], times[keys[at] % len(times)], ratio[at], weight[at]) for at in waves],
            float(experience.weight @ (experience.ratio - ratio[cell]) ** 2),
            len(cell) - len(keys),
        )

    def without_scatter(self) -> Self:
        return replace(self, squares=0.0, freedom=0)

    def filter(self, process: Process, centre: float) -> Filtered:
        """Filter the ratios and a column of ones together, which gives the collective by GLS.

        `centre` is any value near the collective. Working about it keeps the sums' digits.
        """
        level, z = np.zeros((2, self.size))
        variance, last = np.full(self.size, process.between), np.full(self.size, np.nan)
        logs, ratios, cross, ones = np.zeros((4, self.size))
        for owner, time, ratio, weight in self.waves:
            kept, added = process.carried(np.nan_to_num(time - last[owner]))
            prior = kept**2 * variance[owner] + added
            foreseen = kept * np.array([level[owner], z[owner]])
            surprise = np.array([ratio - centre, np.ones(len(ratio))]) - foreseen
            spread = prior + process.within / weight
            level[owner], z[owner] = foreseen + prior / spread * surprise
            variance[owner], last[owner] = prior * (1 - prior / spread), time
            logs[owner] += np.log(spread)
            ratios[owner] += surprise[0] ** 2 / spread
            cross[owner] += surprise[0] * surprise[1] / spread
            ones[owner] += surprise[1] ** 2 / spread
        shared = self.squares / process.within + self.freedom * np.log(process.within)
        if process.collective is None:
            shift, error = cross.sum() / ones.sum(), 1 / ones.sum()
            shared -= np.log(error)
        else:
            shift, error = process.collective - centre, 0.0
        logliks = -(logs + ratios - 2 * shift * cross + shift**2 * ones) / 2
        loglik = float(logliks.sum() - shared / 2)
        return Filtered(
            level + z * centre, z, variance, last, centre + shift, error, logliks, loglik
        )


def fading_pvalue(moving: Filtered, still: Filtered) -> float:
    """The likelihood ratio test of no fading, made cautious for claims that are not normal."""
    from scipy.special import chdtrc

    statistic = 2 * (moving.loglik - still.loglik)
    if statistic < 1e-5:
        return 1.0
    # For normal ratios the gain's variance over the risks equals the statistic. A larger one
    # means that a few risks make the gain.
    variance = len(moving.logliks) * np.var(moving.logliks - still.logliks)
    # No fading is the edge of the parameter's range, which halves the χ² test's p-value.
    return float(chdtrc(1, statistic**2 / max(variance, statistic)) / 2)


def likeliest(
    panel: RiskPeriods, start: Process, free: list[str], centre: float
) -> tuple[Process, bool]:
    """The `free` parameters at the maximum of the normal likelihood, and whether it was reached.

    Only the means and covariances have to be right for the estimates to be consistent.
    """
    from glmcred.solvers.optimise import maximise_smooth

    def process(point: Floats) -> Process:
        # Squares let a variance reach 0, and the persistence 1, with no bound on the search.
        values = {}
        for name, value in zip(free, point.tolist(), strict=True):
            first = getattr(start, name)
            if name == "within":
                values[name] = first * np.exp(value - 1)
            else:
                values[name] = first ** (value**2) if name == "persistence" else first * value**2
        return start._replace(**values)

    def height(point: Floats) -> float:
        return panel.filter(process(point), centre).loglik

    def objective(point: Floats) -> tuple[float, Floats]:
        steps = _STEP * np.eye(len(point))
        slopes = [(height(point + step) - height(point - step)) / (2 * _STEP) for step in steps]
        return height(point), np.array(slopes)

    if not free:
        return start, True
    ones = np.ones(len(free))
    best = maximise_smooth(objective, ones, ones, 1e-9, 200, refresh=4)
    point = best.point
    for at in reversed(range(len(free))):
        edge = point * (np.arange(len(free)) != at)
        if free[at] != "within" and height(edge) > best.value - 1e-6:
            point = edge
    return process(point), best.converged
