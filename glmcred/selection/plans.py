"""A plan's options with other terms."""

from __future__ import annotations

from dataclasses import replace

from glmcred.formula.parse import parse_formula
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan, make_plan
from glmcred.table.table import Table


def with_formula(plan: Plan, text: str, table: Table) -> Plan:
    """A plan's options with another formula for the same response."""
    # The cluster is known already, and an engine's sums no longer have its column.
    other = make_plan(parse_formula(text), replace(plan.options, cluster=None), table)
    options = replace(other.options, cluster=plan.options.cluster)
    return replace(plan, formula=other.formula, zero=other.zero, options=options)


def flat_plan(plan: Plan) -> Plan:
    """One rate for all, on top of the plan's offsets, which no model deserves credit for."""
    formula = replace(plan.formula, intercept=True, terms=(), random=(), chains=(), smooths=())
    kept = ("family", "exposure", "weights", "offset", "offset_tariff", "missing", "repeats")
    options = Options(**{name: getattr(plan.options, name) for name in kept})
    return replace(plan, formula=formula, options=options, cluster=())
