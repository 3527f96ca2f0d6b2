import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import DataError, DataWarning, ModelError

FORMULA = "claims ~ area + log(power) + (1 | make)"
POISSON = {"family": "poisson", "exposure": "exposure"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposure": -1.0}, "'exposure' is negative"),
        ({"exposure": 0.0, "claims": 1}, "'claims' has a response where 'exposure' is zero,"),
        ({"exposure": np.nan}, "'exposure' is missing"),
        ({"claims": np.inf}, "'claims' is infinite"),
        ({"claims": -1}, "'claims' has negative values, which the poisson family excludes,"),
        ({"power": np.nan}, "'power' is missing"),
        ({"power": 0.0}, r"log\(power\) is infinite or undefined"),
        ({"area": None}, "'area' is missing"),
        ({"make": None}, "'make' is missing"),
    ],
)
def test_bad_rows_are_named_and_dropped_only_on_request(change, message, book):
    data = book.astype({"claims": float, "power": float})
    for column, value in change.items():
        data.loc[[7, 20], column] = value
    with pytest.raises(DataError, match=f"{message} in 2 rows: rows 7(,| and) 20"):
        glmcred.fit(FORMULA, data, **POISSON)
    lost = data.exposure[[7, 20]].clip(lower=0).sum()
    with pytest.warns(DataWarning, match=f"left out, with an exposure of {lost:,.6g} "):
        fit = glmcred.fit(FORMULA, data, invalid="drop", **POISSON)
    clean = glmcred.fit(FORMULA, book.drop([7, 20]), **POISSON)
    np.testing.assert_allclose(fit.predict(book), clean.predict(book), rtol=1e-12)


def test_tables_with_nothing_to_fit(book):
    with pytest.raises(DataError, match="empty"):
        glmcred.fit(FORMULA, book.iloc[:0], **POISSON)
    with pytest.raises(DataError, match="0 in every row"):
        glmcred.fit(FORMULA, book.assign(claims=0), **POISSON)
    with pytest.raises(DataError, match="'amount' has zero or negative values"):
        glmcred.fit("amount ~ bm", book, family="gamma")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"method": "laplce"}, "Did you mean 'laplace'"),
        ({"family": "binomial", "method": "iterative"}, "needs a log link"),
        ({"zero": "~ bm"}, "zero part"),
        ({"power": 1.5}, "tweedie"),
        ({"max_iter": 0}, "max_iter"),
        ({"method": "laplace", "variance": "moments"}, "belong to method='iterative'"),
        ({"cap": 1000}, "cap is for amounts"),
    ],
)
def test_options_that_make_no_model(options, message, book):
    with pytest.raises(ModelError, match=message):
        glmcred.fit(FORMULA, book, **POISSON | options)


def test_levels_that_differ_in_case_are_reported(book):
    data = book.assign(area=book.area.mask(book.index % 2 == 0, book.area.replace("City", "CITY")))
    with pytest.warns(DataWarning, match="'CITY' and 'City'"):
        glmcred.fit(FORMULA, data, **POISSON)


def test_the_callers_frame_is_neither_changed_nor_relied_on(book):
    data = book.copy(deep=True)
    fit = glmcred.fit(FORMULA, data, **POISSON)
    pd.testing.assert_frame_equal(data, book)
    data.loc[:, ["exposure", "claims"]] = 1
    assert fit.loglik == glmcred.fit(FORMULA, book, **POISSON).loglik
