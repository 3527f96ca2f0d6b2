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


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_repeats_give_the_fit_of_the_rows_written_out(lazy, family):
    data = dated_book(300).assign(times=np.arange(300) % 4, area=[*"abc"] * 100)
    data["claims"] *= 1 + 2 * (data.index % 5 == 0)
    formula = "claims ~ area + band(age(birth, start), 3)"
    expected = glmcred.fit(formula, data.loc[data.index.repeat(data.times)], family=family)
    for source in (data, lazy(data)):
        fit = glmcred.fit(formula, source, family=family, repeats="times")
        pd.testing.assert_series_equal(fit.bse, expected.bse)
        assert (fit.nobs, fit.loglik) == (450, pytest.approx(expected.loglik))
    with pytest.raises(glmcred.errors.DataError, match="not a whole number in 150 rows"):
        glmcred.fit(formula, lazy(data), family=family, repeats="times / 2")
