"""A formula and its options, bound to a portfolio."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from glmcred._lazy import cached_property
from glmcred._limits import DENSE_ENTRIES
from glmcred.errors import LimitError
from glmcred.formula.design import Design
from glmcred.formula.encoder import Encoder
from glmcred.formula.groups import Group
from glmcred.formula.smooths.term import Smooth
from glmcred.linalg.conjugate import pattern_of_any_size
from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.elimination import Pattern
from glmcred.methods.zero_levels import all_chains
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.solvers.glm.plain import fit_plain
from glmcred.solvers.penalised.finishing import PenalisedSolution
from glmcred.solvers.penalised.joint import Stage
from glmcred.solvers.regression import Regression, Solution
from glmcred.tariff.model import Adjustment


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a method needs to make its estimates."""

    plan: Plan
    portfolio: Portfolio
    encoder: Encoder
    design: Design
    zero_design: Design | None
    groups: list[Group]
    """Empty under method="pooled"."""
    regression: Regression
    adjustments: list[Adjustment]
    """What was done to the data and its levels before the fit."""
    doubts: list[str]
    """What looked like a slip in the options, though it did not stop the fit."""
    smooths: Sequence[Smooth] = ()
    """Their coefficients follow the design's in `regression.restrictions`."""
    prices_only: bool = False
    """Whether, as in a fold, the notes and standard errors may be spared."""
    starts: dict[Regression, Solution] | None = None
    """Where several methods solve this problem, the fits without the levels that they share."""
    curves: dict[Regression, PenalisedSolution] | None = None
    """Likewise those of the smooth terms."""
    spent: Sequence[float] = ()
    """For each group, the share of its degrees of freedom that curves in the offset have taken."""
    rough_mains: list[Stage] = field(default_factory=list)
    """A search's rough fit of all but the interactions. The first fit takes it, and frees it."""

    def start(self) -> Solution:
        """The fit without the levels, in the family as it was given."""
        starts = {} if self.starts is None else self.starts
        if self.regression not in starts:
            starts[self.regression] = fit_plain(self.regression, 100, collapse=False)
        return starts[self.regression]

    @property
    def terms(self) -> list[RandomTerm]:
        """The random terms, as the solvers take them."""
        return [group.term for group in self.groups]

    @property
    def chains(self) -> tuple[tuple[int, ...], ...]:
        """Each hierarchy's places in `groups`, top first."""
        return all_chains(self.plan) if self.groups else ()

    @cached_property
    def pattern(self) -> Pattern:
        """The algebra of all the random terms together."""
        effects = Effects(self.terms)
        if effects.size * self.regression.mean.design.width > DENSE_ENTRIES / 4:
            raise LimitError(
                f"{effects.size:,} random effects and {len(self.design.names):,} columns are too "
                "many to solve together. Use method='iterative'."
            )
        return pattern_of_any_size(effects)
