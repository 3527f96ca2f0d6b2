"""Scoring on an engine gives the prices of `predict`."""

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import glmcred
from glmcred.errors import DataError
from tests.engines.books import FREQUENCY, book

FORMULA = "claims ~ coverage + band(driver_age, 4) + bs(power, df=4) + (1 | make/model)"


def collected(scored):
    frame = scored.df() if isinstance(scored, duckdb.DuckDBPyRelation) else scored.collect()
    frame = frame if hasattr(frame, "iloc") else frame.to_pandas()
    return frame.sort_values("id", ignore_index=True)


def quotes():
    data = book().rename_axis("id").reset_index().astype({"power": float})
    data.loc[0, "coverage"] = "Unheard of"
    data.loc[1, "power"] = np.nan
    data.loc[2, "model"] = "New"
    return data


@pytest.mark.parametrize("formula", [FORMULA, "claims ~ 1"])
def test_rates_are_those_of_predict(lazy, formula):
    tariff = glmcred.fit(formula, book(), **FREQUENCY).tariff
    data = quotes().rename(columns={"coverage": " Coverage ", "fuel": 'a"b`.c'})
    priced = collected(tariff.score(lazy(data)))
    assert list(priced.columns) == [*data.columns, "rate"]
    expected = tariff.predict(data, unseen="nan", missing="nan")
    assert np.isnan(expected).sum() == 2 * (formula == FORMULA)
    np.testing.assert_allclose(priced["rate"], expected, rtol=1e-10)


def test_nan_has_no_price(lazy):
    """A Parquet file's statistics, which here show only finite values, say nothing of NaN."""
    tariff = glmcred.fit("claims ~ band(value, 3)", book(), **FREQUENCY).tariff
    data = pa.table({"id": range(4), "value": pa.array(np.array([1e3, np.nan, 2e4, 5e3]))})
    assert list(collected(tariff.score(lazy(data)))["rate"].isna()) == [False, True, False, False]


def test_two_scored_relations_stand_apart(hand_to):
    relation = hand_to("duckdb", quotes())
    tariff = glmcred.fit("claims ~ fuel", book(), **FREQUENCY).tariff
    first, second = tariff.score(relation.limit(5)), tariff.score(relation.limit(9))
    assert (len(first), len(second)) == (5, 9)


def test_refusals(lazy, tmp_path):
    tariff = glmcred.fit("claims ~ fuel", book(), **FREQUENCY).tariff
    with pytest.raises(DataError, match="no column 'fuel'"):
        tariff.score(lazy(book().drop(columns="fuel")))
    with pytest.raises(DataError, match="already has a column named 'rate'"):
        tariff.score(lazy(book().assign(Rate=1.0)))
    with pytest.raises(DataError, match="use predict"):
        tariff.score(book())
    with pytest.raises(DataError, match="no file or folder"):
        tariff.score(tmp_path / "absent")


def test_names_that_differ_only_in_case(hand_to):
    data = quotes().rename(columns={"driver_age": "Age", "bm": "age"})
    folder = hand_to("parquet", data)
    tariff = glmcred.fit("claims ~ age", data, **FREQUENCY).tariff
    np.testing.assert_allclose(collected(tariff.score(folder))["rate"], tariff.predict(data))
    with pytest.raises(DataError, match="differ only in case"):
        glmcred.fit("claims ~ age + Age", data, **FREQUENCY).tariff.score(folder)
