"""Checks on a fit: its search, and its residuals."""

from __future__ import annotations

import numpy as np
from scipy.special import betaincinv, ndtri

from glmcred._arrays import Floats, Ints
from glmcred._messages import step_name
from glmcred.charts.marks import BAR, BLUE, MUTED, ORANGE, RED, Chart, Pane, Ribbon, Trace
from glmcred.charts.scales import log_axis, number_axis
from glmcred.errors import ModelError
from glmcred.fitting.result import Fit, fitted_of
from glmcred.inference.residuals import quantile_residuals, single_rows

QQ_ROWS = 50_000
_QQ_TAIL, _QQ_BODY = 150, 100


def convergence_chart(fit: Fit) -> Chart:
    """The search, step by step: the iteration's largest change, or else the objective."""
    history = _checked(fit).history
    name = str(history.columns[0])
    steps, values = history.index.to_numpy(dtype=float), history.iloc[:, 0].to_numpy()
    label = {"change": "largest change in a log relativity", "loglik": "log-likelihood"}
    marks, y = [], number_axis(label.get(name, name.replace("_", " ")), values, grid=True)
    if name == "change":
        tolerance = float(fitted_of(fit).options.tol)
        # An iteration that changes nothing has no logarithm.
        values = np.maximum(values, min(tolerance, 1e-12) / 10)
        y = log_axis(y.label, np.append(values, tolerance), grid=True)
        ends, level = np.array([1.0, max(len(steps), 2)]), np.full(2, tolerance)
        marks.append(Trace(ends, level, ORANGE, line=1, dashed=True, label="tolerance"))
    colour = BLUE if fit.converged else RED
    marks.append(Trace(steps, values, colour, line=1.4, marker="o" if len(steps) <= 60 else ""))
    x = number_axis(step_name(history.index.name), steps, [1, 2], whole=True, ticks=8)
    return Chart("Convergence" if fit.converged else "NOT CONVERGED", x, [Pane(y, marks)])


def qq_chart(fit: Fit, seed: int = 0) -> Chart:
    """Quantile residuals against the normal distribution, with a 95% band for each point."""
    residuals = np.sort(_sampled_residuals(_checked(fit), seed))
    count = len(residuals)
    # The tails are drawn point by point. In the middle a hundred points make the same line.
    low, high = ndtri(np.array([_QQ_TAIL, count - _QQ_TAIL]).clip(1, count) / (count + 1))
    middle = np.searchsorted(
        ndtri((np.arange(count) + 0.5) / count), np.linspace(low, high, _QQ_BODY)
    )
    ends = np.arange(min(_QQ_TAIL, count))
    rank = np.unique(np.concatenate([ends, middle, count - 1 - ends]).clip(0, count - 1))
    normal = ndtri((rank + 0.5) / count)
    lower, upper = ndtri(betaincinv(rank + 1, count - rank, np.array([[0.025], [0.975]])))

    label = "normal quantile"
    if count < fit.nobs:
        label += f" (a random {count:,} of {fit.nobs:,} rows)"
    pane = Pane(
        number_axis("residual", residuals[rank], lower, upper, grid=True),
        [
            Ribbon(normal, lower, upper, BAR, 1.0),
            Trace(normal[[0, -1]], normal[[0, -1]], MUTED, line=0.8),
            Trace(normal, residuals[rank], marker="o", size=2.6),
        ],
    )
    return Chart("Quantile residuals", number_axis(label, normal, grid=True), [pane])


def sample_rows(count: int, most: int, seed: int = 0) -> Ints:
    """All the rows, or `most` of them at random, in order."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


def _sampled_residuals(fit: Fit, seed: int) -> Floats:
    """The sample comes first, as a series such as Tweedie's is dear to sum for every row."""
    rows, solution = single_rows(fit, "a QQ plot"), fitted_of(fit).solution
    fitted_of(fit).need_dispersion("a QQ plot")
    at = sample_rows(len(rows), QQ_ROWS, seed)
    zeta = None if solution.zeta is None else solution.zeta[at]
    residuals = quantile_residuals(fit.family, rows.take(at), solution.eta[at], zeta, seed)
    # The lower tail is cut where rounding cuts the upper one, so that the axes stay even.
    return residuals.clip(ndtri(2.0**-53))


def _checked(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise ModelError(f"This plot needs a fit, not a {type(fit).__name__}.")
    return fit
