"""What every model does alike: reading tables, refusing bad ones, predicting and displaying."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from glmcred import credibility as c
from glmcred.errors import DataError, DataWarning
from tests.credibility.books import COLUMNS, DATASETS, STATES, panel, published

MODELS = {
    "buhlmann_straub": c.buhlmann_straub,
    "reml": partial(c.buhlmann_straub, estimator="reml"),
    "hierarchical": partial(c.hierarchical, group=["top", "g"]),
    "hierarchical_reml": partial(c.hierarchical, group=["top", "g"], estimator="reml"),
    "crossed": partial(c.crossed, group=["g", "half"]),
    "regression": partial(c.regression, time="t", estimator="reml"),
    "regression_iterative": partial(c.regression, time="t"),
    "multidimensional": partial(c.multidimensional, ratio=["x"]),
    "semilinear": partial(c.semilinear, transform=np.sqrt),
    "robust": c.robust,
    "common_effect": partial(c.common_effect, collective=50, common=1),
    "linear_predictor": partial(c.linear_predictor, covariance=lambda a, b: a == b, within=9),
    "exponential": partial(c.exponential, loading=0.01),
    "weighted": partial(c.weighted, tilt="esscher", loading=0.01),
    "survival": partial(c.survival, principle="variance", loading=0.1),
    "limited_fluctuation": partial(c.limited_fluctuation, standard=30),
    "bayes": partial(c.bayes, likelihood="normal", within=9, prior=stats.norm(50, 2)),
}


def book():
    table = panel(5, 12, 8, between=16, slope=1)
    table["top"], table["half"] = table.g % 3, table.t // 4
    table["x"] += 20 * table.top + 9 * table.half
    table["g"] = [f"<b>{g:02}" for g in table.g]
    return table


def run(name, table):
    model = MODELS[name]
    return model(table, **COLUMNS | getattr(model, "keywords", {}))


@pytest.mark.parametrize("name", MODELS)
def test_row_order_and_empty_periods_change_nothing(name):
    table = book()
    empty = table.iloc[[3, 4, 5, 6, 7]].assign(w=[0, 0, np.nan, 0, 0], x=[1e9, *[np.nan] * 4])
    empty.iloc[-1, 0] = "idle"
    padded = pd.concat([table, empty]).sample(frac=1, random_state=1)
    before = padded.copy()
    plain, fit = run(name, table), run(name, padded)
    pd.testing.assert_frame_equal(padded, before)
    assert_allclose(fit.predict(padded), plain.predict(padded), rtol=1e-7)
    assert len(fit.table) == len(plain.table) + 1
    assert np.isfinite(fit.predict()).all(axis=None)
    assert "Left out 5 rows" in fit.summary()


@pytest.mark.parametrize("name", MODELS)
def test_results_display_and_predict(name):
    fit = run(name, book())
    assert isinstance(fit, c.Result)
    assert "<b>03" in fit.summary()
    assert repr(fit) == fit.summary()
    assert "&lt;b&gt;03" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()
    rows = fit.table.index.to_frame(index=False).assign(t=8)
    assert_allclose(fit.predict(rows), fit.predict())
    assert_allclose(fit.predict(), fit.table["premium"])
    assert len(fit.predict(rows.iloc[:0])) == 0


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -1, "'w' is negative or infinite in 2 rows .rows 3, 7"),
        ("w", np.inf, "'w' is negative or infinite"),
        ("w", np.nan, "'w' is missing beside a ratio"),
        ("x", np.nan, "'x' is missing beside a weight"),
        ("x", np.inf, "'x' is infinite"),
        ("g", None, "'g' is missing in 2 rows"),
    ],
)
def test_bad_rows_are_named(column, value, message):
    table = book()
    table.loc[[3, 7], column] = value
    with pytest.raises(DataError, match=message):
        c.buhlmann_straub(table, **COLUMNS)


def test_unusable_tables():
    with pytest.raises(DataError, match="no rows"):
        c.buhlmann_straub(book().iloc[:0], **COLUMNS)
    with pytest.raises(DataError, match="positive weight"):
        c.buhlmann_straub(book().assign(w=0), **COLUMNS)
    with pytest.raises(DataError, match="Did you mean 'severity'"):
        c.buhlmann_straub(published("hachemeister"), **STATES | {"ratio": "severty"})


def test_without_weights_a_missing_ratio_is_a_missing_period():
    table = book()
    gappy = table.assign(x=table.x.mask(table.t == 2))
    fits = [c.buhlmann_straub(t, ratio="x", group="g") for t in (gappy, table[table.t != 2])]
    pd.testing.assert_frame_equal(fits[0].table, fits[1].table)


def test_files_and_other_frames_give_the_same_table():
    polars = pytest.importorskip("polars")
    path = DATASETS / "hachemeister.csv"
    expected = c.buhlmann_straub(pd.read_csv(path), **STATES).table
    for data in (path, polars.read_csv(path)):
        pd.testing.assert_frame_equal(c.buhlmann_straub(data, **STATES).table, expected)


@pytest.mark.parametrize(
    "values",
    [
        [10, 9, 100, 2, 2**60 + 1],
        ["01", "1", "x", "NA", "2A"],
        [0.5, 1.5, 2.0, 3.0, -1.0],
        pd.Categorical([5, 4, 3, 2, 1], categories=[3, 1, 2, 5, 4, 9]),
        pd.date_range("2020-01-01", periods=5),
    ],
)
def test_the_table_is_indexed_by_the_callers_own_values(values):
    table = published("hachemeister")
    expected = c.buhlmann_straub(table, **STATES).predict()
    table["state"] = pd.Series(values).iloc[table.state - 1].array
    fit = c.buhlmann_straub(table, **STATES)
    assert_allclose([fit.table.loc[value, "premium"] for value in values], expected)
    assert_allclose(fit.predict(table), np.repeat(expected, 12))


def test_an_unseen_group_gets_the_collective():
    fit = c.buhlmann_straub(published("hachemeister"), **STATES)
    assert list(fit.predict({"state": ["9", "2"]})) == [fit.collective, fit.table.premium[2]]


def test_nearly_equal_group_names_are_flagged():
    table = {"g": ["Ford", "Ford", "FORD", "FORD"], "x": [1, 2, 8, 9], "w": 1}
    with pytest.warns(DataWarning, match="case or spacing"):
        assert len(c.buhlmann_straub(table, **COLUMNS).table) == 2


def test_importing_does_not_load_scipy_stats():
    code = "import sys, glmcred.credibility; sys.exit('scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
