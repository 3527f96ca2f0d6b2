"""Binding a plan to its portfolio: the design, the random terms and the rules."""

from __future__ import annotations

import ast
from typing import TYPE_CHECKING

from glmcred.errors import DataError
from glmcred.fitting.merging import Merger
from glmcred.fitting.rules import Rules, read_rules
from glmcred.formula.design import build_design
from glmcred.formula.encoder import Encoder
from glmcred.formula.kinds.smooth import has_map
from glmcred.formula.smooths.build import SmoothBuilder
from glmcred.linalg.threads import one_thread
from glmcred.methods.choice import choose_method
from glmcred.methods.offsets import check_offsets
from glmcred.methods.problem import Problem
from glmcred.methods.zero_levels import all_groups
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.solvers.regression import Regression

if TYPE_CHECKING:
    from glmcred.engines.skeleton import Skeleton


@one_thread()
def make_problem(plan: Plan, portfolio: Portfolio) -> tuple[Problem, Rules]:
    """Learn every term from the rows, and read the rules against them."""
    family, rate = plan.options.family, portfolio.observations.rate
    if not family.link.additive and (not rate.any() or (family.link.bounded and rate.min() == 1)):
        raise DataError(
            f"The response {ast.unparse(portfolio.roles.response)} is {rate.max():g} in every row, "
            "so there is nothing to fit."
        )
    if portfolio.batches is None:
        bound = _bind(plan, portfolio)
    else:
        from glmcred.fitting.in_passes import problem_in_passes  # Slow to import, and seldom used.

        bound = problem_in_passes(plan, portfolio, _bind)
    check_offsets(bound[0])
    return bound


def _bind(
    plan: Plan, portfolio: Portfolio, skeleton: Skeleton | None = None
) -> tuple[Problem, Rules]:
    options, observations, family = plan.options, portfolio.observations, plan.options.family
    merger, margins = Merger(options.merge, options.pool), skeleton.weights if skeleton else None
    encoder = Encoder(
        portfolio.table, observations.weight, portfolio.count, options.base, merger, margins
    )
    design = build_design(plan.formula, encoder)
    zero = build_design(plan.zero, encoder) if plan.zero else None
    groups = [] if choose_method(plan).treatment == "left out" else all_groups(plan, encoder)
    builder = SmoothBuilder(plan.formula, encoder, options.places, observations.cache)
    smooths = builder.smooths(plan.formula, design)
    multi_level = [v.name for part in plan.formulas for spec in part.random for v in spec.group]
    merger.check_used(set(multi_level))
    rules = read_rules(options, design, portfolio.table, multi_level, smooths)
    regression = Regression(
        family,
        observations,
        design.predictor,
        zero.predictor if zero else None,
        rules.restrictions(),
    )
    steps = [*portfolio.adjustments, *merger.steps, *rules.steps]
    doubts = list(merger.doubts)
    if options.places is not None and not any(map(has_map, plan.formula.smooths)):
        doubts.append("places is not used, since the formula has no map, such as geo(postcode).")
    problem = Problem(
        plan, portfolio, encoder, design, zero, groups, regression, steps, doubts, smooths
    )
    return problem, rules
