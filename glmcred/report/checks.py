"""The section of a fit's report that checks it against its rows."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from glmcred._arrays import group_sum
from glmcred.assessment.diagnostics import banded_experience, experience
from glmcred.assessment.holding_out import held_out_rates
from glmcred.assessment.metrics import lorenz_curve
from glmcred.assessment.segments import Segments, segments
from glmcred.charts.checks import QQ_ROWS, convergence_chart, qq_chart
from glmcred.charts.marks import BLUE, Chart
from glmcred.charts.ranking import lift_chart, lorenz_chart
from glmcred.charts.surfaces import two_way_chart
from glmcred.errors import GlmcredError
from glmcred.expressions.evaluate import kind_of
from glmcred.fitting.result import Fit, fitted_of
from glmcred.fitting.summary import facts
from glmcred.portfolio.experience import Priced
from glmcred.report.page import Block, Pairs, Text
from glmcred.report.spreads import some_rows
from glmcred.selection.record import second_search
from glmcred.tariff.core import model_of

_RANKED_ROWS = 1_000_000
_PAIRED_COLUMNS, _MOST_CELLS = 5, 12


def check_blocks(fit: Fit, columns: list[str], held_out: bool) -> list[Block]:
    """`columns` are those that the ordinary terms read, the most important first.

    With `held_out`, the fit is cross-validated.
    """
    blocks: list[Block] = []
    charts: list[Chart] = []
    fitted = fitted_of(fit)
    summed = fitted.portfolio.summed
    observations = fitted.problem.regression.observations
    # An engine's sums give the lift and the Lorenz curve exactly, but no standard errors.
    cells = summed and fitted.portfolio.batches is None
    arrays = [observations.weight, observations.rate, fitted.rates()]
    arrays += [] if observations.count is None else [observations.count]
    table, rows = some_rows(fitted.portfolio, len(observations) if cells else _RANKED_ROWS, *arrays)
    priced = Priced(table, rows[0], rows[1], rows[2], repeats=rows[3] if rows[3:] else None)
    if np.isfinite(priced.rate).all():
        priced = priced.per_exposure(model_of(fit.tariff))
        charts = _ranking(fit, priced) + ([] if cells else _two_way(priced, columns))
        sample = f"Of {len(table):,} rows drawn at random." * (len(table) < len(observations))
        charts = [chart.captioned(sample) for chart in charts]
    try:
        charts = _held_out_ranking(fit, held_out) + charts
    except GlmcredError as error:
        if held_out:
            raise
        blocks.append(Text(f"There is no held-out lift. {error}"))
    if fitted.exact:
        blocks.append(Text("The response is fitted exactly, so there are no residuals to check."))
    elif summed:
        blocks.append(Text("This fit was made from an engine's sums, so it has no residuals."))
    elif not fit.family.has_likelihood:
        blocks.append(Text("This family is no distribution, so it has no quantile residuals."))
    else:
        caption = (
            f"If the {fit.family.name} distribution suits the data, the residuals follow the line, "
            "mostly within the grey band."
        )
        caption += f" They are of {QQ_ROWS:,} rows drawn at random." * (fit.nobs > QQ_ROWS)
        charts.append(qq_chart(fit).captioned(caption))
    if len(fit.history):
        charts.append(convergence_chart(fit).captioned(f"Converged: {facts(fit)['Converged']}."))
    return [*blocks, Pairs(charts)]


def _ranking(fit: Fit, priced: Priced) -> list[Chart]:
    fitted = fitted_of(fit)
    lift = "These rows were fitted, and not held out, so actual should follow expected."
    if fitted.groups and fitted.method.treatment == "random":
        lift += " It tends to run steeper, as credibility holds back from each level's own luck."
    lorenz = "The fitted rows flatter a model, and this Gini index is not from held-out rows."
    return _lift_and_lorenz(priced, "fitted rows", lift, lorenz, errors=not fitted.portfolio.summed)


def _held_out_ranking(fit: Fit, every_fold: bool) -> list[Chart]:
    """A search's report has repeated the search on four fifths of the rows already."""
    if not (every_fold or (fit.search and fitted_of(fit).portfolio.batches is None)):
        return []
    rates, unit = held_out_rates(fit) if every_fold else second_search(fit.search).rates
    portfolio, at = fitted_of(fit).portfolio, np.flatnonzero(np.isfinite(rates))
    rows, made = portfolio.observations, "search" if fit.search else "fit"
    priced = Priced(portfolio.table.take(at), rows.weight[at], rows.rate[at], rates[at])
    which = "Each fifth of the rows" if every_fold else "A fifth of the rows"
    source = f"{which}, chosen by {unit}, is priced by a {made} of the other four fifths."
    lift = f"{source} If actual runs flatter than expected, the model has fitted noise."
    priced = priced.per_exposure(model_of(fit.tariff))
    charts = _lift_and_lorenz(priced, "held-out rows", lift, source, errors=True)
    return [replace(chart, title=f"{chart.title}, held out") for chart in charts]


def _lift_and_lorenz(
    priced: Priced, rows: str, lift: str, lorenz: str, *, errors: bool
) -> list[Chart]:
    """Each chart says which `rows` it is of. `lift` and `lorenz` are their captions."""
    table = banded_experience(priced, priced.rate, 10)[1]
    chart = lift_chart(table if errors else table.assign(se=np.nan)).captioned(lift)
    charts = [
        replace(chart, x=replace(chart.x, label=f"{rows}, in equal bands, lowest rates first"))
    ]
    if priced.observed.min() >= 0 and priced.observed.any():
        curve = lorenz_curve(priced.rate, priced.volume, priced.actual)
        caption = f"The further below the diagonal, the better the rates rank the risks. {lorenz}"
        charts.append(lorenz_chart({rows: curve}, {rows: BLUE}).captioned(caption))
    return charts


def _two_way(priced: Priced, columns: list[str]) -> list[Chart]:
    """Actual over expected by the two pairs of these columns that the fit follows least well."""
    if priced.rate.min() <= 0:
        return []
    table = priced.table
    cuts: dict[str, Segments] = {}
    for name in filter(table.has, columns):
        if len(cuts) == _PAIRED_COLUMNS:
            break
        many = len(table.labels(name).levels) > _MOST_CELLS
        if not (many and kind_of(table, name) == "text"):
            cuts[name] = segments(table, name, priced.volume, bands=6 if many else None)
    residual, misfits = priced.actual - priced.expected, {}
    for (first, one), (second, other) in combinations(cuts.items(), 2):
        cell = one.codes * len(other.names) + other.codes
        gaps, noise = group_sum(cell, residual), group_sum(cell, priced.expected)
        misfits[first, second] = np.mean(gaps[noise > 0] ** 2 / noise[noise > 0])
    caption = (
        "A star marks a cell more than two standard errors from 1; one in twenty is so by chance. "
        "A block of them suggests a missing interaction."
    )
    charts: list[Chart] = []
    for pair in sorted(misfits, key=lambda pair: -misfits[pair])[:2]:
        cells = cuts[pair[0]].crossed(cuts[pair[1]])
        two_way = experience(priced, cells.codes, len(cells.names)).set_axis(cells.names)
        charts.append(two_way_chart(two_way).captioned("" if charts else caption))
    return charts
