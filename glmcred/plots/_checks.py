"""Plots that check a fit: against experience, by its residuals, and by its search."""

from __future__ import annotations

from matplotlib.figure import Figure

from glmcred import assessment
from glmcred.assessment.models import AnyModel
from glmcred.assessment.segments import Bands, By
from glmcred.charts.checks import convergence_chart, qq_chart
from glmcred.charts.marks import BLUE, ORANGE
from glmcred.charts.ranking import double_lift_chart, experience_chart, lift_chart, lorenz_chart
from glmcred.charts.surfaces import two_way_chart
from glmcred.errors import ModelError
from glmcred.fitting.result import Fit
from glmcred.io.data import Data
from glmcred.plots._figure import draw
from glmcred.portfolio.experience import Unseen
from glmcred.portfolio.options import Invalid


def actual_vs_expected(
    fit: AnyModel,
    data: Data,
    by: By,
    *,
    bands: Bands = None,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> Figure:
    """Draw actual against expected by one column, or by two as a heat map.

    Args:
        fit: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        by: A column, a condition or a term such as "band(age, [25, 50])"; or a list of two.
        bands: How to cut a number: at these edges, or into this many bands of equal volume.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        A matplotlib figure of `assessment.actual_vs_expected`. In a heat map, a star marks a cell
        that is more than two standard errors from 1.
    """
    table = assessment.actual_vs_expected(
        fit, data, by, bands=bands, unseen=unseen, invalid=invalid
    )
    if table.index.nlevels > 2:
        raise ModelError(f"A chart has room for two columns, and by has {table.index.nlevels}.")
    if table.index.nlevels == 2:
        return draw(two_way_chart(table))
    return draw(experience_chart(table, "Actual over expected"))


def lift(
    fit: AnyModel,
    data: Data,
    *,
    current: AnyModel | str | None = None,
    bands: int = 10,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> Figure:
    """Draw actual and expected rates in bands of equal volume, from the lowest rates up.

    Args:
        fit: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        current: Another fit or tariff, or the column of premium earned over each row's exposure.
            With it, the chart is a double lift.
        bands: The number of bands.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        A matplotlib figure of `assessment.lift`, or of `assessment.double_lift`.
    """
    if current is None:
        return draw(
            lift_chart(assessment.lift(fit, data, bands=bands, unseen=unseen, invalid=invalid))
        )
    table = assessment.double_lift(fit, data, current, bands=bands, unseen=unseen, invalid=invalid)
    return draw(double_lift_chart(table, {"model": BLUE, "current": ORANGE}))


def lorenz(
    fit: AnyModel,
    data: Data,
    *,
    current: AnyModel | str | None = None,
    unseen: Unseen = "error",
    invalid: Invalid = "error",
) -> Figure:
    """Draw the Lorenz curve, with its Gini index.

    Args:
        fit: A fit or a tariff.
        data: A frame or a file's path, with the model's response and exposure.
        current: Another fit or tariff, or the column of premium earned over each row's exposure.
            With it, rows are ordered by the model's price over the current one.
        unseen: The rule for a new level of an ordinary factor: "error", or price it at the "base".
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

    Returns:
        A matplotlib figure of `assessment.lorenz`.
    """
    curve = assessment.lorenz(fit, data, current=current, unseen=unseen, invalid=invalid)
    across = "exposure, lowest rates first"
    if current is not None:
        across = "current premium, most overpriced first"
    points = (curve["volume"].to_numpy(), curve["actual"].to_numpy())
    return draw(lorenz_chart({"model": points}, {"model": BLUE}, across))


def qq(fit: Fit, *, seed: int = 0) -> Figure:
    """Draw the quantile residuals against the normal distribution, with a 95% band for each.

    Args:
        fit: A fit. Of more than 50,000 rows, that many are drawn at random.
        seed: Sets that draw, and the randomisation of the residuals of a discrete response.

    Returns:
        A matplotlib figure. If the family suits the data, the points follow the line.
    """
    return draw(qq_chart(fit, seed))


def convergence(fit: Fit) -> Figure:
    """Draw the search, step by step.

    Args:
        fit: A fit.

    Returns:
        A matplotlib figure of the iteration's largest change, or of another method's objective.
    """
    return draw(convergence_chart(fit))
