"""The section of a fit's report that checks it against the rows that were fitted."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from glmcred._arrays import group_sum
from glmcred.assessment.diagnostics import banded_experience, experience
from glmcred.assessment.metrics import lorenz_curve
from glmcred.assessment.segments import Segments, segments
from glmcred.charts.checks import QQ_ROWS, convergence_chart, qq_chart, sample_rows
from glmcred.charts.marks import BLUE, Chart
from glmcred.charts.ranking import lift_chart, lorenz_chart
from glmcred.charts.surfaces import two_way_chart
from glmcred.expressions.evaluate import kind_of
from glmcred.fitting.result import Fit, fitted_of
from glmcred.fitting.summary import facts
from glmcred.portfolio.experience import Priced
from glmcred.report.page import Block, Pairs, Text
from glmcred.tariff.core import model_of

_RANKED_ROWS = 1_000_000
_PAIRED_COLUMNS, _MOST_CELLS = 5, 12


def check_blocks(fit: Fit, columns: list[str]) -> list[Block]:
    """`columns` are those that the ordinary terms read, the most important first."""
    blocks: list[Block] = []
    charts: list[Chart] = []
    fitted = fitted_of(fit)
    summed = fitted.portfolio.summed
    observations = fitted.problem.regression.observations
    # An engine's sums give the lift and the Lorenz curve exactly, but no standard errors.
    at = sample_rows(len(observations), len(observations) if summed else _RANKED_ROWS)
    table, sampled = fitted.portfolio.table, len(at) < len(observations)
    rows = observations.weight[at], observations.rate[at], fitted.rates()[at]
    count = None if observations.count is None else observations.count[at]
    priced = Priced(table.take(at) if sampled else table, *rows, repeats=count)
    if np.isfinite(priced.rate).all():
        priced = priced.per_exposure(model_of(fit.tariff))
        charts = _ranking(fit, priced) + ([] if summed else _two_way(priced, columns))
        sample = f"Of {len(at):,} rows drawn at random." * sampled
        charts = [chart.captioned(sample) for chart in charts]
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
    fitted, table = fitted_of(fit), banded_experience(priced, priced.rate, 10)[1]
    if fitted.portfolio.summed:
        table["se"] = np.nan
    caption = "On the fitted rows, actual should follow expected."
    if fitted.groups and fitted.method.treatment == "random":
        caption += " It tends to run steeper, as credibility holds back from each level's own luck."
    charts = [lift_chart(table).captioned(caption)]
    if priced.observed.min() >= 0 and priced.observed.any():
        curve = lorenz_curve(priced.rate, priced.volume, priced.actual)
        caption = (
            "The further below the diagonal, the better the rates rank the risks. The fitted rows "
            "flatter a model; a comparison measures rows held out."
        )
        charts.append(
            lorenz_chart({"fitted rows": curve}, {"fitted rows": BLUE}).captioned(caption)
        )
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
        found = experience(priced, cells.codes, len(cells.names)).set_axis(cells.names)
        charts.append(two_way_chart(found).captioned("" if charts else caption))
    return charts
