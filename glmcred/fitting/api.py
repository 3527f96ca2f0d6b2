"""`glmcred.fit`."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmcred._messages import warn
from glmcred.engines.detect import is_lazy
from glmcred.errors import ModelError
from glmcred.families.registry import FamilyLike
from glmcred.fitting.priors import Priors
from glmcred.fitting.problem import make_problem
from glmcred.fitting.result import Fit, findings_of, fitted_of
from glmcred.fitting.rules import Rules
from glmcred.formula.parse import parse_formula
from glmcred.io.data import Data, as_table
from glmcred.linalg.threads import one_thread
from glmcred.methods.checks import check_residual
from glmcred.methods.choice import choose_method, warn_of_ignored_options
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.portfolio.options import (
    ROLES,
    BaseLevel,
    Invalid,
    MethodName,
    Missing,
    TierOrder,
    Variance,
    read_options,
)
from glmcred.portfolio.plan import Plan, make_plan, make_portfolio
from glmcred.portfolio.portfolio import Portfolio
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff

logger = logging.getLogger(__name__)


def fit(
    formula: str,
    data: Data,
    *,
    family: FamilyLike = "gaussian",
    exposure: str | ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | Tariff | None = None,
    method: MethodName | None = None,
    variance: Variance = "robust",
    power: float | None = None,
    zero: str | None = None,
    base: BaseLevel = "volume",
    hierarchy: TierOrder = "joint",
    invalid: Invalid = "error",
    accelerate: bool = True,
    tol: float = 1e-6,
    max_iter: int = 200,
    constraints: Sequence[str] = (),
    priors: Priors | None = None,
    cap: float | str | None = None,
    balance: bool = False,
    loss_ratio: float | None = None,
    merge: Mapping[str, Mapping[Any, Any]] | None = None,
    pool: Mapping[str, float] | None = None,
    groups: Mapping[str, int] | None = None,
    missing: Missing = "error",
    places: Data | None = None,
    control: Mapping[str, Any] | None = None,
    repeats: str | ArrayLike | None = None,
    cluster: str | ArrayLike | None = None,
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
        offset: A column or expression added to the linear predictor, in pricing too. Or a tariff,
            on top of which the terms are fitted; the result is then one whole tariff.
        method: "iterative", "laplace", "fixed", "pooled" or "two_stage". By default the exact mixed
            model for "gaussian", "iterative" for a log link and random intercepts, else "laplace".
        variance: How the credibility step finds its variances. "robust" limits large claims and
            averages over the variances that the data allow. "reml", "ml" and "moments" are the
            textbook estimators. Under "gaussian", "robust" is exact REML.
        power: Tweedie's power, which is estimated when left out.
        zero: The formula of the zero part, such as "~ bm". An intercept when left out.
        base: Each factor's base level: that of most "volume", or the "first".
        hierarchy: "joint" takes nested tiers together, and "stepwise" one at a time from the top.
        invalid: Whether an unusable row is an "error", or one to "drop" and report.
        accelerate: Whether the iteration uses Anderson acceleration.
        tol: The iteration stops when no log relativity changes by this much.
        max_iter: The most iterations or steps. Reaching it is always reported.
        constraints: Rules on relativities, such as "area[B] <= 1.25" or "increasing(bm)".
        priors: An earlier tariff, or {"area[B]": (relativity, standard deviation of its log)}.
        cap: Cap each claim at an amount, or a quantile such as "99.5%", and spread the excess.
        balance: Move the base rate so that the tariff's total is the observed one.
        loss_ratio: Move the base rate so that the observed total is this share of the tariff's.
        merge: By factor, the levels to join: {"area": {"E": "D"}}.
        pool: By factor, the volume under which levels are pooled into one.
        groups: By multi-level factor, the number of rating groups to cut it into.
        missing: Whether a missing rating value is an "error", or a "level" of its own.
        places: For `geo()`, a frame or file with the term's own column, and either `lon` and `lat`
            in degrees or `x` and `y`.
        control: By column, a value such as {"year": 2027}. The terms that read the column are
            fitted, and then folded into the base rate at that value, so quotes do not need it.
        repeats: The column that says how many identical rows each row stands for.
        cluster: The column whose rows share a lasting risk, such as the client; or several, as in
            "branch:client". Credibility, intervals and tests allow for it. Quotes do not need it.

    Returns:
        The fit, whose `tariff` is what to deploy.

    Examples:
        >>> import glmcred
        >>> book = {"claims": [10, 30], "years": [200, 300], "area": ["Town", "City"]}
        >>> fit = glmcred.fit("claims ~ area", book, family="poisson", exposure="years")
        >>> fit.predict({"area": ["Town", "City"]}).round(3).tolist()
        [0.05, 0.1]
    """
    given = {name: value for name, value in locals().items() if name not in ("formula", "data")}
    plan, _, load = read_plan(formula, data, given)
    # A plan that no method can fit is refused before any row is read.
    warn_of_ignored_options(plan, choose_method(plan))
    result = solve(plan, load(plan))
    announce(result)
    return result


def read_plan(
    formula: str, data: Data, given: Mapping[str, Any]
) -> tuple[Plan, Table, Callable[[Plan], Portfolio]]:
    """The plan, the table (only its header, on an engine), and the way to a plan's portfolio."""
    parsed, source = parse_formula(formula), None
    if is_lazy(data):
        from glmcred.engines.aggregate import open_source

        source = open_source(data)
        for role in ROLES:
            if not isinstance(given.get(role), str | None):
                raise ModelError(
                    f"With data in an engine, {role} must be a column, not an array or a tariff."
                )
    options, table = read_options(given, source.header if source else as_table(data))
    load = source.portfolio if source else partial(make_portfolio, table=table)
    return make_plan(parsed, options, table), table, load


def announce(result: Fit) -> None:
    """Raise a fit's warnings."""
    options = fitted_of(result).options
    if fitted_of(result).portfolio.batches is not None:
        result.tariff  # noqa: B018  # Its tables need the rows, which a stopped engine has lost.
    if options.groups or options.control:
        result.tariff  # noqa: B018  # A wrong name is better refused now than at pricing.
    for finding in findings_of(result):
        if finding.warning:
            warn(finding.text, finding.warning)


def solve(plan: Plan, portfolio: Portfolio, *, prices_only: bool = False) -> Fit:
    """Fit a plan to its rows, and warn of nothing.

    With `prices_only`, as for a fold, the fit has no notes and its tariff no corrected errors.
    """
    problem, rules = make_problem(plan, portfolio)
    return solve_problem(replace(problem, prices_only=prices_only), rules)


def solve_problem(problem: Problem, rules: Rules) -> Fit:
    """`solve`, for a plan that is bound to its rows already."""
    plan, portfolio = problem.plan, problem.portfolio
    method, rows = choose_method(plan), portfolio.observations.rows
    check_residual(problem.regression)
    logger.info("Fitting %s to %s rows (%s)", plan.options.family.name, f"{rows:,}", method.name)
    try:
        with one_thread():
            return Fit(Fitted(problem, method, method.estimate(problem)), rules)
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The model's equations are singular. Look for nearly aliased columns, levels with no "
            "claims, or values many orders of magnitude apart."
        ) from error
