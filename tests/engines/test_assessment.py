"""Assessments of a book that stays in its engine, against those of its rows in memory."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import assessment
from glmcred._batched import is_batched
from glmcred.assessment import large_books
from glmcred.assessment.monitoring import priced_of
from glmcred.errors import DataError, DataWarning
from glmcred.io import batches
from tests.engines.books import FREQUENCY, PREMIUM, book

same = pd.testing.assert_frame_equal


@pytest.fixture(autouse=True)
def few_rows(monkeypatch):
    monkeypatch.setattr(large_books, "READ_WHOLE", 100)
    monkeypatch.setattr(batches, "BATCH_ROWS", 1_100)


@cache
def tariffs():
    data = book().drop(columns="client").query("model != model.iloc[0]")
    frequency = "claims ~ fuel + driver_age + log(value) + (1 | make/model)"
    return [
        glmcred.fit(frequency, data, **FREQUENCY).tariff,
        glmcred.fit("claims ~ area + fuel", data, **FREQUENCY).tariff,
        glmcred.fit("amount ~ coverage + power", data, power=1.5, **PREMIUM).tariff,
    ]


@pytest.mark.parametrize("by", [None, "area", "value", ["fuel", "power > 90"], "band(value, 4)"])
def test_actual_against_expected(hand_to, by):
    data = book()
    data.loc[5:9, "area"] = None
    given = (data, hand_to("parquet", data))
    same(*(assessment.actual_vs_expected(tariffs()[0], each, by) for each in given), rtol=1e-9)


@pytest.mark.parametrize("which", [0, 1])
def test_lift_and_gini_with_and_without_ties(lazy, which):
    tariff, given = tariffs()[which], (book(), lazy(book()))
    same(*(assessment.lift(tariff, each, bands=7) for each in given), rtol=1e-9)
    whole, binned = (assessment.gini(tariff, each) for each in given)
    assert binned == pytest.approx(whole, abs=1e-5)


@pytest.mark.parametrize("which", [0, 2])
def test_monitoring(hand_to, which):
    whole, large = (
        assessment.monitor(tariffs()[which], each, by="year")
        for each in (book(), hand_to("duckdb", book()))
    )
    assert is_batched(priced_of(large).rate)
    for name in ("table", "mix", "new_levels"):
        same(getattr(large, name), getattr(whole, name), rtol=1e-8)
    assert len(large.new_levels) or which
    pd.testing.assert_series_equal(large.overall, whole.overall, atol=1e-5)
    assert large.conclusion == whole.conclusion
    assert "3,000 rows" in large.to_html()


@pytest.mark.parametrize("current", ["premium", None])
def test_impact(hand_to, current):
    old, new, data = current or tariffs()[1], tariffs()[0], book()
    data.loc[3, ["exposure", "premium"]] = 0
    whole, large = (
        assessment.impact(old, new, each, balance=True) for each in (data, hand_to("parquet", data))
    )
    assert is_batched(large._change)
    assert str(large.summary()).replace("-0.00%", "+0.00%") == str(whole.summary()).replace(
        "-0.00%", "+0.00%"
    )
    pd.testing.assert_series_equal(large.quantiles, whole.quantiles, rtol=1e-9)
    same(large.segments(["area", "fuel"]), whole.segments(["area", "fuel"]), rtol=1e-9)
    same(large.rows, whole.rows, rtol=1e-9)
    columns = ["current", "proposed", "change", "area"]
    same(large.movers(3)[columns], whole.movers(3)[columns], rtol=1e-9)


def test_unusable_rows_are_refused_or_counted(hand_to):
    data = book()
    data.loc[1_100:2_199, "exposure"] = np.nan  # a whole batch
    data.loc[[7, 2_500], "fuel"] = None
    lazy, tariff = hand_to("duckdb", data), tariffs()[1]
    with pytest.raises(DataError, match="row 7"):
        assessment.lift(tariff, lazy)
    with pytest.warns(DataWarning, match="1,102 rows"):
        assert assessment.lift(tariff, lazy, invalid="drop")["rows"].sum() == 3_000 - 1_102
