"""Gisler and Reinhard's robust credibility."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._messages import counted, listing
from glmcred.credibility._buhlmann_straub import estimate_between, pooled
from glmcred.credibility._experience import Experience, read_experience
from glmcred.credibility._options import positive
from glmcred.credibility.result import Credibility, report, truncate
from glmcred.io.data import Data
from glmcred.solvers.credibility.moments import divide


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Robust(Credibility):
    """`table` holds `weight`, `mean`, `robust_mean`, the rows `capped`, `z` and `premium`.

    `excess` is the part of `collective`, and of every premium, that pays for what was capped.
    """

    excess: float

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | {"Excess, spread evenly": self.excess}


def robust(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    weight: str | None = None,
    trim: float = 1.0,
) -> Robust:
    """Bühlmann-Straub credibility that limits the pull of large claims (Gisler and Reinhard).

    Each ratio, never negative, is an ordinary part that tells of the group's risk, plus an excess
    that is as likely in one group as another. The robust mean `T` is the weighted mean of the
    ratios capped at `c T`, with `c = 1 + trim * sqrt(average weight / weight)`. Then

        premium = excess + z * T + (1 - z) * (the z-weighted mean of T),

    where `excess` spreads all that was capped over the whole weight, so the premiums still balance
    with the experience. `z` is Bühlmann-Straub's for `T`, whose within variance is the asymptotic
    one of an M-estimator, with the capping's effect averaged over the groups.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        trim: How far above the robust mean the cap lies. A larger value caps less.

    Returns:
        Each group's robust mean and premium, and the `excess` that all share.
    """
    trim = positive("trim", trim)
    experience = read_experience(data, ratio, weight, group)
    experience.require_groups()
    experience.refuse(experience.ratio < 0, "is negative", "Robust credibility caps losses.")
    multiple = 1 + trim * np.sqrt(experience.weight.mean() / experience.weight)
    level, capped, slope = _robust_means(experience, multiple)
    ordinary = experience.with_ratio(
        np.where(capped, multiple * level[experience.owner], experience.ratio)
    )

    notes = experience.notes()
    if len(vanished := experience.groups.index[(level == 0) & (experience.mean > 0)]):
        report(
            notes,
            f"In {counted(len(vanished), 'group')} ({listing(vanished)}) so many periods are free "
            "of claims that the robust mean is zero and every claim counts as excess. Raise trim, "
            "or use longer periods.",
        )
    # One slope for the portfolio: a short history's own can be near zero, and swamp the rest.
    within = ordinary.within() / float(slope[experience.owner].mean()) ** 2
    between = truncate(estimate_between(ordinary, within), "the robust means", notes)
    z, collective, _ = pooled(ordinary, within, between)
    excess = float(np.average(experience.ratio - ordinary.ratio, weights=experience.weight))
    return Robust(
        title=f"Robust credibility of {experience.column}",
        table=experience.frame(
            robust_mean=np.where(experience.seen, level, np.nan),
            capped=np.bincount(experience.owner[capped], minlength=len(z)),
            z=z,
            premium=excess + z * level + (1 - z) * collective,
        ),
        notes=notes,
        _groups=experience.groups,
        collective=collective + excess,
        within=within,
        between=between,
        excess=excess,
    )


def _robust_means(experience: Experience, multiple: Floats) -> tuple[Floats, Bools, Floats]:
    """The largest solution `T` for each group, the rows it caps, and the equation's slope there.

    The equation is linear once the capped rows are known. Starting from the plain mean, `T` only
    falls and rows are only added, so the solution is exact after a few passes.
    """
    share = experience.weight / experience.volume[experience.owner]
    capped = np.zeros(len(share), dtype=bool)
    while True:
        slope = 1 - experience.total(share * multiple * capped)
        level = divide(experience.total(share * experience.ratio * ~capped), slope)
        over = experience.ratio > multiple * level[experience.owner] * (1 + 1e-12)
        if not (over & ~capped).any():
            return level, capped, slope
        capped |= over
