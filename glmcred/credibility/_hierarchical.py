"""Jewell's hierarchical model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import check_choice
from glmcred.credibility._experience import Experience, Groups, read_experience
from glmcred.credibility._reml import intercept_variances, require_scatter
from glmcred.credibility.result import Result, report, structure, truncate
from glmcred.io.data import Data
from glmcred.solvers.credibility.moments import TierExperience, moment_variances
from glmcred.table.table import Table

Estimator = Literal["buhlmann_gisler", "ohlsson", "iterative", "reml"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hierarchical(Result):
    """`between` and `tables` go by tier, top first, named as "make" and "make:model".

    Each table holds `weight`, `mean`, `z`, `premium` and `mse`; `table` is the lowest. Above the
    lowest tier, `mean` weights the children by their credibility.
    """

    collective: float
    within: float
    between: pd.Series
    tables: dict[str, pd.DataFrame]
    _tiers: list[Groups]

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.within, self.between)

    def _tables(self) -> list[pd.DataFrame]:
        return list(self.tables.values())

    def _predict(self, table: Table) -> Floats:
        premium: Floats = np.full(len(table), self.collective)
        for groups, tier in zip(self._tiers, self.tables.values(), strict=True):
            premium = groups.look_up(table, tier["premium"], premium)
        return premium


def hierarchical(
    data: Data,
    *,
    ratio: str,
    group: Sequence[str],
    weight: str | None = None,
    estimator: Estimator = "buhlmann_gisler",
) -> Hierarchical:
    """Jewell's hierarchical credibility, at any depth; `group` lists the tiers from the top.

    Each node's true mean varies about its parent's, independently, with its tier's `between`
    variance; a ratio varies about its lowest node's with variance `within / weight`. From the top,

        premium = z * mean + (1 - z) * the parent's premium,    z = w / (w + below / between),

    where `below` is the variance of the tier below, and `w` the sum of the children's z; for the
    lowest tier they are `within` and the weight. A node is known by its name and its parents'
    together. In `predict`, one never seen gets its parent's premium.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The columns of the tiers, from the top.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        estimator: How the variances are estimated.

    Returns:
        The variance of each tier, and `tables` with the premiums of each.

    Examples:
        >>> from glmcred import credibility
        >>> book = {
        ...     "make": ["A"] * 4 + ["B"] * 4,
        ...     "model": [1, 1, 2, 2] * 2,
        ...     "loss": [1, 3, 5, 7, 11, 13, 15, 17],
        ... }
        >>> fit = credibility.hierarchical(book, ratio="loss", group=["make", "model"])
        >>> fit.between.round(2).to_dict()
        {'make': 46.0, 'make:model': 7.0}
    """
    check_choice("estimator", estimator, get_args(Estimator))
    experience = read_experience(data, ratio, weight, group)
    experience.require_groups()
    tiers, links = _tree(experience.groups)
    names = [":".join(tier.columns) for tier in tiers]
    volumes = [experience.volume]
    for link, above in zip(links[:0:-1], tiers[-2::-1], strict=True):
        volumes.insert(0, group_sum(link, volumes[0], len(above)))

    # A tier can be told from the one above only if it has more nodes with weight.
    distinct = np.diff([1, *(np.count_nonzero(volume) for volume in volumes)]) > 0
    notes = experience.notes()
    within, estimates = _variances(experience, links, distinct, estimator, notes)
    between = np.zeros(len(names))
    for depth, name in enumerate(names):
        if distinct[depth]:
            between[depth] = truncate(estimates[depth], name, notes)
        else:
            report(
                notes,
                f"The tier {name} divides the experience no further than the one above it, so its "
                "variance cannot be estimated and is set to zero. Are the tiers listed top first?",
            )

    merged = [TierExperience(experience.volume, experience.mean, within)]
    for depth in reversed(range(len(tiers))):
        size = len(tiers[depth - 1]) if depth else 1
        merged.insert(0, merged[0].merge(between[depth], links[depth], size))

    root = merged[0]
    premium, mse = root.mean, root.noise / root.weight
    tables = {}
    for depth, tier in enumerate(merged[1:]):
        z, link = tier.credibility(between[depth]), links[depth]
        premium = z * tier.mean + (1 - z) * premium[link]
        mse = (1 - z) * between[depth] + (1 - z) ** 2 * mse[link]
        mean = np.where(volumes[depth] > 0, tier.mean, np.nan)
        tables[names[depth]] = pd.DataFrame(
            {"weight": volumes[depth], "mean": mean, "z": z, "premium": premium, "mse": mse},
            index=tiers[depth].index,
        )
    return Hierarchical(
        title=f"Hierarchical credibility of {experience.column}, {estimator} estimator",
        table=tables[names[-1]],
        notes=notes,
        _groups=experience.groups,
        collective=float(root.mean[0]),
        within=within,
        between=pd.Series(between, index=names),
        tables=tables,
        _tiers=tiers,
    )


def _tree(leaves: Groups) -> tuple[list[Groups], list[Ints]]:
    """The tiers, top first, and each node's parent; the top's is the whole portfolio."""
    tiers: list[Groups] = [leaves]
    links: list[Ints] = []
    while len(tiers[0].columns) > 1:
        link, above = tiers[0].subset(range(len(tiers[0].columns) - 1))
        tiers.insert(0, above)
        links.insert(0, link)
    return tiers, [np.zeros(len(tiers[0]), dtype=np.intp), *links]


def _variances(
    experience: Experience, links: list[Ints], distinct: Any, estimator: str, notes: list[str]
) -> tuple[float, Floats]:
    within = experience.within("Is the last column of group= a period rather than a tier?")
    if estimator != "reml":
        volume, mean = experience.volume, experience.mean
        return within, moment_variances(volume, mean, within, links[1:], estimator=estimator)
    require_scatter(experience, within)
    codes = [experience.owner]
    for link in links[:0:-1]:
        codes.insert(0, link[codes[0]])
    between = np.zeros(len(links))
    terms = [codes[depth] for depth in np.flatnonzero(distinct)]
    within, between[distinct] = intercept_variances(experience, terms, notes)
    return within, between
