"""`glmcred.fit`."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmcred._arrays import reuse_freed_memory
from glmcred._messages import warn
from glmcred.data.table import Table, as_table
from glmcred.engines.detect import is_lazy
from glmcred.errors import DataError, ModelError
from glmcred.families.registry import resolve_family
from glmcred.fitting.estimate import estimate
from glmcred.fitting.options import Options
from glmcred.fitting.problem import Problem, make_plan, make_portfolio, make_problem
from glmcred.fitting.result import Fit
from glmcred.formula.parse import parse_formula
from glmcred.solvers.threads import one_thread

logger = logging.getLogger(__name__)


def fit(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    method: str | None = None,
    variance: str = "reml",
    power: float | None = None,
    zero: str | None = None,
    base: str = "volume",
    hierarchy: str = "joint",
    invalid: str = "error",
    accelerate: bool = True,
    tol: float = 1e-6,
    max_iter: int = 200,
    constraints: Sequence[str] = (),
    priors: Any = None,
    cap: float | str | None = None,
    balance: bool = False,
    loss_ratio: float | None = None,
    merge: Mapping[str, Mapping[Any, Any]] | None = None,
    pool: Mapping[str, float] | None = None,
    groups: Mapping[str, int] | None = None,
) -> Fit:
    """Fit a tariff: a GLM for the ordinary factors, and credibility for the multi-level ones.

    Args:
        formula: Such as "claims ~ coverage + band(age, [25, 50]) + (1 | make/model)".
        data: A frame or a file's path; or, to aggregate there, a Parquet folder, DuckDB relation,
            polars LazyFrame or Spark DataFrame.
        family: A name such as "poisson", "gamma" or "tweedie", or a family object of
            `glmcred.families` or statsmodels.
        exposure: The column of the volume that the response is a total over.
        weights: The column of the volume that the response is an average over.
        offset: A column or expression added to the linear predictor, in pricing too.
        method: "iterative", "laplace", "fixed", "pooled" or "two_stage". By default the exact mixed
            model for "gaussian", "iterative" for a log link and random intercepts, else "laplace".
        variance: How the iteration and "gaussian" estimate variances: "reml", "ml" or "moments".
        power: Tweedie's power, which is estimated when left out.
        zero: The formula of the zero part, such as "~ bm". An intercept when left out.
        base: Each factor's base level: that of most "volume", or the "first".
        hierarchy: Whether the iteration takes nested tiers "joint"ly or "stepwise" from the top.
        invalid: Whether an unusable row is an "error", or one to "drop" and report.
        accelerate: Whether the iteration uses Anderson acceleration.
        tol: The iteration stops when no log relativity changes by this much.
        max_iter: The most sweeps or steps. Reaching it is always reported.
        constraints: Rules on relativities, such as "area[B] <= 1.25" or "increasing(bm)".
        priors: An earlier tariff, or {"area[B]": (relativity, standard deviation of its log)}.
        cap: Cap each claim at an amount, or a quantile such as "99.5%", and spread the excess.
        balance: Move the base rate so that the tariff's total is the observed one.
        loss_ratio: Move the base rate so that the observed total is this share of the tariff's.
        merge: By factor, the levels to join: {"area": {"E": "D"}}.
        pool: By factor, the volume under which levels are pooled into one.
        groups: By multi-level factor, the number of rating groups to cut it into.
    """
    parsed = parse_formula(formula)
    resolved = resolve_family(family, power=power)
    source = None
    if is_lazy(data):
        from glmcred.engines.aggregate import open_source

        source = open_source(data)
    table = source.header if source else as_table(data)
    roles = {"exposure": exposure, "weights": weights, "offset": offset}
    for role, given in roles.items():
        if source and not (given is None or isinstance(given, str)):
            raise ModelError(f"With data in an engine, {role} must be a column, and not an array.")
        table, roles[role] = name_column(table, role, given)
    options = Options(
        family=resolved,
        method=method,
        variance=variance,
        zero=zero,
        base=base,
        hierarchy=hierarchy,
        invalid=invalid,
        accelerate=accelerate,
        tol=tol,
        max_iter=max_iter,
        constraints=[constraints] if isinstance(constraints, str) else list(constraints or ()),
        priors=priors,
        cap=cap,
        balance=balance,
        loss_ratio=loss_ratio,
        merge=merge or {},
        pool=pool or {},
        groups=groups or {},
        **roles,
    )
    plan = make_plan(parsed, options, table)
    portfolio = source.portfolio(plan) if source else make_portfolio(plan, table)
    result = solve(make_problem(plan, portfolio))
    if groups:
        result.tariff  # noqa: B018  # A wrong name is better refused now than at pricing.
    for finding in result._findings:
        if finding.warning:
            warn(finding.text, finding.warning)
    return result


def solve(problem: Problem) -> Fit:
    """Fit a problem, and warn of nothing."""
    plan, rows = problem.plan, problem.regression.observations.rows
    logger.info("Fitting %s to %s rows (%s)", plan.options.family.name, f"{rows:,}", plan.method)
    reuse_freed_memory()
    try:
        with one_thread():
            return Fit(problem, estimate(problem))
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The model's equations are singular. Look for nearly aliased columns, levels with no "
            "claims, or values many orders of magnitude apart."
        ) from error


def name_column(table: Table, role: str, given: Any) -> tuple[Table, str | None]:
    """Give a name to an exposure, weights or offset that was passed as an array."""
    if given is None or isinstance(given, str):
        return table, given
    if np.ndim(given) != 1:
        raise ModelError(f"{role} must be a column's name, or an array with a value for each row.")
    index = getattr(given, "index", None)
    if table.index is not None and hasattr(index, "equals") and not table.index.equals(index):
        raise DataError(f"{role} has another index than the data, so their rows may not match.")
    name = f"_{role}"
    extended = table.with_column(name, given)
    own = getattr(given, "name", None)
    same = (
        isinstance(own, str)
        and table.has(own)
        and np.array_equal(table.numbers(own), extended.numbers(name), equal_nan=True)
    )
    return (table, own) if same else (extended, name)
