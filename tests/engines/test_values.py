"""Dates, missing values and awkward types on engines. The oracle is the fit in memory."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import glmcred
from tests.engines.books import check_same
from tests.formula.test_dates import dated_book
from tests.formula.test_missing import gappy_book


def test_missing_values_are_levels(lazy):
    data = gappy_book()
    for terms in ("area + band(power, 3) + trend(bought)", "log(power) + (1 | make)"):
        check_same(f"claims ~ {terms}", data, lazy(data), family="poisson", missing="level")


def test_dates(lazy):
    data = dated_book()
    formula = "claims ~ age(birth, start) + C(quarter(start)) + band(end, 3)"
    check_same(formula, data, lazy(data), family="poisson", exposure="(end - start) / 365")


@pytest.mark.parametrize("kind", [pa.float32(), pa.decimal128(38, 18)])
def test_a_number_on_the_edge_of_a_band_is_in_it_whatever_its_type(lazy, kind):
    texts = ["1.2", "1.4", "1.8", "2.3"] * 5
    sizes = (
        pa.array(map(Decimal, texts)).cast(kind)
        if kind != pa.float32()
        else pa.array(texts).cast(kind)
    )
    data = pa.table({"size": sizes, "claims": [1, 2, 3, 4] * 5})
    for terms in ("band(size, [1.4, 1.8, 2.3])", "band(size, 4)"):
        fit = glmcred.fit(f"claims ~ {terms}", lazy(data), family="poisson")
        assert fit.levels("size").index.tolist() == ["<1.4", "[1.4, 1.8)", "[1.8, 2.3)", ">=2.3"]
        np.testing.assert_allclose(fit.predict({"size": [1.2, 1.4, 1.8, 2.3]}), [1, 2, 3, 4])


def test_a_duration_is_its_days(lazy):
    data = pd.DataFrame({"cover": pd.to_timedelta([365, 100, 265], "D"), "claims": [1, 0, 1]})
    fit = glmcred.fit("claims ~ 1", lazy(data), family="poisson", exposure="cover / 365")
    assert np.exp(fit.params["Intercept"]) == pytest.approx(1)
