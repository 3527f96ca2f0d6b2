"""A problem's constraints and priors: as the solvers take them, and as the user sees them after."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.errors import ConstraintError
from glmcred.fitting.constraints import Constraint, check_feasible, parse_constraint, stacked
from glmcred.fitting.priors import Prior, read_priors
from glmcred.fitting.references import Relativities
from glmcred.formula.design import Design
from glmcred.formula.smooths.term import Smooth
from glmcred.portfolio.options import Options
from glmcred.solvers.regression import Solution
from glmcred.solvers.restrictions import Restrictions
from glmcred.table.table import Table
from glmcred.tariff.model import Adjustment
from glmcred.tariff.tables import normal_quantile

TOGETHER = "all together"


@dataclass(frozen=True, eq=False)
class Rules:
    design: Design
    constraints: Sequence[Constraint] = ()
    priors: Sequence[Prior] = ()
    steps: list[Adjustment] = field(default_factory=list)
    relativities: Relativities | None = None
    """None where there are no rules."""

    def restrictions(self) -> Restrictions:
        """On the coefficients of the ordinary terms, and then of any smooth terms."""
        if self.relativities is None:
            return Restrictions.none(len(self.design.kept))
        rows = np.array([prior.row for prior in self.priors]).reshape(-1, self.relativities.width)
        rows = self.relativities.contract(rows)
        return Restrictions(
            *stacked(self.constraints, rows.shape[1]),
            rows,
            np.array([prior.mean for prior in self.priors]),
            np.array([prior.sd for prior in self.priors]),
        )

    def constraint_table(
        self, solution: Solution, deviance_under: Callable[[Restrictions], float], deviance: float
    ) -> pd.DataFrame:
        """Whether each constraint binds, and the deviance that a refit without it saves."""

        def binds(constraint: Constraint) -> bool:
            alone = replace(self, constraints=[constraint]).restrictions()
            return bool(alone.binding(_restricted(solution, alone)[0]).any())

        def cost(dropped: Sequence[Constraint]) -> float:
            kept = [constraint for constraint in self.constraints if constraint not in dropped]
            return deviance - deviance_under(replace(self, constraints=kept).restrictions())

        rows = {c.text: (True, cost([c])) if binds(c) else (False, 0.0) for c in self.constraints}
        if len(rows) > 1:
            some = any(bound for bound, _ in rows.values())
            rows[TOGETHER] = (some, cost(self.constraints) if some else 0.0)
        index = pd.Index(list(rows), name="constraint")
        return pd.DataFrame(list(rows.values()), index, ["binds", "deviance_cost"])

    def prior_table(self, solution: Solution) -> pd.DataFrame:
        """The prior and posterior relativities, and the data's share of the posterior precision."""
        limits = self.restrictions()
        rows, (coefficients, covariance) = limits.prior_rows, _restricted(solution, limits)
        mean = rows @ coefficients
        sd = np.sqrt(np.sum((rows @ covariance) * rows, axis=1).clip(0))
        margin = normal_quantile(0.05) * sd
        columns = {
            "prior": np.exp(limits.prior_mean),
            "prior_sd": limits.prior_sd,
            "posterior": np.exp(mean),
            "lower": np.exp(mean - margin),
            "upper": np.exp(mean + margin),
            "posterior_sd": sd,
            "data_weight": (1 - (sd / limits.prior_sd) ** 2).clip(0),
        }
        return pd.DataFrame(columns, pd.Index([p.name for p in self.priors], name="relativity"))


def _restricted(solution: Solution, limits: Restrictions) -> tuple[Floats, Floats]:
    """The coefficients that some restrictions are on, and their covariance."""
    count, point, covariance = limits.rows.shape[1], solution.coefficients, solution.covariance
    if count > len(point):
        assert solution.point is not None
        point, covariance = solution.point, solution.point_covariance
    assert covariance is not None
    return point, np.nan_to_num(covariance[:count, :count])


def read_rules(
    options: Options,
    design: Design,
    table: Table,
    multi_level: list[str],
    smooths: Sequence[Smooth] = (),
) -> Rules:
    """Read the options' constraints and priors, and refuse any that cannot hold."""
    if not options.constraints and options.priors is None:
        return Rules(design)
    relativities = Relativities(design, table, multi_level, smooths)
    constraints = [
        parse_constraint(text, relativities) for text in dict.fromkeys(options.constraints)
    ]
    check_feasible(constraints)
    if design.intercept and (options.balance or options.loss_ratio is not None):
        for constraint in (c for c in constraints if c.rows[:, 0].any()):
            raise ConstraintError(
                f"The constraint {constraint.text!r} is on the base rate, which balance and "
                "loss_ratio move afterwards, so it would not hold. Give one or the other."
            )
    priors, steps = (
        ([], []) if options.priors is None else read_priors(options.priors, relativities)
    )
    return Rules(design, constraints, priors, steps, relativities)


def recorded(constraints: pd.DataFrame, priors: pd.DataFrame) -> list[Adjustment]:
    """The two tables, as the tariff keeps them."""
    steps = []
    for text, row in constraints.iterrows():
        subject = "The set of constraints" if text == TOGETHER else f"The constraint {text}"
        verdict = f"binds, at a cost of {row.deviance_cost:,.4g} in deviance"
        description = f"{subject} {verdict if row.binds else 'does not bind'}."
        figures = {name: float(value) for name, value in row.items()}
        steps.append(Adjustment(kind="constraint", description=description, figures=figures))
    for name, row in priors.iterrows():
        description = (
            f"The prior of {name}, {row.prior:.4g}, becomes {row.posterior:.4g}; the data have "
            f"{row.data_weight:.0%} of the weight."
        )
        figures = {name: float(value) for name, value in row.items() if np.isfinite(value)}
        steps.append(Adjustment(kind="prior", description=description, figures=figures))
    return steps
