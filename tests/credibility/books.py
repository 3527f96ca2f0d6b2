"""Small tables, and the brute-force predictor that the models are checked against."""

from pathlib import Path

import numpy as np
import pandas as pd

DATASETS = Path(__file__).parents[2] / "datasets"
STATES = {"ratio": "severity", "weight": "claims", "group": "state"}
COLUMNS = {"ratio": "x", "weight": "w", "group": "g"}


def published(name):
    return pd.read_csv(DATASETS / f"{name}.csv")


def wen(name):
    """One of Wen's (2012) tables, a row for each policy and year."""
    totals = published(name)
    rows = totals.loc[totals.index.repeat(totals["years"])]
    claim = rows.groupby("policy").cumcount() < rows["claims"]
    return pd.DataFrame({"policy": rows["policy"], "claim": claim.astype(int)})


def panel(seed, groups=12, periods=6, *, between=4.0, within=9.0, slope=0.0, ragged=True):
    """Ratios x about 50. If ragged: uneven weights, gaps, and only one period for group 0."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * periods), periods)
    w = rng.uniform(0.5, 5, len(g)) if ragged else np.ones(len(g))
    level, trend = rng.normal(size=(2, groups))
    x = 50 + np.sqrt(between) * level[g] + np.sqrt(slope) * trend[g] * t
    table = pd.DataFrame({"g": g, "t": t, "w": w, "x": rng.normal(x, np.sqrt(within / w))})
    if ragged:
        table = table[np.where(g == 0, t == 1, rng.random(len(g)) < 0.85)]
    return table.reset_index(drop=True)


def same(first, second=None):
    first = np.asarray(first)
    return 1.0 * (first[:, None] == (first if second is None else np.asarray(second)))


def best_linear(y, covariance, cross, prior, *, design=None, target=None, mean=None):
    """The best linear predictor and its mean squared error, from the full covariance matrix.

    The mean is known, as a pair for rows and targets; or else the weights are constrained to be
    unbiased by Lagrange multipliers.
    """
    y = np.asarray(y)
    if mean is not None:
        shares = np.linalg.solve(covariance, cross)
        prediction = mean[1] + (y - mean[0]) @ shares
    else:
        design = np.ones((len(y), 1)) if design is None else design
        target = np.ones((cross.shape[1], 1)) if target is None else target
        system = np.block([[covariance, design], [design.T, np.zeros((design.shape[1],) * 2)]])
        shares = np.linalg.solve(system, np.vstack([cross, target.T]))[: len(y)]
        prediction = y @ shares
    return prediction, prior + (shares * (covariance @ shares - 2 * cross)).sum(axis=0)


def restricted_likelihood(y, covariance, design):
    inverse = np.linalg.inv(covariance)
    gram = design.T @ inverse @ design
    residual = y - design @ np.linalg.solve(gram, design.T @ inverse @ y)
    logdets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
    return -(logdets + residual @ inverse @ residual) / 2


def assert_reml_optimum(y, pieces, variances, design=None):
    """Moving any one variance by 0.1% lowers the dense restricted likelihood."""
    y = np.asarray(y)
    design = np.ones((len(y), 1)) if design is None else design

    def height(values):
        return restricted_likelihood(y, np.tensordot(values, pieces, axes=1), design)

    for step in np.vstack([np.eye(len(pieces)), -np.eye(len(pieces))]):
        assert height(np.array(variances) * (1 + 1e-3 * step)) < height(variances)


def assert_unbiased(estimates, truth):
    """The mean of the estimates is within 3.5 standard errors of the truth, and those are small."""
    estimates = np.array(estimates)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert (np.abs(estimates.mean(axis=0) - truth) < 3.5 * error).all(), estimates.mean(axis=0)
    assert (error < 0.05 * np.abs(truth)).all(), error
