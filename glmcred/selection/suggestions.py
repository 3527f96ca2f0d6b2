"""`glmcred.suggest_terms`: what a hand-written fit is missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import pandas as pd

from glmcred._batched import refuse_rows
from glmcred._messages import warn
from glmcred.engines.picking import sampled_portfolio
from glmcred.errors import DataWarning, GlmcredError, ModelError, ModelWarning
from glmcred.fitting.api import solve
from glmcred.fitting.result import Fit, fitted_of
from glmcred.formula.encoder import Encoder
from glmcred.formula.smooths.build import SmoothBuilder
from glmcred.formula.variables import Variable, column_variable
from glmcred.io.data import Data
from glmcred.linalg.threads import one_thread
from glmcred.methods.clustered import with_clusters
from glmcred.methods.fitted import Fitted
from glmcred.portfolio.plan import Plan, make_plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection import api
from glmcred.selection.brief import (
    Shapes,
    allows_only_smooth,
    columns_read,
    curve,
    interaction,
    written,
)
from glmcred.selection.given import given_rows
from glmcred.selection.inputs import examine, interacting, joined_columns
from glmcred.selection.residuals import Residuals, clusters_in, limited_response
from glmcred.selection.screening import Gain, PairScreen, factor_gain, smooth_gain
from glmcred.solvers.penalised.working_response import is_supported


def suggest_terms(
    fit: Fit,
    data: Data | None = None,
    *,
    candidates: Sequence[str] | None = None,
    most: int = 20,
    cluster: str | None = None,
    shapes: Shapes = "any",
) -> pd.DataFrame:
    """Rank the factors, curves and interactions that a fit lacks.

    Each is judged alone, from the fit's residuals, so two that say the same thing both rank high.
    Add the best, fit again, and ask again.

    Args:
        fit: A result of `glmcred.fit`, under a GLM family or the negative binomial.
        data: The rows that it was fitted to, with further columns. Without it, only the shapes and
            interactions of the fit's own columns are tried.
        candidates: The further columns to try. By default, all of them.
        most: The most terms to list.
        cluster: The column whose rows share a lasting risk. By default, that of the fit.
        shapes: With "smooth", a curve is credited with no steps or spikes.

    Returns:
        A row for each term that gains anything, best first, named as a formula takes it. `gain` is
        the log of the marginal likelihood that it would add: under 2 can be chance, and over 5 is
        clear. `edf` is the degrees of freedom that it would use.

    Examples:
        >>> import glmcred
        >>> import numpy as np
        >>> rng = np.random.default_rng(1)
        >>> book = {"age": rng.integers(18, 80, 20_000), "sex": rng.choice(["F", "M"], 20_000)}
        >>> book["claims"] = rng.poisson(0.1 + 0.3 * (book["age"] < 25))
        >>> fit = glmcred.fit("claims ~ sex", book, family="poisson")
        >>> glmcred.suggest_terms(fit, book).index[0]
        's(age)'
    """
    fitted = fitted_of(fit)
    if fitted.portfolio.batches is not None:
        if data is not None:
            refuse_rows()
        fitted = _on_a_sample(fitted)
    if not is_supported(fitted.solution.family):
        raise ModelError(
            f"Terms are ranked under a GLM family or negative_binomial, and not {fit.family.name}."
        )
    table = fitted.portfolio.table if data is None else given_rows(fitted, data)
    formula = fitted.plan.formula
    rows, smooth = fitted.regression.observations, allows_only_smooth(shapes)
    plan, portfolio = _clustered(fitted, cluster, data)
    encoder = Encoder(table, rows.weight, fitted.portfolio.count)
    builder = SmoothBuilder(formula, encoder, fitted.options.places, rows.cache)
    in_use = [table.resolve(name) for name in formula.columns]
    if candidates is None:
        taken = [*fitted.portfolio.roles.columns, *plan.cluster]
        taken += fitted.portfolio.keys if data is None else []
        roles = {table.resolve(name) for name in filter(table.has, taken)}
        candidates = [name for name in table.columns if name not in roles and "`" not in name]
    wanted = [candidates] if isinstance(candidates, str) else candidates
    further = [name for name in dict.fromkeys(map(table.resolve, wanted)) if name not in in_use]
    with one_thread():
        gains = _gains(fitted, builder, further, _residuals(fitted, plan, portfolio), smooth)
    ranked = pd.DataFrame(
        [(kind, gain.gain, gain.edf) for kind, gain in gains.values()],
        pd.Index(list(gains), name="term"),
        ["kind", "gain", "edf"],
    )
    return ranked[ranked.gain > 0].sort_values("gain", ascending=False, kind="stable").head(most)


def _on_a_sample(fitted: Fitted) -> Fitted:
    """The same model on as many rows as a search takes, since the gains need single rows."""
    sample = sampled_portfolio(fitted.plan, fitted.portfolio, api.SEARCHED_ROWS)
    drawn, rows = sample.observations.rows, fitted.portfolio.observations.rows
    if drawn < rows:
        text = f"The gains are those of a random sample of {drawn:,} of the {rows:,} rows."
        warn(text, ModelWarning)
    return fitted_of(solve(fitted.plan, sample))


def _gains(
    fitted: Fitted, builder: SmoothBuilder, further: list[str], residuals: Residuals, smooth: bool
) -> dict[str, tuple[str, Gain]]:
    formula, table, design = (
        fitted.plan.formula,
        builder.encoder.table,
        fitted.regression.mean.design,
    )
    inputs = interacting(formula, builder)
    curved = {columns_read(term, table) for term in formula.smooths if term.kind.name == "s"}
    gains, new = {}, []
    for name in further:
        try:
            column = examine(
                column_variable(name), builder, fitted.portfolio, fitted.options.family
            )
        except GlmcredError as error:
            warn(f"{name} is not tried. {error}", DataWarning)
            continue
        if column.suspicion:
            warn(
                column.suspicion.text + ". It is not tried." * column.suspicion.unusable,
                DataWarning,
            )
        if column.distinct > 1 and not (column.suspicion and column.suspicion.unusable):
            new.append(column_variable(name))
            if not column.is_number:
                coded = builder.encoder.factor(new[-1])
                gain = factor_gain(coded.codes, coded.size, design, residuals)
                gains[f"(1 | {written(new[-1])})"] = ("factor", gain)
    inputs += new
    for variable in inputs:
        if _can_curve(variable, builder) and columns_read(variable, table) not in curved:
            term = curve(variable, smooth)
            gains[term.name] = ("curve", smooth_gain(builder.smooth(term), design, residuals))
    screen, taken = PairScreen(builder), joined_columns(formula, table)
    for first, second in combinations(inputs, 2):
        left, right = columns_read(first, table), columns_read(second, table)
        joined = left & right or any(left | right <= other for other in taken)
        if not joined and builder.can_interact(first, second):
            term = interaction(first, second, smooth)
            gains[term.name] = ("interaction", screen.evidence(term, residuals).gain(residuals))
    return gains


def _can_curve(variable: Variable, builder: SmoothBuilder) -> bool:
    return builder.is_number(variable) and len(builder.values(variable, variable).distinct) > 2


def _clustered(fitted: Fitted, cluster: str | None, data: Data | None) -> tuple[Plan, Portfolio]:
    """The fit's plan and rows, with another cluster if one is named."""
    if cluster is None:
        return fitted.plan, fitted.portfolio
    if not isinstance(cluster, str):
        raise ModelError(f"cluster must be a column's name, not {type(cluster).__name__}.")
    table = given_rows(fitted, data, cluster)
    plan = make_plan(fitted.plan.formula, replace(fitted.options, cluster=cluster), table)
    return plan, replace(fitted.portfolio, table=table)


def _residuals(fitted: Fitted, plan: Plan, portfolio: Portfolio) -> Residuals:
    eta = fitted.solution.eta
    regression = with_clusters(plan, portfolio, fitted.regression, fitted.problem.terms)
    response = limited_response(regression, fitted.solution.family, eta)
    dispersion = response.dispersion(eta, fitted.edf)
    return Residuals.at(response, eta, dispersion, clusters_in(plan, portfolio))
