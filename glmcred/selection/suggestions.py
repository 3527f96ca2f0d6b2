"""`glmcred.suggest_terms`: what a hand-written fit is missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from glmcred._messages import quietly, warn
from glmcred.errors import DataError, DataWarning, GlmcredError, ModelError
from glmcred.fitting.result import Fit, fitted_of
from glmcred.formula.encoder import Encoder
from glmcred.formula.smooths.build import SmoothBuilder
from glmcred.formula.variables import Variable, column_variable, parse_variable
from glmcred.io.data import Data, as_table
from glmcred.linalg.threads import one_thread
from glmcred.methods.fitted import Fitted
from glmcred.selection.brief import columns_read, interaction, written
from glmcred.selection.inputs import examine, interacting, joined_columns
from glmcred.selection.screening import Gain, PairScreen, Residuals, factor_gain, smooth_gain
from glmcred.solvers.working_response import WorkingResponse, is_supported
from glmcred.table.table import Table


def suggest_terms(
    fit: Fit, data: Data | None = None, *, candidates: Sequence[str] | None = None, most: int = 20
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
    if not is_supported(fitted.solution.family):
        raise ModelError(
            f"Terms are ranked under a GLM family or negative_binomial, and not {fit.family.name}."
        )
    table, formula = _rows_of(fitted, data), fitted.plan.formula
    rows = fitted.regression.observations
    encoder = Encoder(table, rows.weight, fitted.portfolio.count)
    builder = SmoothBuilder(formula, encoder, fitted.options.places, rows.cache)
    own = [table.resolve(name) for name in formula.columns]
    if candidates is None:
        roles = {table.resolve(name) for name in filter(table.has, fitted.portfolio.roles.columns)}
        candidates = [name for name in table.columns if name not in roles and "`" not in name]
    wanted = [candidates] if isinstance(candidates, str) else candidates
    further = [name for name in dict.fromkeys(map(table.resolve, wanted)) if name not in own]
    with one_thread():
        found = _gains(fitted, builder, further)
    ranked = pd.DataFrame(
        [(kind, gain.gain, gain.edf) for kind, gain in found.values()],
        pd.Index(list(found), name="term"),
        ["kind", "gain", "edf"],
    )
    return ranked[ranked.gain > 0].sort_values("gain", ascending=False, kind="stable").head(most)


def _rows_of(fitted: Fitted, data: Data | None) -> Table:
    """The data's rows that the fit used, in its order."""
    portfolio = fitted.portfolio
    if data is None:
        return portfolio.table
    if portfolio.count is not None:
        raise ModelError(
            "An engine has summed this fit's rows, so only its own columns can be tried."
        )
    table, kept = as_table(data), portfolio.kept
    if kept is not None and len(table) > kept[-1]:
        table = table.take(kept)
    same = len(table) == len(portfolio.table)
    for name in portfolio.roles.columns if same else ():
        if table.has(name):
            same &= np.array_equal(table.labels(name).codes, portfolio.table.labels(name).codes)
        else:
            table = table.with_column(name, portfolio.table.numbers(name))
    if not same:
        raise DataError("data must have the rows that the fit was given, in the same order.")
    return table


def _gains(
    fitted: Fitted, builder: SmoothBuilder, further: list[str]
) -> dict[str, tuple[str, Gain]]:
    formula, table, design = (
        fitted.plan.formula,
        builder.encoder.table,
        fitted.regression.mean.design,
    )
    residuals, inputs = _residuals(fitted), interacting(formula, builder)
    curved = {columns_read(term, table) for term in formula.smooths if term.kind.name == "s"}
    found, new = {}, []
    for name in further:
        try:
            column = examine(column_variable(name), builder, fitted.portfolio)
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
                found[f"(1 | {written(new[-1])})"] = ("factor", gain)
    inputs += new
    for variable in inputs:
        if _can_curve(variable, builder) and columns_read(variable, table) not in curved:
            term = parse_variable(f"s({written(variable)})")
            found[term.name] = ("curve", smooth_gain(builder.smooth(term), design, residuals))
    screen, taken = PairScreen(builder), joined_columns(formula, table)
    for first, second in combinations(inputs, 2):
        left, right = columns_read(first, table), columns_read(second, table)
        joined = left & right or any(left | right <= other for other in taken)
        if not joined and builder.can_interact(first, second):
            found[interaction(first, second).name] = (
                "interaction",
                screen.pair(first, second, residuals),
            )
    return found


def _can_curve(variable: Variable, builder: SmoothBuilder) -> bool:
    return builder.is_number(variable) and len(builder.values(variable, variable).distinct) > 2


def _residuals(fitted: Fitted) -> Residuals:
    """With large claims limited, so that one of them does not nominate its own corner."""
    solution = fitted.solution
    with quietly():
        response = WorkingResponse(replace(fitted.regression, family=solution.family), robust=True)
    response.family, eta = solution.family, solution.eta
    if response.has_large_claims:
        response.limit(eta, response.claims(eta).best_share())
    dispersion = response.dispersion(eta, fitted.edf)
    slope, weight = response.slopes(eta).slope, response.weights(eta)
    # A fit that does not balance would otherwise seem to lack every factor.
    slope = slope - weight * slope.sum() / weight.sum()
    return Residuals(slope / dispersion, weight / dispersion, response.unit)
