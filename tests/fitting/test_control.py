"""Columns that are fitted and then taken out of the tariff."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import ModelError

COUNTS = {"family": "poisson", "exposure": "exposure"}


@pytest.fixture(scope="module")
def years():
    """The frequency is 0.1 in 2022, grows by 5% a year, and is half as much again in the city."""
    data = pd.DataFrame(
        [(area, year) for area in ("Town", "City") for year in (2022, 2023, 2024)],
        columns=["area", "year"],
    )
    data["exposure"] = np.where(data.year == 2022, 9_000.0, 4_000.0)
    rate = 0.1 * 1.05 ** (data.year - 2022) * np.where(data.area == "City", 1.5, 1)
    return data.assign(claims=rate * data.exposure)


@pytest.mark.parametrize(("term", "year"), [("C(year)", 2024), ("year", 2027), ("year", "2027")])
@pytest.mark.parametrize("balance", [False, True])
def test_quotes_are_priced_in_the_chosen_year(years, term, year, balance):
    fit = glmcred.fit(
        f"claims ~ area + {term}", years, **COUNTS, control={"year": year}, balance=balance
    )
    expected = 0.1 * 1.05 ** (int(year) - 2022) * np.array([1, 1.5])
    np.testing.assert_allclose(fit.predict({"area": ["Town", "City"]}), expected, rtol=1e-7)
    assert list(fit.tariff.tables) == ["area"]
    np.testing.assert_allclose(fit.fittedvalues, years.claims, rtol=1e-7)


def test_the_controlled_terms_table_can_still_be_read(years):
    fit = glmcred.fit("claims ~ area + C(year)", years, **COUNTS, control={"year": 2024})
    np.testing.assert_allclose(fit.levels("year").relativity, [1, 1.05, 1.1025], rtol=1e-7)


@pytest.mark.parametrize(
    ("control", "message"),
    [({"yaer": 2024}, "Did you mean 'year'"), ({"year": 2027}, "2027"), ({"year": [1]}, "control")],
)
def test_a_control_that_cannot_be_priced_is_refused(years, control, message):
    with pytest.raises(ModelError, match=message):
        glmcred.fit("claims ~ area + C(year)", years, **COUNTS, control=control)
