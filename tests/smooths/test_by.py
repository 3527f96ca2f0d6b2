"""mgcv's `by`, against what its page ?gam.models says of numbers and ordered factors."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import DataWarning

RNG = np.random.default_rng(0)
BOOK = pd.DataFrame({"age": RNG.integers(18, 80, 4_000), "male": RNG.integers(2, size=4_000)})
BOOK["n"] = RNG.poisson(
    np.exp(BOOK["age"] / 80 + BOOK["male"] * (1 + np.sin(BOOK["age"] / 15)) / 2)
)
BOOK["cover"] = np.where(BOOK["male"], "B", "A")
AGES = [20, 50, 75]


def fit(terms, data=BOOK):
    return glmcred.fit(f"n ~ {terms}", data, family="poisson")


@pytest.mark.parametrize("by", ["male", "I(male > 0)"])
def test_a_flag_multiplies_a_curve_that_has_its_own_level(by):
    # The constant and the line are not penalised, so the likelihood balances the flagged rows.
    men = BOOK[BOOK["male"] == 1]
    terms = f's(age, bs="cr") + s(age, bs="cr", by={by})'
    fitted = fit(terms).predict(men)
    assert fitted.sum() == pytest.approx(men["n"].sum(), rel=1e-4)
    assert fitted @ men["age"] == pytest.approx(men["n"] @ men["age"], rel=1e-4)
    np.testing.assert_allclose(fit(f"male + {terms}").predict(men), fitted, rtol=5e-3)


@pytest.mark.parametrize("by", ["ordered(cover)", "factor(cover, ordered=TRUE)", "male"])
def test_the_first_of_ordered_levels_has_no_curve(by):
    fitted = fit(f'{"cover + " * (by != "male")}s(age, bs="cr", by={by})')
    first = fitted.predict({"age": AGES, "cover": "A", "male": 0})
    np.testing.assert_allclose(first, BOOK["n"][BOOK["male"] == 0].mean(), rtol=1e-4)
    assert np.ptp(fitted.predict({"age": AGES, "cover": "B", "male": 1})) > 1


def test_an_ordered_column_is_pointed_out():
    data = BOOK.assign(cover=pd.Categorical(BOOK["cover"], ordered=True))
    with pytest.warns(DataWarning, match=r"by=ordered\(cover\)"):
        fit('cover + s(age, bs="cr", by=cover)', data)
