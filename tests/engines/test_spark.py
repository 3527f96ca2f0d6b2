"""The same promises on a real local Spark session."""

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

import glmcred
from glmcred.engines import rows
from glmcred.errors import LimitError
from tests.engines.books import FREQUENCY, PREMIUM, book, check_same, check_same_error, spoilt
from tests.tariff.export.scorers import spark_session


@pytest.fixture(scope="module")
def on_spark(tmp_path_factory):
    def convert(data):
        path = tmp_path_factory.mktemp("book") / "book.parquet"
        parquet.write_table(pa.Table.from_pandas(data, preserve_index=False), path)
        return session.read.parquet(str(path))

    with spark_session(tmp_path_factory.mktemp("spark")) as session:
        yield convert


def test_the_iteration_with_rows_to_drop(on_spark):
    data = spoilt().rename(columns={"area": "地区 a.b", "exposure": "it's `time`"})
    formula = "claims ~ `地区 a.b` + band(value, 4) + log(power) + (1 | make/model)"
    options = {"family": "poisson", "exposure": "it's `time`", "invalid": "drop"}
    check_same(formula, data, on_spark(data), rtol=1e-6, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("amount ~ coverage + band(driver_age, [25, 50])", PREMIUM),
        ("claims ~ fuel + I(bm > 3)", {"family": "negative_binomial", "exposure": "days / 365"}),
        ("log(amount / claims) ~ 1", {"weights": "I(bm > 1)", "invalid": "drop"}),
        ("I(claimed == 'yes') ~ fuel", {"family": "binomial"}),
    ],
)
def test_other_families(on_spark, formula, options):
    check_same(formula, book(), on_spark(book()), rtol=1e-6, **options)


def test_errors(on_spark, monkeypatch):
    check_same_error("claims ~ area", spoilt(), on_spark(spoilt()), **FREQUENCY)
    monkeypatch.setattr(rows, "CELLS", 500)
    with pytest.raises(LimitError, match=r"band\(value, 10\)"):
        glmcred.fit("claims ~ fuel + value", on_spark(book()), **FREQUENCY | {"family": "zip"})


def test_scoring(on_spark):
    data = book().rename(columns={"fuel": "a.b 'c'"}).rename_axis("id").reset_index()
    formula = "claims ~ `a.b 'c'` + band(value, 3) + log(power) + (1 | make/model)"
    tariff = glmcred.fit(formula, data, **FREQUENCY).tariff
    data.loc[0, "a.b 'c'"] = "Steam"
    data.loc[1, "model"] = "New"
    priced = tariff.score(on_spark(data)).toArrow().sort_by("id")
    assert priced.column_names == [*data.columns, "rate"]
    assert priced["rate"].null_count == 1
    np.testing.assert_allclose(priced["rate"], tariff.predict(data, unseen="nan"), rtol=1e-10)
