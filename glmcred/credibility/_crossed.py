"""Crossed-classification credibility."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, combine, group_sum
from glmcred._messages import check_choice
from glmcred.credibility._experience import Groups, read_experience
from glmcred.credibility._henderson import fitting_constants
from glmcred.credibility._reml import intercept_variances, mixed_model, require_scatter
from glmcred.credibility.result import Result, flag_negative, structure, truncate
from glmcred.errors import DataError, ModelError
from glmcred.io.data import Data
from glmcred.solvers.credibility.moments import TierExperience
from glmcred.table.table import Table

Estimator = Literal["unbiased", "reml"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Crossed(Result):
    """`table` has a row for each cell; its `z` is that of the cell's interaction, or 0 if none.

    `effects` has a table for each factor: `weight`, `z` and `effect`, which is `z` times the
    level's `deviation` from the collective and the other factors' effects.
    """

    collective: float
    within: float
    between: pd.Series
    effects: dict[str, pd.DataFrame]
    _factors: list[Groups]

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.within, self.between)

    def _tables(self) -> list[pd.DataFrame]:
        return [*self.effects.values(), self.table]

    def _predict(self, table: Table) -> Floats:
        additive = self.collective + sum(
            factor.look_up(table, levels["effect"], 0.0)
            for factor, levels in zip(self._factors, self.effects.values(), strict=True)
        )
        return self._groups.look_up(table, self.table["premium"], additive)


def crossed(
    data: Data,
    *,
    ratio: str,
    group: Sequence[str],
    weight: str | None = None,
    interaction: bool | None = None,
    estimator: Estimator = "unbiased",
) -> Crossed:
    """Credibility for two or more factors, none nested in another (Dannenburg).

    A cell's true mean is `collective`, plus an effect of each factor, plus an `interaction` of its
    own. All are independent, with the variances in `between`; a ratio varies about the true mean
    with variance `within / weight`. The effects are the best linear predictors, and

        premium = z * mean + (1 - z) * (collective + Σ effects),    z = w / (w + within / c),

    where `c` is the interaction's variance. By default there is one if any cell has two periods.
    In `predict`, a level or cell never seen has no effect of its own.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The columns of the factors.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        interaction: Whether each cell has an effect of its own.
        estimator: How the variances are estimated. "unbiased" is Henderson's third method.

    Returns:
        The `effects` of each factor, and a `table` with the premium of each cell.
    """
    check_choice("estimator", estimator, get_args(Estimator))
    experience = read_experience(data, ratio, weight, group)
    cells = experience.groups
    links, factors = zip(*(cells.subset([at]) for at in range(len(cells.columns))), strict=True)
    terms = [link[experience.owner] for link in links]
    _check_crossing(cells.columns, terms)
    notes = experience.notes()
    if interaction is None:
        interaction = bool(len(experience.ratio) > experience.seen.sum())
        if not interaction:
            notes.append("No cell has two periods, so any interaction is in the within variance.")
    names = list(cells.columns)
    if interaction:
        require_scatter(experience, experience.within("Give interaction=False."))
        names, terms = [*names, ":".join(names)], [*terms, experience.owner]
    if estimator == "reml":
        within, estimates = intercept_variances(experience, terms, notes)
    else:
        within, estimates = fitting_constants(experience, links, interaction)
        require_scatter(experience, within)
    between = [truncate(*pair, notes) for pair in zip(estimates, names, strict=True)]

    solution = mixed_model(experience, terms, notes, relative=[b / within for b in between])
    collective = float(solution.coefficients[0])
    effects = [np.zeros(len(factor)) for factor in factors]
    for effect, codes, term in zip(effects, terms, solution.terms, strict=False):
        effect[np.unique(codes)] = term.effects[:, 0]
    additive = collective + sum(effect[link] for effect, link in zip(effects, links, strict=True))

    cell_variance = between[-1] if interaction else 0.0
    tables = {}
    for at, (effect, link, factor) in enumerate(zip(effects, links, factors, strict=True)):
        rest = TierExperience(experience.volume, experience.mean - additive + effect[link], within)
        levels = rest.merge(cell_variance, link, len(factor))
        columns = {
            "weight": group_sum(link, experience.volume, len(factor)),
            "deviation": np.where(levels.weight > 0, levels.mean, np.nan),
            "z": levels.credibility(between[at]),
            "effect": effect,
        }
        tables[names[at]] = pd.DataFrame(columns, index=factor.index)
    z = TierExperience(experience.volume, experience.mean, within).credibility(cell_variance)
    premium = z * experience.mean + (1 - z) * additive
    flag_negative(experience, premium, notes)
    return Crossed(
        title=f"Crossed credibility of {experience.column}, {estimator} estimator",
        table=experience.frame(z=z, premium=premium),
        notes=notes,
        _groups=cells,
        collective=collective,
        within=within,
        between=pd.Series(between, index=names),
        effects=tables,
        _factors=list(factors),
    )


def _check_crossing(names: list[str], terms: list[Ints]) -> None:
    if len(names) < 2:
        raise ModelError("group must list two factors or more; for one, use buhlmann_straub.")
    sizes = [len(np.unique(codes)) for codes in terms]
    if min(sizes) < 2:
        raise DataError(f"Only one level of {names[sizes.index(1)]!r} has weight; leave it out.")
    for pair in combinations(range(len(names)), 2):
        outer, inner = sorted(pair, key=sizes.__getitem__)
        codes = [terms[outer], terms[inner]]
        pairs = combine(codes, [int(each.max()) + 1 for each in codes], len(codes[0]))[1]
        if len(pairs[0]) == sizes[inner]:
            raise DataError(
                f"Each level of {names[inner]!r} has weight in one level of {names[outer]!r} only, "
                "so they are nested, not crossed. Use hierarchical."
            )
