"""Checks on a fit: its search, and its residuals."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.special import betaincinv, ndtri

from glmcred._arrays import Floats, Ints
from glmcred.errors import ModelError
from glmcred.fitting.result import Fit, fitted_of
from glmcred.inference.residuals import quantile_residuals, single_rows
from glmcred.plots import _canvas as look

QQ_ROWS = 50_000
_QQ_TAIL, _QQ_BODY = 150, 100


@look.styled
def convergence(fit: Fit) -> Figure:
    """The search, step by step: the iteration's largest change, or else the objective."""
    history = _checked(fit).history
    state = "Convergence" if fit.converged else "NOT CONVERGED"
    colour = look.BLUE if fit.converged else look.RED
    name = str(history.columns[0])
    steps, values = history.index.to_numpy(), history.iloc[:, 0].to_numpy()
    label = {"change": "largest change in a log relativity", "loglik": "log-likelihood"}
    figure, axes = look.canvas(state, str(history.index.name), label.get(name, name))
    if name == "change":
        tolerance = float(fitted_of(fit).options.tol)
        # A sweep that changes nothing has no logarithm.
        values = np.maximum(values, min(tolerance, 1e-12) / 10)
        look.logarithmic(axes, "y", np.append(values, tolerance))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
        line = axes.axhline(tolerance, color=look.ORANGE, linewidth=1, linestyle="--")
        look.legend(axes, [(line, "tolerance")])
    axes.plot(steps, values, "o-" if len(steps) <= 60 else "-", color=colour)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    return figure


@look.styled
def qq(fit: Fit, *, seed: int = 0) -> Figure:
    """Quantile residuals against the normal distribution, with a 95% band for each point.

    Of more than 50,000 rows, that many are drawn at random. `seed` sets the draw, and the
    randomisation of the residuals where the response is discrete.
    """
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
    band = ndtri(betaincinv(rank + 1, count - rank, np.array([[0.025], [0.975]])))

    label = "normal quantile"
    if count < fit.nobs:
        label += f" (a random {count:,} of {fit.nobs:,} rows)"
    figure, axes = look.canvas("Quantile residuals", label, "residual", grid="both")
    axes.fill_between(normal, *band, color=look.BAR, linewidth=0)
    axes.plot(normal[[0, -1]], normal[[0, -1]], color=look.MUTED, linewidth=0.8)
    axes.plot(normal, residuals[rank], "o", color=look.BLUE, markersize=2.6, markeredgewidth=0)
    return figure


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
    found = quantile_residuals(fit.family, rows.take(at), solution.eta[at], zeta, seed)
    # The lower tail is cut where rounding cuts the upper one, so that the axes stay even.
    return found.clip(ndtri(2.0**-53))


def _checked(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise ModelError(f"This plot needs a fit, not a {type(fit).__name__}.")
    return fit
